"""Keys by which equal states merge into one particle, even if Python cannot hash them by their contents."""

from collections.abc import Callable, Hashable
from typing import Any

from coplayer.errors import InputError
from coplayer.objects.freezing import compared_attributes, frozen, rough_size

_MOST_BYTES = 20_000  # A larger key would cost more than the steps that it saves.


class StateKeys:
    """Gives each state of one game its key. The first state decides how.

    Without merging, copies of one state would count as independent draws, and a depleted belief would look healthy.

    Args:
        first_state: Draws a start, always with the same random numbers.
        are_copied: Whether the game's states are copied before each step, so that no object's identity can matter.
    """

    def __init__(self, first_state: Callable[[], Any], *, are_copied: bool) -> None:
        self._first_state = first_state
        self._are_copied = are_copied
        self._is_by_contents: bool | None = None

    def of(self, state: Any) -> Any:
        """The state's contents, or else the state itself, which may be unhashable."""
        try:
            if self._is_by_contents is None:
                self._is_by_contents = not _hashes_contents(state) and self._is_usable(state)
            return (type(state), frozen(state)) if self._is_by_contents else state
        except InputError:  # It cannot be compared.
            self._is_by_contents = False
            return state

    def _is_usable(self, state: Any) -> bool:
        key = parts = frozen(state)
        if _equals_only_itself(type(state)) and self._first_state() is not self._first_state():
            # The game makes a new one each time, so it cannot know it again.
            parts = frozen(compared_attributes(state))
        return rough_size(key) <= _MOST_BYTES and (self._are_copied or not _has_identities(parts))


def _hashes_contents(state: Any) -> bool:
    try:
        hash(state)
    except TypeError:
        return False
    return not _equals_only_itself(type(state))


def _has_identities(key: Hashable) -> bool:
    """Whether it stands for an object that equals only itself. The game may tell two with equal attributes apart."""
    if isinstance(key, tuple | frozenset):
        return any(map(_has_identities, key))
    return isinstance(key, type) and _equals_only_itself(key)


def _equals_only_itself(kind: Any) -> bool:
    return kind.__eq__ is object.__eq__
