"""Failures of a call, as the caller sees them."""

from datetime import timedelta
from typing import Any, NoReturn

from google.rpc import error_details_pb2, status_pb2
from grpc import StatusCode
from grpc_status import rpc_status

from core.errors import AirlaneError, InvalidInput, NotFound, StaleVersion, WrongState
from core.repeats import IdReused
from core.wire import status
from core.wire.generated import uss_pb2 as pb
from uss_server.store.errors import DatabaseError

MAX_STATUS_BYTES = 900
MAX_FIELD_BYTES = 250
"""Clients refuse more than 8 KiB of trailers. The message travels escaped, at up to three times its size, and twice
more in the details, which like the field's trailer grow by a third in base64.
"""
MAX_RETRY_DELAY_S = 10**9
"""A tiny rate limit could ask for a longer wait than a Duration holds."""


class ServiceError(AirlaneError):
    """A failed call. `field` is set for invalid input, and `retry_after_s` when waiting will help.

    `reason` tells apart the failures that share a code.
    """

    def __init__(
        self, code: StatusCode, message: str, *, reason: str = "", field: str = "", retry_after_s: float | None = None
    ) -> None:
        super().__init__(message)
        self.code = code
        self.message = message
        self.reason = reason or code.name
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
    """End a gRPC call. All that the standard google.rpc details say, but the reason, is in plain trailers too."""
    message, field = _shortened(error.message, MAX_STATUS_BYTES), _shortened(error.field, MAX_FIELD_BYTES)
    trailers: list[tuple[str, str | bytes]] = [(status.REQUEST_ID, error.request_id)]
    details = [
        error_details_pb2.ErrorInfo(reason=error.reason, domain=status.ERROR_DOMAIN),
        error_details_pb2.RequestInfo(request_id=error.request_id),
    ]
    if field:
        trailers.append((status.FIELD, field.encode()))
        violation = {"field": field, "description": message.removeprefix(f"{error.field}: ")}
        details.append(error_details_pb2.BadRequest(field_violations=[violation]))
    if error.retry_after_s is not None:
        wait_s = _wait_s(error.retry_after_s)
        trailers.append((status.RETRY_AFTER_S, f"{wait_s:.3f}"))
        details.append(error_details_pb2.RetryInfo(retry_delay=timedelta(seconds=min(wait_s, MAX_RETRY_DELAY_S))))
    rich = status_pb2.Status(code=error.code.value[0], message=message)
    for detail in details:
        rich.details.add().Pack(detail)
    await context.abort(error.code, message, (*trailers, *rpc_status.to_status(rich).trailing_metadata))
    raise AssertionError("abort returned")


def encode_failure(error: ServiceError, into: pb.CallFailure) -> None:
    """What `abort` says, for an item of a stream that goes on."""
    into.code, into.reason, into.request_id = error.code.value[0], error.reason, error.request_id
    into.message, into.field = _shortened(error.message, MAX_STATUS_BYTES), _shortened(error.field, MAX_FIELD_BYTES)
    if error.retry_after_s is not None:
        into.retry_after_s = _wait_s(error.retry_after_s)


def _wait_s(retry_after_s: float) -> float:
    return round(max(retry_after_s, 0.001), 3)


def _shortened(text: str, most_bytes: int) -> str:
    return text.encode(errors="replace")[:most_bytes].decode(errors="ignore")
