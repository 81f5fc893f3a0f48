"""From a near miss to a start that fits."""

import itertools

import numpy as np

from coplayer.belief.starts.likeness import Measure
from coplayer.belief.starts.trier import BATCH, Starts, Tried, Trier, changes
from coplayer.native.compiler import Array

_STALL, _STALL_PER_HALF = 200, 4  # Tries without a gain, after which a climb ends.
_CLIMBS = 12
_FADING, _LEAST_PROMISE, _HARM = 0.5, 0.03, 0.6
_NEWTON_STEPS, _DAMPINGS = 12, np.array([1, 0.5, 0.2, 0.05])


class Descent:
    def __init__(self, trier: Trier) -> None:
        self._trier = trier
        self._promise = np.ones(len(trier.matters))  # How often a half has lately changed the observation without harm.

    def descend(self, tried: Tried) -> Tried | None:
        best = tried.at(int(np.argmin(self._trier.likeness.measures[0](tried.numbers) - tried.fits)))
        measures = self._trier.likeness.measures
        for climb, measure in zip(range(_CLIMBS), itertools.cycle(measures), strict=False):
            if climb >= len(measures) and not best.fits[0]:  # No single change leads on, so one must do harm.
                best = self._trier.changed(best, self._promising_halves()[:1])
            self._promise[:] = np.maximum(self._promise, 0.5 * self._trier.matters)
            best = self._solved(best)
            if best.fits[0]:
                return best
            best = self._climbed(best, measure)
        return self._solved(best) if best.fits[0] else None

    def _climbed(self, best: Tried, measure: Measure) -> Tried:
        """Changes that do no harm are taken too: they may open the way for one that helps."""
        distance, gained_at = measure(best.numbers)[0], self._trier.tries
        stall = _STALL_PER_HALF * self._trier.drawn + (BATCH if self._trier.is_smooth.any() else _STALL)
        while not best.fits[0] and self._trier.tries - gained_at < stall:
            tried = self._trier.changed(best, halves := self._promising_halves())
            distances = measure(tried.numbers) - tried.fits
            were_useful = changes(tried.numbers, best.numbers).any(axis=1) & (distances < distance + _HARM)
            for half, was_useful in zip(halves.tolist(), were_useful.tolist(), strict=True):
                self._promise[half] += _FADING * (was_useful - self._promise[half])
            order = np.argsort(distances, kind="stable")
            earlier, least, harmless = best, distances[order[0]], order[distances[order] <= distance]
            best = tried.at(order[0]) if least <= distance else best
            if len(harmless) > 1 and not best.fits[0]:
                unions = self._trier.attempt(
                    _unions(earlier.starts, tried.starts, harmless, distances[harmless] < distance)
                )
                together = measure(unions.numbers) - unions.fits
                if together.min() <= least:
                    best, least = unions.at(int(together.argmin())), together.min()
            if least < distance - 1e-9:
                # Guessing could improve a real number for ever, and solving is quicker.
                is_clear = least < distance - 0.05 or not self._trier.is_smooth.any()
                distance, gained_at = least, self._trier.tries if is_clear else gained_at
        return best

    def _promising_halves(self) -> Array:
        weights = self._promise[: self._trier.drawn] + _LEAST_PROMISE
        return np.asarray(self._trier.rng.choice(self._trier.drawn, BATCH, p=weights / weights.sum()))

    def _solved(self, best: Tried) -> Tried:
        """With the real-valued parts of its observation as close to the target's as they can be brought."""
        is_fraction, target = self._trier.likeness.is_fraction, self._trier.likeness.target
        if not is_fraction.any() or np.array_equal(best.numbers[0], target):
            return best

        def errors(tried: Tried) -> Array:
            return np.asarray(np.nan_to_num(tried.numbers - target, nan=1e6)[:, is_fraction])

        is_fresh, error = True, np.linalg.norm(errors(best))
        for _ in range(_NEWTON_STEPS):
            if is_fresh:
                halves, slopes = self._trier.slopes(best)
            change = _bounded_change(best.starts.halves[0, halves], slopes[:, is_fraction], errors(best)[0])
            starts = best.starts.at(np.zeros(len(_DAMPINGS), int))
            starts.halves[:, halves] = (
                (starts.halves[:, halves] + np.outer(_DAMPINGS, change)).round().clip(0, 2**32 - 1)
            )
            tried = self._trier.attempt(starts)
            sizes = np.linalg.norm(errors(tried), axis=1)
            is_slow = not sizes.min() < error / 10
            if sizes.min() < error:
                best = tried.at(int(sizes.argmin()))
            if is_slow and (best.fits[0] or (is_fresh and not sizes.min() < 0.9 * error)):
                break
            is_fresh, error = is_slow, min(error, sizes.min())
        return best


def _bounded_change(halves: Array, slopes: Array, errors: Array) -> Array:
    """The least change that undoes the errors, by these slopes. Others make up for a half that reaches its bound."""
    change, is_free = np.zeros(len(halves)), np.ones(len(halves), bool)
    while is_free.any():
        left = errors + change[~is_free] @ slopes[~is_free]
        change[is_free] = np.linalg.lstsq(slopes[is_free].T, -left, rcond=1e-3)[0]
        within = (halves + change).clip(0, 2**32 - 1) - halves
        is_beyond, change = abs(within - change) > 1, within
        if not is_beyond.any():
            break
        is_free &= ~is_beyond
    return change


def _unions(base: Starts, changed: Starts, rows: Array, have_gained: Array) -> Starts:
    """With the changes of all these rows, and with those that have gained. The first rows have the last word."""
    unions = changed.at(rows[[0, 0]])
    for row, has_gained in list(zip(rows, have_gained, strict=True))[::-1]:
        is_changed = changed.halves[row] != base.halves[0]
        unions.halves[: 1 + int(has_gained), is_changed] = changed.halves[row, is_changed]
    return unions
