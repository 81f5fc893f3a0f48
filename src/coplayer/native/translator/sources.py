"""Finding the syntax tree of a function, and which of its variables are read later."""

import ast
import functools
import itertools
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
_known_texts: dict[str, list[str]] = {}
"""By file, the texts that functions were found in, or that another process has sent."""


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
    compiled = function.__code__
    file = compiled.co_filename
    if (compiled, file) in _FOUND:
        return _FOUND[compiled, file]
    for text in _texts(function):
        if node := _definition_in(text, compiled):
            remember_texts([(file, text)])
            return _FOUND.setdefault((compiled, file), Source(node, file, text, text.split("\n")))
    if not code.place.line:
        code.place = Place(file, compiled.co_firstlineno, "")
    if os.path.isfile(file):
        code.refuse(f"{file} has changed since {compiled.co_name} was defined. Import it again")
    code.refuse(f"the source of {compiled.co_name} cannot be found. Define it in a file or a notebook")


def remember_texts(texts: Iterable[tuple[str, str]]) -> None:
    for file, text in texts:
        if text not in _known_texts.setdefault(file, []):
            _known_texts[file].append(text)


def texts_without_files(thing: Any) -> list[tuple[str, str]]:
    """The (name, text) of the source that an object may call in `__main__`, where that lies in no file."""
    texts: set[tuple[str, str]] = set()
    pending = [thing]
    met: dict[int, Any] = {}
    while pending:
        each = pending.pop()
        if id(each) in met:
            continue
        met[id(each)] = each
        if isinstance(each, types.FunctionType):
            if each.__module__ == "__main__":
                pending += _named_by(each)
                candidates = () if os.path.isfile(file := each.__code__.co_filename) else _texts(each)
                texts.update(
                    itertools.islice(((file, text) for text in candidates if _definition_in(text, each.__code__)), 1)
                )
        elif isinstance(each, tuple | list | dict):
            parts = each.values() if isinstance(each, dict) else each
            pending += [type(each), *(part for part in parts if callable(part))]
        elif isinstance(each, staticmethod | classmethod | property | functools.partial):
            pending += [getattr(each, name, None) for name in ("__func__", "fget", "func")]
        elif isinstance(each, type):
            pending += [*each.__bases__, *vars(each).values()] if each.__module__ == "__main__" else []
        elif each is thing or type(each).__module__ == "__main__":
            pending += [type(each), *getattr(each, "__dict__", {}).values()]
    return sorted(texts)


def _named_by(function: types.FunctionType) -> list[Any]:
    codes = [function.__code__]
    for each in codes:
        codes += [constant for constant in each.co_consts if isinstance(constant, types.CodeType)]
    found = [function.__globals__.get(name) for each in codes for name in each.co_names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # It is empty.
            found.append(cell.cell_contents)
    return found


def _texts(function: types.FunctionType) -> Iterator[str]:
    file = function.__code__.co_filename
    yield from _known_texts.get(file, [])[::-1]
    with suppress(OSError, SyntaxError, UnicodeError), tokenize.open(file) as opened:
        yield opened.read()
    if lines := linecache.getlines(file, function.__globals__):
        yield "".join(lines)
    if file == "<stdin>":
        with suppress(OSError, UnicodeError, AttributeError):  # Only a file that it was given can be read again.
            yield os.pread(0, os.fstat(0).st_size, 0).decode()
    if file.startswith("<"):  # It came from `python -c`, or from `exec`, whose caller may still hold the text.
        held = (value for frame, _ in traceback.walk_stack(None) for value in list(frame.f_locals.values()))
        heading = "lambda" if function.__name__ == "<lambda>" else f"def {function.__code__.co_name}"
        yield from (text for text in itertools.chain(sys.orig_argv, held) if type(text) is str and heading in text)


@functools.lru_cache(maxsize=64)
def _parsed(text: str) -> tuple[list[Definition], list[types.CodeType]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text)
            codes = [compile(tree, "", "exec", dont_inherit=True)]
    except (SyntaxError, ValueError):
        return [], []
    for each in codes:
        codes += [constant for constant in each.co_consts if isinstance(constant, types.CodeType)]
    return [node for node in ast.walk(tree) if isinstance(node, Definition)], codes


def _definition_in(text: str, compiled: types.CodeType) -> Definition | None:
    nodes, codes = _parsed(text)
    # A notebook compiles each statement by itself, and pytest rewrites asserts. Both change the instructions.
    is_rewritten = "@pytest_ar" in compiled.co_names or "ipykernel" in compiled.co_filename
    is_rewritten |= compiled.co_filename.startswith(("<ipython-input", "<python-input"))
    if not (
        is_rewritten or _essence(compiled) in (_essence(each) for each in codes if each.co_name == compiled.co_name)
    ):
        return None
    ends = [(line, column) for _, line, _, column in compiled.co_positions() if line and column]
    for node in reversed(nodes):  # The inner ones come first.
        if isinstance(node, ast.Lambda):
            span = (node.body.lineno, node.body.col_offset), (node.body.end_lineno, node.body.end_col_offset)
            is_it = compiled.co_name == "<lambda>" and all(span[0] <= end <= span[1] for end in ends)
            if is_it and node.lineno == compiled.co_firstlineno:
                return node
        elif (node.name, min(each.lineno for each in [node, *node.decorator_list])) == _heading(compiled):
            return node
    return None


def _heading(compiled: types.CodeType) -> tuple[str, int]:
    return compiled.co_name, compiled.co_firstlineno


def _essence(compiled: types.CodeType) -> Any:
    constants = [_essence(each) if isinstance(each, types.CodeType) else each for each in compiled.co_consts]
    return _heading(compiled), compiled.co_code, compiled.co_names, compiled.co_varnames, constants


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
