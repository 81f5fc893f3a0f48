"""The belief in a continuous game: particles that are weighed by the observation's likelihood."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.belief.belief import Belief, Prior
from coplayer.belief.editing import checked_states, type_factors
from coplayer.belief.kernels import EITHER, ENDED, GOES_ON
from coplayer.belief.particles import SMALLEST_WEIGHT, even_shares, spread, thinning
from coplayer.native.compiler import Array, as_int, helper, kernel, prepare
from coplayer.native.table import copy
from coplayer.pacing import Clock, slices
from coplayer.policies.pool import Pool
from coplayer.policies.slots import (
    CURSOR,
    Slots,
    copy_slot,
    draw_start,
    follow,
    is_legal,
    log_likelihood,
    play,
    recall_observation,
)
from coplayer.population.types import JointType, TypeKey

REAL_ROW = 0
"""Where the real observation is kept."""
_USUAL_SHARE, _MOST_SHARE = 0.25, 0.6  # Of a step's seconds: for one round of draws, and for all of them.
_MOST_ROUNDS, _ENOUGH_SHARE, _ENOUGH = 40, 0.1, 300  # Rounds go on while the effective sample is below both of these.
# An observation is a surprise if it fits every particle this much worse than any of so many fits its own.
_SURPRISE_MARGIN, _SELF_CHECKS = 10.0, 32


@helper
def _weigh(slots: Slots, agent: int, target: int, own_fits: Array, draw: int) -> float:
    if draw < len(own_fits):
        own_fits[draw] = log_likelihood(slots, agent)
    recall_observation(slots, agent, REAL_ROW)
    fit = log_likelihood(slots, agent)
    follow(slots)
    copy_slot(slots, CURSOR, target)
    return fit


@kernel
def sample_starts(
    slots: Slots, agent: int, type_policies: Array, types: Array, targets: Array, fits: Array, own_fits: Array
) -> None:
    """`fits` takes each draw's log-likelihood, and `own_fits` that of the first ones' own observations."""
    for draw in range(len(types)):
        slots.types[CURSOR] = types[draw]
        draw_start(slots, type_policies[types[draw]])
        fits[draw] = _weigh(slots, agent, targets[draw], own_fits, draw)


@kernel
def propagate(
    slots: Slots, agent: int, action: Array, ending: int, sources: Array, targets: Array, fits: Array, own_fits: Array
) -> None:
    """The fit is NaN where the action is not legal."""
    for draw in range(len(sources)):
        copy_slot(slots, sources[draw], CURSOR)
        copy(action, slots.actions[agent])
        if not is_legal(slots, agent):
            copy_slot(slots, CURSOR, targets[draw])
            fits[draw] = np.nan
            continue
        play(slots, as_int(agent))
        fit = _weigh(slots, agent, targets[draw], own_fits, draw)
        fits[draw] = fit if ending == EITHER or slots.done[agent] == (ending == ENDED) else -np.inf


@kernel
def copy_slots(slots: Slots, sources: Array, targets: Array) -> None:
    for index in range(len(sources)):
        copy_slot(slots, sources[index], targets[index])


Gathered = tuple[Array, Array, bool]  # Slots, their weights, and whether the observation was a surprise.


class WeightedBelief(Belief):
    """If it is robust, `type_policies` has every type twice: as it is, and then as a stranger who is like it."""

    def __init__(
        self,
        types: Sequence[JointType],
        unknown_prior: float,
        pool: Pool,
        agent: int,
        type_policies: Array,
        banks: Array,
        seconds: float,
        clock: Clock,
    ) -> None:
        """`banks` is [2, particle] of slots. One holds the belief while the next is drawn into the other."""
        super().__init__(types, unknown_prior)
        self._pool, self._agent, self._type_policies, self._banks = pool, agent, type_policies, banks
        self._seconds, self._clock, self._surprises, self._has_presumed_end = seconds, clock, 0, False
        self._slots, self._weights, self._rng = banks[0], np.ones(1), np.random.default_rng(0)
        indices, floats = banks[0], self._weights
        prepare(sample_starts, pool.slots, agent, type_policies, indices, indices, floats, floats)
        prepare(propagate, pool.slots, agent, floats, 0, indices, indices, floats, floats)

    @property
    def surprises(self) -> int:
        return self._surprises

    @property
    def _types(self) -> Array:
        return np.asarray(self._pool.slots.types[self._slots])

    def _type_weights(self) -> Array:
        known, *strangers = np.bincount(self._types, self._weights, len(self._type_policies)).reshape(
            -1, len(self._keys)
        )
        return np.asarray(known if known.any() else strangers[0])

    def _unknown_weight(self) -> float:
        return min(1.0, float(self._weights[self._types >= len(self._keys)].sum()))

    def _weighted_states(self) -> Iterable[tuple[float, Any]]:
        return zip(self._weights.tolist(), self._pool.states(self._slots), strict=True)

    def _start(self, prior: Prior, rng: np.random.Generator, started: float) -> None:
        self._prior, self._rng, self._surprises, self._has_presumed_end = prior, rng, 0, False
        wanted = np.outer([1 - prior.unknown, prior.unknown], prior.types).ravel()[: len(self._type_policies)]
        possible = np.flatnonzero(wanted)

        def draw(*arrays: Array) -> None:
            sample_starts(self._pool.slots, self._agent, self._type_policies, *arrays)

        gathered = self._gather(draw, possible, np.ones(len(possible)), np.ones(len(possible)), started)
        assert gathered is not None
        slots, weights, is_surprise = gathered
        types = self._pool.slots.types[slots]  # The first observation says nothing about them.
        self._commit(slots, weights / np.bincount(types, weights)[types] * wanted[types], is_surprise)
        self._has_begun = True

    def _update(self, action: Array, ending: int, may_have_ended: bool, started: float) -> bool:
        """Take in one step. Returns False, with nothing changed, if the action was not legal."""

        def gather(ending: int, started: float) -> Gathered | None:
            def draw(*arrays: Array) -> None:
                propagate(self._pool.slots, self._agent, action, ending, *arrays)

            return self._gather(draw, self._slots, self._weights, even_shares(self._types, self._weights), started)

        gathered = gather(ending, started)
        if gathered is None:
            self._surprises += bool(self._surprises)  # After a surprise, it may be the belief that is wrong.
            return bool(self._surprises)
        if gathered[2] and may_have_ended and ending == GOES_ON:
            ended = gather(ENDED, -math.inf)
            self._has_presumed_end = ended is not None and not ended[2]
            gathered = (ended if self._has_presumed_end else gather(ending, -math.inf)) or gathered
        self._commit(*gathered)
        return True

    def _set(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        weights = self._weights
        if types is not None:
            held = np.bincount(self._types % len(self._keys), weights, len(self._keys))
            known = np.bincount(self._types, weights, len(self._keys))[: len(self._keys)]
            weights = (
                weights
                * type_factors(types, self._keys, np.where(known > 0, known, held))[self._types % len(self._keys)]
            )
        if states is None:
            self._slots, self._weights = self._slots[weights > 0], weights[weights > 0] / weights.sum()
            return
        chances, given = checked_states(states)
        given, targets = list(map(self._pool.checked_state, given)), self._banks[1]
        slots, types_held, weights = self._slots[weights > 0], self._types[weights > 0], weights[weights > 0]
        shares = even_shares(types_held, weights / weights.sum())
        picks = spread(shares, len(targets), self._rng)
        copy_slots(self._pool.slots, slots[picks], targets)
        for target, index in zip(targets.tolist(), spread(chances, len(targets), self._rng).tolist(), strict=True):
            self._pool.set_state(target, given[index])
        self._commit(targets, (weights / shares)[picks], False)

    def _commit(self, slots: Array, weights: Array, is_surprise: bool) -> None:
        self._slots, self._weights = slots, np.maximum(weights / weights.sum(), SMALLEST_WEIGHT)
        self._banks, self._surprises = self._banks[::-1], self._surprises + bool(is_surprise)

    def _gather(
        self, draw: Callable[..., None], sources: Array, weights: Array, shares: Array, started: float
    ) -> Gathered | None:
        """Fill the spare bank with draws from `sources`. While few of them fit, thin them out and draw more."""
        bank, own_fits = self._banks[1], np.full(_SELF_CHECKS, np.inf)
        slots, logs, best_fit = bank[:0], np.zeros(0), -math.inf
        is_timed = math.isfinite(self._seconds)
        last = started + _MOST_SHARE * self._seconds if is_timed else math.inf
        for number in range(_MOST_ROUNDS):
            targets = np.setdiff1d(bank, slots, assume_unique=True) if len(slots) else bank
            picks, fits, done = spread(shares, len(targets), self._rng), np.empty(len(targets)), 0
            deadline = (
                last if number else self._clock() + (_USUAL_SHARE if started > -math.inf else 0.05) * self._seconds
            )
            for size in slices(self._clock, deadline, 1 if self._pool.slots.is_python else 256):
                part = slice(done, done + size)
                draw(sources[picks[part]], targets[part], fits[part], own_fits[_SELF_CHECKS if number else done :])
                if (done := min(done + size, len(targets))) == len(targets):
                    break
            targets, fits, priors = targets[:done], fits[:done], (weights / shares)[picks[:done]]
            fitting = fits > -np.inf
            slots, logs = np.append(slots, targets[fitting]), np.append(logs, (fits + np.log(priors))[fitting])
            best_fit = fits.max(where=fitting, initial=best_fit)
            kept = np.maximum(np.exp(logs - logs.max(initial=-np.inf)), SMALLEST_WEIGHT)
            is_enough = kept.sum() ** 2 > min(_ENOUGH, _ENOUGH_SHARE * len(bank)) * (kept**2).sum()
            if is_enough or number + 1 == _MOST_ROUNDS or self._clock() > last:
                break
            rows, kept = thinning(self._pool.slots.types[slots], kept, max(1, len(bank) // 4), self._rng)
            slots, logs = slots[rows], np.log(kept) + logs.max(initial=-np.inf)
            if len(slots) == len(bank):
                break
        if len(slots):
            return slots, kept, best_fit < own_fits.min(where=own_fits > -np.inf, initial=np.inf) - _SURPRISE_MARGIN
        legal = ~np.isnan(fits)  # Nothing fits, so the observation is left out.
        return (targets[legal], priors[legal], True) if legal.any() else None
