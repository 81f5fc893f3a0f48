"""Building a planner's belief and search from its settings."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from coplayer.belief.belief import Belief
from coplayer.belief.filter import ParticleFilter
from coplayer.games.base import Game, horizon
from coplayer.games.chance import is_nearly_deterministic
from coplayer.games.simulator import Simulator, is_compiled
from coplayer.native.compiler import Array
from coplayer.pacing import Clock
from coplayer.policies import compiled
from coplayer.policies.cache import HistoryCache, Model, steps_in_batches
from coplayer.policies.histories import NONE
from coplayer.policies.stationary import Stationary
from coplayer.population.guidance import guidance
from coplayer.population.population import Population
from coplayer.search.search import Search
from coplayer.search.searcher import Searcher
from coplayer.search.simulation import Rules
from coplayer.settings import Settings

# Shares of `memory_mb`. The rest is for the particles, the copy made when an array grows, and Python itself.
_CACHE_SHARE, _TREE_SHARE = 0.45, 0.1
_NODES_PER_SECOND = 2.5e6  # More than a step makes. Growing an array would take too long for a deadline.


class Parts(NamedTuple):
    simulator: Simulator
    cache: HistoryCache
    belief: Belief
    search: Search


def assemble(game: Game, population: Population, agent: int, settings: Settings, clock: Clock) -> Parts:
    """Everything is compiled here, so that no step has to."""
    own_names, meta_policy = guidance(population, agent, settings)
    models, type_policies = _models(game, population, agent, own_names, settings)
    is_python, recipe = not is_compiled(game), settings.recipe
    threads = _usable_threads(settings, is_python or not all(compiled.is_compiled(model.policy) for model in models))
    # A Python game holds one simulated state at a time.
    lanes = settings.lane_count(not is_python and any(map(steps_in_batches, models)), threads)
    seconds = math.inf if settings.simulations else settings.step_seconds
    expected_nodes = 0 if settings.simulations else int(min(seconds, 2) * _NODES_PER_SECOND / (10 if is_python else 1))
    memory = settings.memory_mb * 1e6 / threads

    uses_ucb, exploration = settings.selection_rule(bool(own_names))
    rules = Rules(
        agent=agent,
        discount=float(game.discount),
        depth_limit=horizon(game, float(settings.precision)),
        exploration=exploration,
        exploration_mix=float(settings.exploration_mix),
        uses_ucb=uses_ucb,
        lookahead=_lookahead(game, settings),
        sharpness=recipe.sharpness,
        shares_scenarios=recipe.shares_scenarios,
        most_boost=recipe.most_boost,
    )
    searchers = []
    for _ in range(threads):
        simulator = Simulator(game)
        sizes = {"lanes": lanes, "expected_nodes": expected_nodes}
        cache = HistoryCache(models, simulator.codes, len(game.action_counts), _CACHE_SHARE * memory, **sizes)
        cache.prepare(is_threaded=threads > 1)
        limits = {"byte_limit": _TREE_SHARE * memory, "is_threaded": threads > 1}
        searchers.append(Searcher(simulator, cache, rules, int(game.action_counts[agent]), **sizes, **limits))  # type: ignore[arg-type]
    has_own_networks = lanes > 0 and any(map(steps_in_batches, models[: len(meta_policy)]))
    guides = recipe.guides if has_own_networks and settings.meta_policy != "uniform" else len(meta_policy)
    search = Search(searchers, rules, meta_policy, guides, settings.caution)

    simulator, cache, types = searchers[0].simulator, searchers[0].cache, population._types(agent)
    prior = np.array([joint.probability for joint in types])
    particle_filter = ParticleFilter(simulator, cache, type_policies, prior, game._is_slow, clock)
    particle_filter.prepare()
    count = settings.particle_count(is_python, game._is_slow)
    return Parts(simulator, cache, Belief(particle_filter, types, count, seconds, settings.recovery_seconds), search)


def _models(
    game: Game, population: Population, agent: int, own_names: list[str], settings: Settings
) -> tuple[list[Model], Array]:
    """The cache's policies, own ones first, and [type, agent]: the index of each agent's, or NONE for `agent`."""
    types, action_count = population._types(agent), int(game.action_counts[agent])
    others = population._models(dict.fromkeys(name for joint in types for name in joint.names))
    if settings.model_others != "actual":
        others = {name: model._replace(greedy=settings.model_others == "greedy") for name, model in others.items()}
    own = list(population._models(own_names).values())
    own = own or [Model(Stationary.uniform(action_count), action_count, greedy=False)]
    indices = {name: len(own) + position for position, name in enumerate(others)}
    type_policies = np.array([[indices[name] for name in joint.names] for joint in types], np.int32)
    return [*own, *others.values()], np.insert(type_policies, agent, NONE, axis=1)


def _lookahead(game: Game, settings: Settings) -> int:
    """Without chance, the tree grows deep, and finds ways out where a rollout would blunder. With it, it cannot."""
    if settings.lookahead is not None:
        return int(settings.lookahead)
    return 1 if settings.method != "default" or is_nearly_deterministic(game) else settings.recipe.lookahead


def _usable_threads(settings: Settings, calls_python: bool) -> int:
    if settings.threads > 1 and calls_python:
        cause = "Python runs one thread at a time, and the game or a type is plain Python"
        warnings.warn(f"The planner uses one thread: {cause}. Compile them to use more.", stacklevel=4)
        return 1
    return int(settings.threads)
