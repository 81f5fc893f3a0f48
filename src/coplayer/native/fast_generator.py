"""The generator that plain Python code gets while it is simulated. It draws from the compiled code's stream."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coplayer.native.calls import entry_point, words_at
from coplayer.native.compiler import Array, helper, kernel
from coplayer.native.random import GOLDEN_GAMMA, scramble, uniform
from coplayer.objects.generator_memory import SFC64_WORDS, require_known_layouts, sfc64_state
from coplayer.objects.generators import LARGEST_SCALED_RANGE


@kernel
def _next_uniform(stream_address: int) -> float:
    return uniform(words_at(stream_address, 1))


@helper
def reseed(state: Array, stream: Array) -> None:
    """Make what a generator draws next follow from the stream. That moves on, since Python code may be random."""
    uniform(stream)
    for word in range(SFC64_WORDS - 1):
        state[word] = scramble(~stream[0] + np.uint64(word))
    state[SFC64_WORDS - 1] = 0


@helper
def is_unused(state: Array, stream: Array, before: np.uint64) -> bool:
    """Whether nothing has been drawn since one `reseed`, given the stream before that."""
    return bool(stream[0] == before + GOLDEN_GAMMA and state[0] == scramble(~stream[0]))


def _fast_random(stream: Array, draw: Callable[[int], float], plain: np.random.Generator) -> Callable[..., Any]:
    """Make a quick `Generator.random`. It is a closure, because that is quicker to call than a method."""
    address = stream.ctypes.data
    next_uniform = entry_point(draw, 0)

    def random(size: Any = None, dtype: Any = None, out: Any = None) -> Any:
        if size is None and dtype is None and out is None:
            return next_uniform(address)
        return plain.random(size, dtype or np.float64, out)

    vars(random)["stream"] = stream  # It must outlive the address.
    return random


class FastGenerator(np.random.Generator):
    """A NumPy generator whose single numbers come from a kernel. NumPy's own take most of a small game's step."""

    def __init__(
        self, stream: Array, bits: np.random.SFC64 | None = None, draw: Callable[[int], float] = _next_uniform
    ) -> None:
        """Draw single numbers with the kernel `draw`, from the address of `stream`, and all others from `bits`."""
        require_known_layouts()
        bits = bits or np.random.SFC64(0)
        super().__init__(bits)
        self.random = _fast_random(stream, draw, np.random.Generator(bits))  # type: ignore[method-assign]
        self.state_words = np.frombuffer(sfc64_state(bits), np.uint64)
        """The state of `bits`, for `reseed` to write."""

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return np.random.default_rng(super().integers(2**63)).spawn(n_children)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        first, end = (0, low) if high is None else (low, high)
        is_plain = type(first) is int and type(end) is int and size is None and dtype is np.int64 and not endpoint
        if is_plain and 0 < end - first <= LARGEST_SCALED_RANGE:
            return np.int64(first + int(self.random() * (end - first)))
        return super().integers(low, high, size, dtype, endpoint)
