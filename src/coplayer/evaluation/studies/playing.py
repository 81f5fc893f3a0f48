"""What a worker does: one episode of one condition."""

import pickle
import threading
import traceback
import uuid
from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.predictions import predicted_actions
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_traits import has_continuous_actions, has_likelihood
from coplayer.errors import InputError
from coplayer.evaluation.episode import Referee, Step, span_of_rewards, totals
from coplayer.evaluation.studies.conditions import Arena, Condition
from coplayer.evaluation.studies.store import Record
from coplayer.evaluation.studies.user_code import strategy_as_json
from coplayer.native.compiler import Array
from coplayer.objects.overriding import overrides
from coplayer.objects.parallel import Progress
from coplayer.objects.parcels import opened, parcel_of
from coplayer.planner.planner import engine_of
from coplayer.population.population import roster_of
from coplayer.population.types import label
from coplayer.version import VERSION

_latest = threading.local()  # Only the latest arena and planner are kept, because each is large.


class Parcel(NamedTuple):
    """An arena on its way to the workers."""

    token: str  # New for each run, because a cluster's workers outlive it.
    content: bytes


class Job(NamedTuple):
    """One episode of one condition."""

    condition: Condition
    episode: int

    def record(self, **outcome: Any) -> Record:
        facts = {"condition": self.condition.key, "episode": self.episode, "seed": self.condition.seed}
        return (
            facts | {"agent": self.condition.agent, "settings": self.condition.settings, "coplayer": VERSION} | outcome
        )


def referee_for(arena: Arena, condition: Condition, workers: int | None, progress: Progress | None) -> Referee:
    options: dict[str, Any] = {"agent": condition.agent, "seed": condition.seed}
    options["settings"] = condition.settings_in(arena)
    return Referee(
        arena.game, arena.population, others=arena.others, workers=workers, payoff_progress=progress, **options
    )


def pack(arena: Arena) -> Parcel:
    """Pack an arena for the workers, with the payoffs that are known and no need of any file."""
    caches = [roster_of(population).payoff_cache for population in (arena.population, arena.others) if population]
    paths = [cache.path for cache in caches]
    try:
        for cache in caches:
            cache.path = None
        remedy = "Open files and connections only when they are first used."
        return Parcel(uuid.uuid4().hex, pickle.dumps((VERSION, parcel_of(arena, remedy))))
    finally:
        for cache, path in zip(caches, paths, strict=True):
            cache.path = path


def play(job: Job, token: str, content: bytes | None) -> Record | None:
    """Play a job, and return its record, also of a failure.

    None if this thread needs the parcel's `content`, and was not given it.
    """
    try:
        if getattr(_latest, "token", None) != token:
            if content is None:
                return None
            _latest.token = _latest.arena = _latest.condition = _latest.referee = None
            _latest.arena = _unpack(content)
            _latest.token = token
        if _latest.condition != job.condition:
            _latest.condition = _latest.referee = None
            _latest.referee = referee_for(_latest.arena, job.condition, 1, None)
            _latest.condition = job.condition
        return job.record(**_outcome(_latest.referee, job))
    except (Exception, SystemExit) as error:
        _latest.condition = None
        message = traceback.format_exception_only(error)[-1].strip()
        trace = traceback.format_exc(-6)
        return job.record(error=message, traceback=trace)


def _unpack(content: bytes) -> Any:
    version, parcel = pickle.loads(content)
    if version != VERSION:
        raise InputError(f"This worker has coplayer {VERSION}, and the study runs {version}. Install the same one.")
    return opened(parcel)


def _outcome(referee: Referee, job: Job) -> Record:
    distances = []
    measures_actions = job.condition.measures_actions and _has_action_distance(referee.game)
    steps: list[Step] = []
    for step in referee.play(job.episode):
        steps.append(step)
        if measures_actions and (planner := referee.prepare()):
            distances.append(_action_distance(predicted_actions(engine_of(planner)), step))
    returns, surprises = totals(steps)
    decisions = [step.decision for step in steps if step.decision]
    beliefs = [round(share, 4) for step in steps if (share := step.true_type_probability) is not None]
    return {
        "true_type": label(step.true_type),
        "return": sum(returns) / len(returns),
        "steps": len(steps),
        "reward_span": span_of_rewards(steps),
        "surprises": surprises,
        "simulations_per_step": _mean([decision.simulations for decision in decisions]),
        "search_depth": _mean([decision.depth for decision in decisions]),
        "seconds_per_step": _mean([step.seconds for step in steps]),
        "true_type_probability": beliefs,
        "action_distance": distances,
        "unknown_probability": [round(step.unknown, 4) for step in steps if step.unknown is not None],
        "meeting_returns": returns if len(returns) > 1 else [],
        "strategy": strategy_as_json(referee.strategy),
    }


def _has_action_distance(game: Game) -> bool:
    return not (has_likelihood(game) or has_continuous_actions(game) or overrides(game, Game, "legal_actions"))


def _action_distance(predicted: Array, step: Step) -> float | None:
    """The Wasserstein distance over action indices, averaged over the others that are playing."""
    distances = []
    for agent, chances in step.chances.items():
        if predicted[agent].any():
            true = np.bincount(list(chances), list(chances.values()), predicted.shape[1])
            distances.append(float(np.abs(np.cumsum(predicted[agent] - true)).sum()))
    return _mean(distances)


def _mean(values: list[Any]) -> float | None:
    return float(f"{np.mean(values):.5g}") if values else None
