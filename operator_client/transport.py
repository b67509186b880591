"""Channels to the replicas of a USS: retries with backoff, failover, and status codes as exceptions."""

import asyncio
import random
import re
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncGenerator, Callable, Sequence
from contextlib import aclosing
from typing import Any, TypeVar

import grpc
from google.protobuf.message import Message
from grpc import StatusCode

from core.errors import AirlaneError, InvalidInput, NotFound, StaleVersion, WrongState
from core.hosts import is_this_machine
from core.wire import status
from core.wire.generated import uss_pb2 as pb
from operator_client.errors import IdInUse, LimitExceeded, PermissionDenied, Unauthenticated, Unavailable, Unimplemented
from operator_client.tls import Tls as Tls
from operator_client.tls import channel_credentials
from operator_client.waiting import WaitNotices

Response = TypeVar("Response", bound=Message)

_SERVICE = "/airlane.v1.UssService/"
_STREAMS = {"Watch": "unary_stream", "StreamBookings": "stream_stream"}
_ADDRESS = re.compile(r"(?P<tls>tls://)?(?P<target>(\[[0-9a-fA-F:.]+\]|[\w.-]+):(?P<port>[0-9]{1,5}))")
_OPTIONS = (
    ("grpc.max_receive_message_length", 512 * 2**20),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.use_local_subchannel_pool", 1),
)
_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.05, 1.0
_WATCH_RENEWAL_S = 15.0
"""A watch is renewed this often, which finds out a replica that hangs without closing its connections."""
_TRANSIENT = (StatusCode.UNAVAILABLE, StatusCode.DEADLINE_EXCEEDED, StatusCode.CANCELLED)
_BAD_TLS = re.compile(r"CERTIFICATE_VERIFY_FAILED|WRONG_VERSION_NUMBER|not in peer certificate|Hostname Verification")
_ERRORS: dict[StatusCode, type[AirlaneError]] = {
    StatusCode.UNAUTHENTICATED: Unauthenticated,
    StatusCode.PERMISSION_DENIED: PermissionDenied,
    StatusCode.NOT_FOUND: NotFound,
    StatusCode.ABORTED: StaleVersion,
    StatusCode.FAILED_PRECONDITION: WrongState,
    StatusCode.RESOURCE_EXHAUSTED: LimitExceeded,
}


class Transport(ABC):
    """Sends each call to the replica that last answered, and moves on to the next when it does not."""

    def __init__(
        self,
        server: str | Sequence[str],
        token: str,
        tls: Tls | None,
        timeout_s: float,
        retry_s: float,
        on_wait: Callable[[str], None] | None = None,
    ) -> None:
        addresses = [_parse(name) for name in (server.split(",") if isinstance(server, str) else server)]
        if not addresses:
            raise InvalidInput("server", "is empty; give HOST:PORT")
        if not re.fullmatch(r"[!-~]+", token := token.strip()):
            raise InvalidInput("token", "must be the one word that `airlane operator add` printed")
        if tls is None and any(address["tls"] for address in addresses):
            tls = Tls()
        self._targets = [address["target"] for address in addresses]
        self._credentials = channel_credentials(tls) if tls else None
        self._metadata = ((status.AUTHORIZATION, f"Bearer {token}"),)
        self._timeout_s, self._retry_s = timeout_s, retry_s
        self._notices = WaitNotices(on_wait, retry_s)
        self._replica = 0
        self._channels: dict[int, Any] = {}
        self._methods: dict[tuple[int, str], Any] = {}
        self._lock = threading.Lock()
        self._closed = False

    async def call(self, method: str, request: Message, response: type[Response]) -> Response:
        """One request and its response. Every call of the protocol is safe to repeat unchanged."""
        retry, timer = _Retry(self._timeout_s, self._retry_s), self._notices.time_first_call()
        try:
            while True:
                replica = self._replica
                try:
                    answer: Response = await self._attempt(replica, method, request, response, retry.timeout_s)
                    self._notices.answered()
                    return answer
                except grpc.RpcError as error:
                    await self._recover(error, replica, retry)
        finally:
            if timer:
                timer.cancel()

    async def watch(self, cursor: int | None, include_areas: bool = False) -> AsyncGenerator[pb.WatchResponse, None]:
        """One unbroken stream of changes, resumed from its cursor after every break."""
        retry = _Retry(self._timeout_s, self._retry_s)
        while True:
            replica, heard = self._replica, False
            method = self._method(replica, "Watch", pb.WatchResponse)
            ask = pb.WatchRequest(cursor=cursor, include_areas=include_areas)
            try:
                async with aclosing(self._listen(method, ask)) as responses:
                    async for response in responses:
                        cursor, heard = response.cursor, True
                        yield response
                await self.pause(_FIRST_PAUSE_S)
            except grpc.RpcError as error:
                if heard:
                    retry = _Retry(self._timeout_s, self._retry_s)
                if not (heard and error.code() is StatusCode.DEADLINE_EXCEEDED):
                    await self._recover(error, replica, retry)

    async def close(self) -> None:
        with self._lock:
            self._closed = True
            channels, self._channels, self._methods = self._channels, {}, {}
        for channel in channels.values():
            await self._close(channel)

    async def _attempt(
        self, replica: int, name: str, request: Message, response: type[Message], timeout_s: float
    ) -> Any:
        return await self._send(self._method(replica, name, response), request, timeout_s)

    async def _recover(self, error: grpc.RpcError, replica: int, retry: "_Retry") -> None:
        """Wait for the next try, or raise what the failure means."""
        code, details = error.code(), error.details() or ""
        trailers: dict[str, Any] = dict(tuple(error.trailing_metadata() or ()))  # type: ignore[arg-type]
        if code is StatusCode.RESOURCE_EXHAUSTED and status.RETRY_AFTER_S in trailers:
            pause_s = float(trailers[status.RETRY_AFTER_S]) * random.uniform(1, 1.5)
            if pause_s > retry.left_s:
                raise LimitExceeded(details) from None
        elif code in _TRANSIENT or (code is StatusCode.INTERNAL and "RST_STREAM" in details):
            if self._replica == replica:
                self._replica = (replica + 1) % len(self._targets)
            pause_s = retry.fail(len(self._targets), timed_out=code is StatusCode.DEADLINE_EXCEEDED)
            if _BAD_TLS.search(details):
                retry.bad_tls.add(replica)
            if len(retry.bad_tls) == len(self._targets):
                raise AirlaneError(f"TLS with {self._targets[replica]} failed: {_cause(details)}") from None
            if retry.left_s <= 0 and retry.failures >= len(self._targets):
                raise Unavailable(f"no answer from {', '.join(self._targets)}: {self._why(details)}") from None
            if retry.failures == len(self._targets):
                self._notices.waiting(re.sub(r"^ipv[46]:\S+ ", "", self._why(details)))
        else:
            raise _exception(code, details, trailers) from None
        await self.pause(pause_s)

    def _why(self, details: str) -> str:
        hint = "does it need a client certificate?" if self._credentials else "does it use TLS?"
        closed = re.search(r"Socket closed|reset by peer|End of TCP stream|Broken pipe", details)
        return f"{_cause(details)}; {hint}" if closed else _cause(details)

    def _method(self, replica: int, name: str, response: type[Message]) -> Any:
        with self._lock:
            if self._closed:
                raise AirlaneError("the client is closed")
            if (replica, name) not in self._methods:
                if replica not in self._channels:
                    self._channels[replica] = self._open(self._targets[replica])
                channel = self._channels[replica]
                # A telemetry stream of one batch is a unary call on the wire, so it is retried like any other.
                kind = getattr(channel, _STREAMS.get(name, "unary_unary"))
                self._methods[replica, name] = kind(_SERVICE + name, _serialize, response.FromString)
            return self._methods[replica, name]

    def _open(self, target: str) -> Any:
        options = (*_OPTIONS, ("grpc.enable_http_proxy", int(not is_this_machine(target.rpartition(":")[0]))))
        if self._credentials is None:
            return self._grpc.insecure_channel(target, options)
        return self._grpc.secure_channel(target, self._credentials, options)

    _grpc: Any

    @abstractmethod
    async def pause(self, seconds: float) -> None: ...
    @abstractmethod
    async def _send(self, method: Callable[..., Any], request: Message, timeout_s: float) -> Any: ...
    @abstractmethod
    def _listen(self, method: Callable[..., Any], request: Message) -> AsyncGenerator[Any, None]: ...
    @abstractmethod
    async def _close(self, channel: Any) -> None: ...


class AsyncTransport(Transport):
    _grpc = grpc.aio

    async def pause(self, seconds: float) -> None:
        await asyncio.sleep(seconds)

    async def _send(self, method: Callable[..., Any], request: Message, timeout_s: float) -> Any:
        return await method(request, timeout=timeout_s, metadata=self._metadata)

    async def _listen(self, method: Callable[..., Any], request: Message) -> AsyncGenerator[Any, None]:
        call = method(request, timeout=_WATCH_RENEWAL_S, metadata=self._metadata)
        try:
            while (response := await call.read()) is not grpc.aio.EOF:
                yield response
        finally:
            call.cancel()

    async def _close(self, channel: Any) -> None:
        await channel.close()


class BlockingTransport(Transport):
    """Its coroutines block and never suspend: see `operator_client.blocking`."""

    _grpc = grpc

    async def pause(self, seconds: float) -> None:
        time.sleep(seconds)

    async def _send(self, method: Callable[..., Any], request: Message, timeout_s: float) -> Any:
        return method(request, timeout=timeout_s, metadata=self._metadata)

    async def _listen(self, method: Callable[..., Any], request: Message) -> AsyncGenerator[Any, None]:
        call = method(request, timeout=_WATCH_RENEWAL_S, metadata=self._metadata)
        try:
            for response in call:
                yield response
        finally:
            call.cancel()

    async def _close(self, channel: Any) -> None:
        channel.close()


class _Retry:
    """The patience left for one call."""

    def __init__(self, timeout_s: float, retry_s: float) -> None:
        self.timeout_s = timeout_s
        self.failures = 0
        self.bad_tls: set[int] = set()
        self._first_timeout_s = timeout_s
        self._until_s = time.monotonic() + retry_s

    @property
    def left_s(self) -> float:
        return self._until_s - time.monotonic()

    def fail(self, replicas: int, *, timed_out: bool) -> float:
        """Count a failure and return the pause: none until every replica has had its turn, then doubling."""
        self.failures += 1
        rounds, turn = divmod(self.failures, replicas)
        if turn:
            return 0.0
        if timed_out:
            self.timeout_s = max(self._first_timeout_s, min(2 * self.timeout_s, self.left_s))
        return min(_FIRST_PAUSE_S * 2.0 ** min(rounds - 1, 10), _LONGEST_PAUSE_S) * random.uniform(0.5, 1)


def _serialize(message: Message | bytes) -> bytes:
    return message if isinstance(message, bytes) else message.SerializeToString()


def _parse(name: str) -> re.Match[str]:
    address = _ADDRESS.fullmatch(name.strip())
    if not address or not 0 < int(address["port"]) < 2**16:
        raise InvalidInput("server", f"{name!r} is not HOST:PORT, such as 127.0.0.1:50051")
    return address


def _cause(details: str) -> str:
    return details.rpartition("last error: ")[2].removeprefix("UNKNOWN: ").removeprefix("UNAVAILABLE: ")


def _exception(code: StatusCode, details: str, trailers: dict[str, Any]) -> AirlaneError:
    if code is StatusCode.INVALID_ARGUMENT:
        field = trailers.get(status.FIELD, b"request").decode(errors="replace")
        return InvalidInput(field, details.removeprefix(f"{field}: "))
    if code is StatusCode.ALREADY_EXISTS:
        return IdInUse("id", details.removeprefix("id: "))
    if code is StatusCode.UNIMPLEMENTED:
        return Unimplemented(f"the server is not an Airlane USS, or is too old for this call: {details}")
    if code in _ERRORS:
        return _ERRORS[code](details)
    reference = f" (request {trailers[status.REQUEST_ID]})" if status.REQUEST_ID in trailers else ""
    return AirlaneError(f"the USS failed with {code.name}: {details}{reference}")
