"""Calls whose target is known only at run time.

The search calls games and policies through these, so it compiles once for all of them. Both kinds of call pass an
exception on to the Python caller with its traceback.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from numba.core import cgutils, types
from numba.core.errors import NumbaError
from numba.extending import intrinsic

from coplayer.errors import InputError
from coplayer.native.compiler import Array, helper, unlocked_kernel

# `code` is a kernel's address or a Python callable's id. The other fields describe the kernel's constants.
ROUTINE_FIELDS = [("code", np.intp), ("data", np.intp), ("size", np.intp), ("itemsize", np.intp)]
Routine = tuple[int, int, int, int]


def compiled_routine(function: Callable[..., None], constants: Array, *arguments: Any) -> Routine:
    """Compile `function(constants, *arguments)` for `call_kernel`. The caller must keep `constants` alive."""
    try:
        address = address_of(function, constants, *arguments)
    except (NumbaError, TypeError, RuntimeError) as error:
        kinds = tuple(map(numba.typeof, (constants, *arguments)))
        raise InputError(f"{function.__name__} must compile for {kinds} and return nothing: {error}") from error
    return routine_at(address, constants)


def routine_at(address: int, constants: Array) -> Routine:
    """A routine for the kernel at this address. The caller must keep `constants` alive."""
    return address, constants.ctypes.data, constants.size, constants.itemsize


def address_of(function: Callable[..., None], *arguments: Any) -> int:
    """Compile `function(*arguments)` for `call_address`."""
    compiled = cast(Any, function).get_compile_result(types.void(*map(numba.typeof, arguments)))
    if compiled.signature.return_type != types.void:  # Older Numbas do not check, and it would overwrite the stack.
        raise TypeError(f"it returns {compiled.signature.return_type}")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def entry_point(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A kernel for arguments just like these, which Python calls without the cost of checking that they are."""
    return cast(Callable[..., Any], cast(Any, function).compile(tuple(map(numba.typeof, arguments))))


def checked_kernel(owner: object, name: str) -> None:
    if not hasattr(getattr(type(owner), name, None), "get_compile_result"):
        raise InputError(f"{type(owner).__name__}.{name} must be a Numba function. Decorate it with numba.njit.")


def checked_constants(constants: Any) -> Array:
    array = np.asarray(constants)
    if array.ndim != 1 or array.dtype.kind not in "biuf":
        raise InputError(f"constants must be numbers in one dimension, not {array.dtype} of shape {array.shape}.")
    return np.require(array, requirements=["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"])


def python_routine(function: Callable[..., None]) -> Routine:
    """A routine for `call_python`. The caller must keep `function` alive."""
    return id(function), 0, 0, 0


@helper
def call_kernel(routine: Any, arguments: tuple[Any, ...]) -> None:
    _call_kernel(routine.code, routine.data, routine.size, routine.itemsize, arguments)


@helper
def call_other_kernel(code: int, routine: Any, arguments: tuple[Any, ...]) -> None:
    """Call a second kernel with the routine's constants."""
    _call_kernel(code, routine.data, routine.size, routine.itemsize, arguments)


@helper
def call_python(code: int, integers: tuple[int, ...]) -> None:
    _call_python(code, integers)


def _emit_call(context: Any, builder: Any, code: Any, kinds: tuple[Any, ...], arguments: list[Any]) -> Any:
    convention = context.call_conv
    function = builder.inttoptr(code, convention.get_function_type(types.void, kinds).as_pointer())
    status, _ = convention.call_function(builder, function, types.void, kinds, arguments)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return context.get_dummy_value()


def _type_address_call(_: Any, code: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _emit_call(context, builder, values[0], tuple(arguments), cgutils.unpack_tuple(builder, values[1]))

    return types.void(code, arguments), generate


def _type_kernel_call(_: Any, code: Any, data: Any, size: Any, itemsize: Any, arguments: Any) -> Any:
    # One-dimensional arrays are passed alike whatever they hold, so one type stands for every kernel's constants.
    constants_type = types.Array(types.uint8, 1, "C")
    argument_types = (constants_type, *arguments)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        code, data, size, itemsize, arguments = values
        constants = context.make_array(constants_type)(context, builder)
        pointer = builder.inttoptr(data, cgutils.voidptr_t)
        context.populate_array(
            constants, data=pointer, shape=[size], strides=[itemsize], itemsize=itemsize, meminfo=None
        )
        return _emit_call(
            context, builder, code, argument_types, [constants._getvalue(), *cgutils.unpack_tuple(builder, arguments)]
        )

    return types.void(code, data, size, itemsize, arguments), generate


def _type_python_call(_: Any, code: Any, integers: Any) -> Any:
    # A ctypes callback would print an exception or a Ctrl-C and carry on. Kernels hold the interpreter lock.
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        python = context.get_python_api(builder)
        boxed = [
            python.long_from_ssize_t(context.cast(builder, value, kind, types.intp))
            for value, kind in zip(cgutils.unpack_tuple(builder, values[1]), integers, strict=True)
        ]
        result = python.call_function_objargs(builder.inttoptr(values[0], python.pyobj), boxed)
        for argument in boxed:
            python.decref(argument)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
        python.decref(result)
        return context.get_dummy_value()

    return types.void(code, integers), generate


def _type_raise_pending(_: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        with cgutils.if_unlikely(builder, values[0]):
            context.call_conv.return_exc(builder)
        return context.get_dummy_value()

    return types.void(types.boolean), generate


def _type_words_at(_: Any, address: Any, count: Any) -> Any:
    array_type = types.Array(types.uint64, 1, "C")

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        array = context.make_array(array_type)(context, builder)
        pointer = builder.inttoptr(values[0], array.data.type)
        size = context.get_constant(types.intp, 8)
        context.populate_array(array, data=pointer, shape=[values[1]], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return array_type(address, types.intp), generate


words_at = intrinsic(_type_words_at)
"""So many uint64s at an address, as an array."""
raise_pending_if = intrinsic(_type_raise_pending)
"""If the condition holds, pass on the exception that a call to the C API has set."""
call_address = intrinsic(_type_address_call)
_call_kernel = intrinsic(_type_kernel_call)
_call_python = intrinsic(_type_python_call)


@unlocked_kernel
def call_unlocked(code: int, arguments: tuple[Any, ...]) -> None:
    """Call a kernel by its address while other threads run. It must never call Python."""
    call_address(code, arguments)
