"""The planner against each fixed policy in Jumanji's level-based foraging, on the same fields and partners."""

import argparse
import time

import numpy as np

import coplayer as cp
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.problems.jax_types import foragers


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--episodes", type=int, default=100)
    arguments.add_argument("--seconds", type=float, default=0.1)
    arguments.add_argument("--max-steps", type=int, default=20)
    arguments.add_argument("--seed", type=int, default=1)
    options = arguments.parse_args()
    game = cp.make("jumanji:LevelBasedForaging-v0", time_limit=options.max_steps)
    population = cp.Population(game, foragers())
    shared = {"episodes": options.episodes, "seed": options.seed}
    planned = cp.evaluate(game, population, seconds=options.seconds, clock=time.process_time, **shared)
    title = f"Returns in {options.episodes} episodes of at most {options.max_steps} steps"
    print_heading(title, "Agent", "Return", "Steps", "The planner's gain")
    print_row(f"The planner, at {options.seconds} s", interval(planned.returns), f"{planned.steps_per_episode:.1f}", "")
    for name, policy in population.policies.items():
        fixed = cp.evaluate(game, population, method=policy, **shared)
        gain = difference(np.subtract(planned.returns, fixed.returns))
        print_row(f"`{name}`", interval(fixed.returns), f"{fixed.steps_per_episode:.1f}", gain)
    print(f"\n{planned.surprises_per_step:.3f} surprises and {planned.seconds_per_step:.3f} s a step.")


if __name__ == "__main__":
    main()
