"""Prometheus metrics. No label names an operator, since the endpoint asks for no token."""

from collections import Counter as Tally
from collections.abc import Callable, Iterable

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from core.flights import EventKind, Reason
from core.wire.enums import EVENT_KINDS, REASONS
from core.wire.generated import flights_pb2 as pb

SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self.database_failures = Counter(
            "airlane_database_failures", "Rounds of the writer that failed.", registry=registry
        )
        self.redecided_batches = Counter(
            "airlane_redecided_batches", "Batches decided again as another replica committed first.", registry=registry
        )
        self._decisions = Counter("airlane_decisions", "Approvals and rejections.", ["reason"], registry=registry)
        self._events = Counter("airlane_events", "Events that this replica committed.", ["kind"], registry=registry)
        self._commits = Histogram(
            "airlane_commit_seconds", "From asking for the lock to durable.", buckets=SECONDS, registry=registry
        )
        self._calls = Histogram(
            "airlane_call_seconds", "From arrival to answer.", ["method", "code"], buckets=SECONDS, registry=registry
        )
        self._timers: dict[tuple[str, str], Histogram] = {}
        for reason in (EventKind.APPROVED, *Reason):
            self._decisions.labels(reason.value)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(f"airlane_{name}", meaning, registry=self.registry).set_function(read)

    def called(self, method: str, code: str, seconds: float) -> None:
        timer = self._timers.get((method, code))
        if timer is None:
            timer = self._timers[method, code] = self._calls.labels(method, code)
        timer.observe(seconds)

    def committed(self, events: Iterable[pb.Event], seconds: float) -> None:
        self._commits.observe(seconds)
        for (number, reason), count in Tally((event.kind, event.rejection.reason) for event in events).items():
            kind = EVENT_KINDS.decode(number, "kind")
            self._events.labels(kind.value).inc(count)
            if kind is EventKind.APPROVED:
                self._decisions.labels(kind.value).inc(count)
            elif kind is EventKind.REJECTED:
                self._decisions.labels(REASONS.decode(reason, "reason").value).inc(count)
