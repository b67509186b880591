"""Which items of a mission the autopilot carries out, and in what order."""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import chain

from core.errors import InvalidInput
from core.formats.mavlink import FRAME_NO_POSITION, GLOBAL_FRAMES, Command, Item
from core.formats.text import listed

TAKEOFFS = (Command.NAV_TAKEOFF, Command.NAV_VTOL_TAKEOFF)
LANDINGS = (Command.NAV_LAND, Command.NAV_VTOL_LAND)
HOLDS = (Command.NAV_WAYPOINT, Command.NAV_LOITER_TIME, Command.NAV_SPLINE_WAYPOINT)
POSITIONED = (
    *(*TAKEOFFS, *LANDINGS, *HOLDS),
    *(Command.NAV_LOITER_TURNS, Command.NAV_LOITER_TO_ALT, Command.NAV_PAYLOAD_PLACE),
)
CONDITIONS = (112, 113, 114, 115, 4501)
"""They hold back the next action, never the aircraft."""
PASSIVE = frozenset(
    chain(
        CONDITIONS,
        (178, 186, 43000, 43001),  # Speeds and heights, which the airspace sets.
        (188, 189, 215, 600),  # Marks in the list of items.
        (181, 182, 183, 184, 187, 211, 216, 405, 406, 42600),  # Relays, servos, gripper, sprayer, lights and winch.
        (80, *range(195, 199), 201, 204, 205, 220, 1000, 1001, 42501, 60002, 60010),  # Where the gimbal points.
        (200, 202, 203, 206, 214, 260, *range(525, 535), *range(2000, 2006), 2010, 2020, 2021, 2800),  # Cameras.
        range(2500, 2506),  # Video.
        (410, 510, 511, 512, *range(519, 523), 2510, 2511, 2600, 10001),  # Telemetry and logs.
        (207, 222, *range(5000, 5006), 5100),  # Fences, limits and rally points.
        (223, 2520, 3000, 42007),  # Engine, landing gear, VTOL transition and sensors.
    )
)
"""The commands that are known to leave the route alone. Any other that is not booked refuses the mission."""
_JUMPS = (Command.DO_JUMP, Command.DO_JUMP_TAG)
_NAVIGATION = (*POSITIONED, Command.NAV_RETURN_TO_LAUNCH, Command.NAV_DELAY)
_FOR_EVER = -1
_MAX_REPEATED_ITEMS = 20_000


def flown_items(items: list[Item], name: str, notices: list[str]) -> list[Item]:
    """Jumps are followed, and the mission ends where the aircraft disarms. An item that cannot be booked raises."""
    reached: list[int] = []
    landing = None
    ending = jumped = "the mission jumps over it"
    for index in _run(items):
        item = items[index]
        if landing is not None and (item.command in _NAVIGATION or item.command < Command.NAV_LAST):
            if item.command in TAKEOFFS:
                notices.append(
                    f"{name}, {item.where}: a take-off after a landing is booked, but stock ArduCopter and PX4 "
                    "do not fly it; export gives each sortie a mission of its own"
                )
                landing = None
            elif item.command != Command.NAV_DELAY and item.command not in PASSIVE:
                break
        reached.append(index)
        if item.command == Command.NAV_RETURN_TO_LAUNCH:
            ending = f"the mission ends at the return to launch ({item.where})"
            break
        if item.command in LANDINGS:
            landing = len(reached)
    if landing is not None:
        del reached[landing:]
        ending = f"the mission ends at the landing ({items[reached[-1]].where})"
    flown = [items[index] for index in reached]
    if refused := [f"{item.name} ({item.where})" for item in flown if not _can_be_honoured(item)]:
        raise InvalidInput("mission", f"cannot honour {listed(refused)}: a booking needs a fixed route in lat and lon")
    left_out = sorted(set(range(len(items))) - set(reached))
    last = max(reached, default=0)
    for cause, indices in ((jumped, [i for i in left_out if i < last]), (ending, [i for i in left_out if i > last])):
        if indices:
            notices.append(f"{name}, {listed(items[index].where for index in indices)}: not flown: {cause}")
    return flown


def _run(items: list[Item]) -> Iterator[int]:
    """The indices in the order of flight. A jump's count is never reset, not even by an outer loop."""
    taken: Counter[int] = Counter()
    index = 0
    for _ in range(len(items) + _MAX_REPEATED_ITEMS):
        if index >= len(items):
            return
        yield index
        item = items[index]
        if item.command in _JUMPS and (_repeats(item) == _FOR_EVER or taken[index] < _repeats(item)):
            taken[index] += 1
            index = _target(item, items)
        else:
            index += 1
    jump = items[taken.most_common(1)[0][0]]
    how_often = "for ever" if _repeats(jump) == _FOR_EVER else "too often"
    raise InvalidInput("mission", f"cannot honour {jump.name} ({jump.where}): it repeats {how_often}")


def _repeats(jump: Item) -> int:
    if not jump.params[1] >= _FOR_EVER:
        raise InvalidInput(jump.where, f"{jump.name} needs a number of repeats, not {jump.params[1]:g}")
    return int(jump.params[1])


def _target(jump: Item, items: list[Item]) -> int:
    wanted, by_tag = jump.params[0], jump.command == Command.DO_JUMP_TAG
    for index, item in enumerate(items):
        if (item.command == Command.JUMP_TAG and item.params[0] == wanted) if by_tag else item.number == wanted:
            return index
    cause = f"there is no {'tag' if by_tag else 'item'} {wanted:g} to jump to"
    raise InvalidInput("mission", f"cannot honour {jump.name} ({jump.where}): {cause}")


def _can_be_honoured(item: Item) -> bool:
    if item.command in POSITIONED:
        # In a local frame, 0, 0 is the origin and not "where the aircraft is".
        is_placed = any(x and not math.isnan(x) for x in item.params[4:6])
        return item.frame in GLOBAL_FRAMES or (
            not is_placed and (item.frame == FRAME_NO_POSITION or item.command in TAKEOFFS)
        )
    if item.command == Command.DO_PARACHUTE:
        return item.params[0] in (0, 1)  # These switch its automatic release off and on; 2 releases it.
    return item.command in PASSIVE or item.command in (*_NAVIGATION, *_JUMPS)
