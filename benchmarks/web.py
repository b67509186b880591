"""What a frame of the map costs with 2,000 aircraft in view. Needs chromium on PATH and the test extra.

python -m benchmarks.web [--aircraft 2000] [--refused 0] [--time-margin 0] [--reports] [--json]
"""

import argparse
import json
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from playwright.sync_api import sync_playwright

from airlane.workloads import group_requests
from core.aircraft import Envelope
from core.airspace.airspace import Airspace
from core.airspace.city import CityMap
from core.flights import Plan, Reason, Rejection
from core.formats.flights import FlightRecord, approved, rejected
from core.maps.generated import generate_city
from core.planning.planner import Planner
from uss_server.web.replay import write_replay

START_S = 1_799_157_600.0
FLAGS = [
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--enable-unsafe-swiftshader",
    "--disable-gpu",
]
WARM_UP = """async (startS) => {
    airlane.timeline.seek(startS);
    document.getElementById("speed").value = "1";
    airlane.timeline.togglePlay();
    for (let i = 0; i < 60; i++) await new Promise(requestAnimationFrame);
}"""
MEASURE = """async () => {
    const beganMs = performance.now();
    const frames = 300;
    for (let i = 0; i < frames; i++) await new Promise(requestAnimationFrame);
    return { drawn: airlane.sky.markCount, frames, seconds: (performance.now() - beganMs) / 1000 };
}"""
REPORTS = """() => {
    const { traffic, timeline, sky } = airlane;
    const report = ({ route }, timeS) => ({ ...route.locate(timeS, {}), timeS });
    setInterval(() => {
        const entries = [...traffic.flights].filter(([, x]) => isAirborne(x, timeline.timeS));
        sky.reports.hold(new Map(entries.map(([key, x]) => [key, report(x, timeline.timeS - 1)])), timeline.timeS);
    }, 1000);
}"""
"""A stand-in for a USS's reports, which a replay does not have."""
SORTS = 20
SORT = """(times) => {
    airlane.timeline.togglePlay();
    airlane.list.setOpen(true);
    for (let i = 0; i < times; i++) document.querySelector("#list-head .id button").click();
}"""


def flights(city: CityMap, count: int) -> list[FlightRecord]:
    """Planned routes that are all in the air for their first two minutes. None is reserved, so all fit."""
    planner = Planner(Airspace(city))
    records: list[FlightRecord] = []
    for request in group_requests(city, count=2 * count, groups=3, rate_per_s=1e6, start_s=START_S, seed=1):
        plan = planner.plan(request, START_S)
        if isinstance(plan, Plan) and plan.sorties[0][-1, 0] > START_S + 120:
            records.append(approved(request.id, plan, operator=f"operator-{len(records) % 5}"))
        if len(records) == count:
            break
    return records


def measure(
    aircraft: int, chromium: str, *, refused: int = 0, time_margin_s: float = 0.0, reports: bool = False
) -> dict[str, float]:
    city = generate_city()
    records = flights(city, aircraft)
    if time_margin_s:
        records = [replace(record, envelope=Envelope(5, 2.5, time_margin_s)) for record in records]
    full = Rejection(Reason.NO_ROUTE, "traffic leaves no trajectory")
    records += [rejected(f"order-{number}", full, operator=f"operator-{number % 5}") for number in range(refused)]
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        path = Path(folder) / "replay.html"
        began = time.perf_counter()
        write_replay(path, city, records)
        write_s = time.perf_counter() - began
        browser = playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        began = time.perf_counter()
        page.goto(path.as_uri())
        page.locator("#timeline").wait_for(timeout=120_000)
        open_s = time.perf_counter() - began
        if reports:
            page.evaluate(REPORTS)
        page.evaluate(WARM_UP, START_S + 30)
        # The page thread's own CPU time, which other programs on the machine hardly change.
        tools = page.context.new_cdp_session(page)
        tools.send("Performance.enable", {"timeDomain": "threadTicks"})

        def metrics() -> dict[str, float]:
            return {metric["name"]: metric["value"] for metric in tools.send("Performance.getMetrics")["metrics"]}

        found = page.evaluate(MEASURE)
        used_s = metrics()
        page.evaluate(SORT, SORTS)
        sorting_s = metrics()["TaskDuration"] - used_s["TaskDuration"]
        browser.close()
        return {
            "aircraft_drawn": found["drawn"],
            "script_ms": 1000 * used_s["ScriptDuration"] / found["frames"],
            "thread_ms": 1000 * used_s["TaskDuration"] / found["frames"],
            "frames_per_s": found["frames"] / found["seconds"],
            "list_sort_ms": 1000 * sorting_s / SORTS,
            "replay_mb": path.stat().st_size / 1e6,
            "write_s": write_s,
            "open_s": open_s,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--aircraft", type=int, default=2000)
    parser.add_argument("--refused", type=int, default=0, help="more rows for the list")
    parser.add_argument("--time-margin", type=float, default=0.0, help="seconds: every aircraft gets an envelope")
    parser.add_argument("--reports", action="store_true", help="draw a stand-in report for every aircraft")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    chromium = shutil.which("chromium") or sys.exit("chromium is not on PATH")
    figures = measure(
        options.aircraft, chromium, refused=options.refused, time_margin_s=options.time_margin, reports=options.reports
    )
    lines = [f"{name:16}{value:10,.1f}" for name, value in figures.items()]
    print(json.dumps(figures) if options.json else "\n".join(lines))


if __name__ == "__main__":
    main()
