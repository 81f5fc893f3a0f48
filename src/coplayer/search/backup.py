"""A simulation's way down the tree, and passing its return back up."""

from math import inf, isnan, sqrt

import numpy as np

from coplayer.native.compiler import Array, helper
from coplayer.native.table import EMPTY
from coplayer.search.noise import ROUNDING, note_error
from coplayer.search.rules import Rules
from coplayer.search.tree import Tree, edge_of

STEP = np.dtype([("node", np.intp), ("action", np.intp), ("reward", np.float64)])


@helper
def count_visit(tree: Tree, node: int, action: int, change: int) -> None:
    """A visit counts from its choice on, so that other lanes choose otherwise. A change of -1 takes it back."""
    tree.nodes[node].visits += change
    edge_of(tree, node, action).pending += change


@helper
def _leading_value(tree: Tree, index: int, rules: Rules) -> float:
    """That of the best action, allowing for noise. Until each could have had a turn, untried ones count as the leaf."""
    node, noise = tree.nodes[index], tree.totals[0].noise
    has_estimate = node.returns <= node.edge_count and not isnan(node.estimate)
    best_merit, best_value = -inf, node.estimate
    for action in range(node.edge_count):
        edge = edge_of(tree, index, action)
        if edge.visits or has_estimate:
            value = edge.mean_return if edge.visits else node.estimate
            doubt = rules.caution + rules.distrust * (1 - edge.prior * node.prior_scale)
            merit = value - noise * doubt / sqrt(max(1, edge.visits))
            if merit > best_merit + ROUNDING * noise:
                best_merit, best_value = merit, value
    return float(best_value)


@helper
def _pooled_value(tree: Tree, index: int, rules: Rules) -> float:
    """The mean of the actions that are not clearly worse than the leader, leaning to the most visited.

    The leader's alone would keep its luck, and the mean of all would keep every blunder that was tried.
    """
    leading, margin = _leading_value(tree, index, rules), rules.tolerance * tree.totals[0].noise
    weights = total = 0.0
    for action in range(tree.nodes[index].edge_count):
        edge = edge_of(tree, index, action)
        shortfall = max(0.0, leading - edge.mean_return)
        if shortfall**2 * edge.visits <= margin**2:
            weight = float(edge.visits) ** rules.sharpness
            weights += weight
            total += weight * (edge.mean_return - leading)
    return leading + total / weights if weights else leading


@helper
def _settle(tree: Tree, index: int, rules: Rules) -> float:
    """Count one more return. Returns the change in the node's total, which keeps the edge above at its children's mean."""
    node = tree.nodes[index]
    before, earlier = node.value, node.returns
    node.returns += 1
    node.value = _pooled_value(tree, index, rules)
    return float(node.value + earlier * (node.value - before))


@helper
def back_up(tree: Tree, path: Array, leaf: int, value: float, rules: Rules) -> None:
    """In the paper, each edge takes in the simulation's own return. By default, exploring costs a node nothing."""
    totals, below = tree.totals[0], value
    if rules.backs_up_best and leaf != EMPTY:
        tree.nodes[leaf].estimate = value
        value = _settle(tree, leaf, rules)
    for level in range(len(path) - 1, -1, -1):
        step = path[level]
        node, taken = tree.nodes[step.node], edge_of(tree, step.node, step.action)
        value = step.reward + rules.discount * value
        taken.visits += 1
        taken.pending -= 1
        taken.mean_return += (value - taken.mean_return) / taken.visits
        totals.lowest, totals.highest = min(totals.lowest, taken.mean_return), max(totals.highest, taken.mean_return)
        if rules.backs_up_best:
            if node.returns:
                note_error(totals, step.reward + rules.discount * below, node.value)
            value = _settle(tree, step.node, rules)
            below = node.value
    totals.simulations += 1
    totals.deepest = max(totals.deepest, len(path))
