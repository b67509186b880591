"""Terrain and closed moves for tests: made from a formula or a seed, or read from an SRTM tile."""

import zipfile
from contextlib import suppress
from dataclasses import replace

import numpy as np

from core.airspace.city import ClosedMoves
from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.maps.lane_heights import follow_ground


def terrain_of(city, elevation_m, *, step_m=30.0):
    """A grid under a map, from a function of metres east and north."""
    corners = [city.points[:, :2].min(axis=0) - 100, city.points[:, :2].max(axis=0) + 100]
    (south, west), (north, east) = city.frame.to_degrees(corners)
    columns, rows = np.ceil((corners[1] - corners[0]) / step_m).astype(int) + 1
    lat, lon = np.meshgrid(np.linspace(south, north, rows), np.linspace(west, east, columns), indexing="ij")
    grid = np.broadcast_to(elevation_m(*np.moveaxis(city.frame.to_metres(lat, lon), -1, 0)), lat.shape)
    return Terrain(south, west, (north - south) / (rows - 1), (east - west) / (columns - 1), grid.astype(np.float32))


def random_terrain(random, city):
    """A hillside of any steepness, with bumps."""
    numbers, steepness = np.random.default_rng(random.getrandbits(32)), random.choice([0.05, 0.2, 0.4, 0.7])
    tilt, bumps_m = steepness * np.exp(2j * np.pi * random.random()), random.choice([0, 2, 6])
    return terrain_of(city, lambda x, y: 900 + tilt.real * x + tilt.imag * y + numbers.normal(0, bumps_m, x.shape))


def _on_random_terrain(random, city):
    """A few hillsides are too steep for any lane."""
    for _ in range(5):
        with suppress(InvalidInput):
            return follow_ground(city, random_terrain(random, city))
    return follow_ground(city, random_terrain(random, city))


def with_closed(city, **more):
    """Close more moves, given as fields of `ClosedMoves`."""
    count, slots = len(city.points), len(city.lane_vertices)
    nothing = ClosedMoves(*(np.zeros(size, np.int32) for size in (count, count, slots)), np.zeros(count, np.bool_))
    fields = (city.closed or nothing)._asdict()
    return replace(
        city, closed=ClosedMoves(*((x | more.get(name, False)).astype(x.dtype) for name, x in fields.items()))
    )


def random_hills(random, city, *, flat_share=0.25):
    """A flat map with random terrain, random closed moves, or both."""
    if random.random() >= flat_share:
        city = replace(
            city, settings=replace(city.settings, ceiling_m=city.points[:, 2].max() + random.choice([75, 99]))
        )
        city = _on_random_terrain(random, city)
    numbers, share = (
        np.random.default_rng(random.getrandbits(32)),
        random.choice([0, 0.03, 0.1] if city.terrain else [0.1]),
    )

    def layers(count):
        return (numbers.random((count, city.settings.layers)) < share) @ (1 << np.arange(city.settings.layers))

    count = len(city.points)
    columns, edges = numbers.random(count) < 2 * share, layers(len(city.lane_vertices))
    return with_closed(city, nodes=layers(count), climbs=layers(count) | layers(count), edges=edges, columns=columns)


def srtm_tile(path):
    """A zipped tile of 3 arc seconds in the north-east, with each void at the height of the point before it."""
    with zipfile.ZipFile(path) as archive:
        heights = np.frombuffer(archive.read(archive.namelist()[0]), ">i2")
    known = np.maximum.accumulate(np.where(heights > -1000, np.arange(len(heights)), 0))
    grid = heights[known].reshape(1201, 1201)[::-1].astype(np.float32)
    return Terrain(int(path.name[1:3]), int(path.name[4:7]), 1 / 1200, 1 / 1200, grid)
