import pytest

from core.formats.orders import read_orders
from core.geo import Position
from core.requests import Group, Stop
from tests.support.dji_missions import hover, kmz, litchi, placemark, tags, wpml, zipped
from tests.support.files import saved, workbook

HOME, A, B, C = (Position(25.77 + step / 1000, -80.19) for step in range(4))
LITCHI = litchi((A, 0.2), (B, 0.2, 0, 1500, 0, 2000), (C, 0.2, 1, 0))
ROUTE = placemark(0, A) + placemark(1, B)
REFERENCE = f"{HOME.lat},{HOME.lon},12.5"


def read(tmp_path, content):
    result = read_orders(saved(tmp_path, content, "roof.any"))
    (entry,) = result.entries
    assert entry.id == "roof"
    return entry.problem or entry.order.groups, "\n".join(result.notices)


def through(*places):
    return tuple(Group((place,)) for place in places)


@pytest.mark.parametrize(
    "content",
    [
        LITCHI,
        LITCHI.replace("(m)", "(ft)").replace("0.2", "0.656"),
        LITCHI.replace(",", ";").replace(".", ",").encode("utf-16"),
        LITCHI.replace(",", ";").replace(".", ",").replace("2000", "2.000"),
        LITCHI.replace("1500", '"1,500"'),
        LITCHI.upper() + "\r\n\r\n",
        workbook(mission=[line.split(",") for line in LITCHI.splitlines()]),
    ],
    ids=["metres", "feet", "european", "thousands point", "thousands comma", "capitals", "workbook"],
)
def test_a_litchi_mission_has_its_stays_and_says_what_is_assumed(tmp_path, content):
    groups, notices = read(tmp_path, content)
    assert groups == (Group((A,)), Group((B,), Stop.HOVER, 3.5), Group((C,)))
    assert all(words in notices for words in ("states no home", "finish action", "take photo"))
    assert "curve" not in notices


def test_a_litchi_curve_is_noticed_and_stays_at_the_ends_are_kept(tmp_path):
    groups, notices = read(tmp_path, litchi((A, 0, 0, 1000), (B, 25), (C, 0, 0, 2000)))
    assert groups == (Group((A,)), Group((A,), Stop.HOVER, 1), Group((B,)), Group((C,), Stop.HOVER, 2), Group((C,)))
    assert "row 3: a curve is booked as a plain waypoint" in notices


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        (str(B.lat), "north", "row 3, column latitude: must be degrees"),
        (f"{B.lat},{B.lon}", "0,0", "row 3: is at 0, 0"),
        (str(B.lat), "25,771", "row 3: has more values than headings"),
        ("0,1500", "9,1500", "row 3, column actiontype1: 9 is not a Litchi action"),
        ("1500", "", "row 3, column actionparam1: is missing"),
        ("1500", "1.500", "thousands or a fraction"),
        ("1500", "-5", "a stay must be 0 milliseconds or more"),
        ("poi_latitude", "latitude", "more than one column latitude"),
    ],
)
def test_one_bad_litchi_row_spoils_the_mission(tmp_path, old, new, problem):
    assert problem in read(tmp_path, LITCHI.replace(old, new))[0]


@pytest.mark.parametrize(
    ("action", "end"), [("goHome", [HOME]), ("autoLand", []), ("noAction", []), ("gotoFirstWaypoint", [A])]
)
def test_a_kmz_lifts_off_at_its_reference_point_and_ends_by_its_finish_action(tmp_path, action, end):
    template = wpml(tags(templateType="mapping2d") + "<Placemark><Polygon/></Placemark>", takeOffRefPoint=REFERENCE)
    groups, notices = read(tmp_path, kmz(template, wpml(ROUTE, finishAction=action)))
    assert groups == through(HOME, A, B, *end)
    assert ("does not end with a landing" in notices) == (action in ("noAction", "gotoFirstWaypoint"))


@pytest.mark.parametrize(
    "content",
    [
        kmz(wpml(finishAction="goHome"), wpml(ROUTE, finishAction="goHome")),
        kmz(wpml(), wpml(ROUTE, finishAction="goHome", namespace="http://www.uav.com/wpmz/1.0.2")),
        wpml(ROUTE, finishAction="goHome", namespace="http://www.uav.com/wpmz/1.0.2"),
        wpml(ROUTE, finishAction="goHome", takeOffRefPoint="0,0,0"),
        wpml(tags(templateType="waypoint") + ROUTE, finishAction="goHome"),
        zipped({"wpmz/template.kml": wpml(tags(templateType="waypoint") + ROUTE, finishAction="goHome")}),
        zipped({"a/wpmz/waylines.wpml": wpml(ROUTE, finishAction="goHome"), "__MACOSX/._waylines.wpml": "\0"}),
    ],
    ids=["fly", "fly's namespace", "bare fly", "waylines", "template", "zipped template", "zipped folder"],
)
def test_wpml_with_no_home_returns_to_its_first_waypoint(tmp_path, content):
    groups, notices = read(tmp_path, content)
    assert groups == through(A, B, A)
    assert "states no home" in notices


def test_waylines_and_waypoints_are_flown_by_their_numbers_with_their_hovers(tmp_path):
    later = tags(waylineId=1) + placemark(0, C, hover(9, 0, 0, "multipleTiming")) + placemark(1, HOME)
    first = tags(waylineId=0) + placemark(10, B, hover(2, 10, 10)) + placemark(9, A, hover(1.5, 9, 10))
    groups, notices = read(tmp_path, wpml(later, first, takeOffRefPoint=REFERENCE))
    assert groups[1:] == (Group((A,), Stop.HOVER, 1.5), Group((B,), Stop.HOVER, 3.5), *through(C, HOME))
    assert "2 waylines are booked as one flight" in notices
    assert "not booked: takePhoto, hover" in notices


@pytest.mark.parametrize(
    ("content", "problem"),
    [
        (wpml(tags(templateType="mapping2d") + "<Placemark><Polygon/></Placemark>"), "'mapping2d' template with no"),
        (kmz(wpml(tags(templateType="mappingStrip")), wpml()), "'mappingStrip' template with no waylines"),
        (wpml(), "has no wayline with waypoints"),
        (wpml(ROUTE + placemark(1, C)), "1 is given to two waypoints"),
        (wpml(ROUTE.replace(tags(index=1), "")), "placemark 2, index: is missing"),
        (wpml(ROUTE, finishAction="circle"), "finishAction: must be goHome"),
        (wpml(ROUTE, takeOffRefPoint="120,30,0"), "takeOffRefPoint"),
        (wpml(ROUTE + tags(coordinateMode="GCJ02")), "must be WGS84"),
        (wpml(ROUTE + placemark(2, C, hover("long", 2, 2))), "waypoint 2, hoverTime: must be a number"),
        (wpml(ROUTE + placemark(2, C, hover(1, 7, 7))), "waypoints 7 to 7, which do not exist"),
        (wpml(ROUTE)[:-9], "is not valid XML"),
        (zipped({"a/waylines.wpml": wpml(ROUTE), "b/waylines.wpml": wpml(ROUTE)}), "one mission, not 2"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_wpml_with_no_sure_route_is_refused(tmp_path, content, problem):
    assert problem in read(tmp_path, content)[0]
