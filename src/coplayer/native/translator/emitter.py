"""Writing one LLVM function as text, which can be taken back when a guess about a type turns out wrong."""

import contextlib
import hashlib
import pickle
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, NoReturn

from coplayer.errors import InputError

MOST_BYTES = 2 << 20  # Of arrays and lists in one call. A thread's stack has several times that.
_MOST_LINES = 400_000  # LLVM would need minutes for more.
_TOO_MUCH = f"its arrays and lists take over {MOST_BYTES >> 20} MB. Make them smaller, or reuse one in the loop"
_EXCEPTION = "{i8*, i32, i8*, i8*, i32}"  # Numba's: a pickle, its size, its hash, and two fields that stay empty.


class Place(NamedTuple):
    """A line of the user's code."""

    file: str
    line: int
    text: str

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"


class CompileError(InputError):
    """`cp.jit` cannot compile some code."""


class Ended(Exception):
    """Control never gets past this point: the code has returned, left a loop, or raised."""


@dataclass(eq=False)
class Block:
    label: str
    lines: list[str] = field(default_factory=list)


@dataclass(eq=False)
class Loop:
    """What the body of a loop does with memory."""

    keeps_memory: bool = False  # Whether an array of one round may be read in the next.
    grows_lists: bool = False  # Whether a list from outside the loop may move to new memory.
    takes_memory: bool = False  # Whether it moves the stack pointer.


class Emitter:
    """The function that is being written."""

    def begin(self, place: Place) -> None:
        self.place = place
        self.block = Block("start")
        self.blocks = [self.block]
        self.loops: list[Loop] = []
        self.hints: dict[Hashable, Any] = {}
        """What earlier attempts have learned about each loop and list."""
        self.path: tuple[Hashable, ...] = ()
        """The calls and unrolled rounds that lead to the present code."""
        self.node: Hashable = None
        self.line_count = 0
        self._count = 0
        self._stack: list[tuple[str, int]] = []
        self._globals: dict[str, str] = {}
        self._declarations: dict[str, None] = {}
        self._failures: dict[tuple[type, str], Block] = {}

    def refuse(self, cause: str) -> NoReturn:
        place = self.place
        raise CompileError(f"cp.jit cannot compile {place}: {cause}.\n    {place.text:.120}".rstrip())

    def name(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def do(self, instruction: str) -> None:
        self.line_count += 1
        if self.line_count > _MOST_LINES:
            self.refuse("the code is too long once every call is inlined. Call large helpers from a loop")
        self.block.lines.append(instruction)

    def value(self, instruction: str) -> str:
        name = self.name()
        self.do(f"{name} = {instruction}")
        return name

    def call(self, result: str, function: str, *arguments: tuple[str, str], traits: str = "") -> str:
        """Call an intrinsic or a function of the C library with these (type, register)."""
        self._declarations[f"declare {result} @{function}({', '.join(kind for kind, _ in arguments)}) {traits}"] = None
        instruction = f"call {result} @{function}({', '.join(map(' '.join, arguments))})"
        if result != "void":
            return self.value(instruction)
        self.do(instruction)
        return ""

    def new_block(self) -> Block:
        self.blocks.append(Block(self.name()[1:]))
        return self.blocks[-1]

    def jump(self, target: Block) -> None:
        self.do(f"br label %{target.label}")

    def branch(self, condition: str) -> tuple[Block, Block]:
        """Branch to two new blocks."""
        then, otherwise = self.new_block(), self.new_block()
        self.do(f"br i1 {condition}, label %{then.label}, label %{otherwise.label}")
        return then, otherwise

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """Run the block's code only if the condition holds. It can give results only through memory."""
        self.block, after = self.branch(condition)
        with contextlib.suppress(Ended):
            yield
            self.jump(after)
        self.block = after

    @contextlib.contextmanager
    def counting(self, count: str) -> Iterator[str]:
        """Run the block's code for each index below `count`. It can give results only through memory."""
        before, head = self.block, self.new_block()
        self.jump(head)
        self.block = head
        index, following = self.name(), self.name()
        self.block, after = self.branch(self.value(f"icmp slt i64 {index}, {count}"))
        yield index
        self.do(f"{following} = add nsw i64 {index}, 1")
        self.jump(head)
        head.lines.insert(0, f"{index} = phi i64 [0, %{before.label}], [{following}, %{self.block.label}]")
        self.block = after

    def fail(self, kind: type[Exception], cause: str) -> NoReturn:
        """Raise an exception at run time."""
        self.jump(self._failure(kind, cause))
        raise Ended

    def require(self, condition: str, kind: type[Exception], cause: str) -> None:
        """Raise an exception at run time, unless the condition holds."""
        if condition == "false":
            self.fail(kind, cause)
        if condition != "true":
            after = self.new_block()
            self.do(f"br i1 {condition}, label %{after.label}, label %{self._failure(kind, cause).label}, !prof !0")
            self.block = after

    def raise_later(self, error: Exception) -> None:
        """End the block by raising this error at run time."""
        self.jump(self._raising(type(error), str(error)))

    def _failure(self, kind: type[Exception], cause: str) -> Block:
        return self._raising(kind, f"{self.place}: {cause}.\n    {self.place.text:.120}".rstrip())

    def _raising(self, kind: type[Exception], message: str) -> Block:
        if (kind, message) not in self._failures:
            data = pickle.dumps((kind, (message,), None), protocol=4)
            digest = self.constant(hashlib.sha1(data, usedforsecurity=False).digest())
            fields = f"{{i8* {self.constant(data)}, i32 {len(data)}, i8* {digest}, i8* null, i32 0}}"
            lines = [f"store i8* {self.define(_EXCEPTION, fields)}, i8** %exception", "ret i32 1"]
            self._failures[kind, message] = Block(self.name()[1:], lines)
        return self._failures[kind, message]

    def define(self, kind: str, contents: str) -> str:
        """The address of a constant."""
        name = self._globals.setdefault(f"{kind} {contents}", f"@c{len(self._globals)}")
        return f"bitcast ({kind}* {name} to i8*)"

    def constant(self, data: bytes) -> str:
        """The address of these bytes."""
        escaped = "\\" + data.hex("\\") if data else ""
        return self.define(f"[{len(data)} x i8]", f'c"{escaped}"')

    def variable(self, size: int) -> str:
        """The address of memory that is the same in every round of a loop."""
        name = self.name()
        lines = f"{name}.a = alloca [{size} x i8], align 8\n{name} = bitcast [{size} x i8]* {name}.a to i8*"
        self._stack.append((lines, size))
        if size > MOST_BYTES or (size > 1024 and sum(size for _, size in self._stack) > MOST_BYTES):
            self.refuse(_TOO_MUCH)
        return name

    def allocate(self, size: str) -> str:
        """The address of so many new bytes."""
        if size.isdigit() and not any(loop.keeps_memory for loop in self.loops):
            return self.variable(int(size))
        for loop in self.loops:
            loop.takes_memory = True
        used = self.value(f"add i64 {self.value('load i64, i64* %used')}, {size}")
        self.require(
            self.value(f"icmp ult i64 {self.value(f'or i64 {used}, {size}')}, {MOST_BYTES}"), InputError, _TOO_MUCH
        )
        self.do(f"store i64 {self.value(f'add i64 {used}, 16')}, i64* %used")
        return self.value(f"alloca i8, i64 {size}, align 8")

    def note_stack(self) -> tuple[str, str]:
        return self.call("i8*", "llvm.stacksave"), self.value("load i64, i64* %used")

    def restore_stack(self, noted: tuple[str, str]) -> None:
        self.call("void", "llvm.stackrestore", ("i8*", noted[0]))
        self.do(f"store i64 {noted[1]}, i64* %used")

    def offset(self, address: str, size: str | int) -> str:
        return address if str(size) == "0" else self.value(f"getelementptr i8, i8* {address}, i64 {size}")

    def load(self, kind: str, address: str) -> str:
        return self.value(f"load {kind}, {kind}* {self.value(f'bitcast i8* {address} to {kind}*')}, align 1")

    def store(self, kind: str, register: str, address: str) -> None:
        self.do(f"store {kind} {register}, {kind}* {self.value(f'bitcast i8* {address} to {kind}*')}, align 1")

    def copy(self, source: str, target: str, size: str | int) -> None:
        arguments = ("i8*", target), ("i8*", source), ("i64", str(size)), ("i1", "false")
        self.call("void", "llvm.memmove.p0i8.p0i8.i64", *arguments)

    def clear(self, address: str, size: str | int) -> None:
        self.call("void", "llvm.memset.p0i8.i64", ("i8*", address), ("i8", "0"), ("i64", str(size)), ("i1", "false"))

    def mark(self) -> tuple[Any, ...]:
        sizes = len(self.block.lines), len(self.blocks), len(self._stack), len(self.loops)
        return self.block, self.path, self.line_count, *sizes

    def rewind(self, mark: tuple[Any, ...]) -> None:
        """Take back all that was written since the mark."""
        self.block, self.path, self.line_count, lines, blocks, stack, loops = mark
        del self.block.lines[lines:], self.blocks[blocks:], self._stack[stack:], self.loops[loops:]

    def module(self, name: str, parameters: list[str]) -> str:
        """The text of a module with this one function, in Numba's calling convention."""
        parts = [f"{label} = private unnamed_addr constant {text}, align 8" for text, label in self._globals.items()]
        parts += self._declarations
        parts.append(f"define i32 @{name}({', '.join(['i8* %result', 'i8** %exception', *parameters])}) nounwind {{")
        parts += ["entry:", *(lines for lines, _ in self._stack)]
        parts += ["%used = alloca i64", "store i64 0, i64* %used", "br label %start"]
        for block in (*self.blocks, *self._failures.values()):
            parts += [f"{block.label}:", *block.lines]
        return "\n".join([*parts, "}", '!0 = !{!"branch_weights", i32 2000, i32 1}'])


code = Emitter()
"""The one emitter. Numba's compiler lock is held while it is in use."""
