"""Writes the findings and pictures of docs/reproduction.md, from a finished run of studies/paper.toml and its report.

A finding is a list of paired differences, with a test of each one's 95% interval. It is reproduced if all pass, or as
many as the paper claims, and reproduced in part if some do.
"""

import argparse
import math
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness.keeping import ROOT
from benchmarks.harness.printing import shown
from benchmarks.tables import manual
from coplayer.evaluation.studies import store
from coplayer.evaluation.studies.frames import episodes_by_row
from coplayer.evaluation.studies.report import FIGURES_NAME
from coplayer.evaluation.studies.tables import Cell, cells_by_grid
from coplayer.support.files import write_bytes
from coplayer.support.intervals import half_width, verdict

PLACE = "findings"
PAGE = "docs/reproduction.md"
# The verdicts of a difference that pass each test.
TESTS = {"above 0": {"better"}, "not below 0": {"better", "tie"}, "0 is inside": {"tie"}}
_IPOMCP = "ipomcp-meta", "ipomcp-random"

Measure = Callable[[store.Record], float]


class Gap(NamedTuple):
    """A mean difference, and half of its 95% interval."""

    label: str
    mean: float
    half: float


class Finding(NamedTuple):
    claim: str
    gaps: list[Gap]
    test: str = "above 0"
    needed: int | None = None  # How many must pass. By default all.

    def passing(self) -> list[Gap]:
        return [gap for gap in self.gaps if verdict(gap.mean, gap.half) in TESTS[self.test]]

    def outcome(self) -> str:
        if len(self.passing()) >= (self.needed or len(self.gaps)):
            return "Reproduced"
        return "In part" if self.passing() else "Not reproduced"

    def row(self) -> tuple[str, ...]:
        lowest = min(self.gaps, key=lambda gap: gap.mean)
        digits = 2 if abs(lowest.mean) < 100 else 0
        passed = f"{len(self.passing())} of {len(self.gaps)}"
        evidence = f"{shown(lowest.mean, lowest.half, digits)} ({lowest.label})"
        return self.claim, self.test, passed, evidence, f"**{self.outcome()}**"


def pick(cells: list[Cell], method: str = "potmmcp", budget: Callable[..., Any] = max, **settings: Any) -> list[Cell]:
    """Each task's cell of this method, at its largest budget unless told otherwise. Other settings are the defaults."""
    varied = "meta_policy", "search_policy", "exploration_mix"
    alike = [
        cell
        for cell in cells
        if cell.settings["method"] == method and all(cell.settings.get(key) == settings.get(key) for key in varied)
    ]
    chosen = budget(cell.budget or 0 for cell in alike)
    return [cell for cell in alike if (cell.budget or 0) == chosen]


def _gap(label: str, samples: list[float], jump: float = 0.0) -> Gap:
    return Gap(label, float(np.mean(samples)), half_width(np.array(samples), jump))


def gaps(firsts: list[Cell], seconds: list[Cell], measure: Measure | None = None) -> list[Gap]:
    """For each task of both, the first less the second on the episodes of both. By default in the return."""
    by_task, found = {cell.task: cell for cell in seconds}, []
    value = measure or (lambda record: record["return"])
    for cell in firsts:
        if cell.task in by_task:
            base = {record["episode"]: value(record) for record in by_task[cell.task].episodes}
            samples = [value(record) - base[record["episode"]] for record in cell.episodes if record["episode"] in base]
            found.append(_gap(cell.task, samples, 0.0 if measure else cell.reward_span))
    return found


def averaged(label: str, by_task: list[Gap]) -> Gap:
    count = len(by_task)
    return Gap(label, sum(gap.mean for gap in by_task) / count, math.hypot(*(gap.half for gap in by_task)) / count)


def rises(cells: list[Cell], key: str, sign: int = 1) -> list[Gap]:
    """For each task, a series' mean over the second half of an episode less that over the first."""
    found = []
    for cell in cells:
        series = ([value for value in record[key] if value is not None] for record in cell.episodes)
        halves = (np.array_split(values, 2) for values in series if len(values) > 1)
        found.append(_gap(cell.task, [sign * (late.mean() - early.mean()) for early, late in halves]))
    return found


def fixed_policies(cells: list[Cell], choose: Callable[..., Cell]) -> list[Cell]:
    """For each task, the fixed search policy with the highest or the lowest mean return."""
    fixed = [cell for cell in cells if cell.settings.get("search_policy", "random") != "random"]
    tasks = dict.fromkeys(cell.task for cell in fixed)
    return [choose((c for c in fixed if c.task == task), key=lambda c: np.mean(c.returns)) for task in tasks]


def of_baselines(cells: list[Cell]) -> Iterator[Finding]:
    ours = pick(cells)
    yield Finding(
        "POTMMCP beats both I-POMCP-PF baselines in each task.",
        [gap for method in _IPOMCP for gap in gaps(ours, pick(cells, method))],
    )
    yield Finding("It matches Best-Response in two tasks.", gaps(ours, pick(cells, "best-response")), "not below 0", 2)
    yield Finding(
        "I-POMCP-PF does better with random rollouts than with the meta-policy's values.",
        gaps(pick(cells, "ipomcp-random"), pick(cells, "ipomcp-meta")),
    )
    yield Finding(
        "POTMMCP searches deeper than both, on average.",
        [averaged(method, gaps(ours, pick(cells, method), lambda each: each["search_depth"])) for method in _IPOMCP],
    )


def of_guidance(grids: dict[str, list[Cell]]) -> Iterator[Finding]:
    cells = grids["meta_policies"]
    yield Finding(
        "The softmax meta-policy is as good as the greedy and uniform ones, on average.",
        [averaged(kind, gaps(pick(cells), pick(cells, meta_policy=kind))) for kind in ("greedy", "uniform")],
        "not below 0",
    )
    cells = grids["search_policies"]
    best, worst = (gaps(pick(cells), fixed_policies(cells, choose)) for choose in (max, min))
    yield Finding("The meta-policy is as good as the best fixed search policy.", best, "not below 0")
    yield Finding("It beats the worst.", worst)
    cells = grids["exploration_mix"]
    mixes = sorted({cell.settings.get("exploration_mix") for cell in cells} - {None})
    yield Finding(
        "The exploration mix makes no difference, on average.",
        [averaged(f"mix {mix:g}", gaps(pick(cells), pick(cells, exploration_mix=mix))) for mix in mixes],
        "0 is inside",
    )


def of_beliefs(cells: list[Cell]) -> Iterator[Finding]:
    yield Finding("The probability of the true type rises in an episode.", rises(pick(cells), "true_type_probability"))
    yield Finding("The distance to the true action probabilities falls.", rises(pick(cells), "action_distance", -1))
    yield Finding(
        "More time raises the probability of the true type.",
        gaps(pick(cells), pick(cells, budget=min), lambda each: np.mean(each["true_type_probability"])),
    )


def of_other_types(grids: dict[str, list[Cell]]) -> Iterator[Finding]:
    usual, many, novel = grids["baselines"], grids["many_types"], grids["novel_types"]
    yield Finding("With many types, POTMMCP beats Meta-policy.", gaps(pick(many), pick(many, "meta-policy")))
    yield Finding("It then gains from more time.", gaps(pick(many), pick(many, budget=min)))
    yield Finding(
        "It makes as many simulations as with few types.",
        gaps(pick(many), pick(usual), lambda each: each["simulations_per_step"]),
        "not below 0",
    )
    yield Finding(
        "Against unknown types, it beats both I-POMCP-PF baselines.",
        [gap for method in _IPOMCP for gap in gaps(pick(novel), pick(novel, method))],
    )
    known = pick(usual, budget=lambda _: pick(novel)[0].budget)
    yield Finding("It earns more against known types than against those.", gaps(known, pick(novel)))


def findings(grids: dict[str, list[Cell]]) -> list[Finding]:
    parts = of_baselines(grids["baselines"]), of_guidance(grids), of_beliefs(grids["beliefs"]), of_other_types(grids)
    return [finding for part in parts for finding in part]


def section(results: Path) -> str:
    manifest = store.read_manifest(results)
    rows = list(episodes_by_row(results, manifest))
    if any(sum("error" not in record for record in records) < row["episodes"] for row, records in rows):
        sys.exit(f"Episodes in {results} are missing or have failed. `make paper` plays them.")
    grids = cells_by_grid(rows)
    budgets = sorted({cell.budget for cell in grids["baselines"]} - {None})
    count = len(pick(grids["baselines"])[0].episodes)
    title = f"Version {manifest['coplayer']}, over {count} paired episodes, at {budgets[0]} to {budgets[-1]} s a step"
    heads = "The paper finds", "Test", "Passed", "The lowest difference", "Here"
    return f"{title}:\n\n{manual.markdown(heads, *(finding.row() for finding in findings(grids)))}"


def publish(results: Path, root: Path) -> None:
    names = re.findall(r"\]\(pictures/(.+?)\)", (root / PAGE).read_text("utf-8"))
    if missing := [name for name in names if not (results / FIGURES_NAME / name).exists()]:
        sys.exit(f"{results} lacks the figure {missing[0]}. `make paper` draws it.")
    manual.write(root, {PLACE: section(results)})
    for name in names:
        write_bytes(root / "docs/pictures" / name, (results / FIGURES_NAME / name).read_bytes())


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("results", type=Path, help="the folder that `coplayer experiment` and `report` wrote")
    publish(arguments.parse_args().results, ROOT)
    print(f"The findings and pictures are in {PAGE}.")


if __name__ == "__main__":
    main()
