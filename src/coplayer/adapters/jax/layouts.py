"""A pytree of arrays as one row of bytes, on the host and on the device.

A call into JAX pays for each array that goes in or out, and bytes are quick to hash, compare and join.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coplayer.native.compiler import Array


class Leaf(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    is_key: bool = False  # A random key takes no room in a row.

    @property
    def size(self) -> int:
        """Its bytes in a row."""
        return 0 if self.is_key else math.prod(self.shape) * self.dtype.itemsize


@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of a pytree."""

    structure: Any
    leaves: tuple[Leaf, ...]

    @classmethod
    def of(cls, first: Any, *later: Any, keys: Sequence[bool] = ()) -> "Layout":
        """The layout that holds all these trees. A number that starts as 0 may be a float a step later."""
        leaves, structure = jax.tree.flatten(first)
        columns = zip(leaves, *map(jax.tree.leaves, later), strict=True)
        found = [Leaf(np.shape(column[0]), _common_dtype(column)) for column in columns]
        marked = [leaf._replace(is_key=is_key) for leaf, is_key in zip(found, keys, strict=bool(keys))]
        return cls(structure, tuple(marked or found))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.leaves)

    @cached_property
    def size(self) -> int:
        """The bytes of a row."""
        return sum(leaf.size for leaf in self.leaves)

    @cached_property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *(leaf.size for leaf in self.leaves)])[:-1].tolist()  # type: ignore[no-any-return]

    def fits(self, tree: Any) -> bool:
        """Whether the tree's arrays have these shapes."""
        given = jax.tree.leaves(tree)
        if len(given) != len(self.leaves):
            return False
        pairs = zip(given, self.leaves, strict=True)
        return all(leaf.is_key or (np.shape(each) == leaf.shape and not isinstance(each, str)) for each, leaf in pairs)

    def row_of(self, tree: Any) -> bytes:
        """The row of a tree that `fits`. Its keys are never read."""
        pairs = zip(jax.tree.leaves(tree), self.leaves, strict=True)
        return b"".join(np.asarray(each).astype(leaf.dtype).tobytes() for each, leaf in pairs if not leaf.is_key)

    def tree_of(self, row: bytes) -> Any:
        """The tree of a row, as read-only NumPy arrays. Its keys are zeros."""
        arrays = [
            np.zeros(leaf.shape, leaf.dtype) if leaf.is_key else np.ndarray(leaf.shape, leaf.dtype, row, start)
            for leaf, start in zip(self.leaves, self._starts, strict=True)
        ]
        return self.structure.unflatten(arrays)

    def numbers_of(self, rows: Array) -> list[Array]:
        """Each leaf of these rows [row, byte], as [row, number]."""
        pairs = zip(self.leaves, self._starts, strict=True)
        return [rows[:, start : start + leaf.size].copy().view(leaf.dtype) for leaf, start in pairs if leaf.size]

    def conformed(self, tree: Any) -> Any:
        """While tracing: the tree with exactly this structure, these shapes and these dtypes."""
        pairs = zip(jax.tree.leaves(tree), self.leaves, strict=True)
        arrays = [
            jnp.zeros(leaf.shape, leaf.dtype)
            if leaf.is_key
            else jnp.asarray(each).astype(leaf.dtype).reshape(leaf.shape)
            for each, leaf in pairs
        ]
        return self.structure.unflatten(arrays)

    def with_keys(self, tree: Any, key: Any) -> Any:
        """While tracing: the tree, in which each key is a new one that is made from `key`."""
        arrays = jax.tree.leaves(tree)
        for place, leaf in enumerate(self.leaves):
            if leaf.is_key:
                offsets = jnp.arange(math.prod(leaf.shape), dtype=jnp.uint32).reshape(leaf.shape)
                arrays[place] = key ^ ((offsets + np.uint32(1 + (place << 16))) * np.uint32(0x9E3779B1))
        return self.structure.unflatten(arrays)

    def packed(self, tree: Any) -> Any:
        """While tracing: the row of a tree."""
        pairs = zip(jax.tree.leaves(self.conformed(tree)), self.leaves, strict=True)
        return jnp.concatenate([jnp.zeros(0, jnp.uint8), *(_as_bytes(each) for each, leaf in pairs if leaf.size)])

    def unpacked(self, row: Any) -> Any:
        """While tracing: the tree of a row."""
        pairs = zip(self.leaves, self._starts, strict=True)
        return self.structure.unflatten([_from_bytes(row[start : start + leaf.size], leaf) for leaf, start in pairs])


def rows_in(block: Array) -> list[bytes]:
    """The rows of an array [row, byte]."""
    if block.shape[1] == 0:
        return [b""] * len(block)
    return np.ascontiguousarray(block).view(f"V{block.shape[1]}").ravel().tolist()  # type: ignore[no-any-return]


def block_of(rows: Sequence[bytes]) -> Array:
    """The array [row, byte] of some rows."""
    return np.frombuffer(b"".join(rows), np.uint8).reshape(len(rows), len(rows[0]))


def _common_dtype(arrays: Sequence[Any]) -> np.dtype[Any]:
    return jnp.result_type(*arrays)  # type: ignore[no-any-return]


def _as_bytes(array: Any) -> Any:
    return array.astype(jnp.uint8).ravel() if array.dtype == bool else array.ravel().view(jnp.uint8)


def _from_bytes(row: Any, leaf: Leaf) -> Any:
    if leaf.size == 0:
        return jnp.zeros(leaf.shape, leaf.dtype)
    return (row != 0 if leaf.dtype == bool else row.view(leaf.dtype)).reshape(leaf.shape)
