"""Reads DJI's WPML, as DJI Pilot 2, FlightHub 2 and DJI Fly save it: a KMZ, or one of its two files."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from pathlib import PurePosixPath
from xml.etree.ElementTree import Element

from core import limits
from core.errors import InvalidInput
from core.formats.archives import ZIP_MARK, parse_xml, unzip
from core.formats.fields import as_integer, as_loose_number
from core.formats.mavlink import FRAME_NO_POSITION, Command, Item, Mission, given_position, read_item
from core.formats.text import listed, printable, shown
from core.geo import Position

_STRAIGHT_TURN = "toPointAndStopWithDiscontinuityCurvature"


def parse_wpml(data: bytes, name: str, notices: list[str]) -> Mission:
    """The aircraft flies waylines.wpml. template.kml stands in only if it lists its waypoints itself."""
    documents = [parse_xml(part, name, notices) for part in _parts(data)]
    flown = next((document for document in documents if _waylines(document)), documents[-1])
    for kind in (_text(folder, "templateType") for folder in flown.iter("Folder")):
        if kind and kind != "waypoint":
            cause = f"is a {shown(kind)} template with no waylines; save it in DJI Pilot 2, and export the KMZ"
            raise InvalidInput("mission", cause)
    for system in (_text(document, ".//coordinateMode") for document in documents):
        if system not in ("", "WGS84"):
            raise InvalidInput("coordinateMode", f"must be WGS84, not {shown(system)}")
    if not (waylines := _waylines(flown)):
        raise InvalidInput("mission", "has no wayline with waypoints")
    if all(_text(folder, "waylineId") for folder in waylines):
        waylines.sort(key=lambda folder: _whole_number(folder, "waylineId", "wayline"))
    if len(waylines) > 1:
        notices.append(f"{name}: its {len(waylines)} waylines are booked as one flight, one after another")
    items: list[Item] = []
    skipped: list[str] = []
    for number, folder in enumerate(waylines, 1):
        items += _waypoints(folder, f"wayline {number}, " if len(waylines) > 1 else "", skipped)
    if skipped:
        notices.append(f"{name}: actions that state no time at a waypoint are not booked: {listed(skipped)}")
    turns = (turn for tag in ("waypointTurnMode", "globalWaypointTurnMode") for turn in flown.iter(tag))
    if any(_text(turn, ".") != _STRAIGHT_TURN for turn in turns):
        notices.append(f"{name}: curved turns are booked as plain waypoints: the route follows lanes")
    if home := next(filter(None, map(_reference_point, documents)), None):
        notices.append(f"{name}: the flight lifts off at the reference take-off point; the aircraft must stand there")
    action = next(filter(None, (_text(document, ".//finishAction") for document in (flown, *documents))), "noAction")
    return Mission(items + _finish(action, items[0]), home)


def _parts(data: bytes) -> list[bytes]:
    """The waylines, then the template."""
    if not data.startswith(ZIP_MARK):
        return [data]
    members = {
        PurePosixPath(path.replace("\\", "/").lower()): part for path, part in unzip(data, "mission").items()
    }.items()
    waylines = [part for path, part in members if path.suffix == ".wpml" and not path.name.startswith(".")]
    templates = [part for path, part in members if path.name == "template.kml"]
    if max(len(waylines), len(templates)) != 1:
        raise InvalidInput("mission", f"the zip file must hold one mission, not {max(len(waylines), len(templates))}")
    return waylines + templates


def _waylines(document: Element) -> list[Element]:
    return [folder for folder in document.iter("Folder") if folder.find("Placemark") is not None]


def _waypoints(folder: Element, prefix: str, skipped: list[str]) -> list[Item]:
    """In the order of their indices, which need not be that of the file."""
    marks: dict[int, Element] = {}
    for count, mark in enumerate(folder.findall("Placemark"), 1):
        index = _whole_number(mark, "index", f"{prefix}placemark {count}")
        if marks.setdefault(index, mark) is not mark:
            raise InvalidInput(f"{prefix}placemark {count}, index", f"{index} is given to two waypoints")
    if len(marks) > limits.MAX_WAYPOINTS:
        raise InvalidInput("mission", f"flies to {len(marks):,} places, the limit is {limits.MAX_GROUPS}; split it")
    indices = sorted(marks)
    hovers_s: dict[int, float] = defaultdict(float)
    for group in folder.findall("startActionGroup"):
        hovers_s[indices[0]] += _hover_s(group, f"{prefix}startActionGroup", skipped)
    for index, mark in marks.items():
        where = f"{prefix}waypoint {index}"
        for group in mark.findall("actionGroup"):
            if hover_s := _hover_s(group, where, skipped):
                first = _whole_number(group, "actionGroupStartIndex", where, index)
                last = _whole_number(group, "actionGroupEndIndex", where, first)
                if not first <= last or first not in marks:
                    raise InvalidInput(where, f"has a hover for waypoints {first} to {last}, which do not exist")
                for reached in indices[bisect_left(indices, first) : bisect_right(indices, last)]:
                    hovers_s[reached] += hover_s
    places = ((index, f"{prefix}waypoint {index}") for index in indices)
    return [read_item(Command.NAV_WAYPOINT, _point(marks[i], at), at, hold_s=hovers_s[i]) for i, at in places]


def _hover_s(group: Element, where: str, skipped: list[str]) -> float:
    total_s = 0.0
    is_at_waypoint = _text(group, ".//actionTriggerType") in ("", "reachPoint")
    for action in group.findall("action"):
        kind = _text(action, "actionActuatorFunc")
        if kind != "hover" or not is_at_waypoint:
            skipped.append(printable(kind[:60]))
        elif (seconds := as_loose_number(_text(action, ".//hoverTime") or None, f"{where}, hoverTime")) >= 0:
            total_s += seconds
        else:
            raise InvalidInput(f"{where}, hoverTime", f"must be 0 seconds or more, not {seconds:g}")
    return total_s


def _finish(action: str, first: Item) -> list[Item]:
    commands = {"goHome": Command.NAV_RETURN_TO_LAUNCH, "autoLand": Command.NAV_LAND}
    if action in commands:
        return [Item(commands[action], FRAME_NO_POSITION, (0,) * 7, "finishAction")]
    if action == "gotoFirstWaypoint":
        return [Item(first.command, first.frame, (0, *first.params[1:]), "finishAction")]
    if action != "noAction":
        cause = f"must be goHome, autoLand, gotoFirstWaypoint or noAction, not {shown(action)}"
        raise InvalidInput("finishAction", cause)
    return []


def _point(mark: Element, where: str) -> Position:
    lon, lat = _pair(_text(mark, "Point/coordinates"), f"{where}, coordinates")
    if (place := given_position(lat, lon, where)) is None:
        raise InvalidInput(where, "is at 0, 0, which is no position")
    return place


def _reference_point(document: Element) -> Position | None:
    """Unlike a waypoint's, its latitude comes first."""
    text = _text(document, ".//takeOffRefPoint")
    return given_position(*_pair(text, "takeOffRefPoint"), "takeOffRefPoint") if text else None


def _pair(text: str, field: str) -> tuple[float, float]:
    if len(words := text.split(",")) not in (2, 3):
        raise InvalidInput(field, f"must be two or three numbers with commas between, not {shown(text)}")
    return as_loose_number(words[0], field), as_loose_number(words[1], field)


def _whole_number(element: Element, tag: str, where: str, default: int | None = None) -> int:
    field = f"{where}, {tag}"
    return as_integer(as_loose_number(_text(element, tag) or default, field), field)


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()
