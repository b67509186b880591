"""Others' intents and constraints reach the planner, however they become known, and whatever a peer sends."""

import threading
import uuid
from functools import partial

import grpc
import pytest

from core.maps.generated import grid_city
from core.requests import Group, GroupRequest
from core.wire.generated import flights_pb2
from core.wire.generated import uss_pb2 as pb
from core.wire.requests import encode_request
from tests.support import uss_calls
from tests.support.dss_geometry import time_json
from tests.support.f3548 import (
    CONSTRAINT,
    INTENT,
    SharingUss,
    StandInPeer,
    assert_published,
    box,
    current,
    points_inside,
)
from tests.support.uss import START_S
from tests.support.uss_calls import fails, position_report, send_reports
from tests.support.uss_process import wait_for
from uss_server.f3548 import foreign, giving_way, peers

booking = partial(uss_calls.booking, start_s=START_S + 100)
ACROSS = box(130, -20, 170, 20)
"""Over the middle of the southern street, which a booking follows."""
ASIDE = box(130, 280, 170, 320)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(peers, "NOT_YET_PAUSES_S", (0.0,))


def would_cross(stub, volume=ACROSS):
    plan = stub.ComputePath(booking("probe", dry_run=True)).plan
    return points_inside([volume], flights_pb2.Flight(plan=plan)).any()


def take_off_s(stub, id="a"):
    return stub.ComputePath(booking(id)).flight.plan.visits[0].depart_s


@pytest.mark.parametrize("kind", [INTENT, CONSTRAINT])
def test_notifications_close_and_reopen_airspace(acme, peer, kind):
    id = peer.share(ACROSS, kind=kind)
    assert not would_cross(acme)
    peer.share(ASIDE, id=id, kind=kind)
    assert would_cross(acme)
    peer.share(ACROSS, id=id, kind=kind)
    peer.delete(id, kind=kind)
    assert would_cross(acme) and peer.requests == []


@pytest.mark.parametrize("kind", [INTENT, CONSTRAINT])
def test_on_a_409_it_fetches_what_is_missing_and_plans_again(uss, acme, peer, empty_dss, kind):
    id = peer.share(ACROSS, kind=kind, notify=False)
    flight = acme.ComputePath(booking("a")).flight
    assert not points_inside([ACROSS], flight).any() and flight.plan.visits[0].depart_s == START_S + 100
    assert [status for *_, path, status in empty_dss.calls if "intent" in path][-2:] == [409, 201]
    assert ("GET", f"/utm/uss/v1/{kind}s/{id}") in peer.requests
    assert_published(uss, flight)


def test_the_poll_makes_up_for_lost_notifications(empty_dss, tmp_path, peer):
    with SharingUss(empty_dss, tmp_path, clock=empty_dss.now, options={"poll_s": 0.02}) as uss:
        acme = uss.stub(uss.token("acme"))
        id = peer.share(ASIDE, notify=False)
        wait_for(lambda: uss.metric("f3548_foreign_entities") == 1, "the new intent")
        peer.share(ACROSS, id=id, notify=False)
        wait_for(lambda: not would_cross(acme), "the change")
        assert len(peer.requests) == 2
        peer.delete(id, notify=False)
        wait_for(lambda: would_cross(acme), "the deletion")


def test_the_subscription_is_renewed_before_it_ends(uss, empty_dss, peer):
    for _ in range(4):
        uss.advance(11 * 3600)
        uss.poll()
        assert max(one.extent.end_s for one in empty_dss.subscriptions.values()) > uss.clock() + 11 * 3600
    peer.share(box(0, 0, 50, 50, uss.clock(), uss.clock() + 60))
    assert uss.metric("f3548_foreign_entities") == 1 and peer.requests == []


def test_the_planner_keeps_them_when_the_traffic_is_reloaded(uss, acme, peer):
    peer.share(ACROSS)
    uss.server.replica.discard()
    assert not points_inside([ACROSS], acme.ComputePath(booking("a")).flight).any()


@pytest.mark.parametrize("outranking", [{"priority": 1}, {"kind": CONSTRAINT}])
def test_a_higher_priority_or_a_constraint_replans_ours(uss, acme, peer, outranking):
    assert points_inside([ACROSS], acme.ComputePath(booking("a")).flight).any()
    peer.share(ACROSS, **outranking)
    replanned = current(acme, "a")
    assert replanned.version == 2 and not points_inside([ACROSS], replanned).any()
    uss.reconcile()
    assert_published(uss, replanned)


def test_a_replan_that_loses_the_race_to_the_dss_is_made_again(uss, acme, peer):
    acme.ComputePath(booking("a"))
    peer.share(detour := box(130, 80, 170, 120), notify=False)
    peer.share(ACROSS, priority=1)
    wait_for(lambda: current(acme, "a").version == 3, "the second replan")
    uss.reconcile()
    assert not points_inside([ACROSS, detour], current(acme, "a")).any()
    assert_published(uss, current(acme, "a"))


def changed(change):
    def respond(_, usual):
        change(usual[1][INTENT])
        return usual

    return respond


def in_volume(**members):
    return lambda intent: intent["details"]["volumes"][0].update(members)


BAD_INTENTS = {
    "state": lambda intent: intent["reference"].update(state="Flying"),
    "ovn": lambda intent: intent["reference"].pop("ovn"),
    "priority": lambda intent: intent["details"].update(priority=1.2),
    "no volumes": lambda intent: intent["details"].update(volumes=[]),
    "vertices": lambda intent: intent["details"].update(volumes=[ASIDE] * 2501),
    "no end": in_volume(time_end=None),
    "beyond its reference": in_volume(time_end=time_json(START_S + 700)),
    "far ahead": lambda intent: intent["reference"].update(time_start=time_json(START_S + 58 * 86_400)),
    "another id": lambda intent: intent["reference"].update(id=str(uuid.uuid4())),
}
BAD_ANSWERS = {name: changed(change) for name, change in BAD_INTENTS.items()} | {
    "another manager": changed(lambda intent: intent["reference"].update(manager="someone")),
    "older": changed(lambda intent: intent["reference"].update(version=0)),
    "404": lambda *_: (404, {}),
    "500": lambda *_: (500, None),
    "not JSON": lambda *_: (200, b"[" * 5000),
    "too long": lambda _, usual: (200, usual[1] | {"filler": "x" * 2**22}),
}


def test_a_peer_without_usable_details_has_its_whole_extent_closed(uss, acme, peer):
    everywhere = box(-50, -50, 350, 350)
    for name, peer.respond in BAD_ANSWERS.items():
        id = peer.share(ASIDE, notify=False)
        uss.poll()
        assert uss.metric("f3548_unanswered_entities") == 1 and not would_cross(acme, everywhere), name
        peer.delete(id)
        assert would_cross(acme, everywhere), name


def test_a_peer_that_hangs_delays_new_flights_and_moves_none_until_it_answers(uss, acme, peer):
    booked, go_on, calls = acme.ComputePath(booking("booked")).flight, threading.Event(), uss.participant.dss._calls
    peer.respond, calls._timeout_s = lambda _, usual: go_on.wait(30) and usual, 0.5
    peer.share(ASIDE, notify=False)
    wait_for(lambda: uss.poll() or uss.metric("f3548_unanswered_entities"), "the timeout")
    calls._timeout_s = 30
    assert take_off_s(acme) > START_S + 600 and current(acme, "booked") == booked
    go_on.set()
    wait_for(lambda: uss.poll() or not uss.metric("f3548_unanswered_entities"), "the answer")
    assert take_off_s(acme, "b") < START_S + 200


def test_the_extent_is_closed_only_where_the_dss_has_it(empty_dss, tmp_path, peer):
    long = grid_city(41, 2)
    peer.respond = lambda *_: (503, None)
    with SharingUss(empty_dss, tmp_path, map=long, clock=empty_dss.now) as uss:
        acme, order = uss.stub(uss.token("acme")), long.points[:, 0].argsort()
        west, east = (long.position(int(order[end])) for end in (0, -1))
        space = {"outline_circle": {"center": {"lat": west.lat, "lng": west.lon}, "radius": {"value": 9, "units": "M"}}}
        space |= {key: value for key, value in ASIDE["volume"].items() if "altitude" in key}
        peer.share(ASIDE | {"volume": space}, notify=False)
        take_offs_s = []
        for id, ends in (
            ("west", (west, long.position(int(order[30])))),
            ("east", (east, long.position(int(order[-30])))),
        ):
            request = GroupRequest(id, tuple(Group((end,)) for end in ends), START_S + 100)
            answer = acme.ComputePath(pb.ComputePathRequest(request=encode_request(request)))
            take_offs_s.append(answer.flight.plan.visits[0].depart_s)
        assert take_offs_s[0] > START_S + 600 and take_offs_s[1] == START_S + 100


def test_a_silent_peer_bars_activation_but_not_telling_where_an_aircraft_is(uss, acme, peer):
    flight = acme.ComputePath(booking("a")).flight
    peer.respond = lambda *_: (503, None)
    peer.share(ASIDE, notify=False)
    with fails("UNAVAILABLE", "another USS gives no details"):
        acme.ActivateFlight(pb.ActivateFlightRequest(id="a"))
    uss.advance(110)
    send_reports(acme, position_report(flight, uss.clock()))
    uss.advance(11)
    wait_for(lambda: uss.references()[0]["state"] == "Nonconforming", "the lost link")
    assert any("outline_circle" in x["volume"] for x in uss.published()[0]["details"]["off_nominal_volumes"])


def test_a_peer_that_gives_a_false_ovn_stops_a_booking_without_a_loop(acme, peer):
    peer.respond = changed(lambda intent: intent["reference"].update(ovn="0" * 32))
    peer.share(ASIDE, notify=False)
    with fails("UNAVAILABLE", "another USS gives no details"):
        acme.ComputePath(booking("a"))
    assert len(peer.requests) == 1


def test_only_allowed_addresses_are_called_and_no_redirect_is_followed(empty_dss, tmp_path, peer):
    with (
        StandInPeer(empty_dss, "unlisted") as unlisted,
        SharingUss(empty_dss, tmp_path, clock=empty_dss.now, options={"peers": (peer.url,)}) as uss,
    ):
        unlisted.subscribe()
        unlisted.share(ASIDE, notify=False)
        id = peer.share(ASIDE, notify=False)
        peer.respond = lambda *_: (307, None, {"Location": f"{unlisted.url}/uss/v1/operational_intents/{id}"})
        assert take_off_s(uss.stub(uss.token("acme"))) > START_S + 600
        assert (uss.metric("f3548_unanswered_entities"), uss.metric("f3548_lost_notifications_total")) == (2, 1)
        assert peer.requests and unlisted.requests == []


def test_invalid_notifications_are_refused_and_change_nothing(uss, acme, peer):
    id = peer.share(ACROSS)
    peer.share(ASIDE, id=id, notify=False)
    for name, change in BAD_INTENTS.items():
        change((body := peer.notification(id))[INTENT])
        assert uss.ask("POST", "operational_intents", body)[0] == 400, name
    for body in (b"", b"[]", b"{}", {"operational_intent_id": id}, peer.notification(id) | {"filler": "x" * 2**22}):
        assert uss.ask("POST", "operational_intents", body)[0] == 400
    assert not would_cross(acme) and uss.metric("f3548_refused_notifications_total") == len(BAD_INTENTS) + 5


def test_only_its_manager_may_notify_of_an_intent(uss, acme, peer):
    notify = partial(uss.ask, "POST", "operational_intents", subject="other")
    id = peer.share(ACROSS, notify=False)
    honest, claimed = peer.notification(id), peer.notification(id)
    claimed[INTENT]["reference"]["manager"], claimed[INTENT]["details"]["volumes"] = "other", [ASIDE]
    assert [notify(body)[0] for body in (honest, claimed)] == [403, 403]
    uss.poll()
    deletion = {key: value for key, value in honest.items() if key != INTENT}
    assert [notify(body)[0] for body in (honest, claimed, deletion)] == [403, 403, 403]
    assert not would_cross(acme)


def test_stale_versions_and_intents_that_the_dss_lacks_change_nothing(uss, acme, peer):
    notify = partial(uss.ask, "POST", "operational_intents")
    id = peer.share(ACROSS)
    first = peer.notification(id)
    peer.share(ASIDE, id=id)
    same, altered = peer.notification(id), peer.notification(id)
    altered[INTENT]["details"]["volumes"] = [ACROSS]
    assert [notify(body)[0] for body in (first, same, altered)] == [409, 204, 409]
    peer.delete(id)
    assert notify(first)[0] == 204 and would_cross(acme)


def test_a_notification_counts_while_the_dss_is_away_but_its_ovn_does_not(uss, acme, peer, empty_dss):
    acme.ComputePath(booking("a"))
    id = peer.share(ACROSS, priority=1, notify=False)
    empty_dss.away = True
    assert uss.ask("POST", "operational_intents", peer.notification(id))[0] == 204
    assert not points_inside([ACROSS], current(acme, "a")).any() and peer.requests == []
    empty_dss.away = False
    uss.reconcile()
    assert_published(uss, current(acme, "a"))
    assert peer.requests


def test_one_peer_cannot_fill_the_memory(uss, peer, monkeypatch):
    monkeypatch.setattr(foreign, "MAX_VERTICES_PER_MANAGER", 10)
    first, _, third = peer.share(ASIDE), peer.share(ASIDE), peer.share(ASIDE, notify=False)
    assert uss.ask("POST", "operational_intents", peer.notification(third))[0] == 429
    uss.poll()
    assert (uss.metric("f3548_foreign_entities"), uss.metric("f3548_unanswered_entities")) == (2, 1)
    peer.delete(first)
    uss.poll()
    assert (uss.metric("f3548_foreign_entities"), uss.metric("f3548_unanswered_entities")) == (2, 0)


def test_a_backlog_gives_way_to_a_peer_that_has_just_fetched_our_details(uss, acme, peer, monkeypatch):
    monkeypatch.setattr(giving_way, "RECENT_S", 60)
    monkeypatch.setattr(giving_way, "PAUSE_S", 60)
    for number in range(giving_way.WRITES_IN_A_ROW):
        acme.ComputePath(booking(f"a{number}"))
    uss.published()
    waiting = acme.ComputePath(booking("b"), future=True)
    with pytest.raises(grpc.FutureTimeoutError):
        waiting.result(0.2)
    peer.share(ASIDE)
    assert waiting.result().HasField("flight")
