"""Seeded random requests and deliveries, as the paper's studies draw them.

A workload depends on the streets and the seed alone, so maps of one source get the same positions whatever
their model, layers and floor. On a map with closed moves, positions are drawn only from where aircraft can land.
"""

import math
from collections.abc import Callable
from enum import StrEnum
from functools import partial
from itertools import pairwise

import numpy as np
from scipy.cluster.vq import kmeans
from scipy.spatial import KDTree

from airlane.street_distances import StreetDistances
from core.airspace.city import CityMap
from core.airspace.moves import open_layers
from core.arrays import Ints
from core.errors import InvalidInput
from core.geo import Position
from core.requests import Deadline, Delivery, Group, GroupRequest, Limit, Stop

KMEANS_STARTS = 8


class Draw(StrEnum):
    """Which random waypoints a request may have."""

    LEGS = "legs"
    """Some route through them has every leg within the limit by street."""
    JUNCTIONS = "junctions"
    """The same, and each is at an end of a lane."""
    TOTAL = "total"
    """Some route through them is within the sum of the legs' limits."""


class Timing(StrEnum):
    """How a request states the time that its legs may take."""

    LEGS = "legs"
    RUNNING = "running"
    """Each group has a deadline, so a leg may use the time that those before it saved."""
    TOTAL = "total"
    """Only the last group has one."""


def landing_spots(city: CityMap) -> Ints:
    """The vertices where aircraft may take off and land, in order."""
    return np.flatnonzero(open_layers(city).columns)


def group_requests(
    city: CityMap,
    *,
    count: int,
    groups: int,
    group_size: int = 1,
    rate_per_s: float = 5.0,
    leg_s: float = 200.0,
    start_s: float,
    seed: int,
    near_m: float | None = None,
    prefix: str = "request",
    draw: Draw = Draw.LEGS,
    timing: Timing = Timing.LEGS,
) -> list[GroupRequest]:
    """Requests whose legs may each take `leg_s`, the first counted from the request's start.

    Waypoints are random spots. By default a group is drawn again until it continues some route on which every leg is
    within `leg_s` by street, so with no traffic the paper's model admits every request. Changing layers takes
    time on top of that. `near_m` keeps each request within that distance of a random spot of its own: at
    1,800 m the legs on a large map are as long as on downtown Miami.
    """
    if groups < 2 or group_size < 1:
        raise InvalidInput("groups", f"a request needs 2 groups of 1 waypoint, not {groups} of {group_size}")
    if not 0 <= leg_s < math.inf:
        raise InvalidInput("leg_s", f"must be a duration, not {leg_s}")
    if near_m is not None and not near_m > 0:
        raise InvalidInput("near_m", f"must be above 0, not {near_m}")
    random = np.random.default_rng(seed)
    most_edges = math.floor(leg_s / city.settings.tick_s) * (groups - 1 if draw is Draw.TOTAL else 1)
    streets, spots = StreetDistances(city, most_edges), landing_spots(city)
    pool = spots = np.intersect1d(spots, streets.junctions) if draw is Draw.JUNCTIONS else spots
    tree = KDTree(city.points[spots, :2])
    limits = tuple(Limit(group, group + 1, leg_s) for group in range(1, groups - 1) if timing is Timing.LEGS)
    due = {Timing.LEGS: [1], Timing.RUNNING: range(1, groups), Timing.TOTAL: [groups - 1]}[timing]
    deadlines = tuple(Deadline(group, group * leg_s) for group in due)
    draw_groups = _draw_whole if draw is Draw.TOTAL else _draw_by_leg
    requests = []
    for number, request_start_s in enumerate(_starts_s(count, rate_per_s, start_s)):
        if near_m is not None:
            pool = spots[np.sort(tree.query_ball_point(random.choice(tree.data), near_m, return_sorted=False))]
        drawn = draw_groups(partial(_draw_group, random, pool, group_size), groups, streets)
        waypoint_groups = tuple(Group(tuple(map(city.position, vertices))) for vertices in drawn)
        requests.append(GroupRequest(f"{prefix}-{number}", waypoint_groups, request_start_s, limits, deadlines))
    return requests


def deliveries(
    city: CityMap,
    *,
    count: int,
    warehouses: int,
    chargers: int,
    rate_per_s: float,
    start_s: float,
    seed: int,
    battery_s: float = 250.0,
    client_deadline_s: float | None = 250.0,
    return_deadline_s: float | None = 1000.0,
    charge_s: float = 30.0,
    drop: Stop = Stop.LAND,
    drop_s: float = 0.0,
    max_charges: int = 1,
    prefix: str = "order",
) -> list[Delivery]:
    """Orders to random clients from random warehouses, with the limits of the paper's Table 6.

    For one seed the clients are the same whatever the other counts, and more warehouses include the fewer.
    """
    spots = landing_spots(city)
    if not 1 <= warehouses <= len(spots):
        raise InvalidInput("warehouses", f"must be from 1 to {len(spots):,}, not {warehouses}")
    for_sites, for_clients = np.random.default_rng(seed).spawn(2)
    sites = tuple(map(city.position, spots[for_sites.permutation(len(spots))[:warehouses]]))
    stations = place_chargers(city, chargers)
    return [
        Delivery(
            f"{prefix}-{number}",
            city.position(int(spots[for_clients.integers(len(spots))])),
            sites,
            battery_s,
            chargers=stations,
            start_s=order_start_s,
            charge_s=charge_s,
            client_deadline_s=client_deadline_s,
            return_deadline_s=return_deadline_s,
            drop=drop,
            drop_s=drop_s,
            max_charges=max_charges,
        )
        for number, order_start_s in enumerate(_starts_s(count, rate_per_s, start_s))
    ]


def place_chargers(city: CityMap, count: int) -> tuple[Position, ...]:
    """The landing spots nearest to the `count` k-means of all of them (section V-C)."""
    spots = landing_spots(city)
    places = city.points[spots, :2]
    if not 0 <= count <= len(places):
        raise InvalidInput("chargers", f"must be from 0 to {len(places):,}, not {count}")
    if count == 0:
        return ()
    random = np.random.default_rng(0)
    trials = [kmeans(places, random.choice(places, count, replace=False), thresh=0.01) for _ in range(KMEANS_STARTS)]
    # A trial loses a mean whose cluster empties.
    means, _ = min(trials, key=lambda trial: (-len(trial[0]), trial[1]))
    return tuple(city.position(int(spots[np.linalg.norm(places - mean, axis=1).argmin()])) for mean in means)


def _starts_s(count: int, rate_per_s: float, start_s: float) -> list[float]:
    """Evenly spaced, rounded down to whole seconds from `start_s`."""
    if not 0 < rate_per_s < math.inf:
        raise InvalidInput("rate_per_s", f"must be above 0, not {rate_per_s}")
    return [float(start_s + math.floor(round(number / rate_per_s, 6))) for number in range(count)]


def _draw_group(random: np.random.Generator, pool: Ints, size: int) -> list[int]:
    vertices: list[int] = pool[random.choice(len(pool), min(size, len(pool)), replace=False)].tolist()
    return vertices


def _draw_by_leg(draw: Callable[[], list[int]], groups: int, streets: StreetDistances) -> list[list[int]]:
    drawn = [draw()]
    reached = drawn[0]
    while len(drawn) < groups:
        group = draw()
        if onward := [end for end in group if any(streets.edges(x, end) <= streets.most_edges for x in reached)]:
            drawn.append(group)
            reached = onward
    return drawn


def _draw_whole(draw: Callable[[], list[int]], groups: int, streets: StreetDistances) -> list[list[int]]:
    while True:
        drawn = [draw() for _ in range(groups)]
        totals = [0.0] * len(drawn[0])
        for starts, ends in pairwise(drawn):
            totals = [
                min(x + streets.edges(start, end) for start, x in zip(starts, totals, strict=True)) for end in ends
            ]
        if min(totals) <= streets.most_edges:
            return drawn
