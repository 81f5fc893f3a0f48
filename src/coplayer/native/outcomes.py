"""Draws of a jitted game that a trace keeps as their outcomes, and not as random bits.

The same bits give another card once an earlier draw has changed the deck, but a held outcome stays as it is. The game
reaches the trace only through its stream, so the outcomes of one game step are passed in cells at the stream's end.
"""

from typing import Any

import numpy as np

from coplayer.native.compiler import Array
from coplayer.native.random import FIRST_WORD, GOLDEN_GAMMA, fraction_of, scramble, uniform

MOST_WORDS = 2048  # Of one step: far more than a deal needs. Further ones follow from the step's seed.
MOST_OUTCOMES = 64  # Of one game step. Further ones are drawn from words.
# The state of the generator for outcomes that are not held, and how many have been offered and made.
SAMPLER, OFFERED, MADE = range(FIRST_WORD + MOST_WORDS, FIRST_WORD + MOST_WORDS + 3)
VALUES = MADE + 1  # Each outcome plus 1. One that is offered is 0 if none is held.
CHANCES = VALUES + MOST_OUTCOMES  # Each outcome's probability, times CHANCE_SCALE.
TRACE_SIZE = CHANCES + MOST_OUTCOMES
CHANCE_SCALE = 2.0**62


def index_by_weight(weights: Any, position: float) -> int:
    """The index whose weight covers a position from 0 to their sum."""
    chosen = 0
    for index in range(len(weights)):
        if weights[index] > 0:
            chosen = index
            position -= weights[index]
            if position < 0:
                break
    return chosen


def outcome(stream: Array, weights: Any, total: float) -> int:
    """An index by these weights. In a trace it is the one that is held, if that is possible."""
    if len(stream) != TRACE_SIZE or stream[MADE] >= MOST_OUTCOMES:
        return index_by_weight(weights, uniform(stream) * total)
    place = int(stream[MADE])
    chosen = int(stream[VALUES + place]) - 1 if stream[MADE] < stream[OFFERED] else -1
    if not (0 <= chosen < len(weights) and weights[chosen] > 0):
        stream[SAMPLER] += GOLDEN_GAMMA
        chosen = index_by_weight(weights, fraction_of(scramble(stream[SAMPLER])) * total)
    stream[VALUES + place] = chosen + 1
    stream[CHANCES + place] = max(1, int(weights[chosen] / total * CHANCE_SCALE))
    stream[MADE] += np.uint64(1)
    return chosen
