"""A simulation's way down the tree, and passing its return back up."""

from math import inf, isnan, sqrt

import numpy as np

from coplayer.native.compiler import Array, helper, rarely
from coplayer.native.table import EMPTY
from coplayer.search.noise import ROUNDING, note_error, note_gap, span_of
from coplayer.search.rules import MAX, MEAN, Rules
from coplayer.search.solving import best_solved_value
from coplayer.search.tree import Tree, edge_of

STEP = np.dtype(
    [("node", np.intp), ("action", np.intp), ("reward", np.float64), ("bound", np.float64), ("legal_count", np.intp)]
)
_OUTLYING_SPANS = 4.0  # An action so far below the best is left out of a weighted mean.
_CAUTION = 1.0  # Standard errors off every action's value, when the best is picked.
_DISTRUST = 2.0  # And off one that a trusted prior never takes.


@helper
def count_visit(tree: Tree, node: int, action: int, change: int) -> None:
    """Count a visit as soon as it is chosen, so that other lanes choose otherwise. A change of -1 takes it back."""
    tree.nodes[node].visits += change
    edge_of(tree, node, action).pending += change


@helper
def _max_value(tree: Tree, index: int, rules: Rules) -> float:
    """The best action's value, allowing for noise. Until each could have had a turn, an untried one has the leaf's."""
    node, noise = tree.nodes[index], tree.totals[0].noise
    has_estimate = node.returns <= node.edge_count and not isnan(node.estimate)
    best_merit, best_value = -inf, node.estimate
    for action in range(node.edge_count):
        edge = edge_of(tree, index, action)
        value = edge.mean_return if edge.visits else node.estimate
        if (edge.visits or has_estimate) and value > best_merit and not edge.is_excluded:
            doubt = _CAUTION + _DISTRUST * rules.trusts_prior * (1 - edge.prior * node.prior_scale)
            merit = value - noise * doubt / sqrt(max(1, edge.visits))
            if merit > best_merit + ROUNDING * noise:
                best_merit, best_value = merit, value
    return float(best_value)


@helper
def _weighted_value(tree: Tree, index: int, rules: Rules) -> float:
    """The mean of the leaf's estimate and the actions, leaning to the most visited. Huge penalties are left out.

    Beside a search policy's noisy values, the best one alone would keep too much of its luck.
    """
    node = tree.nodes[index]
    best = -inf if isnan(node.estimate) or node.returns > node.edge_count + 1 else node.estimate
    for action in range(node.edge_count):
        edge = edge_of(tree, index, action)
        best = max(best, edge.mean_return) if edge.visits and not edge.is_excluded else best
    least, weights, total = best - _OUTLYING_SPANS * span_of(tree.totals[0], rules), 0.0, 0.0
    for action in range(node.edge_count):
        edge = edge_of(tree, index, action)
        weight = float(edge.visits * (edge.mean_return >= least and not edge.is_excluded))
        for _ in range(1, rules.backup_power):
            weight *= edge.visits
        weights += weight
        total += weight * edge.mean_return
    if weights == 0:
        return float(node.estimate)
    value = total / weights
    return float(value + (node.estimate - value) / node.returns if node.estimate >= least else value)


@helper
def _settle(tree: Tree, index: int, rules: Rules) -> float:
    """Update a node's value. Returns the change in its total, which keeps the edge above at its children's mean."""
    node = tree.nodes[index]
    before, earlier = node.value, node.returns
    node.returns += 1
    node.value = _max_value(tree, index, rules) if rules.backup == MAX else _weighted_value(tree, index, rules)
    if rarely(tree.totals[0].has_solved != 0):  # A solved action gets no more visits, so its weight says nothing.
        node.value = max(node.value, best_solved_value(tree, index))
    return float(node.value + earlier * (node.value - before))


@helper
def back_up(tree: Tree, path: Array, leaf: int, value: float, rules: Rules) -> float:
    """Pass a leaf's value up the path: as the simulation's own return, or through each node's value.

    Returns what the root's action has taken in.
    """
    totals, below, taken_in = tree.totals[0], value, value
    if rules.backup != MEAN and leaf != EMPTY:
        tree.nodes[leaf].estimate = value
        value = _settle(tree, leaf, rules)
    for level in range(len(path) - 1, -1, -1):
        step = path[level]
        node, taken = tree.nodes[step.node], edge_of(tree, step.node, step.action)
        value = taken_in = taken.mean_return if rarely(taken.is_solved) else step.reward + rules.discount * value
        taken.visits += 1
        taken.pending -= 1
        taken.total_reward += step.reward
        taken.mean_return += (value - taken.mean_return) / taken.visits
        totals.lowest = min(totals.lowest, taken.mean_return)
        totals.highest = max(totals.highest, taken.mean_return)
        if rules.backup != MEAN:
            if node.returns:
                note_error(totals, step.reward + rules.discount * below, node.value)
                note_gap(totals, abs(taken.mean_return - node.value))
            value = _settle(tree, step.node, rules)
            below = node.value
    totals.simulations += 1
    totals.deepest = max(totals.deepest, len(path))
    return taken_in
