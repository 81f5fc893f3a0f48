"""Simulations against a NumPy product, on one thread and on two, and the time to a first decision. Run it alone."""

import statistics
import subprocess
import sys
import time
import timeit
from pathlib import Path

import numpy as np
from tasks import TASKS, parser, print_heading, print_row
from threadpoolctl import threadpool_limits

import coplayer as cp

FIRST_DECISION = """
import sys, numpy as np, coplayer as cp
game = cp.make("pursuit-evasion")
planner = cp.Planner(game, cp.load_population(sys.argv[1]), seconds=0.1)
planner.reset(game.initial(np.random.default_rng(0))[1][0])
planner.plan()
"""


def product_seconds() -> float:
    """NumPy at its best: the fastest of several runs, with the matrix already in cache."""
    rng = np.random.default_rng(0)
    matrix, vector = rng.random((1024, 256), np.float32), rng.random(256, np.float32)
    with threadpool_limits(1):
        return min(timeit.repeat(lambda: matrix @ vector, number=500, repeat=20)) / 500


def start_seconds(population: Path) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", FIRST_DECISION, str(population)], check=True)
    return time.perf_counter() - started


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--episodes", type=int, help="6, or 1 if quick")
    options = arguments.parse_args()
    episodes, product = options.episodes or (1 if options.quick else 6), product_seconds()

    columns = "Task", "potmmcp", "In one product", "default", "default, two threads", "Ratio"
    print_heading(f"Simulations a second. NumPy's product takes {product * 1e6:.1f} microseconds", *columns)
    for name, task in TASKS.items():
        game, population = task.load(options.populations)
        paper, alone, together = (
            cp.evaluate(game, population, agent=task.agent, episodes=episodes, **settings).simulations_per_second
            for settings in ({"method": "potmmcp"}, {}, {"threads": 2})
        )
        speeds = f"{paper:,.0f}", f"{paper * product:.1f}", f"{alone:,.0f}", f"{together:,.0f}"
        print_row(name, *speeds, f"{together / alone:.2f}")

    starts = [start_seconds(options.populations / "pursuit-evasion") for _ in range(3)]
    print(f"\nA new process reaches its first decision in {statistics.median(starts):.1f} s (median of 3).")


if __name__ == "__main__":
    main()
