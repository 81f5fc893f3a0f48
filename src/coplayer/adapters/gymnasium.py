"""A Gymnasium environment as a game."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.adapters.environments.driver import Driver, View, mask_in
from coplayer.adapters.environments.game import EnvironmentGame, Likelihood, Wishes, game_of
from coplayer.adapters.environments.own_loops import GymnasiumLoop
from coplayer.adapters.environments.wrappers import time_limit
from coplayer.adapters.spaces import Coding, codings_of
from coplayer.errors import InputError
from coplayer.objects.values import copied
from coplayer.support.checks import import_extra

PREFIX = "gymnasium:"


def from_gymnasium(
    env: Any,
    *,
    max_steps: int | None = None,
    discount: float = 0.99,
    reset_options: Mapping[str, Any] | None = None,
    observation_log_likelihood: Likelihood | None = None,
) -> EnvironmentGame:
    """A game that steps copies of `env`, which is left as it is. A Tuple action space has one agent for each part.

    A copy shares nothing with the original, and cannot foresee its random numbers. An `action_mask` in an observation
    or an info is honoured, and so is an `action_masks()` method. `max_steps` defaults to the environment's time limit.

    These things are assumed, here and in `from_pettingzoo`. `coplayer check` tests them beside the library's own loop,
    if the environment draws only from `self.np_random`.

    - The shortest time limit, or `max_cycles`, ends an episode. Otherwise give `max_steps`.
    - A flat mask for two binary action parts has a flag for each joint action. Otherwise use a tuple of masks.
    - `reset` without options gives the real starts. Otherwise give `reset_options`.

    Args:
        env: The environment, with any wrappers.
        max_steps: The step limit.
        discount: The discount of each step.
        reset_options: What the real environment's `reset` is given as `options`.
        observation_log_likelihood: For observations with continuous noise: a function of a copy of the environment,
            an agent's number and an observation, which gives the log of that observation's density. It must only read.
    """
    gymnasium = import_extra("gymnasium", "gymnasium")
    if not isinstance(env, gymnasium.Env):
        raise InputError(f"Expected a single Gymnasium environment, not {env!r:.60}. Call gymnasium.make(ID).")
    is_team = isinstance(env.action_space, gymnasium.spaces.Tuple)
    numberings = codings_of(list(env.action_space) if is_team else [env.action_space])
    seen = getattr(env, "observation_space", None)
    sees_apart = is_team and (
        seen is None or (isinstance(seen, gymnasium.spaces.Tuple) and len(seen) == len(numberings))
    )
    driver = _Gymnasium(numberings, is_team, sees_apart, callable(_attribute(env, "action_masks")))
    wishes = Wishes(max_steps, discount, reset_options, observation_log_likelihood)
    return game_of(env, type(env.unwrapped).__name__, driver, time_limit(env), wishes)


def make_gymnasium(env_id: str, **settings: Any) -> EnvironmentGame:
    """The settings that `from_gymnasium` does not take are the environment's."""
    wishes = {name: settings.pop(name) for name in Wishes._fields if name in settings}
    gymnasium = import_extra("gymnasium", "gymnasium")
    try:
        env = gymnasium.make(env_id, disable_env_checker=True, **settings)
        if "ansi" in env.metadata.get("render_modes", ()) and "render_mode" not in settings:
            env = gymnasium.make(env_id, disable_env_checker=True, render_mode="ansi", **settings)
    except (gymnasium.error.Error, ImportError, TypeError) as error:
        remedy = f"If another package registers it, write {PREFIX}PACKAGE:ID."
        raise InputError(f"Gymnasium cannot make {env_id!r}: {error} {remedy}") from error
    return from_gymnasium(env, **wishes)


def _attribute(env: Any, name: str) -> Any:
    """The attribute of the outermost wrapper that has it, or None."""
    try:
        return env.get_wrapper_attr(name)
    except AttributeError:
        return None


class _Gymnasium(Driver):
    def __init__(self, numberings: Sequence[Coding], is_team: bool, sees_apart: bool, asks_for_masks: bool) -> None:
        super().__init__(numberings)
        self._is_team = is_team
        self._sees_apart = sees_apart
        self._asks_for_masks = asks_for_masks

    def drives(self, env: Any) -> bool:
        return isinstance(env, import_extra("gymnasium", "gymnasium").Env)

    def reset(self, env: Any, seed: Any) -> View:
        count = len(self.numberings)
        observation, info = self.call_reset(env, seed)
        return self._view(env, observation, info, [0.0] * count, [False] * count)

    def step(self, env: Any, before: View, actions: Sequence[Any], is_last: bool) -> View:
        joint = self.env_actions(actions)
        observation, reward, terminated, truncated, info = env.step(joint if self._is_team else joint[0])
        flags = zip(before.done, self._each(terminated), self._each(truncated), strict=True)
        return self._view(env, observation, info, list(map(float, self._each(reward))), list(map(any, flags)))

    def look(self, env: Any) -> View | None:
        blank = self.blank_view()
        return self._view(env, None, {}, blank.rewards, blank.done) if self._asks_for_masks else None

    def view_for(self, env: Any, observation: Any) -> View | None:
        if self._sees_apart or mask_in(observation, None) is None:
            return None
        blank = self.blank_view()
        return self._view(env, observation, {}, blank.rewards, blank.done)

    def own_loop(self) -> Driver:
        return GymnasiumLoop(self.numberings, self._is_team, self._sees_apart, self._asks_for_masks)

    def _each(self, given: Any) -> Sequence[Any]:
        """A value for each agent, from one for all or one for each."""
        count = len(self.numberings)
        each = np.ravel(given).tolist() if isinstance(given, list | tuple | np.ndarray) else [given]
        if len(each) not in (1, count):
            raise InputError(f"step gave {given!r:.60} for a reward or a flag. Give one, or one for each agent.")
        return each * (count // len(each))

    def _view(self, env: Any, observation: Any, info: Any, rewards: list[float], done: list[bool]) -> View:
        count = len(self.numberings)
        is_split = self._sees_apart and observation is not None
        observations = list(map(copied, observation)) if is_split else [copied(observation)] * count
        shared = env.get_wrapper_attr("action_masks")() if self._asks_for_masks else mask_in(None, info)
        masks = [None] * count if shared is None else shared if self._is_team else [shared]
        acting = [agent for agent in range(count) if not done[agent]]
        return View(observations, rewards, done, acting, list(map(self._legal, self.numberings, observations, masks)))

    def _legal(self, numbering: Coding, observation: Any, mask: Any) -> Sequence[int]:
        """The actions that the observation's own mask allows, or else `mask`.

        That of `action_masks()` is sb3-contrib's, and so by parts.
        """
        if (shown := mask_in(observation, None)) is not None:
            return numbering.legal(shown)
        return numbering.legal(mask, is_by_parts=self._asks_for_masks)
