"""Returns in RWARE and POSGGym beside scripted types, against the best of those scripts on the same episodes.

It exits with 1 if the planner is below that script anywhere, beyond the interval.
"""

import argparse
import functools
import sys
import time
import warnings

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.harness.selecting import matching
from benchmarks.problems.environment_types import couriers, hunters, senders
from coplayer.support.intervals import half_width

# The game, its step limit and its types.
PROBLEMS = {
    "RWARE, tiny": ("gymnasium:rware:rware-tiny-2ag-v2", 100, couriers),
    "POSGGym's predator-prey": ("posggym:PredatorPrey-v0", 50, hunters),
    "POSGGym's broadcast channel": ("posggym:MultiAccessBroadcastChannel-v0", 20, senders),
}
_PART = 5  # Episodes, which are kept together.


@functools.lru_cache(1)
def population_of(name: str) -> cp.Population:
    source, steps, types = PROBLEMS[name]
    return cp.Population(cp.make(source, max_steps=steps), types())


def played(name: str, method: str, seconds: float, episodes: int, seed: int) -> list[tuple[float, float, float]]:
    """Each episode's return, with the surprises and the seconds a step of them all."""
    population = population_of(name)
    settings = {"seconds": seconds, "clock": time.process_time} if method == "default" else {}
    result = cp.evaluate(population.game, population, method=method, episodes=episodes, seed=seed, **settings)
    return [(each, result.surprises_per_step, result.seconds_per_step) for each in result.returns]


def results(name: str, method: str, options: argparse.Namespace) -> np.ndarray:
    """[return, surprises or seconds; episode]"""
    parts = (
        kept(played, name, method, options.seconds, min(_PART, options.episodes - first), 1000 * options.seed + first)
        for first in range(0, options.episodes, _PART)
    )
    return np.concatenate(list(parts)).T


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--problems", nargs="+", help="only those whose names contain one of these")
    arguments.add_argument("--episodes", type=int, default=50)
    arguments.add_argument("--seconds", type=float, default=0.1)
    arguments.add_argument("--seed", type=int, default=1)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)
    columns = "Environment", "Return", "Best script", "Gain", "Surprises a step", "Seconds a step"
    print_heading(f"{options.episodes} paired episodes, at {options.seconds} s of CPU a step", *columns)
    failed = []
    for name in matching(PROBLEMS, options.problems):
        best = max((results(name, script, options)[0] for script in PROBLEMS[name][2]()), key=np.mean)
        ours, surprises, seconds = results(name, "default", options)
        gains, costs = ours - best, (f"{surprises.mean():.3f}", f"{seconds.mean():.3f}")
        print_row(name, interval(ours, 2), interval(best, 2), difference(gains, 2), *costs)
        failed += [name] * bool(gains.mean() < -half_width(gains))
    sys.exit(f"The planner is below the best script in: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
