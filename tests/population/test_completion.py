"""Large tables of payoffs, of which only a part is played."""

import random

import numpy as np
import pytest
from toys import Fixed, Guessing

import coplayer as cp
from coplayer.contracts.settings import Settings
from coplayer.population import allowance
from coplayer.population.cells import Cells
from coplayer.population.completion import completed
from coplayer.population.payoffs import choice_probabilities
from coplayer.population.rounds import sweeps_of
from coplayer.population.search_policies import MOST_SEARCH_POLICIES, search_policies


def completion_of(table, sweeps, noise, seed=0):
    episodes = np.zeros(table.shape, int)
    episodes.flat[np.concatenate(sweeps_of(episodes == 0)[:sweeps])] = 1
    returns = table + noise * np.random.default_rng(seed).normal(size=table.shape)
    return completed(np.where(episodes, returns, np.nan), episodes, noise**2)


def regret(table, estimate):
    """That of the best policy by the estimate, as a share of a random policy's."""
    chosen = table[estimate.argmax(axis=0), range(table.shape[1])]
    return (table.max(axis=0) - chosen).mean() / (table.max(axis=0) - table.mean(axis=0)).mean()


@pytest.mark.parametrize("shape", [(9, 9), (9, 20), (20, 9)])
def test_sweeps_cover_each_cell_once_and_rows_and_columns_evenly(shape):
    sweeps = sweeps_of(np.ones(shape, bool))
    assert sorted(np.concatenate(sweeps)) == list(range(shape[0] * shape[1]))
    for sweep in sweeps:
        for places, size in zip(np.divmod(sweep, shape[1]), shape, strict=True):
            counts = np.bincount(places, minlength=size)
            assert 1 <= counts.min() >= counts.max() - 1


@pytest.mark.parametrize(("rank", "sweeps"), [(0, 4), (2, 16)])
def test_a_part_of_a_noisy_table_of_low_rank_finds_good_policies(rank, sweeps):
    rng = np.random.default_rng(1)
    table = (
        rng.normal(size=(40, 1)) + 3 * rng.normal(size=40) + rng.normal(size=(40, rank)) @ rng.normal(size=(rank, 40))
    )
    assert regret(table, completion_of(table, sweeps, noise=0.3).means) < 0.15


def test_a_rare_good_pairing_stands_out_in_a_game_without_chance():
    assert regret(np.eye(40), completion_of(np.eye(40), 8, noise=0).means) == 0


def test_noise_alone_leaves_the_meta_policy_nearly_uniform():
    means, span = completion_of(np.zeros((40, 40)), 16, noise=1)
    chances = choice_probabilities(means.max(axis=0) - means, span, "softmax", "auto")
    assert np.abs(chances - 1 / 40).sum(axis=0).max() / 2 < 0.1


def test_many_types_get_a_limited_number_of_search_policies_and_no_object_for_each_cell(monkeypatch):
    monkeypatch.setattr(allowance, "COUNTED_STEPS", 8000)
    monkeypatch.setattr(allowance, "perf_counter", lambda: 0.0)
    monkeypatch.delattr(Cells, "at")
    shares = np.linspace(0, 1, 300)
    population = cp.Population(Guessing(max_steps=3), {f"type-{share}": Fixed(1 - share, share) for share in shares})
    population.add("own", Fixed(0.5, 0.5))
    names, meta_policy, *_ = search_policies(population, 0, Settings(simulations=1))
    assert meta_policy.shape == (MOST_SEARCH_POLICIES, 300) and {"own", "type-0.0", "type-1.0"} <= set(names)


class Counted:
    """An agent that counts its copies."""

    copies = 0

    def __init__(self, make_rng, is_hidden):
        self.rng = [make_rng()] if is_hidden else make_rng()

    def __setstate__(self, state):
        Counted.copies += 1
        vars(self).update(state)

    def act(self, observation):
        rng = self.rng[0] if isinstance(self.rng, list) else self.rng
        return int(rng is None or rng.random() < 0.5)


@pytest.mark.parametrize(
    ("make_rng", "is_hidden", "copies"),
    [(lambda: None, False, 1), (random.Random, False, 1), (np.random.default_rng, False, 1), (random.Random, True, 41)],
)
def test_payoffs_step_bots_in_place_and_still_seed_them(make_rng, is_hidden, copies):
    def payoff():
        population = cp.Population(Guessing(), {"bot": cp.Bot(lambda: Counted(make_rng, is_hidden))})
        Counted.copies = 0
        payoffs = population.payoffs(episodes=20)
        return payoffs.mean_returns.item(), payoffs.ci95.item(), Counted.copies

    assert payoff() == payoff() and payoff()[2] == copies  # One shows where its generators are.
