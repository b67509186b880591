from datetime import UTC, datetime

import pytest
from astral import Observer, sun

from core.formats.zones import read_zones_for
from core.geo import Position
from core.maps.generated import grid_city
from tests.support.files import START_S, saved
from tests.support.zone_files import MIAMI, box, feature, polygon, read_file

HOUR, DAY = 3600, 86_400
ANCHORAGE, LONGYEARBYEN, SYDNEY = (
    Position(61.216667, -149.866667),
    Position(78.216667, 15.633333),
    Position(-33.9, 151.2),
)


def at(text):
    return datetime.fromisoformat(text).replace(tzinfo=UTC).timestamp()


def scheduled(tmp_path, place, now_s, days=400, **entry):
    period = {"schedule": [{"day": ["ANY"], **entry}], "endDateTime": now_s + days * DAY}
    point = {"type": "Point", "coordinates": [place.lon, place.lat]}
    (zone,), notices = read_file(tmp_path, feature(point, radius_m=50, limitedApplicability=[period]), now_s=now_s)
    return zone, notices


@pytest.mark.parametrize(
    ("place", "events", "start", "end"),
    [
        (ANCHORAGE, ("SS", "SR"), "2020-03-15 04:01", "2020-03-15 16:14"),
        (ANCHORAGE, ("EECT", "BMCT"), "2020-01-05 01:58", "2020-01-05 18:11"),
        (Position(-36.833333, 174.8), ("SS", "SR"), "2020-06-15 05:11", "2020-06-15 19:32"),
        (Position(-15.8, -47.85), ("SR", "SS"), "2020-10-15 08:44", "2020-10-15 21:11"),
        (LONGYEARBYEN, ("SR", "SS"), "2020-03-05 06:48", "2020-03-05 15:33"),
    ],
)
def test_windows_hold_the_naval_observatorys_times_and_little_more(tmp_path, place, events, start, end):
    zone, notices = scheduled(tmp_path, place, at(start) + HOUR, startEvent=events[0], endEvent=events[1])
    assert 0 <= at(start) - zone.windows[0].start_s <= 180
    assert 0 <= zone.windows[0].end_s - at(end) <= 180
    assert not notices


@pytest.mark.parametrize("place", [MIAMI, SYDNEY, Position(-17, -179.9), Position(-17, 179.9)])
def test_a_year_of_nights_agrees_with_the_suns_elevation(tmp_path, place):
    zone, _ = scheduled(tmp_path, place, START_S, startEvent="SS", endEvent="SR")
    for time_s in range(int(START_S), int(START_S) + 365 * DAY, 29_989):
        elevation = sun.elevation(Observer(place.lat, place.lon), datetime.fromtimestamp(time_s, UTC), False)
        assert zone.active_at(time_s) == (elevation < -0.83) or -0.83 <= elevation < -0.3


@pytest.mark.parametrize(("day", "is_dark"), [("2027-01-06", True), ("2027-06-21", False)])
def test_polar_night_and_midnight_sun_last_all_day(tmp_path, day, is_dark):
    night, _ = scheduled(tmp_path, LONGYEARBYEN, START_S, startEvent="SS", endEvent="SR")
    light, _ = scheduled(tmp_path, LONGYEARBYEN, START_S, startEvent="SR", endEvent="SS")
    minutes = [at(day) + 60 * minute for minute in range(1440)]
    assert {(night.active_at(x), light.active_at(x)) for x in minutes} == {(is_dark, not is_dark)}


@pytest.mark.parametrize(
    ("entry", "start", "end"),
    [
        ({"startEvent": "SS", "endTime": "02:00-05:00"}, "2027-01-05 22:43", "2027-01-06 07:00"),
        ({"startTime": "20:00Z", "endEvent": "SS"}, "2027-01-05 20:00", "2027-01-05 22:45"),
        ({"startTime": "SS-30", "endTime": "sunrise+30"}, "2027-01-05 22:13", "2027-01-06 12:39"),
        ({"startTime": "21:00Z", "startEvent": "SS", "endEvent": "SR"}, "2027-01-05 21:00", "2027-01-06 12:09"),
        ({"day": ["THU"], "startEvent": "SS", "endEvent": "SR"}, "2027-01-07 22:44", "2027-01-08 12:09"),
    ],
)
def test_events_mix_with_clock_times_offsets_and_weekdays(tmp_path, entry, start, end):
    window = scheduled(tmp_path, MIAMI, START_S, **entry)[0].windows[0]
    assert (window.start_s, window.end_s) == pytest.approx((at(start), at(end)), abs=120)


def test_a_weekday_that_differs_in_utc_is_closed_in_both_readings(tmp_path):
    zone, notices = scheduled(tmp_path, SYDNEY, START_S, day=["THU"], startEvent="SR", endEvent="SS")
    assert [zone.active_at(at(f"2027-01-0{day} 02:00")) for day in (6, 7, 8, 9)] == [False, True, True, False]
    assert "local or in UTC" in notices


def test_the_suns_times_are_those_of_the_zones_part_on_the_map(tmp_path):
    content = feature(polygon(box(-95, 25, -65, 26)), schedule=[{"startEvent": "SS", "endEvent": "SR"}])
    whole = read_file(tmp_path, content)[0][0].windows[0]
    on_map = read_zones_for(grid_city(2, 2), saved(tmp_path, content), now_s=START_S).zones[0].windows[0]
    assert on_map.start_s == pytest.approx(at("2027-01-05 22:43"), abs=120)
    assert (on_map.start_s - whole.start_s, whole.end_s - on_map.end_s) == pytest.approx((HOUR, HOUR), abs=180)


@pytest.mark.parametrize(
    ("begin", "end", "first", "last"),
    [
        ("2027", "2028", "2026-12-31 10:00", "2029-01-01 12:00"),
        ("2028-02Z", "2028-02Z", "2028-02-01", "2028-03-01"),
        ("2027-06-01+02:00", "2027-06-02T24:00:00Z", "2027-05-31 22:00", "2027-06-03"),
    ],
)
def test_a_year_a_month_or_a_day_lasts_from_its_start_to_its_end(tmp_path, begin, end, first, last):
    (window,) = read_file(tmp_path, feature(begin=begin, end=end))[0][0].windows
    assert (window.start_s, window.end_s) == pytest.approx((at(first), at(last)), abs=1e-3)
