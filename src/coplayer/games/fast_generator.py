"""The generator that a plain Python game gets while it is simulated."""

from typing import Any

import numpy as np

_BATCH = 256
_LARGEST_RANGE = 1 << 20  # Up to here, scaling a 53-bit fraction has a bias below 1e-9.


class FastGenerator(np.random.Generator):
    """NumPy takes up to microseconds for one number, which is most of a small game's step. This draws in batches."""

    def __init__(self, bit_generator: np.random.BitGenerator) -> None:
        super().__init__(bit_generator)
        self._batch: list[float] = []

    def reseed(self, seed: int) -> None:
        self.bit_generator.state = np.random.PCG64(seed).state
        self._batch = []

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        return np.random.default_rng(super().integers(2**63)).spawn(n_children)

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if size is None and out is None and dtype is np.float64:
            try:
                return self._batch.pop()
            except IndexError:
                self._batch = super().random(_BATCH).tolist()
                return self._batch.pop()
        return super().random(size, dtype, out)

    def integers(
        self, low: Any, high: Any = None, size: Any = None, dtype: Any = np.int64, endpoint: bool = False
    ) -> Any:
        first, end = (0, low) if high is None else (low, high)
        is_plain = type(first) is int and type(end) is int and size is None and dtype is np.int64 and not endpoint
        if is_plain and 0 < end - first <= _LARGEST_RANGE:
            return np.int64(first + int(self.random() * (end - first)))
        return super().integers(low, high, size, dtype, endpoint)
