"""The `train` and `imitate` commands."""

import contextlib
import re
import shlex
import sys
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from rich import box
from rich.table import Table

from coplayer.cli import views
from coplayer.cli.given import given_game, given_population
from coplayer.cli.terminal import output, printable, resumable
from coplayer.errors import InputError
from coplayer.population.population import roster_of
from coplayer.support.progress import messages, progress_bar
from coplayer.training.api import imitate, train
from coplayer.training.job import Training
from coplayer.training.settings import Report, settings_of

_BLOCKS = "▁▂▃▄▅▆▇█"
_CURVE_WIDTH = 20  # Characters.
_PROGRESS_LINES = 10  # Over a whole run.


def run_training(options: SimpleNamespace, *, imitates: bool) -> dict[str, Any]:
    game = given_game(options)
    names = ["agent", "preset", "seed", "workers", "device", *(each.name for each in settings_of(imitates=imitates))]
    names += ["logs", "episodes", "styles"] if imitates else ["scheme", "count"]
    arguments = {name: getattr(options, name) for name in names if getattr(options, name) is not None}
    if options.layers is not None:
        arguments["layers"] = _widths(options.layers)
    if options.population is not None:
        arguments["population"] = given_population(options, options.population, game)
    with resumable(), _report() as report:
        command = shlex.join(["coplayer", *sys.argv[1:]])
        training = (imitate if imitates else train)(game, options.out, progress=report, command=command, **arguments)

    if not options.as_json:
        output.print(_results_view(training))
        population = training.population
        for agent in range(1 if game.symmetric else len(game.action_counts)):
            if roster_of(population).has_payoffs(agent):
                payoffs = population.payoffs(agent, episodes=1)  # Any that are known will do.
                output.print(views.payoffs_view(payoffs))
        output.print(printable(f"Wrote {options.out}. Name it to play or evaluate with --population."), soft_wrap=True)
    return {"game": options.game, "out": str(options.out), "seconds": training.seconds, "policies": training.results}


def _widths(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[0-9,\s]{0,1000}", text):
        raise InputError(f"--layers must be widths with commas between them, like 64,32, not {text!r}.")
    return tuple(map(int, text.replace(",", " ").split()))


def _score_name(figures: dict[str, Any]) -> str:
    return "mean_return" if "mean_return" in figures else "agreement"


@contextlib.contextmanager
def _report() -> Iterator[Report]:
    """Yield a reporter that shows a bar, and now and then a line of scores, which a log file keeps too."""
    with progress_bar("Iterations") as progress:

        def report(done: int, total: int, latest: dict[str, dict[str, float]]) -> None:
            scores = {name: point.get(_score_name(point)) for name, point in latest.items()}
            line = ", ".join(f"{name} {score:.2f}" for name, score in scores.items() if score is not None)
            if line and done % max(1, total // _PROGRESS_LINES) == 0:
                messages.print(printable(f"{done}/{total}: {line}"))
            progress(done, total)
            if done == total:
                messages.print("Measuring the policies and their payoffs.")

        yield report


def _results_view(training: Training) -> Table:
    table = Table("Policy", "Learning curve", "Result", "Value error", box=box.SIMPLE_HEAD, pad_edge=False)
    for name, figures in training.results.items():
        score = _score_name(figures)
        learner = name.rpartition("-")[0] if "share" in figures else name  # A log's styles learn together.
        points = [row[score] for row in training.curves if row["policy"] == learner and score in row]
        curve = [part.mean() for part in np.array_split(points, min(len(points), _CURVE_WIDTH))]
        heights = np.interp(curve, [min(curve), max(curve)], [0, len(_BLOCKS) - 1]).round().astype(int)
        if score == "mean_return":
            result = f"return {figures['mean_return']:.2f} ± {figures['ci95']:.2f}"
        else:
            result = f"held-out agreement {figures['agreement']:.1%}"
            result += f", share {figures['share']:.0%}" if "share" in figures else ""
        table.add_row(
            printable(name), "".join(_BLOCKS[each] for each in heights), result, f"{figures['value_error']:.3g}"
        )
    return table
