"""Lays a flat map over its terrain and among its obstacles, and counts what that closes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from core.airspace.city import CityMap, Model
from core.airspace.obstacles import ObstacleKind
from core.errors import InvalidInput
from core.maps.clearance import closed_by_kind, joined, nothing_closed
from core.maps.closures import cut_off, tally
from core.maps.elevation import TerrainFiles, read_terrain
from core.maps.invariants import check_clearance, check_map
from core.maps.lane_heights import follow_ground
from core.maps.obstacle_files import read_obstacle_file
from core.maps.prisms import NEAR_LANES_M, build_obstacles, near_lanes
from core.maps.structures import TALLEST_M, Structure, StructureReader

CLEARANCE_M = 5.0
BUILDING_HEIGHT_M = 15.0


@dataclass(frozen=True, slots=True)
class Surroundings:
    terrain: TerrainFiles | None = None
    obstacles: bool | None = None
    """Whether to use those of the map's source. None is yes for real aircraft."""
    obstacle_files: Sequence[Path] = ()
    """GeoJSON. These are used whatever `obstacles` says."""
    clearance_m: float = CLEARANCE_M
    building_height_m: float = BUILDING_HEIGHT_M
    """Of a building with neither a height nor levels."""

    def __post_init__(self) -> None:
        check_clearance(self.clearance_m)
        if not 0 < self.building_height_m <= TALLEST_M:
            cause = f"must be above 0 and at most {TALLEST_M:g} m, not {self.building_height_m}"
            raise InvalidInput("building-height", cause)


@dataclass(slots=True)
class Findings:
    """What only the build knows. The map file does not keep it."""

    structures: dict[str, int] = field(default_factory=dict)
    """How many obstacles of each kind stand near the lanes."""
    buildings_without_height: int = 0
    closed_by: dict[str, dict[str, Any]] = field(default_factory=dict)
    """A `Tally` for the ceiling and for each kind of obstacle. One move can be closed by several."""
    cut_off: dict[str, int] | None = None
    notices: list[str] = field(default_factory=list)


def surround(city: CityMap, asked: Surroundings, from_source: StructureReader | None) -> tuple[CityMap, Findings]:
    found = Findings()
    uses_source = bool(city.settings.aircraft) if asked.obstacles is None else asked.obstacles
    if city.settings.model is Model.PAPER and (uses_source or asked.obstacle_files):
        raise InvalidInput("obstacles", "the paper's model has none")
    structures = [structure for path in asked.obstacle_files for structure in _from_file(path, city, found)]
    if asked.terrain:
        terrain, notices = read_terrain(asked.terrain, city)
        found.notices += notices
        city = follow_ground(city, terrain)
    if city.closed:
        found.closed_by["the ceiling"] = tally(city, city.closed)._asdict()
    if uses_source and from_source:
        structures += near_lanes(list(from_source()), city)
    if uses_source and not structures:
        found.notices.append("the source holds no obstacles near its lanes; --obstacle-file adds your own")
    if structures:
        city = _among(city, structures, asked, found)
    if closed := city.closed:
        counts, unusable = cut_off(city, closed)
        found.cut_off = counts._asdict()
        if closed.columns.all():
            raise InvalidInput("obstacles", "leave nowhere to take off; raise --floor or lower --clearance")
        check_map(city := replace(city, closed=closed._replace(columns=closed.columns | unusable)))
    return city, found


def _from_file(path: Path, city: CityMap, found: Findings) -> list[Structure]:
    structures = read_obstacle_file(path)
    near = near_lanes(structures, city)
    if not structures:
        found.notices.append(f"{path} holds no obstacles")
    elif len(near) < len(structures):
        far = f"{len(structures) - len(near):,} of {len(structures):,} obstacles are over {NEAR_LANES_M:g} m"
        hint = "" if near else "; are lat and lon swapped?"
        found.notices.append(f"{path}: {far} from every lane and were left out{hint}")
    return near


def _among(city: CityMap, structures: list[Structure], asked: Surroundings, found: Findings) -> CityMap:
    counts = Counter(structure.size.kind for structure in structures)
    found.structures = {kind.label: counts[kind] for kind in ObstacleKind if counts[kind]}
    for index, structure in enumerate(structures):
        if structure.size.height_m is None:
            height_m = structure.size.min_height_m + asked.building_height_m
            structures[index] = replace(structure, size=structure.size._replace(height_m=height_m))
            found.buildings_without_height += 1
    if not (obstacles := build_obstacles(structures, city, asked.clearance_m)):
        return city
    by_kind = closed_by_kind(city, obstacles)
    found.closed_by |= {f"{kind.label}s": tally(city, closed)._asdict() for kind, closed in by_kind.items()}
    return replace(city, obstacles=obstacles, closed=joined(city.closed or nothing_closed(city), *by_kind.values()))
