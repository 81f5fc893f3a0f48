"""How the belief draws a game's first state: from its list of starts, given the first observation, or blindly."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from coplayer.belief.evidence import Evidence
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_calls import checked_initial_given, checked_legal
from coplayer.contracts.inspection.game_traits import has_initial_given
from coplayer.contracts.inspection.moments import Moment, acting_agents, first_moment, next_moment, random_actions
from coplayer.model.simulator import Simulator
from coplayer.model.world import OBJECT, PACKED
from coplayer.native.compiler import Array
from coplayer.native.step_traces import TraceGenerator
from coplayer.objects.overriding import overrides
from coplayer.objects.values import frozen

_MOST_LISTED_STARTS = 4096  # About the particles of a Python game.
_PROBES, _TRIES = 12, 50  # Episodes in which `initial_given` is tried on a later turn, and its draws in each.


class FirstStates:
    """Chooses among those three ways, for one game."""

    def __init__(self, simulator: Simulator) -> None:
        self._game = game = simulator.game
        self._simulator = simulator
        world = simulator.world
        self._is_guided = world.kind in (OBJECT, PACKED) and has_initial_given(game)
        if self._is_guided and world.agent not in first_moment(game, np.random.default_rng(0)).acting:
            # The observation comes after the others' moves, and is matched then. A likelihood would count twice.
            self._is_guided = not world.is_weighed and _sees_past_moves(game, world.agent)
        if self._is_guided and simulator.packed:
            simulator.packed.prepare_initial_given()
        self._starts: list[Any] = []
        if world.kind == OBJECT and not self._is_guided:
            listed = _listed_starts(game)
            self._starts = [start for _, start in listed]
            self._options = np.array([(index, chance) for index, (chance, _) in enumerate(listed)], float).ravel()
        self.listed_count = len(self._starts)

    def as_read(self, evidence: Evidence) -> Evidence:
        """The first evidence, as the filter reads it. What a start was drawn by must not be weighed again."""
        is_spent = self._is_guided and self._simulator.world.is_weighed and not len(evidence.state)
        return evidence._replace(is_missing=True) if is_spent else evidence

    def sampler(self, evidence: Evidence) -> Callable[[TraceGenerator], Any] | Array | None:
        """What takes the place of the game's `initial` in a step with this evidence, if anything does."""
        if evidence.action != NO_ACTION:
            return None
        if self._is_guided and self._simulator.packed:
            return evidence.observation
        if self._is_guided:
            observation = self._simulator.codes.decode(evidence.observation.tolist())
            return functools.partial(checked_initial_given, self._game, self._simulator.world.agent, observation)
        return self._listed_start if self._starts else None

    def _listed_start(self, rng: TraceGenerator) -> Any:
        return self._starts[rng.outcome_of(self._options)]


def _sees_past_moves(game: Game, agent: int) -> bool:
    """Whether `initial_given` gives starts from which the others' first moves can lead to the agent's observation."""
    rng = np.random.default_rng(0)

    def leads_there(way: list[Moment], seed: int) -> bool:
        observation = way[-1].observations[agent]
        state, _ = checked_initial_given(game, agent, observation, rng)
        moment, chance = way[0]._replace(state=state), np.random.default_rng(seed)
        for before, after in itertools.pairwise(way):
            assert after.actions is not None
            if acting_agents(game, moment.state, moment.playing) != before.acting or any(
                after.actions[other] not in checked_legal(game, moment.state, other) for other in before.acting
            ):
                return False
            moment = next_moment(game, moment, after.actions, chance)
        return frozen(moment.observations[agent]) == frozen(observation)

    for seed in range(_PROBES):
        way, chance = [first_moment(game, rng)], np.random.default_rng(seed)
        while not (agent in way[-1].acting or way[-1].is_last):
            way.append(next_moment(game, way[-1], random_actions(game, way[-1], rng), chance))
        try:
            if agent in way[-1].acting and not any(leads_there(way, seed) for _ in range(_TRIES)):
                return False
        except Exception:  # It may have been written for the agent that moves first.
            return False
    return True


def _listed_starts(game: Game) -> list[tuple[float, Any]]:
    """The game's `initial_outcomes`, if it has them, they are few, and `initial` has not been changed since."""
    if not overrides(game, Game, "initial_outcomes"):
        return []
    owners = [
        next(kind for kind in type(game).__mro__ if name in vars(kind)) for name in ("initial_outcomes", "initial")
    ]
    if not (issubclass(*owners) or owners[1] is Game):
        return []
    try:
        listed = list(itertools.islice(game.initial_outcomes(), _MOST_LISTED_STARTS + 1))
    except NotImplementedError:
        return []
    return [each for each in listed if each[0] > 0] if len(listed) <= _MOST_LISTED_STARTS else []
