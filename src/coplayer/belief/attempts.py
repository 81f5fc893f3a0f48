"""What the belief tries, in order, when no particle fits an observation."""

import math
from typing import NamedTuple

from coplayer.belief.draws import Evidence

KEPT_STEPS = 4
FROM_START = -1
LOOSE = math.log(0.05)  # What a best guess allows for each field that contradicts the evidence.


class Attempt(NamedTuple):
    """Filter the last `steps` steps again, with this many times the particles, in this share of the time left."""

    steps: int
    effort: int
    share: float
    noise: float = 0.0  # This and the next two loosen the `Evidence`.
    mismatch: float = -math.inf
    state_mismatch: float = -math.inf
    persists: bool = False
    least_fits: int = 1
    is_surprise: bool = False
    mends: bool = False  # Whether it may change the states themselves.


HARDER = (
    Attempt(KEPT_STEPS, effort=2, share=0.25),
    Attempt(FROM_START, effort=2, share=0.7),
    Attempt(1, effort=1, share=0.7, persists=True),
)
STRAYING = (
    Attempt(1, effort=1, share=0.3, noise=0.3, is_surprise=True),
    Attempt(KEPT_STEPS, effort=1, share=0.5, noise=0.2, is_surprise=True),
    Attempt(FROM_START, effort=1, share=1, noise=0.05, is_surprise=True),
)
BEST_GUESS = Attempt(1, effort=1, share=0.3, noise=0.1, mismatch=LOOSE, state_mismatch=LOOSE, is_surprise=True)
MENDING = BEST_GUESS._replace(share=0.8, mends=True)
# No draw has reached a given state. If several do by straying, that is no accident. Otherwise there are just too many
# states to hit one, and the draws that come closest stand for it.
TOWARDS_STATE = (
    STRAYING[0]._replace(least_fits=10),
    Attempt(1, effort=1, share=0.5, state_mismatch=LOOSE),
    BEST_GUESS._replace(is_surprise=False),
)


def loosened(evidence: Evidence, attempt: Attempt) -> Evidence:
    names = "noise", "mismatch", "state_mismatch"
    return evidence._replace(**{name: max(getattr(evidence, name), getattr(attempt, name)) for name in names})
