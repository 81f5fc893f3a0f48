"""The engine for games with an observation likelihood: a weighted filter, and a search that widens."""

import math
import sys
import threading
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.belief.belief import Prior
from coplayer.belief.track import Allowance
from coplayer.belief.weighted import WeightedBelief
from coplayer.errors import InputError
from coplayer.games.continuous import ContinuousGame
from coplayer.games.game import Game
from coplayer.inspection.actions import action_bounds
from coplayer.inspection.chance import random_play
from coplayer.inspection.game_traits import is_slow
from coplayer.inspection.horizon import horizon
from coplayer.native.compiler import Array, prepare
from coplayer.native.table import EMPTY, FIRST_KEY
from coplayer.policies.policy import Policy
from coplayer.policies.pool import Pool, bytes_per_slot, runs_compiled
from coplayer.policies.slots import CURSOR, REAL_ROW
from coplayer.population.guidance import guidance
from coplayer.population.population import Population, roster_of
from coplayer.population.types import TypeKey, policy_table
from coplayer.search import widening
from coplayer.search.decision import Decision, best_of
from coplayer.search.widening import EDGE, LINK, NODE, ROOT, STEP, TOTALS, Roots, Rules, Tree, Widening
from coplayer.settings import Settings
from coplayer.support.pacing import Budget, Clock
from coplayer.wrappers.conversion import with_attribute
from coplayer.wrappers.stationary import Stationary
from coplayer.wrappers.uniform import Uniform

_TREE_SHARE, _MOST_TREE_BYTES = 0.5, 2e9  # Of `memory_mb`. A system may refuse a huge array, even if it is untouched.
_ACTION_WIDENING, _EXPLORATION = Widening(5.0, 0.45), 0.3
# With discrete actions, a few visits tell a node's best action, so the tree can grow deep. With continuous ones they
# only tell its random candidates, and more observations with a rollout each are worth more.
_FEW_OBSERVATIONS, _MANY_OBSERVATIONS = Widening(3.0, 0.4), Widening(12.0, 0.3)
_STRANGER_NOISE = 0.3
_STEPS_FOR_RANGES = 2000


class ContinuousEngine:
    def __init__(self, game: Game, population: Population, agent: int, settings: Settings, clock: Clock) -> None:
        if settings.lookahead is not None:
            raise InputError("The continuous search has no lookahead. Leave it out.")
        if settings.threads > 1:
            warnings.warn("The planner uses one thread: the continuous search cannot use more.", stacklevel=3)
        types, recipe = roster_of(population).types(agent), settings.recipe
        own_names, meta_policy = guidance(population, agent, settings)
        policies, type_policies = _policies(population, agent, own_names, settings)
        is_python, self._is_discrete = not runs_compiled(game, policies), not isinstance(game, ContinuousGame)
        if settings.grid and is_python:
            raise InputError("grid is a baseline for a compiled game with compiled types. Leave it out.")
        noises = np.repeat([0.0, _STRANGER_NOISE] if settings.robust else [0.0], len(types))
        copies = len(noises) // len(types)

        self._action_count, self._caution = int(game.action_counts[agent]), settings.caution
        self._rules = Rules(
            agent=agent,
            discount=float(game.discount),
            depth_limit=horizon(game, float(settings.precision)),
            exploration=_EXPLORATION if settings.exploration is None else float(settings.exploration),
            exploration_mix=float(settings.exploration_mix),
            sharpness=recipe.sharpness if settings.method == "default" else 1,
            actions=_ACTION_WIDENING,
            observations=_FEW_OBSERVATIONS if self._is_discrete else _MANY_OBSERVATIONS,
            most_actions=_most_actions(game, agent, settings.grid),
            grid=int(settings.grid or 0),
            cell_sizes=_ranges(game, agent) / settings.grid if settings.grid else np.zeros(0),
        )

        # After the cursor come the own policies' slots, the belief's two banks, and the tree's.
        count = max(settings.particle_count(is_python, is_slow(game)), 4 * len(noises))
        self._own_slots = CURSOR + 1 + np.arange(len(meta_policy))
        first_belief_slot = CURSOR + 1 + len(meta_policy)
        self._first_tree_slot = first_belief_slot + 2 * count
        widest = 1 if self._is_discrete else max(game.action_counts)
        node_bytes = bytes_per_slot(game, policies) + NODE.itemsize + EDGE.itemsize + LINK.itemsize + 8 * widest
        room = max(2, int(min(_TREE_SHARE * settings.memory_mb * 1e6, _MOST_TREE_BYTES) / node_bytes))
        self._pool = Pool(game, policies, noises, self._first_tree_slot + room, room)
        self.tree = Tree(
            nodes=np.empty(room, NODE),
            edges=np.empty(room, EDGE),
            actions=np.empty((room, widest)),
            links=np.empty(self._first_tree_slot + room, LINK),
            path=np.empty(self._rules.depth_limit, STEP),
            totals=np.zeros(1, TOTALS),
        )
        self._meta_policy = np.tile(np.cumsum(meta_policy, axis=0).T, (copies, 1)).copy()
        allowance = Allowance(count, settings.deadline_seconds, settings.recovery_seconds)
        seats = np.tile(type_policies, (copies, 1))
        self.belief = WeightedBelief(
            types, settings.unknown_prior, self._pool, agent, seats, first_belief_slot, allowance, clock
        )
        prepare(widening.search, self._pool.slots, self.tree, self._roots(), self._rules, 0)
        prepare(widening.remember, self._pool.slots, self._own_slots, agent, np.zeros(1))

    @property
    def has_presumed_end(self) -> bool:
        return self.belief._if_it_goes_on is not None

    def checked(self, observation: Any) -> Any:
        return self._pool.checked_observation(observation)

    def start(self, observation: Any, prior: Prior, rng: np.random.Generator, started: float) -> None:
        slots, own, agent = self._pool.slots, self._own_slots, self._rules.agent
        self._pool.restart(rng)
        self._pool.keep_observation(REAL_ROW, observation)
        self.belief._start(prior, rng, started)
        for policy, slot in enumerate(own.tolist()):
            self._pool.seat_alone(slot, agent, policy)
        self._move_on(np.full(slots.actions.shape[1], math.nan))

    def update(self, action: Any, observation: Any, ending: int, may_have_ended: bool, started: float) -> bool:
        numbers = np.zeros(self._pool.slots.actions.shape[1])
        numbers[: np.size(action)] = action
        self._pool.keep_observation(REAL_ROW, observation)
        was_legal = self.belief._update(numbers, ending, may_have_ended, started)
        if was_legal:
            self._move_on(numbers)
        return was_legal

    def resume(self) -> bool:
        return self.belief._resume()

    def decide(self, steps_left: int | None, budget: Budget, allowed: Sequence[int] | None) -> Decision:
        tree, totals, roots = self.tree, self.tree.totals[0], self._roots()
        rules = self._rules._replace(depth_limit=min(self._rules.depth_limit, steps_left or sys.maxsize))
        totals["simulations"] = totals["deepest"] = 0
        for size in budget.slices(threading.Event()):
            widening.search(self._pool.slots, tree, roots, rules, min(size, budget.simulations - totals["simulations"]))
            if totals["simulations"] == budget.simulations:
                break

        edges = [int(tree.nodes[ROOT]["first_edge"])]
        while (sibling := int(tree.edges[edges[0]]["sibling"])) != EMPTY:
            edges.insert(0, sibling)
        actions = [self._pool.action(rules.agent, tree.actions[edge]) for edge in edges]
        places = actions if self._is_discrete else range(len(edges))
        size = self._action_count if self._is_discrete else len(edges)
        visits = np.bincount(places, tree.edges["visits"][edges], size).astype(int).tolist()
        values = np.bincount(places, tree.edges["mean_return"][edges], size).tolist()
        best = best_of(allowed or range(size), visits, values, self._caution, totals["highest"] - totals["lowest"])
        facts = tuple(values), tuple(visits), int(totals["simulations"]), int(totals["deepest"])
        return Decision(best, *facts) if self._is_discrete else Decision(actions[best], *facts, tuple(actions))

    def set_belief(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        self.belief._set(types, states)
        self._drop_tree()

    def _roots(self) -> Roots:
        return Roots(self.belief._slots, np.cumsum(self.belief._weights), self._meta_policy, self._own_slots)

    def _move_on(self, action: Array) -> None:
        widening.remember(self._pool.slots, self._own_slots, self._rules.agent, action)
        self._drop_tree()  # No simulated observation equals the real one.

    def _drop_tree(self) -> None:
        rng = self.belief._rng
        self.tree.nodes[ROOT] = 0, EMPTY, EMPTY, 0, EMPTY, 0.0, 0.0, FIRST_KEY
        self.tree.totals[0] = 1, 0, self._first_tree_slot, 0, 0, np.inf, -np.inf, *rng.random(2), rng.integers(2**63)


def _policies(
    population: Population, agent: int, own_names: list[str], settings: Settings
) -> tuple[list[Policy], Array]:
    """The own ones first, and [type, agent]: the index of each agent's, or NONE for `agent`."""
    game, own = population.game, [population.policies[name] for name in own_names]
    if not own and isinstance(game, ContinuousGame):
        own = [Uniform(action_bounds(game)[agent])]
    own = own or [Stationary.uniform(game.action_counts[agent])]
    names, type_policies = policy_table(roster_of(population).types(agent), agent, len(own))
    others = [population.policies[name] for name in names]
    if settings.model_others != "actual":
        others = [with_attribute(policy, "greedy", settings.model_others == "greedy") for policy in others]
    return own + others, type_policies


def _most_actions(game: Game, agent: int, grid: int | None) -> int:
    if not isinstance(game, ContinuousGame):
        return int(game.action_counts[agent])
    axes = int(np.count_nonzero(np.ptp(action_bounds(game)[agent], axis=1)))
    return int(min(sys.maxsize, int(grid) ** axes)) if grid else sys.maxsize


def _ranges(game: Game, agent: int) -> Array:
    """[field]: how far the agent's observations spread in random play."""
    spans = np.ptp([seen.observations[agent] for seen in random_play(game, _STEPS_FOR_RANGES)], axis=0)
    return np.where(spans > 0, spans, 1.0)
