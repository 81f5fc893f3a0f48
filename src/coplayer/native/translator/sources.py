"""Finding the syntax tree of a function, and which of its variables are read later."""

import ast
import functools
import linecache
import os
import sys
import tokenize
import traceback
import types
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from coplayer.native.translator.emitter import Place, code

Definition = ast.FunctionDef | ast.Lambda
Names = frozenset[str]
_SENT = "<dynamic-code>"  # The file name that cloudpickle gives to the code that it sends.
_known_texts: dict[tuple[str, str], None] = {}
"""Each (file, text) that a function was found in, or that another process has sent."""


class Source(NamedTuple):
    node: Definition
    file: str
    text: str
    lines: list[str]

    def place(self, node: Any) -> Place:
        return Place(self.file, node.lineno, self.lines[node.lineno - 1].strip())


_FOUND: dict[tuple[types.CodeType, str], Source] = {}


def source_of(function: types.FunctionType) -> Source:
    """The source that the function was made from. A file that has changed since does not count."""
    if source := _found(function):
        return source
    file, name = file_of(function), function.__code__.co_name
    if os.path.isfile(file):
        code.refuse(f"{file} has changed since {name} was defined. Import it again")
    code.refuse(f"the source of {name} cannot be found. Define it in a file or a notebook")


def file_of(function: types.FunctionType) -> str:
    file = function.__code__.co_filename
    return str(function.__globals__.get("__file__", file)) if file == _SENT else file


def _found(function: types.FunctionType) -> Source | None:
    key = function.__code__, file_of(function)
    if key not in _FOUND:
        for file, text in _texts(function):
            if node := _definition_in(file, text, function.__code__):
                remember_texts([(file, text)])
                return _FOUND.setdefault(key, Source(node, file, text, text.split("\n")))
    return _FOUND.get(key)


def remember_texts(texts: Iterable[tuple[str, str]]) -> None:
    _known_texts.update(dict.fromkeys(texts))


def texts_without_files(thing: Any) -> list[tuple[str, str]]:
    """The (name, text) of the source that an object may call in `__main__`, where that lies in no file."""
    texts = set()
    pending = [thing]
    met: dict[int, Any] = {}
    while pending:
        each = pending.pop()
        if id(each) not in met:
            met[id(each)] = each
            pending += _reached_from(each, is_root=each is thing)
            is_ours = isinstance(each, types.FunctionType) and each.__module__ == "__main__"
            if is_ours and not os.path.isfile(file_of(each)) and (source := _found(each)):
                texts.add((source.file, source.text))
    return sorted(texts)


def _reached_from(thing: Any, *, is_root: bool) -> list[Any]:
    if isinstance(thing, types.FunctionType):
        return _named_by(thing) if thing.__module__ == "__main__" else []
    if isinstance(thing, tuple | list | dict):
        return [type(thing), *filter(callable, thing.values() if isinstance(thing, dict) else thing)]
    if isinstance(thing, staticmethod | classmethod | property | functools.partial | types.MethodType):
        return [getattr(thing, name, None) for name in ("__func__", "__self__", "fget", "func")]
    if isinstance(thing, type):
        return [*thing.__bases__, *vars(thing).values()] if thing.__module__ == "__main__" else []
    is_followed = is_root or type(thing).__module__ == "__main__"
    return [type(thing), *getattr(thing, "__dict__", {}).values()] if is_followed else []


def _named_by(function: types.FunctionType) -> list[Any]:
    found = [function.__globals__.get(name) for each in _codes_in(function.__code__) for name in each.co_names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is empty.
            found.append(cell.cell_contents)
    return found


def _codes_in(outer: types.CodeType) -> list[types.CodeType]:
    codes = [outer]
    for each in codes:
        codes += [constant for constant in each.co_consts if isinstance(constant, types.CodeType)]
    return codes


def _texts(function: types.FunctionType) -> Iterator[tuple[str, str]]:
    """Each (file, text) that the function may have come from."""
    file = file_of(function)
    yield from [each for each in reversed(_known_texts) if file in (each[0], _SENT)]
    with suppress(OSError, SyntaxError, UnicodeError), tokenize.open(file) as opened:
        yield file, opened.read()
    if lines := linecache.getlines(file, function.__globals__):
        yield file, "".join(lines)
    if file == "<stdin>":
        with suppress(OSError, UnicodeError, AttributeError):  # Only a file that it was given can be read again.
            yield file, os.pread(0, os.fstat(0).st_size, 0).decode()
    if file.startswith("<"):  # It came from `python -c`, or from `exec`, whose caller may still hold the text.
        held = [value for frame, _ in traceback.walk_stack(None) for value in frame.f_locals.values()]
        heading = "lambda" if function.__name__ == "<lambda>" else f"def {function.__code__.co_name}"
        yield from ((file, text) for text in (*sys.orig_argv, *held) if type(text) is str and heading in text)


@functools.lru_cache(maxsize=64)
def _parsed(text: str) -> tuple[list[Definition], list[types.CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text)
            codes = _codes_in(compile(tree, "", "exec", dont_inherit=True))
    except (SyntaxError, ValueError):
        return [], []
    return [node for node in ast.walk(tree) if isinstance(node, Definition)], codes


def _definition_in(file: str, text: str, compiled: types.CodeType) -> Definition | None:
    nodes, codes = _parsed(text)
    # A notebook compiles each statement by itself, which changes some instructions. Pytest rewrites asserts.
    is_exact = not ("ipykernel" in file or file.startswith(("<ipython-input", "<python-input")))
    is_rewritten = any("@pytest_ar" in each.co_names for each in _codes_in(compiled))
    twins = (_essence(each, is_exact) for each in codes if _heading(each) == _heading(compiled))
    if not (is_rewritten or _essence(compiled, is_exact) in twins):
        return None
    ends = [(line, column) for _, line, _, column in compiled.co_positions() if line and column]
    for node in reversed(nodes):  # The inner ones come first.
        if isinstance(node, ast.Lambda):
            span = (node.body.lineno, node.body.col_offset), (node.body.end_lineno, node.body.end_col_offset)
            is_it = compiled.co_name == "<lambda>" and all(span[0] <= end <= span[1] for end in ends)
            if is_it and node.lineno == compiled.co_firstlineno:
                return node
        elif (node.name, min([node.lineno, *(each.lineno for each in node.decorator_list)])) == _heading(compiled):
            return node
    return None


def _heading(compiled: types.CodeType) -> tuple[str, int]:
    return compiled.co_name, compiled.co_firstlineno


def _essence(outer: types.CodeType, has_instructions: bool) -> Any:
    def constants(compiled: types.CodeType) -> list[Any]:
        return [(type(each), each) for each in compiled.co_consts if not isinstance(each, types.CodeType)]

    codes = _codes_in(outer)
    return [(each.co_code * has_instructions, each.co_names, each.co_varnames, constants(each)) for each in codes]


def names_in(nodes: Iterable[Any], context: type) -> Names:
    found = (each for node in nodes if node for each in ast.walk(node))
    return frozenset(each.id for each in found if isinstance(each, ast.Name) and isinstance(each.ctx, context))


@functools.lru_cache(maxsize=4096)
def liveness(definition: Definition) -> dict[ast.stmt, Names]:
    """For each statement of a function, the variables that may be read after it. For a loop, also within it."""
    found: dict[ast.stmt, Names] = {}
    nested = [node for node in ast.walk(definition) if isinstance(node, Definition) and node is not definition]
    always = names_in(nested, ast.Load)
    if "super" in names_in([definition], ast.Load):
        always |= {each.arg for each in definition.args.args[:1]}

    def before(body: list[ast.stmt], live: Names, at_loop: Names) -> Names:
        for node in reversed(body):
            found[node] = live | always
            if isinstance(node, ast.If):
                live = (
                    names_in([node.test], ast.Load)
                    | before(node.body, live, at_loop)
                    | before(node.orelse, live, at_loop)
                )
            elif isinstance(node, ast.For | ast.While):
                head, targets = (node.iter, [node.target]) if isinstance(node, ast.For) else (node.test, [])
                live |= before(node.orelse, live, at_loop) | names_in([head, *targets], ast.Load)
                live |= before(node.body, live, live) - names_in(targets, ast.Store)
                before(node.body, live, live)
                found[node] = live | always
            elif isinstance(node, ast.Break | ast.Continue):
                live = at_loop
            elif isinstance(node, ast.Return | ast.Raise):
                live = names_in([node], ast.Load)
            elif isinstance(node, ast.Assign):
                live = live - names_in(node.targets, ast.Store) | names_in([node], ast.Load)
            elif isinstance(node, ast.Match):
                arms = [before(case.body, live, at_loop) for case in node.cases]
                live = live.union(*arms, names_in([node], ast.Load))
            else:
                live |= names_in([node], ast.expr_context)
        return live

    if isinstance(definition, ast.FunctionDef):
        before(definition.body, frozenset(), frozenset())
    return found
