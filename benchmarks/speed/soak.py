"""Plans in every kind of game with random valid settings and bounds checks on. Fails on a crash, a hang or growth."""

import argparse
import faulthandler
import gc
import itertools
import os
import sys
import tempfile
import time
import warnings
from collections import Counter
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from coplayer.population.population import roster_of

os.environ["NUMBA_BOUNDSCHECK"] = "1"

import numpy as np
import psutil

from benchmarks.harness.printing import print_heading, print_row
from coplayer.adapters.sources import find_game, find_population
from coplayer.contracts.inspection.game_traits import has_likelihood, is_compiled_continuous_game
from coplayer.contracts.settings import META_POLICIES, MODELS, PLANNING_METHODS
from coplayer.evaluation.episode import Referee, Step
from coplayer.planner.planner import Planner
from coplayer.worlds.registry import GAMES

ROOT = Path(__file__).parents[2]
OTHER_GAMES = {
    f"{ROOT}/examples/doorway.py:Doorway": f"{ROOT}/examples/doorway.py:types",
    f"{ROOT}/examples/compiled_tag.py:Tag": None,
    f"{ROOT}/examples/compiled_tag.py:CompiledTag": None,
    f"{ROOT}/tests/stored/lamp.pomdp": None,
    f"{ROOT}/tests/stored/meeting.dpomdp": None,
    "posggym:MultiAgentTiger-v0": None,
    "openspiel:kuhn_poker": None,
    "gymnasium:FrozenLake-v1": None,
}
STEPS_A_PLANNER, SECONDS_OF_A_HANG, PARTS = 120, 300, 5
DISTURBANCE_PERIOD = 20
MOST_GROWTH_MB = 50  # From the second part to the last. The first one compiles.


def random_referee(rng: np.random.Generator) -> tuple[str, Referee, dict[str, Any]]:
    def pick(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    name = pick(*GAMES, *GAMES, *OTHER_GAMES)
    agent_count = pick(None, None, 3) if name in ("driving", "predator-prey-4") else None
    game = find_game(name, None, agent_count, pick(None, None, 1, 3, 12))
    sources = (name, f"{name}-scripted") if name in GAMES else (OTHER_GAMES[name], None)
    population = find_population(pick(*sources), game)
    others = pick(None, None, find_population(pick(*sources), game))
    agent = int(rng.integers(len(game.action_counts)))
    settings = {
        "method": pick("default", "default", *PLANNING_METHODS),
        "meta_policy": pick(*META_POLICIES),
        "model_others": pick("actual", *MODELS),
        "temperature": pick(None, "auto", 0, 5.0),
        "search_policy": pick(None, None, None, pick("random", *roster_of(population).own_names(agent))),
        "exploration": pick(None, 0, 10.0),
        "exploration_mix": pick(0, 0.5, 1),
        "precision": pick(0.01, 0.5, 1, 0 if game.max_steps else 0.1),
        "particles": pick(1, 7, 100, 500),
        "memory_mb": pick(0.01, 1, 1000),
        "threads": pick(1, 1, 1, 2, 3),
        "robust": pick(False, False, True),
        "meetings": pick(1, 1, 3),
        "payoff_episodes": 2,
    }
    if rng.random() < 0.5:
        settings |= {"seconds": pick(1e-6, 0.001, 0.003), "patience": pick(None, None, 0, 0.005)}
    else:
        settings |= {"simulations": pick(1, 2, 10, 60), "patience": pick(0, 0.005)}
    if is_compiled_continuous_game(game):
        settings["grid"] = pick(None, None, 2, 5)
    elif settings["method"] == "default" and not has_likelihood(game):
        settings["lookahead"] = pick(None, 1, 5)
    referee = Referee(game, population, agent=agent, others=others, seed=int(rng.integers(2**32)), settings=settings)
    return Path(name).name, referee, settings


def disturb(planner: Planner, step: Step, rng: np.random.Generator, path: Path) -> None:
    """Now and then, a search that another thread stops, or a save and a restore, or pondering until the next step."""
    choice = rng.integers(DISTURBANCE_PERIOD)
    if choice == 0:
        with ThreadPoolExecutor(1) as pool:
            planned = pool.submit(planner.plan, seconds=SECONDS_OF_A_HANG)
            while not wait([planned], 0.002 * rng.random()).done:
                planner.stop()
        assert np.isfinite(planned.result().values).all()
    elif choice == 1:
        planner.save(path)
        planner.restore(path)
        assert np.allclose(list(planner.belief.type_probabilities().values()), list(step.belief.values()))
    elif choice == 2:
        planner.ponder(step.decision.action, seconds=0.05)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--steps", type=int, default=100_000)
    arguments.add_argument("--first", type=int, default=0, help="the planner to begin with, as a failure names it")
    options = arguments.parse_args()
    warnings.filterwarnings("ignore", "The planner uses one thread")
    warnings.simplefilter("error", RuntimeWarning)

    folder = tempfile.TemporaryDirectory()
    path = Path(folder.name, "episode")
    steps, megabytes, slowest = Counter[str](), [], 0.0
    for number in itertools.count(options.first):
        faulthandler.dump_traceback_later(SECONDS_OF_A_HANG, exit=True)
        name, settings, started = "", {}, time.perf_counter()
        try:
            name, referee, settings = random_referee(np.random.default_rng(number))
            for step in itertools.islice(itertools.chain(*map(referee.play, range(STEPS_A_PLANNER))), STEPS_A_PLANNER):
                if step.decision is None:  # The episode has ended before the agent's first turn.
                    continue
                assert np.isfinite(step.decision.values).all() and abs(sum(step.belief.values()) - 1) < 1e-6
                disturb(referee.prepare(), step, np.random.default_rng([number, steps.total()]), path)
                steps[name], slowest = steps[name] + 1, max(slowest, step.seconds)
        except BaseException:
            print(f"Planner {number} failed: {name} {settings}", file=sys.stderr)
            raise
        del referee
        gc.collect()
        megabytes.append(psutil.Process().memory_info().rss / 1e6)
        print(f"{number} {name} {time.perf_counter() - started:.1f} s {megabytes[-1]:.0f} MB", file=sys.stderr)
        if steps.total() >= options.steps:
            break

    medians = [float(np.median(part)) for part in np.array_split(megabytes, min(PARTS, len(megabytes)))]
    print_heading(f"{steps.total():,} steps by {len(megabytes)} planners, the slowest {slowest:.2f} s", "Game", "Steps")
    for name, count in steps.most_common():
        print_row(name, f"{count:,}")
    print(f"\nMedian MB between planners, in each part of the run: {', '.join(f'{each:.0f}' for each in medians)}")
    if len(medians) == PARTS and medians[-1] > medians[1] + MOST_GROWTH_MB:
        sys.exit("Memory grew.")


if __name__ == "__main__":
    main()
