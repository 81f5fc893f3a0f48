"""The states of an environment. Copying is dear, so each is known by the steps that led to it until it is needed again.

A step takes its state's live copy, changes it in place, and hands it on to the next state. So a simulation makes one
copy. A step that drew no random number is remembered, and costs nothing the next time.
"""

import hashlib
import itertools
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from coplayer.adapters.environments.copies import Copies
from coplayer.adapters.environments.driver import View
from coplayer.adapters.environments.realigning import has_drifted, realigned
from coplayer.adapters.environments.trials import parts_changed_by_play, try_out
from coplayer.objects.values import frozen
from coplayer.support.forking import new_lock

_MOST_LIVE = 80  # Copies that wait for their next step.
_LIVE_BYTES = 20e6  # There are fewer of a large environment.
_MOST_REMEMBERED = 10_000  # Steps, in each of two generations.
_REMEMBERED_BYTES = 20e6  # There are fewer of a large environment.
_LONGEST_REPLAY = 64  # Steps from a snapshot. It bounds the time to make a state again.


class _Origin(NamedTuple):
    parent: "Situation"
    actions: tuple[Any, ...]
    fraction: float  # It fixed the step's random numbers.
    is_last: bool
    length: int  # Of the way from a snapshot.


class Situation:
    """One state of an environment, for good, though what it keeps of that changes.

    Equal ones hold equal environments.
    """

    __slots__ = "__weakref__", "_key", "cause", "number", "origin", "situations", "snapshot", "steps", "view"

    def __init__(self, situations: "Situations", view: View, steps: int, origin: _Origin | None = None) -> None:
        self.situations = situations
        self.view = view
        self.steps = steps
        self.origin = origin
        self.cause = origin and (weakref.ref(origin.parent), origin.actions, origin.fraction, origin.is_last)
        """Its origin, which outlasts freezing but keeps no state alive."""
        self.number = next(situations.numbers)
        self.snapshot: bytes | None = None
        self._key: bytes | None = None

    @property
    def key(self) -> bytes:
        if self._key is None:
            self._key = self.situations.key_of(self)
        return self._key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Situation) and self.key == other.key)

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        self.situations.key_of(self)
        return _restored, (self.situations, self.view, self.steps, self.snapshot)

    def __repr__(self) -> str:
        return f"<A state of {self.situations.copies.name}: {self.key.hex()[:8]}>"


def _restored(situations: "Situations", view: View, steps: int, snapshot: bytes) -> Situation:
    state = Situation(situations, view, steps)
    state.snapshot = snapshot
    return state


class Situations:
    def __init__(self, *recipe: Any) -> None:
        """Try out an environment, given by the arguments of `Copies`."""
        self._recipe = recipe
        self.copies = Copies(*recipe)
        self.numbers = itertools.count()
        self.findings = try_out(self.copies)
        self._is_repeatable = self.findings.is_repeatable
        size = len(self.copies.templates[0])
        self._most_live = int(np.clip(_LIVE_BYTES / size, 2, _MOST_LIVE))
        self._most_remembered = min(_MOST_REMEMBERED, int(_REMEMBERED_BYTES / (self.findings.view_bytes + size / 2)))
        self._live: dict[int, Any] = {}  # By the state's number, the oldest first.
        self._remembered: dict[tuple[Any, ...], Situation] = {}
        self._older: dict[tuple[Any, ...], Situation] = {}
        self._only_start: Situation | None = None
        self._lock = new_lock()  # Planners in several threads may share a game.

    def __reduce__(self) -> tuple[Any, ...]:
        return Situations, self._recipe

    def first_copy(self) -> Any:
        """The environment as it was when the game was made."""
        with self._lock:
            return self.copies.thaw(self.copies.original)

    def parts_changed_by_play(self) -> set[str]:
        with self._lock:
            return parts_changed_by_play(self.copies)

    def first(self, rng: np.random.Generator) -> Situation:
        with self._lock:
            if self.findings.has_one_start:
                self._only_start = self._only_start or self._new_start(np.random.default_rng(0))
            return self._only_start or self._new_start(rng)

    def of(self, env: Any, observation: Any = None) -> tuple[Situation, bool]:
        """The state of an environment, which is left as it is, and whether that could be asked what it shows."""
        with self._lock:
            copy = self.copies.thaw(self.copies.snapshots.freeze(env))
            view, _ = self.copies.run(self.copies.driver.look, (copy,), 0.0)
            view = view or self.copies.driver.view_for(copy, observation)
            state = Situation(self, view or self.copies.driver.blank_view(), 0)
            self._freeze(state, copy)
            return state, view is not None

    def holding(self, env: Any, view: View, steps: int) -> Situation:
        with self._lock:
            state = Situation(self, view, steps)
            self._freeze(state, env)
            return state

    def next(self, state: Situation, actions: Sequence[Any], fraction: float, is_last: bool) -> Situation:
        key = state.number, is_last, *actions
        if (known := self._remembered.get(key)) is not None:
            return known
        with self._lock:
            if (known := self._older.get(key)) is not None:
                self._remember(key, known)
                return known
            env = self._take(state, fraction)
            view, was_random, can_be_repeated = self.copies.step(env, state.view, actions, fraction, is_last)
            length = state.origin.length + 1 if state.origin else 1
            after = Situation(self, view, state.steps + 1, _Origin(state, tuple(actions), fraction, is_last, length))
            if not (self._is_repeatable and can_be_repeated) or length == _LONGEST_REPLAY:
                self._freeze(after, env)
            if self._is_repeatable and can_be_repeated and not all(view.done):
                self._hold(after, env)
            if self._is_repeatable and not was_random:
                self._remember(key, after)
            return after

    def realigned(self, state: Situation, agent: int, real: Any) -> Situation:
        """The state itself, or if it has drifted from the agent's real observation, a nearer one."""
        parent = state.cause and state.cause[0]()
        if not (state.cause and parent and has_drifted(state.view.observations[agent], real)):
            return state
        _, actions, fraction, is_last = state.cause

        def step(change: Callable[[Any], None]) -> tuple[Any, View]:
            env = self.copy_of(parent)
            change(env)
            return env, self.copies.step(env, parent.view, actions, fraction, is_last).view

        with self._lock:
            found = realigned(step, agent, real)
        return state if found is None else self.holding(*found, state.steps)

    def key_of(self, state: Situation) -> bytes:
        """A hash of the state's environment. The state is frozen too: whoever compares it is about to keep it."""
        with self._lock:
            env = self.copy_of(state)
            key = hashlib.blake2s(self.copies.snapshots.contents(env)).digest()
            if self._is_repeatable:
                self._hold(state, env)
            return key

    def read(self, state: Situation, reader: Callable[[Any], Any]) -> Any:
        """What `reader` finds in the state's environment, which it must not change."""
        with self._lock:
            env = self._take(state, 0.0)
            found = reader(env)
            if self._is_repeatable:
                self._hold(state, env)
            return found

    def copy_of(self, state: Situation) -> Any:
        with self._lock:
            env = self._take(state, 0.0)
            self._freeze(state, env)
            return env

    def _new_start(self, rng: np.random.Generator) -> Situation:
        env, view = self.copies.reset(rng)
        state = Situation(self, view, 0)
        self._freeze(state, env)
        return state

    def _take(self, state: Situation, fraction: float) -> Any:
        """An environment in this state, for the caller to change."""
        if (env := self._live.pop(state.number, None)) is not None:
            return env
        way = []
        known = state
        while known.origin:
            way.append((known.origin, known.view))
            known = known.origin.parent
        assert known.snapshot is not None
        self.copies.dice.seed(-1 - fraction)  # For generators that have streams of their own.
        env = self.copies.thaw(known.snapshot)
        for (parent, actions, its_fraction, is_last, _), view in reversed(way):
            again = self.copies.step(env, parent.view, actions, its_fraction, is_last).view
            if view is state.view and not _are_alike(again, view):
                self._stop_repeating()
        self._freeze(state, env)
        return env

    def _freeze(self, state: Situation, env: Any) -> None:
        if state.snapshot is None:
            state.snapshot = self.copies.snapshots.freeze(env)
            state.origin = None

    def _hold(self, state: Situation, env: Any) -> None:
        self._live[state.number] = env
        if len(self._live) > self._most_live:
            del self._live[next(iter(self._live))]

    def _remember(self, key: tuple[Any, ...], state: Situation) -> None:
        if len(self._remembered) >= self._most_remembered:
            self._older = self._remembered
            self._remembered = {}
        self._remembered[key] = state

    def _stop_repeating(self) -> None:
        """Freeze every step from now on, since the environment has some randomness that the trials did not meet."""
        self._is_repeatable = False
        self._remembered.clear()
        self._older.clear()
        self._live.clear()


def _are_alike(first: View, second: View) -> bool:
    return first[1:] == second[1:] and frozen(first.observations) == frozen(second.observations)
