"""The crowd's part of a frame: the scene, the robot's readings, and the forecast paths."""

from typing import Any, TypeGuard

import numpy as np

from coplayer.contracts.game import Game
from coplayer.planner.planner import Planner
from coplayer.worlds.crowd.rules import COLLISION_DISTANCE, END_Y, GOALS, ROBOT, START_Y, STEP_SECONDS, Crowd, Scene

_FORECAST_STEPS = 8
_MOST_PATHS, _LEAST_FUTURES = 100, 3  # In a frame, over all pedestrians. More would make the page large.

SCENERY = {
    "goals": GOALS,
    "lane": (START_Y, END_Y),
    "reach": COLLISION_DISTANCE,
    "forecastSeconds": _FORECAST_STEPS * STEP_SECONDS,
}


def is_crowd(game: Game) -> TypeGuard[Crowd]:
    return isinstance(game, Crowd) and type(game).draw is Crowd.draw


def scene_of(game: Crowd, scene: Scene) -> dict[str, Any]:
    return {
        "robotY": round(scene.robot_y, 2),
        "speed": scene.robot_speed,
        "hasCollided": bool(game.has_failed(scene, ROBOT)),
        "people": rounded(scene.positions),
    }


def forecast_of(game: Crowd, planner: Planner) -> dict[str, Any]:
    """Each pedestrian's path in some futures, and where the robot is at the end of each."""
    futures = planner.forecast(_FORECAST_STEPS, max(_LEAST_FUTURES, _MOST_PATHS // game.pedestrians))
    paths = (path for future in futures for path in np.stack([scene.positions for scene in future], axis=1))
    return {"paths": list(map(rounded, paths)), "robotYs": [round(each[-1].robot_y, 2) for each in futures]}


def rounded(points: Any) -> list[list[float]]:
    """The points, rounded to centimetres. One that is NaN becomes empty, since JSON has no such number."""
    return [[] if np.isnan(point).any() else point.tolist() for point in np.round(points, 2)]
