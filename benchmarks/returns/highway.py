"""Crashes and returns in the real highway-env: examples/highway.py, beside each constant action."""

import argparse
import functools
import time
import warnings
from typing import Any

import gymnasium
import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from examples.highway import ROADS, drive, make_planner

ACTIONS = "left", "idle", "right", "faster", "slower"
_TRIALS = 10  # Episodes of each constant action, by which the best is picked.
_SEEDS = 1000  # Of the environment, for each of the benchmark's.


@functools.cache
def _env(name: str) -> Any:
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # Of merge-v0.
        return gymnasium.make(f"highway_env:{name}")


@functools.cache
def _planner(name: str, seconds: float) -> cp.Planner:
    return make_planner(ROADS[name], seconds=seconds, clock=time.process_time)


def planned(name: str, seconds: float, seed: int) -> tuple[float, bool]:
    _, rewards, crashes = zip(*drive(_env(name), _planner(name, seconds), ROADS[name], seed), strict=True)
    return float(sum(rewards)), bool(crashes[-1])


def constant(name: str, action: int, seed: int) -> tuple[float, bool]:
    env, total = _env(name), 0.0
    env.reset(seed=seed)
    while True:
        _, reward, terminated, truncated, info = env.step(action)
        total += reward
        if terminated or truncated:
            return float(total), bool(info["crashed"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--roads", nargs="+", choices=ROADS, default=list(ROADS))
    parser.add_argument("--seconds", type=float, default=0.1)
    parser.add_argument("--episodes", type=int, default=100)
    parser.add_argument("--seed", type=int, default=3, help="1 and 2 have served for tuning")
    options = parser.parse_args()
    seeds = range(_SEEDS * options.seed, _SEEDS * options.seed + options.episodes)
    title = f"highway-env: {options.episodes} paired episodes at {options.seconds} s a step"
    print_heading(title, "Environment", "Driver", "Crashes", "Return", "The planner's gain")
    for name in options.roads:
        ours = np.array([kept(planned, name, options.seconds, seed) for seed in seeds])
        trials = [[kept(constant, name, action, seed)[0] for seed in seeds[:_TRIALS]] for action in range(len(ACTIONS))]
        best = int(np.mean(trials, axis=1).argmax())
        theirs = np.array([kept(constant, name, best, seed) for seed in seeds])
        print_row(f"`{name}`", "The planner", int(ours[:, 1].sum()), interval(ours[:, 0], 2), "")
        label, gain = f"The best constant action, {ACTIONS[best]}", difference(ours[:, 0] - theirs[:, 0], 2)
        print_row(f"`{name}`", label, int(theirs[:, 1].sum()), interval(theirs[:, 0], 2), gain)


if __name__ == "__main__":
    main()
