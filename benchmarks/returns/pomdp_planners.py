"""coplayer beside POMDPPlanners, on the same episodes and with the same time a step. Neither gets a heuristic.

POMDPPlanners needs a C++ compiler. It holds Numba back and brings many packages that its planners do not use, so:

    pip install --no-deps POMDPPlanners==0.6.0 anytree
"""

import argparse
import functools
import logging
import random

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.harness.selecting import matching
from benchmarks.problems import pomdp_planners as theirs
from benchmarks.returns.light_dark import LightDark
from examples.rock_sample import OrdinaryRockSample

LIGHT_DARK, ROCK_SAMPLE = "Light Dark", "RockSample(7, 8)"
OURS = {"coplayer": {}, "coplayer, `preparation=0`": {"preparation": 0}}
# Each is the best of three or four settings, in a few episodes of seed 0.
THEIRS = {
    LIGHT_DARK: {
        "POMCPOW": {"depth": 20, "exploration_constant": 90, "k_o": 5, "alpha_o": 0.07},
        "PFT-DPW": {"depth": 20, "exploration_constant": 90, "k_o": 5, "alpha_o": 0.07},
    },
    ROCK_SAMPLE: {
        "POMCP": {"depth": 15, "exploration_constant": 3},
        "PFT-DPW": {"depth": 15, "exploration_constant": 3, "k_o": 1, "alpha_o": 0.2},
    },
}
_LIGHT_DARK_FACTOR = 3  # Times the episodes. They are shorter, and their returns vary more.
_MOST_STEPS = 50  # RockSample has no limit, and a planner may never leave.


@functools.cache
def game_for(problem: str) -> cp.Game:
    """Both sides have Light Dark in Python, and RockSample as machine code."""
    return LightDark() if problem == LIGHT_DARK else cp.jit(OrdinaryRockSample(7, 8))


@functools.cache
def our_planner(problem: str, name: str, seconds: float) -> cp.Planner:
    return cp.Planner(game_for(problem), seconds=seconds, seed=0, **OURS[name])


def discounted_return(problem: str, name: str, settings: dict, seconds: float, seed: int, episode: int) -> float:
    game = game_for(problem)
    if name in OURS:
        agent = our_planner(problem, name, seconds)
    else:
        model = theirs.LightDark(game) if problem == LIGHT_DARK else theirs.RockSample(game)
        agent = theirs.Agent(model, name, seconds, settings)
    random.seed(episode)
    np.random.seed(episode)
    rng = np.random.default_rng([seed, episode])
    state, observations = game.initial(rng)
    agent.reset(observations[0])
    total, steps = 0.0, game.max_steps or _MOST_STEPS
    for step in range(steps):
        action = agent.plan().action if name in OURS else agent.plan()
        state, observations, rewards, done = game.step(state, [action], rng)
        total += game.discount**step * rewards[0]
        if done[0] or step + 1 == steps:
            break
        agent.update(action, observations[0])
    return total


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    arguments.add_argument("--problems", nargs="+", help="only those whose names contain one of these")
    arguments.add_argument("--episodes", type=int, default=20, help="of RockSample")
    arguments.add_argument("--seconds", type=float, default=0.1)
    arguments.add_argument("--seed", type=int, default=1)
    options = arguments.parse_args()
    logging.disable(logging.INFO)  # POMDPPlanners logs each planner that is built.
    columns = "Problem", "Episodes", "Planner", "Discounted return", "coplayer's gain", "Its gain without preparation"
    print_heading(f"Paired episodes, at {options.seconds} s a step", *columns)
    for problem in matching(THEIRS, options.problems):
        episodes = options.episodes * (_LIGHT_DARK_FACTOR if problem == LIGHT_DARK else 1)
        returns = {}
        for name, settings in (OURS | THEIRS[problem]).items():
            play = functools.partial(kept, discounted_return, problem, name, settings, options.seconds, options.seed)
            returns[name] = np.array([play(episode) for episode in range(episodes)])
            gains = ("" if name in OURS else difference(returns[ours] - returns[name], 1) for ours in OURS)
            print_row(problem, episodes, name, interval(returns[name], 1), *gains)


if __name__ == "__main__":
    main()
