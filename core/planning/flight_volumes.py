"""A lane flight as an operational intent: its envelope and half the separation, in volumes as F3548 allows by state."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from core.aircraft import Envelope
from core.airspace.city import MapSettings
from core.airspace.terrain import Terrain
from core.arrays import Floats
from core.flights import GROUND, Flight, FlightState, Plan
from core.formats.tracks import true_tracks
from core.geo import LocalFrame
from core.intents import MAX_INTENT_VERTICES, Intent, Volume4D
from core.planning.boxes import boxes_around
from core.planning.zone_bands import ground_range_m
from core.zones import Circle, Volume, Window, corner_count

if TYPE_CHECKING:  # An export has no need of the kernels.
    from core.airspace.airspace import Airspace

MAX_BOXES = MAX_INTENT_VERTICES // 4
PRECISION_M = 0.01
"""That of F3548's test for intersection."""
UNSTATED_PROTECTION_S = 3600.0
"""F3548 requires an end. A USS that states none protects an aircraft for this long after its last report."""
LONGEST_WAIT_S = 7200.0
"""How long a held aircraft may stand beyond its landing or its last deadline, with a USS's default settings."""


@dataclass(frozen=True, slots=True)
class Operation:
    """All that a flight's volumes follow from."""

    sorties: tuple[Floats, ...]
    """In true heights."""
    envelope: Envelope
    state: FlightState = FlightState.ACCEPTED
    rejoin_s: float = 0.0
    """When its way back to the lanes ends."""
    waits_until_s: float | None = None
    """For an aircraft that is held on the ground where its last sortie ends."""
    protected: Volume4D | None = None


def intent_of(airspace: "Airspace", flight: Flight) -> Intent:
    """It has no volumes if the flight is over, or is held before its take-off."""
    city, plan, priority = airspace.city, flight.plan, int(flight.request.priority)
    if not flight.state.is_open:
        return Intent((), priority=priority, state=flight.state)
    sorties, waits_until_s = true_tracks(plan.sorties, plan.ground_amsl_m), None
    if flight.hold_id and len(plan.steps) and plan.steps[-1, 2] == GROUND:
        tick, vertex, _ = plan.steps[-1].tolist()
        landed_s, request = tick * airspace.tick_s, flight.request
        sorties = sorties or (np.array([[landed_s, *airspace.degrees[vertex], city.vertex_ground_m[vertex]]]),)
        due_s = (request.start_s or 0.0) + max([0.0, *(deadline.seconds for deadline in request.deadlines)])
        waits_until_s = max(landed_s, due_s) + LONGEST_WAIT_S
    rejoin_s = float(plan.join[-1, 0]) if len(plan.join) else 0.0
    operation = Operation(sorties, plan.envelope, flight.state, rejoin_s, waits_until_s, protected_of(airspace, flight))
    return replace(intent_around(operation, clearance_m(city.settings), airspace.tick_s), priority=priority)


def route_volumes(airspace: "Airspace", plan: Plan, margin_m: float | None = None) -> tuple[Volume4D, ...]:
    """The volumes of a flight that is neither held nor protected. By default they have the published margin."""
    operation = Operation(true_tracks(plan.sorties, plan.ground_amsl_m), plan.envelope)
    margin_m = clearance_m(airspace.city.settings) if margin_m is None else margin_m
    return intent_around(operation, margin_m, airspace.tick_s).volumes


def may_be_coarse(plan: Plan, tick_s: float) -> bool:
    """Whether a plan may be too long to have a box for each tick."""
    if not (sorties := plan.sorties) or sorties[-1][-1, 0] - sorties[0][0, 0] < (MAX_BOXES - 4 * len(sorties)) * tick_s:
        return False
    return bool(sum((sortie[-1, 0] - sortie[0, 0]) / tick_s + 4 for sortie in sorties) >= MAX_BOXES)


def protected_of(airspace: "Airspace", flight: Flight) -> Volume4D | None:
    if flight.protected is None:
        return None
    city, plan = airspace.city, flight.plan
    during = flight.protected_during or (None if plan.sorties else Window(flight.request.start_s or 0.0))
    return protected_volume(flight.protected, during, plan.sorties, top_m(city.settings), city.terrain)


def standing_volume(airspace: "Airspace", vertex: int, during: Window) -> Volume4D:
    """The box of a real aircraft that is held on the ground."""
    city, envelope, margin_m = airspace.city, airspace.city.settings.envelope(), clearance_m(airspace.city.settings)
    place = np.array([[during.start_s, *airspace.degrees[vertex], city.vertex_ground_m[vertex]]])
    (box,) = intent_around(Operation((place,), envelope), margin_m, airspace.tick_s).volumes
    return replace(box, start_s=during.start_s, end_s=during.end_s)


def top_m(settings: MapSettings) -> float:
    """How far above the ground any flight's volumes reach."""
    return settings.ceiling_m + settings.envelope().vertical_m + clearance_m(settings)


def clearance_m(settings: MapSettings) -> float:
    """Around the envelope. Just under half the separation, so that volumes on neighbouring layers do not touch."""
    return settings.separation_m / 2 - PRECISION_M


def intent_around(operation: Operation, margin_m: float, tick_s: float, max_boxes: int = MAX_BOXES) -> Intent:
    """Volumes that clear the envelope by `margin_m`, in no more vertices than `max_boxes` have."""
    envelope, state = operation.envelope, operation.state
    room = Envelope(envelope.horizontal_m + margin_m, envelope.vertical_m + margin_m, envelope.time_s)
    protected = (operation.protected,) if operation.protected else ()
    most = max_boxes - sum(math.ceil(corner_count(volume.area) / 4) for volume in protected)
    if state is FlightState.NONCONFORMING:  # Those of its way back count twice.
        most //= 2
    route = tuple(boxes_around(_tracks(operation), room, tick_s, max(most, 1)))
    if state is FlightState.CONTINGENT:  # It is still coming to a stop or, if it is silent, may be flying on.
        ahead = tuple(box for box in route if box.end_s > protected[0].start_s) if protected else route
        return Intent((), protected + ahead, state=state)
    if state is FlightState.NONCONFORMING:
        way_back = tuple(box for box in route if box.start_s + room.time_s < operation.rejoin_s)
        return Intent(route or protected, protected + way_back or route[:1], state=state)
    # These states allow no off-nominal volume, even for an aircraft whose link is lost.
    return Intent(route + protected, state=state)


def protected_volume(
    volume: Volume, during: Window | None, sorties: tuple[Floats, ...], roof_m: float, terrain: Terrain | None
) -> Volume4D:
    """With finite limits. One with no top ends `roof_m` above the highest ground."""
    area, lowest_m, highest_m = volume.area, 0.0, 0.0
    if terrain:
        if isinstance(area, Circle):
            corners = LocalFrame(area.centre).to_degrees(area.radius_m * np.array([[-1.0, -1.0], [1.0, 1.0]]))
        else:
            corners = np.array([(corner.lat, corner.lon) for corner in area.outline])
        corners[:, 1] = corners[0, 1] + (corners[:, 1] - corners[0, 1] + 180) % 360 - 180
        lowest, highest = ground_range_m(terrain, corners.min(axis=0)[None], corners.max(axis=0)[None], 0.0)
        lowest_m, highest_m = float(lowest[0]), float(highest[0])
    upper_m = volume.upper_m if math.isfinite(volume.upper_m) else max(roof_m, volume.lower_m)
    stated = during or Window()
    known_s = [float(sortie[row, 0]) for sortie in sorties for row in (0, -1)]
    known_s = known_s or [time_s for time_s in (stated.start_s, stated.end_s) if math.isfinite(time_s)]
    start_s = stated.start_s if math.isfinite(stated.start_s) else min(*known_s, stated.end_s - 1)
    end_s = stated.end_s if math.isfinite(stated.end_s) else max(*known_s, start_s) + UNSTATED_PROTECTION_S
    return Volume4D(area, lowest_m + volume.lower_m, highest_m + upper_m, start_s, end_s)


def _tracks(operation: Operation) -> list[Floats]:
    """The sorties and, for a real aircraft, its stays on the ground between them: those are reserved too."""
    sorties = operation.sorties
    if not (sorties and operation.envelope.horizontal_m):
        return list(sorties)
    tracks = [sorties[0]]
    for before, after in pairwise(sorties):
        tracks += [_standing(before, after[0, 0]), after]
    return tracks if operation.waits_until_s is None else [*tracks, _standing(sorties[-1], operation.waits_until_s)]


def _standing(sortie: Floats, until_s: float) -> Floats:
    return np.array([sortie[-1], [max(until_s, sortie[-1, 0]), *sortie[-1, 1:]]])
