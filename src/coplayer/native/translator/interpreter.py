"""Walking the statements and expressions of a function. Operators are calls to the functions of `operator`."""

import ast
import builtins
import functools
import importlib
import operator
import types
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import numpy as np

from coplayer.errors import InputError
from coplayer.native.translator import comprehensions, flow, lists, scalars
from coplayer.native.translator.calling import Closure, Parent, call, closure_of
from coplayer.native.translator.emitter import CompileError, code
from coplayer.native.translator.flow import Edge, calls, fork
from coplayer.native.translator.folding import folded
from coplayer.native.translator.merging import item_at, item_type, known_length, length_of
from coplayer.native.translator.registry import primitive, replaces
from coplayer.native.translator.sources import Definition, Names, liveness, names_in
from coplayer.native.translator.values import (
    BOOL,
    FLOAT,
    INT,
    Blank,
    Either,
    Lazy,
    Number,
    Tensor,
    as_number,
    class_of,
    described,
    is_array,
    is_constant,
    is_number,
    is_sequence,
    present,
)

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Is: operator.is_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
}
_UNCOMPILED = {
    ast.Try: "`try` has no compiled form. Test for the case with `if`",
    ast.With: "`with` has no compiled form. Do that work in __init__",
    ast.Global: "a global cannot be changed in compiled code. Keep what changes in the state or the memory",
    ast.Nonlocal: "`nonlocal` has no compiled form. Return the new value",
    ast.Yield: "`yield` has no compiled form. Return a list",
    ast.YieldFrom: "`yield from` has no compiled form. Return a list",
    ast.Delete: "`del` has no compiled form. Use pop",
    ast.SetComp: "a set cannot be built in compiled code. Use a list, or an array of bools",
    ast.DictComp: "a dict cannot be built in compiled code. Use a list or an array, or build it in __init__",
}
_MOST_UNROLLED = 256  # Rounds of a loop whose items differ in form.
_MOST_UNROLLED_ITEMS, _MOST_UNROLLED_LINES = 32, 1500  # Of a comprehension. Its items then keep their own forms.


@replaces(types.FunctionType)
def _closure(function: types.FunctionType) -> Closure:
    return closure_of(function, _run)


def _run(definition: Definition) -> Any:
    if isinstance(definition, ast.Lambda):
        return _value(definition.body)
    _statements(definition.body)
    return None


def _statements(body: Sequence[ast.stmt]) -> None:
    for node in body:
        _note_place(node)
        _execute(node)


def _note_place(node: Any) -> None:
    frame = calls.frame
    if not frame.is_ours and (code.place.line != node.lineno or code.place.file != frame.source.file):
        code.place = frame.source.place(node)


def _at(node: Any, function: Any, /, *arguments: Any, **named: Any) -> Any:
    """Make a call on behalf of this node."""
    _note_place(node)
    code.node = node
    return call(function, *arguments, **named)


def _refuse_node(node: ast.AST) -> NoReturn:
    code.refuse(_UNCOMPILED.get(type(node), "this syntax has no compiled form. Write it with `if`, `for` and calls"))


def _live(node: ast.stmt) -> Names:
    return liveness(calls.frame.source.node)[node]


def truth(value: Any) -> Any:
    """A bool, or a Number that is one."""
    return value if isinstance(value, Number) and value.dtype == BOOL else call(bool, value)


def _negation(condition: Any) -> Any:
    return (
        scalars.inverted(scalars.cast(condition, BOOL, is_weak=True))
        if isinstance(condition, Number)
        else not condition
    )


def _test(node: ast.expr) -> Any:
    if not isinstance(node, ast.BoolOp):
        return truth(_value(node))
    return _short_circuit(node.op, [functools.partial(_test, each) for each in node.values])


def _short_circuit(kind: ast.boolop, parts: Sequence[Callable[[], Any]]) -> Any:
    first = parts[0]()
    if len(parts) == 1:
        return first
    is_and = isinstance(kind, ast.And)
    known = not is_and if isinstance(first, Number) and first.dtype == BOOL else first
    paths = functools.partial(_short_circuit, kind, parts[1:]), lambda: known
    return fork(truth(first), *(paths if is_and else paths[::-1]))


def iterable(value: Any) -> Any:
    """The value as something that has a length, and an item at each index."""
    value = present(value)
    if isinstance(value, dict | set | frozenset | str | type | type({}.keys())):
        return folded(tuple, (value,), {})
    if not (is_sequence(value) or isinstance(value, Lazy | Tensor | np.ndarray)):
        code.refuse(f"{described(value)} has no items to go through. Use a list, a tuple, a range or an array")
    return value


def unpacked(value: Any, count: int | None = None) -> list[Any]:
    """The items of a sequence whose length is known, or else must be `count`."""
    sequence = iterable(value)
    length = known_length(sequence)
    if length is None and count is None:
        code.refuse("the length of this sequence is not known beforehand. Go through it with a loop")
    if count is not None:
        code.require(scalars.are_equal(length_of(sequence), count), ValueError, f"{count} values are expected here")
    return [item_at(sequence, index) for index in range(length if count is None else count)]  # type: ignore[arg-type]


# Statements


@functools.singledispatch
def _execute(node: ast.AST) -> None:
    _refuse_node(node)


@_execute.register
def _pass(node: ast.Pass) -> None:
    pass


@_execute.register
def _expression(node: ast.Expr) -> None:
    _value(node.value)


@_execute.register
def _return(node: ast.Return) -> None:
    value = node.value and _value(node.value)
    _note_place(node)
    flow.leave(calls.frame.returns, value)


@_execute.register
def _break(node: ast.Break) -> None:
    flow.leave(calls.frame.breaks)


@_execute.register
def _continue(node: ast.Continue) -> None:
    flow.leave(calls.frame.continues)


@_execute.register
def _assignment(node: ast.Assign | ast.AnnAssign) -> None:
    if node.value:
        value = _value(node.value)
        for target in node.targets if isinstance(node, ast.Assign) else [node.target]:
            _assign(target, value)


def _assign(target: ast.expr, value: Any) -> None:
    if isinstance(target, ast.Name):
        calls.frame.variables[target.id] = value
    elif isinstance(target, ast.Subscript):
        _at(target, operator.setitem, _value(target.value), _value(target.slice), value)
    elif isinstance(target, ast.Tuple | ast.List):
        code.node = target
        for each, item in zip(target.elts, _items_for(target.elts, value), strict=True):
            _assign(each.value if isinstance(each, ast.Starred) else each, item)
    else:
        _refuse_attribute()


def _refuse_attribute() -> NoReturn:
    remedy = "Keep what changes in the state or the memory, and make a new NamedTuple of it with _replace"
    code.refuse(f"an attribute cannot be set in compiled code. {remedy}")


def _items_for(targets: Sequence[ast.expr], value: Any) -> Sequence[Any]:
    stars = [place for place, each in enumerate(targets) if isinstance(each, ast.Starred)]
    if not stars:
        return flow.for_each_option(value, lambda each: tuple(unpacked(each, len(targets))))  # type: ignore[no-any-return]
    items = unpacked(value)
    end = len(items) - (len(targets) - stars[0] - 1)
    return [*items[: stars[0]], lists.new_list(items[stars[0] : end]), *items[end:]]


@_execute.register
def _augmented(node: ast.AugAssign) -> None:
    target, function = node.target, _OPERATORS[type(node.op)]
    if isinstance(target, ast.Attribute):
        _refuse_attribute()
    if isinstance(target, ast.Subscript):
        owner, key = _value(target.value), _value(target.slice)
        old = _at(target, operator.getitem, owner, key)
        _at(node, operator.setitem, owner, key, _at(node, function, old, _value(node.value)))
        return
    old, change = _lookup(target.id), _value(node.value)
    if is_array(old):
        _at(node, operator.setitem, old, ..., _at(node, function, old, change))
    elif class_of(old) is list and function is operator.add:
        _at(node, list.extend, old, change)
    else:
        _assign(target, _at(node, function, old, change))


@_execute.register
def _if(node: ast.If) -> None:
    def path(body: list[ast.stmt], outcome: bool) -> None:
        _narrow(node.test, outcome)
        _statements(body)

    fork(_test(node.test), lambda: path(node.body, True), lambda: path(node.orelse, False), _live(node))


def _narrow(test: ast.expr, outcome: bool) -> None:
    """Where a test has shown that a variable is not None, drop that option."""
    match test:
        case ast.Compare(ast.Name(name), [ast.Is() | ast.IsNot() as kind], [ast.Constant(None)]):
            value = calls.frame.variables.get(name)
            is_pair = isinstance(value, Either) and len(value.options) == 2 and any(x is None for x in value.options)
            if is_pair and outcome == isinstance(kind, ast.IsNot):
                calls.frame.variables[name] = next(each for each in value.options if each is not None)  # type: ignore[union-attr]


@_execute.register
def _match(node: ast.Match) -> None:
    subject = _value(node.subject)

    def from_case(index: int) -> None:
        if index < len(node.cases):
            case = node.cases[index]
            tests = [lambda: _matches(case.pattern, subject), lambda: _test(case.guard) if case.guard else True]
            fits = _short_circuit(ast.And(), tests)
            fork(fits, lambda: _statements(case.body), lambda: from_case(index + 1), _live(node))

    from_case(0)


def _matches(pattern: ast.pattern, subject: Any) -> Any:
    match pattern:
        case ast.MatchValue(value):
            return truth(_at(pattern, operator.eq, subject, _value(value)))
        case ast.MatchSingleton(value):
            return _at(pattern, operator.is_, subject, value)
        case ast.MatchOr(options):
            return _short_circuit(ast.Or(), [functools.partial(_matches, each, subject) for each in options])
        case ast.MatchSequence(parts):
            pairs = zip(parts, unpacked(subject, len(parts)), strict=True)
            return _short_circuit(ast.And(), [functools.partial(_matches, *pair) for pair in pairs])
        case ast.MatchAs(inner, name):
            calls.frame.variables.update({name: subject} if name else {})
            return True if inner is None else _matches(inner, subject)
    _refuse_node(pattern)


@_execute.register
def _while(node: ast.While) -> None:
    assigned = names_in([node], ast.Store)
    _finish(node, *flow.loop(node, assigned, _live(node), lambda: _test(node.test), lambda: _statements(node.body)))


@_execute.register
def _for(node: ast.For) -> None:
    items = iterable(_value(node.iter))
    length = known_length(items)

    def body(index: Any) -> None:
        _note_place(node)
        _assign(node.target, item_at(items, index))
        _statements(node.body)

    can_unroll = length is not None and length <= _MOST_UNROLLED
    if not (can_unroll and (length <= 1 or (isinstance(items, tuple | list) and isinstance(item_type(items), Either)))):  # type: ignore[operator]
        rewind = flow.checkpoint()
        try:
            exits = _counted_loop(node, items, body)
        except CompileError:
            if not can_unroll:
                raise
            rewind()  # With its index as a constant, the body may compile.
        else:
            _finish(node, *exits)
            return
    rounds = [functools.partial(body, index) for index in range(length or 0)]
    _finish(node, *flow.unrolled(rounds, _live(node)))


def _counted_loop(node: ast.For, items: Any, body: Callable[[Any], None]) -> tuple[list[Edge], list[Edge]]:
    counter = code.variable(8)
    scalars.write(0, INT, counter)

    def next_round() -> None:
        index = scalars.as_size(scalars.read(INT, counter))
        scalars.write(scalars.plus(index, 1), INT, counter)
        body(index)

    def test() -> Number:
        return scalars.compare("lt", scalars.read(INT, counter), length_of(items))

    return flow.loop(node, names_in([node.target, *node.body], ast.Store), _live(node), test, next_round)


def _finish(node: ast.For | ast.While, ends: list[Edge], breaks: list[Edge]) -> None:
    def otherwise() -> None:
        flow.meet(ends, _live(node))
        _statements(node.orelse)

    flow.follow(breaks, otherwise)
    flow.meet(breaks, _live(node))


@_execute.register
def _assert(node: ast.Assert) -> None:
    fork(_test(node.test), lambda: None, lambda: code.fail(AssertionError, "an assertion has failed"))


@_execute.register
def _raise(node: ast.Raise) -> None:
    error = node.exc
    kind = _value(error.func if isinstance(error, ast.Call) else error) if error else None
    cause = "this line raised an exception"
    if isinstance(error, ast.Call) and error.args and isinstance(error.args[0], ast.Constant | ast.Name):
        message = _value(error.args[0])
        cause = message.rstrip(".") if isinstance(message, str) else cause
    is_builtin = isinstance(kind, type) and issubclass(kind, Exception) and kind.__module__ == "builtins"
    code.fail(kind if is_builtin else InputError, cause)  # type: ignore[arg-type]


@_execute.register
def _definition(node: ast.FunctionDef) -> None:
    if node.decorator_list:
        _refuse_node(node)
    calls.frame.variables[node.name] = _nested(node)


@_execute.register
def _import(node: ast.Import | ast.ImportFrom) -> None:
    frame = calls.frame
    for alias in node.names:
        if isinstance(node, ast.ImportFrom):
            module = __import__(node.module or "", frame.function.__globals__, None, [alias.name], node.level)
            frame.variables[alias.asname or alias.name] = calls.reads.read(getattr, module, alias.name)
        else:
            module = importlib.import_module(alias.name) if alias.asname else __import__(alias.name)
            frame.variables[alias.asname or module.__name__] = module


# Expressions


@functools.singledispatch
def _value(node: ast.AST) -> Any:
    _note_place(node)
    _refuse_node(node)


@_value.register
def _constant(node: ast.Constant) -> Any:
    return node.value


@_value.register
def _name(node: ast.Name) -> Any:
    return _lookup(node.id)


def _lookup(name: str) -> Any:
    frame: flow.Frame | None = calls.frame
    while frame and name not in frame.variables:
        frame = frame.parent
    if frame and frame.variables[name] is not Blank.UNSET:
        return frame.variables[name]
    function = calls.frame.function
    if frame or name in function.__code__.co_varnames + function.__code__.co_cellvars:
        code.fail(UnboundLocalError, f"{name} is read before it is set")
    if name in function.__code__.co_freevars:
        cell = (function.__closure__ or ())[function.__code__.co_freevars.index(name)]
        return calls.reads.read(getattr, cell, "cell_contents")
    if name in function.__globals__:
        return calls.reads.read(operator.getitem, function.__globals__, name)
    if not hasattr(builtins, name):
        code.refuse(f"the name {name} is not defined")
    return getattr(builtins, name)


@_value.register
def _named(node: ast.NamedExpr) -> Any:
    _assign(node.target, value := _value(node.value))
    return value


@_value.register
def _attribute(node: ast.Attribute) -> Any:
    name = node.attr
    classes = calls.frame.function.__qualname__.split(".")[-2:-1]
    if classes and name.startswith("__") and not name.endswith("__"):
        name = f"_{classes[0].lstrip('_')}{name}"
    return _at(node, getattr, _value(node.value), name)


@_value.register
def _subscript(node: ast.Subscript) -> Any:
    return _at(node, operator.getitem, _value(node.value), _value(node.slice))


@_value.register
def _slice(node: ast.Slice) -> Any:
    return slice(*(part and _value(part) for part in (node.lower, node.upper, node.step)))


def _values(nodes: Sequence[ast.expr]) -> list[Any]:
    found = []
    for node in nodes:
        found += unpacked(_value(node.value)) if isinstance(node, ast.Starred) else [_value(node)]
    return found


@_value.register
def _tuple(node: ast.Tuple) -> Any:
    return tuple(_values(node.elts))


@_value.register
def _list(node: ast.List) -> Any:
    items = _values(node.elts)
    code.node = node
    return lists.new_list(items)


@_value.register
def _set(node: ast.Set) -> Any:
    return _at(node, frozenset, tuple(_values(node.elts)))


@_value.register
def _dict(node: ast.Dict) -> Any:
    found: dict[Any, Any] = {}
    for key, part in zip(node.keys, node.values, strict=True):
        name = key and _value(key)
        if not is_constant(name):
            code.refuse("the keys of a dict must be constants. Use an array")
        found |= {name: _value(part)} if key else _value(part)
    return found


@_value.register
def _text(node: ast.JoinedStr) -> Any:
    return "".join(map(_value, node.values))


@_value.register
def _formatted(node: ast.FormattedValue) -> Any:
    if not is_constant(value := _value(node.value)) or node.conversion != -1:
        code.refuse("text cannot be built in compiled code. Use numbers, or a tuple of them")
    return format(value, _value(node.format_spec) if node.format_spec else "")


@_value.register
def _binary(node: ast.BinOp) -> Any:
    left, right = _value(node.left), _value(node.right)
    has_minus = isinstance(node.right, ast.UnaryOp) and isinstance(node.right.op, ast.USub)
    if isinstance(node.op, ast.Pow) and has_minus and is_number(left) and as_number(left).dtype == INT:
        left = scalars.cast(left, FLOAT, is_weak=True) if isinstance(left, Number) else float(left)
    return _at(node, _OPERATORS[type(node.op)], left, right)


@_value.register
def _unary(node: ast.UnaryOp) -> Any:
    if isinstance(node.op, ast.Not):
        return _negation(_test(node.operand))
    return _at(node, _OPERATORS[type(node.op)], _value(node.operand))


@_value.register
def _boolean(node: ast.BoolOp) -> Any:
    return _short_circuit(node.op, [functools.partial(_value, each) for each in node.values])


@_value.register
def _comparison(node: ast.Compare) -> Any:
    operands = [_value(node.left)]

    def compare(index: int) -> Any:
        operands[index + 1 :] = [_value(node.comparators[index])]
        kind, (left, right) = type(node.ops[index]), operands[index:]
        if kind in (ast.In, ast.NotIn):
            result = _at(node, operator.contains, right, left)
        else:
            result = _at(node, _OPERATORS.get(kind, operator.is_), left, right)
        return _negation(result) if kind in (ast.NotIn, ast.IsNot) else result

    return _short_circuit(ast.And(), [functools.partial(compare, index) for index in range(len(node.ops))])


@_value.register
def _conditional(node: ast.IfExp) -> Any:
    return fork(_test(node.test), lambda: _value(node.body), lambda: _value(node.orelse))


@_value.register
def _nested(node: ast.Lambda | ast.FunctionDef) -> Closure:
    given = node.args
    pairs = [*zip([*given.posonlyargs, *given.args][::-1], given.defaults[::-1], strict=False)]
    pairs += [(each, value) for each, value in zip(given.kwonlyargs, given.kw_defaults, strict=True) if value]
    return Closure(node, calls.frame, True, {each.arg: _value(value) for each, value in pairs}, _run)


@_value.register
def _comprehension(node: ast.ListComp | ast.GeneratorExp) -> Any:
    first = iterable(_value(node.generators[0].iter))
    is_simple = len(node.generators) == 1 and not node.generators[0].ifs
    length = length_of(first) if is_simple else None
    if isinstance(length, int) and length <= _MOST_UNROLLED_ITEMS and (items := _unrolled(node, first)) is not None:
        code.node = node
        return lists.new_list(items)
    code.node = node
    result = lists.collector(length)
    collect = functools.partial(_collect, has_room=is_simple)
    _at(node, _nested(comprehensions.as_function(node, "list")), first, result, collect)
    return lists.collected(result, length)


def _unrolled(node: comprehensions.Comprehension, sequence: Any) -> list[Any] | None:
    """The items, unless their code is long."""
    function = _nested(comprehensions.item_function(node))
    rewind, start = flow.checkpoint(), code.line_count
    items = []
    for index, each in enumerate(given := unpacked(sequence)):
        with flow.within(index):
            items.append(_at(node, function, each))
        if index == 1 and (code.line_count - start) * (len(given) - 2) > 2 * _MOST_UNROLLED_LINES:
            rewind()
            return None
    return items


@primitive
def _collect(result: Any, value: Any, has_room: bool) -> None:
    lists.collect(result, value, has_room=has_room)


@_value.register
def _call(node: ast.Call) -> Any:
    function = _value(node.func)
    if function is super and not node.args:
        return Parent(_lookup("__class__"), _lookup(calls.frame.source.node.args.args[0].arg))
    if node.args and isinstance(node.args[0], ast.GeneratorExp) and any(function is f for f in (any, all, sum, next)):
        rest = _values([*node.args[1:], *(each.value for each in node.keywords)])
        rest = rest or {sum: [0], next: [Blank.UNSET]}.get(function, [])
        first = iterable(_value(node.args[0].generators[0].iter))
        return _at(node, _nested(comprehensions.as_function(node.args[0], function.__name__)), first, *rest)
    arguments = _values(node.args)
    named: dict[str, Any] = {}
    for each in node.keywords:
        named |= {each.arg: _value(each.value)} if each.arg else _value(each.value)
    return _at(node, function, *arguments, **named)
