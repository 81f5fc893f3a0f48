"""The final choice, on statistics that are given."""

import math

import pytest

import coplayer as cp
from coplayer.contracts.strategy import LOWER_BOUND
from coplayer.search.final_choice import ActionStatistics, Uncertainty, final_choice
from coplayer.search.leaf_values.evaluator import Outlook


@pytest.mark.parametrize(("support", "worst", "best"), [(math.inf, -10, 1), (8, -10, 0), (30, -10, 1), (8, 8, 1)])
def test_a_gain_must_outweigh_the_worst_actions_loss_in_a_state_that_no_particle_has(support, worst, best):
    """The gamble gains 1. It must make up for (10 - worst) / (support + 2)."""
    strategy = cp.Strategy(horizon=1, final_choice=LOWER_BOUND, policy_margin=1.0)
    values = (10, 1.0), (11, 0.0), (worst, 0.0)
    statistics = [ActionStatistics(1000, value, preference, deviation=0.1) for value, preference in values]
    assert final_choice(strategy, range(3), statistics, Outlook(), Uncertainty(20, 1, 1, support)) == best
