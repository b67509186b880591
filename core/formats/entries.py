"""What reading a file of orders gives."""

from dataclasses import dataclass, field

from core.errors import InvalidInput
from core.requests import Order


@dataclass(frozen=True, slots=True)
class Entry:
    """One order of a file, or why it cannot be used: exactly one of `order` and `error` is set."""

    where: str
    """Its place in the file, such as "line 3"."""
    id: str
    """The order's id, or `where` if it has no usable one."""
    order: Order | None = None
    error: InvalidInput | None = None
    """Its field does not repeat `where`."""

    @property
    def problem(self) -> str:
        """The error with its place, such as "line 3, client: is missing". Empty for a good entry."""
        return f"{self.where}, {self.error}" if self.error else ""


@dataclass(frozen=True, slots=True)
class OrderFile:
    entries: list[Entry] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    """What was skipped or assumed. Show these to the user."""
