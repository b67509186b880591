"""Flies all of an operator's flights in simulation, and reports them to the USS."""

import logging
from collections.abc import Callable

from core.aircraft import AircraftProfile
from core.errors import NotFound, StaleVersion, WrongState
from core.flights import Flight, FlightState, Telemetry
from operator_client.client import AsyncClient
from operator_client.daemon.aircraft import Aircraft
from operator_client.daemon.modelled_aircraft import ModelledAircraft
from operator_client.daemon.weather import Weather
from operator_client.ground import Ground
from operator_client.values import Report, ReportReply

log = logging.getLogger("airlane.agent")


class Fleet:
    """`on_flight` hears of each version that the USS answers with. `profile` is the map's; None is ideal."""

    def __init__(
        self,
        client: AsyncClient,
        weather: Weather,
        on_flight: Callable[[Flight], None],
        profile: AircraftProfile | None = None,
    ) -> None:
        self._client, self._weather, self._on_flight = client, weather, on_flight
        self._profile = profile
        self._aircraft: dict[str, Aircraft] = {}
        self._ground: Ground | None = None
        self._refused: set[str] = set()
        """The flights whose last report the USS did not use."""

    @property
    def report_every_s(self) -> float:
        """A real aircraft must have a new version within the USS's reaction time, which is a second."""
        return 1.0 if self._profile is None else 0.5

    def true_positions(self) -> dict[str, Telemetry]:
        """Where each modelled aircraft really is, which differs from what it reports."""
        return {id: one.truth() for id, one in self._aircraft.items() if isinstance(one, ModelledAircraft)}

    async def ground(self) -> Ground:
        """That of the USS's map. Every height that an aircraft gives is above it."""
        if self._ground is None:
            self._ground = Ground((await self._client.airspace()).terrain)
        return self._ground

    async def step(self, flights: dict[str, Flight], now_s: float) -> None:
        """Move every aircraft to `now_s`, send one batch of telemetry, and end the flights that have landed.

        `flights` holds the newest version of each open flight.
        """
        self._aircraft = {id: aircraft for id, aircraft in self._aircraft.items() if id in flights}
        reports = []
        for id, flight in list(flights.items()):
            aircraft = self._aircraft.get(id) or await self._launch(flight, now_s)
            if aircraft is None:
                continue
            # After an outage the aircraft first says where its old plan has taken it.
            if not flight.link_lost:
                aircraft.receive(flight, now_s)
            telemetry = aircraft.fly(now_s)
            if telemetry is not None and not aircraft.is_silent(now_s):
                reports.append(Report(id, telemetry, aircraft.flight.version))
        self._refused &= flights.keys()
        for reply in await self._client.report(reports):
            aircraft = self._aircraft[reply.id]
            if reply.flight is not None:
                aircraft.receive(reply.flight, now_s)
                self._on_flight(reply.flight)
            self._note_refusal(reply)
            if aircraft.is_done and reply.state is not None and reply.state.is_open:
                await self._end(aircraft.flight)

    def _note_refusal(self, reply: ReportReply) -> None:
        if reply.error and reply.id not in self._refused:
            self._refused.add(reply.id)
            log.warning("%s: telemetry refused: %s", reply.id, reply.error)
        elif not reply.error and reply.id in self._refused:
            self._refused.remove(reply.id)
            log.info("%s: telemetry is accepted again", reply.id)

    async def _launch(self, flight: Flight, now_s: float) -> Aircraft | None:
        sorties, last, ground = flight.plan.sorties, None, await self.ground()
        if flight.state is FlightState.ACCEPTED and (not sorties or now_s < sorties[0][0, 0]):
            return None
        if not sorties or sorties[-1][-1, 3] > 0:
            last = await self._client.last_report(flight.request.id)
        if self._profile is None:
            aircraft = Aircraft(flight, self._weather, sorties[0][0, 0] if sorties else now_s, last, ground)
        elif sorties or last is not None:
            aircraft = ModelledAircraft(flight, self._weather, self._profile, now_s, last, ground)
        else:
            return None
        self._aircraft[flight.request.id] = aircraft
        return aircraft

    async def _end(self, flight: Flight) -> None:
        try:
            self._on_flight(await self._client.end(flight.request.id, version=flight.version))
        except (NotFound, StaleVersion, WrongState) as error:
            log.debug("%s: not ended: %s", flight.request.id, error)
