"""A dictionary key for an object that cannot be hashed, or must not be compared by its value."""


class IdentityKey:
    """Equals only a key for the very same object. That still holds when both are pickled together."""

    def __init__(self, thing: object) -> None:
        self.thing = thing

    def __eq__(self, other: object) -> bool:
        return isinstance(other, IdentityKey) and other.thing is self.thing

    def __hash__(self) -> int:
        return id(self.thing)
