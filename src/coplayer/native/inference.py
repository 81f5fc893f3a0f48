"""Type inference that remembers its answers.

Numba finds the type of an operation such as `a + b` by trying dozens of templates in turn. It does so for every
occurrence, in each round of inference and again while lowering.
"""

import copy
import functools
import operator
from collections.abc import Callable
from typing import Any

from numba.core import types
from numba.core.registry import cpu_target
from numba.cpython.builtins import do_minmax
from numba.extending import intrinsic, models, register_model


class _Function(types.Function):  # type: ignore[misc]
    """A function's type that resolves each list of arguments once."""

    def __init__(self, templates: Any) -> None:
        super().__init__(templates)
        self._signatures: dict[Any, Any] = {}

    def get_call_type(self, context: Any, arguments: Any, named: Any) -> Any:
        key = tuple(arguments), tuple(dict(named).items())
        if key not in self._signatures:
            self._signatures[key] = super().get_call_type(context, arguments, named)
        return self._signatures[key]


register_model(_Function)(models.OpaqueModel)
_function_of = functools.cache(_Function)


def _extreme(is_beyond: Callable[[Any, Any], bool]) -> Any:
    """`min` or `max` of two numbers. Numba would compile a function for each pair of types."""

    def type_call(typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return do_minmax(context, builder, signature.args, values, is_beyond)

        kinds = types.unliteral(first), types.unliteral(second)
        return typing.unify_types(*kinds)(*kinds), generate

    return intrinsic(type_call)


_MIN, _MAX = _extreme(operator.lt), _extreme(operator.gt)


@functools.cache
def typing_context() -> Any:
    """A typing context that shares all its declarations with Numba's own."""
    usual = cpu_target.typing_context

    def resolve_value_type(value: Any) -> Any:
        kind = usual.resolve_value_type(_MIN if value is min else _MAX if value is max else value)
        return _function_of(kind.templates) if type(kind) is types.Function else kind

    def resolve_function_type(function: Any, arguments: Any, named: Any) -> Any:
        if function is operator.getitem:  # The one operator that comes here without its type.
            function = resolve_value_type(function)
        if isinstance(function, _Function):
            return function.get_call_type(context, arguments, named)
        return usual.resolve_function_type(function, arguments, named)

    context = copy.copy(usual)
    context.refresh = usual.refresh  # New declarations must be bound to the context that users' functions get.
    context.resolve_value_type = resolve_value_type
    context.resolve_function_type = resolve_function_type
    context.resolve_getattr = functools.cache(usual.resolve_getattr)
    return context
