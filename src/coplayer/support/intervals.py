"""Sampling error."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def half_width(samples: NDArray[Any]) -> float:
    """Half of the normal 95% interval of the mean. One sample gives 0."""
    return float(1.96 * np.std(samples, ddof=1) / math.sqrt(len(samples))) if len(samples) > 1 else 0.0
