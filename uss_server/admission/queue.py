"""The queue in front of the writer: first come, first served until it is overloaded, then fair."""

import threading
import time
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from itertools import count, islice
from typing import Generic, TypeVar

Item = TypeVar("Item")

OVERLOAD_DEPTH = 64
OVERLOAD_WAIT_S = 0.5


@dataclass(slots=True)
class _Waiting(Generic[Item]):
    number: int
    since_s: float
    weight: int
    item: Item


@dataclass(slots=True)
class _Line(Generic[Item]):
    waiting: deque[_Waiting[Item]] = field(default_factory=deque)
    weight: int = 0
    used_s: float = 0.0


class FairQueue(Generic[Item]):
    """Each owner's items leave in the order they came. Many threads may put, and one takes.

    The queue is overloaded while it holds more than `OVERLOAD_DEPTH` items or one has waited `OVERLOAD_WAIT_S`.
    The next turn then goes to the owner that has used the least of the taker's time, so slow items buy no advantage.
    """

    def __init__(self, capacity: int, *, clock: Callable[[], float] = time.monotonic) -> None:
        self.depth = 0
        self._capacity = capacity
        self._clock = clock
        self._weight = 0
        self._lines: dict[Hashable, _Line[Item]] = {}
        self._busy: dict[Hashable, _Line[Item]] = {}
        self._numbers = count()
        self._fair_share_s = 0.0
        self._payer: _Line[Item] | None = None
        self._lock = threading.Lock()
        self._arrived = threading.Condition(self._lock)
        self._interrupted = False

    def put(self, owner: Hashable, item: Item, weight: int = 1) -> list[Item]:
        """Returns the items that this leaves no room for: the newest of whoever holds the most, maybe `item`."""
        with self._lock:
            line = self._lines.get(owner) or self._lines.setdefault(owner, _Line())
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

    def take(self, wait_s: float = 0.0) -> Item | None:
        with self._lock:
            if wait_s and not self.depth and not self._interrupted:
                self._arrived.wait(wait_s)
            self._payer = None
            if not self.depth:
                return None
            busy = self._busy
            owner = min(busy, key=lambda name: busy[name].waiting[0].number)
            if self.depth > OVERLOAD_DEPTH or self._clock() - busy[owner].waiting[0].since_s > OVERLOAD_WAIT_S:
                owner = min(busy, key=lambda name: (busy[name].used_s, busy[name].waiting[0].number))
                self._payer = busy[owner]
                self._fair_share_s = self._payer.used_s
            return self._remove(owner, newest=False)

    def charge(self, seconds: float) -> None:
        """Say how long the item just taken took."""
        with self._lock:
            if self._payer is not None:
                self._payer.used_s += seconds

    def upcoming(self, most: int) -> list[Item]:
        """About `most` items that are likely to be taken next."""
        with self._lock:
            each = max(1, most // max(1, len(self._busy)))
            return [waiting.item for line in self._busy.values() for waiting in islice(line.waiting, each)]

    def interrupt(self) -> None:
        """From now on `take` never waits."""
        with self._lock:
            self._interrupted = True
            self._arrived.notify()

    def _remove(self, owner: Hashable, *, newest: bool) -> Item:
        line = self._busy[owner]
        waiting = line.waiting.pop() if newest else line.waiting.popleft()
        line.weight -= waiting.weight
        self._weight -= waiting.weight
        self.depth -= 1
        if not line.waiting:
            del self._busy[owner]
        return waiting.item
