"""Futures under the belief and the plan: down the tree by its most visited actions, and then by the search policy."""

from math import inf
from typing import Any

import numpy as np

from coplayer.model import interface
from coplayer.model.interface import Model
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.table import EMPTY, copy, with_value
from coplayer.search.rules import QUASI_RANDOM, Rules
from coplayer.search.scenarios import Roots, load_scenario
from coplayer.search.tree import ROOT, Tree, child_key, edge_of, find_node
from coplayer.search.widening import Widening

_LANE = 0
_LEAST_VISITS = 2  # A single visit was only an action's turn to be tried.


@helper
def _planned_action(model: Model, tree: Tree, node: int) -> int:
    """The place of the node's most visited edge that is legal and not excluded, or EMPTY if it has no plan."""
    legal = interface.legal_actions(model, as_int(_LANE))
    best, most = as_int(EMPTY), as_int(_LEAST_VISITS - 1)
    for action in range(tree.nodes[node].edge_count):
        edge = edge_of(tree, node, action)
        if edge.visits > most and not edge.is_excluded and (tree.action_count == 0 or legal[action]):
            best, most = action, edge.visits
    for action in range(tree.action_count):  # A solved edge gets no more visits.
        edge = edge_of(tree, node, action)
        if edge.is_solved and (best == EMPTY or edge.mean_return > edge_of(tree, node, best).mean_return):
            best = action
    return best


@helper
def _child(model: Model, tree: Tree, node: int, action: int) -> int:
    """The node that the lane's step leads to, or EMPTY. Of weighed observations, that is the likeliest one."""
    world, lane = model.world, as_int(_LANE)
    if not world.is_weighed:
        return find_node(tree, child_key(tree, node, action, world.observations[lane, world.agent]))
    best, highest = as_int(EMPTY), -inf
    for branch in range(edge_of(tree, node, action).branches):
        child = find_node(tree, with_value(with_value(tree.keys[node], action), as_int(branch)))
        fit = interface.log_likelihood(model, lane, tree.observations[child])
        if fit > highest:
            best, highest = child, fit
    return best


@kernel
def _play(model: Model, tree: Tree, candidates: Array, roots: Roots, rules: Rules, scenario: int, states: Array) -> int:
    """Write one future's states, and return their number. `candidates` is [edge, number] for continuous actions."""
    world, lane = model.world, as_int(_LANE)
    load_scenario(model, lane, roots, scenario, rules)
    node, steps = as_int(ROOT if tree.totals[0].nodes else EMPTY), 0
    while steps < len(states):
        action = as_int(EMPTY) if node == EMPTY else _planned_action(model, tree, node)
        is_chosen = steps == 0 and rules.root_action >= 0
        if is_chosen and (world.is_continuous or interface.legal_actions(model, lane)[rules.root_action]):
            action = rules.root_action
        if action != EMPTY and world.is_continuous:
            copy(candidates[tree.nodes[node].first_edge + action], world.numbers[lane, world.agent])
        world.actions[lane, world.agent] = max(0, action)
        while not interface.play(model, lane, action != EMPTY):
            interface.serve(model)
        interface.keep_state(model, lane)
        copy(world.states[lane], states[steps])
        steps += 1
        if world.done[lane, world.agent]:
            break
        interface.follow(model, lane)
        node = as_int(EMPTY) if action == EMPTY or node == EMPTY else _child(model, tree, node, action)
    interface.vacate(model, lane)
    return steps


def futures(
    simulator: Simulator, tree: Tree, widening: Widening | None, roots: Roots, rules: Rules, count: int
) -> list[list[Any]]:
    """So many futures, of at most `rules.horizon` states. The first action is `rules.root_action`, if that is set."""
    world = simulator.world
    candidates = widening.candidates if widening else np.zeros((0, 0))
    rules = rules._replace(scenarios=QUASI_RANDOM)
    states, found = np.zeros((rules.horizon, world.states.shape[1]), np.int32), []
    stream = world.stream.copy()
    for scenario in range(count):
        simulator.cache.make_room()
        length = _play(simulator.model, tree, candidates, roots, rules, scenario, states)
        found.append(list(map(simulator.decode_state, states[:length].tolist())))
    world.stream[:] = stream  # Looking ahead must change no later decision.
    return found
