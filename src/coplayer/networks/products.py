"""The matrix product of a network, for a few rows at once.

A product is bound by memory, so several rows cost little more than one, if each weight is loaded once for all of them.
BLAS gains that only from far larger batches. This is written in LLVM's own vector types, which it lowers to whatever
the CPU has. Every sum runs in the order of the inputs, so a row's result does not depend on the rows beside it.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from coplayer.native.compiler import Array, helper, shared_helper

LINE = 16  # Floats in a cache line.
_PANEL = LINE  # Outputs whose weights lie together.
_PANELS = 4  # In a block.
_BLOCK = _PANEL * _PANELS
_TILE_ROWS = 6

_INT, _FLOAT = ir.IntType(32), ir.FloatType()
_VECTOR = ir.VectorType(_FLOAT, _PANEL)


@helper
def padded(width: int) -> int:
    """How many totals a product of this width writes."""
    return -(-width // _BLOCK) * _BLOCK


def widened(rows: Array) -> Array:
    return np.pad(rows, ((0, 0), (0, padded(rows.shape[1]) - rows.shape[1])))


def packed(weights: Array) -> Array:
    """weights[input, output] in the order in which `add_product` reads them: [panel, input, output]."""
    return widened(weights).reshape(len(weights), -1, _PANEL).transpose(1, 0, 2).ravel()


@shared_helper
def add_product(weights: Array, inputs: Array, totals: Array, depth: int, width: int, rows: int, stride: int) -> None:
    """totals[:padded(width)] += inputs[:depth] @ weights, for `rows` rows that start `stride` apart in both arrays."""
    for block in range(0, width, _BLOCK):
        for tile, row in enumerate(range(0, rows, _TILE_ROWS)):
            # While this block is worked on, the tiles fetch the next one between them.
            ahead = (block + _BLOCK + tile % _PANELS * _PANEL) * depth
            views = weights[block * depth :], inputs[row * stride :], totals[row * stride + block :]
            _add_tile(*views, depth, min(_TILE_ROWS, rows - row), stride, ahead - block * depth)


def _registers_for_sums(context: Any) -> int:
    """How many vectors of 16 can stay in registers, with some to spare for the operands."""
    return 24 if "+avx512f" in context.codegen().magic_tuple()[2] else 6


def _emit_tile(builder: Any, pointers: list[Any], sizes: list[Any], rows: int, panels: range) -> None:
    (weights, inputs, totals), (depth, stride, ahead) = pointers, sizes
    number = depth.type
    multiply_add = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_VECTOR, [_VECTOR] * 3), f"llvm.fmuladd.v{_PANEL}f32"
    )
    prefetch = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(ir.VoidType(), [weights.type, _INT, _INT, _INT]), "llvm.prefetch.p0"
    )

    def vector_at(pointer: Any, *offsets: Any) -> Any:
        for offset in offsets:
            pointer = builder.gep(pointer, [offset])
        return builder.bitcast(pointer, _VECTOR.as_pointer())

    sums = {(row, panel): cgutils.alloca_once_value(builder, _VECTOR(None)) for row in range(rows) for panel in panels}
    with cgutils.for_range(builder, depth) as loop:
        line = builder.mul(loop.index, number(_PANEL))
        if panels[0] == 0:  # A prefetch never faults, so it may point past the weights.
            builder.call(prefetch, [builder.gep(weights, [builder.add(ahead, line)]), _INT(0), _INT(2), _INT(1)])
        starts = {panel: builder.mul(depth, number(panel * _PANEL)) for panel in panels}
        loaded = {panel: builder.load(vector_at(weights, start, line), align=4) for panel, start in starts.items()}
        for row in range(rows):
            value = builder.load(builder.gep(inputs, [builder.add(builder.mul(stride, number(row)), loop.index)]))
            first = builder.insert_element(_VECTOR(ir.Undefined), value, _INT(0))
            spread = builder.shuffle_vector(first, first, ir.VectorType(_INT, _PANEL)(None))
            for panel in panels:
                total = sums[row, panel]
                builder.store(builder.call(multiply_add, [spread, loaded[panel], builder.load(total)]), total)
    for (row, panel), total in sums.items():
        target = vector_at(totals, builder.mul(stride, number(row)), number(panel * _PANEL))
        builder.store(builder.fadd(builder.load(target, align=4), builder.load(total)), target, align=4)


@intrinsic  # type: ignore[untyped-decorator]
def _add_tile(_: Any, weights: Any, inputs: Any, totals: Any, depth: Any, rows: Any, stride: Any, ahead: Any) -> Any:
    """One block of outputs for up to _TILE_ROWS rows, with the sums in registers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arrays = zip(signature.args[:3], values[:3], strict=True)
        pointers = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        depth, row_count, stride, ahead = values[3:]
        for rows in range(1, _TILE_ROWS + 1):
            together = next(n for n in (4, 2, 1) if n * rows <= _registers_for_sums(context))
            with builder.if_then(builder.icmp_signed("==", row_count, row_count.type(rows))):
                for first in range(0, _PANELS, together):
                    _emit_tile(builder, pointers, [depth, stride, ahead], rows, range(first, first + together))
        return context.get_dummy_value()

    return types.void(weights, inputs, totals, *[types.intp] * 4), generate
