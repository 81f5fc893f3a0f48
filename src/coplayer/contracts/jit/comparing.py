"""Kernels that compare a jitted game's observations, and that describe its states by a vocabulary."""

import enum
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.contracts.jit.games import FLOATS, WORDS
from coplayer.contracts.jit.layouts import TAG, Block, Group, Layout, Scalar, Variants
from coplayer.contracts.jit.slots import load
from coplayer.native.translator import arrays, scalars
from coplayer.native.translator.calling import call
from coplayer.native.translator.emitter import code
from coplayer.native.translator.flow import for_each_option, fork
from coplayer.native.translator.kernels import Kernel, translated
from coplayer.native.translator.reads import Reads
from coplayer.native.translator.values import FLOAT, Either, Tensor, is_array, is_number, is_record

_ROUNDING = {4: 1e-5, 8: 1e-9}  # By the bytes of a float. NumPy and compiled code may round a result differently.
_ROUGH_ROUNDING = 1e-3  # As in `objects.values.are_near`.


def has_floats(layout: Layout) -> bool:
    if isinstance(layout, Group | Variants):
        return any(map(has_floats, layout.parts if isinstance(layout, Group) else layout.options))
    return isinstance(layout, Scalar | Block) and layout.dtype.kind == "f"


@functools.lru_cache(maxsize=64)
def nearness(layout: Layout) -> Kernel:
    """`near(constants, seen, real, is_rough, result)` writes whether two observations differ by rounding at most."""

    def body(_: Tensor, seen: Tensor, real: Tensor, is_rough: Any, result: Tensor) -> None:
        scalars.write(_are_near(layout, seen.address, real.address, is_rough), FLOAT, result.address)

    return translated(body, [WORDS, WORDS, WORDS, None, FLOATS], Reads(), nearness)


def _are_near(layout: Layout, first: str, second: str, is_rough: Any) -> Any:
    if isinstance(layout, Scalar | Block):
        pair = load(layout, first), load(layout, second)
        if layout.dtype.kind != "f":
            return call(np.array_equal, *pair)
        tolerance = scalars.select(is_rough, _ROUGH_ROUNDING, _ROUNDING[layout.dtype.itemsize])
        return call(np.allclose, *pair, tolerance, tolerance)
    tests = []
    if isinstance(layout, Group):
        for part, offset in layout.placed():
            tests.append(_are_near(part, code.offset(first, offset), code.offset(second, offset), is_rough))
    elif isinstance(layout, Variants):
        tag = scalars.read(TAG, first)
        tests.append(scalars.compare("eq", tag, scalars.read(TAG, second)))
        inner = code.offset(first, TAG.itemsize), code.offset(second, TAG.itemsize)
        for index, option in enumerate(layout.options):
            compare = functools.partial(_are_near, option, *inner, is_rough)
            tests.append(fork(scalars.compare("eq", tag, index), compare, lambda: True))
    return functools.reduce(functools.partial(scalars.arithmetic, "and_"), tests, True)


def state_coder(layout: Layout, fields: Mapping[str, Sequence[float | str]]) -> Kernel:
    """`encode(constants, state, codes)` does what `Vocabulary.encode` does, for a vocabulary with these fields."""
    places = {place: index for index, place in enumerate(fields)}
    numbers = [[each for each in values if not isinstance(each, str)] for values in fields.values()]
    middles = [np.convolve(each, [0.5, 0.5], "valid") if len(each) > 1 else np.zeros(0) for each in numbers]
    ends = np.cumsum([0, *map(len, middles)])

    def gather(values: Tensor, codes: Tensor, place: str, value: Any) -> None:
        if isinstance(value, Either):
            for_each_option(value, functools.partial(gather, values, codes, place))
        elif is_number(value) or is_array(value):
            names = ["".join([place, *(f"/{each}" for each in at)]) for at in np.ndindex(getattr(value, "shape", ()))]
            call(_scatter, values, np.array([places.get(name, len(places)) for name in names]), call(np.ravel, value))
        elif isinstance(value, tuple | list | dict) or is_record(value):
            parts = (
                enumerate(value)
                if isinstance(value, tuple | list)
                else value.items()
                if isinstance(value, dict)
                else vars(value).items()
            )
            for name, part in parts:
                gather(values, codes, f"{place}/{name}", part)
        elif isinstance(value, enum.Enum):
            gather(values, codes, place, value.value)
        elif str(value) in fields.get(place, ()):
            scalars.write(1 + fields[place].index(str(value)), TAG, arrays.address_of(codes, [places[place]]))

    def body(_: Tensor, state: Tensor, codes: Tensor) -> None:
        values = call(np.full, len(places) + 1, np.nan)
        code.clear(codes.address, TAG.itemsize * len(places))
        gather(values, codes, "", load(layout, state.address))
        call(_write_nearest, values, np.concatenate(middles), ends, np.array(list(map(bool, numbers))), codes)

    return translated(body, [WORDS, WORDS, WORDS], Reads(), state_coder)


def _scatter(values: Any, places: Any, numbers: Any) -> None:
    for index in range(len(places)):
        values[places[index]] = numbers[index]


def _write_nearest(values: Any, middles: Any, ends: Any, has_numbers: Any, codes: Any) -> None:
    for field in range(len(has_numbers)):
        if has_numbers[field] and values[field] == values[field]:
            codes[field] = 1 + np.searchsorted(middles[ends[field] : ends[field + 1]], values[field], "right")
