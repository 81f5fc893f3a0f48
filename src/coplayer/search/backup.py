"""A simulation's way down the tree, and passing its return back up."""

import numpy as np

from coplayer.native.compiler import Array, helper
from coplayer.search.rules import Rules
from coplayer.search.tree import Tree, edge_of

STEP = np.dtype([("node", np.intp), ("action", np.intp), ("reward", np.float64)])


@helper
def count_visit(tree: Tree, node: int, action: int, change: int) -> None:
    """A visit counts from its choice on, so that other lanes choose otherwise. A change of -1 takes it back."""
    tree.nodes[node].visits += change
    edge_of(tree, node, action).pending += change


@helper
def _node_total(tree: Tree, node: int, sharpness: int) -> float:
    """The node's value times its finished visits. The value leans to the best actions, so exploring costs it little."""
    visits, weights, weighted = 0, 0.0, 0.0
    for action in range(tree.nodes[node].edge_count):
        edge = edge_of(tree, node, action)
        weight = float(edge.visits)
        for _ in range(1, sharpness):
            weight *= edge.visits
        visits += edge.visits
        weights += weight
        weighted += weight * edge.mean_return
    return visits * weighted / weights


@helper
def back_up(tree: Tree, path: Array, value: float, rules: Rules) -> None:
    """A node passes on the change in its total, which keeps the edge above at the mean of its children.

    At a sharpness of 1 that change is the simulation's own return, as in the paper.
    """
    totals = tree.totals[0]
    for level in range(len(path) - 1, -1, -1):
        node = tree.nodes[path[level].node]
        taken = edge_of(tree, path[level].node, path[level].action)
        value = path[level].reward + rules.discount * value
        taken.visits += 1
        taken.pending -= 1
        taken.mean_return += (value - taken.mean_return) / taken.visits
        totals.lowest, totals.highest = min(totals.lowest, taken.mean_return), max(totals.highest, taken.mean_return)
        if rules.sharpness > 1 and level > 0:
            total = _node_total(tree, path[level].node, rules.sharpness)
            value = total - node.total
            node.total = total
    totals.simulations += 1
    totals.deepest = max(totals.deepest, len(path))
