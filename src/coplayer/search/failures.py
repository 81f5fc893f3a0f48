"""Backing up the chance of failing beside the value, and excluding the actions that would exceed the bound.

As in ConstrainedZero (Moss and others 2024), each edge has a failure probability F. The bound is for the whole episode.
After an action that fails at once with the probability r, a bound b leaves (b - r) / (1 - r), in the tree as in play.
"""

from math import inf, sqrt

from coplayer.native.compiler import Array, as_int, helper, shared_helper
from coplayer.native.table import EMPTY
from coplayer.search.tree import Tree

NEVER_FAILED = 2**62  # In place of the step at which a simulation first failed.
# Standard errors above the bound, from which an edge is excluded. An unlucky exclusion would lower the values above it,
# which would then get too few visits to undo it. The final choice allows no margin.
_MARGIN = 2.5


@helper
def bound_after(bound: float, risked: float) -> float:
    """What is left of a bound, once a step has been survived that could have failed with the probability `risked`."""
    return min(1.0, max(0.0, bound - risked) / (1 - risked)) if risked < 1 else bound


@helper
def failure_probability(at_once: float, later: float) -> float:
    """That of an edge, from those of its own step and of all that follow it."""
    return at_once + (1 - at_once) * later


@helper
def exceeds(chance: float, trials: int, bound: float) -> bool:
    """Whether an estimate is above the bound by over half a trial. Less is only a trace of early exploration."""
    return chance > bound + 0.5 / trials


@helper
def _recent_mean(mean: float, sample: float, count: int) -> float:
    """A mean that weighs each sample by its number, since the early ones followed a worse plan."""
    return mean + (sample - mean) * 2 / (count + 1)


@helper
def _planned_edge(tree: Tree, node: int) -> int:
    """The tried edge of the highest value among those that are not excluded, or EMPTY."""
    best, highest = as_int(EMPTY), -inf
    first = as_int(tree.nodes[node].first_edge)
    for index in range(first, first + tree.nodes[node].edge_count):
        edge = tree.edges[index]
        if edge.visits and not edge.is_excluded and edge.mean_return > highest:
            best, highest = index, edge.mean_return
    return best


@helper
def _exclude(tree: Tree, node: int, taken: int, bound: float) -> None:
    """Exclude the node's tried edges that exceed the bound beyond the noise. If all do, the safest stays."""
    first = as_int(tree.nodes[node].first_edge)
    safest, least, are_all_excluded = taken, inf, True
    for index in range(first, first + tree.nodes[node].edge_count):
        edge, risk = tree.edges[index], tree.edge_risks[index]
        if edge.visits or index == taken:
            chance, trials = failure_probability(risk.at_once, risk.later), max(1, risk.trials)
            margin = _MARGIN * sqrt(bound * (1 - bound) / trials)
            edge.is_too_risky = edge.is_excluded = exceeds(chance, trials, bound + margin)
            are_all_excluded &= edge.is_excluded
            if chance < least:
                safest, least = index, chance
    if are_all_excluded:
        tree.edges[safest].is_excluded = False


@shared_helper
def back_up_failure(tree: Tree, path: Array, failed_at: int, bound: float) -> None:
    """Pass up whether a simulation failed. This comes before its value is backed up.

    A simulation that leaves the plan tells its ancestors only what the plan has risked from there, as in Watkins's
    Q(λ). Passing up the best edge's own estimate would not do: among few samples, that is the one which was lucky.
    """
    for step in path:
        step.bound = bound
        index = tree.nodes[step.node].first_edge + step.action
        risk = tree.edge_risks[index]
        if tree.edges[index].visits == 0:
            risk.trials = risk.survivals = 0
            risk.at_once = risk.later = 0.0
        if _planned_edge(tree, as_int(step.node)) == EMPTY:
            tree.node_risks[step.node].trials = 0
            tree.node_risks[step.node].later = 0.0
        bound = bound_after(bound, risk.at_once)

    below = 1.0 * (failed_at != NEVER_FAILED)
    for level in range(min(len(path) - 1, failed_at), -1, -1):
        node = as_int(path[level].node)
        index = tree.nodes[node].first_edge + path[level].action
        risk, of_plan = tree.edge_risks[index], tree.node_risks[node]
        risk.trials += 1
        risk.at_once += ((level == failed_at) - risk.at_once) / risk.trials
        if level < failed_at:
            risk.survivals += 1
            risk.later = _recent_mean(risk.later, below, risk.survivals)
        if of_plan.trials == 0 or _planned_edge(tree, node) == index:
            of_plan.trials += 1
            of_plan.later = _recent_mean(of_plan.later, below, of_plan.trials)
        else:
            below = of_plan.later
        _exclude(tree, node, index, path[level].bound)
