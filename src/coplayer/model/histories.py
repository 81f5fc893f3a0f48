"""The history cache as compiled code uses it: a trie with a node for each (policy, history).

A node is created unevaluated, and its policy steps only when someone asks what it would do. So a leaf or a rejected
particle costs no network step, and no step is made twice. A node keeps its outputs for good, but its large memory
sits in a slot that can be evicted and worked out again from its ancestors. Evicting changes no result.

A seat holds the node of an agent's history, or NONE once the agent is done, or `unborn(policy)` before its first turn.
"""

from math import nan
from typing import Any, NamedTuple

import numpy as np

from coplayer.native.calls import ROUTINE_FIELDS, call_kernel, call_other_kernel, call_python
from coplayer.native.compiler import Array, as_int, helper, rarely, shared_helper
from coplayer.native.references import by_reference
from coplayer.native.table import EMPTY, FIRST_KEY, copy, locate, with_value, with_values

NONE = -1
LIVE = -2  # In place of a snapshot of a bot's agent: the copy that the seat already has.
# What a node of a policy stands for: a history with fixed outputs, or an observation that is put to a function, or a
# snapshot of a bot's agent and the observation that it is about to get. The last two may answer anew each time.
EXACT, FUNCTION, BOT = range(3)

POLICY = np.dtype(
    [
        *ROUTINE_FIELDS,
        ("batch_code", np.intp),  # The code that makes many of its steps at once, or 0.
        ("act_code", np.intp),  # The code that draws a continuous action, or 0.
        ("freeze_code", np.intp),  # The code that takes a snapshot of a bot's agent, or 0.
        ("watch_code", np.intp),  # The code that is called before and after a function is watched for draws, or 0.
        ("follower_code", np.intp),  # The code that may replace a lasting node's outputs by a bot's answer, or 0.
        ("batch_owner", np.intp),  # The first policy with the same weights. Their steps share batches.
        ("kind", np.intp),
        ("demand", np.intp),  # How many seats wait for it. Zero between batches.
        ("action_count", np.intp),
        ("memory_size", np.intp),  # The cells of a slot that a compiled policy with discrete actions uses.
        ("first_member", np.intp),  # For a jitted family, the code of the first member of its pool.
        ("rounding", np.float64),  # The typical error in its log odds, if its weights have been quantised.
        ("exploration", np.float64),  # The probability that a greedy policy takes a random legal action instead.
        ("is_batch_only", np.bool_),  # Then lanes wait for it, and its slots have no room for a single step.
        ("is_python", np.bool_),
        ("is_jitted", np.bool_),
        ("is_reactive", np.bool_),  # Whether only its latest observation counts.
        ("is_greedy", np.bool_),
        ("is_costly", np.bool_),
        ("is_cheap", np.bool_),  # Whether it is compiled, has discrete actions, and is not costly.
        ("has_value", np.bool_),
        ("uses_actions", np.bool_),
        ("is_stationary", np.bool_),  # Then every history shares the first node.
        ("varies", np.bool_),  # Whether it may answer one node in two ways. A function must be seen to, or to draw.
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
        ("uses", np.int32),  # Of a sampled policy's node.
        ("answers", np.int32),  # How many of a function's answers its outputs are the mean of.
        ("memory_hash", np.int32),  # Of what its policy remembers, or NONE until a description needs it.
        ("is_stationary", np.bool_),
        ("is_anchor", np.bool_),  # Whether its ancestors have been freed, so that its memory must stay.
    ],
    align=True,
)
USAGE = np.dtype(
    [
        ("scratch", np.intp),  # The first nodes and slots: two a seat, for histories that are not worth caching.
        ("nodes", np.intp),
        ("room", np.intp),  # How many nodes there may be. The arrays can be longer, by an amount that timing decides.
        ("slots", np.intp),  # How many have ever been handed out.
        ("free_slots", np.intp),
        ("eviction_hand", np.intp),
        ("present", np.intp),  # The real episode's step.
    ]
)
_EVICTION_TRIES = 16  # After so many of the belief's own memories, one of those goes.


@by_reference
class Histories(NamedTuple):
    policies: Array  # [policy] of POLICY
    nodes: Array  # [node] of NODE
    keys: Array  # [node]
    observations: Array  # [node, field]
    numbers: Array  # [node, number]: the action that led to it, if that is continuous.
    outputs: Array  # [node, action], and the value after the policy's last action.
    table: Array
    memories: Array  # [slot, cell]
    owners: Array  # [slot]: its node, or NONE.
    free_slots: Array  # A stack.
    queue: Array  # [row]: the nodes that wait for a batch.
    steps: Array  # [row] of BATCH_STEP
    work: Array  # For a batch kernel.
    usage: Array  # One USAGE.


@helper
def unborn(policy: Any) -> Any:
    """The seat of an agent that has had no turn. This is its own inverse, and takes arrays too. NONE stays NONE."""
    return -2 - policy


@helper
def policy_of(histories: Histories, seat: int) -> int:
    return as_int(unborn(seat) if seat < 0 else histories.nodes[seat].policy)


@helper
def fill_node(histories: Histories, index: int, policy: int, parent: int, action: int, observation: Array) -> None:
    node = histories.nodes[index]
    node.policy = policy
    node.parent = parent
    node.action = action
    node.best_action = NONE
    node.step = 0 if parent == NONE else histories.nodes[parent].step + 1
    node.slot = index if index < histories.usage[0].scratch else NONE
    node.uses = 0
    node.answers = 0
    node.memory_hash = NONE
    node.is_anchor = False
    node.is_stationary = histories.policies[policy].is_stationary
    copy(observation, histories.observations[index])


@helper
def find_or_add(histories: Histories, policy: int, parent: int, action: int, observation: Array) -> int:
    """The lasting node of a history, or NONE if it is new and the cache is full."""
    key = with_value(FIRST_KEY, policy)
    if not histories.policies[policy].is_stationary:
        key = key if parent == NONE else histories.keys[parent]
        key = with_values(with_value(key, action if histories.policies[policy].uses_actions else 0), observation)
    position = locate(histories.table, histories.keys, key)
    if rarely(histories.table[position] == EMPTY) and histories.usage[0].nodes < histories.usage[0].room:
        _add(histories, policy, parent, action, observation)
        histories.keys[histories.usage[0].nodes - 1] = key
        histories.table[position] = histories.usage[0].nodes - 1
    return as_int(histories.table[position])


@shared_helper
def _add(histories: Histories, policy: int, parent: int, action: int, observation: Array) -> None:
    fill_node(histories, histories.usage[0].nodes, policy, parent, action, observation)
    histories.usage[0].nodes += 1


@helper
def release_slot(histories: Histories, slot: int) -> None:
    usage = histories.usage[0]
    histories.owners[slot] = NONE
    histories.free_slots[usage.free_slots] = slot
    usage.free_slots += 1


@shared_helper
def evict(histories: Histories, spared: int) -> None:
    """Free one slot other than `spared`. There must be one in use."""
    usage = histories.usage[0]
    tries = 0
    while True:
        usage.eviction_hand = (usage.eviction_hand + 1) % (usage.slots - usage.scratch)
        slot = usage.scratch + usage.eviction_hand
        if slot != spared and histories.owners[slot] != NONE:
            owner = histories.nodes[histories.owners[slot]]
            tries += 1
            # The belief's own memories are the dearest to work out again, so others go first.
            if (owner.step != usage.present or tries > _EVICTION_TRIES) and not owner.is_anchor:
                owner.slot = NONE
                if histories.policies[owner.policy].act_code:  # It acts on its memory, not on its outputs.
                    owner.best_action = NONE
                release_slot(histories, slot)
                return


@helper
def assign_slot(histories: Histories, index: int) -> int:
    """Give the node a slot if it has none. Returns its parent's slot, or NONE."""
    node = histories.nodes[index]
    usage = histories.usage[0]
    previous = as_int(NONE if node.parent == NONE else histories.nodes[node.parent].slot)
    if node.slot == NONE:
        if usage.free_slots == 0 and usage.slots < len(histories.memories):
            node.slot = usage.slots
            usage.slots += 1
        else:
            if usage.free_slots == 0:
                evict(histories, previous)
            usage.free_slots -= 1
            node.slot = histories.free_slots[usage.free_slots]
        histories.owners[node.slot] = index
    return previous


@helper
def first_missing(histories: Histories, index: int) -> int:
    """The earliest node of this history that must be stepped before it can be."""
    while histories.nodes[index].parent != NONE and histories.nodes[histories.nodes[index].parent].slot == NONE:
        index = as_int(histories.nodes[index].parent)
    return index


@helper
def _note_best_action(histories: Histories, index: int) -> None:
    node, outputs = histories.nodes[index], histories.outputs[index]
    node.best_action = 0
    for candidate in range(1, histories.policies[node.policy].action_count):
        if outputs[candidate] > outputs[node.best_action]:
            node.best_action = candidate


@shared_helper
def run_batch(histories: Histories, rows: int) -> None:
    """Make the first `rows` of `steps`, which are all of one policy."""
    steps = histories.steps[:rows]
    policy = histories.policies[histories.nodes[steps[0].node].policy]
    for row in range(rows):
        steps[row].action = histories.nodes[steps[row].node].action
    if policy.is_python:
        call_python(policy.batch_code, (rows,))
    else:
        arguments = steps, histories.observations, histories.memories, histories.outputs, histories.work
        call_other_kernel(policy.batch_code, policy, arguments)
    for row in range(rows):
        _note_best_action(histories, steps[row].node)


@helper
def _advance(histories: Histories, index: int, previous: int) -> None:
    node = histories.nodes[index]
    memories = histories.memories
    inputs = memories[max(previous, 0)], as_int(node.action), histories.observations[index]
    call_kernel(histories.policies[node.policy], (*inputs, memories[node.slot], histories.outputs[index]))


@helper
def _advance_floats(histories: Histories, index: int, previous: int) -> None:
    """Step a policy with continuous actions. A hand-written kernel changes its memory in place."""
    node = histories.nodes[index]
    policy = histories.policies[node.policy]
    memory = histories.memories[node.slot]
    numbers = histories.numbers[index]
    if policy.is_jitted:
        inputs = histories.memories[max(previous, 0)], as_int(node.action), histories.observations[index]
        call_kernel(policy, (*inputs, memory, histories.outputs[index], numbers))
        return
    if previous == NONE:
        memory[:] = 0
        numbers[:] = nan
    else:
        copy(histories.memories[previous], memory)
    observation = histories.observations[index].view(np.float64)
    call_kernel(policy, (memory.view(np.float64), numbers[: policy.action_count], observation))


@shared_helper
def _compute(histories: Histories, target: int) -> None:
    """Step the policy along the part of this history that has no memory."""
    index = NONE
    while index != target:
        index = first_missing(histories, target)
        node = histories.nodes[index]
        previous = assign_slot(histories, index)
        policy = histories.policies[node.policy]
        if policy.is_python:
            call_python(policy.code, (index, previous, as_int(node.action), node.slot))
        elif policy.act_code:
            _advance_floats(histories, index, previous)
        elif policy.is_batch_only:
            step = histories.steps[0]
            step.node = index
            step.previous = previous
            step.slot = node.slot
            run_batch(histories, as_int(1))
        else:
            _advance(histories, index, previous)
        if policy.follower_code and index >= histories.usage[0].scratch:
            call_python(policy.follower_code, (index,))
        _note_best_action(histories, index)


@helper
def evaluate(histories: Histories, node: int) -> None:
    """Make the node's `outputs` and `best_action` valid."""
    record = histories.nodes[node]
    if record.best_action != NONE:
        return
    if 0 <= record.parent < histories.usage[0].scratch and histories.policies[record.policy].is_cheap:
        _advance(histories, as_int(node), as_int(record.parent))  # A call to `_compute` would cost more than the step.
        _note_best_action(histories, as_int(node))
    else:
        _compute(histories, as_int(node))
