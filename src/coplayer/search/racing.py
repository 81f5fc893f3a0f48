"""Racing the root's actions against the search policy's, by their paired differences on common scenarios.

In each round, the search policy's action and every action that is still in the race play the same scenario. An action
drops out while it is clearly behind the leader (Maron and Moore 1993), as in SPARTA (Lerer and others 2020).
"""

from math import inf, isnan, sqrt
from typing import NamedTuple

import numpy as np

from coplayer.native.compiler import Array, as_int, helper, kernel, shared_helper
from coplayer.native.references import by_reference
from coplayer.native.table import EMPTY
from coplayer.search.rules import Rules
from coplayer.search.tree import ROOT, Tree, edge_of

# `reference` is the search policy's action, and `turn` counts the actions that this round has come to. Then
# come the sums for the `TrackRecord`: of the gains of the actions on trial, and of their squares.
_PROGRESS = np.dtype(
    [("reference", np.intp), ("round", np.intp), ("turn", np.intp), ("gains", np.float64), ("squares", np.float64)]
)
# Over the rounds that an action has finished with the reference: the sums of the latter's returns, of their
# differences and of the squares of those.
_PAIRS = np.dtype(
    [("count", np.intp), ("luck", np.float64), ("sum", np.float64), ("squares", np.float64), ("is_in", np.bool_)],
    align=True,
)
# Of an action's simulations: the range of their own returns, and the most steps that one has made.
_EXTREMES = np.dtype([("lowest", np.float64), ("highest", np.float64), ("steps", np.intp)])
_DROPPING_ERRORS = 2.0  # Standard errors behind the leader.
_POOLED_WEIGHT = 2  # The variance of all actions counts as so many rounds. A few equal differences prove nothing.
_TRIAL_ROUNDS = 16  # Later ones would say little of a race that has only a few.
LEAST_VISITS = 4  # For leaving the search policy's action. With fewer, the noise itself is unknown.


@by_reference
class Race(NamedTuple):
    progress: Array  # One _PROGRESS.
    pairs: Array  # [action] of _PAIRS
    extremes: Array  # [action] of _EXTREMES
    returns: Array  # [round, action] for the latest rounds, in a ring. NaN until it is known.
    values: Array  # [action]: its value, without the luck of its scenarios.
    deviations: Array  # [action]: of its difference from the reference in one round.
    on_trial: Array  # [round]: an action that led by too little before it, or the reference.
    prior_values: Array  # [action]. 0 for one that has none.
    prior_visits: Array  # One float: what those are worth.


def new_race(action_count: int, lane_count: int) -> Race:
    """A race for so many lanes. No simulation lasts for more rounds than a few times that."""
    returns = np.zeros((4 * lane_count, action_count))
    pairs, extremes = np.zeros(action_count, _PAIRS), np.zeros(action_count, _EXTREMES)
    values, deviations, prior_values = np.zeros((3, action_count))
    progress, on_trial = np.zeros(1, _PROGRESS), np.zeros(_TRIAL_ROUNDS, np.intp)
    return Race(progress, pairs, extremes, returns, values, deviations, on_trial, prior_values, np.zeros(1))


def restart(race: Race) -> None:
    race.progress[0] = EMPTY, -1, len(race.pairs) + 1, 0.0, 0.0
    race.pairs[:] = 0
    race.extremes[:] = inf, -inf, 0


def certain_actions(race: Race, edges: Array) -> Array:
    """[action]: whether it is sure to earn no less than the reference ever has.

    It must be solved, or have always ended the episode at once.
    """
    extremes = race.extremes
    least = np.where(extremes["steps"] == 1, extremes["lowest"], -inf)
    least = np.where(edges["is_solved"], edges["mean_return"], least)
    return np.asarray(least >= extremes["highest"][race.progress[0]["reference"]])


def seen_spans(race: Race, edges: Array) -> Array:
    """[action]: the span of its returns, or of the reference's if that is less. A solved action has no rare outcome."""
    if not race.pairs["count"].any():
        return np.zeros(len(edges))
    spans: Array = np.maximum(0.0, race.extremes["highest"] - race.extremes["lowest"])
    return np.asarray(np.minimum(np.where(edges["is_solved"], inf, spans), spans[race.progress[0]["reference"]]))


@kernel
def update_standings(race: Race, tree: Tree) -> None:
    """Work out the `values` and the `deviations`.

    The reference's returns are a control variate: they tell how lucky the scenarios were that an action has met.
    """
    scatter, freedom = 0.0, 0
    for action in range(len(race.pairs)):
        pairs = race.pairs[action]
        race.deviations[action] = max(0.0, pairs.squares - pairs.sum**2 / max(1, pairs.count))
        if action != race.progress[0].reference and pairs.count:
            scatter += race.deviations[action]
            freedom += pairs.count - 1
    pooled = scatter / max(1, freedom)
    usual = edge_of(tree, ROOT, max(0, race.progress[0].reference)).mean_return
    for action in range(len(race.pairs)):
        pairs, edge = race.pairs[action], edge_of(tree, ROOT, action)
        luck = (action != race.progress[0].reference) * (pairs.luck - pairs.count * usual)
        race.values[action] = edge.mean_return - luck / max(1, edge.visits)
        variance = (race.deviations[action] + _POOLED_WEIGHT * pooled) / (max(0, pairs.count - 1) + _POOLED_WEIGHT)
        race.deviations[action] = sqrt(variance)


@helper
def _put_on_trial(race: Race, tree: Tree) -> None:
    """Mark the action that leads, with its prior value, unless its lead is beyond the noise."""
    reference, weight = as_int(race.progress[0].reference), race.prior_visits[0]
    leader, most = reference, 0.0
    for action in range(len(race.pairs)):
        count = race.pairs[action].count
        prior_gain = race.prior_values[action] - race.prior_values[reference]
        gain = (race.pairs[action].sum + weight * prior_gain) / (count + weight) if count + weight else 0.0
        if gain > most and (count or race.prior_values[action] != 0):
            leader, most = action, gain
    pairs = race.pairs[leader]
    is_clear = pairs.count >= LEAST_VISITS and pairs.sum > _DROPPING_ERRORS * race.deviations[leader] * sqrt(
        pairs.count
    )
    race.on_trial[race.progress[0].round] = reference if is_clear else leader


@helper
def _begin_round(race: Race, tree: Tree, rules: Rules) -> None:
    """Decide which actions play. One that has dropped out still gets its forced exploration, and can come back."""
    progress, leading = race.progress[0], -inf
    progress.round += 1
    progress.turn = 1
    race.returns[progress.round % len(race.returns)][:] = np.nan
    update_standings(race, tree)
    for action in range(len(race.pairs)):
        if edge_of(tree, ROOT, action).visits and not edge_of(tree, ROOT, action).is_excluded:
            leading = max(leading, race.values[action])
    least_rounds = max(_POOLED_WEIGHT, rules.root_forced_exploration * progress.round)
    for action in range(len(race.pairs)):
        pairs, edge = race.pairs[action], edge_of(tree, ROOT, action)
        error = race.deviations[action] / sqrt(max(1, edge.visits))
        is_close = race.values[action] + _DROPPING_ERRORS * error >= leading and not edge.is_too_risky
        pairs.is_in = is_close or pairs.count + edge.pending < least_rounds
    if progress.round < _TRIAL_ROUNDS:
        _put_on_trial(race, tree)


@helper
def _first_runner(race: Race) -> int:
    """The action that follows the reference. Beside prior values it is the one on trial, lest the time run out."""
    round_number = race.progress[0].round
    return as_int(race.on_trial[round_number] if race.prior_visits[0] and round_number < _TRIAL_ROUNDS else 0)


@shared_helper
def next_runner(race: Race, tree: Tree, legal: Array, rules: Rules) -> int:
    """The action whose turn it is. The reference comes first in each round."""
    progress, action_count = race.progress[0], len(race.pairs)
    if progress.reference == EMPTY:
        highest = -inf
        for action in range(action_count):
            if legal[action] and edge_of(tree, ROOT, action).prior > highest:
                progress.reference, highest = action, edge_of(tree, ROOT, action).prior
    while progress.turn <= action_count:
        action = as_int((_first_runner(race) + progress.turn - 1) % action_count)
        progress.turn += 1
        if action != progress.reference and legal[action] and race.pairs[action].is_in:
            return action
    _begin_round(race, tree, rules)
    return as_int(progress.reference)


@helper
def _add_pair(race: Race, round_number: int, action: int) -> None:
    progress, row = race.progress[0], race.returns[round_number % len(race.returns)]
    pairs, theirs = race.pairs[action], row[progress.reference]
    if not (isnan(theirs) or isnan(row[action])):
        pairs.count += 1
        pairs.luck += theirs
        pairs.sum += row[action] - theirs
        pairs.squares += (row[action] - theirs) ** 2
        if round_number < _TRIAL_ROUNDS and action == race.on_trial[round_number]:
            progress.gains += row[action] - theirs
            progress.squares += (row[action] - theirs) ** 2


@shared_helper
def note_simulation(race: Race, path: Array, leaf_value: float, steps: int, discount: float) -> None:
    """Take in a simulation's own return. What the tree passes up may lie outside the range of those."""
    value, extremes = leaf_value, race.extremes[path[0].action]
    for level in range(len(path) - 1, -1, -1):
        value = path[level].reward + discount * value
    extremes.lowest = min(extremes.lowest, value)
    extremes.highest = max(extremes.highest, value)
    extremes.steps = max(extremes.steps, steps)


@shared_helper
def note_return(race: Race, round_number: int, action: int, value: float) -> None:
    """Take in what an action has earned in a round, and pair it as soon as the reference has finished too."""
    if race.progress[0].round - round_number >= len(race.returns):
        return
    row = race.returns[round_number % len(race.returns)]
    row[action] = value
    for other in range(len(row)):
        if other == action or action == race.progress[0].reference:
            _add_pair(race, round_number, other)
