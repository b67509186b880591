"""Owns the reservation table's memory."""

from collections.abc import Iterable
from copy import copy

import numpy as np

from core.airspace.airspace import Airspace
from core.arrays import Ints, Rows
from core.flights import Steps
from core.limits import MAX_TIME_MARGIN_S
from core.planning.preemption import Preemption
from core.planning.search import table
from core.planning.search.table import PAGE_MOVES, Scratch, Table

FIRST_PAGES, MORE_PAGES = 256, 4096
SMALL_TABLE_PAGES, ROOM_PAGES = 4096, 2**19
"""A table that is no longer small gets room to grow in place, since copying it would stop the USS for a moment.

The system gives that room memory only as it is used.
"""
LONG_STEPS, PIECE_STEPS, PIECE_PAGES = 1024, 64, 4096
"""A long path is marked and released in pieces, and the table copied in pieces, with a preemption point before each."""


class Reservations:
    """The moves that booked flights fly and block. Memory follows the traffic, and is reused once it has passed."""

    def __init__(self, airspace: Airspace, preemption: Preemption | None = None) -> None:
        self._airspace, self._preemption = airspace, preemption or Preemption()
        self._scratch: Scratch | None = None
        self._kept_ticks = 2 * airspace.longest_move_ticks + airspace.tick_from(MAX_TIME_MARGIN_S)
        self._oldest_block: int | None = None
        self._oldest_needed = 0
        self._snapshots: set[Reservations] = set()
        """Those that are reading the table's arrays."""
        columns = -(-len(airspace.graph.moves) // PAGE_MOVES)
        self.table = Table(
            counts=np.zeros(1, table.COUNTS),
            blocks=np.zeros(0, np.int64),
            block_directories=np.zeros(0, np.int64),
            recent=np.full((table.RECENT_BLOCKS, 2), table.NO_BLOCK),
            directories=np.zeros((1, columns), np.int32),
            pages_used=np.zeros(1, np.int64),
            blocked=np.zeros((1, PAGE_MOVES), np.int64),
            flown=np.zeros((1, PAGE_MOVES), np.int64),
            free_pages=np.zeros(1, np.int32),
        )
        self._room = self.table.blocked, self.table.flown
        """The arrays whose first rows are the table's pages."""

    def reserve(self, steps: Steps, margin_ticks: int) -> None:
        """Book steps that the search or the validation has found free."""
        graph, conflicts, scratch = self._airspace.graph, self._airspace.conflicts, self.scratch_for(len(steps))
        for piece in self._pieces(steps):
            self._preemption.point()
            while need := table.mark(self.table, graph, conflicts, piece, margin_ticks, scratch):
                if need == table.NEEDS_PAGES:
                    self._add_pages()
                else:
                    self.table = _more_directories(self.table)

    def release(self, steps: Steps, margin_ticks: int) -> None:
        if len(steps) < 2:
            return
        if self._snapshots:
            self._move(len(self.table.blocked))
        graph, conflicts, scratch = self._airspace.graph, self._airspace.conflicts, self.scratch_for(len(steps))
        for piece in self._pieces(steps):
            self._preemption.point()
            table.unmark(self.table, graph, conflicts, piece, margin_ticks, scratch)

    def forget(self, tick: int) -> None:
        """Drop what can no longer conflict with a move begun at `tick` or later, with any time margin."""
        oldest_needed = tick - self._kept_ticks
        for snapshot in tuple(self._snapshots):  # Each keeps what was there when it was taken.
            oldest_needed = min(oldest_needed, snapshot._oldest_needed)
        self._oldest_needed = tick - self._kept_ticks
        if oldest_needed >> 6 != self._oldest_block:
            self._oldest_block = oldest_needed >> 6
            table.drop_before(self.table, oldest_needed)

    def clear(self) -> None:
        """Release everything at once."""
        table.drop_before(self.table, np.iinfo(np.int64).max)

    def snapshot(self) -> "Reservations":
        """For another thread to search, until its `end_snapshot`. It has all that is reserved now, and may gain more.

        Bookings only set bits in the pages that both share, so a search that sees some of them still rules out nothing
        that is possible. The pages are copied only before a release, and when they run out of room.
        """
        frozen, now = copy(self), self.table
        own = {name: getattr(now, name).copy() for name in ("counts", "blocks", "block_directories", "recent")}
        frozen.table = now._replace(blocked=self._room[0], flown=self._room[1], **own)
        self._snapshots.add(frozen)
        return frozen

    def end_snapshot(self) -> None:
        self._snapshots.discard(self)

    @property
    def bytes_in_use(self) -> int:
        blocks, free_pages = self.table.counts[0].tolist()
        pages = len(self.table.blocked) - 1 - free_pages
        return int(blocks * self.table.directories[0].nbytes + 2 * pages * self.table.blocked[0].nbytes)

    @property
    def bytes_allocated(self) -> int:
        return sum(array.nbytes for array in self.table)

    def blocked_from(self, tick: int) -> Ints:
        """Sorted rows of (tick, move) for all that is blocked from `tick` on, to compare one table with another."""
        found = [np.empty((0, 2), np.int64)]
        count = self.table.counts["blocks"][0]
        for block, directory in zip(self.table.blocks[:count], self.table.block_directories[:count], strict=True):
            words = self.table.blocked[self.table.directories[directory]].reshape(-1)
            moves = np.flatnonzero(words)
            bits, index = np.nonzero((words[moves] >> np.arange(64)[:, None]) & 1)
            found.append(np.column_stack([block * 64 + bits, moves[index]]))
        blocked = np.concatenate(found)
        return blocked[blocked[:, 0] >= tick]

    @staticmethod
    def is_long(steps: Steps) -> bool:
        """Whether reserving or releasing them should leave turns to others."""
        return len(steps) >= LONG_STEPS

    def _pieces(self, steps: Steps) -> Iterable[Steps]:
        """Each begins with the last step of the one before."""
        if not (self._preemption.is_on and self.is_long(steps)):
            return (steps,)
        return (steps[first : first + PIECE_STEPS + 1] for first in range(0, len(steps) - 1, PIECE_STEPS))

    def _add_pages(self) -> None:
        count = len(self.table.blocked)
        added = min(max(FIRST_PAGES, count), MORE_PAGES)
        if count + added > len(self._room[0]):
            self._move(count + added)
        free_pages = np.zeros(count + added, np.int32)
        free_pages[:added] = np.arange(count + added - 1, count - 1, -1)
        blocked, flown = (room[: count + added] for room in self._room)
        self.table = self.table._replace(blocked=blocked, flown=flown, free_pages=free_pages)
        self.table.counts["free_pages"] = added

    def _move(self, pages: int) -> None:
        """Copy the table to where it has room for so many pages, and leave the old one to the snapshots."""
        old, count = self.table, len(self.table.blocked)
        shape = pages if pages <= SMALL_TABLE_PAGES else max(ROOM_PAGES, 2 * pages), PAGE_MOVES
        self._room = blocked, flown = np.zeros(shape, np.int64), np.zeros(shape, np.int64)
        for first in range(0, count, PIECE_PAGES):
            self._preemption.point()
            piece = slice(first, min(first + PIECE_PAGES, count))
            blocked[piece], flown[piece] = old.blocked[piece], old.flown[piece]
        others = {name: array.copy() for name, array in old._asdict().items() if name not in ("blocked", "flown")}
        self.table, self._snapshots = Table(blocked=blocked[:count], flown=flown[:count], **others), set()

    def scratch_for(self, steps: int) -> Scratch:
        if self._scratch is None:
            self._scratch = Scratch(
                moves=np.empty((0, 2), np.int64),
                listing=self._airspace.conflicts.new_listing(),
                redone=np.empty(table.REDONE_WORDS, np.int64),
                flown_near=np.empty((table.REDONE_WORDS, 2), np.int64),
            )
        if steps > len(self._scratch.moves):
            self._scratch = self._scratch._replace(moves=np.empty((2 * steps, 2), np.int64))
        return self._scratch


def _extended(array: Rows, rows: int) -> Rows:
    larger = np.zeros((len(array) + rows, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def _more_directories(old: Table) -> Table:
    count = len(old.directories)
    added = max(8, count)
    return old._replace(
        blocks=_extended(old.blocks, added),
        block_directories=np.concatenate([old.block_directories, np.arange(count, count + added)]),
        directories=_extended(old.directories, added),
        pages_used=_extended(old.pages_used, added),
    )
