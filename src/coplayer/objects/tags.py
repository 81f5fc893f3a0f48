"""Hashes of users' values that are the same in every process."""

import array
import enum
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np

from coplayer.objects.freezing import OWN_KEYS
from coplayer.objects.values import frozen, rough_size

_MEMO_BYTES = 20e6  # Small beside a planner's memory.
_ENTRY_BYTES = 200  # A dict's entry and an answer's array.
_MEASURED = 64  # One key in so many is measured, since that is slow.


def remembering(function: Callable[[Any], Sequence[int]]) -> Callable[[Any], Any]:
    """Cache a function's answers by the value of its argument.

    It is a closure, because that is quicker to call than an object.
    """
    answers: dict[Hashable, Any] = {}
    item_bytes = 0

    def answer(value: Any) -> Any:
        nonlocal item_bytes
        key = value if type(value) in OWN_KEYS else frozen(value)  # It spares most values a call.
        if (words := answers.get(key)) is None:
            if len(answers) % _MEASURED == 0:
                item_bytes = _ENTRY_BYTES + 2 * rough_size(key)
            if len(answers) * item_bytes > _MEMO_BYTES:
                answers.clear()
            words = answers[key] = array.array("i", function(value))
        return words

    return answer


def _spelling(key: Any) -> str:
    """Text that is the same for equal stand-ins, in any process."""
    if isinstance(key, tuple):
        return f"({','.join(map(_spelling, key))})"
    if isinstance(key, frozenset):
        return f"{{{','.join(sorted(map(_spelling, key)))}}}"
    key = key.item() if isinstance(key, np.generic) else key
    if isinstance(key, int) or (isinstance(key, float) and key.is_integer()):
        return hex(int(key))
    # An object with its own equality may print only its address, or only a part of what it holds.
    held = None if isinstance(key, type | enum.Enum) else key.__getstate__()
    return ascii(key) if held is None else type(key).__qualname__ + _spelling(frozen(held))


def tag_of(value: Any) -> tuple[int, int]:
    """Two words of a hash that is the same in every process, as Python's own hash of a string is not."""
    number = int.from_bytes(hashlib.blake2b(_spelling(frozen(value)).encode(), digest_size=8).digest())
    return number >> 33, number & (2**31 - 1)
