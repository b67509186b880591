"""Commands that turn orders into flights."""

import gc
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from airlane.cli.connect import client_options, open_client
from airlane.cli.options import ORDER_KINDS, ZONE_KINDS, AsJson, MapFile, Server, TlsCa, TlsCert, TlsKey, Token
from airlane.cli.orders import (
    Encoding,
    RequestKind,
    RequestTypeOption,
    load_orders,
    parse_position,
    plain,
    say_compiling,
    show_json,
    show_notices,
    show_visits,
)
from airlane.cli.start_up import collect_garbage_rarely, import_numba_without_blas
from airlane.cli.times import DateOrder, Timezone, parse_when
from core.errors import AirlaneError, InvalidInput

if TYPE_CHECKING:
    from airlane.answers import Tally
    from core.requests import Group

app = typer.Typer()

Requests = Annotated[Path, typer.Argument(metavar="REQUESTS", help=f"Orders: {ORDER_KINDS}.")]
Out = Annotated[
    Path, typer.Option("--out", "-o", metavar="FLIGHTS", help="Where to write one JSON line for each answer.")
]


@app.command()
def simulate(
    requests: Requests,
    map_file: MapFile,
    out: Out,
    zones: Annotated[Path | None, typer.Option(metavar="FILE", help=f"Closed airspace: {ZONE_KINDS}.")] = None,
    timezone: Timezone = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    as_json: AsJson = False,
) -> None:
    """Serve a file of orders in this process, on a virtual clock."""
    collect_garbage_rarely()
    from airlane.answers import write_answers
    from airlane.simulation import Simulation, clock_readings_s
    from core.formats.zones import ZoneFile, read_zones_for
    from core.maps.mapfile import load_map

    _check_out(out, requests, map_file, zones)
    entries = load_orders(requests, timezone, encoding, date_order)
    city = load_map(map_file)
    readings_s = clock_readings_s(entries, time.time())
    closed = ZoneFile()
    if zones is not None:
        closed = read_zones_for(city, zones, now_s=min(readings_s, default=time.time()))
        show_notices(closed.notices)
    if any(entry.order and entry.order.priority for entry in entries):
        show_notices(["a simulation serves orders in file order: priorities displace no one"])
    import_numba_without_blas()
    simulation = Simulation(city, entries, readings_s, zones=closed.zones, on_compile=say_compiling)
    gc.freeze()  # Otherwise every full collection walks through all that start-up loaded.
    _finish(write_answers(simulation.run(), len(entries), out, flush=False), out, as_json)


@app.command()
def submit(
    requests: Requests,
    server: Server,
    token: Token,
    out: Out,
    concurrency: Annotated[int, typer.Option(min=1, max=1024, metavar="N", help="Orders under way at once.")] = 1,
    request_type: RequestTypeOption = RequestKind.GROUPS,
    local_check: Annotated[bool, typer.Option(help="Reject hopeless orders without asking the USS.")] = True,
    wait_s: Annotated[
        float, typer.Option("--wait", min=0, metavar="SECONDS", help="How long to wait for the USS.")
    ] = 60,
    timezone: Timezone = None,
    encoding: Encoding = None,
    date_order: DateOrder = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    as_json: AsJson = False,
) -> None:
    """Book a file of orders with a USS. Running it again books nothing twice."""
    collect_garbage_rarely()
    from contextlib import closing

    import numpy as np

    from airlane.answers import AnswerWriter
    from airlane.submission import Submission, run_event_loop
    from core.compiled import is_compiled
    from core.planning.planner import warm_up
    from core.requests import Delivery
    from operator_client import AsyncClient, LimitExceeded, RequestType, Unavailable
    from operator_client.past_starts import past_start_notices

    _check_out(out, requests)
    entries = load_orders(requests, timezone, encoding, date_order)
    plans_locally = local_check or request_type is RequestKind.TENTATIVE
    plans_locally |= any(isinstance(entry.order, Delivery) for entry in entries)
    if plans_locally and is_compiled():
        import_numba_without_blas()
    # Before the wait begins: a USS on this machine may be compiling the same kernels.
    if request_type is RequestKind.TENTATIVE:
        warm_up(say_compiling)
    options = client_options(server, tls_ca, tls_cert, tls_key, wait_s)

    async def book() -> tuple["Tally", list[float]]:
        async with AsyncClient(server, token, stream_bookings=True, **options) as client:
            if (terms := await client.terms()).is_authority:
                raise AirlaneError("this is an authority's token, and only operators book flights")
            show_notices(past_start_notices((entry.order for entry in entries if entry.order), terms.server_time_s))
            submission = Submission(
                client,
                RequestType(request_type),
                check_locally=local_check,
                concurrency=concurrency,
                operator=terms.operator,
            )
            if plans_locally:
                await submission.prepare(say_compiling)
            gc.freeze()
            try:
                with closing(AnswerWriter(out, len(entries), flush=True)) as answers:
                    await submission.run(entries, answers.write)
            except (Unavailable, LimitExceeded) as error:
                raise AirlaneError(
                    f"{error}. {out} has the answers so far; submit the same file again to go on"
                ) from None
            return answers.tally(), submission.latencies_s

    tally, latencies_s = run_event_loop(book())
    p50_s, p99_s = np.quantile(latencies_s or [0.0], (0.5, 0.99)).tolist()
    _finish(tally, out, as_json, latency_p50_s=p50_s, latency_p99_s=p99_s)


@app.command()
def plan(
    origin: Annotated[
        str, typer.Option("--from", metavar="LAT,LON", help="Where to take off. Semicolons separate alternatives.")
    ],
    destination: Annotated[str, typer.Option("--to", metavar="LAT,LON", help="Where to land.")],
    server: Server,
    token: Token,
    via: Annotated[
        list[str] | None, typer.Option(metavar="LAT,LON", help="A stop on the way. Repeat it for more.")
    ] = None,
    stop: Annotated[str, typer.Option(metavar="pass|hover|land", help="What to do at each --via.")] = "pass",
    dwell_s: Annotated[float, typer.Option("--dwell", metavar="SECONDS", help="How long to stay at each --via.")] = 0,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="The earliest take-off; by default now.")] = None,
    deadline_s: Annotated[
        float | None, typer.Option("--deadline", metavar="SECONDS", help="Land this soon after the start.")
    ] = None,
    battery_s: Annotated[
        float | None, typer.Option("--battery", metavar="SECONDS", help="Land this soon after take-off.")
    ] = None,
    time_margin_s: Annotated[
        float, typer.Option("--time-margin", metavar="SECONDS", help="Reserve for being this early or late.")
    ] = 0,
    priority: Annotated[
        str, typer.Option(metavar="normal|medical|emergency", help="A right that the USS grants.")
    ] = "normal",
    flight_id: Annotated[str | None, typer.Option("--id", help="The flight's id; by default a new one.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the flight without booking it.")] = False,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FLIGHTS", help="Also write the answer to this file.")
    ] = None,
    timezone: Timezone = None,
    date_order: DateOrder = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    as_json: AsJson = False,
) -> None:
    """Book one flight without a file."""
    import secrets
    from dataclasses import replace

    from core.flights import Flight, Rejection
    from core.formats.fields import as_choice
    from core.formats.flights import Status, answer, approved, flight_line, from_flight, rejected
    from core.formats.order_json import PRIORITIES, STOPS
    from core.requests import Deadline, GroupRequest, Limit
    from operator_client.past_starts import past_start_notices

    at_stops = as_choice(stop, "--stop", STOPS)
    stops = [replace(_group(text, "--via"), stop=at_stops, dwell_s=dwell_s) for text in via or ()]
    last = len(stops) + 1
    request = GroupRequest(
        f"flight-{secrets.token_hex(4)}" if flight_id is None else flight_id,
        (_group(origin, "--from"), *stops, _group(destination, "--to")),
        parse_when(start, "--start", timezone, date_order),
        () if battery_s is None else (Limit(0, last, battery_s),),
        () if deadline_s is None else (Deadline(last, deadline_s),),
        as_choice(priority, "--priority", PRIORITIES),
        time_margin_s=time_margin_s,
    )
    _check_out(out)
    try:
        request.check()
        with open_client(server, token, tls_ca, tls_cert, tls_key) as client:
            terms = client.terms()
            show_notices(past_start_notices([request], terms.server_time_s))
            outcome = client.plan(request) if dry_run else client.book(request)
    except InvalidInput as error:
        raise InvalidInput(_flag(error.field, last), error.cause) from None
    if isinstance(outcome, Rejection):
        record = rejected(request.id, outcome, operator="" if dry_run else terms.operator)
    elif isinstance(outcome, Flight):
        record = from_flight(outcome) if outcome.state.is_open else answer(outcome)
    else:
        record = approved(request.id, outcome)
    if as_json:
        print(flight_line(record).decode(), end="")
    elif record.status is not Status.APPROVED:
        print(plain(f"{request.id}: {record.status}; {record.reason}"))
    elif record.hold_id or not record.visits:
        print(plain(f"{request.id}: {record.state}, version {record.version}; {record.note}"))
    else:
        flight_s = record.visits[-1].arrive_s - record.visits[0].depart_s
        print(f"{plain(request.id)}: {'possible, not booked' if dry_run else 'booked'}; it takes {flight_s:g} s")
        show_visits(record.visits, timezone)
    if out is not None:
        out.write_bytes(flight_line(record))


def _group(text: str, flag: str) -> "Group":
    from core.requests import Group

    return Group(tuple(parse_position(part, flag) for part in text.split(";")))


def _flag(field: str, last: int) -> str:
    """The option that a field of the request came from."""
    if field.endswith("dwell_s"):
        return "--dwell"
    flags = {f"groups[{index}]": f"--via number {index}" for index in range(1, last)}
    flags |= {"groups[0]": "--from", f"groups[{last}]": "--to", "limits": "--battery", "deadlines": "--deadline"}
    flags |= {"start": "--start", "id": "--id", "time_margin_s": "--time-margin"}
    return next((flag for prefix, flag in flags.items() if field.startswith(prefix)), field)


def _check_out(out: Path | None, *inputs: Path | None) -> None:
    """Fail before anything is booked or overwritten."""
    if out is None:
        return
    if out.is_dir():
        raise InvalidInput("--out", f"{out} is a folder")
    if not out.parent.is_dir():
        raise InvalidInput("--out", f"there is no folder {out.parent}")
    if out.is_file() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise InvalidInput("--out", f"{out} is also an input, and would be overwritten")


def _finish(tally: "Tally", out: Path, as_json: bool, **figures: float) -> None:
    show_notices(tally.problems)
    if more := tally.invalid - len(tally.problems):
        show_notices([f"and {more:,} more invalid orders; see {out}"])
    counts = {name: getattr(tally, name) for name in ("requests", "approved", "rejected", "invalid")} | tally.changed
    if as_json:
        show_json(counts | {"seconds": tally.seconds} | figures)
    else:
        print(", ".join(f"{count:,} {name}" for name, count in counts.items()), f"in {tally.seconds:.2f} s; see {out}")
    if tally.invalid:
        raise typer.Exit(2)
