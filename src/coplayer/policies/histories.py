"""The history cache as compiled code uses it: a trie with a node for each (policy, history).

A node is created unevaluated, and its policy steps only when someone asks what it would do. So a leaf or a rejected
particle costs no network step, and no step is made twice. A node keeps its outputs for good, but its large memory
sits in a slot that can be evicted and worked out again from its ancestors. Results never depend on what is cached.
"""

from typing import NamedTuple

import numpy as np

from coplayer.native.calls import ROUTINE_FIELDS, call_kernel, call_python
from coplayer.native.compiler import Array, as_int, helper, kernel, shared_helper
from coplayer.native.table import EMPTY, FIRST_KEY, copy, locate, with_value, with_values

NONE = -1

POLICY = np.dtype(
    [
        *ROUTINE_FIELDS,
        ("action_count", np.intp),
        ("is_python", np.bool_),
        ("is_greedy", np.bool_),
        ("is_costly", np.bool_),
        ("has_value", np.bool_),
        ("uses_actions", np.bool_),
        ("is_stationary", np.bool_),  # Then every history shares the first node.
    ],
    align=True,
)
NODE = np.dtype(
    [
        ("policy", np.int32),
        ("parent", np.int32),  # NONE for a first observation. Otherwise lower than the node's own index.
        ("action", np.int32),
        ("step", np.int32),
        ("slot", np.int32),  # NONE while it has no memory.
        ("best_action", np.int32),  # NONE until it is evaluated.
    ]
)
USAGE = np.dtype(
    [
        ("scratch", np.intp),  # The first nodes and slots: two an agent, for histories that are not worth caching.
        ("nodes", np.intp),
        ("slots", np.intp),  # How many have ever been handed out.
        ("free_slots", np.intp),
        ("eviction_hand", np.intp),
        ("present", np.intp),  # The real episode's step.
    ]
)
_EVICTION_TRIES = 16


class Histories(NamedTuple):
    policies: Array  # [policy] of POLICY
    nodes: Array  # [node] of NODE
    keys: Array  # [node]
    observations: Array  # [node, field]
    outputs: Array  # [node, action], and the value after the policy's last action.
    table: Array
    memories: Array  # [slot, cell]
    owners: Array  # [slot]: its node.
    free_slots: Array  # A stack.
    usage: Array  # One USAGE.


@helper
def _fill(histories: Histories, index: int, policy: int, parent: int, action: int, observation: Array) -> None:
    node = histories.nodes[index]
    node.policy, node.parent, node.action, node.best_action = policy, parent, action, NONE
    node.step = 0 if parent == NONE else histories.nodes[parent].step + 1
    node.slot = index if index < histories.usage[0].scratch else NONE
    copy(observation, histories.observations[index])


@shared_helper
def find_or_add(histories: Histories, policy: int, parent: int, action: int, observation: Array) -> int:
    """The lasting node of a history, or NONE if it is new and the cache is full."""
    key = with_value(FIRST_KEY, policy)
    if not histories.policies[policy].is_stationary:
        key = key if parent == NONE else histories.keys[parent]
        key = with_values(with_value(key, action if histories.policies[policy].uses_actions else 0), observation)
    position = locate(histories.table, histories.keys, key)
    usage = histories.usage[0]
    if histories.table[position] == EMPTY:
        if usage.nodes == len(histories.nodes):
            return NONE
        _fill(histories, usage.nodes, policy, parent, action, observation)
        histories.keys[usage.nodes] = key
        histories.table[position] = usage.nodes
        usage.nodes += 1
    return histories.table[position]  # type: ignore[no-any-return]


@helper
def follow(histories: Histories, agent: int, policy: int, parent: int, action: int, observation: Array) -> int:
    """The node of a history, valid until this agent has taken two more steps. `parent` must be evaluated, or NONE."""
    if histories.policies[policy].is_costly and not 0 <= parent < histories.usage[0].scratch:
        node = find_or_add(histories, policy, parent, action, observation)
        if node != NONE:
            return node
    node = 2 * agent + (parent == 2 * agent)
    _fill(histories, node, policy, parent, action, observation)
    return node


@helper
def _take_slot(histories: Histories, spared: int) -> int:
    usage = histories.usage[0]
    if usage.free_slots > 0:
        usage.free_slots -= 1
        return histories.free_slots[usage.free_slots]  # type: ignore[no-any-return]
    if usage.slots < len(histories.memories):
        usage.slots += 1
        return usage.slots - 1  # type: ignore[no-any-return]
    tries = 0
    while True:
        usage.eviction_hand = (usage.eviction_hand + 1) % (usage.slots - usage.scratch)
        slot = usage.scratch + usage.eviction_hand
        owner = histories.nodes[histories.owners[slot]]
        tries += 1
        # The belief's own memories are the dearest to work out again, so others go first.
        if slot != spared and (owner.step != usage.present or tries > _EVICTION_TRIES):
            owner.slot = NONE
            return slot  # type: ignore[no-any-return]


@shared_helper
def _compute(histories: Histories, target: int) -> None:
    """Step the policy along the part of this history that has no memory."""
    index = NONE
    while index != target:
        index = target
        while histories.nodes[index].parent != NONE and histories.nodes[histories.nodes[index].parent].slot == NONE:
            index = histories.nodes[index].parent
        node = histories.nodes[index]
        previous = 0 if node.parent == NONE else as_int(histories.nodes[node.parent].slot)
        if node.slot == NONE:
            node.slot = _take_slot(histories, previous)
            histories.owners[node.slot] = index

        policy, outputs, action = histories.policies[node.policy], histories.outputs[index], as_int(node.action)
        if policy.is_python:
            call_python(policy, (index, previous, action, node.slot))
        else:
            before, after = histories.memories[previous], histories.memories[node.slot]
            call_kernel(policy, (before, action, histories.observations[index], after, outputs))
        node.best_action = 0
        for candidate in range(1, policy.action_count):
            if outputs[candidate] > outputs[node.best_action]:
                node.best_action = candidate


@helper
def evaluate(histories: Histories, node: int) -> None:
    """Make the node's `outputs` and `best_action` valid."""
    if histories.nodes[node].best_action == NONE:
        _compute(histories, as_int(node))


@kernel
def record(histories: Histories, policies: Array, nodes: Array, action: int, observation: Array) -> None:
    """Extend each policy's history in `nodes` by one real step. The cache must have room."""
    for index in range(len(nodes)):
        policy, parent = as_int(policies[index]), as_int(nodes[index])
        nodes[index] = find_or_add(histories, policy, parent, action, observation)


# Marks for `compact`.
UNUSED, PAST, PRESENT = range(3)


@kernel
def compact(histories: Histories, marks: Array) -> None:
    """Keep the marked nodes, their ancestors, and the descendants of PRESENT ones. `marks` becomes the new indices."""
    nodes, usage = histories.nodes, histories.usage[0]
    for index in range(usage.scratch, usage.nodes):
        if nodes[index].parent != NONE and marks[nodes[index].parent] == PRESENT:
            marks[index] = PRESENT
    for index in range(usage.nodes - 1, usage.scratch - 1, -1):
        if marks[index] != UNUSED and nodes[index].parent != NONE:
            marks[nodes[index].parent] = PAST

    kept = usage.scratch
    for index in range(usage.scratch, usage.nodes):
        slot = nodes[index].slot
        if marks[index] == UNUSED:
            if slot != NONE:
                histories.free_slots[usage.free_slots] = slot
                usage.free_slots += 1
            continue
        nodes[kept], histories.keys[kept] = nodes[index], histories.keys[index]
        copy(histories.observations[index], histories.observations[kept])
        copy(histories.outputs[index], histories.outputs[kept])
        if nodes[kept].parent != NONE:
            nodes[kept].parent = marks[nodes[kept].parent]
        if slot != NONE:
            histories.owners[slot] = kept
        marks[index] = kept
        kept += 1
    usage.nodes = kept
