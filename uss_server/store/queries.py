"""Reads for callers. They run beside the writer and see only what is committed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from sqlalchemy import Connection, func, select

from core.errors import InvalidInput, NotFound
from core.flights import AREA_KINDS, EventKind, FlightKey, FlightState
from core.wire.enums import STATES
from core.wire.generated import flights_pb2, uss_pb2
from uss_server.store.archive.records import archived_answer, archived_flights, archived_until_s
from uss_server.store.history import REJECTION_KINDS, WITH_PLANS, WITHOUT_PLANS, read_head, to_message
from uss_server.store.operators import Role
from uss_server.store.schema import events, flights, operators, plans, reports, zones

OPEN_STATES = [state.value for state in FlightState if state.is_open]
PAGE_BYTES = 3 * 2**20
"""A page of more than one item stays under this, so that a client with default limits can read it."""


@dataclass(frozen=True, slots=True)
class EventFilter:
    operators: tuple[str, ...] = ()
    """Empty means everyone. Zone events belong to the operator ""."""
    flight_id: str = ""
    since_s: float | None = None
    until_s: float | None = None
    rejections: bool = True
    plans: bool = False
    kinds: frozenset[EventKind] = frozenset()
    """Empty means all."""
    areas: bool = True


def no_flight(key: FlightKey) -> NotFound:
    return NotFound(f"{key.operator} has no flight {key.id}")


def get_flight(connection: Connection, key: FlightKey, version: int) -> uss_pb2.GetFlightResponse:
    """Version 0 is the current one."""
    query = WITH_PLANS.where(events.c.flight_id == key.id)
    latest = connection.scalar(select(flights.c.sequence).filter_by(operator=key.operator, id=key.id))
    if latest is None:
        raise _archived(connection, key) or no_flight(key)
    if version:
        # Concatenation keeps the query planner on the index of flight ids.
        query = query.where(events.c.operator + "" == key.operator, events.c.version == min(version, 2**31 - 1))
    else:
        query = query.where(events.c.sequence == latest)
    row = connection.execute(query).first()
    if row is None:
        raise _archived(connection, key) or NotFound(f"flight {key.id} has no version {version}")
    response = uss_pb2.GetFlightResponse(flight=to_message(row).flight)
    if telemetry := connection.scalar(select(reports.c.telemetry).filter_by(operator=key.operator, id=key.id)):
        response.telemetry.MergeFromString(telemetry)
    return response


def _archived(connection: Connection, key: FlightKey) -> NotFound | None:
    sequence = archived_flights(connection, key.operator, [key.id]).get(key.id)
    kept = archived_answer(connection, sequence) if sequence else None
    return None if kept is None else NotFound(f"flight {key.id} is {kept.flight.note}")


def list_flights(
    connection: Connection, *, operator: str, states: Sequence[FlightState], after: int, count: int
) -> uss_pb2.ListFlightsResponse:
    """The flights approved after event `after`. An empty `operator` means everyone."""
    response = uss_pb2.ListFlightsResponse(cursor=read_head(connection).sequence)
    query = select(flights.c.first_sequence, flights.c.sequence).where(flights.c.first_sequence > after)
    if operator:
        query = query.where(flights.c.operator == operator)
    if states:
        query = query.where(flights.c.state.in_([state.value for state in states]))
    pointers = connection.execute(query.order_by(flights.c.first_sequence).limit(count + 1)).all()
    of_flight = (reports.c.operator == events.c.operator) & (reports.c.id == events.c.flight_id)
    details = WITH_PLANS.add_columns(reports.c.telemetry).outerjoin(reports, of_flight)
    rows, taken = page_rows(connection, details, [pointer.sequence for pointer in pointers[:count]], with_plans=True)
    for row in rows:
        flight = to_message(row).flight
        response.flights.append(flight)
        if row.telemetry:
            report = response.reports.add(operator=flight.operator, id=flight.request.id, state=flight.state)
            report.telemetry.MergeFromString(row.telemetry)
    if taken < len(pointers):
        response.next_page_token = str(pointers[taken - 1].first_sequence)
    response.archived_until_s = archived_until_s(connection)
    return response


def list_reports(connection: Connection, operator: str) -> uss_pb2.ListReportsResponse:
    """An empty `operator` means everyone. Only open flights have a row in `reports`, so no history is read."""
    of_flight = (flights.c.operator == reports.c.operator) & (flights.c.id == reports.c.id)
    state_now = select(flights.c.state).where(of_flight).scalar_subquery()
    query = select(reports.c.operator, reports.c.id, reports.c.telemetry, state_now)
    if operator:
        query = query.where(reports.c.operator == operator)
    response = uss_pb2.ListReportsResponse()
    for owner, flight_id, telemetry, state in connection.execute(query.order_by(*reports.primary_key)).all():
        report = response.reports.add(operator=owner, id=flight_id, state=STATES.encode(FlightState(state)))
        report.telemetry.MergeFromString(telemetry)
    return response


def list_events(
    connection: Connection, wanted: EventFilter, *, cursor: int, count: int, newest_first: bool = False
) -> uss_pb2.ListAuditEventsResponse:
    """Events commit in the order of their sequence, so nothing can later appear before the cursor returned."""
    last = read_head(connection).sequence
    if cursor > last:
        raise InvalidInput("cursor", f"is {cursor}, but the history ends at {last}; was the database restored?")
    after, until = (0, cursor - 1 if cursor else last) if newest_first else (cursor, last)
    query = select(events.c.sequence).where(events.c.sequence > after, events.c.sequence <= until)
    if wanted.flight_id:
        query = query.where(events.c.flight_id == wanted.flight_id)
    if wanted.operators:
        query = query.where((events.c.operator + "" if wanted.flight_id else events.c.operator).in_(wanted.operators))
    if wanted.since_s is not None:
        query = query.where(events.c.time_s >= wanted.since_s)
    if wanted.until_s is not None:
        query = query.where(events.c.time_s < wanted.until_s)
    if not wanted.rejections:
        query = query.where(events.c.kind.not_in(REJECTION_KINDS))
    if not wanted.areas:
        query = query.where(events.c.kind.not_in(sorted(kind.value for kind in AREA_KINDS)))
    if wanted.kinds:
        query = query.where(events.c.kind.in_(sorted(kind.value for kind in wanted.kinds)))
    order = events.c.sequence.desc() if newest_first else events.c.sequence.asc()
    sequences = connection.scalars(query.order_by(order).limit(count + 1)).all()
    details = WITH_PLANS if wanted.plans else WITHOUT_PLANS
    rows, taken = page_rows(connection, details, sequences[:count], with_plans=wanted.plans)
    response = uss_pb2.ListAuditEventsResponse(events=map(to_message, rows))
    response.more = taken < len(sequences)
    end = min(1, last) if newest_first else last
    response.cursor = sequences[taken - 1] if response.more else end
    response.archived_until_s = archived_until_s(connection, after=after)
    return response


def all_events(connection: Connection, wanted: EventFilter) -> Iterator[flights_pb2.Event]:
    page = uss_pb2.ListAuditEventsResponse(more=True)
    while page.more:
        page = list_events(connection, wanted, cursor=page.cursor, count=1000)
        yield from page.events


def list_zones(connection: Connection) -> uss_pb2.ListZonesResponse:
    response = uss_pb2.ListZonesResponse(cursor=read_head(connection).sequence)
    query = WITHOUT_PLANS.where(events.c.sequence.in_(select(zones.c.sequence))).order_by(events.c.sequence)
    response.zones.extend(to_message(row).zone for row in connection.execute(query))
    return response


def count_flights(connection: Connection, operator: str) -> list[uss_pb2.OperatorStatistics]:
    """An empty `operator` means every operator."""
    counts = select(flights.c.operator, func.count().label("flights")).where(flights.c.state.in_(OPEN_STATES))
    open_flights = {row.operator: row.flights for row in connection.execute(counts.group_by(flights.c.operator))}
    query = select(operators).where(operators.c.name == operator if operator else operators.c.role == Role.OPERATOR)
    return [
        uss_pb2.OperatorStatistics(
            operator=row.name, approved=row.approved, rejected=row.rejected, open_flights=open_flights.get(row.name, 0)
        )
        for row in connection.execute(query.order_by(operators.c.name))
    ]


def page_rows(
    connection: Connection, details: Any, sequences: Sequence[int], *, with_plans: bool
) -> tuple[list[Any], int]:
    """The rows of as many of these events as fit a page, in this order, and how many events that uses up.

    Sizes are read first, to bound memory. An event that is archived meanwhile has no row.
    """
    if not sequences:
        return [], 0
    sizes = (WITH_PLANS if with_plans else WITHOUT_PLANS).with_only_columns(
        events.c.sequence,
        func.length(events.c.body) + (func.coalesce(func.length(plans.c.plan), 0) if with_plans else 0),
    )
    size_of = {row[0]: row[1] for row in connection.execute(sizes.where(events.c.sequence.in_(sequences)))}
    fitting: list[int] = []
    total = 0
    for sequence in sequences:
        total += size_of.get(sequence, 0)
        if fitting and total > PAGE_BYTES:
            break
        fitting.append(sequence)
    rows = {row.sequence: row for row in connection.execute(details.where(events.c.sequence.in_(fitting)))}
    return [rows[sequence] for sequence in fitting if sequence in rows], len(fitting)
