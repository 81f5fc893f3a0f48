"""Weighted particles, and how draws are shared among them."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from coplayer.model.interface import Particles
from coplayer.native.compiler import Array
from coplayer.native.references import by_reference

SMALLEST_WEIGHT = 1e-200  # An explanation can become unlikely, but underflow never rules it out.
TINY = 1e-300  # Stands in for 0 in a divisor or a logarithm.


@by_reference
class Hypotheses(NamedTuple):
    """The filter's particles. Each either has one type, or sums over all of them (Rao-Blackwellisation).

    One that sums has a history for each candidate, which is a policy that an agent may have, and the probability of
    each type given its trace. Agents whose types are drawn together form a group.
    """

    states: Array  # [row, word]
    types: Array  # [row]: 0 if they are summed.
    seats: Array  # [row, agent * candidates + candidate]
    weights: Array  # [row]
    odds: Array  # [row, group, type]. There are no groups unless types are summed.


Rows = TypeVar("Rows", Particles, Hypotheses)


def with_one_type_each(particles: Particles) -> Hypotheses:
    return Hypotheses(*particles, odds=np.zeros((len(particles.weights), 0, 0)))


def contiguous(held: Hypotheses) -> Hypotheses:
    """The hypotheses in C order. Kernels would be compiled anew for arrays in another order."""
    return Hypotheses(*map(np.ascontiguousarray, held))


def empty_like(held: Hypotheses, count: int) -> Hypotheses:
    return Hypotheses(*(np.empty((count, *array.shape[1:]), array.dtype) for array in held))


def rows_of(particles: Rows, rows: Array) -> Rows:
    return type(particles)(*(array.take(rows, axis=0) for array in particles))


def normalised(particles: Rows) -> Rows:
    return particles._replace(weights=np.maximum(particles.weights / particles.weights.sum(), SMALLEST_WEIGHT))


def joined(parts: Sequence[Rows]) -> Rows:
    return normalised(type(parts[0])(*map(np.concatenate, zip(*parts, strict=True))))


def merged(held: Hypotheses, rng: np.random.Generator) -> tuple[Hypotheses, Array]:
    """Add up equal rows, in the order of their types. Also returns one of the rows of each, drawn by weight."""
    whole = np.column_stack([held.types, held.states, held.seats])
    keys = whole.astype(np.uint64) @ rng.integers(2**64, size=whole.shape[1], dtype=np.uint64)
    order = np.lexsort([rng.exponential(size=len(keys)) / held.weights, keys, held.types])
    firsts = np.flatnonzero(np.append(True, np.diff(keys[order]) != 0))
    weights = np.add.reduceat(held.weights[order], firsts)
    shares = held.weights[order] / np.repeat(weights, np.diff(firsts, append=len(order)))
    odds = np.add.reduceat(held.odds[order] * shares[:, None, None], firsts)
    return rows_of(held, order[firsts])._replace(weights=weights, odds=odds), order[firsts]


def effective_size(weights: Array) -> float:
    """How many equally weighted particles would tell as much (Kish 1965)."""
    return float(1 / np.square(weights / weights.sum()).sum())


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


def importance(held: Hypotheses) -> Array:
    """Each particle's share of the filter's effort.

    A quarter follows the weights, a quarter is split evenly among the types, and half evenly among the particles. So
    an unlikely type or particle is still there when it turns out to be the true one.
    """
    return even_shares(held) / 2 + 0.5 / len(held.weights)


def priority_order(shares: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """A random order, and the priority at each place in it (Duffield, Lund and Thorup's priority sampling, 2007).

    The first k are an unbiased sample for any k, if each weight is multiplied by max(1, priorities[k] / its share).
    """
    priorities = shares / (1 - rng.random(len(shares)))
    order = np.argsort(-priorities)
    return order, priorities[order]


def even_shares(held: Particles | Hypotheses) -> Array:
    """Each particle's share of a sample: half by weight, and half evenly among the types."""
    weights = held.weights / held.weights.sum()
    if isinstance(held, Hypotheses) and held.odds.size:
        odds = held.odds.reshape(len(weights), -1)
        totals = weights @ odds
        by_type = weights * (odds @ ((totals > 0) / np.maximum(totals, TINY)))
    else:
        by_type = weights / np.bincount(held.types, weights)[held.types]
    return np.asarray((weights + by_type / by_type.sum()) / 2)


def thinning(held: Particles | Hypotheses, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The rows and new weights of an unbiased sample of at most `count`. The heaviest of each type stay as they are."""
    if len(held.weights) <= count:
        return np.arange(len(held.weights)), held.weights
    shares = even_shares(held)
    order, priorities = priority_order(shares, rng)
    rows = np.sort(order[:count])
    return rows, held.weights[rows] * np.maximum(1, priorities[count] / shares[rows])


def thinned(particles: Rows, count: int, rng: np.random.Generator) -> Rows:
    rows, weights = thinning(particles, count, rng)
    return normalised(rows_of(particles, rows)._replace(weights=weights))


def evenly_picked(weights: Array, count: int) -> tuple[Array, Array]:
    """The rows at `count` evenly spaced places in the weights, and the share of the places that each has."""
    places = (np.arange(count) + 0.5) * (weights.sum() / count)
    rows, counts = np.unique(np.searchsorted(np.cumsum(weights)[:-1], places), return_counts=True)
    return rows, counts / count


def spread(shares: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` indices in proportion to `shares`, by systematic resampling, in random order."""
    edges = np.minimum(shares.cumsum() * (count / shares.sum()) + rng.random(), count).astype(np.intp)
    edges[-1] = count
    return rng.permutation(edges.searchsorted(np.arange(count), side="right"))
