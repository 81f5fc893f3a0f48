"""Progressive widening, as in POMCPOW (Sunberg and Kochenderfer 2018), with actions drawn from the meta-policy.

A node gains continuous actions, and an action gains weighed observations, only as fast as a power of its visits. A
simulation that may not add an observation takes an old one. Its particle joins that node's cloud, weighed by the
observation's likelihood, and it goes on with a draw from the cloud.
"""

import sys
from math import exp, floor
from typing import NamedTuple

import numpy as np

from coplayer.games.continuous import ContinuousGame
from coplayer.games.game import Game
from coplayer.inspection.actions import action_bounds
from coplayer.inspection.chance import random_play
from coplayer.model.interface import (
    Model,
    Particles,
    draw_own_numbers,
    follow_rarely,
    keep,
    keep_own_observation,
    load,
    log_likelihood,
)
from coplayer.model.world import OBJECT, World
from coplayer.native.compiler import Array, as_int, helper, shared_helper
from coplayer.native.random import below, uniform
from coplayer.native.table import EMPTY, copy, with_value
from coplayer.search.tree import Tree, add_node, blank_edge, edges_per_node, find_node
from coplayer.settings import Settings

_LARGEST_LOG_WEIGHT = 300.0
_STEPS_FOR_RANGES = 2000
_PYTHON_STATE_BYTES = 1024  # An allowance for a state and an observation, whose true size is unknown.
# `first_fit` is the log-likelihood to which the weights of a cloud's particles are relative.
CLOUD = np.dtype([("last_particle", np.intp), ("first_fit", np.float64)])
# A cloud's particles form a stack with jumps (Myers 1983), so that adding and drawing take logarithmic time.
LINK = np.dtype([("previous", np.intp), ("jump", np.intp), ("length", np.intp)])


class Pace(NamedTuple):
    """There may be `factor * visits**power` children."""

    factor: float
    power: float


_ACTION_PACE = Pace(5.0, 0.45)
# With discrete actions, a few visits tell a node's best action, so the tree can grow deep. With continuous ones they
# only tell its random candidates, and more observations with a rollout each are worth more.
_FEW_OBSERVATIONS, _MANY_OBSERVATIONS = Pace(3.0, 0.4), Pace(12.0, 0.3)


class Widening(NamedTuple):
    candidates: Array  # [edge, number]
    observations: Array  # [node, word]
    clouds: Array  # [node] of CLOUD
    particles: Particles  # Each weight is the sum of its cloud's so far.
    links: Array  # [particle] of LINK
    size: Array  # One int: how many particles there are.
    observation_pace: Pace
    noise: float  # The chance that a candidate is drawn at random, and not from the own policy.
    grid: int  # For the baseline, points for each number of an action. Otherwise 0.
    most_actions: int
    cell_sizes: Array  # [field]: of the baseline's grid of observations.


def widening_bytes_per_node(world: World) -> int:
    words = world.observations.shape[2] + world.states.shape[1] + world.seats.shape[1] + 3
    numbers = edges_per_node(0) * world.numbers.shape[2]
    return int(4 * words + 8 * numbers + CLOUD.itemsize + LINK.itemsize + (world.kind == OBJECT) * _PYTHON_STATE_BYTES)


def new_widening(game: Game, world: World, settings: Settings, room: int) -> Widening:
    """With `room` for so many nodes and particles. Unused pages cost nothing."""
    most_actions, cell_sizes = sys.maxsize, np.zeros(0)
    if settings.grid and isinstance(game, ContinuousGame):
        axes = int(np.count_nonzero(np.ptp(action_bounds(game)[world.agent], axis=1)))
        most_actions = min(sys.maxsize, int(settings.grid) ** axes)
        spans = np.ptp([seen.observations[world.agent] for seen in random_play(game, _STEPS_FOR_RANGES)], axis=0)
        cell_sizes = np.where(spans > 0, spans, 1.0) / settings.grid
    states, seats = (np.empty((room, array.shape[1]), np.int32) for array in (world.states, world.seats))
    return Widening(
        candidates=np.empty((room * edges_per_node(0), world.numbers.shape[2])),
        observations=np.empty((room, world.observations.shape[2]), np.int32),
        clouds=np.empty(room, CLOUD),
        particles=Particles(states, np.empty(room, np.int32), seats, np.empty(room)),
        links=np.empty(room, LINK),
        size=np.zeros(1, np.intp),
        observation_pace=_MANY_OBSERVATIONS if world.is_continuous else _FEW_OBSERVATIONS,
        noise=float(settings.exploration_mix),
        grid=int(settings.grid or 0),
        most_actions=most_actions,
        cell_sizes=cell_sizes,
    )


@helper
def _may_widen(count: int, visits: int, pace: Pace) -> bool:
    return bool(count < pace.factor * float(visits) ** pace.power)


@helper
def _move_along_grid(action: Array, bounds: Array, points: int, carry: int) -> None:
    """To the nearest point of the grid, or with a `carry` of 1 to the next."""
    for part in range(len(action)):
        spacing = (bounds[part, 1] - bounds[part, 0]) / (points - 1)
        if spacing > 0:
            carry, point = divmod(floor((action[part] - bounds[part, 0]) / spacing + 0.5) + carry, points)
            action[part] = bounds[part, 0] + spacing * point


@helper
def _is_among(action: Array, candidates: Array) -> bool:
    for candidate in candidates:
        differences = 0
        for part in range(len(action)):
            differences += candidate[part] != action[part]
        if differences == 0:
            return True
    return False


@helper
def _add_edge(tree: Tree, widening: Widening, index: int, action: Array) -> int:
    """Whenever their number is a power of 2, a node's edges move to a place that is twice as large."""
    node, totals = tree.nodes[index], tree.totals[0]
    count = as_int(node.edge_count)
    if count & (count - 1) == 0:
        if totals.edges + max(1, 2 * count) > len(tree.edges):
            return as_int(EMPTY)
        for edge in range(count):
            tree.edges[totals.edges + edge] = tree.edges[node.first_edge + edge]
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
    may_widen = widening.grid > 0 or _may_widen(len(candidates), node.visits, _ACTION_PACE)
    if not (world.is_continuous and may_widen and len(candidates) < widening.most_actions):
        return as_int(EMPTY)
    if widening.grid and len(candidates):
        copy(candidates[-1], action)
    else:
        draw_own_numbers(model, lane, widening.noise if len(candidates) else 0.0)
    if widening.grid:
        _move_along_grid(action, world.bounds[world.agent], widening.grid, min(1, len(candidates)))
    elif _is_among(action, candidates):
        return as_int(EMPTY)
    return _add_edge(tree, widening, index, action)


@helper
def take_edge(model: Model, lane: int, widening: Widening, edge: int) -> None:
    copy(widening.candidates[edge * model.world.is_continuous], model.world.numbers[lane, model.world.agent])
    model.world.lanes[lane].lasts = widening.grid == 0 and widening.size[0] < len(widening.links)


@helper
def _push_particle(world: World, lane: int, widening: Widening, node: int, weight: float) -> None:
    links, particles, row = widening.links, widening.particles, widening.size[0]
    copy(world.states[lane], particles.states[row])
    copy(world.seats[lane], particles.seats[row])
    particles.types[row], particles.weights[row] = world.lanes[lane].type, weight
    link, previous = links[row], widening.clouds[node].last_particle
    link.previous, link.jump, link.length = previous, row, 1
    if previous != EMPTY:
        before, near = links[previous], links[links[previous].jump]
        is_even = before.length - near.length == near.length - links[near.jump].length
        link.jump = near.jump if is_even else previous
        link.length = before.length + 1
        particles.weights[row] += particles.weights[previous]
    widening.clouds[node].last_particle = row
    widening.size[0] += 1


@helper
def _draw_particle(widening: Widening, node: int, stream: Array) -> int:
    links, weights, row = widening.links, widening.particles.weights, widening.clouds[node].last_particle
    target = uniform(stream) * weights[row]
    while links[row].previous != EMPTY and weights[links[row].previous] > target:
        row = links[row].jump if weights[links[row].jump] > target else links[row].previous
    return as_int(row)


@helper
def _descend_on_grid(
    model: Model, lane: int, tree: Tree, widening: Widening, parent: int, action: int
) -> tuple[int, bool]:
    """The baseline: observations in one cell share a node, and nothing is weighed."""
    key, seen = (
        with_value(tree.keys[parent], action),
        model.world.observations[lane, model.world.agent].view(np.float64),
    )
    for field in range(len(seen)):
        key = with_value(key, floor(seen[field] / widening.cell_sizes[field]))
    follow_rarely(model, lane)
    node = find_node(tree, key)
    return (add_node(tree, parent, key, action, as_int(EMPTY)), True) if node == EMPTY else (node, False)


@shared_helper
def descend_widely(
    model: Model, lane: int, tree: Tree, widening: Widening, parent: int, action: int
) -> tuple[int, bool]:
    """Take in the lane's latest step, and `follow` it. Returns the next node or EMPTY, and whether that is a leaf."""
    if widening.grid:
        return _descend_on_grid(model, lane, tree, widening, parent, action)
    world, edge = model.world, tree.edges[tree.nodes[parent].first_edge + action]
    has_room = widening.size[0] < len(widening.links) and tree.totals[0].nodes < len(tree.nodes)
    is_new = has_room and _may_widen(edge.branches, edge.visits + 1, widening.observation_pace)
    if not is_new and edge.branches == 0:
        world.lanes[lane].lasts = False
        follow_rarely(model, lane)
        return as_int(EMPTY), True

    branch = as_int(edge.branches) if is_new else below(world.stream, edge.branches)
    key = with_value(with_value(tree.keys[parent], action), branch)
    node = as_int(tree.totals[0].nodes) if is_new else find_node(tree, key)
    if is_new:
        keep_own_observation(model, lane, widening.observations[node])
    cloud, fit = widening.clouds[node], log_likelihood(model, lane, widening.observations[node])
    weight = 1.0 if is_new else exp(min(fit - cloud.first_fit, _LARGEST_LOG_WEIGHT))
    is_kept = has_room and weight > 0 and keep(model, lane)
    world.lanes[lane].lasts = False
    if is_new and is_kept:
        add_node(tree, parent, key, action, widening.observations[node, 0])
        cloud.last_particle, cloud.first_fit = EMPTY, fit
        edge.branches += 1
    if is_kept:
        _push_particle(world, lane, widening, node, weight)
    if is_new:
        return node if is_kept else as_int(EMPTY), True
    load(model, lane, widening.particles, _draw_particle(widening, node, world.stream))
    return node, False
