"""The ways in which this package compiles a function, and the disk cache behind them."""

import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

Function = TypeVar("Function", bound=Callable[..., Any])
Array = NDArray[Any]
# Widening the int32s that come out of arrays spares each helper a second compilation for them.
as_int = cast(Callable[[Any], int], np.int64)

_PACKAGE_PARENT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (coplayer[\w.]+) import (.*)", re.MULTILINE)

# Compiled code never allocates. Without Numba's runtime it also skips a reference count on every array that it
# passes on, and an exception can unwind through it without leaking.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}


def kernel(function: Function, **options: bool) -> Function:
    """Compile a function that is called from Python or by address, and keep it in the disk cache."""
    users_folder = numba.config.CACHE_DIR
    # Numba reads this setting while it decorates, and has no argument for it.
    numba.config.CACHE_DIR = str(cache_folder(function.__module__))
    try:
        return cast(Function, numba.njit(cache=True, no_cfunc_wrapper=True, **_OPTIONS, **options)(function))
    except RuntimeError:  # No folder is writable, so every process compiles for itself.
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))
    finally:
        numba.config.CACHE_DIR = users_folder


def unlocked_kernel(function: Function) -> Function:
    """A `kernel` beside which other threads can run. It must never call Python."""
    return kernel(function, nogil=True)


def helper(function: Function) -> Function:
    """Compile a function into the kernels that call it. Called from Python, it runs as plain Python."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def shared_helper(function: Function) -> Function:
    """A `helper` that is too large to copy into each of its callers."""
    return cast(Function, register_jitable(forceinline=False, **_OPTIONS)(function))


def view_helper(function: Function) -> Function:
    """A `helper` that returns part of an array. Without its runtime, Numba allows that only if it inlines the call."""
    return cast(Function, numba.njit(inline="always")(function))


def vector_helper(function: Function) -> Function:
    """A `helper` whose floating-point loops may be vectorised."""
    return cast(Function, register_jitable(fastmath=_VECTOR_MATH, forceinline=False, **_OPTIONS)(function))


@intrinsic  # type: ignore[untyped-decorator]
def keep_scalar(_: Any) -> Any:
    """Stop the loop around this call from being vectorised. For a few scattered items, that is several times slower."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        builder.fence("acquire", "singlethread")  # It binds only the compiler, and makes no instruction.
        return context.get_dummy_value()

    return numba.void(), generate


def prepare(function: Callable[..., Any], *arguments: Any) -> None:
    """Compile or load a kernel for arguments like these now, so that its first call is as fast as any other."""
    cast(Any, function).compile(tuple(numba.typeof(argument) for argument in arguments))


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Array:
    """Like `np.empty`, but starting on a cache line, so that vector loads do not straddle two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return np.ndarray(shape, dtype, raw, start)


@functools.cache
def cache_folder(module: str) -> Path:
    """A folder named after all that the module's machine code depends on.

    Numba looks only at the date of a function's own file. It would reuse code after a helper in another file has
    changed, and would answer NUMBA_BOUNDSCHECK=1 with code that was compiled without the checks.
    """
    digest = hashlib.sha256(f"{numba.__version__} {np.__version__} {numba.config.BOUNDSCHECK}".encode())
    modules = [module]
    for name in modules:
        source, imported = _source_and_imports(name)
        digest.update(source)
        modules += sorted(imported - set(modules))
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("coplayer")
    return Path(root, digest.hexdigest()[:16])


@functools.cache
def source_digest() -> str:
    """A hash of the whole package."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


@functools.cache
def _source_and_imports(module: str) -> tuple[bytes, set[str]]:
    source = _PACKAGE_PARENT.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    imported = set()
    for origin, names in _IMPORT.findall(source.decode()):
        is_package = _PACKAGE_PARENT.joinpath(*origin.split(".")).is_dir()
        imported |= {f"{origin}.{name.split()[0]}" for name in names.split(",")} if is_package else {origin}
    return source, imported
