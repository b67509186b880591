"""What the page may ask. Each answer is made of the USS's own calls with the caller's token, and nothing else."""

import asyncio
from collections.abc import Iterable, Sequence
from typing import Any, Protocol

import orjson

from core import limits
from core.airspace.city import CityMap
from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.flights import EventKind, FlightState
from core.formats.fields import Members, as_integer, as_number, as_text
from core.formats.orders import parse_order
from core.maps.mapfile import from_bytes
from core.requests import GroupRequest
from core.wire import flights as codec
from core.wire.areas import decode_area
from core.wire.enums import EVENT_KINDS, STATES
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from core.wire.zones import decode_zone
from uss_server.web import listing, scene
from uss_server.web.page import to_json
from uss_server.web.scene import Json

PAGE_SIZE = 250
"""Small enough that turning one page into JSON does not hold up bookings for long."""
_OPEN_STATES = [STATES.encode(state) for state in FlightState if state.is_open]
_ENDED, _ZONE_ADDED = EVENT_KINDS.encode(EventKind.ENDED), EVENT_KINDS.encode(EventKind.ZONE_ADDED)
_REJECTED, _CONFLICT = EVENT_KINDS.encode(EventKind.REJECTED), EVENT_KINDS.encode(EventKind.CONFLICT)
_LAST_KINDS = [_REJECTED, _ENDED, EVENT_KINDS.encode(EventKind.CANCELLED)]
_MOST_EVENTS = 1000


class UssCalls(Protocol):
    async def call(self, method_name: str, request: Any, token: str, /) -> Any: ...


class Views:
    NAMES = (
        "airspace",
        "flights",
        "zones",
        "areas",
        "changes",
        "past",
        "closed",
        "find",
        "reports",
        "conflicts",
        "history",
        "figures",
        "plan",
    )

    def __init__(self, service: UssCalls) -> None:
        self._call = service.call
        self._fingerprint = ""
        self._city: CityMap
        self._city_json = b""

    async def airspace(self, ask: Members, token: str) -> Json:
        answer = await self._call("GetAirspace", pb.GetAirspaceRequest(known_fingerprint=self._fingerprint), token)
        if answer.map_file:
            city = await asyncio.to_thread(from_bytes, answer.map_file)
            self._city, self._city_json = city, await asyncio.to_thread(lambda: to_json(scene.city_json(city)))
            self._fingerprint = answer.fingerprint
        return {
            "city": orjson.Fragment(self._city_json),
            "operator": answer.operator,
            "is_authority": answer.role == pb.ROLE_AUTHORITY,
            "time_s": answer.server_time_s,
        }

    async def flights(self, ask: Members, token: str) -> Json:
        """A page of the open flights, and the cursor from which `changes` misses nothing."""
        request = pb.ListFlightsRequest(
            states=_OPEN_STATES, page_size=PAGE_SIZE, page_token=_text(ask, "page"), omit_steps=True
        )
        answer = await self._call("ListFlights", request, token)
        versions = [(flight, None) for flight in answer.flights]
        found = await asyncio.to_thread(_flights_json, versions, await self._ground(token))
        return {**found, "page": answer.next_page_token, "cursor": answer.cursor}

    async def zones(self, ask: Members, token: str) -> Json:
        answer = await self._call("ListZones", pb.ListZonesRequest(), token)
        return {"zones": await asyncio.to_thread(lambda: [scene.zone_json(decode_zone(x)) for x in answer.zones])}

    async def areas(self, ask: Members, token: str) -> Json:
        """A page of the open areas."""
        request = pb.ListAreasRequest(states=_OPEN_STATES, page_size=PAGE_SIZE, page_token=_text(ask, "page"))
        answer, terrain = await self._call("ListAreas", request, token), await self._ground(token)
        found = await asyncio.to_thread(lambda: [scene.area_json(decode_area(x), terrain) for x in answer.areas])
        return {"areas": found, "page": answer.next_page_token}

    async def changes(self, ask: Members, token: str) -> Json:
        """The newest version of each flight, area and zone that changed after the cursor, and refusals and alerts."""
        answer = await self._events(ask, token, include_areas=True)
        found = await asyncio.to_thread(_changes_json, answer.events, await self._ground(token))
        return {**found, "cursor": answer.cursor, "more": answer.more}

    async def past(self, ask: Members, token: str) -> Json:
        """Flights that ended between two times, for when the slider is pulled back."""
        span = {key: as_number(ask.get(key), key) for key in ("since_s", "until_s")}
        answer = await self._events(ask, token, **span)
        ended = [event for event in answer.events if event.kind == _ENDED]
        found = await asyncio.to_thread(_changes_json, ended, await self._ground(token))
        return {**found, "cursor": answer.cursor, "more": answer.more}

    async def closed(self, ask: Members, token: str) -> Json:
        """A page of the orders that were refused, ended or cancelled, going back from the newest.

        An order that was refused and then booked is open, or has its end on this page or a newer one.
        """
        answer = await self._events(ask, token, kinds=_LAST_KINDS, newest_first=True)
        return {"summaries": listing.summaries_json(answer.events), "cursor": answer.cursor, "more": answer.more}

    async def find(self, ask: Members, token: str) -> Json:
        """The orders with exactly this id, unless archived. An authority may get several operators'."""
        id = _text(ask, "id")
        request = pb.ListAuditEventsRequest(
            operator=_text(ask, "operator"), flight_id=id, page_size=_MOST_EVENTS, newest_first=True
        )
        events = [x for x in (await self._call("ListAuditEvents", request, token)).events if x.flight_id == id]
        summaries = listing.summaries_json(events)
        for summary in summaries:
            summary["history"] = listing.history_json(x for x in events[::-1] if x.operator == summary["operator"])
        return {"summaries": summaries}

    async def reports(self, ask: Members, token: str) -> Json:
        answer = await self._call("ListReports", pb.ListReportsRequest(), token)
        return {"reports": await asyncio.to_thread(listing.reports_json, answer.reports)}

    async def conflicts(self, ask: Members, token: str) -> Json:
        """Proximity alerts since a time, for a page that has just opened. Later ones come with `changes`."""
        since_s = as_number(ask.get("since_s", 0), "since_s")
        request = pb.ListAuditEventsRequest(
            kinds=[_CONFLICT], since_s=since_s, page_size=_MOST_EVENTS, newest_first=True
        )
        return {"conflicts": listing.conflicts_json((await self._call("ListAuditEvents", request, token)).events[::-1])}

    async def history(self, ask: Members, token: str) -> Json:
        """One flight, with its first thousand events and its last report."""
        operator, id = _text(ask, "operator"), _text(ask, "id")
        current = await self._call("GetFlight", pb.GetFlightRequest(operator=operator, id=id), token)
        request = pb.ListAuditEventsRequest(operator=current.flight.operator, flight_id=id, page_size=_MOST_EVENTS)
        events = (await self._call("ListAuditEvents", request, token)).events
        report = current.telemetry
        return {
            "flight": scene.flight_json(codec.decode_flight(current.flight), await self._ground(token)),
            "history": listing.history_json(events),
            "report": {"time_s": report.time_s, "height_m": report.height_m} if current.HasField("telemetry") else None,
        }

    async def figures(self, ask: Members, token: str) -> Json:
        answer = await self._call("GetStatistics", pb.GetStatisticsRequest(), token)
        rows = [_figures_json(row) for row in answer.operators]
        archived = {"archived_until_s": answer.archived_until_s} if answer.archived_until_s else {}
        return {"operators": rows, "total": _figures_json(answer.total), "time_s": answer.server_time_s, **archived}

    async def plan(self, ask: Members, token: str) -> Json:
        """A dry run of a group request."""
        dry_run = pb.ComputePathRequest(request=group_request(ask), dry_run=True)
        answer = await self._call("ComputePath", dry_run, token)
        if answer.HasField("rejection"):
            return {"rejection": str(codec.decode_rejection(answer.rejection))}
        plan = codec.decode_plan(answer.plan)
        found = scene.plan_json(plan.sorties, plan.visits, plan.ground_amsl_m, await self._ground(token))
        return found | scene.envelope_json(plan.envelope)

    async def city(self, token: str) -> CityMap:
        """A page that was open before the server started has not asked this server for the map."""
        if not self._fingerprint:
            await self.airspace({}, token)
        return self._city

    async def _ground(self, token: str) -> Terrain | None:
        return (await self.city(token)).terrain

    async def _events(self, ask: Members, token: str, **filters: Any) -> Any:
        cursor = max(as_integer(ask.get("cursor", 0), "cursor"), 0)
        request = pb.ListAuditEventsRequest(cursor=cursor, page_size=PAGE_SIZE, include_plans=True, **filters)
        return await self._call("ListAuditEvents", request, token)


def group_request(ask: Members) -> flights_pb2.GroupRequest:
    request = parse_order(ask)
    if not isinstance(request, GroupRequest):
        raise InvalidInput("groups", "is missing")
    return encode_request(request)


def _text(ask: Members, key: str) -> str:
    return as_text(ask.get(key, ""), key)[: 2 * limits.MAX_ID_CHARS]


def _flights_json(versions: Iterable[tuple[flights_pb2.Flight, float | None]], terrain: Terrain | None) -> Json:
    """Each flight comes with the time at which it ended, if it has: that may be before its plan does."""
    flights = [(codec.decode_flight(message), ended_s) for message, ended_s in versions]
    return {
        "flights": [scene.flight_json(flight, terrain) | {"ended_s": ended_s} for flight, ended_s in flights],
        "places": scene.places_json(flight.request for flight, _ in flights),
    }


def _changes_json(events: Sequence[flights_pb2.Event], terrain: Terrain | None) -> Json:
    newest, zones, areas = {}, [], []
    for event in events:
        if event.HasField("flight"):
            newest[event.operator, event.flight_id] = (event.flight, event.time_s if event.kind == _ENDED else None)
        elif event.HasField("area"):
            area = decode_area(event.area)
            areas.append(scene.area_json(area, terrain) | ({} if area.state.is_open else {"removed_s": event.time_s}))
        elif event.HasField("zone"):
            bound = "added_s" if event.kind == _ZONE_ADDED else "removed_s"
            zones.append(scene.zone_json(decode_zone(event.zone)) | {bound: event.time_s})
    return {
        **_flights_json(newest.values(), terrain),
        "zones": zones,
        "areas": areas,
        "summaries": listing.summaries_json(event for event in reversed(events) if event.kind == _REJECTED),
        "conflicts": listing.conflicts_json(events),
    }


def _figures_json(row: pb.OperatorStatistics) -> Json:
    return {key: getattr(row, key) for key in ("operator", "approved", "rejected", "latency_p50_s", "latency_p99_s")}
