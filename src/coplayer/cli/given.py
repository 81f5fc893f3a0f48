"""The game and the populations that a command's options name."""

from types import SimpleNamespace

from coplayer.adapters.sources import find_game, find_population
from coplayer.contracts.game import Game
from coplayer.contracts.jit.api import jit
from coplayer.population.population import Population, jitted_population


def given_game(options: SimpleNamespace) -> Game:
    game = find_game(options.game, options.map_file, options.agent_count, options.max_steps)
    return jit(game) if options.jit else game


def given_population(options: SimpleNamespace, source: str | None, game: Game) -> Population:
    population = find_population(source, game)
    return jitted_population(population, game) if options.jit else population
