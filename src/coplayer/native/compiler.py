"""The ways in which this package compiles a function."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core.ccallback import CFunc
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic
from numpy.typing import NDArray

from coplayer.native.cache import KernelCache
from coplayer.native.linking import link_into_callers
from coplayer.native.pipeline import KernelCompiler
from coplayer.native.symbols import call_by_symbol, callee_of, link

Function = TypeVar("Function", bound=Callable[..., Any])
Array = NDArray[Any]
CACHE_LINE_BYTES = 64
# Widening the int32s that come out of arrays spares each helper a second compilation for them.
as_int = cast(Callable[[Any], int], np.int64)

# Compiled code never allocates. Without Numba's runtime it also skips a reference count on every array that it
# passes on, and an exception can unwind through it without leaking.
# Nor is it called from C, and a wrapper for that would hold a second copy of every inlined function.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: Function, **options: bool) -> Function:
    """Compile a function that is called from Python or by address, and keep it in the disk cache."""
    compiled = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS, **options)(function)
    compiled._cache = cache = KernelCache(function)
    usual = compiled.compile

    def compile_in_turn(signature: Any) -> Any:
        with global_compiler_lock, _without_collecting(), cache.turn(signature, compiled.targetctx):
            return usual(signature)

    compiled.compile = compile_in_turn
    return cast(Function, compiled)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Pause the garbage collector.

    Compiling makes so many objects that looking for garbage among them would take a tenth of its time.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def awaits_compiling(function: Callable[..., Any]) -> bool:
    """Whether the cache could keep this kernel, and no process has begun on it."""
    return bool(cast(Any, function)._cache.awaits_first_file)


def c_function(function: Callable[..., Any], result: Any, *arguments: Any) -> Any:
    """Compile a function that C calls at the result's `address`, and keep it in the disk cache."""
    options = {"_nrt": False, "error_model": "numpy"}
    compiled = CFunc(function, (arguments, result), locals={}, options=options)
    compiled._cache = KernelCache(function)
    compiled.compile()
    return compiled


def unlocked_kernel(function: Function) -> Function:
    """A `kernel` beside which other threads can run. It must never call Python."""
    return kernel(function, nogil=True)


def helper(function: Function) -> Function:
    """Compile a function into the kernels that call it. Called from Python, it runs as plain Python."""
    link_into_callers(function, _OPTIONS | {"forceinline": True})
    return function


def shared_helper(function: Function) -> Function:
    """A `helper` that is too large to copy into each of its callers. They share one `kernel` of it."""
    call_by_symbol(function, kernel(function, no_cpython_wrapper=True))
    return function


def view_helper(function: Function) -> Function:
    """A `helper` that returns part of an array. Without its runtime, Numba allows that only if it inlines the call."""
    return cast(Function, numba.njit(inline="always")(function))


def vector_helper(function: Function) -> Function:
    """A `helper` whose floating-point loops may be vectorised."""
    link_into_callers(function, _OPTIONS | {"fastmath": _VECTOR_MATH, "forceinline": False})
    return function


@intrinsic  # type: ignore[untyped-decorator]
def keep_scalar(_: Any) -> Any:
    """Stop the loop around this call from being vectorised. For a few scattered items, that is several times slower."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.fence("acquire", "singlethread")  # It binds only the compiler, and makes no instruction.
        return context.get_dummy_value()

    return numba.void(), generate


@intrinsic  # type: ignore[untyped-decorator]
def rarely(_: Any, condition: Any) -> Any:
    """Return the condition, and have the compiler keep its registers and straightest path for when it is false."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = values[0].type
        expect = builder.module.declare_intrinsic("llvm.expect", [kind], ir.FunctionType(kind, [kind, kind]))
        return builder.call(expect, [values[0], kind(0)])

    return numba.boolean(numba.boolean), generate


def prepare(function: Callable[..., Any], *arguments: Any) -> None:
    """Compile or load a kernel or a shared helper for arguments like these, so that its first call is quick too."""
    kinds = tuple(map(numba.typeof, arguments))
    if hasattr(function, "compile"):
        function.compile(kinds)
    else:
        link(callee_of(function, kinds))


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """Like `np.empty`, but starting on a cache line, so that vector loads do not straddle two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + CACHE_LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE_BYTES
    return np.ndarray(shape, dtype, raw, start)
