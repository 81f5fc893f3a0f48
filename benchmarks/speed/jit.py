"""Simulations with `cp.jit`, against hand-written kernels and against the same classes uncompiled.

Each pair plans the same episodes in turn, with default settings. Simulations are counted for each second of CPU time
that the steps take, the belief's update included. Compiling is timed from an empty cache of translations, once the
search itself has been compiled. It exits with 1 if a target is missed.
"""

import argparse
import itertools
import runpy
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import coplayer as cp
from benchmarks.harness.printing import print_heading, print_row
from coplayer.evaluation.episode import Referee
from coplayer.model.simulator import Options, Simulator
from coplayer.native.translator import machine
from coplayer.population.defaults import checked_population
from coplayer.population.population import jitted_population, roster_of
from coplayer.worlds.crowd.rules import Crowd

EXAMPLES = Path(__file__).parents[2] / "examples"
MOST_COMPILING_SECONDS = 10
Problem = tuple[cp.Game, cp.Population | None]


class Pair(NamedTuple):
    ordinary: Callable[[], Problem]
    other: Callable[[], Problem] | None  # Hand-written kernels. Without them, the ordinary classes uncompiled.
    target: float


def pairs() -> dict[str, Pair]:
    rocks, tag, tricks = (
        runpy.run_path(str(EXAMPLES / f"{name}.py")) for name in ("rock_sample", "compiled_tag", "tricks")
    )

    def with_types(game: cp.Game, population: Callable[..., cp.Population], *more: object) -> Problem:
        return game, population(game, *more)

    return {
        "RockSample(7, 8)": Pair(
            lambda: (rocks["OrdinaryRockSample"](), None), lambda: (rocks["RockSample"](), None), 0.7
        ),
        "RockSample(11, 11)": Pair(
            lambda: (rocks["OrdinaryRockSample"](11, 11), None), lambda: (rocks["RockSample"](11, 11), None), 0.7
        ),
        "tag": Pair(
            lambda: with_types(tag["Tag"](), tag["population"], tag["Runner"]),
            lambda: with_types(tag["CompiledTag"](), tag["population"], tag["CompiledRunner"]),
            0.7,
        ),
        "tricks": Pair(lambda: with_types(tricks["Tricks"](), tricks["population"]), None, 30),
        "crowd": Pair(lambda: (Crowd(), None), None, 30),
    }


def compiled(problem: Problem) -> tuple[Problem, float]:
    """The problem through `cp.jit`, and the CPU seconds that its game and its types take to compile."""
    started = time.process_time()
    with mock.patch.object(machine, "read_checked", lambda path: b""):
        game = cp.jit(problem[0])
        population = jitted_population(checked_population(problem[1], game), game)
        simulator = Simulator(game, list(roster_of(population).models(population.policies).values()), Options(agent=0))
        if type(game).initial_given is not cp.Game.initial_given:
            simulator.packed.prepare_initial_given()
    return (game, population), time.process_time() - started


def rates(problems: list[Problem], steps: int, seconds: float, seed: int) -> list[float]:
    """Simulations for each CPU second."""
    plays = []
    for game, population in problems:
        settings = {"seconds": seconds}
        referee = Referee(game, checked_population(population, game), agent=0, seed=seed, settings=settings)
        referee.prepare()
        plays.append(itertools.chain.from_iterable(map(referee.play, itertools.count())))
        next(plays[-1])
    simulations, spent = [0] * len(plays), [0.0] * len(plays)
    for _ in range(steps):
        for index, play in enumerate(plays):
            started = time.process_time()
            decision = next(play).decision
            spent[index] += time.process_time() - started
            simulations[index] += decision.simulations if decision else 0
    return [count / total for count, total in zip(simulations, spent, strict=True)]


def main() -> None:
    every = pairs()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(every), default=list(every))
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--seconds", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)
    cp.Planner(cp.make("rock-paper-scissors"), simulations=1, preparation=0)
    columns = "Game", "With cp.jit", "Compared with", "Its simulations", "Ratio", "Target", "Compiling, s"
    print_heading(f"Simulations a second, at {arguments.seconds} s a step", *columns)
    are_met = []
    for name in arguments.only:
        pair = every[name]
        fast, compiling = compiled(pair.ordinary())
        ours, theirs = rates(
            [fast, (pair.other or pair.ordinary)()], arguments.steps, arguments.seconds, arguments.seed
        )
        are_met.append(ours >= pair.target * theirs and compiling <= MOST_COMPILING_SECONDS)
        other = "kernels" if pair.other else "plain Python"
        verdict = f"{pair.target}, {'met' if are_met[-1] else 'missed'}"
        print_row(name, f"{ours:,.0f}", other, f"{theirs:,.0f}", f"{ours / theirs:.2f}", verdict, f"{compiling:.1f}")
    sys.exit(not all(are_met))


if __name__ == "__main__":
    main()
