"""What the name of a property says about its bearing on a zone's extent.

A name is understood only if it is made wholly of known words. One that merely holds a telling word is doubtful, and
can only widen the zone.
"""

import re
import unicodedata
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

from core.formats.zone_reading.units import DISTANCE_UNITS_M, HEIGHT_UNITS_M


class PropertyRole(Enum):
    HEIGHT = auto()
    UNIT = auto()
    REFERENCE = auto()
    RADIUS = auto()
    DIAMETER = auto()
    BUFFER = auto()
    DISTANCE_UNIT = auto()
    DOUBTFUL_HEIGHT = auto()
    DOUBTFUL_DISTANCE = auto()
    DOUBTFUL_LENGTH = auto()
    """In metres or feet, so it may be either."""
    DOUBTFUL_BOTH = auto()
    """Its name or its value speaks both of a height and of a distance."""
    OTHER = auto()
    """Its value may still be a length, a unit or a reference."""
    HARMLESS = auto()


class Meaning(NamedTuple):
    role: PropertyRole
    side: str = ""
    """"lower", "upper", or empty for both."""
    unit: str = ""
    reference: str = ""
    stem: tuple[str, ...] = ()
    """What a height has in common with its own unit and reference."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SIDES = {
    **dict.fromkeys(_words("lower floor untergrenze plancher"), "lower"),
    **dict.fromkeys(_words("upper ceiling ceil obergrenze plafond"), "upper"),
}
_LOOSE_SIDES = {
    **dict.fromkeys(_words("min minimum bottom"), "lower"),
    **dict.fromkeys(_words("max maximum top"), "upper"),
}
"""These are sides only beside a word for height: a grid's cells have a top and a bottom too."""
_HEIGHTS = _words("alt altitude altitudes height heights vertical vert distvert")
_UNITS = _words("unit units uni uom uomdimensions unitofmeasure")
_REFERENCES = _words("reference referenc referen refere refer refe datum vdatum vref")
_LOOSE_REFERENCES = _words("ref code type mode")
_VALUES = _words("val value txt text desc in")
_FILLERS = _words("limit limits limi level layer geometry properties extendedproperties metadata extent zone")
_SUFFIX_DATUMS = _words("agl amsl msl asl wgs84")
_SUFFIX_UNITS = {*DISTANCE_UNITS_M, "fl"} - {"f"}
_DISTANCES = {"radius": PropertyRole.RADIUS, "diameter": PropertyRole.DIAMETER, "buffer": PropertyRole.BUFFER}
_DISTANCE_FILLERS = _words("circle distance dist horizontal horizontalprojection lateral size width")
_KNOWN = {
    *(*_SIDES, *_LOOSE_SIDES, *_HEIGHTS, *_UNITS, *_REFERENCES, *_LOOSE_REFERENCES, *_VALUES, *_FILLERS),
    *(*_SUFFIX_DATUMS, *_SUFFIX_UNITS, *_DISTANCES, *_DISTANCE_FILLERS),
}
_KNOWN_WORD = re.compile("|".join(sorted(_KNOWN, key=len, reverse=True)))

_PICTURE_WORDS = _words("marker icon image font pixel px")
_HARMLESS = _words(
    "stroke fill label zoom style color colour speed weight mass frequency length leng perimeter sq km2 m2 file url "
    "date time faaid icao ident"
)
_HARMLESS_NAMES = _words("id identifier state province country region city")
_HEIGHT_STEMS = re.compile(
    r"altit|altur|height|floor|ceil|(?<![a-z])(lower|upper)|elevat|vertical|distvert|datum|geoid|ellipsoid|"
    r"flight ?level|sea ?level|hoe?he|hauteur|hoogte|hoyde|hojd|wysok|grenze|plafond|plancher|einheit|(min|max)alt"
)
_HEIGHT_WORDS = _words(
    "alt alts elev hgt vert vref vdatum limit limits limite limi top bottom unit units uom unite unidad unidades enhed "
    "agl amsl msl asl hae qnh qfe baro fl z zmin zmax minz maxz"
)
DEFINITE_DISTANCE = re.compile(r"radius|radii|rayon|raggio|umkreis|straal|[bp]uffer|diamet|stand.?off|set.?back", re.I)
"""A property with such a name must be read, or the zone cannot be."""
_DISTANCE_STEMS = re.compile(r"distan|abstand|width|clearance|corridor|separation")
_DISTANCE_WORDS = _words(
    "r rad radie raio raza promien polomer buf buff dist range margin padding reach extent size lateral horizontal"
)


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> Meaning:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name[:200])
    words = re.findall(r"[^\W_]+", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", spaced)).lower())
    known = _KNOWN_WORD.findall("".join(words))
    return ("".join(known) == "".join(words) and _understood(known)) or _doubtful(words)


def _understood(words: list[str]) -> Meaning | None:
    units, datums = ({word for word in words if word in kind} for kind in (_SUFFIX_UNITS, _SUFFIX_DATUMS))
    if len(units) > 1 or len(datums) > 1:
        return None
    unit, datum, present = "".join(units), "".join(datums), set(words)
    is_height = bool(present & _HEIGHTS)
    sides = [_SIDES[x] for x in words if x in _SIDES] or [_LOOSE_SIDES[x] for x in words if x in _LOOSE_SIDES]
    if present & {*_DISTANCES, *_DISTANCE_FILLERS}:
        roles = [_DISTANCES[word] for word in words if word in _DISTANCES]
        if is_height or sides or datum or unit == "fl" or present & (_REFERENCES | _LOOSE_REFERENCES):
            return None
        if present & _UNITS:
            return Meaning(PropertyRole.DISTANCE_UNIT)
        return Meaning(roles[0], unit=unit) if roles else None
    if sides and not is_height and not present & _SIDES.keys():
        return None
    side = sides[0] if sides else ""
    stem = tuple(word for word in words if word not in _UNITS | _REFERENCES | _LOOSE_REFERENCES | _VALUES)
    if present & _UNITS:
        return Meaning(PropertyRole.UNIT, side, stem=stem)
    if present & _REFERENCES or (present & _LOOSE_REFERENCES and (side or is_height)):
        return Meaning(PropertyRole.REFERENCE, side, stem=stem)
    if side and (unit in ("", "fl") or unit in HEIGHT_UNITS_M):
        return Meaning(PropertyRole.HEIGHT, side, unit, datum, stem)
    return None


def _doubtful(words: list[str]) -> Meaning:
    text, present = " ".join(words), {*words, *(word.rstrip("0123456789") for word in words)}
    is_definite = DEFINITE_DISTANCE.search(text)
    is_harmless = present & _HARMLESS and not is_definite and not _HEIGHT_STEMS.search(text)
    if is_harmless or present & _PICTURE_WORDS or text in _HARMLESS_NAMES:
        return Meaning(PropertyRole.HARMLESS)
    unit = next((word for word in reversed(words) if word in DISTANCE_UNITS_M and word != "f"), "")
    is_height = _HEIGHT_STEMS.search(text) or present & (_HEIGHT_WORDS - _UNITS)
    is_distance = is_definite or _DISTANCE_STEMS.search(text) or present & _DISTANCE_WORDS
    if is_distance and not is_height and present & _UNITS:
        return Meaning(PropertyRole.DISTANCE_UNIT)
    if re.search("vert|alt|height|elev", text) and is_height:
        return Meaning(PropertyRole.DOUBTFUL_HEIGHT)
    if is_distance or text == "radio" or (unit and (unit not in HEIGHT_UNITS_M or present & {"radio", "offset"})):
        return Meaning(PropertyRole.DOUBTFUL_BOTH if is_height else PropertyRole.DOUBTFUL_DISTANCE, unit=unit)
    if unit and not _HEIGHT_STEMS.search(text) and not present & _SUFFIX_DATUMS:
        return Meaning(PropertyRole.DOUBTFUL_LENGTH, unit=unit)
    return Meaning(PropertyRole.DOUBTFUL_HEIGHT if is_height or present & _UNITS else PropertyRole.OTHER)
