"""KML placemarks, restated as GeoJSON features so that one reader decides what they close."""

import re
from collections.abc import Container, Iterator
from typing import Any
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from core.errors import InvalidInput
from core.formats.text import shown
from core.formats.zone_reading.descriptions import described_fields
from core.formats.zone_reading.names import DEFINITE_DISTANCE
from core.formats.zone_shapes import Drawing

Json = dict[str, Any]
_SHAPES = ("Polygon", "LinearRing", "LineString", "Point", "Track", "Model")
_REFERENCES = {"relativeToGround": "AGL", "absolute": "AMSL"}


def kml_features(
    root: Element, name: str, notices: list[str], *, documents: Container[str] = (), expected: str = "give a KML file"
) -> list[Json]:
    """A network link may lead only to one of `documents`, which the caller reads too."""
    if root.tag not in ("kml", "Document", "Folder", "Placemark"):
        raise InvalidInput(name, f"is XML but not KML: its root element is {shown(root.tag)}; {expected}")
    for link in root.iter("NetworkLink"):
        target = link.findtext("*/href", "").strip()
        if re.match(r"/|\.\.|[\w+.-]+:", target) or unquote(target).rpartition("/")[2] not in documents:
            cause = f"is incomplete: its NetworkLink leads to {shown(target)}, which is not fetched"
            raise InvalidInput(name, f"{cause}; download that file and add it, or delete the link")
    if root.find(".//GroundOverlay") is not None:
        notices.append(f"{name}: a GroundOverlay is not read; any zones in it are NOT closed")
    return [_feature(*found) for found in _placemarks(root, None, {})]


def _placemarks(element: Element, span: Element | None, shared: Json) -> Iterator[tuple[Element, Element | None, Json]]:
    """Each placemark, with its own time span or else that of the nearest folder, and with its folders' data.

    A time stamp has no end.
    """
    own = element.find("TimeSpan")
    span = own if own is not None or element.find("TimeStamp") is not None else span
    if element.tag == "Placemark":
        yield element, span, shared
        return
    shared = shared | dict(_data(element)) if element.find("ExtendedData") is not None else shared
    for child in element:
        yield from _placemarks(child, span, shared)


def _data(element: Element) -> Iterator[tuple[str, str | None]]:
    """ExtendedData in its three forms: Data, SimpleData, and elements of the publisher's own."""
    for data in element.iterfind("ExtendedData//*"):
        if data.tag == "Data":
            yield data.get("name") or data.findtext("displayName", ""), data.findtext("value")
        elif data.tag == "SimpleData":
            yield data.get("name", ""), data.text
        elif data.tag not in ("value", "displayName") and not len(data):
            yield data.tag, data.text


def _feature(placemark: Element, span: Element | None, shared: Json) -> Json:
    fields = [("name", placemark.findtext("name"))]
    if span is not None:
        fields += [("start", span.findtext("begin")), ("end", span.findtext("end"))]
    fields += _data(placemark)
    if (description := placemark.find("description")) is not None:
        fields += described_fields(_markup(description))
    properties: Json = {}
    for number, (key, value) in enumerate(dict.fromkeys(fields)):
        # Punctuation does not change a name's meaning, so a second value keeps its place beside the first.
        properties[key + " " * min(number, 500) if properties.get(key) else key] = value
    shapes = list(_shapes(placemark))
    if not any(DEFINITE_DISTANCE.search(key) for key in properties):
        # A pin beside an area only carries its label.
        shapes = [shape for shape in shapes if shape.tag != "Point"] or shapes
    geometries = [_geometry(shape) for shape in shapes]
    return {
        "type": "Feature",
        "id": placemark.get("id"),
        "properties": properties,
        "geometry": {"type": "GeometryCollection", "geometries": geometries} if geometries else None,
        "drawing": Drawing(may_be_geodesic=True),
        "collection": shared,
    }


def _markup(element: Element) -> str:
    """A description's HTML, whether it is escaped or written as elements."""
    return (element.text or "") + "".join(f"<{x.tag}>{_markup(x)}</{x.tag}>{x.tail or ''}" for x in element)


def _shapes(element: Element) -> Iterator[Element]:
    for child in element:
        if child.tag in _SHAPES:
            yield child
        elif child.tag in ("MultiGeometry", "MultiTrack"):
            yield from _shapes(child)


def _geometry(shape: Element) -> Json:
    """Altitudes are dropped. Only a polygon that is drawn down to the ground shows a ceiling with them."""
    if shape.tag == "Model":
        return {"type": "Point", "coordinates": [shape.findtext(f"Location/{x}") for x in ("longitude", "latitude")]}
    if shape.tag == "Track":
        return {"type": "LineString", "coordinates": [(x.text or "").split()[:2] for x in shape.iter("coord")]}
    if shape.tag != "Polygon":
        path = _flat(_points(shape))
        coordinates = {"Point": path[0], "LineString": path, "LinearRing": [path]}[shape.tag]
        return {"type": shape.tag.replace("LinearRing", "Polygon"), "coordinates": coordinates}
    outlines = [_points(ring) for ring in shape.findall("outerBoundaryIs/LinearRing") or [shape]]
    holes = [_flat(_points(ring)) for ring in shape.findall("innerBoundaryIs/LinearRing")]
    geometry: Json = {"type": "MultiPolygon", "coordinates": [[_flat(outline), *holes] for outline in outlines]}
    reference = _REFERENCES.get(shape.findtext("altitudeMode", "").strip())
    heights = [point[2] for outline in outlines for point in outline if isinstance(point, list) and len(point) > 2]
    if reference and heights and max(heights) > 0 and shape.findtext("extrude", "").strip() in ("1", "true"):
        geometry["top_altitude"] = f"{max(heights):f} m {reference}"
    return geometry


def _points(element: Element) -> list[list[float] | str]:
    """What is not lon,lat or lon,lat,altitude is kept as text, so that only its own zone is refused."""
    text = element.findtext("coordinates", "")
    return [_point(position) for position in re.sub(r" ?, ?", ",", " ".join(text.split())).split() or [""]]


def _point(text: str) -> list[float] | str:
    try:
        return [float(value) for value in text.split(",")] if text.count(",") in (1, 2) else text
    except ValueError:
        return text


def _flat(points: list[list[float] | str]) -> list[list[float] | str]:
    return [point if isinstance(point, str) else point[:2] for point in points]
