"""The hash table that finds tree nodes, histories and equal particles.

Things are told apart by 64-bit keys alone. Among a million, two share a key about once in 40 million tables, which
would merge two nodes and cannot corrupt memory.
"""

import numpy as np

from coplayer.native.compiler import Array, aligned_empty, as_int, helper, unlocked_kernel
from coplayer.native.random import scramble

EMPTY = -1
FIRST_KEY = np.uint64(0x243F6A8885A308D3)


def new_table(capacity: int) -> Array:
    """A table for up to `capacity` keys. It stays at most half full, so a probe always ends."""
    return np.full(1 << (2 * capacity - 1).bit_length(), EMPTY, np.int32)


def grown(array: Array, capacity: int, used: int) -> Array:
    """A longer array that starts with the used rows. The rest is untouched, so it takes no memory yet."""
    longer = aligned_empty((capacity, *array.shape[1:]), array.dtype)
    longer[:used] = array[:used]
    return longer


@helper
def with_value(key: np.uint64, value: int) -> np.uint64:
    return scramble(key + FIRST_KEY + np.uint64(value))


@helper
def with_values(key: np.uint64, values: Array) -> np.uint64:
    for index in range(0, len(values) - 1, 2):
        key = with_value(key, as_int(values[index]) << 32 ^ as_int(np.uint32(values[index + 1])))
    return with_value(key, values[-1]) if len(values) % 2 else key


@helper
def locate(table: Array, keys: Array, key: np.uint64) -> int:
    """The position in `table` that holds the index of `key` in `keys`, or the EMPTY one where it belongs."""
    mask = len(table) - 1
    position = as_int(key >> np.uint64(1)) & mask
    while table[position] != EMPTY and keys[table[position]] != key:
        position = (position + 1) & mask
    return position


@helper
def copy(source: Array, target: Array) -> None:
    """Slice assignment may allocate, so compiled code copies with this."""
    for index in range(len(source)):
        target[index] = source[index]


@helper
def differences(first: Array, second: Array) -> int:
    """In how many of the first's places the two differ."""
    count = 0
    for index in range(len(first)):
        count += first[index] != second[index]
    return count


@unlocked_kernel
def index_keys(table: Array, keys: Array, first: int, count: int) -> None:
    """Make `table` hold exactly `keys[first:count]`."""
    table[:] = EMPTY
    for index in range(first, count):
        table[locate(table, keys, keys[index])] = index
