"""The size of a return's noise, in whose units the default method explores and doubts.

It is the root mean square of the one-step errors that are not zero, so it scales with the rewards and ignores a shift.
Errors far above their median are left out. Otherwise one huge penalty would make all other differences look like none.
"""

from math import sqrt

import numpy as np

from coplayer.native.compiler import helper

ROUNDING = 1e-9  # Numbers that differ by a smaller share are equal, so that rounding decides no tie.
NOISE = [("errors", np.int64), ("median_error", np.float64), ("noise", np.float64)]
_OUTLIER = 100.0  # Times the median.
_MEMORY = 2000  # Errors.
_FIRST_STRIDE, _LEAST_STRIDE = 4.0, 0.02  # Of the median, as a share of itself.


@helper
def note_error(totals: np.record, found: float, expected: float) -> None:
    error = abs(found - expected)
    if error <= ROUNDING * (abs(found) + abs(expected)) or error <= ROUNDING * totals.noise:
        return
    totals.errors += 1
    if totals.errors == 1:
        totals.median_error = error
    stride = 1 + max(_LEAST_STRIDE, _FIRST_STRIDE / sqrt(totals.errors))
    totals.median_error = min(max(error, totals.median_error / stride), totals.median_error * stride)
    limit = _OUTLIER * totals.median_error
    if error <= limit:
        variance = totals.noise**2
        totals.noise = sqrt(variance + (error**2 - variance) / min(totals.errors, _MEMORY))
    if totals.noise > limit:  # It still holds errors from before the median had settled.
        totals.noise = totals.median_error
