"""NumPy's functions, and the methods of arrays."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coplayer.native.translator import arrays, scalars
from coplayer.native.translator.calling import call
from coplayer.native.translator.emitter import code
from coplayer.native.translator.interpreter import unpacked
from coplayer.native.translator.library.operators import elementwise, new_array, operand, refuse
from coplayer.native.translator.library.python import insertion_point, order_of
from coplayer.native.translator.registry import primitive, replaces
from coplayer.native.translator.values import BOOL, INT, Tensor, as_number, is_number, present

_OPERATORS = {"add": "add", "subtract": "sub", "multiply": "mul", "divide": "truediv", "floor_divide": "floordiv"}
_OPERATORS |= {"mod": "mod", "power": "pow", "left_shift": "lshift", "right_shift": "rshift", "bitwise_and": "and_"}
_OPERATORS |= {"bitwise_or": "or_", "bitwise_xor": "xor", "equal": "eq", "not_equal": "ne", "less": "lt"}
_OPERATORS |= {"less_equal": "le", "greater": "gt", "greater_equal": "ge"}
_REAL = "sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh"
_REAL += " arccosh arctanh cbrt copysign rint"
_SCALARS = np.bool_, np.int8, np.int16, np.int32, np.int64, np.uint8, np.uint16, np.uint32, np.uint64, np.float32
_PAIRWISE = 8  # NumPy adds floats in so many lanes.


def _both(name: str) -> tuple[Any, Any]:
    """A function, and the method of its name."""
    return getattr(np, name), getattr(np.ndarray, name)


def _ufunc(function: Callable[..., Any]) -> Callable[..., Any]:
    """The primitive that applies a function of numbers to every item."""

    def apply(*values: Any, out: Any = None) -> Any:
        result = elementwise(function, *values)
        if out is None:
            return scalars.cast(result, as_number(result).dtype) if is_number(result) else result
        call(operator.setitem, out, ..., result)
        return out

    return primitive(apply)


def _translated_ufunc(function: Callable[..., Any]) -> Callable[..., Any]:
    return _ufunc(functools.partial(call, function))


for _name, _operator in _OPERATORS.items():
    replaces(getattr(np, _name))(_ufunc(functools.partial(scalars.arithmetic, _operator)))
for _name in _REAL.split():
    replaces(getattr(np, _name))(_ufunc(scalars.real_function(_name.replace("arc", "a"))))


def _rounding(name: str) -> Callable[..., Any]:
    function = scalars.real_function(name)
    return _ufunc(lambda value: function(value) if as_number(value).dtype.kind == "f" else value)


@primitive
def _pick(condition: Any, left: Any, right: Any) -> Any:
    return scalars.select(condition, left, right, scalars.promoted(as_number(left), as_number(right)))


def _extreme(name: str, left: Any, right: Any) -> Any:
    is_left = scalars.arithmetic("or_", scalars.compare(name, left, right), scalars.compare("ne", left, left))
    return _pick(is_left, left, right)


def _logical(name: str) -> Callable[..., Any]:
    return _ufunc(lambda *values: scalars.arithmetic(name, *(scalars.cast(each, BOOL) for each in values)))


def _sign(value: Any) -> Any:
    sign = scalars.arithmetic("sub", *(scalars.cast(scalars.compare(name, value, 0), INT) for name in ("gt", "lt")))
    return scalars.cast(sign, as_number(value).dtype)


def _log_add_exp(left: Any, right: Any) -> Any:
    return left + math.log(2) if left == right else max(left, right) + math.log1p(math.exp(-abs(left - right)))


for _name in ("floor", "ceil", "trunc"):
    replaces(getattr(np, _name))(_rounding(_name))
_nearest = _rounding("rint")
_where = _ufunc(_pick)
replaces(np.maximum)(_ufunc(functools.partial(_extreme, "gt")))
replaces(np.minimum)(_ufunc(functools.partial(_extreme, "lt")))
replaces(np.logical_and)(_logical("and_"))
replaces(np.logical_or)(_logical("or_"))
replaces(np.logical_xor)(_logical("xor"))
replaces(np.logical_not)(_ufunc(lambda value: scalars.compare("eq", value, 0)))
replaces(np.isnan)(_ufunc(lambda value: scalars.compare("ne", value, value)))
replaces(np.isfinite)(_ufunc(scalars.is_finite))
replaces(np.bitwise_count)(_ufunc(lambda value: scalars.cast(scalars.bit_count(value), np.dtype(np.uint8))))
replaces(np.sign)(_ufunc(_sign))
replaces(np.logaddexp)(_translated_ufunc(_log_add_exp))
replaces(np.hypot)(_translated_ufunc(lambda x, y: math.sqrt(float(x) * float(x) + float(y) * float(y))))
replaces(np.isinf)(lambda value: np.abs(value) == math.inf)
replaces(np.square)(lambda value: np.multiply(value, value))
replaces(np.deg2rad, np.radians)(lambda value: np.multiply(value, math.pi / 180))
replaces(np.rad2deg, np.degrees)(lambda value: np.multiply(value, 180 / math.pi))
replaces(np.isclose)(lambda a, b, rtol=1e-5, atol=1e-8: np.abs(np.subtract(a, b)) <= atol + rtol * np.abs(b))
replaces(np.allclose)(lambda a, b, rtol=1e-5, atol=1e-8: bool(np.isclose(a, b, rtol, atol).all()))
replaces(np.array_equal)(lambda a, b: np.shape(a) == np.shape(b) and bool(np.equal(a, b).all()))
replaces(np.where)(lambda condition, *pair: _where(condition, *pair) if pair else np.nonzero(condition))


@replaces(*_both("round"), np.around)
def _round(value: Any, decimals: int = 0) -> Any:
    return _nearest(value) if decimals == 0 else _nearest(np.multiply(value, 10.0**decimals)) / 10.0**decimals


@replaces(*_both("clip"))
def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    result = a if low is None else np.maximum(a, low)
    result = result if high is None else np.minimum(result, high)
    if out is not None:
        out[...] = result
    return result


# Making arrays


def _shape(shape: Any) -> arrays.Shape:
    shape = present(shape)
    return tuple(map(scalars.as_size, [shape] if is_number(shape) else unpacked(shape)))


@replaces(np.zeros)
@primitive
def _zeros(shape: Any, dtype: Any = float) -> Any:
    return arrays.zeros(_shape(shape), np.dtype(dtype))


@primitive
def _uninitialised(shape: Any, dtype: Any = float) -> Any:
    return arrays.empty(_shape(shape), np.dtype(dtype))


@replaces(np.full)
def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    result = _uninitialised(shape, np.asarray(fill_value).dtype if dtype is None else dtype)
    result[...] = fill_value
    return result


@replaces(np.full_like)
def _full_like(given: Any, fill_value: Any, dtype: Any = None) -> Any:
    model = np.asarray(given)
    return _full(model.shape, fill_value, model.dtype if dtype is None else dtype)


@replaces(np.asarray, np.ascontiguousarray, np.asanyarray)
@primitive
def _as_array(value: Any, dtype: Any = None) -> Any:
    array = operand(value)
    is_ready = isinstance(array, Tensor) and (dtype is None or np.dtype(dtype) == array.dtype)
    return array if is_ready else new_array(array, dtype)


@replaces(np.arange)
def _arange(start: Any, stop: Any = None, step: Any = 1, dtype: Any = None) -> Any:
    first, end = (0, start) if stop is None else (start, stop)
    result = _uninitialised(
        max(math.ceil((end - first) / step), 0), type(first + end + step) if dtype is None else dtype
    )
    for index in range(len(result)):
        result[index] = first + index * step
    return result


for _kind in (*_SCALARS, np.float64):
    replaces(_kind)(functools.partial(new_array, dtype=_kind))
replaces(np.empty)(_zeros)  # What it holds must not differ from run to run.
replaces(np.array)(lambda items, dtype=None, copy=True: new_array(items, dtype))
replaces(*_both("copy"))(lambda array: new_array(array))
replaces(np.ndarray.astype)(lambda array, dtype, copy=True: new_array(array, dtype))
replaces(np.ones)(lambda shape, dtype=float: _full(shape, 1, dtype))
replaces(np.zeros_like, np.empty_like)(lambda model, dtype=None: _full_like(model, 0, dtype))
replaces(np.ones_like)(lambda model, dtype=None: _full_like(model, 1, dtype))
replaces(np.linspace)(lambda start, stop, num=50: start + np.arange(num) * ((stop - start) / max(num - 1, 1)))
replaces(np.ndarray.fill, np.copyto)(lambda array, value: operator.setitem(array, ..., value))
replaces(np.shape)(lambda value: np.asarray(value).shape)
replaces(np.ndim)(lambda value: np.asarray(value).ndim)
replaces(np.size)(lambda value: np.asarray(value).size)


@replaces(np.ndarray.item)
def _item(array: Any) -> Any:
    if array.size != 1:
        raise ValueError("an array with several items is used as one number")
    value = np.ravel(array)[0]
    return float(value) if array.dtype.kind == "f" else bool(value) if array.dtype.kind == "b" else int(value)


replaces(np.ndarray.tolist)(lambda array: [row.tolist() for row in array] if array.ndim else array.item())


@replaces(np.fill_diagonal)
def _fill_diagonal(array: Any, value: Any) -> None:
    for index in range(min(array.shape)):
        array[index, index] = value


# Shapes


@primitive
def _array(value: Any) -> Any:
    """The value as an array with at least one axis."""
    array = operand(value)
    return array if isinstance(array, Tensor) else arrays.generated((1,), lambda _: array)


@replaces(*_both("reshape"))
@primitive
def _reshape(array: Any, *shape: Any) -> Any:
    return arrays.reshaped(_array(array), _shape(shape[0] if len(shape) == 1 else shape))


@replaces(*_both("ravel"))
@primitive
def _ravel(value: Any) -> Any:
    array = _array(value)
    return array if len(array.shape) == 1 else arrays.reshaped(array, (-1,))


@replaces(*_both("transpose"))
@primitive
def _transpose(value: Any, *axes: Any) -> Any:
    array = operand(value)
    if is_number(array):
        return array
    return arrays.transposed(array, _shape(axes[0] if len(axes) == 1 else axes) or range(len(array.shape))[::-1])  # type: ignore[arg-type]


@primitive
def _axis_first(value: Any, axis: Any) -> Any:
    array = _array(value)
    rank = len(array.shape)
    if not (isinstance(axis, int) and -rank <= axis < rank):
        code.refuse(f"an axis must be a constant from {-rank} to {rank - 1} here")
    return arrays.transposed(array, [axis % rank, *(each for each in range(rank) if each != axis % rank)])


@primitive
def _with_length(shape: Any, axis: int, length: Any) -> Any:
    return tuple(length if each == axis % len(shape) else size for each, size in enumerate(shape))


@replaces(np.expand_dims)
@primitive
def _expand_dims(value: Any, axis: int) -> Any:
    if is_number(value):
        return _array(value)
    array = _array(value)
    return arrays.get(array, [*[slice(None)] * (axis % (len(array.shape) + 1)), None], is_checked=False)


@replaces(*_both("squeeze"))
@primitive
def _squeeze(value: Any) -> Any:
    array = _array(value)
    return arrays.get(array, [0 if length == 1 else slice(None) for length in array.shape], is_checked=False)


@replaces(np.broadcast_to)
@primitive
def _broadcast_to(value: Any, shape: Any) -> Any:
    return replace(arrays.broadcast(_array(value), _shape(shape)), is_frozen=True)


@replaces(np.concatenate)
@primitive
def _concatenate(given: Any, axis: int = 0, dtype: Any = None) -> Any:
    parts = [_array(part) for part in unpacked(given)]
    length = functools.reduce(scalars.plus, (_axis_first(part, axis).shape[0] for part in parts))
    dtype = np.result_type(*(part.dtype for part in parts)) if dtype is None else np.dtype(dtype)
    result = arrays.empty(_with_length(parts[0].shape, axis, length), dtype)
    target = _axis_first(result, axis)
    start: Any = 0
    for part in parts:
        source = _axis_first(part, axis)
        address = arrays.address_of(target, [start])
        arrays.fill(replace(target, address=address, shape=(source.shape[0], *target.shape[1:])), source)
        start = scalars.plus(start, source.shape[0])
    return result


@replaces(np.stack)
@primitive
def _stack(parts: Any, axis: int = 0) -> Any:
    array = new_array(parts)
    axes = list(range(1, len(array.shape)))
    axes.insert(axis % len(array.shape), 0)
    return arrays.transposed(array, axes)


@replaces(np.append)
def _append(array: Any, values: Any, axis: Any = None) -> Any:
    return (
        np.concatenate((np.ravel(array), np.ravel(values))) if axis is None else np.concatenate((array, values), axis)
    )


@replaces(np.roll)
def _roll(given: Any, shift: Any, axis: Any = None) -> Any:
    array = np.asarray(given)
    result = np.zeros(array.shape, array.dtype)
    source, target = (_ravel(each) if axis is None else _axis_first(each, axis) for each in (array, result))
    for index in range(len(source)):
        target[(index + shift) % len(source)] = source[index]
    return result


@replaces(np.flip)
def _flip(array: Any, axis: Any = None) -> Any:
    rank = np.ndim(array)
    return np.asarray(array)[
        tuple([slice(None, None, -1 if axis is None or axis % rank == each else 1) for each in range(rank)])
    ]


@replaces(*_both("repeat"))
def _repeat(given: Any, repeats: Any, axis: Any = None) -> Any:
    array = _ravel(given) if axis is None else np.asarray(given)
    along = 0 if axis is None else axis
    source = _axis_first(array, along)
    counts = np.broadcast_to(repeats, len(source))
    if (counts < 0).any():
        raise ValueError("repeat is given a negative count")
    length = len(source) * repeats if np.ndim(repeats) == 0 else counts.sum()
    result = _uninitialised(_with_length(array.shape, along, length), array.dtype)
    target = _axis_first(result, along)
    place = 0
    for index in range(len(source)):
        for _ in range(counts[index]):
            target[place] = source[index]
            place += 1
    return result


@replaces(np.tile)
def _tile(given: Any, reps: Any) -> Any:
    array = _array(given)
    if np.ndim(reps) == 0 and array.ndim == 1:
        return _full((reps, len(array)), array).ravel()
    if np.ndim(reps) == 1 and array.ndim == 1 and len(reps) == 2:
        return _full((reps[0], reps[1], len(array)), array).reshape(reps[0], -1)
    return refuse("np.tile is compiled only for one row. Use np.concatenate")


@replaces(np.delete)
def _delete(given: Any, index: Any, axis: Any = None) -> Any:
    array = _ravel(given) if axis is None else np.asarray(given)
    keeps = np.ones(array.shape[axis or 0], bool)
    _assign(keeps, index, False)
    return np.take(array, np.flatnonzero(keeps), axis or 0)


@primitive
def _assign(array: Any, index: Any, value: Any) -> None:
    """`array[index] = value`, with the index checked."""
    arrays.put(array, [operand(index)], operand(value), is_checked=True)


@replaces(*_both("take"))
@primitive
def _take(given: Any, index: Any, axis: Any = None) -> Any:
    array = _ravel(given) if axis is None else _array(given)
    return arrays.get(array, [*[slice(None)] * ((axis or 0) % len(array.shape)), operand(index)], is_checked=True)


@replaces(np.diff)
def _diff(given: Any) -> Any:
    array = np.asarray(given)
    return array[..., 1:] - array[..., :-1]


replaces(np.atleast_1d)(_array)
replaces(np.ndarray.flatten)(lambda array: new_array(array).ravel())
replaces(np.hstack)(lambda parts: np.concatenate(parts, min(1, _array(parts[0]).ndim - 1)))
replaces(np.vstack)(lambda parts: np.concatenate([np.reshape(each, (-1, _array(each).shape[-1])) for each in parts]))
replaces(np.column_stack)(lambda parts: np.concatenate([np.reshape(each, (len(each), -1)) for each in parts], 1))


# Reductions


@primitive
def _along(function: Any, value: Any, axis: Any, keepdims: bool = False) -> Any:
    """Apply a function from a row to a number along an axis, or without one, to all the items."""
    array = operand(value)
    rank = len(getattr(array, "shape", ()))
    axes = range(rank) if axis is None else [axis] if is_number(axis) else axis
    if not all(isinstance(each, int) and -rank <= each < rank for each in axes):
        code.refuse(f"an axis must be a constant from {-rank} to {rank - 1} here")
    axes = sorted(each % rank for each in axes)
    others = [each for each in range(rank) if each not in axes]
    if others:
        moved = arrays.transposed(array, others + axes)
        result = arrays.generated(moved.shape[: len(others)], lambda at: call(function, _ravel(arrays.row(moved, *at))))
    else:
        result = call(function, _ravel(array))
    for each in axes if keepdims else ():
        result = _expand_dims(result, each)
    return result


def _sum_of(row: Any) -> Any:
    if row.dtype.kind != "f":
        total = np.uint64(0) if row.dtype == np.uint64 else np.int64(0)
        for item in row:
            total += item
        return total
    # NumPy's order, so that equal sums stay equal.
    whole = len(row) - len(row) % _PAIRWISE
    total = row.dtype.type(0)
    if whole:
        lanes = row[:_PAIRWISE].copy()
        for start in range(_PAIRWISE, whole, _PAIRWISE):
            for lane in range(_PAIRWISE):
                lanes[lane] += row[start + lane]
        total = ((lanes[0] + lanes[1]) + (lanes[2] + lanes[3])) + ((lanes[4] + lanes[5]) + (lanes[6] + lanes[7]))
    for index in range(whole, len(row)):
        total += row[index]
    return total


def _place_of_best(is_better: Any, row: Any) -> Any:
    if len(row) == 0:
        raise ValueError("an empty array has no minimum or maximum")
    place, best = 0, row[0]
    for index in range(1, len(row)):
        if is_better(row[index], best):
            place, best = index, row[index]
    return np.int64(place)


def _best_of(better: Any, initial: Any, row: Any) -> Any:
    if initial is None and len(row) == 0:
        raise ValueError("an empty array has no minimum or maximum")
    best = row[0] if initial is None else row.dtype.type(initial)
    for item in row:
        best = better(best, item)
    return best


def _count_of(row: Any) -> Any:
    count = np.int64(0)
    for item in row:
        count += item != 0
    return count


def _variance_of(row: Any) -> Any:
    return ((row - row.mean()) ** 2).mean()


def _median_of(row: Any) -> Any:
    ordered = np.sort(row)
    return (np.take(ordered, (len(row) - 1) // 2) + np.take(ordered, len(row) // 2)) / 2


def _reduction(function: Any) -> Any:
    return lambda a, axis=None, *, keepdims=False: _along(function, a, axis, keepdims)


def _extremum(better: Any) -> Any:
    def extremum(a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None) -> Any:
        return _along(lambda row: _best_of(better, initial, row), a, axis, keepdims)

    return extremum


@replaces(*_both("sum"))
def _sum(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    return _along(_sum_of, a if dtype is None else np.asarray(a, dtype), axis, keepdims)


replaces(*_both("max"), np.amax)(_extremum(np.maximum))
replaces(*_both("min"), np.amin)(_extremum(np.minimum))
replaces(*_both("argmax"))(_reduction(functools.partial(_place_of_best, operator.gt)))
replaces(*_both("argmin"))(_reduction(functools.partial(_place_of_best, operator.lt)))
replaces(*_both("any"))(_reduction(lambda row: _count_of(row) > 0))
replaces(*_both("all"))(_reduction(lambda row: _count_of(row) == len(row)))
replaces(*_both("mean"))(_reduction(lambda row: _sum_of(row) / len(row)))
replaces(*_both("prod"))(_reduction(lambda row: math.prod(row, start=np.int64(1))))
replaces(*_both("var"))(_reduction(_variance_of))
replaces(*_both("std"))(_reduction(lambda row: np.sqrt(_variance_of(row))))
replaces(np.count_nonzero)(_reduction(_count_of))
replaces(np.median)(_reduction(_median_of))
replaces(np.ptp)(_reduction(lambda row: row.max() - row.min()))


@replaces(np.linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    array = np.asarray(x, float)
    if ord is None or (ord == 2 and (array.ndim == 1 or axis is not None)):
        return np.sqrt(np.sum(array * array, axis, keepdims=keepdims))
    if ord not in (1, math.inf) or (array.ndim > 1 and axis is None):
        refuse("this norm has no compiled form. Write it with sum or max")
    return (np.sum if ord == 1 else np.max)(np.abs(array), axis, keepdims=keepdims)


@replaces(*_both("cumsum"))
def _cumsum(given: Any, axis: Any = None) -> Any:
    array = _ravel(given) if axis is None else np.asarray(given)
    result = array.astype(array.dtype if array.dtype.kind == "f" else np.int64)
    rows = _axis_first(result, axis or 0)
    for index in range(1, len(rows)):
        rows[index] += rows[index - 1]
    return result


def _inner(left: Any, right: Any) -> Any:
    total = (left.dtype.type(0) * right.dtype.type(0)).dtype.type(0)
    for index in range(len(left)):
        total += left[index] * right[index]
    return total


@replaces(*_both("dot"), np.matmul, operator.matmul)
def _dot(first: Any, second: Any) -> Any:
    left, right = np.asarray(first), np.asarray(second)
    if left.ndim == 0 or right.ndim == 0:
        return left * right
    if right.ndim > 2 or (left.ndim > 2 and right.ndim > 1):
        refuse("a product of stacks of matrices has no compiled form. Use a loop")
    if left.shape[-1] != len(right):
        raise ValueError("the shapes in a matrix product do not fit together")
    if right.ndim == 1:
        return _along(lambda row: _inner(row, right), left, -1)
    rows = left if left.ndim == 2 else left[None]
    result = np.zeros((len(rows), right.shape[1]), _inner(rows[0], right[:, 0]).dtype)
    for row in range(len(rows)):
        for inner in range(len(right)):
            for column in range(right.shape[1]):
                result[row, column] += rows[row, inner] * right[inner, column]
    return result if left.ndim == 2 else result[0]


replaces(np.outer)(lambda left, right: np.ravel(left)[:, None] * np.ravel(right))


# Searching and sorting


@replaces(*_both("nonzero"))
@primitive
def _nonzero(value: Any) -> Any:
    return arrays.nonzero(_array(value))


def _rows_of(array: Any) -> Any:
    if array.ndim > 2:
        refuse("an array is sorted in compiled code only if it has one or two axes. Use a loop")
    return array if array.ndim == 2 else array[None]


@replaces(*_both("argsort"))
def _argsort(given: Any, axis: int = -1, kind: Any = None, *, stable: Any = None) -> Any:
    array = np.asarray(given)
    result = _uninitialised(array.shape, np.int64)
    rows, orders = (_rows_of(_axis_first(each, axis).T) for each in (array, result))
    for index in range(len(rows)):
        orders[index] = order_of(rows[index], operator.lt)
    return result


@replaces(np.ndarray.sort)
def _sort_in_place(array: Any, axis: int = -1, kind: Any = None) -> None:
    for row in _rows_of(_axis_first(array, axis).T):
        row[:] = row[order_of(row, operator.lt)]


@replaces(np.sort)
def _sort(given: Any, axis: int = -1, kind: Any = None) -> Any:
    result = new_array(given)
    result.sort(axis)
    return result


@replaces(np.unique)
def _unique(given: Any) -> Any:
    ordered = np.sort(np.ravel(given))
    is_new = np.ones(len(ordered), bool)
    is_new[1:] = ordered[1:] != ordered[:-1]
    return ordered[is_new]


@replaces(np.bincount)
def _bincount(x: Any, weights: Any = None, minlength: Any = 0) -> Any:
    numbers = np.asarray(x)
    if (numbers < 0).any() or (weights is not None and len(weights) != len(numbers)):
        raise ValueError("bincount is given a negative number, or weights of another length")
    counts = np.zeros(
        max(int(numbers.max(initial=0)) + (len(numbers) > 0), minlength), int if weights is None else float
    )
    for index in range(len(numbers)):
        counts[numbers[index]] += 1 if weights is None else weights[index]
    return counts


@primitive
def _each(function: Any, *values: Any) -> Any:
    return _translated_ufunc(function)(*values)


@replaces(*_both("searchsorted"))
def _search_sorted(a: Any, v: Any, side: str = "left") -> Any:
    return _each(lambda value: insertion_point(a, value, side == "right"), v)


def _interpolated(value: Any, places: Any, heights: Any) -> Any:
    after = insertion_point(places, value, True)
    if after == 0 or after == len(places):
        return float(np.take(heights, max(after - 1, 0)))
    slope = (np.take(heights, after) - heights[after - 1]) / (places[after] - places[after - 1])
    return slope * (value - places[after - 1]) + heights[after - 1]


@replaces(np.unravel_index)
def _unravel_index(index: Any, shape: Any) -> Any:
    return tuple([index // math.prod(shape[axis + 1 :]) % shape[axis] for axis in range(len(shape))])


replaces(np.flatnonzero)(lambda array: np.nonzero(np.ravel(array))[0])
replaces(np.argwhere)(lambda array: np.stack(np.nonzero(array), 1))
replaces(np.digitize)(lambda x, bins, right=False: np.searchsorted(bins, x, "left" if right else "right"))
replaces(np.interp)(lambda x, xp, fp: _each(lambda value: _interpolated(value, xp, fp), x))
replaces(np.isin)(lambda items, others: _each(lambda value: value in others, items))
