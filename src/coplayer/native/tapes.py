"""Tapes: random numbers that are written out, so that one can be changed while the rest stay. Each is a stream."""

import ctypes
from collections.abc import Iterator

import numpy as np

from coplayer.native.compiler import Array
from coplayer.native.random import DRAWN, TAPE
from coplayer.support.dealing import Dealer

_KEY_WORDS = 624  # Of the Mersenne Twister, each of 32 bits.
LONGEST_TAPE = _KEY_WORDS // 2
_LENT_WORDS = 96
_FEW_HALVES = 4  # With so few, each is likely to hold several facts.


def new_tapes(rng: np.random.Generator, count: int, length: int) -> Array:
    return rng.integers(2**64, size=(count, TAPE + length), dtype=np.uint64)


def tapes_of(halves: Array) -> Array:
    """From [tape, half], each of 32 bits, in the order in which they are drawn."""
    words = halves[:, ::2].astype(np.uint64) << np.uint64(32) | halves[:, 1::2]
    return np.column_stack([words[:, -1], np.zeros(len(words), np.uint64), words])


def twister_key(rng: np.random.Generator) -> Array:
    """For a Mersenne Twister whose first numbers are the next ones of `rng`, so that each can be changed alone."""
    rest = np.random.default_rng(rng.integers(2**32)).integers(2**32, size=_KEY_WORDS - _LENT_WORDS, dtype=np.uint32)
    return np.concatenate([_untempered(rng.integers(2**32, size=_LENT_WORDS, dtype=np.uint32)), rest])


def change_tapes(tapes: Array, rows: Array, halves: int, rng: np.random.Generator, *, is_compiled: bool) -> None:
    """In each of these rows, one of the first halves has a bit flipped or is drawn anew. The reverse is as likely."""
    count = len(rows)
    flips, redraws = 1 << rng.integers(32, size=count), rng.integers(2**32, size=count)
    changes = np.where(rng.random(count) < (0.8 if halves <= _FEW_HALVES else 0.3), flips, redraws).astype(np.uint64)
    words, is_low = np.divmod(rng.integers(halves, size=count), 2)
    if is_compiled:  # A fraction's low half hardly ever matters.
        is_low = rng.random(count) < 0.05
    tapes[rows, TAPE + words] ^= np.where(is_low, changes, changes << np.uint64(32))


class TapeReader:
    """A Mersenne Twister hands out its key, word by word, through a map that can be undone."""

    def __init__(self) -> None:
        twister = np.random.MT19937(0)
        self._generator = Dealer(twister)
        self._generator.is_orderly = True
        words = (ctypes.c_uint32 * (_KEY_WORDS + 1)).from_address(twister.ctypes.state_address)
        self._state = np.ctypeslib.as_array(words)

    def generators_on(self, tapes: Array) -> Iterator[np.random.Generator]:
        """For each tape, a NumPy generator with its numbers next in line. It counts them when the next is asked for."""
        state = self._state
        high, low = np.divmod(tapes[:, TAPE:], np.uint64(2**32))
        keys = _untempered(np.stack([high, low], axis=2).reshape(len(tapes), -1).astype(np.uint32))
        rest = np.random.default_rng(tapes[:1, 0]).integers(2**32, size=_KEY_WORDS + len(tapes), dtype=np.uint32)
        for row, key in enumerate(keys):
            state[:-1] = rest[row : row + _KEY_WORDS]
            state[: len(key)], state[-1] = key, 0
            yield self._generator
            tapes[row, DRAWN] = state[-1] if state[0] == key[0] else _KEY_WORDS


def _untempered(words: Array) -> Array:
    words = words ^ words >> 18
    words ^= words << 15 & 0xEFC60000
    undone = words
    for _ in range(4):
        undone = words ^ undone << 7 & 0x9D2C5680
    return np.asarray(undone ^ undone >> 11 ^ undone >> 22)
