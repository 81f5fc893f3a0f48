"""Finding a population by name or folder."""

import glob
import os
from pathlib import Path

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.attributes import check_attributes
from coplayer.errors import FileError, InputError
from coplayer.native.cache import cache_folder
from coplayer.population import payoff_cache, storage
from coplayer.population.population import Population, population_for_game, roster_of, set_scripted
from coplayer.population.types import TypeKey
from coplayer.worlds.crowd.rules import Crowd
from coplayer.worlds.hanabi.rules import Hanabi
from coplayer.worlds.pursuit_evasion.rules import EVADER, PursuitEvasion
from coplayer.worlds.registry import GAMES, SHIPPED, built_in_game, has_usual_rules, scripted_class

_HELD_OUT_SUFFIX = "-strangers"  # Of out-of-model agents, for tests of a planner that does not know them.
BUILT_IN = {name + suffix: name for suffix in ("", "-scripted") for name in GAMES}
BUILT_IN |= {name: name.removesuffix(_HELD_OUT_SUFFIX) for name in SHIPPED if name.endswith(_HELD_OUT_SUFFIX)}


def load_population(source: str | os.PathLike[str], game: Game | None = None) -> Population:
    """Load a built-in population, or one from a folder.

    Under a game's plain name, `policies["racer"]` also finds a scripted policy, and `search_policy="racer"` or
    `remove("racer")` switches to the scripted population.

    Args:
        source: A folder, or a built-in name. Write ./driving for a folder with such a name. A game's name gives its
            trained population, and GAME-scripted its scripted one. With another map or number of agents, both give
            the scripted one. overcooked-KITCHEN-strangers imitates other people than the kitchen's own population.
        game: Needed if it is your own, or a built-in one with other settings.
    """
    if game is not None:
        check_attributes(game)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected a built-in population's name or a folder, not {source!r}.")
    if isinstance(source, str) and source in BUILT_IN:
        name = BUILT_IN[source]
        population = _scripted(game if game is not None and identity(game) == name else built_in_game(name))
        if source.endswith(_HELD_OUT_SUFFIX):
            population = _held_out(source, population.game)
        elif source in SHIPPED and has_usual_rules(population.game):
            population = _trained(population)
    else:
        population = _stored(Path(source).expanduser(), game)
    return population if game is None else population_for_game(population, game)


def _trained(scripted: Population) -> Population:
    population = _shipped(identity(scripted.game), scripted.game)
    set_scripted(population, scripted)
    return population


def _held_out(name: str, game: Game) -> Population:
    if not has_usual_rules(game):
        raise InputError(f"{name} imitates people under the game's usual rules. With others, use {identity(game)}.")
    return _shipped(name, game)


def _shipped(name: str, game: Game) -> Population:
    population = _stored(SHIPPED[name], game)
    _cache_payoffs(population)  # New ones must not go into the package.
    return population


def _cache_payoffs(population: Population) -> None:
    """Keep new payoffs in the user's cache. Like machine code, they are valid while the source is unchanged."""
    cache = roster_of(population).payoff_cache
    cache.path = None
    folder = cache_folder(__name__)
    if folder is not None:
        cache.attach(folder / f"{identity(population.game)}-{payoff_cache.FILE_NAME}")


def _scripted(game: Game) -> Population:
    policy_class = scripted_class(game)
    policies = {style: policy_class(game, style) for style in policy_class.styles}
    prior: dict[TypeKey, float] = dict.fromkeys(policies, 1.0)
    if isinstance(game, PursuitEvasion) and (allies := len(game.action_counts) - 2):
        # A pursuer's others are an evader and more pursuers, so no one policy fits them all.
        evaders = [name for name, policy in policies.items() if policy.agents == (EVADER,)]
        prior |= {(evader, *[ally] * allies): 1.0 for evader in evaders for ally in policies if ally not in evaders}
    independent = isinstance(game, Crowd) or (isinstance(game, Hanabi) and game.players > 2)
    population = Population(game, policies, prior, independent=independent)
    _cache_payoffs(population)
    return population


def _stored(folder: Path, game: Game | None) -> Population:
    if folder.name == storage.FILE_NAME:
        folder = folder.parent
    if not os.path.isfile(folder / storage.FILE_NAME):
        inside = sorted(map(os.path.dirname, glob.glob(os.path.join(glob.escape(str(folder)), "*", storage.FILE_NAME))))
        choices = f"one of {', '.join(inside)}" if inside else f"a folder with a {storage.FILE_NAME}"
        names = f"{', '.join(GAMES)}, GAME-scripted, overcooked-KITCHEN{_HELD_OUT_SUFFIX}"
        raise FileError(f"There is no population at {folder}. Name {choices}, or a built-in one: {names}.")
    contents = storage.read_folder(folder, game)
    try:
        population = Population(contents.game, contents.policies, contents.prior, independent=contents.independent)
    except InputError as error:
        raise FileError(f"{folder / storage.FILE_NAME} is not valid. {error}") from error
    cache = roster_of(population).payoff_cache
    if (folder / storage.TRAINING_FILE_NAME).exists():
        cache.fingerprints = {}
    cache.attach(folder.absolute() / payoff_cache.FILE_NAME)
    return population
