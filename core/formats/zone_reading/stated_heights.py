"""The band of heights that a feature's properties state. Where they allow several readings, all are closed."""

import re
from dataclasses import replace

from core.formats.zone_heights import Ground, Height, Limits, Say, widest_limits
from core.formats.zone_reading.names import PropertyRole
from core.formats.zone_reading.properties import Property, listed, with_role
from core.formats.zone_reading.units import DATUMS, FOOT_M, HEIGHT_UNITS_M, Datum, parse_height, squeezed

FACILITY_MAP_FIELD = re.compile(r"apt\d(faaid|icao|name|laanc|enabl.*)|mapeff|(arpt|airs)count")
"""Fields that only the FAA's UAS Facility Maps have. A shapefile cuts them to ten characters."""
EXTRUDED_TOP = "geometry.top_altitude"
"""The name under which the top of an extruded KML polygon joins the properties."""
_FACILITY_CEILINGS_FT = range(0, 401, 50)
_OPENAIP_UNITS = {"0": "m", "1": "ft", "6": "fl"}
_OPENAIP_REFERENCES = {"0": "gnd", "1": "msl", "2": "std"}
_INCLUSION_CODES = ("ti", "tni", "ani", "ai")
"""The FAA's UPPER_DESC and LOWER_DESC say with these whether the limit itself is included. Here it always is."""
_SEA_LEVEL = re.compile(r"\b(m?a?msl|m?asl|sea.level|ellipsoid(al)?|egm ?(96|2008)|navd ?88|nhn)\b", re.IGNORECASE)
_DATUM_NAME = re.compile(r"(?<!p)ref($|[\W_]|er)|bezug|relative|measured|above|frame|basis", re.IGNORECASE)
_MAX_READINGS = 12


def bearing_on_heights(properties: list[Property]) -> list[Property]:
    """All that `stated_limits` needs of them."""
    return [
        x for x in properties if x.meaning.role not in (PropertyRole.OTHER, PropertyRole.HARMLESS) or _may_name_datum(x)
    ]


def stated_limits(
    properties: list[Property], names: frozenset[str], ground: Ground, say: Say, *, is_standard: bool, top_z_m: float
) -> Limits:
    """`names` are the feature's fields, empty ones too. In ED-269 and ED-318 a limit has no default reference."""
    heights = [x for x in with_role(properties, PropertyRole.HEIGHT) if squeezed(x.value) not in _INCLUSION_CODES]
    doubtful = with_role(
        properties, PropertyRole.DOUBTFUL_HEIGHT, PropertyRole.DOUBTFUL_LENGTH, PropertyRole.DOUBTFUL_BOTH
    )
    if (
        len(heights) > _MAX_READINGS
        or len(with_role(properties, PropertyRole.UNIT, PropertyRole.REFERENCE)) > _MAX_READINGS
    ):
        doubtful += heights
    if doubtful:
        outcome = ", so it is closed at all heights" if heights else " and do not narrow it"
        say(f"these properties are not understood{outcome}: {listed(x.name for x in doubtful)}")
    if doubtful or not heights:
        return Limits()
    stated = [x for x in heights if x.name != EXTRUDED_TOP]
    is_facility_map = any(map(FACILITY_MAP_FIELD.fullmatch, names))
    if is_facility_map and stated and all(x.meaning.stem[0] == "ceiling" for x in stated):
        say("in a UAS Facility Map, CEILING is the highest height allowed: closed above it")
        qualifiers = with_role(properties, PropertyRole.UNIT, PropertyRole.REFERENCE)
        allowed = [reading for x in stated for reading in _readings(x, stated, qualifiers, "agl")]
        in_feet = [x if x.unit in HEIGHT_UNITS_M else replace(x, unit="ft") for x in allowed]
        return widest_limits(in_feet, [], ground, say)
    if is_facility_map or _may_be_allowed_height(stated, properties, names):
        cause = "may be the zone's limit or the height that flights must keep to"
        say(f"{listed(x.name for x in stated or heights)} {cause}: closed at all heights")
        return Limits()
    lower, upper = (
        [
            reading
            for x in heights
            if x.meaning.side == side
            for reading in _readings(x, heights, properties, None if is_standard else "agl")
        ]
        for side in ("lower", "upper")
    )
    if upper and top_z_m > 0 and top_z_m > max(map(_most_metres, upper)) + 1:
        say("its Z coordinates are above its upper limit: closed with no ceiling")
        upper = []
    return widest_limits(lower, upper, ground, say)


def _may_be_allowed_height(heights: list[Property], properties: list[Property], names: frozenset[str]) -> bool:
    """A lone maximum or minimum may be a rule for flights, and a lone CEILING a facility map without its fields."""
    if len({x.meaning.side for x in heights}) != 1:
        return False
    if any("laanc" in name or name == "airspace1" for name in names):
        return True
    if all(re.search("^(?!.*(lower|upper|floor|ceiling)).*(min|max)", squeezed(x.name)) for x in heights):
        return True
    ceiling, text = heights[0], parse_height(heights[0].value)
    if ceiling.meaning.stem[0] != "ceiling" or not text or text.reference or ceiling.meaning.reference:
        return False
    units = {text.unit, ceiling.meaning.unit, *(squeezed(x.value) for x in with_role(properties, PropertyRole.UNIT))}
    if any(HEIGHT_UNITS_M.get(unit) == 1 for unit in units) or text.numbers[0] not in _FACILITY_CEILINGS_FT:
        return False
    return ceiling.name == "CEILING" or "feet" in units or not any(units) or bool(names & {"objectid", "globalid"})


def _readings(
    height: Property, heights: list[Property], properties: list[Property], default: str | None
) -> list[Height]:
    """The height with each unit and each reference that may be meant for it."""
    units, references = (
        _qualifiers(role, height, heights, properties) for role in (PropertyRole.UNIT, PropertyRole.REFERENCE)
    )
    names = [height.name, *(x.name for x in (*units, *references))]
    text = parse_height(height.value)
    if text is None:
        return [Height(height.value, source=listed(names))]
    is_openaip = any(squeezed(x.name).endswith("referencedatum") for x in references)
    unit_words = _spelt(units, _OPENAIP_UNITS if is_openaip else {})
    reference_words = _spelt(references, _OPENAIP_REFERENCES if is_openaip else {})
    for word in sorted(unit_words):
        if (both := parse_height(f"1 {word}")) and both.reference and both.unit in HEIGHT_UNITS_M:  # As in "ft MSL".
            unit_words = unit_words - {word} | {both.unit}
            reference_words.add(both.reference)
    # A height's own unit or reference holds. Another is a second reading only if nothing else has a use for it.
    if own := _own_units(height):
        is_spare = all(map(_own_units, _numeric(heights))) and not with_role(
            properties, PropertyRole.RADIUS, PropertyRole.BUFFER
        )
        unit_words = own | (unit_words & HEIGHT_UNITS_M.keys() if is_spare and "fl" not in own else set())
    if own := _own_references(height):
        is_spare = all(map(_own_references, _numeric(heights)))
        reference_words = own | (reference_words & DATUMS.keys() if is_spare else set())
    elif default and any(squeezed(x.name) == "datum" and squeezed(x.value) == "wgs84" for x in references):
        reference_words.add(default)  # It may be the datum of the coordinates.
    elif default and not reference_words:
        hints = _hints(heights, properties) if any(text.numbers) else {}
        reference_words = {default, *hints.values()}
        names += hints
    source = listed(names)
    return [
        Height(number, unit, reference, source)
        for number in text.numbers
        for unit in sorted(unit_words) or [""]
        for reference in sorted(reference_words) or [""]
    ]


def _qualifiers(
    role: PropertyRole, height: Property, heights: list[Property], properties: list[Property]
) -> list[Property]:
    """Its own units or references, or else those of its side, or else those of the whole feature."""
    found = [x for x in with_role(properties, role) if squeezed(x.value) != "clamptoground"]
    of_side = [x for x in found if x.meaning.side == height.meaning.side]
    other_stems = {x.meaning.stem for x in heights} - {height.meaning.stem}
    own = [x for x in of_side if x.meaning.stem not in other_stems]
    return own or of_side or [x for x in found if not x.meaning.side]


def _hints(heights: list[Property], properties: list[Property]) -> dict[str, str]:
    """References other than the ground that are named anywhere in the feature, by the property that names each."""
    prose = filter(_may_name_datum, with_role(properties, PropertyRole.OTHER, PropertyRole.HARMLESS))
    hints = {x.name: "wgs84" if "ellipsoid" in str(x.value).lower() else "amsl" for x in prose}
    named = [(x.name, word) for x in heights for word in _own_references(x) | (_own_units(x) & {"fl"})]
    for name, word in [*named, *((x.name, squeezed(x.value)) for x in with_role(properties, PropertyRole.REFERENCE))]:
        if DATUMS.get(word) not in (None, Datum.GROUND):
            hints[name] = word if DATUMS[word] is Datum.ELLIPSOID else "amsl"
    return hints


def _may_name_datum(found: Property) -> bool:
    """MSL alone, under a harmless name, is an airport's code. A reference with digits in it is to a document."""
    text = str(found.value)
    if found.meaning.role is PropertyRole.OTHER and _DATUM_NAME.search(found.name) and re.fullmatch(r"\D{1,30}", text):
        return DATUMS.get(squeezed(text)) is not Datum.GROUND
    return text != "MSL" and _SEA_LEVEL.search(text) is not None


def _spelt(qualifiers: list[Property], codes: dict[str, str]) -> set[str]:
    words = {squeezed(x.value) for x in qualifiers}
    return {codes.get(word, word) or "?" for word in words}


def _numeric(heights: list[Property]) -> list[Property]:
    return [x for x in heights if parse_height(x.value)]


def _own_units(height: Property) -> set[str]:
    text = parse_height(height.value)
    return {text.unit if text else "", height.meaning.unit} - {""}


def _own_references(height: Property) -> set[str]:
    text = parse_height(height.value)
    return {text.reference if text else "", height.meaning.reference} - {""}


def _most_metres(height: Height) -> float:
    if not isinstance(height.value, float) or height.value < 0 or height.unit == "fl":
        return float("inf")
    return height.value * (FOOT_M if HEIGHT_UNITS_M.get(str(height.unit)) == FOOT_M else 1.0)
