"""How many flights are admitted, and how fast, beside the paper's Algorithm 2 in plain Python."""

import time

from airlane.simulation import Simulation, clock_readings_s
from airlane.workloads import deliveries
from benchmarks.common import START_S, Figures, Maps, Run, ready_planner, side_by_side
from core.airspace.city import Model
from core.flights import Plan
from core.formats.orders import Entry
from core.paper.planner import PaperPlanner

WORKLOADS = {2: 5_000, 6: 7_500}
"""Requests for each number of groups."""


def against_the_paper(maps: Maps) -> Figures:
    city, flat, figures = maps.city(), maps.city(model=Model.PAPER), Figures()
    for groups, count in WORKLOADS.items():
        requests = maps.requests(city, count, groups=groups)
        ours, paper, empty = Run(ready_planner(city), requests), Run(PaperPlanner(flat), requests), ready_planner(city)
        paper.planner.plan(requests[0], START_S)
        side_by_side(ours, paper)
        feasible = sum(isinstance(empty.plan(request, START_S), Plan) for request in requests)
        figures |= {
            f"{groups}_groups_admitted_percent": ours.admitted_percent,
            f"{groups}_groups_paper_admitted_percent": paper.admitted_percent,
            f"{groups}_groups_feasible_when_empty_percent": 100 * feasible / count,
            f"{groups}_groups_ms_per_request": ours.ms_per_request,
            f"{groups}_groups_paper_ms_per_request": paper.ms_per_request,
            f"{groups}_groups_times_faster": paper.seconds / ours.seconds,
            f"{groups}_groups_out_of_work": ours.out_of_work,
            f"{groups}_groups_losses": ours.losses(),
        }
    return figures


def by_layers(maps: Maps) -> Figures:
    figures = Figures()
    for groups, count in WORKLOADS.items():
        requests = maps.requests(maps.city(), count, groups=groups)
        runs = {layers: Run(ready_planner(maps.city(layers=layers)), requests) for layers in (2, 4, 8)}
        side_by_side(*runs.values())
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
