"""The engine for games whose observations can be matched: the paper's filter and search, or the lanes."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.belief.belief import Prior
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.kernels import GOES_ON, Evidence
from coplayer.belief.track import Allowance, Track
from coplayer.belief.tracked import TrackedBelief
from coplayer.errors import InputError
from coplayer.games.game import Game
from coplayer.games.simulator import Simulator
from coplayer.inspection.chance import is_nearly_deterministic
from coplayer.inspection.fractions import fractions, refuse_continuous_observations
from coplayer.inspection.game_traits import is_compiled_game, is_slow
from coplayer.inspection.horizon import horizon
from coplayer.native.compiler import Array
from coplayer.policies.cache import HistoryCache, Model, all_compiled, steps_in_batches
from coplayer.policies.compiled import NO_ACTION
from coplayer.population.guidance import guidance
from coplayer.population.population import Population, roster_of
from coplayer.population.types import JointType, TypeKey, policy_table
from coplayer.search.decision import Decision
from coplayer.search.search import Search
from coplayer.search.searcher import Searcher
from coplayer.search.simulation import Rules
from coplayer.settings import Settings
from coplayer.support.pacing import Budget, Clock
from coplayer.wrappers.stationary import Stationary

# Shares of `memory_mb`. The rest is for the particles, the copy made when an array grows, and Python itself.
_CACHE_SHARE, _TREE_SHARE = 0.45, 0.1
_NODES_PER_SECOND = 2.5e6  # More than a step makes. Growing an array would take too long for a deadline.
_KNOWN_SHARE, _STRANGER_SHARE = 0.65, 0.35  # Of the seconds that a single track would get.
_INSPECTIONS = 60  # Of a planner's first observations, real and simulated, for signs that they are continuous.
_LEAST_STRANGERS, _STRANGER_BRANCHING = 100, 4


class DiscreteEngine:
    def __init__(self, game: Game, population: Population, agent: int, settings: Settings, clock: Clock) -> None:
        if settings.grid:
            raise InputError("grid is a baseline for continuous games, and this one is discrete. Leave it out.")
        self._game, self._agent = game, agent
        self._inspections_left = _INSPECTIONS if game.observation_sizes is None else 0
        own_names, meta_policy = guidance(population, agent, settings)
        models, type_policies = _models(game, population, agent, own_names, settings)
        # Each type comes once as it is, and then once for each habit of a stranger.
        kinds = np.array([(0.0, 0.0), *(settings.recipe.habits if settings.robust else ())])
        habits = np.repeat(kinds, len(type_policies), axis=0)
        self.search = _search(game, agent, models, np.tile(meta_policy, len(kinds)), habits, bool(own_names), settings)
        self.simulator, self.cache = self.search.simulator, self.search.cache
        self.belief = self._new_belief(roster_of(population).types(agent), type_policies, habits, settings, clock)

    @property
    def has_presumed_end(self) -> bool:
        return self.belief._has_presumed_end

    def checked(self, observation: Any) -> Any:
        self.simulator.codes.encode(self._agent, observation)
        self._check_discrete([observation])
        return observation

    def start(self, observation: Any, prior: Prior, rng: np.random.Generator, started: float) -> None:
        self.simulator.restart(rng)
        self.cache.clear()
        evidence = self._evidence(NO_ACTION, observation, GOES_ON)
        self.belief._start(evidence, prior, rng, started)
        self.search.start(evidence.observation, rng)

    def update(self, action: Any, observation: Any, ending: int, may_have_ended: bool, started: float) -> bool:
        evidence = self._evidence(action, observation, ending)
        if self.cache.is_crowded:
            self.belief._free_unreachable(self.search.own_nodes, keep_futures=False)
        was_legal = self.belief._update(evidence, may_have_ended, started)
        if was_legal:
            self.search.advance(action, evidence.observation)
            self.belief._free_unreachable(self.search.own_nodes)
        return was_legal

    def resume(self) -> bool:
        return self.belief._resume()

    def decide(self, steps_left: int | None, budget: Budget, allowed: Sequence[int] | None) -> Decision:
        allowed = allowed or range(self._game.action_counts[self._agent])
        decision = self.search.decide(self.belief._particles, steps_left, budget, allowed)
        self._check_discrete(self.simulator.codes.latest())  # Or it might never choose to look, and so never fail.
        return decision

    def set_belief(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        self.belief._set(types, states)
        self.search.drop_tree()

    def _check_discrete(self, observations: Iterable[Any]) -> None:
        """Only a game that has shown a fraction is tried, because that takes steps."""
        if self._inspections_left and any(map(fractions, observations)):
            refuse_continuous_observations(self._game, self._agent)
            self._inspections_left = 0
        self._inspections_left = max(0, self._inspections_left - 1)

    def _evidence(self, action: int, observation: Any, ending: int) -> Evidence:
        code = np.array(self.simulator.codes.encode(self._agent, observation), np.int32)
        return Evidence(self._agent, action, code, ending)

    def _new_belief(
        self, types: list[JointType], type_policies: Array, habits: Array, settings: Settings, clock: Clock
    ) -> TrackedBelief:
        def new_filter(habits: Array) -> ParticleFilter:
            policies = np.tile(type_policies, (len(habits) // len(types), 1))
            return ParticleFilter(self.simulator, self.cache, policies, habits, is_slow(self._game), clock)

        count = settings.particle_count(self.simulator.world.is_python, is_slow(self._game))
        usual = Allowance(count, settings.deadline_seconds, settings.recovery_seconds)
        known_filter = new_filter(habits[: len(types)])
        known_filter.prepare()
        if not settings.robust:
            return TrackedBelief(types, 0.0, Track(known_filter, usual), None)
        kept = max(_LEAST_STRANGERS, int(settings.recipe.stranger_share * count))
        known = Track(known_filter, usual._replace(seconds=_KNOWN_SHARE * usual.seconds), may_give_up=True)
        fewer = usual._replace(particles=_STRANGER_BRANCHING * kept, seconds=_STRANGER_SHARE * usual.seconds, kept=kept)
        return TrackedBelief(types, settings.unknown_prior, known, Track(new_filter(habits[len(types) :]), fewer))


def _search(
    game: Game, agent: int, models: list[Model], meta_policy: Array, habits: Array, is_guided: bool, settings: Settings
) -> Search:
    is_python, recipe = not is_compiled_game(game), settings.recipe
    threads = _usable_threads(settings, not all_compiled(game, (model.policy for model in models)))
    # A Python game holds one simulated state at a time.
    lanes = settings.lane_count(not is_python and any(map(steps_in_batches, models)), threads)
    seconds = settings.deadline_seconds
    expected_nodes = 0 if settings.simulations else int(min(seconds, 2) * _NODES_PER_SECOND / (10 if is_python else 1))
    memory = settings.memory_mb * 1e6 / threads

    uses_ucb, exploration = settings.selection_rule(is_guided)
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
    )
    searchers = []
    for _ in range(threads):
        simulator = Simulator(game)
        sizes = {"lanes": lanes, "expected_nodes": expected_nodes}
        cache = HistoryCache(models, simulator.codes, len(game.action_counts), _CACHE_SHARE * memory, **sizes)
        cache.prepare(is_threaded=threads > 1)
        action_count, tree_bytes = int(game.action_counts[agent]), _TREE_SHARE * memory
        searchers.append(Searcher(simulator, cache, rules, action_count, tree_bytes, is_threaded=threads > 1, **sizes))
    has_own_networks = lanes > 0 and any(map(steps_in_batches, models[: len(meta_policy)]))
    guides = recipe.guides if has_own_networks and settings.meta_policy != "uniform" else len(meta_policy)
    return Search(searchers, rules, meta_policy, habits, guides, settings.caution)


def _models(
    game: Game, population: Population, agent: int, own_names: list[str], settings: Settings
) -> tuple[list[Model], Array]:
    """The cache's policies, own ones first, and [type, agent]: the index of each agent's, or NONE for `agent`."""
    action_count = int(game.action_counts[agent])
    own = list(roster_of(population).models(own_names).values())
    own = own or [Model(Stationary.uniform(action_count), action_count, greedy=False)]
    names, type_policies = policy_table(roster_of(population).types(agent), agent, len(own))
    others = list(roster_of(population).models(names).values())
    if settings.model_others != "actual":
        others = [model._replace(greedy=settings.model_others == "greedy") for model in others]
    return own + others, type_policies


def _lookahead(game: Game, settings: Settings) -> int:
    """Without chance, the tree grows deep, and finds ways out where a rollout would blunder. With it, it cannot."""
    if settings.lookahead is not None:
        return int(settings.lookahead)
    return 1 if settings.method != "default" or is_nearly_deterministic(game) else settings.recipe.lookahead


def _usable_threads(settings: Settings, calls_python: bool) -> int:
    if settings.threads > 1 and calls_python:
        cause = "Python runs one thread at a time, and the game or a type is plain Python"
        warnings.warn(f"The planner uses one thread: {cause}. Compile them to use more.", stacklevel=5)
        return 1
    return int(settings.threads)
