"""A PettingZoo parallel environment as a game. A state is a frozen copy of the environment."""

import contextlib
import io
import pickle
import random
import types
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.adapters.spaces import discrete_actions
from coplayer.errors import InputError
from coplayer.games.game import Game, identity
from coplayer.inspection.game_traits import is_slow
from coplayer.support.checks import import_extra

_GENERATORS = {
    np.random.Generator: np.random.default_rng,
    np.random.RandomState: np.random.RandomState,
    random.Random: random.Random,
}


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
        self._shared: list[Any] = []  # Classes and the like, which snapshots refer to by index.
        self._template = self._freeze(env)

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

    def _result(self, env: Any, observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> tuple[_State, list[Any]]:
        legal = []
        for agent, count in zip(self._agents, self.action_counts, strict=True):
            holders = [part for part in (observations.get(agent), infos.get(agent)) if isinstance(part, Mapping)]
            mask = next((part["action_mask"] for part in holders if "action_mask" in part), ())
            legal.append(tuple(np.flatnonzero(mask).tolist()) or tuple(range(count)))
        return _State(self._freeze(env), tuple(legal)), [observations.get(agent) for agent in self._agents]

    def _freeze(self, env: Any) -> bytes:
        file = io.BytesIO()
        try:
            _Freezer(file, self._shared).dump(env)
        except (TypeError, pickle.PicklingError, RecursionError) as error:
            raise InputError(f"{self._name} cannot be copied ({error}). Write its rules as a coplayer.Game.") from error
        return file.getvalue()

    @contextlib.contextmanager
    def _thawed(self, snapshot: bytes, rng: np.random.Generator) -> Iterator[Any]:
        """Some environments draw from the global generators, so those are seeded too, and restored afterwards."""
        states, seed = (random.getstate(), np.random.get_state()), int(rng.integers(2**31))
        random.seed(seed)
        np.random.seed(seed)
        try:
            yield _Thawer(io.BytesIO(snapshot), self._shared, rng).load()
        except (TypeError, AttributeError, AssertionError) as error:
            if _no_picture not in self._shared:
                raise
            cause = f"{self._name} failed ({error!r}), perhaps because its pygame surfaces cannot be copied."
            raise InputError(f"{cause} Write its rules as a coplayer.Game.") from error
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


@identity.register
def _identity(game: _PettingZooGame) -> str:
    return game._name  # noqa: SLF001


@is_slow.register
def _is_slow(game: _PettingZooGame) -> bool:
    return True


class _Freezer(pickle.Pickler):
    """Copies an environment without its random generators. What it writes never leaves this process's memory."""

    def __init__(self, file: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(file)
        self._shared, self._generators = shared, {}  # type: list[Any], dict[int, int]

    def persistent_id(self, thing: Any) -> Any:
        if type(thing) in _GENERATORS:
            return list(_GENERATORS).index(type(thing)), self._generators.setdefault(id(thing), len(self._generators))
        is_local = isinstance(thing, type | types.FunctionType) and (
            "<" in thing.__qualname__ or not thing.__module__.startswith(("builtins", "numpy", "copyreg"))
        )
        if is_local or isinstance(thing, types.ModuleType):
            if not any(thing is known for known in self._shared):
                self._shared.append(thing)
            return next(index for index, known in enumerate(self._shared) if thing is known)
        return None

    def reducer_override(self, thing: Any) -> Any:
        # Gymnasium's EzPickle would rebuild the environment from its arguments, and so lose its state.
        if "_ezpickle_args" in getattr(thing, "__dict__", ()):
            return object.__new__, (type(thing),), vars(thing), None, None, _restore
        if type(thing).__module__.startswith("pygame") and type(thing).__name__ in ("Surface", "Clock", "Font"):
            return _no_picture, ()
        return NotImplemented


def _no_picture() -> None:
    """Stands for one of pygame's objects, with which most environments only draw."""


def _restore(thing: Any, attributes: dict[str, Any]) -> None:
    vars(thing).update(attributes)


class _Thawer(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: list[Any], rng: np.random.Generator) -> None:
        super().__init__(file)
        self._shared, self._rng = shared, rng
        self._generators: dict[tuple[int, int], Any] = {}

    def persistent_load(self, key: Any) -> Any:
        if isinstance(key, int):
            return self._shared[key]
        if key not in self._generators:
            self._generators[key] = list(_GENERATORS.values())[key[0]](int(self._rng.integers(2**32)))
        return self._generators[key]
