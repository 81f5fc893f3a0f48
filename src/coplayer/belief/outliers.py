"""Telling which factors' readings are outliers, and whether the game can start a factor anew from its reading."""

from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.filter import SURPRISE_MARGIN
from coplayer.contracts.game import Game
from coplayer.native.compiler import Array

# The log-likelihood of clutter lies so far below the least of the model's own readings. With Gaussian noise in the
# plane, a reading is then an outlier from about 4.5 standard deviations.
_CLUTTER_MARGIN = 6.0
_DRAWS_PER_NUMBER, _SPARE_DRAWS = 30, 100  # That `initial_given` may make, for each draw of `initial` and besides.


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
        limited: Any = _CountingGenerator(_SPARE_DRAWS + _DRAWS_PER_NUMBER * usual.calls)
        game.initial_given(agent, observation, limited)
    except Exception:
        return False
    return True
