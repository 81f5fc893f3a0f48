"""What kind of game this is. One of our own classes registers its answers beside its definition."""

from collections.abc import Mapping
from functools import singledispatch
from typing import Any, TypeGuard

from coplayer.contracts.compiled_game import CompiledGame
from coplayer.contracts.continuous_game import CompiledContinuousGame, ContinuousGame
from coplayer.contracts.game import Game, identity
from coplayer.contracts.jit.mark import is_jitted
from coplayer.errors import InputError
from coplayer.objects.overriding import overrides


@singledispatch
def rule_settings(game: Game) -> Mapping[str, Any] | None:
    """All that fixes the rules besides the identity, as JSON. None if that is unknown."""
    return None


@singledispatch
def is_slow(game: Game) -> bool:
    """Whether a step takes so long that the belief should have fewer particles."""
    return False


def is_compiled_game(game: Game) -> TypeGuard[CompiledGame]:
    """Whether its kernels are all of its rules."""
    hooks = "legal_actions", "agents_to_act", "batched_step", "observation_log_likelihood"
    return isinstance(game, CompiledGame) and not overrides(game, CompiledGame, "initial", "step", *hooks)


def is_compiled_continuous_game(game: Game) -> TypeGuard[CompiledContinuousGame]:
    methods = "initial", "step", "observation_log_likelihood", "batched_step", "first_observations"
    return isinstance(game, CompiledContinuousGame) and not overrides(game, CompiledContinuousGame, *methods)


def has_batched_step(game: Game) -> bool:
    return overrides(game, Game, "batched_step") and not is_jitted(game)


def has_initial_given(game: Game) -> bool:
    return overrides(game, Game, "initial_given")


def has_turns(game: Game) -> bool:
    return overrides(game, Game, "agents_to_act")


def has_continuous_actions(game: Game) -> TypeGuard[ContinuousGame]:
    """Whether its actions are real numbers."""
    return isinstance(game, ContinuousGame)


def tells_failures(game: Game) -> bool:
    return overrides(game, Game, "has_failed")


def has_likelihood(game: Game) -> bool:
    """Whether its observations are weighed by a likelihood, in place of being matched."""
    return overrides(game, Game, "observation_log_likelihood")


def require_discrete_actions(game: Game, job: str) -> None:
    if has_continuous_actions(game):
        raise InputError(f"{job} needs actions 0..n-1, and {identity(game)}'s are continuous. Use another game.")


@singledispatch
def has_lasting_observations(game: Game) -> bool:
    """Whether the game hands out the same observation objects again and again, and never changes them."""
    return False


@singledispatch
def interval_of_step(game: Game, state: Any) -> tuple[float, float] | None:
    """The first random numbers for which the step that has just given this state gives it. None if it read more."""
    return None


def tells_intervals(game: Game) -> bool:
    return interval_of_step.dispatch(type(game)) is not interval_of_step.dispatch(object)
