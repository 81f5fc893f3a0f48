"""The paper's tasks, and the command-line arguments that the benchmarks share."""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

import coplayer as cp
from coplayer.evaluation.episode import Referee


class Task(NamedTuple):
    game: str
    agent: int
    population: str
    published: float  # The paper's mean return at 20 s a step, or at 10 s with 20 types.
    published_beliefs: tuple[float, ...] = ()  # Its probability on the true type at steps 10 and 20.

    def load(self, populations: Path) -> tuple[cp.Game, cp.Population]:
        return cp.make(self.game), cp.load_population(populations / self.population)

    def referee(self, population: cp.Population, seed: int, settings: dict[str, Any], workers: int | None) -> Referee:
        return Referee(population.game, population, agent=self.agent, seed=seed, settings=settings, workers=workers)


TASKS = {
    "driving": Task("driving", 0, "driving", 2.185, (0.364, 0.436)),
    "evader": Task("pursuit-evasion", 0, "pursuit-evasion", 0.899, (0.405, 0.576)),
    "pursuer": Task("pursuit-evasion", 1, "pursuit-evasion", 0.562, (0.543, 0.701)),
    "predator_prey_2": Task("predator-prey-2", 0, "predator-prey-2", 0.855, (0.531, 0.907)),
    "predator_prey_4": Task("predator-prey-4", 0, "predator-prey-4", 0.802, (0.775, 0.907)),
}
ALL_TASKS = TASKS | {
    "driving_20_types": Task("driving", 0, "driving-many", 2.063),
    "evader_20_types": Task("pursuit-evasion", 0, "pursuit-evasion-many", 0.632),
    "pursuer_20_types": Task("pursuit-evasion", 1, "pursuit-evasion-many", 0.377),
}


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("populations", type=Path, help="the folder that `coplayer import-paper` wrote")
    arguments.add_argument("--quick", action="store_true", help="a short run, with wide intervals")
    return arguments


def episode_parser(description: str | None) -> argparse.ArgumentParser:
    arguments = parser(description)
    arguments.add_argument("--tasks", nargs="+", choices=list(ALL_TASKS))
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--workers", type=int, default=1)
    return arguments


def print_heading(title: str, *columns: str) -> None:
    print(f"\n## {title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
