"""The standard's JSON for operational intents and constraints. What is read is not trusted."""

import math
import re
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, NamedTuple

import orjson
from uas_standards.astm.f3548.v21 import constants
from uas_standards.astm.f3548.v21.api import OperationalIntentState

from core.errors import InvalidInput
from core.flights import FlightState, Telemetry
from core.formats.fields import Members, as_integer, as_list, as_object, as_text
from core.formats.text import shown
from core.formats.times import iso_time
from core.formats.volumes import time_from_json, volume_to_json, volumes_from_json
from core.intents import UNKNOWN_PRIORITY, Intent, Volume4D
from core.volumes import VolumeArrays
from core.zones import corner_count

Json = dict[str, Any]

MAX_BODY_BYTES = 4 * 2**20
MAX_TEXT_CHARS = 1_000
MAX_AHEAD_S = (constants.CstrMaxPlanningHorizonDays + 1) * 86_400.0
STATE_NAMES = {FlightState(state.value.lower()): str(state.value) for state in OperationalIntentState}
NOMINAL = (FlightState.ACCEPTED, FlightState.ACTIVATED)
_STATES = {name: state for state, name in STATE_NAMES.items()}
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE | re.ASCII)


class EntityKind(StrEnum):
    """Spelled as in the standard's paths and members."""

    INTENT = "operational_intent"
    CONSTRAINT = "constraint"


@dataclass(frozen=True, slots=True)
class Reference:
    """What the DSS holds of an entity. It does not say where that is."""

    kind: EntityKind
    id: str
    manager: str
    version: int
    state: FlightState
    start_s: float
    end_s: float
    base_url: str
    ovn: str
    """The DSS tells it to the manager alone."""
    json: Members = field(compare=False, repr=False)

    @property
    def name(self) -> str:
        return entity_name(self.kind, self.id)

    def is_during(self, start_s: float, end_s: float) -> bool:
        return self.start_s <= end_s + 1 and start_s - 1 <= self.end_s


class Entity(NamedTuple):
    """An operational intent or a constraint, as its manager describes it."""

    reference: Reference
    intent: Intent
    arrays: VolumeArrays
    vertices: int


class Subscriber(NamedTuple):
    base_url: str
    subscriptions: list[object]


def entity_name(kind: EntityKind, entity_id: str) -> str:
    return f"{kind} {entity_id}"


def read_body(data: bytes) -> Members:
    try:
        return as_object(orjson.loads(data), "body")
    except orjson.JSONDecodeError:
        raise InvalidInput("body", "is not JSON") from None


def read_id(value: object, at: str) -> str:
    if not _UUID.fullmatch(text := as_text(value, at)):
        raise InvalidInput(at, f"must be a UUID, not {shown(text)}")
    return text.lower()


def read_times(value: object, at: str) -> tuple[float, float]:
    members = as_object(value, at)
    start_s = time_from_json(members.get("time_start"), f"{at}.time_start", -math.inf)
    return start_s, time_from_json(members.get("time_end"), f"{at}.time_end", math.inf)


def read_reference(kind: EntityKind, value: object, at: str) -> Reference:
    members, state = as_object(value, at), FlightState.ACCEPTED
    if kind is EntityKind.INTENT:
        if (name := as_text(members.get("state"), f"{at}.state")) not in _STATES:
            raise InvalidInput(f"{at}.state", f"must be one of {', '.join(_STATES)}, not {shown(name)}")
        state = _STATES[name]
    return Reference(
        kind,
        read_id(members.get("id"), f"{at}.id"),
        as_text(members.get("manager"), f"{at}.manager"),
        _int32(members.get("version"), f"{at}.version"),
        state,
        *read_times(members, at),
        as_text(members.get("uss_base_url"), f"{at}.uss_base_url"),
        as_text(members.get("ovn") or "", f"{at}.ovn"),
        members,
    )


def read_references(kind: EntityKind, body: Members, key: str) -> list[Reference]:
    return [read_reference(kind, entry, key) for entry in as_list(body.get(key) or [], key)]


def read_subscribers(body: Members) -> list[Subscriber]:
    entries = [as_object(entry, "subscribers") for entry in as_list(body.get("subscribers") or [], "subscribers")]
    return [
        Subscriber(as_text(x.get("uss_base_url"), "uss_base_url"), as_list(x.get("subscriptions"), "subscriptions"))
        for x in entries
    ]


def read_entity(kind: EntityKind, value: object, *, ground_wgs84_m: float, now_s: float) -> Entity:
    """A reference with its OVN, and details within the standard's limits and the reference's times."""
    members = as_object(value, kind)
    reference = read_reference(kind, members.get("reference"), at := f"{kind}.reference")
    if not 16 <= len(reference.ovn) <= 128:
        raise InvalidInput(f"{at}.ovn", "must have 16 to 128 characters")
    if max(len(reference.manager), len(reference.base_url)) > MAX_TEXT_CHARS:
        raise InvalidInput(at, f"its manager and address may have {MAX_TEXT_CHARS:,} characters each")
    if not (-math.inf < reference.start_s <= now_s + MAX_AHEAD_S and reference.end_s < math.inf):
        raise InvalidInput(at, f"needs an end, and a start within {MAX_AHEAD_S / 86_400:g} days")
    details = as_object(members.get("details"), at := f"{kind}.details")
    is_constraint = kind is EntityKind.CONSTRAINT
    most = left = constants.CstrMaxVertices if is_constraint else constants.OiMaxVertices
    lists = []
    for key in ("volumes", "off_nominal_volumes"):
        volumes = volumes_from_json(details.get(key), f"{at}.{key}", ground_wgs84_m=ground_wgs84_m, max_vertices=left)
        left -= sum(corner_count(volume.area) for volume in volumes)
        lists.append(tuple(_within(reference, volume, f"{at}.{key}") for volume in volumes))
    if not any(lists):
        raise InvalidInput(f"{at}.volumes", "must hold at least one volume")
    priority = 0 if is_constraint or details.get("priority") is None else _int32(details["priority"], f"{at}.priority")
    intent = Intent(lists[0], lists[1], max(priority, UNKNOWN_PRIORITY + 1), reference.state, is_constraint)
    return Entity(replace(reference, json={}), intent, VolumeArrays(intent.all_volumes), most - left)


def details_json(intent: Intent, ground_wgs84_m: float) -> Json:
    return {
        "volumes": [volume_to_json(x, ground_wgs84_m=ground_wgs84_m) for x in intent.volumes],
        "off_nominal_volumes": [volume_to_json(x, ground_wgs84_m=ground_wgs84_m) for x in intent.off_nominal_volumes],
        "priority": intent.priority,
    }


def time_json(time_s: float) -> Json:
    return {"value": iso_time(time_s), "format": "RFC3339"}


def telemetry_json(report: Telemetry, height_wgs84_m: float) -> Json:
    position = {
        "latitude": report.position.lat,
        "longitude": report.position.lon,
        "altitude": {"value": height_wgs84_m, "reference": "W84", "units": "M"},
        "accuracy_h": "HAUnknown",
        "accuracy_v": "VAUnknown",
        "extrapolated": False,
    }
    written: Json = {"time_measured": time_json(report.time_s), "position": position}
    if velocity := report.velocity:
        written["velocity"] = {
            "speed": math.hypot(velocity.east_mps, velocity.north_mps),
            "units_speed": "MetersPerSecond",
            "track": math.degrees(math.atan2(velocity.east_mps, velocity.north_mps)) % 360,
        }
    return written


def _within(reference: Reference, volume: Volume4D, at: str) -> Volume4D:
    """Only a constraint's volumes may leave limits open. Their times are then the reference's."""
    if reference.kind is EntityKind.CONSTRAINT:
        volume = replace(
            volume,
            start_s=volume.start_s if math.isfinite(volume.start_s) else reference.start_s,
            end_s=volume.end_s if math.isfinite(volume.end_s) else reference.end_s,
        )
    elif not math.isfinite(volume.upper_m - volume.lower_m + volume.end_s - volume.start_s):
        raise InvalidInput(at, "each volume needs both altitudes and both times")
    slack_s = constants.TimeSyncMaxDifferentialSeconds
    if not reference.start_s - slack_s <= volume.start_s < volume.end_s <= reference.end_s + slack_s:
        raise InvalidInput(at, "each volume must lie within the reference's times")
    return volume


def _int32(value: object, at: str) -> int:
    if not -(2**31) <= (number := as_integer(value, at)) < 2**31:
        raise InvalidInput(at, "must be an integer of 32 bits")
    return number
