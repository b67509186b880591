"""Exported missions against elevation models and obstacles, read by code that shares nothing with the product."""

import json
import os
import re
import zipfile
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from random import Random

import numpy as np
import osmium
import pytest
import shapely
from pymavlink import mavwp
from pyproj import Proj
from scipy.interpolate import RegularGridInterpolator
from typer.testing import CliRunner

from airlane.cli.main import app
from core.maps.mapfile import load_map
from tests.support.elevation_files import hgt_bytes
from tests.support.shared import shared
from tests.support.streets import HOME, ROAD, osm_xml

FLOOR_M, CEILING_M, CLEARANCE_M = 30, 120, 5
WAYPOINT, LOITER, LAND, TAKE_OFF, ABOVE_HOME = 16, 19, 21, 22, 3
NEAR_SPOT_M = 10
"""This near to where it takes off or lands, an aircraft may be under the floor."""
START = datetime(2027, 1, 5, tzinfo=UTC)
FLIGHTS_A_PLACE = int(os.environ.get("AIRLANE_TEST_FLIGHTS", "20"))


def airlane(*words):
    result = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code in (0, 2), result.output
    return result.stdout


def read_tile(path):
    """A function from rows of (lon, lat) to metres above sea level. It gives NaN near a void."""
    with zipfile.ZipFile(path) as archive:
        grid = np.frombuffer(archive.read(archive.namelist()[0]), ">i2").reshape(1201, 1201)
    south = int(path.name[1:3]) * (1 if path.name[0] == "N" else -1)
    west = int(path.name[4:7]) * (1 if path.name[3] == "E" else -1)
    axis = np.linspace(0, 1, 1201)
    return RegularGridInterpolator((west + axis, south + axis), np.where(grid == -32768, np.nan, grid)[::-1].T)


def tagged_height_m(tags):
    """Low estimates where nothing is stated, or None for what is no obstacle."""
    if tags.get("location") == "underground":
        return None
    if tags.get("building", tags.get("building:part", "no")) != "no":
        usual_m = 3 * float(tags.get("building:levels", 3))
    elif tags.get("man_made") in ("mast", "tower", "crane", "chimney"):
        usual_m = 30
    elif tags.get("power") in ("line", "minor_line") or tags.get("aerialway", "").endswith(("lift", "gondola", "car")):
        usual_m = 12
    elif tags.get("bridge", "no") != "no":
        usual_m = 6
    else:
        return None
    return float(re.sub(" ?m", "", tags["height"])) if "height" in tags else usual_m


def read_obstacles(path):
    """Each is a shape in degrees, and its height."""
    factory = osmium.geom.WKBFactory()
    for element in osmium.FileProcessor(str(path)).with_areas().with_filter(osmium.filter.EmptyTagFilter()):
        tags, shape = dict(element.tags), None
        height_m, is_building = tagged_height_m(tags), "building" in tags or "building:part" in tags
        if element.is_node():
            shape = shapely.Point(element.lon, element.lat)
        elif element.is_area() and height_m and is_building and element.num_rings()[0]:
            shape = shapely.from_wkb(factory.create_multipolygon(element))
        elif element.is_way() and not is_building and all(node.location.valid() for node in element.nodes):
            line = [(node.lon, node.lat) for node in element.nodes]
            shape = shapely.LineString(line) if len(line) > 1 else None
        if shape and height_m:
            yield shape, height_m


def fly(folder, source, count, *flags):
    """Book flights between random vertices up to 2 km apart. Their missions, as rows of (lon, lat, up)."""
    city, orders, flights = folder / "city", folder / "orders.jsonl", folder / "flights.jsonl"
    airlane("map", "build", source, "--aircraft", "multicopter", "-o", city, *flags)
    random, points, lines = Random(1), load_map(city).degrees, []
    for number in range(4 * count // 3 + 8):
        start = random.choice(points)
        end = random.choice(points[np.abs(points - start).max(axis=1) < 0.018])
        groups = [{"waypoints": [{"lat": lat, "lon": lon}]} for lat, lon in (start, end)]
        # Flights that meet use the upper layers.
        start_at = (START + timedelta(seconds=15 * number)).isoformat()
        lines.append(json.dumps({"id": f"flight-{number}", "start": start_at, "groups": groups}))
    orders.write_text("\n".join(lines))
    airlane("simulate", orders, "--map", city, "--out", flights)
    approved = [line for line in flights.read_text().splitlines() if json.loads(line)["status"] == "approved"]
    assert len(approved) >= count
    half = count // 2
    for chosen, options in ((approved[:half], ["wpl"]), (approved[half:count], ["plan", "--autopilot", "px4"])):
        flights.write_text("\n".join(chosen))
        airlane("export", flights, "--map", city, "--out", folder / options[0], "--format", *options)
    missions = [
        *map(wpl_items, sorted((folder / "wpl").iterdir())),
        *map(plan_items, sorted((folder / "plan").iterdir())),
    ]
    assert len(missions) == count
    return [corners(*mission) for mission in missions]


def wpl_items(path):
    loader = mavwp.MAVWPLoader()
    home, *items = (loader.wp(index) for index in range(loader.load(str(path))))
    return (home.y, home.x), [(item.command, item.frame, item.y, item.x, item.z) for item in items]


def plan_items(path):
    mission = json.loads(path.read_text())["mission"]
    items = [(x["command"], x["frame"], x["params"][5], x["params"][4], x["params"][6]) for x in mission["items"]]
    return mission["plannedHomePosition"][1::-1], items


def corners(home, items):
    """Heights are above home. A take-off goes straight up, and a landing flies level to its spot: NaN is the ground."""
    rows = [(*home, 0.0)]
    for command, frame, lon, lat, up_m in items:
        if command in (WAYPOINT, LOITER, LAND, TAKE_OFF):
            assert frame == ABOVE_HOME
        if command == TAKE_OFF:
            rows.append((*rows[-1][:2], up_m))
        elif command in (WAYPOINT, LOITER):
            rows.append((lon, lat, up_m))
        elif command == LAND:
            rows += [(lon, lat, rows[-1][2]), (lon, lat, np.nan)]
    return np.array(rows)


def sampled(mission, ground, project):
    """Rows of (east, north, metres above sea level, metres above ground), a metre apart or less."""
    path = np.column_stack([*project(*mission.T[:2]), mission[:, 2] + ground(mission[:1, :2])])
    path[-1, 2] = ground(mission[-1:, :2])[0]
    path = np.concatenate([np.linspace(a, b, 2 + int(np.linalg.norm(b - a))) for a, b in pairwise(path)])
    return np.column_stack([path, path[:, 2] - ground(np.column_stack(project(*path.T[:2], inverse=True)))])


def assert_between_floor_and_ceiling(paths):
    for path in paths:
        from_spots_m = np.minimum(*(np.linalg.norm(path[:, :2] - path[end, :2], axis=1) for end in (0, -1)))
        assert path[:, 3].max() <= CEILING_M and path[:, 3].min() > -0.01
        assert path[from_spots_m > NEAR_SPOT_M, 3].min(initial=FLOOR_M) >= FLOOR_M


def assert_clear(paths, obstacles, ground, project):
    """An obstacle reaches from the ground to its height above its highest corner."""
    shapes, heights_m = zip(*obstacles, strict=True)
    tops_m = np.array(heights_m, float)
    corners_m = [ground(shapely.get_coordinates(shape)) for shape in shapes]
    tops_m += [np.nanmax(corner_m, initial=0) for corner_m in corners_m]
    tree = shapely.STRtree(shapely.transform(shapes, lambda degrees: np.column_stack(project(*degrees.T))))
    gaps_m = []
    for path in paths:
        points = shapely.points(path[:, :2])
        point, shape = tree.query(points, "dwithin", 2 * CLEARANCE_M)
        above_m = np.maximum(path[point, 2] - tops_m[shape], 0)
        gaps_m += np.hypot(shapely.distance(points[point], tree.geometries[shape]), above_m).tolist()
    assert CLEARANCE_M <= min(gaps_m) < 3 * CLEARANCE_M


def check(folder, source, tile, count, *, with_obstacles):
    ground = read_tile(tile) if tile else lambda degrees: np.zeros(len(degrees))
    missions = fly(folder, source, count, *(("--terrain", tile) if tile else ()))
    project = Proj(proj="aeqd", lon_0=missions[0][0, 0], lat_0=missions[0][0, 1], ellps="WGS84")
    paths = [sampled(mission, ground, project) for mission in missions]
    if tile:
        assert_between_floor_and_ceiling(paths)
    if with_obstacles:
        assert_clear(paths, read_obstacles(source), ground, project)


@pytest.mark.parametrize(
    ("name", "tile", "with_obstacles"),
    [("monaco", "N43E007", True), ("andorra", "N42E001", False), ("helsinki", None, True)],
)
def test_missions_over_a_real_place_keep_their_heights_and_their_clearance(tmp_path, name, tile, with_obstacles):
    tile = tile and shared(f"terrain/{tile}.hgt.zip")
    check(tmp_path, shared(f"terrain/{name}.osm.pbf"), tile, FLIGHTS_A_PLACE, with_obstacles=with_obstacles)


def test_missions_over_an_invented_hill_town_keep_their_heights_and_their_clearance(tmp_path):
    random, marks = Random(2), range(0, 481, 40)
    ways = [([(x, y) for x in marks], ROAD) for y in marks[::4]] + [([(x, y) for y in marks], ROAD) for x in marks[::4]]
    for _ in range(40):
        x, y = random.uniform(0, 480), random.choice(marks[::4]) + random.uniform(2, 14)
        outline = [(x, y), (x + 20, y), (x + 20, y + 20), (x, y + 20), (x, y)]
        ways.append((outline, {"building": "yes", "height": str(random.choice([6, 12, 20, 35, 60]))}))
    (source := tmp_path / "town.osm").write_text(osm_xml(*ways))

    def hills(lat, lon):
        return 300 + 25 * np.sin(900 * (lat - HOME.lat)) + 20 * np.cos(700 * (lon - HOME.lon))

    with zipfile.ZipFile(tile := tmp_path / "N25W081.hgt.zip", "w") as archive:
        archive.writestr("N25W081.hgt", hgt_bytes(25, -81, hills))
    check(tmp_path, source, tile, 12, with_obstacles=True)
