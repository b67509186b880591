"""Checks each response of Overpass or Nominatim before osmnx sees it.

osmnx would take a part of an answer for all of it, and ask a busy server again for ever.
"""

from collections.abc import Callable
from threading import Event
from typing import Any

import orjson

from core.errors import AirlaneError
from core.formats.kinds import file_kind
from core.maps.overpass import failure_in_page, failure_in_remark

BUSY_STATUSES = (429, 502, 503, 504)
PAUSES_S = (5.0, 15.0, 30.0)
"""Before each further try."""
LONGEST_PAUSE_S = 60.0
"""The most that a server's own Retry-After makes us wait."""


def checked_response(sought: str, on_busy: Callable[[str], None] | None, response: Any, **sending: Any) -> Any:
    """A response hook of requests. Returns a whole answer, or a redirect, and otherwise raises `AirlaneError`."""
    tries = len(PAUSES_S) + 1
    for number, pause_s in enumerate(PAUSES_S, 2):
        if response.status_code not in BUSY_STATUSES:
            break
        if (asked := response.headers.get("Retry-After", "")).isdecimal():
            pause_s = min(float(asked), LONGEST_PAUSE_S)
        if on_busy:
            on_busy(f"the server is busy (HTTP {response.status_code}); try {number} of {tries} in {pause_s:g} s")
        response.close()
        _wait(pause_s)
        response = response.connection.send(response.request, **sending)
    if not response.ok:
        after = f" after {tries} tries" if response.status_code in BUSY_STATUSES else ""
        raise _failed(f"HTTP {response.status_code}{after}", response.content)
    if not response.is_redirect:
        _check_body(response.content, sought, is_overpass=response.request.path_url.endswith("/interpreter"))
    return response


def _wait(seconds: float) -> None:
    Event().wait(seconds)


def _check_body(body: bytes, sought: str, *, is_overpass: bool) -> None:
    try:
        answer = orjson.loads(body)
    except orjson.JSONDecodeError:
        kind = file_kind(body) or ("JSON that is cut short" if body.lstrip()[:1] in b"{[" else "text that is not JSON")
        raise _failed(kind if body else "nothing", body) from None
    if isinstance(answer, dict) and (failure := failure_in_remark(answer.get("remark"))):
        raise _incomplete(sought, f"the server remarked: {failure}")
    if not is_overpass:
        return
    if not isinstance(answer, dict) or not isinstance(answer.get("elements"), list):
        raise _failed("JSON that is not Overpass's", b"")
    if sought == "streets":
        elements = [element for element in answer["elements"] if isinstance(element, dict)]
        nodes = {node for element in elements for node in element.get("nodes", ())}
        if missing := nodes - {element.get("id") for element in elements if element.get("type") == "node"}:
            raise _incomplete(sought, f"it lacks {len(missing):,} of their nodes")


def _failed(answer: str, body: bytes) -> AirlaneError:
    quote = f" ({failure})" if (failure := failure_in_page(body)) else ""
    return AirlaneError(f"the download failed; try again later, or build from a file: the server sent {answer}{quote}")


def _incomplete(sought: str, cause: str) -> AirlaneError:
    return AirlaneError(f"the download of {sought} is incomplete; try a smaller area or a file ({cause})")
