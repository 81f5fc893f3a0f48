"""Arrays: making them, broadcasting over them, and indexing them."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coplayer.native.translator import scalars
from coplayer.native.translator.emitter import code
from coplayer.native.translator.scalars import are_equal, arithmetic, as_size, compare, plus, position, select, times
from coplayer.native.translator.values import INT, Number, Size, Tensor, as_number, integer, is_number

Shape = tuple[Size, ...]
_WIDEST = 8  # Bytes of an item.
_MISMATCH = "the shapes of two arrays do not fit together"
FROZEN = "this changes an attribute, a global, or an argument that must stay as it is. Change a copy of it"


def size_of(shape: Sequence[Size]) -> Size:
    return functools.reduce(times, shape, 1)


def _dense_strides(shape: Shape) -> Shape:
    return tuple(size_of(shape[axis + 1 :]) for axis in range(len(shape)))


def at_address(address: str, dtype: Any, shape: Shape, *, is_frozen: bool = False) -> Tensor:
    return Tensor(np.dtype(dtype), address, shape, _dense_strides(shape), address, is_frozen)


def empty(shape: Shape, dtype: np.dtype[Any]) -> Tensor:
    scalars.memory_type(dtype)
    for length in shape:
        is_proper = compare("ge", length, 0).register if isinstance(length, Number) else str(length >= 0).lower()
        code.require(is_proper, ValueError, "an array has a negative length")
    return at_address(code.allocate(str(times(size_of(shape), dtype.itemsize))), dtype, shape)


def zeros(shape: Shape, dtype: np.dtype[Any]) -> Tensor:
    array = empty(shape, dtype)
    code.clear(array.address, str(times(size_of(shape), dtype.itemsize)))
    return array


def lifted(array: Any) -> Tensor:
    """A Tensor for one, or for a constant array."""
    if isinstance(array, Tensor):
        return array
    scalars.memory_type(array.dtype)
    dtype = array.dtype.newbyteorder("=")
    return at_address(code.constant(array.astype(dtype).tobytes()), dtype, array.shape, is_frozen=True)


def is_dense(array: Tensor) -> bool:
    expected = 1
    for length, stride in zip(array.shape[::-1], array.strides[::-1], strict=True):
        if length != 1 and stride != expected:
            return False
        expected = expected * length if isinstance(length, int) else -(2**63)
    return True


def address_of(array: Tensor, indices: Sequence[Size]) -> str:
    offset = functools.reduce(plus, map(times, indices, array.strides), 0)
    return code.offset(array.address, str(times(offset, array.dtype.itemsize)))


def element(array: Tensor | Number, indices: Sequence[Size]) -> Number:
    return array if isinstance(array, Number) else scalars.read(array.dtype, address_of(array, indices))


@contextlib.contextmanager
def grid(shape: Sequence[Size]) -> Iterator[list[Size]]:
    """Run the block's code for every index of this shape."""
    with contextlib.ExitStack() as stack:
        yield [0 if length == 1 else integer(stack.enter_context(code.counting(str(length)))) for length in shape]


def _joint_shape(arrays: Sequence[Any]) -> Shape:
    shapes = [array.shape for array in arrays if isinstance(array, Tensor)]
    joint: list[Size] = []
    for axis in range(-max(map(len, shapes)), 0):
        lengths = [shape[axis] for shape in shapes if len(shape) >= -axis and shape[axis] != 1]
        joint.append(next((length for length in lengths if isinstance(length, int)), lengths[0] if lengths else 1))
    return tuple(joint)


def broadcast(array: Any, shape: Shape) -> Any:
    if not isinstance(array, Tensor):
        return as_number(array)
    while len(array.shape) > len(shape):
        code.require(are_equal(array.shape[0], 1), ValueError, _MISMATCH)
        array = replace(array, shape=array.shape[1:], strides=array.strides[1:])
    strides: list[Size] = [0] * (len(shape) - len(array.shape))
    for length, stride, wanted in zip(array.shape, array.strides, shape[len(strides) :], strict=True):
        if length != 1:
            code.require(are_equal(length, wanted), ValueError, _MISMATCH)
        strides.append(0 if length == 1 else stride)
    return replace(array, shape=shape, strides=tuple(strides))


def generated(shape: Shape, function: Callable[[list[Size]], Any], dtype: np.dtype[Any] | None = None) -> Tensor:
    """A new array, in which each item is `function(indices)`."""
    result = empty(shape, INT if dtype is None else dtype)  # Without a dtype, it has room for any.
    with grid(shape) as indices:
        number = as_number(function(indices))
        result = replace(result, dtype=number.dtype if dtype is None else dtype)
        scalars.write(number, result.dtype, address_of(result, indices))
    return result


def mapped(function: Callable[..., Any], operands: Sequence[Any], dtype: np.dtype[Any] | None = None) -> Any:
    """Apply a function of numbers to Tensors and numbers, with broadcasting."""
    if all(map(is_number, operands)):
        return function(*operands)
    shape = _joint_shape(operands)
    views = [each if is_number(each) else broadcast(each, shape) for each in operands]
    loop = shape
    if len(shape) > 1 and all(is_number(view) or is_dense(view) for view in views):
        loop = (size_of(shape),)
        views = [view if is_number(view) else replace(view, shape=loop, strides=(1,)) for view in views]
    result = generated(loop, lambda at: function(*(v if is_number(v) else element(v, at) for v in views)), dtype)
    return at_address(result.address, result.dtype, shape) if shape else element(result, ())


def copied(array: Tensor, dtype: np.dtype[Any] | None = None) -> Tensor:
    result = empty(array.shape, array.dtype if dtype is None else dtype)
    fill(result, array)
    return result


def fill(target: Tensor, source: Any) -> None:
    """Copy a Tensor or a number into an array that it does not overlap."""
    view = broadcast(source, target.shape)
    if isinstance(view, Tensor) and view.dtype == target.dtype and is_dense(view) and is_dense(target):
        code.copy(view.address, target.address, str(times(size_of(target.shape), target.dtype.itemsize)))
        return
    with grid(target.shape) as indices:
        scalars.write(element(view, indices), target.dtype, address_of(target, indices))


def _apart(source: Any, target: Tensor) -> Any:
    """The source, or a copy of it if writing to the target could change it."""
    may_overlap = isinstance(source, Tensor) and (source.origin in (None, target.origin) or target.origin is None)
    return copied(source) if may_overlap else source


def reshaped(array: Tensor, shape: Shape) -> Tensor:
    array = array if is_dense(array) else copied(array)
    size = size_of(array.shape)
    if -1 in shape:
        rest = size_of([length for length in shape if length != -1])
        if isinstance(size, int) and isinstance(rest, int):
            missing: Size = size // max(rest, 1)
        else:
            missing = size if rest == 1 else arithmetic("floordiv", size, rest)
        shape = tuple(missing if length == -1 else length for length in shape)
    code.require(are_equal(size_of(shape), size), ValueError, "an array does not fit the shape that it is given")
    return replace(array, shape=shape, strides=_dense_strides(shape))


def transposed(array: Tensor, axes: Sequence[int]) -> Tensor:
    shape, strides = (tuple(sizes[axis] for axis in axes) for sizes in (array.shape, array.strides))
    return replace(array, shape=shape, strides=strides)


def row(array: Tensor, *indices: Size) -> Any:
    """The part at these first indices, which are not checked."""
    if len(indices) == len(array.shape):
        return element(array, indices)
    rest = slice(len(indices), None)
    return replace(array, address=address_of(array, indices), shape=array.shape[rest], strides=array.strides[rest])


def bounds(part: slice, length: Size) -> tuple[Size, Size, int]:
    """The start, the length and the step of a slice."""
    step = 1 if part.step is None else as_size(part.step)
    if not isinstance(step, int) or step == 0:
        code.refuse("the step of a slice must be a constant other than 0. Use a loop over a range")
    ends = [None if end is None else as_size(end) for end in (part.start, part.stop)]
    if isinstance(length, int) and not any(isinstance(end, Number) for end in ends):
        indices = range(length)[slice(*ends, step)]
        return indices.start, len(indices), step
    low, high = (0, length) if step > 0 else (-1, plus(length, -1))

    def clamped(end: Size | None, default: Size) -> Size:
        if end is None:
            return default
        counted = select(compare("lt", end, 0), plus(end, length), end)
        return select(compare("lt", counted, low), low, select(compare("gt", counted, high), high, counted))

    start, stop = clamped(ends[0], low if step > 0 else high), clamped(ends[1], high if step > 0 else low)
    return start, range_length(start, stop, step), step


def range_length(start: Size, stop: Size, step: Size) -> Size:
    if isinstance(start, int) and isinstance(stop, int) and isinstance(step, int):
        return len(range(start, stop, step))
    count = arithmetic("sub", stop, start)
    if step != 1:
        count = scalars.negated(arithmetic("floordiv", scalars.negated(count), step))
    return select(compare("gt", count, 0), count, 0)


def nonzero(mask: Tensor) -> tuple[Tensor, ...]:
    """For each axis, the indices at which the mask is true."""
    found = [empty((plus(size_of(mask.shape), 1),), INT) for _ in mask.shape]
    counter = code.variable(_WIDEST)
    scalars.write(0, INT, counter)
    with grid(mask.shape) as indices:
        count = scalars.read(INT, counter)
        for target, index in zip(found, indices, strict=True):
            scalars.write(index, INT, address_of(target, [count]))
        scalars.write(arithmetic("add", count, scalars.cast(element(mask, indices), np.dtype(bool))), INT, counter)
    shape = (as_size(scalars.read(INT, counter)),)
    return tuple(replace(each, shape=shape) for each in found)


def _expanded(array: Tensor, key: Sequence[Any]) -> list[Any]:
    """The key with an entry for each axis, besides its Nones, and with indices in place of masks."""
    widths = [len(part.shape) if _is_mask(part) else int(part is not None and part is not ...) for part in key]
    missing = len(array.shape) - sum(widths)
    code.require(str(missing >= 0).lower(), IndexError, "an array has too many indices")
    parts: list[Any] = []
    for part in key if any(part is ... for part in key) else [*key, ...]:
        if _is_mask(part):
            axis = sum(each is not None for each in parts)
            for length, wanted in zip(part.shape, array.shape[axis:], strict=False):
                code.require(are_equal(length, wanted), IndexError, "a mask does not have the shape of its array")
            parts += nonzero(part)
        else:
            parts += [slice(None)] * missing if part is ... else [part]
    return parts


def _is_mask(part: Any) -> bool:
    return isinstance(part, Tensor) and part.dtype.kind == "b"


def _selection(array: Tensor, key: Sequence[Any], is_checked: bool) -> Tensor | tuple[Shape, Callable[..., str]]:
    """A view, or with arrays in the key, the shape of the selection and a function from its indices to an address."""
    parts = _expanded(array, key)
    axes = zip(array.shape, array.strides, strict=True)
    offset: Size = 0
    shape: list[Size] = []
    strides: list[Size] = []
    lists: list[tuple[Tensor, Size, Size]] = []
    places: list[int] = []  # For each integer or array in the key, how many axes of the view come before it.
    for part in parts:
        length, stride = (1, 0) if part is None else next(axes)
        if part is None or isinstance(part, slice):
            start, count, step = bounds(part or slice(None), length) if part != slice(None) else (0, length, 1)
            offset = plus(offset, times(start, stride))
            shape.append(count)
            strides.append(times(stride, step))
            continue
        places.append(len(shape))
        if isinstance(part, Tensor):
            lists.append((part, length, stride))
        else:
            offset = plus(offset, times(position(part, length, is_checked=is_checked), stride))
    address = code.offset(array.address, str(times(offset, array.dtype.itemsize)))
    view = replace(array, address=address, shape=tuple(shape), strides=tuple(strides))
    if not lists:
        return view
    joint = _joint_shape([each for each, _, _ in lists])
    lists = [(broadcast(each, joint), length, stride) for each, length, stride in lists]
    first = places[0] if len(set(places)) == 1 else 0

    def address_at(indices: list[Size]) -> str:
        inner = indices[first : first + len(joint)]
        picks = [position(element(each, inner), length) for each, length, _ in lists]
        whole = replace(view, strides=(*view.strides, *(stride for _, _, stride in lists)))
        return address_of(whole, [*indices[:first], *indices[first + len(joint) :], *picks])

    return (*shape[:first], *joint, *shape[first:]), address_at


def get(array: Tensor, key: Sequence[Any], *, is_checked: bool) -> Any:
    chosen = _selection(array, key, is_checked)
    if isinstance(chosen, Tensor):
        return chosen if chosen.shape else element(chosen, ())
    shape, address_at = chosen
    return generated(shape, lambda indices: scalars.read(array.dtype, address_at(indices)), array.dtype)


def put(array: Tensor, key: Sequence[Any], source: Any, *, is_checked: bool) -> None:
    if array.is_frozen:
        code.refuse(FROZEN)
    chosen = _selection(array, key, is_checked)
    if isinstance(chosen, Tensor):
        fill(chosen, _apart(source, array))
        return
    shape, address_at = chosen
    view = broadcast(_apart(source, array), shape)
    with grid(shape) as indices:
        scalars.write(element(view, indices), array.dtype, address_at(indices))
