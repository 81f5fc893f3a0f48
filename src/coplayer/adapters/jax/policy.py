"""A JAX function, such as a Flax or Equinox network, as a policy."""

import copy
import functools
from collections.abc import Callable, Collection, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from coplayer.adapters.jax.game import JaxGame
from coplayer.adapters.jax.values import contents_of
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.chance import first_turn_observations
from coplayer.contracts.inspection.game_calls import as_policies_see
from coplayer.contracts.inspection.policy_traits import for_game, has_value, reads_actions
from coplayer.contracts.inspection.rollouts import Rollouts, batched_rollouts
from coplayer.contracts.policy import Policy
from coplayer.errors import InputError
from coplayer.objects.decomposition import defining_parts
from coplayer.support.checks import import_extra

if TYPE_CHECKING:
    from coplayer.adapters.jax.layouts import Layout
    from coplayer.adapters.jax.networks import Network


class Memory(NamedTuple):
    """The function's own memory, as a row, and what it answered."""

    row: bytes
    probabilities: Sequence[float]
    value: float


class Compiled(NamedTuple):
    """A policy's network for one form of observation."""

    network: "Network"
    first_memory: bytes


class JaxPolicy(Policy):
    """A policy that is a JAX function, such as a Flax or Equinox network. It is compiled when it joins a population.

    `function(parameters, memory, observation)` returns `(logits, memory)` or `(logits, memory, value)`, for one
    observation and with no batch axis. The value is the expected discounted return. Illegal actions are never taken.
    Policies that share a function and the shapes of their parameters are compiled once.

    Args:
        function: What the policy does. It must work under `jax.jit` and `jax.vmap`.
        parameters: Any pytree, such as Flax's variables or an Equinox module.
        memory: The memory before the first observation, as a pytree of arrays. None if it has none.
        greedy: Whether it takes its most probable action.
        agents: The agents that may use it. By default all that it fits.
        reads_state: Whether `function` also takes the environment's state and the agent's number, after the
            observation. In a planner that is always a simulated state. It needs a game from `from_jax`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        parameters: Any,
        memory: Any = None,
        *,
        greedy: bool = False,
        agents: Collection[int] | None = None,
        reads_state: bool = False,
    ) -> None:
        import_extra("jax", "jax")
        if not callable(function):
            form = "function(parameters, memory, observation)"
            raise InputError(f"The first argument of JaxPolicy must be a {form}, not {function!r:.60}.")
        self.greedy = greedy
        self.agents = agents
        self._function = function
        self._parameters = parameters
        self._memory = memory
        self._reads_state = reads_state
        self._game: Game | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what another process compiles, or loads from the cache, for itself."""
        return {name: value for name, value in vars(self).items() if name not in ("_arrays", "_compiled")}

    def start(self, observation: Any) -> Memory:
        return self._advanced([None], [observation])[0]

    def advance(self, memory: Memory, action: Any, observation: Any) -> Memory:
        return self._advanced([memory], [observation])[0]

    def batched_advance(
        self, memories: Sequence[Memory], actions: Sequence[Any], observations: Sequence[Any]
    ) -> Sequence[Memory]:
        return self._advanced(memories, observations)

    def probabilities(self, memory: Memory) -> Sequence[float]:
        return memory.probabilities

    def value(self, memory: Memory) -> float:
        return memory.value

    @functools.cached_property
    def _arrays(self) -> list[Any]:
        from coplayer.adapters.jax.networks import arrays_of

        return arrays_of(self._parameters)

    @functools.cached_property
    def _compiled(self) -> "dict[Layout, Compiled | Exception]":
        """By the form of the observation: the network, or why there is none. All of the game's are compiled at once."""
        found: dict[Layout, Compiled | Exception] = {}
        if (game := self._game) is not None:
            for agent, seen in first_turn_observations(game, np.random.default_rng(0)).items():
                layout = _read(as_policies_see(game, seen), ())[0]
                if layout not in found and (self.agents is None or agent in self.agents):
                    found[layout] = self._compile(layout)
        return found

    def _compile(self, observation: "Layout") -> Compiled | Exception:
        from coplayer.adapters.jax.networks import network_for

        state = self._game.machine.dynamics.state if self._reads_state and isinstance(self._game, JaxGame) else None
        try:
            network = network_for(self._function, self._parameters, self._memory, observation, state)
        except Exception as error:  # It may be meant for another agent's observations.
            return error
        return Compiled(network, network.memory.row_of(self._memory))

    def _advanced(self, memories: Sequence[Memory | None], observations: Sequence[Any]) -> list[Memory]:
        read = [contents_of(seen) or _read(seen, self._compiled) for seen in observations]
        layout = read[0][0]
        if any(each[0] is not layout and each[0] != layout for each in read):
            return [self._advanced([memory], [seen])[0] for memory, seen in zip(memories, observations, strict=True)]
        inputs = list(map(_with_state, read)) if self._reads_state else [each[1] for each in read]
        network, first_memory = compiled_for(self, layout)
        before = [first_memory if memory is None else memory.row for memory in memories]
        after, outputs = network.advance(self._arrays, list(map(bytes.__add__, before, inputs)))
        return list(map(Memory, after, outputs[:, :-1].tolist(), outputs[:, -1].tolist()))


def compiled_for(policy: JaxPolicy, observation: "Layout") -> Compiled:
    """The policy's network for observations of this form. If its function fails on them, that error is raised."""
    known = policy._compiled  # noqa: SLF001
    if (found := known.get(observation)) is None:
        found = known[observation] = policy._compile(observation)  # noqa: SLF001
    if isinstance(found, Exception):
        raise found
    return found


def arrays_in(policy: JaxPolicy) -> list[Any]:
    """The arrays of the policy's parameters, as its networks take them."""
    return policy._arrays  # noqa: SLF001


def _read(observation: Any, known: "Collection[Layout]") -> tuple[Any, ...]:
    """The layout and the row of any observation, as `contents_of` gives them. A known layout serves if it fits."""
    from coplayer.adapters.jax.layouts import Layout

    if carried := contents_of(observation):
        return carried
    if type(observation) in (tuple, list) and all(map(np.isscalar, observation)):
        observation = np.array(observation)
    try:
        layout = next((each for each in known if each.fits(observation)), None) or Layout.of(observation)
        return layout, layout.row_of(observation), 0, None
    except (TypeError, ValueError):
        raise InputError(f"A JaxPolicy reads numbers and pytrees of arrays, not {observation!r:.60}.") from None


def _with_state(read: tuple[Any, ...]) -> bytes:
    _, row, agent, state = read
    if state is None:
        cause = "A JaxPolicy that reads the state was given an observation without one."
        raise InputError(f"{cause} Put it in a Population of a game from from_jax, or call its function yourself.")
    return row + state.row + np.int32(agent).tobytes()  # type: ignore[no-any-return]


def _networks(policy: JaxPolicy) -> list["Network"]:
    return [each.network for each in policy._compiled.values() if isinstance(each, Compiled)]  # noqa: SLF001


@for_game.register
def _for_game(policy: JaxPolicy, game: Game) -> Policy:
    """A copy that is compiled for the game's observations."""
    if policy._reads_state:  # noqa: SLF001
        if not isinstance(game, JaxGame):
            raise InputError("it reads the state, which only a game from from_jax shows")
        game.shows_states = True
    ready = copy.copy(policy)
    ready._game = game  # noqa: SLF001
    failures = list(ready._compiled.values())  # noqa: SLF001
    if failures and not _networks(ready):
        failure: Any = failures[0]
        cause = f"its function raised {type(failure).__name__}: {str(failure).partition(chr(10))[0].rstrip('.'):.300}"
        raise InputError(str(failure) if isinstance(failure, InputError) else cause) from failure
    return ready


@has_value.register
def _has_value(policy: JaxPolicy) -> bool:
    return any(network.has_value for network in _networks(policy))


@reads_actions.register
def _reads_actions(policy: JaxPolicy) -> bool:
    return False


@defining_parts.register
def _defining_parts(policy: JaxPolicy) -> dict[str, Any]:
    return {name: value for name, value in policy.__getstate__().items() if name != "_game"}


@batched_rollouts.register
def _batched_rollouts(game: JaxGame, seating: Any) -> Rollouts | None:
    from coplayer.adapters.jax.rollouts import rollouts_for

    return rollouts_for(game, seating)
