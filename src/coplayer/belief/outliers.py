"""Telling which factors' readings are outliers, and whether the game can start a factor anew from its reading."""

from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.filter import SURPRISE_MARGIN
from coplayer.contracts.game import Game
from coplayer.native.compiler import Array

# The log-likelihood of clutter lies so far below the least of the model's own readings. With Gaussian noise in the
# plane, a reading is then an outlier from about 4.5 standard deviations.
_CLUTTER_MARGIN = 6.0
_RESTARTED_SHARE = 0.9  # Of a factor's belief, when it starts anew. The rest can take over again.
_EXCUSED_MISSES = 2  # In a row. By the next, a new start has failed too.
_CALLS_PER_CALL, _SPARE_CALLS = 30, 100  # Of its generator by `initial_given`: for each by `initial`, and besides.


class ReadingFit(NamedTuple):
    """How one step's readings fit the predictions. Each array is [factor]."""

    clutter: float  # The log-likelihood of a reading that has nothing to do with the state.
    is_outlier: Array  # Whether clutter explains it better than the predictions do.
    margins: Array  # By how much the best prediction's log-likelihood is above that of a surprise.
    needs_start: Array


def fit_of_readings(terms: Array, weights: Array, own_terms: Array, misses: Array) -> ReadingFit:
    """Judge the log-likelihoods [row, factor] of weighted predictions, by those that their own readings would have.

    A factor needs a new start if most predictions rule its reading out, as when someone has entered. It also does if
    none comes near, and its last reading was an outlier too, as `misses` says.
    """
    least = own_terms.min(axis=0) if len(own_terms) else np.full(terms.shape[1], -np.inf)
    clutter = float(least.min()) - _CLUTTER_MARGIN
    shares = weights / weights.sum(axis=0)
    with np.errstate(invalid="ignore", over="ignore"):
        is_outlier = (shares * np.exp(terms - clutter)).sum(axis=0) < 1
        margins = terms.max(axis=0) - least + SURPRISE_MARGIN
    is_ruled_out = (shares * (terms == -np.inf)).sum(axis=0) > 1 / 2
    return ReadingFit(clutter, is_outlier, margins, is_outlier & (is_ruled_out | ((misses > 0) & (margins < 0))))


def allowing_for_clutter(terms: Array, fit: ReadingFit, misses: Array, *, can_start: bool) -> tuple[Array, ReadingFit]:
    """The log-likelihoods, given that a reading may be clutter, and the fit without the surprises that this excuses.

    A first outlier is put down to the sensor. A second is put down to the belief, which then starts anew if it can,
    and otherwise takes the nearest predictions.
    """
    may_be_clutter = (misses == 0) | (fit.needs_start & can_start)
    margins = np.where(may_be_clutter & (misses < _EXCUSED_MISSES), np.inf, fit.margins)
    return np.logaddexp(terms, np.where(may_be_clutter, fit.clutter, -np.inf)), fit._replace(margins=margins)


def with_starts(weights: Array, fit: ReadingFit, count: int) -> Array:
    """The weights [row, factor], with `count` more rows that are new starts for the factors that need them."""
    share = _RESTARTED_SHARE * fit.needs_start
    return np.vstack([(1 - share) * weights, np.tile(share / count, (count, 1))])


class _CountingGenerator:
    """A random generator that counts its calls, and raises once there are more than `most`."""

    def __init__(self, most: float) -> None:
        self.calls = 0
        self._most = most
        self._rng = np.random.default_rng(0)

    def __getattr__(self, name: str) -> Any:
        self.calls += 1
        if self.calls > self._most:
            raise TimeoutError
        return getattr(self._rng, name)


def can_start_from(game: Game, agent: int, observation: Any) -> bool:
    """Whether `initial_given` takes this later observation. One written for first ones may raise, or reject forever."""
    usual: Any = _CountingGenerator(np.inf)
    try:
        game.initial(usual)
        limited: Any = _CountingGenerator(_SPARE_CALLS + _CALLS_PER_CALL * usual.calls)
        game.initial_given(agent, observation, limited)
    except Exception:
        return False
    return True
