"""The crowd's population: a walker for each goal, and one search policy for the robot."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coplayer.contracts.jit.mark import marked
from coplayer.contracts.wrappers.stationary import Stationary
from coplayer.worlds.crowd.rules import (
    ACCELERATE,
    BRAKE,
    COLLISION_DISTANCE,
    GOALS,
    ROBOT,
    SPEED_CHANGE,
    STEP_SECONDS,
    Crowd,
    Points,
    Sight,
    speed_after,
)
from coplayer.worlds.scripted import Scripted

CAREFUL = "careful"
_MARGIN, _MARGIN_PER_STEP = 0.4, 0.1  # Metres beyond a collision, for the error of a predicted position.
_LEAST_POSITION_GAIN, _LEAST_STRIDE_GAIN = 0.45, 0.07


class Walker(Scripted, Stationary):
    """A pedestrian who always walks towards the goal that is its style."""

    game_class = Crowd
    styles = GOALS

    def __init__(self, game: Crowd, style: str) -> None:
        self._take_style(style)
        super().__init__([goal == style for goal in GOALS])
        self.agents = self._usual_agents = game.factor_agents


class Tracks(NamedTuple):
    """The careful robot's memory."""

    positions: Points
    strides: Points  # In one step.
    steps: int
    action: int


class Careful(Scripted):
    """A robot that goes as fast as still lets it stop clear of everyone, if they all keep their velocities.

    It follows each pedestrian with an alpha-beta filter, and knows nothing of goals.
    """

    game_class = Crowd
    styles = {CAREFUL: None}  # noqa: RUF012

    def __init__(self) -> None:
        self._take_style(CAREFUL)
        self.agents = self._usual_agents = (ROBOT,)

    def start(self, observation: Sight) -> Tracks:
        readings = np.asarray(observation[2])
        return _decided(observation, readings, np.zeros(readings.shape), 0)

    def advance(self, memory: Tracks, action: int, observation: Sight) -> Tracks:
        positions, strides = memory.positions + memory.strides, memory.strides.copy()
        count = memory.steps + 2  # Of readings. The first gains are near those of a least-squares line.
        position_gain = max(_LEAST_POSITION_GAIN, (4 * count - 2) / (count * (count + 1)))
        stride_gain = max(_LEAST_STRIDE_GAIN, 4 / (count * (count + 1)))
        for row in range(len(positions)):
            for axis in range(2):
                reading = observation[2][row][axis]
                error = reading - positions[row, axis]
                if not np.isnan(error):
                    positions[row, axis] += position_gain * error
                    strides[row, axis] += stride_gain * error
                elif not np.isnan(reading):  # The first of this pedestrian.
                    positions[row, axis] = reading
        return _decided(observation, positions, strides, memory.steps + 1)

    def probabilities(self, memory: Tracks) -> Sequence[float]:
        return [float(action == memory.action) for action in range(3)]


def _decided(sight: Sight, positions: Points, strides: Points, steps: int) -> Tracks:
    action = ACCELERATE
    while action > BRAKE and not _can_stop(sight[0], speed_after(sight[1], action), positions, strides):
        action -= 1
    return Tracks(positions, strides, steps, action)


def _can_stop(robot_y: float, speed: float, positions: Points, strides: Points) -> bool:
    """Whether the robot keeps clear if it makes one step at this speed, and then brakes."""
    is_clear, steps = True, 1
    while speed > 0:
        robot_y += STEP_SECONDS * speed
        clearance = COLLISION_DISTANCE + _MARGIN + steps * _MARGIN_PER_STEP
        for row in range(len(positions)):
            x, y = positions[row] + steps * strides[row]
            is_clear &= not x**2 + (y - robot_y) ** 2 < clearance**2
        speed -= SPEED_CHANGE
        steps += 1
    return is_clear


class CrowdPolicies:
    """Makes either kind of policy by its style, as another game's one scripted class does."""

    game_class = Crowd
    styles = (*GOALS, CAREFUL)

    def __call__(self, game: Crowd, style: str) -> Scripted:
        return marked(Careful()) if style == CAREFUL else Walker(game, style)
