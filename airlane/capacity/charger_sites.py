"""Chooses charger sites that bring the most deliveries within range. It is a facility location problem.

Flight times are those of the empty airspace. Sites are added greedily, then swapped one at a time while that helps,
and the same is done from the paper's k-means sites. So by this estimate the result is never worse than those.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from airlane.workloads import landing_spots
from core.airspace.airspace import Airspace
from core.airspace.moves import LANE, VERTICAL, landings, take_offs
from core.arrays import Floats, Ints
from core.geo import Position
from core.planning.footprint import moves_in_each
from core.planning.planner import PlannerSettings
from core.requests import Delivery, Stop
from core.zones import Zone

CANDIDATES = 400
CLEAR_OF_WAREHOUSES_M = 50.0
"""A charger any nearer would take the warehouse's own airspace."""
USEFUL_SLACK_S = 30.0
SLACK_WORTH = 0.25
"""A delivery with all that time to spare, for waiting in traffic, counts this much more than one with none."""
_TIMES_AT_ONCE = 2**22

Seconds: TypeAlias = NDArray[np.float32]


def propose_sites(
    airspace: Airspace, zones: Sequence[Zone], deliveries: Sequence[Delivery], k_means: Sequence[Position]
) -> tuple[Position, ...]:
    """As many sites as `k_means` has. The deliveries' places must all be on the map."""
    seeds = _snapped(airspace, k_means)
    sites = _candidates(airspace, deliveries, seeds, max(CANDIDATES, 2 * len(seeds)))
    model = RangeModel(airspace, zones, deliveries, sites)
    greedy: list[int] = []
    while len(greedy) < len(seeds):
        greedy.append(_best_addition(model, greedy)[0])
    from_k_means = np.flatnonzero(np.isin(sites, seeds)).tolist()
    starts = [start for start in (greedy, from_k_means) if len(start) == len(seeds)]
    best, _ = max((_improved(model, start) for start in starts), key=lambda found: found[1])
    return tuple(airspace.city.position(vertex) for vertex in sorted(sites[best].tolist()))


class RangeModel:
    """How much time each delivery has to spare with chargers on some of the `sites`, in seconds."""

    def __init__(self, airspace: Airspace, zones: Sequence[Zone], deliveries: Sequence[Delivery], sites: Ints) -> None:
        def each(field: str) -> Seconds:
            return np.array([np.inf if (x := getattr(one, field)) is None else x for one in deliveries], np.float32)

        self.site_count = len(sites)
        self._battery_s, self._charge_s, self._most = each("battery_s"), each("charge_s"), each("max_charges")
        self._client_due_s, self._return_due_s = each("client_deadline_s"), each("return_deadline_s")
        homes = {places: _snapped(airspace, places) for x in deliveries for places in (x.warehouses, x.returns)}
        clients = np.concatenate([_snapped(airspace, [one.client], one.drop) for one in deliveries])
        bases = np.unique(np.concatenate([sites, *homes.values()]))
        places = np.unique(np.concatenate([bases, clients]))
        outward, inward = _flight_times_s(airspace, zones, bases, places, float(self._battery_s.max()))
        at_sites, at_clients = np.searchsorted(places, sites), np.searchsorted(places, clients)
        # A drop from the air has no landing and no take-off. A real aircraft must come to rest for it.
        flies = np.array([one.drop is not Stop.LAND for one in deliveries])
        rests_s = np.array([x.drop is Stop.HOVER or x.drop_s > 0 for x in deliveries]) * airspace.settle_ticks
        ticks = airspace.graph.moves["ticks"]
        saved_in_s = flies * (ticks[landings(airspace.graph, clients)] - rests_s) * airspace.tick_s
        saved_out_s = flies * (ticks[take_offs(airspace.graph, clients)] - rests_s) * airspace.tick_s
        self._drop_s = each("drop_s")

        def least(times_s: Seconds, groups: Sequence[tuple[Position, ...]], columns: Ints) -> Seconds:
            """[delivery, column], over each delivery's own warehouses or returns."""
            rows = {group: times_s[np.searchsorted(bases, homes[group])].min(axis=0) for group in set(groups)}
            return np.array([rows[group][own] for group, own in zip(groups, columns, strict=True)])

        starts, ends = [x.warehouses for x in deliveries], [x.returns or x.warehouses for x in deliveries]
        every_site, site_rows = np.tile(at_sites, (len(deliveries), 1)), np.searchsorted(bases, sites)
        self._direct_in_s = (least(outward, starts, at_clients) - saved_in_s).astype(np.float32)
        self._direct_out_s = (least(inward, ends, at_clients) - saved_out_s).astype(np.float32)
        # The rest are [site, delivery], but for the hops between sites.
        self._first_s = self._in_range(least(outward, starts, every_site).T)
        self._last_s = self._in_range(least(inward, ends, every_site).T)
        self._site_in_s = (outward[np.ix_(site_rows, at_clients)] - saved_in_s).astype(np.float32)
        self._site_out_s = (inward[np.ix_(site_rows, at_clients)] - saved_out_s).astype(np.float32)
        self._hops_s = outward[np.ix_(site_rows, at_sites)]

    def scores(self, sets: Ints) -> Floats:
        """For each row of sites, the deliveries that are served, each with a little more for its slack."""
        size = sets.shape[1] ** (2 if self._most.max() > 1 else 1) * len(self._most)
        parts = np.array_split(sets, 1 + len(sets) * size // _TIMES_AT_ONCE)
        slack_s = np.concatenate([self.slack_s(part) for part in parts if len(part)])
        return np.asarray(((slack_s >= 0) + SLACK_WORTH * np.clip(slack_s / USEFUL_SLACK_S, 0, 1)).sum(axis=1))

    def slack_s(self, sets: Ints) -> Seconds:
        """[set, delivery], negative where it cannot fly.

        Of the chargers that a case may use, it tries the nearest before the client and the nearest after.
        """
        hops_s = self._hops_s[sets[:, :, None], sets[:, None, :]]
        ready_s = self._with_charges(self._first_s[sets], hops_s)
        homeward_s = self._with_charges(self._last_s[sets], hops_s.transpose(0, 2, 1))
        in_s, out_s = self._site_in_s[sets], self._site_out_s[sets]
        arrive_s, home_s = ready_s + in_s, out_s + homeward_s
        ways_in = [(self._direct_in_s,) * 2, _nearest(in_s, arrive_s, self._client_due_s)]
        ways_out = [(self._direct_out_s,) * 2, _nearest(out_s, home_s, self._return_due_s)]
        best_s = np.full((len(sets), len(self._most)), -np.inf, np.float32)
        with np.errstate(invalid="ignore"):  # No way against no deadline is NaN, which fmin and fmax pass over.
            for (leg_in_s, there_s), (leg_out_s, back_s) in ((x, y) for x in ways_in for y in ways_out):
                slack_s = np.fmin(self._battery_s - leg_in_s - self._drop_s - leg_out_s, self._client_due_s - there_s)
                best_s = np.fmax(best_s, np.fmin(slack_s, self._return_due_s - there_s - self._drop_s - back_s))
        return best_s

    def _with_charges(self, direct_s: Seconds, hops_s: Seconds) -> Seconds:
        """[set, site, delivery]: the time between a warehouse and a charger, with every charge on the way."""
        total_s = np.where(self._most >= 1, direct_s + self._charge_s, np.inf)
        for charges in range(2, int(self._most.max()) + 1):
            onward_s = (total_s[:, :, None, :] + self._in_range(hops_s[..., None])).min(axis=1) + self._charge_s
            total_s = np.where(self._most >= charges, np.minimum(total_s, onward_s), total_s)
        return total_s

    def _in_range(self, times_s: Seconds) -> Seconds:
        """The last axis is the deliveries'."""
        return np.ascontiguousarray(np.where(times_s <= self._battery_s, times_s, np.inf), np.float32)


def _nearest(leg_s: Seconds, total_s: Seconds, due_s: Seconds) -> tuple[Seconds, Seconds]:
    """The shortest leg among the sites whose total is in time, and that total. Both are infinite if there is none."""
    leg_s = np.where(np.isfinite(total_s) & (total_s <= due_s), leg_s, np.inf)
    least_s = leg_s.min(axis=1)
    return least_s, np.where(leg_s == least_s[:, None], total_s, np.inf).min(axis=1)


def _best_addition(model: RangeModel, chosen: list[int]) -> tuple[int, float]:
    others = np.setdiff1d(np.arange(model.site_count), chosen)
    scores = model.scores(np.column_stack([np.tile(np.array(chosen, np.int64), (len(others), 1)), others]))
    return int(others[scores.argmax()]), float(scores.max())


def _improved(model: RangeModel, chosen: list[int]) -> tuple[list[int], float]:
    """Takes out the site that has stood longest and puts in the best, until a whole round changes nothing."""
    score, unchanged = float(model.scores(np.array([chosen]))[0]), 0
    while unchanged < len(chosen):
        site, better = _best_addition(model, chosen[1:])
        if better > score + 0.01:
            chosen, score, unchanged = [*chosen[1:], site], better, 1
        else:
            chosen, unchanged = [*chosen[1:], chosen[0]], unchanged + 1
    return chosen, score


def _candidates(airspace: Airspace, deliveries: Sequence[Delivery], seeds: Ints, count: int) -> Ints:
    """The seeds, then again and again the landing spot that is farthest from all so far."""
    places, spots = airspace.city.points[:, :2], landing_spots(airspace.city)
    away_m = np.full(len(spots), np.inf)
    for home in _snapped(airspace, list({place for x in deliveries for place in (*x.warehouses, *x.returns)})):
        away_m[np.hypot(*(places[spots] - places[home]).T) < CLEAR_OF_WAREHOUSES_M] = -1
    sites = list(dict.fromkeys(seeds.tolist()))
    for number in range(min(count, len(spots))):
        if number == len(sites):
            if away_m.max() <= 0 and number >= len(seeds):
                break
            sites.append(int(spots[np.where(np.isin(spots, sites), -np.inf, away_m).argmax()]))
        away_m = np.minimum(away_m, np.hypot(*(places[spots] - places[sites[number]]).T))
    return np.array(sites)


def _flight_times_s(
    airspace: Airspace, zones: Sequence[Zone], bases: Ints, places: Ints, most_s: float
) -> tuple[Seconds, Seconds]:
    """[base, place]: from the ground to the ground, outward and inward. Infinite if the part aloft exceeds `most_s`."""
    graph = airspace.graph
    ticks = graph.moves["ticks"].astype(np.float64)
    for closed in moves_in_each(airspace, [zone.volumes for zone in zones]) if zones else ():
        ticks[closed] = np.inf
    flown = np.isin(graph.moves["kind"], (LANE, VERTICAL)) & np.isfinite(ticks)
    ends = graph.moves["source"][flown], graph.moves["target"][flown]
    forward = csr_array((ticks[flown], ends), shape=(len(graph.nodes),) * 2)
    tables = []
    for edges, at_base, at_place in ((forward, take_offs, landings), (forward.T.tocsr(), landings, take_offs)):
        rows = (dijkstra(edges, indices=base * graph.layers, limit=most_s / airspace.tick_s) for base in bases.tolist())
        aloft = np.array([row[places * graph.layers] for row in rows])
        total = ticks[at_base(graph, bases), None] + aloft + ticks[at_place(graph, places)]
        tables.append((total * airspace.tick_s).astype(np.float32))
    return tables[0], tables[1]


def _snapped(airspace: Airspace, places: Sequence[Position], stop: Stop = Stop.LAND) -> Ints:
    return airspace.snap_all(places, field=str, within_m=PlannerSettings().snap_m, stops=[stop] * len(places))
