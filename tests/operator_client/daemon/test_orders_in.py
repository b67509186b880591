import asyncio
import json
import os
from dataclasses import replace
from datetime import datetime

import openpyxl
import pytest

from core.errors import AirlaneError, InvalidInput
from core.formats.flights import invalid
from core.geo import Position
from core.requests import Delivery
from operator_client.daemon.answer_files import AnswerFiles
from operator_client.daemon.config import load_config
from operator_client.daemon.defaults import read_file
from operator_client.daemon.inbox import Inbox
from operator_client.daemon.journal import Journal
from tests.support.dji_missions import kmz, litchi, placemark, wpml
from tests.support.operator import START_S, delivery_for

CONFIG = """
server = ["127.0.0.1:1", "127.0.0.1:2"]
token = "secret"
timezone = "UTC"
warehouses = [{lat = 25.771, lon = -80.191}]
chargers = [{lat = 25.772, lon = -80.192}, {lat = 25.773, lon = -80.193}]
depots = [{lat = 25.774, lon = -80.194}]
battery_s = 250.5
charge_s = 30
drop = "hover"
time_margin_s = 20
"""


def configured(folder, text=CONFIG):
    (folder / "agent.toml").write_text(text)
    return load_config(folder / "agent.toml")


def test_every_format_takes_the_configured_defaults(tmp_path):
    config = configured(tmp_path)
    order = {"id": "é", "start": "2027-01-05T14:00:00Z", "client": {"lat": 25.775, "lon": -80.195}, "charge_s": 5}
    (tmp_path / "a.jsonl").write_text(f"\n{json.dumps(order)}\n{{oops\n")
    (tmp_path / "b.json").write_text(json.dumps([order], indent=2))
    (tmp_path / "c.csv").write_text(
        "Monday\n\nID;Start;Client lat;Client lon;Charge (s)\né;2027-01-05 14:00;25,775;-80,195;5\n\nf;;north;1\n",
        "utf-16",
    )
    book = openpyxl.Workbook()
    book.active.append(["id", "start", "client_lat", "client_lon", "charge_s"])
    book.active.append(["é", datetime.fromisoformat("2027-01-05T14:00"), 25.775, -80.195, 5])
    book.save(tmp_path / "d.xlsx")
    files = [read_file(tmp_path / name, config).entries for name in ("a.jsonl", "b.json", "c.csv", "d.xlsx")]
    first = files[0][0].order
    assert [entries[0].order for entries in files] == [first] * 4
    assert isinstance(first, Delivery)
    assert (first.id, first.start_s, first.battery_s, first.charge_s, first.drop) == ("é", START_S, 250.5, 5, "hover")
    assert (len(first.chargers), first.depots, first.time_margin_s) == (2, config.depots, 20)
    assert (files[0][1].where, files[2][1].where) == ("line 3", "row 6")


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("batery = 3", "batery: is not a known field; did you mean battery_s"),
        ("max_charges = 9", "max_charges: must be from 0 to 4"),
        ("returns = [{lat = 100, lon = 2}]", r"returns\[0\]: lat must be"),
        ('request_type = "quick"', "request_type"),
        ('date_order = "ymd"', "dmy or mdy"),
        ('encoding = "klingon"', "not a text encoding"),
        ('orders = "state/flights"', "orders: must not be"),
        ('token_file = "token"', "not both"),
        ("[fly]\ndrift_m = nan", "fly.drift_m"),
        ("state = ", "not valid TOML"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, line, message):
    with pytest.raises(InvalidInput, match=message):
        configured(tmp_path, CONFIG + line)


def test_the_journal_keeps_orders_once_and_admits_one_agent(tmp_path):
    journal = Journal(tmp_path / "journal.db")
    orders = [delivery_for(1, start_s=START_S), delivery_for(2)]
    assert journal.add([("here", order) for order in (*orders, orders[0])]) == 2
    journal.settle(journal.pending())
    with pytest.raises(AirlaneError, match="another agent"):
        Journal(tmp_path / "journal.db")
    journal.close()
    journal = Journal(tmp_path / "journal.db")
    assert journal.add([("again", orders[0]), ("changed", replace(orders[0], charge_s=1))]) == 1
    assert journal.pending().order == orders[1]
    journal.close()


def test_any_id_gets_a_file_of_its_own_inside_the_folder(tmp_path):
    ids = ["order-7", "../up", ".._up", "a/b", "a_b", "é" * 200]
    answers = AnswerFiles(tmp_path / "state")
    for id in ids * 2:
        answers.write_refusal(invalid(id, "why"))
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.parent for path in files} == {tmp_path / "state" / "refused"}
    assert sorted(json.loads(path.read_bytes())["id"] for path in files) == sorted(ids)
    assert "order-7.json" in [path.name for path in files]


def taken(config):
    """The orders that one run of the inbox puts into the journal."""
    answers, journal = AnswerFiles(config.state), Journal(config.state / "journal")
    asyncio.run(Inbox(config, journal, answers, lambda: None).run(once=True))
    orders, number = [], 0
    while pending := journal.pending(number):
        orders.append(pending.order)
        number = pending.number
    journal.close()
    return orders


def test_the_inbox_takes_dji_missions_and_names_other_files(tmp_path, caplog):
    config, one, other = configured(tmp_path), Position(25.77, -80.19), Position(25.78, -80.19)
    config.orders.mkdir()
    (config.orders / "field.csv").write_text(litchi((one, 0), (other, 0)))
    (config.orders / "roof.kmz").write_bytes(kmz(wpml(), wpml(placemark(0, one) + placemark(1, other))))
    (config.orders / "scan.pdf").write_bytes(b"%PDF-1.7")
    routes = {order.id: [group.waypoints[0] for group in order.groups] for order in taken(config)}
    assert routes == {"field": [one, other], "roof": [one, other]}
    assert "scan.pdf: is a PDF document; orders are read from" in caplog.text
    assert "roof.kmz: the mission states no home" in caplog.text


def test_a_guessed_encoding_on_standard_input_is_logged(tmp_path, caplog):
    (tmp_path / "input").write_bytes('{"id": "café", "client": {"lat": 25.775, "lon": -80.195}}'.encode("cp1252"))
    standard_input = os.dup(0)
    try:
        with (tmp_path / "input").open("rb") as file:
            os.dup2(file.fileno(), 0)
        (order,) = taken(configured(tmp_path, f'{CONFIG}orders = "-"'))
    finally:
        os.dup2(standard_input, 0)
        os.close(standard_input)
    assert order.id == "café"
    assert "standard input, line 1: order is not UTF-8 and was read as Windows-1252" in caplog.text
