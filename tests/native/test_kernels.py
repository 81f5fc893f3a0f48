import itertools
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
        return grid[row, -1] + grid[-1][0] + 10 * grid[-1, -2]

    grid = np.arange(6).reshape(2, 3)
    assert pick(grid, np.int32(0)) == 45
    if os.environ.get("NUMBA_BOUNDSCHECK") != "0":
        for row in (-1, 2):
            with pytest.raises(IndexError):
                pick(grid, np.int32(row))


compiled_like_kernels = numba.njit(pipeline_class=KernelCompiler, _nrt=False)


@compiled_like_kernels
def slice_and_fill(cube, start, stop, out):
    part = cube[1, start:stop]
    column = cube[:, 2, start:]
    out[0] = part.shape[0] + 10 * len(column[0]) + 100 * part.size
    for row in range(len(part)):
        out[1] += (row + 1) * part[row, 3] + part[row][:stop].size
    for place in range(column.shape[1]):
        out[2] += (place + 1) * column[1, place]
    cube[0, start:stop] = -1.7
    cube[:, :stop, 1] = 0.5
    cube[1][0, start:][:] = True


@pytest.mark.parametrize("step", [1, 2], ids=["contiguous", "strided"])
def test_slices_are_read_and_filled_as_in_numpy(step):
    for start, stop in itertools.product(range(-6, 7), repeat=2):
        cubes = [np.arange(40 * step, dtype=np.int32).reshape(2, 5, -1)[..., ::step] for _ in range(2)]
        outs = np.zeros((2, 3))
        slice_and_fill(cubes[0], start, stop, outs[0])
        slice_and_fill.py_func(cubes[1], start, stop, outs[1])
        assert (cubes[0] == cubes[1]).all() and (outs[0] == outs[1]).all(), (start, stop)


def test_a_view_of_another_dtype_has_numpys_shape_and_items():
    @compiled_like_kernels
    def look(words):
        wide, narrow = words.view(np.int64), words[1].view(np.int16)
        return wide.shape, wide.strides, wide[1, -1], wide[:, 0][1], narrow.shape, narrow[-2]

    words = np.arange(8, dtype=np.int32).reshape(2, 4) * 100_003 % 30_011
    assert look(words) == look.py_func(words)
    with pytest.raises(ValueError, match="not compatible"):
        look(words[:, :3].copy())


def test_ranges_and_extremes_are_pythons():
    @compiled_like_kernels
    def walk(start, stop, step, limit):
        digits, last = 0, 99
        for last in range(start, stop, step):
            digits = 10 * digits + last + 5
        return digits, last, min(start, limit), max(stop, limit), max(step, 0)

    for arguments in itertools.product(range(-3, 4), range(-3, 4), (-2, -1, 1, 3), (0.5, np.nan)):
        assert walk(*arguments) == walk.py_func(*arguments)


def test_rows_that_differ_a_little_get_different_keys():
    key_of = numba.njit(lambda row: with_values(FIRST_KEY, row))
    rng, rows = np.random.default_rng(0), np.zeros((30_000, 200), np.int32)
    for values in ([1, 2, 3], [-(2**31)], [1, -1]):
        np.put_along_axis(rows, rng.integers(200, size=(len(rows), 1)), rng.choice(values, (len(rows), 1)), axis=1)
    rows = np.unique(rows, axis=0)
    assert len(set(map(key_of, rows))) == len(rows)
