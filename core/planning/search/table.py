"""The reservation table: for each move, the ticks at which it is blocked and those at which it is flown.

Time is cut into blocks of 64 ticks and moves into pages of 64. Only a block with traffic has a directory, and only
a page with traffic has memory. Directory 0 and page 0 stay empty and stand in for all the rest, so a read needs
no branch.

Invariant: a move is blocked at a tick exactly when it conflicts with a flown move. Two flights can block the same
move but never fly it, so a release works the blocked ticks out again from what is still flown. A flight
with a time margin counts as flying each move at every tick within it.
"""

from typing import NamedTuple

import numpy as np

from core.airspace.conflicts import Conflicts, conflicts_of
from core.airspace.grid import first_at_least
from core.airspace.moves import MoveGraph, reserved_after
from core.airspace.sloped_conflicts import may_meet, meeting_offsets
from core.arrays import Indices, Ints, Rows
from core.compiled import borrow, brief_kernel, inlined, inner, kernel, prefetch
from core.planning.search.bits import between, earliest, shifted, widened

PAGE_MOVES = 64
RECENT_BLOCKS = 256
LOOK_AHEAD_STEPS = 4
REDONE_WORDS = 4096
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


class Scratch(NamedTuple):
    moves: Ints
    """A row for each step."""
    listing: Rows
    """For `conflicts_of`."""
    redone: Ints
    """Words that a release has worked out already. Neighbouring steps block much the same ones."""
    flown_near: Ints
    """Rows of (key, answer) that a release has had from `_flown_near` or `_flown_in` already."""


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
def _keep(table: Table, words: Ints, move: int, block: int, bits: int) -> None:
    """Clear all of a move's ticks in a block but `bits`."""
    directory = directory_of(table, block)
    page = table.directories[directory, move >> 6]
    words[page, move & 63] &= bits
    if page == 0 or words[page, move & 63] != 0:
        return
    for index in range(PAGE_MOVES):
        if table.blocked[page, index] | table.flown[page, index]:
            return
    _free_page(table, block, directory, move >> 6)


@inlined
def _prefetch_step(table: Table, conflicts: Conflicts, move: int, tick: int) -> None:
    directory = directory_of(table, tick >> 6)
    for at in range(conflicts.first[move], conflicts.first[move + 1] + 7, 8):
        prefetch(conflicts.entries, at)
    prefetch(table.flown, table.directories[directory, move >> 6] * PAGE_MOVES + (move & 63))
    for near in range(move - 8, move + 9, 8):
        prefetch_word(table, directory, near)


@brief_kernel
def mark(
    whole_table: Table, whole_graph: MoveGraph, all_conflicts: Conflicts, steps: Ints, margin: int, scratch: Scratch
) -> int:
    """PRUNE_GRAPH, for `margin` ticks around every move.

    Marking twice does no harm, so after NEEDS_... the caller grows the table and calls again.
    """
    return mark_steps(borrow(whole_table), borrow(whole_graph), borrow(all_conflicts), steps, margin, borrow(scratch))


@inner
def mark_steps(table: Table, graph: MoveGraph, conflicts: Conflicts, steps: Ints, margin: int, scratch: Scratch) -> int:
    moves = scratch.moves
    for index in range(len(steps) - 1):
        moves[index, 0], moves[index, 1] = reserved_after(graph, steps, index)
        prefetch(conflicts.first, moves[index, 0])
    since = 0
    for index in range(len(steps) - 1):
        since = since if index and moves[index, 0] == moves[index - 1, 0] else index
        ahead = index + LOOK_AHEAD_STEPS
        if ahead < len(steps) - 1 and moves[ahead, 0] >= 0 and not len(conflicts.levels):
            _prefetch_step(table, conflicts, moves[ahead, 0], steps[ahead, 0])
        move = moves[index, 0]
        if move >= 0 and (index + 2 == len(steps) or moves[index + 1, 0] != move):  # A hover is marked in one go.
            first, end = conflicts_of(conflicts, move, scratch.listing)
            need = _mark_move(
                table, move, steps[since, 0] - margin, moves[index, 1] + margin, scratch.listing[first:end]
            )
            if need:
                return need
    return DONE


@inner
def _mark_move(table: Table, move: int, first: int, last: int, entries: Rows) -> int:
    need = _set(table, table.flown, move, first, last)
    directory = directory_of(table, first >> 6)
    for at in range(len(entries)):
        if need:
            break
        other = entries[at]
        page, bit = table.directories[directory, other.move >> 6], (first & 63) + other.offset
        ticks = other.ticks + last - first
        if page and bit >= 0 and bit + ticks <= 64:  # the common case: one word that exists
            table.blocked[page, other.move & 63] |= (2 << (ticks - 1)) - 1 << bit
        else:
            need = _set(table, table.blocked, other.move, first + other.offset, first + other.offset + ticks - 1)
    return need


@inner
def _flown_near(table: Table, conflicts: Conflicts, level: int, footprint: int, block: int, known: Ints) -> int:
    """For real aircraft: the ticks of a block at which any move on a level is flown too near to a footprint."""
    place = footprint * len(conflicts.moves) + level
    line, key = (place + 977 * block) & (REDONE_WORDS - 1), block << 31 | place
    if known[line, 0] != key:
        bits, directory = 0, directory_of(table, block)
        for near in range(conflicts.first_neighbour[footprint], conflicts.first_neighbour[footprint + 1]):
            move = conflicts.moves[level, conflicts.neighbours[near]]
            if move >= 0:
                bits |= table.flown[table.directories[directory, move >> 6], move & 63]
        known[line, 0], known[line, 1] = key, bits
    return int(known[line, 1])


@inlined
def _flown_word(table: Table, move: int, block: int) -> int:
    return int(table.flown[table.directories[directory_of(table, block), move >> 6], move & 63])


@inlined
def _flown_in(table: Table, conflicts: Conflicts, footprint: int, block: int, known: Ints) -> int:
    """Over terrain: which of a footprint's moves are flown near enough to a block to matter, as a bit set."""
    line, key, profiles = (footprint + 977 * block) & (REDONE_WORDS - 1), block << 31 | footprint, conflicts.profiles
    if known[line, 0] != key:
        bits, first, blocks = 0, profiles.first_move[footprint], profiles.longest_ticks + 64 >> 6
        for at in range(first, profiles.first_move[footprint + 1]):
            for other_block in range(block - blocks, block + blocks + 1):
                bits |= (_flown_word(table, profiles.moves[at], other_block) != 0) << at - first
        known[line, 0], known[line, 1] = key, bits
    return int(known[line, 1])


@inner
def _blocked_on_slopes(table: Table, conflicts: Conflicts, move: int, block: int, known: Ints) -> int:
    bits, profiles, row, footprint = 0, conflicts.profiles, conflicts.levels[move], conflicts.footprints[move]
    for near in range(conflicts.first_neighbour[footprint], conflicts.first_neighbour[footprint + 1]):
        flown = _flown_in(table, conflicts, conflicts.neighbours[near], block, known)
        while flown:
            other = profiles.moves[profiles.first_move[conflicts.neighbours[near]] + earliest(flown)]
            flown &= flown - 1
            if may_meet(profiles, row, conflicts.levels[other], near):
                least, ticks = meeting_offsets(profiles, row, conflicts.levels[other], near)
                most = least + ticks - 1
                for blocks_on in range(least >> 6, (most + 63 >> 6) + 1 if ticks > 0 else least >> 6):
                    word = _flown_word(table, other, block + blocks_on)
                    bits |= widened(word, 64 * blocks_on - most, 64 * blocks_on - least)
    return bits


@inner
def _blocked_by_flown(table: Table, conflicts: Conflicts, move: int, block: int, known: Ints) -> int:
    """The ticks of a block at which a move conflicts with a flown one."""
    if len(conflicts.profiles.rows):
        return _blocked_on_slopes(table, conflicts, move, block, known)
    bits, row = 0, conflicts.levels[move] if len(conflicts.levels) else move
    for at in range(conflicts.first[row], conflicts.first[row + 1]):
        other = conflicts.entries[at]
        most = other.offset + other.ticks - 1
        for blocks_on in range(other.offset >> 6, (most + 63 >> 6) + 1):
            if len(conflicts.levels):
                flown = _flown_near(table, conflicts, other.move, conflicts.footprints[move], block + blocks_on, known)
            else:
                flown = _flown_word(table, other.move, block + blocks_on)
            if flown:
                bits |= widened(flown, 64 * blocks_on - most, 64 * blocks_on - other.offset)
    return bits


@kernel
def unmark(
    whole_table: Table, whole_graph: MoveGraph, all_conflicts: Conflicts, steps: Ints, margin: int, scratch: Scratch
) -> None:
    """Undo `mark`, leaving blocked whatever another flight still blocks."""
    table, graph, conflicts, moves = borrow(whole_table), borrow(whole_graph), borrow(all_conflicts), scratch.moves
    for index in range(len(steps) - 1):
        move, last = moves[index, 0], moves[index, 1] = reserved_after(graph, steps, index)
        first, last = steps[index, 0] - margin, last + margin
        for block in range(first >> 6, (last >> 6) + 1 if move >= 0 else first >> 6):
            _keep(table, table.flown, move, block, ~between(first - (block << 6), last - (block << 6)))
    for line in range(len(scratch.redone)):
        scratch.redone[line] = scratch.flown_near[line, 0] = NO_BLOCK
    for index in range(len(steps) - 1):
        if moves[index, 0] < 0:
            continue
        begin, end = conflicts_of(conflicts, moves[index, 0], scratch.listing)
        for at in range(begin, end):
            other = scratch.listing[at]
            first, last = steps[index, 0] - margin + other.offset, moves[index, 1] + margin + other.offset
            for block in range(first >> 6, (last + other.ticks - 1 >> 6) + 1):
                line, word = (other.move + 977 * block) & (REDONE_WORDS - 1), block << 31 | other.move
                if scratch.redone[line] != word:
                    scratch.redone[line] = word
                    bits = _blocked_by_flown(table, conflicts, other.move, block, scratch.flown_near)
                    _keep(table, table.blocked, other.move, block, bits)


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
