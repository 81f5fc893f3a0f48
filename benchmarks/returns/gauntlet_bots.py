"""The gauntlet's repeated games: the planner with very few simulations, against the best fixed policy of its 40 bots.

Each episode has another bot as the true type, and every fixed policy plays the same episodes. The best is chosen on
other episodes. It exits with 1 if the planner is below it anywhere, beyond the interval.
"""

import argparse
import functools
import itertools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import interval, print_heading, print_row
from benchmarks.harness.selecting import matching
from benchmarks.problems.repeated_bots import CONTESTS, NOTHING, ROUNDS, Contest, Player
from coplayer.support.intervals import half_width


class Planning:
    """A planner as a bot, for one episode."""

    def __init__(self, planner: cp.Planner) -> None:
        self._planner, self._action = planner, None

    def act(self, observation: int) -> int:
        if observation == NOTHING:
            self._planner.reset(observation)
        else:
            self._planner.update(self._action, observation)
        self._action = self._planner.plan().action
        return self._action


def earnings(contest: Contest, make: Callable[[], Any], episodes: int, seed: int) -> np.ndarray:
    """[episode]: the mean reward of a round."""
    others = list(contest.makers().values())
    order = itertools.cycle(np.random.default_rng(seed).permutation(len(others)))
    totals = np.zeros(episodes)
    for episode, other in zip(range(episodes), order, strict=False):
        rng, players = np.random.default_rng([seed, episode]), (make(), others[other]())
        for player, own_seed in zip(players, rng.integers(2**32, size=2).tolist(), strict=True):
            if isinstance(player, Player) and player.rng:
                player.rng.seed(own_seed)
        state, seen = contest.game.initial(rng)
        for _ in range(ROUNDS):
            actions = [player.act(observation) for player, observation in zip(players, seen, strict=True)]
            state, seen, rewards, _ = contest.game.step(state, actions, rng)
            totals[episode] += rewards[0]
    return totals / ROUNDS


def best_fixed(name: str, episodes: int, seed: int) -> list[float]:
    contest = CONTESTS[name]
    makers = contest.makers().values()
    best = max(makers, key=lambda make: earnings(contest, make, 2 * len(makers), seed + 1).mean())
    return earnings(contest, best, episodes, seed).tolist()


@functools.lru_cache(1)
def population_of(name: str) -> cp.Population:
    """It keeps its payoffs for all planners."""
    return CONTESTS[name].population()


def planned(budget: float, name: str, robust: bool, episodes: int, seed: int) -> list[float]:
    contest = CONTESTS[name]
    settings = {"simulations": int(budget)} if budget >= 1 else {"seconds": budget}
    planner = cp.Planner(
        contest.game, population_of(name), robust=robust, seed=seed, clock=time.process_time, **settings
    )
    return earnings(contest, lambda: Planning(planner), episodes, seed).tolist()


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--games", nargs="+", help="only those whose names contain one of these")
    arguments.add_argument(
        "--budgets", nargs="+", type=float, default=[1, 3, 10, 0.01], help="simulations, or under 1 seconds"
    )
    arguments.add_argument("--robust", nargs="+", type=int, default=[0, 1])
    arguments.add_argument("--episodes", type=int, default=40)
    arguments.add_argument("--seed", type=int, default=1)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)
    title = f"The gain a round over the best fixed policy, in {options.episodes} paired episodes, by budget"
    print_heading(
        title,
        "Game",
        "Best fixed policy",
        "`robust`",
        *(f"{budget:g}{' s' * (budget < 1)}" for budget in options.budgets),
    )
    failed = []
    for name in matching(CONTESTS, options.games):
        fixed = np.array(kept(best_fixed, name, options.episodes, options.seed))
        for robust in map(bool, options.robust):
            alike = name, robust, options.episodes, options.seed
            gains = [kept(planned, budget, *alike) - fixed for budget in options.budgets]
            print_row(name, f"{fixed.mean():.2f}", "Yes" if robust else "No", *(interval(each, 2) for each in gains))
            failed += [name] * any(each.mean() < -half_width(each) for each in gains)
    sys.exit(f"The planner is below the best fixed policy in: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
