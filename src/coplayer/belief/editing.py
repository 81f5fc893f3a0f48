"""Putting a user's own weights into the particles."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.belief.particles import Particles, cross, normalised
from coplayer.checks import real_number
from coplayer.errors import InputError
from coplayer.games.simulator import Simulator
from coplayer.native.compiler import Array
from coplayer.population.types import TypeKey


def with_type_weights(particles: Particles, given: Mapping[TypeKey, float], keys: Sequence[TypeKey]) -> Particles:
    if not isinstance(given, Mapping) or not set(given) <= set(keys):
        raise InputError(f"types must map some of {list(keys)} to weights, not {given!r}.")
    wanted = _checked_weights("type", [given.get(key, 0) for key in keys])
    held = np.bincount(particles.types, particles.weights, len(keys))
    if lost := [key for key, weight, total in zip(keys, wanted, held, strict=True) if weight and not total]:
        raise InputError(f"The prior or this episode rules out the type {lost[0]!r}, so it has no history. Give it 0.")
    kept = Particles(*(array[wanted[particles.types] > 0] for array in particles))
    return normalised(kept._replace(weights=kept.weights / held[kept.types] * wanted[kept.types]))


def with_states(
    particles: Particles, given: Iterable[tuple[float, Any]], simulator: Simulator, count: int, rng: np.random.Generator
) -> Particles:
    try:
        pairs = [(weight, state) for weight, state in given]
    except (TypeError, ValueError):
        raise InputError("states must be a list of (weight, state).") from None
    weights = _checked_weights("state", [weight for weight, _ in pairs])
    states = np.array([simulator.encode_state(state) for _, state in pairs], np.int32)[weights > 0]
    minds, positions = np.unique(np.column_stack([particles.types, particles.seats]), axis=0, return_inverse=True)
    rows, columns, products = cross(np.bincount(positions.ravel(), particles.weights), weights[weights > 0], count, rng)
    return normalised(Particles(states[columns], minds[rows, 0], minds[rows, 1:].copy(), products))


def _checked_weights(kind: str, given: Sequence[float]) -> Array:
    weights = np.array([real_number(f"The weight of a {kind}", weight, 0) for weight in given])
    if not weights.any():
        raise InputError(f"Give at least one {kind} a weight above 0.")
    weights /= weights.max()
    return np.asarray(weights / weights.sum())
