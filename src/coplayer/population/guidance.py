"""Which of its own policies an agent uses against each type."""

import dataclasses
from typing import TypeVar

import numpy as np

from coplayer.native.compiler import Array
from coplayer.population.population import Population, population_that_has, roster_of, snapshot_of
from coplayer.settings import RANDOM_POLICY, Settings
from coplayer.support.checks import one_of
from coplayer.support.parallel import Progress

_Settings = TypeVar("_Settings", bound=Settings)


def with_search_policy(population: Population, agent: int, settings: _Settings) -> tuple[Population, _Settings]:
    """A population that has the search policy, and settings that name it."""
    if isinstance(settings.search_policy, str | None):
        return population_that_has(population, settings.search_policy), settings
    population, name = snapshot_of(population), "search_policy"
    while name in population.policies:
        name += "_"
    population.add(name, settings.search_policy, agents=[agent])
    return population, dataclasses.replace(settings, search_policy=name)


def guidance(
    population: Population,
    agent: int,
    settings: Settings,
    workers: int | None = None,
    progress: Progress | None = None,
) -> tuple[list[str], Array]:
    """The own policies' names, and their probabilities [policy, type]. No names means one uniform random policy.

    Payoffs are estimated only if the answer depends on them.
    """
    roster = roster_of(population)
    type_count = len(roster.types(agent))
    names = roster.own_names(agent)
    if settings.search_policy is not None:
        chosen = one_of("search policy", settings.search_policy, [*names, RANDOM_POLICY])
        names = [chosen] if chosen in names else []
    if settings.method == "ipomcp-random" or not (roster.guides_search or settings.search_policy):
        names = []
    count = max(1, len(names))
    if count == 1 or settings.meta_policy == "uniform":
        return names, np.full((count, type_count), 1 / count)
    payoffs = population.payoffs(agent, episodes=settings.payoff_episodes, workers=workers, progress=progress)
    return names, payoffs.meta_policy(settings.meta_policy, settings.chosen_temperature)
