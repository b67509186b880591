import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from core.errors import AirlaneError, InvalidInput
from core.maps.mapfile import load_map
from core.maps.roads import NOT_OPEN
from tests.support.streets import ROAD, at, length_m

PLACES = {1: at(0, 0), 2: at(95, 0), 3: at(95, 45), 4: at(95, 90), 5: at(-400, 0)}
ELEMENTS = [
    *({"type": "node", "id": number, "lat": place.lat, "lon": place.lon} for number, place in PLACES.items()),
    {"type": "way", "id": 1, "nodes": [5, 1, 2], "tags": ROAD},
    {"type": "way", "id": 2, "nodes": [3, 4], "tags": ROAD | {"covered": "yes", "oneway": "yes"}},
    {"type": "way", "id": 3, "nodes": [2, 3], "tags": ROAD | {"oneway": "yes"}},
]
CORNERS = {11: at(40, 3), 12: at(60, 3), 13: at(60, 20), 14: at(40, 20)}
OBSTACLES = [
    *({"type": "node", "id": number, "lat": place.lat, "lon": place.lon} for number, place in CORNERS.items()),
    {"type": "node", "id": 4, "lat": PLACES[4].lat, "lon": PLACES[4].lon, "tags": {"man_made": "mast"}},
    {"type": "way", "id": 11, "nodes": [*CORNERS, 11]},
    {
        "type": "relation",
        "id": 1,
        "members": [{"type": "way", "ref": 11, "role": "outer"}],
        "tags": {"type": "multipolygon", "building": "yes"},
    },
]
WEST, SOUTH, EAST, NORTH = -80.192, 25.768, -80.188, 25.772
BOX = f"{WEST},{SOUTH},{EAST},{NORTH}"
TOWN = {
    "importance": 1,
    "lat": SOUTH,
    "lon": WEST,
    "boundingbox": [SOUTH, NORTH, WEST, EAST],
    "geojson": {
        "type": "Polygon",
        "coordinates": [[[WEST, SOUTH], [EAST, SOUTH], [EAST, NORTH], [WEST, NORTH], [WEST, SOUTH]]],
    },
}


class Handler(BaseHTTPRequestHandler):
    """Nominatim on GET and Overpass on POST."""

    def do_GET(self):
        self.reply(json.dumps([TOWN] if parse_qs(urlparse(self.path).query)["q"] == ["Testville"] else []))

    def do_POST(self):
        query = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())["data"][0]
        self.server.queries.append(query)
        answer = self.server.obstacles if "building" in query else {"elements": self.server.elements}
        self.reply(json.dumps(answer) if self.server.status == 200 else "out of order")

    def reply(self, text):
        self.send_response(self.server.status)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.elements, server.status = ELEMENTS, 200
        server.obstacles, server.queries = {"elements": OBSTACLES}, []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def build(server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    # osmnx replaces this function, and sleeps between calls to spare the public servers.
    monkeypatch.setattr(socket, "getaddrinfo", socket.getaddrinfo)
    monkeypatch.setattr("osmnx._nominatim.time.sleep", lambda _: None)

    def run(*flags, port=server.server_port):
        urls = [f"--{name}-url=http://127.0.0.1:{port}" for name in ("overpass", "nominatim")]
        result = CliRunner().invoke(
            app, ["map", "build", "-o", "city", "--json", *urls, *flags], catch_exceptions=False
        )
        return json.loads(result.stdout)

    return run


@pytest.mark.parametrize("flags", [("--place", "Testville"), ("--bbox", BOX)])
def test_a_download_keeps_the_open_streets_inside_its_area(build, tmp_path, flags):
    report = build(*flags)
    assert (report["dropped"], report["attribution"]) == ({NOT_OPEN: 1}, "© OpenStreetMap contributors")
    assert length_m(load_map(tmp_path / "city")) == pytest.approx(140, abs=3)
    assert [path.name for path in tmp_path.iterdir()] == ["city"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--place", "Nowhere"), "place: no streets were found .*0 results"),
        (("--place", " "), "place: must not be empty"),
        (("--bbox", "1,2,3"), "bbox: must be four numbers"),
        (("--bbox", "nan,2,3,4"), "bbox: lon must be"),
        (("--bbox", f"{EAST},{SOUTH},{WEST},{NORTH}"), "west must be less than east"),
        (("--bbox", "0,0,20,20"), "the limit is 200 km"),
        (("--bbox", BOX, "--layers", "0"), "layers: must be from 1"),
    ],
)
def test_a_bad_area_is_refused_with_the_cause(build, flags, cause):
    with pytest.raises(InvalidInput, match=cause):
        build(*flags)


def test_a_download_fetches_obstacles_only_when_they_are_wanted(build, server):
    assert (build("--bbox", BOX)["obstacles"], len(server.queries)) == (None, 1)
    report = build("--bbox", BOX, "--aircraft", "multicopter")
    assert report["structures"] == {"building": 1, "tower": 1} and report["closed_by"]["buildings"]["spots"] > 0
    for wanted in ("relation['building']", "way['power'='line']", "node['man_made'='crane']", "way['bridge']"):
        assert wanted in server.queries[-1]


def test_obstacles_that_the_server_cut_short_are_not_taken_for_all(build, server):
    server.obstacles = {"elements": [], "remark": "runtime error: Query timed out"}
    with pytest.raises(AirlaneError, match=r"obstacles is incomplete.*timed out"):
        build("--bbox", BOX, "--obstacles")


def test_an_area_without_streets_is_named(build, server):
    server.elements = []
    with pytest.raises(InvalidInput, match="bbox: no streets were found"):
        build("--bbox", BOX)


def test_a_failing_or_silent_server_is_not_blamed_on_the_input(build, server):
    server.status = 500
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        for port in (server.server_port, unused.getsockname()[1]):
            with pytest.raises(AirlaneError, match=r"^the download failed"):
                build("--bbox", BOX, port=port)
