"""A pyspiel game as a game. A step is one decision, or one simultaneous move, and the chance moves that follow it."""

import functools
import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from coplayer.adapters.comparison import check_beside_library
from coplayer.adapters.openspiel import states
from coplayer.adapters.openspiel.agents import as_type, reads_states
from coplayer.adapters.openspiel.comparing import compare_with_own_loop
from coplayer.adapters.openspiel.loading import import_pyspiel, loaded
from coplayer.adapters.openspiel.reconstructing import Reconstruction
from coplayer.adapters.openspiel.redealing import can_redeal, redeals, redealt
from coplayer.adapters.openspiel.states import Observations, Position, View
from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.attributes import check_attributes
from coplayer.contracts.inspection.evidence import HistorySampler, LastTurn, as_state, history_sampler
from coplayer.contracts.inspection.game_calls import observation_in, rebuilt, simulated_observation
from coplayer.contracts.inspection.game_traits import interval_of_step
from coplayer.contracts.inspection.policy_traits import library_policy
from coplayer.contracts.inspection.rollouts import random_returns
from coplayer.contracts.strategy import MAX_HORIZON
from coplayer.contracts.wrappers.bot import FollowedBot
from coplayer.errors import InputError
from coplayer.native.fast_generator import FastGenerator
from coplayer.objects.decomposition import defining_parts
from coplayer.objects.plain_data import stand_in

PREFIX = "openspiel:"
_IDLE = (0,)
_ROLLOUTS_PER_DEAL = 8  # Of each action. Dealing takes as long as several.


def from_openspiel(spiel: Any, *, max_steps: int | None = None, discount: float = 1.0, **parameters: Any) -> Game:
    """Make a game of a pyspiel game.

    An observation is the player's information-state string, or its observation string if the game has none.
    `max_steps` counts all players' decisions, and is by default the game's own bound on them.

    Args:
        spiel: The pyspiel game, or its string, like "leduc_poker(players=3)".
        max_steps: The step limit.
        discount: The discount from one of a player's turns to the next.
        parameters: The game's parameters, besides those in the string.
    """
    game = SpielGame(loaded(spiel, parameters), max_steps, discount)
    check_attributes(game)
    return game


class SpielGame(Game):
    steps_in_place = True

    def __init__(self, spiel: Any, max_steps: int | None, discount: float) -> None:
        kind = spiel.get_type()
        player_count = spiel.num_players()
        self.spiel = spiel
        self.name = str(spiel).removesuffix("()")
        self.action_counts = (spiel.num_distinct_actions(),) * player_count
        self.max_steps = min(spiel.max_game_length(), MAX_HORIZON) if max_steps is None else max_steps
        self.discount = discount
        self.has_perfect_information = kind.information.name == "PERFECT_INFORMATION"
        self.shows_states = False
        """Whether observations are `View`s. Those cost more than strings, so only once a type needs them."""
        self.shows_real_states = False
        """Likewise, outside of simulations. A bot that cannot be copied is given its state there in another way."""
        self.can_redeal = can_redeal(spiel)
        self._has_information_states = kind.provides_information_state_string
        self._pays_at_end = kind.reward_model.name == "TERMINAL"
        self._nothing = (0.0,) * player_count
        self._all_done = (True,) * player_count
        self._none_done = (False,) * player_count

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "can_redeal" not in state:  # Release 0.2 has pickled it.
            self.can_redeal = can_redeal(self.spiel)

    def initial(self, rng: np.random.Generator) -> tuple[Position, Sequence[str]]:
        spiel_state = self.spiel.new_initial_state()
        player, interval = states.pass_chance(spiel_state, rng)
        position = Position(spiel_state, states.options_in(spiel_state, player), self._nothing)
        position.interval = interval
        return position, self.first_observations(position, rng)

    def first_observations(self, state: Position, rng: np.random.Generator) -> Sequence[str]:
        return Observations(self._observe, state.spiel_state, isinstance(rng, FastGenerator))

    def step(
        self, state: Position, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[Position, Sequence[str], Sequence[float], Sequence[bool]]:
        spiel_state, options = state.spiel_state, state.options
        for mover, legal in options.items():
            if actions[mover] not in legal:  # OpenSpiel does not check, and may crash the process.
                raise InputError(f"Action {actions[mover]} is not legal for player {mover}. Choose from {legal}.")
        player = spiel_state.current_player()
        if player >= 0:
            spiel_state.apply_action(actions[player])
        elif player == states.SIMULTANEOUS:
            joint = [action if mover in options else states.NO_MOVE for mover, action in enumerate(actions)]
            spiel_state.apply_actions(joint)
        player, state.interval = states.pass_chance(spiel_state, rng)
        state.options = states.options_in(spiel_state, player)
        observations = Observations(self._observe, spiel_state, isinstance(rng, FastGenerator))
        is_over = player == states.TERMINAL
        if self._pays_at_end and not is_over:
            return state, observations, self._nothing, self._none_done
        # Unlike `rewards()`, the rise in returns covers the chance moves too.
        returns = spiel_state.returns()
        rewards = list(map(operator.sub, returns, state.paid))
        state.paid = returns
        return state, observations, rewards, self._all_done if is_over else self._none_done

    def agents_to_act(self, state: Position) -> Sequence[int]:
        return list(state.options)

    def legal_actions(self, state: Position, agent: int) -> Sequence[int]:
        return tuple(state.options.get(agent, _IDLE))

    def copy_of_state(self, state: Position) -> Position:
        return state.__copy__()

    def draw(self, state: Position) -> str:
        return str(state.spiel_state)

    def text_for(self, spiel_state: Any, player: int) -> str:
        """The player's observation, as a plain string."""
        if self._has_information_states:
            return spiel_state.information_state_string(player)  # type: ignore[no-any-return]
        return spiel_state.observation_string(player)  # type: ignore[no-any-return]

    def real_observation(self, spiel_state: Any, player: int) -> str:
        """The player's string, for one update. If the game can deal anew, it comes with the state that this needs."""
        text = self.text_for(spiel_state, player)
        return states.view_of(text, spiel_state, player, is_simulated=False) if self.can_redeal else text

    def position_of(self, spiel_state: Any) -> Position:
        """The game's state for a pyspiel state, with which it shares nothing."""
        options = states.options_in(spiel_state, spiel_state.current_player())
        paid = self._nothing if self._pays_at_end else spiel_state.returns()
        if any(paid) and all(move.player == states.CHANCE for move in states.moves_to(spiel_state)):
            paid = self._nothing  # The first step gives what the first chance moves have earned.
        return Position(spiel_state.clone(), options, paid, states.set_position(spiel_state))

    def _observe(self, spiel_state: Any, player: int, is_simulated: bool) -> str:
        text = self.text_for(spiel_state, player)
        is_shown = self.shows_states or (not is_simulated and (self.shows_real_states or self.can_redeal))
        return states.view_of(text, spiel_state.clone(), player, is_simulated) if is_shown else text


@identity.register
def _identity(game: SpielGame) -> str:
    return PREFIX + game.name


@defining_parts.register
def _defining_parts(game: SpielGame) -> dict[str, Any]:
    """The game's rules, without what it shows, which a population changes."""
    rules = type(game.spiel), _rules_of(game.spiel), getattr(game.spiel, "__dict__", None)
    return {"rules": rules, "max_steps": game.max_steps, "discount": game.discount}


@interval_of_step.register
def _interval_of_step(game: SpielGame, state: Position) -> states.Interval:
    return state.interval


@history_sampler.register
def _history_sampler(
    game: SpielGame, agent: int, observation: Any, last: LastTurn | None = None
) -> HistorySampler | None:
    if not (game.can_redeal and isinstance(observation, str)):
        return None
    if isinstance(observation, View) and not observation.is_simulated and observation.player == agent:
        return functools.partial(redealt, observation.spiel_state, agent)
    if last and last.state:
        return Reconstruction(last.state.spiel_state, agent, last.action, observation)
    if last and isinstance(last.sampler, Reconstruction):
        return Reconstruction(last.sampler, agent, last.action, observation)
    return None


@random_returns.register(SpielGame)
def _random_returns(
    game: SpielGame, states: Iterator[Position], agent: int, rng: np.random.Generator
) -> Iterator[dict[int, float]]:
    if game.spiel.get_type().dynamics.name != "SEQUENTIAL" or game.discount < 1:
        return
    pyspiel, seeds = import_pyspiel(), itertools.count(int(rng.integers(2**30)))
    bots = [pyspiel.make_uniform_random_bot(player, next(seeds)) for player in range(game.spiel.num_players())]
    starts: Iterator[Any] = (state.spiel_state for state in states)
    if game.can_redeal:  # A belief that has weighed its deals has time for only a few.
        deals = (deal for deal, _ in redeals(next(starts), agent, rng))
        starts = itertools.chain.from_iterable(itertools.repeat(deal, _ROLLOUTS_PER_DEAL) for deal in deals)
    for start in starts:
        legal = start.legal_actions()
        yield {action: pyspiel.evaluate_bots(start.child(action), bots, next(seeds))[agent] for action in legal}


@as_state.register
def _as_state(game: SpielGame, given: Any) -> Position:
    if isinstance(given, Position):
        return given
    if not isinstance(given, import_pyspiel().State):
        raise InputError(f"state must be a pyspiel state, not {given!r:.60}. Pass the one that is being played.")
    if _rules_of(given.get_game()) != _rules_of(game.spiel):
        raise InputError(
            f"The state is one of {given.get_game()}, not of {game.spiel}. Plan in the game that is played."
        )
    if given.is_chance_node():
        raise InputError("The state is a chance node. Pass it at the agent's turn, or at the end.")
    return game.position_of(given)


def _rules_of(spiel: Any) -> tuple[str, dict[str, Any]]:
    """A pyspiel game's name and parameters. Unlike its string, these include the defaults."""
    return spiel.get_type().short_name, spiel.get_parameters()


@library_policy.register
def _library_policy(game: SpielGame, given: Any) -> Any:
    policy = as_type(game.spiel, given)
    game.shows_states |= reads_states(policy)
    game.shows_real_states |= isinstance(policy, FollowedBot)
    return policy


@stand_in.register
def _position_as_data(state: Position) -> tuple[str, Any]:
    return "position", (_way_to(state.spiel_state), state.paid)


@stand_in.register
def _view_as_data(view: View) -> tuple[str, Any]:
    """A view as data. A real state stays out of the file, since it would tell what the agent cannot see."""
    history = _way_to(view.spiel_state) if view.is_simulated else None
    return "view", (history, (str(view), view.player))


def _way_to(spiel_state: Any) -> list[Any]:
    """A state's history.

    If that does not begin at the usual start, the string of its first position comes before it.
    """
    position = states.set_position(spiel_state)
    return [*([] if position is None else [position]), *spiel_state.history()]


@check_beside_library.register
def _check_beside_library(game: SpielGame, episodes: int, rng: np.random.Generator) -> None:
    compare_with_own_loop(game, game.spiel, game.text_for, episodes, rng)


@rebuilt.register
def _rebuilt(game: SpielGame, name: str, data: Any) -> Any:
    history, rest = data
    if name == "view" and history is None:
        return str(rest[0])
    start = history[0] if history and isinstance(history[0], str) else None
    spiel_state = states.replayed(game.spiel, history if start is None else history[1:], start)
    if name == "view":
        return states.view_of(rest[0], spiel_state, rest[1], is_simulated=True)
    return Position(spiel_state, states.options_in(spiel_state, spiel_state.current_player()), rest, start)


@observation_in.register
def _observation_in(game: SpielGame, observation: str, state: Position, agent: int) -> str:
    return states.view_of(observation, state.spiel_state, agent, is_simulated=True)


@simulated_observation.register
def _simulated_observation(
    game: SpielGame, observation: str, planning_agent: int, current: Iterable[Position], kept: Iterable[Any]
) -> str:
    """The observation with the state of the simulation that asks, or else another simulated one that shows the same."""
    if not game.shows_states:
        return observation
    player = observation.player if isinstance(observation, View) else planning_agent

    def view_among(positions: Iterable[Any]) -> View | None:
        for position in positions:
            if position and player in position.options and game.text_for(position.spiel_state, player) == observation:
                return states.view_of(observation, position.spiel_state.clone(), player, is_simulated=True)
        return None

    if (view := view_among(current)) is not None:
        return view
    if isinstance(observation, View) and (observation.is_simulated or player != planning_agent):
        return observation
    view = view_among(kept)
    return str(observation) if view is None else view
