import hashlib
import json
import pickle
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from core.airspace.city import MapSettings, Model, Way
from core.airspace.obstacles import ObstacleKind
from core.airspace.terrain import Terrain
from core.errors import InvalidInput
from core.geo import Position
from core.maps import mapfile
from core.maps.generated import grid_city
from core.maps.invariants import unit_edges
from core.maps.lane_heights import follow_ground
from core.maps.mapfile import MAGIC, PREAMBLE, fingerprint, from_bytes, load_map, save_map, to_bytes
from core.maps.prisms import build_obstacles
from core.maps.report import describe, map_facts
from core.maps.structures import Size, Structure

FIXTURE = Path(__file__).parents[2] / "fixtures" / "map_format_1.airlane"
CITY = grid_city(2, 2, block_m=20, settings=MapSettings(ground_amsl_m=2.5))
DATA = to_bytes(CITY)
HEADER_BYTES = PREAMBLE.unpack_from(DATA)[2]
CONTENT = zlib.decompress(DATA[PREAMBLE.size :])
TERRAIN = Terrain(25.76, -80.2, 0.02, 0.02, np.array([[0, 50], [20, 90]], np.float32), -25.5)
HILLY = follow_ground(grid_city(2, 2, block_m=20), TERRAIN)
COURT = Structure(shapely.box(30, 0, 60, 30) - shapely.box(40, 10, 50, 20), Size(ObstacleKind.BUILDING, 40, 0))
HILLY = replace(HILLY, obstacles=build_obstacles([COURT], HILLY, 5))
seeded = settings(max_examples=100, derandomize=True, deadline=None, database=None)


def file_of(header=CONTENT[:HEADER_BYTES], arrays=CONTENT[HEADER_BYTES:], *, version=1, size=None):
    """A file whose preamble and checksum are right for whatever it holds."""
    content = header + arrays
    packed = zlib.compress(content)
    digest = hashlib.sha256(content).digest()
    return PREAMBLE.pack(MAGIC, version, len(header), size or len(content), len(packed), digest) + packed


def edited(name, index, value):
    array = getattr(CITY, name).copy()
    array[index] = value
    return replace(CITY, **{name: array})


def with_lane(*vertices, way=Way.BY_LAYER):
    return replace(
        CITY,
        lane_offsets=np.append(CITY.lane_offsets, len(CITY.lane_vertices) + len(vertices)),
        lane_vertices=np.append(CITY.lane_vertices, vertices),
        lane_ways=np.append(CITY.lane_ways, way),
    )


def test_a_saved_map_loads_unchanged(tmp_path):
    save_map(CITY, tmp_path / "city")
    loaded = load_map(tmp_path / "city")
    assert (loaded.settings, loaded.origin) == (CITY.settings, CITY.origin)
    for name in ("points", "lane_offsets", "lane_vertices", "lane_ways"):
        array, original = getattr(loaded, name), getattr(CITY, name)
        assert np.array_equal(array, original) and array.dtype == original.dtype and array.flags.carray
    assert [path.name for path in tmp_path.iterdir()] == ["city"]


def test_a_file_of_format_version_1_opens_whole():
    city = load_map(FIXTURE)
    assert city.settings == MapSettings(Model.LAYERED, 3, 40.0, 12.0, 8.0, 4.0, 100.0, 2.5, -23.0)
    assert (city.origin, city.attribution) == (Position(-33.9, 18.4), "© Airlane")
    places = [(0, 0), (10, 0), (20, 0), (0, 10), (0, 20), (10, 20), (20, 20), (20, 10)]
    assert city.points.tolist() == [[east, north, 40] for east, north in places]
    assert city.lane_offsets.tolist() == [0, 3, 6, 9, 12]
    assert city.lane_vertices.tolist() == [0, 1, 2, 0, 3, 4, 4, 5, 6, 2, 7, 6]
    assert city.lane_ways.tolist() == [Way.BY_LAYER] * 4
    assert fingerprint(city) == "1762cd5328362a90668c4cfc8805c626d94f7eda4e0538eb4660110adee5f33c"


def test_the_fingerprint_follows_the_content_alone():
    assert fingerprint(from_bytes(file_of())) == fingerprint(CITY)
    assert fingerprint(replace(CITY, settings=replace(CITY.settings, floor_m=30))) == fingerprint(CITY)
    assert fingerprint(replace(CITY, settings=replace(CITY.settings, speed_mps=9.0))) != fingerprint(CITY)
    assert fingerprint(edited("points", (1, 0), 1e-9)) != fingerprint(CITY)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "city").write_bytes(DATA)
    monkeypatch.setattr(mapfile.os, "fsync", disk_full)
    with pytest.raises(OSError, match=r"No space left on device.*city'"):
        save_map(grid_city(3, 3), path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [DATA]


def test_every_truncation_is_named():
    for size in range(1, len(DATA)):
        with pytest.raises(InvalidInput, match="is truncated"):
            from_bytes(DATA[:size])


def test_a_damaged_byte_never_gives_another_map():
    for index in range(len(DATA)):
        with pytest.raises(InvalidInput, match=r"corrupt|truncated|too large|newer|not an Airlane|not a valid"):
            from_bytes(DATA[:index] + bytes([DATA[index] ^ 0xFF]) + DATA[index + 1 :])


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (b"<?xml version='1.0'?><osm/>", "is not an Airlane map file; make one with"),
        (pickle.dumps({"points": []}), "is not an Airlane map file"),
        (file_of(version=4), "newer format version 4, and this Airlane reads 3"),
        (file_of(size=2**40), "is too large"),
        (file_of(arrays=bytes(10**6), size=2000), "is corrupt"),
        (DATA + b"\n", "goes on past its stated"),
        (file_of(header=b"[" * 50_000), "header: is not JSON"),
        (file_of(arrays=CONTENT[HEADER_BYTES:-4]), "counts: do not match"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_no_map_is_refused_with_the_cause(data, cause):
    with pytest.raises(InvalidInput, match=cause):
        from_bytes(data)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InvalidInput, match="nowhere: cannot be read: No such file"):
        load_map(tmp_path / "nowhere")


@pytest.mark.parametrize(
    ("city", "cause"),
    [
        (edited("points", (3, 1), np.nan), "vertex 3: has a coordinate that is not a finite number"),
        (edited("points", (3, 0), 1e300), "vertex 3: is more than 200 km"),
        (edited("points", (3, 2), 29), "below the floor"),
        (edited("points", (3, 2), 31), "above the floor of a map with layers"),
        (edited("points", (3, 2), 100), "above the ceiling"),
        (edited("points", (1, 0), 70), "longer than the separation"),
        (edited("lane_offsets", 0, 1), "offsets do not span"),
        (edited("lane_offsets", 1, -(2**31)), "lane 0: has fewer than two vertices"),
        (edited("lane_vertices", 2, -1), "names a vertex that does not exist"),
        (edited("lane_vertices", 2, 8), "names a vertex that does not exist"),
        (edited("lane_vertices", 1, 0), "vertex 1: is on no lane"),
        (edited("lane_ways", 1, 3), "unknown direction"),
        (with_lane(0, 1), "vertex 1: is inside one lane and on another"),
        (with_lane(0, 0), "joins a vertex to itself"),
        (replace(CITY, origin=Position(91, 0)), "origin: lat must be"),
        (replace(CITY, attribution="\x1b[2J"), "control characters"),
        (replace(CITY, settings=MapSettings(speed_mps=float("nan"))), "speed: must be"),
        (replace(CITY, settings=MapSettings(layers=1)), "takes its direction from the layer"),
        (replace(CITY, settings=MapSettings(Model.PAPER)), "the paper's model has one layer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_map_that_breaks_an_invariant_is_refused(city, cause):
    with pytest.raises(InvalidInput, match=f"map: is not a valid map: .*{cause}"):
        from_bytes(to_bytes(city))


def test_terrain_closed_moves_and_obstacles_load_unchanged():
    loaded = from_bytes(data := to_bytes(HILLY))
    assert (data[12], to_bytes(loaded), loaded.settings) == (3, data, HILLY.settings)
    assert np.array_equal(loaded.true_points, HILLY.true_points) and loaded.terrain.geoid_m == -25.5
    assert loaded.obstacles.tree.geometries[0].equals(COURT.shape)
    for array, original in zip(loaded.closed, HILLY.closed, strict=True):
        assert np.array_equal(array, original) and array.dtype == original.dtype and array.flags.carray


def hilly(part, name, value, index=None):
    whole = getattr(HILLY, part)
    if index is not None:
        value, new = getattr(whole, name).copy(), value
        value[index] = new
    return replace(
        HILLY, **{part: whole._replace(**{name: value}) if part == "closed" else replace(whole, **{name: value})}
    )


@pytest.mark.parametrize(
    ("city", "cause"),
    [
        (hilly("terrain", "amsl_m", np.nan, (1, 1)), "terrain point 3: is not from -500 to 9000 m"),
        (hilly("terrain", "amsl_m", np.zeros((1, 4))), "at least 2 rows"),
        (hilly("terrain", "amsl_m", 9000, (1, 1)), "needs more than the climb rate"),
        (hilly("terrain", "lat_step", 0), "steps are not degrees"),
        (hilly("terrain", "geoid_m", 500), "geoid: must be from -120 to 120 m"),
        (hilly("closed", "nodes", 16, 2), "vertex 2: closes a layer that does not exist"),
        (hilly("closed", "edges", -1, 2), "lane entry 2: closes a layer"),
        (hilly("obstacles", "clearance_m", -1), "clearance: must be from 0"),
        (hilly("obstacles", "corners", np.inf, 1), "corner 1: is not near the map"),
        (hilly("obstacles", "corners", 1, 0), "ring 0: is not closed"),
        (hilly("obstacles", "ring_offsets", 99, 1), "ring 1: has too few corners"),
        (hilly("obstacles", "prism_offsets", 3, 1), "offsets do not span"),
        (hilly("obstacles", "top_m", np.nan, 0), "has no usable bottom and top"),
        (hilly("obstacles", "kinds", 99, 0), "unknown kind"),
        (replace(HILLY, points=HILLY.points + np.array([0, 0, 70])), "has a layer above the ceiling"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsound_terrain_closed_moves_or_obstacles_are_refused(city, cause):
    with pytest.raises(InvalidInput, match=f"map: is not a valid map: .*{cause}"):
        from_bytes(to_bytes(city))


@seeded
@given(st.data(), st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", [], {}]))
def test_any_change_to_the_header_of_format_3_is_refused_or_harmless(data, value):
    file = to_bytes(HILLY)
    size, content = PREAMBLE.unpack_from(file)[2], zlib.decompress(file[PREAMBLE.size :])
    header = json.loads(content[:size])
    parent = data.draw(st.sampled_from([header, header["terrain"], header["obstacles"]]))
    parent[data.draw(st.sampled_from(sorted(parent)))] = value
    try:
        city = from_bytes(file_of(json.dumps(header).encode(), content[size:], version=3))
    except InvalidInput as error:
        assert error.cause.startswith("is not a valid map: ")
    else:
        assert np.isfinite(city.true_points).all() and "buildings" in describe(map_facts(city))


def test_repeated_and_steep_edges_are_refused():
    city = grid_city(2, 1, block_m=5, settings=MapSettings(layers=1))
    lanes = {"lane_offsets": np.array([0, 2, 4]), "lane_vertices": np.array([0, 1, 1, 0])}
    assert len(from_bytes(to_bytes(replace(city, **lanes, lane_ways=np.full(2, Way.FORWARD)))).lane_ways) == 2
    with pytest.raises(InvalidInput, match="two lead from vertex 1 to vertex 0"):
        from_bytes(to_bytes(replace(city, **lanes, lane_ways=np.array([Way.BOTH, Way.FORWARD]))))
    with pytest.raises(InvalidInput, match="needs more than the climb rate"):
        from_bytes(to_bytes(replace(city, points=np.array([[0, 0, 30], [5, 0, 36]]))))


def assert_refused_or_safe_to_index(data):
    try:
        city = from_bytes(data)
    except InvalidInput as error:
        assert error.cause.startswith("is not a valid map: ")
        return
    starts, ends, _ = unit_edges(city)
    assert set(starts) | set(ends) == set(range(len(city.points)))
    assert np.linalg.norm(city.points[starts] - city.points[ends], axis=1).max() <= city.settings.separation_m + 1e-6
    assert np.isfinite(city.degrees).all()


@seeded
@given(st.lists(st.tuples(st.integers(0, (len(CONTENT) - HEADER_BYTES) // 4 - 1), st.integers(-9, 20)), max_size=3))
def test_any_change_to_the_arrays_is_refused_or_harmless(changes):
    words = np.frombuffer(CONTENT[HEADER_BYTES:], "<i4").copy()
    for index, value in changes:
        words[-1 - index] = value
    assert_refused_or_safe_to_index(file_of(arrays=words.tobytes()))


@seeded
@given(
    st.data(),
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "paper", "\0", "\ud800", [], {}]),
)
def test_any_change_to_the_header_is_refused_or_harmless(data, value):
    header = json.loads(CONTENT[:HEADER_BYTES])
    parent = data.draw(st.sampled_from([header, header["settings"], header["origin"], header["counts"]]))
    parent[data.draw(st.sampled_from(sorted(parent)))] = value
    assert_refused_or_safe_to_index(file_of(header=json.dumps(header).encode()))
