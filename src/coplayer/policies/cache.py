"""The Python side of the history cache: it owns the arrays, grows them and frees them."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.games.game import Game
from coplayer.games.observations import ObservationCodes
from coplayer.inspection.game_traits import is_compiled_game
from coplayer.inspection.policy_calls import checked_probabilities, checked_value
from coplayer.inspection.policy_traits import has_value, is_compiled_policy
from coplayer.native.calls import compiled_routine, python_routine
from coplayer.native.compiler import Array, aligned_empty, prepare
from coplayer.native.table import grown, index_keys, new_table
from coplayer.policies.compiled import BATCH_STEP, NO_ACTION, policy_layout
from coplayer.policies.histories import NODE, NONE, POLICY, USAGE, Histories, record
from coplayer.policies.policy import Policy
from coplayer.policies.upkeep import PAST, PRESENT, adopt, compact
from coplayer.wrappers.stationary import Stationary

_FIRST_NODES = 1 << 15
_FIRST_MEMORY_BYTES = 128 << 20
_MOST_RESERVED_BYTES = 1 << 30  # A system may refuse one huge array, even if it is never touched.
_BATCH_ROWS = 72
_PYTHON_MEMORY_BYTES = 2048  # An allowance: the true size of a Python memory is unknown.


class Model(NamedTuple):
    """A policy as it is simulated."""

    policy: Policy
    action_count: int
    greedy: bool
    fewer_actions: tuple[int, ...] = ()  # The counts of the other agents that it plays.


def all_compiled(game: Game, policies: Iterable[Policy]) -> bool:
    return is_compiled_game(game) and all(map(is_compiled_policy, policies))


def steps_in_batches(model: Model) -> bool:
    policy = model.policy
    return is_compiled_policy(policy) and policy_layout(policy).batch_kernel is not None


class HistoryCache:
    """`histories` is replaced when it grows, so read it again after any method."""

    def __init__(
        self,
        models: Sequence[Model],
        codes: ObservationCodes,
        agent_count: int,
        byte_limit: float,
        *,
        lanes: int = 1,
        expected_nodes: int = 0,
    ) -> None:
        """Growing takes time, so there is room for `expected_nodes` from the start. Unused pages cost nothing."""
        compiled = [policy for policy, *_ in models if is_compiled_policy(policy)]
        self.calls_python = len(compiled) < len(models)
        layouts = [policy_layout(policy) for policy in compiled]
        batches = [layout.batch_kernel for layout in layouts]
        self._is_batch_only = lanes > 1
        sizes = [b[1] if b and self._is_batch_only else p.memory_size for p, b in zip(layouts, batches, strict=True)]
        cells = -(-max([1, *sizes]) // 16) * 16
        work_cells = max([0, *(layout.memory_size for layout in layouts if layout.batch_kernel)])
        output_count = 1 + max([0, *(model.action_count for model in models)])
        scratch = 2 * agent_count * max(1, lanes)

        slot_bytes = 4 * cells + 8 + self.calls_python * _PYTHON_MEMORY_BYTES
        node_bytes = NODE.itemsize + 4 * (codes.width + output_count) + 24
        self._slot_limit = max(scratch + 2, int(0.75 * byte_limit / slot_bytes))
        self._node_limit = scratch + max(2, int(0.25 * byte_limit / node_bytes))
        reserved_nodes = min(expected_nodes, _MOST_RESERVED_BYTES // node_bytes)
        reserved_slots = min(expected_nodes, _MOST_RESERVED_BYTES // slot_bytes)
        nodes = min(self._node_limit, scratch + max(_FIRST_NODES, reserved_nodes))
        slots = max(2, min(_FIRST_NODES, _FIRST_MEMORY_BYTES // slot_bytes), reserved_slots)
        slots = self._slot_limit if 2 * slots > self._slot_limit else min(self._slot_limit, scratch + slots)
        self.histories = Histories(
            policies=np.zeros(len(models), POLICY),
            nodes=np.empty(nodes, NODE),
            keys=np.empty(nodes, np.uint64),
            observations=np.empty((nodes, codes.width), np.int32),
            outputs=np.empty((nodes, output_count), np.float32),
            table=new_table(nodes),
            memories=aligned_empty((slots, cells), np.float32),
            owners=np.empty(slots, np.int32),
            free_slots=np.empty(slots, np.int32),
            queue=np.empty(_BATCH_ROWS, np.int32),
            steps=np.empty(_BATCH_ROWS, BATCH_STEP),
            work=aligned_empty((_BATCH_ROWS * work_cells,), np.float32),
            usage=np.zeros(1, USAGE),
        )
        self._usage = self.histories.usage[0]
        self._usage["scratch"] = scratch
        self._python = _PythonPolicies(self.histories, codes)
        self._pointed_to: list[object] = []
        for index, model in enumerate(models):
            self.histories.policies[index] = self._describe(model)
        self.clear()

    def prepare(self, *, is_threaded: bool) -> None:
        indices = np.zeros(1, np.int32)
        prepare(record, self.histories, indices, indices, 0, indices)
        prepare(compact, self.histories, indices)
        if is_threaded:
            prepare(adopt, self.histories, self.histories, indices)

    @property
    def present_step(self) -> int:
        return int(self._usage["present"])

    @property
    def node_count(self) -> int:
        return int(self._usage["nodes"])

    @property
    def is_crowded(self) -> bool:
        """Whether over half of the most nodes that are allowed are in use."""
        return 2 * self.node_count > self._node_limit

    def clear(self) -> None:
        for count in ("nodes", "slots"):
            self._usage[count] = self._usage["scratch"]
        self._usage["free_slots"] = self._usage["eviction_hand"] = self._usage["present"] = 0
        self._python.memories.clear()
        self._index()

    def make_room(self, needed_nodes: int = 0) -> None:
        """Grow what is nearly full, up to its limit. `needed_nodes` more will fit whatever the limit."""
        histories, nodes, slots = self.histories, self.node_count, int(self._usage["slots"])
        capacity = len(histories.nodes)
        if nodes + needed_nodes > capacity or (4 * nodes > 3 * capacity and capacity < self._node_limit):
            capacity = max(min(2 * max(capacity, needed_nodes), self._node_limit), 5 * (nodes + needed_nodes) // 4)
            arrays = {name: getattr(histories, name) for name in ("nodes", "keys", "observations", "outputs")}
            longer = {name: grown(array, capacity, nodes) for name, array in arrays.items()}
            self.histories = histories._replace(table=new_table(capacity), **longer)
            self._index()
        self._usage["room"] = min(capacity, max(self._node_limit, nodes + needed_nodes))
        capacity = len(histories.memories)
        if 8 * (slots - self._usage["free_slots"]) > 7 * capacity and capacity < self._slot_limit:
            # Copying needs both arrays at once, so the last growth starts from at most half of the limit.
            capacity = 2 * capacity if 4 * capacity <= self._slot_limit else self._slot_limit
            arrays = {name: getattr(histories, name) for name in ("memories", "owners", "free_slots")}
            longer = {name: grown(array, capacity, slots) for name, array in arrays.items()}
            self.histories = self.histories._replace(**longer)
        self._python.histories = self.histories

    def record(self, policies: Array, nodes: Array, action: int, observation: Array) -> None:
        """Extend each policy's history in `nodes`, in place, by one real step."""
        self.make_room(len(nodes))
        record(self.histories, policies, nodes, action, observation)

    def keep_only(self, present: Sequence[Array], past: Sequence[Array], step: int) -> None:
        """Free what these arrays of nodes cannot reach, and renumber them in place. `present` ones keep descendants."""
        marks = self._marked(present, past)
        already_free = int(self._usage["free_slots"])
        compact(self.histories, marks)
        marks[NONE] = NONE
        for nodes in (*present, *past):
            nodes[...] = marks[nodes]
        if self._python.memories:
            for slot in self.histories.free_slots[already_free : self._usage["free_slots"]].tolist():
                self._python.memories.pop(slot, None)
        self._usage["present"] = step
        self._index()

    def adopt(self, source: "HistoryCache", present: Sequence[Array]) -> list[Array]:
        """Take in these arrays of nodes from a cache of the same models, and return them as nodes of this one."""
        if self.is_crowded:
            self.clear()
        self.make_room(source.node_count)
        marks = source._marked(present, [])
        adopt(source.histories, self.histories, marks)
        marks[NONE] = NONE
        return [marks[nodes] for nodes in present]

    def _marked(self, present: Sequence[Array], past: Sequence[Array]) -> Array:
        marks = np.zeros(self.node_count + 1, np.int32)  # The extra entry is where NONE points.
        for mark, arrays in ((PAST, past), (PRESENT, present)):
            for nodes in arrays:
                marks[nodes] = mark
        return marks

    def _index(self) -> None:
        index_keys(self.histories.table, self.histories.keys, int(self._usage["scratch"]), self.node_count)

    def _describe(self, model: Model) -> tuple[Any, ...]:
        policy, action_count, greedy, _ = model
        if is_compiled_policy(policy):
            floats, integers = np.zeros(1, np.float32), np.zeros(1, np.int32)
            layout = policy_layout(policy)
            kernel, constants = type(policy).advance_kernel, layout.constants
            routine = compiled_routine(kernel, constants, floats, 0, integers, floats, floats)
            self._pointed_to.append(constants)
            batch_code, histories = 0, self.histories
            if batch := layout.batch_kernel:
                arrays = histories.steps, histories.observations, histories.memories, histories.outputs, histories.work
                batch_code = compiled_routine(batch[0], constants, *arrays)[0]
            is_batch_only = bool(batch) and self._is_batch_only
            traits = is_batch_only, False, greedy, layout.is_costly, has_value(policy), layout.uses_actions
            return *routine, batch_code, layout.action_count, *traits, isinstance(policy, Stationary)
        callback: Callable[..., None] = functools.partial(self._python.step, model, has_value(policy))
        self._pointed_to.append(callback)
        return *python_routine(callback), 0, action_count, False, True, greedy, True, has_value(policy), True, False


class _PythonPolicies:
    """The callback for plain Python policies, whose memories wait here by slot."""

    def __init__(self, histories: Histories, codes: ObservationCodes) -> None:
        self.histories, self._decode = histories, codes.decode
        self.memories: dict[int, Any] = {}

    def step(self, model: Model, has_value: bool, node: int, previous: int, action: int, slot: int) -> None:
        policy, action_count, _, fewer_actions = model
        observation = self._decode(self.histories.observations[node].tolist())
        if action == NO_ACTION:
            memory = policy.start(observation)
        else:
            memory = policy.advance(self.memories[previous], action, observation)
        self.memories[slot] = memory
        outputs = checked_probabilities(policy, memory, action_count, fewer_actions)
        outputs.append(checked_value(policy, memory) if has_value else 0.0)
        self.histories.outputs[node, : action_count + 1] = outputs
