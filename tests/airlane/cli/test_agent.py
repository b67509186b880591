import json
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

from core.airspace.city import MapSettings
from core.flights import FlightState
from core.formats.flights import from_flight, read_flights
from core.maps.generated import grid_city
from core.maps.mapfile import save_map
from operator_client import Client
from tests.support.operator import STREET, block, run_airlane, write_orders
from tests.support.uss import Uss, add_operators
from tests.support.uss_process import UssProcess, wait_for
from uss_server import service


def configure(folder, address, token, extra=""):
    (folder / "token").write_text(f"{token}\n")
    (folder / "orders").mkdir()
    (folder / "agent.toml").write_text(
        f'server = "{address}"\ntoken_file = "token"\nbattery_s = 400\n'
        f"warehouses = [{{lat = {block(0).lat}, lon = {block(0).lon}}}]\n{extra}"
    )


def order(id, east=3, **members):
    return json.dumps({"id": id, "client": {"lat": block(east).lat, "lon": block(east).lon}, **members})


@contextmanager
def daemon(folder, *options):
    command = [sys.executable, "-m", "airlane", "agent", folder / "agent.toml", *options]
    with (
        (folder / "agent.log").open("ab") as log,
        subprocess.Popen(command, stdin=subprocess.PIPE, stderr=log) as process,
    ):
        try:
            yield process
        finally:
            process.kill()


def on_disk(folder, kind="flights"):
    return {record.id: record for path in (folder / "state" / kind).glob("*.json") for record in read_flights(path)}


def test_no_order_is_lost_or_booked_twice_when_agent_and_server_are_killed(tmp_path):
    save_map(STREET, tmp_path / "city")
    (token,) = add_operators(tmp_path / "uss.db", "acme")
    start_s = int(time.time()) + 7200
    orders = [order(f"order-{n}", 1 + n % 12, start=start_s + 20 * n) for n in range(150)]

    def booked():
        return len(list((tmp_path / "state" / "flights").glob("*.json")))

    with ExitStack() as stack:
        server = stack.enter_context(UssProcess(tmp_path / "city", tmp_path / "uss.db"))
        address = server.address
        client = stack.enter_context(Client(address, token))
        configure(tmp_path, address, token, "concurrency = 4")
        with daemon(tmp_path, "--stdin") as agent:
            agent.stdin.write("".join(f"{line}\n" for line in orders[:100]).encode())
            agent.stdin.flush()
            wait_for(lambda: booked() >= 5, "the first flights")
        client.cancel("order-0")
        # Orders already taken keep the battery that they were taken with.
        (tmp_path / "agent.toml").write_text((tmp_path / "agent.toml").read_text().replace("400", "500"))
        write_orders(tmp_path / "orders" / "more.jsonl", orders[100:])
        before = booked()
        with daemon(tmp_path) as agent:
            wait_for(lambda: booked() >= min(before + 10, 150), "more flights")
            server.kill()
            stack.enter_context(UssProcess(tmp_path / "city", tmp_path / "uss.db", listen=address))
            client.cancel("order-1")
            wait_for(lambda: booked() == 150 and on_disk(tmp_path)["order-1"].state == "cancelled", "all flights")
            agent.send_signal(signal.SIGTERM)
            assert agent.wait(20) == 0
        assert on_disk(tmp_path) == {flight.request.id: from_flight(flight) for flight in client.flights()}
        assert sum(entry.event.kind == "approved" for entry in client.history()) == 150
    assert on_disk(tmp_path)["order-0"].state == "cancelled"
    assert on_disk(tmp_path, "refused") == {}


def test_a_file_that_grows_or_is_mended_is_read_again(tmp_path, capsys):
    with Uss(STREET, tmp_path) as uss:
        configure(tmp_path, uss.address, uss.token("acme"))
        lines = [order("good"), order("far", 12, battery_s=50), order("typo", 40)]
        file = write_orders(tmp_path / "orders" / "today.jsonl", lines)
        write_orders(tmp_path / "orders" / "upload.part", [order("unfinished")])
        (tmp_path / "orders" / "photo.xlsx").write_bytes(b"PK\x03\x04 not really")
        assert run_airlane(capsys, "agent", tmp_path / "agent.toml", "--once").status == 0
        refused = on_disk(tmp_path, "refused")
        assert (list(on_disk(tmp_path)), sorted(refused)) == (["good"], ["far", "photo.xlsx", "typo"])
        assert refused["far"].reason.startswith("battery: ")
        assert refused["typo"].reason.startswith("today.jsonl, line 3, client: ")
        write_orders(file, [*lines[:2], order("typo", 4), order("new"), order("good", 5)])
        assert run_airlane(capsys, "agent", tmp_path / "agent.toml", "--once").status == 0
        refused = on_disk(tmp_path, "refused")
        assert (sorted(on_disk(tmp_path)), sorted(refused)) == (["good", "new", "typo"], ["far", "good", "photo.xlsx"])
        (tmp_path / "token").write_text(uss.token("rival"))
        assert "holds the orders of 'acme'" in run_airlane(capsys, "agent", tmp_path / "agent.toml", "--once").err


def test_orders_under_way_together_use_the_stream_and_keep_their_order(tmp_path, capsys, monkeypatch):
    ids, unary, handle = [f"order-{n}" for n in range(20)], [], service._handle_call

    async def noting(service, method, request, context):
        unary.append(method)
        return await handle(service, method, request, context)

    monkeypatch.setattr(service, "_handle_call", noting)
    with Uss(STREET, tmp_path) as uss, Client(uss.address, uss.token("acme")) as client:
        configure(tmp_path, uss.address, uss.token("acme"), "concurrency = 0")
        assert "concurrency: must be from 1 to 256" in run_airlane(capsys, "agent", tmp_path / "agent.toml").err
        (tmp_path / "agent.toml").write_text((tmp_path / "agent.toml").read_text().replace("y = 0", "y = 8"))
        write_orders(tmp_path / "orders" / "today.jsonl", [order(ids[0]), order(ids[0], 5), *map(order, ids[1:])])
        assert run_airlane(capsys, "agent", tmp_path / "agent.toml", "--once").status == 0
        assert [entry.flight_id for entry in client.history() if entry.event.kind != "activated"] == ids
    assert (sorted(on_disk(tmp_path)), list(on_disk(tmp_path, "refused"))) == (sorted(ids), ids[:1])
    assert "GetAirspace" in unary
    assert "ComputePath" not in unary


def test_fly_sends_telemetry_until_the_flights_have_ended(tmp_path, capsys):
    city = grid_city(13, 2, settings=MapSettings(speed_mps=100, climb_mps=100))
    with Uss(city, tmp_path, clock=time.time) as uss, Client(uss.address, uss.token("acme")) as client:
        configure(tmp_path, uss.address, uss.token("acme"))
        write_orders(tmp_path / "orders" / "one.jsonl", [order("hop", 1)])
        assert run_airlane(capsys, "agent", tmp_path / "agent.toml", "--fly", "--once").status == 0
        assert client.flight("hop").state is FlightState.ENDED
        assert on_disk(tmp_path)["hop"] == from_flight(client.flight("hop"))
