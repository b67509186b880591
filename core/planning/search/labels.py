"""What a backward pass still has to find: how late the aircraft must have left the groups that limits run from.

A label is an offset into `work.labels`. It holds the lowest finish that could meet it, then the earliest allowed
departure from each group of the stage but the last. Label 0 asks nothing, and most passes need no other.
"""

from core.compiled import inlined, inner
from core.planning.search.workspace import NEVER, OUT_OF_ROOM, Workspace

NO_ARRIVAL = -NEVER


@inlined
def _width(work: Workspace) -> int:
    return int(1 + work.stage.last_group - work.stage.first_group)


@inlined
def clear_labels(work: Workspace) -> None:
    work.backward.labels = _width(work)
    for at in range(_width(work)):
        work.labels[at] = -NEVER


@inlined
def lowest_finish(work: Workspace, label: int) -> int:
    return int(work.labels[label])


@inlined
def leave_from(work: Workspace, label: int, number: int) -> int:
    return int(work.labels[label + 1 + number - work.stage.first_group])


@inlined
def asks_no_more(work: Workspace, label: int, than: int) -> bool:
    if label != than and label != 0:
        for at in range(1, _width(work)):
            if work.labels[label + at] > work.labels[than + at]:
                return False
    return True


@inner
def label_before(work: Workspace, label: int, number: int, arrival: int) -> int:
    """The label on getting to a group at `arrival`, or with NO_ARRIVAL while still staying there."""
    labels, new = work.labels, work.backward.labels
    if new + _width(work) > len(labels):
        work.search.status = OUT_OF_ROOM
        return 0
    labels[new] = -NEVER
    for origin in range(work.stage.first_group, work.stage.last_group):
        group, tick = work.groups[origin], -NEVER
        if origin < number:
            tick = max(leave_from(work, label, origin), arrival - work.allowed[origin, number])
        if tick + group.most_to_go - group.dwell <= work.forward.lowest:  # no earlier departure was tried
            tick = -NEVER
        else:
            labels[new] = max(labels[new], tick + group.least_to_go - group.dwell)
        labels[new + 1 + origin - work.stage.first_group] = tick
    if labels[new] == -NEVER:
        return 0
    work.search.visits += new >> 6
    for old in range(new - _width(work), 0, -_width(work)):
        if labels[old] == labels[new] and asks_no_more(work, old, new) and asks_no_more(work, new, old):
            return old
    work.backward.labels += _width(work)
    return int(new)
