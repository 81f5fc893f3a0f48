"""Actions whose whole future is certain get their exact values, and are not simulated again."""

import dataclasses
import itertools
import random

import numpy as np
import pytest
from toys import Fixed

import coplayer as cp

DEPTH = 4
PAY = np.random.default_rng(0).normal(size=(3,) * DEPTH)
STEPS = [0]


class Maze(cp.Game):
    """The last step pays for the whole path, and the others for their actions. Action 0 may not follow itself."""

    action_counts, max_steps, discount = (3,), DEPTH, 0.9

    def initial(self, rng):
        return (), [0]

    def step(self, path, actions, rng):
        STEPS[0] += 1
        path = *path, actions[0]
        return path, [0], [PAY[path] if len(path) == DEPTH else 0.1 * actions[0]], [False]

    def legal_actions(self, path, agent):
        return [1, 2] if path[-1:] == (0,) else [0, 1, 2]


def exact_values():
    values = [-np.inf] * 3
    for path in itertools.product(range(3), repeat=DEPTH):
        if (0, 0) not in itertools.pairwise(path):
            total = np.dot([0.1 * action for action in path[:-1]] + [PAY[path]], 0.9 ** np.arange(DEPTH))
            values[path[0]] = max(values[path[0]], total)
    return values


def decided(planner, **budget):
    """A decision, and the game's steps that it made."""
    before = STEPS[0]
    return planner.plan(**budget), STEPS[0] - before


@pytest.mark.parametrize("settings", [{}, {"search_policy": Fixed(0, 1, 0)}, {"heuristic": lambda path: len(path) - 2}])
def test_a_solved_tree_has_exact_values_and_is_not_searched_again(settings):
    planner = cp.Planner(Maze(), simulations=20_000, preparation=0, seed=0, **settings)
    planner.reset(0)
    decision, steps = decided(planner)
    assert decision.values == pytest.approx(exact_values(), abs=1e-12)
    assert decision.action == np.argmax(exact_values()) and decision.simulations == 20_000
    assert steps <= DEPTH * sum(3**level for level in range(1, DEPTH + 1))  # One simulation for each edge.
    last = planner.forecast(steps=DEPTH, count=1)[0][-1]
    assert np.dot([*(0.1 * np.array(last[:-1])), PAY[last]], 0.9 ** np.arange(DEPTH)) == pytest.approx(
        max(exact_values())
    )
    planner.update(decision.action, 0)
    assert decided(planner)[1] == 0
    planner.reset(0)
    assert decided(planner, simulations=3)[1] >= 3


def test_under_a_deadline_it_returns_once_the_root_is_solved():
    planner = cp.Planner(Maze(), seconds=1, clock=lambda: 0.0, preparation=0, particles=1, seed=0)
    planner.reset(0)
    assert planner.plan().values == pytest.approx(exact_values(), abs=1e-12)


class Coin(cp.Game):
    """Action 0 pays a half. Action 1 pays if a coin falls well, or if the other agent takes action 1."""

    action_counts, max_steps, discount = (2, 2), 1, 1.0

    def __init__(self, toss):
        self.toss = toss

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        STEPS[0] += 1
        return 1, [0, 0], [float(self.toss(rng) or actions[1]) if actions[0] else 0.5, 0.0], [True] * 2


def never(rng):
    return False


@pytest.mark.parametrize(
    ("toss", "types"),
    [
        (lambda rng: rng.random() < 0.7, [Fixed(1, 0)]),
        (lambda rng: rng.binomial(1, 0.7), [Fixed(1, 0)]),
        (lambda rng: random.random() < 0.7, [Fixed(1, 0)]),
        (never, [Fixed(0.3, 0.7)]),
        (never, [lambda seen: int(random.random() < 0.7)]),
        (never, [Fixed(1, 0)] * 3 + [Fixed(0, 1)] * 7),
    ],
)
def test_what_depends_on_chance_or_on_the_type_is_not_taken_for_certain(toss, types):
    random.seed(0)
    game = Coin(toss)
    population = cp.Population(game, {f"type-{place}": each for place, each in enumerate(types)})
    planner = cp.Planner(game, population, search_policy="random", simulations=2000, preparation=0, seed=0)
    planner.reset(0)
    assert planner.plan().values == pytest.approx((0.5, 0.7), abs=0.05)  # Over four standard errors.


@pytest.mark.parametrize(("other", "most_steps"), [(Fixed(0, 1), 2), (lambda seen: 1, 200)])
def test_one_type_that_never_varies_is_certain(other, most_steps):
    game = Coin(never)
    planner = cp.Planner(game, cp.Population(game, {"other": other}), simulations=2000, preparation=0, seed=0)
    planner.reset(0)
    decision, steps = decided(planner)
    assert decision.values == (0.5, 1) and steps <= most_steps


class Detour(cp.Game):
    """Both actions pay a step later: action 1 for certain, and action 0 nearly always."""

    action_counts, max_steps, discount = (2,), 2, 1.0

    def initial(self, rng):
        return None, [0]

    def step(self, first, actions, rng):
        if first is None:
            return actions[0], [0], [0.0], [False]
        return first, [0], [float(first or rng.random() < 0.95)], [True]


def test_a_certain_outcome_some_steps_away_is_preferred_to_an_equal_estimate():
    solving = cp.Planner(Detour(), simulations=12, preparation=0)
    sampling = cp.Planner(Detour(), simulations=12, strategy=dataclasses.replace(solving.strategy, solves=False))
    for planner, actions in (solving, {1}), (sampling, {0, 1}):
        taken = set()
        for seed in range(20):
            planner.reset(0, seed=seed)
            taken.add(planner.plan().action)
        assert taken == actions
