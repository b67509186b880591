"""Which OpenStreetMap ways become lanes: osmnx's `drive` network, less what is not under open sky."""

from collections.abc import Callable, Collection

NOT_DRIVABLE = "not a road for cars"
NOT_PUBLIC = "private or service road"
NOT_OPEN = "tunnel or covered passage"
TAGS = ("highway", "area", "access", "motor_vehicle", "motorcar", "service", "tunnel", "covered")

_OTHER_HIGHWAYS = frozenset(
    {
        *("abandoned", "construction", "no", "planned", "proposed", "razed"),
        *("bridleway", "cycleway", "footway", "path", "pedestrian", "steps", "track"),
        *("bus_guideway", "corridor", "elevator", "escalator", "platform", "raceway", "rest_area", "services"),
    }
)
_SERVICES = frozenset({"alley", "driveway", "emergency_access", "parking", "parking_aisle", "private"})


def cause_to_drop(values: Callable[[str], Collection[str]]) -> str | None:
    """Why a way is no lane, or None if it is one. `values` gives what the way holds for a tag.

    A tag can have several values, since osmnx merges ways. One that would drop its own way drops them all.
    """
    if (
        not _OTHER_HIGHWAYS.isdisjoint(values("highway"))
        or "yes" in values("area")
        or "no" in (*values("motor_vehicle"), *values("motorcar"))
    ):
        return NOT_DRIVABLE
    if "service" in values("highway") or "private" in values("access") or not _SERVICES.isdisjoint(values("service")):
        return NOT_PUBLIC
    if any(value != "no" for value in (*values("tunnel"), *values("covered"))):
        return NOT_OPEN
    return None
