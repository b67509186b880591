"""Flights for maps and spreadsheets: GeoJSON, KML and CSV."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from xml.sax.saxutils import escape

import numpy as np
import orjson

from core.arrays import Floats
from core.formats.flights import FlightRecord, visit_json
from core.formats.text import printable
from core.formats.times import iso_time
from core.formats.tracks import turning_points

TOLERANCE_M = 0.01
"""Points are left out only where the aircraft flies straight on at one speed."""
_KML_COLOURS = ("ffd9822b", "ff2b8cf2", "ff5fa82e", "ffb05bc9", "ff4545e0", "ffb8b01f")
_CSV_HEADER = "id,operator,status,sortie,time_utc,unix_s,lat,lon,height_above_ground_m,reason,height_amsl_m,state"
_FORMULA_START = re.compile(r"(^|;)(?=[\s\"]*[=+\-@\uff1d\uff0b\uff0d\uff20])")


def geojson_chunks(
    records: Iterable[FlightRecord], *, ground_wgs84_m: float | None = None, geoid_m: float | None = None
) -> Iterator[bytes]:
    """A MultiLineString for each flight.

    A third coordinate is above the ellipsoid, so it needs `ground_wgs84_m` on flat ground and `geoid_m` over terrain.
    """
    yield b'{"type":"FeatureCollection","features":['
    for index, record in enumerate(records):
        tracks = [track if len(track) > 1 else track[[0, 0]] for track in _tracks(record)]
        lines = [track[:, [2, 1]].round(8) for track in tracks]
        if (zero_wgs84_m := geoid_m if record.ground_amsl_m else ground_wgs84_m) is not None:
            lines = [np.column_stack([x, t[:, 4] + zero_wgs84_m]) for x, t in zip(lines, tracks, strict=True)]
        properties = {
            **{key: getattr(record, key) for key in ("id", "operator", "state", "case")},
            "start": iso_time(tracks[0][0, 0]),
            "end": iso_time(tracks[-1][-1, 0]),
            "times": [[iso_time(time_s) for time_s in track[:, 0].tolist()] for track in tracks],
            "heights_above_ground_m": [track[:, 3].round(3).tolist() for track in tracks],
            "visits": [visit_json(visit) for visit in record.visits],
        }
        if record.ground_amsl_m:
            properties["heights_amsl_m"] = [track[:, 4].round(3).tolist() for track in tracks]
        geometry = {"type": "MultiLineString", "coordinates": [line.tolist() for line in lines]}
        yield b",\n" if index else b"\n"
        yield orjson.dumps({"type": "Feature", "properties": properties, "geometry": geometry})
    yield b"\n]}\n"


def kml_chunks(records: Iterable[FlightRecord]) -> Iterator[bytes]:
    """A timed track for each flight, coloured by operator, which Google Earth's time slider plays."""
    yield (
        b'<?xml version="1.0" encoding="UTF-8"?>\n'
        b'<kml xmlns="http://www.opengis.net/kml/2.2" xmlns:gx="http://www.google.com/kml/ext/2.2">\n'
        b"<Document><name>Airlane flights</name>\n"
    )
    for index, colour in enumerate(_KML_COLOURS):
        line = f"<LineStyle><color>{colour}</color><width>3</width></LineStyle>"
        yield f'<Style id="operator{index}"><IconStyle><color>{colour}</color></IconStyle>{line}</Style>\n'.encode()
    operators: dict[str, int] = {}
    for record in records:
        tracks = _tracks(record)
        style = operators.setdefault(record.operator, len(operators)) % len(_KML_COLOURS)
        mode = f"<altitudeMode>{'absolute' if record.ground_amsl_m else 'relativeToGround'}</altitudeMode>"
        facts = {"operator": record.operator} | ({"state": record.state} if record.state else {})
        data = "".join(f'<Data name="{name}"><value>{_kml_text(text)}</value></Data>' for name, text in facts.items())
        parts = [
            f"<Placemark><name>{_kml_text(record.id)}</name>",
            f"<TimeSpan><begin>{iso_time(tracks[0][0, 0])}</begin><end>{iso_time(tracks[-1][-1, 0])}</end></TimeSpan>",
            f"<styleUrl>#operator{style}</styleUrl>",
            f"<ExtendedData>{data}</ExtendedData>",
            f"<gx:MultiTrack>{mode}",
        ]
        for track in tracks:
            rows = track.tolist()
            parts.append(f"<gx:Track>{mode}")
            parts += [f"<when>{iso_time(row[0])}</when>" for row in rows]
            parts += [f"<gx:coord>{lon:.8f} {lat:.8f} {height_m:.3f}</gx:coord>" for _, lat, lon, _, height_m in rows]
            parts.append("</gx:Track>")
        yield "\n".join([*parts, "</gx:MultiTrack></Placemark>\n"]).encode()
    yield b"</Document></kml>\n"


def csv_chunks(records: Iterable[FlightRecord]) -> Iterator[bytes]:
    """A row for each point, and one for each answer that has none. The byte order mark makes Excel read UTF-8."""
    yield f"\ufeff{_CSV_HEADER}\r\n".encode()
    for record in records:
        text = io.StringIO()
        writer = csv.writer(text)
        names = [inert(record.id), inert(record.operator), record.status]
        reason, state = inert(record.reason), inert(record.state)
        for number, track in enumerate(_tracks(record) if record.has_trajectory else (), 1):
            for time_s, lat, lon, height_m, true_m in track.tolist():
                place = [f"{lat:.8f}", f"{lon:.8f}", round(height_m, 3)]
                amsl_m = round(true_m, 3) if record.ground_amsl_m else ""
                writer.writerow([*names, number, iso_time(time_s), time_s, *place, reason, amsl_m, state])
        if not record.has_trajectory:
            writer.writerow([*names, *[""] * 6, reason or inert(record.note), "", state])
        yield text.getvalue().encode()


def _tracks(record: FlightRecord) -> list[Floats]:
    """Rows of (Unix seconds, lat, lon, metres above ground, true height) where the motion changes."""
    pairs = zip(record.sorties, record.true_sorties, strict=True)
    return [np.column_stack([sortie, true[:, 3]])[turning_points(true, TOLERANCE_M)] for sortie, true in pairs]


def inert(text: str) -> str:
    """Text that no spreadsheet runs as a formula, even one that splits cells at semicolons."""
    return _FORMULA_START.sub(r"\1'", printable(text))


def _kml_text(text: str) -> str:
    """Viewers render names and values as HTML once the XML is unescaped, so angle brackets give way to lookalikes."""
    return escape(printable(text).replace("<", "\u2039").replace(">", "\u203a"))
