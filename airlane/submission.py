"""Sends a file of orders to a USS, several at a time."""

import threading
import time
from collections.abc import Iterator, Sequence
from queue import SimpleQueue

from core.formats.flights import FlightRecord
from core.formats.orders import Entry
from operator_client import Agent
from operator_client.records import answer_entry


class Submission:
    """Orders leave in file order, and those that share an id leave one after the other."""

    def __init__(self, agent: Agent, entries: Sequence[Entry], *, concurrency: int = 1, operator: str = "") -> None:
        self._agent = agent
        self._entries = entries
        self._concurrency = concurrency
        self._operator = operator
        self.latencies_s: list[float] = []
        """From taking up each readable order to its answer, local planning and all its cases included."""

    def run(self) -> Iterator[FlightRecord]:
        """Each answer as it arrives. A failure is raised once the calls under way have given their answers."""
        if self._concurrency == 1:
            yield from map(self._answer, self._entries)
            return
        by_id: dict[str, list[Entry]] = {}
        for entry in self._entries:
            by_id.setdefault(entry.id, []).append(entry)
        waiting = list(reversed(by_id.values()))
        lock = threading.Lock()
        answers: SimpleQueue[FlightRecord | None] = SimpleQueue()
        failures: list[Exception] = []

        def take() -> list[Entry] | None:
            with lock:
                return waiting.pop() if waiting and not failures else None

        def work() -> None:
            try:
                while entries := take():
                    for entry in entries:
                        answers.put(self._answer(entry))
            except Exception as error:
                failures.append(error)
            finally:
                answers.put(None)

        workers = min(self._concurrency, len(waiting))
        try:
            for _ in range(workers):
                threading.Thread(target=work, daemon=True).start()
            for _ in range(workers):
                yield from iter(answers.get, None)
        finally:
            with lock:
                waiting.clear()
        if failures:
            raise failures[0]

    def _answer(self, entry: Entry) -> FlightRecord:
        began_s = time.perf_counter()
        record = answer_entry(self._agent, entry, operator=self._operator)
        if entry.order is not None:
            self.latencies_s.append(time.perf_counter() - began_s)
        return record
