"""The crowd's population: a walker for each goal, and one search policy for the robot."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from coplayer.contracts.game import Game
from coplayer.contracts.jit.mark import marked
from coplayer.contracts.wrappers.stationary import Stationary
from coplayer.worlds.crowd.rules import (
    ACCELERATE,
    BRAKE,
    COLLISION_DISTANCE,
    GOALS,
    HOLD,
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
    counts: NDArray[np.int32]  # Of each pedestrian's readings in a row.
    action: int


class Careful(Scripted):
    """A robot that goes as fast as still lets it stop clear of everyone, if they all keep their velocities.

    It follows each pedestrian with an alpha-beta filter, forgets one that it does not see, and knows nothing of goals.
    """

    game_class: ClassVar[type[Game]] = Crowd
    styles: ClassVar[Mapping[str, None]] = {CAREFUL: None}

    def __init__(self) -> None:
        self._take_style(CAREFUL)
        self.agents = self._usual_agents = (ROBOT,)

    def start(self, observation: Sight) -> Tracks:
        count = len(observation[2])
        nothing = Tracks(np.zeros((count, 2)), np.zeros((count, 2)), np.zeros(count, np.int32), HOLD)
        return self.advance(nothing, HOLD, observation)

    def advance(self, memory: Tracks, action: int, observation: Sight) -> Tracks:
        robot_y, robot_speed, readings = observation
        positions, strides, counts = memory.positions + memory.strides, memory.strides.copy(), memory.counts.copy()
        for row in range(len(counts)):
            count = counts[row] = 0 if np.isnan(readings[row][0]) else counts[row] + 1
            if count <= 1:
                positions[row], strides[row] = readings[row], 0.0
                continue
            # The first gains are near those of a least-squares line.
            position_gain = max(_LEAST_POSITION_GAIN, (4 * count - 2) / (count * (count + 1)))
            stride_gain = max(_LEAST_STRIDE_GAIN, 4 / (count * (count + 1)))
            for axis in range(2):
                error = readings[row][axis] - positions[row, axis]
                positions[row, axis] += position_gain * error
                strides[row, axis] += stride_gain * error
        chosen = ACCELERATE
        while chosen > BRAKE and not _can_stop(robot_y, speed_after(robot_speed, chosen), positions, strides):
            chosen -= 1
        return Tracks(positions, strides, counts, chosen)

    def probabilities(self, memory: Tracks) -> Sequence[float]:
        return [float(action == memory.action) for action in range(3)]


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
