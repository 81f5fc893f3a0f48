"""One interface to the environments of JaxMARL, Jumanji, Pgx and gymnax. Its methods are traced, for one row."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces

from coplayer.errors import InputError

# Of a Jumanji observation. They have a row for each agent.
_OWN_FIELDS = "agents_view", "searcher_views", "action_mask"
# Jumanji has no public way from a state to its observation, but most of its environments have one of these.
_OBSERVERS = "_state_to_observation", "_observation_from_state", "_observer.state_to_observation"


class Step(NamedTuple):
    """What a reset or a step gives."""

    state: Any
    observations: Sequence[Any]
    rewards: Any = 0.0  # One for all agents, or one for each.
    done: Any = False  # The episode ends for all agents at once.


class Driver(ABC):
    """Runs one library's environment, with no automatic reset unless a wrapper makes one."""

    env: Any
    action_spaces: Sequence[Any]  # Gymnasium's.
    time_limit: Any = None
    has_turns = False

    @property
    def name(self) -> str:
        return type(getattr(self.env, "unwrapped", None) or _innermost(self.env)).__name__

    @abstractmethod
    def reset(self, key: Any) -> Step:
        """Begin an episode."""

    @abstractmethod
    def step(self, key: Any, state: Any, actions: Sequence[Any]) -> Step:
        """Make a step with each agent's action, in the library's form."""

    @abstractmethod
    def observe(self, state: Any) -> Sequence[Any]:
        """Each agent's observation of a state. It may raise anything, if the library cannot tell."""

    def masks(self, state: Any, observations: Sequence[Any] | None) -> Sequence[Any] | None:
        """Each agent's mask, or None if the environment has none."""
        return None

    def acting(self, state: Any) -> Any:
        """[agent]: whether it is its turn."""
        return jnp.ones(len(self.action_spaces), bool)

    def own_part(self, observation: Any, agent: int) -> Any:
        """One agent's part of what the library gives as the observation."""
        return observation

    def own_loop(self) -> "Driver":
        """A driver that calls only what the library's own loop does."""
        return self


class JaxMarl(Driver):
    def __init__(self, env: Any, *, resets: bool = False) -> None:
        self.env = env
        self._agents = list(env.agents)
        self.action_spaces = [_space(_jaxmarl_space(env, agent)) for agent in self._agents]
        self.time_limit = getattr(env, "max_steps", None)
        # A wrapper would hand `step_env` on to an environment that does not know its state.
        is_plain = type(env).step.__qualname__ == "MultiAgentEnv.step" and "step" not in vars(env)
        self._step = "step_env" if is_plain and not resets else "step"

    def reset(self, key: Any) -> Step:
        observations, state = self.env.reset(key)
        return Step(state, self._listed(observations))

    def step(self, key: Any, state: Any, actions: Sequence[Any]) -> Step:
        joint = dict(zip(self._agents, actions, strict=True))
        observations, state, rewards, done, _ = getattr(self.env, self._step)(key, state, joint)
        rewards = self._listed(rewards) if isinstance(rewards, dict) else rewards
        return Step(state, self._listed(observations), jnp.asarray(rewards), done["__all__"])

    def observe(self, state: Any) -> Sequence[Any]:
        return self._listed(self.env.get_obs(state))

    def masks(self, state: Any, observations: Sequence[Any] | None) -> Sequence[Any] | None:
        env = self.env
        while "_env" in vars(env) and hasattr(state, "env_state"):  # The wrappers that log.
            env, state = vars(env)["_env"], state.env_state
        try:
            return self._listed(getattr(env, "get_legal_moves", env.get_avail_actions)(state))
        except NotImplementedError:
            return None

    def own_part(self, observation: Any, agent: int) -> Any:
        return self._listed(observation)[agent]

    def own_loop(self) -> Driver:
        return JaxMarl(self.env, resets=True)

    def _listed(self, given: Any) -> list[Any]:
        keys = self._agents if isinstance(given, dict) else range(len(self._agents))
        return [given[key] for key in keys]


class Jumanji(Driver):
    def __init__(self, env: Any) -> None:
        while type(env).__name__ == "AutoResetWrapper":
            env = vars(env)["_env"]
        self.env = env
        spec = env.action_spec
        if not (jnp.issubdtype(spec.dtype, jnp.number) and hasattr(spec, "minimum")):
            raise _unknown_space(spec)
        lows, highs = (np.broadcast_to(np.asarray(end, spec.dtype), spec.shape) for end in (spec.minimum, spec.maximum))
        team_shape = (getattr(env, "num_agents", getattr(env, "_num_vehicles", None)),)
        self._is_team = (spec.shape[:1] if lows.dtype.kind == "f" else spec.shape) == team_shape
        self.action_spaces = list(map(_between, lows, highs)) if self._is_team else [_between(lows, highs)]
        self.time_limit = getattr(env, "time_limit", None)

    def reset(self, key: Any) -> Step:
        state, timestep = self.env.reset(key)
        return Step(state, self._listed(timestep.observation))

    def step(self, key: Any, state: Any, actions: Sequence[Any]) -> Step:
        joint = jnp.stack(actions) if self._is_team else actions[0]
        state, timestep = self.env.step(state, joint.astype(self.env.action_spec.dtype))
        return Step(state, self._listed(timestep.observation), timestep.reward, timestep.last())

    def observe(self, state: Any) -> Sequence[Any]:
        name = next(name for name in _OBSERVERS if hasattr(self.env, name.partition(".")[0]))
        return self._listed(attrgetter(name)(self.env)(state))

    def masks(self, state: Any, observations: Sequence[Any] | None) -> Sequence[Any] | None:
        if observations is None:
            return list(state.action_mask) if self._is_team else [state.action_mask]
        return [seen.action_mask for seen in observations] if hasattr(observations[0], "action_mask") else None

    def own_part(self, observation: Any, agent: int) -> Any:
        names = [name for name in _OWN_FIELDS if self._is_team and hasattr(observation, name)]
        return (
            observation._replace(**{name: getattr(observation, name)[agent] for name in names})
            if names
            else observation
        )

    def _listed(self, observation: Any) -> list[Any]:
        return [self.own_part(observation, agent) for agent in range(len(self.action_spaces))]


class Pgx(Driver):
    def __init__(self, env: Any) -> None:
        self.env = env
        (count,) = jax.eval_shape(env.init, np.zeros(2, np.uint32)).legal_action_mask.shape
        self.action_spaces = [spaces.Discrete(count)] * env.num_players
        self.has_turns = env.num_players > 1

    def reset(self, key: Any) -> Step:
        state = self.env.init(key)
        return Step(state, self.observe(state))

    def step(self, key: Any, state: Any, actions: Sequence[Any]) -> Step:
        state = self.env.step(state, jnp.stack(actions)[state.current_player], key)
        return Step(state, self.observe(state), state.rewards, state.terminated | state.truncated)

    def observe(self, state: Any) -> Sequence[Any]:
        """What `observe` gives each player. Its argument for that is deprecated, and warns."""
        players = range(len(self.action_spaces))
        if not self.has_turns:
            return [state.observation]
        return [self.env._observe(state, jnp.asarray(each, state.current_player.dtype)) for each in players]  # noqa: SLF001

    def masks(self, state: Any, observations: Sequence[Any] | None) -> Sequence[Any] | None:
        return [state.legal_action_mask] * len(self.action_spaces)

    def acting(self, state: Any) -> Any:
        return jnp.arange(len(self.action_spaces)) == state.current_player


class Gymnax(Driver):
    def __init__(self, env: Any, parameters: Any, *, resets: bool = False) -> None:
        self.env = env
        self._parameters = env.default_params if parameters is None else parameters
        self.action_spaces = [_space(env.action_space(self._parameters))]
        self.time_limit = getattr(self._parameters, "max_steps_in_episode", None)
        self._resets = resets or type(env).step.__qualname__ != "Environment.step"

    def reset(self, key: Any) -> Step:
        observation, state = self.env.reset(key, self._parameters)
        return Step(state, [observation])

    def step(self, key: Any, state: Any, actions: Sequence[Any]) -> Step:
        step = self.env.step if self._resets else self.env.step_env
        observation, state, reward, *endings, _ = step(key, state, actions[0], self._parameters)
        if not self._resets and hasattr(
            self.env, "is_truncated"
        ):  # Before release 1, `step_env` allowed for the limit.
            endings.append(self.env.is_truncated(state, self._parameters))
        return Step(state, [observation], reward, jnp.any(jnp.asarray(endings)))

    def observe(self, state: Any) -> Sequence[Any]:
        if hasattr(self.env, "observe"):
            return [self.env.observe(None, state, None, self._parameters)]
        return [self.env.get_obs(state, self._parameters)]

    def own_loop(self) -> Driver:
        return Gymnax(self.env, self._parameters, resets=True)


def driver_for(env: Any, parameters: Any) -> Driver:
    """The driver of this environment's library. It goes by the methods, so that one's own environment fits too."""
    if isinstance(env, tuple) and len(env) == 2:  # As gymnax.make returns it.
        env, parameters = env[0], env[1] if parameters is None else parameters
    if isinstance(env, type):
        raise InputError(f"Expected an environment, not the class {env.__name__}. Give an instance.")
    if hasattr(env, "default_params"):
        return Gymnax(env, parameters)
    if parameters is not None:
        raise InputError("parameters is for gymnax. Leave it out, and give the settings to the environment itself.")
    if hasattr(env, "step_env") and hasattr(env, "agents"):
        return JaxMarl(env)
    if hasattr(env, "action_spec") and hasattr(env, "discount_spec"):
        return Jumanji(env)
    if hasattr(env, "init") and hasattr(env, "num_players"):
        return Pgx(env)
    raise InputError(f"Expected an environment of JaxMARL, Jumanji, Pgx or gymnax, not {env!r:.60}. Call its make(ID).")


def _innermost(env: Any) -> Any:
    while "_env" in vars(env) and type(env).__name__.endswith("Wrapper"):
        env = vars(env)["_env"]
    return env


def _jaxmarl_space(env: Any, agent: str) -> Any:
    """Most environments ask whose space is wanted, and some do not."""
    try:
        return env.action_space(agent)
    except TypeError:
        return env.action_space()


def _space(space: Any) -> Any:
    """One of JaxMARL's or gymnax's spaces as Gymnasium's."""
    if hasattr(space, "n"):
        return spaces.Discrete(int(space.n))
    if hasattr(space, "num_categories"):
        return spaces.MultiDiscrete(np.asarray(space.num_categories))
    if hasattr(space, "low") and jnp.issubdtype(space.dtype, jnp.floating):
        return spaces.Box(*(np.broadcast_to(np.float32(end), space.shape) for end in (space.low, space.high)))
    raise _unknown_space(space)


def _between(low: Any, high: Any) -> Any:
    """The space of the actions from `low` to `high`, which are arrays or numbers of NumPy."""
    if low.dtype.kind == "f":
        return spaces.Box(np.array(low, np.float32), np.array(high, np.float32))
    firsts = np.asarray(low, int)
    sizes = np.asarray(high, int) - firsts + 1
    return spaces.MultiDiscrete(sizes, start=firsts) if firsts.ndim else spaces.Discrete(int(sizes), start=int(firsts))


def _unknown_space(space: Any) -> InputError:
    cause = f"The planner needs discrete actions or a Box of floats, not this {type(space).__name__}."
    return InputError(f"{cause} Wrap the environment so that it has those.")
