"""Building a model, a belief and a search from the settings, and taking them through an episode together."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.draws import GOES_ON, Evidence
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.posterior import Posterior, Prior
from coplayer.belief.track import Allowance, Track
from coplayer.errors import InputError
from coplayer.games.continuous import ContinuousGame
from coplayer.games.game import Game
from coplayer.inspection.game_traits import has_batched_step, is_compiled_continuous_game, is_slow
from coplayer.inspection.mutation import mutates
from coplayer.inspection.policy_traits import all_compiled, gains_from_batches, runs_compiled
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.model.simulator import Options, Simulator
from coplayer.model.world import OBJECT
from coplayer.native.compiler import Array
from coplayer.policies.compiled import NO_ACTION
from coplayer.population.defaults import random_policy
from coplayer.population.guidance import guidance
from coplayer.population.population import Population, roster_of
from coplayer.population.types import JointType, TypeKey, policy_table
from coplayer.preparation.appraiser import Appraiser, tables_of
from coplayer.preparation.deriving import Derived
from coplayer.preparation.potential import HEURISTIC, NO_POTENTIAL, PLANS, TABLE
from coplayer.preparation.preparing import prepared
from coplayer.search.decision import Decision
from coplayer.search.rules import Rules, rules_for
from coplayer.search.runner import Runner
from coplayer.search.threads import Search
from coplayer.search.tree import node_count
from coplayer.settings import Settings
from coplayer.support.pacing import Budget, Clock

# Of `memory_mb`. The rest is for the tree, the particles, the copy made when an array grows, and Python itself.
_CACHE_SHARE = 0.45
_FILTER_LANES = 64  # For a game with a batched step, if the search has fewer.
_KNOWN_SHARE, _STRANGER_SHARE = 0.65, 0.35  # Of the seconds that a single track would get.
_LEAST_STRANGERS, _STRANGER_BRANCHING = 100, 4
_CONTINUOUS_HABITS = ((0.3, 0.0),)  # Such actions have no probabilities to soften.
_Policies = list[SimulatedPolicy]


class Report(NamedTuple):
    """What the caller tells of one step, once it has been checked."""

    observation: Any
    action: Any = NO_ACTION
    ending: int = GOES_ON
    reward: float = math.nan
    states: tuple[Any, ...] = ()  # The state, if it is known.


class Engine:
    """Everything is compiled when it is built, so that no step has to. `started` is a reading of the clock."""

    def __init__(self, game: Game, population: Population, agent: int, settings: Settings, clock: Clock) -> None:
        if settings.grid and not is_compiled_continuous_game(game):
            raise InputError("grid is a baseline for continuous games that are compiled. Leave it out.")
        own_names, meta_policy, payoff_seconds = guidance(population, agent, settings)
        policies, type_policies = _policies(game, population, agent, own_names, settings)
        # Each type comes once as it is, and then once for each habit of a stranger.
        strays = _CONTINUOUS_HABITS if isinstance(game, ContinuousGame) else settings.recipe.habits
        kinds = np.array([(0.0, 0.0), *(strays if settings.robust else ())])
        habits = np.repeat(kinds, len(type_policies), axis=0)
        options = Options(agent=agent, habits=habits, mutates=mutates(game))
        prior = np.array([joint.probability for joint in roster_of(population).types(agent)])
        own_choice = meta_policy if own_names else None
        derived = prepared(game, policies, options, type_policies, prior, own_choice, settings, payoff_seconds)
        kind = HEURISTIC if settings.heuristic else derived.kind
        own = [each.policy for each in policies[: len(own_names)]]
        rules = rules_for(game, settings, own, kind)
        plain_rules = rules_for(game, settings, own, NO_POTENTIAL) if kind in (TABLE, PLANS) else rules
        runners = _runners(game, policies, options, derived, len(prior), rules, settings)
        has_own_networks = any(map(gains_from_batches, own))
        focuses = has_own_networks and settings.method == "default" and settings.meta_policy != "uniform"
        guides = settings.recipe.guides if focuses else len(meta_policy)
        self.search = Search(runners, (rules, plain_rules), np.tile(meta_policy, len(kinds)), guides, settings)
        self.simulator = runners[0].simulator
        particle_filter = ParticleFilter(self.simulator, np.tile(type_policies, (len(kinds), 1)), is_slow(game), clock)
        self.posterior = _posterior(game, roster_of(population).types(agent), particle_filter, settings)

    def start(self, report: Report, prior: Prior, rng: np.random.Generator, started: float) -> None:
        self.simulator.restart(rng)
        self.simulator.forget()
        with self.simulator.running():
            evidence = self._evidence(report)
            self.posterior.start(evidence, prior, rng, started)
            self.search.start(rng)
            self.search.advance(evidence.action, evidence.numbers, evidence.observation)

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

    def decide(self, steps: int, steps_left: int | None, budget: Budget, allowed: Sequence[int] | None) -> Decision:
        with self.simulator.running(particles := self.posterior.particles):
            return self.search.decide(particles, steps, steps_left, budget, allowed)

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
        _usable_threads(settings, all_compiled(game, (each.policy for each in policies)) and not settings.heuristic),
        has_batches=bool(batched) or has_batched_step(game),
        has_python_batches=has_batched_step(game) or not all(runs_compiled(game, policy) for policy in batched),
        is_python_game=not all_compiled(game, ()),
    )
    lanes = max(sizes.lanes, _FILTER_LANES * has_batched_step(game))
    options = options._replace(cache_bytes=_CACHE_SHARE * sizes.bytes, lanes=lanes, expected_nodes=sizes.expected_nodes)
    options = options._replace(remembers=True)
    tables, runners = tables_of(derived), []
    for _ in range(sizes.threads):
        simulator = Simulator(game, policies, options)
        appraiser = Appraiser(simulator, type_count, derived, tables, settings.heuristic)
        runners.append(Runner(game, simulator, appraiser, rules, settings, sizes))
    return runners


def _usable_threads(settings: Settings, is_compiled: bool) -> int:
    if settings.threads > 1 and not is_compiled:
        cause = "Python runs one thread at a time, and the game, a type or the heuristic is plain Python"
        warnings.warn(f"The planner uses one thread: {cause}. Compile them to use more.", stacklevel=5)
        return 1
    return int(settings.threads)


def _posterior(game: Game, types: list[JointType], particle_filter: ParticleFilter, settings: Settings) -> Posterior:
    simulator = particle_filter.simulator
    is_python = simulator.calls_python if simulator.world.is_weighed else simulator.world.kind == OBJECT
    count = settings.particle_count(is_python, is_slow(game))
    usual = Allowance(count, settings.deadline_seconds, settings.recovery_seconds)
    if not settings.robust:
        return Posterior(types, 0.0, Track(particle_filter, usual), None)
    known = Track(particle_filter, usual._replace(seconds=_KNOWN_SHARE * usual.seconds), may_give_up=True)
    fewer = usual._replace(seconds=_STRANGER_SHARE * usual.seconds)
    if not simulator.world.is_weighed:  # A weighed stranger's move is one of endlessly many, and needs every particle.
        kept = max(_LEAST_STRANGERS, int(settings.recipe.stranger_share * count))
        fewer = fewer._replace(particles=_STRANGER_BRANCHING * kept, kept=kept)
    return Posterior(types, settings.unknown_prior, known, Track(particle_filter, fewer))
