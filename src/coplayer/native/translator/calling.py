"""Calls: folding them, finding what replaces them, or inlining them."""

import ast
import dataclasses
import enum
import functools
import inspect
import sys
import types
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, NoReturn

from coplayer.native.translator import registry
from coplayer.native.translator.emitter import Ended, code
from coplayer.native.translator.flow import Frame, calls, checkpoint, follow, for_each_option, within
from coplayer.native.translator.folding import can_fold, folded, module_of
from coplayer.native.translator.lists import Retry
from coplayer.native.translator.merging import met
from coplayer.native.translator.sources import Definition, source_of
from coplayer.native.translator.values import Either, Traced, described, is_constant, is_number, with_parts

_MOST_NESTINGS = 4  # Of calls to one function. Recursion that is sure to end sooner is inlined.
_MOST_RETRIES = 200
_LIBRARIES = sys.stdlib_module_names | {"jax", "numba", "numpy", "pandas", "scipy", "torch"}
_REMEDIES = {
    "random": "Draw from the rng that the method is given. A policy returns probabilities in place of drawing",
    "set": "Use an array of bools, or a list",
    "dict": "Use an array, or a NamedTuple",
    "print": "Remove it, or debug the plain class",
}
_USUAL_REMEDY = "Write it with loops, math and NumPy's basic functions, or work it out in __init__"


@dataclass(frozen=True, eq=False)
class Closure(Traced):
    """A function with a body: a nested one, or any that is about to be inlined."""

    node: Definition
    frame: Frame  # One that has its source and its globals.
    is_nested: bool
    defaults: dict[str, Any]
    run: Callable[[Definition], Any]  # Translates the body in the present frame.


@dataclass(frozen=True, eq=False)
class Method(Traced):
    function: Any
    owner: Any


@dataclass(frozen=True, eq=False)
class Parent(Traced):
    """What `super()` gives."""

    kind: type
    owner: Any


def call(function: Any, /, *arguments: Any, **named: Any) -> Any:
    """Translate a call, and return its result."""
    if isinstance(function, Either):
        return for_each_option(function, lambda option: call(option, *arguments, **named), is_strict=True)
    if isinstance(function, Closure):
        return _inlined(function, arguments, named)
    if isinstance(function, Method):
        return call(function.function, function.owner, *arguments, **named)
    if isinstance(function, types.MethodType) and module_of(function).partition(".")[0] not in _LIBRARIES:
        return call(function.__func__, function.__self__, *arguments, **named)
    if isinstance(function, functools.partial):
        return call(function.func, *function.args, *arguments, **function.keywords | named)
    if isinstance(function, functools._lru_cache_wrapper):
        return call(function.__wrapped__, *arguments, **named)
    if isinstance(function, Hashable):
        if function in registry.primitives:
            return function(*_checked(function, arguments, named), **named)  # type: ignore[operator]
        if "out" not in named and can_fold(function, [*arguments, *named.values()]):
            return folded(function, arguments, named)
        if function in registry.replacements:
            return _replaced(registry.replacements[function], arguments, named)
    return _called_by_kind(function, arguments, named)


def _called_by_kind(function: Any, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    if isinstance(function, type) and module_of(function).partition(".")[0] not in _LIBRARIES - {"collections"}:
        return _constructed(function, arguments, named)
    function = getattr(function, "py_func", function)  # One of Numba's.
    if not isinstance(function, types.FunctionType | type) and isinstance(type(function).__call__, types.FunctionType):
        function, arguments = calls.reads.read(getattr, type(function), "__call__"), (function, *arguments)
    if not isinstance(function, types.FunctionType) or module_of(function).partition(".")[0] in _LIBRARIES:
        _refuse_call(function)
    return call(registry.replacements[types.FunctionType](function), *arguments, **named)


def _refuse_call(function: Any) -> NoReturn:
    if not callable(function):
        code.refuse(f"{described(function)} cannot be called")
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", type(function).__name__)
    owner = getattr(function, "__self__", None)
    module = module_of(function if owner is None or inspect.ismodule(owner) else type(owner))
    topic = "random" if "random" in module else name.partition(".")[0]
    code.refuse(f"{name} has no compiled form. {_REMEDIES.get(topic, _USUAL_REMEDY)}")


def closure_of(function: types.FunctionType, run: Callable[[Definition], Any]) -> Closure:
    source = source_of(function)
    positional = [*source.node.args.posonlyargs, *source.node.args.args]
    pairs = zip(reversed(positional), reversed(function.__defaults__ or ()), strict=False)
    defaults = {argument.arg: value for argument, value in pairs} | (function.__kwdefaults__ or {})
    frame = Frame(function, source, None, is_ours=function.__module__.startswith(registry.OUR_MODULES))
    return Closure(source.node, frame, False, defaults, run)


def _checked(function: Any, arguments: tuple[Any, ...], named: dict[str, Any]) -> tuple[Any, ...]:
    if named or len(arguments) != function.__code__.co_argcount:
        _bound(inspect.signature(function), arguments, named)
    return arguments


def _bound(signature: inspect.Signature, arguments: tuple[Any, ...], named: dict[str, Any]) -> inspect.BoundArguments:
    try:
        return signature.bind(*arguments, **named)
    except TypeError as error:
        code.refuse(f"a call has arguments that its compiled form does not take ({error}). Write it without them")


def _replaced(function: Any, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    for place, argument in enumerate(() if function in registry.takers_of_options else arguments):
        if isinstance(argument, Either):
            before, after = arguments[:place], arguments[place + 1 :]
            return for_each_option(argument, lambda each: _replaced(function, (*before, each, *after), named))  # noqa: B023
    return call(function, *arguments, **named)


def _constructed(kind: Any, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):
        bound = _bound(inspect.signature(kind), arguments, named)
        bound.apply_defaults()
        return tuple.__new__(kind, bound.args)
    if dataclasses.is_dataclass(kind) and not hasattr(kind, "__post_init__"):
        given = _bound(inspect.signature(kind), arguments, named).arguments
        parts = [given[each.name] if each.name in given else _default(each) for each in dataclasses.fields(kind)]
        return with_parts(object.__new__(kind), parts)  # type: ignore[arg-type]
    if issubclass(kind, enum.Enum) and len(arguments) == 1:
        if is_constant(arguments):
            return folded(kind, arguments, named)
        if issubclass(kind, int) and is_number(arguments[0]):
            return call(int, *arguments)
    code.refuse(f"objects of the class {kind.__name__} cannot be made in compiled code. Use a NamedTuple or an array")


def _default(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else call(field.default_factory)


@functools.lru_cache(maxsize=4096)
def _signature(node: ast.arguments, defaults: tuple[str, ...]) -> inspect.Signature:
    kinds = inspect.Parameter
    groups = [
        (node.posonlyargs, kinds.POSITIONAL_ONLY),
        (node.args, kinds.POSITIONAL_OR_KEYWORD),
        ([node.vararg], kinds.VAR_POSITIONAL),
        (node.kwonlyargs, kinds.KEYWORD_ONLY),
        ([node.kwarg], kinds.VAR_KEYWORD),
    ]
    return inspect.Signature(
        [
            kinds(each.arg, kind, default=None if each.arg in defaults else kinds.empty)
            for group, kind in groups
            for each in group  # type: ignore[attr-defined]
            if each
        ]
    )


def _variables(closure: Closure, arguments: tuple[Any, ...], named: dict[str, Any]) -> dict[str, Any]:
    given = closure.node.args
    if not (named or given.posonlyargs or given.vararg or given.kwarg) and len(arguments) == len(given.args):
        return closure.defaults | {each.arg: value for each, value in zip(given.args, arguments, strict=True)}
    bound = _bound(_signature(given, tuple(closure.defaults)), arguments, named)
    empty = {each.arg: value for each, value in ((given.vararg, ()), (given.kwarg, {})) if each}
    return empty | closure.defaults | dict(bound.arguments)


def _inlined(closure: Closure, arguments: tuple[Any, ...], named: dict[str, Any]) -> Any:
    variables = _variables(closure, arguments, named)
    home = closure.frame
    source = home.source._replace(node=closure.node)
    if sum(frame.source.node is closure.node for frame in calls.frames) >= _MOST_NESTINGS * (1 + 3 * home.is_ours):
        code.refuse("a function calls itself. Write it as a loop")
    place, node = code.place, code.node
    with within((node, closure.node)):
        path = code.path
        rewind = checkpoint()
        for _ in range(_MOST_RETRIES):
            frame = Frame(home.function, source, home if closure.is_nested else None, home.is_ours, dict(variables))
            calls.frames.append(frame)
            try:
                follow(frame.returns, lambda: closure.run(closure.node))
                break
            except Retry as retry:
                if not (retry.paths and all(each[: len(path)] == path for each in retry.paths)):
                    raise
            finally:
                calls.frames.pop()
            rewind()
        else:
            code.refuse("a list takes ever new forms. Give its items one form")
    if calls.frames:  # What is wrong with the outermost result is reported where it is returned.
        code.place = place
    code.node = node
    if not frame.returns:
        raise Ended
    return met([(edge.block, edge.value) for edge in frame.returns])
