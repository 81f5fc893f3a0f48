"""Drawing an environment's first states, given one agent's first observation.

A start is the words of the draws that `reset` makes. A (1 + lambda) evolution strategy finds words that give the
observation, and Metropolis moves then spread copies of them over all that do. Each round is one batch of resets.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from coplayer.adapters.jax.compiling import Job
from coplayer.adapters.jax.draws import draw_sizes, run_with_words
from coplayer.adapters.jax.dynamics import KEY, Dynamics
from coplayer.adapters.jax.layouts import block_of
from coplayer.adapters.jax.values import JaxState
from coplayer.native.compiler import Array

_MOST_ROWS, _FEWEST_ROWS = 256, 16
_BATCH_BYTES = 1 << 20  # Of the words and the positions. Large environments get fewer rows.
_BLIND_ROUNDS = 8  # Their fits are exact samples.
_SEARCH_ROUNDS = 1500  # They are counted, not timed, so that one observation always gives the same starts.
_STALLED_ROUNDS = 40  # Without a gain, after which the search begins anew.
_SPREADING_ROUNDS = 64  # They also vary real numbers within rounding, from which the belief knows to allow for that.
_REDRAW, _SWAP, _SHIFT, _PROMOTE = range(4)
_SYMMETRIC_MOVES = _REDRAW, _SWAP, _SHIFT
_PROMOTED_RANKS = 4  # A promoted word lands among about so many of the highest or the lowest of its draw.
_ROUNDING = 1e-6  # Of float32, for a number near 1.


class Starts:
    """Finds the first states that show an observation."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._reset = jax.make_jaxpr(lambda key: dynamics.packed(dynamics.reset(key)))(KEY)
        sizes = np.array([len(KEY), *filter(None, draw_sizes(self._reset))])  # The key is the first draw.
        self._draw_of_word = np.repeat(np.arange(len(sizes)), sizes)
        self._sizes = sizes
        self._shares = np.cumsum(np.sqrt(sizes) / np.sqrt(sizes).sum())[:-1]  # Of the moves, for each draw.
        row_bytes = 4 * sizes.sum() + dynamics.position.size
        self._shape = int(np.clip(_BATCH_BYTES // row_bytes, _FEWEST_ROWS, _MOST_ROWS)), int(sizes.sum())
        self.job = Job(jax.vmap(self._start), [np.zeros(self._shape, np.uint32)])
        self.program: Any = None
        """The compiled `job`."""

    def given(self, agent: int, seen: bytes) -> list[JaxState]:
        """A sample of the starts that show this, to within rounding. If none is found, of the closest."""
        rng = np.random.default_rng(zlib.crc32(seen))
        target = self._dynamics.observations[agent].numbers_of(block_of([seen]))

        def tried(words: Array) -> tuple[Array, Array]:
            positions = np.asarray(self.program(words))
            numbers = self._dynamics.observations[agent].numbers_of(self._dynamics.seen_in(positions, agent))
            return positions, sum(map(_distances, numbers, target), np.zeros(len(words)))

        rounds: list[tuple[Array, Array, Array]] = []
        while len(rounds) < _BLIND_ROUNDS and sum((each[-1] == 0).sum() for each in rounds) < self._shape[0]:
            words = self._random_words(rng)
            rounds.append((words, *tried(words)))
        words, positions, distances = map(np.concatenate, zip(*rounds, strict=True))
        fits = np.flatnonzero(distances == 0)
        if len(fits) >= self._shape[0]:
            return self._dynamics.states_in(positions[fits])
        if len(fits):
            words, positions, least = words[fits], positions[fits], 0.0
        else:
            words, positions, least = self._closest(tried, rng, words[distances.argmin()])
        picks = np.arange(self._shape[0]) % len(words)
        words, positions = words[picks], positions[picks]
        for _ in range(_SPREADING_ROUNDS):
            proposed = self._moved(words, rng, _SYMMETRIC_MOVES)
            reached, distances = tried(proposed)
            is_accepted = distances <= least  # Each move is symmetric, and the prior of the words is uniform.
            words[is_accepted] = proposed[is_accepted]
            positions[is_accepted] = reached[is_accepted]
        return self._dynamics.states_in(positions)

    def _start(self, words: Any) -> Any:
        return run_with_words(self._reset, [words[: len(KEY)]], words[len(KEY) :])[0]

    def _closest(self, tried: Any, rng: np.random.Generator, parent: Array) -> tuple[Array, Array, float]:
        """The words [1, word], the position [1, byte] and the distance of the best start that the search finds."""
        best: tuple[Array, Array, float] = parent, parent, np.inf
        distance, stalled = np.inf, 0
        for _ in range(_SEARCH_ROUNDS):
            words = self._moved(np.broadcast_to(parent, self._shape), rng, (*_SYMMETRIC_MOVES, _PROMOTE))
            positions, distances = tried(words)
            row = int(distances.argmin())
            stalled += 1
            if distances[row] < distance:  # On a plateau, promoted words would pile up.
                parent, distance, stalled = words[row], distances[row], 0
            if distance < best[2]:
                best = words[[row]], positions[[row]], float(distance)
            if distance == 0:
                break
            if stalled == _STALLED_ROUNDS:
                parent, distance = self._random_words(rng)[0], np.inf
        return best

    def _random_words(self, rng: np.random.Generator) -> Array:
        return rng.integers(2**32, size=self._shape, dtype=np.uint32)

    def _moved(self, words: Array, rng: np.random.Generator, moves: Sequence[int]) -> Array:
        """Each row after one of these moves, in one of its draws.

        A draw is made anew, or two of its words are swapped, or one is shifted on some scale. Or one is promoted to
        near the highest or the lowest, which is how a choice among many, or a shuffle, picks.
        """
        count = len(words)
        draws = self._shares.searchsorted(rng.random(count))
        kinds = np.take(moves, rng.integers(len(moves), size=count))
        sizes = self._sizes[draws]
        first, second = np.cumsum(self._sizes)[draws] - 1 - (rng.random((2, count)) * sizes).astype(int)
        moved = np.array(words)
        rows = np.flatnonzero(kinds == _REDRAW)
        which, places = np.nonzero(self._draw_of_word == draws[rows, None])
        moved[rows[which], places] = rng.integers(2**32, size=len(places), dtype=np.uint32)
        rows = np.flatnonzero(kinds == _SWAP)
        moved[rows, first[rows]] = words[rows, second[rows]]
        moved[rows, second[rows]] = words[rows, first[rows]]
        rows = np.flatnonzero(kinds == _SHIFT)
        scales = 2.0 ** np.minimum(rng.uniform(8, 40, len(rows)), 32)  # A float takes the top 23 bits of its word.
        moved[rows, first[rows]] += _signed_words(scales, rng)
        rows = np.flatnonzero(kinds == _PROMOTE)
        moved[rows, first[rows]] = _signed_words(2.0**32 * _PROMOTED_RANKS / sizes[rows], rng)
        return moved


def _signed_words(scales: Array, rng: np.random.Generator) -> Array:
    """For each scale, a word within so much of 0, modulo 2^32."""
    return (scales * rng.uniform(-1, 1, len(scales))).astype(np.int64).astype(np.uint32)


def _distances(numbers: Array, target: Array) -> Array:
    """[row]: how many whole numbers differ, or the squared error of real ones beyond rounding."""
    if numbers.dtype.kind in "biu":
        return np.count_nonzero(numbers != target, axis=1)  # type: ignore[no-any-return]
    with np.errstate(invalid="ignore"):
        errors = np.nan_to_num(np.abs(numbers.astype(float) - target), posinf=1.0)
        return np.square(np.where(errors > _ROUNDING * (1 + np.abs(target)), errors, 0)).sum(axis=1)  # type: ignore[no-any-return]
