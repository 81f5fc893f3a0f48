"""Control flow: branches and loops, and the variables that they change."""

import ast
import contextlib
import functools
import types
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

from coplayer.native.translator.emitter import Block, CompileError, Ended, Loop, code
from coplayer.native.translator.merging import converted, joined, loosened, met
from coplayer.native.translator.reads import Reads
from coplayer.native.translator.sources import Names, Source
from coplayer.native.translator.values import (
    Blank,
    Either,
    Number,
    branch_on,
    holds_memory,
    registers_of,
    with_registers,
)

_MOST_WIDENINGS = 16  # Of the types in a loop.


class Edge(NamedTuple):
    """The end of a path that will join others."""

    block: Block
    variables: dict[str, Any]
    value: Any = None


@dataclass(eq=False)
class Frame:
    """A call that is being inlined."""

    function: types.FunctionType  # Whose globals and closure it reads.
    source: Source
    parent: "Frame | None"  # For a nested function, the call that defined it.
    is_ours: bool  # If so, its indices are not checked, and its errors are reported at the user's line.
    variables: dict[str, Any] = field(default_factory=dict)
    returns: list[Edge] = field(default_factory=list)
    breaks: list[Edge] = field(default_factory=list)
    continues: list[Edge] = field(default_factory=list)


class Calls:
    """The stack of calls, and what they have read."""

    def begin(self, reads: Reads) -> None:
        self.reads = reads
        self.frames: list[Frame] = []
        self.outermost = Frame(None, None, None, is_ours=True)  # type: ignore[arg-type]

    @property
    def frame(self) -> Frame:
        return self.frames[-1] if self.frames else self.outermost


calls = Calls()


def checkpoint() -> Callable[[], None]:
    """A function that takes back all that is translated from now on."""
    frame = calls.frame
    mark, place, variables = code.mark(), code.place, dict(frame.variables)
    exits = [(edges, len(edges)) for edges in (frame.returns, frame.breaks, frame.continues)]

    def rewind() -> None:
        code.rewind(mark)
        code.place = place
        frame.variables = dict(variables)
        for edges, count in exits:
            del edges[count:]

    return rewind


@contextlib.contextmanager
def within(step: Hashable) -> Iterator[None]:
    """Tell the block's lists and loops apart from those of other translations of the same code."""
    path = code.path
    code.path = (*path, step)
    try:
        yield
    finally:
        code.path = path


def leave(edges: list[Edge], value: Any = None) -> NoReturn:
    edges.append(Edge(code.block, calls.frame.variables, value))
    raise Ended


def follow(edges: list[Edge], path: Callable[[], Any]) -> None:
    """Translate a path, and add its end to the edges if it has one."""
    with contextlib.suppress(Ended):
        leave(edges, path())


def meet(edges: Sequence[Edge], live: Names | None = None) -> Any:
    """Join the paths, and return their value. Only the `live` variables are kept."""
    if not edges:
        raise Ended
    every = dict.fromkeys(name for edge in edges for name in edge.variables)
    names = [name for name in every if live is None or name in live]
    first = {name: edges[0].variables.get(name, Blank.UNSET) for name in names}
    changed = [
        name for name in names if any(edge.variables.get(name, Blank.UNSET) is not first[name] for edge in edges)
    ]
    brought = [(edge.value, *(edge.variables.get(name, Blank.UNSET) for name in changed)) for edge in edges]
    value, *values = met([(edge.block, each) for edge, each in zip(edges, brought, strict=True)])
    calls.frame.variables = first | dict(zip(changed, values, strict=True))
    return value


def fork(condition: Any, then: Callable[[], Any], otherwise: Callable[[], Any], live: Names | None = None) -> Any:
    """The result of one path or the other. The condition is a bool, or a Number that is one."""
    if not isinstance(condition, Number):
        return then() if condition else otherwise()
    frame, place = calls.frame, code.place
    variables = frame.variables
    edges: list[Edge] = []
    for code.block, path in zip(code.branch(condition.register), (then, otherwise), strict=True):
        frame.variables = dict(variables)
        follow(edges, path)
        code.place = place
    return meet(edges, live)


def for_each_option(either: Any, function: Callable[[Any], Any], *, is_strict: bool = False) -> Any:
    """The result of the function for whichever option it is.

    Unless it `is_strict`, an option that the function cannot take fails only if it comes up at run time.
    """
    if not isinstance(either, Either):
        return function(either)
    frame = calls.frame
    variables = frame.variables
    edges: list[Edge] = []
    errors = []
    for index, option in enumerate(either.options):
        following = code.block
        if index < len(either.options) - 1:
            code.block, following = code.branch(branch_on(either, index))
        frame.variables = dict(variables)
        rewind = checkpoint()
        try:
            with within(index):
                follow(edges, functools.partial(_take, function, option))
        except CompileError as error:
            if is_strict and option is not None:
                raise
            errors.append((option is None, error))
            rewind()
            code.raise_later(error)
        code.block = following
    if errors and not edges:
        raise min(errors, key=lambda each: each[0])[1]
    return meet(edges)


def _take(function: Callable[[Any], Any], option: Any) -> Any:
    if option is Blank.UNSET:
        code.fail(UnboundLocalError, "a variable is read before it is set")
    return function(option)


@dataclass
class _LoopHint:
    kinds: dict[str, Any] = field(default_factory=dict)
    keeps_memory: bool = False


def loop(
    node: ast.stmt, assigned: Iterable[str], live: Names, test: Callable[[], Any], body: Callable[[], Any]
) -> tuple[list[Edge], list[Edge]]:
    """Translate a loop, with types for its variables that hold in every round.

    Returns the edges on which the test fails, and those of `break`.
    """
    frame, place = calls.frame, code.place
    hint = code.hints.setdefault(("loop", code.path, node), _LoopHint())
    entry = {name: frame.variables.get(name, Blank.UNSET) for name in sorted(assigned) if name in live}
    fixed = {name: value for name, value in frame.variables.items() if name not in assigned}
    rewind = checkpoint()
    for _ in range(_MOST_WIDENINGS):
        kinds = {name: joined(hint.kinds.get(name, Blank.NOTHING), loosened(value)) for name, value in entry.items()}
        hint.kinds = kinds
        hint.keeps_memory |= holds_memory(kinds)
        with _own_exits(frame):
            if exits := _try_loop(entry, fixed, hint, test, body):
                return exits
        rewind()
    code.place = place
    code.refuse("a variable takes a new form in every round of this loop. Give it one form")


@contextlib.contextmanager
def _own_exits(frame: Frame) -> Iterator[None]:
    outer = frame.breaks, frame.continues
    frame.breaks, frame.continues = [], []
    try:
        yield
    finally:
        frame.breaks, frame.continues = outer


def _try_loop(
    entry: dict[str, Any], fixed: dict[str, Any], hint: _LoopHint, test: Callable[[], Any], body: Callable[[], Any]
) -> tuple[list[Edge], list[Edge]] | None:
    """Translate the loop with the hint's types. None if they had to be widened."""
    frame, kinds = calls.frame, hint.kinds
    head = code.new_block()

    def enter(variables: dict[str, Any]) -> tuple[str, list[tuple[str, str]]]:
        values = [converted(variables.get(name, Blank.UNSET), kind) for name, kind in kinds.items()]
        return code.block.label, registers_of(tuple(values))

    sources = [enter(entry)]
    code.jump(head)
    code.block = head
    carried = with_registers(kinds, lambda *_: code.name())
    frame.variables = fixed | carried
    memory = Loop(hint.keeps_memory)
    code.loops.append(memory)
    stack = code.note_stack()
    ends: list[Edge] = []
    with contextlib.suppress(Ended):
        fork(test(), lambda: leave(frame.continues, body()), lambda: leave(ends))
    wider = {
        name: functools.reduce(joined, (edge.variables.get(name, Blank.UNSET) for edge in frame.continues), kind)
        for name, kind in kinds.items()
    }
    if memory.keeps_memory != hint.keeps_memory or any(wider[name] is not kinds[name] for name in kinds):
        hint.kinds, hint.keeps_memory = wider, memory.keeps_memory
        return None
    for code.block, variables, _ in frame.continues:
        sources.append(enter(variables))
        if memory.takes_memory and not (memory.keeps_memory or memory.grows_lists):
            code.restore_stack(stack)
        code.jump(head)
    code.loops.pop()
    if not memory.takes_memory:
        head.lines[:] = [line for line in head.lines if not line.startswith(f"{stack[0]} = ")]
    for place, (kind, name) in enumerate(registers_of(carried)):
        pairs = ", ".join(f"[{registers[place][1]}, %{label}]" for label, registers in sources)
        head.lines.insert(0, f"{name} = phi {kind} {pairs}")
    return ends, frame.breaks


def unrolled(rounds: Iterable[Callable[[], Any]], live: Names) -> tuple[list[Edge], list[Edge]]:
    """Translate each round of a loop by itself. Returns what `loop` does."""
    frame = calls.frame
    ends: list[Edge] = []
    with _own_exits(frame):
        with contextlib.suppress(Ended):
            for index, body in enumerate(rounds):
                frame.continues = []
                with within(index):
                    follow(frame.continues, body)
                meet(frame.continues, live)
            leave(ends)
        return ends, frame.breaks
