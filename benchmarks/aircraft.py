"""Admission and cost on a map for real aircraft, beside the same requests on the ideal map."""

from dataclasses import replace
from statistics import mean

from airlane.verify import measure_with_envelopes
from benchmarks.common import Figures, Maps, Run, ready_planner, side_by_side
from core.requests import Deadline, GroupRequest

RATES_PER_S = (1, 2, 3, 4, 5)
DURATION_S, DEADLINE_S = 600, 450.0
MARGIN_EVERY, MARGIN_S = 25, 10.0


def with_deadline(requests: list[GroupRequest]) -> list[GroupRequest]:
    deadlines = (Deadline(1, DEADLINE_S),)
    return [
        replace(request, limits=(), deadlines=deadlines, time_margin_s=MARGIN_S * (number % MARGIN_EVERY == 0))
        for number, request in enumerate(requests)
    ]


def by_demand(maps: Maps) -> Figures:
    """Both maps have the settings that `airlane map build` gives them."""
    city, ideal, figures = maps.multicopter_city(), maps.city(floor_m=30.0), Figures()
    for rate in RATES_PER_S:
        requests = with_deadline(maps.requests(ideal, DURATION_S * rate, rate_per_s=rate))
        real, beside = Run(ready_planner(city), requests), Run(ready_planner(ideal), requests)
        side_by_side(real, beside)
        found = measure_with_envelopes((plan.sorties, plan.envelope) for plan in real.plans)
        figures |= {
            f"{rate}_per_s_admitted_percent": real.admitted_percent,
            f"{rate}_per_s_ideal_admitted_percent": beside.admitted_percent,
            f"{rate}_per_s_mean_flight_s": mean(x.visits[-1].arrive_s - x.visits[0].depart_s for x in real.plans),
            f"{rate}_per_s_ms_per_request": real.ms_per_request,
            f"{rate}_per_s_times_ideal": real.seconds / beside.seconds,
            f"{rate}_per_s_envelope_losses": (found.envelopes or found).losses,
        }
    return figures
