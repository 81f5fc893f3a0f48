"""The parameters of jitted families, in a table that their kernels read. A member's row is its code."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from coplayer.contracts.wrappers.family import Member, Members
from coplayer.model.acting import POOL
from coplayer.native.compiler import Array
from coplayer.objects.interning import InternTable


class MemberTable:
    """The rows of parameters. The threads of one planner share it, since they share its belief."""

    def __init__(self) -> None:
        self._rows = np.zeros((0, 0))
        self.constants = np.zeros(2, np.int64)
        """The address of the rows, and their width."""

    def write(self, code: int, parameters: Sequence[float]) -> None:
        count, width = self._rows.shape
        if code >= count or len(parameters) > width:
            wider = np.zeros((max(count, 2 * code + 1), max(width, len(parameters))))
            wider[:count, :width] = self._rows
            self._rows = wider
        self._rows[code, : len(parameters)] = parameters
        self.constants[:] = self._rows.ctypes.data, self._rows.shape[1]


class AgentCodes(InternTable):
    """Numbers the snapshots of bots' agents. The first codes are the pools of the jitted families, which stay."""

    def __init__(self, families: Sequence[Members], table: MemberTable) -> None:
        self._pools = [member for family in families for member in family.at(_even_scores(family.size))]
        self._table = table
        super().__init__(len(self._pools))
        self.items[:] = self._pools
        for code, member in enumerate(self._pools):
            table.write(code, list(member.parameters.values()))

    def add(self, item: Any) -> int:
        code = super().add(item)
        if self._pools and isinstance(item, Member):
            self._table.write(code, list(item.parameters.values()))
        return code

    def keep_only(self, *codes: Array) -> None:
        super().keep_only(*codes)
        self.items[: len(self._pools)] = self._pools


def _even_scores(size: int) -> Array:
    """Normal scores [member, parameter]: a Latin hypercube."""
    scores = np.array([NormalDist().inv_cdf((rank + 0.5) / POOL) for rank in range(POOL)])
    rng = np.random.default_rng(0)
    return np.column_stack([rng.permutation(scores) for _ in range(size)])
