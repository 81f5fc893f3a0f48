"""The report: one page that needs no other file, and each of its figures as PNG, PDF and CSV."""

import base64
import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from coplayer.errors import FileError
from coplayer.evaluation.studies import store, tables
from coplayer.evaluation.studies.frames import episodes_by_row
from coplayer.evaluation.studies.published import matching, read_published
from coplayer.evaluation.studies.study import file_stem
from coplayer.evaluation.studies.tables import Cell, Table
from coplayer.support.checks import import_extra
from coplayer.support.files import write_bytes, write_csv

PAGE_NAME = "report.html"
FIGURES_NAME = "figures"
_MOST_SHOWN_ROWS = 2000  # The CSV files have them all.
_CAPTIONS = {
    "returns": "Mean undiscounted return.",
    "average": "The average over tasks, each scaled so that its lowest mean in the study is 0 and its highest 1.",
    "depth": "The depth of the deepest simulation, averaged over the steps of an episode.",
    "beliefs": "The belief's probability on the true type, and the distance from its prediction of the others' "
    "actions to their true probabilities. Each step counts the episodes that last that long.",
    "meetings": "Mean return in each of a series of meetings, through which the belief over types is carried.",
    "payoffs": "The mean return of each own policy against each type.",
    "differences": "Paired differences in return: both series met the same starts and types. One whose interval "
    "has 0 in it is a tie.",
}
_STYLE = """
body { margin: 0 auto; padding: 16px 24px 48px; max-width: 1100px; font: 15px/1.45 system-ui, sans-serif; }
h1, h2, td, li { overflow-wrap: anywhere; }
h2 { margin-top: 36px; padding-top: 12px; border-top: 1px solid #d5dae1; }
figure { margin: 20px 0 4px; }
img { max-width: 100%; }
figcaption, summary, .note { color: #5b6675; }
summary { cursor: pointer; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; }
th, td { padding: 2px 10px; border-bottom: 1px solid #e6e9ee; text-align: left; }
.warning { padding: 8px 12px; background: #fff3d6; border-radius: 4px; }
"""


class _Exhibit(NamedTuple):
    kind: str
    table: Table
    draw: Callable[[], Any] | None


def write_report(folder: str | os.PathLike[str], *, published: str | os.PathLike[str] | None = None) -> Path:
    """Write report.html and a folder of figures into a study's results, and return the page's path.

    The best and worst fixed search policies of a plot are picked in hindsight, which flatters the best.

    Args:
        folder: What `run_experiment` wrote. The study need not have finished.
        published: A CSV file of returns to draw beside the study's. It has the columns `task`, `method` and
            `mean_return`, and optionally `seconds` or `simulations`, `ci95`, `study`, `search_policy` and
            `exploration_mix`. A row is drawn beside the series with the same task, method, search policy and mix.
            `ipomcp_pf` stands for both I-POMCP methods. If no `study` has the grid's name, the first is used.
    """
    import_extra("matplotlib", "report")
    home = Path(folder).expanduser()
    manifest = store.read_manifest(home)
    others = [] if published is None else read_published(Path(published).expanduser())
    rows = list(episodes_by_row(home, manifest))
    sections = []
    overlaid = 0
    if not any(records for _, records in rows):
        raise FileError(f"{home} has no episodes yet. Run the study first.")

    by_grid = tables.cells_by_grid(rows)
    stems = set()
    means = tables.means_by_problem(cell for cells in by_grid.values() for cell in cells)
    for number, grid in enumerate(manifest["grids"]):
        cells = by_grid[grid["name"]]
        average = tables.average(cells, means)
        overlay = matching(others, grid["published"], cells)
        payoffs = tables.payoffs(table for table in manifest["payoffs"] if table["grid"] == grid["name"])
        sections.append(f'<h2 id="grid-{number}">{escape(grid["title"])}</h2>')
        overlaid += len(overlay)
        for exhibit in _exhibits(grid["figures"], cells, overlay, average, payoffs):
            stems.add(stem := f"{file_stem(grid['name'])}-{exhibit.kind}")
            sections.append(_publish(exhibit, tables.budget_name(cells), home / FIGURES_NAME, stem))
    if published is not None and not overlaid:
        warnings.warn(f"No row of {published} has the task and method of a condition, so none is drawn.", stacklevel=2)

    title = escape(manifest["title"])
    path = home / PAGE_NAME
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    head += f'<meta name="format" content="coplayer-report 1"><link rel="icon" href="data:,"><title>{title}</title>'
    body = "\n".join([f"<h1>{title}</h1>", *_overview(manifest, rows), *sections])
    page = (
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n{body}\n</body></html>\n'
    )
    write_bytes(path, page.encode(errors="xmlcharrefreplace"))
    _remove_other_figures(home / FIGURES_NAME, stems)
    return path


def _remove_other_figures(folder: Path, stems: set[str]) -> None:
    """Remove an earlier report's figures. Each has its table, which a user's own picture lacks."""
    for table in folder.glob("*.csv"):
        if table.stem not in stems and table.stem.rpartition("-")[2] in _CAPTIONS:
            for suffix in (".png", ".pdf", ".csv"):
                with contextlib.suppress(OSError):
                    table.with_suffix(suffix).unlink()


def _exhibits(
    wanted: Sequence[str], cells: Sequence[Cell], overlay: Table, average: Table, payoffs: Table
) -> Iterator[_Exhibit]:
    from coplayer.evaluation.studies import plots

    budget = tables.budget_name(cells)
    returns = tables.returns(cells)
    returns = [row | {"source": "measured"} for row in returns] + overlay if overlay else returns
    drawings: dict[str, tuple[Table, Callable[[Table], Any]]] = {
        "returns": (returns, partial(plots.against_budget, budget=budget, quantity="Mean return")),
        "average": (average, partial(plots.against_budget, budget=budget, quantity="Standardised return")),
        "depth": (tables.depth(cells), partial(plots.against_budget, budget=budget, quantity="Search depth")),
        "beliefs": (tables.beliefs(cells), partial(plots.beliefs, budget=budget)),
        "meetings": (tables.meetings(cells), partial(plots.meetings, budget=budget)),
        "payoffs": (payoffs, plots.payoffs),
    }
    for kind, (table, draw) in drawings.items():
        if kind in wanted and table:
            yield _Exhibit(kind, table, partial(draw, table))
    if "returns" in wanted and (differences := tables.differences(cells)):
        yield _Exhibit("differences", differences, None)


def _publish(exhibit: _Exhibit, budget: str, folder: Path, stem: str) -> str:
    """Write the exhibit's files, and return its part of the page."""
    from coplayer.evaluation.studies.plots import render

    table = [{budget if key == "budget" else key: value for key, value in row.items()} for row in exhibit.table]
    write_csv(folder / f"{stem}.csv", table)
    caption = _CAPTIONS[exhibit.kind]
    if exhibit.draw is None:
        return _folded(caption, table)
    files = render(exhibit.draw)
    for kind, content in files.items():
        write_bytes(folder / f"{stem}.{kind}", content)
    image = f'<img alt="{escape(caption)}" src="data:image/png;base64,{base64.b64encode(files["png"]).decode()}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>{_folded(f'The data of {stem}', table)}"


def _overview(manifest: dict[str, Any], rows: list[tuple[dict[str, Any], list[store.Record]]]) -> Iterator[str]:
    longest = {row["condition"]: (row, records) for row, records in sorted(rows, key=lambda pair: pair[0]["episodes"])}
    wanted = sum(row["episodes"] for row, _ in longest.values())
    records = [record for _, found in longest.values() for record in found]
    failures = [record for record in records if "error" in record]
    profile = f", profile {escape(manifest['profile'])}" if manifest["profile"] else ""
    yield (
        f'<p class="note">{len(records) - len(failures):,} episodes of {len(longest):,} conditions, by coplayer '
        f"{escape(manifest['coplayer'])}{profile}. Bands and bars are 95% intervals.</p>"
    )
    if len(records) < wanted:
        yield f'<p class="warning">The study is not finished: {wanted - len(records):,} episodes are missing.</p>'
    if failures:
        yield f'<p class="warning">Episodes that failed, and are left out of every figure: {len(failures):,}.</p>'
        keys = "task", "settings", "seed", "episode", "error"
        yield _folded("The failures", [{key: record.get(key) for key in keys} for record in failures])
    conditions = [
        {"grid": row["grid"], "task": row["task"], **row["sources"], "seed": row["seed"], "settings": row["settings"]}
        for row, _ in rows
    ]
    yield _folded("The conditions", conditions)
    strategies = [
        {"task": row["task"], "settings": row["settings"], "strategy": row["strategy"]}
        for row, _ in longest.values()
        if row["strategy"] is not None
    ]
    if strategies:
        yield _folded("What each planner decided to do", strategies)
    links = (f'<li><a href="#grid-{n}">{escape(grid["title"])}</a></li>' for n, grid in enumerate(manifest["grids"]))
    yield f"<ul>{''.join(links)}</ul>" if len(manifest["grids"]) > 1 else ""


def _folded(summary: str, table: Table) -> str:
    def text(value: Any) -> str:
        if isinstance(value, dict):
            return ", ".join(f"{key} {item}" for key, item in value.items())
        return "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value)

    columns = list(dict.fromkeys(key for row in table for key in row))
    lines = ["".join(f"<th>{escape(key)}</th>" for key in columns)]
    lines += ["".join(f"<td>{escape(text(row.get(key)))}</td>" for key in columns) for row in table[:_MOST_SHOWN_ROWS]]
    rest = f"<p>And {len(table) - _MOST_SHOWN_ROWS:,} more rows.</p>" if len(table) > _MOST_SHOWN_ROWS else ""
    rows = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<details><summary>{escape(summary)}</summary><table>{rows}</table>{rest}</details>"
