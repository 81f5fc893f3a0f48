"""Rewriting a comprehension as a function with loops."""

import ast
import functools
from typing import Any

Comprehension = ast.ListComp | ast.GeneratorExp

# ITEM is the comprehension's expression, and `first` what its first `for` goes through. The statement in the middle
# is put inside its loops.
_FORMS = {
    "list": "def _(first, result, collect):\n collect(result, ITEM)",
    "any": "def _(first):\n if ITEM: return True\n return False",
    "all": "def _(first):\n if not ITEM: return False\n return True",
    "sum": "def _(first, total):\n total = total + ITEM\n return total",
    "next": "def _(first, default):\n return ITEM\n return default",
}


class _Filler(ast.NodeTransformer):
    """Fills in the item, and gives the form's own variables names that no user's can have."""

    def __init__(self, item: ast.expr) -> None:
        self._item = item

    def visit_Name(self, node: ast.Name) -> Any:
        return self._item if node.id == "ITEM" else ast.Name(f".{node.id}", node.ctx)

    def visit_arg(self, node: ast.arg) -> Any:
        return ast.arg(f".{node.arg}")


def _definition(text: str, node: Comprehension) -> Any:
    definition = ast.parse(text).body[0]
    for part in ast.walk(definition):
        ast.copy_location(part, node)
    return _Filler(node.elt).visit(definition)


@functools.lru_cache(maxsize=4096)
def as_function(node: Comprehension, form: str) -> ast.FunctionDef:
    """A function that does with the items what the builtin of this name does."""
    definition = _definition(_FORMS[form], node)
    inner = definition.body[0]
    for clause in reversed(node.generators):
        for test in reversed(clause.ifs):
            inner = ast.copy_location(ast.If(test, [inner], []), test)
        items = ast.Name(".first", ast.Load()) if clause is node.generators[0] else clause.iter
        inner = ast.copy_location(ast.For(clause.target, items, [inner], []), node)
    definition.body[0] = inner
    return ast.fix_missing_locations(definition)  # type: ignore[no-any-return]


@functools.lru_cache(maxsize=4096)
def item_function(node: Comprehension) -> ast.FunctionDef:
    """For a comprehension with one `for` and no `if`, the function from what it goes through to the item."""
    definition = _definition("def _(each):\n target = each\n return ITEM", node)
    definition.body[0].targets = [node.generators[0].target]
    return ast.fix_missing_locations(definition)  # type: ignore[no-any-return]
