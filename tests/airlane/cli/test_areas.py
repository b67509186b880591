import json
from functools import partial

import pytest

from tests.support.operator import START_S, STREET, block, run_airlane
from tests.support.uss import Uss

CIRCLE = ("--centre", f"{block(4).lat},{block(4).lon}", "--radius", 40)
TIMES = ("--start", "2027-01-05 09:10", "--minutes", 30, "--timezone", "America/New_York")


@pytest.fixture(scope="module")
def uss(tmp_path_factory):
    with Uss(STREET, tmp_path_factory.mktemp("areas")) as server:
        yield server


def command(capsys, server, token, *arguments):
    return run_airlane(capsys, *arguments, "--server", server, "--token", token)


@pytest.fixture
def acme(uss, capsys):
    return partial(command, capsys, uss.address, uss.token("acme"))


def test_a_circle_is_booked_changed_activated_and_ended(uss, acme, capsys):
    rival, authority = (partial(command, capsys, uss.address, x) for x in (uss.token("rival"), uss.authority()))
    book = ("area", "book", "roof", *CIRCLE, "--upper", 80, *TIMES)
    assert acme(*book, "--dry-run").out.startswith("roof: would be accepted, version 1, 2027-01-05T09:10:00-05:00 to ")
    booked = acme(*book, "--json").json
    assert (booked["status"], booked["end"], booked["upper_m"]) == ("approved", "2027-01-05T14:40:00Z", 80)
    assert acme(*book, "--json").json == booked
    rejected = rival(*book)
    assert (rejected.status, rejected.out.split()[-1]) == (0, "2027-01-05T09:40:00-05:00")
    assert (rival("area", "list", "--json").json, authority("area", "list", "--json").json) == ([], [booked])
    changed = acme("area", "change", "roof", "--radius", 20, "--start", int(START_S) + 60, "--json").json
    assert (changed["radius_m"], changed["upper_m"], changed["end"]) == (20, 80, "2027-01-05T14:31:00Z")
    assert "booked areas in conflict: 1" in authority("zone", "add", *CIRCLE, "--id", "fire").out
    assert acme("area", "list", "--state", "open").out.splitlines()[1].endswith("zone fire")
    assert "IN CONFLICT with zone fire" in acme("area", "show", "roof").out
    assert acme("area", "activate", "roof").status == acme("area", "change", "roof", "--upper", 70).status == 1
    authority("zone", "remove", "fire")
    assert acme("area", "activate", "roof", "--json").json["state"] == "activated"
    assert acme("area", "cancel", "roof").out.startswith("roof: ended")
    assert "area_booked  acme/roof v1" in acme("watch", "--cursor", 0, "--count", 1).out
    assert "area_conflict  acme/roof v3" in acme("audit").out


def test_a_file_gives_the_outline_and_options_outrank_its_heights(uss, acme, tmp_path):
    lat, lon = block(1).lat, block(1).lon
    ring = [[lon, lat], [lon + 4e-4, lat], [lon, lat + 4e-4], [lon, lat]]
    (path := tmp_path / "field.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    book = ("area", "book", "field", path, "--lower", 20, "--upper", 60, "--json", "--minutes")
    booked = acme(*book, 5).json
    assert (booked["lower_m"], booked["upper_m"], booked["north_south_m"]) == (20, 60, 44)
    assert (booked["start"], booked["end"]) == ("2027-01-05T14:00:00Z", "2027-01-05T14:05:00Z")
    uss.advance(60)
    assert acme(*book, 5).json == booked
    assert "was used for another area" in acme(*book, 6).err


@pytest.mark.parametrize(
    ("arguments", "status", "text"),
    [
        (("--upper", 80, *TIMES), 2, "either a FILE, or a circle"),
        ((*CIRCLE, *TIMES), 2, "--upper: is missing"),
        ((*CIRCLE, "--upper", 80), 2, "--end: is missing"),
        ((*CIRCLE, "--upper", 80, "--minutes", "nan"), 2, "--minutes"),
        ((*CIRCLE, "--upper", 80, *TIMES, "--priority", "vip"), 2, "--priority"),
        (("--centre", "-80.19,25.77", "--radius", 40, "--upper", 80, *TIMES), 2, "swapped"),
        ((*CIRCLE, "--upper", 80, "--minutes", 600), 1, "the quota is 4"),
    ],
)
def test_a_bad_booking_says_what_is_wrong(acme, arguments, status, text):
    result = acme("area", "book", "bad", *arguments)
    assert (result.status, text in result.err) == (status, True), result.err
