"""Building a search from the settings, and taking it through an episode together with the belief."""

import dataclasses
import functools
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.belief.building import Blueprint, blueprint_for, posterior_for, sized_options, with_learners
from coplayer.belief.evidence import Evidence
from coplayer.belief.prior import Prior
from coplayer.belief.records import Standing
from coplayer.belief.reports import Report
from coplayer.belief.updater import Updater
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.chance import reads_many_factors
from coplayer.contracts.inspection.game_traits import (
    has_continuous_actions,
    has_likelihood,
    is_compiled_continuous_game,
    is_compiled_game,
    tells_failures,
)
from coplayer.contracts.inspection.policy_traits import all_compiled
from coplayer.contracts.inspection.rollouts import Rollouts, Seating, batched_rollouts
from coplayer.contracts.policy import Policy
from coplayer.contracts.settings import Settings
from coplayer.contracts.strategy import NEVER, Strategy
from coplayer.contracts.wrappers.bot import FollowedBot
from coplayer.contracts.wrappers.stationary import Stationary
from coplayer.contracts.wrappers.uniform import Uniform
from coplayer.errors import InputError
from coplayer.model.histories import NONE
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array
from coplayer.planner.choosing import Findings, choose_strategy
from coplayer.population.best_policy import BestPolicy
from coplayer.population.population import Population, roster_of
from coplayer.population.search_policies import search_policies
from coplayer.population.types import TypeKey
from coplayer.search.decision import Decision
from coplayer.search.fallback import prepare_fallback
from coplayer.search.head_start import compile_search_aside
from coplayer.search.leaf_values.deriving import Derived
from coplayer.search.leaf_values.evaluator import LeafEvaluator, tables_of
from coplayer.search.leaf_values.given import TypeNames
from coplayer.search.leaf_values.preparing import Players, prepared
from coplayer.search.leaf_values.rollouts import RolloutValues, suits_own_rollouts
from coplayer.search.openings import Opening, first_observations
from coplayer.search.rules import Rules, rules_of
from coplayer.search.runner import Runner, calls_python
from coplayer.search.search import Search, Situation
from coplayer.search.tree import node_count
from coplayer.search.workers import Progress, Workers
from coplayer.support.pacing import Budget, Clock


class Engine(Updater):
    """An updater with a search. Everything is compiled when it is built, so that no step has to."""

    def __init__(self, game: Game, population: Population, agent: int, settings: Settings, clock: Clock) -> None:
        if settings.grid and not is_compiled_continuous_game(game):
            raise InputError("grid is a baseline for continuous games that are compiled. Leave it out.")
        if settings.risk is not None and not tells_failures(game):
            raise InputError("risk needs a game that says what a failure is. Give it has_failed(state, agent).")
        compile_search_aside()
        self.own_names, meta_policy, gaps, is_whole, payoff_seconds = search_policies(population, agent, settings)
        known = blueprint_for(roster_of(population), agent, self.own_names, settings)
        prior = np.array([joint.probability for joint in known.types])
        own_choice = meta_policy if self.own_names else None
        players = Players(known.policies, known.options, known.type_policies, prior, own_choice)
        derived = prepared(game, players, settings, payoff_seconds)

        blueprint = with_learners(known)
        own = [each.policy for each in blueprint.policies[: len(self.own_names)]]
        has_uncopied_bots = any(isinstance(each.policy, FollowedBot) for each in known.policies)
        # An opening's keys must outlast its episode. Another clock may stand still until the first `reset`.
        has_lasting_keys = is_compiled_game(game) and all_compiled(game, [each.policy for each in known.policies])
        may_open = has_lasting_keys and (clock is time.perf_counter or settings.simulations is not None)
        may_open &= not tells_failures(game)  # An opening holds no failure probabilities.
        firsts = functools.cache(lambda: first_observations(game, agent) if may_open else [])
        own_rollouts = functools.cache(lambda: _own_rollouts(blueprint, len(meta_policy), settings))
        has_many_readings = functools.partial(reads_many_factors, game, agent)
        findings = Findings(own, derived, has_uncopied_bots, lambda: len(firsts()), own_rollouts, has_many_readings)
        self.strategy = strategy = choose_strategy(game, settings, findings)
        if strategy.short_horizons != NEVER and (has_likelihood(game) or has_continuous_actions(game)):
            cause = "short_horizons is for games with discrete actions, whose observations are matched."
            raise InputError(f'{cause} Set it to "never".')
        if strategy.races and has_continuous_actions(game):
            raise InputError("races is for discrete actions, and this game's are continuous. Set it to False.")
        rollouts = own_rollouts() if suits_own_rollouts(strategy.leaf_value, batches=strategy.batches) else None
        settings = dataclasses.replace(settings, strategy=strategy)
        rules = rules_of(strategy, game, own)._replace(risk=1.0 if settings.risk is None else float(settings.risk))
        runners = _runners(blueprint, derived, strategy, rules, settings, rollouts)
        simulator = runners[0].simulator
        self.has_search_policy = not all(map(_is_uniform, own))
        by_kind = np.column_stack([meta_policy, meta_policy @ prior])[:, blueprint.kinds.bases]
        self.search = Search(runners, strategy, rules, by_kind, is_guided=self.has_search_policy)
        # A bot that cannot be copied may hold what only one agent at a time can have.
        learns = strategy.races and not (is_whole or has_uncopied_bots)
        self.best_policy = BestPolicy(gaps, roster_of(population).cells(agent, self.own_names) if learns else None)
        self._prior, self._bases = prior, blueprint.kinds.bases
        super().__init__(simulator, posterior_for(blueprint, simulator, settings, clock, moves=strategy.belief_moves))
        if self.has_search_policy:
            prepare_fallback(simulator)
        for runner in runners:  # Last, since another process may be compiling it.
            runner.prepare_upkeep()
            runner.prepare_loop()
        self._openings: dict[Any, Opening] = {}
        if strategy.opening_budgets:
            self._openings = {first: self._opening(first, game.max_steps, settings) for first in firsts()}
            self.posterior.has_begun = False

    def _opening(self, observation: Any, steps_left: int | None, settings: Settings) -> Opening:
        """Search the first decision after this observation, for as long as the strategy says."""
        started, budgets = time.perf_counter(), self.strategy.opening_budgets
        if settings.simulations is None:
            budget = Budget(time.perf_counter, deadline=started + budgets * settings.step_seconds)
        else:
            budget = Budget(time.perf_counter, simulations=math.ceil(budgets * settings.simulations))
        self.start(Report(observation), self.posterior.usual_prior, np.random.default_rng(0), started)
        self.decide(0, steps_left, budget, None)
        return Opening.of(self.search.runners[0].tree)

    def start(self, report: Report, prior: Prior, rng: np.random.Generator, started: float) -> None:
        super().start(report, prior, rng, started)
        if self._openings and prior is self.posterior.usual_prior and not (report.states or report.other_actions):
            self.search.open_with(self._openings.get(self.simulator.codes.decode(self._latest_code.tolist())))

    def go_on_from(self, standing: Standing, own_seats: Array, steps: int, rng: np.random.Generator) -> None:
        """Go on with a saved episode, whose states and histories the simulator already holds."""
        self.posterior.go_on_from(standing, steps, rng)
        self.search.start(rng)
        self.search.runners[0].evaluator.advance(NO_ACTION, own_seats[:0])
        self.search.own_seats[:] = own_seats
        histories = self.simulator.cache.histories
        reader = own_seats[histories.nodes["is_stationary"][own_seats].argmin()]  # A stationary policy reads nothing.
        self._latest_code = histories.observations[reader].copy()
        self._free_unreachable(keep_futures=False)

    def update(self, report: Report, started: float) -> InputError | None:
        if self._widens:  # Such a tree never has the real action or observation.
            self.search.drop_trees()
        return super().update(report, started)

    def decide(
        self,
        steps: int,
        steps_left: int | None,
        budget: Budget,
        allowed: Sequence[int] | None,
        workers: Workers | None = None,
    ) -> Decision:
        """Search from the present belief, with the help of any other processes."""
        if self.best_policy.learns and not self.search.has_short_horizon(self.posterior.search_doubt):
            self.best_policy.learn(self._type_belief(), budget)
        situation = self._situation(steps, steps_left)
        with self.simulator.running(situation.particles.states):
            aid = workers.ask(Progress(steps, self.posterior.surprises), allowed, budget) if workers else None
            return self.search.decide(situation, budget, allowed, aid)

    def follow_search_policy(self, allowed: Sequence[int] | None) -> Decision:
        particles = self.posterior.particles
        with self.simulator.running(particles.states):
            return self.search.follow_search_policy(particles, self._best_response(), allowed)

    def forecast(self, steps: int, count: int) -> list[list[Any]]:
        """Futures from the present belief."""
        particles = self.posterior.particles
        with self.simulator.running(particles.states):
            return self.search.forecast(particles, steps, count)

    @property
    def _widens(self) -> bool:
        return self.simulator.world.is_weighed or self.simulator.world.is_continuous

    @property
    def keeps_tree(self) -> bool:
        """Whether the next step can use what is searched now."""
        return not (self._widens or self.search.has_short_horizon(self.posterior.search_doubt))

    def ponder(self, steps: int, steps_left: int | None, budget: Budget, action: int) -> None:
        """Search below an action that has been taken."""
        situation = self._situation(steps, steps_left)
        with self.simulator.running(situation.particles.states):
            self.search.ponder(situation, budget, action)

    def _situation(self, steps: int, steps_left: int | None) -> Situation:
        posterior, stage = self.posterior, self.posterior.leader.stage
        size = posterior.effective_size if self.strategy.random_rollouts and stage and stage.is_sample else math.inf
        doubt, support = posterior.search_doubt, posterior.leader.doubtful_support
        return Situation(posterior.particles, steps, steps_left, doubt, size, self._best_response, support)

    def _best_response(self) -> int:
        """A search that has enough simulations can tell by itself when a change of policy does harm."""
        first_belief = self.posterior.prior.types if self.search.has_few_simulations else None
        return self.best_policy.against(self._type_belief(), first_belief)

    def _type_belief(self) -> Array:
        """[type]: its share of the search's particles. Those that are like no type are shared by the prior."""
        particles = self.posterior.particles
        shares = np.bincount(self._bases[particles.types] - NONE, particles.weights, 1 + len(self._prior))
        return np.asarray(shares[1:] + shares[0] * self._prior)

    def set_belief(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        super().set_belief(types, states)
        self.search.drop_trees()

    def _after_start(self, evidence: Evidence, rng: np.random.Generator) -> None:
        self.search.start(rng)
        self.search.advance(evidence.action, evidence.numbers, evidence.observation)

    def _after_update(self, evidence: Evidence) -> None:
        self.search.advance(evidence.action, evidence.numbers, evidence.observation)
        knows_more = len(evidence.state) or evidence.given.size or not math.isnan(evidence.reward)
        if knows_more or evidence.is_missing:
            self.search.drop_trees()  # Their simulations had other evidence.

    def _also_held(self) -> tuple[Array, Array]:
        tree = self.search.runners[0].tree
        return self.search.own_seats, tree.observations[: node_count(tree), 0]


def needs_processes(game: Game, population: Population, agent: int, settings: Settings) -> bool:
    """Whether further cores must be processes. Threads serve only if nothing calls Python."""
    roster = roster_of(population)
    own = roster.own_names(agent) if settings.search_policy is None else [settings.search_policy]
    names = {name for joint in roster.types(agent) for name in joint.names} | set(own) & set(roster.policies)
    is_compiled = all_compiled(game, [roster.policies[name] for name in names])
    has_python_parts = calls_python(game, settings.wanted_selection, settings.wanted_leaf_value)
    return settings.threads > 1 and (has_python_parts or not is_compiled)


def _is_uniform(policy: Policy) -> bool:
    """Whether it takes every action alike, whatever it sees."""
    if isinstance(policy, Stationary):
        return bool(np.ptp(policy.probabilities(policy.start(None))) == 0)
    return isinstance(policy, Uniform)


def _own_rollouts(blueprint: Blueprint, own_count: int, settings: Settings) -> Rollouts | None:
    """The rollouts that the game makes by itself, if it can with these types."""
    agent = blueprint.options.agent
    if settings.robust or tells_failures(blueprint.roster.game):  # They have no action noise, and tell no failures.
        return None
    by_agent = [np.unique(column).tolist() for column in blueprint.type_policies.T]
    by_agent[agent] = list(range(own_count))
    policies, _, are_greedy, _ = zip(*blueprint.policies, strict=True)
    lanes = sized_options(blueprint, settings)[1].lanes
    seating = Seating(policies, are_greedy, by_agent, agent, lanes, settings.deadline_seconds)
    return batched_rollouts(blueprint.roster.game, seating)


def _runners(
    blueprint: Blueprint,
    derived: Derived,
    strategy: Strategy,
    rules: Rules,
    settings: Settings,
    rollouts: Rollouts | None,
) -> list[Runner]:
    """One for each thread, with a simulator of its own."""
    options, sizes = sized_options(blueprint, settings)
    tables, names = tables_of(derived), _type_names(blueprint)
    runners = []
    for _ in range(sizes.threads):
        simulator = Simulator(blueprint.roster.game, blueprint.policies, options._replace(rounds=True))
        evaluator = LeafEvaluator(simulator, strategy, names, len(blueprint.types), derived, tables)
        values = RolloutValues(rollouts, simulator) if rollouts else None
        runners.append(Runner(simulator, evaluator, strategy, rules, settings, sizes, values))
    return runners


def _type_names(blueprint: Blueprint) -> TypeNames:
    """The names by which the user knows the model's types and policies."""
    keys = [None if base == NONE else blueprint.types[base].key for base in blueprint.kinds.bases.tolist()]
    if not blueprint.are_independent:
        return TypeNames(keys)
    policies: dict[int, str] = {}
    for joint, row in zip(blueprint.types, blueprint.type_policies.tolist(), strict=False):
        for name, policy in zip(joint.names, (each for each in row if each != NONE), strict=True):
            policies |= dict.fromkeys([policy, *blueprint.members.get(policy, ())], name)
    return TypeNames(keys, policies)
