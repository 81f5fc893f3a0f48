"""Asking many different policies at once inside a compiled loop, each only about its own seats.

A seat is one agent in one row. Agents with the same observations and actions have one role, and their seats are pooled.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coplayer.adapters.jax.layouts import block_of
from coplayer.adapters.jax.networks import Network
from coplayer.adapters.jax.policy import Memory
from coplayer.native.compiler import Array

_BLOCK = 32  # Seats that go through one set of weights together. Fewer multiply slowly, and more are padded more.
_MOST_GATHERED_BYTES = 1024  # With parameters this small, each seat gets its own copy, and there are no blocks.


class Member(NamedTuple):
    """One of the policies that share a network."""

    policy: int
    arrays: Sequence[Any]
    first_memory: bytes


class Answers(NamedTuple):
    """What the policies say, for each seat of a role."""

    logits: Any
    values: Any


class Assignment(NamedTuple):
    """Which seats a network serves in one call, and what they remember at the start."""

    memories: Any  # [seat, byte]
    members: Any  # [seat], or -1.
    places: Any  # [seat]: where it is among the blocks.
    blocks: Any  # [block, place]: seats of one member.
    block_count: Any


class Stack:
    """The policies of one role that share a network, with their parameters stacked."""

    def __init__(self, network: Network, members: Sequence[Member], policy_count: int, seat_count: int) -> None:
        self.network = network
        self._first_memories = [member.first_memory for member in members]
        self._member_of = np.full(policy_count, -1, np.int32)
        self._member_of[[member.policy for member in members]] = range(len(members))
        self.arrays = [jnp.stack(column) for column in zip(*(member.arrays for member in members), strict=True)]
        self._has_blocks = sum(array.nbytes for array in members[0].arrays) > _MOST_GATHERED_BYTES
        self._block = min(_BLOCK, seat_count)
        self._most_blocks = (seat_count // self._block + min(len(members), seat_count)) * self._has_blocks

    def assign(self, policies: Array, sources: Array, recall: Any) -> Assignment:
        """Assign the seats, which have these policies. `recall(source)` gives a `Memory`, or None at first."""
        members = self._member_of[policies]
        served = np.flatnonzero(members >= 0)
        memories = np.zeros((len(members), self.network.memory.size), np.uint8)
        if memories.size and len(served):
            distinct, firsts, inverse = np.unique(sources[served], return_index=True, return_inverse=True)
            pairs = zip(distinct.tolist(), members[served[firsts]].tolist(), strict=True)
            memories[served] = block_of([self._row(member, recall(source)) for source, member in pairs])[inverse]
        places = np.zeros(len(members), np.int32)
        blocks = np.zeros((self._most_blocks, self._block), np.int32)
        count = 0
        for member in np.unique(members[served]).tolist() if self._has_blocks else ():
            seats = np.flatnonzero(members == member)
            used = -(-len(seats) // self._block)
            places[seats] = count * self._block + np.arange(len(seats))
            blocks[count : count + used] = np.resize(seats, (used, self._block))  # They repeat to fill the last block.
            count += used
        return Assignment(memories, members, places, blocks, np.int32(count))

    def ask(self, arrays: Any, assignment: Assignment, memories: Any, inputs: Any, answers: Answers) -> Any:
        """While tracing: the answers with those of its seats filled in, and the seats' next memories."""
        is_served = assignment.members >= 0

        def served() -> Any:
            apply = self._in_blocks if self._has_blocks else self._all_at_once
            logits, later, values = apply(arrays, assignment, memories, inputs)
            return where(is_served, Answers(logits, values), answers), later

        return jax.lax.cond(is_served.any(), served, lambda: (answers, memories))

    def _row(self, member: int, memory: Memory | None) -> bytes:
        return self._first_memories[member] if memory is None else memory.row

    def _all_at_once(self, arrays: Any, assignment: Assignment, memories: Any, inputs: Any) -> Any:
        own = [array[jnp.maximum(assignment.members, 0)] for array in arrays]
        return jax.vmap(self.network.apply)(own, memories, *inputs)

    def _in_blocks(self, arrays: Any, assignment: Assignment, memories: Any, inputs: Any) -> Any:
        def answer(block: Any) -> Any:
            seats = assignment.blocks[block]
            weights = [array[assignment.members[seats[0]]] if len(array) > 1 else array[0] for array in arrays]
            given = jax.tree.map(lambda each: each.at[seats].get(mode="promise_in_bounds"), (memories, *inputs))
            return jax.vmap(lambda *row: self.network.apply(weights, *row))(*given)

        def fill(block: Any, results: Any) -> Any:
            return jax.tree.map(
                lambda whole, part: jax.lax.dynamic_update_index_in_dim(whole, part, block, 0), results, answer(block)
            )

        empty = jax.tree.map(
            lambda each: jnp.zeros((self._most_blocks, *each.shape), each.dtype), jax.eval_shape(answer, 0)
        )
        results = jax.lax.fori_loop(0, assignment.block_count, fill, empty)
        return jax.tree.map(lambda each: each.reshape(-1, *each.shape[2:])[assignment.places], results)


def where(condition: Any, first: Any, second: Any) -> Any:
    """While tracing: for each row of two pytrees, the first's if the condition [row] holds."""
    return jax.tree.map(lambda a, b: jnp.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second)
