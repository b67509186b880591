"""A map's size and settings, and what building it dropped, for people and for programs."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from core.airspace.city import CityMap, Model
from core.airspace.obstacles import ObstacleKind, Obstacles
from core.airspace.terrain import Terrain
from core.geo import MEAN_RADIUS_M
from core.maps.closures import tally
from core.maps.invariants import unit_edges
from core.maps.mapfile import fingerprint

PLANS_ONLY = "this map separates plans only; build it with --aircraft multicopter to separate real aircraft"


def map_facts(city: CityMap) -> dict[str, Any]:
    """What `airlane map info --json` prints."""
    starts, ends, _ = unit_edges(city)
    width_m, depth_m = np.ptp(city.points[:, :2], axis=0).tolist()
    layers = np.arange(city.settings.layers)
    heights_m = city.points[:, 2:] + layers * city.settings.spacing_m
    top_m = heights_m.max(initial=0, where=city.closed.nodes[:, None] >> layers & 1 == 0 if city.closed else True)
    return {
        **asdict(city.settings),
        "top_m": float(top_m),
        "tick_s": city.settings.tick_s,
        "centre": asdict(city.origin),
        "width_m": round(width_m),
        "depth_m": round(depth_m),
        "length_m": round(float(np.linalg.norm(city.true_points[ends] - city.true_points[starts], axis=1).sum())),
        "lanes": len(city.lane_ways),
        "vertices": len(city.points),
        "edges": len(starts),
        "terrain": _terrain_facts(city, city.terrain) if city.terrain else None,
        "obstacles": _obstacle_facts(city.obstacles) if city.obstacles else None,
        "closed": tally(city, city.closed)._asdict() if city.closed else None,
        "fingerprint": fingerprint(city),
        "attribution": city.attribution,
    }


def _terrain_facts(city: CityMap, terrain: Terrain) -> dict[str, Any]:
    return {
        "lowest_m": round(float(city.vertex_ground_m.min()), 1),
        "highest_m": round(float(city.vertex_ground_m.max()), 1),
        "points": terrain.amsl_m.size,
        "step_m": round(math.radians(terrain.lat_step) * MEAN_RADIUS_M, 1),
        "geoid_m": terrain.geoid_m,
    }


def _obstacle_facts(obstacles: Obstacles) -> dict[str, Any]:
    kinds = [ObstacleKind(kind).label for kind in np.unique(obstacles.kinds).tolist()]
    return {"clearance_m": obstacles.clearance_m, "prisms": len(obstacles.kinds), "kinds": kinds}


def describe(facts: dict[str, Any]) -> str:
    """`map_facts` as aligned lines, with `dropped`, `islands`, `islands_m` and the `Findings` if they were added."""
    rows = [
        ("area", "{:.1f} x {:.1f} km around {lat:.5f},{lon:.5f}".format(*_size_km(facts), **facts["centre"])),
        ("lanes", f"{facts['length_m'] / 1000:,.1f} km in {_count(facts['lanes'], 'lane')}"),
        ("unit graph", "{vertices:,} vertices, {edges:,} edges".format(**facts)),
        ("airspace", _airspace(facts)),
        ("motion", "{separation_m:g} m apart, {speed_mps:g} m/s, climbing at {climb_mps:g} m/s".format(**facts)),
        ("aircraft", _aircraft(facts["aircraft"])),
    ]
    for name, datum in (("ground_amsl_m", "mean sea level"), ("ground_wgs84_m", "the WGS84 ellipsoid")):
        if facts[name] is not None:
            rows.append(("ground", f"{facts[name]:g} m above {datum}"))
    rows += _surroundings(facts)
    if "dropped" in facts:
        losses = [f"{count:,} x {cause}" for cause, count in facts["dropped"].items()]
        if facts["islands"]:
            losses.append(f"{facts['islands']:,} x disconnected part, {facts['islands_m'] / 1000:,.2f} km in all")
        rows += [("dropped", loss) for loss in losses or ["nothing"]]
    rows += [("note", notice) for notice in facts.get("notices", ())]
    rows.append(("fingerprint", facts["fingerprint"]))
    if facts["attribution"]:
        rows.append(("data", facts["attribution"]))
    return "\n".join(f"  {name:<12} {text}" for name, text in rows)


def _surroundings(facts: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if terrain := facts["terrain"]:
        yield (
            "terrain",
            "{lowest_m:,.0f} to {highest_m:,.0f} m above sea level, a point every {step_m:g} m".format(**terrain),
        )
        unknown = "not stated, so heights above the ellipsoid are unknown; see --geoid"
        yield "geoid", unknown if terrain["geoid_m"] is None else f"{terrain['geoid_m']:g} m above the WGS84 ellipsoid"
    if obstacles := facts["obstacles"]:
        counted = [_count(count, kind) for kind, count in facts.get("structures", {}).items()]
        kinds = ", ".join(counted or [f"{kind}s" for kind in obstacles["kinds"]])
        yield "obstacles", f"{kinds}; clearance {obstacles['clearance_m']:g} m"
    if unknown_count := facts.get("buildings_without_height"):
        yield "no height", f"{_count(unknown_count, 'building')}; see --building-height"
    if closed := facts["closed"]:
        shares = closed["moves"] / facts["edges"] / facts["layers"], closed["spots"] / facts["vertices"]
        yield "closed", "{} ({:.0%} of moves, {:.0%} of spots)".format(_tally(closed), *shares)
    for cause, counts in facts.get("closed_by", {}).items():
        yield "closed", f"by {cause}: {_tally(counts)}"
    if (apart := facts.get("cut_off")) and apart["parts"]:
        yield (
            "cut off",
            f"{_count(apart['parts'], 'part')}, {apart['lane_m'] / 1000:,.2f} km, {_count(apart['spots'], 'spot')}",
        )


def _tally(counts: dict[str, int]) -> str:
    moves, spots = _count(counts["moves"], "move"), _count(counts["spots"], "take-off spot")
    return f"{moves}, {counts['lane_m'] / 1000:,.2f} km on every layer, {spots}"


def _aircraft(profile: dict[str, Any] | None) -> str:
    if profile is None:
        return f"ideal: {PLANS_ONLY}"
    return "{name}, within {envelope_horizontal_m:g} m across and {envelope_vertical_m:g} m in height".format(**profile)


def _size_km(facts: dict[str, Any]) -> tuple[float, float]:
    return facts["width_m"] / 1000, facts["depth_m"] / 1000


def _airspace(facts: dict[str, Any]) -> str:
    if facts["model"] is Model.PAPER:
        return "the paper's flat model, for comparison only"
    layers = _count(facts["layers"], "layer")
    return "{}, {floor_m:g} to {top_m:.4g} m above ground, ceiling {ceiling_m:g} m".format(layers, **facts)


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
