"""An ideal aircraft's sortie as mission items: every turn and every change of speed, just as it is planned."""

from collections.abc import Iterator

import numpy as np

from core.formats.mavlink import Command, Item, SpeedType, item_at, speed_item
from core.formats.missions.heights import MissionSortie
from core.formats.missions.route import STILL_M
from core.formats.tracks import ground_distances_m, turning_points

TOLERANCE_M = 0.25
"""How far the items may be from the reserved trajectory at any instant, before speeds are rounded."""


def literal_items(sortie: MissionSortie) -> Iterator[Item]:
    track = sortie.track[turning_points(sortie.track, TOLERANCE_M)]
    places = track[:, 1:].tolist()
    across_m, up_m, spans_s = ground_distances_m(track), np.diff(track[:, 3]), np.diff(track[:, 0])
    upright = across_m < STILL_M
    holding = upright & (np.abs(up_m) < STILL_M)
    takes_off, lands = sortie.takes_off, sortie.lands
    climbs_first = takes_off and len(places) > 1 and upright[0] and not holding[0]
    if not climbs_first:
        yield item_at(Command.NAV_TAKEOFF if takes_off else Command.NAV_WAYPOINT, *places[0])
    speeds: dict[SpeedType, float] = {}
    for leg, place in enumerate(places[1:]):
        if leg == 0 and climbs_first:
            yield item_at(Command.NAV_TAKEOFF, *place)
        elif holding[leg]:
            yield item_at(Command.NAV_LOITER_TIME, *place, hold_s=float(spans_s[leg]))
        else:
            vertical_kind = SpeedType.CLIMB if up_m[leg] > 0 else SpeedType.DESCENT
            for kind, metres in ((vertical_kind, abs(up_m[leg])), (SpeedType.GROUND, across_m[leg])):
                speed_mps = max(round(float(metres / (spans_s[leg] or 1.0)), 3), 0.001)
                # On a slope the speed over the ground sets the pace, and any higher vertical limit will do.
                is_slope = sortie.is_over_terrain and kind is vertical_kind and not upright[leg]
                if is_slope and speeds.get(kind, 0.0) >= speed_mps:
                    continue
                if metres >= STILL_M and speeds.get(kind) != speed_mps:
                    speeds.pop(SpeedType.GROUND, None)  # PX4 takes a vertical speed for it, so it is set again.
                    speeds[kind] = speed_mps
                    yield speed_item(kind, speed_mps)
            if not (lands and leg == len(places) - 2 and upright[leg]):
                yield item_at(Command.NAV_WAYPOINT, *place)
    if lands:
        yield item_at(Command.NAV_LAND, *places[-1])
