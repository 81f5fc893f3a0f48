"""Collisions and crossing times in the built-in crowd, beside a reactive rule and the search policy alone.

Budgets are in CPU time. Each episode is kept when it ends, so a run can be stopped and resumed.
"""

import argparse
import functools
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binomtest

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import interval, print_heading, print_row
from coplayer.evaluation.episode import Referee
from coplayer.worlds.crowd.rules import ACCELERATE, ARRIVAL_REWARD, BRAKE, ROBOT, SENSOR_NOISE, STEP_SECONDS

SECONDS = 0.1
BEHIND, AHEAD = 0.3, 0.6  # Metres, for the reactive rule.


class Case(NamedTuple):
    title: str
    model: dict[str, Any]  # The game's settings.
    world: dict[str, Any]  # Those in which the real game differs.
    risk: float | None = None
    methods: tuple[str, ...] = ("planner", "careful", "reactive")
    share: float = 1.0  # Of the episodes.


PAID = {"collision_reward": ARRIVAL_REWARD}
CASES = {
    "8": Case("8 people", {}, {}, methods=("planner", "careful", "reactive", "timid")),
    "20": Case("20 people", {"pedestrians": 20}, {}),
    "mismatch": Case(
        "8 people, 20% faster, 1.5 times the noise", {}, {"pace": 1.2, "sensor_noise": 1.5 * SENSOR_NOISE}
    ),
    "risk-0.1": Case("A collision pays, `risk=0.1`", PAID, {}, 0.1, ("planner",)),
    "risk-0.01": Case("A collision pays, `risk=0.01`", PAID, {}, 0.01, ("planner",)),
    "unguided": Case("8 people", {}, {}, methods=("unguided",), share=0.25),
}
TITLES = {
    "planner": "coplayer",
    "unguided": "coplayer, with no search policy",
    "careful": "`careful` alone",
    "reactive": "The reactive rule",
    "timid": "The same at 2.0 m",
}


def reactive_rule(distance: float = 1.6) -> Any:
    """The policy that brakes if anyone who is not yet behind it is within `distance` of a point just ahead."""

    def rule(sight: Any) -> int:
        robot_y, _, readings = sight
        is_near = False
        for x, y in readings:
            is_near |= y > robot_y - BEHIND and x**2 + (y - robot_y - AHEAD) ** 2 < distance**2
        return BRAKE if is_near else ACCELERATE

    return rule


@functools.lru_cache(1)  # A planner is large.
def referee(name: str, method: str, seed: int) -> Referee:
    case = CASES[name]
    model, world = cp.make("crowd", **case.model), cp.make("crowd", **case.model | case.world)
    search_policy = "random" if method == "unguided" else None

    def planner(game: cp.Game, population: cp.Population, agent: int, seed: int) -> cp.Planner:
        return cp.Planner(
            model, seconds=SECONDS, risk=case.risk, search_policy=search_policy, seed=seed, clock=time.process_time
        )

    fixed = {"careful": "careful", "reactive": reactive_rule(), "timid": reactive_rule(2.0)}
    population = cp.load_population("crowd", world)
    if method in ("reactive", "timid"):
        population.add(method, fixed[method], agents=[ROBOT])
    settings = {"method": method if method in fixed else planner}
    return Referee(world, population, agent=ROBOT, seed=seed, settings=settings, clock=time.process_time)


def played(name: str, method: str, seed: int, number: int) -> dict[str, Any]:
    judge = referee(name, method, seed)
    steps = list(judge.play(number))
    return {
        "has_collided": judge.game.has_failed(steps[-1].next_state, ROBOT),
        "steps": len(steps),
        "simulations": float(np.median([step.decision.simulations if step.decision else 0 for step in steps])),
        "surprises": steps[-1].surprises,
    }


def outcome_cells(episodes: list[dict[str, Any]]) -> list[str]:
    """The collisions, and the mean time of the other episodes. One that never arrives counts with its 20 s."""
    count = sum(episode["has_collided"] for episode in episodes)
    low, high = binomtest(count, len(episodes)).proportion_ci()
    times = [STEP_SECONDS * episode["steps"] for episode in episodes if not episode["has_collided"]]
    return [f"{count} in {len(episodes)} ({low:.1%} to {high:.1%})", interval(times, 2)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)
    warnings.filterwarnings("ignore", "No action keeps within")
    columns = "Crowd", "Method", "Collisions", "Crossing time, s", "Simulations a step"
    print_heading(f"The crowd, at {SECONDS} s a step", *columns)
    for name in arguments.cases:
        for method in CASES[name].methods:
            numbers = range(max(2, round(CASES[name].share * arguments.episodes)))
            episodes = [kept(played, name, method, arguments.seed, number) for number in numbers]
            simulations = np.median([episode["simulations"] for episode in episodes])
            print_row(
                CASES[name].title, TITLES[method], *outcome_cells(episodes), f"{simulations:,.0f}" * bool(simulations)
            )


if __name__ == "__main__":
    main()
