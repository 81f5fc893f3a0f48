"""Exact values of the actions whose whole future is certain, as in MCTS-Solver (Winands and others 2008).

A simulation is certain while all particles agree on what it plays, and nothing has been drawn. If it ends the episode
in the tree, its last action is solved. So is an action that leads to a node whose legal actions are all solved.
"""

from math import inf

from coplayer.model.interface import Particles
from coplayer.model.world import SURE_OF_ALL, SURE_OF_STATE, UNSURE
from coplayer.native.compiler import Array, helper, shared_helper
from coplayer.search.tree import Tree, edge_of


def certainty_of(particles: Particles) -> int:
    """What a simulation from any of these particles is sure of."""
    states = particles.states
    if len(states) == 1:
        return SURE_OF_ALL
    return SURE_OF_STATE if (states[-1] == states[0]).all() and (states == states[0]).all() else UNSURE


@helper
def best_solved_value(tree: Tree, node: int) -> float:
    """The highest value of the node's solved actions, or -inf."""
    best = -inf
    for action in range(tree.action_count):
        edge = edge_of(tree, node, action)
        best = max(best, edge.mean_return) if edge.is_solved else best
    return best


@shared_helper
def solve(tree: Tree, path: Array, discount: float) -> None:
    """Take in a certain simulation that has ended the episode in the tree."""
    tree.totals[0].has_solved = True
    later = 0.0
    for level in range(len(path) - 1, -1, -1):
        step = path[level]
        edge = edge_of(tree, step.node, step.action)
        edge.is_solved = True
        edge.mean_return = step.reward + discount * later
        solved = 0
        for action in range(tree.action_count):
            solved += edge_of(tree, step.node, action).is_solved
        if solved < step.legal_count:
            return
        later = best_solved_value(tree, step.node)
