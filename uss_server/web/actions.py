"""What the page may do. Each is one of the USS's own calls with the caller's token, so its rights and audit apply."""

import asyncio
import math
from dataclasses import asdict

from core.errors import InvalidInput
from core.formats.export import Format
from core.formats.fields import Members, as_choice, as_integer, as_list, as_number, as_text, known_members
from core.formats.flights import from_flight
from core.formats.missions.autopilots import Autopilot
from core.geo import Position
from core.planning.extent import Extent
from core.wire import flights as codec
from core.wire.generated import uss_pb2 as pb
from core.wire.generated import zones_pb2
from core.wire.zones import decode_outcome, encode_zone
from core.zones import Circle, Polygon, Volume, Window, Zone, ZoneKind
from uss_server.web import scene
from uss_server.web.missions import missions_json
from uss_server.web.scene import Json
from uss_server.web.views import UssCalls, Views, group_request

_ZONE_KEYS = ("id", "name", "kind", "centre", "radius_m", "outline", "lower_m", "upper_m", "start_s", "end_s")
_ZONE_KINDS = {kind.value: kind for kind in ZoneKind}
_MISSION_FORMATS = {format.value: format for format in Format if format.is_mission}
_AUTOPILOTS = {autopilot.value: autopilot for autopilot in Autopilot}


class Actions:
    """An unknown member is refused, so that a misspelt one never turns a dry run into a real one."""

    NAMES = ("book", "cancel", "mission", "add_zone", "remove_zone")

    def __init__(self, service: UssCalls, views: Views) -> None:
        self._call = service.call
        self._city = views.city

    async def book(self, ask: Members, token: str) -> Json:
        """Book a group request. Repeating it gives the flight as it stands, or the same rejection."""
        request, city = group_request(ask), await self._city(token)
        answer = await self._call("ComputePath", pb.ComputePathRequest(request=request), token)
        if answer.HasField("rejection"):
            return {"rejection": str(codec.decode_rejection(answer.rejection)), "repeated": answer.repeated}
        flight = codec.decode_flight(answer.current if answer.HasField("current") else answer.flight)
        return {"flight": scene.flight_json(flight, city.terrain), "repeated": answer.repeated}

    async def cancel(self, ask: Members, token: str) -> Json:
        """With a `version`, only if that is still the current one."""
        ask = known_members(ask, "", ("operator", "id", "version"))
        version = as_integer(ask.get("version", 0), "version")
        if not 0 <= version < 2**32:
            raise InvalidInput("version", f"must be one of the flight's versions, not {version}")
        request, city = pb.CancelFlightRequest(**_flight_name(ask), version=version), await self._city(token)
        answer = await self._call("CancelFlight", request, token)
        return {"flight": scene.flight_json(codec.decode_flight(answer.flight), city.terrain)}

    async def mission(self, ask: Members, token: str) -> Json:
        """The mission files of a flight's current version."""
        ask = known_members(ask, "", ("operator", "id", "format", "autopilot", "wait_for_start"))
        format = as_choice(ask.get("format", "plan"), "format", _MISSION_FORMATS)
        autopilot = as_choice(ask["autopilot"], "autopilot", _AUTOPILOTS) if "autopilot" in ask else None
        waits = _flag(ask, "wait_for_start")
        answer = await self._call("GetFlight", pb.GetFlightRequest(**_flight_name(ask)), token)
        record, city = from_flight(codec.decode_flight(answer.flight)), await self._city(token)
        return await asyncio.to_thread(missions_json, record, format, city.settings, autopilot, wait_for_start=waits)

    async def add_zone(self, ask: Members, token: str) -> Json:
        """Close a circle or a polygon. With `dry_run`, only tell what that would do."""
        ask = known_members(ask, "", (*_ZONE_KEYS, "dry_run"))
        zone = _zone(ask)
        message = encode_zone(zone)
        if not _flag(ask, "dry_run"):
            answer = await self._call("AddZone", pb.AddZoneRequest(zone=message), token)
            return _outcome_json(answer.outcome)
        answer = await self._call("AddZones", pb.AddZonesRequest(zones=[message], dry_run=True), token)
        city = await self._city(token)
        on_map = await asyncio.to_thread(lambda: bool(Extent(city).reached_by([zone])[0]))
        return _outcome_json(answer.outcome) | {"on_map": on_map}

    async def remove_zone(self, ask: Members, token: str) -> Json:
        request = pb.RemoveZoneRequest(id=as_text(known_members(ask, "", ("id",)).get("id"), "id"))
        return _outcome_json((await self._call("RemoveZone", request, token)).outcome)


def _outcome_json(message: zones_pb2.ZoneOutcome) -> Json:
    """A flight that is inside with no end known is `late`, and its `inside_until_s` becomes null."""
    outcome = asdict(decode_outcome(message))
    return outcome | {"flights": [x | {"late": x["inside_until_s"] is not None} for x in outcome["flights"]]}


def _flight_name(ask: Members) -> Json:
    return {"operator": as_text(ask.get("operator", ""), "operator"), "id": as_text(ask.get("id"), "id")}


def _flag(ask: Members, key: str) -> bool:
    if not isinstance(value := ask.get(key, False), bool):
        raise InvalidInput(key, "must be true or false")
    return value


def _zone(ask: Members) -> Zone:
    """The USS checks the values."""

    def number(key: str, default: float) -> float:
        return as_number(ask[key], key) if key in ask else default

    return Zone(
        as_text(ask.get("id"), "id"),
        (Volume(_area(ask), number("lower_m", 0.0), number("upper_m", math.inf)),),
        (Window(number("start_s", -math.inf), number("end_s", math.inf)),),
        as_choice(ask.get("kind", "no_fly"), "kind", _ZONE_KINDS),
        as_text(ask.get("name", ""), "name"),
    )


def _area(ask: Members) -> Circle | Polygon:
    if "outline" not in ask:
        return Circle(_position(ask.get("centre"), "centre"), as_number(ask.get("radius_m"), "radius_m"))
    if "centre" in ask or "radius_m" in ask:
        raise InvalidInput("outline", "give either an outline, or a centre and a radius_m")
    corners = as_list(ask["outline"], "outline")
    return Polygon(tuple(_position(corner, f"outline[{index}]") for index, corner in enumerate(corners)))


def _position(data: object, field: str) -> Position:
    members = known_members(data, field, ("lat", "lon"))
    return Position(as_number(members.get("lat"), f"{field}.lat"), as_number(members.get("lon"), f"{field}.lon"))
