"""Draws a study: admission, delay, run time and losses of separation, side by side."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from airlane.experiments.results import Summary
from airlane.experiments.studies import PlannerName, Study

MEASURES = {
    "admitted_percent": "Admitted (%)",
    "delay_s": "Delay to the {goal} (s)",
    "ms_per_request": "Run time per request (ms)",
    "flights_with_loss_percent": "Flights that lose separation (%)",
}
VARIABLES = {
    "rate_per_s": "Requests per second",
    "groups": "Groups",
    "group_size": "Waypoints per group",
    "warehouses": "Warehouses",
    "chargers": "Chargers",
}
PLANNERS = {
    PlannerName.PAPER: ("Paper's model", "--", "s"),
    PlannerName.WAITING: ("Route, then wait (our reading)", ":", "^"),
    PlannerName.LAYERED: ("Layered model", "-", "o"),
}
"""Each planner's name, line and marker."""
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
"""From the Okabe-Ito palette, which colour-blind readers can tell apart."""


def draw_study(path: Path, study: Study, summaries: Sequence[Summary], *, attribution: str = "") -> None:
    rows = sorted({getattr(row.scenario, study.variables[2]) for row in summaries}) if study.variables else [None]
    figure = Figure(figsize=(15, 1.1 + 3.1 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(MEASURES), squeeze=False)
    goal = "client" if study.scenarios[0].is_delivery else "last group"
    for row_value, panels in zip(rows, grid, strict=True):
        for (measure, title), axes in zip(MEASURES.items(), panels, strict=True):
            if study.variables:
                shown = [row for row in summaries if getattr(row.scenario, study.variables[2]) == row_value]
                _draw_lines(axes, study, shown, measure)
            else:
                _draw_bars(axes, study, summaries, measure)
            axes.set_title(title.format(goal=goal), fontsize=11)
            _scale(axes, measure)
        if study.variables:
            panels[0].set_ylabel(f"{VARIABLES[study.variables[2]]}: {row_value:g}", fontweight="bold")
    handles = _line_legend(study, summaries) if study.variables else grid[0][0].get_legend_handles_labels()[0]
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 6), frameon=False)
    figure.suptitle(f"{study.title} ({_method(study, summaries)})", fontweight="bold")
    figure.text(0.997, 0.995, attribution, ha="right", va="top", fontsize=8, color="grey", parse_math=False)
    figure.savefig(path, dpi=110)


def _method(study: Study, summaries: Sequence[Summary]) -> str:
    def span(values: set[float]) -> str:
        return " to ".join(f"{value:,g}" for value in sorted({min(values), max(values)}))

    windows_s, runs = {scenario.window_s for scenario in study.scenarios}, {float(row.runs) for row in summaries}
    return f"requests for {span(windows_s)} s, {span(runs)} {'seed' if runs == {1} else 'seeds'}"


def _colours(study: Study) -> dict[float, str]:
    values = sorted({getattr(scenario, study.variables[1]) for scenario in study.scenarios})
    return dict(zip(values, COLOURS, strict=False))


def _draw_lines(axes: Axes, study: Study, summaries: Sequence[Summary], measure: str) -> None:
    along, by_colour, _ = study.variables
    for value, colour in _colours(study).items():
        for planner, (_, line, marker) in PLANNERS.items():
            points = sorted(
                (getattr(row.scenario, along), getattr(row, measure))
                for row in summaries
                if (row.planner, getattr(row.scenario, by_colour)) == (planner, value)
                and getattr(row, measure) is not None
            )
            if points:
                fill = colour if planner is PlannerName.LAYERED else "white"
                axes.plot(*zip(*points, strict=True), color=colour, ls=line, marker=marker, ms=4.5, mfc=fill)
    axes.set_xlabel(VARIABLES[along])
    if len(ticks := {getattr(scenario, along) for scenario in study.scenarios}) <= 10:
        axes.set_xticks(sorted(ticks))


def _line_legend(study: Study, summaries: Sequence[Summary]) -> list[Line2D]:
    planners = [
        Line2D([], [], color="black", label=label, ls=line, marker=marker, mfc="black" if line == "-" else "white")
        for planner, (label, line, marker) in PLANNERS.items()
        if any(row.planner is planner for row in summaries)
    ]
    name = VARIABLES[study.variables[1]]
    return planners + [
        Line2D([], [], color=colour, lw=5, label=f"{name}: {value:g}") for value, colour in _colours(study).items()
    ]


def _draw_bars(axes: Axes, study: Study, summaries: Sequence[Summary], measure: str) -> None:
    series = {
        label: {row.scenario: getattr(row, measure) for row in summaries if row.planner is planner}
        for planner, (label, _, _) in PLANNERS.items()
    }
    colours = dict(zip(series, (COLOURS[1], COLOURS[2], COLOURS[0]), strict=True))
    if measure == "admitted_percent":
        series = {"Reported in the paper": study.reported, **series}
    series = {label: values for label, values in series.items() if values}
    width = 0.84 / len(series)
    for index, (label, values) in enumerate(series.items()):
        known = {study.scenarios.index(scenario): value for scenario, value in values.items() if value is not None}
        places = [place + (index - (len(series) - 1) / 2) * width for place in known]
        bars = axes.bar(places, list(known.values()), width, label=label, color=colours.get(label, "#999999"))
        axes.bar_label(bars, fmt=lambda value: f"{value:.0f}" if value >= 10 else f"{value:.2g}", fontsize=7)
    names = [f"{scenario.groups} x {scenario.group_size}" for scenario in study.scenarios]
    axes.set_xticks(range(len(names)), names)
    axes.set_xlabel("Groups x waypoints per group")


def _scale(axes: Axes, measure: str) -> None:
    if measure == "ms_per_request":
        axes.set_yscale("log")
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
    elif measure.endswith("percent"):
        axes.set_ylim(-3, 107)
    else:
        axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    axes.set_axisbelow(True)
    axes.grid(axis="y", alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
