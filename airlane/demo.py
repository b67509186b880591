"""`airlane demo`: three operators compete at a USS, and their aircraft fly through a zone closure and a hold."""

import asyncio
import json
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import replace
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from airlane.demo_flying import WEATHER, DemoFleets, SimulatedClock, waits_for
from airlane.demo_orders import Business, businesses, central_zone, weather_hold
from airlane.demo_processes import Processes
from airlane.demo_report import admission_table, events_text, outcome_text, report_separation
from core.aircraft import MULTICOPTER
from core.airspace.city import CityMap, MapSettings, Model
from core.errors import AirlaneError, InvalidInput
from core.flights import Flight, FlightState, Plan
from core.formats.flights import Status, flight_line, from_flight, read_flights
from core.formats.orders import order_to_json
from core.maps.generated import generate_city
from core.maps.mapfile import MAGIC, load_map, save_map
from core.planning.planner import PlannerSettings, warm_up
from operator_client import AsyncClient
from operator_client.local import LocalPlanner
from uss_server.logs import JsonFormatter, log
from uss_server.server import Server
from uss_server.settings import Address, ServerSettings
from uss_server.store.migrate import open_database
from uss_server.store.operators import Operator, Role, add_operator
from uss_server.web.replay import write_replay

MAP, DATABASE, FLIGHTS, REPLAY = "city.airlane", "uss.db", "flights.jsonl", "replay.html"
AUTHORITY = "authority"
MOST_ORDERS = 40
HOLD_AFTER_S, HOLD_S = 30.0, 45.0
"""The weather hold begins this long after the zone closes, and lasts this long."""
_LEAD_S = 5.0
"""From the bookings to the first take-off. A tentative path needs some."""
_LONGEST_S = 7_200


def run_demo(
    source: Path | None, folder: Path, *, orders: int | None, airborne_s: float, on_compile: Callable[[], None]
) -> None:
    """`orders` is for each operator. The zone closes `airborne_s` after the first take-off, in simulated time."""
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(f"Building the airspace of {source or 'a generated city'}")
    city = _city(source)
    _clear(folder)
    save_map(city, folder / MAP)
    warm_up(on_compile)
    with Processes(folder) as processes:
        count = orders or min(max(len(city.points) // 50, 10), MOST_ORDERS)
        asyncio.run(_run(console, processes, folder, city, count, airborne_s))


async def _run(
    console: Console, processes: Processes, folder: Path, city: CityMap, count: int, airborne_s: float
) -> None:
    console.print(f"Starting a USS: {len(city.points):,} vertices, {city.settings.layers} layers")
    clock = SimulatedClock(float(round(time.time())))
    start_s = clock.now_s + _LEAD_S
    operators = [operator.starting_at(start_s) for operator in businesses(city, count=count, span_s=airborne_s)]
    tokens = _register(folder / DATABASE, [operator.name for operator in operators])
    async with _serving(folder, city, clock) as address, AsyncExitStack() as exits:
        await _compete(console, processes, folder, operators, address, tokens)
        clients = {name: await exits.enter_async_context(AsyncClient(address, token)) for name, token in tokens.items()}
        authority = clients.pop(AUTHORITY)
        fleets = DemoFleets(clock, authority, clients, city.settings.aircraft)
        await fleets.catch_up()
        delays_s = _delays_s(fleets.open_flights, LocalPlanner(city, PlannerSettings().snap_m))
        results = {operator.name: json.loads(processes.output(operator.name)) for operator in operators}
        console.print(admission_table(operators, results, delays_s), soft_wrap=False)
        console.print("Delay is the time lost to other traffic. Latency runs from an order to its stored answer.")
        await _fly(console, fleets, authority, city, start_s + airborne_s)
        console.print(f"After {clock.now_s - start_s:,.0f} s, {events_text(fleets.events)}")
        final = [
            from_flight(flight) async for flight in authority.flights() if flight.state is not FlightState.CANCELLED
        ]
    (folder / FLIGHTS).write_bytes(b"".join(map(flight_line, final)))
    refused = [
        replace(record, operator=operator.name)
        for operator in operators
        for record in read_flights(folder / f"{operator.name}-answers.jsonl")
        if record.status is not Status.APPROVED
    ]
    all_orders = [order for operator in operators for order in operator.orders]
    write_replay(folder / REPLAY, city, [*final, *refused], orders=all_orders, events=fleets.events)
    losses = report_separation(console, folder / FLIGHTS, fleets.flown_tracks(), city.settings.separation_m)
    console.print(f"Replay: {(folder / REPLAY).resolve()}")
    if losses:
        raise AirlaneError(f"{' and '.join(losses)} lose separation")


@asynccontextmanager
async def _serving(folder: Path, city: CityMap, clock: SimulatedClock) -> AsyncIterator[str]:
    """A USS in this process, so that it shares the clock. Yields its address."""
    settings = ServerSettings(listen=Address("127.0.0.1", 0))
    with closing(logging.FileHandler(folder / "uss.log", "w", "utf-8")) as handler:
        handler.setFormatter(JsonFormatter())
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        try:
            async with Server(city, str(folder / DATABASE), settings, clock=clock) as server:
                yield str(server.address)
        finally:
            log.removeHandler(handler)


def _city(source: Path | None) -> CityMap:
    settings = MapSettings.for_aircraft(MULTICOPTER)
    if source is None:
        return generate_city(settings)
    try:
        with source.open("rb") as file:
            is_built = file.read(len(MAGIC)) == MAGIC
    except OSError as error:
        raise InvalidInput("--map", f"{source}: {error.strerror}") from None
    if not is_built:
        from core.maps.sources import cut_sketch, read_source
        from core.maps.surroundings import Surroundings

        sketch = read_source(source)  # Lanes with heights of their own are for ideal aircraft alone.
        return cut_sketch(sketch, MapSettings() if sketch.drawn else settings, Surroundings()).city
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


async def _compete(
    console: Console,
    processes: Processes,
    folder: Path,
    operators: Sequence[Business],
    address: str,
    tokens: dict[str, str],
) -> None:
    console.print(f"{len(operators)} operators compete with {len(operators[0].orders)} orders each")
    for operator in operators:
        orders, answers = f"{operator.name}-orders.jsonl", f"{operator.name}-answers.jsonl"
        (folder / orders).write_text(
            "".join(f"{json.dumps(order_to_json(order))}\n" for order in operator.orders), "utf-8"
        )
        (folder / answers).write_bytes(b"")
        options = ("--server", address, "--out", answers, "--request-type", operator.request_type, "--json")
        processes.start(operator.name, "submit", orders, *options, token=tokens[operator.name])
    with Progress(TextColumn("  {task.description}"), BarColumn(), MofNCompleteColumn(), console=console) as progress:
        bars = {operator.name: progress.add_task(operator.name, total=len(operator.orders)) for operator in operators}
        while bars:
            await asyncio.sleep(0.2)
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


async def _fly(console: Console, fleets: DemoFleets, authority: AsyncClient, city: CityMap, close_s: float) -> None:
    gusts = f", in gusts of {WEATHER.gust_mps:g} m/s" if city.settings.aircraft else ""
    console.print(f"Simulated aircraft take off and report to the USS, faster than real time{gusts}")
    await fleets.fly_until(close_s)
    zone, radius_m = central_zone(city)
    under_way = sum(flight.state is not FlightState.ACCEPTED for flight in fleets.open_flights)
    console.print(f"With {under_way} flights under way, an authority closes {radius_m:g} m around the centre")
    began_s = time.perf_counter()
    outcome = await authority.add_zone(zone)
    taken_s = time.perf_counter() - began_s
    console.print(f"  {outcome.affected} flights replanned in {taken_s:.2f} s: {outcome_text(outcome)}")

    await fleets.fly_until(close_s + HOLD_AFTER_S)
    hold, radius_m = weather_hold(city)
    console.print(f"{HOLD_AFTER_S:g} s later it starts a weather hold of {radius_m:g} m in the north-east")
    console.print(f"  {outcome_text(await authority.add_zone(hold))}")
    await fleets.fly_until(close_s + HOLD_AFTER_S + HOLD_S)
    console.print(f"{HOLD_S:g} s later it releases the hold")
    console.print(f"  {outcome_text(await authority.remove_zone(hold.id))}")

    with Progress(TextColumn("  landed"), BarColumn(), MofNCompleteColumn(), console=console) as progress:
        bar = progress.add_task("", total=(total := len(fleets.open_flights)))
        for after_s in range(0, _LONGEST_S, 10):
            await fleets.fly_until(close_s + after_s)
            progress.update(bar, completed=total - len(fleets.open_flights))
            if all(waits_for(zone.id, flight, close_s + after_s) for flight in fleets.open_flights):
                break
    for flight in fleets.open_flights:
        console.print(f"  {flight.request.id} of {flight.operator} is still open: {flight.note or flight.state}")
