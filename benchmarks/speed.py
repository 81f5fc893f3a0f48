"""Simulations against a NumPy product, on one thread and on two, and the time to a first decision. Run it alone."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from tasks import TASKS, parser, print_heading, print_row
from threadpoolctl import threadpool_limits

import coplayer as cp
from coplayer.population.population import roster_of

FIRST_DECISION = """
import sys, numpy as np, coplayer as cp
game = cp.make("pursuit-evasion")
planner = cp.Planner(game, cp.load_population(sys.argv[1]), seconds=0.1)
planner.reset(game.initial(np.random.default_rng(0))[1][0])
print(planner.plan())
"""


def product_seconds() -> float:
    """NumPy at its best: the fastest of several runs, with the matrix already in cache."""
    rng = np.random.default_rng(0)
    matrix, vector = rng.random((1024, 256), np.float32), rng.random(256, np.float32)
    with threadpool_limits(1):
        return min(timeit.repeat(lambda: matrix @ vector, number=500, repeat=20)) / 500


def thread_ratios(population: cp.Population, agent: int, episodes: int) -> Iterator[tuple[float, float]]:
    """At each step of episodes that both planners follow: simulations on two threads over one, and the cores used."""
    game, rng = population.game, np.random.default_rng(0)
    planners = [cp.Planner(game, population, agent, threads=threads, seed=0) for threads in (1, 2)]
    for joint in roster_of(population).types(agent)[:episodes]:
        other, (state, observations) = population.policies[joint.names[0]], game.initial(rng)
        memories = [other.start(observation) for observation in observations]
        for planner in planners:
            planner.reset(observations[agent])
        while True:
            alone = planners[0].plan()
            started, used = time.perf_counter(), time.process_time()
            ratio = planners[1].plan().simulations / alone.simulations
            yield ratio, (time.process_time() - used) / (time.perf_counter() - started)
            actions = [int(np.argmax(other.probabilities(memory))) for memory in memories]
            actions[agent] = alone.action
            state, observations, _, done = game.step(state, actions, rng)
            if any(done) or planners[0]._steps + 1 == game.max_steps:  # noqa: SLF001
                break
            memories = [other.advance(*step) for step in zip(memories, actions, observations, strict=True)]
            for planner in planners:
                planner.update(alone.action, observations[agent], done=False)


def start_seconds(command: list[str], cache: str) -> float:
    """Until it prints its first decision."""
    environment, started = os.environ | {"NUMBA_CACHE_DIR": cache, "PYTHONUNBUFFERED": "1"}, time.perf_counter()
    with subprocess.Popen([sys.executable, *command], env=environment, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline()
        seconds = time.perf_counter() - started
        process.communicate()
    return seconds


def print_starts(populations: Path) -> None:
    print_heading("Seconds to the first decision", "Way", "With an empty cache", "After that, median of 3")
    commands = {
        "A script, with the authors' networks": ["-c", FIRST_DECISION, str(populations / "pursuit-evasion")],
        "`coplayer play pursuit-evasion`": ["-m", "coplayer", "play", "pursuit-evasion", "--pause", "0"],
    }
    for way, command in commands.items():
        with tempfile.TemporaryDirectory() as cache:
            cold, *warm = (start_seconds(command, cache) for _ in range(4))
        print_row(way, f"{cold:.1f}", f"{statistics.median(warm):.1f}")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--episodes", type=int, help="4, or 1 if quick")
    arguments.add_argument("--only-starts", action="store_true")
    options = arguments.parse_args()
    print_starts(options.populations)
    if options.only_starts:
        return
    episodes, product = options.episodes or (1 if options.quick else 4), product_seconds()

    columns = "Task", "potmmcp", "In one product", "default", "Two threads over one", "Cores they got"
    print_heading(f"Simulations a second. NumPy's product takes {product * 1e6:.1f} microseconds", *columns)
    for name, task in TASKS.items():
        game, population = task.load(options.populations)
        paper, default = (
            cp.evaluate(game, population, agent=task.agent, episodes=episodes, method=method).simulations_per_second
            for method in ("potmmcp", "default")
        )
        with warnings.catch_warnings(action="ignore", category=cp.SurpriseWarning):
            ratio, cores = np.median(list(thread_ratios(population, task.agent, episodes)), axis=0)
        print_row(name, f"{paper:,.0f}", f"{paper * product:.1f}", f"{default:,.0f}", f"{ratio:.2f}", f"{cores:.2f}")


if __name__ == "__main__":
    main()
