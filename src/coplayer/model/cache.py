"""The Python side of the history cache: it owns the arrays, grows them and frees them."""

from collections.abc import Sequence

import numpy as np

from coplayer.contracts.compiled_policy import BATCH_STEP
from coplayer.model.histories import BOT, NODE, POLICY, USAGE, Histories
from coplayer.model.policy_table import PolicyTable
from coplayer.model.upkeep import ANCHOR_DIVISOR, PAST, PRESENT, adopt, compact
from coplayer.model.world import World
from coplayer.native.compiler import Array, aligned_empty, prepare
from coplayer.native.table import grown, index_keys, new_table

_FIRST_NODES = 1 << 15  # A short search then never has to grow the arrays.
_FIRST_MEMORY_BYTES = 128 << 20  # With large memories, there are fewer slots at first.
_MOST_RESERVED_BYTES = 1 << 30  # A system may refuse one huge array, even if it is never touched.
_BATCH_ROWS = 72  # Twelve whole tiles of a matrix product.
_SLOT_INDEX_BYTES = 8  # Its owner, and its place among the free slots.
_NODE_INDEX_BYTES = 24  # Its key, and up to four places in the hash table.
_MEMORY_SHARE = 0.75  # Of the bytes. A memory is far larger than its node, but can be evicted.
_PYTHON_MEMORY_BYTES = 2048  # An allowance: the true size of a Python memory is unknown.


class HistoryCache:
    """Owns the arrays of the history cache.

    `histories` is replaced when it grows, so read it again after any method.
    """

    def __init__(self, table: PolicyTable, world: World, byte_limit: float, expected_nodes: int) -> None:
        """Make room for `expected_nodes` from the start, since growing takes time and unused pages cost nothing."""
        self._python = table.python
        self._may_anchor = False
        words, numbers = world.observations.shape[2], world.numbers.shape[2]
        scratch = 2 * world.seats.size
        batch_rows = _BATCH_ROWS if table.work_cells else max(_BATCH_ROWS, world.seats.size)

        slot_bytes = 4 * table.memory_cells + _SLOT_INDEX_BYTES + table.calls_python * _PYTHON_MEMORY_BYTES
        node_bytes = NODE.itemsize + 4 * (words + table.output_count) + 8 * numbers + _NODE_INDEX_BYTES
        self._slot_limit = max(scratch + 2, int(_MEMORY_SHARE * byte_limit / slot_bytes))
        self._node_limit = scratch + max(2, int((1 - _MEMORY_SHARE) * byte_limit / node_bytes))
        reserved_nodes = min(expected_nodes, _MOST_RESERVED_BYTES // node_bytes)
        reserved_slots = min(expected_nodes, _MOST_RESERVED_BYTES // slot_bytes)
        nodes = min(self._node_limit, scratch + max(_FIRST_NODES, reserved_nodes))
        slots = max(2, min(_FIRST_NODES, _FIRST_MEMORY_BYTES // slot_bytes), reserved_slots)
        slots = self._slot_limit if 2 * slots > self._slot_limit else min(self._slot_limit, scratch + slots)
        self.histories = Histories(
            policies=np.zeros(table.count, POLICY),
            nodes=np.empty(nodes, NODE),
            keys=np.empty(nodes, np.uint64),
            observations=np.empty((nodes, words), np.int32),
            numbers=np.empty((nodes, numbers)),
            outputs=np.empty((nodes, table.output_count), np.float32),
            table=new_table(nodes),
            memories=aligned_empty((slots, table.memory_cells), np.float32),
            owners=np.empty(slots, np.int32),
            free_slots=np.empty(slots, np.int32),
            queue=np.empty(batch_rows, np.int32),
            steps=np.empty(batch_rows, BATCH_STEP),
            work=aligned_empty((batch_rows * table.work_cells,), np.float32),
            usage=np.zeros(1, USAGE),
        )
        self._usage = self.histories.usage[0]
        self._usage["scratch"] = scratch
        self._python.histories = self.histories
        table.fill(self.histories)
        self._first_policies = self.histories.policies.copy()
        self.clear()

    def prepare(self, *, is_threaded: bool) -> None:
        self._may_anchor = not is_threaded  # Another thread takes over a history by its whole way.
        prepare(compact, self.histories, self.histories.owners, True)
        if is_threaded:
            prepare(adopt, self.histories, self.histories, self.histories.owners)

    @property
    def node_count(self) -> int:
        return int(self._usage["nodes"])

    @property
    def is_crowded(self) -> bool:
        """Whether over half of the most nodes that are allowed are in use."""
        return 2 * self.node_count > self._node_limit

    def observations(self) -> Array:
        return self.histories.observations[self._usage["scratch"] : self.node_count]

    def clear(self) -> None:
        for count in ("nodes", "slots"):
            self._usage[count] = self._usage["scratch"]
        self._usage["free_slots"] = self._usage["eviction_hand"] = self._usage["present"] = 0
        self.histories.policies[:] = self._first_policies
        self._python.clear()
        self._index()

    def make_room(self, needed_nodes: int = 0) -> None:
        """Grow what is nearly full, up to its limit. `needed_nodes` more will fit whatever the limit."""
        histories = self.histories
        _, nodes, _, slots, free_slots, *_ = self._usage.item()  # Reading each field by name is slow.
        capacity = len(histories.nodes)
        if nodes + needed_nodes > capacity or (4 * nodes > 3 * capacity and capacity < self._node_limit):
            capacity = max(min(2 * max(capacity, needed_nodes), self._node_limit), 5 * (nodes + needed_nodes) // 4)
            names = "nodes", "keys", "observations", "numbers", "outputs"
            longer = {name: grown(getattr(histories, name), capacity, nodes) for name in names}
            self.histories = histories._replace(table=new_table(capacity), **longer)
            self._index()
        self._usage["room"] = min(capacity, max(self._node_limit, nodes + needed_nodes))
        capacity = len(histories.memories)
        if 8 * (slots - free_slots) > 7 * capacity and capacity < self._slot_limit:
            # Copying needs both arrays at once, so the last growth starts from at most half of the limit.
            capacity = 2 * capacity if 4 * capacity <= self._slot_limit else self._slot_limit
            arrays = {name: getattr(histories, name) for name in ("memories", "owners", "free_slots")}
            longer = {name: grown(array, capacity, slots) for name, array in arrays.items()}
            self.histories = self.histories._replace(**longer)
        self._python.histories = self.histories

    def keep_only(self, present: Sequence[Array], past: Sequence[Array], step: int) -> None:
        """Free all but these arrays of nodes and their ancestors, and renumber them in place.

        `present` ones keep descendants.
        """
        marks = _marked(self.node_count, present, past)
        already_free = int(self._usage["free_slots"])
        compact(self.histories, marks, self._may_anchor)
        self._python.followers.keep_only(self.histories.keys[self._usage["scratch"] : self.node_count])
        for seats in (*present, *past):
            seats[...] = _renumbered(seats, marks)
        if self._python.memories:
            for slot in self.histories.free_slots[already_free : self._usage["free_slots"]].tolist():
                self._python.memories.pop(slot, None)
        if len(self._python.bots.snapshots):
            nodes = self.histories.nodes[self._usage["scratch"] : self.node_count]
            self._python.bots.keep_only(nodes["action"][self.histories.policies["kind"][nodes["policy"]] == BOT])
        self._usage["present"] = step
        self._index()

    def adopt(self, source: "HistoryCache", present: Sequence[Array]) -> list[Array]:
        """Take in these arrays of nodes from a cache of the same policies, and return them as nodes of this one."""
        if self.is_crowded:
            self.clear()
        self.make_room(source.node_count)
        marks = _marked(source.node_count, present, [])
        adopt(source.histories, self.histories, marks)
        return [_renumbered(seats, marks) for seats in present]

    def append(self, nodes: Array, keys: Array, observations: Array, numbers: Array) -> None:
        """Add nodes that have no memory yet."""
        self.make_room(len(nodes))
        rows = slice(self.node_count, self.node_count + len(nodes))
        histories = self.histories
        histories.nodes[rows] = nodes
        histories.keys[rows] = keys
        histories.observations[rows] = observations
        histories.numbers[rows] = numbers
        self._usage["nodes"] += len(nodes)
        self._index()

    @property
    def most_anchors(self) -> int:
        return int(self._slot_limit - self._usage["scratch"]) // ANCHOR_DIVISOR * self._may_anchor

    def anchor(self, node: int, cells: Array, outputs: Array) -> int:
        """Give a node that has no past its memory, before any slot has been freed. Returns its slot."""
        self.make_room()
        histories = self.histories
        slot = int(self._usage["slots"])
        self._usage["slots"] += 1
        record = histories.nodes[node]
        width = min(len(cells), histories.memories.shape[1])
        histories.memories[slot] = 0
        histories.memories[slot, :width] = cells[:width]
        histories.owners[slot] = node
        histories.outputs[node] = outputs
        record["slot"] = slot
        record["is_anchor"] = True
        record["best_action"] = outputs[: histories.policies["action_count"][record["policy"]]].argmax()
        return slot

    def _index(self) -> None:
        index_keys(self.histories.table, self.histories.keys, int(self._usage["scratch"]), self.node_count)


def _marked(node_count: int, present: Sequence[Array], past: Sequence[Array]) -> Array:
    marks = np.zeros(node_count, np.int32)
    for mark, arrays in ((PAST, past), (PRESENT, present)):
        for seats in arrays:
            marks.put(seats, mark, mode="clip")  # A seat without a node marks a scratch one, which is never read.
    return marks


def _renumbered(seats: Array, numbers: Array) -> Array:
    return np.where(seats < 0, seats, numbers.take(seats, mode="clip"))
