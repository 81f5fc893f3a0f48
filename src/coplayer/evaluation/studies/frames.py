"""Stored results as a data frame."""

import dataclasses
import os
import sys
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any

from coplayer.contracts.settings import TrialSettings
from coplayer.evaluation.studies import store
from coplayer.support.checks import import_extra

_OUTCOMES = ("true_type", "return", "steps", "surprises", "simulations_per_step", "search_depth", "seconds_per_step")
_SETTING_COLUMNS = {"grid": "grid_points", "strategy": "given_strategy"}  # Other columns have their names.


def episodes_by_row(
    folder: Path, manifest: dict[str, Any], keys: Collection[str] | None = None
) -> Iterator[tuple[dict[str, Any], list[store.Record]]]:
    """Yield each row of the study with its episodes in order, each once, cut to `keys`.

    A success replaces a failure. The row gains its condition's `strategy`, or None.
    """
    found: dict[str, dict[int, store.Record]] = {row["condition"]: {} for row in manifest["rows"]}
    strategies: dict[str, Any] = {}
    for record in store.read_records(folder):
        if record.get("strategy") is not None:
            strategies.setdefault(record["condition"], record["strategy"])
        episodes = found.get(record["condition"], {})
        if "error" in episodes.get(record["episode"], {"error": None}):
            episodes[record["episode"]] = record if keys is None else {k: record[k] for k in keys if k in record}
    for row in manifest["rows"]:
        records = [record for number, record in sorted(found[row["condition"]].items()) if number < row["episodes"]]
        yield row | {"strategy": strategies.get(row["condition"])}, records


def load_results(folder: str | os.PathLike[str]) -> Any:
    """Return a study's results as a pandas data frame, with a row for each episode of each grid.

    Each setting is a column, but `grid` is named `grid_points`, and `strategy` is named `given_strategy`. An episode
    has `true_type`, `return`, `steps`, `surprises`, `simulations_per_step`, `search_depth`, `seconds_per_step` and
    `meeting_returns`, and by step `true_type_probability`, `action_distance` and `unknown_probability`. One that failed
    has an `error` and no `return`. Only a `Planner` has an `action_distance`.

    Args:
        folder: What `run_experiment` wrote.
    """
    pandas = import_extra("pandas", "report")
    path = Path(folder).expanduser()
    manifest = store.read_manifest(path)
    defaults = dataclasses.asdict(TrialSettings())
    used = {key for row in manifest["rows"] for key in row["settings"]} | {"seconds", "simulations"}
    settings = {key: value for key, value in defaults.items() if key in used}
    sources = {"game": None, "population": None, "others": None, "agent": 0}
    sources |= {key: None for row in manifest["rows"] for key in row["sources"] if key not in sources}
    outcomes = ("seed", "episode", *_OUTCOMES, *store.SERIES, "error", "coplayer", "condition")
    rows = [
        [row["grid"], row["task"], *(sources | row["sources"]).values()]
        + [row["settings"].get(key, default) for key, default in settings.items()]
        + [*(_as_cell(record.get(key)) for key in outcomes), row["strategy"]]
        for row, records in episodes_by_row(path, manifest)
        for record in records
    ]
    setting_columns = [_SETTING_COLUMNS.get(key, key) for key in settings]
    return pandas.DataFrame(rows, columns=["grid", "task", *sources, *setting_columns, *outcomes, "strategy"])


def _as_cell(value: Any) -> Any:
    """Turn a whole number that no float can hold into text, since pandas 2 fails on it."""
    return str(value) if isinstance(value, int) and abs(value) > sys.float_info.max else value
