"""Simulations against a NumPy product, peak memory, and the time to a first decision. Run it on an idle machine."""

import resource
import statistics
import subprocess
import sys
import time
import timeit
from pathlib import Path

import numpy as np
from tasks import TASKS, parser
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
    arguments.add_argument("--episodes", type=int, default=10)
    options = arguments.parse_args()

    product = product_seconds()
    print(f"NumPy 1024 x 256 float32 product: {product * 1e6:.1f} microseconds\n")
    print("| Task | Simulations a second | Simulations a product |\n|---|---|---|")
    for task, (name, agent) in TASKS.items():
        game, population = cp.make(name), cp.load_population(options.populations / name)
        result = cp.evaluate(game, population, agent=agent, method="potmmcp", seconds=0.1, episodes=options.episodes)
        print(f"| {task} | {result.simulations_per_second:,.0f} | {result.simulations_per_second * product:.2f} |")

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / 1e6:.0f} MB")
    starts = [start_seconds(options.populations / "pursuit-evasion") for _ in range(5)]
    print(f"A new process reaches its first decision in {statistics.median(starts):.1f} s (median of 5)")


if __name__ == "__main__":
    main()
