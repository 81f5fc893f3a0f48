"""Damages the stored files at random. Reading one must succeed, or raise our own error, and soon.

`python tests/fuzz.py CASES [FIRST]` makes a longer run than the tests do.
"""

import copy
import faulthandler
import functools
import json
import random
import re
import shutil
import sys
import tempfile
import traceback
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import coplayer as cp
from coplayer.adapters.sources import find_game
from coplayer.evaluation.studies import store, tables
from coplayer.evaluation.studies.conditions import Design
from coplayer.evaluation.studies.frames import episodes_by_row
from coplayer.evaluation.studies.published import read_published
from coplayer.evaluation.studies.report import _overview
from coplayer.evaluation.studies.study import read_study
from coplayer.training.checkpoint import read_checkpoint
from coplayer.training.features import Features
from coplayer.training.logs import Log

STORED = Path(__file__).parent / "stored"
DOORWAY = f"{Path(__file__).parents[1]}/examples/doorway.py:Doorway"
VALUES = [None, True, -1, 0, 1, 2, 0.5, 10**9, 10**400, 1e308, float("nan"), "", "a", "..", "\0", "\ud800", "level-0"]
VALUES += [[], [[]], {}, [0], ["a"], [None], {"a": {}}, [0.5, 1], ["level-0"]]
WORDS = [*map(json.dumps, VALUES), *'*:,;"[]=#\\²é+\n\0', "1e999", "-0", "1.", "9" * 5000, "inf", "true", "T", "O", "R"]
WORDS += ["uniform", "identity", "reset", "start", "include", "exclude", "agents", "cost", "extends", "grids"]
WORDS += ["1979-05-27", '"*"', '"~nobody"', '"driving + driving"', '"study.toml"', '"map.txt"', '"lamp.pomdp"']


@functools.cache
def doorway():
    return find_game(DOORWAY, None, None, None)


def step_game(game):
    rng = np.random.default_rng(0)
    game.step(game.initial(rng)[0], [0] * len(game.action_counts), rng)


def use_population(path, game=None):
    population = cp.load_population(path.parent, game)
    seen = population.game.initial(np.random.default_rng(0))[1][1]
    for policy in population.policies.values():
        policy.probabilities(policy.start(seen))
    population.save(path.parent.parent / "copy")


def use_log(path):
    log = Log(path, doorway(), 0)
    with mock.patch("coplayer.training.features._SAMPLE_STEPS", 5):  # They take most of the time.
        log.steps(Features(doorway(), [seen for episode in log.episodes for seen in episode.observations]))


def use_results(path):
    manifest = store.read_manifest(path.parent)
    rows = list(episodes_by_row(path.parent, manifest))
    cp.load_results(path.parent)
    list(_overview(manifest, rows))
    tables.payoffs(manifest["payoffs"])
    for cells in tables.cells_by_grid(rows).values():
        tables.average(cells, tables.means_by_problem(cells))
        for table in (tables.returns, tables.depth, tables.beliefs, tables.meetings, tables.differences):
            table(cells)


READERS = {
    "lamp.pomdp": lambda path: step_game(cp.make(path)),
    "meeting.dpomdp": lambda path: step_game(cp.make(path)),
    "map.txt": lambda path: step_game(find_game("driving", path, None, None)),
    "study.toml": lambda path: Design(read_study(path, None), None),
    "log.jsonl": use_log,
    "published.csv": read_published,
    "partner.json": lambda path: cp.Acquaintance.load(path).save(path),
    "trained/population.json": use_population,
    "scripted/population.json": use_population,
    "imitated/population.json": lambda path: use_population(path, doorway()),
    "trained/payoffs.json": use_population,
    "trained/checkpoint.safetensors": lambda path: read_checkpoint(path.parent),
    "results/study.json": use_results,
    "results/episodes.jsonl": use_results,
    "0.3/partners.json": lambda path: cp.Acquaintance.load(path).save(path),
    "0.3/independent/population.json": use_population,
    "0.3/results/episodes.jsonl": use_results,
}


def with_other_value(content, rng):
    places, holders = [], [content]
    for holder in holders:
        for key in holder if isinstance(holder, dict) else range(len(holder)):
            places.append((holder, key))
            holders += [holder[key]] if isinstance(holder[key], dict | list) else []
    (holder, key), (source, source_key) = rng.choice(places), rng.choice(places)
    if rng.random() < 0.2:
        del holder[key]
    else:
        holder[key] = copy.deepcopy(rng.choice([*VALUES, *[source[source_key]] * 4]))
    return content


def damaged(name, data, rng):
    if name.endswith(".safetensors") or rng.random() < 0.1:
        place = rng.randrange(len(data))
        return data[:place] + rng.randbytes(rng.randrange(3)) + rng.choice([data[place + 1 :]] * 4 + [b""])
    text = data.decode()
    if ".json" in name and rng.random() < 0.85:
        entries = list(map(json.loads, text.splitlines() if name.endswith("l") else [text]))
        with_other_value(rng.choice(entries), rng)
        return "\n".join(map(json.dumps, entries)).encode() + b"\n"
    words = re.findall(r'"[^"\n]*"|[\w.-]+|.|\n', text) if name != "map.txt" else list(text)
    for _ in range(rng.randint(1, 3)):
        place = rng.choice([place for place, word in enumerate(words) if word != " "])
        words[place : place + rng.randrange(3)] = [rng.choice([rng.choice(WORDS), rng.choice(words), ""])]
    return "".join(words).encode()


def crashes(name, seeds, folder):
    """Yields the seed and the traceback of each."""
    shutil.copytree(STORED, folder, dirs_exist_ok=True)
    for seed in seeds:
        (folder / name).write_bytes(damaged(name, (STORED / name).read_bytes(), random.Random(seed)))
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                READERS[name](folder / name)
        except cp.CoplayerError:
            continue
        except Exception:
            yield seed, traceback.format_exc(-3)


if __name__ == "__main__":
    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    found = {}
    for name in READERS:
        faulthandler.dump_traceback_later(120 + count / 10, exit=True)
        with tempfile.TemporaryDirectory() as folder:
            for seed, trace in crashes(name, range(first, first + count), Path(folder)):
                place = re.findall(r'File ".*", line \d+', trace)[-1]
                if found.setdefault(place, (name, seed)) == (name, seed):
                    print(f"{name}, seed {seed}: {trace[-900:]}", flush=True)
    sys.exit(f"{len(found)} kinds of crash." if found else None)
