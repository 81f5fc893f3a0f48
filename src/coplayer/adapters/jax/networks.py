"""A `JaxPolicy`'s function, compiled for one form of observation. Those that differ only in their arrays share it."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coplayer.adapters.jax.compiling import batch_jobs, compile_all, run_batches
from coplayer.adapters.jax.layouts import Layout, block_of, rows_in
from coplayer.errors import InputError
from coplayer.native.compiler import Array
from coplayer.objects.identity_key import IdentityKey

_BATCH_SIZES = 4, 16, 64  # The lanes are shared out among the policies, so most batches are small.
_KEPT_NETWORKS = 256


class Signature(NamedTuple):
    """All that a compiled policy depends on."""

    function: Hashable
    structure: Any  # Of the parameters.
    leaves: tuple[Hashable, ...]  # Of an array, its shape and dtype. Anything else, such as an activation, as it is.
    memory: Layout
    observation: Layout
    state: Layout | None  # If it reads the state.


class Network:
    """Runs one function for batches of histories. A memory is a row of bytes."""

    def __init__(self, signature: Signature, arrays: Sequence[Any]) -> None:
        self._signature = signature
        self.memory = signature.memory
        self.reads_state = signature.state is not None
        self._inputs = [signature.observation, *([signature.state, Layout.of(np.int32(0))] if signature.state else [])]
        blanks = [layout.tree_of(bytes(layout.size)) for layout in (self.memory, *self._inputs)]
        logits, memory, *value = jax.eval_shape(self._answer, arrays, *blanks)
        if not self.memory.fits(memory):
            shapes = [[leaf.shape for leaf in jax.tree.leaves(each)] for each in (memory, blanks[0])]
            raise InputError("its function returns a memory with the shapes {}, and memory= has {}".format(*shapes))
        self.memory = Layout.of(blanks[0], memory)
        self.action_count = logits.size
        self.has_value = bool(value)
        row = bytes(self.memory.size + sum(layout.size for layout in self._inputs))
        self._programs = compile_all("a policy", batch_jobs(self._advance_row, _BATCH_SIZES, row, arrays))

    def apply(self, arrays: Sequence[Any], memory: Any, *inputs: Any) -> tuple[Any, Any, Any]:
        """While tracing: the logits, the next memory and the value. `inputs` is what the function reads."""
        logits, memory, *value = self._answer(arrays, memory, *inputs)
        return logits, self.memory.conformed(memory), value[0] if value else jnp.float32(0)

    def advance(self, arrays: Sequence[Any], rows: Sequence[bytes]) -> tuple[list[bytes], Array]:
        """The next memories, and [row, action and then value]. Each row is a memory and then the function's inputs."""
        results = run_batches(self._programs, _BATCH_SIZES, block_of(rows), arrays)
        return rows_in(results[:, : self.memory.size]), results[:, self.memory.size :].copy().view(np.float32)

    def _answer(self, arrays: Sequence[Any], memory: Any, *inputs: Any) -> tuple[Any, ...]:
        signature, left = self._signature, iter(arrays)
        leaves = [next(left) if isinstance(each, jax.ShapeDtypeStruct) else _thing(each) for each in signature.leaves]
        function: Callable[..., Any] = _thing(signature.function)
        answer = function(signature.structure.unflatten(leaves), memory, *inputs)
        if not (isinstance(answer, tuple | list) and len(answer) in (2, 3)):
            raise InputError("its function must return (logits, memory) or (logits, memory, value)")
        logits = jnp.asarray(getattr(answer[0], "logits", answer[0]), jnp.float32).ravel()  # It may be a distribution.
        values = [jnp.asarray(value, jnp.float32) for value in answer[2:] if value is not None]
        if values and values[0].size != 1:
            raise InputError(f"its function must return one number as the value, not the shape {values[0].shape}")
        return logits, answer[1], *(value.reshape(()) for value in values)

    def _advance_row(self, row: Any, arrays: Sequence[Any]) -> Any:
        layouts = [self.memory, *self._inputs]
        parts = jnp.split(row, np.cumsum([layout.size for layout in layouts])[:-1])
        logits, memory, value = self.apply(arrays, *map(Layout.unpacked, layouts, parts))
        outputs = jnp.append(jax.nn.softmax(logits), value)
        return jnp.concatenate([self.memory.packed(memory), outputs.view(jnp.uint8)])


def arrays_of(parameters: Any) -> list[Any]:
    """The arrays among the parameters, on the default device."""
    return [jax.device_put(leaf) for leaf in jax.tree.leaves(parameters) if _is_array(leaf)]


def network_for(function: Any, parameters: Any, memory: Any, observation: Layout, state: Layout | None) -> Network:
    """The network of this policy, compiled now unless one like it has been."""
    leaves, structure = jax.tree.flatten(parameters)
    arrays = arrays_of(parameters)
    forms = (jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
    keys = tuple(next(forms) if _is_array(leaf) else _hashable(leaf) for leaf in leaves)
    signature = Signature(_hashable(function), structure, keys, Layout.of(memory), observation, state)
    kept = _kept(signature)
    if not kept:
        kept.append(Network(signature, arrays))
    return kept[0]


@functools.lru_cache(_KEPT_NETWORKS)
def _kept(signature: Signature) -> list[Network]:
    """The place of a signature's network."""
    return []


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _hashable(thing: Any) -> Hashable:
    try:
        hash(thing)
    except TypeError:
        return IdentityKey(thing)
    return thing  # type: ignore[no-any-return]


def _thing(key: Any) -> Any:
    return key.thing if isinstance(key, IdentityKey) else key
