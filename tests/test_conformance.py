import random

import numpy as np
import paper
import pytest
from toys import Fixed, Guessing, RandomGame, RandomType, random_network

import coplayer as cp


class Mutating(Guessing):
    def initial(self, rng):
        return {"steps": np.zeros(1)}, [0, 0]

    def step(self, state, actions, rng):
        state["steps"] += 1
        return state, [0, 0], [0, 0], [False, False]


class MutatingObject(Guessing):
    def initial(self, rng):
        return Fixed(), [0, 0]

    def step(self, state, actions, rng):
        state.fixed += (0,)
        return state, [0, 0], [0, 0], [False, False]


class HiddenLegality(Guessing):
    def initial(self, rng):
        return int(rng.integers(2)), [0, 0]

    def legal_actions(self, state, agent):
        return [0, 1] if state else [0]


def stepping(make_result):
    game = Guessing()
    game.step = lambda state, actions, rng: make_result()
    return game


def listing(change):
    game = RandomGame(0)
    game.step = RandomGame(0).step
    game.outcomes = lambda state, actions: change(game.table[state, actions])
    return game


UNEQUAL = object()
own_rng = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("game", "message"),
    [
        (HiddenLegality(), "cannot tell what is legal"),
        (Mutating(), "changes the state"),
        (MutatingObject(), "changes the state"),
        (stepping(lambda: (random.random() < 1e-9, [0, 0], [0, 0], [False] * 2)), "global random generator"),
        (stepping(lambda: (np.random.rand() < 1e-9, [0, 0], [0, 0], [False] * 2)), "global random generator"),
        (stepping(lambda: (own_rng.random() < 0.1, [0, 0], [0, 0], [False] * 2)), "different results for the same"),
        (stepping(lambda: (0, [0, 0], [float("nan"), 0], [False] * 2)), "rewards finite"),
        (stepping(lambda: (0, [0], [0, 0], [False] * 2)), "one entry an agent"),
        (stepping(lambda: (0, [0, 0], [0, 0], False)), "one entry an agent"),
        (stepping(lambda: (0, [UNEQUAL, 0], [0, 0], [False] * 2)), "does not equal a copy"),
        (listing(lambda outcomes: [(0.9 * chance, result) for chance, result in outcomes]), "sum to 0.9"),
        (listing(lambda outcomes: [(1, outcomes[0][1])]), "leaves out a result"),
        (listing(lambda outcomes: [(1 / 12, result) for _, result in outcomes]), "but sampling gave it"),
    ],
)
def test_each_fault_of_a_game_is_found(game, message):
    with pytest.raises(cp.InputError, match=message):
        cp.check_game(game)


class Appending(Fixed):
    def start(self, observation):
        return []

    def advance(self, memory, action, observation):
        memory.append(action)
        return memory


class Dithering(Fixed):
    def probabilities(self, memory):
        return np.eye(2)[own_rng.integers(2)]


class Worthless(Fixed):
    def value(self, memory):
        return float("nan")


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        (Fixed(0.5, 0.4), "sum to 1"),
        (Fixed(1.5, -0.5), "not negative"),
        (Fixed(float("nan"), 1), "sum to 1"),
        (Fixed(1), "1 probabilities for 2 actions"),
        (Appending(1, 0), "changes the memory"),
        (Worthless(1, 0), "finite number"),
        (Dithering(), "different answers"),
        (lambda observation: 2, "from 0 to 1"),
    ],
)
def test_each_fault_of_a_policy_is_found(policy, message):
    with pytest.raises(cp.InputError, match=message):
        cp.check_policy(Guessing(), policy)


@pytest.mark.parametrize("name", paper.GAMES)
def test_our_own_games_and_policies_pass(name):
    game = cp.make(name)
    assert cp.check_game(game, episodes=2) is None
    for policy in [*cp.load_population(f"{name}-scripted").policies.values(), random_network(game, 0)]:
        assert cp.check_policy(game, policy, episodes=1) is None


def test_a_sound_python_game_and_policy_pass():
    assert cp.check_game(RandomGame(0)) is None and cp.check_policy(RandomGame(0), RandomType(0)) is None
