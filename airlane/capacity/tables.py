"""A study's results as rows, which go into CSV files and into its JSON."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

from airlane.capacity.bottlenecks import lane_usage
from airlane.capacity.chargers import K_MEANS, PROPOSED, Placement
from airlane.capacity.demand import OwnOrders
from airlane.capacity.study import StudyResult, VariantResult
from airlane.capacity.sweep import Spread
from core.errors import InvalidInput
from core.formats.export import write_file
from core.formats.track_files import inert
from core.geo import Position

Row: TypeAlias = dict[str, Any]
_FIRST_HEADINGS = {
    **dict.fromkeys(("capacity", "demand", "bottlenecks", "lanes"), b"variant,"),
    **dict.fromkeys(("chargers", "charger-sites"), b"placement,"),
}


def check_folder(folder: Path) -> None:
    """Refuse to write over a file of the user's own, such as their orders in demand.csv."""
    if folder.exists() and not folder.is_dir():
        raise InvalidInput("--out", f"{folder} is not a folder")
    for name, heading in _FIRST_HEADINGS.items():
        if (path := folder / f"{name}.csv").is_file() and heading not in path.read_bytes()[: len(heading) + 3]:
            raise InvalidInput("--out", f"{path} is not a study's table, and would be overwritten; name another folder")


def write_tables(folder: Path, study: StudyResult) -> None:
    """A table with no rows is removed, so that none is left over from another study."""
    by_variant = {"demand": _demand_rows, "bottlenecks": _bottleneck_rows, "lanes": _lane_rows}
    tables = {
        name: [{"variant": result.variant.name} | row for result in study.variants for row in rows(result)]
        for name, rows in by_variant.items()
    }
    tables["capacity"] = [_capacity_row(study, result) for result in study.variants]
    tables["chargers"] = list(map(_placement_row, study.placements))
    tables["charger-sites"] = [{"placement": x.name} | _place(site) for x in study.placements for site in x.sites]
    for name, table in tables.items():
        if table:
            write_file(folder / f"{name}.csv", [_csv(table)])
        else:
            (folder / f"{name}.csv").unlink(missing_ok=True)


def summary(study: StudyResult) -> Row:
    """What `--json` prints. The first figure is the first variant's."""
    variants = [
        _capacity_row(study, result) | {"demand": _demand_rows(result), "bottlenecks": _bottleneck_rows(result)}
        for result in study.variants
    ]
    chargers = [_placement_row(x) | {"sites": list(map(_place, x.sites))} for x in study.placements]
    return {"sustainable_flights_per_h": variants[0]["sustainable_flights_per_h"], "variants": variants} | (
        {"chargers": chargers, "points_over_k_means": round(points_over_k_means(study), 2)} if chargers else {}
    )


def points_over_k_means(study: StudyResult) -> float:
    served = {placement.name: placement.served_percent for placement in study.placements}
    return served[PROPOSED] - served[K_MEANS]


def times_own_demand(study: StudyResult, result: VariantResult) -> float | None:
    own_per_h = study.demand.per_h if isinstance(study.demand, OwnOrders) else None
    return result.capacity.demand_per_h / own_per_h if own_per_h else None


def _capacity_row(study: StudyResult, result: VariantResult) -> Row:
    times = times_own_demand(study, result)
    return {
        "variant": result.variant.name,
        **_spread("sustainable_flights_per_h", result.capacity.flights_per_h, 1),
        "is_lower_bound": result.capacity.is_lower_bound,
        "demand_per_h": round(result.capacity.demand_per_h, 1),
        "times_own_demand": times and round(times, 2),
        "possible_percent": round(100 * result.jammed.possible_share, 2),
        "admission_level_percent": study.settings.level_percent,
        "max_delay_s": study.settings.max_delay_s,
        "seeds": study.settings.seeds,
    }


def _demand_rows(result: VariantResult) -> list[Row]:
    return [
        {
            "demand_per_h": point.demand_per_h,
            **_spread("admitted_percent", point.admitted_percent, 2),
            **_spread("delay_s", point.delay_s, 2),
            "flights_per_h": round(point.flights_per_h, 1),
            "flight_s": round(point.flight_s, 1),
            **{key: sum(getattr(run, key) for run in point.runs) for key in ("orders", "possible", "admitted")},
            "out_of_work": sum(run.out_of_work for run in point.runs),
        }
        for point in result.points
    ]


def _bottleneck_rows(result: VariantResult) -> list[Row]:
    return [
        {
            "rank": rank,
            **_place(one.position),
            "kind": one.kind,
            **{key: round(getattr(one, key), 1) for key in ("lost_s_per_h", "lost_percent", "flights_per_h")},
            "at_demand_per_h": result.jammed.demand_per_h,
        }
        for rank, one in enumerate(result.bottlenecks, 1)
    ]


def _lane_rows(result: VariantResult) -> list[Row]:
    return [
        {
            **_place(lane.start, "from_"),
            **_place(lane.end, "to_"),
            **{key: round(getattr(lane, key), 1) for key in ("length_m", "flights_per_h", "lost_s_per_h")},
        }
        for lane in lane_usage(result.variant.city, result.usage)
    ]


def _placement_row(placement: Placement) -> Row:
    shares = {key: getattr(placement, key) for key in ("in_range_percent", "served_percent", "unseen_served_percent")}
    return {"placement": placement.name, "chargers": len(placement.sites)} | {
        key: share and round(share, 2) for key, share in shares.items()
    }


def _spread(name: str, spread: Spread, digits: int) -> Row:
    return {name + ending: round(value, digits) for ending, value in zip(("", "_min", "_max"), spread, strict=True)}


def _place(position: Position, prefix: str = "") -> Row:
    return {f"{prefix}lat": round(position.lat, 7), f"{prefix}lon": round(position.lon, 7)}


def _csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(rows[0])
    writer.writerows([inert(cell) if isinstance(cell, str) else cell for cell in row.values()] for row in rows)
    return text.getvalue().encode()
