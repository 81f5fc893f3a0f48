"""Gymnasium's Pendulum from its observations, beside a cross-entropy controller with as many simulator steps."""

import argparse
import time
from typing import Any

import gymnasium
import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row

NAME = "Pendulum-v1"
HORIZONS, ROUNDS = (10, 15, 20, 30), (1, 2, 3, 5)  # Of the controller. The best pair is found on other episodes.
_TUNING_SEEDS = range(10)
_ELITE_SHARE, _FEWEST_ELITES = 0.15, 2
_SEEDS = 1000  # Of the environment, for each of the benchmark's.


def planned(budget: dict[str, Any], seed: int) -> tuple[float, float]:
    """The return, and the simulated steps of a decision."""
    env = gymnasium.make(NAME)
    game = cp.from_gymnasium(env)
    planner = cp.Planner(game, seed=seed, clock=time.process_time, **budget)
    planner.reset(env.reset(seed=seed)[0])
    total, simulations = 0.0, []
    while True:
        decision = planner.plan()
        simulations.append(decision.simulations)
        observation, reward, _, truncated, _ = env.step(game.env_action(decision.action))
        total += float(reward)
        if truncated:  # No simulation is longer than the horizon.
            return total, float(np.mean(simulations)) * planner.strategy.horizon
        planner.update(decision.action, observation)


def _returns(state: Any, plans: Any) -> Any:
    """Of each plan [row, step], by Pendulum's own equations."""
    angle, speed, total = np.full(len(plans), state[0]), np.full(len(plans), state[1]), 0.0
    for torque in plans.T:
        total = total - ((angle + np.pi) % (2 * np.pi) - np.pi) ** 2 - 0.1 * speed**2 - 0.001 * torque**2
        speed = np.clip(speed + 0.05 * (15 * np.sin(angle) + 3 * torque), -8, 8)
        angle = angle + 0.05 * speed
    return total


def cross_entropy(steps: int, horizon: int, rounds: int, seed: int) -> float:
    """The return of a controller that knows the true state, and starts each decision from the last one's mean."""
    env, rng = gymnasium.make(NAME), np.random.default_rng(seed)
    env.reset(seed=seed)
    count, mean, total = max(_FEWEST_ELITES, steps // horizon // rounds), np.zeros(horizon), 0.0
    while True:
        deviation = np.ones(horizon)
        for _ in range(rounds):
            plans = np.clip(rng.normal(mean, deviation, (count, horizon)), -2, 2)
            ranks = np.argsort(-_returns(env.unwrapped.state, plans))
            elites = plans[ranks[: max(_FEWEST_ELITES, int(_ELITE_SHARE * count))]]
            mean, deviation = elites.mean(axis=0), elites.std(axis=0)
        _, reward, _, truncated, _ = env.step(mean[:1].astype(np.float32))
        mean, total = np.append(mean[1:], 0.0), total + float(reward)
        if truncated:
            return total


def tuned(steps: int) -> tuple[int, int]:
    """The controller's best horizon and number of rounds."""
    pairs = [(horizon, rounds) for horizon in HORIZONS for rounds in ROUNDS]
    return max(pairs, key=lambda pair: sum(cross_entropy(steps, *pair, seed) for seed in _TUNING_SEEDS))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=0.1)
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    seeds = range(_SEEDS * options.seed, _SEEDS * options.seed + options.episodes)
    ours, steps = np.transpose([kept(planned, {"seconds": options.seconds}, seed) for seed in seeds])
    steps = round(steps.mean())
    horizon, rounds = kept(tuned, steps)
    theirs = np.array([kept(cross_entropy, steps, horizon, rounds, seed) for seed in seeds])
    print_heading(
        f"{NAME}: {options.episodes} paired episodes, with {steps} simulated steps a decision", "Agent", "Return"
    )
    print_row(f"The planner, at {options.seconds} s a step", interval(ours, 0))
    print_row(f"Cross-entropy, with a horizon of {horizon} and {rounds} rounds", interval(theirs, 0))
    print_row("The planner's gain", difference(ours - theirs, 0))


if __name__ == "__main__":
    main()
