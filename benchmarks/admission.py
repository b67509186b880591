"""How many flights are admitted, and how fast, beside the paper's Algorithm 2 in plain Python."""

import gc
import time
from collections.abc import Sequence
from statistics import mean

from airlane.simulation import Simulation, clock_readings_s
from airlane.workloads import deliveries
from benchmarks.common import START_S, Figures, Maps, Run, ready_planner, side_by_side
from benchmarks.testbed import Testbed, losses_in
from core.airspace.city import Model
from core.flights import Plan
from core.formats.orders import Entry
from core.paper.planner import PaperPlanner

WORKLOADS = {2: 5_000, 6: 7_500}
"""Requests for each number of groups."""
SIMULATIONS = {2: 3, 6: 1}
"""How often `simulate` runs, between equal parts of Algorithm 2's one run."""


async def against_the_paper(bed: Testbed, *, group_counts: Sequence[int]) -> Figures:
    """`airlane simulate --json` in a process of its own. Algorithm 2 gets the same requests, on its own flat map."""
    maps, figures = bed.maps, Figures()
    for groups in group_counts:
        requests = maps.requests_for(bed.city, count := maps.scaled(WORKLOADS[groups]), groups=groups)
        orders, out = bed.order_file(requests), bed.new_file(".jsonl")
        paper, turn = Run(PaperPlanner(maps.city(model=Model.PAPER)), requests), count // (SIMULATIONS[groups] + 1) + 1
        paper.planner.plan(requests[0], START_S)
        gc.freeze()
        paper.serve(turn)
        runs = []
        for _ in range(SIMULATIONS[groups]):
            runs.append(bed.simulate(orders, out))
            paper.serve(turn)
        seconds = mean(run["seconds"] for run in runs)
        figures |= {
            f"{groups}_groups_requests": count,
            f"{groups}_groups_admitted": runs[0]["approved"],
            f"{groups}_groups_paper_admitted": len(paper.plans),
            f"{groups}_groups_admitted_percent": 100 * runs[0]["approved"] / count,
            f"{groups}_groups_paper_admitted_percent": paper.admitted_percent,
            f"{groups}_groups_ms_per_request": 1000 * seconds / count,
            f"{groups}_groups_paper_ms_per_request": paper.ms_per_request,
            f"{groups}_groups_times_faster": paper.seconds / seconds,
            f"{groups}_groups_out_of_work": out.read_bytes().count(b'"reason":"work_budget'),
            f"{groups}_groups_losses": losses_in(out),
        }
    return figures


def by_layers(maps: Maps) -> Figures:
    figures = Figures()
    for groups, count in WORKLOADS.items():
        requests = maps.requests(maps.city(), count, groups=groups)
        runs = {layers: Run(ready_planner(maps.city(layers=layers)), requests) for layers in (2, 4, 8)}
        side_by_side(*runs.values())
        empty = ready_planner(maps.city())
        feasible = sum(isinstance(empty.plan(request, START_S), Plan) for request in requests)
        figures[f"{groups}_groups_feasible_when_empty_percent"] = 100 * feasible / count
        for layers, run in runs.items():
            figures[f"{groups}_groups_{layers}_layers_admitted_percent"] = run.admitted_percent
            figures[f"{groups}_groups_{layers}_layers_ms_per_request"] = run.ms_per_request
    return figures


def deliveries_per_second(maps: Maps) -> Figures:
    """Whole orders through the operator agent, from 4 warehouses with 5 chargers, on the default floor."""
    city = maps.city(floor_m=30.0)
    orders = deliveries(city, count=1_000, warehouses=4, chargers=5, rate_per_s=0.5, start_s=START_S, seed=maps.seed)
    entries = [Entry(order.id, order.id, order, None) for order in orders]
    simulation = Simulation(city, entries, clock_readings_s(entries, START_S))
    began_s = time.perf_counter()
    approved = sum(record.status == "approved" for record in simulation.run())
    seconds = time.perf_counter() - began_s
    return {"admitted_percent": 100 * approved / len(orders), "ms_per_order": 1000 * seconds / len(orders)}
