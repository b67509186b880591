"""The reservation table: for each move, the ticks at which it is blocked and those at which it is flown.

Time is cut into blocks of 64 ticks and moves into pages of 64. Only a block with traffic has a directory, and only
a page with traffic has memory. Directory 0 and page 0 stay empty and stand in for all the rest, so a read needs
no branch.

Invariant: a move is blocked at a tick exactly when it conflicts with a flown move. Two flights can block the same
move but never fly it, so a release works the blocked ticks out again from what is still flown.
"""

from typing import NamedTuple

import numpy as np

from core.airspace.conflicts import Conflicts
from core.airspace.grid import first_at_least
from core.airspace.moves import NO_MOVE, MoveGraph, move_after
from core.arrays import Indices, Ints, Rows
from core.compiled import borrow, brief_kernel, inlined, inner, kernel, prefetch
from core.planning.search.bits import between, shifted

PAGE_MOVES = 64
RECENT_BLOCKS = 256
LOOK_AHEAD_STEPS = 4
NO_BLOCK = np.iinfo(np.int64).min
COUNTS = np.dtype([("blocks", "i8"), ("free_pages", "i8")])
DONE, NEEDS_DIRECTORIES, NEEDS_PAGES = range(3)


class Table(NamedTuple):
    counts: Rows
    blocks: Ints
    """The blocks with traffic, in order."""
    block_directories: Ints
    """Their directories, followed by the free ones."""
    recent: Ints
    """Rows of (block, directory) that spare the search through `blocks`."""
    directories: Indices
    pages_used: Ints
    """How many pages each directory has."""
    blocked: Ints
    flown: Ints
    free_pages: Indices


@inner
def _find_directory(table: Table, block: int) -> int:
    count = table.counts[0].blocks
    at = first_at_least(table.blocks, count, block)
    return int(table.block_directories[at]) if at < count and table.blocks[at] == block else 0


@inlined
def directory_of(table: Table, block: int) -> int:
    line = block & (RECENT_BLOCKS - 1)
    if table.recent[line, 0] != block:
        table.recent[line, 0], table.recent[line, 1] = block, _find_directory(table, block)
    return int(table.recent[line, 1])


@inlined
def read_across(table: Table, words: Ints, directory: int, next_directory: int, move: int, offset: int) -> int:
    """64 ticks of `words` from `offset` in one block into the next."""
    early = words[table.directories[directory, move >> 6], move & 63]
    late = words[table.directories[next_directory, move >> 6], move & 63]
    return int(shifted(early, -offset) | (late << 1 << (63 - offset)))


@inlined
def prefetch_word(table: Table, directory: int, move: int) -> None:
    if 0 <= move >> 6 < table.directories.shape[1]:
        prefetch(table.blocked, table.directories[directory, move >> 6] * PAGE_MOVES + (move & 63))


@inlined
def read(table: Table, words: Ints, move: int, tick: int) -> int:
    """A move's 64 ticks from `tick`, out of `table.blocked` or `table.flown`."""
    block = tick >> 6
    return read_across(table, words, directory_of(table, block), directory_of(table, block + 1), move, tick & 63)


@inner
def _add_block(table: Table, block: int) -> int:
    """Give a block a directory. Returns 0 if there is none to give."""
    count = table.counts[0].blocks
    if count == len(table.blocks):
        return 0
    directory, at = table.block_directories[count], first_at_least(table.blocks, count, block)
    for index in range(count, at, -1):
        table.blocks[index] = table.blocks[index - 1]
        table.block_directories[index] = table.block_directories[index - 1]
    table.blocks[at], table.block_directories[at] = block, directory
    table.counts[0].blocks += 1
    table.recent[block & (RECENT_BLOCKS - 1), 0] = NO_BLOCK
    return int(directory)


@inner
def _free_page(table: Table, block: int, directory: int, column: int) -> None:
    """Take an empty page out of a directory, and the directory out of use if that was its last."""
    counts = table.counts[0]
    table.free_pages[counts.free_pages] = table.directories[directory, column]
    counts.free_pages += 1
    table.directories[directory, column] = 0
    table.pages_used[directory] -= 1
    if table.pages_used[directory] == 0:
        counts.blocks -= 1
        for index in range(first_at_least(table.blocks, counts.blocks, block), counts.blocks):
            table.blocks[index] = table.blocks[index + 1]
            table.block_directories[index] = table.block_directories[index + 1]
        table.block_directories[counts.blocks] = directory
        table.recent[block & (RECENT_BLOCKS - 1), 0] = NO_BLOCK


@inner
def _set(table: Table, words: Ints, move: int, first: int, last: int) -> int:
    for block in range(first >> 6, (last >> 6) + 1):
        directory = directory_of(table, block)
        page = table.directories[directory, move >> 6]
        if page == 0:
            counts = table.counts[0]
            if counts.free_pages == 0:
                return NEEDS_PAGES
            if directory == 0:
                directory = _add_block(table, block)
            if directory == 0:
                return NEEDS_DIRECTORIES
            counts.free_pages -= 1
            page = table.directories[directory, move >> 6] = table.free_pages[counts.free_pages]
            table.pages_used[directory] += 1
        words[page, move & 63] |= between(first - (block << 6), last - (block << 6))
    return DONE


@inner
def _clear(table: Table, words: Ints, move: int, tick: int) -> None:
    directory = directory_of(table, tick >> 6)
    page = table.directories[directory, move >> 6]
    words[page, move & 63] &= ~(1 << (tick & 63))
    if page == 0 or words[page, move & 63] != 0:
        return
    for index in range(PAGE_MOVES):
        if table.blocked[page, index] | table.flown[page, index]:
            return
    _free_page(table, tick >> 6, directory, move >> 6)


@inlined
def _prefetch_step(table: Table, conflicts: Conflicts, move: int, tick: int) -> None:
    directory = directory_of(table, tick >> 6)
    for at in range(conflicts.first[move], conflicts.first[move + 1] + 7, 8):
        prefetch(conflicts.entries, at)
    prefetch(table.flown, table.directories[directory, move >> 6] * PAGE_MOVES + (move & 63))
    for near in range(move - 8, move + 9, 8):
        prefetch_word(table, directory, near)


@brief_kernel
def mark(table: Table, graph: MoveGraph, conflicts: Conflicts, steps: Ints, moves: Ints) -> int:
    """PRUNE_GRAPH. Marking twice does no harm, so after NEEDS_... the caller grows the table and calls again.

    `moves` is scratch space, as long as `steps`.
    """
    return _mark(borrow(table), borrow(graph), borrow(conflicts), steps, moves)


@inner
def _mark(table: Table, graph: MoveGraph, conflicts: Conflicts, steps: Ints, moves: Ints) -> int:
    for index in range(len(steps) - 1):
        moves[index] = move_after(graph, steps, index) if steps[index + 1, 0] > steps[index, 0] else NO_MOVE
        prefetch(conflicts.first, moves[index])
    for index in range(len(steps) - 1):
        ahead = index + LOOK_AHEAD_STEPS
        if ahead < len(steps) - 1 and moves[ahead] >= 0:
            _prefetch_step(table, conflicts, moves[ahead], steps[ahead, 0])
        move, tick = moves[index], steps[index, 0]
        if move < 0:
            continue
        need = _set(table, table.flown, move, tick, tick)
        if need:
            return need
        directory = directory_of(table, tick >> 6)
        for at in range(conflicts.first[move], conflicts.first[move + 1]):
            other = conflicts.entries[at]
            page, bit = table.directories[directory, other.move >> 6], (tick & 63) + other.offset
            if page and bit >= 0 and bit + other.ticks <= 64:  # the common case: one word that exists
                table.blocked[page, other.move & 63] |= (2 << (other.ticks - 1)) - 1 << bit
                continue
            first = tick + other.offset
            need = _set(table, table.blocked, other.move, first, first + other.ticks - 1)
            if need:
                return need
    return DONE


@inner
def _conflicts_with_flown(table: Table, conflicts: Conflicts, move: int, tick: int, ticks: int) -> bool:
    """Whether a move does when begun at any of `ticks` ticks."""
    directory = directory_of(table, tick >> 6)
    for at in range(conflicts.first[move], conflicts.first[move + 1]):
        other = conflicts.entries[at]
        first = tick + other.offset
        last = first + other.ticks + ticks - 2
        for block in range(first >> 6, (last >> 6) + 1):
            page = table.directories[directory if block == tick >> 6 else directory_of(table, block), other.move >> 6]
            flown = table.flown[page, other.move & 63]
            if flown and flown & between(first - (block << 6), last - (block << 6)):
                return True
    return False


@kernel
def unmark(whole_table: Table, graph: MoveGraph, all_conflicts: Conflicts, steps: Ints) -> None:
    """Undo `mark`, leaving blocked whatever another flight still blocks."""
    table, conflicts = borrow(whole_table), borrow(all_conflicts)
    for index in range(len(steps) - 1):
        move = move_after(graph, steps, index)
        if move >= 0:
            _clear(table, table.flown, move, steps[index, 0])
    for index in range(len(steps) - 1):
        move = move_after(graph, steps, index)
        if move < 0:
            continue
        for at in range(conflicts.first[move], conflicts.first[move + 1]):
            blocked = conflicts.entries[at].move
            for line in range(conflicts.first[blocked], conflicts.first[blocked + 1], 8):
                prefetch(conflicts.entries, line)
        for at in range(conflicts.first[move], conflicts.first[move + 1]):
            other = conflicts.entries[at]
            first = steps[index, 0] + other.offset
            is_shared = _conflicts_with_flown(table, conflicts, other.move, first, other.ticks)
            for tick in range(first, first + other.ticks):
                if not (is_shared and _conflicts_with_flown(table, conflicts, other.move, tick, 1)):
                    _clear(table, table.blocked, other.move, tick)


@kernel
def drop_before(table: Table, tick: int) -> None:
    """Free every block that ends before `tick`."""
    while table.counts[0].blocks and table.blocks[0] < tick >> 6:
        block, directory = table.blocks[0], table.block_directories[0]
        for column in range(table.directories.shape[1]):
            page = table.directories[directory, column]
            if page:
                for index in range(PAGE_MOVES):
                    table.blocked[page, index] = table.flown[page, index] = 0
                _free_page(table, block, directory, column)
