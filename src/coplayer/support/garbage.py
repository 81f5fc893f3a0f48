"""Keeping Python's garbage collector from stalling work that has a deadline."""

import contextlib
import gc
from collections.abc import Iterator

# Young collections between two full ones, where Python's usual number is 10. It is finite so that garbage is still
# freed in a loop that makes hardly any objects between the steps.
_PATIENT_THRESHOLD = 2000


@contextlib.contextmanager
def without_full_collections() -> Iterator[None]:
    """Put off a collection of all objects until after the block. With Numba loaded, one takes about 0.1 s.

    Young objects are collected as usual. Where threads overlap, the block that began first decides.
    """
    *young, old = gc.get_threshold()
    is_first = old < _PATIENT_THRESHOLD
    if is_first:
        gc.set_threshold(*young, _PATIENT_THRESHOLD)
    try:
        yield
    finally:
        if is_first:
            gc.set_threshold(*gc.get_threshold()[:2], old)
