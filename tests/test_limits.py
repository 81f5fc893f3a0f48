"""Damaged and oversized files, and writes that fail."""

import gzip
import json
import os
import resource
import shutil
import signal
import subprocess
import sys
import warnings

import pytest
from fuzz import READERS, STORED, crashes

import coplayer as cp
from coplayer.support.files import write_bytes
from coplayer.support.locking import locked

UNDER_A_CAP = """
import json, resource, sys
from pathlib import Path

resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
from fuzz import READERS, cp

for kind, path in json.loads(sys.argv[1]):
    try:
        READERS[kind](Path(path))
        print("It was accepted.")
    except cp.CoplayerError as error:
        print(ascii(str(error))[:600])
"""
HEADER = "discount: 0.9\nstates: {}\nactions: 1\nobservations: 1\n"
ONE_TO_1000 = str(list(range(1, 1001)))


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def edited(name, *keys, to):
    content = holder = json.loads((STORED / name).read_text())
    for key in keys[:-1]:
        holder = holder[key]
    holder[keys[-1]] = to
    return json.dumps(content)


def oversized():
    """The kind of file, its content (None for one without an end), and part of the refusal."""
    yield "lamp.pomdp", HEADER.format(10**9), "number of states must be"
    yield "lamp.pomdp", HEADER.format(10**6) + "T: * uniform", "cells that are not 0"
    yield "lamp.pomdp", HEADER.format(10**5) + "T: * : * : 0 1\n" * 10**4, "cells one by one"
    yield "lamp.pomdp", gzip.compress(bytes(1 << 24)) * 1000, "unpacks to over"
    yield "lamp.pomdp", gzip.compress(b"\n" * (1 << 24), 1) * 3, "lines"
    yield "lamp.pomdp", gzip.compress(b"00 " * (1 << 22), 1) * 5, "words"
    yield "study.toml", 'game = "driving"\nepisodes = 1_000_000_000', "episodes must be"
    yield "study.toml", f'game = "driving"\nepisodes = 100_000\nsimulations = {ONE_TO_1000}', "10,000,000 episodes"
    yield "study.toml", f'game = "driving"\nparticles = {ONE_TO_1000}\nsimulations = {ONE_TO_1000}', "10,000 conditions"
    yield "study.toml", 'include = ["study.toml", "study.toml"]', "over 200 files"
    yield "study.toml", "a." * 400_000 + "a = 1", "levels deep"
    yield "study.toml", "a = " + "[" * 400_000, "levels deep"
    yield "study.toml", 'game = "driving"\nagent_count = 1_000_000_000', "agent_count"
    yield "log.jsonl", '{"observations": ' + "[" * 200 + "]" * 200 + "}", "levels deep"
    yield "partner.json", "[" * 10**6, "levels deep"
    yield "map.txt", "." * 10**5, "width of a map"
    name = "scripted/population.json"
    yield name, edited(name, "game", "settings", "prey_count", to=10**9), "prey_count"
    yield name, edited(name, "policies", to={number: {} for number in range(10**5)}), "10,000 policies"
    name = "trained/population.json"
    yield name, edited(name, "policies", "level-0", "observation_sizes", to=[10**9] * 20), "is not valid"
    for name in ("lamp.pomdp", "study.toml", "log.jsonl", "map.txt", "published.csv", "trained/payoffs.json"):
        yield name, None, "is larger than"
    yield "results/episodes.jsonl", None, "a line of over"


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on memory")
def test_a_file_past_a_limit_is_refused_within_2_gb(tmp_path):
    cases, refusals = [], []
    for number, (kind, content, refusal) in enumerate(oversized()):
        path = shutil.copytree(STORED, tmp_path / str(number)) / kind
        path.unlink()
        if content is None:
            path.symlink_to("/dev/zero")
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        cases.append((kind, str(path)))
        refusals.append(refusal)
    command, environment = [sys.executable, "-c", UNDER_A_CAP, json.dumps(cases)], {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, cwd=STORED.parent, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert [said for said, wanted in zip(done.stdout.splitlines(), refusals, strict=True) if wanted not in said] == []


@pytest.mark.parametrize("name", READERS)
def test_a_damaged_file_is_read_or_refused(name, stored, tmp_path):
    READERS[name](stored / name)
    assert list(crashes(name, range(40), tmp_path)) == []


@pytest.mark.parametrize(
    ("name", "keys", "value", "message"),
    [
        ("imitated/population.json", ("policies", "log", "vocabulary", ""), [float("nan")], "finite"),
        ("results/study.json", ("payoffs", 0, "ci95"), [], "is damaged"),
        ("results/study.json", ("title",), None, "is damaged"),
        ("results/study.json", ("rows", 0, "settings"), {}, "is damaged"),
    ],
)
def test_what_fuzzing_found_is_refused(stored, name, keys, value, message):
    (stored / name).write_text(edited(name, *keys, to=value))
    with pytest.raises(cp.FileError, match=message):
        READERS[name](stored / name)


def test_a_huge_number_in_a_log_is_one_more_unknown_word(stored):
    (stored / "log.jsonl").write_text((STORED / "log.jsonl").read_text().replace('"motor"', "9" * 400))
    READERS["log.jsonl"](stored / "log.jsonl")
    with pytest.raises(cp.FileError, match="cannot name a file"):
        cp.Acquaintance.load("a\0b")


@pytest.mark.parametrize("change", [('"return": 0.2,', '"return": null,'), ("1.6735", "1e308")])
def test_an_episode_with_an_impossible_figure_is_left_out_with_a_warning(stored, change):
    path = stored / "results/episodes.jsonl"
    path.write_text(path.read_text().replace(*change))
    with pytest.warns(UserWarning, match="1 damaged lines"):
        assert len(cp.load_results(path.parent)) == 3


def test_episodes_with_unlike_numbers_of_meetings_are_not_cut_to_the_shortest(stored):
    path = stored / "results/episodes.jsonl"
    path.write_text(path.read_text().replace('"meeting_returns": []', '"meeting_returns": [0, 1]', 1))
    with pytest.raises(cp.FileError, match="number of meetings"):
        READERS["results/episodes.jsonl"](path)


@pytest.mark.parametrize("way", ["up", "absolute", "link", "pipe"])
def test_a_population_reads_only_the_files_in_its_folder(stored, way):
    (weights,) = stored.glob("trained/level-0-*")
    outside = weights.rename(stored / "outside.safetensors")
    if way == "link":
        weights.symlink_to(outside)
    elif way == "pipe":
        os.mkfifo(weights)
    name = {"up": "../outside.safetensors", "absolute": str(outside)}.get(way, weights.name)
    (stored / "trained/population.json").write_text(
        edited("trained/population.json", "policies", "level-0", "file", to=name)
    )
    with pytest.raises(cp.FileError, match="not in the population's folder"):
        cp.load_population(stored / "trained")


def test_a_population_cannot_name_code_as_its_game(stored):
    (stored / "trained/game.py").write_text("raise SystemExit")
    name = "trained/population.json"
    (stored / name).write_text(edited(name, "game", "name", to=f"{stored}/trained/game.py:Game"))
    with pytest.raises(cp.FileError, match="Load it with that game"):
        cp.load_population(stored / "trained")


def test_a_legacy_code_page_warns_unless_it_is_only_in_a_comment(stored):
    path = stored / "lamp.pomdp"
    path.write_bytes((STORED / "lamp.pomdp").read_text().replace("A lamp", "Лампа").encode("cp1251"))
    with warnings.catch_warnings(action="error"):
        cp.make(path)
    path.write_bytes((STORED / "lamp.pomdp").read_text().replace("broken", "cassée").encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252, and line 4 as 'states: fine cassée'"):
        assert "cassée" in cp.make(path).draw((1,))


def test_a_full_disk_leaves_the_earlier_population_whole(stored):
    def contents():
        return {path.name: path.read_bytes() for path in (stored / "trained").iterdir()}

    before, other, limits = contents(), cp.load_population("driving"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, limits[1]))
    try:
        with pytest.raises(cp.FileError, match="Cannot write .* free space"):
            other.save(stored / "trained")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert contents() == before


def test_a_kill_during_a_write_leaves_the_earlier_file_whole(tmp_path):
    write_bytes(tmp_path / "kept", b"earlier")
    code = "import os, pathlib; from coplayer.support.files import write_bytes; "
    code += "os.fsync = lambda _: os.kill(os.getpid(), 9); "
    done = subprocess.run([sys.executable, "-c", code + "write_bytes(pathlib.Path('kept'), b'later')"], cwd=tmp_path)
    assert done.returncode == -signal.SIGKILL and (tmp_path / "kept").read_bytes() == b"earlier"


def test_training_refuses_a_folder_that_is_in_use_and_networks_that_cannot_fit(tmp_path):
    with locked(tmp_path), pytest.raises(cp.FileError, match="Another run is writing"):
        cp.train(cp.make("driving"), tmp_path, count=1)
    with pytest.raises(cp.InputError, match="Lower count, lstm or layers"):
        cp.train(cp.make("driving"), tmp_path, count=100, lstm=4096)
