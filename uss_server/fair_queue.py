"""A bounded queue that keeps arrival order, and shares the taker's time fairly once it is overloaded."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Generic, TypeVar

Item = TypeVar("Item")

OVERLOAD_DEPTH = 16
OVERLOAD_WAIT_S = 0.05
BACKLOG, BACKLOG_S = 8, 1.0
"""An owner has a backlog while this many of its items wait, and for this long after."""
BATCH_S = 0.03
"""A batch takes no more jobs once it is this old: those decided so far are waiting for their answers."""
SHORT_BATCH_S, SHORT_FOR_S = 0.002, 2.0
"""The same for a backlog's jobs, for a while after another with no backlog was served."""
FLOOD_DEPTH, FLOOD_SHORT_FOR_S = 64, 60.0
"""A longer while, for a deeper backlog. With long batches it would wait inside gRPC, where nobody can overtake it."""


@dataclass(slots=True)
class _Waiting(Generic[Item]):
    number: int
    since_s: float
    weight: int
    item: Item


@dataclass(slots=True)
class _OwnerQueue(Generic[Item]):
    waiting: deque[_Waiting[Item]] = field(default_factory=deque)
    weight: int = 0
    used_s: float = 0.0
    backlog_until_s: float = 0.0


class FairQueue(Generic[Item]):
    """Each owner's items leave in the order they came. Many threads may put, and one takes.

    The queue is overloaded while it holds more than `OVERLOAD_DEPTH` items or one has waited `OVERLOAD_WAIT_S`.
    The next turn then goes to the owner that has used the least of the taker's time, so slow items buy no advantage.
    """

    def __init__(self, capacity: int, *, clock: Callable[[], float] = time.monotonic) -> None:
        self.depth = 0
        self.took_from_backlog = False
        self._capacity = capacity
        self._clock = clock
        self._weight = 0
        self._lines: dict[Hashable, _OwnerQueue[Item]] = {}
        self._busy: dict[Hashable, _OwnerQueue[Item]] = {}
        self._numbers = count()
        self._fair_share_s = 0.0
        self._is_overloaded = False
        self._lock = threading.Lock()
        self._arrived = threading.Condition(self._lock)
        self._woken = False

    def put(self, owner: Hashable, item: Item, weight: int = 1) -> list[Item]:
        """Returns the items that this leaves no room for: the newest of whoever holds the most, maybe `item`."""
        with self._lock:
            line = self._lines.get(owner) or self._lines.setdefault(owner, _OwnerQueue())
            if not line.waiting:
                self._busy[owner] = line
                line.used_s = max(line.used_s, self._fair_share_s)
            line.waiting.append(_Waiting(next(self._numbers), self._clock(), weight, item))
            line.weight += weight
            self._weight += weight
            self.depth += 1
            refused = []
            while self._weight > self._capacity and self.depth > 1:
                longest = max(self._busy, key=lambda name: (self._busy[name].weight, name == owner))
                refused.append(self._remove(longest, newest=True))
            self._arrived.notify()
            return refused

    def take(self, wait_s: float = 0.0, is_held: Callable[[Item, bool], bool] | None = None) -> Item | None:
        """An item that `is_held`, given whether its owner has a backlog, stays, and so do its owner's later ones."""
        with self._lock:
            ready = self._ready(is_held)
            if wait_s and not ready and not self._woken:
                self._arrived.wait(wait_s)
                ready = self._ready(is_held)
            self._woken = self._woken and not wait_s
            if not ready:
                return None
            busy = self._busy
            owner = min(ready, key=lambda name: busy[name].waiting[0].number) if len(ready) > 1 else ready[0]
            waited_s = self._clock() - busy[owner].waiting[0].since_s
            self._is_overloaded = self.depth > OVERLOAD_DEPTH or waited_s > OVERLOAD_WAIT_S
            if self._is_overloaded:
                if len(ready) > 1:
                    owner = min(ready, key=lambda name: (busy[name].used_s, busy[name].waiting[0].number))
                self._fair_share_s = max(self._fair_share_s, busy[owner].used_s)
            self.took_from_backlog = self._has_backlog(busy[owner])
            return self._remove(owner, newest=False)

    def charge(self, owner: Hashable, seconds: float) -> None:
        """Say how long the taker has just spent on an owner's item. It counts while the queue is overloaded."""
        with self._lock:
            if self._is_overloaded:
                self._lines[owner].used_s += seconds

    def depth_of(self, owner: Hashable) -> int:
        return len(self._lines[owner].waiting)

    def upcoming(self, most: int) -> list[Item]:
        """About `most` items that are likely to be taken next."""
        with self._lock:
            each = max(1, most // max(1, len(self._busy)))
            return [waiting.item for line in self._busy.values() for waiting in islice(line.waiting, each)]

    def wake(self) -> None:
        """End the wait in `take`, or the next one."""
        with self._lock:
            self._woken = True
            self._arrived.notify()

    def _ready(self, is_held: Callable[[Item, bool], bool] | None) -> list[Hashable]:
        if is_held is None:
            return list(self._busy)
        return [name for name, line in self._busy.items() if not is_held(line.waiting[0].item, self._has_backlog(line))]

    def _has_backlog(self, line: _OwnerQueue[Item]) -> bool:
        if len(line.waiting) >= BACKLOG:
            line.backlog_until_s = self._clock() + BACKLOG_S
        return self._clock() < line.backlog_until_s

    def _remove(self, owner: Hashable, *, newest: bool) -> Item:
        line = self._busy[owner]
        waiting = line.waiting.pop() if newest else line.waiting.popleft()
        line.weight -= waiting.weight
        self._weight -= waiting.weight
        self.depth -= 1
        if not line.waiting:
            del self._busy[owner]
        return waiting.item


class BatchTime:
    """Long batches share a commit among many decisions, and short ones let others in between."""

    def __init__(self, depth_of: Callable[[Hashable], int]) -> None:
        self._depth_of = depth_of
        self._served_s: dict[Hashable, float] = {}
        """When each owner was last served with no backlog, the latest last."""

    def limit_s(self, owner: Hashable, now_s: float, *, has_backlog: bool) -> float:
        """Note that a job has been served. Returns the age up to which its batch takes another."""
        if not has_backlog:
            self._served_s.pop(owner, None)
            self._served_s[owner] = now_s
            return BATCH_S
        return BATCH_S if self.is_alone(owner, now_s) else SHORT_BATCH_S

    def is_alone(self, owner: Hashable, now_s: float) -> bool:
        """For an owner with a backlog: whether no other that has none has been served lately."""
        other_s = next((at_s for other, at_s in reversed(self._served_s.items()) if other != owner), -math.inf)
        return now_s >= other_s + (FLOOD_SHORT_FOR_S if self._depth_of(owner) > FLOOD_DEPTH else SHORT_FOR_S)
