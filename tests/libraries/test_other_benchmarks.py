"""The benchmarks that `make bench` does not run still measure something."""

import re
import shutil

import paper
import pytest
from benchmark_runs import first_row

COMMANDS = [
    "beliefs.cards --only oh-hell --episodes 2 --seconds 0.01",
    "beliefs.crowd_goals --only guided --people 2 --episodes 2",
    "beliefs.foretelling PEOPLE --kitchens forced-coordination",
    "returns.beside_scripts --problems broadcast --episodes 2 --seconds 0.01",
    "returns.gauntlet --games tiger --episodes 2 --budgets 16 --workers 1",
    "returns.gauntlet_bots --games late --episodes 2 --robust 0 --budgets 1",
    "returns.gauntlet_policies --games tiger --episodes 2 --budgets 1",
    "returns.light_dark --layouts published --episodes 2 --seconds 0.005",
    "returns.pendulum --episodes 1 --seconds 0.005",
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
    if "PEOPLE" in command:
        command = command.replace("PEOPLE", str(paper.path().parent / "overcooked"))
    assert re.search(r"\| -?\d", first_row(command, tmp_path))
