"""POSGGym's models as games. Tested with release 0.3.2, through calls that later releases document too."""

import random
from collections.abc import Sequence
from typing import Any

import numpy as np

from coplayer.adapters.comparison import MOST_EPISODE_STEPS, check_beside_library, compare_episodes, mismatch
from coplayer.adapters.spaces import GameWithSpaces, are_continuous, codings_of
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import identity
from coplayer.contracts.inspection.game_traits import is_slow
from coplayer.contracts.inspection.horizon import DEFAULT_STEPS
from coplayer.errors import InputError
from coplayer.objects.values import frozen
from coplayer.support.checks import import_extra

PREFIX = "posggym:"


class PosggymGame(GameWithSpaces):
    _settings: dict[str, Any] | None = None  # One that an earlier release has pickled lacks them.

    def __init__(self, env_id: str, *, max_steps: int | None = None, discount: float = 0.99, **settings: Any) -> None:
        posggym = import_extra("posggym", "posggym")
        self._settings = settings
        try:
            env = posggym.make(env_id, **settings)
        except (posggym.error.Error, TypeError) as error:
            raise InputError(
                f"POSGGym cannot make {env_id!r}: {error} It has: {', '.join(posggym.registry)}."
            ) from error
        env.reset(seed=0)  # Some environments draw their map here, and a model keeps the one that it has.
        self._id = env_id
        self._model = env.model
        self._agents = list(self._model.possible_agents)
        codings = codings_of([self._model.action_spaces[agent] for agent in self._agents])
        if are_continuous(codings):  # The planner reads that off a game's class.
            self.__class__ = ContinuousPosggymGame
        self._take_codings(codings)
        self.max_steps = max_steps if max_steps is not None else env.spec.max_episode_steps or DEFAULT_STEPS
        # The broadcast channel calls itself symmetric even when its nodes fill at different rates.
        is_even = all(len(set(getattr(self._model, name, ()))) <= 1 for name in ("_fill_probs", "_init_buffer_dist"))
        self.discount = discount
        self.symmetric = bool(self._model.is_symmetric) and is_even

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._take_released_actions()

    def initial(self, rng: np.random.Generator) -> tuple[Any, list[Any]]:
        _reseed(self._model, rng)
        state = self._model.sample_initial_state()
        observations = self._model.sample_initial_obs(state)
        return state, [observations.get(agent) for agent in self._agents]

    def step(
        self, state: Any, actions: Sequence[Any], rng: np.random.Generator
    ) -> tuple[Any, list[Any], list[float], list[bool]]:
        _reseed(self._model, rng)
        active = self._model.get_agents(state)
        joint = self._joint(actions)
        # By position: the fields were renamed after 0.3.2.
        state, observations, rewards, terminated, truncated, all_done, _ = self._model.step(
            state, {agent: joint[agent] for agent in active}
        )
        done = [bool(all_done or terminated.get(agent) or truncated.get(agent)) for agent in self._agents]
        return state, [observations.get(a) for a in self._agents], [rewards.get(a, 0.0) for a in self._agents], done

    def _joint(self, actions: Sequence[Any]) -> dict[Any, Any]:
        return {a: each.action(action) for a, each, action in zip(self._agents, self.numberings, actions, strict=True)}

    def _compare_episode(self, env: Any, rng: np.random.Generator) -> int:
        """Play an episode beside the environment, with its wrappers. Returns the number of steps."""
        ours, theirs = (np.random.default_rng(seed) for seed in [rng.integers(2**63)] * 2)
        state, observations = self.initial(ours)
        env.reset(seed=0)
        _reseed(env.model, theirs)
        shown, _ = import_extra("posggym", "posggym").DefaultEnv.reset(env.unwrapped)  # This keeps the map.
        self._compare(0, "the observations", observations, [shown.get(agent) for agent in self._agents])
        for step in range(1, min(self.max_steps or MOST_EPISODE_STEPS, MOST_EPISODE_STEPS) + 1):
            actions = [coding.drawn(coding.legal(None), rng) for coding in self.numberings]
            state, observations, rewards, done = self.step(state, actions, ours)
            _reseed(env.model, theirs)
            joint = self._joint(actions)
            shown, paid, _, _, is_over, _ = env.step({agent: joint[agent] for agent in env.agents})
            self._compare(step, "the observations", observations, [shown.get(agent) for agent in self._agents])
            self._compare(step, "the rewards", rewards, [paid.get(agent, 0.0) for agent in self._agents])
            self._compare(step, "whether the episode is over", all(done) or step == env.spec.max_episode_steps, is_over)
            if is_over:
                break
        return step

    def _compare(self, step: int, what: str, ours: Any, theirs: Any) -> None:
        if frozen(ours) != frozen(theirs):
            raise mismatch(self, step, what, ours, theirs)


class ContinuousPosggymGame(PosggymGame, ContinuousGame):
    """One whose actions lie in a Box."""


def _reseed(model: Any, rng: np.random.Generator) -> None:
    """Seed the model from `rng`. The real episode and the planner share it, so neither may have the other's stream."""
    seed = int(rng.integers(2**63))
    if isinstance(model.rng, random.Random):
        model.rng.seed(seed)
    else:
        model.rng.bit_generator.state = type(model.rng.bit_generator)(seed).state


@check_beside_library.register
def _check_beside_library(game: PosggymGame, episodes: int, rng: np.random.Generator) -> None:
    if game._settings is not None:  # noqa: SLF001
        env = import_extra("posggym", "posggym").make(game._id, **game._settings)  # noqa: SLF001
        compare_episodes(lambda: game._compare_episode(env, rng), episodes)  # noqa: SLF001


@identity.register
def _identity(game: PosggymGame) -> str:
    return PREFIX + game._id  # noqa: SLF001


@is_slow.register
def _is_slow(game: PosggymGame) -> bool:
    return True
