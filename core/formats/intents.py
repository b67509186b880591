"""Flights as ASTM F3548 operational intents: boxes in space and time that contain the whole envelope."""

from typing import Any

from core.airspace.terrain import Terrain
from core.flights import FlightState
from core.formats.flights import FlightRecord, Status
from core.formats.volumes import volume_to_json
from core.planning import boxes
from core.planning.flight_volumes import LONGEST_WAIT_S, MAX_BOXES, Operation, intent_around, protected_volume

MAX_VOLUMES = MAX_BOXES
VOLUME_S = float(boxes.RUN_TICKS)
MARGIN_S = boxes.MARGIN_S


def why_no_intent(record: FlightRecord) -> str:
    """Why F3548 has no operational intent for a flight, if so, in words that follow its name."""
    if record.status not in (Status.APPROVED, Status.CONTINGENT):
        return f"is {record.status}"
    if record.state in (FlightState.ENDED, FlightState.CANCELLED):
        return f"is {record.state}"
    is_placed = record.sorties or (record.status is Status.CONTINGENT and record.protected and record.protected_during)
    return "" if is_placed else "has no trajectory"


def operational_intent(
    record: FlightRecord,
    *,
    ground_wgs84_m: float,
    margin_m: float,
    ceiling_m: float = 120.0,
    terrain: Terrain | None = None,
    tick_s: float = 1.0,
) -> dict[str, Any]:
    """The flight's names and state, with volumes as in OperationalIntentDetails. They clear the envelope by `margin_m`.

    `ground_wgs84_m` is the height above the ellipsoid of flat ground or, for a flight over `terrain`, of sea level.
    """
    name = record.state or ("contingent" if record.status is Status.CONTINGENT else "accepted")
    state = next((state for state in FlightState if state == name), FlightState.ACCEPTED)
    sorties, protected = record.true_sorties, None
    if record.protected:
        top_m = ceiling_m + record.envelope.vertical_m + margin_m
        protected = protected_volume(record.protected, record.protected_during, sorties, top_m, terrain)
    is_waiting = record.hold_id and sorties and not record.sorties[-1][-1, 3]
    waits_until_s = float(sorties[-1][-1, 0]) + LONGEST_WAIT_S if is_waiting else None
    operation = Operation(sorties, record.envelope, state, record.rejoin_s, waits_until_s, protected)
    intent = intent_around(operation, margin_m, tick_s, MAX_VOLUMES)
    names = {"id": record.id, "operator": record.operator, "state": name.capitalize()}
    return names | {
        key: [volume_to_json(volume, ground_wgs84_m=ground_wgs84_m) for volume in volumes]
        for key, volumes in (("volumes", intent.volumes), ("off_nominal_volumes", intent.off_nominal_volumes))
    }
