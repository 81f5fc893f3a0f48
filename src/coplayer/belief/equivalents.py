"""Merging hypotheses whose histories differ, but have left each policy with the same memory."""

from typing import Any

import numpy as np

from coplayer.belief.backoff import Backoff
from coplayer.belief.outcome import Outcome
from coplayer.belief.particles import merged
from coplayer.model.histories import EXACT, NONE, Histories, evaluate
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array, as_int, kernel, prepare

_PLAIN = int, float, str, bool, type(None)
_LONGEST_MEMORY = 32  # Items. A longer one is unlikely to come twice.
_FEWEST_MERGED = 16  # Fewer hypotheses cost less than merging them.
_BATCH = 256  # Histories are looked at in batches, for as long as half of them are equivalent to others.


@kernel
def _evaluate_all(histories: Histories, nodes: Array, slots: Array) -> None:
    """Step the policies to these nodes. `slots` gets where each one's memory is, or NONE if it has been evicted."""
    for node in nodes:
        evaluate(histories, as_int(node))
    for row in range(len(nodes)):
        slots[row] = histories.nodes[nodes[row]].slot


class EquivalentHistories:
    """Merges the histories of jitted policies, and of Python ones whose memory is plain data.

    Hidden actions would split them for ever.
    """

    def __init__(self, simulator: Simulator) -> None:
        self._simulator = simulator
        policies = simulator.cache.histories.policies
        self._is_merged = (policies["is_python"] | policies["is_jitted"]) & (policies["kind"] == EXACT)
        self._is_merged &= (policies["batch_code"] == 0) & ~policies["is_reactive"]
        world = simulator.world
        self._is_merged &= not (world.is_continuous or world.is_weighed or simulator.has_followers)
        if self._is_merged.any():
            prepare(_evaluate_all, simulator.cache.histories, np.zeros(0, np.int32), np.zeros(0, np.int32))
        self.restart()

    def restart(self) -> None:
        self._backoff = Backoff()

    def merged(self, outcome: Outcome, rng: np.random.Generator) -> Outcome:
        """The outcome, with one hypothesis for all that differ only in equivalent histories."""
        held, histories = outcome.held, self._simulator.cache.histories
        if (
            self._backoff.skips_step()
            or held is None
            or len(held.weights) < _FEWEST_MERGED
            or not self._is_merged.any()
        ):
            return outcome
        nodes = np.unique(held.seats[held.seats >= 0])
        nodes = nodes[self._is_merged[histories.nodes["policy"][nodes]]]
        firsts = self._firsts_alike(nodes)
        self._backoff.note(has_paid=bool((firsts != nodes).any()))
        if self._backoff.is_resting:
            return outcome
        places = np.searchsorted(nodes, held.seats).clip(max=len(nodes) - 1)
        seats = np.where(nodes[places] == held.seats, firsts[places], held.seats)
        fewer, rows = merged(held._replace(seats=seats), rng)
        is_single = outcome.is_single[rows] & (fewer.weights == held.weights[rows])
        return outcome._replace(held=fewer, generation=outcome.generation.at(rows), is_single=is_single)

    def _firsts_alike(self, nodes: Array) -> Array:
        """The first node that is equivalent to each. Since that steps the policies, it stops if few are."""
        firsts, known, done = nodes.copy(), {}, 0  # type: ignore[var-annotated]
        while done < len(nodes) and (done < _BATCH or 2 * len(known) < done):
            batch = nodes[done : done + _BATCH]
            slots, histories = np.zeros(len(batch), np.int32), self._simulator.cache.histories
            _evaluate_all(histories, batch, slots)
            records = histories.nodes[batch]
            for node, slot, policy, step in zip(
                *(each.tolist() for each in (batch, slots, records["policy"], records["step"])), strict=True
            ):
                memory = None if slot == NONE else self._memory_key(policy, slot)
                key = node if memory is None else (policy, step, memory)
                firsts[done] = known.setdefault(key, node)
                done += 1
        return firsts

    def _memory_key(self, policy: int, slot: int) -> str | bytes | None:
        histories = self._simulator.cache.histories
        if size := histories.policies["memory_size"][policy]:
            return bytes(histories.memories[slot, :size])
        memory = self._simulator.memories[slot]
        return repr(memory) if _is_plain(memory) else None


def _is_plain(memory: Any) -> bool:
    """Whether its `repr` tells all of it."""
    if type(memory) is tuple:
        return len(memory) <= _LONGEST_MEMORY and all(map(_is_plain, memory))
    return type(memory) in _PLAIN
