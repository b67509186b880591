"""Two servers, each with a database of its own, race for the same streets through the stand-in DSS."""

import json
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from random import Random

import numpy as np
import pytest

from airlane.cli.main import app
from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings
from core.flights import Flight
from core.formats.flights import approved, flight_line
from core.maps.generated import grid_city
from core.maps.mapfile import save_map
from core.requests import Group, GroupRequest
from core.wire.flights import encode_flight
from operator_client import Client, Unavailable
from tests.support.dss import stand_in_dss_thread
from tests.support.dss_records import COORDINATION
from tests.support.f3548 import GROUND_M, call, points_inside
from tests.support.shared import SHARED
from tests.support.uss import add_operators
from tests.support.uss_calls import verified
from tests.support.uss_process import UssProcess, wait_for

CALLERS = 2
"""For each server, in each round."""
JUDGES = ["verify", *(name for name in ("check_flights.py", "check_envelopes.py") if (SHARED / name).exists())]
"""`airlane verify` measures both flights and envelopes, so the union is judged even where ../shared is absent."""


class Contender:
    """A server, and an operator that books with it."""

    def __init__(self, name, map_file, dss, stack):
        self.name, self.database = name, map_file.with_name(f"{name}.db")
        self.acknowledged = {}
        self._map_file, self._dss, self._stack = map_file, dss, stack
        (self._token,) = add_operators(str(self.database), name)
        self._secret_file = map_file.with_name(f"{name}.secret")
        self._secret_file.write_text(dss.client_secret)
        self._address = self._uss_address = "127.0.0.1:0"
        self.start()

    def start(self):
        """A second start takes the same ports."""
        dss = self._dss
        options = {"dss": dss.url, "uss-listen": self._uss_address, "peer": "http://127.0.0.1:*"}
        options |= {"oauth-url": dss.token_url, "oauth-client-id": self.name, "token-key": dss.jwks_url}
        options |= {"oauth-secret-file": self._secret_file, "ground-wgs84": GROUND_M}
        flags = [f"--{name}={value}" for name, value in options.items()]
        self.process = self._stack.enter_context(
            UssProcess(self._map_file, self.database, *flags, listen=self._address)
        )
        found = wait_for(lambda: re.search(r"USS endpoints at http://(\S+)\n", self.process.output), "the endpoints")
        self._address, self._uss_address = self.process.address, found[1]

    def book(self, request):
        """It gives up a request that gets no answer, so that no repeat can adopt what a crash left in the DSS."""
        with Client(self._address, self._token, timeout_s=60, retry_s=0) as client, suppress(Unavailable):
            if isinstance(answer := client.book(request), Flight):
                self.acknowledged[request.id] = answer

    def stored(self):
        with Client(self._address, self._token) as client:
            return {flight.request.id: flight for flight in client.flights()}

    def references(self):
        return [one.reference for one in list(self._dss.intents.values()) if one.manager == self.name]

    def published_volumes(self):
        """Those of each intent, as a third USS would get them. None while any is not the version in the DSS."""
        found = []
        for reference in self.references():
            url = f"{reference['uss_base_url']}/uss/v1/operational_intents/{reference['id']}"
            status, answer = call("GET", url, self._dss.headers("third", COORDINATION))
            if status != 200 or answer["operational_intent"]["reference"]["ovn"] != reference["ovn"]:
                return None
            found.append(answer["operational_intent"]["details"]["volumes"])
        return found


class Race:
    """Trips among the six junctions of a small map."""

    def __init__(self, folder, seed):
        self._city = grid_city(3, 2, settings=MapSettings.for_aircraft(MULTICOPTER, layers=2))
        self.map_file = folder / "city.airlane"
        save_map(self._city, self.map_file)
        self._random, self._start_s = Random(seed), int(time.time()) + 3600

    def run(self, *contenders, rounds=1):
        """In a round every server is asked at the same moment, for trips that start at the same time."""
        for _ in range(rounds):
            self._start_s += 20
            asked = [(contender, self._trip()) for _ in range(CALLERS) for contender in contenders]
            with ThreadPoolExecutor(len(asked)) as threads:
                for booking in [threads.submit(contender.book, trip) for contender, trip in asked]:
                    booking.result()

    def objecting_judges(self, *contenders):
        flights = {id: flight for contender in contenders for id, flight in contender.stored().items()}
        path = self.map_file.with_name("union.jsonl")
        path.write_bytes(b"".join(flight_line(approved(id, flight.plan)) for id, flight in flights.items()))

        def objects(judge):
            if judge == "verify":
                return app([judge, str(path)], standalone_mode=False) == 1
            run = subprocess.run([sys.executable, SHARED / judge, path], stdout=subprocess.PIPE, text=True)
            print(run.stdout)
            assert json.loads(run.stdout.splitlines()[-1])["approved"] == len(flights)
            return run.returncode != 0

        return [judge for judge in JUDGES if objects(judge)]

    def _trip(self):
        ends = tuple(Group((self._city.position(junction),)) for junction in self._random.sample(range(6), 2))
        return GroupRequest(self._random.randbytes(4).hex(), ends, self._start_s)


@pytest.fixture
def race(tmp_path):
    return Race(tmp_path, seed=0)


def test_two_servers_keep_their_flights_apart_while_one_is_killed_and_restarted(race):
    with stand_in_dss_thread() as dss, ExitStack() as stack:
        both = survivor, victim = [Contender(name, race.map_file, dss, stack) for name in ("survivor", "victim")]
        dss.delay_s = 0.03  # So that their writes overlap.
        race.run(*both, rounds=2)
        orphans = []

        def kill_between_publishing_and_committing(subject, method, path, status):
            if (subject, method, status) == (victim.name, "PUT", 201) and not orphans:
                victim.process.signal(signal.SIGKILL)
                orphans.append(path.rpartition("/")[2])

        dss.before_answer = kill_between_publishing_and_committing
        race.run(*both)
        assert orphans and victim.process.wait() == -signal.SIGKILL
        race.run(survivor)
        assert orphans[0] in dss.intents
        before = {contender: len(contender.acknowledged) for contender in both}
        with ThreadPoolExecutor(1) as thread:
            meanwhile = thread.submit(race.run, survivor)
            victim.start()
            meanwhile.result()
        race.run(*both, rounds=3)
        assert all(2 <= before[contender] <= len(contender.acknowledged) - 2 for contender in both)
        assert any(status == 409 for *_, status in dss.calls)

        wait_for(lambda: all(len(one.references()) == len(one.stored()) for one in both), "the orphan to go", 60)
        assert orphans[0] not in dss.intents
        for contender in both:
            flights, published = contender.stored(), wait_for(contender.published_volumes, "peers to get the details")
            assert {id: flights.get(id) for id in contender.acknowledged} == contender.acknowledged
            holds = [[points_inside(x, encode_flight(one)).all() for x in published] for one in flights.values()]
            assert np.any(holds, axis=0).all() and np.any(holds, axis=1).all()
            verified(str(contender.database))
        assert race.objecting_judges(*both) == []


def test_with_a_dss_each_their_flights_fail_every_judge(race):
    with ExitStack() as stack:
        both = [Contender(name, race.map_file, stack.enter_context(stand_in_dss_thread()), stack) for name in "ab"]
        race.run(*both, rounds=3)
        assert race.objecting_judges(*both) == JUDGES
