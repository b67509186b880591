"""How the Overpass API says that it failed: in a remark after the part that it did find, or on a web page."""

import html
import re

from core.formats.text import printable

MAX_QUOTE = 300
_INFORMATION = re.compile(r"\s*\w+ remark:(?!.*(error|timed out|out of memory))", re.IGNORECASE | re.DOTALL)


def failure_in_remark(remark: object) -> str | None:
    """The remark, fit to show, unless it is empty or marked as mere information."""
    text = str(remark or "")
    return None if _INFORMATION.match(text) else printable(text)[:MAX_QUOTE] or None


def failure_in_page(page: bytes) -> str | None:
    """What follows "Error:" on one of its error pages."""
    text = re.sub(r"<[^<>]*>", "", page[: 2**14].decode(errors="replace"))
    found = re.search(r"\bError ?:(.+)", text)
    return printable(html.unescape(found[1]))[:MAX_QUOTE] if found else None
