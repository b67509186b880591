"""Flies the demo's flights against its USS, on a clock that runs as fast as the machine allows."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from core.aircraft import AircraftProfile
from core.flights import Event, Flight, FlightKey, Track
from operator_client import AsyncClient
from operator_client.daemon.fleet import Fleet
from operator_client.daemon.weather import Weather

STEP_S = 1.0
"""Between reports. Each step begins with the newest versions, so this is within the USS's reaction time."""
WEATHER = Weather(seed=1, gust_mps=3.0)


@dataclass(slots=True)
class SimulatedClock:
    now_s: float

    def __call__(self) -> float:
        return self.now_s


def waits_for(zone_id: str, flight: Flight, now_s: float) -> bool:
    """Whether a zone holds a flight that has nothing left to fly, as when its client is inside."""
    return flight.hold_id == zone_id and all(sortie[-1, 0] < now_s for sortie in flight.plan.sorties)


class DemoFleets:
    """Every operator's aircraft. `clock` is the USS's too, and stands still between calls of `fly_until`."""

    def __init__(
        self,
        clock: SimulatedClock,
        authority: AsyncClient,
        operators: Mapping[str, AsyncClient],
        profile: AircraftProfile | None,
    ) -> None:
        self.events: list[Event] = []
        self._clock, self._authority = clock, authority
        self._cursor = 0
        self._open: dict[str, dict[str, Flight]] = {name: {} for name in operators}
        self._fleets = {name: Fleet(client, WEATHER, lambda _: None, profile) for name, client in operators.items()}
        self._flown: dict[FlightKey, list[tuple[float, ...]]] = defaultdict(list)

    @property
    def open_flights(self) -> list[Flight]:
        return [flight for flights in self._open.values() for flight in flights.values()]

    def flown_tracks(self) -> list[Track]:
        """Where each modelled aircraft really was, from its first take-off to its last landing, in true heights."""
        return [np.array(points) for points in self._flown.values()]

    async def fly_until(self, end_s: float) -> None:
        """Returns sooner if no flight is open."""
        await self.catch_up()
        while self._clock.now_s < end_s and any(self._open.values()):
            self._clock.now_s += STEP_S
            for name, fleet in self._fleets.items():
                await fleet.step(self._open[name], self._clock.now_s)
                ground = await fleet.ground()
                for id, at in fleet.true_positions().items():
                    true_m = at.height_m + ground.at(at.position)
                    self._flown[FlightKey(name, id)].append((at.time_s, at.position.lat, at.position.lon, true_m))
            await self.catch_up()

    async def catch_up(self) -> None:
        async for entry in self._authority.history(cursor=self._cursor, include_plans=True):
            self._cursor = entry.sequence
            self.events.append(entry.event)
            if (flight := entry.event.flight) and flight.state.is_open:
                self._open[flight.operator][flight.request.id] = flight
            elif flight:
                self._open[flight.operator].pop(flight.request.id, None)
