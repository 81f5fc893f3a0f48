"""Progressive widening, as in POMCPOW (Sunberg and Kochenderfer 2018), with actions drawn from the meta-policy.

A node gains continuous actions, and an action gains weighed observations, only as fast as a power of its visits. A
simulation that may not add an observation takes an old one. That node holds one particle, which the simulation's own
replaces with the ratio of their likelihoods, as in Metropolis's rule. The first gave rise to the observation, so each
is a draw from the belief there.

Observations are not widened where they are matched, or stand for a class of the alpha vectors or a cell of a grid.
"""

import sys
from math import exp, floor
from typing import NamedTuple

import numpy as np

from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import action_bounds
from coplayer.contracts.inspection.chance import random_play
from coplayer.model import interface
from coplayer.model.description import describe
from coplayer.model.interface import Model, Particles
from coplayer.model.world import OBJECT, World
from coplayer.native.compiler import Array, as_int, helper, shared_helper
from coplayer.native.random import below, uniform
from coplayer.native.references import by_reference
from coplayer.native.table import EMPTY, copy, differences, with_value, with_values
from coplayer.search.leaf_values.potential import Potential, draw_class
from coplayer.search.open_loop import MOST_PLANS, Plans, draw_plan, new_plans, planned_action
from coplayer.search.rules import Rules
from coplayer.search.tree import Tree, add_node, blank_edge, edge_of, edges_per_node, find_node

_STEPS_FOR_RANGES = 2000  # Of random play, from which the baseline takes the range of each observed number.
_PYTHON_STATE_BYTES = 1024  # An allowance for a state and an observation, whose true size is unknown.
Descent = tuple[int, bool]  # The next node or EMPTY, and whether that is a leaf.


class WideningRate(NamedTuple):
    """There may be `factor * visits**power` children."""

    factor: float
    power: float


_ACTION_RATE = WideningRate(5.0, 0.45)  # About 40 actions after 100 visits, and 300 after 10,000.
# With discrete actions, a few visits tell a node's best action, so the tree can grow deep. With continuous ones they
# only tell its random candidates, and more observations with a rollout each are worth more.
_FEW_OBSERVATIONS, _MANY_OBSERVATIONS = WideningRate(3.0, 0.4), WideningRate(12.0, 0.3)


@by_reference
class Widening(NamedTuple):
    candidates: Array  # [edge, number]
    particles: Particles  # [node]. In place of a weight, each has the log-likelihood of the node's observation.
    size: Array  # One int: how many particles have been kept. Those that were replaced take room too.
    observation_rate: WideningRate
    noise: float  # The chance that a candidate is drawn at random, and not from the own policy.
    grid: int  # For the baseline, points for each number of an action. Otherwise 0.
    most_actions: int
    cell_sizes: Array  # [field]: of the baseline's grid of observations.
    plans: Plans


def widening_bytes_per_node(world: World) -> int:
    words = world.states.shape[1] + world.seats.shape[1] + 3
    numbers = edges_per_node(0) * world.numbers.shape[2]
    return int(4 * words + 8 * numbers + (world.kind == OBJECT) * _PYTHON_STATE_BYTES)


def new_widening(game: Game, model: Model, grid: int | None, noise: float, room: int, plan_steps: int) -> Widening:
    """The arrays for `room` nodes and particles. Unused pages cost nothing. Closed loops have 0 `plan_steps`."""
    world = model.world
    most_actions, cell_sizes = MOST_PLANS if plan_steps else sys.maxsize, np.zeros(0)
    if grid and isinstance(game, ContinuousGame):
        axes = int(np.count_nonzero(np.ptp(action_bounds(game)[world.agent], axis=1)))
        most_actions = min(sys.maxsize, int(grid) ** axes)
        spans = np.ptp([seen.observations[world.agent] for seen in random_play(game, _STEPS_FOR_RANGES)], axis=0)
        cell_sizes = np.where(spans > 0, spans, 1.0) / grid
    return Widening(
        candidates=np.empty((room * edges_per_node(0), world.numbers.shape[2])),
        particles=interface.new_particles(model, room),
        size=np.zeros(1, np.intp),
        observation_rate=_MANY_OBSERVATIONS if world.is_continuous else _FEW_OBSERVATIONS,
        noise=float(noise),
        grid=int(grid or 0),
        most_actions=most_actions,
        cell_sizes=cell_sizes,
        plans=new_plans(0 if grid else plan_steps, world.numbers.shape[2]),
    )


@helper
def _may_widen(count: int, visits: int, rate: WideningRate) -> bool:
    return bool(count < rate.factor * float(visits) ** rate.power)


@helper
def _move_along_grid(action: Array, bounds: Array, points: int, carry: int) -> None:
    """Move an action to the nearest point of the grid, or with a `carry` of 1 to the next."""
    for part in range(len(action)):
        spacing = (bounds[part, 1] - bounds[part, 0]) / (points - 1)
        if spacing > 0:
            carry, point = divmod(floor((action[part] - bounds[part, 0]) / spacing + 0.5) + carry, points)
            action[part] = bounds[part, 0] + spacing * point


@helper
def _add_edge(tree: Tree, widening: Widening, index: int, action: Array) -> int:
    """Give a node one more edge. Whenever their number is a power of 2, they move to a place twice as large."""
    node, totals = tree.nodes[index], tree.totals[0]
    count = as_int(node.edge_count)
    if count & (count - 1) == 0:
        if totals.edges + max(1, 2 * count) > len(tree.edges):
            return as_int(EMPTY)
        for edge in range(count):
            tree.edges[totals.edges + edge] = tree.edges[node.first_edge + edge]
            if len(tree.edge_risks):
                tree.edge_risks[totals.edges + edge] = tree.edge_risks[node.first_edge + edge]
            copy(widening.candidates[node.first_edge + edge], widening.candidates[totals.edges + edge])
        node.first_edge = totals.edges
        totals.edges += max(1, 2 * count)
    blank_edge(tree, node.first_edge + count)
    copy(action, widening.candidates[node.first_edge + count])
    node.edge_count += 1
    return count


@shared_helper
def add_candidate(model: Model, lane: int, tree: Tree, widening: Widening, index: int) -> int:
    """If the node may widen, draw an action from the own policy, or at random. Returns it if it is new, or EMPTY.

    The baseline takes the point of its grid that is nearest to the own policy's action, and then every other in turn.
    """
    world, node = model.world, tree.nodes[index]
    action, candidates = world.numbers[lane, world.agent], widening.candidates[node.first_edge :][: node.edge_count]
    may_widen = widening.grid > 0 or _may_widen(len(candidates), node.visits, _ACTION_RATE)
    if not (world.is_continuous and may_widen and len(candidates) < widening.most_actions):
        return as_int(EMPTY)
    if len(widening.plans.tried):
        draw_plan(widening.plans, tree.edges[node.first_edge :][: node.edge_count], world.stream)
        planned_action(widening.plans, len(candidates), as_int(0), world.bounds[world.agent], action)
    elif widening.grid and len(candidates):
        copy(candidates[-1], action)
    else:
        interface.draw_own_numbers(model, lane, widening.noise if len(candidates) else 0.0)
    if widening.grid:
        _move_along_grid(action, world.bounds[world.agent], widening.grid, min(1, len(candidates)))
    else:
        for candidate in candidates:
            if differences(action, candidate) == 0:
                return as_int(EMPTY)
    return _add_edge(tree, widening, index, action)


@helper
def _holds_particles(model: Model, widening: Widening, potential: Potential, rules: Rules) -> bool:
    """Whether observations are widened."""
    has_classes = rules.has_potential and len(potential.tables.classes) > 0
    return model.world.is_weighed and not (widening.grid > 0 or has_classes or len(widening.plans.tried) > 0)


@helper
def take_edge(model: Model, lane: int, widening: Widening, potential: Potential, rules: Rules, edge: int) -> None:
    copy(widening.candidates[edge * model.world.is_continuous], model.world.numbers[lane, model.world.agent])
    has_room = widening.size[0] < len(widening.particles.weights)
    model.world.lanes[lane].lasts = has_room and _holds_particles(model, widening, potential, rules)


@helper
def follow_plan(model: Model, lane: int, widening: Widening, edge: int, step: int) -> bool:
    """Give the lane that step of the plan of this edge of the root. Returns False if the search has no plans."""
    world = model.world
    if len(widening.plans.tried):
        planned_action(widening.plans, edge, step, world.bounds[world.agent], world.numbers[lane, world.agent])
    return len(widening.plans.tried) > 0


@helper
def _cell_key(key: np.uint64, observation: Array, cell_sizes: Array) -> np.uint64:
    """The key of an observation's cell in the grid baseline, where a cell has one node and nothing is weighed."""
    for field in range(len(cell_sizes)):
        key = with_value(key, floor(observation.view(np.float64)[field] / cell_sizes[field]))
    return key


@helper
def _descend_to(model: Model, lane: int, tree: Tree, key: np.uint64, parent: int, action: int) -> Descent:
    """Go to the node with this key. A new one has the lane's observation."""
    node = find_node(tree, key)
    if node != EMPTY or tree.totals[0].nodes == len(tree.nodes):
        return node, node == EMPTY
    seen = tree.observations[tree.totals[0].nodes]
    interface.keep_own_observation(model, lane, seen)
    return add_node(tree, parent, key, action, seen), True


@shared_helper
def descend_widely(
    model: Model, lane: int, tree: Tree, widening: Widening, potential: Potential, rules: Rules, path: Array
) -> Descent:
    """Take in the lane's latest step, and `follow` it. `path` ends with that step."""
    world, parent, action = model.world, as_int(path[-1].node), as_int(path[-1].action)
    if _holds_particles(model, widening, potential, rules):
        return _descend_by_weight(model, lane, tree, widening, parent, action)
    interface.follow(model, lane)
    key, seen = with_value(tree.keys[parent], action), world.observations[lane, world.agent]
    if widening.grid:
        key = _cell_key(key, seen, widening.cell_sizes)
    elif len(widening.plans.tried):
        return as_int(EMPTY), True
    elif world.is_weighed:
        describe(model, lane, potential.form, rules.clock + len(path))
        key = with_value(key, draw_class(potential, action, world.stream[0]))
    elif interface.has_lasting_observation(model, lane):
        key = with_values(key, seen)
    else:
        return as_int(EMPTY), True
    return _descend_to(model, lane, tree, key, parent, action)


@helper
def _descend_by_weight(model: Model, lane: int, tree: Tree, widening: Widening, parent: int, action: int) -> Descent:
    world, edge = model.world, edge_of(tree, parent, action)
    key, has_room = with_value(tree.keys[parent], action), world.lanes[lane].lasts
    is_new = has_room and tree.totals[0].nodes < len(tree.nodes)
    is_new &= _may_widen(edge.branches, edge.visits + 1, widening.observation_rate)
    if not (is_new or edge.branches):
        interface.follow(model, lane)
        return as_int(EMPTY), True

    key = with_value(key, edge.branches if is_new else below(world.stream, edge.branches))
    node = as_int(tree.totals[0].nodes) if is_new else find_node(tree, key)
    if is_new:
        interface.keep_own_observation(model, lane, tree.observations[node])
    fit = interface.log_likelihood(model, lane, tree.observations[node])
    if not (is_new or uniform(world.stream) < exp(fit - widening.particles.weights[node])):
        interface.load(model, lane, widening.particles, node)
    elif interface.keep(model, lane):
        interface.store(model, lane, widening.particles, node)
        widening.particles.weights[node] = fit
        widening.size[0] += 1
        if is_new:
            add_node(tree, parent, key, action, tree.observations[node])
            edge.branches += 1
    elif is_new:
        node = as_int(EMPTY)
    return node, is_new
