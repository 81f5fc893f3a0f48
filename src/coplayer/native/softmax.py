"""Turning scores into probabilities, for networks and scripted policies."""

import numpy as np

from coplayer.native.compiler import Array, helper


@helper
def softmax(scores: Array, count: int) -> None:
    """Turn the first `count` scores into probabilities, in place."""
    highest = scores[0]
    for index in range(count):
        highest = max(highest, scores[index])
    total = np.float32(0)
    for index in range(count):
        scores[index] = np.exp(scores[index] - highest)
        total += scores[index]
    for index in range(count):
        scores[index] /= total
