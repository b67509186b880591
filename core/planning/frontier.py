"""The queue of a sweep, and which of its entries are worth expanding.

An item is one state at up to 64 finishes, all reached in the same number of ticks since the stage began. Its key is
those ticks plus the state's `to_go`. Items are taken in order of key, so the first to reach a state at some time has
left the stage's first group the latest. Within a key they are taken farthest from the goal first, so that all items
of a state meet in one record and are expanded together.

A clock is the record of the stay at which the latest limit inside the stage started; its own clock is the one before.
"""

from core.compiled import inlined, inner
from core.planning.workspace import BUCKETS, NEVER, NONE, Work

SEARCHING, FOUND, NO_ROUTE, OUT_OF_WORK, OUT_OF_ITEMS, HOPELESS, TOO_LONG = range(7)


@inlined
def _make_ready(work: Work, at: int) -> int:
    item, meter = work.items[at], work.meter[0]
    order = (work.states[item.state].to_go - work.groups[item.group].later_dwell) >> meter.order_shift
    order = min(max(order - meter.order_base, 0), BUCKETS - 1)
    item.next, work.by_order[order] = work.by_order[order], at
    meter.ready += 1
    return int(order)


@inlined
def push(work: Work, state: int, group: int, bits: int, key: int, clock: int, parent: int) -> None:
    meter = work.meter[0]
    at = meter.items
    if at == len(work.items):
        meter.status = OUT_OF_ITEMS
        return
    meter.items += 1
    item = work.items[at]
    item.bits, item.state, item.group, item.key, item.clock, item.parent = bits, state, group, key, clock, parent
    if key == meter.key:
        meter.order = max(meter.order, _make_ready(work, at))
    else:
        item.next, work.by_key[key & (BUCKETS - 1)] = work.by_key[key & (BUCKETS - 1)], at
        meter.waiting += 1
        meter.next_key = min(meter.next_key, key)


@inlined
def open_next_key(work: Work, wanted_bits: int) -> None:
    """Move on to the next key, and make ready those of its items that still hold a wanted finish."""
    meter = work.meter[0]
    meter.key, meter.order = meter.next_key, 0
    meter.next_key += 1
    bucket = meter.key & (BUCKETS - 1)
    at, work.by_key[bucket] = work.by_key[bucket], NONE
    while at != NONE:
        item = work.items[at]
        this, at = at, item.next
        if item.key != meter.key:  # due on a later turn of the ring
            item.next, work.by_key[bucket] = work.by_key[bucket], this
            continue
        meter.waiting -= 1
        if item.bits & wanted_bits & ~covered(work, item.state, item.group):
            meter.order = max(meter.order, _make_ready(work, this))


@inlined
def covered(work: Work, state: int, group: int) -> int:
    """The finishes of this window at which a state needs no further visit, whatever the newcomer's clocks."""
    row = work.states[state]
    return int(row.seen) if row.window == work.meter[0].window and work.groups[group].one_clock else 0


@inlined
def ticks_into_stage(work: Work, record: int) -> int:
    return int(work.records[record].key - work.states[work.records[record].state].to_go)


@inner
def _dominated(work: Work, at: int) -> int:
    """The finishes at which the item's state was reached with no open limit further gone than the item's.

    Earlier records have no larger key, which settles the limits that started with the stage.
    """
    item, bits = work.items[at], 0
    other = work.states[item.state].record
    while other != NONE:
        record = work.records[other]
        mine, theirs = item.clock, record.clock
        while mine != theirs and (
            work.room[work.records[mine].group, item.group] >= NEVER
            or record.key - ticks_into_stage(work, theirs) <= item.key - ticks_into_stage(work, mine)
        ):
            mine, theirs = work.records[mine].clock, work.records[theirs].clock
        if mine == theirs:
            bits |= record.bits
        other = record.previous
        work.meter[0].comparisons += 1
    return bits


@inlined
def gather_next(work: Work, wanted_bits: int) -> None:
    """Turn the next bucket of ready items into records, one for each state and clock with something new."""
    meter = work.meter[0]
    while work.by_order[meter.order] == NONE:
        meter.order -= 1
    first_new = meter.records
    at, work.by_order[meter.order] = work.by_order[meter.order], NONE
    while at != NONE:
        item = work.items[at]
        this, at, state, one_clock = at, item.next, work.states[item.state], work.groups[item.group].one_clock
        meter.ready -= 1
        if state.window != meter.window:
            state.window, state.seen, state.record = meter.window, 0, NONE
        item.bits &= wanted_bits & ~(state.seen if one_clock else _dominated(work, this))
        if item.bits == 0:
            continue
        if state.record >= first_new and (one_clock or work.records[state.record].clock == item.clock):
            record = work.records[state.record]
            record.bits |= item.bits
            item.next, record.item = record.item, this
            continue
        record = work.records[meter.records]
        record.bits, record.state, record.key, record.group = item.bits, item.state, item.key, item.group
        record.clock, record.item, record.previous, record.base = item.clock, this, state.record, meter.base
        item.next, state.record = NONE, meter.records
        meter.records += 1
    for index in range(first_new, meter.records):
        work.states[work.records[index].state].seen |= work.records[index].bits
