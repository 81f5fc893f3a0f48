"""The planner: a belief joined to a search."""

import contextlib
import enum
import functools
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from coplayer.assembly import assemble
from coplayer.belief.belief import Belief
from coplayer.belief.kernels import EITHER, ENDED, GOES_ON, Evidence
from coplayer.checks import whole_number
from coplayer.errors import EpisodeError, InputError, SurpriseError, SurpriseWarning
from coplayer.games.base import Game
from coplayer.pacing import Clock
from coplayer.policies.base import Policy
from coplayer.policies.compiled import NO_ACTION
from coplayer.policies.planning import PlanningPolicy
from coplayer.population.defaults import checked_population
from coplayer.population.population import Population
from coplayer.population.types import TypeKey
from coplayer.search.search import Decision
from coplayer.search.searcher import Budget
from coplayer.settings import PLANNING_METHODS, Settings

_LEAST_SEARCH_SHARE = 0.1  # Of `seconds`, however long the belief update took.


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
        population = checked_population(population, game)._that_has(chosen.search_policy)
        self._agent = agent = whole_number("agent", agent, 0, len(game.action_counts) - 1)
        self._rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        self._clock, self._action_count = clock, int(game.action_counts[agent])
        self._max_steps = None if game.max_steps is None else int(game.max_steps)
        self._simulator, self._cache, self._belief, self._search = assemble(game, population, agent, chosen, clock)
        self._phase, self._steps, self._seconds_owed, self._reported_surprises = _Phase.NEW, 0, 0.0, 0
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
        self._steps, self._reported_surprises = 0, 0
        with self._changing():
            self._simulator.restart(self._rng)
            self._cache.clear()
            evidence = self._evidence(NO_ACTION, observation, GOES_ON)
            self._belief._start(evidence, self._rng, started)
            self._search.start(evidence.observation, self._rng)
        self._seconds_owed = self._clock() - started

    def plan(self, *, legal: Iterable[int] | None = None) -> Decision:
        """Search from the current belief. Calling it again before `update` searches further.

        Pass the really `legal` actions if you have them: after a surprise, the belief may be wrong about them.
        """
        started = self._clock()
        self._require_episode()
        last = self._action_count - 1
        allowed = range(last + 1) if legal is None else [whole_number("Each legal action", a, 0, last) for a in legal]
        if not allowed:
            raise InputError("legal has no action. Give at least one.")
        if self._settings.simulations is not None:
            budget = Budget(self._clock, simulations=int(self._settings.simulations))
        else:
            seconds = self._settings.step_seconds
            searching = max(seconds - self._seconds_owed, _LEAST_SEARCH_SHARE * seconds)
            budget = Budget(self._clock, deadline=started + searching)
        self._seconds_owed = 0.0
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
            was_legal = self._belief._update(evidence, may_have_ended=done is None, started=started)
            if was_legal:
                self._steps += 1
                self._search.advance(action, evidence.observation)
                self._belief._free_unreachable(self._search.own_nodes)
                if is_last or done:
                    self._phase = _Phase.OVER
        if not was_legal:
            raise InputError(f"Action {action} is not legal here. Pass one that the game's legal_actions allows.")
        self._seconds_owed = self._clock() - started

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
