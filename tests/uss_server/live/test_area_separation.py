"""Flights and areas booked at random keep the separation, judged by sampling with none of the USS's geometry."""

import random
from dataclasses import replace

import numpy as np
import pytest

from core.airspace.airspace import Airspace
from core.area_bookings import AreaBooking, AreaKey, AreaRequest
from core.intents import Intent
from core.maps.lane_heights import follow_ground
from core.planning.flight_volumes import intent_of
from core.requests import Priority
from core.volumes import intersect
from core.zones import Circle, Polygon, Volume
from tests.support.airspaces import NOW_S
from tests.support.areas import position
from tests.support.hills import terrain_of
from tests.support.live import Scene, grid_airspace
from uss_server.live.traffic import Traffic


def flat(east_m, north_m):
    return 0 * east_m


def hillside(east_m, north_m):
    return 500 + 0.08 * east_m - 0.03 * north_m


def random_area(chance, city, id):
    """A request, and the distance over the ground from it of points in metres."""
    centre, half_m = (
        np.array([chance.uniform(-200, 200) for _ in "xy"]),
        np.array([chance.uniform(5, 45) for _ in "xy"]),
    )
    turn = chance.uniform(0, np.pi)
    axes, is_circle = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]), chance.random() < 0.5
    corners = centre + (half_m * [(-1, -1), (1, -1), (1, 1), (-1, 1)]) @ axes

    def distance_m(points):
        if is_circle:
            return np.maximum(np.linalg.norm(points - centre, axis=1) - half_m[0], 0)
        return np.linalg.norm(np.maximum(np.abs((points - centre) @ axes.T) - half_m, 0), axis=1)

    outline = Polygon(tuple(position(city, *corner) for corner in corners))
    lower_m, start_s = chance.choice([0, 0, 35, 55]), NOW_S + chance.uniform(0, 300)
    area = Circle(position(city, *centre), float(half_m[0])) if is_circle else outline
    volume = Volume(area, lower_m, lower_m + chance.uniform(10, 60))
    priority = chance.choice(list(Priority))
    return AreaRequest(id, (volume,), start_s, start_s + chance.uniform(20, 200), priority), distance_m


def as_level(request, distance_m, ground):
    """The floor over the area's lowest ground, and the ceiling over its highest."""
    [volume], points = request.volumes, np.mgrid[-270:270:2, -270:270:2].reshape(2, -1).T
    ground_m = ground(*points[distance_m(points) == 0].T)
    return volume.lower_m + ground_m.min(), volume.upper_m + ground_m.max()


def gap_m(city, ground, flight, request, distance_m, levels_m):
    """Between the flight's envelope and what was asked, ten times a second."""
    envelope, gaps_m = flight.plan.envelope, [np.inf]
    for sortie in flight.plan.sorties:
        times_s = np.arange(sortie[0, 0], sortie[-1, 0], 0.1)
        times_s = times_s[(request.start_s - envelope.time_s < times_s) & (times_s < request.end_s + envelope.time_s)]
        lat, lon, height_m = (np.interp(times_s, sortie[:, 0], sortie[:, axis]) for axis in (1, 2, 3))
        points = city.frame.to_metres(lat, lon).reshape(-1, 2)
        across_m, true_m = distance_m(points) - envelope.horizontal_m, height_m + ground(*points.T)
        up_m = np.maximum(levels_m[0] - true_m, true_m - levels_m[1]) - envelope.vertical_m
        gaps_m += np.hypot(across_m.clip(0), up_m.clip(0)).tolist()
    return min(gaps_m)


@pytest.mark.parametrize("ground", [flat, hillside])
def test_flights_keep_the_separation_from_areas(aircraft, ground):
    chance, airspace = random.Random(16), grid_airspace(aircraft=aircraft)
    if ground is hillside:
        airspace = Airspace(follow_ground(airspace.city, terrain_of(airspace.city, hillside)))
    scene, city, areas, flights, rejected = Scene(traffic=Traffic(airspace)), airspace.city, {}, [], 0
    for number in range(90):
        if number % 3:
            ends = [(chance.randrange(-200, 201, 100), chance.randrange(-200, 201, 100)) for _ in "ab"]
            fields = {"after_s": chance.uniform(0, 300), "time_margin_s": chance.choice([0, 0, 3])}
            flights.append(scene.book(*ends, id=f"f{number}", **fields))
            continue
        request, distance_m = random_area(chance, city, f"a{number}")
        request = replace(request, start_s=max(request.start_s, scene.now_s), end_s=request.end_s + 60)
        intent = Intent(scene.traffic.area_geometry.volumes_for(request, scene.now_s), priority=request.priority)
        booked = scene.traffic.book_area(AreaKey("rival", request.id), intent, scene.now_s, request=request)
        rejected += not isinstance(booked, AreaBooking)
        areas[request.id] = request, distance_m, as_level(request, distance_m, ground)
        scene.wait(2)
    scene.commit()
    latest = {event.flight.key: event.flight for event in scene.events if event.flight}
    flown = [flight for flight in latest.values() if flight.state != "cancelled"]
    gaps_m = [gap_m(city, ground, flight, *areas[key.id]) for key in scene.traffic.areas for flight in flown]
    assert 10 - 1e-3 <= min(gaps_m) < 25
    assert min(len(scene.traffic.areas), rejected) >= 3
    assert len(flown) >= 50
    held = [volume for area in scene.traffic.areas.values() for volume in area.intent.volumes]
    assert not any(intersect(held, intent_of(airspace, flight).volumes) for flight in flown)
    assert any(event.kind == "displaced" for event in scene.events)
