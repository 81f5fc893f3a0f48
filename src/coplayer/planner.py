"""The planner: a belief joined to a search."""

import contextlib
import enum
import functools
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NoReturn, cast

import numpy as np

from coplayer.belief.acquaintance import Acquaintance
from coplayer.belief.belief import Belief
from coplayer.belief.kernels import EITHER, ENDED, GOES_ON
from coplayer.engines.base import Engine
from coplayer.engines.continuous import ContinuousEngine
from coplayer.engines.discrete import DiscreteEngine
from coplayer.errors import EpisodeError, InputError, SurpriseError, SurpriseWarning
from coplayer.games.continuous import ContinuousGame
from coplayer.games.game import Game
from coplayer.inspection.actions import checked_action
from coplayer.inspection.game_calls import listed_actions
from coplayer.inspection.game_traits import is_continuous, require_discrete_actions
from coplayer.policies.policy import Policy
from coplayer.population.defaults import checked_population
from coplayer.population.population import Population, population_that_has, snapshot_of
from coplayer.population.types import TypeKey
from coplayer.search.decision import Decision
from coplayer.settings import PLANNING_METHODS, Settings
from coplayer.support.checks import whole_number
from coplayer.support.pacing import Budget, Clock
from coplayer.wrappers.planning import PlanningPolicy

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
        population = population_that_has(checked_population(population, game), chosen.search_policy)
        self._agent = agent = whole_number("agent", agent, 0, len(game.action_counts) - 1)
        self._rng = np.random.default_rng(None if seed is None else whole_number("seed", seed, 0))
        self._clock, self._action_count = clock, int(game.action_counts[agent])
        self._max_steps = None if game.max_steps is None else int(game.max_steps)
        kind = ContinuousEngine if is_continuous(game) else DiscreteEngine
        self._engine: Engine = kind(game, population, agent, chosen, clock)
        self._belief, self._acquaintance = self._engine.belief, cast(Acquaintance | None, None)
        self._phase, self._steps, self._seconds_owed, self._reported_surprises = _Phase.NEW, 0, 0.0, 0
        self._recipe = functools.partial(Planner, game, snapshot_of(population), agent, **settings)
        self._seed, self._game = seed or 0, game

    @property
    def belief(self) -> Belief:
        return self._belief

    def reset(self, observation: Any, *, seed: int | None = None, acquaintance: Acquaintance | None = None) -> None:
        """Begin an episode with the agent's first observation. With `seed`, earlier episodes have no effect on it.

        With `acquaintance`, it starts from what that knows of the partner, and keeps it up to date.
        """
        started = self._clock()
        checked = self._engine.checked(observation)  # A bad argument must not end the current episode.
        if not isinstance(acquaintance, Acquaintance | None):
            raise InputError(f"acquaintance must be a coplayer.Acquaintance, not {acquaintance!r}. Make or load one.")
        prior = acquaintance._prior_for(self._belief) if acquaintance else self._belief._usual_prior
        if seed is not None:
            self._rng = np.random.default_rng(whole_number("seed", seed, 0))
        self._steps, self._reported_surprises, self._acquaintance = 0, 0, acquaintance
        with self._changing():
            self._engine.start(checked, prior, self._rng, started)
            self._tell_acquaintance(is_new_meeting=True)
        self._seconds_owed = self._clock() - started

    def plan(self, *, legal: Iterable[int] | None = None) -> Decision:
        """Search from the current belief. Calling it again before `update` searches further.

        Pass the really `legal` actions if you have them: after a surprise, the belief may be wrong about them.
        """
        started = self._clock()
        self._require_episode()
        if legal is not None and isinstance(self._game, ContinuousGame):
            raise InputError("legal is for discrete actions, and this game's are continuous. Leave it out.")
        allowed = None if legal is None else listed_actions("legal is", legal, self._action_count)
        if allowed == []:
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
            return self._engine.decide(steps_left, budget, allowed)

    def update(self, action: Any, observation: Any, *, done: bool | None = None) -> None:
        """Take in the action that the agent really took, and what it then saw.

        Pass the agent's `done` flag if you have it: not every game's observations show that the episode has ended.
        """
        started = self._clock()
        self._require_episode()
        action = checked_action(self._game, self._agent, action)
        if done is not None and np.ndim(done) != 0:
            raise InputError(f"done is this agent's own flag, not {done!r}. Pass done[{self._agent}].")
        is_last = self._steps + 1 == self._max_steps
        checked, ending = self._engine.checked(observation), EITHER if is_last else ENDED if done else GOES_ON
        with self._changing():
            was_legal = self._engine.update(action, checked, ending, done is None, started)
            if was_legal:
                self._steps += 1
                self._tell_acquaintance()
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
        self._engine.set_belief(types, states)
        self._tell_acquaintance()

    def __reduce__(self) -> NoReturn:
        """Its arrays hold addresses of this process."""
        raise TypeError("A Planner cannot be pickled or copied. Send the game and the population, and build one there.")

    def _as_policy(self) -> Policy:
        require_discrete_actions(self._game, "A planner that is a type")
        if self._settings.simulations is None:
            raise InputError("A planner that is a type must answer alike every time. Give it simulations, not seconds.")
        agents = None if self._game.symmetric else [self._agent]
        return PlanningPolicy(self._recipe, self._seed, self._action_count, self._max_steps, agents)

    def _tell_acquaintance(self, *, is_new_meeting: bool = False) -> None:
        if self._acquaintance:
            self._acquaintance._learn(self._belief, is_new_meeting=is_new_meeting)

    def _require_episode(self) -> None:
        if self._phase is _Phase.PLAYING and self._engine.has_presumed_end:
            with self._changing():
                if not self._engine.resume():
                    self._phase = _Phase.OVER
                self._tell_acquaintance()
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
        if earlier == 0 and not self._settings.robust:
            going_on = "The planner goes on from its best guess, and counts such observations in belief.surprises."
            warnings.warn(f"{cause} {going_on} {remedy}", SurpriseWarning, stacklevel=4)
