"""Names the kinds of plain text that users mistake for orders or flights.

Each answer completes "this file is ...", or is empty. Ask only about text that a reader has found it cannot use.
"""

import re

_ZONE_MARKS = {
    r'\A\s*\{.*?"(UASZoneList|restrictionConditions|horizontalProjection)"\s*:': "an ED-269 zone file",
    r'\A\s*\{.*?"type"\s*:\s*"Feature(Collection)?"': "GeoJSON",
    r"^AC +[A-Z]+\s*$.*^(DP|DC|V X=)": "an OpenAir zone file",
}
_ORDER_MARKS = {
    r'\A\s*\{.*?"fileType"\s*:\s*"Plan"': "a QGroundControl plan",
    r"\A\s*QGC\s+WPL": "a QGC WPL mission",
    r'\A\s*"?\w[\w "()]*([,;\t][\w "()/]+){2}': "a table, such as CSV",
}


def zone_text_kind(text: str) -> str:
    is_order = re.search(r'"(groups|client)"\s*:', text[:4096])
    return "" if is_order else _kind(text, _ZONE_MARKS)


def text_kind(text: str) -> str:
    return zone_text_kind(text) or _kind(text, _ORDER_MARKS)


def _kind(text: str, marks: dict[str, str]) -> str:
    return next((kind for mark, kind in marks.items() if re.search(mark, text[:4096], re.DOTALL | re.MULTILINE)), "")
