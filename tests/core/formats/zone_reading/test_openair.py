import math

import numpy as np
import pytest

from core.errors import InvalidInput
from core.geo import Position
from core.zones import Circle, Window
from tests.support.files import START_S
from tests.support.zone_files import MIAMI, around, band, closed, read_file

NM = 1852
CENTRE = "V X=25:45:00 N 080:15:00 W"
LON, LAT = -80.25, 25.75


def airspace(*records, kind="R", name="Area"):
    return "\n".join([f"AC {kind}", f"AN {name}", *records, ""])


def spelt(lon, lat):
    return f"{lat:.8f}N {-lon:.8f}W"


@pytest.mark.parametrize(
    "place",
    [
        "25:45:00 N 080:15:00 W",
        "25:45N 80:15W * a comment",
        "25:44:60.0n,080:15.000w",
        "25.75N 80.25W",
        "N25:45:00 W080:15:00",
        "25°45'00\"N 080°15'00\"W",
        "254500N 0801500W",
    ],
)
def test_a_position_may_be_spelt_in_many_ways(tmp_path, place):
    (zone,), notices = read_file(tmp_path, airspace(f"V X={place}", "DC 1.5"))
    assert (zone.volumes[0].area, notices) == (Circle(Position(LAT, LON), 1.5 * NM), "")


@pytest.mark.parametrize(
    ("lower", "upper", "expected"),
    [
        ("GND", "2000ft AMSL", (0, 509.6)),
        ("0", "UNL", (0, math.inf)),
        ("1000", "2000 ft", (204.8, 509.6)),
        ("100 Agl", "450m", (30.48, 350)),
        ("1000F MSL", "500 m GND", (204.8, 500)),
        ("FL 100", "FL195", (1738.4, math.inf)),
        ("NOTAM", "Ask on 122.8", (0, math.inf)),
    ],
)
def test_limits_are_in_feet_above_sea_level_unless_they_say_otherwise(tmp_path, lower, upper, expected):
    (zone,), _ = read_file(tmp_path, airspace(f"AL {lower}", f"AH {upper}", CENTRE, "DC 1"), ground_amsl_m=100)
    assert band(zone) == pytest.approx(expected)


def test_arcs_are_covered_on_either_side_and_never_cut(tmp_path):
    random = np.random.default_rng(1)
    for start, sweep, inner_nm in random.uniform((0, 20, 0.1), (360, 300, 30), (8, 3)):
        end, inner_m, outer_m = start + sweep, inner_nm * NM, 1.5 * inner_nm * NM
        ends = ", ".join(spelt(*place) for place in around(LON, LAT, inner_m, [end, start]))
        outer = f"DA {1.5 * inner_nm:.9f}, {start:.9f}, {end % 360:.9f}"
        zones, _ = read_file(tmp_path, airspace(CENTRE, outer, "V D=-", f"DB {ends}"))
        bearings = np.linspace(start, end, 500)
        assert closed(zones, np.vstack([around(LON, LAT, x, bearings) for x in (inner_m, outer_m)])).all()
        beside = [around(LON, LAT, x, bearings[5:-5]) for x in (inner_m - 3, outer_m + 3)]
        assert not closed(zones, np.vstack([*beside, around(LON, LAT, outer_m - 9, [start - 20])])).any()


def test_an_arc_whose_ends_differ_in_radius_is_covered_at_both(tmp_path):
    ends = [spelt(*around(LON, LAT, radius_m, [bearing])[0]) for radius_m, bearing in ((5000, 0), (5040, 180))]
    zones, _ = read_file(tmp_path, airspace(CENTRE, f"DB {ends[0]}, {ends[1]}"))
    assert closed(zones, around(LON, LAT, 5040, range(181))).all()


def test_an_airway_is_as_wide_as_it_says_and_a_cable_is_a_line(tmp_path):
    ends = ["25:45:00 N 080:15:00 W", "25:45:00 N 080:05:00 W"]
    (airway, cable), _ = read_file(
        tmp_path, airspace("V W=2", *(f"DY {x}" for x in ends)) + airspace(*(f"DP {x}" for x in ends))
    )
    for zone, half_m, beyond_m in ((airway, NM, 1.06 * NM), (cable, 50, 65)):
        assert closed([zone], around(-80.2, LAT, half_m, [0, 180])).all()
        assert not closed([zone], around(-80.2, LAT, beyond_m, [0, 180])).any()


def test_extended_records_styles_and_legacy_text_are_read(tmp_path):
    times = ["AA 2027-01-05T14:00Z/2027-01-05T24:00Z ; today", "AA 2027-01-07T14:00Z/NONE"]
    text = "* Luftraum\nAC Q\nSP 0,1,0,0,255\nSB -1,-1,-1\n"
    text += airspace(
        "AY CTR", "AF 118.1", "AT 25:45 N 80:15 W", *times, CENTRE, "V Z=100", "dc\t2", kind="D", name="Zürich"
    )
    text += airspace("AA NONE", CENTRE, "DC 1")
    (timed, by_notam), notices = read_file(tmp_path, text.replace("\n", "\r\n").encode("cp1252"))
    assert (timed.id, timed.windows) == ("Zürich", (Window(START_S, START_S + 36_000), Window(START_S + 172_800)))
    assert by_notam.windows == (Window(),)
    assert "Windows-1252" in notices


def test_only_an_information_region_stays_open(tmp_path):
    kinds = {"FIR": ("G", "AY FIR"), "Glider": ("G", ""), "Wave": ("W", ""), "Upper": ("C", "AY FIR")}
    text = "".join(airspace(record, CENTRE, "DC 1", kind=kind, name=name) for name, (kind, record) in kinds.items())
    zones, notices = read_file(tmp_path, text)
    assert [zone.id for zone in zones] == ["Glider", "Wave", "Upper"]
    assert "'FIR': a flight information region" in notices
    assert "'Glider', 'Wave': its class may not restrict flights" in notices


@pytest.mark.parametrize(
    ("record", "cause"),
    [
        ("DP 25:45:00 N 080:15:", "must hold positions"),
        ("DP 25:75:00 N 080:15:00 W", "out of range"),
        ("DA 5, 10", "a radius and two bearings"),
        ("DC five", "must hold a number"),
        ("DX 5", "is not an OpenAir record"),
        ("25:45:00 N 080:15:00 W", "is not an OpenAir record"),
    ],
)
def test_a_bad_record_refuses_the_file_by_its_line_unless_its_airspace_is_far(tmp_path, record, cause):
    text = airspace(CENTRE, "DP 25:40 N 80:10 W", "DP 25:40 N 80:20 W", record)
    with pytest.raises(InvalidInput, match=f"zone Area, line 6: .*{cause}"):
        read_file(tmp_path, text, near=MIAMI)
    assert "far from the map (line 6" in read_file(tmp_path, text, near=Position(47, 8))[1]
