"""A PettingZoo parallel environment as a game. A state is a frozen copy of the environment."""

import contextlib
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from coplayer.adapters.spaces import discrete_actions
from coplayer.errors import InputError
from coplayer.games.game import Game, identity
from coplayer.inspection.evidence import as_state
from coplayer.inspection.game_traits import is_slow
from coplayer.old_paths import finder_of_moved_classes
from coplayer.support.checks import import_extra
from coplayer.support.snapshots import Snapshots, seeded_global_generators

_REMEDY = "Write its rules as a coplayer.Game."


class _State(NamedTuple):
    snapshot: bytes
    legal: tuple[tuple[int, ...], ...]


def from_pettingzoo(env: Any, *, max_steps: int | None = None, discount: float = 0.99) -> Game:
    """A game that steps copies of `env`, which is left as it is. Agents are numbered as in `possible_agents`.

    Every random generator in a copy is seeded afresh, so a copy cannot foresee the original. An `action_mask` in an
    observation or an info is honoured. `max_steps` defaults to the environment's `max_cycles`, if it has that.
    """
    if not isinstance(env, import_extra("pettingzoo", "pettingzoo").ParallelEnv):
        raise InputError(f"Expected a parallel PettingZoo environment, not {env!r}. Call its module's parallel_env().")
    return _PettingZooGame(env, max_steps, discount)


class _PettingZooGame(Game):
    def __init__(self, env: Any, max_steps: int | None, discount: float) -> None:
        self._agents, self._name = list(env.possible_agents), type(env.unwrapped).__name__
        self.action_counts, self._first_actions = discrete_actions([env.action_space(a) for a in self._agents])
        inner = env.unwrapped if hasattr(env.unwrapped, "max_cycles") else getattr(env.unwrapped, "env", None)
        self.max_steps = getattr(inner, "max_cycles", None) if max_steps is None else max_steps
        self.discount = discount
        self._snapshots = Snapshots(self._name, _REMEDY)
        self._template = self._snapshots.freeze(env)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_shared" in state:  # Release 0.1 kept that list itself.
            self._snapshots = Snapshots(self._name, _REMEDY, shared=vars(self).pop("_shared"))

    def initial(self, rng: np.random.Generator) -> tuple[_State, list[Any]]:
        with self._thawed(self._template, rng) as env:
            observations, infos = env.reset(seed=int(rng.integers(2**31)))
        return self._result(env, observations, infos)

    def step(
        self, state: _State, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[_State, list[Any], list[float], list[bool]]:
        joint = {a: first + action for a, first, action in zip(self._agents, self._first_actions, actions, strict=True)}
        with self._thawed(state.snapshot, rng) as env:
            observations, rewards, terminated, truncated, infos = env.step(
                {agent: joint[agent] for agent in env.agents}
            )
        done = [bool(not env.agents or terminated.get(a) or truncated.get(a)) for a in self._agents]
        return *self._result(env, observations, infos), [float(rewards.get(a, 0)) for a in self._agents], done

    def legal_actions(self, state: _State, agent: int) -> Sequence[int]:
        return state.legal[agent]

    def draw(self, state: _State) -> str:
        with self._thawed(state.snapshot, np.random.default_rng(0)) as env:
            return str(env.render()) if getattr(env, "render_mode", None) == "ansi" else self._name

    def _state_of(self, env: Any) -> _State:
        if type(getattr(env, "unwrapped", None)).__name__ != self._name:
            raise InputError(f"state must be the real {self._name} environment, not {env!r:.60}.")
        if self._has_masks:
            raise InputError(
                f"{self._name} shows its action masks only as it steps, so it cannot be a state. Leave it out."
            )
        return _State(self._snapshots.freeze(env), tuple(tuple(range(count)) for count in self.action_counts))

    @functools.cached_property
    def _has_masks(self) -> bool:
        with self._thawed(self._template, np.random.default_rng(0)) as env:
            parts = [part for by_agent in env.reset(seed=0) for part in by_agent.values()]
        return any(isinstance(part, Mapping) and "action_mask" in part for part in parts)

    def _result(self, env: Any, observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> tuple[_State, list[Any]]:
        legal = []
        for agent, count in zip(self._agents, self.action_counts, strict=True):
            holders = [part for part in (observations.get(agent), infos.get(agent)) if isinstance(part, Mapping)]
            mask = next((part["action_mask"] for part in holders if "action_mask" in part), ())
            legal.append(tuple(np.flatnonzero(mask).tolist()) or tuple(range(count)))
        return _State(self._snapshots.freeze(env), tuple(legal)), [observations.get(agent) for agent in self._agents]

    @contextlib.contextmanager
    def _thawed(self, snapshot: bytes, rng: np.random.Generator) -> Iterator[Any]:
        """Some environments draw from the global generators, so those are seeded too, and restored afterwards."""
        try:
            with seeded_global_generators(int(rng.integers(2**31))):
                yield self._snapshots.thaw(snapshot, rng)
        except (TypeError, AttributeError, AssertionError) as error:
            if not self._snapshots.has_dropped_pictures:
                raise
            cause = f"{self._name} failed ({error!r}), perhaps because its pygame surfaces cannot be copied."
            raise InputError(f"{cause} {_REMEDY}") from error


@identity.register
def _identity(game: _PettingZooGame) -> str:
    return game._name  # noqa: SLF001


@as_state.register
def _as_state(game: _PettingZooGame, given: Any) -> _State:
    return given if isinstance(given, _State) else game._state_of(given)  # noqa: SLF001


@is_slow.register
def _is_slow(game: _PettingZooGame) -> bool:
    return True


if not TYPE_CHECKING:  # A type checker would take any name for one of this module's.
    __getattr__ = finder_of_moved_classes(__name__)
