"""The regret of each method at three budgets, on small games whose exact answers are known.

An episode's regret is the discounted sum of what each decision loses against the best one after the same history. Its
mean is the optimum less the planner's return, without the luck of the rewards. It is given as a share of the gap
between the optimum and random play.
"""

import argparse
import ast
import dataclasses
import functools
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import coplayer as cp
from benchmarks.harness.printing import interval, print_heading, print_row
from benchmarks.harness.selecting import matching
from benchmarks.problems.gauntlet_games import MODEL_FILES, TRIALS, Trial, model_file
from benchmarks.problems.oracle import Oracle
from coplayer.objects.parallel import run_jobs
from coplayer.support.intervals import half_width

BUDGETS = 16, 128, 2048
MOST_REGRET = 0.02


def _gap(oracle: Oracle) -> float:
    starts = oracle.starts().values()
    return sum(chance * (max(oracle.values(held).values()) - oracle.random_value(held)) for chance, held in starts)


def regrets(
    trial: Trial, oracle: Oracle, episodes: int, seed: int, changes: dict[str, Any] | None = None, **settings: Any
) -> np.ndarray:
    """Each episode's regret, with these changes to the planner's strategy.

    The oracle draws the observations, so the planner cannot touch the real episode.
    """
    starts = oracle.starts()
    gap = _gap(Oracle(*trial.yardstick[:3]) if trial.yardstick else oracle)
    new_planner = functools.partial(cp.Planner, trial.game, trial.population(), payoff_episodes=100, **settings)
    planner = new_planner()
    if changes:
        planner = new_planner(strategy=dataclasses.replace(planner.strategy, **changes))
    lost = np.zeros(episodes)
    for episode in range(episodes):
        rng, branches, action = np.random.default_rng([seed, episode]), starts, None
        for step in range(trial.game.max_steps):
            place = np.searchsorted(np.cumsum([chance for chance, _ in branches.values()]), rng.random())
            if place == len(branches):
                break
            observation, (_, belief) = list(branches.items())[place]
            with warnings.catch_warnings(action="ignore", category=cp.SurpriseWarning):
                if action is None:
                    planner.reset(observation, seed=int(rng.integers(2**32)))
                else:
                    planner.update(action, observation, done=False)
            action, values = planner.plan(legal=oracle.legal(belief)).action, oracle.values(belief)
            lost[episode] += trial.game.discount**step * (max(values.values()) - values[action])
            branches = oracle.branches(belief, action)[1]
    return lost / gap


def is_sound(by_budget: Sequence[np.ndarray]) -> bool:
    """Whether regret never rises beyond the interval of paired episodes, and ends low."""
    rises = np.diff(by_budget, axis=0)
    return all(rise.mean() <= half_width(rise) + 1e-9 for rise in rises) and by_budget[-1].mean() < MOST_REGRET


def _measure(options: argparse.Namespace, name: str) -> list[list[np.ndarray]]:
    """[method, budget, episode]"""
    trial = TRIALS[name]() if name in TRIALS else model_file(options.models / name, MODEL_FILES[name])
    play = functools.partial(
        regrets, trial, Oracle(trial.game, trial.rules, trial.types), options.episodes, options.seed
    )
    own = {"preparation": options.preparation, "changes": options.changes}
    return [
        [play(method=method, simulations=budget, **(own if method == "default" else {})) for budget in options.budgets]
        for method in options.methods
    ]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument(
        "--models", type=Path, help="a folder with pomdp/ and dpomdp/, which adds public model files"
    )
    arguments.add_argument("--games", nargs="+", help="only those whose names contain one of these")
    arguments.add_argument("--methods", nargs="+", default=["default", "potmmcp"])
    arguments.add_argument("--budgets", nargs="+", type=int, default=BUDGETS)
    arguments.add_argument("--episodes", type=int, default=20)
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--workers", type=int, default=2)
    arguments.add_argument("--preparation", type=float, help="the default method's seconds: 0 tests its search alone")
    arguments.add_argument("--changes", type=ast.literal_eval, help="to the default method's strategy, as a dict")
    arguments.add_argument("--summary", action="store_true", help="without a row for each game")
    options = arguments.parse_args()
    names = [*TRIALS, *(MODEL_FILES if options.models else ())]
    names = matching(names, options.games)

    columns = [f"`{method}`, {budget}" for method in options.methods for budget in options.budgets]
    title = f"Regret in % of the gap, over {options.episodes} episodes of {len(names)} games, by simulations"
    print_heading(title, "Game", *columns)
    rows = []
    for name, row in zip(names, run_jobs(functools.partial(_measure, options), names, options.workers), strict=True):
        if not options.summary:
            print_row(Path(name).name, *(f"{100 * cell.mean():.1f}" for cells in row for cell in cells))
        rows.append(row)
    regret = np.reshape(rows, (len(names), len(columns), -1))
    if not options.summary:  # One game with a huge penalty can make all of a mean.
        print_row("Mean", *(interval(100 * cell, 2) for cell in regret.mean(axis=0)))
    print_row("The median game", *(f"{100 * median:.2f}" for median in np.median(regret.mean(axis=2), axis=0)))
    print_row("The worst game", *(f"{100 * worst:,.1f}" for worst in regret.mean(axis=2).max(axis=0)))
    print_row(f"Games above {MOST_REGRET:.0%}", *(regret.mean(axis=2) > MOST_REGRET).sum(axis=0))
    failed = [name for name, row in zip(names, rows, strict=True) if not is_sound(row[0])]
    sys.exit(f"The regret of {options.methods[0]} rises, or stays above 2%, in: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
