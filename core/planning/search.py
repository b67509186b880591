"""UTM_COMPUTE_PATH: the earliest arrival over all legs together.

Groups that no limit spans cut a flight into stages. A stage depends on the one before only through the departures
that are possible between them, and working out all of those would cost far more than the few that matter. So each
stage is searched only to its earliest departure, and all later ones are assumed possible. That can only make the
landing seem earlier. The way back then proves, stage by stage, the one departure that is used. A departure that
proves impossible is struck out and the stage after it tries again. When all are proved, the trajectory is real and
lands at a lower bound: it is the earliest.

Each stage takes its latest departure, so waiting moves towards the start, where it is spent on the ground.
"""

from array import array

from core.arrays import Ints
from core.compiled import borrow, inner, kernel
from core.planning.bounds import derive_bounds, is_hopeful
from core.planning.flood import put_flood_aside
from core.planning.stages import settle_stage
from core.planning.trail import walk_trace, write_steps
from core.planning.workspace import FOUND, HOPELESS, NEVER, NONE, SEARCHING, Sky, Work


@inner
def _load(sky: Sky, work: Work, numbers: "array[int]", count: int, vertices: Ints) -> int:
    """Returns the number of checks."""
    meter, first = work.meter[0], 0
    meter.tag += meter.groups + 1
    meter.groups, meter.work, meter.comparisons, meter.trail, meter.status = count, 0, 0, 0, SEARCHING
    for number in range(count):
        group = work.groups[number]
        group.first, group.end = first, first + numbers[3 * number]
        group.stop, group.dwell, group.deadline = numbers[3 * number + 1], numbers[3 * number + 2], NEVER
        first = group.end
    for index in range(len(numbers) - 3 * count):
        work.checks[index >> 2, index & 3] = numbers[3 * count + index]
    for index in range(len(vertices)):
        waypoint = work.waypoints[index]
        waypoint.usable, waypoint.vertex = vertices[index] >= 0, max(vertices[index], ~vertices[index])
        place = sky.junctions.places[waypoint.vertex]
        waypoint.lane, waypoint.slot, waypoint.earliest, waypoint.latest = place.lane, place.slot, 0, NEVER
    return (len(numbers) - 3 * count) >> 2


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
        group.useful_from, work.floods[number].is_whole = NONE, False
    work.buckets[:] = NONE
    meter.marks = groups[0].first_cell = groups[0].first_edge = groups[0].first_carried = 0
    groups[0].latest = groups[0].most_to_go + groups[0].deadline
    while meter.status == SEARCHING:
        last = _next_cut(work, first, 1)
        if settle_stage(sky, work, first, last):
            meter.trail = groups[last].trail_length
            walk_trace(sky, work)
            groups[first].trail_length = meter.trail
            work.floods[first].is_whole = False
            if first > 0:
                first = _next_cut(work, first, -1)
            elif meter.status == SEARCHING:
                meter.status = FOUND
        else:
            put_flood_aside(work)
            first = last


@kernel
def search(
    whole_sky: Sky,
    whole_work: Work,
    numbers: "array[int]",
    count: int,
    vertices: Ints,
    start_tick: int,
    start_layer: int,
    take_off_ticks: int,
    delay_ticks: int,
    budget: int,
) -> tuple[int, int]:
    """Returns a status of `workspace` and, with FOUND, how many of `work.steps` go with `work.visits`.

    `numbers` are the fields of `count` halts and then of the checks. An unusable waypoint's vertex is complemented.

    The flight starts within `take_off_ticks`, on `start_layer` or from the ground, and ends at most that plus
    `delay_ticks` later than it could in the empty airspace. With no budget, it returns the shortest trip's ticks.
    """
    sky, work = borrow(whole_sky), borrow(whole_work)
    meter = work.meter[0]
    checks = work.checks[: _load(sky, work, numbers, count, vertices)]
    if not is_hopeful(sky, work, count, checks, start_layer):
        return HOPELESS, 0
    if budget == 0:
        return SEARCHING, int(meter.shortest)
    for layer in range(sky.graph.layers if start_layer >= 0 else 0):
        if layer != start_layer:
            work.states[layer].to_go = NEVER
    meter.start_tick, meter.budget = start_tick, budget
    meter.horizon, work.groups[0].deadline = meter.shortest + take_off_ticks + delay_ticks, take_off_ticks
    derive_bounds(work, count, checks)
    _search_stages(sky, work)
    if meter.status == FOUND:
        write_steps(sky, work)
    return int(meter.status), int(meter.steps)
