"""UTM_COMPUTE_PATH: the earliest arrival over all legs together.

Groups that no limit spans cut a flight into stages. A stage depends on the one before only through the departures
that are possible between them, and working out all of those would cost far more than the few that matter. So each
stage is swept only to its earliest departure, and all later ones are assumed possible. That can only make the
landing seem earlier. The way back then proves, stage by stage, the one departure that is used. A departure that
proves impossible is struck out and the stage after it tries again. When all are proved, the trajectory is real and
lands at a lower bound: it is the earliest.

Each stage takes its latest departure, so waiting moves towards the start, where it is spent on the ground.
"""

from core.arrays import Ints
from core.compiled import inner, kernel
from core.planning.bounds import derive_bounds, is_hopeful
from core.planning.frontier import FOUND, HOPELESS, NO_ROUTE, SEARCHING
from core.planning.sweep import sweep
from core.planning.trail import walk_back, write_steps
from core.planning.workspace import NEVER, NONE, Sky, Work

GROUP_SIZE, GROUP_STOP, GROUP_DWELL = range(3)
"""The columns of `groups`."""


@inner
def _load(sky: Sky, work: Work, groups: Ints, vertices: Ints) -> None:
    """An unusable waypoint comes as the complement of its vertex."""
    meter, first = work.meter[0], 0
    meter.tag += meter.groups + 1
    meter.groups, meter.work, meter.comparisons, meter.trail, meter.status = len(groups), 0, 0, 0, SEARCHING
    for number in range(len(groups)):
        group = work.groups[number]
        group.first, group.end = first, first + groups[number, GROUP_SIZE]
        group.stop, group.dwell, group.deadline = groups[number, GROUP_STOP], groups[number, GROUP_DWELL], NEVER
        first = group.end
    for index in range(len(vertices)):
        waypoint = work.waypoints[index]
        waypoint.usable, waypoint.vertex = vertices[index] >= 0, max(vertices[index], ~vertices[index])
        place = sky.junctions.places[waypoint.vertex]
        waypoint.lane, waypoint.slot = place.lane, place.slot


@inner
def _next_cut(work: Work, group: int, direction: int) -> int:
    group += direction
    while work.groups[group].spanned:
        group += direction
    return group


@inner
def _search_stages(sky: Sky, work: Work) -> None:
    meter, groups = work.meter[0], work.groups
    final, first = meter.groups - 1, 0
    for number in range(final + 1):
        group = groups[number]
        group.earliest, group.known_to, group.latest = meter.shortest, NONE, meter.horizon
        group.wanted_state, group.wanted_finish, group.trail_length = NONE, NONE, 0
    groups[0].latest = groups[0].most_to_go + groups[0].deadline
    while meter.status == SEARCHING:
        last = _next_cut(work, first, 1)
        end = groups[last]
        proved = sweep(sky, work, first, last, end.wanted_state, end.wanted_finish)
        if meter.status != SEARCHING:
            return
        if not proved and meter.found_finish == NEVER:
            meter.status = NO_ROUTE
        elif proved or last == final:
            meter.trail = end.trail_length
            walk_back(sky, work, end.wanted_finish if proved else meter.found_finish)
            groups[first].trail_length = meter.trail
            if first > 0:
                first = _next_cut(work, first, -1)
            elif meter.status == SEARCHING:
                meter.status = FOUND
        else:
            first = last


@kernel
def search(
    sky: Sky,
    work: Work,
    groups: Ints,
    vertices: Ints,
    checks: Ints,
    start_tick: int,
    start_layer: int,
    take_off_ticks: int,
    delay_ticks: int,
    budget: int,
) -> int:
    """Returns a status of `frontier`. With FOUND, the result is in `work.steps` and `work.visits`.

    The flight starts within `take_off_ticks`, on `start_layer` or from the ground, and ends at most that plus
    `delay_ticks` later than it could in the empty airspace. With no budget, only the empty airspace is measured.
    """
    meter = work.meter[0]
    _load(sky, work, groups, vertices)
    if not is_hopeful(sky, work, len(groups), checks, start_layer):
        return HOPELESS
    if budget == 0:
        return SEARCHING
    for layer in range(sky.graph.layers if start_layer >= 0 else 0):
        if layer != start_layer:
            work.states[layer].to_go = NEVER
    meter.start_tick, meter.budget = start_tick, budget
    meter.horizon, work.groups[0].deadline = meter.shortest + take_off_ticks + delay_ticks, take_off_ticks
    derive_bounds(work, len(groups), checks)
    _search_stages(sky, work)
    if meter.status == FOUND:
        write_steps(sky, work)
    return int(meter.status)
