"""What kind of policy this is. The contracts' answers are here, and our other classes register theirs."""

from collections.abc import Hashable, Iterable
from functools import singledispatch
from typing import Any, TypeGuard

from coplayer.contracts import continuous_policy as continuous
from coplayer.contracts.compiled_policy import CompiledPolicy, memory_bytes, policy_layout
from coplayer.contracts.continuous_game import CompiledContinuousGame, game_layout
from coplayer.contracts.continuous_policy import CompiledContinuousPolicy, ContinuousPolicy
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_traits import (
    has_continuous_actions,
    is_compiled_continuous_game,
    is_compiled_game,
)
from coplayer.contracts.jit.mark import is_jitted
from coplayer.contracts.policy import Policy
from coplayer.errors import InputError
from coplayer.native.compiler import Array
from coplayer.objects.overriding import overrides
from coplayer.objects.values import frozen
from coplayer.support.hashing import short_hash


def is_compiled_policy(policy: Policy) -> TypeGuard[CompiledPolicy]:
    methods = ("start", "advance", "probabilities", "value")
    return isinstance(policy, CompiledPolicy) and not overrides(policy, CompiledPolicy, *methods)


def is_compiled_continuous_policy(policy: Policy) -> TypeGuard[CompiledContinuousPolicy]:
    methods = ("start", "advance", "act", "value")
    return isinstance(policy, CompiledContinuousPolicy) and not overrides(policy, CompiledContinuousPolicy, *methods)


@singledispatch
def is_jitted_policy(policy: Policy) -> bool:
    """Whether `cp.jit` has marked it, or its function."""
    return is_jitted(policy)


@singledispatch
def reads_observations(policy: Policy) -> bool:
    return True


def runs_jitted(game: Game, policy: Policy) -> bool:
    """Whether the policy is marked, and the game's observations are rows of numbers that its kernels can read."""
    is_readable = is_jitted(game) or game.observation_sizes is not None or is_compiled_continuous_game(game)
    return is_readable and is_jitted_policy(policy)


def runs_compiled(game: Game, policy: Policy) -> bool:
    """Whether the policy runs as compiled code here.

    A continuous one's kernels can read only a compiled game's observations.
    """
    can_read = is_compiled_continuous_game(game) or (is_jitted(game) and not reads_observations(policy))
    can_read &= game.observation_sizes is None
    return (
        is_compiled_policy(policy) or (can_read and is_compiled_continuous_policy(policy)) or runs_jitted(game, policy)
    )


def all_compiled(game: Game, policies: Iterable[Policy]) -> bool:
    is_compiled = is_compiled_game(game) or is_compiled_continuous_game(game) or is_jitted(game)
    return is_compiled and all(runs_compiled(game, policy) for policy in policies)


@singledispatch
def is_sampled(policy: Policy) -> bool:
    """Whether it draws its own random numbers, so that one history may get different answers."""
    return False


@singledispatch
def exploration_of(policy: Policy) -> float:
    """The probability that the policy takes a random legal action.

    If it is above 0, the policy otherwise takes its best legal one.
    """
    return 0.0


@singledispatch
def has_value(policy: Policy) -> bool:
    return overrides(policy, Policy, "value")


@has_value.register
def _compiled_has_value(policy: CompiledPolicy) -> bool:
    return policy_layout(policy).gives_value or overrides(policy, CompiledPolicy, "value")


@singledispatch
def gains_from_batches(policy: Policy) -> bool:
    """Whether many steps in one call cost less than one at a time."""
    if is_jitted(policy):
        return False
    if is_compiled_policy(policy):
        return policy_layout(policy).batch_kernel is not None
    return overrides(policy, Policy, "batched_advance")


@singledispatch
def reads_actions(policy: Policy) -> bool:
    """Whether its memory may depend on its own actions. If not, histories that differ only in those are one."""
    return True


@singledispatch
def memory_key(policy: Policy, memory: Any) -> Hashable:
    """A key that is equal for memories that lead to the same behaviour."""
    return frozen(memory)


@memory_key.register
def _compiled_memory_key(policy: CompiledPolicy, memory: Any) -> Hashable:
    return memory_bytes(policy, memory) or frozen(memory)


@singledispatch
def library_policy(game: Game, given: Any) -> Any:
    """A policy for one of the agents of the game's own library. Anything else as it is."""
    return given


@singledispatch
def for_game(policy: Policy, game: Game) -> Policy:
    """The policy, made ready for `game`. Raises InputError if it cannot play there."""
    return policy


@for_game.register
def _compiled_for_game(policy: CompiledPolicy, game: Game) -> Policy:
    sizes = policy_layout(policy).observation_sizes
    if game.observation_sizes is None or tuple(game.observation_sizes) != sizes:
        raise InputError(
            f"it reads observations of sizes {sizes}, and the game has observation_sizes {game.observation_sizes}"
        )
    return policy


@for_game.register
def for_continuous_game(policy: ContinuousPolicy, game: Game) -> Policy:
    if not has_continuous_actions(game):
        raise InputError("its actions are continuous, and the game's are 0..n-1")
    return policy


@for_game.register
def _compiled_for_continuous_game(policy: CompiledContinuousPolicy, game: Game) -> Policy:
    if isinstance(game, CompiledContinuousGame):
        read = continuous.policy_layout(policy).observation_size
        given = game_layout(game).observation_size
        if read != given:
            raise InputError(f"it reads {read} numbers, and the game gives {given}")
    return for_continuous_game(policy, game)


@singledispatch
def policy_fingerprint(policy: Policy) -> str | None:
    """Text that changes whenever the probabilities do, so that saved payoffs can be trusted. None if unknown."""
    return None


@policy_fingerprint.register
def _compiled_fingerprint(policy: CompiledPolicy) -> str | None:
    return digest(policy_layout(policy).constants) if runs_only_our_code(policy) else None


def runs_only_our_code(policy: CompiledPolicy) -> bool:
    """Whether its kernel is ours. A user's own code may change, so its constants alone do not fix what it does."""
    return is_compiled_policy(policy) and type(policy).advance_kernel.__module__.startswith("coplayer.")


def digest(constants: Array) -> str:
    return short_hash(constants.data)
