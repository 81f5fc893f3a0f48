"""Minigrid's DoorKey-5x5, after training with a time limit: the trained policy, and the planner that it guides."""

import argparse
import tempfile
import time
import warnings

import coplayer as cp
from benchmarks.harness.printing import print_heading, print_row, shown


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--seconds", type=float, default=300, help="of training")
    arguments.add_argument("--episodes", type=int, default=30)
    arguments.add_argument("--seed", type=int, default=1)
    options = arguments.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)
    game = cp.make("gymnasium:minigrid:MiniGrid-DoorKey-5x5-v0")
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        training = cp.train(game, folder, seconds=options.seconds, seed=options.seed)
        cells = [f"{time.perf_counter() - started:.0f}", f"{training.curves[-1]['steps']:,}"]
        for method in (*training.results, "default"):
            result = cp.evaluate(game, training.population, method=method, episodes=options.episodes, seed=options.seed)
            cells.append(shown(result.mean_return, result.ci95))
    print_heading(f"The return over {options.episodes} episodes", "Training, s", "Steps", "The policy", "The planner")
    print_row(*cells)


if __name__ == "__main__":
    main()
