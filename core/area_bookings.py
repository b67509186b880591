"""Area bookings: a volume and a time, off the lanes, as for a survey or an inspection."""

import math
from dataclasses import dataclass

from core import limits
from core.errors import InvalidInput
from core.flights import FlightState
from core.intents import Intent
from core.requests import Priority, check_id
from core.zones import Volume, check_volumes


@dataclass(frozen=True, slots=True, order=True)
class AreaKey:
    """Areas have ids of their own, so this never equals a flight's key."""

    operator: str
    id: str


@dataclass(frozen=True, slots=True)
class AreaRequest:
    """Volumes that an operator wants for itself from `start_s`, or from now, until `end_s`."""

    id: str
    volumes: tuple[Volume, ...]
    start_s: float | None
    end_s: float
    priority: Priority = Priority.NORMAL

    def check(self) -> None:
        """Raise `InvalidInput` for the first field that cannot be used."""
        check_id("id", self.id)
        if len(self.volumes) > limits.MAX_AREA_VOLUMES:
            raise InvalidInput("volumes", f"has {len(self.volumes):,} volumes, the limit is {limits.MAX_AREA_VOLUMES}")
        check_volumes("volumes", self.volumes, limits.MAX_AREA_VERTICES)
        for index, volume in enumerate(self.volumes):
            if math.isinf(min(volume.upper_m, volume.upper_amsl_m)):
                raise InvalidInput(f"volumes[{index}].upper_m", "is missing; an area needs a ceiling")
        for field, time_s in (("start", self.start_s), ("end", self.end_s)):
            if time_s is not None and not 0 < time_s <= limits.LATEST_TIME_S:
                raise InvalidInput(field, f"must be Unix seconds after 1970 and before the year 10000, not {time_s}")
        if self.start_s is not None and self.end_s <= self.start_s:
            raise InvalidInput("end", "must come after the start")


@dataclass(frozen=True, slots=True)
class AreaBooking:
    """One version of a booked area. Every change makes the next version."""

    operator: str
    id: str
    intent: Intent
    """What is held, in true heights, with its priority and state."""
    version: int = 1
    request: AreaRequest | None = None
    """As asked, unless it was asked for as an intent."""
    conflicts: tuple[str, ...] = ()
    """What has come over the area since it was booked. While there is any, the area is not safe to fly in."""
    note: str = ""
    """Why this version exists."""
    digest: str = ""
    """Identifies what was first asked under this id, so that a repeat is known."""

    @property
    def key(self) -> AreaKey:
        return AreaKey(self.operator, self.id)

    @property
    def state(self) -> FlightState:
        return self.intent.state

    @property
    def start_s(self) -> float:
        return min(volume.start_s for volume in self.intent.volumes + self.intent.off_nominal_volumes)

    @property
    def end_s(self) -> float:
        return max(volume.end_s for volume in self.intent.volumes + self.intent.off_nominal_volumes)
