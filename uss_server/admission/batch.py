"""The decisions that will commit together, and the rows that they make."""

from collections import Counter
from collections.abc import Callable, Collection
from typing import NamedTuple

from sqlalchemy import Connection

from core.flights import Event, EventKind, Flight, FlightKey, Plan, Rejection
from core.wire.flights import encode_event, encode_rejection, encode_telemetry, pack_plan
from core.wire.generated import flights_pb2 as pb
from uss_server.admission.replica import Replica
from uss_server.store import ledger
from uss_server.store.history import EventRow, Head, chain
from uss_server.store.ledger import Answer, Changes

_ANSWERS = (EventKind.APPROVED, EventKind.CHANGED)
_NO_FLIGHT = FlightKey("", "")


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

    def __init__(self, replica: Replica, connection: Connection, upcoming: Callable[[], list[FlightKey]]) -> None:
        self.traffic = replica.traffic
        self.now_s = replica.now_s()
        self.changes = Changes()
        self.messages: list[pb.Event] = []
        """One for each event. They are filled in by the time `finish` returns."""
        self.same_or_fuller = False
        """This batch is being decided again, and no airspace has come free since the first time."""
        self._replica = replica
        self._connection = connection
        self._upcoming = upcoming
        self._first = replica.head.sequence + 1
        self._hash = replica.head.hash
        self._recorded = 0
        self._staged: list[_Staged] = []
        self._answers: dict[FlightKey, list[Answer]] = {}
        self._plans: dict[FlightKey, tuple[Plan, int]] = {}
        self._opened: Counter[str] = Counter()

    def answers(self, key: FlightKey) -> list[Answer]:
        """Earlier answers under this id. One query also fetches those of the requests still in the queue."""
        if key not in self._answers:
            keys = {key, *self._upcoming()} - self._answers.keys()
            self._answers.update(ledger.answers(self._connection, keys))
        return self._answers[key]

    def event(self, sequence: int) -> pb.Event:
        if sequence < self._first:
            return ledger.events_between(self._connection, sequence, sequence)[0].event
        self._encode()
        return self.messages[sequence - self._first]

    def latest(self, operator: str, ids: Collection[str]) -> dict[str, int]:
        """The last event of each of these flights that exists, open or not."""
        staged = {name: self.changes.flights.get(FlightKey(operator, name)) for name in ids}
        unknown = [name for name, flight in staged.items() if flight is None]
        stored = ledger.latest_sequences(self._connection, operator, unknown) if unknown else {}
        return stored | {name: flight[1] for name, flight in staged.items() if flight}

    def message(self, flight: Flight) -> pb.Flight:
        """The wire form of the version that was just recorded."""
        return self.event(self.changes.flights[flight.key][1]).flight

    def answer_to_come(self, key: FlightKey) -> pb.Event:
        """The message, still empty, of the answer that was just recorded under this id."""
        return self.messages[self._answers[key][-1].sequence - self._first]

    def open_flights(self, operator: str) -> int:
        return self._replica.open_flights[operator] + self._opened[operator]

    def record(self, *, digest: str = "", attempt: str = "") -> None:
        """Stage the events that `traffic` has made since the last call. `digest` marks the booking or change."""
        pending = self.traffic.pending_events
        for event in pending[self._recorded :]:
            if event.kind in _ANSWERS:
                self._stage(event, digest, attempt)
            else:
                self._stage(event, "", "")
        self._recorded = len(pending)

    def record_rejection(
        self, operator: str, request: pb.GroupRequest, rejection: Rejection, *, digest: str = "", attempt: str = ""
    ) -> pb.Rejection:
        """With no `digest` it is a rejected change, which is not an answer to repeat."""
        key = FlightKey(operator, request.id)
        if digest and not self.answers(key):
            self.changes.rejected[operator] += 1
        event = Event(EventKind.REJECTED, self.now_s, operator, detail=str(rejection))
        message = pb.Event(operator=operator, flight_id=request.id, request=request)
        self._append(_Staged(event, key, digest, attempt, 0), message)
        return encode_rejection(rejection, message.rejection)

    def finish(self) -> Head | None:
        """The end of the history once this batch is stored, or None if there is nothing to store."""
        self._encode()
        self.changes.reports = {
            key: encode_telemetry(report).SerializeToString() for key, report in self.traffic.pending_reports.items()
        }
        if not self.changes:
            return None
        return Head(self._replica.head.revision + 1, self._first + len(self._staged) - 1, self._hash, self.now_s)

    def committed(self, head: Head | None) -> None:
        self.traffic.commit()
        for sequence, staged in enumerate(self._staged, self._first):
            self._replica.last_news[staged.key.operator] = sequence
            if staged.event.flight is not None:
                self._replica.note(staged.event.flight, staged.plan_sequence)
        self._replica.head = head or self._replica.head

    def _stage(self, event: Event, digest: str, attempt: str) -> None:
        sequence, flight, changes = self._first + len(self._staged), event.flight, self.changes
        if flight is None:
            if event.zone is not None:
                changes.zones[event.zone.id] = sequence if event.kind is EventKind.ZONE_ADDED else None
            self._append(_Staged(event, _NO_FLIGHT, "", "", 0), pb.Event())
            return
        key = flight.key
        plan, plan_sequence = self._plans.get(key) or self._replica.plans.get(key) or (None, 0)
        if plan is not flight.plan:
            _, plan_sequence = self._plans[key] = flight.plan, sequence
        if event.kind is EventKind.APPROVED:
            changes.new_flights[key] = sequence
            changes.approved[key.operator] += 1
            self._opened[key.operator] += 1
            if self.answers(key):
                changes.rejected[key.operator] -= 1
        elif not flight.state.is_open:
            self._opened[key.operator] -= 1
        changes.flights[key] = flight.state, sequence
        self._append(_Staged(event, key, digest, attempt, plan_sequence), pb.Event())

    def _append(self, staged: _Staged, message: pb.Event) -> None:
        if staged.digest:
            answer = Answer(self._first + len(self._staged), staged.event.kind, staged.digest, staged.attempt)
            self.answers(staged.key).append(answer)
        self._staged.append(staged)
        self.messages.append(message)

    def _encode(self) -> None:
        rows = self.changes.events
        for index in range(len(rows), len(self._staged)):
            event, key, digest, attempt, plan_sequence = self._staged[index]
            message, sequence, version, new_plan = self.messages[index], self._first + index, 0, b""
            body = encode_event(event, message, plan=False).SerializeToString()
            if event.flight is not None:
                version, packed = event.flight.version, pack_plan(event.flight.plan)
                message.flight.plan.MergeFromString(packed)
                if plan_sequence == sequence:
                    new_plan = self.changes.plans[sequence] = packed
            columns = (sequence, event.time_s, event.kind.value, *key, version, digest, attempt, plan_sequence, body)
            self._hash = chain(self._hash, EventRow(*columns, b""), new_plan)
            rows.append(EventRow(*columns, self._hash))
