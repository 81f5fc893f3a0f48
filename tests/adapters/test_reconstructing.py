"""Following OpenSpiel's card games from a player's plain strings."""

import itertools

import numpy as np
import pytest

import coplayer as cp
from coplayer.adapters.openspiel.reconstructing import Reconstruction
from coplayer.adapters.openspiel.redealing import _resampled, redeals
from coplayer.adapters.openspiel.states import replayed, text_of

pyspiel = pytest.importorskip("pyspiel")

OH_HELL = "oh_hell(players=3,num_tricks_fixed=5)"


def turns(spiel, seed):
    """Player 0's turns in a random game: the state, and the action that it then takes."""
    state, rng = spiel.new_initial_state(), np.random.default_rng(seed)
    while not state.is_terminal():
        action = int(rng.choice(state.legal_actions()))
        if state.current_player() == 0:
            yield state.clone(), action
        state.apply_action(action)


def own_record(state):
    """What player 0 has seen and done at each of its turns, by OpenSpiel alone."""
    played, record = state.get_game().new_initial_state(), []
    for action in state.history():
        if played.current_player() == 0:
            record.append((text_of(played, 0), action))
        played.apply_action(action)
    return [*record, text_of(played, 0)]


@pytest.mark.parametrize("name", ["hearts", OH_HELL, "euchre", "hanabi", "leduc_poker", "universal_poker"])
@pytest.mark.parametrize("seed", range(3))
def test_a_chain_of_strings_gives_a_legal_game_in_which_the_player_has_seen_the_same(name, seed):
    spiel, rng = pyspiel.load_game(name), np.random.default_rng(seed)
    real = list(itertools.islice(turns(spiel, seed), 8))
    latest = found = next(redeals(real[0][0], 0, rng)).spiel_state  # It does not have the real hands.
    for (_, action), (state, _) in itertools.pairwise(real):
        latest = Reconstruction(latest, 0, action, text_of(state, 0))
    if len(real) > 1:
        steps = next(filter(None, latest(rng)))
        found = replayed(spiel, latest.found.history())
        assert len(steps) == len(real)
    assert own_record(found) == own_record(real[-1][0])


def test_a_search_that_is_stopped_goes_on_and_one_for_an_impossible_string_ends():
    (first, action), (second, _), *_ = turns(pyspiel.load_game(OH_HELL), 1)
    rng = np.random.default_rng(0)
    stopped = Reconstruction(first, 0, action, text_of(second, 0))
    assert any(next(stopped(rng)) for _ in range(500))

    (first, action), *_ = turns(pyspiel.load_game("leduc_poker"), 1)
    assert not any(Reconstruction(first, 0, action, "no such string")(rng))


@pytest.mark.parametrize("name", [OH_HELL, "euchre"])
def test_a_tracker_follows_a_whole_game_from_plain_strings(name):
    spiel = pyspiel.load_game(name)
    tracker, action = cp.Tracker(cp.from_openspiel(spiel), particles=20, simulations=1, seed=0, strict=True), None
    for state, taken in turns(spiel, 2):
        text = text_of(state, 0)
        tracker.reset(text) if action is None else tracker.update(action, text, done=False)
        believed = [each.spiel_state for _, each in tracker.belief.state_probabilities()]
        assert all(own_record(each) == own_record(state) for each in believed)
        action = taken


def test_a_game_of_oh_hell_that_is_over_is_not_redealt():
    state, rng = pyspiel.load_game(OH_HELL).new_initial_state(), np.random.default_rng(0)
    while not state.is_terminal():
        state.apply_action(int(rng.choice(state.legal_actions())))
    assert list(redeals(state, 0, rng)) == []


@pytest.mark.parametrize("undealt", [(3, 4, 5), (0, 1, 2)])
def test_only_cards_are_redealt_when_the_undealt_ones_have_the_numbers_of_tricks_or_dealers(undealt):
    """With another number of tricks, OpenSpiel would take the bids for cards, and write outside its memory."""
    cards = [card for card in range(52) if card not in undealt]
    cards.remove(16)
    cards.insert(1, 16)  # It has the number of the tricks, and is in another player's hand.
    state = replayed(pyspiel.load_game("oh_hell"), [16, 2, *cards])
    histories = list(itertools.islice(_resampled(state, 0, np.random.default_rng(0)), 20))
    assert {tuple(history[:2]) for history in histories} == {(16, 2)}
    assert any(set(undealt) & set(history[2:]) for history in histories)


@pytest.mark.parametrize("seed", range(3))
def test_a_deal_is_found_from_a_string_that_is_a_row_of_numbers(seed):
    spiel = pyspiel.load_game("blackjack")  # One deal in 132,600 fits.
    text = text_of(next(turns(spiel, seed))[0], 0)
    ticks = itertools.count(step=1e-4)
    tracker = cp.Tracker(cp.from_openspiel(spiel), patience=0.1, clock=ticks.__next__, seed=0, strict=True)
    tracker.reset(text)
    assert {text_of(each.spiel_state, 0) for _, each in tracker.belief.state_probabilities()} == {text}
