"""How much the belief puts on each pedestrian's true goal, after watching the built-in crowd for 8 steps.

The robot stays at rest, so that no episode ends early. The same crowds are followed in four forms of the game:

    compiled     the built-in one
    guided       the same in plain Python
    factored     as guided, but without `initial_given`
    unfactored   as factored, but without factors, for comparison. It has no target

The reference is a large particle filter for each person, which shows how much the readings can tell. It exits with 1
if a form misses the target of 0.95 on average.
"""

import argparse
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np

import coplayer as cp
from benchmarks.harness.printing import interval, print_heading, print_row
from coplayer.belief.belief import Belief
from coplayer.contracts.wrappers.stationary import Stationary
from coplayer.worlds.crowd import rules
from coplayer.worlds.crowd.rules import BRAKE, GOALS, Crowd

TARGET = 0.95
REFERENCE_PARTICLES = 20_000


class FactoredCrowd(Crowd):
    initial_given = cp.Game.initial_given


class UnfactoredCrowd(FactoredCrowd):
    factored_fields = ()

    def __init__(self, pedestrians):
        super().__init__(pedestrians=pedestrians)
        self.factor_agents = ()

    def observation_log_likelihood(self, *arguments):
        return super().observation_log_likelihood(*arguments).sum()


FORMS = {
    "compiled": lambda pedestrians: cp.make("crowd", pedestrians=pedestrians),
    "guided": Crowd,
    "factored": FactoredCrowd,
    "unfactored": UnfactoredCrowd,
}


class Recording(NamedTuple):
    goals: np.ndarray
    observations: list


def recorded(people: int, steps: int, seed: int) -> Recording:
    game, rng = Crowd(pedestrians=people), np.random.default_rng([seed, people])
    goals = rng.integers(len(GOALS), size=people)
    scene, (observation, *_) = game.initial(rng)
    observations = [observation]
    for _ in range(steps):
        scene, (observation, *_), _, _ = game.step(scene, [BRAKE, *goals], rng)
        observations.append(observation)
    return Recording(goals, observations)


def goal_probabilities(belief: Belief, people: int) -> np.ndarray:
    """The posterior [person, goal]."""
    return np.array([[belief.type_probabilities(agent)[goal] for goal in GOALS] for agent in range(1, people + 1)])


def reference_probability(readings: np.ndarray, true_goal: int, rng: np.random.Generator) -> float:
    """What a bootstrap filter of one person puts on the true goal. `readings` is [step, axis]."""
    position = rng.normal(readings[0], rules.SENSOR_NOISE, (REFERENCE_PARTICLES, 2))
    position = position[((position >= rules.LOW_CORNER) & (position <= rules.HIGH_CORNER)).all(axis=1)]
    stride = rules.STEP_SECONDS * rng.uniform(rules.SLOWEST, rules.FASTEST, (len(position), 1))
    goal = rng.integers(len(GOALS), size=len(position))
    for reading in readings[1:]:
        offset = rules.GOAL_PLACES[goal] - position
        position = rng.normal(position + stride * offset / np.linalg.norm(offset, axis=1)[:, None], rules.STEP_NOISE)
        weights = np.exp(-np.square((reading - position) / rules.SENSOR_NOISE).sum(axis=1) / 2)
        kept = np.repeat(np.arange(len(weights)), rng.multinomial(REFERENCE_PARTICLES, weights / weights.sum()))
        position, stride, goal = position[kept], stride[kept], goal[kept]
    return float(np.mean(goal == true_goal))


def reference_probabilities(recording: Recording, rng: np.random.Generator) -> list[float]:
    readings = np.array([observation.readings for observation in recording.observations])
    return [reference_probability(readings[:, person], goal, rng) for person, goal in enumerate(recording.goals)]


def summary(on_truth: np.ndarray) -> tuple[str, str]:
    """Of probabilities [episode, person]: their mean, and the share that reach the target."""
    return interval(on_truth.mean(axis=1)), f"{np.mean(on_truth >= TARGET):.2f}"


def walkers(game: Crowd) -> cp.Population:
    """A type for each goal. The built-in ones find the pedestrians by `factor_agents`, which may be empty here."""
    policies = {goal: Stationary.constant(len(GOALS), action) for action, goal in enumerate(GOALS)}
    agents = dict.fromkeys(GOALS, range(1, 1 + game.pedestrians))
    return cp.Population(game, policies, agents=agents, independent=True)


def measure(form: str, game: Crowd, recordings: list[Recording], seconds: float, seed: int) -> bool:
    """Prints the form's row, and returns whether it meets the target."""
    tracker = cp.Tracker(game, None if game.factor_agents else walkers(game), seconds=seconds, seed=seed)
    tracker.reset(recordings[0].observations[0])  # Compiling is no part of a step.
    tracker.update(BRAKE, recordings[0].observations[1])
    on_truth, durations, surprises = [], [], 0
    for goals, observations in recordings:
        for step, observation in enumerate(observations):
            started = time.perf_counter()
            if step == 0:
                tracker.reset(observation)
            else:
                tracker.update(BRAKE, observation)
            durations.append(time.perf_counter() - started)
        on_truth.append(goal_probabilities(tracker.belief, len(goals))[np.arange(len(goals)), goals])
        surprises += tracker.belief.surprises
    is_met = bool(np.mean(on_truth) >= TARGET)
    verdict = "none" if form == "unfactored" else "met" if is_met else "missed"
    print_row(game.pedestrians, form, *summary(np.array(on_truth)), surprises, f"{max(durations):.3f}", verdict)
    return verdict != "missed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=list(FORMS), default=list(FORMS))
    parser.add_argument("--people", nargs="+", type=int, default=[8, 20])
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--steps", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)  # They are counted.
    title = f"Probability of the true goal after {arguments.steps} steps, at {arguments.seconds} s a step"
    print_heading(title, "People", "Form", "Mean", f"Share at {TARGET}", "Surprises", "Longest step, s", "Target")
    rng = np.random.default_rng(arguments.seed)
    are_met = []
    for people in arguments.people:
        recordings = [recorded(people, arguments.steps, arguments.seed + index) for index in range(arguments.episodes)]
        reference = np.array([reference_probabilities(recording, rng) for recording in recordings])
        print_row(people, "reference", *summary(reference), "", "", "none")
        for form in arguments.only:
            are_met.append(
                measure(form, FORMS[form](pedestrians=people), recordings, arguments.seconds, arguments.seed)
            )
    sys.exit(not all(are_met))


if __name__ == "__main__":
    main()
