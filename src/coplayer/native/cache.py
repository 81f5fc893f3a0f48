"""The disk cache of machine code.

Numba's own looks only at a function's own file, so it would reuse code after a helper in another file had changed, or
code without the bounds checks that were asked for. It also fails on a full disk or a damaged file, and two processes
can race for its index.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import serialize
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from coplayer.native.symbols import callees_in, link
from coplayer.support.hashing import short_hash
from coplayer.support.partial_files import partial_beside

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (coplayer[\w.]+) import (.*)", re.MULTILINE)
_WITHOUT_KERNELS = "coplayer.native.translator", "coplayer.contracts.jit"  # No kernel of Numba's has code of theirs.
_CHECKSUM_BYTES = 32  # Of SHA-256.
_LONGEST_WAIT = 60  # Seconds. The other process may have stalled.


class KernelCache(NullCache):  # type: ignore[misc]
    """Keeps a kernel's machine code in a file for each signature and CPU.

    A file that fails only costs a compilation.
    """

    def __init__(self, function: Any) -> None:
        self._folder = cache_folder(function.__module__)
        self._name = f"{function.__module__}.{function.__qualname__}"

    @property
    def awaits_first_file(self) -> bool:
        if self._folder is None:
            return False
        with contextlib.suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
        return os.access(self._folder, os.W_OK) and not any(self._folder.glob(f"{self._name}-*"))

    @contextlib.contextmanager
    def turn(self, signature: Any, context: Any) -> Iterator[None]:
        """Wait for any process that is compiling this, since its result will serve here too."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError, NotImplementedError):  # Also when the wait is over.
                if not (path := self._path(signature, context.codegen())).exists():
                    import filelock

                    path.parent.mkdir(parents=True, exist_ok=True)
                    stack.enter_context(filelock.FileLock(f"{path}.lock", timeout=_LONGEST_WAIT))
            yield

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        try:
            saved_signature, callees, parts = pickle.loads(read_checked(self._path(signature, context.codegen())))
            if saved_signature != signature:
                return None
            for callee in callees:
                link(callee)
            return CompileResult._rebuild(context, *parts)
        except Exception:  # There is no file, or a class in the signature or one of Numba's members has been renamed.
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(OSError, AttributeError):  # The second is for a Numba that has renamed a member.
            if result.library.has_dynamic_globals:  # It holds addresses of this process.
                return
            parts = result._reduce()
            data = serialize.dumps((signature, callees_in(serialize.dumps(parts)), parts))
            write_checked(self._path(signature, result.codegen), data)

    def _path(self, signature: Any, codegen: Any) -> Path:
        if self._folder is None:
            raise FileNotFoundError
        key = short_hash(f"{signature} {codegen.magic_tuple()}".encode())
        return self._folder / f"{self._name}-{key}"


def read_checked(path: Path) -> bytes:
    """What `write_checked` wrote. It is empty if the file is missing or damaged."""
    try:
        data = path.read_bytes()
    except OSError:
        return b""
    return data[_CHECKSUM_BYTES:] if data[:_CHECKSUM_BYTES] == hashlib.sha256(data[_CHECKSUM_BYTES:]).digest() else b""


def write_checked(path: Path, data: bytes) -> None:
    """Write a file of the cache atomically, with a checksum. Nothing happens if that fails."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = partial_beside(path)
        try:
            partial.write_bytes(hashlib.sha256(data).digest() + data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)


@functools.cache
def cache_folder(module: str) -> Path | None:
    """A folder named after all that the module's machine code depends on. None for a user without a home."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    config = numba.config
    options = config.BOUNDSCHECK, config.OPT, config.LOOP_VECTORIZE, config.SLP_VECTORIZE, config.DEBUGINFO_DEFAULT
    digest = hashlib.sha256(repr((versions, options)).encode())
    modules = [module]
    for name in modules:
        source, imported = _source_and_imports(name)
        digest.update(source)
        modules += sorted(imported - set(modules))
    try:
        root = Path(os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("coplayer"))
    except RuntimeError:
        return None
    return None if root.parts[:1] == ("~",) else root / digest.hexdigest()[:16]


@functools.cache
def source_digest() -> str:
    """A hash of the whole package."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py")))).hexdigest()[:12]


@functools.cache
def _source_and_imports(module: str) -> tuple[bytes, set[str]]:
    source = _PACKAGE.parent.joinpath(*module.split(".")).with_suffix(".py").read_bytes()
    imported = set()
    for origin, names in _IMPORT.findall(source.decode()):
        is_package = _PACKAGE.parent.joinpath(*origin.split(".")).is_dir()
        imported |= {f"{origin}.{name.split()[0]}" for name in names.split(",")} if is_package else {origin}
    return source, {name for name in imported if not name.startswith(_WITHOUT_KERNELS)}
