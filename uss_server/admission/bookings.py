"""Decisions on new flights and on changes, made safe to repeat."""

from dataclasses import dataclass
from typing import Any

from grpc import StatusCode

from core.flights import EventKind, Flight, FlightKey, Plan, Rejection, Steps, Visit
from core.requests import GroupRequest
from core.wire.flights import encode_plan, encode_rejection
from core.wire.generated import flights_pb2, uss_pb2
from uss_server.admission.batch import Batch
from uss_server.admission.operations import require_open
from uss_server.errors import ServiceError

MAX_ATTEMPTS = 256
Path = tuple[Steps, tuple[Visit, ...]]
Decision = uss_pb2.ComputePathResponse | uss_pb2.ValidatePathResponse


@dataclass(slots=True)
class Booking:
    """Books a request, on the given `path` if there is one.

    If another replica commits first, the batch is decided again. What the search found is then validated, not
    searched for afresh.
    """

    key: FlightKey
    request: GroupRequest
    asked: flights_pb2.GroupRequest
    path: Path | None
    digest: str
    attempt: str
    quota: int
    found: Plan | Rejection | None = None

    def __call__(self, batch: Batch) -> tuple[flights_pb2.Event, bool]:
        """The event that answers, to be read once it is committed, and whether it is an earlier call's."""
        hint = self.found if isinstance(self.found, Plan) else None
        # Airspace that this booking took the first time is free for those behind it, unless it is taken again.
        fuller, batch.same_or_fuller = batch.same_or_fuller, batch.same_or_fuller and hint is None
        if earlier := self._earlier_answer(batch):
            return earlier, True
        if batch.open_flights(self.key.operator) >= self.quota:
            raise ServiceError(
                StatusCode.RESOURCE_EXHAUSTED,
                f"the quota of {self.quota:,} open flights is used up; cancel some or wait for them to end",
            )
        outcome: Flight | Rejection
        if self.path:
            outcome = batch.traffic.book_path(self.key.operator, self.request, *self.path, batch.now_s)
        elif fuller and isinstance(self.found, Rejection):
            outcome = self.found
        else:
            outcome = batch.traffic.book(self.key.operator, self.request, batch.now_s, hint=hint)
        if isinstance(outcome, Rejection):
            self.found = outcome
            batch.record_rejection(self.key.operator, self.asked, outcome, digest=self.digest, attempt=self.attempt)
        else:
            # A priority flight searches again, or it might displace others only to keep its first choice.
            self.found = None if self.request.priority else outcome.plan
            batch.same_or_fuller = fuller and outcome.plan == hint
            batch.record(digest=self.digest, attempt=self.attempt)
        return batch.answer_to_come(self.key), False

    def _earlier_answer(self, batch: Batch) -> flights_pb2.Event | None:
        answers = batch.answers(self.key)
        if not answers:
            return None
        answers = [answer for answer in answers if answer.kind != EventKind.CHANGED]
        if answers[0].digest != self.digest:
            raise ServiceError(
                StatusCode.ALREADY_EXISTS, f"id: {self.request.id} was already used for a different request"
            )
        matches = [answer for answer in answers if answer.kind == EventKind.APPROVED]
        matches += [answer for answer in answers if answer.attempt == self.attempt]
        if not matches and len(answers) >= MAX_ATTEMPTS:
            raise ServiceError(StatusCode.RESOURCE_EXHAUSTED, f"attempt: an id has at most {MAX_ATTEMPTS} attempts")
        return batch.event(matches[0].sequence) if matches else None


@dataclass(slots=True)
class DryRun:
    """Answers from the traffic as it stands, and stores nothing."""

    request: GroupRequest
    path: Path | None
    each_destination: bool = False
    response: Decision | None = None

    def __call__(self, batch: Batch) -> Decision:
        if self.response is None:
            self.response = self._answer(batch)
        return self.response

    def _answer(self, batch: Batch) -> Decision:
        if self.path:
            checked = uss_pb2.ValidatePathResponse()
            _fill(batch.traffic.validate(self.request, *self.path, batch.now_s), checked)
            return checked
        response = uss_pb2.ComputePathResponse()
        if self.each_destination:
            for outcome in batch.traffic.plan_each(self.request, batch.now_s):
                _fill(outcome, response.routes.add())
        else:
            _fill(batch.traffic.plan(self.request, batch.now_s), response)
        return response


def change(
    batch: Batch, *, key: FlightKey, version: int, request: GroupRequest, asked: flights_pb2.GroupRequest, digest: str
) -> uss_pb2.ChangeFlightResponse:
    """`digest` covers the request and the version, so a change that was made is recognised when it comes again."""
    for answer in batch.answers(key):
        if answer.kind == EventKind.CHANGED and answer.digest == digest:
            return uss_pb2.ChangeFlightResponse(flight=batch.event(answer.sequence).flight)
    require_open(batch, key)
    outcome = batch.traffic.change(key, version, request, batch.now_s)
    if isinstance(outcome, Rejection):
        return uss_pb2.ChangeFlightResponse(rejection=batch.record_rejection(key.operator, asked, outcome))
    batch.same_or_fuller = False
    batch.record(digest=digest)
    return uss_pb2.ChangeFlightResponse(flight=batch.message(outcome))


def _fill(outcome: Plan | Rejection, into: Any) -> None:
    if isinstance(outcome, Plan):
        encode_plan(outcome, into.plan)
    else:
        encode_rejection(outcome, into.rejection)
