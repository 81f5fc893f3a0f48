"""The planner: a belief joined to a search."""

import dataclasses
import functools
import os
import threading
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NoReturn, Unpack

from coplayer.belief.belief import Belief, view_of
from coplayer.belief.episode import Episode, generator_for, one_at_a_time
from coplayer.belief.opponents.acquaintance import Acquaintance
from coplayer.belief.outside import Filter, OutsideFilter, settings_beside_filter
from coplayer.belief.reports import OtherActions
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import checked_action
from coplayer.contracts.inspection.game_calls import listed_actions
from coplayer.contracts.inspection.game_traits import require_discrete_actions
from coplayer.contracts.policy import Policy
from coplayer.contracts.settings import PLANNING_METHODS, PlannerSettings, Settings
from coplayer.contracts.strategy import MAX_HORIZON, Strategy
from coplayer.contracts.wrappers.planning import PlanningPolicy
from coplayer.errors import InputError
from coplayer.planner.engine import Engine, needs_processes
from coplayer.planner.saving.archive import Archive
from coplayer.planner.saving.setting import first_parts
from coplayer.population.defaults import checked_population
from coplayer.population.population import Population, roster_of, snapshot_of
from coplayer.population.search_policies import with_search_policy
from coplayer.population.types import TypeKey
from coplayer.search.decision import Decision
from coplayer.search.workers import Progress, workers_for
from coplayer.support.checks import whole_number
from coplayer.support.interrupting import Background, stopping_at_ctrl_c
from coplayer.support.pacing import Budget, Clock

_LEAST_SEARCH_SHARE = 0.1  # Of `seconds`, however long the belief update took.
_PONDERING_SLICE = 0.0003  # Seconds. The next call has to wait for one.


class Planner:
    """Chooses one agent's actions, while it infers which of the population's types the others are.

    The budget of a step is `seconds`, which also covers the belief update before it, or `simulations`. With
    `simulations`, the same seed gives the same decisions. Building a planner compiles it, estimates missing payoffs
    and prepares, so that no step has to. docs/reference.md says more of each setting.

    Args:
        game: The game.
        population: The types that the others may be of. By default the game's own.
        agent: Whose actions it chooses.
        seed: Fixes its random numbers.
        clock: Gives the time in seconds.
        tracker: A filter of your own, whose belief the search starts from. docs/tracker.md says what it must have.

    Keyword Args:
        method (str): "default", "potmmcp", "ipomcp-random" or "ipomcp-meta".
        seconds (float): The deadline of each step. 0.1 by default. docs/control-loop.md lists the exceptions.
        simulations (int): The budget of each step, in place of `seconds`.
        threads (int): The cores for one decision. 1 by default.
        robust (bool): Whether to allow for others that fit no type. False by default.
        risk (float): The highest chance of failing in an episode. It needs the game's `has_failed`.
        strategy (Strategy): Every choice of the search, in place of the method's.
        selection (function or str): The selection rule: a function from a node to the position of an action.
        leaf_value (function or str): The leaf evaluator: a function from states and types to their values.
        heuristic (function): From a state to its value, in place of preparation.
        preparation (float): The most seconds in which to derive a leaf evaluator. Up to 10 by default.
        search_policy (str or policy): One search policy, in place of the meta-policy.
        meta_policy (str): "softmax" (the default), "greedy" or "uniform".
        temperature (float or "auto"): Of the softmax.
        payoff_episodes (int): The episodes of each pairing in the empirical game.
        model_others (str): How the types are taken to act: "actual" (the default), "greedy" or "sampling".
        exploration (float): The constant c of the selection rule.
        exploration_mix (float): The uniform share of the prior. 0.5 by default.
        lookahead (int): The steps that a simulation makes before it takes a leaf's value.
        precision (float): Simulations stop where the discount falls below it. 0.01 by default.
        particles (int): The size of the belief. By default it follows from the budget.
        patience (float): The seconds for which the belief may try to explain an observation.
        strict (bool): Whether to raise at an observation that no type explains. False by default.
        memory_mb (float): The memory limit. 1,000 by default.
        grid (int): For a baseline in compiled continuous games, the points on each axis.
    """

    def __init__(
        self,
        game: Game,
        population: Population | None = None,
        agent: int = 0,
        *,
        seed: int | None = None,
        clock: Clock = time.perf_counter,
        tracker: Filter | None = None,
        **settings: Unpack[PlannerSettings],
    ) -> None:
        given = dict[str, Any](settings) if tracker is None else settings_beside_filter(settings)
        self._settings = chosen = Settings.checked(given)
        if chosen.method not in PLANNING_METHODS:
            raise InputError(
                f"{chosen.method} does not plan. Pass it to evaluate, or use {', '.join(PLANNING_METHODS)}."
            )
        population = checked_population(population, game)
        self._agent = agent = whole_number("agent", agent, 0, len(game.action_counts) - 1)
        population, chosen = with_search_policy(population, agent, chosen)
        roster, rng = roster_of(population), generator_for(seed)
        # The mean over agents, which is all that `type_probabilities()` tells, would blur independent types.
        self._outside = None if tracker is None else OutsideFilter(tracker, takes_types=not roster.independent)
        self._clock = clock
        self._action_count = int(game.action_counts[agent])
        self._max_steps = None if game.max_steps is None else int(game.max_steps)
        self._first_parts = first_parts(game, roster.policies)
        self._workers = None
        if needs_processes(game, population, agent, chosen):
            given["threads"] = 1
            share = chosen.memory_mb / chosen.threads
            workers_settings = dict[str, Any](given, memory_mb=share)
            helper = functools.partial(Planner, game, population, agent, **workers_settings)
            self._workers = workers_for(helper, chosen.threads - 1)
            chosen = dataclasses.replace(chosen, threads=1, memory_mb=share if self._workers else chosen.memory_mb)
        self._engine = Engine(game, population, agent, chosen, clock)
        if self._workers:
            self._workers.wait_until_ready()
        self._episode = Episode(roster, self._engine, chosen, rng, clock, "planner")
        self._episode.reports_surprises = tracker is None
        self._belief = view_of(self._episode, roster.types(agent))
        self._seconds_owed = 0.0
        self._recipe = functools.partial(Planner, game, snapshot_of(population), agent, **given)
        self._seed = seed or 0
        self._game = game
        self._policies = dict(roster.policies)
        self._stop = threading.Event()  # Of the latest search.

    @property
    def belief(self) -> Belief:
        """The posterior so far, with `type_probabilities()`, `state_probabilities()` and the count of `surprises`."""
        return self._belief

    @property
    def strategy(self) -> Strategy:
        """Every choice of how it searches, with its reason. Print it, or change it and give it to a new planner."""
        return self._engine.strategy

    @one_at_a_time
    def reset(
        self,
        observation: Any,
        *,
        seed: int | None = None,
        acquaintance: Acquaintance | None = None,
        state: Any = None,
        other_actions: OtherActions | None = None,
    ) -> None:
        """Begin an episode.

        Args:
            observation: What the agent sees at its first turn.
            seed: With it, earlier episodes have no effect on this one, but for what is learnt under a deadline.
            acquaintance: What is known of the partner. The episode starts from it, and keeps it up to date.
            state: The game's state, if the agent really knows it.
            other_actions: With turns, the (agent, action) of the moves that the agent saw before its first turn.
        """
        episode = self._episode
        report = episode.checker.first(observation, state, other_actions)  # A bad argument must not end an episode.
        prior = episode.prior_for(acquaintance)
        evidence = {"state": state, "other_actions": report.other_actions or None}
        if self._outside:
            self._outside.check_acquaintance(acquaintance)
        own_acquaintance = None if self._outside else acquaintance  # Only one filter may keep it up to date.
        episode.reseed(seed)
        if seed is not None and self._settings.simulations is not None:
            self._engine.best_policy.forget()
            self._engine.search.track_record.forget()
        if self._workers:
            self._workers.reset(
                episode.rng, observation, acquaintance=acquaintance, **evidence | {"state": report.state}
            )
        episode.start(report, prior, own_acquaintance)
        if self._outside:
            with episode.guarded():
                self._outside.reset(observation, seed=seed, acquaintance=acquaintance, **evidence)
            self._read_outside_filter()
        # Searching for a start can take many budgets, and the first decision is not to pay for that.
        seconds = self._clock() - episode.called_at
        self._seconds_owed = seconds if seconds < 2 * self._settings.step_seconds else 0.0

    @one_at_a_time
    def plan(
        self, *, legal: Iterable[int] | None = None, seconds: float | None = None, simulations: int | None = None
    ) -> Decision:
        """Search from the current belief. Calling it again before `update` searches further.

        After Ctrl-C, the episode can go on. While `belief.is_lost`, or is one guess that there has been no time to
        spread, it follows the search policy, and the decision has no simulations.

        Args:
            legal: The actions that are really legal, if you have them. After a surprise the belief may be wrong there.
            seconds: The budget of this call alone, from now.
            simulations: Or that budget as a count.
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
        episode = self._episode
        with stopping_at_ctrl_c(budget.stop), episode.changing():
            if self._follows_search_policy:
                return self._engine.follow_search_policy(allowed)
            decision = self._engine.decide(episode.steps, self._steps_left, budget, allowed, self._workers)
            # Otherwise it might never choose to look, and so never fail.
            episode.checker.continuity.inspect(self._engine.simulator.codes.latest(self._agent))
        return decision

    @one_at_a_time
    def forecast(self, steps: int = 10, count: int = 100) -> list[list[Any]]:
        """Simulate futures under the belief and the plan. Each lists the states after the coming steps.

        The agent takes the action of the latest `plan`, follows the searched tree as far as that goes, and then its
        search policy. A future is shorter if the episode ends in it.

        Args:
            steps: How many of the agent's steps to look ahead.
            count: How many futures there are. They are equally likely.
        """
        steps, count = whole_number("steps", steps, 1, MAX_HORIZON), whole_number("count", count, 1, 10**6)
        self._require_episode()
        with self._episode.guarded():
            return self._engine.forecast(min(steps, self._steps_left or steps), count)

    def stop(self) -> None:
        """End the search, from any thread. A running `plan` returns its best action so far, and pondering ends."""
        self._stop.set()

    @one_at_a_time
    def ponder(self, action: Any, *, seconds: float = 10) -> None:
        """Go on searching in the background while `action` is carried out. `update` then keeps that work.

        It returns at once, and the search ends at the next call of the planner.

        Args:
            action: The action that is being carried out.
            seconds: The longest time for which to search.
        """
        budget = self._budget(seconds, None)._replace(longest_slice=_PONDERING_SLICE)
        self._require_episode()
        action = checked_action(self._game, self._agent, action)
        if self._engine.keeps_tree and self._steps_left != 1 and not self._follows_search_policy:
            self._stop = budget.stop
            self._tell_workers("ponder", action, seconds=seconds)
            work = functools.partial(self._engine.ponder, self._episode.steps, self._steps_left, budget, action)
            self._episode.background = Background(work, budget.stop)

    @one_at_a_time
    def update(
        self,
        action: Any,
        observation: Any,
        *,
        done: bool | None = None,
        reward: float | None = None,
        state: Any = None,
        other_actions: OtherActions | None = None,
    ) -> None:
        """Take in one step. If it raises InputError, the episode is as it was.

        Args:
            action: The action that the agent really took.
            observation: What it saw at its next turn or at the end, or `coplayer.MISSING` if no reading came.
            done: Its done flag. Not every game's observations show that the episode has ended.
            reward: Its reward since its last turn, if it really knows it.
            state: The game's state, if it really knows it.
            other_actions: The (agent, action) of the others' moves that it saw, in the order in which they were made.
        """
        self._require_episode()
        episode, steps_before = self._episode, self._episode.steps
        evidence: dict[str, Any] = {"done": done, "reward": reward, "state": state}
        report = episode.next_report(action, observation, other_actions=other_actions, **evidence)
        evidence["other_actions"] = report.other_actions or None
        tell_workers = functools.partial(
            self._tell_workers, "update", report.action, observation, **evidence | {"state": report.state}
        )
        # Helpers gain time by filtering while we do, but one that takes a step which we refuse sits out the episode.
        may_be_refused = self._engine.simulator.world.is_weighed or bool(report.other_actions)
        if not may_be_refused:
            tell_workers()
        try:
            episode.update(report)
        finally:  # A strict planner raises after it has taken the step.
            if may_be_refused and episode.steps > steps_before:
                tell_workers()
            elif self._workers and not may_be_refused and episode.steps == steps_before:
                self._workers.take_back()
        if self._outside:
            with episode.guarded():
                self._outside.update(report.action, observation, **evidence)
            self._read_outside_filter()
        self._seconds_owed = self._clock() - episode.called_at

    @one_at_a_time
    def set_belief(
        self, *, types: Mapping[TypeKey, float] | None = None, states: Iterable[tuple[float, Any]] | None = None
    ) -> None:
        """Replace the belief over types, over states, or both, with weights in the form in which `belief` gives them.

        The others' histories stay as they are believed to be. The tree is dropped: it was built on the old belief.

        Args:
            types: A weight for each type.
            states: Pairs of a weight and a state.
        """
        self._require_episode()
        self._set_belief(types, states)

    @one_at_a_time
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the episode so far, for `restore`. The planner can go on.

        Args:
            path: The file to write.
        """
        self._refuse_outside_filter("be saved")
        self._require_episode()
        self._archive.save(_checked_path(path), self._episode.steps)

    @one_at_a_time
    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go on with a saved episode, with the same belief, in place of any other. It runs no code from the file.

        This planner must have the same game, agent, types and `robust`. Its budget may differ.

        Args:
            path: A file that `save` wrote.
        """
        self._refuse_outside_filter("restore an episode")
        self._episode.go_on_from(*self._archive.read(_checked_path(path)))
        self._tell_workers("restore", _checked_path(path).absolute())
        self._seconds_owed = 0.0

    @functools.cached_property
    def _archive(self) -> Archive:
        return Archive(self._engine, self._game, self._policies, self._first_parts, self._settings.robust)

    def __reduce__(self) -> NoReturn:
        """Refuse, because its arrays hold addresses of this process."""
        remedy = "Send the game and the population, and build one there. save and restore carry an episode."
        raise TypeError(f"A Planner cannot be pickled or copied. {remedy}")

    def _as_policy(self) -> Policy:
        require_discrete_actions(self._game, "A planner that is a type")
        self._refuse_outside_filter("be a type")
        if self._settings.simulations is None:
            raise InputError("A planner that is a type must answer alike every time. Give it simulations, not seconds.")
        agents = None if self._game.symmetric else [self._agent]
        return PlanningPolicy(self._recipe, self._seed, self._action_count, self._max_steps, agents)

    def _tell_workers(self, method: str, *arguments: Any, **named: Any) -> None:
        if self._workers:
            self._workers.tell(method, *arguments, **named)

    @property
    def _progress(self) -> Progress:
        return Progress(self._episode.steps, self._belief.surprises)

    def _budget(self, seconds: float | None, simulations: int | None) -> Budget:
        """The budget of one call. The usual seconds also cover the update before it."""
        is_usual = seconds is None and simulations is None
        chosen = self._settings if is_usual else Settings(seconds=seconds, simulations=simulations)
        if chosen.simulations is not None:
            return Budget(self._clock, simulations=int(chosen.simulations), stop=threading.Event())
        searching = max(chosen.step_seconds - is_usual * self._seconds_owed, _LEAST_SEARCH_SHARE * chosen.step_seconds)
        return Budget(self._clock, deadline=self._episode.called_at + searching, stop=threading.Event())

    @property
    def _steps_left(self) -> int | None:
        return None if self._max_steps is None else self._max_steps - self._episode.steps

    @property
    def _follows_search_policy(self) -> bool:
        """Whether the belief is lost or a mere guess, and there is something better to go by than a search from it."""
        if self._outside:
            return self._outside.is_lost and self._engine.has_search_policy
        return (self._belief.is_lost or self._engine.posterior.leader.is_guess) and self._engine.has_search_policy

    def _require_episode(self) -> None:
        self._episode.require_playing()
        self._read_outside_filter()

    def _set_belief(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        listed = self._episode.set_belief(types, states)
        self._tell_workers("set_belief", types=types, states=listed)

    def _read_outside_filter(self) -> None:
        """Take over the belief of the user's filter. After a presumed end, that waits until the caller goes on."""
        if self._outside and self._outside.is_unread and self._episode.is_playing:
            with self._episode.guarded():
                self._set_belief(*self._outside.read(self._engine.posterior))

    def _refuse_outside_filter(self, job: str) -> None:
        if self._outside:
            raise InputError(f"A planner with tracker= cannot {job}, because it cannot copy that. Leave tracker out.")


def engine_of(planner: Planner) -> Engine:
    """A planner's engine, for the parts of this package that show or measure its insides."""
    return planner._engine  # noqa: SLF001


def _checked_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not {path!r:.60}.")
    return Path(path).expanduser()
