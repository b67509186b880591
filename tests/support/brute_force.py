"""The layered model, enumerated tick by tick from the map alone. It shares no code with the planner."""

import math
from collections import defaultdict
from functools import cache
from itertools import pairwise

from core.airspace.city import Way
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

    def __init__(self, city, closed=()):
        self.city, self.settings, self.closed = city, city.settings, closed
        self.traffic = defaultdict(list)
        self.lanes = defaultdict(list)
        for lane, way in enumerate(city.lane_ways):
            vertices = city.lane_vertices[city.lane_offsets[lane] : city.lane_offsets[lane + 1]].tolist()
            for a, b in pairwise(vertices):
                for layer in range(self.settings.layers):
                    if way != Way.BY_LAYER or layer % 2 == 0:
                        self.lanes[a, layer].append(b)
                    if way == Way.BOTH or (way == Way.BY_LAYER and layer % 2 == 1):
                        self.lanes[b, layer].append(a)

    def point(self, vertex, layer):
        east, north, height = self.city.points[vertex].tolist()
        return east, north, 0.0 if layer == GROUND else height + layer * self.settings.separation_m

    def pieces(self, source, target, tick, ticks):
        a, b = self.point(*source), self.point(*target)
        points = [tuple(p + (q - p) * k / ticks for p, q in zip(a, b, strict=True)) for k in range(ticks + 1) if ticks]
        return [(tick + k, *piece) for k, piece in enumerate(pairwise(points))]

    def flown(self, steps):
        for (tick, *source), (next_tick, *target) in pairwise(steps.tolist()):
            if (source[1], target[1]) != (GROUND, GROUND):
                yield source, target, tick, next_tick - tick

    def book(self, steps):
        for move in self.flown(steps):
            for tick, start, end in self.pieces(*move):
                self.traffic[tick].append((start, end))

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

    def earliest_arrival(self, request, vertices, max_delay):
        """The tick of the earliest landing, or None."""
        groups, start = request.groups, math.ceil(request.start_s)
        last, is_free = len(groups) - 1, cache(self.is_free)
        climb = math.ceil(self.settings.separation_m / self.settings.climb_mps)
        due = defaultdict(dict)

        @cache
        def column(vertex):
            return math.ceil(self.city.points[vertex, 2] / self.settings.climb_mps)

        @cache
        def air_moves(vertex, layer, tick):
            moves = [((other, layer), 1) for other in (vertex, *self.lanes[vertex, layer])]
            moves += [((vertex, other), climb) for other in (layer - 1, layer + 1) if 0 <= other < self.settings.layers]
            return [(node, ticks) for node, ticks in moves if is_free((vertex, layer), node, tick, ticks)]

        def arrive(group, vertex, layer, tick, left):
            stop, dwell = request.stop_at(group), math.ceil(groups[group].dwell_s)
            if vertex not in vertices[group] or (stop != Stop.PASS and layer != 0):
                return
            if stop == Stop.LAND:
                if not is_free((vertex, 0), (vertex, GROUND), tick, column(vertex)):
                    return
                tick, layer = tick + column(vertex), GROUND
            elif not all(is_free((vertex, layer), (vertex, layer), tick + k, 1) for k in range(dwell)):
                return
            if all(tick - dict(left)[x.from_group] <= x.seconds for x in request.limits if x.to_group == group) and all(
                tick - request.start_s <= x.seconds for x in request.deadlines if x.group == group
            ):
                still_open = {x.from_group for x in request.limits if x.to_group > group}
                yield tick + dwell, (True, group, vertex, layer, tuple(x for x in left if x[0] in still_open))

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
            leaving = (*left, (group, tick)) if any(x.from_group == group for x in request.limits) else left
            if layer != GROUND:
                yield tick, (False, group, vertex, layer, leaving)
                for node, ticks in air_moves(vertex, layer, tick):
                    if node[0] == vertex and (node[1] == layer or request.stop_at(group) == Stop.PASS):
                        yield tick + ticks, (True, group, *node, left)
                return
            if group > 0 or tick + 1 - request.start_s <= take_off_by:
                yield tick + 1, (True, group, vertex, GROUND, left)
            if column(vertex) == 0:  # a sortie has at least one move
                for node, ticks in air_moves(vertex, 0, tick):
                    yield tick + ticks, (False, group, *node, leaving)
            elif is_free((vertex, GROUND), (vertex, 0), tick, column(vertex)):
                yield tick + column(vertex), (False, group, vertex, 0, leaving)

        take_off_by = min((deadline.seconds for deadline in request.deadlines), default=max_delay)
        if start - request.start_s > take_off_by:
            return None

        def add(tick, state):
            """Keeps a state unless one in the same place left every group as late."""
            known = due[tick].setdefault(state[:-1], [])
            if any(all(old >= new for old, new in zip(left, state[-1], strict=True)) for left in known):
                return False
            known[:] = [x for x in known if any(old > new for old, new in zip(x, state[-1], strict=True))] + [state[-1]]
            return True

        for vertex in vertices[0]:
            add(start, (True, 0, vertex, GROUND, ()))
        quiet = max([start, *self.traffic, *(zone[6] for zone in self.closed if zone[6] < math.inf)])
        end = int(quiet) + 30 * len(groups) + sum(math.ceil(group.dwell_s) for group in groups)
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
