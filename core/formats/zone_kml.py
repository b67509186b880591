"""KML placemarks, restated as GeoJSON features so that one reader decides what they close."""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from core.errors import InvalidInput
from core.formats.fields import as_loose_number
from core.formats.text import shown

Json = dict[str, Any]
_SHAPES = ("Polygon", "LinearRing", "LineString", "Point")


def kml_features(root: Element, name: str, notices: list[str]) -> list[Json]:
    if root.tag not in ("kml", "Document", "Folder", "Placemark"):
        raise InvalidInput(name, f"is XML but not KML: its root element is {shown(root.tag)}")
    for tag in ("NetworkLink", "GroundOverlay"):
        if root.find(f".//{tag}") is not None:
            notices.append(f"{name}: a {tag} is not read; any zones in it are NOT closed")
    return [_feature(*found, f"{name}, zone {number}") for number, found in enumerate(_placemarks(root, None), 1)]


def _placemarks(element: Element, span: Element | None) -> Iterator[tuple[Element, Element | None]]:
    """Each placemark, with its own time span or else that of the nearest folder. A time stamp has no end."""
    own = element.find("TimeSpan")
    span = own if own is not None or element.find("TimeStamp") is not None else span
    if element.tag == "Placemark":
        yield element, span
    else:
        for child in element:
            yield from _placemarks(child, span)


def _feature(placemark: Element, span: Element | None, field: str) -> Json:
    properties: Json = {"name": placemark.findtext("name")}
    if span is not None:
        properties |= {"start": span.findtext("begin"), "end": span.findtext("end")}
    properties |= {data.get("name", ""): data.findtext("value") for data in placemark.iter("Data")}
    properties |= {data.get("name", ""): data.text for data in placemark.iter("SimpleData")}
    shapes = list(_shapes(placemark))
    # A pin beside an area only carries its label.
    shapes = [
        shape for shape in shapes if shape.tag != "Point" or any("radius" in x.lower() for x in properties)
    ] or shapes
    geometries = [_geometry(shape, field) for shape in shapes]
    geometry = {"type": "GeometryCollection", "geometries": geometries} if geometries else None
    return {"type": "Feature", "id": placemark.get("id"), "properties": properties, "geometry": geometry}


def _shapes(element: Element) -> Iterator[Element]:
    for child in element:
        if child.tag in _SHAPES:
            yield child
        elif child.tag == "MultiGeometry":
            yield from _shapes(child)


def _geometry(shape: Element, field: str) -> Json:
    if shape.tag == "Polygon":
        outline = _points(shape.find("outerBoundaryIs/LinearRing"), field)
        holes = [_points(ring, field) for ring in shape.findall("innerBoundaryIs/LinearRing")]
        geometry: Json = {"type": "Polygon", "coordinates": [outline, *holes]}
    else:
        outline = _points(shape, field)
        coordinates = {"Point": outline[0], "LineString": outline, "LinearRing": [outline]}[shape.tag]
        geometry = {"type": shape.tag.replace("LinearRing", "Polygon"), "coordinates": coordinates}
    # Only a shape that is drawn down to the ground shows a ceiling. Any other is closed at all heights.
    reference = {"relativeToGround": "AGL", "absolute": "AMSL"}.get(shape.findtext("altitudeMode", "").strip())
    top_m = max((point[2] for point in outline if len(point) > 2), default=0)
    if shape.tag == "Polygon" and reference and top_m > 0 and shape.findtext("extrude", "").strip() in ("1", "true"):
        geometry["drawn_layer"] = {"upper": top_m, "upperReference": reference, "uom": "m"}
    return geometry


def _points(element: Element | None, field: str) -> list[list[float]]:
    text = "" if element is None else element.findtext("coordinates", "")
    tuples = re.sub(r" ?, ?", ",", " ".join(text.split())).split()
    if not tuples:
        raise InvalidInput(field, "has a shape with no coordinates")
    points = [[as_loose_number(value, f"{field}, coordinates") for value in x.split(",")] for x in tuples]
    if any(len(point) not in (2, 3) for point in points):
        raise InvalidInput(
            f"{field}, coordinates", "must be lon,lat or lon,lat,altitude, with spaces between positions"
        )
    return points
