"""Translating a kernel: a function over flat arrays that compiled code calls by its address."""

import contextlib
import functools
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from coplayer.native.translator import arrays
from coplayer.native.translator.emitter import Ended, Place, code
from coplayer.native.translator.flow import calls
from coplayer.native.translator.library import numerics  # noqa: F401  (it fills the registry)
from coplayer.native.translator.lists import Retry
from coplayer.native.translator.machine import FUNCTION, address_of_text
from coplayer.native.translator.reads import Reads
from coplayer.native.translator.values import integer

Parameter = tuple[Any, int] | None
"""The dtype and the number of axes of an array, or None for an integer."""
_MOST_RETRIES = 50
_RECURSION_LIMIT = 8000  # An inlined call takes some tens of Python's own.


class Kernel:
    """A translated function. Its machine code is made when its address is first needed."""

    def __init__(self, text: str) -> None:
        self._text = text

    @functools.cached_property
    def address(self) -> int:
        return address_of_text(self._text)


def translated(body: Callable[..., None], parameters: Sequence[Parameter], reads: Reads, about: Any) -> Kernel:
    """The kernel whose code `body(*arguments)` writes. What goes wrong outside the user's code is put at `about`."""
    with global_compiler_lock, _deep_recursion():
        code.begin(_place_of(about))
        calls.begin(reads)
        declared: list[str] = []
        arguments = [_argument(parameter, declared) for parameter in parameters]
        mark = code.mark()
        for _ in range(_MOST_RETRIES):
            try:
                with contextlib.suppress(Ended):
                    body(*arguments)
                    code.do("ret i32 0")
                return Kernel(code.module(FUNCTION, declared))
            except Retry:
                code.rewind(mark)
        code.refuse("a list or a result takes ever new forms. Give it one form")


def _place_of(function: Any) -> Place:
    compiled = getattr(inspect.unwrap(function), "__code__", None)
    return Place(compiled.co_filename, compiled.co_firstlineno, "") if compiled else Place(repr(function), 0, "")


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _RECURSION_LIMIT))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _argument(parameter: Parameter, declared: list[str]) -> Any:
    """Declare an argument as Numba passes it. An array is two owners, two sizes, its data, its shape and its strides."""
    name = code.name()
    if parameter is None:
        declared.append(f"i64 {name}")
        return integer(name)
    dtype, rank = parameter
    declared += [
        f"i8* {name}.memory",
        f"i8* {name}.parent",
        f"i64 {name}.size",
        f"i64 {name}.item",
        f"i8* noalias {name}",
    ]
    declared += [f"i64 {name}.{part}{axis}" for part in ("length", "stride") for axis in range(rank)]
    return arrays.at_address(name, np.dtype(dtype), (integer(f"{name}.size"),))
