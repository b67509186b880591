from dataclasses import replace

import numpy as np
import pytest

from airlane.verify_files import measure_files
from core.aircraft import Envelope
from core.formats.flights import FlightRecord, Status, flight_line
from tests.support.files import saved, track


def hovering(id, height_m, ground_m):
    sortie = track([(0, 0, 0, height_m), (10, 0, 0, height_m)])
    return FlightRecord(id, Status.APPROVED, (sortie,), ground_amsl_m=(np.full(len(sortie), ground_m),))


def measured(folder, *records):
    return measure_files([saved(folder, b"".join(map(flight_line, records)))])[0]


@pytest.mark.parametrize(("height_m", "apart_m", "losses"), [(30, 20, 0), (50, 0, 1)])
def test_flights_over_terrain_are_compared_above_sea_level(tmp_path, height_m, apart_m, losses):
    found = measured(tmp_path, hovering("upper", 30, 820), hovering("lower", height_m, 800))
    assert (found.closest.distance_m, found.losses) == (pytest.approx(apart_m, abs=0.01), losses)


def test_only_the_newest_version_of_a_flight_is_judged(tmp_path):
    first, other = replace(hovering("a", 30, 0), operator="acme"), hovering("b", 30, 0)
    assert measured(tmp_path, first, other).losses == 1
    assert measured(tmp_path, first, other, replace(first, version=2, state="cancelled")).flights == 1
    assert measured(tmp_path, other, replace(first, version=2, status=Status.CONTINGENT)).losses == 1
    moved = measured(tmp_path, replace(hovering("a", 60, 0), operator="acme", version=2), first, other)
    assert (moved.flights, moved.losses) == (2, 0)


def test_an_aircraft_that_stops_on_high_ground_occupies_its_spot(tmp_path):
    sorties = track([(-30, 0, 0, 30), (-10, 0, 0, 0)]), track([(20, 0, 0, 0), (40, 0, 0, 30)])
    grounds = tuple(np.full(len(sortie), 800) for sortie in sorties)
    parked = FlightRecord("parked", Status.APPROVED, sorties, envelope=Envelope(5, 2.5), ground_amsl_m=grounds)
    assert measured(tmp_path, parked, replace(hovering("low", 12, 800), envelope=Envelope(5, 2.5))).envelopes.losses
