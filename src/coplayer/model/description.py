"""Describing a lane's hidden state as a row of words that means the same in every simulator and process.

A handle on a shelf or in the history cache does not: it is given out again once it is free.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.inspection.policy_traits import memory_key
from coplayer.model.histories import EXACT, FUNCTION, NONE, evaluate
from coplayer.model.interface import Model
from coplayer.model.simulator import Simulator
from coplayer.model.world import CLOCK, FIELDS, has_turn, latest_action
from coplayer.native.calls import call_python
from coplayer.native.compiler import Array, as_int, helper
from coplayer.native.table import FIRST_KEY, copy, with_value, with_values
from coplayer.networks.vocabulary import Vocabulary
from coplayer.support.values import frozen, parts, rough_size

# The first word is a hash of what the planning agent has just seen. The rest are the hidden state: a hash of the
# others' memories, their type, the steps made, and from STATE on the game's state.
SEEN, MINDS, TYPE, STEPS, STATE = range(5)
_TAG_WORDS = 2
_MEMO_BYTES, _MEASURED = 20e6, 64


class Form(NamedTuple):
    words: Array  # The latest description.
    code: int  # Of the callback that writes what only Python can read, or 0.
    type_count: int  # A stranger counts as the type that it strays from.
    is_whole: bool  # Whether it has SEEN and MINDS.
    is_timed: bool  # Whether it has STEPS.


@helper
def describe(model: Model, lane: int, form: Form, clock: int) -> None:
    """The lane must have `follow`ed. `clock` counts the planning agent's steps."""
    world, histories = model
    words, minds = form.words, FIRST_KEY
    words[TYPE] = world.lanes[lane].type % form.type_count
    if form.is_timed:
        words[STEPS] = world.states[lane, CLOCK] if world.has_turns else clock
    if world.kind == FIELDS:
        copy(world.states[lane], words[STATE:])
    if form.is_whole:
        for agent in range(world.seats.shape[1]):
            index = as_int(world.seats[lane, agent])
            minds = with_value(minds, agent != world.agent and index >= 0)
            if agent != world.agent and index >= 0 and not histories.nodes[index].is_stationary:
                node = histories.nodes[index]
                policy = histories.policies[node.policy]
                if policy.kind == EXACT:
                    evaluate(histories, index)
                    minds = with_value(minds, NONE if has_turn(world, lane, agent) else latest_action(world, lane, agent))
                if not policy.is_python and node.slot != NONE:
                    minds = with_values(minds, histories.memories[node.slot, : policy.memory_size].view(np.int32))
                    minds = with_values(minds, histories.outputs[index, : policy.action_count].view(np.int32))
        words[MINDS] = as_int(minds >> np.uint64(33))
        if not world.is_weighed:
            words[SEEN] = as_int(with_values(FIRST_KEY, world.observations[lane, world.agent]) >> np.uint64(33))
    if form.code:
        call_python(form.code, (lane,))


class _Memo:
    """Remembers a slow function's latest answers."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self._function, self._item_bytes = function, 0
        self._answers: dict[Hashable, Any] = {}

    def __call__(self, value: Any) -> Any:
        key = frozen(value)
        if (answer := self._answers.get(key)) is None:
            if len(self._answers) % _MEASURED == 0:
                self._item_bytes = 200 + 2 * rough_size(key)
            if len(self._answers) * self._item_bytes > _MEMO_BYTES:
                self._answers.clear()
            answer = self._answers[key] = self._function(value)
        return answer


def _tag(value: Any) -> tuple[int, int]:
    """Python's own hash of a string differs between processes."""
    number = int.from_bytes(hashlib.blake2b(ascii(list(parts(value))).encode(), digest_size=8).digest())
    return number >> 33, number & (2**31 - 1)


class Describer:
    """With a `vocabulary`, a Python state becomes its fields. Otherwise it becomes a hash."""

    def __init__(
        self, simulator: Simulator, type_count: int, *, is_whole: bool, is_timed: bool, vocabulary: Vocabulary | None
    ) -> None:
        self._simulator, world = simulator, simulator.world
        self._tag = _Memo(_tag)
        self._encode: Callable[[Any], Sequence[int]] = _Memo(vocabulary.encode) if vocabulary else self._tag
        self._reads_state, self._is_whole = world.kind != FIELDS, is_whole
        self._reads_observation = is_whole and simulator.codes.is_shelved and not world.is_weighed
        policies = simulator.cache.histories.policies
        self._python_policies = {
            index: (int(policies[index]["kind"]), each.policy)
            for index, each in enumerate(simulator.policies)
            if is_whole and policies[index]["is_python"]
        }
        self._others = [agent for agent in range(world.seats.shape[1]) if agent != world.agent]
        state_words = world.states.shape[1] if world.kind == FIELDS else _TAG_WORDS
        words = np.zeros(STATE + (len(vocabulary.sizes) if vocabulary else state_words), np.int32)
        views: list[Any] = [array.data for array in (words, world.states, world.observations, world.seats)]
        self._words, self._states, self._observations, self._seats = views
        self._callback = self._describe
        code = id(self._callback) if self._reads_state or self._python_policies else 0
        self.form = Form(words, code, type_count, is_whole, is_timed)

    def _describe(self, lane: int) -> None:
        simulator, words = self._simulator, self._words
        if self._reads_state:
            for place, word in enumerate(self._encode(simulator.states.items[self._states[lane, 0]]), STATE):
                words[place] = word
        if self._reads_observation:
            seen = simulator.codes.decode([self._observations[lane, simulator.world.agent, 0]])
            words[SEEN] = self._tag(seen)[0]
        for agent in self._others if self._python_policies else ():
            if (node := self._seats[lane, agent]) >= 0:
                words[MINDS] = (31 * words[MINDS] + self._mind(node)) % 2**31

    def _mind(self, node: int) -> int:
        simulator = self._simulator
        histories = simulator.cache.histories
        record = histories.nodes[node]
        kind, policy = self._python_policies.get(int(record["policy"]), (None, None))
        if kind == FUNCTION:
            code = histories.observations[node].tolist()
            return 0 if code[0] == NONE else int(self._tag(simulator.codes.decode(code))[0])
        if kind == EXACT and policy and record["slot"] != NONE:
            return int(self._tag(memory_key(policy, simulator.memories[int(record["slot"])]))[0])
        return 0
