import json
from dataclasses import replace
from datetime import datetime

import pytest

from core.formats.orders import order_to_json, parse_order, read_orders
from tests.support.cases import CASES
from tests.support.files import START_S, saved, workbook

HEADER = ["id", "start", "from_lat", "from_lon", "to_lat", "to_lon"]
GROUPS = [{"waypoints": [{"lat": 1, "lon": 2}]}] * 2


def as_json(*starts):
    return "\n".join(json.dumps({"id": "a", "start": start, "groups": GROUPS}) for start in starts)


def as_quoted_json(start):
    return as_json(str(start))


def as_csv(start):
    return f"{','.join(HEADER)}\na,{start},1,2,3,4"


def as_xlsx(start):
    return workbook(orders=[HEADER, ["a", start, 1, 2, 3, 4]])


def starts(tmp_path, content):
    entries = read_orders(saved(tmp_path, content), timezone="UTC").entries
    return [entry.problem or entry.order.start_s for entry in entries]


def test_a_past_start_is_kept_as_stated_and_a_date_as_a_number_is_invalid():
    expired, slip = read_orders(CASES / "expired.jsonl").entries
    assert expired.order.start_s == START_S - 365 * 86_400
    assert slip.problem.startswith("line 2, start: 20270105 is not a date and time: as Unix seconds it is in 1970")


@pytest.mark.parametrize("write", [as_json, as_quoted_json, as_csv, as_xlsx])
@pytest.mark.parametrize(
    ("start", "why"),
    [
        (20270105, "in 1970, and it looks like a date without its separators"),
        (5012027, "a date without its separators"),
        (202701051400, "a date without its separators"),
        (20270105140000, "a date without its separators"),
        (46392.58, "serial day for 2027-01-05"),
        (46392, "serial day for 2027-01-05"),
        (1799157600000, "Unix milliseconds in 2027"),
        (1799157600000000000, "Unix nanoseconds in 2027"),
        (29985960, "as Unix seconds it is in 1970"),
    ],
)
def test_a_number_that_is_not_unix_seconds_is_told_what_it_looks_like(tmp_path, write, start, why):
    (problem,) = starts(tmp_path, write(start))
    assert why in problem


@pytest.mark.parametrize("write", [as_json, as_quoted_json, as_csv, as_xlsx])
@pytest.mark.parametrize("start", [START_S, START_S + 0.5, "1970-01-01T12:53:12Z"])
def test_unix_seconds_and_written_times_are_read(tmp_path, write, start):
    assert starts(tmp_path, write(start)) == [46392 if isinstance(start, str) else start]


def test_a_simulation_may_count_from_zero(tmp_path):
    for day in ([0, 0.5, 3600, 86_400, 2_592_000], [46_800], range(0, 86_400, 617)):
        assert starts(tmp_path, as_json(*day)) == list(day)


def test_a_small_start_elsewhere_in_the_file_does_not_excuse_a_serial_day(tmp_path):
    assert "serial day" in starts(tmp_path, as_json(0, 3600, 46392.58))[2]


@pytest.mark.parametrize("start_s", [-5, 46392, 20270105])
def test_an_order_that_was_written_out_reads_back_with_any_start(start_s):
    order = replace(parse_order({"id": "a", "groups": GROUPS}), start_s=start_s)
    assert parse_order(order_to_json(order)) == order


def test_a_small_number_formatted_as_a_date_is_refused(tmp_path):
    assert "is in the year 1903" in starts(tmp_path, as_xlsx(datetime(1903, 10, 31, 12)))[0]  # noqa: DTZ001


def test_a_fraction_of_a_day_is_not_taken_for_hours_and_minutes(tmp_path):
    book = workbook(orders=[[*HEADER, "date"], ["a", 0.25, 1, 2, 3, 4, "2027-01-05"]])
    assert "0.25 may be a fraction of a day" in starts(tmp_path, book)[0]
