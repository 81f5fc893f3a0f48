"""Playing one episode of each pairing, on common random numbers, in slices that can end at any step."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np

from coplayer.model.histories import unborn
from coplayer.model.interface import Model, follow, play, restart
from coplayer.native.compiler import Array, as_int, kernel
from coplayer.native.random import scramble
from coplayer.native.references import by_reference
from coplayer.population.allowance import Allowance
from coplayer.population.cells import Cells
from coplayer.population.matches import EPISODES_PER_CALL, make_room, payoff_simulator, start_afresh

EPISODE = np.dtype(
    [
        ("seat", np.intp),  # Of the own policy.
        ("seed", np.uint64),
        # Its results:
        ("steps", np.intp),  # Drawing the first state counts as one.
        ("total", np.float64),  # The own policy's return.
        ("is_over", np.bool_),
        ("has_ended", np.bool_),  # By the game's rules, and not at the limit on its length.
    ],
    align=True,
)


@by_reference
class Batch(NamedTuple):
    lineups: Array  # [episode, agent]
    episodes: Array  # [episode] of EPISODE


@kernel
def play_on(model: Model, batch: Batch, length: int, most_steps: int) -> int:
    """Play the batch on from where the last call stopped, and return the steps made."""
    world = model.world
    lane = as_int(0)
    made = 0
    for index in range(len(batch.episodes)):
        episode = batch.episodes[index]
        while not episode.is_over and made < most_steps:
            if episode.steps == 0:
                for agent in range(batch.lineups.shape[1]):
                    world.seats[lane, agent] = unborn(batch.lineups[index, agent])
                world.stream[0] = scramble(episode.seed)
                # With this, each step starts a new stream, so policies that draw differently still share their luck.
                world.lanes[lane].seed = episode.seed + np.uint64(1)
                restart(model, lane, world.stream)
            else:
                follow(model, lane)
            play(model, lane, False)
            made += 1
            episode.steps += 1
            episode.total += world.rewards[lane, episode.seat]
            episode.has_ended = world.done[lane, episode.seat]
            episode.is_over = episode.has_ended or episode.steps > length
    return made


class Rounds:
    """Plays rounds. In one, all own policies meet a type in the same seats, from the same start and with the same luck.

    A cell is given by its index in the flattened table.
    """

    def __init__(self, cells: Cells) -> None:
        self._simulator = payoff_simulator(cells.game, cells.models)
        self._agent = cells.agent
        indices = {name: index for index, name in enumerate(cells.models)}
        self._owns = np.array([indices[name] for name in cells.own_names], np.int32)
        self._others = np.array([[indices[name] for name in joint.names] for joint in cells.types], np.int32)
        self._rotations = cells.rotations().ravel()
        self._begun = self._batch(np.zeros(0, int), np.random.default_rng(0))

    def warm_up(self, cells: Array) -> None:
        """Make a first step, at which machine code is loaded and a game may set itself up, before the pace is taken."""
        first = self._batch(cells[:1], np.random.default_rng(0))
        with self._simulator.running():
            play_on(self._simulator.model, first, 1, 2)

    def play(self, cells: Array, number: int, length: int, allowance: Allowance, share: float = 1.0) -> Array:
        """Return each cell's EPISODE of round `number`. Some are not over if this `share` of the allowance runs out."""
        simulator = self._simulator
        rng = np.random.default_rng(number)
        whole = self._batch(cells, rng, number)
        start_afresh(simulator, rng)
        order = rng.permutation(len(whole.episodes))  # So that a part of a round is a fair sample.
        for first in range(0, len(order), EPISODES_PER_CALL):
            rows = order[first : first + EPISODES_PER_CALL]
            batch = Batch(whole.lineups[rows], whole.episodes[rows])
            make_room(simulator)
            with simulator.running():  # Once, since the clock decides the slices, and must not change what is drawn.
                while not batch.episodes["is_over"][-1] and (size := allowance.next_slice(share)):
                    allowance.charge(play_on(simulator.model, batch, length, size))
            whole.episodes[rows] = batch.episodes
            if not batch.episodes["is_over"][-1]:
                break
        return whole.episodes

    def begin(self, cell: int, number: int) -> None:
        """Begin a cell's episode of round `number`, for `go_on`."""
        rng = np.random.default_rng(number)
        self._begun = self._batch(np.array([cell]), rng, number)
        start_afresh(self._simulator, rng)
        make_room(self._simulator)

    def running(self) -> AbstractContextManager[None]:
        """The block within which to `go_on`."""
        return self._simulator.running()

    def go_on(self, length: int, most_steps: int) -> tuple[int, float | None]:
        """Play that episode on. Returns the steps made, and the own policy's return if it is over."""
        made = play_on(self._simulator.model, self._begun, length, most_steps)
        episode = self._begun.episodes[0]
        return made, float(episode["total"]) if episode["is_over"] else None

    def _batch(self, cells: Array, rng: np.random.Generator, number: int = 0) -> Batch:
        """Seat the policies. Where the agents are interchangeable, the own policy takes each seat in turn."""
        rows, columns = np.divmod(cells, len(self._others))
        lineups = np.insert(self._others[columns], self._agent, self._owns[rows], axis=1)
        rotates = self._rotations[cells]
        agent_count = lineups.shape[1]
        own_seat = number % agent_count
        seating = np.insert(rng.permutation(np.delete(np.arange(agent_count), self._agent)), own_seat, self._agent)
        episodes = np.zeros(len(cells), EPISODE)
        episodes["seat"] = np.where(rotates, own_seat, self._agent)
        episodes["seed"] = rng.integers(1, 2**63, len(self._others), np.uint64)[columns]
        return Batch(np.ascontiguousarray(np.where(rotates[:, None], lineups[:, seating], lineups)), episodes)


def sweeps_of(wanted: Array) -> list[Array]:
    """Split the wanted cells of [own policy, type] into sweeps, as the letters of a Latin square split it.

    Each sweep has every row and every column, as evenly as their numbers allow. In a square table the first is the
    diagonal, where a policy usually meets its own kind.
    """
    height, width = wanted.shape
    rng = np.random.default_rng(0)
    order = rng.permutation(max(height, width))
    along = np.arange(len(order))
    sweeps = []
    for offset in (0, *rng.permutation(np.arange(1, min(height, width)))):
        rows = order[order < height][(along + offset * (height <= width)) % height]
        columns = order[order < width][(along + offset * (height > width)) % width]
        sweeps.append((rows * width + columns)[wanted[rows, columns]])
    return sweeps
