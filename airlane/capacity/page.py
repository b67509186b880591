"""A study's results as one HTML page, with no script and nothing to load."""

from collections.abc import Iterable, Sequence
from html import escape
from importlib import resources
from itertools import cycle

from airlane.capacity.bottlenecks import RADIUS_M
from airlane.capacity.chargers import K_MEANS, PROPOSED
from airlane.capacity.charts import COLOURS, demand_chart
from airlane.capacity.demand import OwnOrders
from airlane.capacity.heat_maps import MapDrawing
from airlane.capacity.study import StudyResult, VariantResult
from airlane.capacity.tables import points_over_k_means, times_own_demand
from core.requests import Delivery

CLIENTS_DRAWN = 2000


def capacity_page(study: StudyResult) -> bytes:
    first, style = study.variants[0], (resources.files(__package__) / "page.css").read_text("utf-8")
    title = escape(f"Capacity of {first.variant.name}")
    credits = "; ".join(dict.fromkeys(filter(None, (x.variant.city.attribution for x in study.variants))))
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{title}</title><style>{style}</style></head><body>
<h1>{title}</h1>
<p class="answer">It sustains <b>{sustained(first)}</b>.</p>
<p>{escape(criterion(study))}</p>
{_capacities(study)}
<h2>Admission and delay</h2>{_charts(study)}
<h2>Where it jams</h2>{_jams(study)}
{_chargers(study) if study.placements else ""}
<h2>Method</h2>{_method(study)}
<footer>{escape(credits)}</footer></body></html>
""".encode()


def sustained(result: VariantResult) -> str:
    flights = result.capacity.flights_per_h.mean
    if not result.jammed.possible_share:
        return "no flights: no order is possible even with no traffic"
    if not flights:
        return f"under {result.points[0].demand_per_h:.2g} flights an hour"
    return f"{'at least' if result.capacity.is_lower_bound else 'about'} {_about(flights)} flights an hour"


def criterion(study: StudyResult) -> str:
    settings = study.settings
    return (
        f"That is where {settings.level_percent:g}% of the possible orders still land at most "
        f"{settings.max_delay_s:g} s later than with no traffic. Demand: {study.demand}."
    )


def verdict_on_chargers(study: StudyResult) -> str:
    gain, served = points_over_k_means(study), {x.name: x.served_percent for x in study.placements}
    shares = f"The proposed sites serve {served[PROPOSED]:.1f}% of the deliveries, and k-means {served[K_MEANS]:.1f}%"
    return f"{shares}." if gain > 0 else f"{shares}: they do not beat it."


def _capacities(study: StudyResult) -> str:
    rows = []
    for result, colour in zip(study.variants, cycle(COLOURS)):
        flights, times, settings = (
            result.capacity.flights_per_h,
            times_own_demand(study, result),
            result.variant.city.settings,
        )
        rows.append(
            {
                "Variant": f'<i style="background:{colour}"></i>{escape(result.variant.name)}',
                "Flights an hour": f"<b>{'≥ ' * result.capacity.is_lower_bound}{_about(flights.mean)}</b>",
                "Over the seeds": f"{_about(flights.least)} to {_about(flights.most)}",
                **({} if times is None else {"Times your demand": f"{times:,.2f}"}),
                "Orders possible": f"{100 * result.jammed.possible_share:.1f}%",
                "Flight in light traffic": f"{result.points[0].flight_s:,.0f} s",
                "Aircraft": escape(settings.aircraft.name if settings.aircraft else "ideal"),
                "Layers": str(settings.layers),
                "Zones": f"{len(result.variant.zones):,}",
            }
        )
    is_ideal = any(result.variant.city.settings.aircraft is None for result in study.variants)
    warning = "An ideal aircraft turns at once and is never off its plan. Real ones need far more room."
    return _table(rows) + (f'<p class="key">{warning}</p>' if is_ideal else "")


def _charts(study: StudyResult) -> str:
    admitted, delay = "Admitted, % of the possible orders", "Mean delay of the admitted, in seconds"
    charts = {
        admitted: demand_chart(
            study.variants, lambda x: x.admitted_percent, admitted, level=study.settings.level_percent
        ),
        delay: demand_chart(study.variants, lambda x: x.delay_s, delay),
    }
    names = (
        f'<span><i style="background:{colour}"></i>{escape(result.variant.name)}</span>'
        for result, colour in zip(study.variants, cycle(COLOURS))
    )
    key = f"A line is the mean of {study.settings.seeds} seeds, and its band runs from the least to the greatest."
    return (
        _side_by_side(f"<h3>{x}</h3>{svg}" for x, svg in charts.items()) + f'<p class="key">{"".join(names)} {key}</p>'
    )


def _jams(study: StudyResult) -> str:
    """The views of one variant stand side by side. Of several variants, the same views do."""
    columns = []
    for result in study.variants:
        drawing = MapDrawing(result.variant)
        rows = [
            {
                "Bottleneck": f"{rank}. {one.kind}",
                "Share": f"{one.lost_percent:.1f}%",
                "Minutes lost an hour": f"{one.lost_s_per_h / 60:,.1f}",
                "Lat, lon": f"{one.position.lat:.5f}, {one.position.lon:.5f}",
            }
            for rank, one in enumerate(result.bottlenecks, 1)
        ]
        at = escape(f"{result.variant.name} at {result.jammed.demand_per_h:,g} orders an hour")
        views = [
            f"<h3>Lane use</h3><p class='key'>{at}</p>{drawing.lane_use(result.usage)}",
            f"<h3>Time lost</h3><p class='key'>{at}</p>{drawing.lost_time(result.usage, result.bottlenecks)}",
            f"<h3>Worst bottlenecks</h3><p class='key'>{at}</p>{_table(rows) if rows else '<p>No time is lost.</p>'}",
        ]
        columns.append(views)
    if len(columns) == 1:
        return _side_by_side(columns[0][:2]) + columns[0][2]
    return "".join(map(_side_by_side, zip(*columns, strict=True)))


def _chargers(study: StudyResult) -> str:
    sites, variant = {x.name: x.sites for x in study.placements}, study.variants[0].variant
    rows = [
        {
            "Placement": x.name,
            "Chargers": f"{len(x.sites):,}",
            "In range": f"{x.in_range_percent:.1f}%",
            "Served": f"<b>{x.served_percent:.1f}%</b>",
            **({} if x.unseen_served_percent is None else {"Of the unseen": f"{x.unseen_served_percent:.1f}%"}),
        }
        for x in study.placements
    ]
    orders = study.demand.pool if isinstance(study.demand, OwnOrders) else ()
    deliveries = [order for order in orders if isinstance(order, Delivery)]
    marks = {
        "client": [order.client for order in deliveries[:CLIENTS_DRAWN]],
        "warehouse": {place: None for order in deliveries for place in order.warehouses},
        K_MEANS: sites[K_MEANS],
        PROPOSED: sites[PROPOSED],
    }
    key = "".join(f'<span><i class="{kind}"></i>{kind}</span>' for kind in marks)
    listed = [
        {"Proposed site": str(n), "Lat, lon": f"{x.lat:.6f}, {x.lon:.6f}"} for n, x in enumerate(sites[PROPOSED], 1)
    ]
    seen = "The unseen deliveries had no part in the choice of sites."
    if study.placements[0].unseen_served_percent is None:
        seen = "The sites were chosen for these very deliveries, so others may gain less."
    how = f"Your orders are served at their own times, on {escape(variant.name)}. In range is with no traffic. {seen}"
    return f'<h2>Chargers</h2><p class="answer">{verdict_on_chargers(study)}</p>' + _side_by_side(
        [
            f'{MapDrawing(variant).sites("Charger sites", marks.items())}<p class="key">{key}</p>',
            f'{_table(rows)}<p class="key">{how}</p>{_table(listed)}',
        ]
    )


def _method(study: StudyResult) -> str:
    return f"""<p>Orders arrive at random times and are booked first come, first served, with every flight separated
from all others. Once the sky has filled, they are counted for at least {study.settings.window_s:,g} s. An order is
possible if it could fly with no traffic, within its own limits and round the zones, which are closed all the time. Its
delay is how much later than that it lands. The demand is raised until admission falls below the level, and the
crossing is interpolated.</p>
<p>An order's delay is charged to the point of its quickest route that traffic blocked for longest, wherever the
aircraft then waited or turned off. A refused order counts as {study.settings.max_delay_s:g} s. A bottleneck is all the
time lost within {RADIUS_M:g} m. Each map has a scale of its own. Weather, faults and replanning are left out.</p>"""


def _table(rows: Sequence[dict[str, str]]) -> str:
    """The cells are HTML already."""
    head = "".join(f"<th>{heading}</th>" for heading in rows[0])
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row.values())}</tr>" for row in rows)
    return f'<div class="scroll"><table><tr>{head}</tr>{body}</table></div>'


def _side_by_side(parts: Iterable[str]) -> str:
    return f'<div class="side">{"".join(f"<div>{part}</div>" for part in parts)}</div>'


def _about(flights: float) -> str:
    """Three figures, which is already more than the seeds agree on."""
    return f"{float(f'{flights:.3g}'):,g}"
