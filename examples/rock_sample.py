"""RockSample (Smith and Simmons 2004), compiled. A rover samples the good rocks, and leaves by the east edge.

It knows where the rocks are, but not which are good. Its sensor errs more the farther away a rock is.
"""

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
    """`penalty` is the cost of driving into a wall, or of sampling where there is no rock."""

    initial_kernel = initial
    step_kernel = step
    discount = 0.95

    def __init__(self, size=7, rocks=8, penalty=0, seed=0):
        cells = np.random.default_rng(seed).choice(size * size, rocks, replace=False)
        places = STANDARD_PLACES.get((size, rocks)) or [divmod(cell, size) for cell in cells]
        super().__init__(
            action_counts=[FIRST_CHECK + rocks],
            state_sizes=[size, size, *[2] * rocks],
            observation_sizes=[3],
            constants=np.array([size, penalty, *np.ravel(places)], float),
        )


if __name__ == "__main__":
    result = cp.evaluate(RockSample(4, 4), episodes=5, seconds=0.01)
    print(f"Undiscounted return: {result.mean_return:.1f}")
