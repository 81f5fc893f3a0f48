"""The scales in which the search explores and doubts. They grow with the rewards, and ignore a shift of them.

The noise is the root mean square of the one-step errors that are not zero. The largest gap is that between an action
and its node. Both leave out what lies far above the median error. Otherwise one huge penalty would make all other
differences look like none.
"""

from math import inf, sqrt
from typing import Any

import numpy as np

from coplayer.native.compiler import helper, rarely
from coplayer.search.rules import MEAN, Rules

ROUNDING = 1e-9  # Numbers that differ by a smaller share are equal, so that rounding decides no tie.
SCALES = [("errors", np.int64), ("median_error", np.float64), ("noise", np.float64), ("largest_gap", np.float64)]
_OUTLYING_ERROR = 100.0  # Times the median error.
_OUTLYING_GAP = 10_000.0  # Likewise. A rare win is a large gap, and must count.
_STALE_GAP = 10 * _OUTLYING_GAP  # One so large was let in before the median had settled.
_NOISES_IN_A_SPAN = 4.0  # Two standard deviations to either side.
_MOST_GAPS_IN_A_SPAN = 100.0  # A wider range of values holds a huge penalty.
_MEMORY = 2000  # The noise is a mean of about so many errors.
# The running median moves by at most this share of itself: the first over the root of the count, but never less.
_FIRST_STRIDE, _LEAST_STRIDE = 4.0, 0.02
_SETTLED_ERRORS = round((_FIRST_STRIDE / _LEAST_STRIDE) ** 2)


@helper
def span_of(totals: Any, rules: Rules) -> float:
    """The size of a difference between values that matters. Exploration and caution are measured in it.

    A potential cancels most of what the largest gap measures. Without one, rare events such as a win must count. A
    value head fixes the rewards' zero, so beside one the paper's range of all values can serve.
    """
    if rules.backup == MEAN:  # It measures no noise.
        return float(max(0.0, totals.highest - totals.lowest))
    span = _NOISES_IN_A_SPAN * totals.noise
    if rules.has_potential:
        return float(span)
    span = max(totals.largest_gap, span / 2)
    if rules.has_critic and totals.highest > totals.lowest:
        return float(min(totals.highest - totals.lowest, _MOST_GAPS_IN_A_SPAN * span if span else inf))
    return float(span)


@helper
def note_error(totals: Any, found: float, expected: float) -> None:
    """Take one step's error into the median and the noise."""
    error = abs(found - expected)
    if error <= ROUNDING * (abs(found) + abs(expected) + totals.noise):
        return
    totals.errors += 1
    if totals.errors == 1:
        totals.median_error = error
    stride = 1 + _LEAST_STRIDE
    if rarely(totals.errors < _SETTLED_ERRORS):
        stride = 1 + _FIRST_STRIDE / sqrt(totals.errors)
    totals.median_error = min(max(error, totals.median_error / stride), totals.median_error * stride)
    limit = _OUTLYING_ERROR * totals.median_error
    if error <= limit:
        variance = totals.noise**2
        totals.noise = sqrt(variance + (error**2 - variance) / min(totals.errors, _MEMORY))
    if totals.noise > limit:  # It still holds errors from before the median had settled.
        totals.noise = totals.median_error
    if totals.errors < _MEMORY and totals.largest_gap > _STALE_GAP * totals.median_error:
        totals.largest_gap = totals.noise


@helper
def note_gap(totals: Any, gap: float) -> None:
    """Take in the gap between an action and its node."""
    if totals.largest_gap < gap <= _OUTLYING_GAP * totals.median_error:
        totals.largest_gap = gap
