"""How far simulated observations are from a real one, for a search that must come closer step by step."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from coplayer.native.compiler import Array
from coplayer.support.values import are_near, numbers_in

_FRACTION = re.compile(r"\d\.\d")

Measure = Callable[[Array], Array]
"""From numbers [row, place] to a distance [row]. It is 0 for the target."""


class Likeness:
    def __init__(self, observation: Any) -> None:
        numbers = numbers_in(observation)
        self._characters = _characters_in(observation)
        self.target = np.append(numbers, [len(numbers), 0])
        self.is_fraction = self.target % 1 > 0
        self._values, self._counts = np.unique(self.target, return_counts=True)
        self.measures: list[Measure] = [self._differing, self._apart, self._missing]
        """A search that is stuck by one of them may not be by the next."""
        if self._characters:
            self.measures = [self._misspelt, self._misspelt, *self.measures]

    def rows(self, observations: Sequence[Any]) -> Array:
        """[observation, place]: its numbers, with NaN for any that it lacks; their count; its wrong characters."""
        rows = np.full((len(observations), len(self.target)), np.nan)
        for row, observation in zip(rows, observations, strict=True):
            numbers = numbers_in(observation)
            shared = min(len(numbers), len(row) - 2)
            row[:shared] = numbers[:shared]
            row[-2:] = len(numbers), len(self._characters ^ _characters_in(observation))
        return rows

    def are_wrong(self, rows: Array) -> Array:
        return ~are_near(rows, self.target)

    def _gaps(self, rows: Array) -> Array:
        return np.asarray(np.fmin(abs(rows - self.target), 1e6) * self.are_wrong(rows))

    def _differing(self, rows: Array) -> Array:
        gaps = self._gaps(rows)
        return np.asarray(((gaps > 0) + 0.5 * gaps / (gaps + 4)).sum(axis=1))

    def _apart(self, rows: Array) -> Array:
        return np.asarray(np.log1p(self._gaps(rows)).sum(axis=1))

    def _misspelt(self, rows: Array) -> Array:
        """Text often lists a hand by suit, in lines of any length."""
        return np.asarray(rows[:, -1] + 0.001 * self._differing(rows))

    def _missing(self, rows: Array) -> Array:
        """Wherever they stand, since one new card shifts all of a sorted hand."""
        places = np.searchsorted(self._values, rows).clip(max=len(self._values) - 1)
        is_wanted = self._values[places] == rows
        held = np.array([np.bincount(*each, len(self._values)) for each in zip(places, is_wanted, strict=True)])
        missing = np.maximum(self._counts - held, 0)[:, self._values % 1 == 0].sum(axis=1)
        return np.asarray(missing + 0.01 * self._differing(rows))


def _characters_in(observation: Any) -> set[tuple[int, str, int]]:
    """(line, character, how often it has come there). None, unless it is text without fractions."""
    found: set[tuple[int, str, int]] = set()
    if isinstance(observation, str) and not _FRACTION.search(observation):
        for number, line in enumerate(observation.replace(" ", "").split("\n")):
            found.update((number, each, line.count(each, 0, place)) for place, each in enumerate(line))
    return found
