"""Every RPC of airlane.v1 in terms of core values. `Client` and `AsyncClient` both run this one copy."""

import hashlib
from collections.abc import AsyncGenerator, Iterable, Sequence
from contextlib import aclosing, suppress
from dataclasses import fields

from core.airspace.city import CityMap
from core.errors import InvalidInput, NotFound
from core.flights import EventKind, Flight, FlightKey, FlightState, Plan, Rejection, Telemetry
from core.maps.mapfile import from_bytes
from core.requests import Delivery, GroupRequest, Order
from core.wire import flights as codec
from core.wire.enums import EVENT_KINDS, PRIORITIES, STATES
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import decode_request, encode_request
from core.wire.zones import decode_outcome, decode_zone, encode_zone
from core.zones import Zone, ZoneOutcome
from operator_client.area_calls import AreaCalls
from operator_client.cases import delivery_cases
from operator_client.errors import Unimplemented
from operator_client.transport import Transport
from operator_client.uss import Attempt, order_digest
from operator_client.values import (
    AuditEvent,
    Changes,
    OperatorStatistics,
    Report,
    ReportReply,
    Statistics,
    Terms,
)

_PAGE = 1_000
_REPORTS_AT_ONCE = 2_000


class Calls(AreaCalls):
    """`operator` says whose flight is meant; only an authority needs it. A `version` must be the current one."""

    def __init__(self, transport: Transport) -> None:
        self._transport = transport
        self._call = transport.call
        self._city: CityMap | None = None
        self._fingerprint = ""

    async def close(self) -> None:
        await self._transport.close()

    async def airspace(self) -> CityMap:
        """The map. It is downloaded again only if it has changed."""
        ask = pb.GetAirspaceRequest(known_fingerprint=self._fingerprint)
        answer = await self._call("GetAirspace", ask, pb.GetAirspaceResponse)
        if self._city is None or answer.map_file:
            self._city, self._fingerprint = from_bytes(answer.map_file), answer.fingerprint
        return self._city

    async def terms(self) -> Terms:
        """The USS's clock and settings, and this token's rights."""
        answer = await self._call("GetAirspace", pb.GetAirspaceRequest(omit_map=True), pb.GetAirspaceResponse)
        return Terms(
            server_time_s=answer.server_time_s,
            snap_m=answer.snap_m,
            operator=answer.operator,
            is_authority=answer.role == pb.ROLE_AUTHORITY,
            max_priority=PRIORITIES.decode(answer.max_priority, "max_priority"),
            fingerprint=answer.fingerprint,
            tick_s=answer.tick_s,
            max_delay_s=answer.max_delay_s,
            deviation_m=answer.deviation_m,
            silence_s=answer.silence_s,
        )

    async def book(self, request: GroupRequest, *, attempt: Attempt | None = None) -> Flight | Rejection:
        """Have the USS find and reserve the earliest separated trajectory.

        A repeated order gets its first rejection, or its flight as that stands now, which may be cancelled or over.
        """
        ask = pb.ComputePathRequest()
        _fill(ask, request, attempt or Attempt(request, ""))
        return _decision(await self._call("ComputePath", ask, pb.ComputePathResponse))

    async def book_path(
        self, request: GroupRequest, plan: Plan, *, attempt: Attempt | None = None
    ) -> Flight | Rejection:
        """Have the USS check and reserve the steps of `plan`. With no groups, the path's landings become the stops."""
        if attempt is None and request.groups:
            # A rejected path must not use up the id: another path, or `book`, may follow.
            attempt = Attempt(request, f"path-{hashlib.sha256(plan.steps.tobytes()).hexdigest()[:16]}")
        ask = _proposal(request, plan, attempt, dry_run=False)
        return _decision(await self._call("ValidatePath", ask, pb.ValidatePathResponse))

    async def report_refusal(self, order: Order, rejection: Rejection) -> bool:
        """Put an order that was refused on this side into the USS's history and statistics, once. Its id stays free.

        Raises `IdInUse` if the id has a flight. Returns False if the USS is too old to take such a report.
        """
        ask = pb.ReportRefusalRequest(
            id=order.id, rejection=codec.encode_refusal(rejection), order_digest=order_digest(order)
        )
        request = delivery_cases(order)[0] if isinstance(order, Delivery) else order
        with suppress(InvalidInput):  # A delivery's lists may together be too long for a request.
            request.check()
            encode_request(request, ask.request)
        try:
            await self._call("ReportRefusal", ask, pb.ReportRefusalResponse)
        except Unimplemented:
            return False
        return True

    async def plan(self, request: GroupRequest) -> Plan | Rejection:
        """What `book` would answer now. Nothing is reserved."""
        ask = pb.ComputePathRequest(request=encode_request(request), dry_run=True)
        return _route(await self._call("ComputePath", ask, pb.ComputePathResponse))

    async def plan_each(self, request: GroupRequest) -> list[Plan | Rejection]:
        """The best route to each waypoint of the last group. Nothing is reserved."""
        ask = pb.ComputePathRequest(request=encode_request(request), dry_run=True, each_destination=True)
        return [_route(route) for route in (await self._call("ComputePath", ask, pb.ComputePathResponse)).routes]

    async def validate(self, request: GroupRequest, plan: Plan) -> Plan | Rejection:
        """What `book_path` would answer now. Nothing is reserved."""
        ask = _proposal(request, plan, None, dry_run=True)
        return _route(await self._call("ValidatePath", ask, pb.ValidatePathResponse))

    async def flight(self, id: str, *, operator: str = "", version: int = 0) -> Flight:
        """A flight's current version, or an earlier one."""
        ask = pb.GetFlightRequest(id=id, operator=operator, version=version)
        return codec.decode_flight((await self._call("GetFlight", ask, pb.GetFlightResponse)).flight)

    async def last_report(self, id: str, *, operator: str = "") -> Telemetry | None:
        """Where an open flight's aircraft last said it was."""
        answer = await self._call("GetFlight", pb.GetFlightRequest(id=id, operator=operator), pb.GetFlightResponse)
        return codec.decode_telemetry(answer.telemetry) if answer.HasField("telemetry") else None

    async def last_reports(self, *, operator: str = "") -> dict[FlightKey, Telemetry]:
        """`last_report` for every open flight that has sent any, in one call."""
        answer = await self._call("ListReports", pb.ListReportsRequest(operator=operator), pb.ListReportsResponse)
        return {FlightKey(last.operator, last.id): codec.decode_telemetry(last.telemetry) for last in answer.reports}

    async def flights(
        self, *, operator: str = "", states: Iterable[FlightState] = (), page_size: int = _PAGE
    ) -> AsyncGenerator[Flight, None]:
        """All flights that this token may see, in the order they were approved."""
        ask = pb.ListFlightsRequest(operator=operator, states=map(STATES.encode, states), page_size=page_size)
        while True:
            page = await self._call("ListFlights", ask, pb.ListFlightsResponse)
            for flight in page.flights:
                yield codec.decode_flight(flight)
            if not page.next_page_token:
                return
            ask.page_token = page.next_page_token

    async def cancel(self, id: str, *, operator: str = "", version: int = 0) -> Flight:
        """Free a flight whose aircraft is on the ground."""
        ask = pb.CancelFlightRequest(id=id, operator=operator, version=version)
        return codec.decode_flight((await self._call("CancelFlight", ask, pb.CancelFlightResponse)).flight)

    async def change(self, request: GroupRequest, *, version: int) -> Flight | Rejection:
        """Give the flight `request.id` a new request. If that is rejected, the old plan stands."""
        ask = pb.ChangeFlightRequest(request=encode_request(request), version=version)
        return _decision(await self._call("ChangeFlight", ask, pb.ChangeFlightResponse))

    async def activate(self, id: str, *, version: int = 0) -> Flight:
        """Declare a flight under way."""
        ask = pb.ActivateFlightRequest(id=id, version=version)
        return codec.decode_flight((await self._call("ActivateFlight", ask, pb.ActivateFlightResponse)).flight)

    async def end(self, id: str, *, operator: str = "", version: int = 0) -> Flight:
        """Declare a flight landed, and free the rest of its plan."""
        ask = pb.EndFlightRequest(id=id, operator=operator, version=version)
        return codec.decode_flight((await self._call("EndFlight", ask, pb.EndFlightResponse)).flight)

    async def history(
        self,
        flight_id: str = "",
        *,
        operator: str = "",
        since_s: float | None = None,
        until_s: float | None = None,
        cursor: int = 0,
        include_plans: bool = False,
        page_size: int = _PAGE,
        kinds: Iterable[EventKind] = (),
        newest_first: bool = False,
        include_areas: bool = False,
    ) -> AsyncGenerator[AuditEvent, None]:
        """The audit history after `cursor`, rejections included. With `newest_first` it runs back from `cursor`."""
        ask = pb.ListAuditEventsRequest(
            operator=operator,
            flight_id=flight_id,
            since_s=since_s,
            until_s=until_s,
            cursor=cursor,
            include_plans=include_plans,
            page_size=page_size,
            kinds=map(EVENT_KINDS.encode, kinds),
            newest_first=newest_first,
            include_areas=include_areas,
        )
        while True:
            page = await self._call("ListAuditEvents", ask, pb.ListAuditEventsResponse)
            for event in page.events:
                yield _audit_event(event)
            if not page.more:
                return
            ask.cursor = page.cursor

    async def zones(self) -> list[Zone]:
        """The zones and weather holds in force or to come."""
        answer = await self._call("ListZones", pb.ListZonesRequest(), pb.ListZonesResponse)
        return [decode_zone(zone) for zone in answer.zones]

    async def add_zone(self, zone: Zone) -> ZoneOutcome:
        """Close airspace or start a weather hold. For authorities."""
        answer = await self._call("AddZone", pb.AddZoneRequest(zone=encode_zone(zone)), pb.AddZoneResponse)
        return decode_outcome(answer.outcome)

    async def add_zones(self, zones: Iterable[Zone], *, dry_run: bool = False) -> ZoneOutcome:
        """Add all the zones or none. A dry run tells what would happen to whom, and changes nothing."""
        ask = pb.AddZonesRequest(zones=map(encode_zone, zones), dry_run=dry_run)
        return decode_outcome((await self._call("AddZones", ask, pb.AddZonesResponse)).outcome)

    async def remove_zone(self, id: str) -> ZoneOutcome:
        """Reopen airspace or release a weather hold. For authorities."""
        before = await self._call("ListZones", pb.ListZonesRequest(), pb.ListZonesResponse)
        try:
            answer = await self._call("RemoveZone", pb.RemoveZoneRequest(id=id), pb.RemoveZoneResponse)
        except NotFound:
            if all(zone.id != id for zone in before.zones):
                raise
            return ZoneOutcome()  # An earlier try removed it, and its answer was lost.
        return decode_outcome(answer.outcome)

    async def report(self, reports: Sequence[Report]) -> list[ReportReply]:
        """Send telemetry. Each reply carries the new plan, if there is one."""
        replies: list[ReportReply] = []
        for first in range(0, len(reports), _REPORTS_AT_ONCE):
            ask = pb.StreamTelemetryRequest()
            for report in reports[first : first + _REPORTS_AT_ONCE]:
                added = ask.reports.add(id=report.id, known_version=report.known_version)
                codec.encode_telemetry(report.telemetry, added.telemetry)
            replies += map(_reply, (await self._call("StreamTelemetry", ask, pb.StreamTelemetryResponse)).replies)
        return replies

    async def watch(self, *, cursor: int | None = None, include_areas: bool = False) -> AsyncGenerator[Changes, None]:
        """Changes to this token's flights and to zones after `cursor`, or from now. It resumes after any break."""
        async with aclosing(self._transport.watch(cursor, include_areas)) as responses:
            async for response in responses:
                events = tuple(map(_audit_event, response.events))
                yield Changes(events, response.cursor, response.server_time_s, response.archived_until_s)

    async def statistics(self) -> Statistics:
        """Admission and latency figures: an operator's own, or everyone's for an authority."""
        answer = await self._call("GetStatistics", pb.GetStatisticsRequest(), pb.GetStatisticsResponse)
        operators = tuple(map(_figures, answer.operators))
        return Statistics(operators, _figures(answer.total), answer.server_time_s, answer.archived_until_s)


def _fill(ask: pb.ComputePathRequest | pb.ValidatePathRequest, request: GroupRequest, attempt: Attempt | None) -> None:
    encode_request(request, ask.request)
    if attempt is not None:
        ask.order_digest, ask.attempt = order_digest(attempt.order), attempt.name


def _proposal(request: GroupRequest, plan: Plan, attempt: Attempt | None, *, dry_run: bool) -> pb.ValidatePathRequest:
    ask = pb.ValidatePathRequest(dry_run=dry_run)
    _fill(ask, request, attempt)
    codec.encode_steps(plan.steps, ask.steps)
    codec.encode_visits(plan.visits, ask.visits)
    return ask


def _decision(answer: pb.ComputePathResponse | pb.ValidatePathResponse | pb.ChangeFlightResponse) -> Flight | Rejection:
    if not isinstance(answer, pb.ChangeFlightResponse) and answer.HasField("current"):
        return codec.decode_flight(answer.current)
    return codec.decode_flight(answer.flight) if answer.HasField("flight") else codec.decode_rejection(answer.rejection)


def _route(answer: pb.ComputePathResponse | pb.ValidatePathResponse | pb.Route) -> Plan | Rejection:
    return codec.decode_plan(answer.plan) if answer.HasField("plan") else codec.decode_rejection(answer.rejection)


def _audit_event(message: flights_pb2.Event) -> AuditEvent:
    return AuditEvent(
        message.sequence,
        codec.decode_event(message),
        message.operator,
        message.flight_id,
        decode_request(message.request, check=False) if message.HasField("request") else None,
        codec.decode_rejection(message.rejection) if message.HasField("rejection") else None,
        message.hash,
    )


def _reply(message: pb.ReportReply) -> ReportReply:
    state = STATES.decode(message.state, "state") if message.state else None
    flight = codec.decode_flight(message.flight) if message.HasField("flight") else None
    return ReportReply(message.id, message.version, state, flight, message.error)


def _figures(message: pb.OperatorStatistics) -> OperatorStatistics:
    return OperatorStatistics(**{field.name: getattr(message, field.name) for field in fields(OperatorStatistics)})
