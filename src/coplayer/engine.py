"""Building a model, a belief and a search from the settings, and taking them through an episode together."""

import functools
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.allowances import allowances_for
from coplayer.belief.draws import GOES_ON, Evidence
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.posterior import Posterior, Prior, Standing
from coplayer.belief.strangers import Kinds
from coplayer.errors import InputError
from coplayer.games.continuous import ContinuousGame
from coplayer.games.game import Game
from coplayer.head_start import compile_search_aside
from coplayer.inspection.chance import pays_at_most_steps
from coplayer.inspection.fields import fields_in_play
from coplayer.inspection.game_traits import (
    has_batched_step,
    is_compiled_continuous_game,
    is_compiled_game,
    is_continuous,
    is_slow,
)
from coplayer.inspection.mutation import mutates
from coplayer.inspection.policy_traits import all_compiled, gains_from_batches, runs_compiled
from coplayer.model.histories import NONE
from coplayer.model.learned import Counts, Learned
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.model.simulator import Options, Simulator
from coplayer.native.compiler import Array
from coplayer.policies.compiled import NO_ACTION
from coplayer.population.defaults import random_policy
from coplayer.population.guidance import guidance
from coplayer.population.population import Population, roster_of
from coplayer.population.types import TypeKey, policy_table
from coplayer.preparation.appraiser import Appraiser, tables_of
from coplayer.preparation.deriving import Derived
from coplayer.preparation.potential import HEURISTIC, NO_POTENTIAL, PLANS, TABLE
from coplayer.preparation.preparing import prepared
from coplayer.search.crew import Crew, Progress
from coplayer.search.decision import Decision
from coplayer.search.openings import Opening, openings_for
from coplayer.search.rules import Rules, rules_for
from coplayer.search.runner import Runner
from coplayer.search.threads import Search
from coplayer.search.tree import node_count
from coplayer.settings import Settings
from coplayer.support.pacing import Budget, Clock
from coplayer.wrappers.bot import FollowedBot
from coplayer.wrappers.family import members_of

# Of `memory_mb`. The rest is for the tree, the particles, the copy made when an array grows, and Python itself.
_CACHE_SHARE = 0.45
_FILTER_LANES = 64  # For a game with a batched step, if the search has fewer.
_MUCH_DOUBT = 0.25  # That a known type fits. Then the guides and the prepared value are left aside.
_LONGEST_UNDISCOUNTED = 30  # Steps. If most of them pay, the return of a longer rollout is mostly noise.
_Policies = list[SimulatedPolicy]


class Report(NamedTuple):
    """What the caller tells of one step, once it has been checked."""

    observation: Any
    action: Any = NO_ACTION
    ending: int = GOES_ON
    reward: float = math.nan
    states: tuple[Any, ...] = ()  # The state, if it is known.

    @property
    def state(self) -> Any:
        return self.states[0] if self.states else None


class Engine:
    """Everything is compiled when it is built, so that no step has to. `started` is a reading of the clock."""

    def __init__(self, game: Game, population: Population, agent: int, settings: Settings, clock: Clock) -> None:
        if settings.grid and not is_compiled_continuous_game(game):
            raise InputError("grid is a baseline for continuous games that are compiled. Leave it out.")
        compile_search_aside()
        own_names, meta_policy, payoff_seconds = guidance(population, agent, settings)
        self.own_names = own_names
        policies, type_policies = _policies(game, population, agent, own_names, settings)
        types = roster_of(population).types(agent)
        prior = np.array([joint.probability for joint in types])
        kinds = Kinds.of(
            len(types), settings.recipe, is_robust=settings.robust, is_continuous=isinstance(game, ContinuousGame)
        )
        options = Options(agent=agent, habits=kinds.habits, mutates=mutates(game))
        own_choice = meta_policy if own_names else None
        derived = prepared(game, policies, options, type_policies, prior, own_choice, settings, payoff_seconds)
        policies, type_policies = _with_learners(game, policies, type_policies, kinds)
        kind = HEURISTIC if settings.heuristic else derived.kind
        own = [each.policy for each in policies[: len(own_names)]]
        rules = rules_for(game, settings, own, kind)
        plain_rules = rules_for(game, settings, own, NO_POTENTIAL) if kind in (TABLE, PLANS) else rules
        runners = _runners(game, policies, options, derived, len(prior), rules, settings)
        has_own_networks = any(map(gains_from_batches, own))
        focuses = has_own_networks and settings.method == "default" and settings.meta_policy != "uniform"
        guides = settings.recipe.guides if focuses else len(meta_policy)
        if focuses and rules.lookahead > 1 and settings.haste > 1:
            meta_policy = meta_policy**settings.haste / (meta_policy**settings.haste).sum(axis=0)
        by_kind = np.column_stack([meta_policy, meta_policy @ prior])[:, kinds.bases]
        self.search = Search(runners, (rules, plain_rules), by_kind, guides, settings)
        self.simulator = simulator = runners[0].simulator
        is_unsure = settings.robust or simulator.has_followers
        has_families = any(members_of(each.policy) for each in policies)
        fields = fields_in_play(game) if is_compiled_game(game) and not has_families else None
        particle_filter = ParticleFilter(
            simulator, type_policies, is_slow(game), clock, lists_actions=is_unsure or has_families, fields=fields
        )
        self.posterior = Posterior(
            types, kinds, particle_filter, allowances_for(game, simulator, kinds, settings), settings
        )
        rolls_out = settings.method == "default" and not (settings.heuristic or rules.has_critic)
        has_telling_rollouts = bool(own_names) and (game.discount < 1 or rules.depth_limit <= _LONGEST_UNDISCOUNTED)
        self._lacks_guidance = simulator.has_followers or not (has_telling_rollouts or rules.has_potential)
        self._may_be_brief = is_unsure and rolls_out and not is_continuous(game) and pays_at_most_steps(game)
        for runner in runners:  # Last, since another process may be compiling it.
            runner.prepare_upkeep()
            runner.prepare_loop()
        self._openings: dict[Any, Opening] = {}
        grows_deep = (
            settings.method == "default" and rules.lookahead == 1 and not (rules.has_potential or self._may_be_brief)
        )
        has_lasting_keys = is_compiled_game(game) and not simulator.calls_python
        if grows_deep and has_lasting_keys and clock is time.perf_counter:  # Another clock may stand still until reset.
            self._openings = openings_for(game, agent, settings, functools.partial(self._opening, game.max_steps))
            self.posterior.has_begun = False

    def _opening(self, steps_left: int | None, observation: Any, seconds: float) -> Opening:
        started = time.perf_counter()
        self.start(Report(observation), self.posterior.usual_prior, np.random.default_rng(0), started)
        self.decide(0, steps_left, Budget(time.perf_counter, started + seconds), None)
        return self.search.opening()

    def start(self, report: Report, prior: Prior, rng: np.random.Generator, started: float) -> None:
        self.simulator.restart(rng)
        self.simulator.forget()
        with self.simulator.running():
            evidence = self._evidence(report)
            self.posterior.start(evidence, prior, rng, started)
            self.search.start(rng)
            self.search.advance(evidence.action, evidence.numbers, evidence.observation)
        if self._openings and prior is self.posterior.usual_prior and not report.states:
            self.search.open_with(self._openings.get(self.simulator.codes.decode(evidence.observation.tolist())))

    def go_on_from(self, standing: Standing, own_seats: Array, steps: int, rng: np.random.Generator) -> None:
        """The simulator already holds their states and histories."""
        self.posterior.go_on_from(standing, steps, rng)
        self.search.start(rng)
        self.search.runners[0].appraiser.advance(NO_ACTION, own_seats[:0])
        self.search.own_seats[:] = own_seats
        self._free_unreachable(keep_futures=False)

    def update(self, report: Report, may_have_ended: bool, started: float) -> bool:
        """Returns False, with nothing changed, if the action was not legal."""
        if self.simulator.world.is_weighed:  # Such a tree holds particles, and never has the real observation.
            self.search.drop_trees()
        if self.simulator.cache.is_crowded:
            self._free_unreachable(keep_futures=False)
        evidence = self._evidence(report)
        with self.simulator.running(self.posterior.particles):
            was_legal = self.posterior.update(evidence, may_have_ended, started)
            if was_legal:
                self.search.advance(evidence.action, evidence.numbers, evidence.observation)
        if was_legal:
            if report.states or not math.isnan(report.reward):
                self.search.drop_trees()  # Their simulations did not know it.
            self._free_unreachable(keep_futures=not self.simulator.world.is_weighed)
        return was_legal

    def resume(self) -> bool:
        """The caller goes on after a presumed end. Returns whether the episode can have gone on."""
        with self.simulator.running():
            return self.posterior.resume()

    def decide(
        self,
        steps: int,
        steps_left: int | None,
        budget: Budget,
        allowed: Sequence[int] | None,
        crew: Crew | None = None,
    ) -> Decision:
        with self.simulator.running(particles := self.posterior.particles):
            if self._is_brief:
                return self.search.decide_briefly(particles, steps_left, budget, allowed)
            aid = crew.ask(Progress(steps, self.posterior.surprises), allowed, budget) if crew else None
            return self.search.decide(particles, steps, steps_left, budget, allowed, aid)

    @property
    def keeps_tree(self) -> bool:
        """Whether the next step can use what is searched now."""
        return not (self.simulator.world.is_weighed or self._is_brief)

    def ponder(self, steps: int, steps_left: int | None, budget: Budget, action: int) -> None:
        with self.simulator.running(particles := self.posterior.particles):
            self.search.ponder(particles, steps, steps_left, budget, action)

    @property
    def _is_brief(self) -> bool:
        return self._may_be_brief and (self._lacks_guidance or self.posterior.unknown_probability > _MUCH_DOUBT)

    def set_belief(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        self.posterior.set(types, states)
        self.search.drop_trees()

    def _evidence(self, report: Report) -> Evidence:
        world, action, numbers = self.simulator.world, report.action, np.zeros(self.simulator.world.numbers.shape[2])
        if isinstance(action, tuple):
            numbers[: len(action)] = action
            action = 0
        code = np.array(self.simulator.codes.encode(world.agent, report.observation), np.int32)
        evidence = Evidence(action, numbers, code, report.ending, report.reward)
        if report.states:
            first_observation = [report.observation] if action == NO_ACTION else []
            return evidence._replace(state=self.simulator.know_state(report.states[0], *first_observation))
        return evidence

    def _free_unreachable(self, *, keep_futures: bool) -> None:
        tree = self.search.runners[0].tree
        observations = tree.nodes["observation"][: node_count(tree)]
        self.posterior.free_unreachable(self.search.own_seats, observations, keep_futures=keep_futures)


def needs_processes(game: Game, population: Population, agent: int, settings: Settings) -> bool:
    """For a second core. Threads serve only if nothing calls Python."""
    roster = roster_of(population)
    own = roster.own_names(agent) if settings.search_policy is None else [settings.search_policy]
    names = {name for joint in roster.types(agent) for name in joint.names} | set(own) & set(roster.policies)
    is_compiled = all_compiled(game, [roster.policies[name] for name in names]) and not settings.heuristic
    return settings.threads > 1 and not is_compiled


def _policies(
    game: Game, population: Population, agent: int, own_names: list[str], settings: Settings
) -> tuple[_Policies, Array]:
    """The model's policies, own ones first, and [type, agent]: the index of each agent's, or NONE for `agent`."""
    roster, at_random = roster_of(population), random_policy(game, agent)
    own = list(roster.models(own_names).values())
    own = own or [SimulatedPolicy(at_random, int(game.action_counts[agent]), greedy=False)]
    names, type_policies = policy_table(roster.types(agent), agent, len(own))
    others = list(roster.models(names).values())
    if settings.model_others != "actual":
        others = [other._replace(greedy=settings.model_others == "greedy") for other in others]
    return own + others, type_policies


def _with_learners(game: Game, policies: _Policies, type_policies: Array, kinds: Kinds) -> tuple[_Policies, Array]:
    """With the learned type, which also stands in for bots that cannot be copied, and with a row for each kind."""
    counts_for = functools.cache(Counts)
    policies = [
        SimulatedPolicy(Learned(counts_for(each.action_count), each.policy), each.action_count, greedy=False)
        if isinstance(each.policy, FollowedBot)
        else each
        for each in policies
    ]
    learned = type_policies[0].copy()
    for agent in np.flatnonzero(learned != NONE).tolist() if kinds.has_learned else ():
        count = int(game.action_counts[agent])
        learned[agent] = len(policies)
        policies.append(SimulatedPolicy(Learned(counts_for(count)), count, greedy=False))
    return policies, np.vstack([type_policies, learned])[kinds.bases]


def _runners(
    game: Game,
    policies: _Policies,
    options: Options,
    derived: Derived,
    type_count: int,
    rules: Rules,
    settings: Settings,
) -> list[Runner]:
    batched = [each.policy for each in policies if gains_from_batches(each.policy)]
    sizes = settings.sizes(
        settings.threads,
        has_batches=bool(batched) or has_batched_step(game),
        has_python_batches=has_batched_step(game) or not all(runs_compiled(game, policy) for policy in batched),
        is_python_game=not all_compiled(game, ()),
    )
    lanes = max(sizes.lanes, _FILTER_LANES * has_batched_step(game))
    options = options._replace(cache_bytes=_CACHE_SHARE * sizes.bytes, lanes=lanes, expected_nodes=sizes.expected_nodes)
    options = options._replace(remembers=True, rounds=True)
    tables, runners = tables_of(derived), []
    for _ in range(sizes.threads):
        simulator = Simulator(game, policies, options)
        appraiser = Appraiser(simulator, type_count, derived, tables, settings.heuristic)
        runners.append(Runner(game, simulator, appraiser, rules, settings, sizes))
    return runners
