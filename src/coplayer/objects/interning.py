"""Python objects that compiled code knows by number."""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray


class InternTable:
    """Numbers Python objects for compiled code.

    Compiled code holds the addresses of `items` and `indices`, so they are only ever changed in place.

    The first `reserved` items are working space, which their users overwrite.
    """

    def __init__(self, reserved: int = 0, index_count: int = 1) -> None:
        self._reserved = reserved
        self._free: list[int] = []
        self.items: list[Any] = [None] * reserved
        self.indices: list[dict[Hashable, int]] = [{} for _ in range(index_count)]

    def __len__(self) -> int:
        return len(self.items) - self._reserved - len(self._free)

    def add(self, item: Any) -> int:
        if self._free:
            code = self._free.pop()
            self.items[code] = item
            return code
        self.items.append(item)
        return len(self.items) - 1

    def intern(self, item: Any, key: Any = None) -> int:
        """The item's code, which those with an equal `key` share: by default the item. Unhashable ones stay apart."""
        key = item if key is None else key
        try:
            code = self.indices[0].get(key)
        except TypeError:
            return self.add(item)
        if code is None:
            code = self.indices[0][key] = self.add(item)
        return code

    def keep_only(self, *codes: NDArray[Any]) -> None:
        """Free every item whose code is not in these arrays. The rest keep their codes."""
        kept = {code for array in codes for code in np.unique(array).tolist() if code >= self._reserved}
        everything = range(max(kept, default=self._reserved - 1) + 1)
        self.items[:] = [self.items[code] if code in kept else None for code in everything]
        self._free = [code for code in everything[self._reserved :] if code not in kept]
        for index in self.indices:
            survivors = {key: code for key, code in index.items() if code in kept}
            index.clear()
            index.update(survivors)
