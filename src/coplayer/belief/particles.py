"""Weighted particles, and how draws are shared among them."""

from collections.abc import Sequence

import numpy as np

from coplayer.model.interface import Particles
from coplayer.native.compiler import Array

SMALLEST_WEIGHT = 1e-200  # An explanation can become unlikely, but underflow never rules it out.


def rows_of(particles: Particles, rows: Array) -> Particles:
    return Particles(*(array.take(rows, axis=0) for array in particles))


def normalised(particles: Particles) -> Particles:
    return particles._replace(weights=np.maximum(particles.weights / particles.weights.sum(), SMALLEST_WEIGHT))


def joined(parts: Sequence[Particles]) -> Particles:
    return normalised(Particles(*map(np.concatenate, zip(*parts, strict=True))))


def merged(parts: Sequence[Particles]) -> Particles:
    """With equal particles added up, in the order of their types."""
    held = joined(parts)
    whole = np.column_stack([held.types, held.states, held.seats])
    _, rows, places = np.unique(whole, axis=0, return_index=True, return_inverse=True)
    return rows_of(held, rows)._replace(weights=np.bincount(places.ravel(), held.weights))


def cross(first: Array, second: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """About `count` weighted pairs of indices into two independent distributions.

    Every possible index of the first is kept. It is paired with all of the second if there is room, or with a sample.
    """
    possible = np.flatnonzero(first)
    share = max(1, count // len(possible))
    if len(second) <= share:
        columns = np.tile(np.arange(len(second)), (len(possible), 1))
        given_first = second[columns]
    else:
        positions = (np.arange(share) + rng.random((len(possible), 1))) / share
        columns = np.searchsorted(np.cumsum(second)[:-1], positions, side="right")
        given_first = np.full(columns.shape, 1 / share)
    return np.repeat(possible, columns.shape[1]), columns.ravel(), (first[possible, None] * given_first).ravel()


def importance(types: Array, weights: Array) -> Array:
    """Each particle's share of the filter's effort.

    A quarter follows the weights, a quarter is split evenly among the types, and half evenly among the particles. So
    an unlikely type or particle is still there when it turns out to be the true one.
    """
    return even_shares(types, weights) / 2 + 0.5 / len(weights)


def priority_order(shares: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A random order, and the priority at each place in it (Duffield, Lund and Thorup's priority sampling, 2007).

    The first k are an unbiased sample for any k, if each weight is multiplied by max(1, priorities[k] / its share).
    """
    priorities = shares / (1 - rng.random(len(shares)))
    order = np.argsort(-priorities)
    return order, priorities[order]


def even_shares(types: Array, weights: Array) -> Array:
    """Half by weight, and half evenly among the types."""
    type_weights = np.bincount(types, weights)
    return np.asarray((weights / weights.sum() + weights / type_weights[types] / np.count_nonzero(type_weights)) / 2)


def thinning(types: Array, weights: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The rows and new weights of an unbiased sample of at most `count`. The heaviest of each type stay as they are."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    shares = even_shares(types, weights)
    order, priorities = priority_order(shares, rng)
    rows = np.sort(order[:count])
    return rows, weights[rows] * np.maximum(1, priorities[count] / shares[rows])


def thinned(particles: Particles, count: int, rng: np.random.Generator) -> Particles:
    rows, weights = thinning(particles.types, particles.weights, count, rng)
    return normalised(rows_of(particles, rows)._replace(weights=weights))


def evenly_picked(weights: Array, count: int) -> tuple[Array, Array]:
    """The rows at `count` evenly spaced places in the weights, and the share of the places that each has."""
    places = (np.arange(count) + 0.5) * (weights.sum() / count)
    rows, counts = np.unique(np.searchsorted(np.cumsum(weights)[:-1], places), return_counts=True)
    return rows, counts / count


def spread(shares: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` indices in proportion to `shares`, by systematic resampling, in random order."""
    edges = np.minimum(np.cumsum(shares) * (count / shares.sum()) + rng.random(), count).astype(np.intp)
    edges[-1] = count
    return rng.permutation(np.repeat(np.arange(len(shares)), np.diff(edges, prepend=0)))
