"""Downloads streets and obstacles from OpenStreetMap through osmnx."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from urllib.parse import urlsplit

import osmnx
import shapely

from core.errors import AirlaneError, InvalidInput
from core.geo import MAX_MAP_RADIUS_M, MEAN_RADIUS_M, Position
from core.hosts import is_this_machine
from core.maps.download_checks import checked_response
from core.maps.graphs import read_graph
from core.maps.network import OSM_CREDIT, Sketch
from core.maps.osm_extract import Extract
from core.maps.prisms import NEAR_LANES_M
from core.maps.roads import TAGS
from core.maps.structures import SOUGHT, Structure


@dataclass(frozen=True, slots=True)
class Servers:
    """Where to ask. None is the public server that osmnx uses."""

    overpass_url: str | None = None
    nominatim_url: str | None = None
    on_busy: Callable[[str], None] | None = None
    """Gets a notice before each wait for a busy server."""


def download_place(place: str, servers: Servers) -> Sketch:
    """The streets inside a named place's boundary."""
    if not place.strip():
        raise InvalidInput("place", "must not be empty")
    with _osmnx_session("place", servers):
        boundary = osmnx.geocode_to_gdf(place)
        west, south, east, north = boundary.total_bounds.tolist()
        _check_size("place", Position(south, west), Position(north, east))
        return _streets(boundary.union_all(), "place", servers)


def download_box(south_west: Position, north_east: Position, servers: Servers) -> Sketch:
    """The streets between two corners."""
    south_west.check("bbox")
    north_east.check("bbox")
    if south_west.lat >= north_east.lat or south_west.lon >= north_east.lon:
        raise InvalidInput(
            "bbox",
            "west must be less than east, and south less than north; across the antimeridian, build from a file",
        )
    _check_size("bbox", south_west, north_east)
    box = (south_west.lon, south_west.lat, north_east.lon, north_east.lat)
    with _osmnx_session("bbox", servers):
        return _streets(shapely.box(*box), "bbox", servers)


def _check_size(field: str, south_west: Position, north_east: Position) -> None:
    middle = Position((south_west.lat + north_east.lat) / 2, (south_west.lon + north_east.lon) / 2)
    if (radius_m := max(map(middle.distance_m, (south_west, north_east)))) > MAX_MAP_RADIUS_M:
        raise InvalidInput(
            field, f"reaches {radius_m / 1000:,.0f} km from its centre, the limit is {MAX_MAP_RADIUS_M / 1000:.0f} km"
        )


def _streets(area: shapely.Polygon | shapely.MultiPolygon, source: str, servers: Servers) -> Sketch:
    # Unsimplified, so that a tunnel is dropped without the open street that leads to it.
    sketch = read_graph(osmnx.graph_from_polygon(area, network_type="drive", simplify=False, retain_all=True), source)
    sketch.attribution = OSM_CREDIT
    sketch.structures = partial(_structures, area, source, servers, sketch.notices)
    return sketch


def _structures(
    area: shapely.Polygon | shapely.MultiPolygon, source: str, servers: Servers, notices: list[str]
) -> Iterator[Structure]:
    """From Overpass's own answers, since osmnx's features leave out what is incomplete."""
    _, south, _, north = area.bounds
    margin = math.degrees(NEAR_LANES_M / MEAN_RADIUS_M) / max(math.cos(math.radians(max(-south, north))), 0.1)
    wanted: dict[str, bool | str | list[str]] = {key: values or True for key, values in SOUGHT.items()}
    with _osmnx_session(source, servers, sought="obstacles"):
        answers = osmnx._overpass._download_overpass_features(area.convex_hull.buffer(margin, quad_segs=2), wanted)
        return Extract(element for answer in answers for element in answer["elements"]).obstacles().structures(notices)


@contextmanager
def _osmnx_session(field: str, servers: Servers, *, sought: str = "streets") -> Iterator[None]:
    """Set osmnx's global settings for one download, and put its failures in our terms."""
    urls = {
        "overpass_url": servers.overpass_url or osmnx.settings.overpass_url,
        "nominatim_url": servers.nominatim_url or osmnx.settings.nominatim_url,
    }
    own = osmnx.settings.requests_kwargs
    wanted = urls | {
        "requests_kwargs": {
            **own,
            "proxies": {**own.get("proxies", {}), **_without_proxy(urls)},
            "hooks": {"response": partial(checked_response, sought, servers.on_busy)},
        },
        "useful_tags_way": list(TAGS),
        "use_cache": False,
        "doh_url_template": None,
        # Asking for a free slot first costs a minute when offline. A busy server is still waited for.
        "overpass_rate_limit": False,
    }
    before = {name: getattr(osmnx.settings, name) for name in wanted}
    vars(osmnx.settings).update(wanted)
    try:
        yield
    except InvalidInput:
        raise
    except (OSError, osmnx._errors.ResponseStatusCodeError) as error:
        raise AirlaneError(f"the download failed; check the connection, or build from a file ({error})") from error
    except (ValueError, TypeError, KeyError) as error:
        raise InvalidInput(field, f"no {sought} were found ({error})") from error
    finally:
        vars(osmnx.settings).update(before)


def _without_proxy(urls: dict[str, str]) -> dict[str, str]:
    """The entries of requests' `proxies` that keep calls to this machine away from the environment's proxy."""
    direct = {}
    for name, url in urls.items():
        try:
            parts = urlsplit(url)
        except ValueError:
            parts = urlsplit("")
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise InvalidInput(name.replace("_", "-"), "must begin with http:// or https:// and a host")
        if is_this_machine(parts.hostname):
            direct[f"{parts.scheme}://{parts.hostname}"] = ""
    return direct
