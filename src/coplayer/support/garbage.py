"""Keeping Python's garbage collector from stalling work that has a deadline."""

import contextlib
import gc
from collections.abc import Iterator

# Young collections by which a full one is put off. It is finite so that a very long call still frees its garbage.
_PATIENCE = 1000


@contextlib.contextmanager
def without_full_collections() -> Iterator[None]:
    """Put off a collection of all objects until after the block. With Numba loaded, one takes about 0.1 s.

    Young objects are collected as usual. Where threads overlap, the block that began first decides.
    """
    *young, old = gc.get_threshold()
    is_first = old < _PATIENCE
    if is_first:
        gc.set_threshold(*young, gc.get_count()[2] + _PATIENCE)
    try:
        yield
    finally:
        if is_first:
            gc.set_threshold(*gc.get_threshold()[:2], old)
