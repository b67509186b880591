"""What every map source is reduced to before it is cut: nodes joined by straight segments."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from core.arrays import Floats, Ints
from core.errors import InvalidInput
from core.geo import ECCENTRICITY_SQUARED, MAX_MAP_RADIUS_M, LocalFrame, Position, earth_centred
from core.maps.structures import StructureReader

OSM_CREDIT = "© OpenStreetMap contributors"
SAME_PLACE_M = 0.01
"""The ends of a shorter segment are one node."""


@dataclass(frozen=True, slots=True, eq=False)
class Network:
    """Nodes in the flat frame of `origin`, and segments between different nodes."""

    origin: Position
    points: Floats
    """A row for each node: metres east, north and above ground. Streets have height 0."""
    segments: Ints
    """Rows of two nodes. A street appears once; a drawn lane once for each direction it is flown in."""
    attribution: str = ""


@dataclass(slots=True)
class Sketch:
    """A network as a reader collects it, in degrees, with a tally of what the reader left out."""

    source: str
    drawn: bool = False
    """Whether these are lanes with heights and directions of their own, rather than streets."""
    attribution: str = ""
    dropped: Counter[str] = field(default_factory=Counter)
    """How many ways or edges were left out, by cause."""
    _numbers: dict[Hashable, int] = field(default_factory=dict)
    _nodes: list[tuple[float, float, float]] = field(default_factory=list)
    _segments: list[tuple[int, int]] = field(default_factory=list)
    structures: StructureReader | None = None
    """Reads the source's obstacles, if it can hold any."""
    notices: list[str] = field(default_factory=list)
    """What the user should know of the source. Reading the obstacles may add to them."""

    def node(self, key: Hashable, position: Position, height_m: float = 0.0) -> int:
        """The number of the node that `key` names, which is added the first time it is seen."""
        number = self._numbers.setdefault(key, len(self._nodes))
        if number == len(self._nodes):
            self._nodes.append((position.lat, position.lon, height_m))
        return number

    def line(self, nodes: Sequence[int]) -> None:
        self._segments.extend(pairwise(nodes))

    def network(self) -> tuple[Network, list[float]]:
        """The cleaned network, and the length in metres of each street part left out as disconnected.

        Streets keep only their longest connected part. Drawn lanes are all kept.
        """
        nodes = np.array(self._nodes, dtype=np.float64).reshape(-1, 3)
        places = np.column_stack([earth_centred(nodes[:, 0], nodes[:, 1]), nodes[:, 2]])
        segments = _without_repeats(places, np.array(self._segments, dtype=np.int64).reshape(-1, 2), self.drawn)
        if not len(segments):
            left_out = ", ".join(f"{cause} {count:,}" for cause, count in self.dropped.most_common())
            what = "lanes" if self.drawn else "drivable public streets"
            raise InvalidInput(self.source, f"holds no {what}" + (f" (dropped: {left_out})" if left_out else ""))
        islands_m: list[float] = []
        if not self.drawn:
            segments, islands_m = _longest_part(places, segments)
        used, renumbered = np.unique(segments, return_inverse=True)
        frame = LocalFrame(self._centre(places[used, :3]))
        points = np.column_stack([frame.to_metres(nodes[used, 0], nodes[used, 1]), nodes[used, 2]])
        return Network(frame.origin, points, renumbered.reshape(-1, 2), self.attribution), islands_m

    def _centre(self, places: Floats) -> Position:
        """The middle of earth-centred points, which has no seam at the antimeridian as a mean longitude has."""
        middle = (places.min(axis=0) + places.max(axis=0)) / 2
        radius_m = float(np.linalg.norm(places - middle, axis=1).max())
        if radius_m > MAX_MAP_RADIUS_M:
            raise InvalidInput(
                self.source,
                f"reaches {radius_m / 1000:,.0f} km from its centre, the limit is {MAX_MAP_RADIUS_M / 1000:.0f} km",
            )
        x, y, z = middle
        lat, lon = np.degrees([np.arctan2(z / (1 - ECCENTRICITY_SQUARED), np.hypot(x, y)), np.arctan2(y, x)])
        return Position(round(float(lat), 6), round(float(lon), 6))


def segment_lengths_m(points: Floats, segments: Ints) -> Floats:
    lengths_m: Floats = np.linalg.norm(points[segments[:, 1]] - points[segments[:, 0]], axis=1)
    return lengths_m


def _parts(node_count: int, segments: Ints) -> Ints:
    """For each node, the number of its connected part."""
    links = coo_array((np.ones(len(segments)), (segments[:, 0], segments[:, 1])), shape=(node_count, node_count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def _without_repeats(places: Floats, segments: Ints, directed: bool) -> Ints:
    """Merge the ends of segments that have no length, then keep each remaining segment once."""
    if not len(segments):
        return segments
    part = _parts(len(places), segments[segment_lengths_m(places, segments) < SAME_PLACE_M])
    segments = np.unique(part, return_index=True)[1][part][segments]
    segments = segments[segments[:, 0] != segments[:, 1]]
    return np.unique(segments if directed else np.sort(segments, axis=1), axis=0)


def _longest_part(places: Floats, segments: Ints) -> tuple[Ints, list[float]]:
    part = _parts(len(places), segments)[segments[:, 0]]
    lengths_m = np.bincount(part, segment_lengths_m(places, segments))
    longest = int(lengths_m.argmax())
    others_m = np.delete(lengths_m, longest)
    return segments[part == longest], others_m[others_m > 0].tolist()
