"""The `protected` member of a flights file: the airspace that is closed to others for an aircraft, and when."""

import math
from dataclasses import asdict
from typing import Any

from core import limits
from core.errors import InvalidInput
from core.formats.fields import as_list, as_number, known_members
from core.geo import MAX_MAP_RADIUS_M, Position
from core.zones import Circle, Polygon, Volume, Window

_BOUNDS = {"lower_m": 0.0, "upper_m": math.inf, "start": -math.inf, "end": math.inf}
"""What each stands for when it is left out."""


def protection_json(volume: Volume, during: Window | None) -> dict[str, Any]:
    area, during = volume.area, during or Window()
    shape = asdict(area) if isinstance(area, Circle) else {"outline": [asdict(corner) for corner in area.outline]}
    bounds = zip(_BOUNDS, (volume.lower_m, volume.upper_m, during.start_s, during.end_s), strict=True)
    return shape | {key: value for key, value in bounds if math.isfinite(value)}


def parse_protection(data: object) -> tuple[Volume, Window | None]:
    members = known_members(data, "protected", ("centre", "radius_m", "outline", *_BOUNDS))
    lower_m, upper_m, start_s, end_s = (
        as_number(members[key], f"protected.{key}") if key in members else default for key, default in _BOUNDS.items()
    )
    if not lower_m <= upper_m:
        raise InvalidInput("protected.upper_m", f"must be at least lower_m, {lower_m:g}, not {upper_m:g}")
    if start_s > end_s or any(
        math.isfinite(x) and not 0 <= x < limits.LATEST_TIME_S - 86_400 for x in (start_s, end_s)
    ):
        raise InvalidInput("protected", "start and end must be Unix seconds, in that order")
    area: Polygon | Circle
    if "outline" in members:
        area = Polygon(
            tuple(_position(x, "protected.outline") for x in as_list(members["outline"], "protected.outline"))
        )
        if len(area.outline) < 3:
            raise InvalidInput("protected.outline", "must have at least three positions")
    else:
        radius_m = as_number(members.get("radius_m"), "protected.radius_m")
        if not 0 < radius_m <= MAX_MAP_RADIUS_M:
            raise InvalidInput("protected.radius_m", f"must be above 0 and at most {MAX_MAP_RADIUS_M:,.0f}")
        area = Circle(_position(members.get("centre"), "protected.centre"), radius_m)
    during = Window(start_s, end_s)
    return Volume(area, lower_m, upper_m), None if during == Window() else during


def _position(data: object, field: str) -> Position:
    members = known_members(data, field, ("lat", "lon"))
    position = Position(*(as_number(members.get(key), f"{field}.{key}") for key in ("lat", "lon")))
    position.check(field)
    return position
