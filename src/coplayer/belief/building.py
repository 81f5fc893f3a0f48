"""Building a belief from the settings: the policies that it simulates, its simulator's options, and its filter."""

import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coplayer.belief.allowances import allowances_for
from coplayer.belief.blocks import BlockFilter, has_factored_likelihood
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.opponents.families import Families, evenly_spread
from coplayer.belief.opponents.noise_models import Changes, Kinds, unknown_prior
from coplayer.belief.opponents.out_of_model import OutOfModel
from coplayer.belief.posterior import Posterior
from coplayer.belief.prior import Prior
from coplayer.belief.rejuvenation.names import GAME_SAMPLER, GAUSS_NEWTON, MOVES, checked_moves
from coplayer.belief.track import Track
from coplayer.belief.type_forms import Columns, SampledTypes, SummedTypes
from coplayer.contracts.compiled_policy import CompiledPolicy, policy_layout
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.evidence import history_sampler, may_have_sampler
from coplayer.contracts.inspection.game_calls import checked_initial
from coplayer.contracts.inspection.game_traits import has_batched_step, has_likelihood, is_slow
from coplayer.contracts.inspection.mutation import mutates
from coplayer.contracts.inspection.policy_traits import all_compiled, for_game, gains_from_batches, runs_compiled
from coplayer.contracts.policy import Policy
from coplayer.contracts.settings import Settings, Sizes
from coplayer.contracts.wrappers.bot import Bot, FollowedBot
from coplayer.contracts.wrappers.family import Member, members_of
from coplayer.contracts.wrappers.function import FunctionPolicy
from coplayer.contracts.wrappers.planning import PlanningPolicy
from coplayer.model.histories import NONE
from coplayer.model.learned import Counts, Learned
from coplayer.model.members import MemberTable
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.model.simulator import Options, Simulator
from coplayer.native.compiler import Array
from coplayer.population.defaults import random_policy
from coplayer.population.population import Roster
from coplayer.population.types import JointType, policy_table
from coplayer.support.pacing import Clock

__all__ = ["MOVES", "Blueprint", "blueprint_for", "posterior_for", "sized_options", "usual_moves", "with_learners"]

# Of `memory_mb`. The rest is for the tree, the particles, the copy made when an array grows, and Python itself.
_CACHE_SHARE = 0.45
_MOST_SUMMED_CHANCES = 4096  # Policies times actions. Every decision of every draw goes through them all.
_FILTER_LANES = 64  # For a game with a batched step, if the search has fewer.


class Blueprint(NamedTuple):
    """What a simulator and a posterior are built from."""

    roster: Roster
    types: list[JointType]
    kinds: Kinds
    policies: list[SimulatedPolicy]  # The agent's own come first.
    type_policies: Array  # [type, agent]: the index of each agent's policy, or NONE for the planning agent.
    options: Options
    members: Mapping[int, Mapping[int, Member]] = {}  # By a family's policy: the policies that stand for its members.

    @property
    def are_independent(self) -> bool:
        """Whether there are several others, and each draws its own type."""
        return self.roster.independent and len(self.roster.game.action_counts) > 2


def blueprint_for(roster: Roster, agent: int, own_names: Sequence[str], settings: Settings) -> Blueprint:
    """A blueprint with only the known types. Without `own_names`, the agent's one policy is uniform random."""
    game, types = roster.game, roster.types(agent)
    own = list(roster.models(own_names).values())
    own = own or [SimulatedPolicy(random_policy(game, agent), int(game.action_counts[agent]), greedy=False)]
    names, type_policies = policy_table(types, agent, len(own))
    others = list(roster.models(names).values())
    if settings.model_others != "actual":
        others = [other._replace(greedy=settings.model_others == "greedy") for other in others]
    kinds = Kinds.of(len(types), is_robust=settings.robust, is_continuous=isinstance(game, ContinuousGame))
    options = Options(agent=agent, noise_models=kinds.noises, mutates=mutates(game))
    return Blueprint(roster, types, kinds, own + others, type_policies, options)


def with_learners(blueprint: Blueprint) -> Blueprint:
    """Add the learned type, which also stands in for bots that cannot be copied. Each kind then has a row."""
    kinds, counts_for = blueprint.kinds, functools.cache(Counts)
    policies = [
        SimulatedPolicy(Learned(counts_for(each.action_count), each.policy), each.action_count, greedy=False)
        if isinstance(each.policy, FollowedBot)
        else each
        for each in blueprint.policies
    ]
    learned = blueprint.type_policies[0].copy()
    for agent in np.flatnonzero(learned != NONE).tolist() if kinds.has_learned else ():
        count = int(blueprint.roster.game.action_counts[agent])
        learned[agent] = len(policies)
        policies.append(SimulatedPolicy(Learned(counts_for(count)), count, greedy=False))
    type_policies = np.vstack([blueprint.type_policies, learned])[kinds.bases]
    return _with_members(blueprint._replace(policies=policies, type_policies=type_policies))


def _with_members(blueprint: Blueprint) -> Blueprint:
    """Add a fixed set of members to stand for each family, if the others are independent."""
    policies, members = list(blueprint.policies), {}
    for index in np.unique(blueprint.type_policies).tolist() if blueprint.are_independent else ():
        if index != NONE and (family := members_of(policies[index].policy)):
            members[index] = dict(enumerate(evenly_spread(family), len(policies)))
            for member in members[index].values():
                policy = for_game(FunctionPolicy(member.as_function()), blueprint.roster.game)
                policies.append(policies[index]._replace(policy=policy))
    return blueprint._replace(policies=policies, members=members)


def sized_options(blueprint: Blueprint, settings: Settings) -> tuple[Options, Sizes]:
    """The options of each thread's simulator, with its lanes and its share of the memory."""
    game = blueprint.roster.game
    batched = [each.policy for each in blueprint.policies if gains_from_batches(each.policy)]
    sizes = settings.sizes(
        settings.threads,
        has_batches=bool(batched) or has_batched_step(game),
        has_python_batches=has_batched_step(game) or not all(runs_compiled(game, policy) for policy in batched),
        is_python_game=not all_compiled(game, ()),
    )
    options = blueprint.options._replace(
        cache_bytes=_CACHE_SHARE * sizes.bytes,
        lanes=max(sizes.lanes, _FILTER_LANES * has_batched_step(game)),
        expected_nodes=sizes.expected_nodes,
        remembers=True,
        members=MemberTable(),
    )
    return options, sizes


def usual_moves(game: Game) -> tuple[str, ...]:
    """The names among `MOVES` that can apply to this game."""
    is_unused = {
        GAUSS_NEWTON: has_likelihood(game) or game.observation_sizes is not None,  # No real number must be met exactly.
        GAME_SAMPLER: not _has_sampler(game),
    }
    return tuple(name for name in MOVES if not is_unused.get(name))


def _has_sampler(game: Game) -> bool:
    if not may_have_sampler(game):
        return False
    _, observations = checked_initial(game, np.random.default_rng(0))
    return history_sampler(game, 0, observations[0]) is not None


def posterior_for(
    blueprint: Blueprint,
    simulator: Simulator,
    settings: Settings,
    clock: Clock,
    *,
    is_alone: bool = False,
    moves: Sequence[str] | None = None,
) -> Posterior:
    """Build a posterior that steps `simulator`, which has the blueprint's policies.

    If it `is_alone`, nothing searches. It is rejuvenated by the `moves`: by default the usual ones, and if there are
    none, not at all.
    """
    moves = usual_moves(blueprint.roster.game) if moves is None else checked_moves(moves)
    game, kinds, agent = blueprint.roster.game, blueprint.kinds, blueprint.options.agent
    has_families = any(members_of(each.policy) for each in blueprint.policies) and not blueprint.members
    sampled = SampledTypes(blueprint.type_policies)
    types = _summed_types(blueprint, simulator) or sampled
    lists_much = settings.robust or simulator.has_followers or has_families or types is not sampled
    # A type that several agents share, or a sampled one, would be torn apart with their factors.
    keeps_types_apart = not game.factor_agents or blueprint.are_independent
    is_factored = keeps_types_apart and (types is not sampled or len(game.action_counts) == 1)
    kind = BlockFilter if is_factored and has_factored_likelihood(game, agent) else ParticleFilter
    copies_bots = any(isinstance(each.policy, Bot) for each in blueprint.policies) and not has_families
    allowances = allowances_for(
        simulator, kinds, settings, types.candidate_count, is_alone=is_alone, copies_bots=copies_bots
    )
    # Families and followers change between steps, and batches draw from no trace.
    is_traced = not (has_families or simulator.has_followers or kind is BlockFilter)
    is_traced &= not (simulator.world.is_batched and simulator.world.is_weighed)
    known_filter = kind(simulator, types, clock, is_slow=is_slow(game), lists_much=lists_much)
    known = Track(known_filter, allowances.known, moves, is_traced=is_traced, may_give_up=settings.robust)
    out_of_model = None
    if settings.robust:
        own_filter = ParticleFilter(simulator, sampled, clock, is_slow=is_slow(game), lists_much=True)
        track = Track(own_filter, allowances.following, moves, is_traced=False)
        out_of_model = OutOfModel(track, known, kinds, Changes(kinds, blueprint.type_policies, simulator), allowances)
    agent_priors = blueprint.roster.agent_priors(agent) if blueprint.are_independent else None
    families = Families(simulator, blueprint.types, blueprint.type_policies, blueprint.members)
    shares = np.array([joint.probability for joint in blueprint.types])
    prior = Prior(shares, unknown_prior(is_robust=settings.robust), kinds.usual_shares, agents=agent_priors)
    return Posterior(blueprint.types, prior, kinds, known, families, out_of_model)


def _summed_types(blueprint: Blueprint, simulator: Simulator) -> SummedTypes | None:
    """The summed form of the types, if they are independent or each states its probabilities cheaply."""
    policies = blueprint.type_policies[: len(blueprint.types)]
    if not blueprint.are_independent:
        others = [blueprint.policies[index].policy for index in np.unique(policies[policies != NONE]).tolist()]
        are_many = len(others) * simulator.world.legal.shape[2] > _MOST_SUMMED_CHANCES
        if simulator.world.is_continuous or are_many or not others or any(map(_is_dear, others)):
            return None
        return SummedTypes(Columns(policies, np.arange(len(policies)), np.ones(len(policies))), are_independent=False)
    rows, bases = [], []
    for base, row in enumerate(policies):
        grids = [blueprint.members.get(policy, {}) for policy in row.tolist()]
        for member in range(max(1, *map(len, grids))):
            rows.append([list(grid)[member] if grid else policy for grid, policy in zip(grids, row, strict=True)])
            bases.append(base)
    columns = Columns(np.array(rows, np.int32), np.array(bases), 1 / np.bincount(bases)[bases])
    return SummedTypes(columns, are_independent=True)


def _is_dear(policy: Policy) -> bool:
    """Whether to step it for every hypothesis would cost more than summing saves."""
    if isinstance(policy, CompiledPolicy) and policy_layout(policy).is_costly:
        return True
    return isinstance(policy, Bot | Learned | PlanningPolicy) or gains_from_batches(policy)
