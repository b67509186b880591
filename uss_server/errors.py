"""Failures of a call, as the caller sees them."""

from typing import Any, NoReturn

from grpc import StatusCode

from core import limits
from core.errors import AirlaneError, InvalidInput, NotFound, StaleVersion, WrongState
from core.repeats import IdReused
from core.wire import status
from uss_server.store.errors import DatabaseError

MAX_DETAIL_CHARS = 600
"""A status message travels escaped in a header, and clients refuse headers over 8 KiB."""


class ServiceError(AirlaneError):
    """A failed call. `field` is set for invalid input, and `retry_after_s` when waiting will help."""

    def __init__(self, code: StatusCode, message: str, *, field: str = "", retry_after_s: float | None = None) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.field = field
        self.retry_after_s = retry_after_s
        self.request_id = ""
        """Finds the call in the server's log."""


_CODES: dict[type[Exception], StatusCode] = {
    IdReused: StatusCode.ALREADY_EXISTS,
    NotFound: StatusCode.NOT_FOUND,
    StaleVersion: StatusCode.ABORTED,
    WrongState: StatusCode.FAILED_PRECONDITION,
}


def unavailable(cause: str = "the database is unavailable") -> ServiceError:
    return ServiceError(StatusCode.UNAVAILABLE, f"{cause}; repeat the call")


def to_service_error(error: Exception) -> ServiceError:
    """What to tell the caller. The details of a database failure or a bug are for the log alone."""
    if isinstance(error, ServiceError):
        return error
    if isinstance(error, InvalidInput):
        return ServiceError(StatusCode.INVALID_ARGUMENT, str(error), field=error.field)
    if isinstance(error, DatabaseError):
        return unavailable()
    if type(error) in _CODES:
        return ServiceError(_CODES[type(error)], str(error))
    return ServiceError(StatusCode.INTERNAL, "the server failed; its log has the cause")


async def abort(context: Any, error: ServiceError) -> NoReturn:
    trailers: list[tuple[str, str | bytes]] = [(status.REQUEST_ID, error.request_id)]
    if error.field:
        trailers.append((status.FIELD, error.field[: limits.MAX_ID_CHARS + 50].encode()))
    if error.retry_after_s is not None:
        trailers.append((status.RETRY_AFTER_S, f"{max(error.retry_after_s, 0.001):.3f}"))
    await context.abort(error.code, error.message[:MAX_DETAIL_CHARS], tuple(trailers))
    raise AssertionError("abort returned")
