"""Finding the syntax tree of a function, and which of its variables are read later."""

import ast
import functools
import linecache
import sys
import tokenize
import types
import warnings
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from coplayer.native.translator.emitter import Place, code

Definition = ast.FunctionDef | ast.Lambda
Names = frozenset[str]
known_texts: dict[str, list[str]] = {}
"""By file, the texts that functions were found in. Another process may be sent them, with the functions."""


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
    has_text = False
    for text in _texts(function):
        has_text = True
        if node := _definition_in(text, compiled):
            known_texts.setdefault(file, []).extend([] if text in known_texts[file] else [text])
            return _FOUND.setdefault((compiled, file), Source(node, file, text, text.split("\n")))
    if not code.place.line:
        code.place = Place(file, compiled.co_firstlineno, "")
    if has_text:
        code.refuse(f"{file} has changed since {compiled.co_name} was defined. Import it again")
    code.refuse(f"the source of {compiled.co_name} cannot be found. Define it in a file or a notebook")


def _texts(function: types.FunctionType) -> Iterator[str]:
    file = function.__code__.co_filename
    yield from known_texts.get(file, ())
    with suppress(OSError, SyntaxError, UnicodeError), tokenize.open(file) as opened:
        yield opened.read()
    if lines := linecache.getlines(file, function.__globals__):
        yield "".join(lines)
    if file == "<string>" and "-c" in sys.orig_argv[:-1]:
        yield sys.orig_argv[sys.orig_argv.index("-c") + 1]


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
    is_rewritten |= compiled.co_filename.startswith("<") and compiled.co_filename != "<string>"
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
