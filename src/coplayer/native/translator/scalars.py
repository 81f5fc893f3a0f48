"""Arithmetic on single numbers, by NumPy's rules of promotion. Python's integers have 64 bits."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from coplayer.native.translator.emitter import code
from coplayer.native.translator.values import (
    BOOL,
    FLOAT,
    INT,
    UNSIGNED,
    Number,
    Size,
    as_number,
    described,
    integer,
    is_number,
    present,
)

_RANKS = {"b": 0, "i": 1, "u": 1, "f": 2}
_WEAK = [BOOL, INT, FLOAT]
_BITWISE = {"and_": "and", "or_": "or", "xor": "xor"}
_PLAIN = {"add": "add", "sub": "sub", "mul": "mul"}
_INTRINSICS = {"sqrt", "exp", "exp2", "log", "log2", "log10", "sin", "cos", "pow", "fabs", "floor", "ceil", "trunc"}
_INTRINSICS |= {"rint", "copysign"}
COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")


@functools.cache
def _promotion(first: np.dtype[Any], is_first_weak: bool, second: np.dtype[Any], is_second_weak: bool) -> np.dtype[Any]:
    pairs = (first, is_first_weak), (second, is_second_weak)
    return np.result_type(*(dtype.type(0).item() if is_weak else dtype for dtype, is_weak in pairs))


def promoted(first: Number, second: Number) -> np.dtype[Any]:
    return _promotion(first.dtype, first.is_weak, second.dtype, second.is_weak)


def common(first: Number, second: Number) -> Number:
    """A type for a variable that may hold either. It is `first` itself, if that serves."""
    if first.dtype == second.dtype:
        return first if first.is_weak or not second.is_weak else second
    dtype = _WEAK[max(_RANKS[first.dtype.kind], _RANKS[second.dtype.kind])]
    if dtype == INT and UNSIGNED in (first.dtype, second.dtype):
        return first if first.dtype == UNSIGNED else second
    return first if first.dtype == dtype and first.is_weak else Number(dtype, "")


def memory_type(dtype: np.dtype[Any]) -> str:
    if dtype.kind not in "biuf" or (dtype.kind == "f" and dtype.itemsize not in (4, 8)):
        code.refuse(f"the dtype {dtype} has no compiled form. Use bools, integers, float32 or float64")
    return f"i{8 * dtype.itemsize}" if dtype.kind != "f" else "double" if dtype == FLOAT else "float"


def _narrowed(number: Number, dtype: np.dtype[Any]) -> str:
    kind = memory_type(dtype)
    if kind == number.type:
        return number.register
    how = {"b": "zext", "f": "fptrunc"}.get(dtype.kind, "trunc")
    return code.value(f"{how} {number.type} {number} to {kind}")


def _widened(register: str, dtype: np.dtype[Any]) -> str:
    kind = memory_type(dtype)
    if dtype == BOOL:
        return code.value(f"icmp ne i8 {register}, 0")
    if dtype.itemsize == 8:
        return register
    how = {"i": "sext", "u": "zext", "f": "fpext"}[dtype.kind]
    return code.value(f"{how} {kind} {register} to {'double' if dtype.kind == 'f' else 'i64'}")


def _wrapped(register: str, dtype: np.dtype[Any], is_weak: bool) -> Number:
    """A result of 64 bits, cut down to its dtype."""
    number = Number(dtype, register, is_weak)
    return number if dtype == BOOL else Number(dtype, _widened(_narrowed(number, dtype), dtype), is_weak)


def read(dtype: np.dtype[Any], address: str) -> Number:
    return Number(dtype, _widened(code.load(memory_type(dtype), address), dtype), is_weak=False)


def write(value: Any, dtype: np.dtype[Any], address: str) -> None:
    code.store(memory_type(dtype), _narrowed(_in_register(as_number(present(value)), dtype), dtype), address)


def _in_register(number: Number, dtype: np.dtype[Any]) -> Number:
    """The number in the kind of register that this dtype has."""
    target = Number(dtype, number.register)
    if target.type == number.type:
        return target
    if dtype == BOOL:
        return Number(BOOL, compare("ne", number, 0).register)
    if dtype.kind == "f":
        how = "uitofp" if number.dtype in (BOOL, UNSIGNED) else "sitofp"
    else:
        how = "zext" if number.dtype == BOOL else "fptoui" if dtype == UNSIGNED else "fptosi"
    register = code.value(f"{how} {number.type} {number} to {target.type}")
    return Number(dtype, code.value(f"freeze i64 {register}") if number.dtype.kind == "f" else register)


def cast(value: Any, dtype: np.dtype[Any], *, is_weak: bool = False) -> Number:
    number = as_number(value)
    if number.dtype == dtype:
        return Number(dtype, number.register, is_weak)
    return _wrapped(_in_register(number, dtype).register, dtype, is_weak)


def as_size(value: Any) -> Size:
    """An index or a length."""
    value = present(value)
    if not is_number(value) or as_number(value).dtype.kind == "f":
        code.refuse(f"an integer is needed here, and this is {described(value)}. Convert it with int()")
    return cast(value, INT, is_weak=True) if isinstance(value, Number) else int(value)


def plus(first: Size, second: Size) -> Size:
    if isinstance(first, int) and isinstance(second, int):
        return first + second
    return first if second == 0 else second if first == 0 else integer(code.value(f"add i64 {first}, {second}"))


def times(first: Size, second: Size) -> Size:
    if isinstance(first, int) and isinstance(second, int):
        return first * second
    return first if second == 1 else second if first == 1 else integer(code.value(f"mul i64 {first}, {second}"))


def are_equal(first: Size, second: Size) -> str:
    if str(first) == str(second) or (isinstance(first, int) and isinstance(second, int)):
        return "true" if str(first) == str(second) else "false"
    return code.value(f"icmp eq i64 {first}, {second}")


def position(index: Any, length: Size, *, is_checked: bool = True) -> Size:
    """An index as a count from the start."""
    index = as_size(index)
    if isinstance(index, int):
        index = plus(index, length) if index < 0 else index
    elif is_checked:
        index = select(compare("lt", index, 0), plus(index, length), index)
    if isinstance(index, int) and isinstance(length, int):
        code.require("true" if 0 <= index < length else "false", IndexError, "an index is out of range")
    elif is_checked:
        code.require(code.value(f"icmp ult i64 {index}, {length}"), IndexError, "an index is out of range")
    return index


def compare(name: str, left: Any, right: Any) -> Number:
    first, second = as_number(left), as_number(right)
    if "f" in (first.dtype.kind, second.dtype.kind):
        first, second = (cast(each, promoted(first, second)) for each in (first, second))
        how = "fcmp une" if name == "ne" else f"fcmp o{name}"
    else:
        sign = "" if name in ("eq", "ne") else "u" if UNSIGNED in (first.dtype, second.dtype) else "s"
        first, second = _in_register(first, INT), _in_register(second, INT)
        how = f"icmp {sign}{name}"
    is_weak = as_number(left).is_weak and as_number(right).is_weak
    return Number(BOOL, code.value(f"{how} {first.type} {first}, {second}"), is_weak)


def select(condition: Any, left: Any, right: Any, dtype: np.dtype[Any] | None = None) -> Number:
    """`left if condition else right`, without a branch."""
    kind = common(as_number(left), as_number(right)) if dtype is None else Number(dtype, "", is_weak=False)
    first, second = cast(left, kind.dtype), cast(right, kind.dtype)
    register = code.value(f"select i1 {cast(condition, BOOL)}, {kind.type} {first}, {kind.type} {second}")
    return Number(kind.dtype, register, kind.is_weak)


def arithmetic(name: str, left: Any, right: Any) -> Number:
    """The operator that has this name in the module `operator`."""
    if name in COMPARISONS:
        return compare(name, left, right)
    first, second = as_number(left), as_number(right)
    dtype, is_weak = promoted(first, second), first.is_weak and second.is_weak
    if dtype == BOOL and not (first.is_weak or second.is_weak):
        name = {"add": "or_", "mul": "and_"}.get(name, name)
    if dtype == BOOL and name not in _BITWISE:
        dtype = INT
    if name == "truediv" or (name == "pow" and not isinstance(right, Number) and right < 0):
        dtype = dtype if dtype.kind == "f" else FLOAT
    if name == "pow" and not isinstance(right, Number) and right == 2:
        name, second = "mul", first
    if dtype.kind == "f":
        return _wrapped(_of_floats(name, cast(first, dtype), cast(second, dtype)), dtype, is_weak)
    first, second = _in_register(first, dtype), _in_register(second, dtype)
    if name in _BITWISE or name in _PLAIN:
        register = code.value(f"{(_BITWISE | _PLAIN)[name]} {first.type} {first}, {second}")
    elif name in ("lshift", "rshift"):
        register = _shifted(name, first, second)
    elif name == "pow":
        register = _power(first, second)
    else:
        register = _divided(name, first, second, is_weak)
    return _wrapped(register, dtype, is_weak)


def _of_floats(name: str, first: Number, second: Number) -> str:
    if name in _PLAIN or name == "truediv":
        return code.value(f"f{_PLAIN.get(name, 'div')} double {first}, {second}")
    if name == "pow":
        return _library("pow", first, second)
    if name not in ("floordiv", "mod"):
        code.refuse("bit operations need integers, and this is a float. Convert it with int()")
    first, second = Number(FLOAT, first.register), Number(FLOAT, second.register)
    rest = Number(FLOAT, code.value(f"frem double {first}, {second}"))
    has_other_sign = compare("lt", arithmetic("mul", rest, second), 0)
    rest = select(has_other_sign, arithmetic("add", rest, second), rest)
    if name == "mod":
        return rest.register
    return _library("rint", arithmetic("truediv", arithmetic("sub", first, rest), second))


def _shifted(name: str, number: Number, count: Number) -> str:
    is_short = Number(BOOL, code.value(f"icmp ult i64 {count}, 64"))
    if name == "rshift" and number.dtype.kind == "i":
        return code.value(f"ashr i64 {number}, {select(is_short, count, 63)}")
    shifted = integer(code.value(f"{'shl' if name == 'lshift' else 'lshr'} i64 {number}, {count}"))
    return select(is_short, shifted, 0).register


def _power(base: Number, exponent: Number) -> str:
    cause = "an integer has a negative power. Write the base as a float, like 2.0"
    code.require(code.value(f"icmp sge i64 {exponent}, 0"), ValueError, cause)
    result = code.variable(8)
    write(1, INT, result)
    with code.counting(exponent.register):
        write(times(read(INT, result), base), INT, result)
    return read(INT, result).register


def _divided(name: str, first: Number, second: Number, is_weak: bool) -> str:
    """Divide, rounding down. As in NumPy, only Python's own integers object to a zero."""
    is_proper = Number(BOOL, code.value(f"icmp ne i64 {second}, 0"))
    if is_weak:
        code.require(is_proper.register, ZeroDivisionError, "an integer is divided by zero")
    first, second = select(is_proper, first, 0, first.dtype), select(is_proper, second, 1, second.dtype)
    if first.dtype.kind == "u":
        return code.value(f"{'urem' if name == 'mod' else 'udiv'} i64 {first}, {second}")
    rest = integer(code.value(f"srem i64 {first}, {second}"))
    differs = compare("lt", integer(code.value(f"xor i64 {rest}, {second}")), 0)
    is_short = arithmetic("and_", compare("ne", rest, 0), differs)
    if name == "mod":
        return select(is_short, plus(rest, second), rest).register
    return arithmetic("sub", integer(code.value(f"sdiv i64 {first}, {second}")), is_short).register


def negated(value: Any) -> Number:
    number = as_number(value)
    if number.dtype.kind == "f":
        return Number(number.dtype, code.value(f"fneg double {number}"), number.is_weak)
    return arithmetic("sub", 0, number)


def inverted(value: Any) -> Number:
    number = as_number(value)
    return arithmetic("xor", number, True if number.dtype == BOOL else -1)


def absolute(value: Any) -> Number:
    number = as_number(value)
    if number.dtype.kind == "f":
        return Number(number.dtype, _library("fabs", number), number.is_weak)
    return select(compare("lt", number, 0), negated(number), number) if number.dtype.kind == "i" else number


def bit_count(value: Any) -> Number:
    return integer(code.call("i64", "llvm.ctpop.i64", ("i64", absolute(as_size(value)).register)))


def bit_length(value: Any) -> Number:
    zeros = code.call("i64", "llvm.ctlz.i64", ("i64", absolute(as_size(value)).register), ("i1", "false"))
    return arithmetic("sub", 64, integer(zeros))


def _library(name: str, *numbers: Number) -> str:
    arguments = [("double", number.register) for number in numbers]
    if name in _INTRINSICS:
        return code.call("double", f"llvm.{name}.f64", *arguments)
    return code.call("double", name, *arguments, traits="nounwind readnone willreturn")


def real_function(name: str) -> Callable[..., Number]:
    """The function that has this name in the C library."""

    def function(*values: Any) -> Number:
        numbers = list(map(as_number, values))
        dtype = promoted(numbers[0], numbers[-1])
        dtype = dtype if dtype.kind == "f" else FLOAT
        return _wrapped(_library(name, *(cast(number, dtype) for number in numbers)), dtype, is_weak=False)

    return function


def is_finite(value: Any) -> Number:
    return compare("lt", absolute(cast(value, FLOAT)), math.inf)
