"""Two servers, each with a database of its own, race for the same streets through the stand-in DSS."""

import json
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from datetime import datetime
from http.client import HTTPConnection
from random import Random
from threading import Event
from urllib.parse import urlsplit

import numpy as np
import pytest
import shapely

from airlane.cli.main import app
from core.aircraft import MULTICOPTER
from core.airspace.city import MapSettings
from core.flights import Flight
from core.formats.flights import approved, flight_line
from core.maps.generated import grid_city
from core.maps.mapfile import save_map
from core.requests import Group, GroupRequest
from operator_client import Client, Unavailable
from tests.support.dss import stand_in_dss_thread
from tests.support.dss_records import COORDINATION
from tests.support.shared import SHARED
from tests.support.uss import add_operators
from tests.support.uss_calls import verified
from tests.support.uss_process import UssProcess, wait_for

GROUND_WGS84_M = -25.0
CALLERS = 2
"""For each server."""
TRIPS = 12
"""For each server."""
JUDGES = ["verify", *(name for name in ("check_flights.py", "check_envelopes.py") if (SHARED / name).exists())]
"""`airlane verify` measures both flights and envelopes, so the union is judged even where ../shared is absent."""


class Contender:
    """A server, and an operator that books with it."""

    def __init__(self, name, folder, dss, stack):
        self.name, self.database = name, folder / f"{name}.db"
        self.acknowledged = {}
        self._folder, self._dss, self._stack = folder, dss, stack
        (self._token,) = add_operators(str(self.database), name)
        self._secret_file = folder / f"{name}.secret"
        self._secret_file.write_text(dss.client_secret)
        self.address = self.uss_address = "127.0.0.1:0"
        self.is_up = Event()
        self.start()

    def start(self):
        """A second start takes the same ports."""
        dss = self._dss
        options = {"dss": dss.url, "uss-listen": self.uss_address, "peer": "http://127.0.0.1:*"}
        options |= {"oauth-url": dss.token_url, "oauth-client-id": self.name, "token-key": dss.jwks_url}
        options |= {"oauth-secret-file": self._secret_file, "ground-wgs84": GROUND_WGS84_M}
        flags = [f"--{name}={value}" for name, value in options.items()]
        self.process = UssProcess(self._folder / "city.airlane", self.database, *flags, listen=self.address)
        self._stack.enter_context(self.process)
        self.address = self.process.address
        wait_for(lambda: "USS endpoints at" in self.process.output, "the USS endpoints")
        self.uss_address = urlsplit(self.process.output.split("USS endpoints at")[1].split()[0]).netloc
        self.is_up.set()

    def kill(self):
        self.is_up.clear()
        self.process.signal(signal.SIGKILL)

    def book(self, requests):
        """It gives up a request that gets no answer, so that no repeat can adopt what a crash left in the DSS."""
        for request in requests:
            assert self.is_up.wait(60)
            with Client(self.address, self._token, timeout_s=60, retry_s=0) as client, suppress(Unavailable):
                if isinstance(answer := client.book(request), Flight):
                    self.acknowledged[request.id] = answer

    def stored(self):
        with Client(self.address, self._token) as client:
            return list(client.flights())

    def references(self):
        return [one.reference for one in list(self._dss.intents.values()) if one.manager == self.name]

    def published_volumes(self, reference):
        """As a third USS would get them."""
        connection = HTTPConnection(self.uss_address, timeout=30)
        path = f"/uss/v1/operational_intents/{reference['id']}"
        connection.request("GET", path, headers=self._dss.headers("third", COORDINATION))
        intent = json.load(connection.getresponse())["operational_intent"]
        connection.close()
        assert intent["reference"]["ovn"] == reference["ovn"]
        return intent["details"]["volumes"]


def holds(volumes, plan):
    times_s, lat, lon, heights_m = np.vstack(plan.sorties).T
    heights_m = heights_m + GROUND_WGS84_M + (np.concatenate(plan.ground_amsl_m) if plan.ground_amsl_m else 0)
    inside = np.zeros(len(times_s), bool)
    for volume in volumes:
        space = volume["volume"]
        start_s, end_s = (
            datetime.fromisoformat(volume[f"time_{end}"]["value"]).timestamp() for end in ("start", "end")
        )
        outline = shapely.Polygon([(point["lng"], point["lat"]) for point in space["outline_polygon"]["vertices"]])
        inside |= (
            shapely.intersects_xy(outline, lon, lat)
            & (start_s <= times_s)
            & (times_s <= end_s)
            & (space["altitude_lower"]["value"] <= heights_m)
            & (heights_m <= space["altitude_upper"]["value"])
        )
    return inside.all()


def objecting_judges(path, flights):
    path.write_bytes(b"".join(flight_line(approved(flight.request.id, flight.plan)) for flight in flights))

    def objects(judge):
        if judge == "verify":
            return app([judge, str(path)], standalone_mode=False) == 1
        run = subprocess.run([sys.executable, SHARED / judge, path], stdout=subprocess.PIPE, text=True)
        print(run.stdout)
        assert json.loads(run.stdout.splitlines()[-1])["approved"] == len(flights)
        return run.returncode != 0

    return [judge for judge in JUDGES if objects(judge)]


def start_booking(threads, contenders, places, seed):
    """Each operator asks for trips among the same few places, all at about the same time."""
    random, start_s, callers = Random(seed), int(time.time()) + 3600, []
    for contender in contenders:
        ends = [tuple(Group((place,)) for place in random.sample(places, 2)) for _ in range(TRIPS)]
        trips = [GroupRequest(f"{contender.name}-{n}", ends[n], start_s + 10 * n) for n in range(TRIPS)]
        callers += [threads.submit(contender.book, trips[caller::CALLERS]) for caller in range(CALLERS)]
    return callers


@pytest.fixture
def places(tmp_path):
    city = grid_city(3, 2, settings=MapSettings.for_aircraft(MULTICOPTER, layers=2))
    save_map(city, tmp_path / "city.airlane")
    return [city.position(junction) for junction in range(6)]


def test_two_servers_keep_their_flights_apart_while_one_is_killed_and_restarted(tmp_path, places, seed=0):
    with stand_in_dss_thread() as dss, ThreadPoolExecutor(2 * CALLERS) as threads, ExitStack() as stack:
        contenders = survivor, victim = [Contender(name, tmp_path, dss, stack) for name in ("survivor", "victim")]
        orphans, kill_after = [], Random(seed).randint(2, TRIPS // 2)

        def kill_between_publishing_and_booking(subject, method, path, status):
            if (subject, status) == (victim.name, 201) and len(victim.acknowledged) >= kill_after and not orphans:
                victim.kill()
                orphans.append(path.rpartition("/")[2])

        dss.before_answer = kill_between_publishing_and_booking
        callers = start_booking(threads, contenders, places, seed)
        wait_for(lambda: orphans or all(caller.done() for caller in callers), "the kill", timeout_s=300)
        assert orphans and victim.process.wait() == -signal.SIGKILL
        assert orphans[0] in dss.intents
        before = len(victim.acknowledged)
        victim.start()
        for caller in callers:
            caller.result()
        assert before < len(victim.acknowledged) and len(survivor.acknowledged) >= TRIPS // 2

        stored = {contender: contender.stored() for contender in contenders}
        wait_for(lambda: all(len(one.references()) == len(stored[one]) for one in contenders), "orphans to go", 60)
        assert orphans[0] not in dss.intents
        for contender, flights in stored.items():
            by_id = {flight.request.id: flight for flight in flights}
            assert {id: by_id.get(id) for id in contender.acknowledged} == contender.acknowledged
            published = [contender.published_volumes(reference) for reference in contender.references()]
            holders = [[holds(volumes, flight.plan) for volumes in published] for flight in flights]
            assert np.any(holders, axis=0).all() and np.any(holders, axis=1).all()
            verified(str(contender.database))
    assert objecting_judges(tmp_path / "union.jsonl", stored[survivor] + stored[victim]) == []


def test_with_a_dss_each_the_same_requests_fail_every_judge(tmp_path, places, seed=0):
    with ThreadPoolExecutor(2 * CALLERS) as threads, ExitStack() as stack:
        contenders = [Contender(name, tmp_path, stack.enter_context(stand_in_dss_thread()), stack) for name in "ab"]
        for caller in start_booking(threads, contenders, places, seed):
            caller.result()
        flights = [flight for contender in contenders for flight in contender.stored()]
    assert objecting_judges(tmp_path / "union.jsonl", flights) == JUDGES
