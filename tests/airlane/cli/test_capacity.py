"""`airlane capacity` and `airlane workload`, as a city planner uses them."""

import csv
import json
import re
from pathlib import Path

import pytest
from typer.testing import CliRunner

from airlane.cli.main import app
from core.airspace.city import MapSettings, Model
from core.errors import InvalidInput
from core.formats.orders import read_orders
from core.maps.generated import grid_city
from core.maps.mapfile import save_map
from tests.support.browser import MARKUP, Tab, chromium
from tests.support.dask_cluster import dask_cluster

QUICK = "--map city --window 30 --least-orders 200 --max-delay 10 --seeds 2"


@pytest.fixture(autouse=True)
def city(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_map(city := grid_city(4, 4), Path("city"))
    return city


def run(words, *more, status=0):
    result = CliRunner().invoke(app, [*words.split(), *more], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def figures(words):
    return json.loads(run(f"capacity {QUICK} --json {words}").stdout)["variants"]


def test_variants_stand_side_by_side_in_tables_and_on_a_page_that_loads_nothing(city):
    middle = city.frame.to_degrees([100, 100])[::-1].tolist()
    zone = {"type": "Feature", "properties": {"radius_m": 60}, "geometry": {"type": "Point", "coordinates": middle}}
    Path("zone.json").write_text(json.dumps(zone))
    variants = ["layers=2", "zones=zone.json", f"aircraft=multicopter,name=={MARKUP}"]
    result = run(f"capacity {QUICK} --jobs 1 -o out --json", *(f"--variant={spec}" for spec in variants))
    whole, lower, zoned, real = json.loads(result.stdout)["variants"]
    flights = [variant["sustainable_flights_per_h"] for variant in (whole, zoned, real)]
    assert flights == sorted(flights, reverse=True) and real["sustainable_flights_per_h"] > 0
    assert lower["sustainable_flights_per_h"] < whole["sustainable_flights_per_h"]
    assert zoned["possible_percent"] < 90 < whole["possible_percent"]
    assert [row["admitted_percent"] >= 95 for row in whole["demand"]] == [
        row["demand_per_h"] <= whole["demand_per_h"] for row in whole["demand"]
    ]
    assert "city, 250 orders an hour, seed 1: " in result.stderr
    assert [row["variant"] for row in rows("out/capacity.csv")] == ["city", *variants[:2], f"'={MARKUP}"]
    assert len(rows("out/demand.csv")) == sum(len(x["demand"]) for x in (whole, lower, zoned, real))
    assert len([row for row in rows("out/lanes.csv") if row["variant"] == "city"]) == len(city.lane_ways)
    assert [row["rank"] for row in rows("out/bottlenecks.csv")][:2] == ["1", "2"]
    with chromium() as browser:
        for width in (1280, 390):
            tab = Tab(browser, Path("out/capacity.html").resolve().as_uri(), width=width)
            assert (len(tab.urls), tab.errors) == (1, [])
            assert tab.page.locator("svg.map").count() == 8 and tab.page.locator("img, script").count() == 0
            assert MARKUP in tab.page.inner_text("table")
            assert tab.page.evaluate("document.documentElement.scrollWidth") == width


def test_processes_a_dask_cluster_and_a_resumed_run_give_the_same_figures(tmp_path):
    save_map(grid_city(2, 1), Path("city"))
    alone = figures("--jobs 1 -o alone")
    assert figures("--jobs 2 -o pool") == alone
    with dask_cluster(tmp_path) as cluster:
        assert figures(f"--scheduler {cluster.scheduler_address} -o dask") == alone
        assert sum(worker.state.executed_count for worker in cluster.workers.values()) > 2 * len(alone[0]["demand"])
    journal = Path("alone/trials.jsonl")
    journal.write_bytes(journal.read_bytes()[:-100])
    result = run(f"capacity {QUICK} --json --jobs 1 -o alone")
    assert json.loads(result.stdout)["variants"] == alone
    assert re.findall(r"\[\d+/\d+\]", result.stderr) == ["[1/1]"]
    assert figures("--jobs 1 -o alone --reach 50") != alone


def test_share_served_by_the_proposed_chargers_is_what_simulate_approves():
    run("workload --map city -o orders.csv --count 80 --rate 0.02 --warehouses 1 --chargers 2 --battery 62")
    found = json.loads(run(f"capacity {QUICK} --seeds 1 --orders orders.csv --jobs 1 -o out --json").stdout)
    own, k_means, proposed = found["chargers"]
    for orders, placement in (("orders.csv", own), ("out/orders-with-proposed-chargers.jsonl", proposed)):
        counts = json.loads(run(f"simulate {orders} --map city --out flights.jsonl --json").stdout)
        assert placement["served_percent"] == 100 * counts["approved"] / 80
    assert found["points_over_k_means"] == proposed["served_percent"] - k_means["served_percent"] > 0
    assert len(proposed["sites"]) == 2 and len(rows("out/charger-sites.csv")) == 6
    study = found["variants"][0]
    assert study["times_own_demand"] == pytest.approx(study["demand_per_h"] / 72, abs=0.01)
    assert "The proposed sites serve" in Path("out/capacity.html").read_text("utf-8")


def test_invalid_orders_are_left_out_and_impossible_ones_have_no_capacity():
    run("workload --map city -o orders.jsonl --count 3 --warehouses 1 --battery 5")
    Path("orders.jsonl").write_text(Path("orders.jsonl").read_text().replace('"lat": 25', '"lat": 24', 1) + "{\n")
    result = run(f"capacity {QUICK} --orders orders.jsonl --jobs 1 -o out", status=2)
    assert "line 1, client: 110 km from the map" in result.stderr and "2 of 4 orders are invalid" in result.stderr
    assert "no order is possible even with no traffic" in result.stdout and "they do not beat it" in result.stdout


@pytest.mark.parametrize("kind", ["--groups 3 --group-size 2", "--warehouses 2 --chargers 2", "--warehouses 1"])
def test_workload_is_fixed_by_its_seed_and_reads_back_the_same_from_both_formats(kind):
    for name, seed in (("a.jsonl", 1), ("b.jsonl", 1), ("c.csv", 1), ("d.jsonl", 2)):
        run(f"workload --map city -o {name} --count 9 --rate 2 --start 2027-01-05T14:00Z --seed {seed} {kind}")
    a, c, d = ([entry.order for entry in read_orders(name).entries] for name in ("a.jsonl", "c.csv", "d.jsonl"))
    assert Path("a.jsonl").read_bytes() == Path("b.jsonl").read_bytes() and a == c != d
    assert [order.start_s - 1799157600 for order in a] == [0, 0, 1, 1, 2, 2, 3, 3, 4]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("capacity --admission 100", "--admission: must be a percentage"),
        ("capacity --admission nan", "--admission: must be a percentage"),
        ("capacity --chargers 3", "--chargers: needs deliveries"),
        ("capacity --reach 1", "--reach: no two landing spots"),
        ("capacity -o city", "--out: city is not a folder"),
        ("capacity -o . --orders demand.csv", "demand.csv is not a study's table, and would be overwritten"),
        ("capacity --variant tiers=2", "is not KEY=VALUE with a key among"),
        ("capacity --variant layers=2.5", "layers: must be a whole number"),
        ("capacity --variant layers=12", "'layers=12', layers: the top layer at 140 m is above the ceiling"),
        ("capacity --variant name=city", "two are called 'city'"),
        ("capacity --variant map=paper", "the paper's model does not keep flights apart"),
        ("capacity --orders empty", "holds no order"),
        ("workload -o x --chargers 2", "--chargers: is for deliveries"),
        ("workload -o x --warehouses 2 --leg 5", "--leg: is not for deliveries"),
        ("workload -o x --rate 0", "--rate: must be above 0"),
        ("workload -o x --groups 201 --count 1", "2 to 200 groups"),
        ("workload -o city", "--out: city is the map"),
    ],
)
def test_bad_options_are_named(words, message):
    save_map(grid_city(2, 2, settings=MapSettings(Model.PAPER)), Path("paper"))
    Path("empty").touch()
    Path("demand.csv").write_text("id,from_lat")
    with pytest.raises(InvalidInput, match=message):
        run(f"{words} --map city")
