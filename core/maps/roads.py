"""Which OpenStreetMap ways become lanes: public roads for cars, under open sky."""

import re
from collections.abc import Callable, Collection

NOT_DRIVABLE = "not a road for cars"
NOT_PUBLIC = "private or service road"
NO_ACCESS = "road closed to all (access=no)"
NOT_OPEN = "tunnel or covered passage"
UNDERGROUND = "underground or indoor road"
TAGS = (
    *("highway", "area", "access", "motor_vehicle", "motorcar", "service"),
    *("tunnel", "covered", "location", "indoor", "level", "layer", "cutting"),
)

_ROADS = frozenset(
    {
        *(
            f"{road}{link}"
            for road in ("motorway", "trunk", "primary", "secondary", "tertiary")
            for link in ("", "_link")
        ),
        *("unclassified", "residential", "living_street", "road", "service"),
    }
)
_SERVICES = frozenset({"alley", "driveway", "emergency_access", "parking", "parking_aisle", "private"})
_BELOW_ZERO = re.compile(r"-[1-9].*")


def cause_to_drop(values: Callable[[str], Collection[str]]) -> str | None:
    """Why a way is no lane, or None if it is one. `values` gives what the way holds for a tag.

    A tag can have several values, since osmnx merges ways. One that would drop its own way drops them all.
    """
    if (
        not _ROADS.issuperset(values("highway"))
        or "yes" in values("area")
        or "no" in (*values("motor_vehicle"), *values("motorcar"))
    ):
        return NOT_DRIVABLE
    if "service" in values("highway") or "private" in values("access") or not _SERVICES.isdisjoint(values("service")):
        return NOT_PUBLIC
    if any(value != "no" for value in (*values("tunnel"), *values("covered"))):
        return NOT_OPEN
    if "no" in values("access"):
        return NO_ACCESS
    return UNDERGROUND if _is_underground(values) else None


def _is_underground(values: Callable[[str], Collection[str]]) -> bool:
    """Layer -1 alone is an open road that passes under another. A deeper one must say that it is open."""
    is_deep = any(_BELOW_ZERO.fullmatch(layer) and layer != "-1" for layer in values("layer"))
    return (
        not {"underground", "underwater", "indoor"}.isdisjoint(values("location"))
        or "yes" in values("indoor")
        or any(map(_BELOW_ZERO.fullmatch, values("level")))
        or (is_deep and not (values("tunnel") or values("cutting")))
    )
