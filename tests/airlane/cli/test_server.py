import json
import re
import socket
import subprocess
import sys
from dataclasses import replace

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from core.airspace.city import MapSettings, Model
from core.errors import AirlaneError, InvalidInput, NotFound
from core.maps.mapfile import save_map
from core.planning.planner import PlannerSettings
from core.requests import Limit
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from operator_client import Client
from tests.support.uss import START_S, Uss
from tests.support.uss_calls import booking, circle, city, fails
from tests.support.uss_load import map_file
from tests.support.uss_process import UssProcess
from uss_server.live.traffic import LiveSettings
from uss_server.server import Server
from uss_server.settings import ServerSettings
from uss_server.store import operators


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("AIRLANE_DB", "uss.db")


def airlane(words):
    result = CliRunner().invoke(app, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_tokens_are_added_rotated_and_revoked_while_serving(tmp_path):
    with Uss(city(), tmp_path) as uss:
        printed = airlane("operator add acme --priority medical")
        assert re.fullmatch(r"airlane_\w+\n", printed)
        first = uss.stub(printed.strip())
        assert first.GetAirspace(pb.GetAirspaceRequest()).max_priority == flights_pb2.PRIORITY_MEDICAL
        second = uss.stub(airlane("operator rotate acme").strip())
        with fails("UNAUTHENTICATED"):
            first.ListZones(pb.ListZonesRequest())
        second.ListZones(pb.ListZonesRequest())
        airlane("operator revoke acme")
        with fails("UNAUTHENTICATED"):
            second.ListZones(pb.ListZonesRequest())


def test_rights_are_set_and_listed(monkeypatch):
    monkeypatch.setattr(operators, "TOKEN_CACHE_S", 0)
    airlane("operator add acme --rate 5 --quota 7 --priority emergency")
    airlane("operator add faa --role authority --db sqlite:///uss.db")
    airlane("operator set acme --default-limits --quota 0 --priority normal")
    assert json.loads(airlane("operator list --json")) == [
        {"name": "acme", "role": "operator", "priority": "normal", "rate": None, "quota": 0, "tokens": 1},
        {"name": "faa", "role": "authority", "priority": "normal", "rate": None, "quota": None, "tokens": 1},
    ]
    for words, error, message in (
        ("add acme", InvalidInput, "acme exists already"),
        ("add other --rate nan", InvalidInput, "--rate"),
        ("rotate nobody", NotFound, "no operator named nobody"),
        ("list --db typo.db", InvalidInput, "there is no database"),
    ):
        with pytest.raises(error, match=message):
            airlane(f"operator {words}")


def test_audit_lists_by_flight_operator_and_time_and_survives_a_restore(tmp_path):
    with Uss(city(), tmp_path) as uss:
        uss.stub(uss.token("acme")).ComputePath(booking("a", start_s=START_S + 500))
        uss.advance(60)
        uss.stub(uss.token("rival")).ComputePath(booking("b", limits=(Limit(0, 1, 5.0),)))
        uss.stub(uss.authority()).AddZone(circle("z", (300, 300), 20))
        anchor = airlane("db backup copy.db").split()[-1]
        remote = f"audit --server {uss.address} --token"
        assert airlane(f"{remote} {uss.authority()} --json") == airlane("audit --json")
        assert airlane(f"{remote} {uss.token('acme')} --flight b") == ""

    def listed(options):
        return [json.loads(line)["kind"] for line in airlane(f"audit --json {options}").splitlines()]

    assert listed("") == ["approved", "rejected", "zone_added"]
    assert listed("--flight b") == listed("--operator rival") == ["rejected"]
    assert listed("--until 2027-01-05T14:01:00Z") == ["approved"]
    assert listed("--since 2027-01-05T09:01 --timezone America/New_York") == ["rejected", "zone_added"]
    assert re.search(r"2 +2027-01-05T14:01:00Z +rejected +rival/b +by rival +limit: ", airlane("audit"))
    airlane("db restore copy.db --db restored.db")
    assert "intact: 3 events" in airlane(f"audit verify --db restored.db --anchor {anchor}")
    assert json.loads(airlane("audit verify --json")) == {"events": 3, "anchor": anchor}


def test_serve_passes_its_flags_on(tmp_path):
    token = airlane("operator add acme").strip()
    flags = ("--snap", "7", "--max-delay", "60", "--deviation", "33", "--silence", "4")
    with UssProcess(map_file(tmp_path), tmp_path / "uss.db", *flags) as process, Client(process.address, token) as acme:
        terms = acme.terms()
    assert (terms.snap_m, terms.max_delay_s, terms.deviation_m, terms.silence_s) == (7, 60, 33, 4)


def test_help_states_the_true_defaults():
    text = " ".join(airlane("serve --help").split())
    server, planner, live = ServerSettings(), PlannerSettings(), LiveSettings()
    for flag, value in {
        "rate": server.rate_per_s,
        "quota": server.max_open_flights,
        "queue": server.queue_size,
        "drain": server.drain_s,
        "snap": planner.snap_m,
        "max-delay": planner.max_delay_s,
        "deviation": live.deviation_m,
        "silence": live.silence_s,
        "hold-hover": live.hold_hover_s,
    }.items():
        assert re.search(rf"--{flag} [A-Z]+ [^(]*\({value:g}\)", text), flag


def test_paper_model_is_not_served():
    with pytest.raises(InvalidInput, match="--model paper"):
        Server(replace(city(), settings=MapSettings(Model.PAPER, layers=1)), "uss.db")


def test_occupied_metrics_port_is_an_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(AirlaneError, match="already in use"):
        Uss(city(), tmp_path, metrics=replace(ServerSettings().listen, port=taken.getsockname()[1])).start()


def test_truncated_map_gets_one_line_and_status_2(tmp_path):
    save_map(city(), "city")
    (tmp_path / "cut").write_bytes((tmp_path / "city").read_bytes()[:200])
    done = subprocess.run([sys.executable, "-m", "airlane", "serve", "--map", "cut"], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "cut: is truncated" in done.stderr


def test_server_starts_without_the_map_import_libraries(tmp_path):
    airlane("operator add acme")
    command = [sys.executable, "-X", "importtime", "-m", "airlane", "serve", "--map", str(map_file(tmp_path))]
    with (
        (tmp_path / "imports").open("w") as imports,
        subprocess.Popen([*command, "--listen", "127.0.0.1:0"], stdout=subprocess.PIPE, stderr=imports) as process,
    ):
        ready = process.stdout.readline()
        process.terminate()
    assert (ready.startswith(b"Serving on 127.0.0.1:"), process.returncode) == (True, 0)
    loaded = set(re.findall(r"\| +(\w+)$", (tmp_path / "imports").read_text(), re.MULTILINE))
    assert "sqlalchemy" in loaded
    assert not loaded & {"networkx", "osmnx", "osmium", "alembic", "aiohttp"}
