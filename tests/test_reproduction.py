"""The page on the paper gets its verdicts from the episodes of the study."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from benchmarks.tables import manual, reproduction
from coplayer.evaluation.studies import store
from coplayer.evaluation.studies.study import read_study

ROOT = Path(__file__).parents[1]
EPISODES = 12


def write_results(folder, level):
    """Invent the episodes of the real study's conditions. A return is `level(task, settings)`, with a little noise."""
    rng, rows = np.random.default_rng(0), []
    folder.mkdir()
    with store.appender(folder) as append:
        for grid in read_study(ROOT / "studies/paper.toml", "laptop").grids:
            for task, _, settings in grid.points:
                settings = {"method": "default"} | {key: v for key, v in settings.items() if v not in ("softmax", 0.5)}
                if settings["method"] in ("meta-policy", "best-response"):
                    del settings["seconds"]
                key = str(len(rows))
                row = {"grid": grid.name, "task": task, "condition": key, "arena": task, "episodes": EPISODES}
                rows.append(row | {"agent": 0, "seed": 1, "sources": {}, "settings": settings})
                for episode in range(EPISODES):
                    record = {"condition": key, "episode": episode, "search_depth": 5, "simulations_per_step": 100}
                    record |= {"true_type_probability": [0.2, 0.9], "action_distance": [0.1, None, 0.3]}
                    append(record | {"return": level(task, settings) + rng.normal(0, 0.01)})
    manifest = {"coplayer": "1.2.3", "title": "", "profile": None, "grids": [], "rows": rows, "payoffs": []}
    store.write_manifest(folder, manifest)
    return folder


def found(results, claim):
    row = manual.Table("", reproduction.section(results).split("\n\n")[1]).row(claim)
    return row["Passed"], row["Here"].strip("*")


@pytest.mark.parametrize(
    ("ahead_in", "beats", "matches"),
    [
        ("", ("0 of 10", "Not reproduced"), ("0 of 5", "Not reproduced")),
        ("driving", ("2 of 10", "In part"), ("1 of 5", "In part")),
        ("driving evader", ("4 of 10", "In part"), ("2 of 5", "Reproduced")),
        (
            "driving evader pursuer predator_prey_2 predator_prey_4",
            ("10 of 10", "Reproduced"),
            ("5 of 5", "Reproduced"),
        ),
    ],
)
def test_a_verdict_follows_from_the_tasks_in_which_the_method_is_ahead(tmp_path, ahead_in, beats, matches):
    def level(task, settings):
        return (settings["method"] == "potmmcp") * (1 if task in ahead_in.split() else -1)

    results = write_results(tmp_path / "results", level)
    assert found(results, "POTMMCP beats both") == beats
    assert found(results, "It matches Best-Response") == matches


def test_the_page_gets_the_findings_and_the_pictures_of_a_finished_study_only(tmp_path):
    results = write_results(tmp_path / "results", lambda task, settings: 0)
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copy(ROOT / "README.md", tmp_path)
    (results / "figures").mkdir()
    for picture in ROOT.glob("docs/pictures/*-*.png"):
        (results / "figures" / picture.name).write_bytes(b"new")

    reproduction.publish(results, tmp_path)
    assert f"Version 1.2.3, over {EPISODES} paired episodes" in (tmp_path / reproduction.PAGE).read_text("utf-8")
    assert (tmp_path / "docs/pictures/baselines-returns.png").read_bytes() == b"new"
    assert (tmp_path / "README.md").read_bytes() == (ROOT / "README.md").read_bytes()
    assert found(results, "The probability of the true type rises") == ("5 of 5", "Reproduced")
    assert found(results, "The distance to the true action") == ("0 of 5", "Not reproduced")

    log = results / store.LOG_NAME
    log.write_text("".join(log.read_text().splitlines(keepends=True)[1:]))
    with pytest.raises(SystemExit, match="missing"):
        reproduction.publish(results, tmp_path)
