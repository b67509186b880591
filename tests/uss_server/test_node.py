"""Another language can call the USS. AIRLANE_REQUIRE_NODE=1 turns the skip into a failure."""

import json
import os
import shutil
import subprocess

import pytest

from core.wire.generated import uss_pb2 as pb
from tests.support.uss import Uss
from tests.support.uss_calls import city, place
from tests.support.uss_process import ROOT

INSTALL = "npm install --no-save --no-package-lock --prefix . @grpc/grpc-js @grpc/proto-loader"


def test_node_books_a_flight_from_the_protos_alone(tmp_path):
    node, probe = shutil.which("node"), "require.resolve('@grpc/grpc-js'); require.resolve('@grpc/proto-loader')"
    if node is None or subprocess.run([node, "-e", probe], cwd=ROOT, capture_output=True).returncode:
        stop = pytest.fail if os.environ.get("AIRLANE_REQUIRE_NODE") == "1" else pytest.skip
        stop(f"needs Node and, in the checkout, {INSTALL}")
    with Uss(city(), tmp_path) as uss:
        ends = [f"{end.lat},{end.lon}" for end in (place(0, 0), place(300, 100))]
        command = [node, ROOT / "tests" / "support" / "book_flight.cjs", ROOT / "protos", uss.address, *ends]
        environment = os.environ | {"AIRLANE_TOKEN": uss.token("acme")}
        flight = json.loads(subprocess.check_output(command, env=environment, timeout=60))["flight"]
        stored = uss.stub(uss.token("acme")).GetFlight(pb.GetFlightRequest(id="from-node", version=1)).flight
    assert (flight["state"], flight["operator"]) == ("FLIGHT_STATE_ACCEPTED", "acme")
    assert flight["plan"]["steps"] == list(stored.plan.steps)
    assert flight["plan"]["sorties"][0]["points"] == list(stored.plan.sorties[0].points)
