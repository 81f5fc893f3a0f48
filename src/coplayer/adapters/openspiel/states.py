"""OpenSpiel's states as values that can be compared, and what each player sees of them."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.adapters.openspiel.loading import quietly
from coplayer.native.step_traces import TraceGenerator

CHANCE, SIMULTANEOUS, TERMINAL = -1, -2, -4  # Of pyspiel.PlayerId.
NO_MOVE = -1  # pyspiel.INVALID_ACTION
_STATE_BYTES = 500  # A guess at a state's size, for the memory limit.
_MOVE_BYTES = 50  # What each move of its history adds.

_TAKES_POSITIONS: dict[str, bool] = {}  # By the game's string.

Interval = tuple[float, float] | None
_LEAST_WIDTH = 1 / 256  # The memo goes through a step's intervals one by one.


class Position:
    """A state that is no chance node. Those with the same start and history are equal. `spiel_state` is pyspiel's."""

    __slots__ = "interval", "options", "paid", "spiel_state", "start"

    def __init__(
        self, spiel_state: Any, options: dict[int, list[int]], paid: Sequence[float], start: str | None = None
    ) -> None:
        self.spiel_state = spiel_state
        self.start = start  # See `set_position`.
        self.options = options  # The legal actions of each player that acts. A step replaces it, and never changes it.
        self.interval: Interval = None  # See `interval_of_step`.
        self.paid = paid  # The part of each return that earlier steps gave as rewards.

    def __copy__(self) -> "Position":
        return Position(self.spiel_state.clone(), self.options, self.paid, self.start)

    def __deepcopy__(self, memo: Any) -> "Position":
        return self.__copy__()

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Position):
            return False
        return self.start == other.start and self.spiel_state.history() == other.spiel_state.history()

    def __hash__(self) -> int:
        return hash(tuple(self.spiel_state.history()))

    def __reduce__(self) -> tuple[Any, ...]:
        return Position, (self.spiel_state, self.options, self.paid, self.start)

    def __getstate__(self) -> tuple[Any, ...]:
        """What tells it from the game's other states, in any process."""
        history = tuple(self.spiel_state.history())
        return history if self.start is None else (self.start, *history)

    def __repr__(self) -> str:
        return f"<OpenSpiel state after {self.spiel_state.history()}>"


class View(str):
    """A player's string, with a state that shows it. OpenSpiel's policies and bots are asked about states."""

    __slots__ = "is_simulated", "player", "spiel_state"

    player: int
    spiel_state: Any
    is_simulated: bool  # If not, the state may be a real episode's.

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy only the string."""
        return str, (str(self),)

    def __getstate__(self) -> None:
        """Leave the state out of the view's value."""

    def __sizeof__(self) -> int:
        moves = int(self.spiel_state.move_number()) if self.is_simulated else 0  # Real ones are few.
        return super().__sizeof__() + _STATE_BYTES + _MOVE_BYTES * moves


def view_of(text: str, spiel_state: Any, player: int, is_simulated: bool) -> View:
    view = View(text)
    view.player = player
    view.spiel_state = spiel_state
    view.is_simulated = is_simulated
    return view


def text_of(spiel_state: Any, player: int) -> str:
    """The player's information-state string, or its observation string if the game has none."""
    has_them = spiel_state.get_game().get_type().provides_information_state_string
    return str(spiel_state.information_state_string(player) if has_them else spiel_state.observation_string(player))


class Observations(Sequence[str]):
    """Each player's observation, made when it is read. Most never are, and a string can cost more than a step."""

    __slots__ = "_is_simulated", "_move_number", "_observe", "_spiel_state"

    def __init__(self, observe: Callable[[Any, int, bool], str], spiel_state: Any, is_simulated: bool) -> None:
        self._observe = observe
        self._spiel_state = spiel_state
        self._move_number = spiel_state.move_number()
        self._is_simulated = is_simulated

    def __len__(self) -> int:
        return self._spiel_state.num_players()  # type: ignore[no-any-return]

    def __getitem__(self, index: Any) -> Any:
        players = range(self._spiel_state.num_players())[index]
        if isinstance(players, range):
            return [self[player] for player in players]
        if self._spiel_state.move_number() != self._move_number:  # It has since been stepped in place.
            # Some games do not number their chance moves, so the number is no place in the history.
            earlier = (move.before for move in moves_to(self._spiel_state) if move.player != CHANCE)
            self._spiel_state = next(each for each in earlier if each.move_number() == self._move_number)
        return self._observe(self._spiel_state, players, self._is_simulated)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Observations | list | tuple) and list(self) == list(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)

    def __repr__(self) -> str:
        return repr(list(self))


class Move(NamedTuple):
    before: Any  # The pyspiel state, until the next move is asked for.
    player: int  # Or CHANCE, or SIMULTANEOUS.
    actions: list[int]  # One, or if they are simultaneous one for each player.


def set_position(spiel_state: Any) -> str | None:
    """The string of the position from which its history starts, if a user has set that up, as with a FEN in chess."""
    spiel = spiel_state.get_game()
    if _takes_positions(spiel):
        with contextlib.suppress(RuntimeError), quietly():  # It cannot take moves back.
            first = spiel_state.clone()
            for move in reversed(spiel_state.full_history()):
                first.undo_action(move.player, move.action)
            if str(first) != str(spiel.new_initial_state()):
                return str(first)
    return None


def _takes_positions(spiel: Any) -> bool:
    """Whether it can make a state from that state's own string."""
    if (name := str(spiel)) not in _TAKES_POSITIONS:
        _TAKES_POSITIONS[name] = False
        text = str(spiel.new_initial_state())
        with contextlib.suppress(Exception), quietly():  # Each game refuses in its own way.
            _TAKES_POSITIONS[name] = str(spiel.new_initial_state(text)) == text
    return _TAKES_POSITIONS[name]


def moves_to(spiel_state: Any) -> Iterator[Move]:
    """Replay the episode that led to this state."""
    spiel = spiel_state.get_game()
    position = set_position(spiel_state)
    history = iter(spiel_state.history())
    replayed = spiel.new_initial_state() if position is None else spiel.new_initial_state(position)
    for action in history:
        player = replayed.current_player()
        if player == SIMULTANEOUS:
            actions = [action, *itertools.islice(history, replayed.num_players() - 1)]
            yield Move(replayed, player, actions)
            replayed.apply_actions(actions)
        else:
            yield Move(replayed, player, [action])
            replayed.apply_action(action)


def replayed(spiel: Any, history: Sequence[int], position: str | None = None) -> Any:
    """The pyspiel state after these actions, from the usual start or from the string of a position.

    They are checked, because an illegal one may crash the process.
    """
    try:
        spiel_state = spiel.new_initial_state() if position is None else spiel.new_initial_state(position)
    except RuntimeError as error:
        raise ValueError("a state starts from no position of this game") from error
    left = iter(history)
    for action in left:
        if spiel_state.current_player() == SIMULTANEOUS:
            joint = [action, *itertools.islice(left, spiel.num_players() - 1)]
            options = options_in(spiel_state, SIMULTANEOUS)
            is_legal = len(joint) == spiel.num_players() and all(joint[mover] in options[mover] for mover in options)
        else:
            joint = []
            is_legal = action in spiel_state.legal_actions()
        if not is_legal:
            raise ValueError("a state's history has an illegal action")
        if joint:
            spiel_state.apply_actions(joint)
        else:
            spiel_state.apply_action(action)
    return spiel_state


def options_in(spiel_state: Any, player: int) -> dict[int, list[int]]:
    """The legal actions of each player that acts, given the state's current player."""
    if player == SIMULTANEOUS:
        everyone = range(spiel_state.num_players())
        return {mover: legal for mover in everyone if (legal := spiel_state.legal_actions(mover))}
    return {} if player == TERMINAL else {player: spiel_state.legal_actions()}


def pass_chance(spiel_state: Any, rng: np.random.Generator) -> tuple[int, Interval]:
    """Play chance's moves. Returns the current player then, and the step's interval.

    One random number serves for several moves, as in arithmetic coding, while the interval that they leave is wide.
    A belief's generator chooses each move itself, so that it can list it or hold it fixed.
    """
    low = 0.0
    width = 1.0
    first = None
    while (player := spiel_state.current_player()) == CHANCE:
        outcomes = spiel_state.chance_outcomes()
        if type(rng) is TraceGenerator:
            action = rng.outcome(outcomes)
            width = 0.0
        elif width < _LEAST_WIDTH:
            action = _pick(outcomes, rng.random())[0]
            width = 0.0
        else:
            first = rng.random() if first is None else first
            action, before, probability = _pick(outcomes, (first - low) / width)
            low = low + width * before
            width = width * probability
        spiel_state.apply_action(action)
    return player, (low, low + width) if width >= _LEAST_WIDTH else None


def _pick(outcomes: list[tuple[int, float]], fraction: float) -> tuple[int, float, float]:
    """The action, the probability of those before it, and its own."""
    picked = (NO_MOVE, 0.0, 0.0)
    before = 0.0
    for action, probability in outcomes:
        if probability > 0:
            picked = action, before, probability
            before += probability
            if fraction < before:
                break
    return picked
