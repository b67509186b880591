"""The layered model, enumerated tick by tick from the map alone. It shares no code with the search."""

import math
from collections import defaultdict
from functools import cache
from itertools import pairwise

import numpy as np

from core.airspace.city import Way
from core.airspace.moves import LANDING, ON_GROUND, TAKE_OFF
from core.planning.search.reservations import Reservations
from core.requests import Stop

GROUND = -1


def closest(a0, a1, b0, b1):
    gap = [a - b for a, b in zip(a0, b0, strict=True)]
    drift = [a - b - g for a, b, g in zip(a1, b1, gap, strict=True)]
    squared = sum(d * d for d in drift)
    when = min(1, max(0, -sum(g * d for g, d in zip(gap, drift, strict=True)) / squared)) if squared > 1e-18 else 0
    return math.hypot(*(g + when * d for g, d in zip(gap, drift, strict=True)))


class BruteForce:
    """Needs ticks of one second. `closed` is a list of (east, north, radius, lower, upper, start, end)."""

    reserves_ground = False
    settle = 0
    leg_ticks = 30
    """No leg of these small maps takes longer in the empty airspace."""

    def __init__(self, city, closed=()):
        self.city, self.settings, self.closed = city, city.settings, closed
        self.traffic = defaultdict(list)
        self.lanes = defaultdict(list)
        for lane, way in enumerate(city.lane_ways):
            vertices = city.lane_vertices[city.lane_offsets[lane] : city.lane_offsets[lane + 1]].tolist()
            for slot, (a, b) in enumerate(pairwise(vertices), city.lane_offsets[lane]):
                for layer in range(self.settings.layers):
                    if (
                        city.closed
                        and (city.closed.edges[slot] | city.closed.nodes[a] | city.closed.nodes[b]) >> layer & 1
                    ):
                        continue
                    if way != Way.BY_LAYER or layer % 2 == 0:
                        self.lanes[a, layer].append(b)
                    if way == Way.BOTH or (way == Way.BY_LAYER and layer % 2 == 1):
                        self.lanes[b, layer].append(a)

    def point(self, vertex, layer):
        east, north, height = self.city.points[vertex].tolist()
        above_m = 0.0 if layer == GROUND else height + layer * self.settings.spacing_m
        return east, north, float(self.city.vertex_ground_m[vertex]) + above_m

    def can_change(self, vertex, layer, other):
        if not (0 <= other < self.settings.layers and (closed := self.city.closed)):
            return 0 <= other < self.settings.layers
        return not (closed.nodes[vertex] >> other & 1 or closed.climbs[vertex] >> min(layer, other) & 1)

    def pieces(self, source, target, tick, ticks):
        a, b = self.point(*source), self.point(*target)
        points = [tuple(p + (q - p) * k / ticks for p, q in zip(a, b, strict=True)) for k in range(ticks + 1) if ticks]
        return [(tick + k, *piece) for k, piece in enumerate(pairwise(points))]

    def flown(self, steps):
        for (tick, *source), (next_tick, *target) in pairwise(steps.tolist()):
            if (source[1], target[1]) != (GROUND, GROUND):
                yield tuple(source), tuple(target), tick, next_tick - tick
            elif self.reserves_ground:
                yield from ((tuple(source), tuple(source), at, 1) for at in range(tick, next_tick))

    def book(self, steps, margin=0):
        for source, target, tick, ticks in self.flown(steps):
            for late in range(-margin, margin + 1):
                self.occupy(source, target, tick + late, ticks)

    def occupy(self, *move):
        for tick, start, end in self.pieces(*move):
            self.traffic[tick].append((start, end))

    def vertical_ticks(self, vertex, layer, to_layer):
        rise_m = abs(self.point(vertex, layer)[2] - self.point(vertex, to_layer)[2])
        return math.ceil(rise_m / self.settings.climb_mps - 1e-9)

    def is_free(self, source, target, tick, ticks):
        a, b = self.point(*source), self.point(*target)
        for east, north, radius, lower, upper, start, end in self.closed if ticks else ():
            in_time, in_height = (
                tick < end and tick + ticks > start,
                max(a[2], b[2]) >= lower and min(a[2], b[2]) <= upper,
            )
            if in_time and in_height and closest(a[:2], b[:2], (east, north), (east, north)) <= radius + 0.1:
                return False
        return all(
            closest(start, end, *other) >= self.settings.separation_m - 1e-6
            for at, start, end in self.pieces(source, target, tick, ticks)
            for other in self.traffic.get(at, ())
        )

    def earliest_arrival(self, request, vertices, max_delay, progress=None):
        """The tick of the earliest landing, or None. With a `Progress` in the air, the flight goes on from there."""
        groups, start, margin = request.groups, math.ceil(request.start_s), math.ceil(request.time_margin_s)
        last, is_free_on_time, vertical = len(groups) - 1, cache(self.is_free), cache(self.vertical_ticks)
        due = defaultdict(dict)

        @cache
        def is_free(source, target, tick, ticks):
            return all(is_free_on_time(source, target, tick + late, ticks) for late in range(-margin, margin + 1))

        def settle(group):
            stop = request.stop_at(group)
            return self.settle * (stop == Stop.HOVER or (stop == Stop.PASS and groups[group].dwell_s > 0))

        def can_stay(vertex, layer, tick, ticks):
            if layer == GROUND and not self.reserves_ground:
                return True
            return all(is_free((vertex, layer), (vertex, layer), tick + k, 1) for k in range(ticks))

        @cache
        def air_moves(vertex, layer, tick):
            moves = [((other, layer), 1) for other in (vertex, *self.lanes[vertex, layer])]
            others = [other for other in (layer - 1, layer + 1) if self.can_change(vertex, layer, other)]
            moves += [((vertex, other), vertical(vertex, layer, other)) for other in others]
            return [(node, ticks) for node, ticks in moves if is_free((vertex, layer), node, tick, ticks)]

        def arrive(group, vertex, layer, tick, left):
            stop, dwell = request.stop_at(group), math.ceil(groups[group].dwell_s) + 2 * settle(group)
            if vertex not in vertices[group] or (stop != Stop.PASS and layer != 0):
                return
            if stop == Stop.LAND:
                if not is_free((vertex, 0), (vertex, GROUND), tick, vertical(vertex, 0, GROUND)):
                    return
                tick, layer = tick + vertical(vertex, 0, GROUND), GROUND
            there = tick + settle(group)
            if (
                can_stay(vertex, layer, tick, dwell)
                and all(there - dict(left)[x.from_group] <= x.seconds for x in request.limits if x.to_group == group)
                and all(there - request.start_s <= x.seconds for x in request.deadlines if x.group == group)
            ):
                yield tick + dwell, (True, group, vertex, layer, still_open(left, group))

        def still_open(left, group):
            return tuple(x for x in left if any(y.from_group == x[0] and y.to_group > group for y in request.limits))

        def successors(tick, staying, group, vertex, layer, left):
            if any(
                x.from_group in dict(left) and x.to_group > group and tick - dict(left)[x.from_group] > x.seconds
                for x in request.limits
            ):
                return
            if not staying:
                yield from arrive(group + 1, vertex, layer, tick, left)
                for node, ticks in air_moves(vertex, layer, tick):
                    yield tick + ticks, (False, group, *node, left)
                return
            leaving = still_open((*left, (group, tick - settle(group))), group)
            if layer != GROUND:
                yield tick, (False, group, vertex, layer, leaving)
                for node, ticks in air_moves(vertex, layer, tick):
                    if node[0] == vertex and (node[1] == layer or request.stop_at(group) == Stop.PASS):
                        yield tick + ticks, (True, group, *node, left)
                return
            if can_stay(vertex, GROUND, tick, 1) if group else tick + 1 - request.start_s <= take_off_by:
                yield tick + 1, (True, group, vertex, GROUND, left)
            if (column := vertical(vertex, GROUND, 0)) == 0:  # a sortie has at least one move
                for node, ticks in air_moves(vertex, 0, tick):
                    yield tick + ticks, (False, group, *node, leaving)
            elif is_free((vertex, GROUND), (vertex, 0), tick, column):
                yield tick + column, (False, group, vertex, 0, leaving)

        take_off_by = min((deadline.seconds for deadline in request.deadlines), default=max_delay)
        if start - request.start_s > take_off_by and not progress:
            return None

        def add(tick, state):
            """Keeps a state unless one in the same place left every group as late."""
            known = due[tick].setdefault(state[:-1], [])
            if any(all(old >= new for old, new in zip(left, state[-1], strict=True)) for left in known):
                return False
            known[:] = [x for x in known if any(old > new for old, new in zip(x, state[-1], strict=True))] + [state[-1]]
            return True

        if progress:
            start, (*over, visit), here = progress.tick, progress.visits, (progress.vertex, progress.layer)
            left = still_open(
                [(x.group, x.depart_s) for x in (over if progress.staying else [*over, visit])], visit.group
            )
            dwelt = int(visit.arrive_s) + math.ceil(groups[visit.group].dwell_s) + settle(visit.group)
            leaves = max(start, dwelt) if progress.staying else start
            if can_stay(*here, start, leaves - start):
                add(leaves, (progress.staying, visit.group, *here, left))
        for vertex in () if progress else vertices[0]:
            add(start, (True, 0, vertex, GROUND, ()))
        quiet = max([start, *self.traffic, *(zone[6] for zone in self.closed if zone[6] < math.inf)]) + margin
        end = int(quiet) + self.leg_ticks * len(groups) + sum(math.ceil(group.dwell_s) for group in groups)
        for tick in range(start, end):
            todo = [(*place, left) for place, known in due[tick].items() for left in known]
            while todo:
                state = todo.pop()
                if state[0] and state[1] == last:
                    return tick
                if any(x.group > state[1] and tick - request.start_s > x.seconds for x in request.deadlines):
                    continue
                todo += [after for at, after in successors(tick, *state) if add(at, after) and at == tick]
            del due[tick]
        return None


class RealBruteForce(BruteForce):
    """The same enumeration for real aircraft. It takes the moves' times and conflicts from the airspace as given."""

    reserves_ground = True
    leg_ticks = 150

    def __init__(self, airspace):
        super().__init__(airspace.city)
        self.settle, self.reservations, self.moves = airspace.settle_ticks, Reservations(airspace), {}
        self.conflicts_of = cache(self.conflicts_of)
        for number, (source, target, ticks, kind) in enumerate(airspace.graph.moves.tolist()):
            (vertex, layer), (to_vertex, to_layer) = (divmod(node, self.settings.layers) for node in (source, target))
            layer = GROUND if kind in (ON_GROUND, TAKE_OFF) else layer
            to_layer = GROUND if kind in (ON_GROUND, LANDING) else to_layer
            self.moves[(vertex, layer), (to_vertex, to_layer)] = number, ticks

    def vertical_ticks(self, vertex, layer, to_layer):
        return self.moves[(vertex, layer), (vertex, to_layer)][1]

    def conflicts_of(self, source, target):
        """Those of one move alone, read from an empty table in which it is reserved."""
        steps, by_offset = np.array([(0, *source), (self.moves[source, target][1], *target)]), defaultdict(set)
        self.reservations.reserve(steps, 0)
        for offset, move in self.reservations.blocked_from(-1000).tolist():
            by_offset[offset].add(move)
        self.reservations.release(steps, 0)
        return by_offset

    def occupy(self, source, target, tick, ticks):
        for offset, moves in self.conflicts_of(source, target).items():
            self.traffic.setdefault(tick + offset, set()).update(moves)

    def is_free(self, source, target, tick, ticks):
        return self.moves[source, target][0] not in self.traffic.get(tick, ())
