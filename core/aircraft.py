"""What a real aircraft can fly, and how far it may stray from what it is told to fly."""

from dataclasses import dataclass

from core.errors import InvalidInput
from core.requests import check_id


@dataclass(frozen=True, slots=True)
class Envelope:
    """An aircraft is inside it when it is this near to where its trajectory is at some time within `time_s`."""

    horizontal_m: float = 0.0
    vertical_m: float = 0.0
    time_s: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.horizontal_m or self.vertical_m or self.time_s)


NO_ENVELOPE = Envelope()


@dataclass(frozen=True, slots=True)
class AircraftProfile:
    """The limits that every trajectory on a map keeps. The defaults are the `multicopter` profile.

    They lie below stock ArduCopter's limits, since an aircraft needs speed in reserve to catch up with its trajectory.
    """

    name: str = "multicopter"
    speed_mps: float = 8.5
    acceleration_mps2: float = 2.5
    jerk_mps3: float = 1.0
    """Horizontal, and again vertical."""
    climb_mps: float = 2.4
    descent_mps: float = 1.45
    vertical_acceleration_mps2: float = 1.0
    start_up_s: float = 6.0
    """The notice that an aircraft on the ground needs to take off on a new plan."""
    take_off_mps: float = 1.0
    """The climb rate below `take_off_height_m`."""
    take_off_height_m: float = 2.0
    touchdown_mps: float = 0.5
    """The descent rate below `touchdown_height_m`."""
    touchdown_height_m: float = 10.0
    envelope_horizontal_m: float = 5.0
    envelope_vertical_m: float = 2.5

    def check(self) -> None:
        """Raise `InvalidInput` for the first limit that cannot be used."""
        check_id("name", self.name)
        for name, least, most in (
            ("speed_mps", 1, 40),
            ("acceleration_mps2", 0.5, 20),
            ("jerk_mps3", 0.2, 100),
            ("climb_mps", 0.5, 20),
            ("descent_mps", 0.5, 20),
            ("vertical_acceleration_mps2", 0.2, 20),
            ("start_up_s", 0, 600),
            ("take_off_mps", 0.1, 20),
            ("take_off_height_m", 0, 100),
            ("touchdown_mps", 0.1, 20),
            ("touchdown_height_m", 0, 100),
            ("envelope_horizontal_m", 0.5, 100),
            ("envelope_vertical_m", 0.5, 50),
        ):
            if not least <= getattr(self, name) <= most:
                raise InvalidInput(name, f"must be from {least:g} to {most:g}, not {getattr(self, name)}")


MULTICOPTER = AircraftProfile()
