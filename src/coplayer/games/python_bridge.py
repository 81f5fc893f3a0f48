"""The callbacks through which compiled code steps a plain Python game, whose states wait here behind handles."""

from collections.abc import Callable, Sequence
from math import isfinite
from typing import Any

import numpy as np

from coplayer.games.base import Game, checked_initial, checked_legal, checked_step_result
from coplayer.games.fast_generator import FastGenerator
from coplayer.games.observations import ObservationCodes
from coplayer.native.compiler import Array

LATEST = 0
"""The handle of the latest state. The next step overwrites it, unless it is kept."""


class PythonBridge:
    def __init__(self, game: Game, world: Any, codes: ObservationCodes) -> None:
        self._game, self._world, self._codes = game, world, codes
        self.states: list[Any] = [None]
        self._handles: dict[Any, int] = {}
        self._rng = FastGenerator(np.random.PCG64(0))
        # Writing one element of a memoryview takes a third of the time that NumPy needs.
        self._fields = world.observations.reshape(-1).data
        self.step = self._make_step()

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng.reseed(int(rng.integers(2**63)))

    def initial(self) -> None:
        self.states[LATEST], observations = checked_initial(self._game, self._rng)
        self._write(observations)

    def keep(self) -> None:
        self._world.state[0] = self.intern(self.states[LATEST])

    def list_legal(self, handle: int, agent: int) -> None:
        legal = checked_legal(self._game, self.states[handle], agent)
        self._world.legal[agent] = False
        self._world.legal[agent, legal] = True

    def keep_only(self, state_arrays: Sequence[Array]) -> None:
        earlier, self.states[:], self._handles = self.states[:], [None], {}
        for handles in state_arrays:
            distinct, positions = np.unique(handles[:, 0], return_inverse=True)
            handles[:, 0] = np.array([self.intern(earlier[old]) for old in distinct.tolist()], int)[positions]

    def intern(self, state: Any) -> int:
        """Equal states share a handle, so that their particles merge. Unhashable ones stay apart."""
        try:
            handle = self._handles.setdefault(state, len(self.states))
        except TypeError:
            handle = len(self.states)
        if handle == len(self.states):
            self.states.append(state)
        return handle

    def _make_step(self) -> Callable[[int], None]:
        """This is the hot path of every Python game, so it reads only local names, and checks only when it must."""
        game, states, rng, write, fields = self._game, self.states, self._rng, self._write, self._fields
        list_actions, rewards_out, done_out = (
            self._world.actions.data.tolist,
            self._world.rewards.data,
            self._world.done.data,
        )
        known_codes, count = self._codes.known, len(self._world.actions)
        agents = range(count)

        def step(handle: int) -> None:
            result = game.step(states[handle], tuple(list_actions()), rng)
            try:
                states[LATEST], observations, rewards, done = result
                is_known = len(observations) == len(rewards) == len(done) == count
                for agent in agents:
                    rewards_out[agent] = reward = rewards[agent]
                    done_out[agent] = done[agent]
                    is_known = is_known and isfinite(reward)
                    fields[agent] = known_codes[observations[agent]]
                if is_known:
                    return
            except (TypeError, ValueError, LookupError):
                pass
            _, observations, rewards, done = checked_step_result(game, result)
            write(observations)
            for agent in agents:
                rewards_out[agent], done_out[agent] = float(rewards[agent]), bool(done[agent])

        return step

    def _write(self, observations: Sequence[Any]) -> None:
        position = 0
        for agent in range(len(observations)):
            for field in self._codes.encode(observations[agent]):
                self._fields[position] = field
                position += 1
