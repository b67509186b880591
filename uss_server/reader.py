"""Runs reads on their own threads, so that they wait neither for the writer nor for each other's operator."""

import asyncio
import queue
import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from sqlalchemy import Connection

from uss_server.store.database import Database
from uss_server.store.errors import DatabaseError

Result = TypeVar("Result")

TIMEOUT_S = 10.0
READS_PER_OWNER = 2


class Reader:
    """Its threads are daemons, unlike an executor's: a database that hangs must not keep the process from ending."""

    def __init__(self, database: Database, *, threads: int, timeout_s: float = TIMEOUT_S) -> None:
        self._database = database
        self._timeout_s = timeout_s
        self._work: queue.SimpleQueue[tuple[Future[Any], Callable[[Connection], Any]] | None] = queue.SimpleQueue()
        self._turns: defaultdict[str, asyncio.Semaphore] = defaultdict(lambda: asyncio.Semaphore(READS_PER_OWNER))
        self._threads = [threading.Thread(target=self._run, name="airlane-reader", daemon=True) for _ in range(threads)]
        for thread in self._threads:
            thread.start()

    async def read(self, owner: str, query: Callable[[Connection], Result]) -> Result:
        async with self._turns[owner]:
            future: Future[Result] = Future()
            self._work.put((future, query))
            try:
                async with asyncio.timeout(self._timeout_s):
                    return await asyncio.wrap_future(future)
            except TimeoutError:
                raise DatabaseError(f"database {self._database.name}: no answer in {self._timeout_s:g} s") from None

    def close(self) -> None:
        for _ in self._threads:
            self._work.put(None)
        for thread in self._threads:
            thread.join(0.5)

    def _run(self) -> None:
        while work := self._work.get():
            future, query = work
            if future.set_running_or_notify_cancel():
                try:
                    with self._database.connect() as connection:
                        result = query(connection)
                except Exception as error:
                    future.set_exception(error)
                else:
                    future.set_result(result)
