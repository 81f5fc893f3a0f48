"""Choosing an action at a node, by PUCT or UCB with forced exploration."""

from math import inf, log, sqrt

from coplayer.native.compiler import Array, as_int, helper, keep_scalar, rarely
from coplayer.native.table import EMPTY
from coplayer.search.noise import ROUNDING, span_of
from coplayer.search.rules import MEAN, Rules
from coplayer.search.tree import ROOT, Tree, edge_of

_FORCED = 1e12  # The score of an action that has had less than its least share of the visits.
_RISKY_DEFICIT = 1.0  # Spans below its node's value, for an action that is too risky. It is still explored.
_UNTRIED_DEFICIT = 0.5  # Spans below its node's value, for an untried action that the prior never takes.


@helper
def select_action(tree: Tree, node: int, legal: Array, rules: Rules) -> int:
    """The place of an edge among the node's, or EMPTY if it has none. Continuous actions are all legal."""
    legal_count = as_int(tree.nodes[node].edge_count)
    for action in range(tree.action_count):
        keep_scalar()
        legal_count -= not legal[action]
    if rules.backup != MEAN:
        return _select_by_advantage(tree, node, legal, legal_count, rules)
    return _select_by_range(tree, node, legal, legal_count, rules)


@helper
def _log_for_ucb(visits: int, rules: Rules) -> float:
    """The logarithm of a node's visits, or 0 under PUCT."""
    if not rules.uses_ucb:
        return 0.0
    keep_scalar()  # Otherwise the compiler takes the logarithm first, and then chooses.
    return log(visits)


@helper
def _least_visits(tree: Tree, node: int, legal_count: int, rules: Rules) -> float:
    """Forced exploration: with N visits and A actions, each gets at least a share of N^0.75 / A.

    At the root it also gets a share of N / A. So no unlucky start is final.
    """
    visits = tree.nodes[node].visits
    root_of_visits = sqrt(visits)
    least = rules.forced_exploration * root_of_visits * sqrt(root_of_visits)
    if node == ROOT:
        least = max(least, rules.root_forced_exploration * visits)
    return float(max(least / legal_count, 1.0 * (not rules.trusts_prior)))


@helper
def _select_by_range(tree: Tree, node: int, legal: Array, legal_count: int, rules: Rules) -> int:
    """The paper's rule, in which values are scaled by the range of all that have been seen."""
    lowest, highest = tree.totals[0].lowest, tree.totals[0].highest
    scale = 1 / (highest - lowest) if highest > lowest else 0.0
    visits = tree.nodes[node].visits
    log_visits = _log_for_ucb(visits, rules)
    uniform_share = rules.exploration_mix / legal_count
    bonus_scale = rules.exploration * sqrt(visits)
    least_visits = _least_visits(tree, node, legal_count, rules)

    best_action, best_score = as_int(EMPTY), -inf
    for action in range(tree.nodes[node].edge_count):
        edge = edge_of(tree, node, action)
        value = (edge.mean_return - lowest) * scale if edge.visits > 0 and not edge.is_too_risky else 0.0
        tries = edge.visits + edge.pending
        if tries + 1 <= least_visits:
            bonus = _FORCED - 2 * tries
        elif rarely(rules.uses_ucb):
            bonus = rules.exploration * sqrt(log_visits / tries) if tries > 0 else inf
        else:
            bonus = bonus_scale * ((1 - rules.exploration_mix) * edge.prior + uniform_share) / (1 + tries)
        is_better = value + bonus > best_score or best_action == EMPTY
        if is_better and (tree.action_count == 0 or legal[action]):
            best_action, best_score = action, value + bonus
    return best_action


@helper
def _select_by_advantage(tree: Tree, index: int, legal: Array, legal_count: int, rules: Rules) -> int:
    """The rule for nodes that have a value. An action's is measured from that, in spans."""
    node = tree.nodes[index]
    span = span_of(tree.totals[0], rules)
    scale = 1 / span if span > 0 else 0.0
    log_visits = _log_for_ucb(node.visits, rules)
    uniform_share = rules.exploration_mix / legal_count
    bonus_scale = rules.exploration * sqrt(node.visits)
    least_visits = max(_least_visits(tree, index, legal_count, rules), 1.0 * rules.uses_ucb)
    first_untried = rules.first_untried if index == ROOT else 0

    best_action, best_score = as_int(EMPTY), -inf
    for action in range(node.edge_count):
        edge = edge_of(tree, index, action)
        tries = edge.visits + edge.pending
        preference = edge.prior * node.prior_scale
        advantage = -_RISKY_DEFICIT if edge.is_too_risky else (edge.mean_return - node.value) * scale
        if rarely(tries + 1 <= least_visits):
            score = _FORCED - 2 * tries + preference - (action < first_untried)
        elif rarely(rules.uses_ucb):
            score = advantage * (edge.visits > 0) + rules.exploration * sqrt(log_visits / tries)
        else:
            if rarely(edge.visits == 0):
                lowest = max(-1.0, (tree.totals[0].lowest - node.value) * scale) if scale else 0.0
                advantage = lowest if rules.has_critic else _UNTRIED_DEFICIT * (preference - 1)
            prior = (1 - rules.exploration_mix) * edge.prior + uniform_share
            score = advantage + bonus_scale * prior / (1 + tries)
        is_better = score > best_score + ROUNDING or best_action == EMPTY
        is_open = not edge.is_solved or index == ROOT  # There a visit is free, and shows which action is the best.
        if is_better and is_open and (tree.action_count == 0 or legal[action]):
            best_action, best_score = action, score
    return best_action


@helper
def blend_prior(tree: Tree, index: int, probabilities: Array) -> None:
    """Take a search policy's probabilities into a node's prior, which is the mean of all that have come by."""
    node, highest = tree.nodes[index], 0.0
    node.arrivals += 1
    share = 1 / node.arrivals
    for action in range(tree.action_count):
        keep_scalar()
        edge = edge_of(tree, index, action)
        edge.prior += (probabilities[action] - edge.prior) * share
        highest = max(highest, edge.prior)
    node.prior_scale = 1 / highest if highest > 0 else 1.0
