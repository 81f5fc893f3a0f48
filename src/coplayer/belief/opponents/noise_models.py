"""Who the others may be if no known type fits: one of those with action noise, or the learned type."""

from typing import NamedTuple

import numpy as np

from coplayer.belief.particles import joined, normalised, rows_of, thinned
from coplayer.model.histories import NONE, unborn
from coplayer.model.interface import Particles, reseat
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array

UNKNOWN_PRIOR = 0.05  # That the others are out of the model: small enough to cost little beside a known type.
# Each noise model is the chance of a random action, and a softness: the temperature of the type's probabilities.
# They span from a slip now and then to nearly random play.
NOISE_MODELS = (0.02, 1.0), (0.2, 2.0), (0.55, 1.0), (0.85, 1.0)
NOISE_SHARES = 0.35, 0.3, 0.1, 0.05  # Their prior, given that the others are out of the model. Mild noise is likelier.
LEARNED_SHARE = 0.2  # The rest of that prior.
CHANGE_CHANCE = 0.003  # That the partner is drawn anew, at each step: about once in a long episode.
PARTICLE_SHARE = 0.02  # For out-of-model agents while the known types fit, so that being robust costs little time.
_CONTINUOUS_MODELS = (0.02, 0.0), (0.3, 0.0), (0.7, 0.0)  # Such actions have no probabilities to soften.
_LEARNED_MODEL = 0.01, 0.0  # A little noise, so that no action is impossible.
_TWIN_WEIGHT = 1e-100  # Of a particle that only keeps its kind alive.


def unknown_prior(*, is_robust: bool) -> float:
    """The prior probability that the others are of no known type."""
    return UNKNOWN_PRIOR if is_robust else 0.0


class Kinds(NamedTuple):
    """The filter's types: the known ones, then those again for each noise model, and last perhaps the learned one."""

    bases: Array  # [kind]: the known type that it is like, or NONE.
    models: Array  # [kind]: its noise model's number, which for the learned type is the last. NONE for a known type.
    noises: Array  # [kind, noise or softness]
    usual_shares: Array  # [noise model]

    @classmethod
    def of(cls, type_count: int, *, is_robust: bool, is_continuous: bool) -> "Kinds":
        used = () if not is_robust else _CONTINUOUS_MODELS if is_continuous else NOISE_MODELS
        bases = np.tile(np.arange(type_count), 1 + len(used))
        models = np.repeat(np.arange(NONE, len(used)), type_count)
        noises = np.repeat([(0.0, 0.0), *used], type_count, axis=0)
        shares = np.array(NOISE_SHARES[: len(used)])
        if is_robust and not is_continuous:
            bases, models = np.append(bases, NONE), np.append(models, len(used))
            noises, shares = np.vstack([noises, _LEARNED_MODEL]), np.append(shares, LEARNED_SHARE)
        return cls(bases, models, noises, shares / shares.sum() if is_robust else shares)

    @property
    def has_learned(self) -> bool:
        return bool(self.bases[-1] == NONE)

    def prior(self, types: Array, shares: Array) -> Array:
        """The prior of each kind, given that the others are out of the model."""
        return np.asarray(np.append(types, 1.0)[self.bases] * np.append(shares, 0.0)[self.models])


class Changes:
    """Lets the partner be drawn anew from the prior at each step (fixed share; Herbster and Warmuth 1998).

    The new one has the states and histories that its kind has in the belief. That is exact if the others are seen.
    """

    def __init__(self, kinds: Kinds, type_policies: Array, simulator: Simulator) -> None:
        self._kinds = kinds
        self._type_policies = type_policies
        self._simulator = simulator
        self.chance = CHANGE_CHANCE
        self._prior = np.zeros(len(kinds.bases))
        self.changed = np.zeros(len(kinds.bases))
        """The probability [kind] that a partner who is now of it was once like another type."""

    def begin(self, prior: Array) -> None:
        self._prior = prior
        self.changed[:] = 0

    def mixed(self, held: Particles, unknown: float, known: Array, rng: np.random.Generator) -> Particles:
        """Add to out-of-model particles what any partner may have become. `known` has each type's probability."""
        held = self._with_every_kind(held, rng)
        bases, shares = self._kinds.bases + 1, np.bincount(held.types, held.weights, len(self._prior))
        wanted = (1 - self.chance) * unknown * shares + self.chance * self._prior
        unchanged = unknown * shares * (1 - self.changed)
        alike = np.bincount(bases, unchanged) + (1 - unknown) * np.append(0, known)
        staying = (1 - self.chance) * unchanged + self.chance * self._prior * alike[bases]
        self.changed = (1 - staying / np.maximum(wanted, np.finfo(float).tiny)).clip(0, 1)
        return normalised(held._replace(weights=held.weights / shares[held.types] * wanted[held.types]))

    def with_noise(self, known: Particles, count: int, rng: np.random.Generator) -> Particles:
        """The known types' particles, with each noise model by its prior."""
        # NumPy's own integer would widen the types, and the kernels would be compiled anew in the middle of a step.
        type_count = int(np.count_nonzero(self._kinds.models == NONE))
        shares = np.bincount(self._kinds.models[type_count:], self._prior[type_count:])
        models = enumerate(shares[: len(shares) - self._kinds.has_learned], 1)
        known = thinned(known, count, rng)
        copies = [known._replace(types=known.types + n * type_count, weights=known.weights * w) for n, w in models]
        return thinned(joined(copies), count, rng)

    def _with_every_kind(self, held: Particles, rng: np.random.Generator) -> Particles:
        """Give each lost kind a particle of the same type. Only the learned one can begin within an episode."""
        bases = self._kinds.bases
        lost = np.flatnonzero((np.bincount(held.types, minlength=len(bases)) == 0) & (self._prior > 0))
        parts = [held]
        for kind in lost[np.isin(bases[lost], np.append(bases[held.types], NONE))] if len(lost) else ():
            weights = held.weights * ((bases[held.types] == bases[kind]) | (bases[kind] == NONE))
            twin = rows_of(held, rng.choice(len(weights), 1, p=weights / weights.sum()))
            twin.types[:], twin.weights[:] = kind, _TWIN_WEIGHT
            parts.append(self._begun_anew(twin) if bases[kind] == NONE else twin)
        return joined(parts) if len(parts) > 1 else held

    def _begun_anew(self, particle: Particles) -> Particles:
        simulator, policies = self._simulator, self._type_policies[particle.types]
        waits = particle.seats < NONE
        if simulator.world.has_turns:
            turns = particle.states[:, simulator.world.state_words + 1 :]
            waits = (turns[:, : len(policies[0])] == 0) & (particle.seats != NONE)
        particle.seats[waits] = NONE
        simulator.cache.make_room(particle.seats.size)
        reseat(simulator.cache.histories, particle.seats, policies)
        particle.seats[waits] = unborn(policies)[waits]
        return particle
