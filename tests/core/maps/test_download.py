import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, urlparse

import osmnx
import pytest
import requests
from typer.testing import CliRunner

from airlane.cli.main import app
from core.errors import AirlaneError, InvalidInput
from core.maps import download, download_checks
from core.maps.mapfile import load_map
from core.maps.roads import NOT_OPEN
from tests.support.proxy import stand_in_proxy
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
    """A stand-in for Nominatim on GET and Overpass on POST. The server's `script` replaces its next replies."""

    def do_GET(self):
        self.reply(json.dumps([TOWN] if parse_qs(urlparse(self.path).query)["q"] == ["Testville"] else []))

    def do_POST(self):
        query = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())["data"][0]
        self.server.queries.append(query)
        answer = self.server.obstacles if "building" in query else {"elements": self.server.elements}
        self.reply(json.dumps(answer) if self.server.status == 200 else "out of order")

    def reply(self, text):
        scripted = self.server.script and self.server.script.pop(0)
        status, headers, text = scripted or (self.server.status, {}, text)
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def server():
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.elements, server.status, server.script = ELEMENTS, 200, []
        server.obstacles, server.queries = {"elements": OBSTACLES}, []
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def pauses_s(monkeypatch):
    monkeypatch.setattr(download_checks, "_wait", (pauses_s := []).append)
    return pauses_s


@pytest.fixture
def build(server, pauses_s, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # osmnx replaces this function, and sleeps between calls to spare the public servers.
    monkeypatch.setattr(socket, "getaddrinfo", socket.getaddrinfo)
    monkeypatch.setattr("osmnx._nominatim.time.sleep", lambda _: None)

    def run(*flags, port=server.server_port):
        urls = [f"--{name}-url=http://127.0.0.1:{port}" for name in ("overpass", "nominatim")]
        result = CliRunner().invoke(
            app, ["map", "build", "-o", "city", "--json", *urls, *flags], catch_exceptions=False
        )
        return json.loads(result.stdout) | {"stderr": result.stderr}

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


BUSY = (504, {}, "<html><p><strong>Error</strong>: runtime error: The server is probably too busy.</p></html>")
WHOLE = json.dumps({"elements": ELEMENTS})


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ((200, {}, json.dumps({"elements": ELEMENTS, "remark": "runtime error: Query timed out"})), "Query timed out"),
        ((200, {}, json.dumps({"elements": [], "remark": "runtime error: out of memory"})), "incomplete.*of memory"),
        ((200, {}, WHOLE[:-50]), "JSON that is cut short"),
        ((200, {"Content-Length": "99999"}, WHOLE), "^the download failed"),
        ((200, {}, ""), "sent nothing"),
        ((200, {}, BUSY[2]), r"a web page \(runtime error: The server is probably too busy"),
        ((200, {}, '{"message": "no key"}'), "JSON that is not Overpass's"),
        ((403, {}, WHOLE), "HTTP 403$"),
    ],
    ids=range(8),
)
def test_an_answer_that_is_not_whole_is_refused_and_not_kept(build, server, tmp_path, reply, cause):
    server.script = [reply]
    with pytest.raises(AirlaneError, match=cause) as refused:
        build("--bbox", BOX, "--obstacles")
    assert not isinstance(refused.value, InvalidInput)
    assert list(tmp_path.iterdir()) == []


def test_a_web_page_in_place_of_the_obstacles_is_refused(build, server):
    server.script = [None, (200, {}, BUSY[2])]
    with pytest.raises(AirlaneError, match="the server sent a web page"):
        build("--bbox", BOX, "--obstacles")


def test_streets_that_lack_a_node_are_an_incomplete_download(build, server):
    server.elements = ELEMENTS[1:]
    with pytest.raises(AirlaneError, match=r"streets is incomplete.*lacks 1 of their nodes"):
        build("--bbox", BOX)


def test_obstacles_that_lack_a_node_are_reported(build, server):
    server.obstacles = {"elements": OBSTACLES[1:]}
    assert "lacks nodes of 1 of its obstacles" in build("--bbox", BOX, "--obstacles")["notices"][0]


def test_a_busy_server_is_asked_again_with_a_notice(build, server, pauses_s):
    server.script = [(429, {"Retry-After": "7"}, ""), None, BUSY, (429, {"Retry-After": "9999"}, ""), None, BUSY]
    report = build("--place", "Testville", "--obstacles")
    assert (report["structures"], pauses_s) == ({"building": 1, "tower": 1}, [7, 5, 60, 5])
    assert "airlane: the server is busy (HTTP 504); try 2 of 4 in 5 s" in report["stderr"]


def test_a_server_that_stays_busy_is_given_up(build, server, pauses_s):
    server.script = [BUSY] * 5
    with pytest.raises(AirlaneError, match=r"HTTP 504 after 4 tries .*too busy"):
        build("--bbox", BOX)
    assert (len(server.queries), pauses_s) == (4, [5, 15, 30])


def test_a_download_from_this_machine_passes_the_proxy_by(build, server, monkeypatch):
    server.script = [None, BUSY]
    with stand_in_proxy(monkeypatch) as asked:
        assert build("--place", "Testville", "--obstacles")["structures"]
        assert asked == []


@pytest.mark.parametrize(
    ("url", "is_proxied"),
    [("http://localhost:1", False), ("https://[::1]:1/api", False), ("https://overpass.example/api", True)],
)
def test_only_this_machine_is_kept_from_the_proxy(monkeypatch, url, is_proxied):
    """Asks requests which proxy it would take, and sends nothing."""
    with stand_in_proxy(monkeypatch), download._osmnx_session("bbox", download.Servers(url, "http://127.0.0.1:1")):
        proxies = osmnx.settings.requests_kwargs["proxies"]
        merged = requests.Session().merge_environment_settings(url, proxies, None, None, None)["proxies"]
        assert bool(requests.utils.select_proxy(url, merged)) == is_proxied
