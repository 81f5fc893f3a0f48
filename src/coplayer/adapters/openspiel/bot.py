"""A planner as a player in OpenSpiel's own matches."""

import functools
import math
from typing import Any

from coplayer.adapters.openspiel import hanabi, states
from coplayer.adapters.openspiel.game import SpielGame
from coplayer.adapters.openspiel.loading import import_pyspiel
from coplayer.errors import InputError
from coplayer.planner.planner import Planner
from coplayer.worlds.hanabi.rules import Hanabi

_FEW_MOVES = 5  # Of the others, all of which the belief can try.


def openspiel_bot(planner: Planner) -> Any:
    """A pyspiel.Bot that plays the planner's agent. Its `restart` or `restart_at` begins another episode.

    It reads only that player's string and legal actions, and in a game of perfect information the state. Where
    OpenSpiel can deal the hidden cards anew, given what the player knows, the belief uses that too.

    Args:
        planner: One whose game comes from `from_openspiel`. Or one in the built-in `hanabi`, which then takes a seat
            in OpenSpiel's own, and also reads the moves that all have seen.
    """
    if not isinstance(planner, Planner):
        raise InputError(f"openspiel_bot takes a coplayer.Planner, not {planner!r:.60}.")
    game = planner._game  # noqa: SLF001
    if not isinstance(game, SpielGame | Hanabi):
        raise InputError("The planner's game is not OpenSpiel's. Build it on coplayer.from_openspiel(game).")
    return _bot_class(_HanabiPlayer if isinstance(game, Hanabi) else _SpielPlayer)(planner, game)


@functools.cache
def _bot_class(player: type) -> type:
    """Make the bot's class, whose base exists only once pyspiel is imported."""
    return type("PlannerBot", (player, import_pyspiel().Bot), {})


class _Player:
    """The methods of a pyspiel.Bot."""

    def __init__(self, planner: Planner) -> None:
        import_pyspiel().Bot.__init__(self)
        self._planner = planner
        self._player = planner._agent  # noqa: SLF001
        self._last_action: int | None = None

    def player_id(self) -> int:
        return self._player

    def restart(self) -> None:
        self._last_action = None

    def restart_at(self, state: Any) -> None:
        """Begin at this state. The player's own earlier turns are gone through, as if the bot had made those moves."""
        self.restart()
        if state.is_initial_state():
            return
        for before, player, actions in states.moves_to(state):
            if player == self._player:
                self.force_action(before, actions[0])
            elif player == states.SIMULTANEOUS and before.legal_actions(self._player):
                self.force_action(before, actions[self._player])

    def step(self, state: Any) -> int:
        legal = self._begin_turn(state)
        action = self._last_action = int(self._planner.plan(legal=legal).action)
        return action

    def step_with_policy(self, state: Any) -> tuple[list[tuple[int, float]], int]:
        action = self.step(state)
        return [(action, 1.0)], action

    def provides_force_action(self) -> bool:
        return True

    def force_action(self, state: Any, action: int) -> None:
        self._begin_turn(state)
        self._last_action = action

    def _begin_turn(self, state: Any) -> list[int]:
        """Tell the planner what the player sees. Returns its legal actions."""
        legal: list[int] = state.legal_actions(self._player)
        if not legal:
            seat = self._player
            raise InputError(
                f"The planner is player {seat}, who has no move here. Make its bot number {seat} of the list."
            )
        self._observe(state)
        return legal

    def _observe(self, state: Any) -> None:
        raise NotImplementedError

    def _tell(self, observation: Any, known: Any = None) -> None:
        if self._last_action is None:
            self._planner.reset(observation, state=known)
        else:
            self._planner.update(self._last_action, observation, done=False, state=known)


class _SpielPlayer(_Player):
    """Plans in OpenSpiel's own game."""

    def __init__(self, planner: Planner, game: SpielGame) -> None:
        super().__init__(planner)
        self._game = game
        # Comparing states takes time, which is lost where the belief can try every move anyway.
        is_simple = game.spiel.max_chance_outcomes() == 0 and math.prod(game.action_counts[1:]) <= _FEW_MOVES
        self._gives_states = game.has_perfect_information and not is_simple

    def _observe(self, state: Any) -> None:
        earlier = 0 if self._last_action is None else self._planner.belief.surprises
        self._tell(self._game.real_observation(state, self._player), state if self._gives_states else None)
        if self._planner.belief.surprises > earlier and self._game.has_perfect_information:
            self._planner.set_belief(states=[(1, self._game.position_of(state))])


class _HanabiPlayer(_Player):
    """Plans in the built-in Hanabi."""

    def __init__(self, planner: Planner, game: Hanabi) -> None:
        super().__init__(planner)
        self._players = game.players

    def _observe(self, state: Any) -> None:
        hanabi.require_same_rules(state.get_game(), self._players)
        self._tell(hanabi.view_in(state, self._player))
