"""What the writer reads and writes: the state to start from, others' commits, earlier answers, and its own commits."""

import os
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

from sqlalchemy import Connection, Executable, Table, bindparam, delete, insert, select, update

from core.flights import FlightKey, FlightState
from core.wire.generated import flights_pb2 as pb
from uss_server.store import schema
from uss_server.store.history import GENESIS, WITH_PLANS, EventRow, Head, to_message
from uss_server.store.schema import events, flights, operators, reports, zones

OPEN_STATES = [state.value for state in FlightState if state.is_open]
PROBE_BYTES = 256 * 1024
ROWS_PER_INSERT = 64


class Answer(NamedTuple):
    """An event that answered a booking or a change."""

    sequence: int
    kind: str
    digest: str
    attempt: str


class Stored(NamedTuple):
    event: pb.Event
    plan_sequence: int


@dataclass(slots=True)
class Changes:
    """One commit's rows."""

    events: list[EventRow] = field(default_factory=list)
    plans: dict[int, bytes] = field(default_factory=dict)
    new_flights: dict[FlightKey, int] = field(default_factory=dict)
    """The sequence of each approval."""
    flights: dict[FlightKey, tuple[FlightState, int]] = field(default_factory=dict)
    """The state and the latest event of each flight that changed."""
    zones: dict[str, int | None] = field(default_factory=dict)
    """The event that added each zone, or None if it went."""
    reports: dict[FlightKey, bytes] = field(default_factory=dict)
    approved: Counter[str] = field(default_factory=Counter)
    rejected: Counter[str] = field(default_factory=Counter)

    def __bool__(self) -> bool:
        return bool(self.events or self.reports)


def current_events(connection: Connection) -> Iterator[Stored]:
    """The latest event of each zone and each open flight. Call it in a snapshot."""
    for pointers in (select(zones.c.sequence), select(flights.c.sequence).where(flights.c.state.in_(OPEN_STATES))):
        query = WITH_PLANS.where(events.c.sequence.in_(pointers)).order_by(events.c.sequence)
        for row in connection.execute(query):
            yield Stored(to_message(row), row.plan_sequence)


_BETWEEN = WITH_PLANS.where(events.c.sequence.between(bindparam("first"), bindparam("last"))).order_by(
    events.c.sequence
)


def events_between(connection: Connection, first: int, last: int) -> list[Stored]:
    rows = connection.execute(_BETWEEN, {"first": first, "last": last})
    return [Stored(to_message(row), row.plan_sequence) for row in rows]


_HASH_AT = select(events.c.hash).where(events.c.sequence == bindparam("at"))


def hash_at(connection: Connection, sequence: int) -> bytes | None:
    return connection.scalar(_HASH_AT, {"at": sequence}) if sequence else GENESIS


def reports_since(connection: Connection, revision: int) -> dict[FlightKey, pb.Telemetry]:
    rows = connection.execute(select(reports).where(reports.c.revision > revision))
    return {FlightKey(row.operator, row.id): pb.Telemetry.FromString(row.telemetry) for row in rows}


# Filtering by operator as well would tempt the query planner into reading that operator's whole history.
_ANSWERS = select(
    events.c.operator, events.c.flight_id, events.c.sequence, events.c.kind, events.c.digest, events.c.attempt
).where(events.c.flight_id.in_(bindparam("ids", expanding=True)), events.c.digest != "")


def answers(connection: Connection, keys: Collection[FlightKey]) -> dict[FlightKey, list[Answer]]:
    found: dict[FlightKey, list[Answer]] = {key: [] for key in keys}
    for operator, flight_id, *answer in connection.execute(_ANSWERS, {"ids": [key.id for key in keys]}):
        if (earlier := found.get(FlightKey(operator, flight_id))) is not None:
            earlier.append(Answer(*answer))
    return found


def latest_sequences(connection: Connection, operator: str, ids: Collection[str]) -> dict[str, int]:
    query = select(flights.c.id, flights.c.sequence).where(flights.c.operator == operator, flights.c.id.in_(ids))
    return {row.id: row.sequence for row in connection.execute(query)}


_OF_FLIGHT = {table: (table.c.operator == bindparam("o"), table.c.id == bindparam("i")) for table in (flights, reports)}
_UPDATE_FLIGHT = update(flights).where(*_OF_FLIGHT[flights])
_DELETE_REPORT = delete(reports).where(*_OF_FLIGHT[reports])
_REPLACE_REPORT = (
    "ON CONFLICT (operator, id) DO UPDATE SET revision = excluded.revision, telemetry = excluded.telemetry"
)
_DELETE_ZONE = delete(zones).where(zones.c.id == bindparam("i"))
_COUNT = (
    update(operators)
    .where(operators.c.name == bindparam("o"))
    .values(approved=operators.c.approved + bindparam("a"), rejected=operators.c.rejected + bindparam("r"))
)
_UPDATE_HEAD = update(schema.head)


def write(connection: Connection, changes: Changes, head: Head) -> None:
    """Store `changes`, which end at `head`. The caller holds the lock."""

    def run(statement: Executable, rows: list[dict[str, Any]]) -> None:
        if rows:
            connection.execute(statement, rows)

    new, changed, closed = [], [], []
    for key, (state, sequence) in changes.flights.items():
        if key in changes.new_flights:
            new.append((changes.new_flights[key], *key, state.value, sequence))
        else:
            changed.append({"o": key.operator, "i": key.id, "state": state.value, "sequence": sequence})
        if not state.is_open:
            closed.append({"o": key.operator, "i": key.id})
    _insert(connection, events, changes.events)
    _insert(connection, schema.plans, list(changes.plans.items()))
    _insert(connection, flights, new)
    run(_UPDATE_FLIGHT, changed)
    run(_DELETE_ZONE, [{"i": zone_id} for zone_id in changes.zones])
    _insert(connection, zones, [(zone_id, added) for zone_id, added in changes.zones.items() if added])
    latest = [(*key, head.revision, telemetry) for key, telemetry in changes.reports.items()]
    _insert(connection, reports, latest, _REPLACE_REPORT)
    run(_DELETE_REPORT, closed)
    names = changes.approved.keys() | changes.rejected.keys()
    run(_COUNT, [{"o": name, "a": changes.approved[name], "r": changes.rejected[name]} for name in names])
    run(_UPDATE_HEAD, [head._asdict()])


def _insert(connection: Connection, table: Table, rows: Sequence[tuple[Any, ...]], on_conflict: str = "") -> None:
    """Many rows to a statement, each in the order of the table's columns.

    SQLAlchemy would compile such a statement anew each time, and `executemany` hands over the GIL for every row.
    """
    for first in range(0, len(rows), ROWS_PER_INSERT):
        some = rows[first : first + ROWS_PER_INSERT]
        marks = ", ".join(["?" if connection.dialect.paramstyle == "qmark" else "%s"] * len(table.c))
        values = ", ".join([f"({marks})"] * len(some))
        statement = f"INSERT INTO {table.name} ({', '.join(table.c.keys())}) VALUES {values} {on_conflict}"
        connection.exec_driver_sql(statement, tuple(chain.from_iterable(some)))


def fill_probe(connection: Connection) -> None:
    connection.execute(insert(schema.probes).values(filler=os.urandom(PROBE_BYTES)))


def clear_probe(connection: Connection) -> None:
    connection.execute(delete(schema.probes))
