import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import networkx as nx
import pytest

from airlane.demo import _city
from airlane.demo_flying import waits_for
from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings
from core.maps.generated import grid_city
from core.maps.mapfile import save_map
from core.zones import Circle, Volume, Zone
from tests.support.airspaces import NOW_S, at, trip
from tests.support.live import grid_airspace
from tests.support.streets import ROAD, osm_xml
from tests.support.uss_process import wait_for
from uss_server.live.traffic import Traffic

# A test run that was started in the background would pass on that Ctrl-C is ignored.
AS_AT_A_TERMINAL = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); from airlane.cli.main import main; main()"
)


@contextmanager
def demo(folder):
    """In a process group of its own, which is empty once the demo has cleaned up."""
    command = [sys.executable, "-c", AS_AT_A_TERMINAL, "demo", "--map", "grid", "--orders", "4", "--airborne", "30"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes) as process:
        try:
            yield process
            with pytest.raises(ProcessLookupError):
                os.killpg(process.pid, 0)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def test_the_demo_cleans_up_when_interrupted_and_runs_again(tmp_path):
    save_map(grid_city(5, 5, settings=MapSettings.for_aircraft(MULTICOPTER)), tmp_path / "grid")
    with demo(tmp_path) as process:
        wait_for((tmp_path / "demo-output" / "couriers.log").exists, "the operators to start", timeout_s=300)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[0]
        assert process.returncode == 130
    with demo(tmp_path) as process:
        output = process.communicate(timeout=300)[0]
        assert process.returncode == 0, output
    for operator in ("parcels", "surveys", "couriers"):
        assert re.search(rf"{operator} .* 4 +[1-4] \(\d+%\) +[\d.]+ s +\d+ ms", output)
    assert re.search(r"\d+ rerouted, \d+ diverted, \d+ contingent", output)
    assert ", 0 were nonconforming" in output
    planned_m, gap_m, flown_m = (
        float(re.search(rf"{words}: ([\d.]+) m", output)[1])
        for words in ("Smallest separation", "envelopes", "true positions")
    )
    assert 9.99 <= gap_m < min(planned_m, flown_m)
    assert output.splitlines()[-1] == f"Replay: {tmp_path / 'demo-output' / 'replay.html'}"
    assert (tmp_path / "demo-output" / "replay.html").stat().st_size > 10_000


def test_on_drawn_lanes_the_demo_flies_ideal_aircraft_and_measures_the_plans_alone(tmp_path):
    lanes = nx.grid_2d_graph(4, 4)
    for (east, north), node in lanes.nodes.items():
        node.update(lat=25.77 + north / 1000, lon=-80.19 + east / 1000, height=30.0)
    nx.write_graphml(nx.convert_node_labels_to_integers(lanes), tmp_path / "grid")
    with demo(tmp_path) as process:
        output = process.communicate(timeout=300)[0]
        assert process.returncode == 0, output
    assert float(re.search(r"Smallest separation: ([\d.]+) m", output)[1]) >= 9.99
    assert "ideal aircraft" in output
    assert "true positions" not in output


def test_the_demo_builds_streets_with_their_obstacles(tmp_path):
    tower = [(90, 2), (110, 2), (110, 20), (90, 20), (90, 2)], {"building": "yes", "height": "60"}
    (source := tmp_path / "town.osm").write_text(osm_xml(([(0, 0), (400, 0)], ROAD), tower))
    closed = _city(source).closed.columns
    assert 0 < closed.sum() < len(closed)


def test_the_demo_does_not_wait_for_a_flight_whose_destination_is_closed():
    traffic = Traffic(grid_airspace())
    keys = [
        traffic.book("acme", trip(traffic.planner, (-200, y), (200, y), id=f"y{y}", start_s=NOW_S + 60), NOW_S).key
        for y in (0, 200)
    ]
    traffic.add_zone(Zone("closed", (Volume(Circle(at(traffic.planner, 200, 0), 60)),)), "authority", NOW_S)
    assert [waits_for("closed", traffic.flights[key], NOW_S) for key in keys] == [True, False]
