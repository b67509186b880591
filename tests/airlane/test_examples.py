import runpy
import shutil
from pathlib import Path

import pytest

from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings
from core.maps.generated import generate_city
from tests.support.cases import CASES
from tests.support.operator import read_lines, run_airlane
from tests.support.uss import Uss

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    with Uss(generate_city(MapSettings.for_aircraft(MULTICOPTER)), tmp_path_factory.mktemp("uss")) as server:
        yield server


@pytest.fixture(autouse=True)
def signed_in(uss, monkeypatch, request):
    monkeypatch.setenv("AIRLANE_SERVER", uss.address)
    monkeypatch.setenv("AIRLANE_TOKEN", uss.token(request.node.name))


def test_the_python_example_prints_what_the_guide_shows(capsys):
    runpy.run_path(str(EXAMPLES / "book_delivery.py"))
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == 3
    guide = (EXAMPLES.parent / "docs" / "operator.md").read_text("utf-8")
    assert [line for line in lines if line not in guide] == []


def test_the_sample_requests_fly_around_the_sample_zone(uss, tmp_path, capsys):
    assert run_airlane(capsys, "zone", "add", EXAMPLES / "zone.geojson", "--token", uss.authority()).status == 0
    assert run_airlane(capsys, "submit", EXAMPLES / "requests.jsonl", "--out", tmp_path / "flights").status == 0
    assert [line["status"] for line in read_lines(tmp_path / "flights")] == ["approved"] * 3 + ["rejected"]
    assert run_airlane(capsys, "verify", tmp_path / "flights", "--json").json["envelopes"]["losses"] == 0


def test_an_expired_order_is_rejected_and_a_date_given_as_a_number_is_invalid(tmp_path, capsys):
    result = run_airlane(capsys, "submit", CASES / "expired.jsonl", "-o", tmp_path / "flights")
    expired, number = read_lines(tmp_path / "flights")
    assert (result.status, expired["status"], number["status"]) == (2, "rejected", "invalid")
    assert (expired["reason"].startswith("deadline: "), "1970" in number["reason"]) == (True, True)
    assert "the start of 'expired' is 365 days in the past" in result.err


def test_the_sample_daemon_books_the_sample_spreadsheet(uss, tmp_path, capsys):
    shutil.copytree(EXAMPLES / "orders", tmp_path / "orders")
    (tmp_path / "agent.toml").write_text((EXAMPLES / "agent.toml").read_text().replace("127.0.0.1:50051", uss.address))
    assert run_airlane(capsys, "agent", tmp_path / "agent.toml", "--once").status == 0
    assert sorted(path.stem for path in (tmp_path / "state" / "flights").iterdir()) == [
        f"monday-{n}" for n in (1, 2, 3)
    ]
