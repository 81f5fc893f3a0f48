"""The planner: a belief joined to a search."""

import contextlib
import dataclasses
import enum
import functools
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NoReturn, TypeVar, cast

import numpy as np

from coplayer.belief.acquaintance import Acquaintance, prior_for, tell
from coplayer.belief.belief import Belief, view_of
from coplayer.belief.draws import EITHER, ENDED, GOES_ON
from coplayer.engine import Engine, Report, needs_processes
from coplayer.errors import EpisodeError, InputError, SurpriseError, SurpriseWarning
from coplayer.games.continuous import CompiledContinuousGame, ContinuousGame, checked_observation
from coplayer.games.game import Game
from coplayer.inspection.actions import checked_action
from coplayer.inspection.evidence import ContinuityWatch, as_state, difference_from_game, rewards_repeat
from coplayer.inspection.game_calls import listed_actions
from coplayer.inspection.game_traits import has_turns, require_discrete_actions
from coplayer.policies.policy import Policy
from coplayer.population.defaults import checked_population
from coplayer.population.guidance import with_search_policy
from coplayer.population.population import Population, roster_of, snapshot_of
from coplayer.population.types import TypeKey
from coplayer.saving.archive import Archive
from coplayer.search.crew import Progress, crew_for
from coplayer.search.decision import Decision
from coplayer.settings import PLANNING_METHODS, Settings
from coplayer.support.checks import real_number, whole_number
from coplayer.support.interrupting import Background, stopping_at_ctrl_c
from coplayer.support.pacing import Budget, Clock
from coplayer.support.values import difference_in_form, frozen
from coplayer.wrappers.planning import PlanningPolicy

_LEAST_SEARCH_SHARE = 0.1  # Of `seconds`, however long the belief update took.
_PONDERING_SLICE = 0.0003  # Seconds. The next call has to wait for one.
_Method = TypeVar("_Method", bound=Callable[..., Any])

_NO_START = (
    "The game has too many starts, and none was found that gives the first observation.",
    "If the agent knows the state, pass state= to reset. If not, make the start draw each of its numbers from the "
    "generator that it is given (a game's rng, an environment's self.np_random), so that they can be searched.",
)
_DRIFT = "The start's real numbers were known only to within rounding. If the agent knows the state, pass state=."

_SEED_BRANCH = 0x636F706C  # Keeps the planner's stream apart from that of `default_rng(seed)` and of its children.


class _Phase(enum.Enum):
    NEW = "The episode has not begun. Call reset(observation) first."
    PLAYING = ""
    OVER = "The episode has ended. Call reset(observation) to begin another."
    INTERRUPTED = "An exception interrupted the planner. Call reset(observation) to begin another episode."


def _one_at_a_time(method: _Method) -> _Method:
    @functools.wraps(method)
    def served(planner: "Planner", *arguments: Any, **named: Any) -> Any:
        return planner._serve(functools.partial(method, planner, *arguments, **named))  # noqa: SLF001

    return cast(_Method, served)


class Planner:
    """Chooses one agent's actions, while it infers which of the population's types the others are.

    The budget of a step is `seconds` (0.1 by default), which also covers the belief update before it, or
    `simulations`. With `simulations`, the same seed gives the same decisions. docs/reference.md lists the other
    settings. Building a planner compiles it, estimates missing payoffs and prepares, so that no step has to.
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
        population, chosen = with_search_policy(population, agent, chosen)
        self._rng = _generator(seed)
        self._clock, self._action_count = clock, int(game.action_counts[agent])
        self._max_steps = None if game.max_steps is None else int(game.max_steps)
        self._crew = None
        if needs_processes(game, population, agent, chosen):
            settings["threads"], share = 1, chosen.memory_mb / chosen.threads
            helpers_settings: dict[str, Any] = settings | {"memory_mb": share}
            helper = functools.partial(Planner, game, population, agent, **helpers_settings)
            self._crew = crew_for(helper, chosen.threads - 1)
            chosen = dataclasses.replace(chosen, threads=1, memory_mb=share if self._crew else chosen.memory_mb)
        self._engine = Engine(game, population, agent, chosen, clock)
        if self._crew:
            self._crew.wait_until_ready()
        self._posterior = self._engine.posterior
        self._belief = view_of(self._posterior, roster_of(population).types(agent))
        self._continuity = ContinuityWatch(game, agent)
        self._acquaintance: Acquaintance | None = None
        self._phase = _Phase.NEW
        self._steps = 0
        self._seconds_owed = 0.0
        self._reported_surprises = 0
        self._observation: Any = None  # The latest, for explaining a surprise.
        self._recipe = functools.partial(Planner, game, snapshot_of(population), agent, **settings)
        self._seed, self._game = seed or 0, game
        self._policies = dict(roster_of(population).policies)
        self._lock = threading.RLock()
        self._is_serving = False
        self._called_at = 0.0
        self._stop = threading.Event()  # Of the latest search.
        self._pondering: Background | None = None

    @property
    def belief(self) -> Belief:
        """The posterior so far, with `type_probabilities()`, `state_probabilities()` and the count of `surprises`."""
        return self._belief

    @_one_at_a_time
    def reset(
        self, observation: Any, *, seed: int | None = None, acquaintance: Acquaintance | None = None, state: Any = None
    ) -> None:
        """Begin an episode with what the agent sees at its first turn. With `seed`, earlier ones have no effect on it.

        With `acquaintance`, it starts from what that knows of the partner, and keeps it up to date. Pass the game's
        `state` only if the agent really knows it.
        """
        started = self._called_at
        report = self._checked(observation, state)  # A bad argument must not end the current episode.
        if not isinstance(acquaintance, Acquaintance | None):
            raise InputError(f"acquaintance must be a coplayer.Acquaintance, not {acquaintance!r}. Make or load one.")
        prior = prior_for(acquaintance, self._posterior)
        if seed is not None:
            self._rng = _generator(seed)
        self._steps = self._reported_surprises = 0
        self._acquaintance = acquaintance
        if self._crew:
            self._crew.reset(self._rng, observation, acquaintance=acquaintance, state=report.state)
        with self._posterior.lock, self._changing():
            self._engine.start(report, prior, self._rng, started)
            tell(self._acquaintance, self._posterior, is_new_meeting=True)
        # Searching for a start can take many budgets, and the first decision is not to pay for that.
        self._seconds_owed = 0.0 if self._posterior.start_search else self._clock() - started

    @_one_at_a_time
    def plan(
        self, *, legal: Iterable[int] | None = None, seconds: float | None = None, simulations: int | None = None
    ) -> Decision:
        """Search from the current belief. Calling it again before `update` searches further.

        Pass the really `legal` actions if you have them: after a surprise, the belief may be wrong about them.
        `seconds` from now, or `simulations`, is the budget of this call alone. After Ctrl-C, the episode can go on.
        """
        budget = self._budget(seconds, simulations)
        self._stop = budget.stop
        self._require_episode()
        if legal is not None and isinstance(self._game, ContinuousGame):
            raise InputError("legal is for discrete actions, and this game's are continuous. Leave it out.")
        allowed = None if legal is None else listed_actions("legal is", legal, self._action_count)
        if allowed == []:
            raise InputError("legal has no action. Give at least one.")
        self._seconds_owed = 0.0
        with stopping_at_ctrl_c(budget.stop), self._changing():
            decision = self._engine.decide(self._steps, self._steps_left, budget, allowed, self._crew)
            # Otherwise it might never choose to look, and so never fail.
            self._continuity.inspect(self._engine.simulator.codes.latest(self._agent))
        return decision

    def stop(self) -> None:
        """From any thread: a `plan` that is running returns its best action so far, and pondering ends."""
        self._stop.set()

    @_one_at_a_time
    def ponder(self, action: Any, *, seconds: float = 10) -> None:
        """Go on searching in the background while `action` is carried out. `update` then keeps that work.

        It returns at once. The search ends at the next call of the planner, or after `seconds`.
        """
        budget = self._budget(seconds, None)._replace(longest_slice=_PONDERING_SLICE)
        self._require_episode()
        action = checked_action(self._game, self._agent, action)
        if self._engine.keeps_tree and self._steps_left != 1:
            self._stop = budget.stop
            self._tell_crew("ponder", action, seconds=seconds)
            work = functools.partial(self._engine.ponder, self._steps, self._steps_left, budget, action)
            self._pondering = Background(work, budget.stop)

    @_one_at_a_time
    def update(
        self,
        action: Any,
        observation: Any,
        *,
        done: bool | None = None,
        reward: float | None = None,
        state: Any = None,
    ) -> None:
        """Take in the action that the agent really took, and what it saw at its next turn or at the end.

        Pass the agent's `done` flag if you have it: not every game's observations show that the episode has ended.
        Its `reward` since its last turn, and the game's `state`, are further evidence if the agent really knows them.
        """
        started = self._called_at
        self._require_episode()
        action = checked_action(self._game, self._agent, action)
        if done is not None and np.ndim(done) != 0:
            raise InputError(f"done is this agent's own flag, not {done!r}. Pass done[{self._agent}].")
        is_last = self._steps + 1 == self._max_steps
        ending = EITHER if is_last else ENDED if done else GOES_ON
        report = self._checked(observation, state)._replace(action=action, ending=ending)
        if reward is not None:
            report = report._replace(reward=self._checked_reward(reward))
        # With turns, the agent cannot count the steps, and `step` need not report their limit.
        may_have_ended = done is None or (has_turns(self._game) and self._max_steps is not None)
        self._tell_crew("update", action, observation, done=done, reward=reward, state=report.state)
        with self._posterior.lock, self._changing():
            was_legal = self._engine.update(report, may_have_ended, started)
            if was_legal:
                self._steps += 1
                tell(self._acquaintance, self._posterior)
                if is_last or done:
                    self._phase = _Phase.OVER
        if not was_legal:
            raise InputError(f"Action {action} is not legal here. Pass one that the game's legal_actions allows.")
        self._seconds_owed = self._clock() - started

    @_one_at_a_time
    def set_belief(
        self, *, types: Mapping[TypeKey, float] | None = None, states: Iterable[tuple[float, Any]] | None = None
    ) -> None:
        """Replace the belief over types, over states, or both, with weights in the form in which `belief` gives them.

        The others' histories stay as they are believed to be. The tree is dropped: it was built on the old belief.
        """
        self._require_episode()
        states = list(states) if self._crew and isinstance(states, Iterator) else states
        with self._posterior.lock:
            self._engine.set_belief(types, states)
        self._tell_crew("set_belief", types=types, states=states)
        tell(self._acquaintance, self._posterior)

    @_one_at_a_time
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the episode so far, for `restore`. The planner can go on."""
        self._require_episode()
        self._archive.save(_checked_path(path), self._steps)

    @_one_at_a_time
    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on with a saved episode, with the same belief, in place of any other. It runs no code from the file.

        This planner must have the same game, agent, types and `robust`. Its budget may differ.
        """
        steps, put = self._archive.read(_checked_path(path))
        with self._posterior.lock, self._changing():
            put(self._rng)
            self._steps = steps
            self._reported_surprises = self._belief.surprises
        self._tell_crew("restore", _checked_path(path).absolute())
        self._acquaintance = None
        self._seconds_owed = 0.0

    @functools.cached_property
    def _archive(self) -> Archive:
        return Archive(self._engine, self._game, self._policies, self._settings.robust)

    def __reduce__(self) -> NoReturn:
        """Its arrays hold addresses of this process."""
        remedy = "Send the game and the population, and build one there. save and restore carry an episode."
        raise TypeError(f"A Planner cannot be pickled or copied. {remedy}")

    def _as_policy(self) -> Policy:
        require_discrete_actions(self._game, "A planner that is a type")
        if self._settings.simulations is None:
            raise InputError("A planner that is a type must answer alike every time. Give it simulations, not seconds.")
        agents = None if self._game.symmetric else [self._agent]
        return PlanningPolicy(self._recipe, self._seed, self._action_count, self._max_steps, agents)

    def _serve(self, call: Callable[[], Any]) -> Any:
        """Another thread's call waits for this one."""
        with self._lock:
            if self._is_serving:
                cause = "The planner was called from within its own call, such as by a game or a signal handler."
                raise EpisodeError(f"{cause} Only stop() may be. A type that plans needs a planner of its own.")
            try:
                self._is_serving = True
                self._called_at = self._clock()
                self._end_pondering()
                return call()
            finally:
                self._is_serving = False

    def _tell_crew(self, method: str, *arguments: Any, **named: Any) -> None:
        if self._crew:
            self._crew.tell(method, *arguments, **named)

    @property
    def _progress(self) -> Progress:
        return Progress(self._steps, self._belief.surprises)

    def _end_pondering(self) -> None:
        error = self._pondering and self._pondering.end()
        self._pondering = None
        if error:
            self._phase = _Phase.INTERRUPTED
            raise error

    def _budget(self, seconds: float | None, simulations: int | None) -> Budget:
        """The usual seconds also cover the update before."""
        is_usual = seconds is None and simulations is None
        chosen = self._settings if is_usual else Settings(seconds=seconds, simulations=simulations)
        if chosen.simulations is not None:
            return Budget(self._clock, simulations=int(chosen.simulations), stop=threading.Event())
        searching = max(chosen.step_seconds - is_usual * self._seconds_owed, _LEAST_SEARCH_SHARE * chosen.step_seconds)
        return Budget(self._clock, deadline=self._called_at + searching, stop=threading.Event())

    @property
    def _steps_left(self) -> int | None:
        return None if self._max_steps is None else self._max_steps - self._steps

    def _checked(self, observation: Any, state: Any) -> Report:
        simulator = self._engine.simulator
        if isinstance(self._game, CompiledContinuousGame):
            observation = tuple(checked_observation(self._game, observation).tolist())
        simulator.codes.encode(self._agent, observation)
        self._continuity.inspect([observation])
        self._observation = observation
        if state is None:
            return Report(observation)
        state = as_state(self._game, state)
        simulator.encode_state(state)
        frozen(state)
        return Report(observation, states=(state,))

    def _checked_reward(self, reward: Any) -> float:
        if np.ndim(reward) != 0:
            raise InputError(f"reward is this agent's own, not {reward!r:.60}. Pass rewards[{self._agent}].")
        number = real_number("reward", reward, -sys.float_info.max)
        return number if self._rewards_repeat else math.nan

    @functools.cached_property
    def _rewards_repeat(self) -> bool:
        if not (repeat := rewards_repeat(self._game)):
            cause = "the game's rewards are continuous, so no simulated one would match"
            warnings.warn(f"reward= is left unused: {cause}. Leave it out.", stacklevel=7)
        return repeat

    def _require_episode(self) -> None:
        if self._phase is _Phase.PLAYING and self._posterior.has_presumed_end:
            with self._posterior.lock, self._changing():
                if not self._engine.resume():
                    self._phase = _Phase.OVER
                tell(self._acquaintance, self._posterior)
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
        if self._belief.surprises > earlier and (self._settings.strict or earlier == 0):
            self._report_surprise()

    def _report_surprise(self) -> None:
        cause = f"No known type explains the observation at step {self._steps}."
        remedy = "Add the missing behaviour to the population, or use more particles."
        if search := self._posterior.start_search:
            if self._steps == 0:
                cause, remedy = _NO_START
            elif search.is_rough:
                remedy = f"{_DRIFT} Or add the missing behaviour to the population."
        difference = None
        simulated = self._engine.simulator.codes.latest(self._agent)
        others = [other for other in simulated if frozen(other) != frozen(self._observation)]
        if others and difference_in_form(self._observation, others[0]):  # Only then is it worth some steps to be sure.
            difference = difference_from_game(self._game, self._agent, self._observation, is_first=self._steps == 0)
        if difference:
            cause = f"The observation at step {self._steps} cannot equal a simulated one. {difference}"
            remedy = "Pass it in the form that the game gives."
        if self._settings.strict:
            raise SurpriseError(f"{cause} {remedy}")
        if difference or not self._settings.robust:
            going_on = "The planner goes on from its best guess, and counts such observations in belief.surprises."
            warnings.warn(f"{cause} {going_on} {remedy}", SurpriseWarning, stacklevel=7)


def engine_of(planner: Planner) -> Engine:
    """For the parts of this package that show or measure a planner's insides."""
    return planner._engine  # noqa: SLF001


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {path!r:.60}.")
    return Path(path).expanduser()


def _generator(seed: int | None) -> np.random.Generator:
    entropy = None if seed is None else whole_number("seed", seed, 0)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(_SEED_BRANCH,)))
