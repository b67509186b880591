"""Typed gRPC clients for a USS, for threads and for asyncio."""

from collections.abc import AsyncGenerator, Callable, Coroutine, Generator, Sequence
from functools import update_wrapper
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from operator_client.blocking import finish, iterate
from operator_client.booking_stream import StreamingTransport
from operator_client.calls import Calls
from operator_client.transport import AsyncTransport, BlockingTransport, Tls

P = ParamSpec("P")
T = TypeVar("T")


class AsyncClient(Calls):
    """`Client` for asyncio. Use it in one event loop, with `async with`.

    With `stream_bookings`, bookings and refusals share one stream, which costs both sides far less than a call for
    each, and reach the USS in the order of the calls. A USS that is too old for that gets a call for each.
    """

    def __init__(
        self,
        server: str | Sequence[str],
        token: str,
        *,
        tls: Tls | None = None,
        timeout_s: float = 10.0,
        retry_s: float = 60.0,
        on_wait: Callable[[str], None] | None = None,
        stream_bookings: bool = False,
    ) -> None:
        transport = StreamingTransport if stream_bookings else AsyncTransport
        super().__init__(transport(server, token, tls, timeout_s, retry_s, on_wait))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


def _blocking(method: Callable[Concatenate[Calls, P], Coroutine[Any, Any, T]]) -> Callable[Concatenate["Client", P], T]:
    def call(client: "Client", /, *args: P.args, **kwargs: P.kwargs) -> T:
        return finish(method(client._calls, *args, **kwargs))

    update_wrapper(call, method)
    return call


def _blocking_stream(
    method: Callable[Concatenate[Calls, P], AsyncGenerator[T, None]],
) -> Callable[Concatenate["Client", P], Generator[T, None, None]]:
    def call(client: "Client", /, *args: P.args, **kwargs: P.kwargs) -> Generator[T, None, None]:
        return iterate(method(client._calls, *args, **kwargs))

    update_wrapper(call, method)
    return call


class Client:
    """A connection to a USS, which threads may share.

    `server` is HOST:PORT, or several replicas in a list or separated by commas. A call that gets no answer within
    `timeout_s`, or finds its replica down, is repeated unchanged on the next one, with growing pauses, for up to
    `retry_s`. Then it raises `Unavailable`. A rejection is returned, never raised.

    `on_wait` is called with the cause, from any thread, when calls begin to wait for a USS that does not answer.
    """

    def __init__(
        self,
        server: str | Sequence[str],
        token: str,
        *,
        tls: Tls | None = None,
        timeout_s: float = 10.0,
        retry_s: float = 60.0,
        on_wait: Callable[[str], None] | None = None,
    ) -> None:
        self._calls = Calls(BlockingTransport(server, token, tls, timeout_s, retry_s, on_wait))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    close = _blocking(Calls.close)
    airspace = _blocking(Calls.airspace)
    terms = _blocking(Calls.terms)
    book = _blocking(Calls.book)
    book_path = _blocking(Calls.book_path)
    report_refusal = _blocking(Calls.report_refusal)
    plan = _blocking(Calls.plan)
    plan_each = _blocking(Calls.plan_each)
    validate = _blocking(Calls.validate)
    flight = _blocking(Calls.flight)
    last_report = _blocking(Calls.last_report)
    last_reports = _blocking(Calls.last_reports)
    flights = _blocking_stream(Calls.flights)
    cancel = _blocking(Calls.cancel)
    change = _blocking(Calls.change)
    activate = _blocking(Calls.activate)
    end = _blocking(Calls.end)
    history = _blocking_stream(Calls.history)
    zones = _blocking(Calls.zones)
    add_zone = _blocking(Calls.add_zone)
    add_zones = _blocking(Calls.add_zones)
    remove_zone = _blocking(Calls.remove_zone)
    report = _blocking(Calls.report)
    watch = _blocking_stream(Calls.watch)
    statistics = _blocking(Calls.statistics)
    book_area = _blocking(Calls.book_area)
    change_area = _blocking(Calls.change_area)
    activate_area = _blocking(Calls.activate_area)
    end_area = _blocking(Calls.end_area)
    area = _blocking(Calls.area)
    areas = _blocking_stream(Calls.areas)
