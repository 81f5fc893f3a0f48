"""Returns in RWARE and POSGGym beside scripted types, against the best of those scripts on the same episodes.

It exits with 1 if the planner is below that script anywhere, beyond the interval.
"""

import argparse
import sys
import time
import warnings

import numpy as np

import coplayer as cp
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
        source, steps, types = PROBLEMS[name]
        game = cp.make(source, max_steps=steps)
        population, alike = cp.Population(game, types()), {"episodes": options.episodes, "seed": options.seed}
        best = max((cp.evaluate(game, population, method=script, **alike).returns for script in types()), key=np.mean)
        ours = cp.evaluate(game, population, seconds=options.seconds, clock=time.process_time, **alike)
        gains = np.subtract(ours.returns, best)
        costs = f"{ours.surprises_per_step:.3f}", f"{ours.seconds_per_step:.3f}"
        print_row(name, interval(ours.returns, 2), interval(best, 2), difference(gains, 2), *costs)
        failed += [name] * bool(gains.mean() < -half_width(gains))
    sys.exit(f"The planner is below the best script in: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
