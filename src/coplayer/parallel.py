"""Running numbered jobs on several processes."""

import os
import pickle
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import cloudpickle

from coplayer.errors import CoplayerError, InputError

Job = TypeVar("Job")
Result = TypeVar("Result")
Progress = Callable[[int, int], None]
"""Told how many jobs are finished, and how many there are."""

_work: Callable[[Any], Any]


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def run_jobs(work: Callable[[Job], Result], jobs: Sequence[Job], workers: int) -> Iterator[Result]:
    """Yield `work(job)` for each job, in order. A worker receives `work` once, so its caches last between jobs."""
    if min(workers, len(jobs)) <= 1:
        yield from map(work, jobs)
        return

    # Unlike multiprocessing, loky does not run the caller's script again in each worker.
    import loky

    try:
        packed = cloudpickle.dumps(work)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(f"The game or a policy cannot be sent to other processes ({error}). Use 1 worker.") from error
    pool = loky.ProcessPoolExecutor(min(workers, len(jobs)), initializer=_receive, initargs=(packed,))
    try:
        futures = [pool.submit(_run, job) for job in jobs]
        for future in futures:
            yield future.result()
    except loky.BrokenProcessPool as error:
        raise CoplayerError("A worker process died, perhaps for lack of memory. Use fewer workers.") from error
    finally:
        pool.shutdown(kill_workers=True)


def _receive(packed: bytes) -> None:
    global _work
    sys.stdout = sys.stderr  # What a user's game prints must not mix with the caller's own output.
    _work = cloudpickle.loads(packed)


def _run(job: Any) -> Any:
    return _work(job)
