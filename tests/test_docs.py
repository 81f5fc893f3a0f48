"""The examples and the Python blocks of the docs run."""

import re
import runpy
import subprocess
import sys
import textwrap
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from pages import blocks_of, run_blocks

import coplayer as cp
from coplayer.worlds.registry import GAMES

ROOT = Path(__file__).parents[1]
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if "```python" in page.read_text()]


@pytest.mark.slow
def test_the_readmes_example_needs_no_extra_warns_of_nothing_and_spots_the_copier():
    # In a new process, because a module warns only when it is first imported.
    (example,) = blocks_of(ROOT / "README.md")
    code = f"{example}\nimport sys\nassert not {{'gymnasium', 'pettingzoo', 'pyspiel', 'torch'}} & set(sys.modules)"
    result = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True, text=True)
    assert result.returncode == 0 and "Warning" not in result.stderr, result.stderr
    assert "'copies me': 1.0" in result.stdout.splitlines()[-1]


def test_every_built_in_game_has_a_page_with_a_picture_rules_types_and_a_score():
    links = dict(re.findall(r"^\| (`.*`) \| \[.*\]\((.*)\) \|$", (ROOT / "docs/games.md").read_text(), re.MULTILINE))
    for name in GAMES:
        listed = re.sub("^overcooked-.*", "overcooked-KITCHEN", name)
        (page,) = (page for names, page in links.items() if f"`{listed}`" in names)
        text = (ROOT / "docs" / page).read_text()
        assert (ROOT / "docs" / re.search(r"\]\((pictures/.*)\)", text)[1]).exists()
        assert all(word in text.lower() for word in ("rules", "types", "<!-- bench: ")), page


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_python_blocks_of_a_page_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_blocks(page)
    assert capsys.readouterr().out


def test_the_guide_shows_its_example_file_and_the_planner_there_spots_the_pushy_robot(capsys):
    assert (ROOT / "examples/doorway.py").read_text() in (ROOT / "docs/own-game.md").read_text()
    planner = runpy.run_path(str(ROOT / "examples/doorway.py"), run_name="__main__")["planner"]
    assert capsys.readouterr().out.startswith("wait") and planner.belief.type_probabilities()["pushy"] > 0.8


def test_the_page_on_own_methods_shows_its_example_which_is_short_and_draws_from_the_papers_policy():
    source = (ROOT / "examples/own_method.py").read_text()
    assert source in (ROOT / "docs/own-method.md").read_text() and len(source.splitlines()) < 40
    rule = runpy.run_path(str(ROOT / "examples/own_method.py"))["regularised"].py_func
    node = {"visits": np.array([5, 2, 1]), "values": np.array([0.2, 0.9, 0.5]), "priors": np.array([0.7, 0.1, 0.2])}
    draws = [rule(SimpleNamespace(**node, uniform=each)) for each in (np.arange(500) + 0.5) / 500]
    # The best of a fine grid of policies, by the paper's objective.
    grid = np.array([(a, b, 1 - a - b) for a in np.arange(0.005, 1, 0.005) for b in np.arange(0.005, 0.999 - a, 0.005)])
    best = grid[(grid @ node["values"] + 1.25 * 3 / 12 * np.log(grid) @ (node["priors"] / 2 + 1 / 6)).argmax()]
    assert np.bincount(draws) / 500 == pytest.approx(best, abs=0.01)


def test_the_guide_for_robots_shows_the_loop_of_its_example():
    source = (ROOT / "examples/highway.py").read_text()
    loop = source[source.index("def drive(") : source.index("\n\n\nif __name__")]
    assert textwrap.indent(loop, "    ") in (ROOT / "docs/robots.md").read_text()


def test_the_tracking_example_finds_the_true_type_and_draws_its_picture(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["tracking.py", str(tmp_path / "tracking.png")])
    example = runpy.run_path(str(ROOT / "examples/tracking.py"), run_name="__main__")
    assert example["posteriors"][-1][0]["approaches"] > 0.99
    assert (tmp_path / "tracking.png").read_bytes().startswith(b"\x89PNG")


def test_the_compiled_example_is_the_same_game_as_its_python_twin():
    example = runpy.run_path(str(ROOT / "examples/compiled_tag.py"))
    tables = []
    for game, runner in ((example["Tag"](), example["Runner"]), (example["CompiledTag"](), example["CompiledRunner"])):
        cp.check_game(game, episodes=3)
        cp.check_policy(game, runner(0), episodes=3)
        tables.append(example["population"](game, runner).payoffs())
        assert cp.evaluate(game, example["population"](game, runner), episodes=5, simulations=200).mean_return > 0.5
    errors = np.hypot(tables[0].ci95, tables[1].ci95) / 1.96
    assert (abs(tables[0].mean_returns - tables[1].mean_returns) < 3.5 * errors).all()
