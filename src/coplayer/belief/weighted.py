"""The belief in a continuous game: particles that are weighed by the observation's likelihood."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.belief import Belief, Prior
from coplayer.belief.editing import checked_states, checked_types
from coplayer.belief.kernels import EITHER, ENDED, GOES_ON
from coplayer.belief.particles import SMALLEST_WEIGHT, even_shares, spread, thinning
from coplayer.belief.track import Allowance
from coplayer.belief.weighing import DRAW, ILLEGAL, copy_slots, propagate, sample_starts
from coplayer.errors import InputError
from coplayer.inspection.game_calls import NOT_A_LIKELIHOOD
from coplayer.native.compiler import Array, prepare
from coplayer.policies.pool import Pool
from coplayer.population.types import JointType, TypeKey
from coplayer.support.pacing import Clock, slices

_USUAL_SHARE, _MOST_SHARE = 0.25, 0.6  # Of a step's seconds: for one round of draws, and for all of them.
# Rounds go on until the effective sample is this large, or is this share of the particles.
_MOST_ROUNDS, _ENOUGH, _ENOUGH_SHARE = 40, 300, 0.1
# An observation is a surprise if it fits every particle this much worse than any of so many fits its own.
_SURPRISE_MARGIN, _SELF_CHECKS = 10.0, 32
_FIRST_SLICE = 256  # Of a compiled game's draws.


class _Sample(NamedTuple):
    fitting: Array  # Of DRAW, over all rounds.
    latest: Array  # The last round's legal ones, fitting or not.
    least_fit: float  # That is no surprise.

    def with_ending(self, ending: int) -> tuple[Array, bool]:
        """The draws, and whether they make the observation a surprise. If none fits, the observation is left out."""
        fitting, latest = (draws[(draws["ending"] == ending) | (ending == EITHER)] for draws in self[:2])
        if len(fitting):
            return fitting, bool(fitting["fit"].max() < self.least_fit)
        latest["fit"] = 0
        return latest, True


def _weights(draws: Array) -> Array:
    logs = draws["log_prior"] + draws["fit"]
    return np.asarray(np.maximum(np.exp(logs - logs.max(initial=-np.inf)), SMALLEST_WEIGHT))


class WeightedBelief(Belief):
    """If it is robust, `type_policies` has every type twice: as it is, and then as a stranger who is like it."""

    def __init__(
        self,
        types: Sequence[JointType],
        unknown_prior: float,
        pool: Pool,
        agent: int,
        type_policies: Array,
        first_slot: int,
        allowance: Allowance,
        clock: Clock,
    ) -> None:
        """It takes two banks of slots. One holds the belief while the next is drawn into the other."""
        super().__init__(types, unknown_prior)
        self._pool, self._agent, self._type_policies = pool, agent, type_policies
        self._banks = first_slot + np.arange(2 * allowance.particles).reshape(2, -1)
        self._allowance, self._clock, self._rng = allowance, clock, np.random.default_rng(0)
        self._slots, self._weights, self._surprises = self._banks[0], np.ones(1), 0
        self._if_it_goes_on: Array | None = None  # While an end is presumed, the draws in which there was none.
        arrays = self._slots, np.zeros(1, DRAW), self._weights
        prepare(sample_starts, pool.slots, agent, type_policies, *arrays)
        prepare(copy_slots, pool.slots, self._slots, self._slots)
        prepare(propagate, pool.slots, agent, self._weights, *arrays)

    @property
    def surprises(self) -> int:
        return self._surprises

    @property
    def _types(self) -> Array:
        return np.asarray(self._pool.slots.types[self._slots])

    def _type_weights(self) -> Array:
        totals = np.bincount(self._types, self._weights, len(self._type_policies)).reshape(-1, len(self._keys))
        return np.asarray(totals[0] if totals[0].any() else totals[-1])

    def _unknown_weight(self) -> float:
        return min(1.0, float(self._weights[self._types >= len(self._keys)].sum()))

    def _weighted_states(self) -> Iterable[tuple[float, Any]]:
        return zip(self._weights.tolist(), self._pool.states(self._slots), strict=True)

    def _start(self, prior: Prior, rng: np.random.Generator, started: float) -> None:
        self._prior, self._rng, self._surprises, self._if_it_goes_on, self._has_begun = prior, rng, 0, None, False
        wanted = np.outer([1 - prior.unknown, prior.unknown], prior.types).ravel()[: len(self._type_policies)]
        possible = np.flatnonzero(wanted)
        draw = partial(sample_starts, self._pool.slots, self._agent, self._type_policies)
        sample = self._gather(draw, possible, possible, np.ones(len(possible)), GOES_ON, started)
        draws, is_surprise = sample.with_ending(GOES_ON)
        types, weights = self._pool.slots.types[draws["slot"]], _weights(draws)
        # The first observation says nothing about the type.
        self._commit(draws["slot"], weights / np.bincount(types, weights)[types] * wanted[types])
        self._surprises, self._has_begun = int(is_surprise), True

    def _update(self, action: Array, ending: int, may_have_ended: bool, started: float) -> bool:
        """Take in one step. Returns False, with nothing changed, if the action was not legal."""
        draw = partial(propagate, self._pool.slots, self._agent, action)
        sample = self._gather(draw, self._slots, self._types, self._weights, ending, started)
        # After a surprise, the belief may itself be wrong about what is legal.
        if not (len(sample.latest) or len(sample.fitting) or self._surprises):
            return False
        draws, is_surprise = sample.with_ending(ending)
        if is_surprise and may_have_ended and not sample.with_ending(ENDED)[1]:
            self._if_it_goes_on, (draws, is_surprise) = draws, sample.with_ending(ENDED)
        if len(draws):  # Otherwise the best guess is that nothing has moved.
            self._commit(draws["slot"], _weights(draws))
        self._surprises += is_surprise
        return True

    def _resume(self) -> bool:
        draws, self._if_it_goes_on = self._if_it_goes_on, None
        if draws is None or len(draws) == 0:
            return False
        self._commit(draws["slot"], _weights(draws))
        self._surprises += 1
        return True

    def _set(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        slots, weights = self._slots, self._weights
        if types is not None:
            held, kinds = self._type_weights(), self._types % len(self._keys)
            weights = weights * checked_types(types, self._keys, held)[kinds] / np.where(held > 0, held, 1)[kinds]
            slots, weights = slots[weights > 0], weights[weights > 0]
        if states is not None:
            chances, given = checked_states(states)
            given = list(map(self._pool.checked_state, given))
            shares = even_shares(self._pool.slots.types[slots], weights)
            picks = spread(shares, len(targets := self._banks[1]), self._rng)
            copy_slots(self._pool.slots, slots[picks], targets)
            for target, index in zip(targets.tolist(), spread(chances, len(targets), self._rng).tolist(), strict=True):
                self._pool.set_state(target, given[index])
            slots, weights = targets, (weights / shares)[picks]
        self._commit(slots, weights)

    def _commit(self, slots: Array, weights: Array) -> None:
        order = np.argsort(self._pool.slots.types[slots], kind="stable")  # So that resampling misses no type.
        self._slots, self._weights = slots[order], np.maximum(weights[order] / weights.sum(), SMALLEST_WEIGHT)
        if self._banks[1, 0] <= slots[0] <= self._banks[1, -1]:
            self._banks = self._banks[::-1]

    def _gather(
        self, draw: Callable[..., None], sources: Array, types: Array, weights: Array, ending: int, started: float
    ) -> _Sample:
        """Fill the spare bank with draws from `sources`. While few of them count, thin them out and draw more."""
        bank, own_fits, shares = self._banks[1], np.full(_SELF_CHECKS, np.inf), even_shares(types, weights)
        _, seconds, patience, _ = self._allowance
        enough, last = min(_ENOUGH, _ENOUGH_SHARE * len(bank)), started + _MOST_SHARE * seconds
        fitting, free, deadline = np.zeros(0, DRAW), bank, started + _USUAL_SHARE * seconds
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            picks = spread(shares, len(free), self._rng)
            firsts = np.unique(types[picks], return_index=True)[1]  # However short the time, each type is drawn.
            picks = np.append(picks[firsts], np.delete(picks, firsts))
            draws, done = np.zeros(len(free), DRAW), 0
            draws["slot"], draws["log_prior"], draws["ending"] = free, np.log(weights / shares)[picks], ILLEGAL
            for size in slices(
                self._clock, deadline, max(len(firsts), 1 if self._pool.slots.is_python else _FIRST_SLICE)
            ):
                draw(sources[picks[done : done + size]], draws[done : done + size], own_fits[done:])
                if (done := done + size) >= len(draws):
                    break
            draws = draws[draws["ending"] != ILLEGAL]
            if not (draws["fit"] < np.inf).all():
                raise InputError(f"{NOT_A_LIKELIHOOD} The likelihood kernel gave NaN or inf. Mend it.")
            fitting = np.append(fitting, draws[draws["fit"] > -np.inf])
            sample = _Sample(fitting, draws, own_fits.min(where=own_fits > -np.inf, initial=np.inf) - _SURPRISE_MARGIN)
            wanted, is_surprise = sample.with_ending(ending)
            kept, deadline = _weights(wanted), max(last, started + (patience or 0)) if is_surprise else last
            is_enough = not is_surprise and kept.sum() ** 2 > enough * (kept**2).sum()
            if is_enough or not rounds_left or self._clock() > deadline:
                break
            fitting = self._thinned(fitting, len(bank) // 4)
            free = np.setdiff1d(bank, fitting["slot"], assume_unique=True)
        return sample

    def _thinned(self, draws: Array, count: int) -> Array:
        weights = _weights(draws)
        rows, raised = thinning(2 * self._pool.slots.types[draws["slot"]] + draws["ending"], weights, count, self._rng)
        kept = draws[rows]
        kept["log_prior"] += np.log(raised / weights[rows])
        return np.asarray(kept)
