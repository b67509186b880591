"""Cities that need no source file."""

import numpy as np

from core.airspace.city import CityMap, MapSettings
from core.arrays import Floats, Ints
from core.errors import InvalidInput
from core.geo import LocalFrame, Position
from core.maps.cutting import cut_streets
from core.maps.network import Network, Sketch

DEFAULT_SETTINGS = MapSettings()
DEFAULT_ORIGIN = Position(25.77, -80.19)
COLUMNS, ROWS = 18, 16
BLOCK_RANGE_M = (95.0, 205.0)
MISSING_STREETS = 0.08
BRIDGE_EVERY = 3


def grid_city(
    columns: int,
    rows: int,
    *,
    block_m: float = 100.0,
    settings: MapSettings = DEFAULT_SETTINGS,
    origin: Position = DEFAULT_ORIGIN,
) -> CityMap:
    """`columns` by `rows` junctions, `block_m` apart, with the south-western one at `origin`."""
    if min(columns, rows) < 1 or columns * rows < 2:
        raise InvalidInput("grid", f"needs at least two junctions, not {columns} by {rows}")
    if not 0 < block_m < np.inf:
        raise InvalidInput("block_m", f"must be a positive length, not {block_m}")
    places, segments = _grid(block_m * np.arange(columns, dtype=float), block_m * np.arange(rows, dtype=float))
    points = np.column_stack([places, np.zeros(len(places))])
    return cut_streets(Network(origin, points, segments), settings, keep_nodes=True)


def generate_city(settings: MapSettings = DEFAULT_SETTINGS, *, seed: int = 0) -> CityMap:
    """A city the size of downtown Miami: uneven blocks, gaps, a diagonal avenue and a river with few bridges."""
    random = np.random.default_rng(seed)
    east_m, north_m = (random.uniform(*BLOCK_RANGE_M, count).cumsum() for count in (COLUMNS, ROWS))
    places, segments = _grid(east_m - east_m.mean(), north_m - north_m.mean())
    places += random.normal(0.0, 3.0, places.shape)

    row, column = np.divmod(np.arange(len(places)), COLUMNS)
    north_bank = row > ROWS * 0.55 - 0.3 * column + 1.5 * np.sin(column / 3)
    crosses = north_bank[segments[:, 0]] != north_bank[segments[:, 1]]
    on_bridge_street = (column[segments] % BRIDGE_EVERY == BRIDGE_EVERY // 2).all(axis=1)
    kept = np.where(crosses, on_bridge_street, random.random(len(segments)) > MISSING_STREETS)
    avenue = np.flatnonzero((row + column == ROWS + 2) & north_bank)

    sketch = Sketch("generated city")
    degrees = LocalFrame(DEFAULT_ORIGIN).to_degrees(places).tolist()
    for street in [*segments[kept].tolist(), avenue.tolist()]:
        sketch.line([sketch.node(node, Position(*degrees[node])) for node in street])
    return cut_streets(sketch.network()[0], settings)


def _grid(east_m: Floats, north_m: Floats) -> tuple[Floats, Ints]:
    """The crossings of streets at these offsets, row by row, and the segments between them."""
    places = np.stack(np.meshgrid(east_m, north_m), axis=-1).reshape(-1, 2)
    node = np.arange(len(places)).reshape(len(north_m), len(east_m))
    eastward = np.column_stack([node[:, :-1].ravel(), node[:, 1:].ravel()])
    northward = np.column_stack([node[:-1].ravel(), node[1:].ravel()])
    return places, np.concatenate([eastward, northward])
