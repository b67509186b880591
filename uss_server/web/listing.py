"""Wire messages as the JSON of the page's list: orders that are over, reported positions and proximity alerts."""

from collections.abc import Iterable

from core.flights import EventKind
from core.wire.enums import EVENT_KINDS, STATES
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from uss_server.web.scene import Json

_REPORT_DIGITS = 7
"""Of a degree: about a centimetre."""


def summaries_json(newest_first: Iterable[flights_pb2.Event]) -> list[Json]:
    """One row for each order in the events: its flight's newest version if it has a flight, or its last refusal.

    A refusal has version 0, so that any flight with its id outranks it.
    """
    newest: dict[tuple[str, str], flights_pb2.Event] = {}
    for event in newest_first:
        key = event.operator, event.flight_id
        if event.flight_id and (key not in newest or event.flight.version > newest[key].flight.version):
            newest[key] = event
    return [_summary_json(event) for event in newest.values()]


def history_json(events: Iterable[flights_pb2.Event]) -> list[Json]:
    return [{"time_s": x.time_s, "kind": EVENT_KINDS.decode(x.kind, "kind").value, "detail": x.detail} for x in events]


def conflicts_json(oldest_first: Iterable[flights_pb2.Event]) -> list[Json]:
    """Each flight's last alert of being too near another aircraft."""
    kind = EVENT_KINDS.encode(EventKind.CONFLICT)
    last = {(event.operator, event.flight_id): event for event in oldest_first if event.kind == kind}
    return [{"operator": x.operator, "id": x.flight_id, "time_s": x.time_s, "detail": x.detail} for x in last.values()]


def reports_json(reports: Iterable[pb.LastReport]) -> list[list[str | float]]:
    """Rows of operator, id, time, lat, lon and height. They are sent every second, so they carry no names."""
    rows: list[list[str | float]] = []
    for report in reports:
        told = report.telemetry
        lat, lon = round(told.position.lat, _REPORT_DIGITS), round(told.position.lon, _REPORT_DIGITS)
        rows.append([report.operator, report.id, round(told.time_s, 3), lat, lon, round(told.height_m, 1)])
    return rows


def _summary_json(event: flights_pb2.Event) -> Json:
    row = {"operator": event.operator, "id": event.flight_id, "time_s": event.time_s, "version": event.flight.version}
    if not event.HasField("flight"):
        start_s = event.request.start_s if event.request.HasField("start_s") else None
        return row | {"state": "rejected", "note": event.detail, "start_s": start_s}
    flight, sorties = event.flight, event.flight.plan.sorties
    row |= {"state": STATES.decode(flight.state, "state").value, "note": flight.note}
    if sorties and flight.state == flights_pb2.FLIGHT_STATE_ENDED:
        row["landing_s"] = min(sorties[-1].points[-4], event.time_s)
        if not flight.plan.join.points:  # Else the plan begins in the air.
            row["take_off_s"] = sorties[0].points[0]
    return row
