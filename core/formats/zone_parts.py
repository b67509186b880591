"""A feature with more vertices than a zone may have becomes several zones: ID, ID.part2, ID.part3 and so on."""

import re
from dataclasses import replace

from core import limits
from core.zones import Volume, Zone, corner_count


def split_zone(zone: Zone) -> list[Zone]:
    """Zones that together close the same. An area is never cut."""
    parts: list[list[Volume]] = [[]]
    corners = 0
    for volume in zone.volumes:
        count = corner_count(volume.area)
        if corners and corners + count > limits.MAX_ZONE_VERTICES:
            parts.append([])
            corners = 0
        parts[-1].append(volume)
        corners += count
    if len(parts) == 1:
        return [zone]
    return [
        replace(zone, id=f"{zone.id}.part{number}" if number > 1 else zone.id, volumes=tuple(volumes))
        for number, volumes in enumerate(parts, 1)
    ]


def whole_id(zone_id: str) -> str:
    """The id of the zone that this one is a further part of, or else its own."""
    return re.sub(r"(?<=.)\.part\d+$", "", zone_id)
