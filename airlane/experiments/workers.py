"""Spreads trials over local processes or a Dask cluster, and yields each as it finishes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from typing import Any, TypeAlias

from airlane.experiments.results import Outcome
from airlane.experiments.studies import Trial
from airlane.experiments.trial import run_trial
from core.errors import AirlaneError, InvalidInput

Finished: TypeAlias = Generator[tuple[Trial, Outcome], None, None]
"""Closing it stops the trials that are left."""
CONNECT_TIMEOUT_S = 10.0


def run_locally(map_bytes: bytes, trials: Sequence[Trial], *, jobs: int) -> Finished:
    if min(jobs, len(trials)) <= 1:
        yield from (run_trial(map_bytes, trial) for trial in trials)
        return
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(min(jobs, len(trials)), multiprocessing.get_context("spawn"), _follow_parent) as pool:
        try:
            for future in as_completed([pool.submit(run_trial, map_bytes, trial) for trial in trials]):
                yield future.result()
        except BaseException as error:
            # The pool itself would wait for the trials under way, which can take many minutes.
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
            if isinstance(error, BrokenExecutor):
                raise AirlaneError("a worker process died; run the command again, perhaps with fewer --jobs") from error
            raise


def run_on_dask(
    map_bytes: bytes, trials: Sequence[Trial], *, scheduler: str, timeout_s: float = CONNECT_TIMEOUT_S
) -> Finished:
    """The cluster's workers need the same version of Airlane installed, and nothing else from this machine."""
    dask = _import_dask()
    try:
        client = dask.Client(scheduler, timeout=timeout_s, set_as_default=False)
    except ValueError as error:
        raise InvalidInput("scheduler", f"{scheduler!r} is not an address such as tcp://HOST:8786") from error
    except OSError as error:
        raise AirlaneError(f"no Dask scheduler answers at {scheduler} ({error})") from error
    with client:
        # A task of its own rather than scattered data, so that it is made again if its worker is lost.
        shared_map = client.submit(bytes, map_bytes)
        futures = [client.submit(run_trial, shared_map, trial, pure=False) for trial in trials]
        try:
            for future in dask.as_completed(futures, loop=client.loop):
                yield future.result()
        except (dask.KilledWorker, dask.CancelledError) as error:
            raise AirlaneError(f"the Dask cluster lost a trial; run the command again to resume ({error})") from error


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
