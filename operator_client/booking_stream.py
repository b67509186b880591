"""Bookings on one stream to each replica. A failure is raised as a unary call's would be, and so is retried alike."""

import asyncio
import math
from contextlib import suppress
from itertools import count
from typing import Any

import grpc
from google.protobuf.message import Message
from grpc import StatusCode
from grpc.aio import AioRpcError, Metadata

from core import limits
from core.wire import status
from core.wire.booking_stream import ITEM_FIELDS, MESSAGE_BYTES
from core.wire.generated import uss_pb2 as pb
from operator_client.transport import AsyncTransport

_PAUSE_AFTER = frozenset((8, 24, 64, 128))
"""After so many results of a message, their callers' next items may leave, so that the USS works as we read on."""
_PAUSE_TURNS = 4
"""Of the event loop: to take an answer, to check the next order, to encode it and to write."""
_CODES = {code.value[0]: code for code in StatusCode}


class _NotStreamed(Exception):
    """The item is to be sent as a unary call."""


class StreamingTransport(AsyncTransport):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._streams: dict[int, ClientStream] = {}

    async def close(self) -> None:
        streams, self._streams = self._streams, {}
        await asyncio.gather(super().close(), *(stream.close() for stream in streams.values()))

    async def _attempt(
        self, replica: int, name: str, request: Message, response: type[Message], timeout_s: float
    ) -> Any:
        if name in ITEM_FIELDS:
            stream = self._streams.get(replica)
            if stream is None or (stream.has_ended and not stream.is_unimplemented):
                method = self._method(replica, "StreamBookings", pb.StreamBookingsResponse)
                stream = self._streams[replica] = ClientStream(method(metadata=self._metadata))
            if not stream.is_unimplemented:
                with suppress(_NotStreamed):
                    return await stream.call(ITEM_FIELDS[name], request, timeout_s)
        try:
            return await super()._attempt(replica, name, request, response, timeout_s)
        except AioRpcError as error:
            if error.code() is StatusCode.UNAVAILABLE and (old := self._streams.get(replica)):
                old.is_unimplemented = False  # It may come back as a newer release.
            raise


class ClientStream:
    """Items leave in the order of the calls, as many to a message as have gathered."""

    def __init__(self, call: Any) -> None:
        self.has_ended = self.is_unimplemented = False
        self._call = call
        self._loop = asyncio.get_running_loop()
        self._numbers = count(1)
        self._answers: dict[int, asyncio.Future[Any]] = {}
        self._deadlines_s: dict[int, float] = {}
        self._timer: asyncio.TimerHandle | None = None
        """For the earliest deadline. One for each item would cost more than sending it."""
        self._timer_s = math.inf
        self._unsent: dict[int, bytes] = {}
        """Each is a whole request. Joined, they are one request with all their items."""
        self._under_way: set[int] = set()
        self._cancelled: list[int] = []
        self._changed = asyncio.Event()
        self._reading, self._writing = asyncio.create_task(self._read()), asyncio.create_task(self._write())
        self._reading.add_done_callback(self._end)

    async def close(self) -> None:
        self._reading.cancel()
        await asyncio.wait((self._reading, self._writing))

    async def call(self, field: str, request: Message, timeout_s: float) -> Any:
        number, message = next(self._numbers), pb.StreamBookingsRequest()
        getattr(message.items.add(number=number), field).CopyFrom(request)
        if len(data := message.SerializeToString()) > limits.MAX_MESSAGE_BYTES:
            raise _NotStreamed  # It would end the stream for all the others.
        self._unsent[number] = data
        self._answers[number] = answer = self._loop.create_future()
        self._changed.set()
        self._deadlines_s[number] = deadline_s = self._loop.time() + timeout_s
        if deadline_s < self._timer_s:
            self._set_timer(deadline_s)
        try:
            return await answer
        finally:
            del self._answers[number], self._deadlines_s[number]
            self._unsent.pop(number, None)
            if number in self._under_way:
                self._under_way.remove(number)
                self._cancelled.append(number)
                self._changed.set()

    def _set_timer(self, at_s: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer, self._timer_s = self._loop.call_at(at_s, self._time_out) if at_s < math.inf else None, at_s

    def _time_out(self) -> None:
        now_s = max(self._loop.time(), self._timer_s)
        for number, deadline_s in self._deadlines_s.items():
            if deadline_s <= now_s and not (answer := self._answers[number]).done():
                answer.set_exception(
                    AioRpcError(StatusCode.DEADLINE_EXCEEDED, Metadata(), Metadata(), "Deadline Exceeded")
                )
        self._set_timer(min((at_s for at_s in self._deadlines_s.values() if at_s > now_s), default=math.inf))

    def _end(self, reading: asyncio.Task[None]) -> None:
        error = None if reading.cancelled() else reading.exception()
        code = error.code() if isinstance(error, AioRpcError) else None
        self.has_ended, self.is_unimplemented = True, code is StatusCode.UNIMPLEMENTED
        self._set_timer(math.inf)
        self._writing.cancel()
        self._call.cancel()
        # gRPC says INTERNAL in place of the real status if a write met the stream's end. A unary call finds it out.
        if error is None or code in (StatusCode.UNIMPLEMENTED, StatusCode.INTERNAL):
            error = _NotStreamed()
        for answer in self._answers.values():
            if not answer.done():
                answer.set_exception(error)

    async def _read(self) -> None:
        while (response := await self._call.read()) is not grpc.aio.EOF:
            for position, result in enumerate(response.results[:], 1):
                self._under_way.discard(number := result.number)
                if (answer := self._answers.get(number)) and not answer.done():
                    if (field := result.WhichOneof("outcome") or "failure") == "failure":
                        answer.set_exception(_as_rpc_error(result.failure))
                    else:
                        answer.set_result(getattr(result, field))
                if position in _PAUSE_AFTER:
                    for _ in range(_PAUSE_TURNS):
                        await asyncio.sleep(0)
            if self._unsent:
                self._changed.set()

    async def _write(self) -> None:
        with suppress(AioRpcError, asyncio.InvalidStateError):  # The stream has ended, and `_read` learns why.
            while True:
                if data := self._next_message():
                    await self._call.write(data)
                else:
                    self._changed.clear()
                    await self._changed.wait()

    def _next_message(self) -> bytes:
        """No more items are under way than the USS takes at once, so a cancellation never waits behind them."""
        parts = [pb.StreamBookingsRequest(cancelled=self._cancelled).SerializeToString()] if self._cancelled else []
        self._cancelled.clear()
        size_bytes = sum(map(len, parts))
        while self._unsent and len(self._under_way) < limits.MAX_ITEMS_UNDER_WAY:
            number = next(iter(self._unsent))
            size_bytes += len(self._unsent[number])
            if parts and size_bytes > MESSAGE_BYTES:
                break
            parts.append(self._unsent.pop(number))
            self._under_way.add(number)
        return b"".join(parts)


def _as_rpc_error(failure: pb.CallFailure) -> AioRpcError:
    trailers = Metadata((status.REQUEST_ID, failure.request_id))
    if failure.field:
        trailers.add(status.FIELD, failure.field.encode())
    if failure.HasField("retry_after_s"):
        trailers.add(status.RETRY_AFTER_S, str(failure.retry_after_s))
    return AioRpcError(_CODES.get(failure.code, StatusCode.UNKNOWN), Metadata(), trailers, failure.message)
