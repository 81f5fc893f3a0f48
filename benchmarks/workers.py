"""How much faster a study runs on two workers than on one, locally and on Dask."""

import argparse
import contextlib
import tempfile
import time

from distributed import LocalCluster
from tasks import print_heading, print_row

import coplayer as cp

STUDY = {"game": "driving", "simulations": 1000, "figures": "returns"}  # So that every run does the same work.


def seconds(episodes: int, workers: int, uses_dask: bool) -> float:
    """Of the whole call, with loading and the workers' first steps. The cluster is running already."""
    with contextlib.ExitStack() as stack:
        options = {"workers": workers}
        if uses_dask:
            local = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
            }
            cluster = stack.enter_context(LocalCluster(n_workers=workers, threads_per_worker=1, **local))
            options = {"scheduler": cluster.scheduler_address}
        started = time.perf_counter()
        cp.run_experiment(STUDY, stack.enter_context(tempfile.TemporaryDirectory()), episodes=episodes, **options)
        return time.perf_counter() - started


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--episodes", type=int, default=300)
    episodes = arguments.parse_args().episodes
    seconds(1, 1, uses_dask=False)  # Compiles.
    print_heading(f"Seconds for {episodes} episodes", "", "One worker", "Two", "Ratio")
    for name, uses_dask in (("Local", False), ("Dask", True)):
        one, two = (seconds(episodes, workers, uses_dask) for workers in (1, 2))
        print_row(name, f"{one:.1f}", f"{two:.1f}", f"{one / two:.2f}")


if __name__ == "__main__":
    main()
