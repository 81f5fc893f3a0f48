"""The states and observations of a JAX environment, as values that are quick to compare and to put in a batch."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from coplayer.adapters.jax.layouts import Layout


class JaxState:
    """An environment's state without its random keys. It has the fields of the library's, which is `env_state`."""

    __slots__ = "flags", "layout", "row", "seen"

    def __init__(self, layout: "Layout", row: bytes, flags: bytes, seen: tuple[bytes, ...] | None) -> None:
        self.layout = layout
        self.row = row
        self.flags = flags  # Whether each agent acts, and then each agent's mask.
        self.seen = seen  # Each agent's observation. A state that the user gave may not tell them.

    @property
    def env_state(self) -> Any:
        """The library's own state, of NumPy arrays. Its keys are zeros."""
        return self.layout.tree_of(self.row)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name in JaxState.__slots__:
            raise AttributeError(name)
        return getattr(self.env_state, name)

    def __eq__(self, other: object) -> bool:
        return type(other) is JaxState and self.row == other.row

    def __hash__(self) -> int:
        return hash(self.row)

    def __copy__(self) -> "JaxState":
        return self

    def __deepcopy__(self, memo: Any) -> "JaxState":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return JaxState, (self.layout, self.row, self.flags, self.seen)

    def __getstate__(self) -> bytes:
        """What tells it from the game's other states, in any process."""
        return self.row

    def __repr__(self) -> str:
        return repr(self.env_state)


class Observation:
    """What is mixed into the library's own array, tuple or dict, so that a batch need not take that apart."""

    _layout: "Layout"
    _row: bytes | None = None  # None in a slice of an array.
    _agent = 0
    _state: JaxState | None = None  # For the types that read it. It is no part of the value, and no copy has it.

    def __deepcopy__(self, memo: Any) -> Any:
        if self._row is None:
            return np.array(self)
        return self if self._state is None else observation_of(self._layout, self._row, self._agent)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Pickle the library's own form."""
        return _same, (np.array(self) if self._row is None else self._layout.tree_of(self._row),)


class _Array(Observation, np.ndarray):
    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """Make what is worked out from it a plain array or number."""
        return array[()] if return_scalar else array.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))


def observation_of(layout: "Layout", row: bytes, agent: int, state: JaxState | None = None) -> Any:
    """An agent's observation in the library's form. One that is no array, tuple or dict carries nothing more."""
    tree = layout.tree_of(row)
    if type(tree) is np.ndarray:
        made: Any = tree.view(_Array)
    elif isinstance(tree, tuple):
        made = tuple.__new__(_mixed_into(type(tree)), tree)
    elif type(tree) is dict:
        made = _mixed_into(dict)(tree)
    else:
        return tree
    made.__dict__ = {"_layout": layout, "_row": row, "_agent": agent, "_state": state}
    return made


def contents_of(observation: Any) -> "tuple[Layout, bytes, int, JaxState | None] | None":
    """The arguments of `observation_of`, if that made this observation."""
    carried = getattr(observation, "__dict__", None)
    return tuple(carried.values()) if carried and isinstance(observation, Observation) else None


@functools.cache
def _mixed_into(kind: type) -> Any:
    return type(kind.__name__, (Observation, kind), {})


def _same(thing: Any) -> Any:
    return thing
