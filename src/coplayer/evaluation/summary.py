"""Statistics over many episodes."""

import functools
import time
from dataclasses import dataclass, field
from typing import NamedTuple, Unpack

import numpy as np

from coplayer.contracts.game import Game
from coplayer.contracts.settings import MOST_EPISODES, MethodSettings
from coplayer.evaluation.episode import Referee, cost_of_rare_failure, span_of_rewards, totals
from coplayer.evaluation.methods import Method
from coplayer.native.compiler import Array
from coplayer.objects.parallel import Progress, checked_workers, run_jobs, warn_if_crowded
from coplayer.population.population import Population
from coplayer.support.checks import whole_number
from coplayer.support.intervals import half_width
from coplayer.support.pacing import Clock


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured.

    Returns are undiscounted. A step's time counts `plan` and the `update` or `reset` before it.
    """

    episodes: int
    mean_return: float
    ci95: float
    """Half the width of the 95% interval. It allows for a rare failure that these episodes may not show."""
    steps_per_episode: float
    simulations_per_second: float
    """The simulations over the time spent in `plan`."""
    search_depth: float
    """The mean over steps of the deepest simulation."""
    seconds_per_step: float
    p99_seconds_per_step: float
    surprises_per_step: float
    returns: tuple[float, ...] = field(repr=False)
    """Each episode's return. With one seed, all methods meet the same starts and types, so these can be paired."""
    meeting_returns: tuple[float, ...] = field(default=(), repr=False)
    """With several `meetings`, the mean return of each. An episode's return is then the mean over its meetings."""
    meeting_ci95: tuple[float, ...] = field(default=(), repr=False)
    unknown_probability: float | None = None
    """If it is robust: the mean, at an episode's last decision, of the probability that no known type fits."""


class _Record(NamedTuple):
    meeting_returns: list[float]
    surprises: int
    unknown: float | None
    reward_span: float
    steps: Array  # [step]: seconds, search seconds, simulations and depth.


def evaluate(
    game: Game,
    population: Population | None = None,
    *,
    method: Method = "default",
    agent: int = 0,
    episodes: int = 100,
    others: Population | None = None,
    seed: int = 0,
    workers: int = 1,
    progress: Progress | None = None,
    clock: Clock = time.perf_counter,
    meetings: int = 1,
    partner_changes_after: int | None = None,
    forgetting: float = 0.0,
    **settings: Unpack[MethodSettings],
) -> Evaluation:
    """Play episodes of one method, and return their statistics.

    Args:
        game: The game.
        population: The types that the method knows. By default the game's own.
        method: A planner's method, "meta-policy" or "best-response". Or a fixed policy: anything that a population
            takes, the name of one of the population's, or "random". Or `make(game, population, agent, seed)`, which
            gives any object with `reset`, `plan` and `update`. See docs/own-agent.md.
        agent: The agent that the method plays.
        episodes: How many to play.
        others: The population that the real others are drawn from. By default `population`.
        seed: Fixes the episodes. With one seed, all methods meet the same starts and types.
        workers: How many processes play. With a budget of `simulations`, the returns do not depend on it.
        progress: Called as `progress(done, total)`, in episodes.
        clock: Gives the time in seconds, for the planner's budget and for the times in the result.
        meetings: Makes each episode this many games with one partner.
        partner_changes_after: After this meeting, the partner is of another type.
        forgetting: The probability with which the planner takes the partner to be new at each meeting.
        settings: Those of `Planner`. A function that makes an agent gets the ones that it names, or all with
            `**settings`, if they differ from their defaults. Arguments fixed by `functools.partial` stay fixed.
    """
    episodes = whole_number("episodes", episodes, 1, MOST_EPISODES)
    workers = checked_workers(workers) or 1
    series = {"meetings": meetings, "partner_changes_after": partner_changes_after, "forgetting": forgetting}
    given = {**settings, "method": method, **series}
    referee = Referee(
        game, population, agent=agent, others=others, seed=seed, settings=given, workers=workers, clock=clock
    )
    return summarise(referee, episodes, workers, progress)


def summarise(referee: Referee, episodes: int, workers: int, progress: Progress | None) -> Evaluation:
    referee.prepare()  # A planner compiles once here, and not in every worker.
    if referee.races_wall_clock:
        warn_if_crowded(min(workers, episodes))
    records: list[_Record] = []
    if progress:
        progress(0, episodes)
    for record in run_jobs(functools.partial(_play, referee), range(episodes), workers):
        records.append(record)
        if progress:
            progress(len(records), episodes)

    by_meeting = np.array([record.meeting_returns for record in records]).T
    returns = by_meeting.mean(axis=0)
    repeated = by_meeting if len(by_meeting) > 1 else ()
    unknown = [record.unknown for record in records if record.unknown is not None]
    seconds, search_seconds, simulations, depths = np.concatenate([record.steps for record in records]).T
    jump = cost_of_rare_failure(referee.game, (record.reward_span for record in records))
    return Evaluation(
        episodes=episodes,
        mean_return=float(returns.mean()),
        ci95=half_width(returns, jump),
        steps_per_episode=len(seconds) / episodes,
        simulations_per_second=float(simulations.sum() / (search_seconds.sum() or 1)),
        search_depth=float(depths.mean()),
        seconds_per_step=float(seconds.mean()),
        p99_seconds_per_step=float(np.percentile(seconds, 99)),
        surprises_per_step=sum(record.surprises for record in records) / len(seconds),
        returns=tuple(returns.tolist()),
        meeting_returns=tuple(float(each.mean()) for each in repeated),
        meeting_ci95=tuple(half_width(each, jump) for each in repeated),
        unknown_probability=float(np.mean(unknown)) if unknown else None,
    )


def _play(referee: Referee, episode: int) -> _Record:
    steps = list(referee.play(episode))
    searches = [(step.decision.simulations, step.decision.depth) if step.decision else (0, 0) for step in steps]
    counts = [(step.seconds, step.search_seconds, *search) for step, search in zip(steps, searches, strict=True)]
    return _Record(*totals(steps), steps[-1].unknown, span_of_rewards(steps), np.array(counts))
