"""Assembles the one HTML document that is both the live page and the replay."""

import base64
import hashlib
import importlib.util
import re
from importlib import resources
from pathlib import Path

import orjson

from core.errors import AirlaneError
from uss_server.web.scene import Json

SCRIPTS = (
    "dom.js",
    "controls.js",
    "layout.js",
    "times.js",
    "route.js",
    "status.js",
    "traffic.js",
    "ground.js",
    "envelopes.js",
    "reports.js",
    "sky.js",
    "timeline.js",
    "profile.js",
    "overview.js",
    "panels.js",
    "list.js",
    "live.js",
    "route_form.js",
    "flight_actions.js",
    "sketch.js",
    "zone_form.js",
    "selection.js",
    "main.js",
)
"""They share one scope, in this order."""


def page(replay: Json | None = None) -> bytes:
    """The page with everything inlined. With no `replay` to show, it asks the server that it came from."""
    static = resources.files(__package__) / "static"
    library = _library_folder()
    scripts = [
        (library / "maplibre-gl.js").read_text("utf-8").replace("//# sourceMappingURL=", "// "),
        "\n".join((static / name).read_text("utf-8") for name in SCRIPTS),
    ]
    hashes = " ".join(f"'sha256-{base64.b64encode(hashlib.sha256(x.encode()).digest()).decode()}'" for x in scripts)
    connect = "'none'" if replay else "'self'"
    parts = {
        "policy": f"default-src 'none'; script-src {hashes}; style-src 'unsafe-inline'; img-src data: blob:; "
        f"worker-src blob:; child-src blob:; connect-src {connect}; base-uri 'none'; form-action 'none'",
        "style": (library / "maplibre-gl.css").read_text("utf-8") + (static / "style.css").read_text("utf-8"),
        # With no "<" in it, nothing in a user's text can end the element or open a comment.
        "replay": to_json(replay).replace(b"<", rb"\u003c").decode(),
        "library": scripts[0],
        "script": scripts[1],
    }
    return re.sub(r"\{\{(\w+)\}\}", lambda slot: parts[slot[1]], (static / "index.html").read_text("utf-8")).encode()


def to_json(data: object) -> bytes:
    """Infinities become null, which the page reads as "no bound"."""
    return orjson.dumps(data, option=orjson.OPT_SERIALIZE_NUMPY)


def _library_folder() -> Path:
    """MapLibre GL JS, as the maplibre package bundles it. Importing that package is slow and not needed."""
    spec = importlib.util.find_spec("maplibre")
    for location in (spec and spec.submodule_search_locations) or []:
        if (Path(location) / "srcjs" / "maplibre-gl.js").is_file():
            return Path(location) / "srcjs"
    raise AirlaneError("the map needs MapLibre GL JS from the maplibre package: pip install 'maplibre>=0.3.6,<0.4'")
