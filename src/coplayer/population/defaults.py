"""The population of a game that is given none."""

from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.actions import action_bounds
from coplayer.contracts.inspection.attributes import check_attributes
from coplayer.contracts.policy import Policy
from coplayer.contracts.wrappers.stationary import Stationary
from coplayer.contracts.wrappers.uniform import Uniform
from coplayer.errors import InputError
from coplayer.population.loading import load_population
from coplayer.population.population import Population, population_for_game, set_has_search_policies
from coplayer.population.types import TypeKey
from coplayer.worlds.built_in import MapGame
from coplayer.worlds.crowd.rules import Crowd
from coplayer.worlds.hanabi.rules import Hanabi
from coplayer.worlds.intercept.rules import Intercept
from coplayer.worlds.rock_paper_scissors.rules import RockPaperScissors

_MOST_ACTIONS = 5000  # It takes memory by their square.


def checked_population(population: object, game: Game) -> Population:
    """`population` made ready for `game`. For None, the game's built-in population, or else the default one."""
    check_attributes(game)
    if population is None:
        if isinstance(game, MapGame | Crowd | Hanabi | Intercept | RockPaperScissors):
            return load_population(identity(game), game)
        population = _at_random(game) if isinstance(game, ContinuousGame) else _default(game)
        set_has_search_policies(population, False)  # They are too poor for that.
        return population
    if not isinstance(population, Population):
        raise InputError(f"Expected a population, not {population!r}. Call load_population, or build a Population.")
    return population_for_game(population, game)


def random_policy(game: Game, agent: int) -> Policy:
    if isinstance(game, ContinuousGame):
        return Uniform(action_bounds(game)[agent])
    return Stationary.uniform(int(game.action_counts[agent]))


def _default(game: Game) -> Population:
    """Build equally likely types: uniform random, and one for each constant action."""
    counts = [int(count) for count in game.action_counts]
    if len(counts) > 1 and max(counts) > _MOST_ACTIONS:
        cause = f"The default population has a type for each action, and {max(counts):,} are too many."
        raise InputError(f"{cause} Give a Population, or keep to {_MOST_ACTIONS:,}.")
    policies: dict[str, Stationary] = {}

    def member(count: int, action: int | None) -> str:
        action = None if action is None else min(action, count - 1)
        name = "random" if action is None else f"always-{action}"
        name += f"-of-{count}" if len(set(counts)) > 1 else ""
        if name not in policies:
            policies[name] = Stationary.uniform(count) if action is None else Stationary.constant(count, action)
        return name

    prior: dict[TypeKey, float] = {}
    for agent in range(len(counts)):
        others = counts[:agent] + counts[agent + 1 :]
        for action in (None, *range(max(others))) if others else ():
            names = tuple(member(count, action) for count in others)
            prior[names[0] if len(set(names)) == 1 else names] = 1.0
    return Population(game, policies, prior)


def _at_random(game: ContinuousGame) -> Population:
    """Build one type, in which every other agent takes any action within its bounds."""
    policies = {f"random-{agent}": Uniform(bounds) for agent, bounds in enumerate(action_bounds(game))}
    prior: dict[TypeKey, float] = {tuple(name for name in policies if name != own): 1.0 for own in policies}
    return Population(game, policies, prior, agents={name: [agent] for agent, name in enumerate(policies)})
