"""`airlane demo`: a USS and three competing operators, each a process of its own, and one live event."""

import json
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from statistics import fmean

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn
from rich.table import Column, Table

from airlane.demo_orders import Business, businesses, central_zone
from airlane.demo_processes import Processes
from airlane.verify_files import measure_files
from core.airspace.city import CityMap, Model
from core.errors import AirlaneError, InvalidInput
from core.flights import Flight, FlightState, Plan
from core.formats.flights import Status, flight_line, from_flight, read_flights
from core.formats.orders import order_to_json
from core.maps.generated import generate_city
from core.maps.mapfile import MAGIC, load_map, save_map
from core.planning.planner import PlannerSettings
from operator_client import Client
from operator_client.local import LocalPlanner
from uss_server.store.migrate import open_database
from uss_server.store.operators import Operator, Role, add_operator
from uss_server.web.replay import write_replay

MAP, DATABASE, FLIGHTS, REPLAY = "city.airlane", "uss.db", "flights.jsonl", "replay.html"
AUTHORITY = "authority"
_START_UP_S = 4.0
"""Allowed for the operators' processes to load before their first take-off."""


def run_demo(
    source: Path | None, folder: Path, *, orders: int | None, airborne_s: float, on_compile: Callable[[], None]
) -> None:
    """`orders` is for each operator. The zone closes `airborne_s` after the first take-off."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(f"Building the airspace of {source or 'a generated city'}")
    city = _city(source)
    _clear(folder)
    save_map(city, folder / MAP)
    local = LocalPlanner(city, PlannerSettings().snap_m, on_compile)
    with Processes(folder) as processes:
        console.print(f"Starting a USS: {len(city.points):,} vertices, {city.settings.layers} layers")
        firms = businesses(city, count=orders or min(max(len(city.points) // 50, 10), 150), span_s=airborne_s)
        tokens = _register(folder / DATABASE, [firm.name for firm in firms])
        processes.start("uss", "serve", "--map", MAP, "--db", DATABASE, "--listen", "127.0.0.1:0")
        address = processes.await_line("uss", "Serving on ")
        with Client(address, tokens[AUTHORITY]) as authority:
            start_s = float(round(time.time() + _START_UP_S))
            firms = [firm.starting_at(start_s) for firm in firms]
            _compete(console, processes, folder, firms, address, tokens)
            delays_s = _delays_s(list(authority.flights()), local)
            console.print("Aircraft are taking off")
            time.sleep(max(0.0, start_s + airborne_s - time.time()))
            _close_centre(console, authority, city)
            final = [from_flight(flight) for flight in authority.flights() if flight.state is not FlightState.CANCELLED]
            events = [entry.event for entry in authority.history()]
        results = {firm.name: json.loads(processes.output(firm.name)) for firm in firms}
    (folder / FLIGHTS).write_bytes(b"".join(map(flight_line, final)))
    refused = [
        replace(record, operator=firm.name)
        for firm in firms
        for record in read_flights(folder / f"{firm.name}-answers.jsonl")
        if record.status is not Status.APPROVED
    ]
    all_orders = [order for firm in firms for order in firm.orders]
    write_replay(folder / REPLAY, city, [*final, *refused], orders=all_orders, events=events)
    console.print(_table(firms, results, delays_s), soft_wrap=False)
    console.print("Delay is the time lost to other traffic. Latency runs from an order to its stored answer.")
    _verify(console, folder, city.settings.separation_m)


def _city(source: Path | None) -> CityMap:
    if source is None:
        return generate_city()
    try:
        with source.open("rb") as file:
            is_built = file.read(len(MAGIC)) == MAGIC
    except OSError as error:
        raise InvalidInput("--map", f"{source}: {error.strerror}") from None
    if not is_built:
        from core.maps.sources import build_map

        return build_map(source).city
    city = load_map(source)
    if city.settings.model is not Model.LAYERED:
        raise InvalidInput("--map", f"{source} has the paper's model, which a USS does not serve")
    return city


def _clear(folder: Path) -> None:
    """Remove what an earlier demo left that this one would build on, and nothing else."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in (DATABASE, f"{DATABASE}-wal", f"{DATABASE}-shm", FLIGHTS, REPLAY):
        (folder / name).unlink(missing_ok=True)


def _register(database: Path, operators: Sequence[str]) -> dict[str, str]:
    """What `airlane operator add` does, without starting a process for each."""
    members = [*map(Operator, operators), Operator(AUTHORITY, Role.AUTHORITY)]
    with open_database(str(database), create=True) as store, store.writing() as connection:
        return {member.name: add_operator(connection, member) for member in members}


def _compete(
    console: Console,
    processes: Processes,
    folder: Path,
    firms: Sequence[Business],
    address: str,
    tokens: dict[str, str],
) -> None:
    console.print(f"{len(firms)} operators compete with {len(firms[0].orders)} orders each")
    for firm in firms:
        orders, answers = f"{firm.name}-orders.jsonl", f"{firm.name}-answers.jsonl"
        (folder / orders).write_text("".join(f"{json.dumps(order_to_json(order))}\n" for order in firm.orders), "utf-8")
        (folder / answers).write_bytes(b"")
        options = ("--server", address, "--out", answers, "--request-type", firm.request_type, "--json")
        processes.start(firm.name, "submit", orders, *options, token=tokens[firm.name])
    with Progress(TextColumn("  {task.description}"), BarColumn(), MofNCompleteColumn(), console=console) as progress:
        bars = {firm.name: progress.add_task(firm.name, total=len(firm.orders)) for firm in firms}
        while bars and processes.is_running("uss"):
            time.sleep(0.2)
            for name, bar in list(bars.items()):
                if not processes.is_running(name):
                    del bars[name]
                progress.update(bar, completed=(folder / f"{name}-answers.jsonl").read_bytes().count(b"\n"))


def _delays_s(flights: Sequence[Flight], local: LocalPlanner) -> dict[str, list[float]]:
    """How much later each flight lands than it would in the empty airspace."""
    delays_s = defaultdict(list)
    for flight in flights:
        if isinstance(alone := local.shortest(flight.request), Plan):
            taken_s = flight.plan.visits[-1].arrive_s - flight.request.effective_start_s(0)
            delays_s[flight.operator].append(taken_s - alone.visits[-1].arrive_s)
    return delays_s


def _close_centre(console: Console, authority: Client, city: CityMap) -> None:
    zone, radius_m = central_zone(city)
    airborne = sum(1 for _ in authority.flights(states=[FlightState.ACTIVATED]))
    console.print(f"With {airborne} aircraft airborne, an authority closes {radius_m:g} m around the centre")
    began_s = time.perf_counter()
    outcome = authority.add_zone(zone)
    console.print(
        f"  {outcome.affected} flights replanned in {time.perf_counter() - began_s:.2f} s: "
        f"{outcome.rerouted} rerouted, {outcome.diverted} diverted, {outcome.contingent} contingent, "
        f"{outcome.held} held, {outcome.cancelled} cancelled before take-off"
    )


def _table(firms: Sequence[Business], results: dict[str, dict[str, float]], delays_s: dict[str, list[float]]) -> Table:
    figures = ("Orders", "Admitted", "Mean delay", "Latency p50", "p99")
    table = Table("Operator", "Books", *(Column(name, justify="right") for name in figures), box=None, padding=(0, 1))
    for firm in firms:
        result = results[firm.name]
        table.add_row(
            firm.name,
            firm.trade,
            f"{result['requests']}",
            f"{result['approved']} ({result['approved'] / result['requests']:.0%})",
            f"{fmean(delays_s[firm.name]):.1f} s" if delays_s[firm.name] else "-",
            f"{result['latency_p50_s'] * 1000:.0f} ms",
            f"{result['latency_p99_s'] * 1000:.0f} ms",
        )
    return table


def _verify(console: Console, folder: Path, separation_m: float) -> None:
    found, _ = measure_files([folder / FLIGHTS], separation_m=separation_m)
    smallest = f"{found.closest.distance_m:.2f} m" if found.closest else "none to measure"
    console.print(f"Smallest separation: {smallest} ({separation_m:g} m required) among {found.flights} final plans")
    console.print(f"  Measure it again with: airlane verify {folder / FLIGHTS} --separation {separation_m:g}")
    console.print(f"Replay: {(folder / REPLAY).resolve()}")
    if found.losses:
        raise AirlaneError(f"{found.losses} pairs of flights lose separation")
