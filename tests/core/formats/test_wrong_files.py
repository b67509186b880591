"""A file of another kind is named, and no encoding is guessed in silence."""

import pytest

from core.errors import InvalidInput
from core.formats.aircraft import read_aircraft
from core.formats.flights import flight_line, invalid, read_flights
from core.formats.orders import read_orders
from operator_client.daemon.config import load_config
from tests.support.cases import CASES
from tests.support.dji_missions import zipped
from tests.support.files import saved, workbook

READERS = {
    read_orders: "orders are read from JSON Lines, JSON, CSV and .xlsx, and missions from .*DJI WPML",
    read_flights: "flights are read from JSON Lines",
    lambda path: read_aircraft(str(path)): "an aircraft profile is a TOML file",
    load_config: "the agent's configuration is a TOML file",
}
CONFIG = 'server = "127.0.0.1:1"\norders = "Заказы"\n'


@pytest.mark.parametrize("read", READERS, ids=["orders", "flights", "aircraft", "agent"])
@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"%PDF-1.7\n", "a PDF document"),
        (b"\0\0\x27\x0a" + bytes(96), "one part of a shapefile"),
        ("<gpx><rte/></gpx>", "GPX"),
        ("<!DOCTYPE html><html>", "a web page"),
        (zipped({"doc.kml": "<kml/>"}), "a KMZ file"),
        (zipped({"content.xml": ""}), "an OpenDocument, Numbers or binary Excel file"),
        (zipped({"orders.csv": ""}), "a zip file"),
    ],
    ids=lambda value: "",
)
def test_another_kind_is_named_with_those_that_are_read(tmp_path, read, content, kind):
    with pytest.raises(InvalidInput, match=f"is {kind}; {READERS[read]}"):
        read(saved(tmp_path, content))


@pytest.mark.parametrize("read", [read_orders, read_flights])
@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ({"type": "FeatureCollection", "features": []}, "GeoJSON"),
        ({"UASZoneList": []}, "an ED-269 zone file"),
        ("AC R\nAN Range\nDP 25:46:00 N 080:11:00 W\n", "an OpenAir zone file"),
    ],
)
def test_a_zone_file_is_named(tmp_path, read, content, kind):
    with pytest.raises(InvalidInput, match=f"is {kind}; {READERS[read]}"):
        read(saved(tmp_path, content))


def test_an_order_that_holds_geojson_is_only_an_invalid_order(tmp_path):
    (entry,) = read_orders(saved(tmp_path, {"id": "a", "client": {"type": "Feature"}})).entries
    assert entry.problem.startswith("line 1, ")


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("id,operator,status\n", "a table"),
        ("QGC WPL 110\n", "a QGC WPL mission"),
        ({"fileType": "Plan"}, "a QGroundControl plan"),
        (workbook(a=[["id"]]), "an Excel workbook"),
    ],
    ids=lambda value: "",
)
def test_an_export_is_not_taken_for_a_flights_file(tmp_path, content, kind):
    with pytest.raises(InvalidInput, match=f"is {kind}.*; flights are read from"):
        read_flights(saved(tmp_path, content))


def test_a_configuration_in_a_code_page_is_refused():
    with pytest.raises(InvalidInput, match=r"is not UTF-8: line 3 is in a legacy encoding.*Windows-1251"):
        load_config(CASES / "agent_cp1251.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_configuration_and_its_token_are_read_in_unicode(tmp_path, encoding):
    saved(tmp_path, "secret".encode(encoding), "token")
    config = load_config(saved(tmp_path, f'{CONFIG}token_file = "token"'.encode(encoding)))
    assert (config.orders.name, config.token) == ("Заказы", "secret")


@pytest.mark.parametrize(("encoding", "named"), [("cp1252", "Windows-1252"), ("utf-16-le", "UTF-16 with no byte")])
def test_a_token_or_a_profile_in_another_encoding_is_refused(tmp_path, encoding, named):
    saved(tmp_path, "sécret".encode(encoding), "token")
    with pytest.raises(InvalidInput, match=f"token_file: is not UTF-8.*{named}"):
        load_config(saved(tmp_path, f'{CONFIG}token_file = "token"'))
    with pytest.raises(InvalidInput, match=named):
        read_aircraft(str(saved(tmp_path, 'name = "é"\nspeed_mps = 8'.encode(encoding))))


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_flights_file_in_a_code_page_is_refused(tmp_path, line_end):
    text = b"".join(flight_line(invalid(id, "")) for id in ("a", "заказ")).decode().replace("\n", line_end)
    assert read_flights(saved(tmp_path, text.encode("utf-16")))[1].id == "заказ"
    with pytest.raises(InvalidInput, match=r"line 2.* legacy encoding"):
        read_flights(saved(tmp_path, text.encode("cp1251")))
