"""Faults that a user can mend. A rejected request is a value (`core.flights.Rejection`), not one of these."""


class AirlaneError(Exception):
    """A failure whose message is fit to show a user as it is."""


class InvalidInput(AirlaneError, ValueError):
    """Input that cannot be used. `field` says where it is wrong and `cause` says why."""

    def __init__(self, field: str, cause: str) -> None:
        super().__init__(field, cause)
        self.field = field
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.field}: {self.cause}"


class NotFound(AirlaneError):
    """The flight or zone does not exist, or the caller may not see it."""


class StaleVersion(AirlaneError):
    """The caller acted on a version of a flight that has since been replaced."""


class WrongState(AirlaneError):
    """The flight's or zone's state does not allow this step."""
