import json

import pytest

from core.errors import InvalidInput
from core.formats.orders import order_to_json, parse_order, read_orders
from core.formats.times import TimeRules, parse_time
from core.geo import Position
from core.requests import Deadline, Delivery, Group, GroupRequest, Limit, Priority, Stop
from tests.support.files import START_S, saved

A, B = {"lat": 25.7741, "lon": -80.1936}, {"lat": 25.779, "lon": -80.1902}
HOME, AWAY = Position(**A), Position(**B)
REQUEST = {
    "id": "survey-1",
    "start": "2027-01-05T14:00:00Z",
    "groups": [{"waypoints": [A]}, {"waypoints": [B, A], "stop": "hover", "dwell_s": 10}, {"waypoints": [A]}],
    "limits": [{"from": 0, "to": 2, "seconds": 600}],
    "deadlines": [{"group": 1, "seconds": 200}],
    "priority": "medical",
    "depots": [B],
}
DELIVERY = {"id": "order-7", "client": B, "warehouses": [A], "battery_s": 250, "client_deadline_s": 200}


def test_a_group_request_is_read_field_for_field():
    groups = (Group((HOME,)), Group((AWAY, HOME), Stop.HOVER, 10), Group((HOME,)))
    assert parse_order(REQUEST) == GroupRequest(
        "survey-1", groups, START_S, (Limit(0, 2, 600),), (Deadline(1, 200),), Priority.MEDICAL, (AWAY,)
    )


@pytest.mark.parametrize("data", [REQUEST, DELIVERY])
def test_a_time_margin_is_read_and_written_only_where_there_is_one(data):
    order = parse_order(data | {"time_margin_s": 12.5})
    assert order.time_margin_s == order_to_json(order)["time_margin_s"] == 12.5
    assert "time_margin_s" not in order_to_json(parse_order(data))


def test_a_delivery_takes_its_defaults():
    assert parse_order(DELIVERY) == Delivery("order-7", AWAY, (HOME,), 250, client_deadline_s=200)


@pytest.mark.parametrize("data", [REQUEST, DELIVERY, DELIVERY | {"returns": [B], "drop": "hover", "max_charges": 0}])
def test_an_order_survives_being_written_and_read(data):
    order = parse_order(data)
    assert parse_order(json.loads(json.dumps(order_to_json(order)))) == order


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (REQUEST | {"limit": []}, "limit: is not a known field; did you mean limits?"),
        (DELIVERY | {"client_deadline": 5}, "client_deadline: is not a known field; did you mean client_deadline_s?"),
        (DELIVERY | {"deadlines": []}, "deadlines: is not a known field"),
        (REQUEST | {"groups": [{"waypoints": [A], "dwel_s": 1}]}, "groups[0].dwel_s: is not a known field"),
        (REQUEST | {"limits": [{"from": 2, "to": 0, "seconds": 1}]}, "limits[0]: from (2) must come before"),
        (REQUEST | {"time_margin_s": 301}, "time_margin_s: must be from 0 to 300 seconds"),
        (DELIVERY | {"battery_s": None}, "battery_s: is missing"),
        (DELIVERY | {"battery_s": True}, "battery_s: must be a number, not true"),
        (DELIVERY | {"battery_s": float("nan")}, "battery_s: must be a finite number"),
        (DELIVERY | {"client": {"lat": 139.7, "lon": 35.6}}, "are lat and lon swapped?"),
        (DELIVERY | {"client": [25.7, -80.1]}, "client: a position is an object"),
        (DELIVERY | {"start": "2027-01-05T14:00:00"}, "start: 2027-01-05 14:00:00 has no time zone"),
    ],
)
def test_a_bad_field_is_named(data, message):
    with pytest.raises(InvalidInput) as raised:
        parse_order(data)
    assert message in str(raised.value)


def test_good_lines_are_served_around_bad_ones(tmp_path):
    lines = [
        "oops",
        json.dumps(REQUEST),
        "# a comment",
        '{"id": "a", "id": "b"}',
        "[" * 100_000,
        json.dumps(DELIVERY | {"x": 1}),
    ]
    entries = read_orders(saved(tmp_path, "\n".join([*lines, json.dumps(DELIVERY)]))).entries
    assert [(entry.where, entry.id) for entry in entries if entry.order] == [
        ("line 2", "survey-1"),
        ("line 7", "order-7"),
    ]
    problems = [entry.problem for entry in entries if entry.error]
    assert problems[0].startswith("line 1, order: is not valid JSON")
    assert "appears twice" in problems[1]
    assert "nested too deeply" in problems[2]
    assert problems[3].startswith("line 6, x: is not a known field")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_any_common_encoding_gives_the_same_order(tmp_path, encoding):
    text = json.dumps(DELIVERY | {"id": "café"}, ensure_ascii=False) + "\r\n"
    assert [entry.order.id for entry in read_orders(saved(tmp_path, (text * 2).encode(encoding))).entries] == [
        "café"
    ] * 2


def test_an_indented_list_of_orders_is_read_too(tmp_path):
    entries = read_orders(saved(tmp_path, json.dumps([REQUEST, DELIVERY], indent=2))).entries
    assert [entry.order for entry in entries] == [parse_order(REQUEST), parse_order(DELIVERY)]


@pytest.mark.parametrize(
    "text",
    [
        "2027-01-05 09:00-05:00",
        "20270105T140000Z",
        "2027-01-05 14:00:00 UTC",
        "2027/1/5 9:00",
        "1/5/2027 9:00 AM",
        "1/5/27 9 a.m.",
        "5 Jan 2027 09:00",
        "05-Jan-27 09:00:00",
        "January 5th, 2027 at 2:00 pm UTC",
        "Tue, 05 Jan 2027 15:00:00 +0100",
        "2027-01-05 14:00 Europe/London",
        "1799157600",
    ],
)
def test_common_spellings_give_the_same_instant(text):
    assert parse_time(text, "start", TimeRules.of("America/New_York", "mdy")) == START_S


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("05/01/2027 14:00", "day and month are ambiguous"),
        ("2027-01-05", "no time of day"),
        ("05.01.2027", "no time of day"),
        ("2027-11-07 01:30", "skipped or repeated"),
        ("2027-03-14 02:30", "skipped or repeated"),
        ("2027-01-05 14:00 CST", "may name several time zones"),
        ("2027-02-30 14:00", "not a date and time"),
        ("14:00", "not a date and time"),
    ],
)
def test_a_doubtful_time_is_refused(text, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_time(text, "start", TimeRules.of("America/New_York"))


def test_a_day_above_twelve_settles_the_order():
    rules = TimeRules.of("UTC")
    assert parse_time("15.01.2027 14:00", "", rules) == parse_time("1/15/2027 14:00", "", rules) == START_S + 864_000


def test_defaults_go_to_deliveries_and_yield_to_their_own_members(tmp_path):
    defaults = {"battery_s": 1, "charge_s": 30, "drop_s": 5}
    entries = read_orders(saved(tmp_path, [DELIVERY | {"drop_s": None}, REQUEST]), defaults=defaults).entries
    assert [entry.order for entry in entries] == [parse_order(DELIVERY | {"charge_s": 30}), parse_order(REQUEST)]
