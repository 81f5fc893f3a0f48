"""Each function here runs in plain Python and compiled, on the same random arguments, and must give the same."""

import bisect
import copy
import dataclasses
import enum
import functools
import math
from typing import NamedTuple

import numba
import numpy as np
import pytest

from coplayer.contracts.jit import layouts
from coplayer.contracts.jit.games import STREAM, WORDS, settled
from coplayer.contracts.jit.slots import Slot, load
from coplayer.native.calls import call_unlocked
from coplayer.native.translator.calling import call
from coplayer.native.translator.kernels import translated
from coplayer.native.translator.library.draws import Draws
from coplayer.native.translator.reads import Reads

CASES = []
MOVES = {0: (0, 1), 1: (0, -1), 2: (1, 0), 3: (-1, 0), 7: (2, 2)}
WALLS = {(0, 1), (2, 2), (3, 0), (1, 1), (-2, 4)}
NEIGHBOURS = [[1, 2], [0], [0, 1, 3], []]
TABLE = np.arange(12.0).reshape(3, 4)
NAMES = "north", "south", "east"


class Given(NamedTuple):
    """What each case is called with."""

    i: int  # -5..5
    j: int  # 0..3
    x: float
    flag: bool
    small: np.ndarray  # int8[6]
    row: np.ndarray  # float[9]
    grid: np.ndarray  # int64[3, 4]
    points: np.ndarray  # float[5, 2]


def random_given(seed):
    rng = np.random.default_rng(seed)
    numbers = int(rng.integers(-5, 6)), int(rng.integers(4)), float(rng.normal()), bool(rng.integers(2))
    arrays = rng.integers(0, 5, 6, np.int8), rng.normal(size=9), rng.integers(-3, 4, (3, 4)), rng.normal(size=(5, 2))
    return Given(*numbers, *arrays)


def compiled(function, samples):
    """The function of (given, rng) as machine code. The plain samples show the shapes of its result."""
    argument, result = layouts.layout_of(random_given(0)), Slot("the result")
    for sample in samples:
        result.note(sample)
    kernels = []

    def body(source, stream, target):
        result.store(call(function, load(argument, source.address), Draws(stream)), target.address)

    settled(lambda: kernels.append(translated(body, [WORDS, STREAM, WORDS], Reads(), function)))

    def run(given, seed):
        source = np.frombuffer(layouts.packed(argument, given).ljust(1024, b"\0"), np.int32).copy()
        target = np.zeros(4096, np.int32)
        call_unlocked(kernels[-1].address, (source, np.array([seed], np.uint64), target))
        return layouts.unpacked(result.layout, target.tobytes())

    return run


def assert_same(found, expected, place="the result"):
    if isinstance(expected, tuple | list):
        assert len(found) == len(expected), place
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_same(*pair, f"{place}[{index}]")
    elif isinstance(expected, int | float | np.ndarray | np.generic):
        assert np.shape(found) == np.shape(expected), place
        assert not np.ndim(expected) or found.dtype == expected.dtype, place
        np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), 1e-12, 1e-12, err_msg=place)
    else:
        assert found == expected, place


def case(function):
    CASES.append(function)
    return function


@case
def integer_arithmetic(g, rng):
    i, j = g.i, g.j + 1
    signs = i // j, i % j, i // -j, i % -j, divmod(i, 3), -i, abs(i), i**2, i**j, 2**-j, i / j, g.flag + g.flag
    bits = i << j, i >> j, i & j, i | j, i ^ j, ~i, i.bit_count(), i.bit_length(), (1 << 40) * i >> 38, i >> (70 + j)
    return signs, bits, min(i, j, 2), max(i, 0.5), 0 <= i < j, int(g.x * 10), round(g.x * 10), round(g.x, 2)


@case
def real_arithmetic(g, rng):
    x = g.x
    rounding = x // 0.3, x % 0.3, x % -0.3, math.floor(x), math.ceil(x), np.floor(x), np.sign(x), np.clip(x, -0.5, 0.5)
    functions = (
        math.exp(x),
        math.log(abs(x), 2),
        math.atan2(x, 2),
        math.hypot(x, 3),
        np.tanh(x),
        math.erf(x),
        abs(x) ** 1.5,
    )
    return rounding, functions, math.isfinite(x), math.dist(g.points[0], (1, 2)), math.comb(6, g.j), math.gcd(g.i, 4)


@case
def dtypes_follow_numpy(g, rng):
    small = g.small
    wide = np.uint64(g.j + 1) * np.uint64(0x9E3779B97F4A7C15 >> 3) >> np.uint64(50)
    mixed = small * 100, small + 0.5, small + g.grid[0, 0], small > 2, small / 2, small.astype(np.float32) * 0.1
    return mixed, small.sum(), (small > 1) + (small > 2), ~(small > 1), int(wide), np.int8(g.i), small**2, -small


@case
def indexing(g, rng):
    grid, row = g.grid, g.row
    basic = (
        row[g.i],
        grid[-1],
        grid[:, g.j],
        grid[1:, ::2],
        row[::-1],
        grid[..., 1],
        row[None, :3],
        grid[1][g.j],
        grid.T,
    )
    advanced = row[g.small], grid[[0, 2]], grid[[0, 1], [g.j, 2]], grid[:, g.small[:2] % 4], TABLE[g.small % 3, g.j]
    return (
        basic,
        advanced,
        row[g.j : g.j + 2],
        row[: g.i].sum(),
        row[g.i :: -2].sum(),
        row[row > 0].sum(),
        TABLE[2][g.j],
    )


@case
def assigning(g, rng):
    grid, row, small = g.grid.copy(), g.row.copy(), g.small.copy()
    grid[g.j % 3] = 7
    grid[:, 0] += g.i
    grid[grid < 0] = 0
    grid[[0, 1], [1, 2]] = [8, 9]
    row[1:] = row[:-1]
    row[row > 0] *= 2
    row[[0, 1]] = row[[1, 0]]
    small[g.j : -1] = small[g.j + 1 :]
    small[0], small[1] = small[1], small[0]
    alias = row
    alias += 1
    grid[0].fill(g.j)
    return grid, row, small


@case
def reductions(g, rng):
    grid, row = g.grid, g.row
    whole = row.sum(), row.mean(), row.std(), row.max(), np.min(grid), grid.argmax(), row.argmin(), np.median(row)
    along = grid.sum(axis=0), grid.max(1), (grid > 0).any(axis=1), (grid < 3).all(0), grid.mean(-1, keepdims=True)
    more = (
        np.count_nonzero(grid),
        np.cumsum(row),
        grid.cumsum(axis=1),
        np.prod(g.small),
        np.linalg.norm(g.points, axis=1),
    )
    return whole, along, more, row @ row, TABLE @ grid[0], grid @ TABLE.T, np.dot(row[:3], grid), np.outer(row, row[:2])


@case
def building_arrays(g, rng):
    row, points = g.row, g.points
    made = (
        np.array([g.i, g.x]),
        np.array([[g.i, 1], [2, g.j]], np.int8),
        np.full(3, g.x),
        np.zeros_like(g.grid),
        np.eye(3)[g.j % 3],
    )
    joined = (
        np.concatenate([row, [g.x]]),
        np.stack([row, row], axis=1),
        np.hstack((row, g.x)),
        np.vstack([points, points[0]]),
    )
    moved = (
        np.roll(row, g.i),
        np.flip(g.grid, 1),
        np.repeat(g.small, 2),
        np.tile(row, 2),
        g.grid.reshape(-1, 2),
        g.grid.T.ravel(),
    )
    sized = np.arange(g.j).sum(), np.ones(g.j + 1).sum(), np.linspace(0, g.x, 4), np.append(row, 1), np.delete(row, g.j)
    return (
        made,
        joined,
        moved,
        sized,
        np.column_stack([row, row]),
        np.diff(row),
        np.array([row * k for k in range(40)])[g.j],
    )


@case
def searching(g, rng):
    small, row = g.small, g.row
    ordered = (
        np.sort(row),
        np.argsort(small, kind="stable"),
        np.sort(g.grid),
        np.sort(np.concatenate([row, -row, row * 2])),
    )
    found = len(np.flatnonzero(small)), np.where(small > 2)[0].sum(), np.where(row > 0, row, 0), np.unique(small).sum()
    others = (
        np.bincount(small, minlength=5),
        np.searchsorted(TABLE[0], row),
        np.isin(small, (1, 2)),
        np.argwhere(g.grid > 9).size,
    )
    return ordered, found, others, np.interp(g.x, [0, 1, 2], [5, 3, 4]), 3 in small, np.array_equal(small, small[::-1])


@case
def broadcasting(g, rng):
    offset = g.points - (1, g.x)
    gaps = np.hypot(*offset.T)
    pairs = ((g.points[:, None] - g.points[None]) ** 2).sum(axis=-1)
    return (
        offset / gaps[:, None],
        pairs,
        np.maximum(gaps, 1),
        np.exp(-gaps).clip(0.2, 0.4),
        np.round(gaps, 1),
        np.abs(offset),
    )


@case
def loops(g, rng):
    total, count, last = 0, 0, None
    for index, value in enumerate(g.row):
        if value < -1:
            continue
        if value > 1.5:
            break
        total += value
        last = index
    else:
        count = -100
    while count < g.i:
        count += 3
    for a, b in zip(reversed(range(g.j)), g.small, strict=False):
        for step in range(a, -3, -2):
            total += step * int(b)
    return total, count, -1 if last is None else last


@case
def arrays_outlive_their_round(g, rng):
    best, previous, kept = None, np.zeros(2), []
    for point in g.points:
        moved = point * 2 + previous[::-1]
        if best is None or moved[0] > best[0]:
            best = moved
        kept.append(moved + 1)
        previous = moved
    return best, previous, np.array(kept)


@case
def memory_is_reused_in_long_loops(g, rng):
    total = 0
    for step in range(20_000 + g.j):
        total += np.ones(step % 50 + 1).sum()
    return total


@case
def lists(g, rng):
    rewards = [0] * 4
    rewards[g.j] += g.x
    items = [int(each) for each in g.small if each]
    items += [7, g.i]
    items.insert(1, 9)
    items.remove(7)
    first = items.pop(0)
    items.sort(reverse=True)
    grid = [[0] * 3 for _ in range(2)]
    grid[g.flag][g.j % 3] = 5
    long = []
    for value in range(100 + g.i):
        long.append((value, value / 2))
    summary = len(items), items[0], items[-1], sum(items[1:]), items.count(2), items.index(g.i), g.j in items
    return rewards, first, summary, grid, long[g.i], len([0] * g.j + [1]), sorted(g.small.tolist(), key=lambda v: -v)


@case
def a_list_is_shared_with_a_helper(g, rng):
    def add(items, value):
        items.append(value)

    found = []
    twin = found
    for value in g.row:
        if value > 0:
            add(twin, value)
    queue, seen = [g.j], np.zeros(4, bool)
    for node in queue:
        for other in NEIGHBOURS[node]:
            if not seen[other]:
                seen[other] = True
                queue.append(other)
    return len(found), max(found, default=0.0), seen


@case
def constant_tables(g, rng):
    dx, dy = MOVES[g.j]
    name = NAMES[g.j % 3]
    return (
        dx,
        dy,
        MOVES.get(g.i, (9, 9)),
        (g.i, g.j) in WALLS,
        g.j in (1, 2),
        name == "south",
        name,
        bisect.bisect([0, 2], g.i),
    )


@case
def generators(g, rng):
    tests = (
        any(v > 1 for v in g.row),
        all(g.row[k] < 1 for k in range(9) if k != g.j),
        sum(v * w for v in g.small for w in (1, 2)),
    )
    best = (
        max(range(9), key=lambda k: g.row[k]),
        min((abs(v), k) for k, v in enumerate(g.row)),
        max(g.row),
        min(g.small),
    )
    first, *rest = (g.i + k for k in range(3))
    return (
        tests,
        best,
        next((k for k in range(9) if g.row[k] > 1), -1),
        first,
        rest,
        tuple(map(int, g.small)),
        [*rest, 0],
    )


class Point(NamedTuple):
    x: float
    y: float = 2.0

    @property
    def length(self):
        return math.hypot(self.x, self.y)

    def __add__(self, other):
        return Point(self.x + other.x, self.y + other.y)


@dataclasses.dataclass(frozen=True)
class Box:
    corner: Point
    count: int = 0


class Side(enum.IntEnum):
    LEFT = 0
    RIGHT = 1


@case
def records(g, rng):
    point = Point(g.x) + Point(y=1, x=g.i)
    box = dataclasses.replace(Box(point), count=g.j)
    for _ in range(g.j):
        point = point._replace(y=point.y * 0.5)
    twin = copy.deepcopy(g)
    twin.row[0] = 3
    return (
        point,
        point.length,
        box.corner.x,
        box.count,
        point == box.corner,
        Side(g.j % 2) == Side.RIGHT,
        {"a": g.i}["a"],
        twin.row,
    )


def rule_one(g):
    return g.j if g.flag else None


@numba.njit
def doubled(value):
    return 2 * value


@functools.cache
def scaled(value, factor=3, *, shift=0):
    return value * factor + shift


class Base:
    gain = 2

    def apply(self, value):
        return self.gain * value

    @staticmethod
    def half(value):
        return value / 2


class Derived(Base):
    def __init__(self):
        self.__shift = 1
        self.rules = rule_one, lambda g: g.i if g.i > 0 else None, lambda g: 9

    def apply(self, value):
        return super().apply(value) + self.__shift

    def choose(self, g):
        for rule in self.rules:
            if (action := rule(g)) is not None:
                return action


DERIVED = Derived()


@case
def calls(g, rng):
    return (
        DERIVED.apply(g.i),
        DERIVED.half(g.i),
        DERIVED.choose(g),
        doubled(g.x),
        scaled(g.i, shift=1),
        g.i and g.x,
        g.j or 7,
    )


@case
def matching(g, rng):
    match g.j, g.flag:
        case 0 | 1, True:
            return 10
        case other, _ if other > 2:
            return other
        case _:
            return None


@case
def draws(g, rng):
    deck, cards = np.arange(20), [1, 2, 3]
    rng.shuffle(deck)
    rng.shuffle(cards)
    single = (
        rng.random(),
        rng.integers(g.j + 1),
        rng.integers(2, 5, endpoint=True),
        rng.normal(g.x, 2),
        rng.uniform(1, 2),
    )
    several = (
        rng.random(3),
        rng.integers(5, size=(2, 2), dtype=np.int8),
        rng.normal(g.points, 0.1),
        rng.uniform((0, 1), 5, (3, 2)),
    )
    chosen = (
        rng.choice(3, p=[0.2, 0.3, 0.5]),
        rng.choice(g.row),
        rng.choice(9, 4, replace=False),
        rng.choice([(0, 1), (1, 0)]),
    )
    return deck, cards, single, several, chosen, rng.permutation(g.row), rng.integers(2**40)


@case
def rarer_draws(g, rng):
    counts = rng.binomial(5, 0.3), rng.poisson(2.0), rng.geometric(0.4), rng.multinomial(4, [0.5, 0.5])
    reals = rng.exponential(2), rng.beta(2, 3), rng.dirichlet([1, 2]), rng.laplace(), rng.triangular(0, 1, 3)
    return counts, reals, rng.multivariate_normal(g.points[0], [[2, 1], [1, 2]])


@pytest.mark.parametrize("function", CASES)
def test_compiled_code_gives_what_python_does(function):
    with np.errstate(over="ignore"):
        expected = [function(random_given(seed), Draws(np.array([seed], np.uint64))) for seed in range(25)]
    run = compiled(function, expected)
    for seed, result in enumerate(expected):
        assert_same(run(random_given(seed), seed), result)
