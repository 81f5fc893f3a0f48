"""Discounted returns on the field's standard problems, with default settings and no trained search policy."""

import argparse
import functools
import runpy
import time
from pathlib import Path
from typing import Any

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import interval, print_heading, print_row
from benchmarks.harness.selecting import matching
from coplayer.evaluation.episode import Referee, Step
from coplayer.objects.parallel import run_jobs

EXAMPLE = Path(__file__).parents[2] / "examples/rock_sample.py"
TAG = "Tag"
# The size, rocks and penalty; whether a search policy walks to the exit; and another planner's return.
# AdaOPS's and BetaZero's are from parts/planning/betazero.tex of mossr/phd-stanford-thesis.
PROBLEMS = {
    "RockSample(7, 8)": ((7, 8, 100), False, "20.7 for DESPOT's C++ code at 0.1 s"),
    "The same, with a search policy that only leaves": ((7, 8, 100), True, ""),
    "RockSample(15, 15)": ((15, 15, 100), False, "20.67 (standard error 0.72) for AdaOPS at 2.8 s, published"),
    "RockSample(20, 20)": ((20, 20, 100), False, "13.09 (standard error 0.55) for BetaZero at 1.1 s, published"),
    TAG: ((), False, "-6.3 for DESPOT, published"),
}


def is_settled(game: cp.Game, step: Step) -> bool:
    """Tag's file has no end: a caught opponent stays caught, whatever the action."""
    outcomes = (
        outcome for action in range(game.action_counts[0]) for _, outcome in game.outcomes(step.state, [action])
    )
    return step.reward == 0 and all(outcome[0] == step.state for outcome in outcomes)


def _kept_row(options: argparse.Namespace, name: str) -> list[Any]:
    return kept(_measure, options, name)


def _measure(options: argparse.Namespace, name: str) -> tuple[Any, ...]:
    sizes, is_guided, rival = PROBLEMS[name]
    example, settings = runpy.run_path(str(EXAMPLE)), {"seconds": options.seconds}
    game = cp.make(options.tag, max_steps=90) if name == TAG else example["RockSample"](*sizes)
    if is_guided:
        settings["search_policy"] = lambda observation: example["EAST"]
    referee, returns, seconds = Referee(game, None, agent=0, seed=options.seed, settings=settings), [], []
    started = time.perf_counter()
    referee.prepare()
    building = time.perf_counter() - started
    for episode in range(options.episodes):
        returns.append(0.0)
        for number, step in enumerate(referee.play(episode)):
            returns[-1] += game.discount**number * step.reward
            seconds.append(step.seconds)
            if name == TAG and is_settled(game, step):
                break
    result = interval(returns, 2)
    return name, result, rival, f"{np.quantile(seconds, 0.99):.3f}", f"{building:.1f}"


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--tag", type=Path, help="the file TagAvoid.pomdp, without which Tag is left out")
    arguments.add_argument("--problems", nargs="+", help="only those whose names contain one of these")
    arguments.add_argument("--episodes", type=int, default=200)
    arguments.add_argument("--seconds", type=float, default=0.1)
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--workers", type=int, default=1)
    options = arguments.parse_args()
    names = matching(PROBLEMS, options.problems)
    names = [name for name in names if name != TAG or options.tag]
    columns = "Problem", "Return", "Others, not run here", "99th percentile of a step, s", "Building the planner, s"
    print_heading(f"Discounted return over {options.episodes} episodes, at {options.seconds} s a step", *columns)
    for row in run_jobs(functools.partial(_kept_row, options), names, options.workers):
        print_row(*row)


if __name__ == "__main__":
    main()
