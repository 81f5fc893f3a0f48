"""A posterior in the middle of an episode, in the form in which it is saved."""

from typing import NamedTuple

import numpy as np

from coplayer.belief.blocks import BlockFilter
from coplayer.belief.prior import Prior
from coplayer.belief.traces import Ancestry, Blocks, Stage
from coplayer.belief.track import Track
from coplayer.belief.type_forms import SummedTypes
from coplayer.model.interface import Particles, new_particles
from coplayer.native.compiler import Array


class Record(NamedTuple):
    """All that a track needs to go on, though not to play earlier steps again."""

    particles: Particles  # None are left once it has given up.
    log_likelihood: float
    surprises: int
    is_rough: bool
    odds: Array | None = None  # If types are summed, and `particles` has each hypothesis with each type.
    factor_weights: Array | None = None  # [hypothesis, factor], if it is filtered factor by factor.
    masses_when_lost: Array | None = None  # [group, type]


class Standing(NamedTuple):
    """A posterior in the middle of an episode. The prior's lessons are those learnt so far."""

    prior: Prior
    gained_odds: float
    changed: Array
    tracks: list[Record]


def record_of(track: Track, rng: np.random.Generator) -> Record:
    if track.stage is None:
        return Record(new_particles(track.filter.simulator.model, 0), 0.0, int(track.surprises), track.is_rough)
    types = track.filter.types
    held, factor_weights = track.stage.blocks or (track.held, None)
    return Record(
        particles=types.every_type(held) if isinstance(types, SummedTypes) else types.particles(held, 0, rng),
        log_likelihood=float(track.log_likelihood),
        surprises=int(track.surprises),
        is_rough=bool(track.is_rough),
        odds=held.odds if isinstance(types, SummedTypes) else None,
        factor_weights=factor_weights,
        masses_when_lost=track.masses if track.is_lost else None,
    )


def can_take_record(track: Track, record: Record) -> bool:
    """Whether its arrays, which may have come from a file, are such as the track holds."""
    types, weights, masses = track.filter.types, record.factor_weights, record.masses_when_lost
    if not types.can_hold(record.particles, record.odds):
        return False
    if weights is not None:
        count = len(record.particles.weights if record.odds is None else record.odds)
        if not (isinstance(track.filter, BlockFilter) and _are_shares(weights.T, track.filter.factor_count, count)):
            return False
    return masses is None or _are_shares(masses, types.groups.max() + 1, len(types.bases))


def _are_shares(rows: Array, *shape: int) -> bool:
    return bool(rows.shape == shape and (rows >= 0).all() and np.allclose(rows.sum(axis=1), 1))


def take_record(track: Track, record: Record, steps: int) -> None:
    """Let the track go on from a record, as after so many steps."""
    stage = None
    if len(record.particles.weights):
        held, blocks = track.filter.types.hypotheses(record.particles, record.odds), None
        if record.factor_weights is not None and isinstance(track.filter, BlockFilter):
            blocks = Blocks(held, record.factor_weights)
            held = track.filter.sample_of(blocks)
        stage = Stage(held, Ancestry(held), record.log_likelihood, blocks=blocks)
    track.begin(stage, steps, record.surprises, is_rough=record.is_rough, masses_when_lost=record.masses_when_lost)
