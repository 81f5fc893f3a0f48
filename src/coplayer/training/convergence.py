"""Telling from a learning curve that more training would gain nothing."""

from collections.abc import Sequence

import numpy as np

_FEWEST_ITERATIONS, _MOST_PATIENCE = 12, 150
_OBSERVATIONS_PER_ITERATION = 4
_SMALL_GAIN = 0.02  # Of all that has been gained.
_STANDARD_ERRORS = 2.0


def patience_for(observation_count: int) -> int:
    """The fewest iterations. The more situations a policy meets, the longer its curve may lie flat before it rises."""
    return int(np.clip(observation_count // _OBSERVATIONS_PER_ITERATION, _FEWEST_ITERATIONS, _MOST_PATIENCE))


def has_levelled_off(returns: Sequence[float], patience: int) -> bool:
    """Whether the last third of the curve is no higher than the third before it, beyond its noise and a small gain."""
    if len(returns) < patience:
        return False
    third = len(returns) // 3
    earlier, later = np.array(returns[-2 * third : -third]), np.array(returns[-third:])
    noise = np.diff(later).std() / third**0.5
    return bool(later.mean() - earlier.mean() <= _STANDARD_ERRORS * noise + _SMALL_GAIN * abs(later.mean() - returns[0]))
