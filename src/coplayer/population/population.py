"""A set of named policies, and a prior over the types that they form."""

import copy
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.attributes import check_attributes
from coplayer.contracts.inspection.policy_traits import for_game, library_policy
from coplayer.contracts.jit.api import is_users_own, jit
from coplayer.contracts.policy import Policy
from coplayer.contracts.settings import DEFAULT_PAYOFF_EPISODES, MOST_EPISODES
from coplayer.contracts.wrappers.bot import FollowedBot
from coplayer.errors import InputError
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.native.compiler import Array
from coplayer.objects.parallel import Progress, checked_workers
from coplayer.population import storage
from coplayer.population.cells import Cells
from coplayer.population.conversion import as_policy, with_attribute
from coplayer.population.payoff_cache import FILE_NAME as PAYOFFS_FILE_NAME
from coplayer.population.payoff_cache import PayoffCache
from coplayer.population.payoffs import Payoffs
from coplayer.population.types import (
    JointType,
    TypeKey,
    checked_prior,
    independent_priors,
    independent_types,
    joint_types,
    names_in,
    refusals,
    require_names,
)
from coplayer.support.checks import one_of, whole_number
from coplayer.worlds.registry import has_usual_rules

# For pickles of earlier releases.
_RENAMED_ATTRIBUTES = {"_ledger": "_payoff_cache", "_guides_search": "_has_search_policies"}


class _WithSpares(dict[str, Policy]):
    """Policies by name, with more that are found when they are asked for, but not listed."""

    def __init__(self, policies: Mapping[str, Policy], spares: Mapping[str, Policy]) -> None:
        super().__init__(policies)
        self._spares = spares

    def __missing__(self, name: str) -> Policy:
        return self._spares[name]


class Population:
    """The policies that the others may use, which are also the planner's own search policies.

    If it is `independent`, the payoffs have a column for each policy, played with all the others using it. An agent
    that cannot use it takes its likeliest policy. `best-response` takes the best mean payoff over the true types, which
    is exact only if their effects add up. Exact solutions list all combinations, and training meets up to 1,000.

    Args:
        game: The game that they play.
        policies: Each by its name: a `Policy`, a function of the observation, a PyTorch or Stable-Baselines3 model,
            the path of an .onnx file, or a `Planner`. One that is in no type is still a search policy.
        prior: A weight for each type. A type is a policy's name (all the others use it), or a tuple with a name for
            each other agent. The weights are scaled to sum to 1 over the types that the planning agent can meet. By
            default each policy is a type, and all are equally likely.
        agents: By a policy's name, the only agents that may use it.
        independent: Whether each other agent draws its own type from the prior, scaled over the policies that can
            play it. The prior's keys must then be names.
    """

    _independent = False  # One that an earlier release has pickled lacks it.

    _scripted: "Population | None" = None
    """Of a built-in population: it serves under other rules, and when a scripted policy is named."""

    def __init__(
        self,
        game: Game,
        policies: Mapping[str, Any],
        prior: Mapping[TypeKey, float] | None = None,
        *,
        agents: Mapping[str, Collection[int]] | None = None,
        independent: bool = False,
    ) -> None:
        check_attributes(game)
        if not isinstance(independent, bool | np.bool_):
            raise InputError(f"independent must be True or False, not {independent!r:.60}.")
        if not isinstance(policies, Mapping):
            raise InputError(f"policies must map names to policies, like {{'timid': Timid()}}, not {policies!r}.")
        self._game = game
        self._independent = bool(independent)
        self._policies: dict[str, Policy] = {}
        self._refusals: dict[str, dict[int, str]] = {}
        self._payoff_cache = PayoffCache()
        self._has_search_policies = True
        for name in agents or {}:
            one_of("policy in agents:", name, policies)
        for name, policy in policies.items():
            self._admit(name, policy, (agents or {}).get(name))
        self._prior = self._checked_prior(dict.fromkeys(policies, 1.0) if prior is None else prior, policies)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({_RENAMED_ATTRIBUTES.get(name, name): value for name, value in state.items()})

    @property
    def game(self) -> Game:
        """The game that the policies were made ready for."""
        return self._game

    @property
    def policies(self) -> Mapping[str, Policy]:
        """Each policy by its name."""
        if self._scripted is None:
            return MappingProxyType(self._policies)
        return MappingProxyType(_WithSpares(self._policies, roster_of(self._scripted).policies))

    @property
    def prior(self) -> Mapping[TypeKey, float]:
        """The weights as they were given."""
        return MappingProxyType(self._prior)

    @property
    def independent(self) -> bool:
        """Whether each other agent draws its own type."""
        return self._independent

    def add(
        self, name: str, policy: Any, *, weight: float | None = None, agents: Collection[int] | None = None
    ) -> None:
        """Add a policy. Existing planners are not affected.

        Args:
            name: A name that no policy of the population has.
            policy: Anything that the constructor takes as a policy.
            weight: Its weight in the prior. Without one it is no type, and only a search policy.
            agents: The only agents that may use it.
        """
        if name in self._policies:
            raise InputError(f"The population already has a policy {name!r}. Remove it first, or use another name.")
        prior = self._prior if weight is None else {**self._prior, name: weight}
        prior = self._checked_prior(prior, {**self._policies, name: policy})
        self._admit(name, policy, agents)
        self._prior = prior
        if self._scripted is not None and name not in roster_of(self._scripted).policies:
            self._scripted.add(name, policy, weight=weight, agents=agents)

    def remove(self, name: str) -> None:
        """Remove the policy called `name`, and every type that uses it."""
        source = population_that_has(self, name)
        policies = roster_of(source).policies
        one_of("policy", name, policies)
        kept = {key: weight for key, weight in source.prior.items() if name not in names_in(key)}
        vars(self).update(vars(source), _scripted=None, _prior=self._checked_prior(kept, policies))
        del self._policies[name], self._refusals[name]

    def payoffs(
        self,
        agent: int = 0,
        *,
        episodes: int = DEFAULT_PAYOFF_EPISODES,
        seed: int | None = None,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> Payoffs:
        """Return the empirical game. Only the pairings that are not yet known are played.

        Args:
            agent: Whose own policies are the rows.
            episodes: How many each pairing plays.
            seed: Fixes them. Without it, a known score of at least `episodes` serves, and new ones use seed 0.
            workers: How many processes play. By default compiled games and policies use every core when that pays.
            progress: Called as `progress(done, total)`, in pairings.
        """
        episodes = whole_number("episodes", episodes, 1, MOST_EPISODES)
        seed = seed if seed is None else whole_number("seed", seed, 0)
        workers = checked_workers(workers)
        return roster_of(self).cells(agent).payoffs(episodes, seed, workers, progress)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the population and its known payoffs to `folder`. Payoffs that are estimated later go there too."""
        folder = Path(folder).expanduser().absolute()
        storage.write_folder(folder, storage.Contents(self._game, self._policies, self._prior, self._independent))
        self._payoff_cache.attach(folder / PAYOFFS_FILE_NAME)
        self._payoff_cache.save()

    def __repr__(self) -> str:
        return f"<Population for {identity(self._game)}: {', '.join(self._policies)}>"

    def _admit(self, name: str, given: Any, agents: Collection[int] | None) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"A policy's name must be text that is not empty, not {name!r}.")
        policy = as_policy(name, library_policy(self._game, given))
        try:
            policy = for_game(policy, self._game)
        except InputError as error:
            raise InputError(
                f"Policy {name!r} does not fit this {identity(self._game)}: {error}. Use one made for it."
            ) from error
        if agents is not None:
            policy = with_attribute(policy, "agents", agents)
        self._refusals[name] = refusals(self._game, name, policy)
        self._policies[name] = policy

    def _checked_prior(self, prior: Mapping[TypeKey, float], policies: Mapping[str, Any]) -> dict[TypeKey, float]:
        if self._independent and isinstance(prior, Mapping):
            require_names(prior)
        return checked_prior(prior, policies, len(self._game.action_counts) - 1)


class Roster(NamedTuple):
    """A population as the rest of the package reads it. Take a new one after `add` or `remove`."""

    game: Game
    policies: Mapping[str, Policy]  # Without those that only `scripted` has.
    prior: Mapping[TypeKey, float]
    refusals: Mapping[str, dict[int, str]]  # [policy][agent]: why it cannot play that agent.
    payoff_cache: PayoffCache
    has_search_policies: bool
    scripted: Population | None
    independent: bool

    def types(self, agent: int) -> list[JointType]:
        """The types that `agent` can meet. An independent population has one for each name, and not their product."""
        agent_count = len(self.game.action_counts)
        listing = independent_types if self.draws_each_agent else joint_types
        return listing(self.prior, self.refusals, whole_number("agent", agent, 0, agent_count - 1), agent_count)

    @property
    def draws_each_agent(self) -> bool:
        """Whether it is independent, and the game has other agents."""
        return self.independent and len(self.game.action_counts) > 1

    def agent_priors(self, agent: int) -> Array:
        """[agent, type]: each other agent's prior over `types(agent)`. The row of `agent` is all 0."""
        agent_count = len(self.game.action_counts)
        if self.draws_each_agent:
            return independent_priors(self.prior, self.refusals, agent, agent_count)[1]
        return np.outer(np.arange(agent_count) != agent, [joint.probability for joint in self.types(agent)])

    def agents_of(self, name: str) -> tuple[int, ...]:
        return tuple(agent for agent in range(len(self.game.action_counts)) if agent not in self.refusals[name])

    def has_payoffs(self, agent: int) -> bool:
        try:
            return bool(self.own_names(agent) and self.types(agent))
        except InputError:
            return False

    def own_names(self, agent: int) -> list[str]:
        """The policies that `agent` can use in a search. A bot that cannot be copied is not among them."""
        able = [name for name in self.policies if agent not in self.refusals[name]]
        return [name for name in able if not isinstance(self.policies[name], FollowedBot)]

    def models(self, names: Iterable[str]) -> dict[str, SimulatedPolicy]:
        """These policies as they really act."""
        models = {}
        for name in names:
            *fewer, most = sorted({int(self.game.action_counts[agent]) for agent in self.agents_of(name)})
            models[name] = SimulatedPolicy(self.policies[name], most, bool(self.policies[name].greedy), tuple(fewer))
        return models

    def cells(self, agent: int, own_names: Sequence[str] | None = None) -> Cells:
        """The agent's table of the empirical game, for these own policies or else for all."""
        types = self.types(agent)
        own_names = tuple(self.own_names(agent) if own_names is None else own_names)
        if not own_names:
            raise InputError(f"No policy of the population can play agent {agent}. Add one, or choose another agent.")
        models = self.models(dict.fromkeys([*own_names, *(name for joint in types for name in joint.names)]))
        fingerprints = self.payoff_cache.fingerprints_of(self.game, models)
        rotating = frozenset(name for name in models if self.game.symmetric and not self.refusals[name])
        return Cells(self.game, self.payoff_cache, agent, own_names, types, models, fingerprints, rotating)


def roster_of(population: Population) -> Roster:
    members = population._policies, population._prior, population._refusals  # noqa: SLF001
    standing = population._payoff_cache, population._has_search_policies, population._scripted  # noqa: SLF001
    return Roster(population.game, *members, *standing, population.independent)


def set_scripted(population: Population, scripted: Population | None) -> None:
    population._scripted = scripted  # noqa: SLF001


def set_has_search_policies(population: Population, has_search_policies: bool) -> None:
    population._has_search_policies = has_search_policies  # noqa: SLF001


def population_that_has(population: Population, name: object) -> Population:
    """`population`, or its scripted counterpart if only that has a policy of this name."""
    roster = roster_of(population)
    if roster.scripted is None or not isinstance(name, str) or name in roster.policies:
        return population
    return roster.scripted if name in roster_of(roster.scripted).policies else population


def population_for_game(population: Population, game: Game) -> Population:
    """`population` in `game`, which may have another map, step limit or number of agents."""
    check_attributes(game)
    if game is population.game:
        return population
    if identity(game) != identity(population.game):
        raise InputError(
            f"This population was made for {identity(population.game)}, not for {identity(game)}. "
            f"Use a population that was made for {identity(game)}."
        )
    roster = roster_of(population)
    if roster.scripted is not None and not has_usual_rules(game):
        return population_for_game(roster.scripted, game)
    moved = Population(game, roster.policies, roster.prior, independent=roster.independent)
    set_scripted(moved, roster.scripted and population_for_game(roster.scripted, game))
    set_has_search_policies(moved, roster.has_search_policies)
    moved._payoff_cache = roster.payoff_cache  # noqa: SLF001
    return moved


def jitted_population(population: Population, game: Game) -> Population:
    """`population` in `game`, with `jit` applied to each policy that the user has written in Python."""
    moved = copy.copy(population_for_game(population, game))
    policies = roster_of(moved).policies
    moved._policies = {name: jit(each) if is_users_own(each) else each for name, each in policies.items()}  # noqa: SLF001
    return moved


def snapshot_of(population: Population) -> Population:
    """A copy that later calls of `add` and `remove` do not reach."""
    roster = roster_of(population)
    kept = copy.copy(population)
    kept._policies = dict(roster.policies)  # noqa: SLF001
    kept._refusals = dict(roster.refusals)  # noqa: SLF001
    set_scripted(kept, None)
    return kept
