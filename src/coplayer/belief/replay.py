"""Filtering part of an episode again."""

from collections.abc import Sequence

from coplayer.belief.effort import Window
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.kernels import Evidence
from coplayer.belief.particles import Particles

KEPT_STEPS = 4


class Replay:
    """It goes one step at a time, so it can be put aside when time is up."""

    def __init__(self, particle_filter: ParticleFilter, count: int, step: int = 0, before: Particles | None = None):
        """Begin with the evidence of `step`. Unless that is the first, `before` is the belief that it updates."""
        self._filter, self._count = particle_filter, count
        self.step, self.has_failed = step, False
        self.beliefs = [] if before is None else [before]
        """The last few."""

    def advance(self, episode: Sequence[Evidence], window: Window, *, persists: bool = False) -> None:
        evidence = episode[self.step]
        if self.step == 0:
            particles = self._filter.start(evidence, self._count, window)
        else:
            particles = self._filter.step(self.beliefs[-1], evidence, self._count, window, persists=persists).particles
        self.has_failed = particles is None
        if particles is not None:
            self.step, self.beliefs = self.step + 1, [*self.beliefs, particles][-KEPT_STEPS:]
