"""A JAX function, such as a Flax or Equinox network, as a policy."""

import dataclasses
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
from coplayer.contracts.inspection.rollouts import Rollouts, Seating, batched_rollouts
from coplayer.contracts.policy import Policy
from coplayer.errors import InputError
from coplayer.objects.decomposition import defining_parts
from coplayer.population.conversion import with_attribute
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


@dataclasses.dataclass(eq=False)
class Networks:
    """A policy's function and parameters, and what is compiled of them for each form of observation."""

    function: Callable[..., Any]
    parameters: Any
    memory: Any
    reads_state: bool
    game: Game | None = None  # With it, the networks for all its agents are compiled at once.

    def __reduce__(self) -> tuple[Any, ...]:
        """Leave out what another process compiles, or loads from the cache, for itself."""
        return Networks, (self.function, self.parameters, self.memory, self.reads_state, self.game)

    @functools.cached_property
    def arrays(self) -> list[Any]:
        """The arrays of the parameters, as the networks take them."""
        from coplayer.adapters.jax.networks import arrays_of

        return arrays_of(self.parameters)

    @functools.cached_property
    def by_layout(self) -> "dict[Layout, Compiled | Exception]":
        """By the form of the observation: the network, or why there is none."""
        if (game := self.game) is None:
            return {}
        firsts = first_turn_observations(game, np.random.default_rng(0)).values()
        layouts = dict.fromkeys(_read(as_policies_see(game, seen), ())[0] for seen in firsts)
        return {layout: self._compile(layout) for layout in layouts}

    @property
    def working(self) -> list["Network"]:
        return [each.network for each in self.by_layout.values() if isinstance(each, Compiled)]

    def compiled_for(self, observation: "Layout") -> Compiled:
        """The network for observations of this form. If the function fails on them, that error is raised."""
        if (found := self.by_layout.get(observation)) is None:
            found = self.by_layout[observation] = self._compile(observation)
        if isinstance(found, Exception):
            raise found
        return found

    def _compile(self, observation: "Layout") -> Compiled | Exception:
        from coplayer.adapters.jax.networks import network_for

        state = self.game.machine.dynamics.state if self.reads_state and isinstance(self.game, JaxGame) else None
        try:
            network = network_for(self.function, self.parameters, self.memory, observation, state)
        except Exception as error:  # It may be meant for another agent's observations.
            return error
        return Compiled(network, network.memory.row_of(self.memory))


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
        self._networks = Networks(function, parameters, memory, reads_state)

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

    def _advanced(self, memories: Sequence[Memory | None], observations: Sequence[Any]) -> list[Memory]:
        networks = self._networks
        read = [contents_of(seen) or _read(seen, networks.by_layout) for seen in observations]
        layout = read[0][0]
        if any(each[0] is not layout and each[0] != layout for each in read):
            return [self._advanced([memory], [seen])[0] for memory, seen in zip(memories, observations, strict=True)]
        inputs = list(map(_with_state, read)) if networks.reads_state else [each[1] for each in read]
        network, first_memory = networks.compiled_for(layout)
        before = [first_memory if memory is None else memory.row for memory in memories]
        after, outputs = network.advance(networks.arrays, list(map(bytes.__add__, before, inputs)))
        return list(map(Memory, after, outputs[:, :-1].tolist(), outputs[:, -1].tolist()))


def networks_of(policy: JaxPolicy) -> Networks:
    """A policy's networks, for the parts of this package that run them."""
    return policy._networks  # noqa: SLF001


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


@for_game.register
def _for_game(policy: JaxPolicy, game: Game) -> Policy:
    """A copy that is compiled for the game's observations."""
    networks = dataclasses.replace(networks_of(policy), game=game)
    if networks.reads_state:
        if not isinstance(game, JaxGame):
            raise InputError("it reads the state, which only a game from from_jax shows")
        game.shows_states = True
    failures = [each for each in networks.by_layout.values() if isinstance(each, Exception)]
    if failures and not networks.working:
        first_line = str(failures[0]).partition("\n")[0].rstrip(".")
        cause = f"its function raised {type(failures[0]).__name__}: {first_line:.300}"
        raise InputError(first_line if isinstance(failures[0], InputError) else cause) from failures[0]
    return with_attribute(policy, "_networks", networks)


@has_value.register
def _has_value(policy: JaxPolicy) -> bool:
    return any(network.has_value for network in networks_of(policy).working)


@reads_actions.register
def _reads_actions(policy: JaxPolicy) -> bool:
    return False


@defining_parts.register
def _defining_parts(networks: Networks) -> dict[str, Any]:
    return {name: getattr(networks, name) for name in ("function", "parameters", "memory", "reads_state")}


@batched_rollouts.register
def _batched_rollouts(game: JaxGame, seating: Seating) -> Rollouts | None:
    from coplayer.adapters.jax.rollouts import rollouts_for

    return rollouts_for(game, seating)
