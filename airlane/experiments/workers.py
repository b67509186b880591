"""Spreads trials over local processes or a Dask cluster, and yields each as it finishes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, TypeAlias

from airlane.experiments.results import Outcome
from airlane.experiments.studies import Trial
from airlane.experiments.trial import run_trial
from core.errors import AirlaneError, InvalidInput

CONNECT_TIMEOUT_S = 10.0


class WorkerJob(NamedTuple):
    """`function(shared, task)`. A cluster is sent each distinct `shared` once."""

    function: Callable[[bytes, Any], Any]
    shared: bytes
    task: Any


RunJobs: TypeAlias = Callable[[Sequence[WorkerJob]], Iterator[tuple[int, Any]]]
"""Yields each job's index and result as it finishes."""
Finished: TypeAlias = Generator[tuple[Trial, Outcome], None, None]
"""Closing it stops the trials that are left."""


def run_locally(map_bytes: bytes, trials: Sequence[Trial], *, jobs: int) -> Finished:
    return _run_trials(local_workers(min(jobs, len(trials))), map_bytes, trials)


def run_on_dask(
    map_bytes: bytes, trials: Sequence[Trial], *, scheduler: str, timeout_s: float = CONNECT_TIMEOUT_S
) -> Finished:
    return _run_trials(dask_workers(scheduler, timeout_s), map_bytes, trials)


@contextmanager
def local_workers(count: int) -> Iterator[RunJobs]:
    """The processes last from one batch of jobs to the next."""
    if count <= 1:
        yield lambda jobs: enumerate(function(shared, task) for function, shared, task in jobs)
        return
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent) as pool:

        def run(jobs: Sequence[WorkerJob]) -> Iterator[tuple[int, Any]]:
            futures = {pool.submit(*job): index for index, job in enumerate(jobs)}
            return ((futures[future], future.result()) for future in as_completed(futures))

        try:
            yield run
        except BaseException as error:
            # The pool itself would wait for the trials under way, which can take many minutes.
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            if isinstance(error, BrokenExecutor):
                raise AirlaneError("a worker process died; run the command again, perhaps with fewer --jobs") from error
            raise


@contextmanager
def dask_workers(scheduler: str, timeout_s: float = CONNECT_TIMEOUT_S) -> Iterator[RunJobs]:
    """The cluster's workers need the same version of Airlane installed, and nothing else from this machine."""
    dask = _import_dask()
    try:
        client = dask.Client(scheduler, timeout=timeout_s, set_as_default=False)
    except ValueError as error:
        raise InvalidInput("scheduler", f"{scheduler!r} is not an address such as tcp://HOST:8786") from error
    except OSError as error:
        raise AirlaneError(f"no Dask scheduler answers at {scheduler} ({error})") from error
    sent: dict[bytes, Any] = {}

    def run(jobs: Sequence[WorkerJob]) -> Iterator[tuple[int, Any]]:
        # A task of its own rather than scattered data, so that it is made again if its worker is lost.
        sent.update({shared: client.submit(bytes, shared) for shared in {job.shared for job in jobs} - sent.keys()})
        futures = {client.submit(x.function, sent[x.shared], x.task, pure=False): at for at, x in enumerate(jobs)}
        return ((futures[future], future.result()) for future in dask.as_completed(futures, loop=client.loop))

    with client:
        try:
            yield run
        except (dask.KilledWorker, dask.CancelledError) as error:
            raise AirlaneError(f"the Dask cluster lost a trial; run the command again to resume ({error})") from error


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _run_trials(workers: AbstractContextManager[RunJobs], map_bytes: bytes, trials: Sequence[Trial]) -> Finished:
    with workers as run:
        for _, finished in run([WorkerJob(run_trial, map_bytes, trial) for trial in trials]):
            yield finished


def _import_dask() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise AirlaneError("--scheduler needs Dask: install Airlane with its extra, airlane[dask]") from error
    return distributed


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
