"""Adding, removing and expiring zones, with their events and the flights and areas that must follow."""

import math
from collections.abc import Mapping, Sequence

from core.errors import InvalidInput, WrongState
from core.flights import Event, EventKind, FlightKey
from core.zones import Zone
from uss_server.live import closed_airspace
from uss_server.live.areas import Areas
from uss_server.live.state import RESERVED_IDS, LiveState, zone_end_s


class Zones:
    def __init__(self, live: LiveState, areas: Areas) -> None:
        self._live, self._areas = live, areas

    def checked_as_new(self, zones: Sequence[Zone]) -> dict[str, Zone]:
        """The zones by their ids, each of which must be free."""
        added = {zone.id: zone for zone in zones}
        for zone in zones:
            if zone.id in self._live.zones or added[zone.id] is not zone:
                raise WrongState(f"there is already a zone {zone.id}")
            if zone.id in RESERVED_IDS:
                raise InvalidInput("zone.id", f"{zone.id} is reserved")
        return added

    def add(self, zones: Mapping[str, Zone], actor: str) -> list[FlightKey]:
        """Returns the flights that touch them."""
        live = self._live
        live.set_zones(zones)
        live.events += [Event(EventKind.ZONE_ADDED, live.now_s, actor, zone=zone) for zone in zones.values()]
        touched = closed_airspace.clear_zones(live, zones)
        self._areas.review_zones()
        return touched

    def remove(self, zone_ids: Sequence[str], actor: str) -> None:
        """With no actor, they have expired."""
        live, detail = self._live, "" if actor else "expired"
        live.events += [
            Event(EventKind.ZONE_REMOVED, live.now_s, actor, zone=live.zones[x], detail=detail) for x in zone_ids
        ]
        on_map = [zone_id for zone_id in zone_ids if zone_id in live.planner.closures]
        text = "hold {} is over" if on_map and live.is_weather_hold(on_map[0]) else "zone {} has opened"
        live.set_zones(dict.fromkeys(zone_ids))
        self._areas.review_zones()
        if on_map:
            closed_airspace.retry_waiting(live, text.format(on_map[0]), zones_opened=True)

    def expired(self, now_s: float) -> list[str]:
        """A zone closes whole ticks, so it goes when its last one has passed."""
        live, airspace = self._live, self._live.airspace
        if live.first_zone_end_s > now_s:
            return []
        ends_s = {zone_id: zone_end_s(zone) for zone_id, zone in live.zones.items()}
        live.first_zone_end_s = min(ends_s.values(), default=math.inf)
        return [zone_id for zone_id, end_s in ends_s.items() if end_s <= airspace.tick_at(now_s) * airspace.tick_s]
