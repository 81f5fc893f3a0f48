"""What stands in for the functions of Python and NumPy in compiled code. `library/` fills these tables."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

OUR_MODULES = "coplayer.native.", "coplayer.contracts."
"""Their compiled functions are trusted with unchecked indices."""
replacements: dict[Hashable, Callable[..., Any]] = {}
primitives: set[Hashable] = set()
takers_of_options: set[Hashable] = set()


def replaces(*originals: Hashable) -> Callable[[Function], Function]:
    """Compile the decorated function where one of these is called with values that are not constant."""

    def register(function: Function) -> Function:
        replacements.update(dict.fromkeys(originals, function))
        return function

    return register


def primitive(function: Function) -> Function:
    """Mark a function that is run during translation, and writes code itself."""
    primitives.add(function)
    return function


def takes_options(function: Function) -> Function:
    """Mark a replacement that is given an `Either` as it is. Any other is translated for each option."""
    takers_of_options.add(function)
    return function
