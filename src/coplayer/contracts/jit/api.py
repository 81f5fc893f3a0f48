"""`cp.jit`."""

import copy
from typing import Any, TypeVar

from coplayer.contracts.compiled_game import CompiledGame
from coplayer.contracts.compiled_policy import CompiledPolicy
from coplayer.contracts.continuous_game import CompiledContinuousGame
from coplayer.contracts.continuous_policy import CompiledContinuousPolicy
from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.attributes import check_attributes
from coplayer.contracts.jit.games import jitted_game
from coplayer.contracts.jit.mark import JittedFunction, marked
from coplayer.contracts.policy import Policy
from coplayer.contracts.wrappers.bot import Bot
from coplayer.contracts.wrappers.family import members_of, with_members
from coplayer.contracts.wrappers.function import ContinuousFunction, FunctionPolicy, function_of
from coplayer.errors import InputError

Thing = TypeVar("Thing")
_KERNELS = CompiledGame, CompiledContinuousGame, CompiledPolicy, CompiledContinuousPolicy


def jit(thing: Thing) -> Thing:
    """A copy of a game or a type that the search, the belief and the payoffs run as machine code.

    The copy keeps its class, and its methods stay plain Python when you call them yourself. A game is translated at
    once, and a type when it first meets a game. Attributes and globals become constants: if one changes, the next
    planner gets new code. Code that cannot be compiled raises an `InputError` with its file and line.

    Of a game, it compiles `initial`, `step`, `agents_to_act`, `legal_actions`, `observation_log_likelihood`,
    `initial_given` and `has_failed`. Of a policy, it compiles `start`, `advance`, `probabilities`, `value` and `act`.

    Args:
        thing: A `Game`, a `Policy`, a `Family`, or a function of the observation.
    """
    return _jitted(thing)  # type: ignore[no-any-return]


def is_users_own(policy: Policy) -> bool:
    """Whether it is written in Python by the user, in a form that `jit` takes."""
    if members_of(policy) or isinstance(policy, FunctionPolicy | ContinuousFunction):
        return True
    return not (isinstance(policy, (Bot, *_KERNELS)) or type(policy).advance.__module__.startswith("coplayer."))


def _jitted(thing: Any) -> Any:
    if isinstance(thing, (*_KERNELS, JittedFunction)):
        return thing
    if isinstance(thing, Game):
        check_attributes(thing)
        if type(thing).step.__module__.startswith("coplayer.adapters"):
            cause = f"cp.jit cannot compile {identity(thing)}, which is stepped by another library"
            raise InputError(f"{cause}. Write its rules as a coplayer.Game.")
        game = marked(thing)
        jitted_game(game)
        return game
    if isinstance(thing, Bot):
        if not (members := members_of(thing)):
            cause = "cp.jit cannot compile a Bot, whose agent changes itself"
            raise InputError(f"{cause}. Write it as a coplayer.Policy, whose memory holds what changes.")
        members = copy.copy(members)
        members.function = jit(members.function)
        return with_members(thing, members)
    if isinstance(thing, FunctionPolicy | ContinuousFunction):
        twin = type(thing)(jit(function_of(thing)))
        twin.greedy, twin.agents = thing.greedy, thing.agents
        return twin
    if isinstance(thing, Policy):
        return marked(thing)
    if isinstance(thing, type):
        raise InputError(f"cp.jit takes an instance, not a class. Write cp.jit({thing.__name__}()).")
    if not callable(thing):
        raise InputError(f"cp.jit takes a Game, a Policy, a Family or a function, not {thing!r:.60}.")
    return JittedFunction(thing)
