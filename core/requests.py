"""What an operator asks for. Readers call `check` once, at the edge; past that the values are trusted."""

from dataclasses import dataclass, replace
from enum import IntEnum, StrEnum

from core import limits
from core.errors import InvalidInput
from core.geo import Position, check_positions


class Stop(StrEnum):
    """What the aircraft does at a waypoint between take-off and the last landing."""

    PASS = "pass"
    """Be overhead, on any layer."""
    HOVER = "hover"
    """Hover on the lowest layer."""
    LAND = "land"


class Priority(IntEnum):
    """A flight may displace flights of a lower priority that have not taken off."""

    NORMAL = 0
    MEDICAL = 1
    EMERGENCY = 2


@dataclass(frozen=True, slots=True)
class Group:
    """Alternative waypoints, of which the flight visits one for at least `dwell_s`."""

    waypoints: tuple[Position, ...]
    stop: Stop = Stop.PASS
    dwell_s: float = 0.0
    label: str = ""
    """Names the group in visits and messages in place of its index, such as "chargers"."""


@dataclass(frozen=True, slots=True)
class Limit:
    """Bounds the arrival at `to_group` minus the departure from `from_group`."""

    from_group: int
    to_group: int
    seconds: float


@dataclass(frozen=True, slots=True)
class Deadline:
    """Bounds the arrival at `group` minus the request's start. On group 0 it bounds the take-off."""

    group: int
    seconds: float


@dataclass(frozen=True, slots=True)
class GroupRequest:
    """A flight that takes off in the first group, visits each in order and lands in the last."""

    id: str
    groups: tuple[Group, ...]
    start_s: float | None = None
    """The earliest take-off in Unix seconds; now if absent. Deadlines count from it, also when it is past."""
    limits: tuple[Limit, ...] = ()
    deadlines: tuple[Deadline, ...] = ()
    priority: Priority = Priority.NORMAL
    depots: tuple[Position, ...] = ()
    """Where the aircraft may be diverted when it cannot finish."""
    case: str = ""
    """The delivery case that this request stands for, if any."""
    time_margin_s: float = 0.0
    """How early or late the aircraft may be along its whole trajectory."""

    def check(self) -> None:
        """Raise `InvalidInput` for the first field that cannot be used."""
        check_id("id", self.id)
        check_text("case", self.case)
        check_time_margin(self.time_margin_s)
        _check_start(self.start_s)
        count = len(self.groups)
        if not 2 <= count <= limits.MAX_GROUPS:
            raise InvalidInput("groups", f"a request has 2 to {limits.MAX_GROUPS} groups, not {count}")
        _check_count("groups", sum(len(group.waypoints) for group in self.groups), limits.MAX_WAYPOINTS, "waypoints")
        for index, group in enumerate(self.groups):
            _check_places(f"groups[{index}].waypoints", group.waypoints, required=True)
            _check_duration(f"groups[{index}].dwell_s", group.dwell_s)
            check_text(f"groups[{index}].label", group.label)
            if group.dwell_s and index in (0, count - 1):
                raise InvalidInput(f"groups[{index}].dwell_s", "only a stop between take-off and landing can dwell")
        _check_count("limits", len(self.limits), limits.MAX_LIMITS, "limits")
        for index, limit in enumerate(self.limits):
            _check_group(f"limits[{index}].from", limit.from_group, count)
            _check_group(f"limits[{index}].to", limit.to_group, count)
            if limit.from_group >= limit.to_group:
                raise InvalidInput(
                    f"limits[{index}]", f"from ({limit.from_group}) must come before to ({limit.to_group})"
                )
            _check_duration(f"limits[{index}].seconds", limit.seconds)
        _check_count("deadlines", len(self.deadlines), limits.MAX_LIMITS, "deadlines")
        for index, deadline in enumerate(self.deadlines):
            _check_group(f"deadlines[{index}].group", deadline.group, count)
            _check_duration(f"deadlines[{index}].seconds", deadline.seconds)
        _check_places("depots", self.depots)

    def effective_start_s(self, now_s: float) -> float:
        """The time that take-off waits for."""
        return now_s if self.start_s is None else max(self.start_s, now_s)

    def due_s(self, deadline: Deadline, now_s: float) -> float:
        """When a deadline passes. Asking late does not put it off."""
        return (now_s if self.start_s is None else self.start_s) + deadline.seconds

    def as_booked(self, now_s: float) -> "GroupRequest":
        """With the start that its flight keeps: now for one that is absent, or past with no deadline to count."""
        if self.start_s is not None and (self.start_s >= now_s or self.deadlines):
            return self
        return replace(self, start_s=now_s)

    def stop_at(self, group: int) -> Stop:
        """The stop made at a group: the first and the last are always on the ground."""
        return self.groups[group].stop if 0 < group < len(self.groups) - 1 else Stop.LAND


@dataclass(frozen=True, slots=True)
class Delivery:
    """An order for UAS-ECDS: warehouse, client and return, with charging stops as the battery needs."""

    id: str
    client: Position
    warehouses: tuple[Position, ...]
    battery_s: float
    returns: tuple[Position, ...] = ()
    """Empty means the warehouses."""
    chargers: tuple[Position, ...] = ()
    start_s: float | None = None
    charge_s: float = 0.0
    client_deadline_s: float | None = None
    return_deadline_s: float | None = None
    drop: Stop = Stop.LAND
    drop_s: float = 0.0
    max_charges: int = 1
    priority: Priority = Priority.NORMAL
    depots: tuple[Position, ...] = ()
    time_margin_s: float = 0.0

    def check(self) -> None:
        """Raise `InvalidInput` for the first field that cannot be used."""
        check_id("id", self.id)
        _check_start(self.start_s)
        check_time_margin(self.time_margin_s)
        self.client.check("client")
        _check_places("warehouses", self.warehouses, required=True)
        for name in ("returns", "chargers", "depots"):
            _check_places(name, getattr(self, name))
        for name in ("battery_s", "charge_s", "drop_s", "client_deadline_s", "return_deadline_s"):
            if (seconds := getattr(self, name)) is not None:
                _check_duration(name, seconds)
        if not 0 <= self.max_charges <= limits.MAX_CHARGES:
            raise InvalidInput("max_charges", f"must be from 0 to {limits.MAX_CHARGES}, not {self.max_charges}")


Order = GroupRequest | Delivery


def check_text(field: str, text: str) -> None:
    """Refuse a name that is too long, or that a database, a log or a terminal would mangle."""
    if len(text) > limits.MAX_ID_CHARS:
        raise InvalidInput(field, f"has {len(text):,} characters, the limit is {limits.MAX_ID_CHARS}")
    if not text.isprintable() and any(c < " " or "\x7f" <= c <= "\x9f" or "\ud800" <= c <= "\udfff" for c in text):
        raise InvalidInput(field, "must not contain control characters")


def check_id(field: str, text: str) -> None:
    """As `check_text`, and the name must not be blank."""
    if not text.strip():
        raise InvalidInput(field, "must not be empty")
    check_text(field, text)


def check_time_margin(seconds: float) -> None:
    _check_duration("time_margin_s", seconds, limits.MAX_TIME_MARGIN_S)


def _check_start(start_s: float | None) -> None:
    if start_s is not None and not abs(start_s) <= limits.LATEST_TIME_S:
        raise InvalidInput("start", f"must be a time before the year 10000, not {start_s}")


def _check_duration(field: str, seconds: float, most_s: float = limits.MAX_DURATION_S) -> None:
    if not 0 <= seconds <= most_s:
        raise InvalidInput(field, f"must be from 0 to {most_s:,.0f} seconds, not {seconds}")


def _check_group(field: str, group: int, count: int) -> None:
    if not 0 <= group < count:
        raise InvalidInput(field, f"there is no group {group}; they are numbered 0 to {count - 1}")


def _check_count(field: str, count: int, most: int, what: str) -> None:
    if count > most:
        raise InvalidInput(field, f"has {count:,} {what}, the limit is {most:,}")


def _check_places(field: str, places: tuple[Position, ...], *, required: bool = False) -> None:
    if required and not places:
        raise InvalidInput(field, "is empty; give at least one waypoint")
    _check_count(field, len(places), limits.MAX_WAYPOINTS, "waypoints")
    check_positions(field, places)
