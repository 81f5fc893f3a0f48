"""The benchmarks in JAX's libraries, which `make bench` does not run."""

import re

import pytest
from benchmark_runs import first_row

from benchmarks.problems.library_loops import made
from benchmarks.returns import survey


@pytest.mark.parametrize(
    "command",
    ["speed.jax_steps --tasks foraging --decisions 2", "returns.jax_foraging --episodes 2"],
    ids=lambda command: command.split()[0],
)
def test_a_benchmark_prints_a_row_of_figures(command, tmp_path):
    assert re.search(r"\| -?\d", first_row(command, tmp_path))


@pytest.mark.parametrize(
    ("name", "possible"),
    [("pgx:kuhn_poker", {-2, -1, 1, 2}), ("gymnax:Catch-bsuite", {-1, 1}), ("jaxmarl:switch_riddle", {-1, 0, 1})],
)
def test_the_surveys_loops_give_the_returns_that_the_rules_allow(name, possible):
    game, loop = made(name)
    returns = {survey.played(loop, survey.fixed_policies(game)["random"], seed)[0] for seed in range(30)}
    assert len(returns) > 1 and returns <= possible
