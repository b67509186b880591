"""A sortie in the heights of a mission, which count from home: the spot where the autopilot is armed."""

from dataclasses import dataclass

import numpy as np

from core.arrays import Floats
from core.formats.flights import FlightRecord
from core.formats.missions.route import STILL_M


@dataclass(frozen=True, slots=True, eq=False)
class MissionSortie:
    track: Floats
    """Rows of (Unix seconds, lat, lon, metres above home)."""
    takes_off: bool
    lands: bool
    home_amsl_m: float | None
    """None on flat ground."""

    @property
    def is_over_terrain(self) -> bool:
        return self.home_amsl_m is not None


def mission_sorties(record: FlightRecord, *, one_home: bool) -> list[MissionSortie]:
    """Home is each sortie's take-off spot. With `one_home` the aircraft stays armed, and it is the first's for all."""
    sorties = []
    for index, (sortie, true) in enumerate(zip(record.sorties, record.true_sorties, strict=True)):
        home_m = float(record.ground_amsl_m[0 if one_home else index][0]) if record.ground_amsl_m else None
        track = np.column_stack([true[:, :3], true[:, 3] - (home_m or 0.0)])
        sorties.append(MissionSortie(track, bool(sortie[0, 3] < STILL_M), bool(sortie[-1, 3] < STILL_M), home_m))
    return sorties
