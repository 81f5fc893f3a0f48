"""Choosing an action at a node: by the paper's PUCT, by UCB, or by the default method's PUCT."""

from math import inf, log, sqrt

from coplayer.native.compiler import Array, as_int, helper
from coplayer.native.table import EMPTY
from coplayer.search.noise import ROUNDING, span_of
from coplayer.search.rules import RETURN, Rules
from coplayer.search.tree import ROOT, Tree, edge_of

_STARVED = 1e12  # The score of an action that has had less than its least share of the visits.
_UNTRIED_DEFICIT = 0.5  # Spans below its node's value, for an untried action that the prior has no time for.


@helper
def select_action(tree: Tree, node: int, legal: Array, rules: Rules) -> int:
    """The place of an edge among the node's, or EMPTY if it has none. Continuous actions are all legal."""
    legal_count = as_int(tree.nodes[node].edge_count)
    for action in range(tree.action_count):
        legal_count -= not legal[action]
    if rules.backup != RETURN:
        return _select_with_floor(tree, node, legal, legal_count, rules)
    return _select_by_range(tree, node, legal, legal_count, rules)


@helper
def _select_by_range(tree: Tree, node: int, legal: Array, legal_count: int, rules: Rules) -> int:
    lowest, highest, visits = tree.totals[0].lowest, tree.totals[0].highest, tree.nodes[node].visits
    scale = 1 / (highest - lowest) if highest > lowest else 0.0
    uniform_share, reach = rules.exploration_mix / legal_count, rules.exploration * sqrt(visits)
    log_visits = log(visits) if rules.uses_ucb else 0.0

    best_action, best_score = as_int(EMPTY), -inf
    for action in range(tree.nodes[node].edge_count):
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
def _select_with_floor(tree: Tree, index: int, legal: Array, legal_count: int, rules: Rules) -> int:
    """Every action's visits grow as a power of the node's, whatever it has returned, so no unlucky start is final."""
    node, span = tree.nodes[index], span_of(tree.totals[0], rules)
    scale, log_visits = 1 / span if span > 0 else 0.0, log(node.visits) if rules.uses_ucb else 0.0
    root_of_visits = sqrt(node.visits)
    uniform_share, reach = rules.exploration_mix / legal_count, rules.exploration * root_of_visits
    least_visits = rules.least_share * root_of_visits * sqrt(root_of_visits)
    if index == ROOT:
        least_visits = max(least_visits, rules.root_share * node.visits)
    as_lowest = max(-1.0, (tree.totals[0].lowest - node.value) * scale) if scale else 0.0
    least_visits = max(least_visits / legal_count, 1.0 * (rules.uses_ucb or not rules.trusts_prior))

    best_action, best_score = as_int(EMPTY), -inf
    for action in range(node.edge_count):
        edge = edge_of(tree, index, action)
        tries, preference = edge.visits + edge.pending, edge.prior * node.prior_scale
        if tries + 1 <= least_visits:
            score = _STARVED - 2 * tries + preference
        elif rules.uses_ucb:
            score = (edge.mean_return - node.value) * scale * (edge.visits > 0) + rules.exploration * sqrt(
                log_visits / tries
            )
        else:
            untried = as_lowest if rules.has_critic else _UNTRIED_DEFICIT * (preference - 1)
            score = (edge.mean_return - node.value) * scale if edge.visits else untried
            score += reach * ((1 - rules.exploration_mix) * edge.prior + uniform_share) / (1 + tries)
        is_better = score > best_score + ROUNDING or best_action == EMPTY
        if is_better and (tree.action_count == 0 or legal[action]):
            best_action, best_score = action, score
    return best_action


@helper
def blend_prior(tree: Tree, index: int, probabilities: Array) -> None:
    """A node's prior is the mean of the probabilities of the own policies that have come by."""
    node, highest = tree.nodes[index], 0.0
    node.arrivals += 1
    share = 1 / node.arrivals
    for action in range(tree.action_count):
        edge = edge_of(tree, index, action)
        edge.prior += (probabilities[action] - edge.prior) * share
        highest = max(highest, edge.prior)
    node.prior_scale = 1 / highest if highest > 0 else 1.0
