"""A PettingZoo environment, parallel or AEC, as a game."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from coplayer.adapters.environments.driver import Driver, View, mask_in
from coplayer.adapters.environments.game import EnvironmentGame, Likelihood, Wishes, game_of
from coplayer.adapters.environments.own_loops import AecLoop, ParallelLoop
from coplayer.adapters.environments.wrappers import cycle_limit
from coplayer.adapters.spaces import Coding, are_continuous, codings_of
from coplayer.errors import InputError
from coplayer.objects.snapshots import Snapshots
from coplayer.objects.values import copied
from coplayer.support.checks import import_extra
from coplayer.support.old_paths import finder_of_moved_classes


def from_pettingzoo(
    env: Any,
    *,
    max_steps: int | None = None,
    discount: float = 0.99,
    reset_options: Mapping[str, Any] | None = None,
    observation_log_likelihood: Likelihood | None = None,
) -> EnvironmentGame:
    """A game that steps copies of `env`, which is left as it is. Agents are numbered as in `possible_agents`.

    A copy shares nothing with the original, and cannot foresee its random numbers. An `action_mask` in an observation
    or an info is honoured. `max_steps` defaults to what the environment's `max_cycles` allows, if it has that.
    With a `Box` of actions, one step of the game is a whole cycle of an AEC environment.

    Args:
        env: A parallel or an AEC environment, with any wrappers.
        max_steps: The step limit.
        discount: The discount from one of an agent's turns to the next.
        reset_options: What the real environment's `reset` is given as `options`.
        observation_log_likelihood: For observations with continuous noise: a function of a copy of the environment,
            an agent's number and an observation, which gives the log of that observation's density. It must only read.
    """
    pettingzoo = import_extra("pettingzoo", "pettingzoo")
    if not isinstance(env, pettingzoo.ParallelEnv | pettingzoo.AECEnv):
        raise InputError(f"Expected a PettingZoo environment, not {env!r}. Call its module's env() or parallel_env().")
    name = type(env.unwrapped).__name__
    if not getattr(env, "possible_agents", None):
        raise InputError(f"{name} has no possible_agents. List there all the agents that may ever join.")
    agents = list(env.possible_agents)
    numberings = codings_of([env.action_space(agent) for agent in agents])
    wishes = Wishes(max_steps, discount, reset_options, observation_log_likelihood)
    if are_continuous(numberings) and isinstance(env, pettingzoo.AECEnv):
        env = _in_cycles(env, name)
    if isinstance(env, pettingzoo.ParallelEnv):
        return game_of(env, name, _Parallel(agents, numberings), cycle_limit(env, is_in_turns=False), wishes)
    name = getattr(env, "metadata", {}).get("name", name)
    return game_of(env, name, _InTurns(agents, numberings), cycle_limit(env, is_in_turns=True), wishes)


def _in_cycles(env: Any, name: str) -> Any:
    """The parallel form of an AEC environment, since a game with continuous actions has no turns."""
    from pettingzoo.utils.conversions import aec_to_parallel

    if not getattr(env, "metadata", {}).get("is_parallelizable"):
        cause = f"{name} has continuous actions, which cannot be taken in turns."
        remedy = 'If it changes only after all agents have acted, set its metadata["is_parallelizable"] to True.'
        raise InputError(f"{cause} {remedy} Otherwise wrap it so that it has discrete actions.")
    return aec_to_parallel(env)


class _Named(Driver):
    def __init__(self, agents: list[Any], numberings: Sequence[Coding]) -> None:
        super().__init__(numberings)
        self._agents = agents
        self._places = {agent: place for place, agent in enumerate(agents)}

    def _place(self, agent: Any) -> int:
        if agent not in self._places:
            raise InputError(f"The agent {agent!r} has joined, but is not in possible_agents. List it there.")
        return self._places[agent]


class _Parallel(_Named):
    def drives(self, env: Any) -> bool:
        return isinstance(env, import_extra("pettingzoo", "pettingzoo").ParallelEnv)

    def reset(self, env: Any, seed: Any) -> View:
        observations, infos = self.call_reset(env, seed)
        return self._view(env, observations, infos, {}, [False] * len(self._agents))

    def step(self, env: Any, before: View, actions: Sequence[Any], is_last: bool) -> View:
        places = [self._places[agent] for agent in env.agents]
        joint = {self._agents[place]: self.numberings[place].action(actions[place]) for place in places}
        observations, rewards, terminated, truncated, infos = env.step(joint)
        present = env.agents
        done = [
            bool(was_done or not present or terminated.get(a) or truncated.get(a) or (a in joint and a not in present))
            for a, was_done in zip(self._agents, before.done, strict=True)
        ]
        return self._view(env, observations, infos, rewards, done)

    def look(self, env: Any) -> View | None:
        if type(env).__name__ != "aec_to_parallel_wrapper":  # Any other wrapper may change what is seen.
            return None
        observations = {agent: env.aec_env.observe(agent) for agent in env.agents}
        return self._view(env, observations, env.aec_env.infos, {}, [False] * len(self._agents))

    def own_loop(self) -> Driver:
        return ParallelLoop(self._agents, self.numberings)

    def _view(self, env: Any, seen: Mapping[Any, Any], infos: Any, rewards: Any, done: list[bool]) -> View:
        agents = self._agents
        masks = [mask_in(seen.get(agent), infos.get(agent)) for agent in agents]
        return View(
            observations=[copied(seen.get(agent)) for agent in agents],
            rewards=[float(rewards.get(agent, 0)) for agent in agents],
            done=done,
            acting=[place for place in map(self._place, getattr(env, "agents", agents)) if not done[place]],
            legal=self.legal_in(masks),
        )


class _InTurns(_Named):
    """Drives an AEC environment. An agent that is done leaves when its turn comes, as in a loop over `agent_iter`."""

    def drives(self, env: Any) -> bool:
        return isinstance(env, import_extra("pettingzoo", "pettingzoo").AECEnv)

    def reset(self, env: Any, seed: Any) -> View:
        self.call_reset(env, seed)
        return self.look(env)

    def step(self, env: Any, before: View, actions: Sequence[Any], is_last: bool) -> View:
        (mover,) = before.acting
        owed = self._owed(env, self._agents[mover])
        env.step(self.numberings[mover].action(actions[mover]))
        gained = self._gained(env, owed)
        view = self._next_turn(env, gained, list(before.done))
        for place in map(self._place, env.agents) if is_last else ():
            view.observations[place] = copied(env.observe(self._agents[place]))
        return view

    def look(self, env: Any) -> View:
        return self._next_turn(env, [0.0] * len(self._agents), [False] * len(self._agents))

    def own_loop(self) -> Driver:
        return AecLoop(self._agents, self.numberings)

    def _owed(self, env: Any, mover: Any) -> dict[Any, Any]:
        """What `last()` would give each agent. The mover has had its own, which not every environment clears."""
        owed = getattr(env, "_cumulative_rewards", {})
        if owed.get(mover):
            owed[mover] = 0
        return dict(owed)

    def _gained(self, env: Any, owed: Mapping[Any, Any]) -> list[float]:
        """What a step has added to `last()`. Its `rewards` say that without rounding, if it has kept them."""
        rewards = env.rewards
        now = getattr(env, "_cumulative_rewards", {})
        stated = [float(rewards.get(agent, 0)) for agent in self._agents]
        added = [float(now[agent] - owed.get(agent, 0)) if agent in now else None for agent in self._agents]
        if not any(added):  # It may never add them up.
            return stated
        pairs = zip(stated, added, strict=True)
        return [
            own if rise is None or math.isclose(own, rise, rel_tol=1e-4, abs_tol=1e-9) else rise for own, rise in pairs
        ]

    def _next_turn(self, env: Any, rewards: list[float], done: list[bool]) -> View:
        leaving: list[int] = []
        observations: list[Any] = [None] * len(done)
        legal = self.legal_in([None] * len(done))
        while env.agents:
            agent = env.agent_selection
            place = self._place(agent)
            if done[place] and (env.terminations[agent] or env.truncations[agent]):  # Nothing removes the dead.
                break
            observations[place] = seen = copied(env.observe(agent))
            if not (env.terminations[agent] or env.truncations[agent]):
                legal[place] = self.numberings[place].legal(mask_in(seen, env.infos.get(agent)))
                for each in leaving:  # A wrapper may have begun the next episode of a match.
                    done[each] = not _is_playing(env, self._agents[each])
                    observations[each] = observations[each] if done[each] or each == place else None
                return View(observations, rewards, done, (place,), legal)
            done[place] = True
            leaving.append(place)
            env.step(None)
        return View(observations, rewards, [True] * len(done), (), legal)


def _is_playing(env: Any, agent: Any) -> bool:
    return agent in env.agents and not (env.terminations[agent] or env.truncations[agent])


class _PettingZooGame(EnvironmentGame):
    """What earlier releases have pickled. It holds the environment in their own form of snapshot."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        snapshots = Snapshots.__new__(Snapshots)
        snapshots.__setstate__(vars(state["_snapshots"]) if "_snapshots" in state else {"_shared": state["_shared"]})
        env = snapshots.thaw(state["_template"], np.random.default_rng(0))
        game = from_pettingzoo(env, max_steps=state["max_steps"], discount=state["discount"])
        self.__class__ = type(game)  # type: ignore[assignment]
        vars(self).update(vars(game))


if not TYPE_CHECKING:  # A type checker would take any name for one of this module's.
    __getattr__ = finder_of_moved_classes(__name__)
