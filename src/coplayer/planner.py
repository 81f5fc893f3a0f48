"""The planner: a belief joined to a search."""

import contextlib
import enum
import functools
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from coplayer.belief.belief import Belief
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.kernels import EITHER, ENDED, GOES_ON, Evidence
from coplayer.checks import whole_number
from coplayer.errors import EpisodeError, InputError, SurpriseError, SurpriseWarning
from coplayer.games.base import Game, horizon
from coplayer.games.simulator import Simulator
from coplayer.policies.base import Policy
from coplayer.policies.cache import HistoryCache, Model
from coplayer.policies.compiled import NO_ACTION
from coplayer.policies.histories import NONE
from coplayer.policies.planning import PlanningPolicy
from coplayer.policies.stationary import Stationary
from coplayer.population.defaults import checked_population
from coplayer.population.guidance import guidance
from coplayer.population.population import Population
from coplayer.population.types import TypeKey
from coplayer.search.search import Clock, Decision, Search, simulation_budget, time_budget
from coplayer.search.simulation import Rules
from coplayer.settings import PLANNING_METHODS, Settings

# Shares of `memory_mb`. The rest is for the particles, the copy made when an array grows, and Python itself.
_CACHE_SHARE, _TREE_SHARE = 0.45, 0.1
_LEAST_SEARCH_SHARE = 0.25  # Of `seconds`, however long the belief update took.


class _Phase(enum.Enum):
    NEW = "The episode has not begun. Call reset(observation) first."
    PLAYING = ""
    OVER = "The episode has ended. Call reset(observation) to begin another."
    INTERRUPTED = "An exception interrupted the planner. Call reset(observation) to begin another episode."


class Planner:
    """Chooses one agent's actions, while it infers which of the population's types the others are.

    The budget of a step is `seconds` (0.1 by default), which also covers the belief update before it, or
    `simulations`. With `simulations`, the same seed gives the same decisions. docs/reference.md lists the other
    settings. Building a planner compiles it and estimates missing payoffs, so that no step has to.
    """

    def __init__(
        self,
        game: Game,
        population: Population | None = None,
        agent: int = 0,
        *,
        seed: int | None = None,
        clock: Clock = time.perf_counter,
        **settings: Any,
    ) -> None:
        self._settings = chosen = Settings.checked(settings)
        if chosen.method not in PLANNING_METHODS:
            raise InputError(
                f"{chosen.method} does not plan. Pass it to evaluate, or use {', '.join(PLANNING_METHODS)}."
            )
        population = checked_population(population, game)
        self._agent = agent = whole_number("agent", agent, 0, len(game.action_counts) - 1)
        self._rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        self._clock, self._action_count = clock, int(game.action_counts[agent])
        self._max_steps = None if game.max_steps is None else int(game.max_steps)
        depth_limit = horizon(game, float(chosen.precision))

        types = population._types(agent)
        own_names, meta_policy = guidance(population, agent, chosen)
        others = population._models(dict.fromkeys(name for joint in types for name in joint.names))
        if chosen.model_others != "actual":
            others = {name: model._replace(greedy=chosen.model_others == "greedy") for name, model in others.items()}
        own = list(population._models(own_names).values())
        own = own or [Model(Stationary.uniform(self._action_count), self._action_count, greedy=False)]
        indices = {name: len(own) + position for position, name in enumerate(others)}
        type_policies = np.array([[indices[name] for name in joint.names] for joint in types], np.int32)

        self._simulator = simulator = Simulator(game)
        memory = chosen.memory_mb * 1e6
        models = [*own, *others.values()]
        self._cache = cache = HistoryCache(models, simulator.codes, len(game.action_counts), _CACHE_SHARE * memory)
        prior = np.array([joint.probability for joint in types])
        patience, draw_seconds = chosen.recovery_limits(simulator.world.is_python)
        particle_filter = ParticleFilter(
            simulator, cache, np.insert(type_policies, agent, NONE, axis=1), prior, game._is_slow, draw_seconds
        )
        particle_count = chosen.particle_count(simulator.world.is_python, game._is_slow)
        self._belief = Belief(particle_filter, types, particle_count, patience)
        uses_ucb, exploration = chosen.selection_rule(bool(own_names))
        mix = float(chosen.exploration_mix)
        rules = Rules(agent, float(game.discount), depth_limit, exploration, mix, uses_ucb, chosen.is_ipomcp)
        own_policies = np.arange(len(own), dtype=np.int32)
        self._search = Search(
            simulator, cache, rules, self._action_count, own_policies, meta_policy, _TREE_SHARE * memory
        )
        for part in (cache, particle_filter, self._search):
            part.prepare()
        self._phase, self._steps, self._seconds_owed, self._reported_surprises = _Phase.NEW, 0, 0.0, 0
        self._has_planned = False
        self._recipe = functools.partial(Planner, game, population, agent, **settings)
        self._seed, self._game = seed or 0, game

    @property
    def belief(self) -> Belief:
        return self._belief

    def reset(self, observation: Any, *, seed: int | None = None) -> None:
        """Begin an episode with the agent's first observation. With `seed`, earlier episodes have no effect on it."""
        started = self._clock()
        self._simulator.codes.encode(self._agent, observation)  # A bad one must not end the current episode.
        if seed is not None:
            self._rng = np.random.default_rng(whole_number("seed", seed, 0))
        self._steps, self._reported_surprises, self._has_planned = 0, 0, False
        with self._changing():
            self._simulator.restart(self._rng)
            self._cache.clear()
            evidence = self._evidence(NO_ACTION, observation, GOES_ON)
            self._belief._start(evidence, self._rng)
            self._search.start(evidence.observation)
        self._seconds_owed = self._clock() - started

    def plan(self, *, legal: Iterable[int] | None = None) -> Decision:
        """Search from the current belief. Calling it again before `update` searches further.

        Pass the really `legal` actions if you have them: after a surprise, the belief may be wrong about them.
        """
        self._require_episode()
        last = self._action_count - 1
        allowed = range(last + 1) if legal is None else [whole_number("Each legal action", a, 0, last) for a in legal]
        if not allowed:
            raise InputError("legal has no action. Give at least one.")
        if self._settings.simulations is not None:
            budget = simulation_budget(int(self._settings.simulations))
        else:
            seconds = self._settings.step_seconds
            searching = max(seconds - self._seconds_owed, _LEAST_SEARCH_SHARE * seconds)
            self._seconds_owed += searching - seconds  # Later steps make up for a long update.
            budget = time_budget(searching, self._clock)
        self._has_planned = True
        steps_left = None if self._max_steps is None else self._max_steps - self._steps
        with self._changing():
            return self._search.decide(self._belief._particles, steps_left, budget, allowed)

    def update(self, action: int, observation: Any, *, done: bool | None = None) -> None:
        """Take in the action that the agent really took, and what it then saw.

        Pass the agent's `done` flag if you have it: not every game's observations show that the episode has ended.
        """
        started = self._clock()
        self._require_episode()
        action = whole_number("The action", action, 0, self._action_count - 1)
        if done is not None and np.ndim(done) != 0:
            raise InputError(f"done is this agent's own flag, not {done!r}. Pass done[{self._agent}].")
        is_last = self._steps + 1 == self._max_steps
        evidence = self._evidence(action, observation, EITHER if is_last else ENDED if done else GOES_ON)
        with self._changing():
            if self._cache.is_crowded:
                self._belief._free_unreachable(self._search.own_nodes, keep_futures=False)
            was_legal = self._belief._update(evidence, may_have_ended=done is None)
            if was_legal:
                self._steps += 1
                self._search.advance(action, evidence.observation)
                self._belief._free_unreachable(self._search.own_nodes)
                if is_last or done:
                    self._phase = _Phase.OVER
        if not was_legal:
            raise InputError(f"Action {action} is not legal here. Pass one that the game's legal_actions allows.")
        if not self._has_planned:
            self._seconds_owed = 0.0  # An update that no plan followed had a step of its own.
        self._has_planned = False
        self._seconds_owed += self._clock() - started

    def set_belief(
        self, *, types: Mapping[TypeKey, float] | None = None, states: Iterable[tuple[float, Any]] | None = None
    ) -> None:
        """Replace the belief over types, over states, or both, with weights in the form in which `belief` gives them.

        The others' histories stay as they are believed to be. The tree is dropped: it was built on the old belief.
        """
        self._require_episode()
        self._belief._set(types, states)
        self._search.drop_tree()

    def _as_policy(self) -> Policy:
        if self._settings.simulations is None:
            raise InputError("A planner that is a type must answer alike every time. Give it simulations, not seconds.")
        agents = None if self._game.symmetric else [self._agent]
        return PlanningPolicy(self._recipe, self._seed, self._action_count, self._max_steps, agents)

    def _evidence(self, action: int, observation: Any, ending: int) -> Evidence:
        return Evidence(
            self._agent, action, np.array(self._simulator.codes.encode(self._agent, observation), np.int32), ending
        )

    def _require_episode(self) -> None:
        if self._phase is _Phase.PLAYING and self._belief._has_presumed_end:
            with self._changing():
                if not self._belief._resume():
                    self._phase = _Phase.OVER
        if self._phase is not _Phase.PLAYING:
            raise EpisodeError(self._phase.value)

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """An exception may leave the arrays half changed, so after one only `reset` is allowed."""
        self._phase = _Phase.INTERRUPTED
        yield
        if self._phase is _Phase.INTERRUPTED:
            self._phase = _Phase.PLAYING
        earlier, self._reported_surprises = self._reported_surprises, self._belief.surprises
        if self._belief.surprises == earlier:
            return
        cause = f"No known type explains the observation at step {self._steps}."
        remedy = "Add the missing behaviour to the population, or use more particles."
        if self._settings.strict:
            raise SurpriseError(f"{cause} {remedy}")
        if earlier == 0:
            going_on = "The planner goes on from its best guess, and counts such observations in belief.surprises."
            warnings.warn(f"{cause} {going_on} {remedy}", SurpriseWarning, stacklevel=4)
