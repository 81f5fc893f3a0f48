"""Returns in other libraries' own environments and loops, with default settings. No state is given to the planner."""

import argparse
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

import coplayer as cp
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.harness.selecting import matching
from benchmarks.problems.environment_types import coverers, foragers
from coplayer.contracts.inspection.chance import reward_span
from coplayer.support.time_shares import TimeShares


class Player:
    """A planner as a function of the observation, for one episode at a time. It keeps count of its work."""

    def __init__(self, game: cp.Game, types: dict[str, Any] | None, agent: int, budget: dict[str, Any]) -> None:
        started = time.perf_counter()
        self.planner = cp.Planner(game, types and cp.Population(game, types), agent, **budget)
        self.game = game
        self.building = time.perf_counter() - started
        self.simulations: list[int] = []
        self.starts: list[float] = []
        self.surprises = 0
        self.shares = TimeShares()

    def episode(self, seed: int) -> Callable[[Any], int]:
        actions: list[int] = []

        def act(observation: Any) -> int:
            started, earlier = time.perf_counter(), self.planner.belief.surprises * bool(actions)
            with warnings.catch_warnings(action="ignore", category=cp.SurpriseWarning):
                if actions:
                    with self.shares.sampling():
                        self.planner.update(actions[-1], observation)
                else:
                    self.planner.reset(observation, seed=seed)
                    self.starts.append(time.perf_counter() - started)
            self.surprises += self.planner.belief.surprises - earlier
            with self.shares.sampling():
                decision = self.planner.plan()
            self.simulations.append(decision.simulations)
            actions.append(decision.action)
            return decision.action

        return act


def forage(env: Any, seed: int, own: Callable, partner: Callable) -> float:
    """Its own share of the food. Both players together can get 1."""
    (observations, _), total, is_over = env.reset(seed=seed), 0.0, False
    while not is_over:
        observations, rewards, terminated, truncated, _ = env.step((own(observations[0]), partner(observations[1])))
        total += rewards[0]
        is_over = terminated or truncated
    return total


def spread(env: Any, seed: int, own: Callable, partner: Callable) -> float:
    (observations, _), total = env.reset(seed=seed), 0.0
    while env.agents:
        actions = {agent: (own if agent == "agent_0" else partner)(observations[agent]) for agent in env.agents}
        observations, rewards, *_ = env.step(actions)
        total += rewards["agent_0"]
    return total


def connect_four(env: Any, seed: int, own: Callable, seat: int) -> float:
    env.reset(seed=seed)
    rng, total = np.random.default_rng(seed), 0.0
    for agent in env.agent_iter():
        observation, reward, terminated, truncated, _ = env.last()
        is_own = agent == env.possible_agents[seat]
        total += reward * is_own
        if terminated or truncated:
            env.step(None)
        else:
            env.step(own(observation) if is_own else rng.choice(np.flatnonzero(observation["action_mask"])))
    return total


def _beside_types(env: Any, game: cp.Game, types: dict[str, Any], play: Callable, options: argparse.Namespace):
    player, partners = Player(game, types, 0, options.budget), list(types.values())
    episodes = [(seed, partners[seed % len(partners)]) for seed in options.seeds]
    returns = np.array([play(env, seed, player.episode(seed), partner) for seed, partner in episodes])
    fixed = [[play(env, seed, own, partner) for seed, partner in episodes] for own in partners]
    return [player], returns, max(fixed, key=np.mean)


def _foraging(options: argparse.Namespace):
    env = gymnasium.make("lbforaging:Foraging-8x8-2p-2f-coop-v3", disable_env_checker=True)
    return _beside_types(env, cp.from_gymnasium(env), foragers(), forage, options)


def _spread(options: argparse.Namespace):
    from mpe2 import simple_spread_v4

    env = simple_spread_v4.parallel_env(N=2)
    return _beside_types(env, cp.from_pettingzoo(env), coverers(2), spread, options)


def _connect_four(options: argparse.Namespace):
    from pettingzoo.classic import connect_four_v3

    env = connect_four_v3.env()
    players = [Player(cp.from_pettingzoo(env), None, seat, options.budget) for seat in (0, 1)]
    returns = [connect_four(env, seed, players[seed % 2].episode(seed), seed % 2) for seed in options.seeds]
    return players, np.array(returns), None


PROBLEMS = {"lbforaging, 8 by 8": _foraging, "simple_spread": _spread, "connect_four": _connect_four}


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--problems", nargs="+", help="only those whose names contain one of these")
    arguments.add_argument("--episodes", type=int, default=100)
    arguments.add_argument("--seconds", type=float, default=0.1)
    arguments.add_argument("--seed", type=int, default=1)
    options = arguments.parse_args()
    options.budget = {"seconds": options.seconds}
    options.seeds = range(10_000 * options.seed, 10_000 * options.seed + options.episodes)
    columns = "Return", "Best fixed policy", "Gain", "Surprises", "Simulations a step", "Time in their code"
    columns += "Building, s", "`reset`, s"
    print_heading(f"{options.episodes} episodes, at {options.seconds} s a step", "Environment", *columns)
    for name in matching(PROBLEMS, options.problems):
        players, returns, fixed = PROBLEMS[name](options)
        jump = reward_span(players[0].game)
        beside = ("", "") if fixed is None else (interval(fixed, 2, jump), difference(returns - fixed, 2, jump))
        work = functools.partial(np.concatenate, axis=0)
        simulations, starts = work([p.simulations for p in players]), work([p.starts for p in players])
        costs = f"{np.median(simulations):.0f}", f"{players[0].shares.users_share:.0%}"
        costs += f"{players[0].building:.1f}", f"{np.mean(starts):.2f}"
        print_row(name, interval(returns, 2, jump), *beside, sum(player.surprises for player in players), *costs)


if __name__ == "__main__":
    main()
