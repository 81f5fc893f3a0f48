"""The trace of one step: all that is random in it, so that one part can be changed while the rest stay.

A step is random through words, which are the bits that a game draws, and through choices. A choice is the outcome of a
draw whose probabilities are stated: another agent's action, or a chance node of the game.
"""

import ctypes
import functools
import itertools
from collections.abc import Sequence
from math import inf, log
from typing import Any, NamedTuple

import numba
import numpy as np

from coplayer.native.calls import entry_point, words_at
from coplayer.native.compiler import Array, as_int, c_function, helper, kernel
from coplayer.native.fast_generator import FastGenerator
from coplayer.native.outcomes import (
    CHANCE_SCALE,
    CHANCES,
    MADE,
    MOST_OUTCOMES,
    MOST_WORDS,
    OFFERED,
    SAMPLER,
    TRACE_SIZE,
    VALUES,
)
from coplayer.native.random import FIRST_WORD, fraction_of, next_word, uniform
from coplayer.native.references import by_reference
from coplayer.objects.dealing import Dealer

_CHOICES, _CHOICES_PER_AGENT = 256, 4  # Room for a deal and a few turns each. Further ones are drawn anew each time.
OPEN = -1  # The value of a choice that is not held.
CHANCE, ANYONE = -1, -2  # The owners of choices that are no agent's. A held value of ANYONE serves whoever chooses.

CHOICE = np.dtype(
    [
        ("value", np.int32),
        ("owner", np.int32),
        ("next_value", np.int32),  # If the choice is being listed and has values left. Otherwise OPEN.
        ("aim", np.float32),  # If above 0, a search takes the possible value at this fraction of their count.
        ("was_held", np.bool_),
        ("log_chance", np.float64),
    ],
    align=True,
)
HEAD = np.dtype(
    [
        ("made", np.intp),  # How many choices the step has made.
        ("held", np.intp),  # How many were written before it.
        ("breadth", np.intp),  # Choices are listed while their combinations are no more than this.
        ("evenness", np.float64),  # The chance that a sampled choice ignores its probabilities.
        ("log_weight", np.float64),  # The probability of the choices, over the chance that they were tried.
        ("is_searching", np.bool_),  # If so, a held value that is impossible is drawn anew.
        ("has_sampled", np.bool_),
    ],
    align=True,
)


@by_reference
class StepTraces(NamedTuple):
    """The trace of the step that each lane is making."""

    words: Array  # [lane, word]: a stream for each.
    choices: Array  # [lane, choice] of CHOICE
    heads: Array  # [lane] of HEAD
    stream: Array  # For sampling choices and seeds.
    current: Array  # The address of the words that Python reads, and their lane.


def new_step_traces(lanes: int, agent_count: int) -> StepTraces:
    words = np.zeros((lanes, TRACE_SIZE), np.uint64)
    return StepTraces(
        words=words,
        choices=np.zeros((lanes, _CHOICES + _CHOICES_PER_AGENT * agent_count), CHOICE),
        heads=np.zeros(lanes, HEAD),
        stream=np.zeros(1, np.uint64),
        current=np.array([words.ctypes.data, 0], np.uint64),
    )


@helper
def hand_to_python(traces: StepTraces, lane: int) -> None:
    """Make this lane's trace the one that a `TraceGenerator` reads."""
    traces.current[0] = traces.words[lane].ctypes.data
    traces.current[1] = lane


@helper
def _next_possible(options: Array, first: int) -> int:
    for index in range(first, len(options)):
        if options[index, 1] > 0:
            return index
    return OPEN


@helper
def _held_option(choice: Any, owner: int, options: Array) -> int:
    """The index of the held value among the options. OPEN if none is held, and their count if it is impossible."""
    if choice.value == OPEN or (choice.owner != owner and choice.owner != ANYONE):
        return OPEN
    for index in range(len(options)):
        if options[index, 0] == choice.value and options[index, 1] > 0:
            return index
    return len(options)


@helper
def _aimed_option(options: Array, possible: int, aim: float) -> int:
    index = _next_possible(options, 0)
    for _ in range(min(as_int(aim * possible), possible - 1)):
        index = _next_possible(options, index + 1)
    return index


@helper
def _sampled_option(options: Array, possible: int, evenness: float, stream: Array) -> int:
    remaining, chosen = uniform(stream), OPEN
    for index in range(len(options)):
        if options[index, 1] > 0 and remaining >= 0:
            remaining -= (1 - evenness) * options[index, 1] + evenness / possible
            chosen = index
    return chosen


@helper
def choose(head: Any, choices: Array, stream: Array, owner: int, options: Array) -> int:
    """Make a step's next choice among `options` [option, value or probability], and return its value.

    It takes the held value, or else the first if there is breadth to list them all, or else samples one. If the held
    value is impossible, the head's weight becomes 0 and some possible value is returned.
    """
    place = head.made
    head.made += 1
    choice, possible = choices[min(place, len(choices) - 1)], 0
    for option in range(len(options)):
        possible += options[option, 1] > 0
    is_listed = 1 < possible <= head.breadth and place < len(choices) - 1
    index = _held_option(choice, owner, options) if place < head.held else OPEN
    if index == len(options):
        head.log_weight += 0.0 if head.is_searching else -inf
        index = OPEN
    choice.was_held = index != OPEN
    if index == OPEN and (is_listed or possible == 1):
        index = _next_possible(options, 0)
    if index == OPEN:
        index = _sampled_option(options, possible, head.evenness, stream)
        if head.is_searching and place < head.held and choice.aim > 0:
            index = _aimed_option(options, possible, choice.aim)
        head.log_weight -= log((1 - head.evenness) * options[index, 1] + head.evenness / possible)
        head.has_sampled = True
        head.breadth = 1  # Listing runs the step again, which must not reach this choice before it branches.
    following = _next_possible(options, index + 1) if is_listed else OPEN
    head.breadth //= possible if is_listed else 1
    choice.value, choice.owner, choice.aim = options[index, 0], owner, 0.0
    choice.next_value = OPEN if following == OPEN else options[following, 0]
    choice.log_chance = log(options[index, 1])
    head.log_weight += choice.log_chance
    return as_int(choice.value)


@helper
def _held_outcome(traces: StepTraces, lane: int, place: int) -> int:
    choice = traces.choices[lane, place]
    is_held = place < traces.heads[lane].held and (choice.owner == CHANCE or choice.owner == ANYONE)
    return as_int(choice.value if is_held else OPEN)


@helper
def offer_outcomes(traces: StepTraces, lane: int) -> None:
    """Before a jitted game's step, put the outcomes that are held into its stream."""
    head, words = traces.heads[lane], traces.words[lane]
    count = max(0, min(head.held - head.made, MOST_OUTCOMES))
    for place in range(count):
        words[VALUES + place] = _held_outcome(traces, lane, head.made + place) + 1
    words[SAMPLER] = next_word(traces.stream)
    words[OFFERED] = count
    words[MADE] = 0


@helper
def take_outcomes(traces: StepTraces, lane: int) -> None:
    """After that step, record the outcomes that it has had, as `choose` does."""
    head, words = traces.heads[lane], traces.words[lane]
    for made in range(as_int(words[MADE])):
        place = min(head.made, traces.choices.shape[1] - 1)
        head.made += 1
        choice, value = traces.choices[lane, place], as_int(words[VALUES + made]) - 1
        held = _held_outcome(traces, lane, place)
        choice.was_held = held == value
        choice.log_chance = log(words[CHANCES + made] / CHANCE_SCALE)
        if choice.was_held:
            head.log_weight += choice.log_chance
        elif held != OPEN and not head.is_searching:
            head.log_weight = -inf
        elif choice.log_chance < 0:
            head.has_sampled = True
            head.breadth = 1
        choice.value, choice.owner, choice.aim, choice.next_value = value, CHANCE, 0.0, OPEN


@helper
def hold_next_listed(traces: StepTraces, lane: int) -> bool:
    """After a step, hold the next combination of the choices that it listed. Returns False if there is none."""
    choices = traces.choices[lane]
    for place in range(min(traces.heads[lane].made, len(choices)) - 1, -1, -1):
        if choices[place].next_value != OPEN:
            choices[place].value = choices[place].next_value
            traces.heads[lane].held = place + 1
            return True
    return False


@kernel
def _choose_outcome(heads: Array, choices: Array, stream: Array, current: Array, outcomes: Array) -> int:
    lane = as_int(current[1])
    return choose(heads[lane], choices[lane], stream, as_int(CHANCE), outcomes.reshape(len(outcomes) // 2, 2))


@helper
def _current_word(address: int) -> np.uint64:
    """The next word of the current trace. `address` is that of `StepTraces.current`."""
    return next_word(words_at(as_int(words_at(address, 1)[0]), FIRST_WORD + MOST_WORDS))


@kernel
def _next_fraction(address: int) -> float:
    return fraction_of(_current_word(address))


def _next_uint64(address: int) -> np.uint64:
    return _current_word(address)


def _next_uint32(address: int) -> np.uint32:
    return np.uint32(_current_word(address) >> np.uint64(32))


def _next_double(address: int) -> float:
    return fraction_of(_current_word(address))


@functools.cache
def _bit_functions() -> list[Any]:
    """The callbacks of a bit generator, in the order of NumPy's `bitgen_t`."""
    whole = c_function(_next_uint64, numba.uint64, numba.intp)
    narrow = c_function(_next_uint32, numba.uint32, numba.intp)
    return [whole, narrow, c_function(_next_double, numba.float64, numba.intp), whole]


class TraceGenerator(FastGenerator, Dealer):
    """The generator that a Python game gets in the belief. Each of its numbers is one word of the current trace."""

    is_orderly = True

    def __init__(self, traces: StepTraces) -> None:
        bits = np.random.SFC64(0)
        functions = [function.address for function in _bit_functions()]
        interface: Any = (ctypes.c_void_p * (1 + len(functions))).from_address(bits.ctypes.bit_generator.value or 0)
        interface[:] = [traces.current.ctypes.data, *functions]
        super().__init__(traces.current, bits, _next_fraction)
        arrays = traces.heads, traces.choices, traces.stream, traces.current
        self.outcome_of = functools.partial(entry_point(_choose_outcome, *arrays, np.zeros(2)), *arrays)
        """Does what `outcome` does, for an array of floats in which each value is followed by its probability."""

    def outcome(self, outcomes: Sequence[tuple[int, float]]) -> int:
        """Make a choice of chance among these (value, probability)."""
        return self.outcome_of(np.fromiter(itertools.chain.from_iterable(outcomes), float))  # type: ignore[no-any-return]
