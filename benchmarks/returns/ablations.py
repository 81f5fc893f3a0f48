"""What each optional part of the default method adds, at a counted budget.

Each part is taken away by a change to the planner's strategy. On the gauntlet its gain is in exact regret, and on the
paper's tasks in the return. Some parts only make simulations cheaper, so their gain is in speed.
"""

import argparse
import dataclasses
import itertools
import time
import warnings
from typing import Any

import numpy as np
from scipy.linalg import hadamard

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, print_heading, print_row
from benchmarks.harness.runs import Run, returns
from benchmarks.harness.tasks import ALL_TASKS, TASKS, episode_parser
from benchmarks.problems.gauntlet_games import TRIALS
from benchmarks.problems.oracle import Oracle
from benchmarks.returns.gauntlet import regrets
from benchmarks.speed.scale import resized

# The changes to the strategy that take each part away.
WITHOUT: dict[str, dict[str, Any]] = {
    "forced_exploration": {"forced_exploration": 0.0, "root_forced_exploration": 0.0},
    "backup": {"backup": "weighted mean", "backup_power": 1},
    "scenarios": {"scenarios": "independent"},
    "caution": {"caution": 0.0},
    "policy_margin": {"policy_margin": 0.0},
    "races": {"races": False, "policy_margin": 1.5},
    "lookahead": {"lookahead": 1},
    "batches": {"batches": False},
    "most_search_policies": {"most_search_policies": None},
    "panel_size": {"panel_size": 0},
}
ON_THE_GAUNTLET = "forced_exploration", "backup", "scenarios", "caution", "policy_margin", "races"
ON_THE_TASKS = "backup", "scenarios", "caution", "policy_margin", "lookahead", "batches", "most_search_policies"
_OPENING_BUDGETS = 8
_SHORT_BUDGET = 300  # Simulations. About what 0.003 s affords in pursuit-evasion.
_MANY_NETWORKS = 200
_PLANNERS = 8
_QUICK_BELIEF = {"particles": 1000, "patience": 0.03}  # Its share of a step is then as small as under a deadline.


def design(parts: tuple[str, ...]) -> tuple[np.ndarray, list[dict[str, Any]]]:
    """An orthogonal design: the weights [part, planner] that give each part's gain, and each planner's changes.

    Every part is in four of the eight planners, so every episode counts towards every part. A gain that needs two
    parts together is credited to a third.
    """
    signs = hadamard(_PLANNERS)[:, 1 : 1 + len(parts)]
    lacking = ([part for part, sign in zip(parts, row, strict=True) if sign < 0] for row in signs)
    changes = [{name: value for part in each for name, value in WITHOUT[part].items()} for each in lacking]
    return signs.T / (_PLANNERS / 2), changes


def gauntlet_regrets(name: str, changes: dict[str, Any], simulations: int, count: int, seed: int) -> list[float]:
    """Each episode's regret, as a share of the gap. It is cut off at 1, or one huge penalty would decide a mean."""
    trial = TRIALS[name]()
    oracle = Oracle(trial.game, trial.rules, trial.types)
    with warnings.catch_warnings(action="ignore"):
        lost = regrets(trial, oracle, count, seed, changes, simulations=simulations, preparation=0, particles=200)
    return np.minimum(lost, 1).tolist()


def print_gauntlet(options: argparse.Namespace) -> None:
    budget, count = options.gauntlet_simulations, options.gauntlet_episodes

    def lost(changes: dict[str, Any]) -> np.ndarray:
        return 100 * np.ravel([kept(gauntlet_regrets, name, changes, budget, count, options.seed) for name in TRIALS])

    sample = f"at {budget} simulations without preparation, over {count} paired episodes of {len(TRIALS)} games"
    print_heading(f"Regret that each part saves, in % of the gap, {sample}", "Part", "Saved")
    for part in ON_THE_GAUNTLET:
        print_row(f"`{part}`", difference(lost(WITHOUT[part]) - lost({}), 1))


def task_returns(task: str, options: argparse.Namespace) -> np.ndarray:
    """[planner, episode]"""
    settings = _QUICK_BELIEF | {"simulations": options.simulations}
    runs = [Run(task, options.seed, settings, changes) for changes in design(ON_THE_TASKS)[1]]
    return np.array([returns(run, options.episodes, options.populations, options.workers) for run in runs])


def print_tasks(options: argparse.Namespace) -> None:
    tasks = options.tasks or ["driving", "pursuer", "predator_prey_2"]
    played = np.array([task_returns(task, options) for task in tasks])
    sample = f"at {options.simulations} simulations a step, over 8 times {options.episodes} episodes"
    print_heading(f"Return with each part less that without, {sample}", "Part", *tasks, "Mean")
    for part, weights in zip(ON_THE_TASKS, design(ON_THE_TASKS)[0], strict=True):
        gains = weights @ played
        print_row(f"`{part}`", *map(difference, gains), difference(gains.mean(axis=0)))


def print_openings(options: argparse.Namespace) -> None:
    count, settings = options.paired_episodes, _QUICK_BELIEF | {"simulations": _SHORT_BUDGET}
    sample = f"at {_SHORT_BUDGET} simulations a step, over {count} paired episodes"
    print_heading(f"Return with openings less that without, {sample}", "Task", "Gain")
    for task in ("evader", "pursuer"):
        runs = (Run(task, options.seed, settings, each) for each in ({"opening_budgets": _OPENING_BUDGETS}, {}))
        with_them, without = (returns(run, count, options.populations, options.workers) for run in runs)
        print_row(task, difference(with_them - without))


def speedup(population: cp.Population, part: str, starts: int, **settings: Any) -> float:
    """The CPU time of first decisions without the part, over that with it. The two planners take turns."""
    game = population.game
    with_it = cp.Planner(game, population, **settings)
    without = cp.Planner(game, population, strategy=dataclasses.replace(with_it.strategy, **WITHOUT[part]), **settings)
    seconds = np.zeros((1 + starts, 2))  # The first start pays for fresh pages of memory.
    for seed, (side, planner) in itertools.product(range(1 + starts), enumerate([with_it, without])):
        planner.reset(game.initial(np.random.default_rng(seed))[1][0], seed=seed)
        started = time.process_time()
        planner.plan()
        seconds[seed, side] = time.process_time() - started
    return float(seconds[1:, 1].sum() / seconds[1:, 0].sum())


def print_speeds(options: argparse.Namespace) -> None:
    starts, simulations = 1 if options.quick else 8, 2000
    game, driving = TASKS["driving"].load(options.populations)
    cases = {
        "batches": ("predator_prey_2", TASKS["predator_prey_2"].load(options.populations)[1], {}),
        "most_search_policies": ("driving_20_types", ALL_TASKS["driving_20_types"].load(options.populations)[1], {}),
        "panel_size": (
            f"driving, {_MANY_NETWORKS} types",
            resized(driving, game, _MANY_NETWORKS),
            {"search_policy": "type-0"},
        ),
    }
    print_heading(
        f"Speed with each part over that without, in {starts} first decisions of {simulations:,} simulations",
        "Part",
        "Task",
        "Ratio",
    )
    for part, (task, population, settings) in cases.items():
        print_row(f"`{part}`", task, f"{speedup(population, part, starts, simulations=simulations, **settings):.2f}")


TABLES = {"gauntlet": print_gauntlet, "tasks": print_tasks, "openings": print_openings, "speed": print_speeds}


def main() -> None:
    arguments = episode_parser(__doc__)
    arguments.add_argument("--only", choices=list(TABLES))
    arguments.add_argument("--paired-episodes", type=int, default=300, help="for the openings")
    arguments.add_argument("--episodes", type=int, default=40, help="of each task, for each planner")
    arguments.add_argument("--simulations", type=int, default=100, help="on the tasks")
    arguments.add_argument("--gauntlet-episodes", type=int, default=30)
    arguments.add_argument("--gauntlet-simulations", type=int, default=128)
    options = arguments.parse_args()
    for name, print_table in TABLES.items():
        if options.only in (None, name):
            print_table(options)


if __name__ == "__main__":
    main()
