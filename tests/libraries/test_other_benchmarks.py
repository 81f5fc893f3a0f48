"""The benchmarks that `make bench` does not run still measure something."""

import math
import re
import shutil

import paper
import pytest
from benchmark_runs import first_row

from benchmarks.beliefs.foretelling import losses
from benchmarks.returns import pendulum

COMMANDS = [
    "beliefs.cards --only oh-hell --episodes 2 --seconds 0.01",
    "beliefs.crowd_goals --only guided --people 2 --episodes 2",
    "returns.beside_scripts --problems broadcast --episodes 2 --seconds 0.01",
    "returns.gauntlet --games tiger --episodes 2 --budgets 16 --workers 1",
    "returns.gauntlet_bots --games late --episodes 2 --robust 0 --budgets 1",
    "returns.gauntlet_policies --games tiger --episodes 2 --budgets 1",
    "returns.light_dark --layouts published --episodes 2 --seconds 0.005",
    "returns.pondering --episodes 2",
    "returns.variations POPULATIONS --quick --tables methods",
    "speed.batches --episodes 1",
    "speed.cores --episodes 1",
    "speed.first_decision --step-seconds 0",
    "speed.memory POPULATIONS --quick",
    "speed.scale POPULATIONS --quick",
    "speed.time_in_kernels POPULATIONS --quick --tasks pursuer",
    "speed.training --quick",
]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_a_benchmark_prints_a_row_of_figures(command, tmp_path, request):
    if "time_in_kernels" in command and not shutil.which("perf"):
        pytest.skip("needs Linux's perf")
    if "POPULATIONS" in command:
        command = command.replace("POPULATIONS", str(request.getfixturevalue("imported")))
    assert re.search(r"\| -?\d", first_row(command, tmp_path))


def test_the_belief_foretells_real_cooks_better_than_a_uniform_guess():
    """The whole benchmark first trains a model for minutes."""
    found = losses(paper.path().parent / "overcooked", "forced-coordination", "overcooked-forced-coordination", False)
    assert 0 < sum(found) / len(found) < math.log(6)


def test_both_controllers_of_the_pendulum_play_an_episode():
    """The whole benchmark first tunes one of them. No step costs more than 16.3."""
    assert -16.3 * 200 < pendulum.planned({"simulations": 3}, seed=0)[0] < 0
    assert -16.3 * 200 < pendulum.cross_entropy(100, 10, 1, seed=0) < 0
