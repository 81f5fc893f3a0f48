"""The search for continuous games: POMCPOW (Sunberg and Kochenderfer 2018), with actions drawn from the meta-policy.

A node gains actions, and an action gains observations, only as fast as a power of its visits. A simulation that may
not add an observation takes an old one. Its particle joins that node's, weighed by the observation's likelihood, and
it goes on with a draw from those.
"""

from math import exp, floor, inf, isnan, log, sqrt
from typing import NamedTuple

import numpy as np

from coplayer.native.compiler import Array, as_int, helper, kernel, shared_helper
from coplayer.native.random import PARTICLE_STRIDE, POLICY_STRIDE, below, index_at, scramble, uniform
from coplayer.native.table import EMPTY, FIRST_KEY, copy, with_value
from coplayer.policies.slots import (
    CURSOR,
    REAL_ROW,
    Slots,
    act,
    copy_memory,
    copy_slot,
    follow,
    is_legal,
    keep_observation,
    log_likelihood,
    play,
    recall_observation,
    value,
)

ROOT = REAL_ROW
_LARGEST_LOG_WEIGHT = 300.0
# Siblings form a list. A node's observation is the kept one in the row of the node's own index.
NODE = np.dtype(
    [
        *((name, np.intp) for name in ("visits", "sibling", "first_edge", "edges", "last_particle")),
        ("first_fit", np.float64),  # The log-likelihood to which its particles' weights are relative.
        ("total", np.float64),  # Its value times its visits.
        ("cell", np.uint64),  # On a grid, in place of particles.
    ]
)
EDGE = np.dtype(
    [*((name, np.intp) for name in ("visits", "sibling", "first_child", "children")), ("mean_return", float)]
)
# A node's particles form a stack with jumps (Myers 1983), so that adding and drawing take logarithmic time.
LINK = np.dtype([("previous", np.intp), ("jump", np.intp), ("length", np.intp), ("weight_so_far", np.float64)])
TOTALS = np.dtype(
    [
        *((name, np.intp) for name in ("nodes", "edges", "slots", "simulations", "deepest")),
        *((name, np.float64) for name in ("lowest", "highest", "particle_offset", "policy_offset")),
        ("seed", np.uint64),
    ]
)
STEP = np.dtype([("node", np.intp), ("edge", np.intp), ("reward", np.float64)])


class Widening(NamedTuple):
    """There may be `factor * visits**power` children."""

    factor: float
    power: float


class Rules(NamedTuple):
    agent: int
    discount: float
    depth_limit: int
    exploration: float
    exploration_mix: float
    sharpness: int
    actions: Widening
    observations: Widening
    most_actions: int
    grid: int  # Points for each number of an action, or 0 for no grid.
    cell_sizes: Array  # [field]


class Tree(NamedTuple):
    nodes: Array  # [node] of NODE
    edges: Array  # [edge] of EDGE
    actions: Array  # [edge, number]
    links: Array  # [slot] of LINK
    path: Array  # [depth] of STEP
    totals: Array  # One TOTALS.


class Roots(NamedTuple):
    slots: Array  # [particle]
    cumulative_weights: Array  # [particle]
    cumulative_meta_policy: Array  # [type, own policy]
    own_slots: Array  # [own policy]: its memory of the real history.


@helper
def _may_widen(count: int, visits: int, rule: Widening) -> bool:
    return bool(count < rule.factor * (visits + 1.0) ** rule.power)


@helper
def _next_on_grid(slots: Slots, tree: Tree, latest_edge: int, rules: Rules) -> None:
    """The baseline: first the point nearest to the own policy's action, and then every other in turn."""
    action, bounds, carry = slots.actions[rules.agent], slots.bounds[rules.agent], int(latest_edge != EMPTY)
    if carry:
        copy(tree.actions[latest_edge], action)
    else:
        act(slots, rules.agent, 0.0)
    for part in range(len(action)):
        spacing = (bounds[part, 1] - bounds[part, 0]) / (rules.grid - 1)
        if spacing > 0:
            carry, point = divmod(floor((action[part] - bounds[part, 0]) / spacing + 0.5) + carry, rules.grid)
            action[part] = bounds[part, 0] + spacing * point


@helper
def _has_action(tree: Tree, edge: int, action: Array) -> bool:
    while edge != EMPTY:
        differences = 0
        for part in range(len(action)):
            differences += tree.actions[edge, part] != action[part]
        if differences == 0:
            return True
        edge = tree.edges[edge].sibling
    return False


@helper
def _add_candidate(slots: Slots, tree: Tree, index: int, rules: Rules) -> int:
    """Draw an action from the own policy, or at random. Returns its edge, or EMPTY if the node has that action."""
    node, action = tree.nodes[index], slots.actions[rules.agent]
    if rules.grid:
        _next_on_grid(slots, tree, node.first_edge, rules)
    else:
        act(slots, rules.agent, rules.exploration_mix if node.edges else 0.0)
        if _has_action(tree, node.first_edge, action):
            return EMPTY
    edge, new = tree.totals[0].edges, tree.edges[tree.totals[0].edges]
    new.visits, new.sibling, new.first_child, new.children, new.mean_return = 0, node.first_edge, EMPTY, 0, 0.0
    copy(action, tree.actions[edge])
    node.first_edge, node.edges, tree.totals[0].edges = edge, node.edges + 1, edge + 1
    return as_int(edge)


@shared_helper
def select_action(slots: Slots, tree: Tree, index: int, rules: Rules) -> int:
    """A new edge if the node may widen, or else the best by UCB. EMPTY if there is neither."""
    node, totals = tree.nodes[index], tree.totals[0]
    has_room = node.edges < rules.most_actions and totals.edges < len(tree.edges)
    if has_room and (rules.grid or _may_widen(node.edges, node.visits, rules.actions)):
        added = _add_candidate(slots, tree, index, rules)
        if added != EMPTY:
            return added
    reach = rules.exploration * max(totals.highest - totals.lowest, 1e-300) * sqrt(log(node.visits + 1))
    edge, best, best_score = node.first_edge, as_int(EMPTY), -inf
    while edge != EMPTY:
        score = tree.edges[edge].mean_return + reach / sqrt(tree.edges[edge].visits)
        if score > best_score:
            best, best_score = edge, score
        edge = tree.edges[edge].sibling
    return best


@helper
def _add_child(tree: Tree, edge: int, cell: np.uint64) -> int:
    index, parent = tree.totals[0].nodes, tree.edges[edge]
    node = tree.nodes[index]
    node.visits, node.sibling, node.first_edge, node.edges = 0, parent.first_child, EMPTY, 0
    node.last_particle, node.first_fit, node.total, node.cell = EMPTY, 0.0, 0.0, cell
    parent.first_child, parent.children, tree.totals[0].nodes = index, parent.children + 1, index + 1
    return as_int(index)


@helper
def _push_particle(slots: Slots, tree: Tree, index: int, weight: float) -> None:
    links, slot, previous = tree.links, tree.totals[0].slots, tree.nodes[index].last_particle
    copy_slot(slots, CURSOR, slot)
    link = links[slot]
    link.previous, link.jump, link.length, link.weight_so_far = previous, slot, 1, weight
    if previous != EMPTY:
        before, near = links[previous], links[links[previous].jump]
        is_even = before.length - near.length == near.length - links[near.jump].length
        link.jump, link.length = near.jump if is_even else previous, before.length + 1
        link.weight_so_far += before.weight_so_far
    tree.nodes[index].last_particle, tree.totals[0].slots = slot, slot + 1


@helper
def _draw_particle(links: Array, slot: int, stream: Array) -> int:
    target = uniform(stream) * links[slot].weight_so_far
    while links[slot].previous != EMPTY and links[links[slot].previous].weight_so_far > target:
        jump = links[slot].jump
        slot = jump if links[jump].weight_so_far > target else links[slot].previous
    return slot


@helper
def _descend(slots: Slots, tree: Tree, edge: int, rules: Rules) -> int:
    """Take in the latest step. Returns the node to go on from, or EMPTY for a leaf."""
    parent, totals, agent = tree.edges[edge], tree.totals[0], rules.agent
    has_room = totals.slots < len(tree.links)
    if parent.children == 0 or (has_room and _may_widen(parent.children, parent.visits, rules.observations)):
        if has_room and totals.nodes < len(tree.nodes):
            index = _add_child(tree, edge, FIRST_KEY)
            keep_observation(slots, agent, index)
            tree.nodes[index].first_fit = log_likelihood(slots, agent)
            follow(slots)
            _push_particle(slots, tree, index, 1.0)
        else:
            follow(slots)
        return EMPTY
    index = as_int(parent.first_child)
    for _ in range(below(slots.stream, parent.children)):
        index = tree.nodes[index].sibling
    recall_observation(slots, agent, index)
    weight = exp(min(log_likelihood(slots, agent) - tree.nodes[index].first_fit, _LARGEST_LOG_WEIGHT))
    if has_room and weight > 0:
        follow(slots)
        _push_particle(slots, tree, index, weight)
    copy_slot(slots, _draw_particle(tree.links, tree.nodes[index].last_particle, slots.stream), CURSOR)
    return index


@helper
def _descend_on_grid(slots: Slots, tree: Tree, edge: int, rules: Rules) -> int:
    """The baseline: observations in one cell share a node, and nothing is weighed."""
    cell, index = FIRST_KEY, as_int(tree.edges[edge].first_child)
    for field in range(len(rules.cell_sizes)):
        cell = with_value(cell, floor(slots.observations[rules.agent, field] / rules.cell_sizes[field]))
    follow(slots)
    while index != EMPTY and tree.nodes[index].cell != cell:
        index = tree.nodes[index].sibling
    if index == EMPTY and tree.totals[0].nodes < len(tree.nodes):
        _add_child(tree, edge, cell)
    return index


@helper
def _play(slots: Slots, agent: int, seed: np.uint64, depth: int) -> float:
    slots.stream[0] = scramble(seed + np.uint64(depth))  # Keeps equal scenarios in step.
    play(slots, agent)
    return float(slots.rewards[agent])


@helper
def _leaf_value(slots: Slots, seed: np.uint64, depth: int, rules: Rules) -> float:
    estimate = value(slots, rules.agent)
    if not isnan(estimate):
        return estimate
    estimate, weight = 0.0, 1.0
    for step in range(depth, rules.depth_limit):
        act(slots, rules.agent, 0.0)
        estimate += weight * _play(slots, rules.agent, seed, step)
        weight *= rules.discount
        if slots.done[rules.agent]:
            break
        follow(slots)
    return estimate


@helper
def _back_up(tree: Tree, depth: int, estimate: float, rules: Rules) -> None:
    """As in the lanes, a node's value leans to its most visited actions, and it passes on the change in its total."""
    totals = tree.totals[0]
    for level in range(depth - 1, -1, -1):
        node, taken = tree.nodes[tree.path[level].node], tree.edges[tree.path[level].edge]
        node.visits, taken.visits = node.visits + 1, taken.visits + 1
        taken.mean_return += (tree.path[level].reward + rules.discount * estimate - taken.mean_return) / taken.visits
        totals.lowest, totals.highest = min(totals.lowest, taken.mean_return), max(totals.highest, taken.mean_return)
        edge, weights, weighted = node.first_edge, 0.0, 0.0
        while edge != EMPTY and level:
            weight = 1.0
            for _ in range(rules.sharpness):
                weight *= tree.edges[edge].visits
            weights, weighted = weights + weight, weighted + weight * tree.edges[edge].mean_return
            edge = tree.edges[edge].sibling
        total = node.visits * weighted / weights if level else 0.0
        estimate, node.total = total - node.total, total


@helper
def _load_scenario(slots: Slots, tree: Tree, roots: Roots, scenario: int, agent: int) -> None:
    totals = tree.totals[0]
    particle = index_at(roots.cumulative_weights, (totals.particle_offset + scenario * PARTICLE_STRIDE) % 1)
    copy_slot(slots, roots.slots[particle], CURSOR)
    meta_policy = roots.cumulative_meta_policy[slots.types[CURSOR]]
    own_policy = index_at(meta_policy, (totals.policy_offset + scenario * POLICY_STRIDE) % 1)
    copy_memory(slots, roots.own_slots[own_policy], CURSOR, agent)


@helper
def simulate(slots: Slots, tree: Tree, roots: Roots, rules: Rules) -> int:
    """Returns its depth in the tree. Every action at the root meets the same scenarios in the same order."""
    agent, node, depth, visits = rules.agent, as_int(ROOT), 0, tree.nodes[ROOT].visits
    slots.stream[0] = scramble(~tree.totals[0].seed + np.uint64(visits))
    _load_scenario(slots, tree, roots, visits, agent)
    edge = select_action(slots, tree, node, rules)
    _load_scenario(slots, tree, roots, tree.edges[edge].visits, agent)
    seed = scramble(tree.totals[0].seed + np.uint64(tree.edges[edge].visits))
    while edge != EMPTY:
        copy(tree.actions[edge], slots.actions[agent])
        if not is_legal(slots, agent):
            act(slots, agent, 1.0)
        step = tree.path[depth]
        step.node, step.edge, step.reward = node, edge, _play(slots, agent, seed, depth)
        depth += 1
        if slots.done[agent] or depth == rules.depth_limit:
            _back_up(tree, depth, 0.0, rules)
            return depth
        node = _descend_on_grid(slots, tree, edge, rules) if rules.grid else _descend(slots, tree, edge, rules)
        edge = EMPTY if node == EMPTY else select_action(slots, tree, node, rules)
    _back_up(tree, depth, _leaf_value(slots, seed, depth, rules), rules)
    return depth


@kernel
def search(slots: Slots, tree: Tree, roots: Roots, rules: Rules, count: int) -> None:
    totals = tree.totals[0]
    for _ in range(count):
        totals.deepest = max(totals.deepest, simulate(slots, tree, roots, rules))
        totals.simulations += 1


@kernel
def remember(slots: Slots, own_slots: Array, agent: int, action: Array) -> None:
    """Move each own policy's memory on by the real action, and by the real observation in the root's row."""
    for slot in own_slots:
        copy_slot(slots, slot, CURSOR)
        copy(action, slots.actions[agent])
        slots.done[:] = False
        recall_observation(slots, agent, ROOT)
        follow(slots)
        copy_slot(slots, CURSOR, slot)
