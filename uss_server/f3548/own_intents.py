"""This USS's flights and areas as operational intents, in the states that the standard allows."""

from dataclasses import replace
from typing import TypeAlias

from core.airspace.airspace import Airspace
from core.area_bookings import AreaBooking, AreaKey
from core.flights import Flight, FlightKey, FlightState
from core.intents import MAX_INTENT_VERTICES, Intent, Volume4D
from core.planning.flight_volumes import intent_of
from core.zones import corner_count
from uss_server.f3548.messages import NOMINAL
from uss_server.live.traffic import Traffic

Subject: TypeAlias = FlightKey | AreaKey
Booked: TypeAlias = Flight | AreaBooking


def booked_as(traffic: Traffic, subject: Subject) -> Booked | None:
    return traffic.areas.get(subject) if isinstance(subject, AreaKey) else traffic.flights.get(subject)


def has_same_intent(one: Booked | None, other: Booked | None) -> bool:
    """Without working out the volumes."""
    if isinstance(one, Flight) and isinstance(other, Flight):
        return _basis(one) == _basis(other)
    if isinstance(one, AreaBooking) and isinstance(other, AreaBooking):
        return one.intent == other.intent
    return one is other


def intent_ahead(airspace: Airspace, booked: Booked | None, now_s: float) -> Intent | None:
    """Without the volumes that have ended, which may not be published. None if that leaves none."""
    if booked is None:
        return None
    intent = booked.intent if isinstance(booked, AreaBooking) else intent_of(airspace, booked)

    def ahead(volumes: tuple[Volume4D, ...]) -> tuple[Volume4D, ...]:
        return tuple(volume for volume in volumes if volume.end_s > now_s)

    intent = replace(intent, volumes=ahead(intent.volumes), off_nominal_volumes=ahead(intent.off_nominal_volumes))
    return intent if intent.all_volumes else None


def in_state(intent: Intent, state: FlightState) -> Intent:
    """The same airspace, in the lists that the standard requires in this state."""
    volumes, off_nominal = intent.volumes, intent.off_nominal_volumes
    if state is not FlightState.NONCONFORMING or not (volumes and off_nominal):
        every = tuple(dict.fromkeys(off_nominal + volumes)) if volumes and off_nominal else intent.all_volumes
        if state in NOMINAL:
            volumes, off_nominal = every, ()
        elif state is FlightState.CONTINGENT:
            volumes, off_nominal = (), every
        elif 2 * sum(corner_count(volume.area) for volume in every) <= MAX_INTENT_VERTICES:
            volumes = off_nominal = every
        else:
            volumes, off_nominal = every[:1], every[1:] or every
    return replace(intent, volumes=volumes, off_nominal_volumes=off_nominal, state=state)


def _basis(flight: Flight) -> tuple[object, ...]:
    waits_for = flight.request if flight.hold_id else None
    return flight.state, flight.request.priority, flight.protected, flight.protected_during, waits_for, flight.plan
