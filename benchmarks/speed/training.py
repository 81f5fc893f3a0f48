"""The speed of training, and the commands that made the built-in populations.

In those, a low discount makes the pursuer catch early, before the evader's routes fork. Shaping is off for two
predators, because with it they learn to hunt with any partner.
"""

import argparse
import json
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import coplayer as cp
from benchmarks.harness.printing import print_heading, print_row
from benchmarks.harness.tasks import TASKS
from coplayer.population.population import roster_of
from coplayer.training.features import Features
from coplayer.training.rollouts import Cast, Recorder
from coplayer.worlds.registry import SHIPPED


def environment_speed(name: str, steps: int) -> float:
    """Steps of the game a second on one core, with a shipped network in every seat and agent 0 recorded."""
    population = cp.load_population(name)
    roster = roster_of(population)
    names = roster.types(0)[0].lineup(0, roster.own_names(0)[0])
    models = [roster.models([each])[each]._replace(greedy=False) for each in names]
    cast = Cast(models, np.arange(len(names))[None], np.ones(1))
    recorder = Recorder(population.game, Features(population.game), cast, np.random.default_rng(0))
    recorder.steps(4096)
    started = time.perf_counter()
    return sum(len(recorder.steps(4096).actions) for _ in range(steps // 4096)) / (time.perf_counter() - started)


def learning_speed(name: str, preset: str, steps: int) -> float:
    """Steps learnt from a second on one core, with the playing, after the first iteration."""
    marks = []

    def note(done: int, total: int, latest: dict[str, dict[str, float]]) -> None:
        marks.append((time.perf_counter(), sum(point["steps"] for point in latest.values())))

    with tempfile.TemporaryDirectory() as folder:
        options = {"preset": preset, "steps": steps, "count": 1, "workers": 1, "device": "cpu", "payoff_episodes": 1}
        cp.train(cp.make(name), folder, progress=note, **options)
    seconds, learnt = np.subtract(marks[-1], marks[1])
    return learnt / seconds


def minutes(name: str, retrains: bool) -> tuple[str, float]:
    """The command that made a shipped population, and its minutes of learning, then or now."""
    (run,) = json.loads((SHIPPED[name] / "training.json").read_text())["runs"]
    if retrains:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", *shlex.split(run["command"]), "--no-stop-early"]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            (run,) = json.loads(Path(folder, name, "training.json").read_text())["runs"]
    return run["command"], run["seconds"] / 60


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--retrain", action="store_true", help="time the populations anew, in about half an hour")
    arguments.add_argument("--quick", action="store_true", help="a short run")
    options = arguments.parse_args()
    columns = "Game", "Playing", "Learning, `default`", "Learning, `paper`", "Minutes, as recorded", "Command"
    print_heading("Steps a second on one core", *columns)
    scale = 1 if options.quick else 5
    for name in dict.fromkeys(task.game for task in TASKS.values()):
        speeds = [environment_speed(name, 40_000 * scale), learning_speed(name, "default", 10_000 * scale)]
        speeds.append(learning_speed(name, "paper", 4096))
        command, taken = minutes(name, options.retrain)
        print_row(name, *(f"{round(speed, -2):,.0f}" for speed in speeds), f"{taken:.0f}", f"`{command}`")


if __name__ == "__main__":
    main()
