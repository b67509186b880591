"""The decisions that will commit together: what they can look up, and the rows that store them."""

import itertools
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

from sqlalchemy import BindParameter, Connection, Executable, Table, bindparam, delete, select, union_all, update

from core.area_bookings import AreaKey
from core.flights import Event, EventKind, Flight, FlightKey, FlightState, Plan, Rejection
from core.repeats import PastAnswer
from core.wire.flights import encode_event, encode_rejection, encode_telemetry, pack_plan
from core.wire.generated import flights_pb2 as pb
from uss_server.store import schema
from uss_server.store.archive.records import archived_answer, archived_flights
from uss_server.store.areas import StagedAreas
from uss_server.store.errors import EventsArchived
from uss_server.store.history import EventRow, Head, chain, events_between
from uss_server.store.replica import Replica
from uss_server.store.schema import archived_answers, events, flights, operators, reports, zones

ROWS_PER_INSERT = 64
REFUSED_BY_AGENT = "refused by the operator's agent"
"""Begins the detail of a refusal that an operator reported."""
_ANSWER_KINDS = (EventKind.APPROVED, EventKind.CHANGED)
_NO_FLIGHT = FlightKey("", "")

# Filtering by operator as well would tempt the query planner into reading that operator's whole history.
_IDS: BindParameter[Any] = bindparam("ids", expanding=True)
_ANSWER_COLUMNS = ("operator", "flight_id", "sequence", "kind", "digest", "attempt")
_ANSWERS = union_all(
    select(*events.c[_ANSWER_COLUMNS]).where(
        events.c.flight_id.in_(_IDS), (events.c.digest != "") | (events.c.attempt != "")
    ),
    select(*archived_answers.c[_ANSWER_COLUMNS]).where(archived_answers.c.flight_id.in_(_IDS)),
)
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
_MOVE_HEAD = update(schema.head).where(*(schema.head.c[name] == bindparam(f"old_{name}") for name in Head._fields))


class IdHistory(NamedTuple):
    """The answers given under one id, each as the sequence of its event."""

    bookings: list[PastAnswer[int]]
    changes: dict[str, int]
    """Those that were made, by digest."""
    refusals: set[str]
    """The digests of the orders that the operator's agent refused. They do not use up the id."""

    @property
    def is_counted(self) -> bool:
        """Whether the operator's statistics have this id, as approved or as rejected."""
        return bool(self.bookings or self.refusals)


class _Staged(NamedTuple):
    event: Event
    key: FlightKey
    digest: str
    attempt: str
    plan_sequence: int


class Batch:
    """A decision changes `traffic` and then calls `record`. Look-ups here see the batch's own earlier decisions.

    Events are encoded together, as late as possible: between two searches that work would find every cache cold.
    """

    def __init__(
        self, replica: Replica, connection: Connection, upcoming: Callable[[], list[FlightKey]], *, now_s: float
    ) -> None:
        self.traffic = replica.traffic
        self.now_s = now_s
        self.messages: list[pb.Event] = []
        """One for each event. They are filled in by the time `finish` returns."""
        self.before_record: Callable[[], None] | None = None
        """It may raise, to stop a decision while the traffic can still undo it."""
        self._replica = replica
        self._connection = connection
        self._upcoming = upcoming
        self._first = replica.head.sequence + 1
        self._head = replica.head
        self._recorded = 0
        self._staged: list[_Staged] = []
        self._histories: dict[FlightKey, IdHistory] = {}
        self._plans: dict[FlightKey, tuple[Plan, int]] = {}
        self._opened: Counter[str] = Counter()
        self._approved: Counter[str] = Counter()
        self._rejected: Counter[str] = Counter()
        self._rows: list[EventRow] = []
        self._new_plans: dict[int, bytes] = {}
        self._new_flights: dict[FlightKey, int] = {}
        """The sequence of each approval."""
        self._flights: dict[FlightKey, tuple[FlightState, int]] = {}
        """The state and the latest event of each flight that changed."""
        self._areas: StagedAreas | None = None
        self._zones: dict[str, int | None] = {}
        """The event that added each zone, or None if it went."""
        self._reports: dict[FlightKey, bytes] = {}

    @property
    def areas(self) -> StagedAreas:
        self._areas = self._areas or StagedAreas(self._connection)
        return self._areas

    def history(self, key: FlightKey) -> IdHistory:
        """One query also fetches the histories of the requests still in the queue."""
        if key not in self._histories:
            found = {other: IdHistory([], {}, set()) for other in {key, *self._upcoming()} - self._histories.keys()}
            rows = self._connection.execute(_ANSWERS, {"ids": [other.id for other in found]})
            for operator, flight_id, sequence, kind, digest, attempt in rows:
                if (history := found.get(FlightKey(operator, flight_id))) is not None:
                    _add_answer(history, sequence, kind, digest, attempt)
            self._histories.update(found)
        return self._histories[key]

    def event(self, sequence: int) -> pb.Event:
        """Of an answer that is archived, what the database keeps."""
        if sequence < self._first:
            if stored := events_between(self._connection, sequence, sequence):
                return stored[0].event
            if (kept := archived_answer(self._connection, sequence)) is None:
                raise EventsArchived(f"event {sequence} has just been archived")
            return kept
        self._encode()
        return self.messages[sequence - self._first]

    def latest(self, operator: str, ids: Collection[str]) -> dict[str, int]:
        """The last event of each of these flights that exists, open or not. An archived one has only its answer."""
        staged = {name: self._flights.get(FlightKey(operator, name)) for name in ids}
        unknown = [name for name, flight in staged.items() if flight is None]
        stored: dict[str, int] = {}
        if unknown:
            query = select(flights).where(flights.c.operator == operator, flights.c.id.in_(unknown))
            stored = {row.id: row.sequence for row in self._connection.execute(query)}
        if absent := [name for name in unknown if name not in stored]:
            stored |= archived_flights(self._connection, operator, absent)
        return stored | {name: flight[1] for name, flight in staged.items() if flight}

    def message(self, flight: Flight) -> pb.Flight:
        """The wire form of the version that was just recorded."""
        return self.event(self._flights[flight.key][1]).flight

    def answer_to_come(self, key: FlightKey) -> pb.Event:
        """The message, still empty, of the answer that was just recorded under this id."""
        return self.messages[self._histories[key].bookings[-1].outcome - self._first]

    def open_flights(self, operator: str) -> int:
        return self._replica.open_flights[operator] + self._opened[operator]

    def record(self, *, digest: str = "", attempt: str = "") -> None:
        """Stage the events that `traffic` has made since the last call. `digest` marks the booking or change."""
        if self.before_record:
            self.before_record()
        pending = self.traffic.pending_events
        for event in pending[self._recorded :]:
            if event.kind in _ANSWER_KINDS:
                self._stage(event, digest, attempt)
            else:
                self._stage(event, "", "")
        self._recorded = len(pending)

    def record_rejection(
        self, operator: str, request: pb.GroupRequest, rejection: Rejection, *, digest: str = "", attempt: str = ""
    ) -> pb.Rejection:
        """With no `digest` it is a rejected change, which is not an answer to repeat."""
        if self.before_record:
            self.before_record()
        return self._stage_rejection(operator, request, rejection, str(rejection), digest, attempt)

    def record_refusal(self, operator: str, request: pb.GroupRequest, rejection: Rejection, *, digest: str) -> None:
        """A rejection by the operator's agent. Its row has no digest, which would bind the id to this order."""
        self._stage_rejection(operator, request, rejection, f"{REFUSED_BY_AGENT}: {rejection}", "", digest)

    def record_area_rejection(self, key: AreaKey, rejection: Rejection) -> None:
        """It leaves the id free, and does not count among the operator's flights."""
        event = Event(EventKind.AREA_REJECTED, self.now_s, key.operator, detail=str(rejection))
        message = pb.Event(operator=key.operator, flight_id=key.id, rejection=encode_rejection(rejection))
        self._append(_Staged(event, FlightKey(key.operator, key.id), "", "", 0), message)

    def finish(self) -> bool:
        """Encode what was decided. Returns whether there is anything to write."""
        self._encode()
        self._reports = {
            key: encode_telemetry(report).SerializeToString() for key, report in self.traffic.pending_reports.items()
        }
        self._head = old = self._replica.head
        if not self._rows and not self._reports:
            return False
        self._head = Head(old.revision + 1, old.sequence + len(self._rows), self._last_hash(), self.now_s)
        return True

    def write(self) -> bool:
        """Store a finished batch, under the lock. If the history has moved on since it began, store nothing: False."""
        connection = self._connection
        old = {f"old_{name}": value for name, value in self._replica.head._asdict().items()}
        if not connection.execute(_MOVE_HEAD, old | self._head._asdict()).rowcount:
            return False
        new, changed, closed = [], [], []
        for key, (state, sequence) in self._flights.items():
            if key in self._new_flights:
                new.append((self._new_flights[key], *key, state.value, sequence))
            else:
                changed.append({"o": key.operator, "i": key.id, "state": state.value, "sequence": sequence})
            if not state.is_open:
                closed.append({"o": key.operator, "i": key.id})
        _insert(connection, events, self._rows)
        _insert(connection, schema.plans, list(self._new_plans.items()))
        _insert(connection, flights, new)
        self._run(_UPDATE_FLIGHT, changed)
        if self._areas:
            self._areas.write()
        self._run(_DELETE_ZONE, [{"i": zone_id} for zone_id in self._zones])
        _insert(connection, zones, [(zone_id, added) for zone_id, added in self._zones.items() if added])
        latest = [(*key, self._head.revision, telemetry) for key, telemetry in self._reports.items()]
        _insert(connection, reports, latest, _REPLACE_REPORT)
        self._run(_DELETE_REPORT, closed)
        names = self._approved.keys() | self._rejected.keys()
        self._run(_COUNT, [{"o": name, "a": self._approved[name], "r": self._rejected[name]} for name in names])
        return True

    def committed(self) -> None:
        self.traffic.commit()
        for sequence, staged in enumerate(self._staged, self._first):
            self._replica.last_news[staged.key.operator] = sequence
            if staged.event.flight is not None:
                self._replica.note(staged.event.flight, staged.plan_sequence)
        self._replica.head = self._head

    def _stage(self, event: Event, digest: str, attempt: str) -> None:
        sequence, flight = self._first + len(self._staged), event.flight
        if area := event.area:
            self.areas.stage(area, sequence)
            self._append(_Staged(event, FlightKey(area.operator, area.id), "", "", 0), pb.Event())
            return
        if flight is None:
            if event.zone is not None:
                self._zones[event.zone.id] = sequence if event.kind is EventKind.ZONE_ADDED else None
            self._append(_Staged(event, _NO_FLIGHT, "", "", 0), pb.Event())
            return
        key = flight.key
        plan, plan_sequence = self._plans.get(key) or self._replica.plans.get(key) or (None, 0)
        if plan is not flight.plan:
            _, plan_sequence = self._plans[key] = flight.plan, sequence
        if event.kind is EventKind.APPROVED:
            self._new_flights[key] = sequence
            self._approved[key.operator] += 1
            self._opened[key.operator] += 1
            if self.history(key).is_counted:
                self._rejected[key.operator] -= 1
        elif not flight.state.is_open:
            self._opened[key.operator] -= 1
        self._flights[key] = flight.state, sequence
        self._append(_Staged(event, key, digest, attempt, plan_sequence), pb.Event())

    def _stage_rejection(
        self, operator: str, request: pb.GroupRequest, rejection: Rejection, detail: str, digest: str, attempt: str
    ) -> pb.Rejection:
        key = FlightKey(operator, request.id)
        if (digest or attempt) and not self.history(key).is_counted:
            self._rejected[operator] += 1
        event = Event(EventKind.REJECTED, self.now_s, operator, detail=detail)
        message = pb.Event(operator=operator, flight_id=request.id, request=request)
        self._append(_Staged(event, key, digest, attempt, 0), message)
        return encode_rejection(rejection, message.rejection)

    def _append(self, staged: _Staged, message: pb.Event) -> None:
        if staged.digest or staged.attempt:
            sequence = self._first + len(self._staged)
            _add_answer(self.history(staged.key), sequence, staged.event.kind, staged.digest, staged.attempt)
        self._staged.append(staged)
        self.messages.append(message)

    def _encode(self) -> None:
        rows = self._rows
        for index in range(len(rows), len(self._staged)):
            event, key, digest, attempt, plan_sequence = self._staged[index]
            message, sequence, version, new_plan = self.messages[index], self._first + index, 0, b""
            body = encode_event(event, message, plan=False).SerializeToString()
            if event.flight is not None:
                version, packed = event.flight.version, pack_plan(event.flight.plan)
                message.flight.plan.MergeFromString(packed)
                if plan_sequence == sequence:
                    new_plan = self._new_plans[sequence] = packed
            columns = (sequence, event.time_s, event.kind.value, *key, version, digest, attempt, plan_sequence, body)
            rows.append(EventRow(*columns, chain(self._last_hash(), EventRow(*columns, b""), new_plan)))

    def _last_hash(self) -> bytes:
        return self._rows[-1].hash if self._rows else self._replica.head.hash

    def _run(self, statement: Executable, rows: list[dict[str, Any]]) -> None:
        if rows:
            self._connection.execute(statement, rows)


def _add_answer(history: IdHistory, sequence: int, kind: str, digest: str, attempt: str) -> None:
    if not digest:
        history.refusals.add(attempt)
    elif kind == EventKind.CHANGED:
        history.changes[digest] = sequence
    else:
        history.bookings.append(PastAnswer(digest, attempt, kind == EventKind.APPROVED, sequence))


def _insert(connection: Connection, table: Table, rows: Sequence[tuple[Any, ...]], on_conflict: str = "") -> None:
    """Many rows to a statement, each in the order of the table's columns.

    SQLAlchemy would compile such a statement anew each time, and `executemany` hands over the GIL for every row.
    """
    for first in range(0, len(rows), ROWS_PER_INSERT):
        some = rows[first : first + ROWS_PER_INSERT]
        marks = ", ".join(["?" if connection.dialect.paramstyle == "qmark" else "%s"] * len(table.c))
        values = ", ".join([f"({marks})"] * len(some))
        statement = f"INSERT INTO {table.name} ({', '.join(table.c.keys())}) VALUES {values} {on_conflict}"
        connection.exec_driver_sql(statement, tuple(itertools.chain.from_iterable(some)))
