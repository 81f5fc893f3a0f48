"""The planner in the built-in games, beside the types that come with them."""

import argparse

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.harness.selecting import matching
from benchmarks.harness.tasks import TASKS, Task

BUILT_IN = TASKS | {name: Task(name, 0, name, {}) for name in ("foraging", "rock-paper-scissors", "intercept")}
METHODS = "default", "meta-policy", "best-response"


def returns_of(name: str, method: str, episodes: int, seconds: float) -> tuple[float, ...]:
    task = BUILT_IN[name]
    settings = {"agent": task.agent, "episodes": episodes, "seconds": seconds}
    return cp.evaluate(cp.make(task.game), seed=1, method=method, **settings).returns


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--tasks", nargs="+", help="only those whose names contain one of these")
    arguments.add_argument("--episodes", type=int, default=100)
    arguments.add_argument("--seconds", type=float, default=0.01)
    options = arguments.parse_args()
    title = f"Mean return over {options.episodes} paired episodes, at {options.seconds} s a step"
    print_heading(title, "Task", *(f"`{each}`" for each in METHODS), *(f"Gain over `{each}`" for each in METHODS[1:]))
    for name in matching(BUILT_IN, options.tasks):
        returns = np.array([kept(returns_of, name, method, options.episodes, options.seconds) for method in METHODS])
        jump = BUILT_IN[name].jump
        gains = (difference(each, jump=jump) for each in returns[0] - returns[1:])
        print_row(name, *(interval(each, jump=jump) for each in returns), *gains)


if __name__ == "__main__":
    main()
