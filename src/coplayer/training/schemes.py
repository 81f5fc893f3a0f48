"""Who learns against whom, and the prior over the policies that come of it."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from coplayer.contracts.game import Game
from coplayer.contracts.inspection.chance import random_play
from coplayer.contracts.inspection.game_traits import is_slow
from coplayer.contracts.policy import Policy
from coplayer.contracts.wrappers.stationary import Stationary
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.population.lineups import Lineups
from coplayer.population.population import Population, roster_of
from coplayer.population.types import TypeKey
from coplayer.training.rollouts import Cast

Player = str | SimulatedPolicy | None
"""The name of a policy in training, a fixed policy, or None for uniform random."""
Lineup = tuple[Player, ...]
_SAMPLE_STEPS = 5000  # Of random play. Enough to meet a rare reward.
_MOST_LINEUPS = 1000  # Of an independent population, for each seat.


class Pupil(NamedTuple):
    """A policy to be made."""

    name: str
    agents: tuple[int, ...] | None
    action_counts: tuple[int, ...]  # Of the game.
    lineups: list[tuple[float, Lineup]]  # With their weights. Each has the pupil in as many seats.

    @property
    def action_count(self) -> int:
        return self.action_counts[self.lineups[0][1].index(self.name)]

    @property
    def seats(self) -> int:
        return self.lineups[0][1].count(self.name)

    def cast(self, networks: Mapping[str, Policy], greedy: bool) -> Cast:
        """Gather the policies of the pupil's lineups. `greedy` is how the named policies act."""
        models = {(self.name, self.action_count): SimulatedPolicy(networks[self.name], self.action_count, greedy)}
        places: list[list[int]] = []
        for _, lineup in self.lineups:
            places.append([])
            for player, count in zip(lineup, self.action_counts, strict=True):
                key = (player if isinstance(player, str) else id(player), count)
                if isinstance(player, str):
                    player = SimulatedPolicy(networks[player], count, greedy)
                models.setdefault(key, player or SimulatedPolicy(Stationary.uniform(count), count, False))  # type: ignore[arg-type]
                places[-1].append(list(models).index(key))  # type: ignore[arg-type]
        return Cast(list(models.values()), np.array(places), np.array([weight for weight, _ in self.lineups]))


class Scheme(NamedTuple):
    pupils: list[Pupil]
    prior: dict[TypeKey, float]


def usual_scheme(game: Game) -> str:
    """Choose self-play if the agents share their rewards, as far as random play shows, and else k-level."""
    if len(game.action_counts) == 1:
        return "self-play"
    steps = random_play(game, _SAMPLE_STEPS // (10 if is_slow(game) else 1))
    return "self-play" if all(len(set(step.rewards)) <= 1 for step in steps) else "k-level"


def k_level(game: Game, count: int) -> Scheme:
    """Plan K-level reasoning.

    Level 0 plays uniform random, and level k plays level k-1. The top level is no type: it answers the one below.
    """
    counts = _action_counts(game)
    pupils = []
    levels = [_names(game, f"level-{level}") for level in range(count)]
    for names, below in zip(levels, [[None] * len(counts), *levels], strict=False):
        for name, seats in _seats_by_name(names).items():
            lineups = [(1.0, seated(below, seat, name)) for seat in seats]
            pupils.append(Pupil(name, None if len(seats) == len(counts) else seats, counts, lineups))
    return Scheme(pupils, _prior(levels[:-1] or levels))


def self_play(game: Game, count: int) -> Scheme:
    counts = _action_counts(game)
    pupils = []
    teams = [_names(game, f"team-{team}") for team in range(count)]
    for names in teams:
        for name, seats in _seats_by_name(names).items():
            pupils.append(Pupil(name, None if len(seats) == len(counts) else seats, counts, [(1.0, names)]))
    return Scheme(pupils, _prior(teams))


def best_response(population: Population, agent: int, stem: str) -> Scheme:
    """Plan a best response. It joins the population as a search policy, and is no type."""
    game = population.game
    name = stem
    number = 1
    while name in population.policies:
        number += 1
        name = f"{stem}-{number}"
    plays_every_seat = _is_symmetric(game) and not any(roster_of(population).refusals.values())
    seats = range(len(game.action_counts)) if plays_every_seat else [agent]
    lineups = [lineup for seat in seats for lineup in against_types(population, seat, name)]
    return Scheme(
        [Pupil(name, None if len(seats) > 1 else (agent,), _action_counts(game), lineups)], {**population.prior}
    )


def against_types(population: Population, agent: int, name: str) -> list[tuple[float, Lineup]]:
    models = roster_of(population).models(population.policies)
    return [
        (joint.probability, (*map(models.get, joint.names[:agent]), name, *map(models.get, joint.names[agent:])))
        for joint in Lineups(roster_of(population), agent).representatives(_MOST_LINEUPS)
    ]


def like(game: Game, agents: tuple[int, ...]) -> tuple[int, ...]:
    """These agents, and those that are interchangeable with them."""
    return tuple(range(len(game.action_counts))) if _is_symmetric(game) else agents


def prior_over(game: Game, agents: Mapping[str, tuple[int, ...]]) -> dict[TypeKey, float]:
    """Make a prior for these policies.

    Each policy is a type. Where none can play all the others of an agent, each way to seat them is.
    """
    seats = range(len(game.action_counts))
    types: list[TypeKey] = list(agents)
    for agent in seats:
        able = [[name for name in agents if seat in like(game, agents[name])] for seat in seats if seat != agent]
        if able and not set(agents).intersection(*able):
            types += itertools.product(*able)
    return dict.fromkeys(types, 1.0)


def seated(others: Sequence[Player], seat: int, name: str) -> Lineup:
    return *others[:seat], name, *others[seat + 1 :]


def _action_counts(game: Game) -> tuple[int, ...]:
    return tuple(map(int, game.action_counts))


def _is_symmetric(game: Game) -> bool:
    return len(game.action_counts) == 1 or (bool(game.symmetric) and len(set(game.action_counts)) == 1)


def _names(game: Game, stem: str) -> tuple[str, ...]:
    """The name of each agent's policy."""
    return tuple(stem if _is_symmetric(game) else f"{stem}-agent-{agent}" for agent in range(len(game.action_counts)))


def _seats_by_name(names: Sequence[str]) -> dict[str, tuple[int, ...]]:
    return {name: tuple(seat for seat, other in enumerate(names) if other == name) for name in names}


def _prior(groups: Sequence[tuple[str, ...]]) -> dict[TypeKey, float]:
    """Make a prior in which, for each agent, the rest of each group is a type."""
    others = [names[:agent] + names[agent + 1 :] or names for names in groups for agent in range(len(names))]
    return {names[0] if len(set(names)) == 1 else names: 1.0 for names in others}
