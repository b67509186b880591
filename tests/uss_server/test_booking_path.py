"""The files that a reader must open to follow one booking. docs/architecture.md lists the same."""

import sys
from pathlib import Path

from tests.support.uss import START_S, Uss
from tests.support.uss_calls import booking, city
from uss_server import service

ROOT = Path(__file__).parents[2]
PLANNER = "core/planning/planner.py"
FILES = [
    "uss_server/service.py",
    "uss_server/rpc/bookings.py",
    "uss_server/writer.py",
    "uss_server/store/database.py",
    "uss_server/store/batch.py",
    "uss_server/live/traffic.py",
    PLANNER,
    "uss_server/live/state.py",
]
CODECS = ("core/wire/", "uss_server/store/history.py:chain", "uss_server/store/operators.py:token_hash")
VALUES = ("core/flights.py", "core/requests.py", "uss_server/store/operators.py:Operator.")
CONTAINERS = ("uss_server/fair_queue.py", "core/planning/searches.py:WorkBudget.")
"""A queue and a counter, which know nothing of bookings."""
UPKEEP = ("uss_server/store/replica.py:Replica.", "uss_server/live/traffic.py:Traffic.advance")
"""Catching up with the database and the clock. Every round of the writer begins so, with or without a booking."""
SET_ASIDE = CODECS + VALUES + CONTAINERS + UPKEEP
"""Each with all that it calls. What the planner calls, its kernels among it, counts as the planner."""
STARTS = ("uss_server/service.py:_handle_call", "uss_server/writer.py:Writer._run")


class Tracer:
    """Notes the files in which functions are called, from the arrival of a gRPC call until the next commit."""

    def __init__(self):
        self.files = {}
        self.committed = False

    def __call__(self, frame, event, _):
        if event != "call" or self.committed or not (place := place_of(frame)):
            return
        callers = []
        while frame := frame.f_back:
            callers.append(place_of(frame))
        stack = [place, *callers]
        if place.endswith(":Metrics.committed"):
            self.committed = True
        elif (
            (self.files or place == STARTS[0])
            and any(one in STARTS for one in stack)
            and not any(one.startswith(SET_ASIDE) for one in stack)
            and not any(one.startswith(PLANNER) for one in callers)
        ):
            self.files.setdefault(place.partition(":")[0])


def place_of(frame):
    """FILE:FUNCTION, or empty outside Airlane."""
    path = Path(frame.f_code.co_filename)
    if not any(path.is_relative_to(ROOT / package) for package in ("core", "uss_server")):
        return ""
    return f"{path.relative_to(ROOT).as_posix()}:{frame.f_code.co_qualname}"


async def profile(server, tracer):
    """In the event loop's thread and the writer's."""
    sys.setprofile(tracer)
    await server.writer.decide("profile", lambda batch: sys.setprofile(tracer))


def test_a_booking_crosses_eight_files_from_the_grpc_handler_to_the_commit(tmp_path, monkeypatch):
    monkeypatch.setattr(service, "TOKEN_CACHE_S", 1000)  # A slow machine would otherwise read the tokens again.
    tracer = Tracer()
    with Uss(city(), tmp_path) as uss:
        acme = uss.stub(uss.token("acme"))
        acme.ComputePath(booking("earlier", start_s=START_S + 100))
        uss.run(profile(uss.server, tracer))
        try:
            answer = acme.ComputePath(booking("traced", start_s=START_S + 100))
        finally:
            uss.run(profile(uss.server, None))
    assert answer.HasField("flight")
    assert tracer.committed
    assert sorted(tracer.files) == sorted(FILES)
    assert len(FILES) <= 8
