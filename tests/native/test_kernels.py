import os
from typing import NamedTuple

import numba
import numpy as np
import pytest

from coplayer.native.pipeline import KernelCompiler
from coplayer.native.references import by_reference
from coplayer.native.table import FIRST_KEY, with_values


@by_reference
class Inner(NamedTuple):
    flag: bool
    grid: np.ndarray


@by_reference
class Outer(NamedTuple):
    share: float
    inner: Inner
    is_on: bool
    count: int
    out: np.ndarray


def test_every_field_of_a_reference_arrives_and_other_members_get_other_code():
    @numba.njit(_nrt=False)
    def read(outer):
        outer.out[0] = outer.share * outer.count + outer.inner.grid[1, 2] + 10 * outer.is_on + 100 * outer.inner.flag

    for grid in (np.arange(6).reshape(2, 3), np.arange(12, dtype=np.float32).reshape(2, 6)[:, ::2]):
        out = np.zeros(1)
        read(Outer(0.5, Inner(True, grid), False, 3, out))
        assert out[0] == 101.5 + grid[1, 2]


def test_a_constant_index_counts_from_the_end_and_a_variable_one_is_caught_by_the_bounds_checks():
    @numba.njit(pipeline_class=KernelCompiler, boundscheck=True)
    def pick(grid, row):
        return grid[row, -1] + grid[-1][0]

    grid = np.arange(6).reshape(2, 3)
    assert pick(grid, np.int32(0)) == 5
    if os.environ.get("NUMBA_BOUNDSCHECK") != "0":
        with pytest.raises(IndexError):
            pick(grid, np.int32(-1))


def test_rows_that_differ_a_little_get_different_keys():
    key_of = numba.njit(lambda row: with_values(FIRST_KEY, row))
    rng, rows = np.random.default_rng(0), np.zeros((30_000, 200), np.int32)
    for values in ([1, 2, 3], [-(2**31)], [1, -1]):
        np.put_along_axis(rows, rng.integers(200, size=(len(rows), 1)), rng.choice(values, (len(rows), 1)), axis=1)
    rows = np.unique(rows, axis=0)
    assert len(set(map(key_of, rows))) == len(rows)
