"""Refusing a Numba that cannot run this package, before any of its private parts is imported."""

import functools
import importlib

import numba

from coplayer.errors import CoplayerError

# By module, the members that this package extends or calls, and that are no part of Numba's stable interface.
# `self_test.py` checks what they do.
_PRIVATE_MEMBERS = {
    "numba.core.base": ["BaseContext.add_linking_libs", "BaseContext.call_internal"],
    "numba.core.callconv": [
        "CPUCallConv.call_function",
        "CPUCallConv.get_function_type",
        "CPUCallConv.return_exc",
        "CPUCallConv.return_status_propagate",
        "CPUCallConv.return_user_exc",
    ],
    "numba.core.codegen": [
        "JITCodeLibrary._finalize_final_module",
        "JITCodeLibrary._optimize_final_module",
        "JITCodeLibrary._optimize_functions",
    ],
    "numba.core.compiler": ["Compiler.compile_extra", "Compiler.define_pipelines", "Flags.no_compile"],
    "numba.core.cpu": ["CPUTargetOptions._nrt"],
    "numba.core.lowering": ["Lower.lower_call", "Lower.lower_expr", "Lower.lower_inst", "Lower.lower_setitem"],
    "numba.core.targetconfig": ["ConfigStack.top_or_none"],
    "numba.core.typed_passes": ["NativeLowering.lowering_class"],
    "numba.core.pythonapi": ["PythonAPI.call_function_objargs", "PythonAPI.numba_array_adaptor"],
    "numba.core.types": ["Function.get_call_type"],
    "numba.core.typing": ["Context.resolve_function_type", "Context.resolve_getattr", "Context.resolve_value_type"],
    "numba.cpython.builtins": ["do_minmax"],
    "numba.np.arrayobj": ["get_itemsize", "load_item", "store_item"],
}


def require_usable_numba() -> None:
    """Raise CoplayerError if Numba is switched off, or lacks a member that this package needs."""
    if numba.config.DISABLE_JIT:
        raise CoplayerError(
            "NUMBA_DISABLE_JIT is set, and coplayer's search runs only as compiled code. Unset it. A plain Python game "
            "or policy can be debugged without it, and a compiled one through its kernels' py_func."
        )
    for module, members in _PRIVATE_MEMBERS.items():
        for member in members:
            try:
                functools.reduce(getattr, member.split("."), importlib.import_module(module))
            except (ImportError, AttributeError) as error:
                raise unfit_numba(f"it lacks {module}.{member}") from error


def unfit_numba(cause: str) -> CoplayerError:
    """The error for a Numba whose private parts have changed."""
    remedy = "Upgrade coplayer, or install it again, so that pip chooses a Numba that it was tested with."
    return CoplayerError(f"coplayer cannot use Numba {numba.__version__}: {cause}. {remedy}")
