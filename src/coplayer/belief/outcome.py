"""What one step of a filter has found."""

from typing import NamedTuple

from coplayer.belief.particles import Hypotheses
from coplayer.belief.traces import Blocks, Generation
from coplayer.native.compiler import Array

_UNSEEN_SHARE = 0.1  # The successors are a sample if further draws would put this share of the weight on new ones.


class Outcome(NamedTuple):
    """The successors that fit the evidence, and how far they can be trusted."""

    held: Hypotheses | None  # None if no draw fitted at all.
    generation: Generation  # How each came about.
    log_likelihood: float  # Of the evidence, given the earlier hypotheses.
    fits: int
    best_fit: float
    least_fit: float  # That would explain the observation.
    action_may_be_legal: bool
    fits_other_ending: bool
    needs_noise: bool  # Whether every fit has an action that only noise explains.
    is_listed: bool  # Whether nothing was left to chance.
    is_single: Array  # [hypothesis]: whether only one sampled draw has found it.
    variance: float  # That sampling has added, as 1 over a number of independent draws.
    concentration: float  # By how much the evidence multiplies the variance of the earlier hypotheses.
    steps: int
    last_actions: Array  # [hypothesis, agent, node or action]: the others' latest choices.
    blocks: Blocks | None = None

    @property
    def is_sample(self) -> bool:
        """Whether further draws would find many new successors, by Good and Turing's estimate."""
        return self.held is not None and bool(self.held.weights[self.is_single].sum() > _UNSEEN_SHARE)

    @property
    def explains(self) -> bool:
        """Whether some successor fits well enough."""
        return self.held is not None and self.best_fit >= self.least_fit
