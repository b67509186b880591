"""A replay: the map page with its flights inside, in one file that needs no server and no network."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from core.airspace.city import CityMap
from core.errors import InvalidInput
from core.flights import Event, EventKind, FlightKey
from core.formats.export import write_file
from core.formats.flights import FlightRecord, Status, mark_replaced, why_not_on_map
from core.formats.text import FilePath
from core.formats.times import parse_zone
from core.requests import Order
from core.zones import Zone
from uss_server.web.page import page
from uss_server.web.scene import Json, city_json, envelope_json, event_json, places_json, plan_json, zone_json

_REFUSED = (Status.REJECTED, Status.INVALID)
_ADMITTED = (Status.APPROVED, Status.CONTINGENT, Status.ENDED, Status.WAITING)


def write_replay(
    path: FilePath,
    city: CityMap,
    records: Sequence[FlightRecord],
    *,
    zones: Iterable[Zone] = (),
    orders: Iterable[Order] = (),
    events: Iterable[Event] = (),
    latencies_s: Mapping[str, Sequence[float]] | None = None,
    timezone: str | None = None,
) -> None:
    """Write the page. A flight's newest version counts, and a refusal only if its id was never booked.

    `orders` add warehouses, chargers and depots. `events` add each flight's history and the times at which zones came
    and went. `latencies_s` holds each operator's booking latencies. The page shows its times in `timezone`, which is by
    default the browser's.
    """
    if doubt := why_not_on_map(records, city.origin):
        raise InvalidInput("map", doubt)
    records = [record for record in mark_replaced(records) if record.status is not Status.REPLACED]
    latest = {FlightKey(record.operator, record.id): record for record in records}
    latest |= {FlightKey(record.operator, record.id): record for record in records if record.status not in _REFUSED}
    histories: dict[FlightKey, list[Json]] = defaultdict(list)
    shown_zones = {zone.id: zone_json(zone) for zone in zones}
    for event in events:
        if event.flight:
            histories[event.flight.key].append(event_json(event))
        elif event.zone:
            bound = "added_s" if event.kind is EventKind.ZONE_ADDED else "removed_s"
            shown_zones.setdefault(event.zone.id, zone_json(event.zone))[bound] = event.time_s
    replay = {
        "city": city_json(city),
        "flights": [_record_json(record, histories.get(key, []), city) for key, record in latest.items()],
        "zones": list(shown_zones.values()),
        "places": places_json(orders),
        "figures": _figures(list(latest.values()), latencies_s or {}),
        "timezone": _zone_name(timezone) if timezone else None,
    }
    write_file(Path(path), [page(replay)])


def with_operators(records: Sequence[FlightRecord], file_name: str) -> list[FlightRecord]:
    """One file's records, each under an operator. A flight that names none goes under `file_name`.

    A refusal that names none belongs to the operator of the file's other lines. If they have several, it belongs to
    the one that has its id, and otherwise stays without.
    """
    known = [x for x in records if x.operator or x.status not in _REFUSED]
    operators = {record.operator or file_name for record in known} or {file_name}
    by_id: dict[str, set[str]] = defaultdict(set)
    for record in known:
        by_id[record.id].add(record.operator or file_name)

    def operator(record: FlightRecord) -> str:
        if record.status not in _REFUSED:
            return file_name
        candidates = by_id.get(record.id, operators)
        return min(candidates) if len(candidates) == 1 else ""

    return [record if record.operator else replace(record, operator=operator(record)) for record in records]


def _zone_name(timezone: str) -> str:
    """As the page spells it: an IANA name, UTC, or an offset such as -05:00."""
    zone = parse_zone(timezone, "timezone")
    return zone.key if isinstance(zone, ZoneInfo) else str(zone).removeprefix("UTC") or "UTC"


def _record_json(record: FlightRecord, history: list[Json], city: CityMap) -> Json:
    return {
        "operator": record.operator,
        "id": record.id,
        "version": record.version,
        "state": record.state or record.status,
        "case": record.case,
        "note": record.reason or record.note,
        "hold_id": record.hold_id,
        "history": history,
        **plan_json(record.sorties, record.visits, record.ground_amsl_m, city.terrain),
        **envelope_json(record.envelope),
    }


def _figures(records: list[FlightRecord], latencies_s: Mapping[str, Sequence[float]]) -> Json:
    counts = Counter((record.operator, record.status) for record in records)
    operators = sorted({record.operator for record in records})

    def row(names: list[str]) -> Json:
        seconds = [latency_s for name in names for latency_s in latencies_s.get(name, ())]
        p50_s, p99_s = np.percentile(seconds, [50, 99]).tolist() if seconds else (0, 0)
        return {
            "approved": sum(counts[name, status] for name in names for status in _ADMITTED),
            "rejected": sum(counts[name, Status.REJECTED] for name in names),
            "latency_p50_s": p50_s,
            "latency_p99_s": p99_s,
        }

    return {"operators": [{"operator": name, **row([name])} for name in operators], "total": row(operators)}
