"""RockSample (Smith and Simmons 2004), as an ordinary class for `cp.jit` and as hand-written kernels.

A rover samples the good rocks, and leaves by the east edge.
It knows where the rocks are, but not which are good. Its sensor errs more the farther away a rock is.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

import coplayer as cp
from coplayer.compiled import CompiledGame, below, uniform

NORTH, SOUTH, EAST, WEST, SAMPLE, FIRST_CHECK = range(6)
NOTHING, GOOD, BAD = range(3)
X, Y, FIRST_ROCK = range(3)  # The fields of a state.
SIZE, PENALTY, FIRST_PLACE = range(3)  # The constants.
HALF_EFFICIENCY_DISTANCE = 20
STANDARD_PLACES = {(7, 8): [(2, 0), (0, 1), (3, 1), (6, 3), (2, 4), (3, 4), (5, 5), (1, 6)]}


def rock_places(size, rocks, seed):
    cells = np.random.default_rng(seed).choice(size * size, rocks, replace=False)
    return STANDARD_PLACES.get((size, rocks)) or [divmod(cell, size) for cell in cells.tolist()]


class Rover(NamedTuple):
    x: int
    y: int
    is_good: np.ndarray  # [rock]


class OrdinaryRockSample(cp.Game):
    """`penalty` is the cost of driving into a wall, or of sampling where there is no rock."""

    observation_sizes = (3,)
    discount = 0.95

    def __init__(self, size=7, rocks=8, penalty=0, seed=0):
        self.size = size
        self.penalty = penalty
        self.places = rock_places(size, rocks, seed)
        self.action_counts = (FIRST_CHECK + rocks,)

    def initial(self, rng):
        return Rover(0, self.size // 2, rng.random(len(self.places)) < 0.5), [NOTHING]

    def step(self, rover, actions, rng):
        action = actions[0]
        if action >= FIRST_CHECK:
            return rover, [self._reading(rover, action - FIRST_CHECK, rng)], [0.0], [False]
        if action == SAMPLE:
            if (rover.x, rover.y) not in self.places:
                return rover, [NOTHING], [-self.penalty], [False]
            rock = self.places.index((rover.x, rover.y))
            is_good = rover.is_good.copy()
            is_good[rock] = False
            return rover._replace(is_good=is_good), [NOTHING], [10 if rover.is_good[rock] else -10], [False]
        x = rover.x + (action == EAST) - (action == WEST)
        y = rover.y + (action == NORTH) - (action == SOUTH)
        if x == self.size:
            return rover, [NOTHING], [10], [True]
        if x >= 0 and 0 <= y < self.size:
            return rover._replace(x=x, y=y), [NOTHING], [0.0], [False]
        return rover, [NOTHING], [-self.penalty], [False]

    def _reading(self, rover, rock, rng):
        distance = math.dist(self.places[rock], (rover.x, rover.y))
        is_right = rng.random() < (1 + 2 ** (-distance / HALF_EFFICIENCY_DISTANCE)) / 2
        return GOOD if is_right == rover.is_good[rock] else BAD


@numba.njit
def initial(constants, state, stream, observations):
    state[X], state[Y] = 0, constants[SIZE] // 2
    for field in range(FIRST_ROCK, len(state)):
        state[field] = below(stream, 2)
    observations[0, 0] = NOTHING


@numba.njit
def step(constants, state, actions, stream, observations, rewards, done):
    action, size = actions[0], constants[SIZE]
    observations[0, 0] = NOTHING
    if action >= FIRST_CHECK:
        rock = action - FIRST_CHECK
        across, up = constants[FIRST_PLACE + 2 * rock] - state[X], constants[FIRST_PLACE + 2 * rock + 1] - state[Y]
        efficiency = 2 ** (-np.sqrt(across**2 + up**2) / HALF_EFFICIENCY_DISTANCE)
        is_right = uniform(stream) < (1 + efficiency) / 2
        observations[0, 0] = GOOD if is_right == (state[FIRST_ROCK + rock] == 1) else BAD
    elif action == SAMPLE:
        rewards[0] = -constants[PENALTY]
        for rock in range(len(state) - FIRST_ROCK):
            if constants[FIRST_PLACE + 2 * rock] == state[X] and constants[FIRST_PLACE + 2 * rock + 1] == state[Y]:
                rewards[0] = 10 if state[FIRST_ROCK + rock] else -10
                state[FIRST_ROCK + rock] = 0
    else:
        x, y = state[X] + (action == EAST) - (action == WEST), state[Y] + (action == NORTH) - (action == SOUTH)
        if x == size:
            rewards[0], done[0] = 10, True
        elif x >= 0 and 0 <= y < size:
            state[X], state[Y] = x, y
        else:
            rewards[0] = -constants[PENALTY]


class RockSample(CompiledGame):
    """The same game as `OrdinaryRockSample`."""

    initial_kernel = initial
    step_kernel = step
    discount = 0.95

    def __init__(self, size=7, rocks=8, penalty=0, seed=0):
        places = rock_places(size, rocks, seed)
        super().__init__(
            action_counts=[FIRST_CHECK + rocks],
            state_sizes=[size, size, *[2] * rocks],
            observation_sizes=[3],
            constants=np.array([size, penalty, *np.ravel(places)], float),
        )


if __name__ == "__main__":
    result = cp.evaluate(cp.jit(OrdinaryRockSample(4, 4)), episodes=5, seconds=0.01)
    print(f"Undiscounted return: {result.mean_return:.1f}")
