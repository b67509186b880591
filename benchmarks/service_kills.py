"""SIGKILL, again and again, for a server under load. Then what it stored is held against what it acknowledged."""

import asyncio
import shutil
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from random import Random
from typing import NamedTuple

from airlane.verify_files import measure_files
from benchmarks.common import Figures
from benchmarks.testbed import ServerProcess, Testbed, repeated, run_airlane
from core.flights import EventKind, Flight, FlightState, Rejection, Telemetry
from core.requests import GroupRequest, Priority
from operator_client import AsyncClient, Report, Unavailable

NEW_CALLS = 40
"""For each start of the server, beside those that the last kill left unanswered."""
CANCELLED_SHARE, MEDICAL_SHARE = 0.25, 0.08
HARD_EVERY = 10
"""One start in so many gets a hard request. Every other one of those lives until it has answered."""
SPREAD_S = 0.1
REPORT_EVERY_S = 0.02


class _Call(NamedTuple):
    operator: int
    """Those with an even number use the streaming call."""
    request: GroupRequest
    cancels: bool = False


class _Operators:
    """They repeat each call, under the same id, until it has an answer."""

    def __init__(self, bed: Testbed, tokens: list[str]) -> None:
        self.unanswered: list[_Call] = []
        self.answers: dict[str, Flight | Rejection] = {}
        self.cancelled: dict[str, Flight] = {}
        self.repeats = self.reports = 0
        self._tokens, self._random = tokens, Random(bed.maps.seed)
        self._requests = repeated(bed.workload(5_000), every_s=3_600)
        self._hard = repeated([*bed.hardest()[:2], *bed.hardest(Priority.MEDICAL)[2:3]], every_s=1.0)
        self._cancellable: list[_Call] = []

    def new_calls(self, *, hard: bool) -> Iterator[_Call]:
        random = self._random
        if hard:
            yield _Call(random.randrange(len(self._tokens)), next(self._hard))
        for _ in range(NEW_CALLS):
            if self._cancellable and random.random() < CANCELLED_SHARE:
                yield self._cancellable.pop(random.randrange(len(self._cancellable)))._replace(cancels=True)
            else:
                priority = Priority.MEDICAL if random.random() < MEDICAL_SHARE else Priority.NORMAL
                yield _Call(random.randrange(len(self._tokens)), replace(next(self._requests), priority=priority))

    async def call(self, server: ServerProcess, *, kill: bool, patient: bool) -> None:
        """Make the unanswered calls. The kill comes a moment after a random number of them have their answers."""
        random, calls, self.unanswered = self._random, self.unanswered, []
        async with AsyncExitStack() as exits:
            clients = [
                await exits.enter_async_context(
                    AsyncClient(server.address, token, timeout_s=300, retry_s=0, stream_bookings=number % 2 == 0)
                )
                for number, token in enumerate(self._tokens)
            ]
            await asyncio.gather(*(client.terms() for client in clients))
            reporting = asyncio.create_task(self._report(clients))
            tasks = [asyncio.create_task(self._make(clients[call.operator], call)) for call in calls]
            if not kill or patient:
                await asyncio.gather(
                    *(task for task, call in zip(tasks, calls, strict=True) if not kill or _is_hard(call))
                )
                # They may have finished first, and the kill must still find the server at work.
                more = list(self.new_calls(hard=False)) if kill else []
                tasks += [asyncio.create_task(self._make(clients[call.operator], call)) for call in more]
                calls += more
            if kill:
                pending = [task for task in tasks if not task.done()]
                for answer in islice(asyncio.as_completed(pending), random.randint(1, len(pending) * 3 // 4)):
                    await answer
                await asyncio.sleep(random.uniform(0, 0.01))
                server.process.kill()
                # Answers that were already on their way count as acknowledged.
                await asyncio.wait(tasks, timeout=0.1)
            reporting.cancel()
            with suppress(asyncio.CancelledError, Unavailable):
                await reporting
            for task, call in zip(tasks, calls, strict=True):
                task.cancel()
                with suppress(asyncio.CancelledError):
                    if await task:
                        continue
                self.unanswered.append(call)
        self.repeats += len(self.unanswered)

    async def _report(self, clients: list[AsyncClient]) -> None:
        """Aircraft report from their pads, so that kills also meet the commits made in the middle of a decision."""
        while True:
            await asyncio.sleep(REPORT_EVERY_S)
            for operator, request, _ in self._cancellable[-1:]:
                telemetry = Telemetry(time.time(), request.groups[0].waypoints[0], 0.0)
                self.reports += len(await clients[operator].report([Report(request.id, telemetry, 1)]))

    async def _make(self, client: AsyncClient, call: _Call) -> bool:
        await asyncio.sleep(self._random.uniform(0, SPREAD_S))
        try:
            if call.cancels:
                self.cancelled[call.request.id] = await client.cancel(call.request.id)
            else:
                answer = self.answers[call.request.id] = await client.book(call.request)
                if isinstance(answer, Flight):
                    self._cancellable.append(call)
        except Unavailable:
            return False
        return True


async def repeated_kills(bed: Testbed, *, kills: int, keep: Path | None) -> Figures:
    """`keep` is a folder for the flights that were not cancelled, as a flights file."""
    url, tokens, authority = bed.database()
    operators, interrupted = _Operators(bed, tokens), 0
    for number in range(kills):
        operators.unanswered += operators.new_calls(hard=number % HARD_EVERY == 0)
        with bed.serve(url) as server:
            await operators.call(server, kill=True, patient=number % (2 * HARD_EVERY) == 0)
        interrupted += bool(operators.unanswered)
        if number % HARD_EVERY == HARD_EVERY - 1:
            print(f"  {number + 1} kills, {len(operators.answers):,} answers", file=sys.stderr, flush=True)
    exported = bed.new_file(".jsonl")
    with bed.serve(url) as server:
        await operators.call(server, kill=False, patient=True)
        async with AsyncClient(server.address, authority, timeout_s=120) as client:
            figures = await _compare(client, operators)
        bed.export(server.address, authority, exported)
    verified, (separation, _) = run_airlane("audit", "verify", "--db", url), measure_files([exported])
    if keep:
        keep.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(exported, keep / f"kills-{'multicopter' if bed.city.settings.aircraft else 'ideal'}.jsonl")
    return {
        "kills": kills,
        "kills_with_calls_under_way": interrupted,
        "calls_repeated": operators.repeats,
        "reports_answered": operators.reports,
        **figures,
        "events_verified": verified["events"],
        "flights_judged": separation.flights,
        "losses": (separation.envelopes or separation).losses,
    }


async def _compare(authority: AsyncClient, operators: _Operators) -> Figures:
    acknowledged = {id: answer for id, answer in operators.answers.items() if isinstance(answer, Flight)}
    rejected = {id: answer for id, answer in operators.answers.items() if isinstance(answer, Rejection)}
    versions: dict[tuple[str, int], Flight] = {}
    rejections: dict[str, Rejection | None] = {}
    decisions: Counter[str] = Counter()
    displaced = 0
    async for entry in authority.history(include_plans=True):
        decisions[entry.flight_id] += entry.event.kind in (EventKind.APPROVED, EventKind.REJECTED)
        displaced += entry.event.kind is EventKind.DISPLACED
        if flight := entry.event.flight:
            versions[entry.flight_id, flight.version] = flight
        else:
            rejections[entry.flight_id] = entry.rejection
    stored = [flight async for flight in authority.flights()]
    states = {flight.request.id: flight.state for flight in stored}
    told = [*acknowledged.items(), *operators.cancelled.items()]
    return {
        "flights_acknowledged": len(acknowledged),
        "medical_flights": sum(flight.request.priority is Priority.MEDICAL for flight in acknowledged.values()),
        "displacements": displaced,
        "hard_requests": sum(id.startswith("hard") for id in operators.answers),
        "rejections": len(rejected),
        "cancellations": len(operators.cancelled),
        "lost_faults": len(acknowledged.keys() - states.keys())
        + sum(states.get(id) is not FlightState.CANCELLED for id in operators.cancelled),
        "doubled_faults": sum(count > 1 for count in decisions.values()) + len(stored) - len(states),
        "altered_faults": sum(versions.get((id, flight.version)) != flight for id, flight in told)
        + sum(rejections.get(id) != rejection for id, rejection in rejected.items()),
        "unacknowledged_faults": len(states.keys() - acknowledged.keys()) + len(operators.unanswered),
    }


def _is_hard(call: _Call) -> bool:
    return call.request.id.startswith("hard")
