"""Calling a game's methods, and checking what they return."""

import contextlib
import math
import reprlib
from collections.abc import Iterable, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
from numpy.typing import NDArray

from coplayer.contracts.game import Game, identity
from coplayer.errors import InputError
from coplayer.objects.values import from_fields
from coplayer.support.checks import fields_in_range, whole_number

NOT_A_LIKELIHOOD = "observation_log_likelihood must return one number, or -inf for an impossible observation."


def checked_initial(game: Game, rng: np.random.Generator) -> tuple[Any, Sequence[Any]]:
    return _checked_start(game, "initial", game.initial(rng))


def checked_initial_given(
    game: Game, agent: int, observation: Any, rng: np.random.Generator
) -> tuple[Any, Sequence[Any]]:
    return _checked_start(game, "initial_given", game.initial_given(agent, observation, rng))


def _checked_start(game: Game, method: str, result: Any) -> tuple[Any, Sequence[Any]]:
    try:
        state, observations = result
        if len(observations) == len(game.action_counts):
            return state, observations
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{identity(game)}.{method} must return (state, observations), with one observation an agent. "
        f"It returned {result!r:.300}."
    )


def checked_first_observations(game: Game, state: Any, rng: np.random.Generator) -> Sequence[Any]:
    observations = game.first_observations(state, rng)
    with contextlib.suppress(TypeError):
        if len(observations) == len(game.action_counts):
            return observations
    raise InputError(
        f"{identity(game)}.first_observations must return one observation an agent, not {reprlib.repr(observations)}."
    )


def checked_step(
    game: Game, state: Any, actions: Sequence[int], rng: np.random.Generator
) -> tuple[Any, Sequence[Any], Sequence[float], Sequence[bool]]:
    """Make a step and check its result. `state` is left as it is, even by a game that steps in place."""
    return checked_step_result(game, game.step(own_copy(game, state), actions, rng))


def own_copy(game: Game, state: Any) -> Any:
    """A state that a step may be given, if this one is still needed."""
    return game.copy_of_state(state) if game.steps_in_place else state


def checked_step_result(game: Game, result: Any) -> tuple[Any, Sequence[Any], Sequence[float], Sequence[bool]]:
    try:
        _, observations, rewards, done = result
        if len(observations) == len(rewards) == len(done) == len(game.action_counts) and math.isfinite(sum(rewards)):
            return result  # type: ignore[no-any-return]
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{identity(game)}.step must return (state, observations, rewards, done), the last three with one entry "
        f"an agent and the rewards finite. It returned {result!r:.300}."
    )


def checked_batched_step(
    game: Game, states: Sequence[Any], actions: NDArray[Any], rng: np.random.Generator
) -> tuple[Sequence[Any], Sequence[Sequence[Any]], NDArray[np.float64], NDArray[np.bool_]]:
    """Make a batch of steps and check its result.

    It makes no copies, so a game that steps in place may change `states`.
    """
    shape = len(states), len(game.action_counts)
    result = game.batched_step(states, actions, rng)
    try:
        next_states, observations, given_rewards, given_done = result
        rewards = np.asarray(given_rewards, np.float64)
        done = np.asarray(given_done, np.bool_)
        shapes = {"observations": _rows_and_columns(observations), "rewards": rewards.shape, "done flags": done.shape}
        faults = [f"its {name} have the shape {found}" for name, found in shapes.items() if found != shape]
        if len(next_states) != shape[0]:
            faults.append(f"it returned {len(next_states)} states")
        if not np.isfinite(rewards).all():
            faults.append("a reward is not finite")
        if not faults:
            return next_states, observations, rewards, done
    except (TypeError, ValueError):
        faults = [f"it returned {reprlib.repr(result)}"]
    raise InputError(
        f"{identity(game)}.batched_step must return (states, observations, rewards, done): one state a row, and the "
        f"last three as [row, agent], which is {shape} here, with the rewards finite. But {' and '.join(faults)}."
    )


def _rows_and_columns(table: Any) -> tuple[int, ...]:
    """The first two lengths of a table. Rows of unequal lengths give each of those lengths."""
    if isinstance(table, np.ndarray) and table.ndim > 1:
        return tuple(table.shape[:2])
    return len(table), *set(map(len, table))


def checked_actors(game: Game, state: Any) -> list[int]:
    given = game.agents_to_act(state)
    if _are_indices(given, len(game.action_counts)):
        return given  # type: ignore[return-value]
    listed = list(given) if isinstance(given, Iterable) else None
    if listed is None or any(isinstance(agent, bool | np.bool_) for agent in listed):
        raise InputError(f"agents_to_act must return a list of agents, like [0], not {reprlib.repr(given)}.")
    return [whole_number("Each agent to act", agent, 0, len(game.action_counts) - 1) for agent in listed]


def checked_failure(game: Game, state: Any, agent: int) -> bool:
    given = game.has_failed(state, agent)
    if not isinstance(given, int | np.bool_ | np.integer):
        raise InputError(f"has_failed must return True or False, not {reprlib.repr(given)}.")
    return bool(given)


def checked_legal(game: Game, state: Any, agent: int) -> list[int]:
    return checked_legal_result(game, game.legal_actions(state, agent), agent)


def checked_legal_result(game: Game, given: Iterable[int], agent: int) -> list[int]:
    legal = listed_actions("legal_actions returned", given, game.action_counts[agent])
    if not legal:
        raise InputError(f"legal_actions gave agent {agent} no action. Give it one, or mark the agent done.")
    return legal


def listed_actions(source: str, given: Iterable[Any], count: int) -> list[int]:
    listed = list(given)
    if _are_indices(listed, count):
        return listed
    if listed and isinstance(listed[0], bool | np.bool_):
        raise InputError(f"{source} a mask. Give the actions themselves, like numpy.flatnonzero(mask).")
    return [whole_number("Each legal action", action, 0, count - 1) for action in listed]


def _are_indices(given: Any, count: int) -> bool:
    """Whether it is a list of plain ints below `count`. It is quick, since it runs at every simulated step."""
    if type(given) is not list:
        return False
    for index in given:  # noqa: SIM110, because a generator takes twice as long.
        if type(index) is not int or not 0 <= index < count:
            return False
    return True


def checked_log_likelihood(game: Game, state: Any, actions: Any, agent: int, observation: Any) -> float:
    """The log-likelihood of the whole observation. The terms of the factors are summed."""
    terms = checked_log_likelihood_terms(game, state, actions, agent, observation)
    return terms if isinstance(terms, float) else float(terms.sum())


def checked_log_likelihood_terms(
    game: Game, state: Any, actions: Any, agent: int, observation: Any
) -> float | NDArray[np.float64]:
    """The log-likelihood in the form that the game gives: one number, or a row of terms."""
    given = game.observation_log_likelihood(state, actions, agent, observation)
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(given, float) or not np.ndim(given):
            if (number := float(given)) < math.inf:
                return number
        else:
            terms = np.asarray(given, np.float64)
            if (terms.ndim == 1 or terms.size == 1) and (terms < math.inf).all():
                return terms.ravel()
    raise InputError(
        f"{NOT_A_LIKELIHOOD} With factors, it may return one for each. "
        f"For {reprlib.repr(observation)} it gave {reprlib.repr(given)}."
    )


def as_policies_see(game: Game, observation: Any) -> Any:
    """The observation in the decoded form that policies get.

    A game with `observation_sizes` may give a list or an array.
    """
    if game.observation_sizes is None:
        return observation
    return from_fields(list(fields_in_range("The observation", observation, game.observation_sizes)))


@singledispatch
def simulated_observation(
    game: Game, observation: Any, planning_agent: int, current: Iterable[Any], kept: Iterable[Any]
) -> Any:
    """What a simulated policy is given, in a game whose observations carry a state. That must never be the real one.

    `current` has the states that are being simulated, and `kept` all that the simulator holds, with None in gaps.
    """
    return observation


@singledispatch
def observation_in(game: Game, observation: Any, state: Any, agent: int) -> Any:
    """Like `simulated_observation`, for a bot that is asked in this simulated state, and keeps nothing of it."""
    return observation


@singledispatch
def rebuilt(game: Game, name: str, data: Any) -> Any:
    """One of the game's objects, from its `stand_in`. It raises ValueError for data that is not such."""
    raise ValueError(f"this game has no {name!r:.40}")
