"""Dealing the own hand anew in OpenSpiel's Hanabi."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest

import coplayer as cp
from coplayer.adapters.openspiel.redealing import redeals

pyspiel = pytest.importorskip("pyspiel")
from benchmarks.beliefs.cards import GAMES, ScriptedBot  # noqa: E402


def played(spiel, moves, seed):
    """A state after so many random moves, in which player 0 is to move, or None."""
    state, rng = spiel.new_initial_state(), np.random.default_rng(seed)
    while not state.is_terminal() and (moves > 0 or state.current_player() != 0):
        moves -= not state.is_chance_node()
        state.apply_action(int(rng.choice(state.legal_actions())))
    return None if state.is_terminal() else state


def chances_of_histories(real):
    """Go through every deal with the same moves, and keep those in which player 0 sees the same at every step."""
    shown, found = real.get_game().new_initial_state(), {(): (1.0, real.get_game().new_initial_state())}
    for move in real.full_history():
        shown.apply_action(move.action)
        children = {}
        for history, (chance, state) in found.items():
            legal = [(move.action, 1.0)] * (move.action in state.legal_actions())
            for action, odds in state.chance_outcomes() if move.player < 0 else legal:
                if (child := state.child(action)).observation_string(0) == shown.observation_string(0):
                    children[*history, action] = chance * odds, child
        found = children
    total = sum(chance for chance, _ in found.values())
    return {history: chance / total for history, (chance, _) in found.items()}


@pytest.mark.parametrize(("players", "moves"), [(2, 0), (2, 4), (2, 8), (3, 6)])
def test_hands_are_drawn_from_their_exact_posterior(players, moves):
    spiel = pyspiel.load_game(f"hanabi(players={players},colors=2,ranks=4,hand_size=2,max_life_tokens=9)")
    real = next(filter(None, (played(spiel, moves, seed) for seed in itertools.count())))
    exact, count = chances_of_histories(real), 2000
    deals = itertools.islice(redeals(real, 0, np.random.default_rng(0)), count)
    drawn = Counter(tuple(deal.spiel_state.history()) for deal in deals)
    assert len(exact) > 1 and drawn.keys() <= exact.keys()
    for history, chance in exact.items():  # Four standard errors, and one draw.
        assert drawn[history] == pytest.approx(count * chance, abs=1 + 4 * math.sqrt(count * chance))


def test_the_draws_do_not_depend_on_the_true_hand():
    real = played(pyspiel.load_game("hanabi(max_life_tokens=9)"), 8, 0)
    other = next(redeals(real, 0, np.random.default_rng(0))).spiel_state
    first, second = (next(redeals(each, 0, np.random.default_rng(1))).steps for each in (real, other))
    assert other.history() != real.history() and first == second


@pytest.mark.slow
def test_through_the_bot_the_belief_keeps_up_and_finds_the_partners_type():
    spiel, types = pyspiel.load_game("hanabi(players=2)"), GAMES["hanabi"].types()
    game = cp.from_openspiel(spiel)
    settings = {"simulations": 1, "particles": 100, "payoff_episodes": 2, "preparation": 0, "seed": 0}
    planner = cp.Planner(game, cp.Population(game, types), **settings)
    bots = cp.openspiel_bot(planner), ScriptedBot(types["by-rank"])
    state, rng = spiel.new_initial_state(), np.random.default_rng(0)
    while state.move_number() < 30:
        player = state.current_player()
        state.apply_action(int(rng.choice(state.legal_actions())) if player < 0 else bots[player].step(state))
    assert planner.belief.surprises == 0 and planner.belief.type_probabilities()["by-rank"] > 0.9
