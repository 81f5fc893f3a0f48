"""Choosing an action at a node, by the paper's PUCT or by UCB."""

from math import inf, log, sqrt

from coplayer.native.compiler import Array, as_int, helper
from coplayer.native.table import EMPTY
from coplayer.search.rules import Rules
from coplayer.search.tree import Tree, edge_of


@helper
def select_action(tree: Tree, node: int, legal: Array, rules: Rules) -> int:
    """The place of an edge among the node's, or EMPTY if it has none. Continuous actions are all legal."""
    lowest, highest, visits = tree.totals[0].lowest, tree.totals[0].highest, tree.nodes[node].visits
    edge_count = legal_count = as_int(tree.nodes[node].edge_count)
    for action in range(tree.action_count):
        legal_count -= not legal[action]
    scale = 1 / (highest - lowest) if highest > lowest else 0.0
    uniform_share, reach = rules.exploration_mix / legal_count, rules.exploration * sqrt(visits)
    log_visits = log(visits) if rules.uses_ucb else 0.0

    best_action, best_score = as_int(EMPTY), -inf
    for action in range(edge_count):
        edge = edge_of(tree, node, action)
        value = (edge.mean_return - lowest) * scale if edge.visits > 0 else 0.0
        tries = edge.visits + edge.pending
        if rules.uses_ucb:
            bonus = rules.exploration * sqrt(log_visits / tries) if tries > 0 else inf
        else:
            bonus = reach * ((1 - rules.exploration_mix) * edge.prior + uniform_share) / (1 + tries)
        is_better = value + bonus > best_score or best_action == EMPTY
        if is_better and (tree.action_count == 0 or legal[action]):
            best_action, best_score = action, value + bonus
    return best_action


@helper
def blend_prior(tree: Tree, node: int, probabilities: Array) -> None:
    """A node's prior is the mean of the probabilities of the own policies that have come by."""
    tree.nodes[node].arrivals += 1
    share = 1 / tree.nodes[node].arrivals
    for action in range(tree.action_count):
        edge = edge_of(tree, node, action)
        edge.prior += (probabilities[action] - edge.prior) * share
