"""Compiling a helper only as far as the kernels that call it need.

Numba would give each helper a dispatcher, optimise it with all that it calls, and make machine code of it that nothing
runs. Here it becomes LLVM code for its callers to link, and no more.
"""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numba
from numba.core import compiler, types
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from coplayer.native.optimising import KernelLibrary
from coplayer.native.pipeline import KernelCompiler


class _LinkOnlyLibrary(KernelLibrary):
    def _optimize_final_module(self) -> None:
        """Each kernel optimises its own copy."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


def link_into_callers(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Make compiled code get its own copy of the plain function, compiled with these options of Numba's."""
    parameters = inspect.signature(function)
    results: dict[Any, Any] = {}

    def result_for(arguments: tuple[Any, ...]) -> Any:
        caller = ConfigStack.top_or_none()
        key = arguments, frozenset(caller.fastmath.flags if caller else ())  # A helper inherits those.
        if key not in results:
            results[key] = _compiled(function, arguments, options)
        return results[key]

    class Call(AbstractTemplate):  # type: ignore[misc]
        key = staticmethod(function)

        def generic(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
            given = parameters.bind(*arguments, **named).arguments
            defaults = (each for each in parameters.parameters.values() if each.name not in given)
            kinds = given | {each.name: numba.typeof(each.default) for each in defaults}
            return result_for(tuple(kinds[name] for name in parameters.parameters)).signature.replace(pysig=parameters)

    infer_global(function, types.Function(Call))

    @lower_builtin(function, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = result_for(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, result.signature, values)


def _compiled(function: Callable[..., Any], arguments: tuple[Any, ...], options: Mapping[str, Any]) -> Any:
    flags, context = compiler.Flags(), cpu_target.target_context
    cpu_target.options.parse_as_flags(flags, {"nopython": True, "no_cpython_wrapper": True, **options})
    flags.no_compile = True
    library = _LinkOnlyLibrary(context.codegen(), function.__qualname__, is_numeric="fastmath" in options)
    return KernelCompiler(cpu_target.typing_context, context, library, arguments, None, flags, {}).compile_extra(
        function
    )
