"""The loops that the manuals of Gymnasium and PettingZoo show, to compare the adapters with.

In their views, an agent has a reward only when the loop gives it one, and otherwise NaN. Only the end is marked done.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from coplayer.adapters.environments.driver import Driver, View, mask_in
from coplayer.adapters.spaces import Coding


class _Loop(Driver):
    def drives(self, env: Any) -> bool:
        return True

    def look(self, env: Any) -> None:
        return None

    def own_loop(self) -> Driver:
        return self


class GymnasiumLoop(_Loop):
    def __init__(self, numberings: Sequence[Coding], is_team: bool, sees_apart: bool, asks_for_masks: bool) -> None:
        super().__init__(numberings)
        self._is_team = is_team
        self._sees_apart = sees_apart
        self._asks_for_masks = asks_for_masks

    def reset(self, env: Any, seed: Any) -> View:
        observation, info = self.call_reset(env, seed)
        return self._view(env, observation, 0.0, np.zeros(len(self.numberings), bool), info)

    def step(self, env: Any, before: View, actions: Sequence[Any], is_last: bool) -> View:
        joint = self.env_actions(actions)
        observation, reward, terminated, truncated, info = env.step(joint if self._is_team else joint[0])
        has_left = [agent not in before.acting for agent in range(len(joint))]
        return self._view(env, observation, reward, np.ravel(np.logical_or(terminated, truncated)) | has_left, info)

    def _view(self, env: Any, observation: Any, reward: Any, has_left: Any, info: Any) -> View:
        count = len(self.numberings)
        observations = copy.deepcopy(list(observation) if self._sees_apart else [observation] * count)
        given = env.get_wrapper_attr("action_masks")() if self._asks_for_masks else mask_in(None, info)
        legal = []
        for agent, numbering in enumerate(self.numberings):
            shown = mask_in(observations[agent], None)
            mask = given[agent] if self._is_team and given is not None else given
            legal.append(
                numbering.legal(mask, is_by_parts=self._asks_for_masks) if shown is None else numbering.legal(shown)
            )
        rewards = np.broadcast_to(np.ravel(reward), count).tolist()
        return View(observations, rewards, [bool(has_left.all())] * count, np.flatnonzero(~has_left).tolist(), legal)


class ParallelLoop(_Loop):
    def __init__(self, agents: list[Any], numberings: Sequence[Coding]) -> None:
        super().__init__(numberings)
        self._agents = agents

    def reset(self, env: Any, seed: Any) -> View:
        observations, infos = self.call_reset(env, seed)
        return self._view(env, observations, {}, infos, set())

    def step(self, env: Any, before: View, actions: Sequence[Any], is_last: bool) -> View:
        joint = dict(zip(self._agents, self.env_actions(actions), strict=True))
        observations, rewards, terminated, truncated, infos = env.step({agent: joint[agent] for agent in env.agents})
        # Some environments leave those that are done in `agents`, and their users stop at the flags.
        ended = {agent for agent in env.agents if terminated.get(agent) or truncated.get(agent)}
        return self._view(env, observations, rewards, infos, ended)

    def _view(self, env: Any, observations: Any, rewards: Any, infos: Any, ended: set[Any]) -> View:
        agents = self._agents
        acting = [agents.index(agent) for agent in getattr(env, "agents", agents) if agent not in ended]
        masks = [mask_in(observations.get(agent), infos.get(agent)) for agent in agents]
        return View(
            observations=[copy.deepcopy(observations.get(agent)) for agent in agents],
            rewards=[rewards.get(agent, math.nan) for agent in agents],
            done=[not acting] * len(agents),
            acting=acting,
            legal=self.legal_in(masks),
        )


class AecLoop(_Loop):
    def __init__(self, agents: list[Any], numberings: Sequence[Coding]) -> None:
        super().__init__(numberings)
        self._agents = agents

    def reset(self, env: Any, seed: Any) -> View:
        self.call_reset(env, seed)
        return self._until_next_move(env)

    def step(self, env: Any, before: View, actions: Sequence[Any], is_last: bool) -> View:
        (mover,) = before.acting
        env.step(self.numberings[mover].action(actions[mover]))
        return self._until_next_move(env)

    def _until_next_move(self, env: Any) -> View:
        count = len(self._agents)
        observations: list[Any] = [None] * count
        rewards = [math.nan] * count
        legal = list(self.blank_view().legal)
        for _ in range(count + 1):  # Each may leave. Some environments never remove one that has.
            if not env.agents:
                break
            place = self._agents.index(env.agent_selection)
            observation, reward, terminated, truncated, info = env.last()
            has_ended = terminated or truncated
            if has_ended and not math.isnan(rewards[place]):
                break
            observations[place] = copy.deepcopy(observation)
            rewards[place] = reward + np.nan_to_num(rewards[place])
            if not has_ended:
                legal[place] = self.numberings[place].legal(mask_in(observation, info))
                return View(observations, rewards, [False] * count, [place], legal)
            env.step(None)
        return View(observations, rewards, [True] * count, [], legal)
