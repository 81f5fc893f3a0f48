"""Which of its own policies an agent uses against each type."""

import contextlib
import dataclasses
import math
import multiprocessing
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from coplayer.contracts.inspection.policy_traits import all_compiled
from coplayer.contracts.settings import DEFAULT_PAYOFF_EPISODES, PLANNING_METHODS, RANDOM_POLICY, Settings
from coplayer.native.compiler import Array
from coplayer.objects.parallel import Progress, checked_workers
from coplayer.population.cells import Cells
from coplayer.population.estimate import ENOUGH_EPISODES, Estimate, estimate
from coplayer.population.payoffs import Payoffs, choice_probabilities
from coplayer.population.population import Population, population_that_has, roster_of, snapshot_of
from coplayer.population.types import JointType
from coplayer.support.checks import one_of
from coplayer.support.progress import progress_bar

MOST_SEARCH_POLICIES = 256
"""With this limit, the meta-policy and the cost of a step grow only in proportion to the number of types."""

_MOST_COMPILED_CELLS = 2500  # That each get the usual episodes unasked. These take minutes, and more would take hours.
_QUIET_SECONDS = 1.0  # A shorter wait needs no progress bar.
_Settings = TypeVar("_Settings", bound=Settings)


class SearchPolicies(NamedTuple):
    names: list[str]  # Of the own policies. No name means one uniform random policy.
    meta_policy: Array  # [policy, type]
    gaps: Array  # [policy, type]: how far each is expected to be behind the best against that type.
    is_whole: bool = True  # Whether every pairing that matters has played whole episodes.
    seconds: float = 0.0  # That the payoffs took of the time which they share with preparation.


class BestResponses(NamedTuple):
    names: list[str]  # Of the own policies.
    gaps: Array  # [policy, type]: how far each is behind the best against that type.
    trust: float = 1.0  # The rest of the choice is uniform.

    def against(self, shares: Array) -> Array:
        """[policy]: the chance of choosing each, when these shares of the others are of each type.

        It is the policy that is least behind on average. Ties are shared equally.
        """
        mean_gaps = self.gaps @ shares
        best = choice_probabilities(mean_gaps - mean_gaps.min(), 0, "greedy", 0)
        return self.trust * best + (1 - self.trust) / len(best)


def with_search_policy(population: Population, agent: int, settings: _Settings) -> tuple[Population, _Settings]:
    """A population that has the search policy, and settings that name it."""
    if isinstance(settings.search_policy, str | None):
        return population_that_has(population, settings.search_policy), settings
    population = snapshot_of(population)
    name = "search_policy"
    while name in population.policies:
        name += "_"
    population.add(name, settings.search_policy, agents=[agent])
    return population, dataclasses.replace(settings, search_policy=name)


def search_policies(
    population: Population,
    agent: int,
    settings: Settings,
    workers: int | None = None,
    progress: Progress | None = None,
) -> SearchPolicies:
    """Choose the search policies and their meta-policy. Payoffs are estimated only if the answer depends on them."""
    roster = roster_of(population)
    types = roster.types(agent)
    names = roster.own_names(agent)
    if settings.search_policy is not None:
        chosen = one_of("search policy", settings.search_policy, [*names, RANDOM_POLICY])
        names = [chosen] if chosen in names else []
    if not settings.uses_own_policies or not (roster.has_search_policies or settings.search_policy):
        names = []
    names = _limited(names, types)
    count = max(1, len(names))
    if count == 1 or settings.meta_policy == "uniform":
        return SearchPolicies(names, np.full((count, len(types)), 1 / count), np.zeros((count, len(types))))
    payoffs = payoffs_for(population, agent, settings, workers, progress, names)
    meta_policy = payoffs.meta_policy(settings.meta_policy, settings.chosen_temperature)
    if isinstance(payoffs, Payoffs):
        return SearchPolicies(names, meta_policy, payoffs.mean_returns.max(axis=0) - payoffs.mean_returns)
    # With counted work, the clock must stay out of all that follows, unless the simulator is too slow for that anyway.
    seconds = payoffs.seconds if settings.simulations is None or payoffs.is_slow else 0.0
    return SearchPolicies(names, meta_policy, payoffs.expected_gaps, payoffs.is_whole, seconds)


def _limited(names: list[str], types: Sequence[JointType]) -> list[str]:
    """Keep MOST_SEARCH_POLICIES of them: first those that were added only for the search, then an even spread."""
    in_types = {name for joint in types if joint.probability for name in joint.names}
    kept: set[str] = set()
    for group in ([name for name in names if name not in in_types], [name for name in names if name in in_types]):
        count = min(len(group), MOST_SEARCH_POLICIES - len(kept))
        kept.update(group[place] for place in np.linspace(0, len(group) - 1, count).round().astype(int))
    return [name for name in names if name in kept]


def best_responses(
    population: Population, agent: int, settings: Settings, workers: int | None, progress: Progress | None
) -> BestResponses:
    """Rank the own policies against each type. It warns of a thin table, since this is a yardstick for others."""
    payoffs = payoffs_for(population, agent, settings, workers, progress)
    names = roster_of(population).own_names(agent)
    if isinstance(payoffs, Payoffs):
        return BestResponses(names, payoffs.mean_returns.max(axis=0) - payoffs.mean_returns)
    is_enough = payoffs.is_settled or payoffs.sample.episodes.min() >= ENOUGH_EPISODES
    if not (payoffs.is_whole and is_enough):
        cause = "there was time for too few episodes of each pairing"
        warnings.warn(f"best-response may miss the best policy: {cause}. Give payoff_episodes.", stacklevel=4)
    return BestResponses(names, payoffs.gaps, payoffs.trust)


def payoffs_for(
    population: Population,
    agent: int,
    settings: Settings,
    workers: int | None,
    progress: Progress | None,
    own_names: Sequence[str] | None = None,
) -> Payoffs | Estimate:
    """The payoffs of these own policies, or of all: from the episodes that the settings ask for, or that fit."""
    cells = roster_of(population).cells(agent, own_names)
    with contextlib.nullcontext(progress) if progress else _bar_after_a_moment() as report:
        if settings.payoff_episodes is None and not _affords_usual_episodes(cells):
            return estimate(cells, report, counts=_is_repeatable(settings))
        episodes = int(settings.payoff_episodes or DEFAULT_PAYOFF_EPISODES)
        return cells.payoffs(episodes, None, checked_workers(workers), report)


def _affords_usual_episodes(cells: Cells) -> bool:
    missing = math.prod(cells.shape) - sum(1 for _ in cells.scored(DEFAULT_PAYOFF_EPISODES))
    is_compiled = all_compiled(cells.game, (model.policy for model in cells.models.values()))
    return missing <= (_MOST_COMPILED_CELLS if is_compiled else 0)


def _is_repeatable(settings: Settings) -> bool:
    """Whether the seed is to fix the result, as it does wherever no search runs against the clock."""
    return settings.simulations is not None or settings.method not in PLANNING_METHODS


@contextlib.contextmanager
def _bar_after_a_moment() -> Iterator[Progress]:
    """Yield a reporter that shows a progress bar once a moment has passed since its first report."""
    first_report: float | None = None
    is_worker = multiprocessing.parent_process() is not None  # Workers' bars would clash.

    def report(done: int, total: int) -> None:
        nonlocal first_report
        if first_report is None:
            first_report = time.perf_counter()
        if time.perf_counter() - first_report > _QUIET_SECONDS and not is_worker:
            show(done, total)

    with progress_bar("Payoffs") as show:
        yield report
