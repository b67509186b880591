"""The counters of a server with a DSS. No label names a peer, since peers choose their own names."""

from prometheus_client import CollectorRegistry, Counter, Histogram

from uss_server.metrics import SECONDS


class DssMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self.calls = Histogram(
            "airlane_f3548_call_seconds",
            "Calls to the DSS and to peers. The status is 0 where there was no answer.",
            ["operation", "status"],
            buckets=SECONDS,
            registry=registry,
        )
        self.lost_notifications = Counter(
            "airlane_f3548_lost_notifications", "Notifications that a subscriber did not get.", registry=registry
        )
        self.refused_notifications = Counter(
            "airlane_f3548_refused_notifications", "Peers' notifications that were refused.", registry=registry
        )
        self.reports = Counter("airlane_f3548_reports", "Error reports from peers.", registry=registry)
