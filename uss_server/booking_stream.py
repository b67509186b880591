"""StreamBookings: many calls share one gRPC stream, and each is still a `Service.call` of its own."""

import asyncio
from collections import deque
from contextlib import suppress
from functools import partial
from typing import Any

import grpc
from google.protobuf.message import DecodeError
from grpc import StatusCode

from core import limits
from core.errors import InvalidInput
from core.wire.booking_stream import ITEM_FIELDS, MESSAGE_BYTES
from core.wire.generated import uss_pb2 as pb
from core.wire.zones import check_size
from uss_server.errors import ServiceError, abort, encode_failure, to_service_error
from uss_server.service import Service, read_metadata
from uss_server.store.operators import TOKEN_CACHE_S, Operator

METHOD = "StreamBookings"
MAX_HELD_BYTES = 2 * limits.MAX_MESSAGE_BYTES
"""No item is started while those under way and the unsent results come to this much."""
_METHODS = {field: method for method, field in ITEM_FIELDS.items()}


async def handle_bookings(service: Service, _: object, context: Any) -> None:
    try:
        await BookingStream(service, context).run()
    except ServiceError as error:
        await abort(context, error)


class BookingStream:
    """An item holds its place from its start until gRPC has taken its result, so a caller that does not read stalls."""

    def __init__(self, service: Service, context: Any) -> None:
        self._service, self._context = service, context
        self._token, self._request_id = read_metadata(context)
        self._calls: dict[int, asyncio.Task[Any]] = {}
        self._results: deque[bytes] = deque()
        """Each is a whole response. Joined, they are one response with all their results."""
        self._held_items = self._held_bytes = 0
        self._sent = asyncio.Event()
        self._changed = asyncio.Event()

    async def run(self) -> None:
        """Every item that was started gets its result before the stream ends, unless the caller has gone."""
        await self._admit()
        inputs = asyncio.create_task(self._receive()), asyncio.create_task(self._watch_access())

        def stop_input(_: object) -> None:
            for task in inputs:
                task.cancel()
            self._changed.set()

        for task in inputs:
            task.add_done_callback(stop_input)
        try:
            while self._held_items or not all(task.done() for task in inputs):
                if self._results:
                    await self._send()
                else:
                    self._changed.clear()
                    await self._changed.wait()
        finally:
            for task in (*inputs, *self._calls.values()):
                task.cancel()
            failures = [task.exception() for task in inputs if task.done() and not task.cancelled()]
        for failure in filter(None, failures):
            raise to_service_error(failure) if isinstance(failure, InvalidInput) else failure

    async def _admit(self) -> Operator:
        return await self._service.open_stream(METHOD, self._token, request_id=self._request_id)

    async def _watch_access(self) -> None:
        """Raises once the server stops or the token is revoked, which an idle stream would not notice."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(TOKEN_CACHE_S):
                    await self._service.stopping.wait()
            await self._admit()

    async def _receive(self) -> None:
        while (data := await self._context.read()) is not grpc.aio.EOF:
            message = _parse(data)
            for number in message.cancelled:
                if call := self._calls.get(number):
                    call.cancel()
            items = deque(message.items[:])
            while items:
                while not self._has_room():
                    self._sent.clear()
                    await self._sent.wait()
                # A call that looked up the token itself could wait for the database, and be overtaken by the next.
                caller = await self._admit()
                while items and self._has_room():
                    self._start(items.popleft(), caller)

    def _has_room(self) -> bool:
        return self._held_items < limits.MAX_ITEMS_UNDER_WAY and self._held_bytes < MAX_HELD_BYTES

    def _start(self, item: pb.BookingItem, caller: Operator) -> None:
        number, field = item.number, item.WhichOneof("call") or ""
        if number in self._calls:
            raise InvalidInput("items.number", f"{number} belongs to an item that is still under way")
        request = getattr(item, field).SerializeToString() if field else b""
        request_id = self._request_id and f"{self._request_id}/{number}"
        call = self._service.call(_METHODS.get(field, ""), request, self._token, request_id=request_id, caller=caller)
        self._calls[number] = task = asyncio.create_task(call)
        task.add_done_callback(partial(self._finish, number, field, len(request)))
        self._held_items += 1
        self._held_bytes += len(request)

    def _finish(self, number: int, field: str, request_bytes: int, call: asyncio.Task[Any]) -> None:
        del self._calls[number]
        response = pb.StreamBookingsResponse()
        result = response.results.add(number=number)
        try:
            answer = call.result()
        except asyncio.CancelledError:
            encode_failure(ServiceError(StatusCode.CANCELLED, "the caller gave it up"), result.failure)
        except ServiceError as error:
            encode_failure(error, result.failure)
        else:
            getattr(result, field).CopyFrom(answer)
        self._results.append(data := response.SerializeToString())
        self._held_bytes += len(data) - request_bytes
        self._changed.set()

    async def _send(self) -> None:
        parts = [self._results.popleft()]
        size_bytes = len(parts[0])
        while self._results and size_bytes + len(self._results[0]) <= MESSAGE_BYTES:
            parts.append(self._results.popleft())
            size_bytes += len(parts[-1])
        await self._context.write(b"".join(parts))
        self._held_items -= len(parts)
        self._held_bytes -= size_bytes
        self._sent.set()


def _parse(data: bytes) -> pb.StreamBookingsRequest:
    try:
        message = pb.StreamBookingsRequest.FromString(data)
    except DecodeError as error:
        raise InvalidInput("message", f"is not a valid {pb.StreamBookingsRequest.DESCRIPTOR.full_name}") from error
    check_size("items", message.items, limits.MAX_ITEMS_IN_MESSAGE, "items")
    check_size("cancelled", message.cancelled, limits.MAX_ITEMS_IN_MESSAGE, "numbers")
    return message
