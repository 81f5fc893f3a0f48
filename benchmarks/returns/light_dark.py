"""The discounted return in Light Dark (Sunberg and Kochenderfer 2018), where a plan must first gather information."""

import argparse
import time

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import interval, print_heading, print_row

MOVES = -10, -1, 1, 10
STOP = len(MOVES)
LAYOUTS = {  # The light, and the furthest start.
    "published": (10, 30),
    "light at -7": (-7, 30),
    "light at 25": (25, 30),
    "light at -20, starts within 50": (-20, 50),
}
_BATCH = 20  # Episodes that are kept together.


class LightDark(cp.Game):
    """Stopping pays 100 at 0 and -100 elsewhere, and a move costs 1. Readings are sharp only near the light."""

    action_counts, discount, max_steps = (STOP + 1,), 0.95, 30

    def __init__(self, light=10, furthest_start=30):
        self.light = light
        self.furthest_start = furthest_start

    def initial(self, rng):
        return int(rng.integers(-self.furthest_start, self.furthest_start + 1)), [0.0]

    def step(self, place, actions, rng):
        if actions[0] == STOP:
            return place, [rng.normal(place, self.deviation(place))], [100.0 if place == 0 else -100.0], [True]
        place = min(60, max(-60, place + MOVES[actions[0]]))
        return place, [rng.normal(place, self.deviation(place))], [-1.0], [False]

    def deviation(self, place):
        return abs(place - self.light) + 0.001

    def observation_log_likelihood(self, place, actions, agent, observation):
        if actions is None:
            return 0.0
        return -(((observation - place) / self.deviation(place)) ** 2) / 2 - np.log(self.deviation(place))


def play(layout: str, is_jitted: bool, seconds: float, seed: int, first: int) -> list[tuple[float, float]]:
    """The return, and the simulations a step, of a batch of episodes."""
    game = LightDark(*LAYOUTS[layout])
    planner = cp.Planner(cp.jit(game) if is_jitted else game, seconds=seconds, seed=first, clock=time.process_time)
    results = []
    for episode in range(first, first + _BATCH):
        rng = np.random.default_rng([seed, episode])
        place, observations = game.initial(rng)
        planner.reset(observations[0])
        total, simulations = 0.0, []
        for step in range(game.max_steps):
            decision = planner.plan()
            simulations.append(decision.simulations)
            place, observations, rewards, done = game.step(place, [decision.action], rng)
            total += game.discount**step * rewards[0]
            if done[0] or step + 1 == game.max_steps:
                break
            planner.update(decision.action, observations[0])
        results.append((total, float(np.mean(simulations))))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", nargs="+", choices=LAYOUTS, default=list(LAYOUTS))
    parser.add_argument("--seconds", type=float, default=0.1)
    parser.add_argument("--episodes", type=int, default=300, help="Of the published layout.")
    parser.add_argument("--other-episodes", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plain", action="store_true", help="Plan without cp.jit.")
    options = parser.parse_args()
    title = f"Light Dark, at {options.seconds} s a step"
    print_heading(title, "Layout", "Episodes", "Discounted return", "Simulations a step")
    for layout in options.layouts:
        episodes = options.episodes if layout == "published" else options.other_episodes
        firsts = range(0, episodes, _BATCH)
        batches = [kept(play, layout, not options.plain, options.seconds, options.seed, first) for first in firsts]
        returns, simulations = np.concatenate(batches)[:episodes].T
        print_row(layout, episodes, interval(returns, 1), f"{simulations.mean():,.0f}")


if __name__ == "__main__":
    main()
