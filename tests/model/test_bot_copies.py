"""How often bots are copied, and that sharing a turn hides none of a bot's draws."""

import itertools
import random

import pytest

import coplayer as cp

COPIES = [0]
OUTSIDE = random.Random(0)
HIDDEN = itertools.cycle([0, 1, 1]).__next__  # It varies, and no generator shows it.


class Echo(cp.Game):
    """Each sees the other's action. A hidden die makes every step random, so that the belief draws many times."""

    action_counts, max_steps, discount = (2, 2), 20, 1.0

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        return int(rng.integers(2)), [actions[1], actions[0]], [float(actions[0] == actions[1]), 0.0], [False] * 2


class Counted:
    """Takes action 1 from some turn on."""

    def __init__(self, first):
        self.first, self.turns = first, 0

    def __setstate__(self, state):
        COPIES[0] += 1
        vars(self).update(state)

    def act(self, observation):
        self.turns += 1
        return int(self.turns >= self.first)


class Coin(Counted):
    """Tosses a coin from that turn on."""

    def __init__(self, first, source="own"):
        super().__init__(first)
        self.source, self.rng = source, random.Random(0)

    def act(self, observation):
        if not super().act(observation):
            return 0
        return int({"own": self.rng, "global": random, "named": OUTSIDE}[self.source].random() < 0.5)


class Hidden(Counted):
    def act(self, observation):
        return super().act(observation) and HIDDEN()


def planner_beside(makers, **settings):
    population = cp.Population(Echo(), {name: cp.Bot(make) for name, make in makers.items()})
    planner = cp.Planner(Echo(), population, search_policy="random", preparation=0, seed=0, **settings)
    planner.reset(0)
    planner.update(0, 0)
    return planner


def copies_by(call, *arguments):
    before = COPIES[0]
    call(*arguments)
    return COPIES[0] - before


def test_a_simulation_copies_one_bot_once():
    planner = planner_beside({"late": lambda: Counted(15), "later": lambda: Counted(18)}, simulations=7)
    assert copies_by(planner.plan) == 7


@pytest.mark.parametrize("kind", [Counted, Coin])
def test_particles_that_share_a_history_share_a_turn_that_draws_nothing(kind):
    """The update makes at least 1,000 draws of 3 histories. One in 16 is checked."""
    makers = {str(first): lambda first=first: kind(first) for first in (10, 11, 12)}
    planner = planner_beside(makers, simulations=1, particles=2000)
    assert 3 <= copies_by(planner.update, 0, 0) < 200


@pytest.mark.parametrize(("robust", "most"), [(False, 400), (True, 800)])
def test_a_few_simulations_get_a_belief_that_makes_few_copies_of_bots_that_draw(robust, most):
    """There are 100 particles, of which each gets up to 3 draws and a last round. With 2,000 it takes over 1,000."""
    makers = {"coin": lambda: Coin(2), "late": lambda: Counted(15)}
    assert copies_by(planner_beside(makers, simulations=3, robust=robust).update, 0, 0) < most
    assert copies_by(planner_beside(makers, simulations=100, robust=robust).update, 0, 0) > 1000


@pytest.mark.parametrize(
    ("make", "chance"),
    [
        *((lambda source=source: Coin(3, source), 1 / 2) for source in ("own", "global", "named")),
        (lambda: Hidden(3), 1 / 3),
    ],
)
def test_a_bot_that_begins_to_draw_has_its_likelihood(make, chance):
    """Its third turn takes action 0 by chance. From 1,000 draws, the error of the posterior is below 0.015."""
    planner = planner_beside({"drawing": make, "late": lambda: Counted(15)}, simulations=1, particles=4000)
    for _ in range(2):
        planner.update(0, 0)
    assert planner.belief.type_probabilities()["drawing"] == pytest.approx(chance / (1 + chance), abs=0.04)
