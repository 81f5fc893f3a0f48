"""The observation distance: how far simulated observations are from a real one, place by place."""

import itertools
import re
import zlib
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from coplayer.native.compiler import Array
from coplayer.objects.values import are_near, numbers_in

_NUMERIC_TEXT = re.compile(r"\d\.\d|\A\d+( \d+)+\Z")  # It has a fraction, or is one row of whole numbers.
_LARGEST_GAP = 1e6  # Also that of a number that an observation lacks.
_GAP_SHARE, _HALF_GAP = 0.5, 4  # A wrong number counts 1, and up to this share more: half of it at this gap.
_ORDER_SHARE = 0.01  # Where values count wherever they stand, their places only break ties.
_CHARACTER_SHARE = 0.06  # Of a wrong line, for each wrong character: a line has some tens of them.
_MISPLACED_SHARE = 0.1  # Of a character that is missing, for one that is out of place.
_CHECKSUMS, _CHECKSUM_UNIT = 97, 1e-4  # A line's checksum is added below its last decimal, so that any change shows.
_ROUNDING = 1e-6  # A smaller relative change is none.
_LEAST_BITBOARD, _WORD = 2**32, 2**64 - 1
_DIGIT_SHIFTS = np.arange(0, 64, 4, dtype=np.uint64)

Measure = Callable[[Array], Array]
"""Gives the errors [row, place] of numbers [row, place]. They are 0 for the target."""


class Distances:
    """The distances to one observation. Each observation is read as a row of numbers, and their count."""

    def __init__(self, decode: Callable[[list[int]], Any], observation: Any) -> None:
        self._decode = decode
        self.target = self._numbers(observation, None)
        self.is_fraction = self.target % 1 > 0
        self._values, self._value_at, self._counts = np.unique(self.target, return_inverse=True, return_counts=True)
        self.measures: list[Measure] = [self._differing, self._apart, self._missing]
        """The measures that a search takes in turn. If it is stuck by one, it may not be by the next."""

    def rows(self, codes: Array, are_valid: Array) -> Array:
        """The numbers [observation, place] of these codes, with NaN for what one lacks."""
        rows = np.full((len(codes), len(self.target)), np.nan)
        known: dict[tuple[int, ...], Array] = {}
        for index, code in zip(np.flatnonzero(are_valid).tolist(), codes[are_valid].tolist(), strict=True):
            if (key := tuple(code)) not in known:
                known[key] = self._numbers(self._decode(code), len(self.target))
            rows[index] = known[key]
        return rows

    def are_wrong(self, rows: Array) -> Array:
        """Whether each number [observation, place] differs from the target's by more than rounding."""
        return ~are_near(rows, self.target)

    def _numbers(self, observation: Any, size: int | None) -> Array:
        numbers = numbers_in(observation)
        row = np.full(size or len(numbers) + 1, np.nan)
        shared = min(len(numbers), len(row) - 1)
        row[:shared], row[-1] = numbers[:shared], len(numbers)
        return row

    def _gaps(self, rows: Array) -> Array:
        return np.asarray(np.fmin(abs(rows - self.target), _LARGEST_GAP) * self.are_wrong(rows))

    def _differing(self, rows: Array) -> Array:
        gaps = self._gaps(rows)
        return np.asarray((gaps > 0) + _GAP_SHARE * gaps / (gaps + _HALF_GAP))

    def _apart(self, rows: Array) -> Array:
        return np.asarray(np.log1p(self._gaps(rows)))

    def _missing(self, rows: Array) -> Array:
        """Count the whole numbers that a row has nowhere, since one new card shifts all of a sorted hand."""
        size = len(self._values)
        values = np.searchsorted(self._values, rows).clip(max=size - 1)
        cells = values + size * np.arange(len(rows))[:, None]
        held = np.bincount(cells[self._values[values] == rows], minlength=size * len(rows)).reshape(-1, size)
        missing = np.maximum(1 - held / self._counts, 0) * (self._values % 1 == 0)
        return np.asarray(missing[:, self._value_at] + _ORDER_SHARE * self._differing(rows))


class _TextDistances(Distances):
    """Reads text as the number of wrong characters in each line. It often lists a hand by suit, in lines of any length.

    All further lines count as one.
    """

    def __init__(self, decode: Callable[[list[int]], Any], observation: str) -> None:
        self._lines = [*_lines_of(observation), ""]
        super().__init__(decode, observation)
        self.measures = [self._wrong_lines, self._wrong_characters]

    def are_wrong(self, rows: Array) -> Array:
        return np.asarray(rows != 0)

    def _numbers(self, observation: Any, size: int | None) -> Array:
        pairs = itertools.zip_longest(_lines_of(str(observation), len(self._lines)), self._lines, fillvalue="")
        return np.array([0.0 if seen == real else _characters_apart(seen, real) for seen, real in pairs])

    def _wrong_lines(self, rows: Array) -> Array:
        """Count the wrong lines. A whole line that is right says more than several that are nearly so."""
        return np.asarray(self.are_wrong(rows) + _CHARACTER_SHARE * self._wrong_characters(rows))

    def _wrong_characters(self, rows: Array) -> Array:
        return np.fmin(rows, _LARGEST_GAP).round(1)


class _DigitDistances(Distances):
    """Reads whole numbers by their hexadecimal digits. A huge one is likely a bitboard, which holds many facts."""

    def __init__(self, decode: Callable[[list[int]], Any], observation: Any) -> None:
        super().__init__(decode, observation)
        self.measures = [self._wrong_digits]

    def are_wrong(self, rows: Array) -> Array:
        return np.asarray(rows != self.target)

    def _numbers(self, observation: Any, size: int | None) -> Array:
        words = np.array([number & _WORD for number in _whole_numbers_in(observation) or ()], np.uint64)
        return super()._numbers(words[:, None] >> _DIGIT_SHIFTS & np.uint64(15), size)

    def _wrong_digits(self, rows: Array) -> Array:
        return self.are_wrong(rows).astype(float)


def distances_to(decode: Callable[[list[int]], Any], code: Array) -> Distances:
    observation = decode(code.tolist())
    if isinstance(observation, str) and not _NUMERIC_TEXT.search(observation):
        return _TextDistances(decode, observation)
    has_bitboard = max(_whole_numbers_in(observation) or (), default=0) >= _LEAST_BITBOARD
    return (_DigitDistances if has_bitboard else Distances)(decode, observation)


def changes(numbers: Array, earlier: Array) -> Array:
    """Whether each number [observation, place] differs from the earlier one."""
    return np.asarray(abs(numbers - earlier) > _ROUNDING * (1 + abs(earlier)))


def _whole_numbers_in(value: Any) -> list[int] | None:
    """The exact numbers of a value, if it has only whole ones, in tuples, lists and arrays."""
    if isinstance(value, np.ndarray | np.generic):
        return np.ravel(value).tolist() if value.dtype.kind in "biu" else None
    if not isinstance(value, tuple | list):
        return [value] if isinstance(value, int) else None
    numbers: list[int] = []
    for part in value:
        if (found := [part] if type(part) is int else _whole_numbers_in(part)) is None:
            return None
        numbers += found
    return numbers


def _lines_of(text: str, most: int = 0) -> list[str]:
    return text.replace(" ", "").split("\n", most - 1)


def _characters_apart(seen: str, real: str) -> float:
    """Count the characters that are in only one of two lines, and a little for each that is out of place."""
    surplus = Counter(seen)
    surplus.subtract(real)
    checksum = zlib.crc32(seen.encode(errors="replace")) % _CHECKSUMS * _CHECKSUM_UNIT
    return sum(map(abs, surplus.values())) + _MISPLACED_SHARE * sum(map(str.__ne__, seen, real)) + checksum
