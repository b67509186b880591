"""A map's size and settings, and what building it dropped, for people and for programs."""

from dataclasses import asdict
from typing import Any

import numpy as np

from core.airspace.city import CityMap, Model
from core.maps.invariants import unit_edges
from core.maps.mapfile import fingerprint

PLANS_ONLY = "this map separates plans only; build it with --aircraft multicopter to separate real aircraft"


def map_facts(city: CityMap) -> dict[str, Any]:
    """What `airlane map info --json` prints."""
    starts, ends, _ = unit_edges(city)
    width_m, depth_m = np.ptp(city.points[:, :2], axis=0).tolist()
    top_m = city.points[:, 2].max() + (city.settings.layers - 1) * city.settings.spacing_m
    return {
        **asdict(city.settings),
        "top_m": float(top_m),
        "tick_s": city.settings.tick_s,
        "centre": asdict(city.origin),
        "width_m": round(width_m),
        "depth_m": round(depth_m),
        "length_m": round(float(np.linalg.norm(city.points[ends] - city.points[starts], axis=1).sum())),
        "lanes": len(city.lane_ways),
        "vertices": len(city.points),
        "edges": len(starts),
        "fingerprint": fingerprint(city),
        "attribution": city.attribution,
    }


def describe(facts: dict[str, Any]) -> str:
    """`map_facts` as aligned lines, with `dropped`, `islands` and `islands_m` if they were added."""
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
    return "{}, {floor_m:g} to {top_m:g} m above ground, ceiling {ceiling_m:g} m".format(layers, **facts)


def _count(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
