"""Futures under the belief and the plan: by the most visited actions or the open-loop plan, then the search policy."""

from math import inf
from typing import Any

import numpy as np

from coplayer.model import interface
from coplayer.model.interface import Model
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.table import EMPTY, copy, with_value
from coplayer.search.leaf_values.observation_classes import MOST_CLASSES
from coplayer.search.open_loop import Plans, new_plans, planned_action
from coplayer.search.rules import QUASI_RANDOM, Rules
from coplayer.search.scenarios import Roots, load_scenario
from coplayer.search.tree import ROOT, Tree, child_key, edge_of, find_node
from coplayer.search.widening import Widening

_LANE = 0
_LEAST_VISITS = 2  # A single visit was only an action's turn to be tried.


@helper
def _most_visited(model: Model, tree: Tree, node: int) -> int:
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
def _child(model: Model, tree: Tree, rules: Rules, node: int, action: int) -> int:
    """The node that the lane's step leads to, or EMPTY. Of weighed observations, that is the likeliest one."""
    world, lane = model.world, as_int(_LANE)
    if rules.open_loop or not world.is_weighed:
        seen = world.observations[lane, world.agent]
        return find_node(tree, child_key(tree, node, action, seen[: 0 if rules.open_loop else len(seen)]))
    best, highest = as_int(EMPTY), -inf
    for branch in range(edge_of(tree, node, action).branches or MOST_CLASSES):
        child = find_node(tree, with_value(with_value(tree.keys[node], action), as_int(branch)))
        fit = -inf if child == EMPTY else interface.log_likelihood(model, lane, tree.observations[child])
        if fit > highest:
            best, highest = child, fit
    return best


@kernel
def _play(
    model: Model, tree: Tree, candidates: Array, plans: Plans, roots: Roots, rules: Rules, scenario: int, states: Array
) -> int:
    """Write one future's states, and return their number. `candidates` is [edge, number] for continuous actions."""
    world, lane = model.world, as_int(_LANE)
    load_scenario(model, lane, roots, scenario, rules)
    node, steps = as_int(ROOT if tree.totals[0].nodes else EMPTY), 0
    while steps < len(states):
        action = as_int(EMPTY) if node == EMPTY else _most_visited(model, tree, node)
        is_chosen = steps == 0 and rules.root_action >= 0
        if is_chosen and (world.is_continuous or interface.legal_actions(model, lane)[rules.root_action]):
            action = rules.root_action
        if action != EMPTY and world.is_continuous:
            copy(candidates[tree.nodes[node].first_edge + action], world.numbers[lane, world.agent])
        if steps and steps < plans.tried.shape[1] and rules.root_action >= 0:
            action = rules.root_action
            planned_action(plans, action, steps, world.bounds[world.agent], world.numbers[lane, world.agent])
        world.actions[lane, world.agent] = max(0, action)
        while not interface.play(model, lane, action != EMPTY):
            interface.serve(model)
        interface.keep_state(model, lane)
        copy(world.states[lane], states[steps])
        steps += 1
        if world.done[lane, world.agent]:
            break
        interface.follow(model, lane)
        node = as_int(EMPTY) if action == EMPTY or node == EMPTY else _child(model, tree, rules, node, action)
    interface.vacate(model, lane)
    return steps


def futures(
    simulator: Simulator, tree: Tree, widening: Widening | None, roots: Roots, rules: Rules, count: int
) -> list[list[Any]]:
    """So many futures, of at most `rules.horizon` states. The first action is `rules.root_action`, if that is set."""
    world = simulator.world
    candidates, plans = (widening.candidates, widening.plans) if widening else (np.zeros((0, 0)), new_plans(0, 0))
    rules = rules._replace(scenarios=QUASI_RANDOM)
    states, found = np.zeros((rules.horizon, world.states.shape[1]), np.int32), []
    stream = world.stream.copy()
    for scenario in range(count):
        simulator.cache.make_room()
        length = _play(simulator.model, tree, candidates, plans, roots, rules, scenario, states)
        found.append(list(map(simulator.decode_state, states[:length].tolist())))
    world.stream[:] = stream  # Looking ahead must change no later decision.
    return found
