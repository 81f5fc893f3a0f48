"""The paper's recurrent network: one-hot fields, tanh layers, an LSTM, and heads for the actions and the value."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coplayer.checks import sizes_of, whole_number
from coplayer.errors import InputError
from coplayer.native.compiler import Array, aligned_empty, kernel
from coplayer.native.table import copy
from coplayer.policies.compiled import NO_ACTION, CompiledPolicy, softmax
from coplayer.policies.layers import add, add_product, apply_gates, apply_tanh, dot

# The constants start with these sizes, then each observation field's, then each layer's. The last layer is the
# LSTM's input half. From WEIGHTS_START come each layer's bias and weights, the recurrent weights, and the heads.
FIELD_COUNT, LAYER_COUNT, LSTM_SIZE, ACTION_COUNT, WEIGHTS_START, SIZES = range(6)
# A memory holds this flag, then the hidden state, the cell state, and working space. Once a first child needs the
# recurrent product, the working space keeps it for the other children.
HAS_PRODUCT, HIDDEN = 0, 16
_LINE = 16  # Floats in a cache line.
_LARGEST_WEIGHT = 1e15  # Sums of products of these still fit a float32.


@kernel
def advance(constants: Array, previous: Array, action: int, observation: Array, memory: Array, outputs: Array) -> None:
    field_count, size = int(constants[FIELD_COUNT]), int(constants[LSTM_SIZE])
    cell_start, work_start = HIDDEN + size, HIDDEN + 2 * size
    weights = constants[int(constants[WEIGHTS_START]) :]

    # Layers write the working space back to front, so that the last one, the gates, lands at its start.
    end = work_start
    for layer in range(int(constants[LAYER_COUNT])):
        end += int(constants[SIZES + field_count + layer])
    values = memory[:0]
    for layer in range(int(constants[LAYER_COUNT])):
        width = int(constants[SIZES + field_count + layer])
        inputs, values = values, memory[end - width : end]
        end -= width
        copy(weights[:width], values)
        weights = weights[width:]
        if layer == 0:
            for field in range(field_count):
                choices = int(constants[SIZES + field])
                if not 0 <= observation[field] < choices:
                    raise InputError("The game made an observation outside its observation_sizes. Run check_game.")
                add(weights[observation[field] * width :], values)
                weights = weights[choices * width :]
        else:
            apply_tanh(inputs)
            add_product(weights, inputs, values)
            weights = weights[len(inputs) * width :]

    hidden, cell = memory[HIDDEN:cell_start], memory[cell_start:work_start]
    if action == NO_ACTION:
        cell[:] = 0
    else:
        product = previous[work_start : work_start + 4 * size]
        if not previous[HAS_PRODUCT]:
            product[:] = 0
            add_product(weights, previous[HIDDEN:cell_start], product)
            previous[HAS_PRODUCT] = 1
        add(product, values)
        copy(previous[cell_start:work_start], cell)
    apply_gates(values, cell, hidden)
    memory[HAS_PRODUCT] = 0

    action_count = int(constants[ACTION_COUNT])
    biases = weights[4 * size * size :]
    for head in range(action_count + 1):
        outputs[head] = biases[head] + dot(biases[action_count + 1 + head * size :], hidden)
    softmax(outputs, action_count)


class Network(CompiledPolicy):
    """A recurrent policy with a value head, for a game that has `observation_sizes`.

    `weights` uses PyTorch's layouts under these names: `layers.N.weight` and `layers.N.bias` for any number of tanh
    layers from N = 0; `lstm.weight_ih_l0`, `lstm.weight_hh_l0`, `lstm.bias_ih_l0` and `lstm.bias_hh_l0`; and
    `logits.weight`, `logits.bias`, `value.weight` and `value.bias`.
    """

    advance_kernel = advance
    _uses_actions = False

    def __init__(
        self,
        weights: Mapping[str, ArrayLike],
        observation_sizes: Sequence[int],
        *,
        greedy: bool = False,
        agents: Collection[int] | None = None,
    ) -> None:
        self.greedy, self.agents = greedy, agents
        # float32 holds every whole number up to 2**24 exactly.
        field_sizes = sizes_of("observation_sizes", observation_sizes, 2**24)
        whole_number("The number of observation fields", len(field_sizes), 1, 2**23)
        self._weights = arrays = _checked_weights(weights, sum(field_sizes))
        action_count, size = arrays["logits.weight"].shape

        layers = [(arrays[f"layers.{n}.bias"], arrays[f"layers.{n}.weight"].T) for n in range(_layer_count(arrays))]
        layers.append((arrays["lstm.bias_ih_l0"] + arrays["lstm.bias_hh_l0"], arrays["lstm.weight_ih_l0"].T))
        widths = [len(bias) for bias, _ in layers]

        sizes = [*field_sizes, *widths]
        padding = [0] * (-(SIZES + len(sizes)) % _LINE)
        header = [len(field_sizes), len(layers), size, action_count, SIZES + len(sizes + padding)]
        heads = [arrays[name] for name in ("logits.bias", "value.bias", "logits.weight", "value.weight")]
        parts: list[Any] = [header + sizes + padding, *(part for layer in layers for part in layer)]
        constants = np.concatenate([np.ravel(part) for part in (*parts, arrays["lstm.weight_hh_l0"].T, *heads)])
        super().__init__(
            action_count=action_count,
            observation_sizes=field_sizes,
            memory_size=HIDDEN + 2 * size + sum(widths),
            constants=_aligned(constants),
            has_value=True,
            is_costly=True,
        )

    def _lasting_part(self, cells: Array) -> Array:
        return cells[HIDDEN : HIDDEN + 2 * int(self._constants[LSTM_SIZE])]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _constants=_aligned(state["_constants"]))  # Pickling loses the alignment.


def _aligned(constants: Array) -> Array:
    aligned = aligned_empty(constants.shape, np.float32)
    aligned[:] = constants
    return aligned


def _layer_count(weights: Mapping[str, Any]) -> int:
    return next(count for count in range(len(weights) + 1) if f"layers.{count}.weight" not in weights)


def _checked_weights(weights: Mapping[str, ArrayLike], input_size: int) -> dict[str, Array]:
    arrays: dict[str, Array] = {}

    def take(name: str, *shape: int | None) -> int:
        """Check one array against `shape`, where None is any length, and return its length."""
        if name not in weights:
            raise InputError(f"The network has no array {name!r}. Give every array that coplayer.Network lists.")
        array = np.asarray(weights[name])
        fits = array.ndim == len(shape) and all(n in (None, got) for n, got in zip(shape, array.shape, strict=True))
        if not fits or array.size == 0:
            wanted = ", ".join("any" if n is None else str(n) for n in shape)
            raise InputError(f"The network's array {name!r} has shape {array.shape}. It must be ({wanted}).")
        if array.dtype.kind not in "fiu" or not float(np.abs(array).max()) <= _LARGEST_WEIGHT:
            raise InputError(f"The network's array {name!r} must hold finite numbers up to {_LARGEST_WEIGHT:g}.")
        arrays[name] = np.array(array, np.float32, order="C")
        return whole_number(f"The length of {name!r}", len(array), 1, 2**24)

    for layer in range(_layer_count(weights)):
        input_size = take(f"layers.{layer}.weight", None, input_size)
        take(f"layers.{layer}.bias", input_size)
    action_count = take("logits.weight", None, None)
    size = arrays["logits.weight"].shape[1]
    take("logits.bias", action_count)
    take("value.weight", 1, size)
    take("value.bias", 1)
    take("lstm.weight_ih_l0", 4 * size, input_size)
    take("lstm.weight_hh_l0", 4 * size, size)
    take("lstm.bias_ih_l0", 4 * size)
    take("lstm.bias_hh_l0", 4 * size)
    if unknown := sorted(set(weights) - set(arrays)):
        raise InputError(f"The network has an array {unknown[0]!r} that its architecture does not use. Remove it.")
    return arrays
