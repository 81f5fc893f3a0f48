"""The game that steps copies of an environment."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np

from coplayer.adapters.comparison import check_beside_library
from coplayer.adapters.environments.comparing import compare_with_own_loop
from coplayer.adapters.environments.copies import Copies
from coplayer.adapters.environments.driver import Driver, View
from coplayer.adapters.environments.freezing import EnvironmentSnapshots
from coplayer.adapters.environments.situations import Situation, Situations
from coplayer.adapters.environments.trials import outlasts, refuse_path_to_original
from coplayer.adapters.environments.wrappers import has_unknown_wrapper
from coplayer.adapters.spaces import GameWithSpaces, are_continuous
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.evidence import as_observed_state, as_state, realigned
from coplayer.contracts.inspection.fingerprint import state_parts
from coplayer.contracts.inspection.game_calls import rebuilt
from coplayer.contracts.inspection.game_traits import has_lasting_observations, is_slow
from coplayer.errors import InputError
from coplayer.objects.copy_check import faults_of_copy
from coplayer.objects.decomposition import defining_parts
from coplayer.objects.plain_data import stand_in
from coplayer.support.warning import warn_caller

_MOST_DRAWN = 2000  # Characters.
Likelihood = Callable[[Any, int, Any], float]  # Of an environment, an agent and an observation.


class Wishes(NamedTuple):
    """The user's settings for an environment's game."""

    max_steps: int | None
    discount: float
    reset_options: Mapping[str, Any] | None
    observation_log_likelihood: Likelihood | None


class EnvironmentGame(GameWithSpaces):
    _usual_max_steps: int | None = None  # If the user has given none.

    def __init__(self, situations: Situations, env: Any, max_steps: int | None, discount: float) -> None:
        self._situations = situations
        self._name = situations.copies.name
        self._class_name = type(env.unwrapped).__name__
        self._take_codings(situations.copies.driver.numberings)
        self.max_steps = max_steps
        self.discount = discount

    def initial(self, rng: np.random.Generator) -> tuple[Situation, list[Any]]:
        state = self._situations.first(rng)
        return state, state.view.observations

    def step(
        self, state: Situation, actions: Sequence[Any], rng: np.random.Generator
    ) -> tuple[Situation, list[Any], list[float], list[bool]]:
        after = state.situations.next(state, actions, rng.random(), state.steps + 1 == self.max_steps)
        observations, rewards, done, _, _ = after.view
        return after, observations, rewards, done

    def first_observations(self, state: Situation, rng: np.random.Generator) -> Sequence[Any]:
        if any(state.view.observations[agent] is None for agent in state.view.acting):
            raise NotImplementedError
        return state.view.observations

    def legal_actions(self, state: Situation, agent: int) -> Sequence[int]:
        return state.view.legal[agent]

    def draw(self, state: Situation) -> str:
        env = state.situations.copy_of(state)
        if getattr(env, "render_mode", None) == "ansi":
            return str(env.render())
        seen = [(agent, each) for agent, each in enumerate(state.view.observations) if each is not None]
        return "\n".join([self._name, *(f"Agent {agent} sees {each!s:.{_MOST_DRAWN}}" for agent, each in seen)])

    def _state_of(self, env: Any, observation: Any = None) -> Situation:
        is_like = self._situations.copies.driver.drives(env) and type(env.unwrapped).__name__ == self._class_name
        if not is_like:
            raise InputError(f"state must be the real {self._name} environment, not {env!r:.60}.")
        state, has_shown = self._situations.of(env, observation)
        if self._situations.findings.has_masks and not has_shown:
            cause = f"{self._name} shows its action masks only as it steps, so it cannot be a state."
            raise InputError(f"{cause} Leave it out.")
        return state


class _GameWithTurns(EnvironmentGame):
    def agents_to_act(self, state: Situation) -> Sequence[int]:
        return list(state.view.acting)


class _ContinuousGame(EnvironmentGame, ContinuousGame):
    legal_actions = Game.legal_actions


def _log_likelihood(function: Likelihood, state: Situation, actions: Any, agent: int, observation: Any) -> float:
    return float(state.situations.read(state, lambda env: function(env, agent, observation)))


def game_of(env: Any, name: str, driver: Driver, own_limit: int | None, wishes: Wishes) -> EnvironmentGame:
    """The game of an environment.

    Without `max_steps`, its `own_limit` holds, unless a wrapper is seen to play on beyond it.
    """
    max_steps, discount, options, likelihood = wishes
    if not isinstance(options, Mapping | None):
        raise InputError(f"reset_options must be a dict, as reset takes for options, not {options!r:.60}.")
    if not (likelihood is None or callable(likelihood)):
        form = "a function of an environment, an agent and an observation"
        raise InputError(f"observation_log_likelihood must be {form}, not {likelihood!r:.60}.")
    driver.options = copy.deepcopy(options)
    snapshots = EnvironmentSnapshots(env, name)
    recipe = name, driver, snapshots, snapshots.freeze(env)
    refuse_path_to_original(Copies(*recipe), env)
    for fault in faults_of_copy(snapshots, env):
        warn_caller(fault)
    situations = Situations(*recipe)
    kind = _GameWithTurns if situations.findings.has_waiting_agents else EnvironmentGame
    if are_continuous(driver.numberings):
        if kind is _GameWithTurns:
            raise InputError(f"{name} has continuous actions, and agents that join late. Let all act from the start.")
        kind = _ContinuousGame
    game = kind(situations, env, max_steps, discount)
    if max_steps is None and not (own_limit and has_unknown_wrapper(env) and outlasts(situations.copies, own_limit)):
        game.max_steps = game._usual_max_steps = own_limit  # noqa: SLF001
    if likelihood:
        vars(game)["observation_log_likelihood"] = functools.partial(_log_likelihood, likelihood)
    return game


@identity.register
def _identity(game: EnvironmentGame) -> str:
    return game._name  # noqa: SLF001


@defining_parts.register
def _defining_parts(situations: Situations) -> dict[str, Any]:
    options = situations.copies.driver.options
    return {"environment": situations.first_copy()} | ({} if options is None else {"reset_options": options})


@state_parts.register
def _state_parts(game: EnvironmentGame) -> Set[str]:
    return game._situations.parts_changed_by_play()  # noqa: SLF001


@as_state.register
def _as_state(game: EnvironmentGame, given: Any) -> Situation:
    return given if isinstance(given, Situation) else game._state_of(given)  # noqa: SLF001


@as_observed_state.register
def _as_observed_state(game: EnvironmentGame, given: Any, observation: Any) -> Situation:
    return given if isinstance(given, Situation) else game._state_of(given, observation)  # noqa: SLF001


@realigned.register
def _realigned(game: EnvironmentGame, state: Situation, agent: int, observation: Any) -> Situation:
    return state.situations.realigned(state, agent, observation)


@check_beside_library.register
def _check_beside_library(game: EnvironmentGame, episodes: int, rng: np.random.Generator) -> None:
    compare_with_own_loop(game, game._situations, episodes, rng, game._usual_max_steps)  # noqa: SLF001


@stand_in.register
def _stand_in(state: Situation) -> tuple[str, Any]:
    return "environment", (state.situations.copy_of(state), tuple(state.view), state.steps)


@rebuilt.register
def _rebuilt(game: EnvironmentGame, name: str, data: Any) -> Situation:
    env, view, steps = data
    return game._situations.holding(env, View(*view), int(steps))  # noqa: SLF001


@is_slow.register
def _is_slow(game: EnvironmentGame) -> bool:
    return True


@has_lasting_observations.register
def _has_lasting_observations(game: EnvironmentGame) -> bool:
    return True
