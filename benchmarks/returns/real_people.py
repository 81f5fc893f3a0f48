"""Forecasts of real pedestrians, and crossing among their recordings, beside methods of constant velocity.

The planner's model is `benchmarks/problems/street.py`. zara02 and hotel had no part in fitting it. Budgets are in CPU
time, and a stopped run goes on where it was.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import interval, print_heading, print_row
from benchmarks.problems.recorded_people import SCENES, in_rows, paths, windows
from benchmarks.problems.street import Street, street_planner
from benchmarks.returns.crowd import SECONDS, TITLES, outcome_cells, reactive_rule
from coplayer.worlds.crowd import rules

ROWS = 28  # One more than are ever in view.
SHOWN, ASKED = 8, 12  # Steps of a path.
FUTURES = 200
ASIDE = np.array([100.0, 0.0])  # Forecast people are moved so far, that no collision ends a future.
LEVEL = 0.9
LEAST_IN_VIEW = 3  # At the start of a crossing.


@functools.cache
def forecaster() -> cp.Planner:
    return street_planner(ROWS, 0.0, simulations=1, particles=2000, preparation=0)


@functools.cache
def sampled_windows(scene: str, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(windows(scene, SHOWN + ASKED))


def forecast_errors(scene: str, seed: int, batch: int) -> dict[str, list[float]]:
    """The figures of ROWS windows, which one planner follows side by side.

    The point forecast is the futures' median, and the region is the disc around it that holds LEVEL of them.
    """
    true_paths = sampled_windows(scene, seed)[batch * ROWS :][:ROWS].swapaxes(0, 1) + ASIDE  # [step, row, axis]
    shown, truth = true_paths[:SHOWN], true_paths[SHOWN:]
    planner = forecaster()
    planner.reset(rules.Sight(rules.START_Y, 0.0, shown[0]), seed=seed + batch)
    for readings in shown[1:]:
        planner.update(rules.BRAKE, rules.Sight(rules.START_Y, 0.0, readings))
    futures = np.array([[people.positions for people in future] for future in planner.forecast(ASKED, FUTURES)])
    centres = np.nanmedian(futures, axis=0)
    radii = np.nanquantile(np.linalg.norm(futures - centres, axis=-1), LEVEL, axis=0)
    ours = np.linalg.norm(centres - truth, axis=-1)
    straight = shown[-1] + np.arange(1, ASKED + 1)[:, None, None] * (shown[-1] - shown[-2])
    theirs = np.linalg.norm(straight - truth, axis=-1)
    figures = {"ade": ours.mean(0), "fde": ours[-1], "straight_ade": theirs.mean(0), "straight_fde": theirs[-1]}
    return {name: values.tolist() for name, values in (figures | {"held": (ours <= radii).mean(0)}).items()}


def print_forecasts(scenes: dict[str, str], most_windows: int, seed: int) -> None:
    columns = "Scene", "Paths", "ADE, m", "At constant velocity", "FDE, m", "At constant velocity"
    print_heading(f"Forecasts of {ASKED} steps from {SHOWN}", *columns, f"Held by the {LEVEL:.0%} regions")
    for title, scene in scenes.items():
        count = min(most_windows, len(sampled_windows(scene, seed))) // ROWS
        batches = [kept(forecast_errors, scene, seed, batch) for batch in range(count)]
        figures = {name: np.ravel([batch[name] for batch in batches]) for name in batches[0]}
        errors = (interval(figures[name]) for name in ("ade", "straight_ade", "fde", "straight_fde"))
        print_row(title, count * ROWS, *errors, interval(figures["held"]))


class Reactive:
    """The reactive rule, with the methods of a planner that the crossing uses."""

    def reset(self, sight: rules.Sight, seed: int) -> None:
        self.update(rules.BRAKE, sight)

    def update(self, action: int, sight: rules.Sight) -> None:
        self.action = reactive_rule()(sight)

    def choose(self) -> int:
        return self.action


class Sampling:
    """A Kalman filter of constant velocity for each person, and the best of ten plans "brake for k steps, then go"."""

    PLANS, FUTURES, STEPS = 10, 100, 28
    MOTION = np.array([[1.0, 1.0], [0.0, 1.0]])
    ACCELERATION = 0.05  # The deviation of a step's change of stride.
    FIRST_COVARIANCE = np.diag([rules.SENSOR_NOISE, 0.4]) ** 2

    def reset(self, sight: rules.Sight, seed: int) -> None:
        self.rng = np.random.default_rng(seed)
        self.means = np.full((ROWS, 2, 2), np.nan)  # [row, place or stride, axis]
        self.covariances = np.zeros((ROWS, 2, 2))
        self.update(rules.BRAKE, sight)

    def update(self, action: int, sight: rules.Sight) -> None:
        self.sight = sight
        means = self.MOTION @ self.means
        covariances = self.MOTION @ self.covariances @ self.MOTION.T + self.ACCELERATION**2
        gains = covariances[:, :, :1] / (covariances[:, :1, :1] + rules.SENSOR_NOISE**2)
        self.means = means + gains * (sight.readings - means[:, 0])[:, None]
        self.covariances = covariances - gains * covariances[:, :1]
        is_new = np.isnan(means[:, 0, 0])
        self.means[is_new, 0], self.means[is_new, 1] = sight.readings[is_new], 0.0
        self.covariances[is_new] = self.FIRST_COVARIANCE

    def choose(self) -> int:
        is_seen = ~np.isnan(self.means[:, 0, 0])
        noise = self.rng.normal(size=(self.FUTURES, is_seen.sum(), 2, 2))
        starts = self.means[is_seen] + np.linalg.cholesky(self.covariances[is_seen]) @ noise
        changes = self.rng.normal(0, self.ACCELERATION, (self.STEPS, *starts[:, :, 1].shape))
        futures = starts[:, :, 0] + (starts[:, :, 1] + changes.cumsum(axis=0)).cumsum(axis=0)
        best = np.argmax([self._mean_return(futures, waiting) for waiting in range(self.PLANS)])
        return rules.BRAKE if best else rules.ACCELERATE

    def _mean_return(self, futures: np.ndarray, waiting: int) -> float:
        robot_y, speed, _ = self.sight
        total, is_running = 0.0, np.ones(self.FUTURES, bool)
        for step, places in enumerate(futures):
            speed = rules.speed_after(speed, rules.BRAKE if step < waiting else rules.ACCELERATE)
            robot_y += rules.STEP_SECONDS * speed
            is_near = places[..., 0] ** 2 + (places[..., 1] - robot_y) ** 2 < rules.COLLISION_DISTANCE**2
            collides = is_near.any(axis=1) & (speed > 0)
            rewards = np.where(collides, rules.COLLISION_REWARD, rules.ARRIVAL_REWARD * (robot_y >= rules.END_Y))
            total += Street.discount**step * np.mean(is_running * (rewards - rules.STEP_COST))
            is_running &= ~collides
            if robot_y >= rules.END_Y:
                break
        return total


class Planning:
    def __init__(self) -> None:
        self.planner = street_planner(ROWS, rules.SENSOR_NOISE, seconds=SECONDS, clock=time.process_time)
        self.reset, self.update = self.planner.reset, self.planner.update

    def choose(self) -> int:
        return int(self.planner.plan().action)


CONTROLLERS = {TITLES["planner"]: Planning, "Constant-velocity sampling": Sampling, TITLES["reactive"]: Reactive}


@functools.cache
def controller(name: str) -> Any:
    return CONTROLLERS[name]()


def crossing(scene: str, name: str, seed: int, number: int) -> dict[str, Any]:
    """Drive across the street from a random moment of the recording, with the crowd's rules and sensor."""
    rng, recording = np.random.default_rng([seed, number]), paths(scene)
    in_view = np.count_nonzero(~np.isnan(recording[: -Street.max_steps, :, 0]), axis=1)
    start = rng.choice(np.flatnonzero(in_view >= LEAST_IN_VIEW))
    positions = in_rows(recording[start : start + Street.max_steps + 1], ROWS)
    readings = positions + rng.normal(0, rules.SENSOR_NOISE, positions.shape)
    robot, robot_y, speed = controller(name), rules.START_Y, 0.0
    robot.reset(rules.Sight(robot_y, speed, readings[0]), seed=number)
    for step in range(1, Street.max_steps + 1):
        action = robot.choose()
        speed = rules.speed_after(speed, action)
        robot_y += rules.STEP_SECONDS * speed
        has_collided = rules.collides(robot_y, speed, positions[step])
        if has_collided or robot_y >= rules.END_Y:
            break
        robot.update(action, rules.Sight(robot_y, speed, readings[step]))
    return {"has_collided": has_collided, "steps": step}


def print_crossings(scenes: dict[str, str], count: int, seed: int) -> None:
    print_heading("Crossing among recorded people", "Scene", "Method", "Collisions", "Crossing time, s")
    for title, scene in scenes.items():
        for name in CONTROLLERS:
            episodes = [kept(crossing, scene, name, seed, number) for number in range(count)]
            print_row(title, name, *outcome_cells(episodes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with the scenes, such as biwi_hotel.txt.gz")
    parser.add_argument("--scenes", nargs="+", choices=list(SCENES), default=["zara02", "hotel"])
    parser.add_argument("--windows", type=int, default=6000, help="the most paths to forecast in each scene")
    parser.add_argument("--episodes", type=int, default=50, help="crossings of each scene")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)
    scenes = {name: str(arguments.folder / f"{SCENES[name]}.txt.gz") for name in arguments.scenes}
    if arguments.windows:
        print_forecasts(scenes, arguments.windows, arguments.seed)
    if arguments.episodes:
        print_crossings(scenes, arguments.episodes, arguments.seed)


if __name__ == "__main__":
    main()
