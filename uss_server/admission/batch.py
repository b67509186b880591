"""The decisions that will commit together, and the rows that they make."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace

from sqlalchemy import Connection

from core.flights import Event, EventKind, Flight, FlightKey, Plan, Rejection
from core.wire.enums import EVENT_KINDS
from core.wire.flights import encode_event, encode_plan, encode_rejection, encode_telemetry
from core.wire.generated import flights_pb2 as pb
from uss_server.admission.replica import Replica
from uss_server.store import ledger
from uss_server.store.history import EventRow, Head, chain
from uss_server.store.ledger import Answer, Changes

_ANSWERS = (EventKind.APPROVED, EventKind.CHANGED)


class Batch:
    """A decision changes `traffic` and then calls `record`. Look-ups here see the batch's own earlier decisions."""

    def __init__(self, replica: Replica, connection: Connection, upcoming: Callable[[], list[FlightKey]]) -> None:
        self.traffic = replica.traffic
        self.now_s = replica.now_s()
        self.changes = Changes()
        self.events: list[pb.Event] = []
        self.same_or_fuller = False
        """This batch is being decided again, and no airspace has come free since the first time."""
        self._replica = replica
        self._connection = connection
        self._upcoming = upcoming
        self._first = replica.head.sequence + 1
        self._hash = replica.head.hash
        self._recorded = 0
        self._answers: dict[FlightKey, list[Answer]] = {}
        self._versions: list[tuple[Flight, int]] = []
        self._plans: dict[FlightKey, tuple[Plan, int]] = {}
        self._opened: Counter[str] = Counter()

    def answers(self, key: FlightKey) -> list[Answer]:
        """Earlier answers under this id. One query also fetches those of the requests still in the queue."""
        if key not in self._answers:
            keys = {key, *self._upcoming()} - self._answers.keys()
            self._answers.update(ledger.answers(self._connection, keys))
        return self._answers[key]

    def event(self, sequence: int) -> pb.Event:
        if sequence >= self._first:
            return self.events[sequence - self._first]
        return ledger.events_between(self._connection, sequence, sequence)[0].event

    def latest(self, operator: str, ids: Collection[str]) -> dict[str, int]:
        """The last event of each of these flights that exists, open or not."""
        staged = {name: self.changes.flights.get(FlightKey(operator, name)) for name in ids}
        unknown = [name for name, flight in staged.items() if flight is None]
        stored = ledger.latest_sequences(self._connection, operator, unknown) if unknown else {}
        return stored | {name: flight[1] for name, flight in staged.items() if flight}

    def message(self, flight: Flight) -> pb.Flight:
        """The wire form of the version that was just recorded."""
        return self.event(self.changes.flights[flight.key][1]).flight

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

    def credit(self, closed: Flight, actor: str, note: str) -> None:
        """Stage the next event, which closed this flight, as someone else's doing than `traffic` assumed."""
        event = self.traffic.pending_events[self._recorded]
        self._stage(replace(event, actor=actor, flight=replace(closed, note=note), detail=note), "", "")
        self._recorded += 1

    def record_rejection(
        self, operator: str, request: pb.GroupRequest, rejection: Rejection, *, digest: str = "", attempt: str = ""
    ) -> pb.Rejection:
        """With no `digest` it is a rejected change, which is not an answer to repeat."""
        self.record()
        message = pb.Event(
            kind=EVENT_KINDS.encode(EventKind.REJECTED),
            time_s=self.now_s,
            actor=operator,
            operator=operator,
            flight_id=request.id,
            detail=str(rejection),
            request=request,
        )
        encode_rejection(rejection, message.rejection)
        if digest and not self.answers(FlightKey(operator, request.id)):
            self.changes.rejected[operator] += 1
        self._append(message, EventKind.REJECTED, digest, attempt, 0, b"")
        return message.rejection

    def finish(self) -> Head | None:
        """The end of the history once this batch is stored, or None if there is nothing to store."""
        self.record()
        self.changes.reports = {
            key: encode_telemetry(report).SerializeToString() for key, report in self.traffic.pending_reports.items()
        }
        if not self.changes:
            return None
        return Head(self._replica.head.revision + 1, self._first + len(self.events) - 1, self._hash, self.now_s)

    def committed(self, head: Head | None) -> None:
        self.traffic.commit()
        for flight, plan_sequence in self._versions:
            self._replica.note(flight, plan_sequence)
        self._replica.head = head or self._replica.head

    def _stage(self, event: Event, digest: str, attempt: str) -> None:
        sequence = self._first + len(self.events)
        message = encode_event(event, plan=False)
        flight, changes = event.flight, self.changes
        if flight is None:
            if event.zone is not None:
                changes.zones[event.zone.id] = sequence if event.kind is EventKind.ZONE_ADDED else None
            self._append(message, event.kind, "", "", 0, b"")
            return
        key = flight.key
        plan, plan_sequence = self._plans.get(key) or self._replica.plans.get(key) or (None, 0)
        packed = encode_plan(flight.plan).SerializeToString()
        if plan is not flight.plan:
            plan_sequence = sequence
            changes.plans[sequence] = packed
            self._plans[key] = flight.plan, sequence
        if event.kind is EventKind.APPROVED:
            changes.new_flights[key] = sequence
            changes.approved[key.operator] += 1
            changes.rejected[key.operator] -= bool(self.answers(key))
            self._opened[key.operator] += 1
        self._opened[key.operator] -= not flight.state.is_open
        changes.flights[key] = flight.state, sequence
        self._versions.append((flight, plan_sequence))
        self._append(message, event.kind, digest, attempt, plan_sequence, changes.plans.get(sequence, b""))
        message.flight.plan.MergeFromString(packed)

    def _append(
        self, message: pb.Event, kind: EventKind, digest: str, attempt: str, plan_sequence: int, new_plan: bytes
    ) -> None:
        sequence = self._first + len(self.events)
        key = FlightKey(message.operator, message.flight_id)
        body = message.SerializeToString()
        columns = (sequence, message.time_s, kind.value, *key, message.flight.version, digest, attempt, plan_sequence)
        self._hash = chain(self._hash, EventRow(*columns, body, b""), new_plan)
        if digest:
            self.answers(key).append(Answer(sequence, kind.value, digest, attempt))
        self.changes.events.append(EventRow(*columns, body, self._hash))
        self.events.append(message)
