"""Compiling ahead of time, for a few sizes of batch, with a progress bar and JAX's persistent cache."""

import bisect
import functools
import multiprocessing
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from coplayer.native.cache import cache_folder
from coplayer.native.compiler import Array
from coplayer.support.progress import progress_bar

_LEAST_CACHED_SECONDS = 0.1  # JAX's own limit of a second would leave out most networks.


class Job(NamedTuple):
    """A function, and arguments of the shapes that it will get."""

    function: Callable[..., Any]
    arguments: Sequence[Any]


def compile_all(title: str, jobs: Sequence[Job]) -> list[Any]:
    """The compiled functions. Unlike jitted ones, they can never compile again.

    None is called here, because a state of zeros may never leave an environment's loop.
    """
    _use_persistent_cache()
    with progress_bar(f"Compiling {title}") as show:
        report = show if multiprocessing.parent_process() is None else lambda done, total: None  # Bars would clash.
        programs: list[Any] = []
        for function, arguments in jobs:
            lowered = jax.jit(function).lower(*arguments)
            report(len(programs), len(jobs))  # Only now, since a function that cannot be traced needs no bar.
            programs.append(lowered.compile())
        report(len(jobs), len(jobs))
    return programs


def batch_jobs(function: Callable[..., Any], sizes: Sequence[int], row: bytes, *shared: Any) -> list[Job]:
    """A job for each size of batch. `function` takes a row like this one, and then the shared arguments."""
    batched = jax.vmap(function, (0, *(None for _ in shared)))
    return [Job(batched, (np.tile(np.frombuffer(row, np.uint8), (size, 1)), *shared)) for size in sizes]


def run_batches(programs: Sequence[Any], sizes: Sequence[int], rows: Array, *shared: Any) -> Array:
    """The results [row, byte] for any number of rows, from the programs of `batch_jobs`."""
    results = []
    for first in range(0, len(rows), sizes[-1]):
        part = rows[first : first + sizes[-1]]
        choice = bisect.bisect_left(sizes, len(part))
        padded = np.empty((sizes[choice], rows.shape[1]), np.uint8)
        padded[: len(part)] = part
        padded[len(part) :] = part[0]  # A row of zeros may be no state, and might never leave a loop.
        results.append(np.asarray(programs[choice](padded, *shared))[: len(part)])
    return results[0] if len(results) == 1 else np.concatenate(results)


@functools.cache
def _use_persistent_cache() -> None:
    """Give JAX a folder beside our own machine code, unless the user has given it one."""
    folder = cache_folder(__name__)
    if folder is not None and jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(folder.parent / "jax"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _LEAST_CACHED_SECONDS)
