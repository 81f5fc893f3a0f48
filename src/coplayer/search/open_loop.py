"""Open-loop plans: each continuous action of the root begins a fixed sequence, which its simulations follow.

A new plan is the best one so far with smooth noise, and the best is shifted into the next step, as in predictive
sampling (T. Howell and others, "Predictive sampling: real-time behaviour synthesis with MuJoCo", 2022).
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from coplayer.native.compiler import Array, helper
from coplayer.native.random import normal, uniform
from coplayer.native.references import by_reference

MOST_PLANS = 1024
_LEAST_NOISE = 0.05  # Of an action's range. A plan's deviation lies evenly on a log scale from there to the whole.
_CORRELATION = 0.9  # Of the noise in one step and the next.
_CALMING_CHANCE = 0.15  # That a plan is moved towards the middle of the ranges instead. It undoes old noise.
_MIDDLE = 0.5


@by_reference
class Plans(NamedTuple):
    """Actions are held as places from 0 to 1 in their ranges."""

    tried: Array  # [edge of the root, step, number]. Empty if the search is closed-loop.
    inherited: Array  # [step, number]: the first plan of a decision.


def new_plans(steps: int, numbers: int) -> Plans:
    """Room for plans of so many steps. With 0 there are none."""
    return Plans(np.empty((MOST_PLANS * bool(steps), steps, numbers)), np.full((steps, numbers), _MIDDLE))


def inherit_best(plans: Plans, edges: Array) -> None:
    """Keep the best plan of a root that is about to be dropped."""
    if len(plans.tried) and edges["visits"].any():
        plans.inherited[:] = plans.tried[np.where(edges["visits"], edges["mean_return"], -inf).argmax()]


def shift(plans: Plans, *, is_start: bool) -> None:
    """Take in a real step, or the start of an episode."""
    plans.inherited[:-1] = plans.inherited[1:]
    plans.inherited[0 if is_start else -1 :] = _MIDDLE


@helper
def draw_plan(plans: Plans, edges: Array, stream: Array) -> None:
    """Write the plan that comes after those of these edges."""
    best, highest = plans.inherited, -inf
    for place in range(len(edges)):
        if edges[place].visits and edges[place].mean_return > highest:
            best, highest = plans.tried[place], edges[place].mean_return
    plan = plans.tried[len(edges)]
    deviation = calming = 0.0
    if len(edges) and uniform(stream) < _CALMING_CHANCE:
        calming = uniform(stream)
    elif len(edges):
        deviation = _LEAST_NOISE ** uniform(stream)
    for number in range(plan.shape[1]):
        noise = normal(stream)
        for step in range(len(plan)):
            place = best[step, number] + calming * (_MIDDLE - best[step, number]) + deviation * noise
            if step == 0:  # Reflected, since plans are told apart by their first actions.
                place = abs((place + 1) % 2 - 1)
            plan[step, number] = min(max(place, 0.0), 1.0)
            noise = _CORRELATION * noise + sqrt(1 - _CORRELATION**2) * normal(stream)


@helper
def planned_action(plans: Plans, edge: int, step: int, bounds: Array, action: Array) -> None:
    """Write that step of the edge's plan into `action`."""
    for number in range(len(action)):
        low, high = bounds[number, 0], bounds[number, 1]
        action[number] = min(high, low + (high - low) * plans.tried[edge, step, number])
