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
from core.planning.search.bounds import derive_bounds, may_be_feasible
from core.planning.search.choices import measure_pairs
from core.planning.search.distances import measure_legs
from core.planning.search.forward_pass import suspend_forward_pass
from core.planning.search.path_extraction import extract_path, write_steps
from core.planning.search.stages import settle_stage
from core.planning.search.workspace import (
    BOUND_IS_DEADLINE,
    FOUND,
    INFEASIBLE,
    NEVER,
    NONE,
    PAIRED_WAYPOINTS,
    SEARCHING,
    SearchSpace,
    Workspace,
)


@inner
def load_query(space: SearchSpace, work: Workspace, numbers: "array[int] | Ints", count: int, vertices: Ints) -> int:
    """Returns the number of bounds."""
    search = work.search
    first = 0
    search.tag += search.groups + 1
    search.groups, search.visits, search.comparisons, work.result.path_length, search.status = count, 0, 0, 0, SEARCHING
    for number in range(count):
        group = work.groups[number]
        group.first, group.end = first, first + numbers[3 * number]
        group.stop, group.dwell, group.deadline = numbers[3 * number + 1], numbers[3 * number + 2], NEVER
        first = group.end
    for index in range(len(numbers) - 3 * count):
        work.bounds[index >> 2, index & 3] = numbers[3 * count + index]
    for index in range(len(vertices)):
        waypoint = work.waypoints[index]
        waypoint.usable, waypoint.vertex = vertices[index] >= 0, max(vertices[index], ~vertices[index])
        place = space.junctions.places[waypoint.vertex]
        waypoint.lane, waypoint.slot, waypoint.earliest, waypoint.latest = place.lane, place.slot, 0, NEVER
    return (len(numbers) - 3 * count) >> 2


@inner
def _next_cut(work: Workspace, group: int, direction: int) -> int:
    group += direction
    while work.groups[group].spanned:
        group += direction
    return group


@inner
def _search_stages(space: SearchSpace, work: Workspace) -> None:
    search = work.search
    groups = work.groups
    final, first = search.groups - 1, 0
    for number in range(final + 1):
        group = groups[number]
        group.earliest, group.known_to, group.latest = search.shortest, NONE, search.horizon
        group.wanted_state, group.wanted_finish, group.path_length = NONE, NONE, 0
        group.useful_from, work.suspended[number].is_complete = NONE, False
    work.buckets[:] = NONE
    work.backward.marks = groups[0].first_cell = groups[0].first_edge = groups[0].first_carried = 0
    groups[0].latest = groups[0].most_to_go + groups[0].deadline
    while search.status == SEARCHING:
        last = _next_cut(work, first, 1)
        if settle_stage(space, work, first, last):
            work.result.path_length = groups[last].path_length
            extract_path(space, work)
            groups[first].path_length = work.result.path_length
            work.suspended[first].is_complete = False
            if first > 0:
                first = _next_cut(work, first, -1)
            elif search.status == SEARCHING:
                search.status = FOUND
        else:
            suspend_forward_pass(work)
            first = last


@inner
def search_loaded(space: SearchSpace, work: Workspace, bound_count: int, times: tuple[int, ...]) -> int:
    """Returns a status of `workspace`. `times` are the last fields of a `Query`."""
    start_tick, take_off_ticks, delay_ticks, start_layer, margin_ticks = times
    search, count, bounds = work.search, work.search.groups, work.bounds[:bound_count]
    if not may_be_feasible(space, work, count, bounds, start_layer):
        return INFEASIBLE
    if search.budget == 0:
        return SEARCHING
    search.checks_slots, is_few = False, work.groups[count - 1].end <= PAIRED_WAYPOINTS
    for index in range(len(bounds) if space.graph.reserves_ground and is_few else 0):
        search.checks_slots |= not bounds[index, BOUND_IS_DEADLINE]
    if search.checks_slots:
        measure_pairs(space, work, count)
        measure_legs(space, work, 0, count - 1)
    for layer in range(space.graph.layers if start_layer >= 0 else 0):
        if layer != start_layer:
            work.states[layer].to_go = NEVER
    search.start_tick, search.margin = start_tick, margin_ticks
    search.horizon, work.groups[0].deadline = search.shortest + take_off_ticks + delay_ticks, take_off_ticks
    derive_bounds(work, count, bounds)
    _search_stages(space, work)
    if search.status == FOUND:
        write_steps(space, work)
    return int(search.status)


@kernel
def find_earliest_arrival(
    whole_space: SearchSpace,
    whole_work: Workspace,
    numbers: "array[int]",
    count: int,
    vertices: Ints,
    times: tuple[int, ...],
) -> tuple[int, int]:
    """Returns a status of `workspace` and, with FOUND, how many of `work.steps` go with `work.visits`.

    `numbers` are the fields of `count` groups and then of the bounds. An unusable waypoint's vertex is complemented.

    The flight starts within its `take_off_ticks`, on its `start_layer` or from the ground, and ends at most that plus
    `delay_ticks` later than it could in the empty airspace. With no budget, it returns the shortest trip's ticks.
    The caller sets `work.search.budget`, and another thread may lower it meanwhile.
    """
    space, work = borrow(whole_space), borrow(whole_work)
    status = search_loaded(space, work, load_query(space, work, numbers, count, vertices), times)
    return status, int(work.search.shortest if status == SEARCHING else work.result.steps)
