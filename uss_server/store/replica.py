"""This process's copy of the traffic. The database is the truth, and this is a cache of it."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator

from sqlalchemy import Connection, select

from core.area_bookings import AreaBooking
from core.flights import EventKind, Flight, FlightKey, Plan
from core.wire.areas import decode_area
from core.wire.enums import EVENT_KINDS
from core.wire.flights import decode_flight, decode_telemetry
from core.wire.generated import flights_pb2 as pb
from core.wire.zones import decode_zone
from core.zones import Zone
from uss_server.clock import ClockWatch
from uss_server.live.traffic import Traffic
from uss_server.logs import log
from uss_server.store import schema
from uss_server.store.database import Database
from uss_server.store.errors import EventsArchived
from uss_server.store.history import (
    GENESIS,
    WITH_PLANS,
    Head,
    StoredEvent,
    events_between,
    hash_at,
    read_head,
    to_message,
)
from uss_server.store.queries import OPEN_STATES
from uss_server.store.schema import events

MAX_SKEW_S = 30.0
"""Time never runs backwards by less than this. A larger step is taken to be a wrong clock being put right."""
CHUNK_EVENTS = 1_000
_ZONE_REMOVED = EVENT_KINDS.encode(EventKind.ZONE_REMOVED)


class Replica:
    """`traffic` holds the database as of `head`, plus the changes of the batch being decided."""

    def __init__(self, database: Database, new_traffic: Callable[[], Traffic], clock: Callable[[], float]) -> None:
        self.head = Head(0, 0, GENESIS, 0.0)
        self.plans: dict[FlightKey, tuple[Plan, int]] = {}
        """Each open flight's plan, and its row in the database."""
        self.open_flights: Counter[str] = Counter()
        self.last_news: dict[str, int] = {}
        """The last event seen of each operator's flights, and under "" of zones. It spares idle watches their reads."""
        self.caught_up_s = time.monotonic()
        self._database = database
        self._new_traffic = new_traffic
        self._clock = clock
        self._clock_watch = ClockWatch()
        self._now_s = 0.0
        with database.connect() as connection:
            self._rebuild(connection)

    def now_s(self) -> float:
        """The clock, held back from going behind this or another replica's last decision.

        Airspace before that moment has been forgotten, so a booking there would not be checked.
        """
        now_s = self._clock()
        floor_s = self.head.time_s if self.head.time_s - now_s <= MAX_SKEW_S else 0.0
        self._now_s = max(now_s, floor_s, self._now_s)
        paused = self._clock_watch.pause_before(now_s, self._now_s)
        self.traffic.listen(paused=paused, clock_errors_s=self._clock_watch.errors_s(self._now_s))
        return self._now_s

    def discard(self) -> None:
        """Trust nothing in memory: the next `refresh` starts again from the database."""
        self._discarded = True

    def refresh(self, connection: Connection) -> None:
        """Take in whatever was committed elsewhere, or here without our learning of it."""
        head = read_head(connection)
        if self._discarded or self._now_s - self._clock() > MAX_SKEW_S:
            self._rebuild(connection)
        elif head != self.head:
            if self.leads_to(connection, head):
                try:
                    self.catch_up(connection, head)
                except EventsArchived:
                    self._rebuild(connection)
            else:
                log.warning("the database has another history than before, or an archived one; reloading it")
                self._rebuild(connection)
        self.caught_up_s = time.monotonic()

    def leads_to(self, connection: Connection, head: Head) -> bool:
        """Whether `head` continues the history that is in memory. After a restore it may not."""
        return head.revision > self.head.revision and hash_at(connection, self.head.sequence) == self.head.hash

    def catch_up(self, connection: Connection, head: Head) -> None:
        # A failure half way must not leave a cache that passes for whole.
        self._discarded, discarded = True, self._discarded
        for first in range(self.head.sequence + 1, head.sequence + 1, CHUNK_EVENTS):
            last = min(first + CHUNK_EVENTS - 1, head.sequence)
            stored = events_between(connection, first, last)
            if len(stored) <= last - first:
                raise EventsArchived("events were archived before this replica had read them")
            self._load(stored)
        self._load_reports(connection, self.head.revision)
        self.head, self._discarded = head, discarded

    def note(self, flight: Flight, plan_sequence: int) -> None:
        """Keep the books for a version that is committed."""
        key = flight.key
        self.open_flights[flight.operator] += flight.state.is_open - (key in self.plans)
        if flight.state.is_open:
            self.plans[key] = flight.plan, plan_sequence
        else:
            self.plans.pop(key, None)

    def _rebuild(self, connection: Connection) -> None:
        self._discarded = True
        self.traffic = self._new_traffic()
        self.plans, self.open_flights, self._now_s = {}, Counter(), 0.0
        self.last_news.clear()
        with self._database.snapshot(connection):
            head = read_head(connection)
            self._load(_current_events(connection))
            self._load_reports(connection, -1)
        self.head, self._discarded = head, False
        if (ahead_s := head.time_s - self._clock()) > MAX_SKEW_S:
            log.warning("the last commit is ahead of this clock", extra={"fields": {"ahead_s": round(ahead_s)}})

    def _load(self, stored: Iterable[StoredEvent]) -> None:
        flights: dict[FlightKey, tuple[Flight, int]] = {}
        zones: dict[str, Zone] = {}
        removed: set[str] = set()
        areas: list[AreaBooking] = []
        for event, plan_sequence in stored:
            self.last_news[event.operator] = event.sequence
            if event.HasField("flight"):
                flight = decode_flight(event.flight)
                flights[flight.key] = flight, plan_sequence
            elif event.HasField("area"):
                areas.append(decode_area(event.area))
            elif event.kind == _ZONE_REMOVED:
                zones.pop(event.zone.id, None)
                removed.add(event.zone.id)
            elif event.HasField("zone"):
                zones[event.zone.id] = decode_zone(event.zone)
        self.traffic.load(
            flights=[flight for flight, _ in flights.values()], zones=zones.values(), removed_zones=removed, areas=areas
        )
        for key, (flight, plan_sequence) in flights.items():
            self.note(self.traffic.flights.get(key, flight), plan_sequence)

    def _load_reports(self, connection: Connection, revision: int) -> None:
        rows = connection.execute(select(schema.reports).where(schema.reports.c.revision > revision))
        stored = {FlightKey(row.operator, row.id): pb.Telemetry.FromString(row.telemetry) for row in rows}
        reports = {key: decode_telemetry(report) for key, report in stored.items() if key in self.plans}
        self.traffic.load(reports=reports)


def _current_events(connection: Connection) -> Iterator[StoredEvent]:
    """The latest event of each zone, open area and open flight. Call it in a snapshot."""
    still_open = (select(x.c.sequence).where(x.c.state.in_(OPEN_STATES)) for x in (schema.areas, schema.flights))
    for pointers in (select(schema.zones.c.sequence), *still_open):
        query = WITH_PLANS.where(events.c.sequence.in_(pointers)).order_by(events.c.sequence)
        for row in connection.execute(query):
            yield StoredEvent(to_message(row), row.plan_sequence)
