"""One decision: its rules, the threads that make its simulations, and the action that they choose."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.inspection.game_traits import tells_failures
from coplayer.contracts.strategy import ALWAYS, BESIDE_UNKNOWN_TYPES, BOUNDS_TABLE, LOWER_BOUND, Strategy
from coplayer.model.histories import unborn
from coplayer.model.interface import Particles, extend_own_histories
from coplayer.native.compiler import Array, prepare
from coplayer.search import final_choice as choice
from coplayer.search.decision import Decision, with_tree
from coplayer.search.fallback import search_policy_decision
from coplayer.search.final_choice import ActionAverages, ActionStatistics, Shrinkage, Uncertainty
from coplayer.search.horizon import Horizon
from coplayer.search.leaf_values.evaluator import Outlook
from coplayer.search.noise import span_of
from coplayer.search.openings import Opening
from coplayer.search.random_rollouts import prior_values
from coplayer.search.risk import RiskBound
from coplayer.search.rules import Rules, for_short_horizons
from coplayer.search.runner import Runner
from coplayer.search.scenarios import Roots, new_roots, with_new_scenarios
from coplayer.search.track_record import TrackRecord
from coplayer.search.tree import node_count
from coplayer.search.workers import Help
from coplayer.support.pacing import Budget
from coplayer.support.warning import warn_caller

_ROLLOUT_EXPLORATION = 3.125  # It takes the constant that suits a table, 0.4, to the 1.25 that suits noisy rollouts.
_MUCH_DOUBT = 0.25  # That a known type fits. Beyond it, the types count as unknown.
_LEAST_MIXED = 30  # Simulations. Fewer draws of a type and a search policy would make the prior a matter of luck.
_FEW_SIMULATIONS = 1000  # In a race. With more, its margin is small, and always stays.


class Situation(NamedTuple):
    """What a decision is made from."""

    particles: Particles
    steps: int  # Of the real episode so far.
    steps_left: int | None
    unknown_probability: float  # That none of the types fits.
    sample_size: float  # The effective size of the belief if it is a sample of hidden facts, and otherwise inf.
    best_policy: Callable[[], int]  # Gives the search policy with the best mean payoff against the belief.
    support: float = math.inf  # The independent draws behind the particles, if they may miss a state that matters.


class Search:
    """Each thread grows a tree of its own, and their roots are pooled. The first one's model is the belief's too."""

    def __init__(
        self, runners: Sequence[Runner], strategy: Strategy, rules: Rules, meta_policy: Array, *, is_guided: bool
    ) -> None:
        """`meta_policy` is [search policy, type], and the search policies come first in the model.

        It `is_guided` unless they are all uniform random.
        """
        self.runners = runners
        self.own_seats = np.zeros(len(meta_policy), np.int32)
        self.risk = RiskBound(rules.risk, draws_lots=strategy.draws_lots)
        self.track_record = TrackRecord(strategy.reward_span)
        self.has_few_simulations = False
        """Whether the present decision has. Under a deadline, the one before it tells."""
        self._chosen: Any = None  # By the latest decision of this step.
        self._forecasts = 0
        self._strategy = strategy
        self._rules = rules
        self._meta_policy = meta_policy
        self._simulator = simulator = runners[0].simulator
        self._horizon = Horizon(strategy, runners[0], is_guided=is_guided)
        self._shrinkage = Shrinkage()
        self._averages = ActionAverages(runners[0].tree.action_count)
        ranks_actions = is_guided or strategy.trusts_prior or callable(strategy.selection)
        self._is_blind = strategy.final_choice == LOWER_BOUND and not ranks_actions
        self._has_warned = False
        self._kind_of_values: tuple[bool, ...] | None = None  # In the trees. Values of two kinds must not be mixed.
        self._adopted: dict[Runner, list[Array]] = {}  # The roots' seats and the own ones, in each helper's cache.
        others = simulator.cache.histories.policies[len(meta_policy) :]
        network_count = len(np.unique(others["data"][others["batch_code"] != 0]))
        self._panel_size = int(strategy.panel_size) if network_count > strategy.panel_size else 0
        prepare(extend_own_histories, simulator.model, self.own_seats, 0, simulator.world.numbers[0, 0], self.own_seats)

    def start(self, rng: np.random.Generator) -> None:
        """Begin an episode."""
        self.drop_trees()
        self._horizon.begin_step()
        self.risk.restart(rng)
        self._forecasts = 0
        self._chosen = None
        self._shrinkage = Shrinkage()
        self._averages = ActionAverages(self.runners[0].tree.action_count)
        for runner in self.runners[1:]:
            runner.simulator.restart(rng)
            runner.simulator.forget()
        self.own_seats[:] = unborn(np.arange(len(self.own_seats)))

    def open_with(self, opening: Opening | None) -> None:
        """Start the episode's first decision from this tree, if there is one."""
        if opening:
            opening.plant(self.runners[0].tree)
            self._kind_of_values = None  # Its values suit its step.

    def drop_trees(self) -> None:
        """Let the next decision start from nothing."""
        self._adopted.clear()
        for runner in self.runners:
            runner.drop_tree()

    def advance(self, action: int, numbers: Array, observation: Array) -> None:
        """Take in a real step, and keep the subtrees that follow it."""
        world = self._simulator.world
        taken = tuple(numbers[: world.action_sizes[world.agent]].tolist()) if world.is_continuous else action
        self.risk.advance(taken, self._chosen)
        self._chosen = None
        self._adopted.clear()
        self._horizon.begin_step()
        for runner in self.runners:
            runner.keep_subtree(action, observation)
        self.runners[0].evaluator.advance(action, observation)
        self._simulator.cache.make_room(len(self.own_seats))
        extend_own_histories(self._simulator.model, self.own_seats, action, numbers, observation)

    def has_short_horizon(self, unknown_probability: float) -> bool:
        """Whether the horizon grows only with the budget. The tree is then seldom of use in the next step."""
        use = self._strategy.short_horizons
        return use == ALWAYS or (use == BESIDE_UNKNOWN_TYPES and unknown_probability > _MUCH_DOUBT)

    def decide(self, situation: Situation, budget: Budget, allowed: Sequence[int] | None, aid: Help | None) -> Decision:
        """Search within the budget, of which other processes may take a share, and make the final choice."""
        roots, rules, outlook = self._begin(situation, budget)
        if rules.races and self._strategy.tests_margin:
            self._find_prior_values(roots, budget)
        own_share = budget.simulations - (aid.simulations if aid else 0)
        runs = self._run(roots, rules, budget._replace(simulations=own_share))
        others = aid.collect() if aid else []
        runs += [(other.simulations, other.depth) for other in others]
        undone = budget.simulations - sum(count for count, _ in runs)
        if aid and undone and not (budget.is_timed or budget.stop.is_set()):
            runs += self._run(roots, rules, budget._replace(simulations=undone))
        counts, depths = zip(*runs, strict=True)
        self.has_few_simulations = sum(counts) < _LEAST_MIXED

        by_action, potential = self._pooled_roots(rules, others)
        actions, statistics = tuple(by_action), list(by_action.values())
        allowed = allowed or [place for place, each in enumerate(statistics) if each.visits or self._is_legal(place)]
        totals = self.runners[0].tree.totals.view(np.recarray)[0]
        policy_trust = 1 - situation.unknown_probability if rules.is_stratified else 1.0
        uncertainty = Uncertainty(span_of(totals, rules), float(totals.noise), policy_trust, situation.support)
        if rules.races and sum(counts) <= _FEW_SIMULATIONS:
            uncertainty = uncertainty._replace(reward_span=self._strategy.reward_span)
        if rules.races and self._strategy.tests_margin and self._drops_margin(situation, sum(counts), rules):
            outlook = self._outlook_by_prior_values(situation, statistics)
            uncertainty = uncertainty._replace(policy_trust=0.0)
        known = self._with_untried(allowed, statistics, budget)
        best = self.risk.choose(
            allowed, statistics, lambda places: choice.final_choice(self._strategy, places, known, outlook, uncertainty)
        )
        self._chosen = actions[best]
        failures: tuple[float, ...] = ()
        if tells_failures(self._simulator.game):
            self.risk.note_decision(by_action)
            failures = tuple(each.failure if each.visits else 1.0 for each in statistics)
        decision = Decision(
            action=actions[best],
            values=tuple(each.value + potential if each.visits else 0.0 for each in statistics),
            visits=tuple(each.visits for each in statistics),
            simulations=sum(counts),
            depth=max(depths),
            candidates=actions if self._simulator.world.is_continuous else (),
            failure_probabilities=failures,
        )
        return with_tree(decision, self.runners[0].record())

    def follow_search_policy(self, particles: Particles, policy: int, allowed: Sequence[int] | None) -> Decision:
        """Let this search policy decide. The trees are dropped, since they would not be those of this decision."""
        self.drop_trees()
        return search_policy_decision(self._simulator, particles, int(self.own_seats[policy]), allowed)

    def forecast(self, particles: Particles, steps: int, count: int) -> list[list[Any]]:
        """Futures from these particles, under the plan of this step's latest decision."""
        self._forecasts += 1
        rng = np.random.default_rng([int(self._simulator.world.stream[0]), self._forecasts])
        roots = new_roots(particles, self._meta_policy, self.own_seats, len(self._meta_policy), 0)
        rules = self._rules._replace(horizon=steps)
        return self.runners[0].futures(with_new_scenarios(roots, rng), rules, count, self._chosen)

    def ponder(self, situation: Situation, budget: Budget, action: int) -> None:
        """Grow the tree below an action that has been taken."""
        roots, rules, _ = self._begin(situation, budget)
        self._run(roots, rules._replace(root_action=action), budget)

    def _begin(self, situation: Situation, budget: Budget) -> tuple[Roots, Rules, Outlook]:
        """The roots and the rules of this decision. Trees that hold values of another kind are dropped."""
        most_policies = self._strategy.most_search_policies or len(self._meta_policy)
        roots = new_roots(situation.particles, self._meta_policy, self.own_seats, most_policies, self._panel_size)
        rules = self._rules._replace(
            clock=situation.steps, first_untried=self._averages.first_untried, risk=self.risk.left
        )
        if self.has_short_horizon(situation.unknown_probability):
            rules, outlook = for_short_horizons(rules), Outlook()
        else:
            outlook = self.runners[0].evaluator.look_out(situation.particles, situation.steps)
            rules = rules if outlook.is_listed else self._without_listing(rules)
        kind_of_values = rules.has_potential, rules.is_stratified, self._horizon.is_closing(situation.steps_left)
        if outlook.has_new_vector or self._kind_of_values not in (None, kind_of_values):
            self.drop_trees()
            self._horizon.begin_step()
        self._kind_of_values = kind_of_values
        rules, is_outdated = self._horizon.limited(rules, roots, situation.steps_left, budget)
        if is_outdated:
            self.drop_trees()
        if not budget.is_timed:
            self.has_few_simulations = budget.simulations < _LEAST_MIXED
        is_cut = self._horizon.is_cut_by_budget or self.has_few_simulations
        if rules.races or (is_cut and self._strategy.best_response_if_cut):
            only_best = np.zeros_like(roots.cumulative_meta_policy)
            only_best[:, situation.best_policy() :] = 1
            roots = roots._replace(cumulative_meta_policy=only_best)
        return roots, rules, outlook

    def _find_prior_values(self, roots: Roots, budget: Budget) -> None:
        """Give the race those of the game's random rollouts, unless leaders on trial have clearly lost."""
        race, most = self.runners[0].race, int(self._strategy.random_rollouts)
        race.prior_visits[0] = 0.0
        if most and budget.is_timed and not self.track_record.is_bad:
            race.prior_values[:], race.prior_visits[0] = prior_values(self._simulator, roots, most, budget)

    def _drops_margin(self, situation: Situation, simulations: int, rules: Rules) -> bool:
        """Take in the trials of the latest race. Returns whether its leader needs no margin.

        Rollouts that the budget cuts short would bear out a lead that costs later, so they count for nothing.
        """
        runner = self.runners[0]
        were_cut = self._horizon.is_cut_by_budget and runner.longest_simulation >= rules.horizon
        needs_prior = runner.race.prior_visits[0] and situation.sample_size < math.inf
        if were_cut or not (simulations <= _FEW_SIMULATIONS or needs_prior):
            return False
        self.track_record.note(float(runner.race.progress[0]["gains"]), float(runner.race.progress[0]["squares"]))
        return self.track_record.is_good

    def _outlook_by_prior_values(self, situation: Situation, statistics: Sequence[ActionStatistics]) -> Outlook:
        """The race's prior values, at the level of the most visited action.

        n simulations from a sample of m particles tell only as much as n / (1 + n / m), so the prior counts for more.
        """
        race = self.runners[0].race
        if not race.prior_visits[0]:
            return Outlook()
        usual = max(range(len(statistics)), key=lambda action: statistics[action].visits)
        visits = race.prior_visits[0] * (1 + statistics[usual].visits / situation.sample_size)
        level = statistics[usual].value - race.prior_values[usual]
        return Outlook(advantages=race.prior_values + level, visits=float(visits))

    def _without_listing(self, rules: Rules) -> Rules:
        """The rules for a belief that the listing does not cover, whose leaves roll out."""
        factor = _ROLLOUT_EXPLORATION if self._strategy.leaf_value == BOUNDS_TABLE else 1.0
        return rules._replace(has_potential=False, exploration=factor * rules.exploration)

    def _is_legal(self, place: int) -> bool:
        """Whether some simulation could have taken this action of the root."""
        return self._simulator.world.is_continuous or any(runner.was_legal(place) for runner in self.runners)

    def _with_untried(
        self, allowed: Sequence[int], statistics: list[ActionStatistics], budget: Budget
    ) -> list[ActionStatistics]:
        """The statistics, with an estimate for each untried action if there is no search policy to go by."""
        if not self._is_blind or self._simulator.world.is_continuous:
            return statistics
        legal = list(filter(self._is_legal, allowed))
        untried = sum(not statistics[action].visits for action in legal)
        if untried and not (self._has_warned or budget.stop.is_set()):
            self._has_warned = True
            cause = f"The budget was too small to try {untried} of the {len(legal)} actions, and no policy ranks them."
            warn_caller(f"{cause} Give it a larger budget, or a search_policy.")
        return self._averages.completed(legal, statistics)

    def _run(self, roots: Roots, rules: Rules, budget: Budget) -> list[tuple[int, int]]:
        """Run every thread. Returns each one's simulations, and the depth of its deepest."""
        started = budget.clock() if budget.is_timed else None  # A counted budget never reads the clock.
        first, *helpers = self.runners[: budget.simulations]
        runs = self._run_in_threads(helpers, roots, rules, budget) if helpers else [first.run(roots, rules, budget)]
        if started is not None:
            self._horizon.note_pace(budget.clock() - started)
        return runs

    def _run_in_threads(
        self, helpers: Sequence[Runner], roots: Roots, rules: Rules, budget: Budget
    ) -> list[tuple[int, int]]:
        first = self.runners[0]
        share, extra = divmod(budget.simulations, 1 + len(helpers))
        adopted, source = threading.Barrier(1 + len(helpers)), first.simulator.cache

        def assist(helper: Runner) -> tuple[int, int]:
            cache, is_new = helper.simulator.cache, helper not in self._adopted
            try:
                if is_new:
                    self._adopted[helper] = cache.adopt(source, [roots.particles.seats, roots.own_seats])
            finally:
                adopted.wait()  # Until then, the first cache must stay as it is.
            seats, own_seats = present = self._adopted[helper]
            if is_new:
                cache.keep_only(present, [], source.histories.usage[0]["present"])
            own_roots = roots._replace(particles=roots.particles._replace(seats=seats), own_seats=own_seats)
            return helper.run(own_roots, rules, budget._replace(simulations=share))

        with ThreadPoolExecutor(len(helpers)) as pool:
            try:
                futures = [pool.submit(assist, helper) for helper in helpers]
                adopted.wait()
                own_result = first.run(roots, rules, budget._replace(simulations=share + extra))
                return [own_result, *(future.result() for future in futures)]
            except BaseException:  # Such as Ctrl-C, which must not wait for the helpers' budgets.
                budget.stop.set()
                adopted.abort()
                raise

    def _pooled_roots(self, rules: Rules, others: Sequence[Decision]) -> tuple[dict[Any, ActionStatistics], float]:
        """Each action's statistics, with those of other processes, and the potential that the values leave out."""
        grown = [runner for runner in self.runners if node_count(runner.tree)]
        edges: dict[Any, list[ActionStatistics]] = defaultdict(list)
        for runner in grown:
            for action, statistics in runner.root_statistics():
                edges[action].append(statistics)
        own = {action: choice.pooled(each) for action, each in edges.items()}
        totals = np.concatenate([runner.tree.totals for runner in grown])
        potential = float(totals["potentials"].sum() / max(1, totals["begun"].sum()))
        if rules.is_stratified:
            variance = float(totals["noise"][0]) ** 2 * (rules.horizon - 1)
            own = dict(zip(own, self._shrinkage.applied(list(own.values()), variance), strict=True))
        for other in others:
            for action, theirs in choice.levelled(other, own, potential).items():
                ours = own.get(action, ActionStatistics(0, 0.0))
                theirs = ours._replace(visits=theirs.visits, value=theirs.value, failure=theirs.failure)
                own[action] = choice.pooled([ours, theirs])
        return own, potential
