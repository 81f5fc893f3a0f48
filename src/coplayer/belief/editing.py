"""Putting a user's own weights into the particles."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.belief.particles import cross, normalised
from coplayer.errors import InputError
from coplayer.model.interface import Particles
from coplayer.native.compiler import Array
from coplayer.population.types import TypeKey
from coplayer.support.checks import real_number


def checked_types(given: Mapping[TypeKey, float], keys: Sequence[TypeKey], held: Array) -> Array:
    """[type]: probabilities. A type that is not `held` cannot get any."""
    if not isinstance(given, Mapping) or not set(given) <= set(keys):
        raise InputError(f"types must map some of {list(keys)} to weights, not {given!r}.")
    wanted = _checked_weights("type", [given.get(key, 0) for key in keys])
    if lost := [key for key, weight, total in zip(keys, wanted, held, strict=True) if weight and not total]:
        raise InputError(f"The prior or this episode rules out the type {lost[0]!r}, so it has no history. Give it 0.")
    return wanted


def checked_states(given: Iterable[tuple[float, Any]]) -> tuple[Array, list[Any]]:
    try:
        pairs = [(weight, state) for weight, state in given]
    except (TypeError, ValueError):
        raise InputError(f"states must be a list of (weight, state), not {given!r:.60}.") from None
    return _checked_weights("state", [weight for weight, _ in pairs]), [state for _, state in pairs]


def with_states(particles: Particles, weights: Array, words: Array, count: int, rng: np.random.Generator) -> Particles:
    """Cross the states [state, word] with all else that the particles hold: types, histories and whose turn it is."""
    agent_count, turns = particles.seats.shape[1], particles.states[:, words.shape[1] :]
    minds, positions = np.unique(
        np.column_stack([particles.types, particles.seats, turns]), axis=0, return_inverse=True
    )
    rows, columns, products = cross(np.bincount(positions.ravel(), particles.weights), weights[weights > 0], count, rng)
    types, seats, turns = np.split(minds[rows], [1, 1 + agent_count], axis=1)
    states = np.hstack([words[weights > 0][columns], turns])
    return normalised(Particles(*map(np.ascontiguousarray, (states, types[:, 0], seats, products))))


def _checked_weights(kind: str, given: Sequence[float]) -> Array:
    weights = np.array([real_number(f"The weight of a {kind}", weight, 0) for weight in given])
    if not weights.any():
        raise InputError(f"Give at least one {kind} a weight above 0.")
    weights /= weights.max()
    return np.asarray(weights / weights.sum())
