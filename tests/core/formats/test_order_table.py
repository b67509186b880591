import io
import zipfile
from datetime import date, datetime, time, timedelta

import pytest

from core.errors import InvalidInput
from core.formats import archives
from core.formats.orders import read_orders
from core.geo import Position
from core.requests import Deadline, Delivery, Group, GroupRequest, Limit, Stop
from tests.support.files import START_S, saved, workbook

HOME, AWAY, THIRD = Position(25.7741, -80.1936), Position(25.779, -80.1902), Position(25.78, -80.2)
HEADER = "id,start,client_lat,client_lon,warehouse_lat,warehouse_lon,battery_s"
ROW = "café,2027-01-05T14:00:00Z,25.779,-80.1902,25.7741,-80.1936,1500"
CLEAN = f"{HEADER}\n{ROW}\n"
ORDER = Delivery("café", AWAY, (HOME,), 1500, start_s=START_S)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def orders(tmp_path, content, **options):
    entries = read_orders(saved(tmp_path, content), **options).entries
    return [entry.order or entry.problem for entry in entries]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , "),
        CLEAN.encode("utf-8-sig") + b"# 5 \xb5m\n",
        CLEAN.replace("25.779", "\uff12\uff15\uff0e779"),
        EUROPEAN,
        "sep=;\n" + EUROPEAN.replace("1500", "1.500"),
        CLEAN.replace("1500", '"1,500"'),
        CLEAN.replace("1500", "25 min"),
        CLEAN.replace("1500", "0:25:00"),
        CLEAN.replace("battery_s", "Battery (min)").replace("1500", "25"),
        CLEAN.replace("-80.1902", "80.1902° W").replace("-80.1936", "\u221280.1936"),
        f"Orders for Tuesday,,,\n\n{HEADER.upper()},\n,,,,,,\n{ROW},\n\n",
        f"Order ID,Start time,Latitude,Lng,Warehouse Latitude,warehouse.longitude,Battery\n{ROW}",
        'id,start,client,warehouses,battery_s\ncafé,1799157600,"25.779, -80.1902",25.7741 -80.1936,1500',
        'id;start;client;warehouses;battery_s\ncafé;1799157600;25,779 -80,1902;[{"lat":25.7741,"lon":-80.1936}];1500',
    ],
)
def test_a_table_as_people_save_it_gives_the_clean_result(tmp_path, content):
    assert orders(tmp_path, content) == [ORDER]


def test_a_stated_code_page_is_used_and_a_guessed_one_is_noticed(tmp_path):
    path = saved(tmp_path, CLEAN.replace("café", "заказ").encode("cp1251"))
    assert read_orders(path, encoding="cp1251").entries[0].id == "заказ"
    assert "Windows-1252" in read_orders(path).notices[0]


def test_a_trip_has_its_stops_limit_and_deadline(tmp_path):
    text = (
        "id,from_lat,from_lon,via2,via1,to_lat,to_lon,stop,dwell_s,limit_s,deadline_s\n"
        "a,25.7741,-80.1936,25.78 -80.2,25.779 -80.1902; 25.78 -80.2,25.7741,-80.1936,Hover,10,600,700\n"
        "b,25.7741,-80.1936,,,25.779,-80.1902\n"
    )
    stops = (Group((AWAY, THIRD), Stop.HOVER, 10), Group((THIRD,), Stop.HOVER, 10))
    assert orders(tmp_path, text) == [
        GroupRequest("a", (Group((HOME,)), *stops, Group((HOME,))), None, (Limit(0, 3, 600),), (Deadline(3, 700),)),
        GroupRequest("b", (Group((HOME,)), Group((AWAY,)))),
    ]


def test_rows_with_one_id_are_one_flight_and_one_bad_row_spoils_it(tmp_path):
    text = (
        "id,group,lat,lon,stop,dwell_s,deadline_s\n"
        "a,1,25.7741,-80.1936\n,2,25.779,-80.1902,land,30,200\na,2,25.78,-80.2\na,3,25.7741,-80.1936\n"
        "b,,25.7741,-80.1936\nb,,north,-80.2\nb,,25.779,-80.1902\n"
    )
    groups = (Group((HOME,)), Group((AWAY, THIRD), Stop.LAND, 30), Group((HOME,)))
    assert orders(tmp_path, text) == [
        GroupRequest("a", groups, deadlines=(Deadline(1, 200),)),
        "row 7, column lat: must be degrees such as 25.7741, not 'north'",
    ]


def test_numbered_columns_list_alternatives(tmp_path):
    text = f"{HEADER},Warehouse 2 lat,Warehouse 2 lon,charger_lat_1,charger_lon_1\n{ROW},25.78,-80.2,25°46'48\"N,-80.2"
    (order,) = orders(tmp_path, text)
    assert order.warehouses == (HOME, THIRD)
    assert order.chargers[0].distance_m(THIRD) < 0.01


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ("2027-01-05T14:00:00Z", "05/01/2027 14:00Z", "row 2, column start: in '05/01/2027' the day and month are"),
        ("14:00:00Z", "14:00", "row 2, column start: 2027-01-05 14:00:00 has no time zone"),
        ("2027-01-05T14:00:00Z", "46392.58", "row 2, column start: '46392.58' is not a date and time"),
        (
            "25.779,-80.1902",
            "139.7,35.6",
            "row 2, column client_lat: lat must be a number from -90 to 90, not 139.7; a",
        ),
        ("25.779,-80.1902", "80.1902W,25.779N", "row 2, column client_lat: '80.1902W' is not a lat; are lat and lon"),
        ("-80.1902", "", "row 2, column client_lon: is missing"),
        ("25.779", "25,779", "row 2, column 8: has no heading"),
        ("1500", "", "row 2, column battery_s: is missing"),
        ("1500", "4:10:00", "row 2, column battery_s: '4:10:00' may be a time of day"),
        ("1500", "-1", "row 2, column battery_s: must be from 0"),
        ("café", "", "row 2, column id: is missing"),
    ],
)
def test_a_bad_cell_names_row_column_and_cause_and_spares_other_rows(tmp_path, old, new, problem):
    bad, good = orders(tmp_path, f"{HEADER}\n{ROW.replace(old, new)}\n{ROW}")
    assert bad.startswith(problem)
    assert good == ORDER


def test_a_separator_that_may_mean_thousands_is_refused(tmp_path):
    assert "thousands or a fraction" in orders(tmp_path, CLEAN.replace(",", ";").replace("1500", "1.500"))[0]


def test_options_settle_an_ambiguous_time(tmp_path):
    text = CLEAN.replace("2027-01-05T14:00:00Z", "05/01/2027 09:00")
    assert orders(tmp_path, text, timezone="America/New_York", date_order="dmy") == [ORDER]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{HEADER},client_dedline_s\n{ROW},5", "did you mean client_deadline_s"),
        (f"{HEADER},Latest arrival\n{ROW},5", "looks like a limit"),
        (f"{HEADER},battery\n{ROW},5", "means the same as column battery_s"),
        (f"{HEADER},charger_lat\n{ROW},5", "has no lon column"),
        (CLEAN.replace("id,", "note,"), "no id column"),
        (f'{HEADER}\n"{ROW}\n{ROW}', "row 2: a quote is opened and never closed"),
        ("a,b\n1,2", "no header row"),
        (b"\xd0\xcf\x11\xe0old", "old .xls workbook"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused_whole(tmp_path, content, message):
    with pytest.raises(InvalidInput, match=message):
        orders(tmp_path, content)


def test_other_columns_are_named_in_a_notice(tmp_path):
    result = read_orders(saved(tmp_path, f"{HEADER},Customer,Notes\n{ROW},Ann,ring twice"))
    assert result.entries[0].order == ORDER
    assert result.notices == ["input: columns not used: Customer, Notes"]


def test_a_workbook_has_typed_cells_and_several_sheets(tmp_path):
    places = [25.779, -80.1902, "25,7741", -80.1936]
    rows = [
        ["Tuesday"],
        [],
        [*HEADER.split(","), "Date"],
        ["café", datetime(2027, 1, 5, 9), *places, 1500],  # noqa: DTZ001
        ["café", time(9), *places, timedelta(minutes=25), date(2027, 1, 5)],
        [17.0, date(2027, 1, 5), *places, 1500],
        ["sum", None, *places, "=1000+500"],
    ]
    result = read_orders(saved(tmp_path, workbook(Notes=[["Read me"]], Orders=rows)), timezone="-05:00")
    assert [entry.order for entry in result.entries[:2]] == [ORDER, ORDER]
    assert (result.entries[2].id, result.entries[2].where) == ("17", "row 6")
    assert "no time of day" in result.entries[2].problem
    assert "column battery_s: is a formula with no value" in result.entries[3].problem
    assert result.notices == ["input: read the sheet 'Orders', and not 'Notes'"]


def altered_workbook(change):
    source, data = zipfile.ZipFile(io.BytesIO(workbook(Orders=[HEADER.split(","), ROW.split(",")]))), io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, change(source.read(name)) if "sheet1" in name else source.read(name))
    return data.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda xml: xml + b" " * 2**21, "unpacks to more than 1 MB"),
        (lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml, "XML entities"),
        (lambda xml: xml.replace(b'<row r="2"', b'<row r="999999999999"'), "more than 5,000 cells"),
        (lambda xml: xml[:-40], "not a readable .xlsx"),
    ],
)
def test_a_workbook_that_would_explode_is_refused(tmp_path, monkeypatch, change, message):
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 2**20)
    monkeypatch.setattr("core.formats.sheets.MAX_CELLS", 5000)
    with pytest.raises(InvalidInput, match=message):
        orders(tmp_path, altered_workbook(change))


@pytest.mark.parametrize(
    "content",
    [
        f"{HEADER},time_margin_s\n{ROW},30\n",
        "id,from_lat,from_lon,to_lat,to_lon,Time margin (min)\na,1,2,3,4,0.5\n",
        "id,lat,lon,time margin\na,1,2,30\na,3,4,\n",
        workbook(orders=[[*HEADER.split(","), "time_margin_s"], [*ROW.split(","), 30]]),
    ],
    ids=["delivery", "trip", "waypoints", "workbook"],
)
def test_every_layout_takes_a_time_margin(tmp_path, content):
    assert [order.time_margin_s for order in orders(tmp_path, content)] == [30]


def test_defaults_fill_what_a_delivery_has_no_column_for(tmp_path):
    defaults = {"warehouses": [{"lat": THIRD.lat, "lon": THIRD.lon}], "battery_s": 90, "charge_s": 30}
    table = "id,client,from,to,charge_s\na,25.779 -80.1902,25.7741 -80.1936,,\nb,,25.7741 -80.1936,25.779 -80.1902,\n"
    assert orders(tmp_path, table, defaults=defaults) == [
        Delivery("a", AWAY, (HOME,), 90),
        GroupRequest("b", (Group((HOME,)), Group((AWAY,)))),
    ]
    book = workbook(today=[["id", "client_lat", "client_lon"], ["c", 25.779, -80.1902]], old=[HEADER.split(",")])
    assert orders(tmp_path, book, defaults=defaults) == [Delivery("c", AWAY, (THIRD,), 90, charge_s=30)]
