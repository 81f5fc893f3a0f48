"""How far simulated observations are from a real one, for a search that must come closer step by step."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from coplayer.native.compiler import Array
from coplayer.support.values import are_near, numbers_in

Measure = Callable[[Array], Array]
"""From numbers [row, place] to a distance [row]. It is 0 for the target."""


class Likeness:
    def __init__(self, observation: Any) -> None:
        self.target = numbers_in(observation)
        self.is_fraction = np.append(self.target % 1 > 0, False)
        self.target = np.append(self.target, len(self.target))
        self._values, self._counts = np.unique(self.target, return_counts=True)
        self.measures: list[Measure] = [self._differing, self._apart, self._missing]
        """A search that is stuck by one of them may not be by the next."""

    def rows(self, observations: Sequence[Any]) -> Array:
        """[observation, place]. The last place has the length, and those that one lacks have NaN."""
        rows = np.full((len(observations), len(self.target)), np.nan)
        for row, numbers in zip(rows, map(numbers_in, observations), strict=True):
            shared = min(len(numbers), len(row) - 1)
            row[:shared] = numbers[:shared]
            row[-1] = len(numbers)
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

    def _missing(self, rows: Array) -> Array:
        """Wherever they stand, since one new card shifts all of a sorted hand."""
        places = np.searchsorted(self._values, rows).clip(max=len(self._values) - 1)
        is_wanted = self._values[places] == rows
        held = np.array([np.bincount(*each, len(self._values)) for each in zip(places, is_wanted, strict=True)])
        missing = np.maximum(self._counts - held, 0)[:, self._values % 1 == 0].sum(axis=1)
        return np.asarray(missing + 0.01 * self._differing(rows))
