"""Hidden real numbers that never change, against their conjugate posteriors."""

import random

import numpy as np
import pytest

import coplayer as cp
from coplayer.belief.rejuvenation.moves import KINDS, MOVE, REDRAW, Changed, Sites
from coplayer.belief.traces import new_generation, traces_of


class Coins(cp.Game):
    """Each of three coins has a uniform bias. An action tosses one."""

    action_counts, max_steps = (3,), 100

    def uniform(self, rng):
        return rng.random()

    def initial(self, rng):
        return tuple(self.uniform(rng) for _ in range(3)), [2]

    def step(self, biases, actions, rng):
        return biases, [int(self.uniform(rng) < biases[actions[0]])], [0.0], [False]

    def posterior(self, steps):
        counts = np.ones((3, 2))
        np.add.at(counts, tuple(np.transpose(steps)), 1)
        totals = counts.sum(axis=1)
        return counts[:, 1] / totals, np.sqrt(counts.prod(axis=1) / totals**2 / (totals + 1))


class GlobalCoins(Coins):
    def uniform(self, rng):
        return random.random()


class OwnCoins(Coins):
    def __init__(self):
        self.generator = np.random.default_rng(5)

    def uniform(self, rng):
        return self.generator.random()


class Levels(cp.Game):
    """Each of four levels is normal. An action reads one, with normal noise."""

    action_counts, max_steps = (4,), 100

    def initial(self, rng):
        return tuple(rng.normal(0, 3, 4).tolist()), [0.0]

    def step(self, levels, actions, rng):
        return levels, [rng.normal(levels[actions[0]], 0.5)], [0.0], [False]

    def observation_log_likelihood(self, levels, actions, agent, reading):
        return 0.0 if actions is None else -2 * (reading - levels[actions[0]]) ** 2

    def posterior(self, steps):
        actions, readings = zip(*steps, strict=True)
        precisions = 1 / 9 + 4 * np.bincount(actions, minlength=4)
        return 4 * np.bincount(actions, readings, 4) / precisions, precisions**-0.5


def errors(game, step_count, seeds, particles):
    """The root mean square of the means' errors, and the mean width, both in the exact posterior's deviations."""
    tracker, offsets, widths = cp.Tracker(game, particles=particles, simulations=1, seed=0), [], []
    for seed in seeds:
        random.seed(seed)
        rng, steps = np.random.default_rng(seed), []
        state, (seen,) = game.initial(rng)
        tracker.reset(seen, seed=seed)
        for action in rng.integers(game.action_counts[0], size=step_count).tolist():
            steps.append((action, game.step(state, [action], rng)[1][0]))
            tracker.update(*steps[-1])
        weights, states = map(np.array, zip(*tracker.belief.state_probabilities(), strict=True))
        mean, deviation = game.posterior(steps)
        offsets.append((weights @ states - mean) / deviation)
        widths.append(np.sqrt(weights @ (states - weights @ states) ** 2) / deviation)
    return np.sqrt(np.mean(np.square(offsets))), np.mean(widths)


@pytest.mark.parametrize("game", [GlobalCoins, OwnCoins])
def test_a_game_that_draws_from_another_generator_is_sampled_and_not_taken_for_sure(game):
    """Ten independent draws would be off by 0.3. Steps that are taken for sure leave about two."""
    offset, width = errors(game(), 30, range(3), 500)
    assert offset < 0.5 and width > 0.75


def test_moves_keep_up_with_constants_that_are_read_through_noise():
    """Without moves, the best of 200 first draws would be off by several deviations, and have no width."""
    offset, width = errors(Levels(), 24, range(4), 200)
    assert offset < 1.5 and width > 0.5


def test_a_word_that_has_never_mattered_is_not_expected_to_in_a_new_step():
    def sites_of(step_count, earlier):
        rows, rng = np.zeros(1, np.intp), np.random.default_rng(0)
        traces = traces_of(rows, [new_generation(rows, 2, 0, rng) for _ in range(step_count)])
        return traces, Sites(traces, np.ones(1), earlier, np.array(KINDS))

    traces, sites = sites_of(2, None)
    noise, drift = 3, 4  # The second step's words.
    picked = np.array([[noise], [drift]] * 20)
    moves = np.array([(REDRAW, 1, False, False)] * len(picked), MOVE)
    sites.learn(Changed(traces, moves, picked, sites.steps[picked[:, 0]]), picked[:, 0] > 0, picked[:, 0] == drift)
    effects = sites_of(3, sites)[1].effect
    assert (effects[:, noise + 2] < 0.1).all() and (effects[:, drift + 2] > 0.9).all()
    assert (effects[:, 1:3] == sites.effect[:, 1:3]).all()  # The start's words are unlike the others.
