"""The crowd's rules. The setting follows Bai et al., "Intention-aware online POMDP planning" (2015)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coplayer.contracts.game import Game
from coplayer.support.checks import real_number, whole_number

ROBOT = 0
BRAKE, HOLD, ACCELERATE = range(3)
STEP_SECONDS = 0.4
START_Y, END_Y = -5.0, 5.0
SPEED_CHANGE, TOP_SPEED = 0.75, 1.5
COLLISION_DISTANCE = 0.7
GOALS = {"south-west": (-20, -9), "south-east": (20, -9), "north-west": (-20, 11), "north-east": (20, 11)}
GOAL_PLACES = np.array(list(GOALS.values()), float)
LOW_CORNER, HIGH_CORNER = (-6.0, -2.5), (6.0, 5.0)  # Of the area in which pedestrians start.
SLOWEST, FASTEST = 0.6, 1.4
STEP_NOISE, SENSOR_NOISE = 0.06, 0.15
STEP_COST, ARRIVAL_REWARD = 1.0, 20.0

_MOST_PEDESTRIANS = 200
_MOST_REDRAWS = 20  # Of a first position. A reading far outside the starting area is then taken at its word.
_COLUMNS, _ROWS, _CELL_WIDTH, _CELL_HEIGHT = 57, 25, 0.25, 0.5  # Of the drawing, which is centred on the origin.

Points = NDArray[np.float64]  # [pedestrian, axis], in metres.


class Scene(NamedTuple):
    """The state. Row i of an array belongs to agent i + 1."""

    robot_y: float
    robot_speed: float
    positions: Points
    speeds: NDArray[np.float64]


class Sight(NamedTuple):
    """What the robot sees. A pedestrian's reading may be NaN, if none came."""

    robot_y: float
    robot_speed: float
    readings: Points


class Crowd(Game):
    """The robot, agent 0, drives along x = 0. A pedestrian sees nothing, and its action is the goal to walk towards.

    Args:
        pedestrians: How many there are.
        pace: Multiplies their speeds.
        sensor_noise: The standard deviation of a reading on each axis, in metres.
        collision_reward: What a collision pays.
        max_steps: The step limit.
    """

    discount = 0.98
    factored_fields = ("positions", "speeds")

    def __init__(
        self,
        *,
        pedestrians: int = 8,
        pace: float = 1.0,
        sensor_noise: float = SENSOR_NOISE,
        collision_reward: float = -200.0,
        max_steps: int = 50,
    ) -> None:
        self.pedestrians = whole_number("pedestrians", pedestrians, 1, _MOST_PEDESTRIANS)
        self.pace = real_number("pace", pace, 0, 10)
        self.sensor_noise = real_number("sensor_noise", sensor_noise, 0.01, 10)
        self.collision_reward = real_number("collision_reward", collision_reward, -1e6, 1e6)
        self.max_steps = whole_number("max_steps", max_steps, 1)
        self.action_counts = (3, *[len(GOALS)] * self.pedestrians)
        self.factor_agents = range(1, 1 + self.pedestrians)

    def initial(self, rng: np.random.Generator) -> tuple[Scene, Sequence[Any]]:
        positions = np.empty((self.pedestrians, 2))
        for row in range(self.pedestrians):
            for axis in range(2):
                positions[row, axis] = rng.uniform(LOW_CORNER[axis], HIGH_CORNER[axis])
        scene = self._first_scene(positions, rng)
        return scene, self.first_observations(scene, rng)

    def initial_given(self, agent: int, observation: Any, rng: np.random.Generator) -> tuple[Scene, Sequence[Any]]:
        """Start each pedestrian around its reading."""
        if agent != ROBOT:
            return self.initial(rng)
        robot_y, robot_speed, readings = observation
        positions = np.empty((self.pedestrians, 2))
        for row in range(self.pedestrians):
            for axis in range(2):
                positions[row, axis] = self._start_near(readings[row][axis], axis, rng)
        return self._first_scene(positions, rng), self._views(Sight(robot_y, robot_speed, readings))

    def first_observations(self, state: Scene, rng: np.random.Generator) -> Sequence[Any]:
        readings = state.positions + rng.normal(0, self.sensor_noise, (self.pedestrians, 2))
        return self._views(Sight(state.robot_y, state.robot_speed, readings))

    def step(
        self, state: Scene, actions: Sequence[int], rng: np.random.Generator
    ) -> tuple[Scene, Sequence[Any], Sequence[float], Sequence[bool]]:
        robot_speed = speed_after(state.robot_speed, actions[ROBOT])
        positions = rng.normal(0, STEP_NOISE, (self.pedestrians, 2))
        for row in range(self.pedestrians):
            x, y = state.positions[row]
            goal_x, goal_y = GOAL_PLACES[actions[row + 1]]
            distance = math.sqrt((goal_x - x) ** 2 + (goal_y - y) ** 2)
            share = STEP_SECONDS * state.speeds[row] / distance
            positions[row, 0] += x + share * (goal_x - x)
            positions[row, 1] += y + share * (goal_y - y)
        scene = Scene(state.robot_y + STEP_SECONDS * robot_speed, robot_speed, positions, state.speeds)
        has_collided = self.has_failed(scene, ROBOT)
        has_arrived = scene.robot_y >= END_Y
        reward = (self.collision_reward if has_collided else ARRIVAL_REWARD * has_arrived) - STEP_COST
        rewards = [reward] + [0.0] * self.pedestrians
        return scene, self.first_observations(scene, rng), rewards, [has_collided or has_arrived] * len(rewards)

    def observation_log_likelihood(self, state: Scene, actions: Any, agent: int, observation: Any) -> Any:
        """One term for each pedestrian. It is 0 for a reading that did not come."""
        terms = np.zeros(self.pedestrians)
        if agent != ROBOT:
            return terms
        variance = self.sensor_noise**2
        for row in range(self.pedestrians):
            x, y = observation[2][row]
            squares = (x - state.positions[row, 0]) ** 2 + (y - state.positions[row, 1]) ** 2
            if not math.isnan(squares):
                terms[row] = -squares / (2 * variance) - math.log(2 * math.pi * variance)
        return terms

    def has_failed(self, state: Scene, agent: int) -> bool:
        """Whether it is the robot, and has ended a step near a pedestrian while moving."""
        is_near = False
        for x, y in state.positions:
            is_near |= x**2 + (y - state.robot_y) ** 2 < COLLISION_DISTANCE**2
        return bool(is_near and agent == ROBOT and state.robot_speed > 0)

    def draw(self, state: Scene) -> str:
        cells = [[" "] * _COLUMNS for _ in range(_ROWS)]
        lane = [((0.0, y), ":") for y in np.arange(START_Y, END_Y + _CELL_HEIGHT, _CELL_HEIGHT)]
        people = [(place, str(agent) if agent < 10 else "o") for agent, place in enumerate(state.positions, 1)]
        for (x, y), mark in [*lane, *people, ((0.0, state.robot_y), "X" if self.has_failed(state, ROBOT) else "R")]:
            row, column = _ROWS // 2 - round(y / _CELL_HEIGHT), _COLUMNS // 2 + round(x / _CELL_WIDTH)
            if 0 <= row < _ROWS and 0 <= column < _COLUMNS:
                cells[row][column] = mark
        lines = ["".join(row).rstrip() for row in cells]
        return "\n".join([*lines, f"The robot R is at y = {state.robot_y:z.1f} m, at {state.robot_speed:g} m/s."])

    def _first_scene(self, positions: Points, rng: np.random.Generator) -> Scene:
        return Scene(START_Y, 0.0, positions, self.pace * rng.uniform(SLOWEST, FASTEST, self.pedestrians))

    def _start_near(self, reading: float, axis: int, rng: np.random.Generator) -> float:
        """Draw a first coordinate from the Gaussian around its reading, truncated to the starting area."""
        if math.isnan(reading):
            return rng.uniform(LOW_CORNER[axis], HIGH_CORNER[axis])
        for _ in range(_MOST_REDRAWS):
            place = rng.normal(reading, self.sensor_noise)
            if LOW_CORNER[axis] <= place <= HIGH_CORNER[axis]:
                return place
        return rng.normal(reading, self.sensor_noise)

    def _views(self, sight: Sight) -> Sequence[Any]:
        return (sight, *[0] * self.pedestrians)


def speed_after(speed: float, action: int) -> float:
    """The robot's speed in a step with this action."""
    return min(TOP_SPEED, max(0.0, speed + SPEED_CHANGE * (action - HOLD)))
