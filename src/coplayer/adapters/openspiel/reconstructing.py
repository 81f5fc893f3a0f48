"""Finding a state that shows a player's string, when the planner gets only strings. Its cards can then be redealt.

This is a beam search over the moves since the player's last turn. After each number of moves, it keeps the strings
that it has reached. It redeals the closest one, to see which moves may follow. So a card that was played need be in the
right hand in only one deal, and then stays there.
"""

import contextlib
import functools
import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from coplayer.adapters.openspiel.loading import quietly
from coplayer.adapters.openspiel.redealing import Deal, played, redealt, tried_deals
from coplayer.adapters.openspiel.states import CHANCE, replayed, text_of
from coplayer.contracts.inspection.evidence import SampledHistories

_MOST_TRIES = 5000  # About a second. The string may be one that the game cannot give.
_TEMPERATURE = 1.5  # A string's share of the tries goes by exp(-distance / temperature).
_EFFORT_IN_VAIN = 4  # A try that finds no new string counts as so many, since hidden moves never do.
_DEALS_PER_TRY = 4  # Late in a game, most are illegal.
_NEW_DEAL_SHARE = 0.5
_MIXED_IN = 0.3  # The share of a new deal that a small change takes over.
_CACHED_LINES = 1024


@dataclass(slots=True)
class _Node:
    """A string that has been reached."""

    spiel_state: Any  # The one that shows it and has had the closest child.
    distance: int
    deals: Iterator[Deal | None]
    closest_child: float = math.inf


class Reconstruction:
    """A `HistorySampler` for the `text` that the player has got after its `action`. It goes on where it was stopped.

    `earlier` is a pyspiel state that fits all before that action, or the reconstruction of one.
    """

    def __init__(self, earlier: Any, player: int, action: int, text: str) -> None:
        self._earlier = earlier
        self._player = player
        self._action = action
        self._text = text
        self._heaps: list[list[tuple[float, str, int]]] = []  # Of (priority, text, tries), by the number of moves.
        self._nodes: dict[tuple[int, str], _Node] = {}  # By the number of moves and the text.
        self._efforts: list[int] = []  # That each number of moves has had.
        self._tries = 0
        self.found: Any = None
        """The pyspiel state, once there is one."""

    def __call__(self, rng: np.random.Generator) -> SampledHistories:
        yield from self.search(rng)
        if self.found is not None:
            if own := played(self.found.get_game(), self.found.history(), self._player):
                yield own.steps
            yield from redealt(self.found, self._player, rng)

    def search(self, rng: np.random.Generator) -> SampledHistories:
        """Share the tries among the numbers of moves, and yield an empty history after each."""
        if isinstance(self._earlier, Reconstruction):
            yield from self._earlier.search(rng)
            self._earlier = self._earlier.found
        if self._earlier is None:
            return
        self._add(0, self._earlier, rng)
        while self.found is None and self._tries < _MOST_TRIES:
            depth, known = self._efforts.index(min(self._efforts)), len(self._nodes)
            _, text, tries = self._heaps[depth][0]
            priority = self._nodes[depth, text].distance + _TEMPERATURE * math.log(2 + tries)
            heapq.heapreplace(self._heaps[depth], (priority, text, tries + 1))
            self._try(depth, text, rng)
            self._efforts[depth] += 1 if len(self._nodes) > known else _EFFORT_IN_VAIN
            self._tries += 1
            yield []

    def _try(self, depth: int, text: str, rng: np.random.Generator) -> None:
        """Redeal the node's state, and exchange a wrong card. Add it, and the states that follow it."""
        node = self._nodes[depth, text]
        spiel_state = self._redealt(node, text, rng) if node.spiel_state.is_player_node() else node.spiel_state
        if depth and (pairs := self._wrong_cards(text)):
            history = _exchanged(spiel_state, *pairs[rng.integers(len(pairs))])
            if exchanged := _if_legal(spiel_state.get_game(), history):
                self._add(depth, exchanged, rng)
        if depth and self._ends_step(spiel_state):
            return
        actions = [action for action in spiel_state.legal_actions() if depth or action == self._action]
        closest = min((self._add(depth + 1, spiel_state.child(each), rng) for each in actions), default=math.inf)
        if closest <= node.closest_child:
            node.spiel_state = spiel_state
            node.closest_child = closest

    def _redealt(self, node: _Node, text: str, rng: np.random.Generator) -> Any:
        """Another state with the node's text: a new deal, or half of the time a small change of the node's own."""
        own, deal = node.spiel_state, next(filter(None, itertools.islice(node.deals, _DEALS_PER_TRY)), None)
        new = deal.spiel_state if deal else own
        if rng.random() < _NEW_DEAL_SHARE:
            return new
        if self._cards:  # A resampler may keep a card where it is, like the one that must be led in Hearts.
            history = _exchanged(own, rng.choice(own.legal_actions()), int(rng.integers(len(self._cards))))
        else:  # So the cards that a hint tells of can be put right one by one.
            pairs = zip(own.history(), new.history(), strict=False)
            history = [other if rng.random() < _MIXED_IN else move for move, other in pairs]
        changed = _if_legal(own.get_game(), history)
        return changed if changed and text_of(changed, self._player) == text else new

    def _add(self, depth: int, spiel_state: Any, rng: np.random.Generator) -> int:
        """Take in a state after so many moves, and return its distance."""
        text = text_of(spiel_state, self._player)
        if depth and text == self._text and self._ends_step(spiel_state):
            self.found = spiel_state
        if depth == len(self._heaps):
            self._heaps.append([])
            self._efforts.append(0)
        node = self._nodes.get((depth, text))
        if node is None:
            distance = len(_features(text) ^ self._wanted_features)
            node = self._nodes[depth, text] = _Node(spiel_state, distance, tried_deals(spiel_state, self._player, rng))
            # Until chance has moved, as to refill a hand, the distance tells little.
            heapq.heappush(self._heaps[depth], (0 if spiel_state.is_chance_node() else distance, text, 0))
        elif spiel_state.is_chance_node():  # It cannot be redealt, and its deck may lack the card that has come.
            node.spiel_state = spiel_state
        return node.distance

    def _wrong_cards(self, text: str) -> list[tuple[int, int]]:
        """Each card that the text names in another's place, with that other."""
        cards, lines = self._cards, zip(text.splitlines(), self._text.splitlines(), strict=False)
        words = (pair for one, other in lines if one != other for pair in zip(one.split(), other.split(), strict=False))
        return [(cards[one], cards[other]) for one, other in words if one != other and one in cards and other in cards]

    def _ends_step(self, spiel_state: Any) -> bool:
        return bool(spiel_state.current_player() == self._player or spiel_state.is_terminal())

    @functools.cached_property
    def _wanted_features(self) -> set[Any]:
        return _features(self._text)

    @functools.cached_property
    def _cards(self) -> dict[str, int]:
        """The moves of chance, by name. None without perfect recall, since an exchange might contradict the past."""
        spiel = self._earlier.get_game()
        if spiel.get_type().provides_information_state_string:
            with contextlib.suppress(RuntimeError), quietly():  # It has no names for them in this phase.
                cards = range(spiel.max_chance_outcomes())
                return {self._earlier.action_to_string(CHANCE, card): card for card in cards}
        return {}


def _if_legal(spiel: Any, history: list[int]) -> Any:
    """The state after this history, or None."""
    with contextlib.suppress(ValueError, RuntimeError):
        return replayed(spiel, history)
    return None


def _exchanged(spiel_state: Any, one: int, other: int) -> list[int]:
    """The state's history with two cards exchanged. Before a card is dealt, its number may mean something else."""
    history: list[int] = spiel_state.history()
    undealt = set()
    for place, move in reversed(list(enumerate(spiel_state.full_history()))):
        if history[place] in (one, other) and history[place] not in undealt:
            history[place] = one + other - move.action
            if move.player == CHANCE:
                undealt.add(move.action)
    return history


def _features(text: str) -> set[Any]:
    """What a distance counts: the text's numbered lines, each pair of lines in a row, and every line's prefixes."""
    lines = text.splitlines()
    return set[Any](itertools.pairwise(lines)).union(enumerate(lines), *map(_prefixes, lines))


@functools.lru_cache(_CACHED_LINES)
def _prefixes(line: str) -> frozenset[str]:
    return frozenset(itertools.accumulate(line))
