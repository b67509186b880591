"""How a call to a USS can fail, beyond the errors in `core.errors`."""

from core.errors import AirlaneError, InvalidInput


class Unavailable(AirlaneError):
    """No replica answered in time. The call may have taken effect, and is safe to repeat."""


class Unauthenticated(AirlaneError):
    """The token is missing, unknown or revoked."""


class PermissionDenied(AirlaneError):
    """The token lacks the role, or the right to that priority."""


class LimitExceeded(AirlaneError):
    """A quota or a size limit, or a rate limit that outlasted the retries."""


class Unimplemented(AirlaneError):
    """The server does not know the call: it is of an earlier release, or no USS."""


class IdInUse(InvalidInput):
    """The id has already been used for other content."""

    @classmethod
    def of(cls, id: str) -> "IdInUse":
        return cls("id", f"{id!r} was already used for a different order")
