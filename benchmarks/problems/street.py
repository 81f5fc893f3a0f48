"""The crowd's robot in a model of real people, who enter and leave, stand still, and change course.

Its numbers were fitted to the scenes zara01 and eth. The street runs along x.
"""

import math
from typing import NamedTuple

import numpy as np

import coplayer as cp
from coplayer.worlds.crowd import rules
from coplayer.worlds.crowd.policies import Careful

STEADY = 0
# For each manner of walking: how likely it is, and the deviations of a step's change of stride and of a recorded place.
MANNERS = np.array([(0.45, 0.025, 0.012), (0.4, 0.065, 0.012), (0.15, 0.1, 0.08)])
CHANGE_OF_MANNER = 0.04
FIRST_STRIDE = 0.4, 0.2  # Deviations along the street and across it, in metres a step.
KEPT_STRIDE = 0.992, 0.88
STANDING_STRIDE, STANDING_KEPT, STANDING_NOISE = 0.04, 0.5, 0.004
LEAVING, DROPOUT = 0.003, 0.02
NOWHERE = np.nan


class People(NamedTuple):
    robot_y: float
    robot_speed: float
    positions: np.ndarray  # [row, axis]: NOWHERE in a row that nobody has.
    strides: np.ndarray
    manners: np.ndarray


class Street(cp.Game):
    """Each person has a row. Nobody enters in the model: the belief starts a row anew when a reading appears in it."""

    action_counts, max_steps, discount = (3,), 50, 0.98
    factored_fields = ("positions", "strides", "manners")

    def __init__(self, rows, sensor_noise):
        self.rows = rows
        self.deviations = np.hypot(MANNERS[:, 2], sensor_noise)

    def initial(self, rng):
        places = rng.uniform(-6, 6, (self.rows, 2))
        places[rng.random(self.rows) < 0.7] = NOWHERE
        people = self._people_around(places, rng)
        return people, [self._sight(people, rng)]

    def initial_given(self, agent, observation, rng):
        return self._people_around(observation[2], rng), [observation]

    def step(self, people, actions, rng):
        positions, strides, manners = people.positions.copy(), people.strides.copy(), people.manners.copy()
        for row in range(self.rows):
            if math.isnan(positions[row, 0]):
                continue
            chance = rng.random()
            if chance < CHANGE_OF_MANNER:
                manners[row] = rng.choice(len(MANNERS), p=MANNERS[:, 0])
            stands = manners[row] == STEADY and strides[row, 0] ** 2 + strides[row, 1] ** 2 < STANDING_STRIDE**2
            for axis in range(2):
                strides[row, axis] *= STANDING_KEPT if stands else KEPT_STRIDE[axis]
                strides[row, axis] += rng.normal(0, STANDING_NOISE if stands else MANNERS[manners[row], 1])
                positions[row, axis] += NOWHERE if chance > 1 - LEAVING else strides[row, axis]
        speed = rules.speed_after(people.robot_speed, actions[0])
        people = People(people.robot_y + rules.STEP_SECONDS * speed, speed, positions, strides, manners)
        has_collided, has_arrived = self.has_failed(people, 0), people.robot_y >= rules.END_Y
        reward = (rules.COLLISION_REWARD if has_collided else rules.ARRIVAL_REWARD * has_arrived) - rules.STEP_COST
        return people, [self._sight(people, rng)], [reward], [has_collided or has_arrived]

    def observation_log_likelihood(self, people, actions, agent, observation):
        terms = np.zeros(self.rows)
        for row in range(self.rows):
            x, y = observation[2][row]
            if math.isnan(people.positions[row, 0]):
                terms[row] = 0.0 if math.isnan(x) else -math.inf
            elif math.isnan(x):
                terms[row] = math.log(DROPOUT)
            else:
                variance = self.deviations[people.manners[row]] ** 2
                squares = (x - people.positions[row, 0]) ** 2 + (y - people.positions[row, 1]) ** 2
                terms[row] = -squares / (2 * variance) - math.log(2 * math.pi * variance / (1 - DROPOUT))
        return terms

    def has_failed(self, people, agent):
        return rules.collides(people.robot_y, people.robot_speed, people.positions)

    def _people_around(self, places, rng):
        positions, strides, manners = np.zeros((self.rows, 2)), np.zeros((self.rows, 2)), np.zeros(self.rows, np.int8)
        for row in range(self.rows):
            manners[row] = rng.choice(len(MANNERS), p=MANNERS[:, 0])
            for axis in range(2):
                positions[row, axis] = places[row][axis] + rng.normal(0, self.deviations[manners[row]])
                strides[row, axis] = rng.normal(0, FIRST_STRIDE[axis])
        return People(rules.START_Y, 0.0, positions, strides, manners)

    def _sight(self, people, rng):
        readings = np.full((self.rows, 2), NOWHERE)
        for row in range(self.rows):
            if not math.isnan(people.positions[row, 0]) and rng.random() > DROPOUT:
                for axis in range(2):
                    readings[row, axis] = rng.normal(people.positions[row, axis], self.deviations[people.manners[row]])
        return rules.Sight(people.robot_y, people.robot_speed, readings)


class CarefulInStreet(Careful):
    game_class = Street


def street_planner(rows, sensor_noise, **settings):
    return cp.Planner(cp.jit(Street(rows, sensor_noise)), search_policy=cp.jit(CarefulInStreet()), **settings)
