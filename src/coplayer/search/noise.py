"""The scales in which the default method explores and doubts. They grow with the rewards, and ignore a shift of them.

The noise is the root mean square of the one-step errors that are not zero. The reach is the largest gap so far between
an action and its node. Both leave out what lies far above the median error. Otherwise one huge penalty would make all
other differences look like none.
"""

from math import inf, sqrt
from typing import Any

import numpy as np

from coplayer.native.compiler import helper
from coplayer.search.rules import Rules

ROUNDING = 1e-9  # Numbers that differ by a smaller share are equal, so that rounding decides no tie.
SCALES = [("errors", np.int64), ("median_error", np.float64), ("noise", np.float64), ("reach", np.float64)]
_OUTLYING_ERROR, _OUTLYING_GAP = 100.0, 10_000.0  # Times the median error.
_NOISES_IN_A_SPAN, _RANGE_IN_REACHES = 4.0, 100.0
_MEMORY = 2000  # Errors.
_FIRST_STRIDE, _LEAST_STRIDE = 4.0, 0.02  # Of the median, as a share of itself.


@helper
def span_of(totals: Any, rules: Rules) -> float:
    """A potential cancels most of what the reach measures. Without one, rare events such as a win must count.

    A value head fixes the rewards' zero, so beside one the paper's range of all values can serve.
    """
    span = _NOISES_IN_A_SPAN * totals.noise
    if rules.has_potential:
        return float(span)
    span = max(totals.reach, span / 2)
    if rules.has_critic and totals.highest > totals.lowest:
        return float(min(totals.highest - totals.lowest, _RANGE_IN_REACHES * span if span else inf))
    return float(span)


@helper
def note_error(totals: Any, found: float, expected: float) -> None:
    error = abs(found - expected)
    if error <= ROUNDING * (abs(found) + abs(expected) + totals.noise):
        return
    totals.errors += 1
    if totals.errors == 1:
        totals.median_error = error
    stride = 1 + max(_LEAST_STRIDE, _FIRST_STRIDE / sqrt(totals.errors))
    totals.median_error = min(max(error, totals.median_error / stride), totals.median_error * stride)
    limit = _OUTLYING_ERROR * totals.median_error
    if error <= limit:
        variance = totals.noise**2
        totals.noise = sqrt(variance + (error**2 - variance) / min(totals.errors, _MEMORY))
    if totals.noise > limit:  # It still holds errors from before the median had settled.
        totals.noise = totals.median_error
    if totals.errors < _MEMORY and totals.reach > 10 * _OUTLYING_GAP * totals.median_error:
        totals.reach = totals.noise


@helper
def note_gap(totals: Any, gap: float) -> None:
    if totals.reach < gap <= _OUTLYING_GAP * totals.median_error:
        totals.reach = gap
