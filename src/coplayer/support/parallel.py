"""Running numbered jobs on several processes."""

import functools
import io
import multiprocessing
import os
import pickle
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

import cloudpickle

from coplayer.errors import CoplayerError, InputError
from coplayer.support.checks import whole_number

Job = TypeVar("Job")
Result = TypeVar("Result")
Progress = Callable[[int, int], None]
"""Told how many jobs are finished, and how many there are."""

_MOST_WORKERS, _JOBS_AHEAD = 1024, 256
_WATCH_SECONDS = 1.0
UNFAIR_SECONDS = "So each planner gets less than its budget in seconds, and plays worse than it would alone."

_packed: bytes
_work: Callable[[Any], Any] | None = None


def checked_workers(workers: Any, what: str = "workers") -> int | None:
    return None if workers is None else whole_number(what, workers, 1, _MOST_WORKERS)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def warn_if_crowded(planners: int) -> None:
    """For so many at once, under a budget in seconds."""
    if planners > core_count():
        cause = f"{planners} workers share {core_count()} cores."
        warnings.warn(f"{cause} {UNFAIR_SECONDS} Use fewer workers, or a budget of simulations.", stacklevel=4)


def run_jobs(work: Callable[[Job], Result], jobs: Sequence[Job], workers: int) -> Iterator[Result]:
    """Yield `work(job)` for each job, in order. A worker receives `work` once, so its caches last between jobs."""
    workers = min(workers, len(jobs))
    if workers <= 1 or multiprocessing.current_process().daemon:  # Another pool's worker may start no processes.
        yield from map(work, jobs)
        return

    import loky

    pool = new_pool(workers, _receive, packed(work, "Use 1 worker."))
    try:
        waiting = (pool.submit(_run, job) for job in jobs)
        futures = deque(islice(waiting, _JOBS_AHEAD * workers))
        while futures:
            yield futures.popleft().result()
            futures.extend(islice(waiting, 1))
    except loky.BrokenProcessPool as error:
        raise CoplayerError("A worker process died, perhaps for lack of memory. Use fewer workers.") from error
    finally:
        pool.shutdown(kill_workers=True)


def new_pool(workers: int, set_up: Callable[..., object], *arguments: Any) -> Any:
    """Unlike multiprocessing, loky does not run the caller's script again in each worker."""
    import loky

    lenient = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}  # It would take a growing search tree for a leak.
    beginning = os.getpid(), set_up, *arguments
    return loky.ProcessPoolExecutor(workers, initializer=_begin_worker, initargs=beginning, env=lenient)


def _begin_worker(parent: int, set_up: Callable[..., object], *arguments: Any) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    sys.stdout = sys.stderr  # What a user's game prints must not mix with the caller's own output.
    if os.name == "posix":  # On Windows a launcher may stand between them. Here the parent may be dead already.
        threading.Thread(target=end_with_parent, daemon=True).start()
    set_up(*arguments)


def packed(thing: Any, remedy: str) -> bytes:
    """For `pickle.loads` in another process."""
    file = io.BytesIO()
    try:
        _Pickler(file).dump(thing)
    except Exception as error:  # Pickling raises all kinds.
        raise InputError(f"The game or a policy cannot be sent to other processes ({error}). {remedy}") from error
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        """A function with `lru_cache` would go by name, even from a script that no worker can import."""
        if type(thing) is functools._lru_cache_wrapper:
            module = getattr(thing, "__module__", None)
            if module == "__main__" or module in cloudpickle.list_registry_pickle_by_value():
                parameters = thing.cache_parameters()
                return _forwarder, (parameters,), (thing.__wrapped__,), None, None, _aim
        return super().reducer_override(thing)


def _forwarder(parameters: dict[str, Any]) -> Any:
    """The function itself comes later, because it may refer to its own wrapper."""

    def forward(*arguments: Any, **keywords: Any) -> Any:
        return cached.__wrapped__(*arguments, **keywords)

    cached = functools.lru_cache(**parameters)(forward)
    return cached


def _aim(cached: Any, state: tuple[Any]) -> None:
    (cached.__wrapped__,) = state


def _receive(work: bytes) -> None:
    global _packed
    _packed = work


def _run(job: Any) -> Any:
    global _work
    _work = _work or pickle.loads(_packed)  # Here an error reaches the caller. In `_receive` it would end the worker.
    return _work(job)
