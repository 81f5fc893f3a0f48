"""Stepping a traced network in a game whose observations are not fields, so that only Python can read them.

These kernels ask Python only for an observation's numbers. Then they call the network's own, so memories stay in slots.
"""

import ctypes
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from coplayer.model.networks.traced_network import TracedNetwork
from coplayer.native.calls import call_kernel, call_other_kernel, call_python
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.table import copy

# The constants are these words, and then room for the numbers of one observation.
READER, CODE, BATCH_CODE, DATA, SIZE, STATE_SIZE, INPUT_SIZE, CELL_COUNT, INPUTS = range(9)
_FLOAT_BYTES = 4


class _Routine(NamedTuple):
    code: int
    data: int
    size: int
    itemsize: int


class InputFeed:
    """Gives a traced network its inputs. `constants` hold its addresses, so it must be kept while they are used."""

    def __init__(
        self, network: TracedNetwork, decode: Callable[[list[int]], Any], width: int, fields: dict[str, Any]
    ) -> None:
        """Wrap the network's own kernels, whose `fields` are as in a row of the policy table.

        An observation's code has `width` words.
        """
        program = network.design.program
        self.constants = np.zeros(INPUTS + -(-program.input_size // 2), np.int64)
        inputs = self.constants[INPUTS:].view(np.float32)[: program.input_size]

        row = ctypes.c_int32 * width

        def read(word: int, address: int) -> None:
            inputs[:] = network.inputs_of(decode([word] if width == 1 else row.from_address(address)[:]))

        self._read = read
        self.constants[READER] = id(read)
        self.constants[[CODE, BATCH_CODE, DATA, SIZE]] = [
            fields[name] for name in ("code", "batch_code", "data", "size")
        ]
        self.constants[[STATE_SIZE, INPUT_SIZE, CELL_COUNT]] = (
            program.state_size,
            program.input_size,
            program.cell_count,
        )


@helper
def _fetch(constants: Array, code: Array, cells: Array) -> None:
    call_python(constants[READER], (as_int(code[0]), as_int(code.ctypes.data)))
    copy(constants[INPUTS:].view(np.float32)[: constants[INPUT_SIZE]], cells[constants[STATE_SIZE] :])


@helper
def _network(constants: Array) -> _Routine:
    return _Routine(constants[CODE], constants[DATA], constants[SIZE], as_int(_FLOAT_BYTES))


@kernel
def advance(constants: Array, previous: Array, action: int, observation: Array, memory: Array, outputs: Array) -> None:
    _fetch(constants, observation, memory)
    call_kernel(_network(constants), (previous, action, observation, memory, outputs))


@kernel
def advance_batch(
    constants: Array, steps: Array, observations: Array, memories: Array, outputs: Array, work: Array
) -> None:
    for row in range(len(steps)):
        _fetch(constants, observations[steps[row].node], work[row * constants[CELL_COUNT] :])
    call_other_kernel(constants[BATCH_CODE], _network(constants), (steps, observations, memories, outputs, work))
