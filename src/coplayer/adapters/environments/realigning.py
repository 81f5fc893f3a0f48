"""Undoing the drift between a copy and the real environment.

The first observation gives the state only up to rounding, and unstable dynamics multiply that error in each step.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from coplayer.adapters.environments.driver import View
from coplayer.native.compiler import Array
from coplayer.objects.values import are_near, numbers_in

_DRIFT = 1e-5  # Of an observed number. Less may be the rounding of a float32.
_NUDGE = 1e-3  # Of a number of the state, for its derivative. It must show through that rounding.
_LEAST_SLOPE = 1e-2  # Of the steepest. What the observation shows less of stays as it is.
_MOST_NUMBERS = 32
Step = Callable[[Callable[[Any], None]], tuple[Any, View]]
"""Copies the environment before the latest step, lets a function change the copy, and steps it."""


def has_drifted(simulated: Any, real: Any) -> bool:
    """Whether two observations match, but no longer closely."""
    ours, theirs = numbers_in(simulated), numbers_in(real)
    if len(ours) != len(theirs) or not are_near(ours, theirs).all():
        return False
    return bool((abs(ours - theirs) > _DRIFT * (1 + abs(theirs))).any())


def realigned(step: Step, agent: int, real: Any) -> tuple[Any, View] | None:
    """The result of the step from a state that gives the `real` observation more nearly. None if none is found.

    It makes one Gauss-Newton step in those float attributes of the innermost environment that the step changes.
    """
    before: dict[str, Array] = {}
    after, view = step(lambda env: before.update(_floats(env)))
    later = _floats(after)
    changed = {name: old for name, old in before.items() if not np.array_equal(old, later.get(name, old))}
    numbers = np.concatenate([np.zeros(0), *map(np.ravel, changed.values())])
    if not 0 < len(numbers) <= _MOST_NUMBERS:
        return None

    def step_with(change: Array) -> tuple[tuple[Any, View], Array]:
        result = step(lambda env: _put(env, changed, numbers + change))
        return result, numbers_in(result[1].observations[agent])

    start, target, nudges = numbers_in(view.observations[agent]), numbers_in(real), _NUDGE * (1 + abs(numbers))
    moved = [step_with(nudge)[1] for nudge in np.diag(nudges)]
    if any(len(each) != len(target) for each in moved):
        return None
    slopes = (np.array(moved) - start).T / nudges
    result, reached = step_with(np.linalg.lstsq(slopes, target - start, _LEAST_SLOPE)[0])
    is_nearer = len(reached) == len(target) and abs(reached - target).max() < abs(start - target).max()
    return result if is_nearer else None


def _floats(env: Any) -> dict[str, Array]:
    """The attributes that are floats, or arrays, lists or tuples of them."""
    found = {}
    for name, value in getattr(env.unwrapped, "__dict__", {}).items():
        parts = value if type(value) in (list, tuple) else [value]
        if all(isinstance(part, float | np.floating) for part in parts) or (
            type(value) is np.ndarray and value.dtype.kind == "f" and value.flags.writeable
        ):
            found[name] = np.array(value, float)
    return found


def _put(env: Any, shapes: dict[str, Array], numbers: Array) -> None:
    """Give these attributes the numbers in turn. An array is changed in place, since it may be a view."""
    attributes = vars(env.unwrapped)
    ends = np.cumsum([each.size for each in shapes.values()])
    for (name, like), part in zip(shapes.items(), np.split(numbers, ends[:-1]), strict=True):
        if isinstance(old := attributes[name], np.ndarray):
            old[...] = part.reshape(like.shape)
        else:
            attributes[name] = type(old)(part.reshape(like.shape).tolist())
