"""What a trace still has to find: how late the aircraft must have left the groups that limits run from.

A label is an offset into `work.labels`. It holds the lowest finish that could meet it, then the earliest allowed
departure from each group of the stage but the last. Label 0 asks nothing, and most traces need no other.
"""

from core.compiled import inlined, inner
from core.planning.workspace import NEVER, OUT_OF_ROOM, Work

NO_ARRIVAL = -NEVER


@inlined
def _width(work: Work) -> int:
    return int(1 + work.meter[0].last_group - work.meter[0].first_group)


@inlined
def clear_labels(work: Work) -> None:
    work.meter[0].labels = _width(work)
    for at in range(_width(work)):
        work.labels[at] = -NEVER


@inlined
def lowest_finish(work: Work, label: int) -> int:
    return int(work.labels[label])


@inlined
def leave_from(work: Work, label: int, number: int) -> int:
    return int(work.labels[label + 1 + number - work.meter[0].first_group])


@inlined
def asks_no_more(work: Work, label: int, than: int) -> bool:
    if label != than and label != 0:
        for at in range(1, _width(work)):
            if work.labels[label + at] > work.labels[than + at]:
                return False
    return True


@inner
def label_before(work: Work, label: int, number: int, arrival: int) -> int:
    """The label on getting to a group at `arrival`, or with NO_ARRIVAL while still staying there."""
    meter, labels, new = work.meter[0], work.labels, work.meter[0].labels
    if new + _width(work) > len(labels):
        meter.status = OUT_OF_ROOM
        return 0
    labels[new] = -NEVER
    for origin in range(meter.first_group, meter.last_group):
        group, tick = work.groups[origin], -NEVER
        if origin < number:
            tick = max(leave_from(work, label, origin), arrival - work.allowed[origin, number])
        if tick + group.most_to_go - group.dwell <= meter.lowest:  # the flood has no earlier departure
            tick = -NEVER
        else:
            labels[new] = max(labels[new], tick + group.least_to_go - group.dwell)
        labels[new + 1 + origin - meter.first_group] = tick
    if labels[new] == -NEVER:
        return 0
    meter.work += new >> 6
    for old in range(new - _width(work), 0, -_width(work)):
        if labels[old] == labels[new] and asks_no_more(work, old, new) and asks_no_more(work, new, old):
            return old
    meter.labels += _width(work)
    return int(new)
