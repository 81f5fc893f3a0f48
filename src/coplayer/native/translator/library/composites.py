"""Less common functions, written in terms of the others."""

import collections
import functools
import itertools
import math
from typing import Any

import numpy as np

from coplayer.native.translator.library.operators import refuse
from coplayer.native.translator.registry import replaces

_LARGEST = float(np.finfo(float).max)

replaces(np.fmax)(lambda a, b: np.where(np.greater(a, b) | np.isnan(b), a, b))
replaces(np.fmin)(lambda a, b: np.where(np.less(a, b) | np.isnan(b), a, b))
replaces(np.fmod)(lambda a, b: np.sign(a) * (np.abs(a) % np.abs(b)))
replaces(np.nanmin)(lambda a, axis=None: np.where(np.isnan(a), math.inf, a).min(axis))
replaces(np.nanmax)(lambda a, axis=None: np.where(np.isnan(a), -math.inf, a).max(axis))
replaces(np.nansum)(lambda a, axis=None: np.where(np.isnan(a), 0, a).sum(axis))
replaces(np.nan_to_num)(lambda x, nan=0.0: np.where(np.isnan(x), nan, np.clip(x, -_LARGEST, _LARGEST)))
replaces(np.isscalar)(lambda value: isinstance(value, int | float | np.generic))
replaces(np.fromiter)(lambda items, dtype, count=-1: np.array(items, dtype))
replaces(np.fliplr)(lambda m: np.flip(m, 1))
replaces(np.flipud)(lambda m: np.flip(m, 0))
replaces(np.atleast_2d)(lambda a: np.asarray(a) if np.ndim(a) > 1 else np.reshape(a, (1, -1)))
replaces(np.partition)(lambda a, kth, axis=-1: np.sort(a, axis))
replaces(np.argpartition)(lambda a, kth, axis=-1: np.argsort(a, axis))
replaces(np.setdiff1d)(lambda a, b: np.unique(np.asarray(a)[~np.isin(a, b)]))
replaces(np.intersect1d)(lambda a, b: np.unique(np.asarray(a)[np.isin(a, b)]))
replaces(np.split)(lambda a, count: list(np.reshape(a, (count, -1, *np.shape(a)[1:]))))
replaces(math.isqrt)(lambda value: int(math.sqrt(value)))
replaces(math.remainder)(lambda x, y: x - y * round(x / y))
replaces(collections.deque)(lambda items=(): list(items))
replaces(iter)(lambda items: list(items))
replaces(itertools.chain)(lambda *parts: [item for part in parts for item in part])
replaces(itertools.pairwise)(lambda items: [(items[index - 1], items[index]) for index in range(1, len(items))])


@replaces(next)
def _next(items: Any, *default: Any) -> Any:
    return default[0] if default and not items else items.pop(0)


@replaces(itertools.product)
def _product(*given: Any, repeat: int = 1) -> Any:
    parts = given * repeat
    if len(parts) == 1:
        return [(item,) for item in parts[0]]
    rests = _product(*parts[1:])
    return [(item, *rest) for item in parts[0] for rest in rests]


@replaces(itertools.combinations)
def _combinations(given: Any, r: int) -> Any:
    if r != 2:
        refuse("itertools.combinations is compiled only for pairs. Use nested loops")
    items = list(given)
    return [(items[first], items[second]) for first in range(len(items)) for second in range(first + 1, len(items))]


@replaces(functools.reduce)
def _reduce(function: Any, given: Any, *initial: Any) -> Any:
    items = [*initial] + list(given)  # noqa: RUF005  (its length may be known only at run time)
    result = items.pop(0)
    for item in items:
        result = function(result, item)
    return result


@replaces(np.ufunc.reduce)
def _ufunc_reduce(function: Any, array: Any) -> Any:
    return functools.reduce(function, array)


def _as_arrays(indices: Any) -> Any:
    """Indices that are arrays are checked, even here."""
    return tuple([np.ravel(each) for each in indices]) if isinstance(indices, tuple) else np.ravel(indices)


@replaces(np.ufunc.at)
def _ufunc_at(function: Any, array: Any, indices: Any, values: Any) -> None:
    places = np.arange(array.size).reshape(array.shape)[_as_arrays(indices)]
    for place, value in zip(np.ravel(places), np.broadcast_to(np.ravel(values), np.size(places)), strict=False):
        at = np.unravel_index(place, array.shape)
        array[at] = function(array[at], value)


@replaces(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(a, axis)
    shares = np.asarray(weights)[:, None] if np.ndim(weights) < np.ndim(a) and axis == 0 else np.asarray(weights)
    return np.sum(shares * np.asarray(a), axis) / np.sum(np.broadcast_to(shares, np.shape(a)), axis)


@replaces(np.cumprod, np.ndarray.cumprod)
def _cumprod(a: Any) -> Any:
    result = np.ravel(a) * np.int64(1)
    for index in range(1, len(result)):
        result[index] *= result[index - 1]
    return result


@replaces(np.swapaxes, np.ndarray.swapaxes)
def _swap_axes(a: Any, first: int, second: int) -> Any:
    swaps = {first % a.ndim: second % a.ndim, second % a.ndim: first % a.ndim}
    return a.transpose(tuple([swaps.get(axis, axis) for axis in range(a.ndim)]))


@replaces(np.pad)
def _pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Any:
    if mode != "constant":
        refuse("np.pad is compiled only for a constant. Use np.concatenate")
    inner = np.asarray(array)
    widths = np.broadcast_to(pad_width, (inner.ndim, 2))
    shape = tuple([inner.shape[axis] + widths[axis].sum() for axis in range(inner.ndim)])
    result = np.full(shape, constant_values, inner.dtype)
    result[tuple([slice(widths[axis, 0], shape[axis] - widths[axis, 1]) for axis in range(inner.ndim)])] = inner
    return result


@replaces(np.insert)
def _insert(arr: Any, obj: Any, values: Any) -> Any:
    row = np.ravel(arr)
    return np.concatenate((row[:obj], np.ravel(values), row[obj:]), dtype=row.dtype)


@replaces(np.ravel_multi_index)
def _ravel_multi_index(multi_index: Any, dims: Any) -> Any:
    return sum(multi_index[axis] * math.prod(dims[axis + 1 :]) for axis in range(len(dims)))


@replaces(np.take_along_axis)
def _take_along_axis(arr: Any, indices: Any, axis: int) -> Any:
    if arr.ndim > 2:
        refuse("np.take_along_axis is compiled only for one or two axes. Use a loop")
    if arr.ndim == 1:
        return arr[indices]
    return arr[indices, np.arange(arr.shape[1])] if axis == 0 else arr[np.arange(len(arr))[:, None], indices]
