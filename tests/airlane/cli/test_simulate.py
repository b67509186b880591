import json
import subprocess
import sys

import pytest

from airlane.simulation import clock_readings_s
from core.airspace.city import MapSettings, Model
from core.formats.orders import Entry
from core.geo import Position
from core.maps.generated import grid_city
from core.maps.mapfile import save_map
from tests.support.operator import START_S, STREET, block, delivery_for, read_lines, run_airlane, trip, write_orders
from tests.support.shared import shared


@pytest.fixture
def simulate(tmp_path, capsys):
    def run(orders, *options, city=STREET):
        save_map(city, tmp_path / "city")
        requests = write_orders(tmp_path / "orders.jsonl", orders) if isinstance(orders, list) else orders
        out = tmp_path / "flights.jsonl"
        result = run_airlane(capsys, "simulate", requests, "--map", tmp_path / "city", "--out", out, "--json", *options)
        return result, read_lines(out) if out.exists() else None

    return run


def test_the_clock_stands_at_the_earliest_start_still_to_come():
    def readings(*starts_s):
        return clock_readings_s([Entry("", "", trip("x", start_s=start_s)) for start_s in starts_s], 99.5)

    assert readings(None, 30, 10, None, 20, None) == [10, 10, 10, 20, 20, 20]
    assert readings(None, None) == [100, 100]


def test_a_crowded_run_passes_the_independent_judge(simulate, tmp_path):
    orders = [delivery_for(1 + n % 4, f"order-{n}", start_s=START_S + n) for n in range(16)]
    orders += [trip(f"trip-{n}", n % 13, (5 * n + 3) % 13, start_s=START_S + 30 - n) for n in range(30)]
    result, flights = simulate(orders)
    assert (result.status, result.json["requests"], result.json["approved"]) == (0, 46, 46)
    assert {flight.get("case") for flight in flights} == {None, "case-1", "case-2", "case-3", "case-4"}
    judge = [
        sys.executable,
        shared("check_flights.py"),
        tmp_path / "flights.jsonl",
        "--requests",
        tmp_path / "orders.jsonl",
    ]
    assert subprocess.run(judge, check=False).returncode == 0


def test_invalid_lines_are_named_and_the_rest_are_served(simulate):
    swapped = delivery_for(1, "swapped", client=Position(block(2).lon, block(2).lat))
    result, flights = simulate([trip("a"), "{oops", swapped, delivery_for(4, chargers=()), trip("a"), trip("a", 1)])
    assert result.status == 2
    assert result.json | {"seconds": 0} == {"requests": 6, "approved": 2, "rejected": 1, "invalid": 3, "seconds": 0}
    assert [flight["status"][:3] for flight in flights] == ["app", "inv", "inv", "rej", "app", "inv"]
    assert flights[2]["reason"].startswith("line 3, client: ")
    assert flights[2]["reason"] in result.err
    assert flights[4] == flights[0]
    assert "different order" in flights[5]["reason"]


def test_flights_keep_out_of_a_zone_with_no_properties(simulate, tmp_path):
    corners = [block(2.2, -0.2), block(2.8, -0.2), block(2.8, 0.2), block(2.2, 0.2), block(2.2, -0.2)]
    geometry = {"type": "Polygon", "coordinates": [[[corner.lon, corner.lat] for corner in corners]]}
    zones = tmp_path / "zones.geojson"
    zones.write_text(json.dumps({"type": "Feature", "properties": {}, "geometry": geometry}))
    _, (detour, inside) = simulate([trip("detour"), trip("inside", 0, 2.5)], "--zones", zones)
    assert max(point[1] for point in detour["sorties"][0]) == pytest.approx(block(0, 1).lat, abs=1e-6)
    assert inside["status"] == "rejected"


def test_a_spreadsheet_needs_its_time_zone_and_date_order(simulate, tmp_path):
    a, b = block(0), block(3)
    table = tmp_path / "orders.csv"
    table.write_text(
        f"id,start,from_lat,from_lon,to_lat,to_lon\né,05/01/2027 9:00,{a.lat},{a.lon},{b.lat},{b.lon}\n", "cp850"
    )
    assert simulate(table)[0].status == 2
    _, (flight,) = simulate(table, "--timezone", "America/New_York", "--date-order", "dmy", "--encoding", "cp850")
    assert (flight["id"], flight["visits"][0]["depart"]) == ("é", 1799157600.0)


def test_the_papers_model_is_simulated_and_verify_finds_its_losses(simulate, tmp_path, capsys):
    orders = [
        trip("east", 0, 4),
        trip("west", 4, 0),
        delivery_for(4, battery_s=65),
        delivery_for(4, "far", chargers=()),
    ]
    _, flights = simulate(orders, city=grid_city(13, 2, settings=MapSettings(Model.PAPER)))
    assert flights[2]["case"] == "case-4"
    assert flights[3]["reason"] == "battery: the shortest trip takes 160 s, the limit is 90 s"
    verdict = run_airlane(capsys, "verify", tmp_path / "flights.jsonl", "--json")
    assert verdict.status == 1
    assert ["east", "west"] in [loss["flights"] for loss in verdict.json["worst"]]


def test_verify_judges_files_together_and_counts_a_repeated_answer_once(simulate, tmp_path, capsys):
    simulate([trip("a", start_s=START_S), trip("b", start_s=START_S), trip("a", start_s=START_S)])
    first = (tmp_path / "flights.jsonl").rename(tmp_path / "first.jsonl")
    alone = run_airlane(capsys, "verify", first, "--json")
    assert (alone.status, alone.json["flights"], alone.json["losses"]) == (0, 2, 0)
    assert alone.json["smallest_separation_m"] > 9.99
    simulate([trip("a", start_s=START_S)])
    together = run_airlane(capsys, "verify", first, tmp_path / "flights.jsonl")
    assert together.status == 1
    assert "0.00 m, first.jsonl/a and flights.jsonl/a" in together.out


def test_the_orders_are_never_overwritten(tmp_path, capsys):
    orders = write_orders(tmp_path / "orders.jsonl", [trip("a")])
    result = run_airlane(capsys, "simulate", orders, "--map", "city", "--out", orders)
    assert (result.status, read_lines(orders)[0]["id"]) == (2, "a")
    assert "would be overwritten" in result.err
