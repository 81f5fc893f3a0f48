"""Histories that fit all that a player knows, from OpenSpiel's `resample_from_infostate`.

Oh Hell's resampler only shuffles the cards that the others really hold. That would tell the planner which those are, so
there they are also shuffled with the cards that were not dealt.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.adapters.openspiel.hanabi_deals import shows_hints, with_new_hands
from coplayer.adapters.openspiel.loading import import_pyspiel, quietly
from coplayer.adapters.openspiel.states import CHANCE, replayed, text_of
from coplayer.contracts.inspection.evidence import SampledHistories

_PROBED_MOVES, _PROBES = 200, 12
_MOST_FAILURES = 500  # In a row.

_KEEPS_CARDS: dict[str, bool] = {}  # By the game's string.
_HIDDEN_PLACES: dict[tuple[Any, ...], list[int]] = {}  # By that, the player, and chance's other moves, like the dealer.


class Deal(NamedTuple):
    spiel_state: Any
    steps: list[list[int]]  # The moves of chance and the others between the player's turns.


class _Unseen(NamedTuple):
    """The cards that a player has not seen."""

    cards: Sequence[int] = ()
    places: Sequence[int] = ()  # In the history, where cards are dealt.

    def shuffled_in(self, history: list[int], rng: np.random.Generator) -> list[int]:
        """The history with these cards in a random order. Its moves may then be illegal."""
        exchanged = dict(zip(self.cards, rng.permutation(self.cards).tolist(), strict=True))
        for place in self.places:
            history[place] = exchanged.get(history[place], history[place])
        return history


def can_redeal(spiel: Any) -> bool:
    """Whether resampled states have histories of their own. Gin rummy's keep the real one, with its hidden cards."""
    kind = spiel.get_type()
    is_dealt = kind.chance_mode.name == "EXPLICIT_STOCHASTIC" and kind.dynamics.name == "SEQUENTIAL"
    is_hidden = kind.information.name == "IMPERFECT_INFORMATION" and kind.provides_information_state_string
    return shows_hints(spiel) or (is_dealt and is_hidden and len(set(map(tuple, _probed_deals(spiel)))) > 1)


def _keeps_cards(spiel: Any) -> bool:
    """Whether every resampled deal has the cards of the real one."""
    if (name := str(spiel)) not in _KEEPS_CARDS:
        _KEEPS_CARDS[name] = len({tuple(sorted(deal)) for deal in _probed_deals(spiel)}) == 1
    return _KEEPS_CARDS[name]


def _probed_deals(spiel: Any) -> list[list[int]]:
    """The history of a random deal, and some that are resampled from it. Empty if the game cannot do that."""
    rng, sampler = np.random.default_rng(0), import_pyspiel().UniformProbabilitySampler(0, 0, 1)
    with contextlib.suppress(RuntimeError), quietly():
        state = spiel.new_initial_state()
        while state.is_chance_node() and state.move_number() < _PROBED_MOVES:
            state.apply_action(int(rng.choice(state.legal_actions())))
        if state.is_player_node():
            drawn = [state.resample_from_infostate(state.current_player(), sampler) for _ in range(_PROBES)]
            return [each.history() for each in (state, *drawn)]
    return []


def _unseen_cards(spiel_state: Any, player: int) -> _Unseen:
    """Those that were not dealt, and those that have not been played and whose exchange the player would not notice."""
    spiel = spiel_state.get_game()
    deal = [move.action for move in itertools.takewhile(lambda move: move.player == CHANCE, spiel_state.full_history())]
    spare = set(replayed(spiel, deal[:-1]).legal_actions()) - {deal[-1]}
    if not spare:
        return _Unseen()
    before, places = spiel.new_initial_state(), []
    for place, card in enumerate(deal):
        # The whole deck, since a few cards may share their numbers with chance's other moves, like the dealers.
        if spare.union(deal[place:]).issubset(before.legal_actions()):
            places.append(place)
        before.apply_action(card)
    setting = str(spiel), player, *(move for place, move in enumerate(deal) if place not in places)
    if setting not in _HIDDEN_PLACES:
        text, card = before.information_state_string(player), min(spare)
        changed = {place: [*deal[:place], card, *deal[place + 1 :]] for place in places}
        _HIDDEN_PLACES[setting] = [place for place in places if _showing(spiel, changed[place], player, text)]
    unplayed = {deal[place] for place in _HIDDEN_PLACES[setting]} - set(spiel_state.history()[len(deal) :])
    return _Unseen(sorted(spare | unplayed), places)


def redealt(spiel_state: Any, player: int, rng: np.random.Generator) -> SampledHistories:
    """A `HistorySampler`, given the state and the player."""
    return (deal.steps for deal in redeals(spiel_state, player, rng))


def redeals(spiel_state: Any, player: int, rng: np.random.Generator) -> Iterator[Deal]:
    """Random ones, which the player cannot tell from this state."""
    failures = 0
    for deal in tried_deals(spiel_state, player, rng):
        if deal:
            failures = 0
            yield deal
        elif (failures := failures + 1) == _MOST_FAILURES:
            return


def tried_deals(spiel_state: Any, player: int, rng: np.random.Generator) -> Iterator[Deal | None]:
    """Like `redeals`, with a None for each draw that was illegal or showed the player something else."""
    spiel, text = spiel_state.get_game(), text_of(spiel_state, player)
    for history in (with_new_hands if shows_hints(spiel) else _resampled)(spiel_state, player, rng):
        yield _showing(spiel, history, player, text)


def _resampled(spiel_state: Any, player: int, rng: np.random.Generator) -> Iterator[list[int]]:
    """Histories from the game's own resampler. Not all are legal."""
    sampler = import_pyspiel().UniformProbabilitySampler(int(rng.integers(2**31)), 0, 1)
    unseen = _unseen_cards(spiel_state, player) if _keeps_cards(spiel_state.get_game()) else _Unseen()
    while True:
        try:
            history = spiel_state.resample_from_infostate(player, sampler).history()
        except RuntimeError:  # It cannot in this phase of the game.
            return
        if len(history) < len(spiel_state.history()):  # Oh Hell's is cut short once the game is over.
            return
        yield unseen.shuffled_in(history, rng) if unseen.cards else history


def _showing(spiel: Any, history: list[int], player: int, text: str) -> Deal | None:
    """Where a history leads. None unless it is legal, and shows the player this `text`."""
    try:
        deal = played(spiel, history, player)
    except RuntimeError:  # Euchre's resampler now and then deals what the game's own checks refuse.
        return None
    return deal if deal and text_of(deal.spiel_state, player) == text else None


def played(spiel: Any, history: list[int], player: int) -> Deal | None:
    """Where a history leads. None if a player's move in it is illegal."""
    spiel_state, steps = spiel.new_initial_state(), [[]]  # type: ignore[var-annotated]
    for action in history:
        mover = spiel_state.current_player()
        if mover != CHANCE and action not in spiel_state.legal_actions():  # Hearts may deal against its own rules.
            return None
        spiel_state.apply_action(action)
        if mover == player:
            steps.append([])
        else:
            steps[-1].append(action)
    return Deal(spiel_state, steps)
