"""What Overpass and editors add to OpenStreetMap's format."""

import bz2
import gzip
import json
import re
from xml.etree import ElementTree

import osmium
import pytest

from core.errors import InvalidInput
from core.maps import osm_xml as xml_reader
from core.maps.mapfile import fingerprint
from core.maps.osm import CLIPPED, DELETED
from core.maps.sources import build_map, read_source
from core.maps.surroundings import Surroundings
from tests.support.cases import CASES
from tests.support.shared import shared
from tests.support.streets import ROAD, length_m, osm_xml

STREETS = [([(0, 0), (50, 0), (99, 0)], ROAD), ([(50, 0), (50, 49)], ROAD)]
HOUSE = ([(10, 3), (30, 3), (30, 20), (10, 20), (10, 3)], {"building": "yes", "height": "50"})
HALVES = [([(60, 3), (90, 3), (90, 30)], {}), ([(90, 30), (75, 10), (60, 30), (60, 3)], {})]
HALL = """<relation id="1"><member type="way" ref="4" role="outer"/><member type="way" ref="5" role="outer"/>
<tag k="type" v="multipolygon"/><tag k="building" v="yes"/></relation>"""
MAST = '<node id="99" lat="25.7702" lon="-80.1896"><tag k="man_made" v="mast"/></node>'
TOWN = osm_xml(*STREETS, HOUSE, *HALVES).replace("</osm>", f"{HALL}</osm>").replace("<way", f"{MAST}<way", 1)
TIMEOUT = 'runtime error: Query timed out in "print" at line 4 after 26 seconds.'
NO_MEMORY = "runtime error: Query run out of memory using about 2048 MB of RAM."


@pytest.fixture
def build(tmp_path):
    def from_content(content):
        (path := tmp_path / "download").write_bytes(content.encode() if isinstance(content, str) else content)
        return build_map(path, surroundings=Surroundings(obstacles=True))

    return from_content


def overpass_elements(xml, *, geom=False, refs=True, clipped=()):
    """A stand-in for Overpass's `out body`, or its `out geom`, which leaves out whatever has no tags."""
    root = ElementTree.fromstring(xml)
    places = {int(n.get("id")): {name: float(n.get(name)) for name in ("lat", "lon")} for n in root.iter("node")}
    nodes = {int(way.get("id")): [int(nd.get("ref")) for nd in way.iter("nd")] for way in root.iter("way")}

    def geometry(way):
        return {"geometry": [None if n in clipped else places[n] for n in nodes[way]]} if geom and way in nodes else {}

    for child in (child for child in root if child.tag in ("node", "way", "relation")):
        number, tags = int(child.get("id")), {tag.get("k"): tag.get("v") for tag in child.iter("tag")}
        element = {"type": child.tag, "id": number, "tags": tags}
        if child.tag == "node":
            element |= places[number]
        elif child.tag == "way":
            element |= ({"nodes": nodes[number]} if refs else {}) | geometry(number)
        else:
            ways = [int(member.get("ref")) for member in child.iter("member") if member.get("type") == "way"]
            element["members"] = [{"type": "way", "ref": way, **geometry(way)} for way in ways]
        if tags or not geom:
            yield element


def as_json(elements, **more):
    return json.dumps({"version": 0.6, "elements": list(elements), **more})


def as_xml(elements):
    def add(parent, name, element):
        attributes = {key: str(value) for key, value in element.items() if key in ("id", "ref", "lat", "lon")}
        child = ElementTree.SubElement(parent, name, attributes | ({"type": "way"} if name == "member" else {}))
        refs, places = element.get("nodes", ()), element.get("geometry", ())
        for index in range(max(len(refs), len(places))):
            add(child, "nd", ({"ref": refs[index]} if refs else {}) | ((places and places[index]) or {}))
        for member in element.get("members", ()):
            add(child, "member", member)
        for key, value in element.get("tags", {}).items():
            ElementTree.SubElement(child, "tag", k=key, v=value)

    root = ElementTree.Element("osm", version="0.6")
    for element in elements:
        add(root, element["type"], element)
    return ElementTree.tostring(root, "unicode")


def as_pbf(xml, folder, name, file_format):
    (folder / "plain.osm").write_text(xml, "utf-8")
    processor = osmium.FileProcessor(str(folder / "plain.osm"))
    processor = processor.with_locations() if "locations" in file_format else processor
    with osmium.SimpleWriter(osmium.io.File(str(folder / name), file_format)) as writer:
        for entity in processor:
            if entity.tags or not entity.is_node() or "locations" not in file_format:
                writer.add(entity)
    return (folder / name).read_bytes()


def test_the_case_of_a_timeout_is_refused_with_its_remark():
    with pytest.raises(InvalidInput, match=f"is incomplete.*{re.escape(TIMEOUT)}"):
        build_map(CASES / "overpass_timeout.osm")


def test_the_cases_of_out_geom_and_of_a_deleted_way_have_157_vertices():
    geom, josm = (build_map(CASES / name) for name in ("overpass_out_geom.osm", "josm_deleted.osm"))
    assert (len(geom.city.points), geom.dropped) == (157, {})
    assert (fingerprint(josm.city), josm.dropped) == (fingerprint(geom.city), {DELETED: 1})


@pytest.mark.parametrize("remark", [TIMEOUT, NO_MEMORY])
@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lambda data: data.decode().encode("utf-16")])
def test_a_remark_refuses_a_file_however_it_is_saved(build, monkeypatch, remark, pack):
    monkeypatch.setattr(xml_reader, "CHUNK_BYTES", 5)
    xml = TOWN.partition("\n")[2]
    for text in (
        xml.replace("</osm>", f"<remark> {remark} </remark></osm>"),
        xml.replace("<way", f"<remark>{remark}</remark><way", 1)[:-200],
        xml.replace("</osm>", f"<error>{remark}</error></osm>"),
        as_json(overpass_elements(TOWN), remark=remark),
    ):
        with pytest.raises(InvalidInput, match=f"is incomplete.*{re.escape(remark)}$"):
            build(pack(text.encode()))


def test_a_tag_named_remark_and_a_remark_that_only_informs_refuse_nothing(build):
    tagged = TOWN.replace("</way>", '<tag k="remark" v="runtime error"/><tag k="action" v="delete"/></way>')
    informed = TOWN.replace("</osm>", "<remark>runtime remark: Timeout is 180.</remark></osm>")
    assert fingerprint(build(tagged).city) == fingerprint(build(informed).city) == fingerprint(build(TOWN).city)


@pytest.mark.parametrize("write", [as_xml, as_json])
@pytest.mark.parametrize("form", [{}, {"geom": True}, {"geom": True, "refs": False}])
def test_every_form_of_overpass_gives_the_same_streets_and_obstacles(build, write, form):
    built = build(write(overpass_elements(TOWN, **form)))
    assert (built.findings.structures, built.findings.notices) == ({"building": 2, "tower": 1}, [])
    assert fingerprint(built.city) == fingerprint(build(TOWN).city)


def test_the_areas_and_counts_that_a_query_prints_are_passed_over(build):
    for extra in (
        '<area id="3600000001"><tag k="name" v="Town"/></area>',
        '<count id="0"><tag k="ways" v="5"/></count>',
    ):
        assert fingerprint(build(TOWN.replace("</osm>", f"{extra}</osm>")).city) == fingerprint(build(TOWN).city)


def test_an_element_printed_again_without_tags_or_coordinates_keeps_them(build):
    whole = list(overpass_elements(TOWN, geom=True))
    bare = [{key: x for key, x in element.items() if key in ("type", "id", "nodes")} for element in whole]
    for elements in (whole + bare, bare + whole):
        assert fingerprint(build(as_json(elements)).city) == fingerprint(build(TOWN).city)


def test_a_pbf_file_with_coordinates_on_its_ways_builds(build, tmp_path):
    content = as_pbf(TOWN, tmp_path, "located.pbf", "pbf,locations_on_ways=true")
    assert fingerprint(build(content).city) == fingerprint(build(TOWN).city)


@pytest.mark.parametrize("write", [as_xml, as_json])
@pytest.mark.parametrize("refs", [True, False])
def test_clipped_geometry_is_reported_and_never_bridged(build, write, refs):
    xml = osm_xml(([(0, 0), (50, 0), (50, 50), (90, 50), (99, 50)], ROAD), HOUSE)
    built = build(write(overpass_elements(xml, geom=True, refs=refs, clipped={3, 7})))
    assert (built.dropped, round(length_m(built.city))) == ({CLIPPED: 1}, 50)
    assert built.findings.structures == {"building": 1}
    assert "lacks nodes of 1 of its obstacles, such as way 2" in built.findings.notices[0]


def test_obstacles_that_lack_nodes_in_a_plain_file_are_reported(build):
    built = build(re.sub(r'<way id="5".*|<node id="6".*', "", TOWN))
    assert "lacks nodes of 2 of its obstacles, such as way 3" in built.findings.notices[0]


def test_streets_with_only_a_centre_are_said_to_lack_their_nodes(build):
    with pytest.raises(InvalidInput, match=f"no drivable public streets .*{CLIPPED} 2"):
        build(re.sub(r"(<nd [^>]*>)+", '<center lat="25.77" lon="-80.19"/>', TOWN))


@pytest.mark.parametrize("mark", ["action='delete'", 'action = "delete"', 'visible="false"'])
@pytest.mark.parametrize("sign", ["", "-"])
def test_what_is_marked_as_deleted_is_neither_lane_nor_obstacle(build, mark, sign):
    def without(*elements):
        xml = re.sub(r'(id|ref)="', rf'\1="{sign}', TOWN)
        for kind, number in elements:
            xml = xml.replace(f'<{kind} id="{sign}{number}"', f'<{kind} {mark} id="{sign}{number}"')
        built = build(xml)
        return round(length_m(built.city)), built.dropped, built.findings.structures

    assert without(("way", 2), ("way", 3)) == (99, {DELETED: 1}, {"building": 1, "tower": 1})
    assert without(("node", 1), ("node", 99)) == (98, {CLIPPED: 1}, {"building": 2})
    assert without(("relation", 1)) == (148, {}, {"building": 1, "tower": 1})


def test_a_history_gives_the_newest_version_of_each_element(build, tmp_path):
    first = re.sub(r'( id="\d+")', r'\1 version="1"', TOWN)
    shorter = '<way id="1" version="2"><nd ref="2"/><nd ref="3"/><tag k="highway" v="residential"/></way>'
    changed = first.replace('<way id="2"', f'{shorter}<way id="2"')
    deleted = changed.replace('<way id="3"', '<way id="2" version="2" visible="false"/><way id="3"')
    newest_first = first.replace('<way id="1"', f'{shorter}<way id="1"')
    sources = (changed, newest_first, deleted, as_pbf(deleted, tmp_path, "history.osh.pbf", "osh.pbf"))
    assert [round(length_m(build(source).city)) for source in sources] == [98, 98, 49, 49]


@pytest.mark.parametrize(
    "content",
    [
        as_json(overpass_elements(TOWN))[:-40],
        as_xml(overpass_elements(TOWN, geom=True))[:-40],
        gzip.compress(as_xml(overpass_elements(TOWN, geom=True)).encode())[:-20],
        '{"elements": 5}',
        '{"elements": [{"type": "Way", "id": 1, "nodes": [1, 2]}]}',
        '{"elements": [null]}',
        '{"elements": [{"id": 1}]}',
        '{"elements": [{"type": "node", "id": 1e999}]}',
        '{"elements": [{"type": "node", "id": 1, "lat": "north", "lon": 1}]}',
        '{"elements": [{"type": "way", "id": 1, "nodes": [1, 2], "geometry": [null]}]}',
        '{"elements": [{"type": "way", "id": 1, "tags": ["highway"]}]}',
    ],
    ids=range(11),
)
def test_a_truncated_or_malformed_answer_is_refused(build, content):
    with pytest.raises(InvalidInput, match=r"download: is (damaged or truncated|not valid JSON)"):
        build(content)


def test_a_real_extract_gives_the_same_streets_and_obstacles_as_out_geom(tmp_path):
    source = shared("maps/west_oakland.osm.bz2")
    xml = bz2.decompress(source.read_bytes())
    (tmp_path / "geom.osm").write_text(as_xml(overpass_elements(xml, geom=True)), "utf-8")
    plain, geom = read_source(source), read_source(tmp_path / "geom.osm")
    assert list(plain.structures()) == list(geom.structures()) != []
    assert plain.network()[0].points.tolist() == geom.network()[0].points.tolist()
