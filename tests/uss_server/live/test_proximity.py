"""Alerts from reported positions."""

import pytest

from core.flights import EventKind, Velocity


def alerts(scene):
    scene.commit()
    return [(event.flight.operator, event.detail) for event in scene.events if "reported positions" in event.detail]


@pytest.fixture
def pair(scene):
    flights = scene.book((-200, 100), (200, 100), id="ours"), scene.book(id="theirs", operator="rival")
    scene.wait(30)
    return flights


def test_two_reports_of_one_point_alert_both_operators_and_name_neither(scene, pair):
    for flight in pair:
        assert scene.send(flight, scene.at(-50, 50, 30)) is None
    text = "by reported positions, another aircraft is within 0 m"
    assert alerts(scene) == [("acme", text), ("rival", text)]
    assert scene.events[-1].kind is EventKind.CONFLICT


@pytest.mark.parametrize(("height_m", "count"), [(30, 2), (41, 0)])
def test_aircraft_that_will_meet_within_seconds_are_alerted(scene, pair, height_m, count):
    scene.send(pair[0], scene.at(-82, 50, 30, Velocity(8, 0, 0)))
    scene.send(pair[1], scene.at(-18, 50, height_m, Velocity(-8, 0, 0)))
    assert [text for _, text in alerts(scene)] == [
        "by reported positions, another aircraft will be within 0 m in 4 s"
    ] * count


def test_alert_is_repeated_only_every_few_seconds(scene, pair):
    for _ in range(7):
        scene.wait(1)
        for flight in pair:
            scene.send(flight, scene.at(-50, 50, 30))
    assert len(alerts(scene)) == 4


def test_dense_traffic_on_its_plans_raises_no_alert(scene):
    corners = [(-200, -100), (100, -200), (200, 100), (-100, 200)]
    flights = [scene.book(corners[x % 4], (0, 0), corners[(x + 1 + x // 8) % 4], id=f"{x}") for x in range(16)]
    scene.fly(max(flight.plan.sorties[-1][-1, 0] for flight in flights) + 1 - scene.now_s, *flights)
    assert {tuple(scene.kinds(flight)) for flight in flights} == {("approved", "activated", "ended")}
