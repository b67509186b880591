"""Operators that keep booking one corridor while a test breaks things."""

import threading
import time
from itertools import count

from core.flights import Flight, FlightState
from core.maps.mapfile import save_map
from core.wire.flights import encode_flight
from operator_client import Client
from tests.support.uss_calls import assert_separated, city, trip, verified
from tests.support.uss_process import wait_for

CALLERS = 4
PER_HOUR = 12
"""How many flights compete for each start time."""


def map_file(folder):
    save_map(city(), folder / "city.airlane")
    return folder / "city.airlane"


class Load:
    """Each target is (addresses, token). Every caller retries under the same id until it has an answer."""

    def __init__(self, *targets, timeout_s=10.0):
        self.answers = {}
        self._errors = []
        self._numbers = count()
        self._tomorrow_s = int(time.time()) + 86_400
        self._done = threading.Event()
        self._targets, self._timeout_s = targets, timeout_s
        self._threads = []

    def __enter__(self):
        for target in self._targets:
            self.add(target)
        return self

    def __exit__(self, failure, *_):
        self._done.set()
        if failure is None:
            for thread in self._threads:
                thread.join()
            assert self._errors == []

    def add(self, target):
        for _ in range(CALLERS):
            self._threads.append(threading.Thread(target=self._book, args=target, daemon=True))
            self._threads[-1].start()

    def progress(self, more=10):
        goal = len(self.answers) + more
        wait_for(lambda: self._errors or len(self.answers) >= goal, "bookings")
        assert self._errors == []

    def assert_kept(self, address, authority_token, url):
        """Every acknowledged flight is stored once and unchanged, nothing else is, and all are separated."""
        with Client(address, authority_token) as authority:
            stored = list(authority.flights())
        acknowledged = {id: answer for id, answer in self.answers.items() if isinstance(answer, Flight)}
        assert len(stored) == len(acknowledged) > 0
        assert {flight.request.id: flight for flight in stored} == acknowledged
        assert all(flight.state is FlightState.ACCEPTED for flight in stored)
        assert_separated(map(encode_flight, stored))
        assert verified(url).sequence == len(self.answers)

    def _book(self, addresses, token):
        try:
            with Client(addresses, token, timeout_s=self._timeout_s) as client:
                while not self._done.is_set():
                    number = next(self._numbers)
                    ends = [(0, 0), (100, 0)][:: (-1) ** number]
                    start_s = self._tomorrow_s + number // PER_HOUR * 3600
                    self.answers[f"f{number}"] = client.book(trip(f"f{number}", *ends, start_s=start_s))
                    time.sleep(0.002)
        except Exception as error:
            self._errors.append(error)
