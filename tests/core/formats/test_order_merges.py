import io
import tracemalloc

import openpyxl
import pytest
from openpyxl.worksheet.cell_range import MultiCellRange
from openpyxl.worksheet.table import Table

from core.formats.orders import read_orders
from core.geo import Position
from core.requests import Deadline, Delivery, Group, GroupRequest
from tests.support.cases import CASES
from tests.support.files import START_S, saved

HOME, AWAY = Position(25.7741, -80.1936), Position(25.779, -80.1902)
HEADER = ["id", "from_lat", "from_lon", "to_lat", "to_lon", "deadline_s"]
PLACES = [HOME.lat, HOME.lon, AWAY.lat, AWAY.lon]
TRIPS = [HEADER, ["a", *PLACES, 300], ["b", *PLACES, 400]]


def trip(id, deadline_s=None):
    deadlines = (Deadline(1, deadline_s),) if deadline_s else ()
    return GroupRequest(id, (Group((HOME,)), Group((AWAY,))), deadlines=deadlines)


def read(tmp_path, rows, merged="", table=None):
    """Merging leaves the covered cells as they are, as LibreOffice can."""
    book, data = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.active.merged_cells = MultiCellRange(merged)
    if table:
        book.active.add_table(table)
    book.save(data)
    return found(saved(tmp_path, data.getvalue()))


def read_csv(tmp_path, rows):
    return found(saved(tmp_path, "\n".join(",".join("" if x is None else str(x) for x in row) for row in rows)))


def found(path):
    result = read_orders(path)
    return [entry.order or entry.problem for entry in result.entries], result.notices


def test_orders_share_a_merged_start_and_deadline():
    orders = [entry.order for entry in read_orders(CASES / "merged_cells.xlsx", timezone="UTC").entries]
    assert [(x.id, x.start_s, x.deadlines) for x in orders] == [
        (id, START_S, (Deadline(1, 300),)) for id in ("r0", "r1")
    ]


def test_a_merge_shows_its_first_value_and_ends_where_it_ends(tmp_path):
    rows = [HEADER, ["a", *PLACES, 300], ["b", None, None, *PLACES[2:], 999], ["c", *PLACES]]
    assert read(tmp_path, rows, "B2:B3 C2:C3 F2:F3") == ([trip("a", 300), trip("b", 300), trip("c")], [])


def test_a_merge_over_the_whole_sheet_costs_nothing_and_adds_no_orders(tmp_path):
    read(tmp_path, TRIPS)
    tracemalloc.start()
    orders, _ = read(tmp_path, TRIPS, "F2:F1048576 H2:XFD1048576")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert orders == [trip("a", 300), trip("b", 300)]
    assert peak_bytes < 5 * 2**20


def test_a_merged_id_over_different_orders_books_neither(tmp_path):
    rows = [HEADER, ["a", *PLACES, 300], [None, *PLACES, 400], ["c", *PLACES]]
    (problem, other), _ = read(tmp_path, rows, "A2:A3")
    assert problem.startswith("row 2, column id: is merged over rows 2 to 3, which differ")
    assert other == trip("c")


def test_an_order_that_takes_two_rows_is_one_order(tmp_path):
    rows = [[*HEADER, "item"], ["a", *PLACES, 300, "tea"], [*[None] * 6, "milk"], ["b", *PLACES], []]
    orders, notices = read(tmp_path, rows, " ".join(f"{x}2:{x}3 {x}4:{x}5" for x in "ABCDEF"))
    assert orders == [trip("a", 300), trip("b")]
    assert "rows 2 to 3 share a merged id" in notices[1]


def test_a_merged_id_bounds_a_flight_of_waypoints(tmp_path):
    rows = [["id", "lat", "lon"], ["a", *PLACES[:2]], [None, *PLACES[2:]], [None, *PLACES[:2]], [None, *PLACES[2:]]]
    (first, second), _ = read(tmp_path, rows, "A2:A3")
    assert first == trip("a")
    assert second.startswith("row 4, column id: is missing")


def test_columns_of_one_kind_share_a_value_and_others_refuse_it(tmp_path):
    header = ["id", "client_lat", "client_lon", "warehouse", "battery_s", "client_deadline_s", "return_deadline_s"]
    rows = [header, *([id, AWAY.lat, AWAY.lon, "25.7741, -80.1936", 250, 600] for id in "ab")]
    assert read(tmp_path, rows, "F2:G2 B3:C3")[0] == [
        Delivery("a", AWAY, (HOME,), 250, client_deadline_s=600, return_deadline_s=600),
        "row 3, column client_lat: is merged with column client_lon; give each its own value",
    ]


@pytest.mark.parametrize(
    ("head", "merged"),
    [
        ([["Orders due on Tuesday"], HEADER], "A1:F1"),
        ([["Delivery"], [], HEADER], "A1:F2"),
        ([HEADER, []], "A1:A2 B1:B2 C1:C2 D1:D2 E1:E2 F1:F2"),
        ([["id", "From", None, "To", None, "Deadline"], [None, *["lat", "lon"] * 2]], "A1:A2 B1:C1 D1:E1 F1:F2"),
        ([[None, "From", None, "To", None, "Timing"], ["id", *["lat", "lon"] * 2, "deadline_s"]], "B1:C1 D1:E1"),
        ([["Week 1"], ["id", "From", None, "To"], [None, *["lat", "lon"] * 2, "deadline"]], "A1:F1 A2:A3 B2:C2 D2:E2"),
        ([[None, "Route"], HEADER], "B1:E1"),
    ],
)
def test_titles_and_tiers_of_headings_give_the_plain_result(tmp_path, head, merged):
    assert read(tmp_path, [*head, *TRIPS[1:]], merged) == ([trip("a", 300), trip("b", 400)], [])


def test_a_unit_in_the_lower_tier_counts(tmp_path):
    rows = [[*HEADER[:5], "Deadline"], [*[None] * 5, "(min)"], ["a", *PLACES, 5]]
    assert read(tmp_path, rows, "A1:A2 B1:B2 C1:C2 D1:D2 E1:E2")[0] == [trip("a", 300)]


def test_nothing_under_a_wide_heading_is_dropped(tmp_path):
    rows = [HEADER, ["a", *PLACES, 300], ["b", *PLACES, None, 400], ["c", *PLACES, 1, 2]]
    assert read(tmp_path, rows, "F1:G1 F2:G2")[0] == [
        trip("a", 300),
        trip("b", 400),
        "row 4, column deadline_s: has 2 values under one merged heading; give each a heading",
    ]


def test_a_heading_across_the_table_is_no_order(tmp_path):
    orders, notices = read(tmp_path, [*TRIPS[:2], ["Afternoon"], TRIPS[2]], "A3:F3")
    assert (orders, notices) == ([trip("a", 300), trip("b", 400)], ["input, row 3: skipped as a heading, not an order"])


@pytest.mark.parametrize("reader", [read, read_csv])
@pytest.mark.parametrize(
    "row",
    [
        *([label, None, None, None, None, 700] for label in ("Total", "TOTALS:", "Sum", "Subtotal", "Grand total")),
        *(
            [label, None, None, None, None, 700]
            for label in ("Gesamt", "Total général", "Итого", "合计", "Monday Total")
        ),
        [None, None, None, None, "Total", 700],
        ["Total", 2],
        [2, "orders in total"],
        ["Total", 51.5482, -160.3872, 51.558, -160.3804, 700],
        [None, None, None, None, None, 700],
    ],
    ids=str,
)
def test_a_total_is_no_order(tmp_path, reader, row):
    orders, notices = reader(tmp_path, [*TRIPS, row])
    assert (orders, notices) == ([trip("a", 300), trip("b", 400)], ["input, row 4: skipped as a total, not an order"])


@pytest.mark.parametrize(
    ("row", "options"),
    [
        (["All", None, None, None, None, "=SUM(F2:F3)"], {}),
        (["=COUNTA(A2:A3)", "=AVERAGE($B$2:$B$3)", "=AVERAGE(C2:C3)"], {}),
        (["Total", None, None, None, None, 700], {"merged": "A4:E4"}),
        (["Kokku", None, None, None, None, 9], {"table": Table(displayName="t", ref="A1:F4", totalsRowCount=1)}),
    ],
)
def test_a_workbook_marks_its_totals_in_other_ways(tmp_path, row, options):
    orders, notices = read(tmp_path, [*TRIPS, row], **options)
    assert (orders, notices) == ([trip("a", 300), trip("b", 400)], ["input, row 4: skipped as a total, not an order"])


@pytest.mark.parametrize("reader", [read, read_csv])
def test_an_order_called_total_stays_an_order_and_a_bad_one_stays_invalid(tmp_path, reader):
    rows = [*TRIPS[:2], ["Total", *PLACES, 300], ["Sum", HOME.lat], ["c", None, None, None, None, 600]]
    (_, total, *bad), notices = reader(tmp_path, rows)
    assert (total, notices) == (trip("Total", 300), [])
    assert [problem.split(":")[0] for problem in bad] == ["row 4, column from_lon", "row 5, column from_lat"]


def test_a_total_does_not_spoil_the_flight_above_it(tmp_path):
    rows = [["id", "lat", "lon", "dwell_s"], ["a", *PLACES[:2]], [None, *PLACES[2:]], [None, None, "Total", 0]]
    assert read_csv(tmp_path, rows)[0] == [trip("a")]


def test_a_waypoint_that_a_formula_averages_is_not_dropped(tmp_path):
    rows = [["id", "lat", "lon"], ["a", *PLACES[:2]], ["a", *PLACES[2:]], ["a", "=AVERAGE(B2:B3)", "=AVERAGE(C2:C3)"]]
    (problem,), notices = read(tmp_path, rows)
    assert (problem.split(";")[0], notices) == ("row 4, column lat: is a formula with no value", [])
