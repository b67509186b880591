"""A measure against demand as SVG: a line for each variant, in a band from its least to its greatest seed."""

import math
from collections.abc import Callable, Sequence
from html import escape
from itertools import cycle

from airlane.capacity.study import VariantResult
from airlane.capacity.sweep import Point, Spread

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""The Okabe-Ito palette, which colour-blind readers can tell apart."""
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 520, 320, 48, 32, 12, 46
LOGARITHMIC_FROM = 5.0
"""Demand is on a logarithmic axis when one variant takes this many times another."""


def demand_chart(
    results: Sequence[VariantResult], measure: Callable[[Point], Spread], title: str, *, level: float | None = None
) -> str:
    """With a `level` it is a percentage, and the axis ends at 100."""
    values = [value for result in results for point in result.points for value in measure(point)]
    y_ticks = _ticks(min(*values, level - 1), 100.0) if level else _ticks(0.0, max(*values, 1.0))
    x_ticks, scale = _demand_axis(results)

    def x_of(demand_per_h: float) -> float:
        share = (scale(demand_per_h) - scale(x_ticks[0])) / (scale(x_ticks[-1]) - scale(x_ticks[0]))
        return round(LEFT + share * (WIDTH - LEFT - RIGHT), 1)

    def y_of(value: float) -> float:
        return round(HEIGHT - BOTTOM - (value - y_ticks[0]) / (y_ticks[-1] - y_ticks[0]) * (HEIGHT - BOTTOM - TOP), 1)

    parts = [f'<text x="{(LEFT + WIDTH - RIGHT) / 2}" y="{HEIGHT - 6}" text-anchor="middle">Orders an hour</text>']
    for tick in y_ticks:
        parts.append(f'<path class="grid" d="M{LEFT} {y_of(tick)}H{WIDTH - RIGHT}"/>')
        parts.append(f'<text x="{LEFT - 6}" y="{y_of(tick) + 4}" text-anchor="end">{tick:g}</text>')
    for tick in x_ticks:
        parts.append(f'<path class="grid" d="M{x_of(tick)} {TOP}V{HEIGHT - BOTTOM}"/>')
        parts.append(f'<text x="{x_of(tick)}" y="{HEIGHT - BOTTOM + 17}" text-anchor="middle">{tick:,g}</text>')
    if level:
        parts.append(f'<path class="level" d="M{LEFT} {y_of(level)}H{WIDTH - RIGHT}"/>')
    for result, colour in zip(results, cycle(COLOURS)):
        spreads = [(point.demand_per_h, measure(point)) for point in result.points]
        mean, least, most = ([f"{x_of(x)},{y_of(spread[at])}" for x, spread in spreads] for at in range(3))
        parts.append(f'<polygon points="{" ".join(least + most[::-1])}" fill="{colour}" opacity=".2"/>')
        parts.append(f'<polyline points="{" ".join(mean)}" fill="none" stroke="{colour}" stroke-width="2"/>')
        for x, spread in spreads:
            tip = f"{result.variant.name}, {x:,g} an hour: {spread.mean:.1f} ({spread.least:.1f} to {spread.most:.1f})"
            at = f'cx="{x_of(x)}" cy="{y_of(spread.mean)}"'
            parts.append(f'<circle {at} r="3.5" fill="{colour}"><title>{escape(tip)}</title></circle>')
    return f'<svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{escape(title)}">{"".join(parts)}</svg>'


def _demand_axis(results: Sequence[VariantResult]) -> tuple[list[float], Callable[[float], float]]:
    highest = [result.points[-1].demand_per_h for result in results]
    if max(highest) < LOGARITHMIC_FROM * min(highest):
        return _ticks(0.0, max(highest)), float
    lowest = min(result.points[0].demand_per_h for result in results)
    ticks = [step * 10.0**power for power in range(7) for step in (1, 3)]
    first, last = max(x for x in ticks if x <= lowest), min(x for x in ticks if x >= max(highest))
    return [tick for tick in ticks if first <= tick <= last], math.log


def _ticks(low: float, high: float) -> list[float]:
    """Round values that span the range in at most seven steps."""
    unit = 10.0 ** math.floor(math.log10((high - low) / 6))
    step = next(unit * times for times in (1, 2, 5, 10) if unit * times * 6 >= high - low)
    return [round(step * count, 9) for count in range(math.floor(low / step), math.ceil(high / step - 1e-9) + 1)]
