"""The callbacks through which compiled code steps a plain Python game, whose states wait here behind handles."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coplayer.games.fast_generator import FastGenerator
from coplayer.games.game import Game
from coplayer.games.observations import ObservationCodes
from coplayer.games.python_step import LATEST
from coplayer.inspection.game_calls import checked_initial, checked_legal, checked_step_result
from coplayer.native.compiler import Array


class PythonBridge:
    def __init__(self, game: Game, world: Any, codes: ObservationCodes) -> None:
        self._game, self._world, self._codes = game, world, codes
        self.states: list[Any] = [None]
        self._handles: dict[Any, int] = {}
        self._rng = FastGenerator(np.random.PCG64(0))
        # Writing one element of a memoryview takes a third of the time that NumPy needs.
        views: list[Any] = [array.reshape(-1).data for array in (world.observations, world.rewards, world.done)]
        self._fields, self._rewards, self._done = views
        self._mailbox: list[Any] = [None]
        self._objects = game, "step", self._rng, self.states, codes.known, self._mailbox, tuple, list, Exception
        world.objects[:] = [id(thing) for thing in self._objects]

    def reseed(self, rng: np.random.Generator) -> None:
        self._rng.reseed(int(rng.integers(2**63)))

    def initial(self) -> None:
        self.states[LATEST], observations = checked_initial(self._game, self._rng)
        self._write(observations)

    def read_result(self) -> None:
        self.states[LATEST], observations, rewards, done = checked_step_result(self._game, self._mailbox[0])
        self._write(observations)
        for agent in range(len(rewards)):
            self._rewards[agent], self._done[agent] = float(rewards[agent]), bool(done[agent])

    def keep(self) -> None:
        self._world.state[0] = self.intern(self.states[LATEST])

    def list_legal(self, handle: int, agent: int) -> None:
        legal = checked_legal(self._game, self.states[handle], agent)
        self._world.legal[agent] = False
        self._world.legal[agent, legal] = True

    def keep_only(self, state_arrays: Sequence[Array]) -> None:
        earlier, self.states[:], self._handles = self.states[:], [None], {}
        self._mailbox[0] = None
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

    def _write(self, observations: Sequence[Any]) -> None:
        position = 0
        for agent in range(len(observations)):
            for field in self._codes.encode(agent, observations[agent]):
                self._fields[position] = field
                position += 1
