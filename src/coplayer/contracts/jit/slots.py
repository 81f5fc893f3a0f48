"""Writing the code that reads and writes a value's bytes, and learning their layout on the way."""

import functools
from typing import Any

from coplayer.contracts.jit import layouts
from coplayer.contracts.jit.layouts import TAG, Block, Group, Layout, Scalar, Unfit, Variants
from coplayer.errors import InputError
from coplayer.native.translator import arrays, lists, scalars
from coplayer.native.translator.emitter import code
from coplayer.native.translator.flow import for_each_option, fork, within
from coplayer.native.translator.interpreter import unpacked
from coplayer.native.translator.library.operators import operand
from coplayer.native.translator.merging import length_of
from coplayer.native.translator.values import (
    INT,
    UNSIGNED,
    Display,
    Either,
    Number,
    Tensor,
    is_record,
    parts_of,
)


class Widened(Exception):
    """A layout has changed, so all the code that uses it must be written again."""


class Slot:
    """The layout of a state, of one agent's observations, or of a memory."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.layout: Layout | None = None
        self.is_settled = False
        self._fault: Unfit | None = None

    def note(self, value: Any) -> None:
        """Learn from a plain value. That tells the shapes which translating cannot."""
        try:
            self.layout = layouts.widened(self.layout, layouts.layout_of(value))
        except Unfit as fault:
            self._fault = fault

    def admit(self, value: Any) -> None:
        """Make sure that the layout can hold a translated value."""
        try:
            wider = layouts.widened(self.layout, layouts.layout_of(value))
        except Unfit as fault:
            code.refuse(f"{self.name} {fault}")
        if self._fault:
            code.refuse(f"{self.name} {self._fault}")
        if wider != self.layout:
            if self.is_settled:
                code.refuse(f"{self.name} has another form here than in initial and step. Give it the same")
            self.layout = wider
            raise Widened

    def store(self, value: Any, address: str) -> None:
        """Write a value into bytes that have been cleared."""
        self.admit(value)
        assert self.layout is not None
        _store(self.layout, value, address, f"{self.name} {layouts.VARIES}")


def load(layout: Layout, address: str, *, is_frozen: bool = True) -> Any:
    """The value at this address. Its arrays are views."""
    if isinstance(layout, Scalar):
        number = scalars.read(layout.dtype, address)
        return Number(INT if layout.dtype == TAG else layout.dtype, number.register, layout.dtype != UNSIGNED)
    if isinstance(layout, Block):
        return arrays.at_address(address, layout.dtype, layout.shape, is_frozen=is_frozen)
    if isinstance(layout, Variants):
        inner = code.offset(address, TAG.itemsize)
        options = tuple(load(option, inner, is_frozen=is_frozen) for option in layout.options)
        return Either(load(Scalar(TAG), address), options)
    if not isinstance(layout, Group):
        return getattr(layout, "value", None)
    parts = []
    for place, (part, offset) in enumerate(layout.placed()):
        with within(place):
            parts.append(load(part, code.offset(address, offset), is_frozen=is_frozen))
    if layout.kind is list:
        return Display(parts, frozenset([None])) if is_frozen else lists.new_list(parts)
    return layout.made(parts)


def _store(layout: Layout, value: Any, address: str, misfit: str) -> None:
    if isinstance(value, Either):
        for_each_option(value, lambda option: _store(layout, option, address, misfit), is_strict=True)
        return
    own = layouts.layout_of(value)
    candidates = [each for each in enumerate(layouts.options_of(layout)) if layouts.is_like(each[1], own)]

    def from_candidate(index: int) -> None:
        if index == len(candidates):
            code.fail(InputError, misfit)
        tag, option = candidates[index]

        def write() -> None:
            if isinstance(layout, Variants):
                scalars.write(tag, TAG, address)
            start = code.offset(address, TAG.itemsize * isinstance(layout, Variants))
            _store_option(option, value, start, misfit)

        fork(_has_shape(option, value), write, lambda: from_candidate(index + 1))

    from_candidate(0)


def _has_shape(option: Layout, value: Any) -> Any:
    if isinstance(option, Block):
        pairs = list(zip(value.shape, option.shape, strict=True))
    else:
        is_sequence = isinstance(option, Group) and not (isinstance(value, dict) or is_record(value))
        pairs = [(length_of(value), len(option.parts))] if is_sequence else []  # type: ignore[union-attr]
    tests = [scalars.compare("eq", *pair) for pair in pairs if isinstance(pair[0], Number)]
    return functools.reduce(functools.partial(scalars.arithmetic, "and_"), tests) if tests else True


def _without_negative_zero(number: Any) -> Any:
    return scalars.arithmetic("add", number, 0.0)


def _store_option(option: Layout, value: Any, address: str, misfit: str) -> None:
    if isinstance(option, Scalar):
        number = operand(value)
        scalars.write(_without_negative_zero(number) if option.dtype.kind == "f" else number, option.dtype, address)
    elif isinstance(option, Block):
        source = arrays.lifted(value)
        source = Tensor(source.dtype, source.address, option.shape, source.strides, source.origin)
        if option.dtype.kind == "f":
            source = arrays.mapped(_without_negative_zero, [source])
        arrays.fill(arrays.at_address(address, option.dtype, option.shape), source)
    elif isinstance(option, Group):
        is_named = isinstance(value, dict) or is_record(value)
        items = parts_of(value) if is_named else unpacked(value, len(option.parts))
        for (part, offset), item in zip(option.placed(), items, strict=True):
            _store(part, item, code.offset(address, offset), misfit)
