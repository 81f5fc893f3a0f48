"""The words that a step draws, as a function of its seed.

The draws from one hypothesis are randomised quasi-Monte Carlo. The high bits of their first words are Sobol's points
with a random digital shift. So each draw is as random as ever, and together they cover the outcomes evenly. A seed's
low bits give the point, and the others the shift.
"""

from typing import Any

import numpy as np

from coplayer.native.compiler import Array, as_int, helper
from coplayer.native.random import FIRST_WORD, GOLDEN_GAMMA, WRITTEN, scramble, words_of

_BITS = 10  # Of each word. After 2 ** _BITS draws, a hypothesis gets a new shift.
_POINT_BITS = np.uint64(2**_BITS - 1)
_LOW_BITS = np.uint64(2 ** (64 - _BITS) - 1)
# For each dimension after the first: a primitive polynomial, and the first direction numbers (Joe and Kuo 2008).
_DIMENSIONS = (0b11, [1]), (0b111, [1, 3]), (0b1011, [1, 3, 1]), (0b1101, [1, 1, 1]), (0b10011, [1, 1, 3, 3])


def _direction_numbers(polynomial: int, firsts: list[int]) -> list[int]:
    numbers, degree = list(firsts), len(firsts)
    while len(numbers) < _BITS:
        number = numbers[-degree]
        for lag in range(1, degree + 1):
            number ^= (polynomial >> degree - lag & 1) * numbers[-lag] << lag
        numbers.append(number)
    return numbers


def _sobol_points() -> Array:
    """[point, dimension], in the high bits of words."""
    numbers = np.array([[1] * _BITS, *(_direction_numbers(*each) for each in _DIMENSIONS)], np.uint64)
    points = np.zeros((1, len(numbers)), np.uint64)
    for bit in range(_BITS):
        points = np.vstack([points, points ^ numbers[:, bit] << np.uint64(63 - bit)])
    return points


_POINTS = _sobol_points()


@helper
def seed_of_draw(first: np.uint64, row: int, number: int) -> np.uint64:
    """The seed for the draw with this `number` from one hypothesis. `first` is random, and serves a whole step."""
    shift = scramble(scramble(first + np.uint64(row)) + np.uint64(number >> _BITS))
    return shift & ~_POINT_BITS | np.uint64(number) & _POINT_BITS


@helper
def write_first_words(seed: np.uint64, stream: Array) -> None:
    """Write out in a trace's stream the words that have a point's bits."""
    point, shift = as_int(seed & _POINT_BITS), scramble(seed & ~_POINT_BITS)
    for place in range(_POINTS.shape[1]):
        word = scramble(seed + GOLDEN_GAMMA * np.uint64(place + 1))
        high = _POINTS[point, place] ^ shift << np.uint64(_BITS * place)
        stream[FIRST_WORD + place] = word & _LOW_BITS | high & ~_LOW_BITS
    stream[WRITTEN] = _POINTS.shape[1]


def words_of_steps(seeds: Array, count: int) -> Array:
    """[seed, word]: the first words that the steps with these seeds draw."""
    words, points = words_of(seeds, count), _POINTS[seeds & _POINT_BITS, :count]
    firsts = words[:, : points.shape[1]]
    high_bits: Any = seeds[:, None] & ~_POINT_BITS
    shifts = scramble(high_bits) << _BITS * np.arange(points.shape[1], dtype=np.uint64)
    firsts[:] = firsts & _LOW_BITS | (points ^ shifts) & ~_LOW_BITS
    return words
