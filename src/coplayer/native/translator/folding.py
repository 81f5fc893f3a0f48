"""Calling a function of Python or NumPy at once, when all of its arguments are constants."""

import itertools
import operator
import types
from collections.abc import Iterator, KeysView, MappingView
from typing import Any

import numpy as np

from coplayer.native.translator import arrays
from coplayer.native.translator.emitter import code
from coplayer.native.translator.lists import new_list
from coplayer.native.translator.values import is_array, is_constant

_PURE_MODULES = {"_bisect", "_operator", "itertools", "math", "numpy", "statistics"}
_PURE_BUILTINS = {abs, all, any, bin, bool, callable, chr, dict, divmod, enumerate, float, format, frozenset, hasattr}
_PURE_BUILTINS |= {int, isinstance, issubclass, len, list, max, min, ord, pow, range, repr, reversed, round, set, slice}
_PURE_BUILTINS |= {sorted, str, sum, tuple, type, zip}
_CHANGING_METHODS = {"add", "append", "clear", "discard", "extend", "fill", "insert", "partition", "pop", "popitem"}
_CHANGING_METHODS |= {"put", "remove", "resize", "reverse", "setdefault", "sort", "tofile", "update"}
_NEVER = {operator.setitem, np.copyto, np.empty, np.empty_like, np.fill_diagonal, np.put, np.save, np.savetxt, np.zeros}
_NEVER |= {np.load, np.loadtxt}
_LOOKUPS = {dict.get, max, min, operator.getitem}  # What they return may be part of their argument.
_MOST_ITEMS = 100_000  # Of an iterator, which may be endless.


def module_of(function: Any) -> str:
    owner = getattr(function, "__objclass__", function)
    return "numpy" if isinstance(function, np.ufunc) else str(getattr(owner, "__module__", None))


def can_fold(function: Any, arguments: list[Any]) -> bool:
    """Whether the call has no effect, and its result is known now."""
    if isinstance(function, types.MethodDescriptorType | types.WrapperDescriptorType):
        is_pure = module_of(function) in ("builtins", "numpy") and function.__name__ not in _CHANGING_METHODS
    else:
        package, _, rest = module_of(function).partition(".")
        is_pure = function in _PURE_BUILTINS or (package in _PURE_MODULES and not rest.startswith("random"))
    has_code = any(isinstance(each, types.FunctionType | types.MethodType) for each in arguments)
    return is_pure and function not in _NEVER and not has_code and all(map(is_constant, arguments))


def folded(function: Any, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    """The result. A new list or array in it can be changed by the compiled code."""
    try:
        with np.errstate(all="ignore"):
            result = function(*arguments, **named)
            if isinstance(result, Iterator | MappingView) and not isinstance(result, KeysView):
                result = tuple(itertools.islice(result, _MOST_ITEMS))
    except (ArithmeticError, LookupError, ValueError) as error:  # The path that comes here may never be taken.
        code.fail(next(kind for kind in type(error).__mro__ if kind.__module__ == "builtins"), str(error))
    except (AttributeError, TypeError) as error:
        code.refuse(str(error).rstrip("."))
    given = [each for each in arguments if isinstance(each, np.ndarray)]
    if function in _LOOKUPS and not (given or isinstance(arguments[-1], slice)):
        return result
    if type(result) is list:
        return new_list(result)
    return _new_arrays(result, given) if given or module_of(function).startswith("numpy") else result


def _new_arrays(result: Any, given: list[Any]) -> Any:
    if type(result) is tuple:
        return tuple(_new_arrays(part, given) for part in result)
    if not is_array(result) or any(result is each or np.may_share_memory(result, each) for each in given):
        return result
    return arrays.copied(arrays.lifted(result)) if result.ndim else result[()]
