"""Wind, navigation error and radio outages for simulated aircraft."""

import math
import random
from dataclasses import dataclass

from core.errors import InvalidInput


@dataclass(frozen=True, slots=True)
class Weather:
    """What troubles simulated aircraft. The seed and a flight's id fix when, counted from its take-off.

    Ideal aircraft feel only drift and link loss.
    """

    seed: int = 0
    drift_m: float = 0.0
    """How far an aircraft is pushed off its trajectory, whatever wind that would take, before it flies back."""
    drift_every_s: float = 120.0
    """The mean time between an aircraft's drifts."""
    link_loss_s: float = 0.0
    """How long an aircraft stays silent."""
    link_loss_every_s: float = 300.0
    wind_mps: float = 0.0
    wind_from_deg: float = 0.0
    """Clockwise from north."""
    gust_mps: float = 0.0
    """The peak of a gust, which comes from any side and adds to the wind."""
    gust_every_s: float = 30.0
    noise_m: float = 0.3
    """The standard deviation of an aircraft's navigation error, east and north. In height it is a third."""

    def check(self) -> None:
        for name, least, most in (
            ("drift_m", 0, 1_000),
            ("drift_every_s", 1, 10**6),
            ("link_loss_s", 0, 3_600),
            ("link_loss_every_s", 1, 10**6),
            ("wind_mps", 0, 30),
            ("wind_from_deg", 0, 360),
            ("gust_mps", 0, 30),
            ("gust_every_s", 1, 10**6),
            ("noise_m", 0, 100),
        ):
            if not least <= getattr(self, name) <= most:
                raise InvalidInput(f"fly.{name}", f"must be from {least} to {most:,}, not {getattr(self, name)}")


class RandomIntervals:
    """Intervals of one length that come at random times, each with a random heading in radians from north."""

    def __init__(self, seed: str, from_s: float, length_s: float, every_s: float) -> None:
        self._random = random.Random(seed)
        self._length_s, self._every_s = length_s, every_s
        self._start_s = from_s - length_s
        self.heading = 0.0
        self._draw()

    def age_s(self, now_s: float) -> float | None:
        """How long the present interval has lasted, if there is one."""
        if not self._length_s:
            return None
        while now_s >= self._start_s + self._length_s:
            self._draw()
        return now_s - self._start_s if now_s >= self._start_s else None

    def pulse(self, now_s: float) -> complex:
        """A vector along the heading, whose length goes smoothly from 0 to 1 and back during each interval."""
        if (age_s := self.age_s(now_s)) is None:
            return 0j
        return math.sin(math.pi * age_s / self._length_s) ** 2 * towards(self.heading)

    def cut_short(self, now_s: float) -> None:
        if self.age_s(now_s) is not None:
            self._draw()

    def _draw(self) -> None:
        self._start_s += self._length_s + self._random.expovariate(1 / self._every_s)
        self.heading = self._random.uniform(0, math.tau)


def towards(heading: float) -> complex:
    """The unit vector east + north * 1j."""
    return complex(math.sin(heading), math.cos(heading))
