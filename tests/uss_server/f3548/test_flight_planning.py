import json
import uuid
from http.client import HTTPConnection
from urllib.parse import urlencode, urlsplit

import pytest
from implicitdict import ImplicitDict
from uas_standards.interuss.automated_testing.flight_planning.v1 import api
from uas_standards.interuss.automated_testing.flight_planning.v1.constants import Scope

from core.area_bookings import AreaRequest
from core.flights import FlightState
from core.formats.times import iso_time
from core.zones import Circle, Volume
from operator_client import Client
from tests.support.dss_geometry import time_json
from tests.support.f3548 import GROUND_M, SharingUss, box
from tests.support.uss import START_S
from tests.support.uss_calls import circle, place, trip
from uss_server.f3548.flight_planning import BASE_PATH, OPERATOR


def volume(east_m=0, radius_m=30, start_s=START_S, end_s=START_S + 600):
    centre = place(east_m, 0)
    outline = {"center": {"lat": centre.lat, "lng": centre.lon}, "radius": {"value": radius_m, "units": "M"}}
    lower, upper = ({"value": GROUND_M + height_m, "reference": "W84", "units": "M"} for height_m in (0, 100))
    space = {"outline_circle": outline, "altitude_lower": lower, "altitude_upper": upper}
    return {"volume": space, "time_start": time_json(start_s), "time_end": time_json(end_s)}


def upsert(usage="Planned", uas="Nominal", style="IfAllowed", priority=0, **where):
    basic = {"usage_state": usage, "uas_state": uas, "area": [volume(**where)]}
    plan = {"basic_information": basic, "astm_f3548_21": {"priority": priority}}
    return {"request_id": str(uuid.uuid4()), "execution_style": style, "flight_plan": plan}


class Director:
    """Calls the interface as a qualifier would."""

    def __init__(self, uss):
        self.uss, self.dss = uss, uss.dss

    def call(self, method, path, body=None, scope=Scope.Plan):
        connection = HTTPConnection(urlsplit(self.uss.participant.base_url).netloc, timeout=30)
        headers = self.dss.headers("director", scope.value) if scope else {}
        connection.request(method, BASE_PATH + path, body if isinstance(body, str) else json.dumps(body), headers)
        response = connection.getresponse()
        status, content = response.status, response.read()
        connection.close()
        return status, json.loads(content) if content.startswith(b"{") else content

    def plan(self, id, body=None, **fields):
        status, answer = self.call("PUT", f"/flight_plans/{id}", body or upsert(**fields))
        assert status == 200, answer
        answer = ImplicitDict.parse(answer, api.UpsertFlightPlanResponse)
        return f"{answer.planning_result.value} {answer.flight_plan_status.value}"

    def conflicts(self, **times_s):
        query = urlencode({name: iso_time(START_S + time_s) for name, time_s in times_s.items()})
        answer = ImplicitDict.parse(
            self.call("GET", f"/user_notifications?{query}")[1], api.QueryUserNotificationsResponse
        )
        return [one.conflicts for one in answer.user_notifications]

    def published(self):
        return sorted(intent.reference["state"] for intent in self.dss.intents.values())


@pytest.fixture
def director(empty_dss, tmp_path):
    with SharingUss(empty_dss, tmp_path, clock=empty_dss.now, options={"flight_planning": True}) as uss:
        yield Director(uss)


def test_a_plan_is_a_published_area_that_lane_flights_wait_for(director):
    assert director.plan("a", style="Hypothetical") == "Completed Planned"
    assert director.published() == []
    assert director.plan("a") == "Completed Planned"
    assert director.published() == ["Accepted"]
    with Client(director.uss.address, director.uss.token("acme")) as client:
        flight = client.book(trip("f", start_s=START_S + 100))
        assert flight.plan.visits[0].depart_s >= START_S + 600
        client.cancel("f")
    assert director.plan("b", east_m=20) == "Rejected NotPlanned"
    assert director.plan("b", east_m=200, usage="InUse") == "Completed OkToFly"
    assert director.plan("a", east_m=200) == "Rejected Planned"
    assert director.plan("a", east_m=200, usage="InUse", style="InReality") == "NotSupported Planned"
    assert director.plan("a", usage="Closed", style="Hypothetical") == "Completed Closed"
    assert director.published() == ["Accepted", "Activated"]
    assert director.plan("a", usage="Closed") == "Completed Closed"
    status, answer = director.call("DELETE", "/flight_plans/b")
    assert (status, answer["flight_plan_status"], director.published()) == (200, "Closed", [])
    assert director.call("DELETE", "/flight_plans/unknown")[0] == 404


def test_states_follow_the_standard_and_limits_are_those_of_any_area(director):
    days_32_s = START_S + 32 * 86_400
    assert director.plan("a", start_s=days_32_s, end_s=days_32_s + 60) == "Rejected NotPlanned"
    assert director.plan("a", start_s=START_S - 60, end_s=START_S - 5) == "Rejected NotPlanned"
    assert director.plan("a", radius_m=1000) == "Rejected NotPlanned"
    assert director.plan("a", usage="InUse") == "Completed OkToFly"
    for uas, state in (("OffNominal", "Nonconforming"), ("Contingent", "Contingent")):
        assert director.plan("a", usage="InUse", uas=uas, radius_m=60) == "Completed OffNominal"
        assert director.published() == [state]
    assert director.plan("a", usage="InUse") == "Rejected OffNominal"


def test_a_plan_fails_while_the_dss_is_away_and_a_repeat_gets_the_first_answer(director):
    director.dss.away, body = True, upsert()
    assert director.plan("a", body) == "Failed NotPlanned"
    director.dss.away = False
    assert director.plan("a", body) == "Failed NotPlanned"
    assert director.call("PUT", "/flight_plans/b", body)[0] == 409


def test_clearing_an_area_ends_only_plans_of_this_interface(director):
    def ask(id, north_m):
        return AreaRequest(id, (Volume(Circle(place(0, north_m), 20), upper_m=50),), None, START_S + 600)

    uss = director.uss
    with Client(uss.address, uss.token("acme")) as acme, Client(uss.address, uss.token(OPERATOR)) as namesake:
        acme.book_area(ask("survey", 100))
        namesake.book_area(ask("survey", 200))
        acme.book(trip("f", (100, 100), (200, 100), start_s=START_S + 100))
        assert (director.plan("near"), director.plan("far", east_m=500)) == ("Completed Planned",) * 2
        assert director.call("DELETE", "/flight_plans/survey")[0] == 404
        assert director.call("PUT", "/flight_plans/survey", upsert(east_m=700))[0] == 404
        uss.restart()
        request = {"request_id": "1", "extent": volume(radius_m=300)}
        status, answer = director.call("POST", "/clear_area_requests", request, Scope.DirectAutomatedTest)
        assert (status, answer) == (200, {"outcome": {"success": True}})
        assert [area.state for area in acme.areas()] == [FlightState.ACCEPTED]
        assert {area.id for area in namesake.areas() if area.state.is_open} == {"survey", "far"}
        assert director.published() == ["Accepted"] * 4


def test_the_user_is_notified_of_a_conflict(director):
    director.plan("a")
    director.uss.advance(10)
    director.uss.stub(director.uss.authority()).AddZone(circle("fire", (0, 0), 50))
    assert director.conflicts(after=0) == ["None", "Single"]
    assert (director.conflicts(after=5), director.conflicts(after=0, before=5)) == (["Single"], ["None"])


def test_the_user_is_notified_of_each_new_or_changed_operation_in_the_way(director, peer):
    def share(*corners, **fields):
        id = peer.share(box(*corners), priority=100, **fields)
        director.uss.reconcile()
        return id

    director.plan("a")
    first = share(-10, -10, 10, 10)
    share(200, 200, 220, 220)
    assert director.conflicts(after=0) == ["None", "Single"]
    share(-10, -10, 10, 10, id=first, state="Activated")
    share(15, -5, 25, 5)
    assert director.conflicts(after=0) == ["None", "Single", "Single", "Single"]


def test_the_user_is_notified_that_its_plan_outranks_another(director, peer):
    peer.share(box(-10, -10, 10, 10))
    assert director.plan("a") == "Rejected NotPlanned"
    assert director.plan("a", priority=100) == "Completed Planned"
    assert director.conflicts(after=0) == ["Single"]


def test_each_route_wants_its_scope_and_names_what_is_wrong(director):
    assert director.call("GET", "/status", scope=Scope.DirectAutomatedTest)[1]["status"] == "Ready"
    for method, path, other_scope in (
        ("GET", "/status", Scope.Plan),
        ("POST", "/clear_area_requests", Scope.Plan),
        ("PUT", "/flight_plans/a", Scope.DirectAutomatedTest),
        ("GET", "/user_notifications", Scope.DirectAutomatedTest),
    ):
        assert [director.call(method, path, scope=scope)[0] for scope in (None, other_scope)] == [401, 403]
    assert director.call("DELETE", "/flight_plans/a", scope=None)[0] == 401
    for method, path, body, field in (
        ("PUT", "/flight_plans/a", "{", "body"),
        ("PUT", "/flight_plans/a%00", upsert(), "flight_plan_id"),
        ("PUT", "/flight_plans/a", upsert(usage="Flying"), "flight_plan.basic_information.usage_state"),
        ("PUT", "/flight_plans/a", upsert(priority=1.5), "flight_plan.astm_f3548_21.priority"),
        ("PUT", "/flight_plans/a", upsert(radius_m=-1), "flight_plan.basic_information.area[0]"),
        ("GET", "/user_notifications?after=soon", None, "after"),
    ):
        status, answer = director.call(method, path, body)
        assert status == 400 and answer["message"].startswith(field)


def test_the_interface_is_off_unless_asked_for(uss):
    assert Director(uss).call("PUT", "/flight_plans/a", upsert())[0] == 404
