"""Describing a lane's hidden state as a row of words that means the same in every simulator and process.

A handle in an intern table or in the history cache does not: it is given out again once it is free.
"""

from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.inspection.policy_traits import memory_key
from coplayer.contracts.jit.comparing import state_coder
from coplayer.model.histories import EXACT, FUNCTION, NONE, Histories, evaluate
from coplayer.model.interface import Model
from coplayer.model.networks.vocabulary import Vocabulary
from coplayer.model.simulator import Simulator
from coplayer.model.world import FIELDS, PACKED, has_turn, latest_action
from coplayer.native.calls import call_address, call_python
from coplayer.native.compiler import Array, as_int, helper, shared_helper
from coplayer.native.references import by_reference
from coplayer.native.table import FIRST_KEY, copy, with_value, with_values
from coplayer.objects.tags import remembering, tag_of

# The first word is a hash of what the planning agent has just seen. The rest are the hidden state: a hash of the
# others' memories, their type, the steps made, and from STATE on the game's state.
SEEN, MEMORIES, TYPE, STEPS, STATE = range(5)
_TAG_WORDS = 2  # Those that `tag_of` gives.


@by_reference
class Form(NamedTuple):
    words: Array  # The latest description.
    code: int  # Of the callback that describes a Python state and observation, or 0.
    memory_code: int  # Of the one that hashes a Python policy's memory.
    type_count: int  # An out-of-model agent counts as the type that it is a noisy form of.
    is_whole: bool  # Whether it has SEEN and MEMORIES.
    is_timed: bool  # Whether it has STEPS.
    coder: int = 0  # The address of the kernel that puts a jitted game's state in a vocabulary's fields.


@helper
def _word_of(key: np.uint64) -> int:
    return as_int(key >> np.uint64(33))


@helper
def _memory_hash(histories: Histories, index: int, form: Form) -> int:
    """A hash of what the node's policy remembers. For a function, that is the observation that it is about to get."""
    node = histories.nodes[index]
    policy = histories.policies[node.policy]
    if node.memory_hash == NONE:
        if policy.kind == EXACT:
            evaluate(histories, index)
        if policy.is_python:
            call_python(form.memory_code, (index,))
        elif node.slot != NONE:
            key = with_values(FIRST_KEY, histories.memories[node.slot, : policy.memory_size].view(np.int32))
            key = with_values(key, histories.outputs[index, : policy.action_count].view(np.int32))
            node.memory_hash = _word_of(key)
    return as_int(node.memory_hash)


@shared_helper
def describe(model: Model, lane: int, form: Form, clock: int) -> None:
    """Write the lane's description into `form.words`.

    The lane must have `follow`ed. `clock` counts the planning agent's steps.
    """
    world, histories = model.world, model.histories
    words = form.words
    memories = FIRST_KEY
    words[TYPE] = world.lanes[lane].type % form.type_count
    if form.is_timed:
        words[STEPS] = world.states[lane, world.state_words] if world.has_turns else clock
    if form.coder:
        call_address(form.coder, (words, world.states[lane], words[STATE:]))
    elif world.kind == FIELDS or world.kind == PACKED:
        copy(world.states[lane][: world.state_words], words[STATE:])
    if form.is_whole:
        for agent in range(world.seats.shape[1]):
            node = as_int(NONE if agent == world.agent else world.seats[lane, agent])
            memories = with_value(memories, as_int(node >= 0))
            if node >= 0 and not histories.nodes[node].is_stationary:
                is_waiting = not has_turn(world, lane, agent)
                memories = with_value(memories, latest_action(world, lane, agent) if is_waiting else NONE)
                if not is_waiting or histories.policies[histories.nodes[node].policy].kind == EXACT:
                    memories = with_value(memories, _memory_hash(histories, node, form))
        words[MEMORIES] = _word_of(memories)
        if not world.is_weighed:
            words[SEEN] = _word_of(with_values(FIRST_KEY, world.observations[lane, world.agent]))
    if form.code:
        call_python(form.code, (lane,))


class Describer:
    """Owns a `Form` and its callbacks. With a `vocabulary`, a Python state becomes its fields, and otherwise a hash."""

    def __init__(
        self, simulator: Simulator, type_count: int, *, is_whole: bool, is_timed: bool, vocabulary: Vocabulary | None
    ) -> None:
        self._simulator = simulator
        world = simulator.world
        self._tag = remembering(tag_of)
        self._encode = remembering(vocabulary.encode if vocabulary else tag_of)
        self._reads_observation = is_whole and simulator.codes.is_interned and not world.is_weighed
        self._agent = world.agent
        self._items = simulator.states.items
        self._decode = simulator.codes.decode
        is_flat = world.kind in (FIELDS, PACKED)
        state_words = world.state_words if is_flat else _TAG_WORDS
        words = np.zeros(STATE + (len(vocabulary.sizes) if vocabulary else state_words), np.int32)
        views: list[Any] = [each.data for each in (words, world.states, world.observations)]
        self._words, self._states, self._observations = views
        self._callbacks = self._describe, self._note_memory_hash
        code, memory_code = map(id, self._callbacks)
        coder = 0
        if vocabulary and simulator.packed:
            coder = state_coder(simulator.packed.kernels.state_layout, vocabulary.fields).address
        self.form = Form(words, 0 if is_flat else code, memory_code, type_count, is_whole, is_timed, coder)

    def close(self) -> None:
        """Drop the callbacks, whose cycle would keep the states that they remember. The form must not be used again."""
        del self._callbacks

    def seen_word(self, observation: Any) -> int:
        """SEEN, for an observation of the planning agent that no lane has made."""
        if self._reads_observation:
            return int(self._tag(observation)[0])
        code = np.array(self._simulator.codes.encode(self._agent, observation), np.int32)
        with np.errstate(over="ignore"):
            return int(_word_of(with_values(FIRST_KEY, code)))

    def _describe(self, lane: int) -> None:
        self._words[STATE:] = self._encode(self._items[self._states[lane, 0]])
        if self._reads_observation:
            self._words[SEEN] = self._tag(self._decode([self._observations[lane, self._agent, 0]]))[0]

    def _note_memory_hash(self, index: int) -> None:
        simulator = self._simulator
        histories = simulator.cache.histories
        node = histories.nodes[index]
        if histories.policies[node["policy"]]["kind"] == FUNCTION:
            node["memory_hash"] = self._tag(self._decode(histories.observations[index].tolist()))[0]
        elif node["slot"] != NONE:
            policy = simulator.policies[node["policy"]].policy
            node["memory_hash"] = self._tag(memory_key(policy, simulator.memories[int(node["slot"])]))[0]
