"""The final choice: from the statistics of the root's actions to the one that is taken."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.strategy import HIGHEST_VALUE, MOST_VISITS, Strategy
from coplayer.native.compiler import Array
from coplayer.search.decision import Decision
from coplayer.search.leaf_values.evaluator import Outlook
from coplayer.search.noise import ROUNDING
from coplayer.search.racing import LEAST_VISITS

# In a race the margin has a second term, as Bernstein's bound has. Of many actions, one is always lucky at first.
_FEW_PAIRS = 4.0
_SHRINKAGE_RATE = 0.05  # The weight of the latest decision in the averages, which so cover about twenty.
_SHRINKAGE_MARGIN = 2.0  # The noise counts so many times, because it is itself estimated.


class ActionStatistics(NamedTuple):
    """What the search has found out about one of the root's actions."""

    visits: int
    value: float
    preference: float = 0.0  # Its prior, as a share of the highest.
    reward: float = 0.0  # The mean of its first step alone.
    deviation: float = math.nan  # In a race, of its difference from the search policy's action in one scenario.
    seen_span: float = 0.0  # There, of its returns or of that action's, whichever is less.
    solved: float = 0.0  # 1 if its value is exact.
    failure: float = 0.0  # The chance of failing, if the game can tell that.
    failure_at_once: float = 0.0  # In its first step.


_MEANS = range(1, len(ActionStatistics._fields))


class Uncertainty(NamedTuple):
    """What the lower bound of a value depends on, besides its visits."""

    span: float
    noise: float
    policy_trust: float  # The chance that the others are of the types for which the search policies were chosen.
    support: float = math.inf  # As in a `Situation`.
    reward_span: float = 0.0  # Of the game, if a race has had too few simulations to meet its rare outcomes.


def pooled(statistics: Sequence[ActionStatistics]) -> ActionStatistics:
    """One action's statistics from several trees, each weighed by its visits."""
    if len(statistics) == 1:
        return statistics[0]
    visits = sum(each.visits for each in statistics)
    means = (sum(each.visits / max(visits, 1) * each[field] for each in statistics) for field in _MEANS)
    return ActionStatistics(visits, *means)._replace(preference=statistics[0].preference)


def levelled(other: Decision, own: Mapping[Any, ActionStatistics], potential: float) -> dict[Any, ActionStatistics]:
    """Another planner's statistics, moved to the level of ours. Its belief and its horizon may differ."""
    tried = list(zip(other.candidates or range(len(other.visits)), other.visits, other.values, strict=True))
    gaps = [
        (min(visits, own[action].visits), value - own[action].value) for action, visits, value in tried if action in own
    ]
    shared = sum(visits for visits, _ in gaps)
    level = sum(visits * gap for visits, gap in gaps) / shared if shared else potential
    failures = other.failure_probabilities or [0.0] * len(tried)
    return {
        action: ActionStatistics(visits, value - level, failure=failure)
        for (action, visits, value), failure in zip(tried, failures, strict=True)
    }


def final_choice(
    strategy: Strategy,
    allowed: Sequence[int],
    statistics: Sequence[ActionStatistics],
    outlook: Outlook,
    uncertainty: Uncertainty,
) -> int:
    """The place of the allowed action that the strategy takes."""
    if strategy.final_choice == MOST_VISITS:
        return max(allowed, key=lambda action: (statistics[action].visits, statistics[action].value))
    if strategy.final_choice == HIGHEST_VALUE:
        return max(allowed, key=lambda action: (statistics[action].visits > 0, statistics[action].value))
    bounds = _lower_bounds(strategy, allowed, statistics, outlook, uncertainty)
    best, highest = max(allowed, key=lambda action: statistics[action].preference), -math.inf
    rounding = ROUNDING * uncertainty.noise
    for action in sorted(bounds, key=lambda action: -statistics[action].preference):  # The policy settles a tie.
        if bounds[action] > highest + rounding:
            best, highest = action, bounds[action]
    for action in allowed:
        is_comparable = action in bounds and outlook.advantages is None  # Those bounds rest on more than the values.
        if (is_comparable or statistics[action].solved) and _is_surer(statistics[action], statistics[best], rounding):
            best = action
    return best


def _is_surer(action: ActionStatistics, chosen: ActionStatistics, rounding: float) -> bool:
    """Whether an action is worth at least the chosen one, and rests less on the luck of rollouts.

    A solved one still needs its margin over an estimate that the search policy favours, since that may be unlucky.
    """
    gain = action.value - chosen.value
    if abs(gain) > rounding:
        return gain > 0 and bool(action.solved) and (bool(chosen.solved) or action.preference >= chosen.preference)
    return action.reward > chosen.reward + rounding if action.solved == chosen.solved else action.solved > chosen.solved


def _lower_bounds(
    strategy: Strategy,
    allowed: Sequence[int],
    statistics: Sequence[ActionStatistics],
    outlook: Outlook,
    uncertainty: Uncertainty,
) -> dict[int, float]:
    """value - (caution * span + policy_margin * doubt * noise) / sqrt(visits), for each action with enough visits.

    The doubt is 0 for the action that the search policy favours, and 1 for one that it never takes. So the policy is
    left only for a gain beyond the noise, as in SPARTA (Lerer and others 2020).
    """
    most_preference = max(statistics[action].preference for action in allowed)
    tried = [statistics[action] for action in allowed if statistics[action].visits]
    usual = max(tried, key=lambda each: each.preference).value if tried else 0.0
    # In a state that no particle has, any action may do as badly as the worst. By Laplace's rule of succession,
    # such a state has the chance 1 / (support + 2).
    unseen_loss = (usual - min((each.value for each in tried), default=usual)) / (uncertainty.support + 2)
    bounds = {}
    for action in allowed:
        visits, value = float(statistics[action].visits), statistics[action].value
        doubt = 1 - statistics[action].preference / most_preference if most_preference else 0.0
        doubt *= uncertainty.policy_trust * bool(strategy.policy_margin)
        if outlook.advantages is not None and outlook.visits:
            visits += outlook.visits
            value += outlook.visits / visits * (outlook.advantages[action] - value)
        if visits and visits >= LEAST_VISITS * doubt:
            margin = strategy.caution * uncertainty.span + strategy.policy_margin * doubt * uncertainty.noise
            if not math.isnan(deviation := statistics[action].deviation):
                margin = doubt * deviation * (strategy.policy_margin + _FEW_PAIRS / math.sqrt(visits))
                margin += doubt * max(0.0, uncertainty.reward_span - statistics[action].seen_span) / math.sqrt(visits)
            bounds[action] = value - margin / math.sqrt(visits) - doubt * unseen_loss
    return bounds


class Shrinkage:
    """Shrinks what the actions earn after their first step towards its mean, after James and Stein (1961).

    The first step's rewards count in full, and the later ones as far as they have lately told the actions apart.
    """

    def __init__(self) -> None:
        self._spread = 0.0
        self._noise = 0.0

    def applied(self, statistics: Sequence[ActionStatistics], variance: float) -> list[ActionStatistics]:
        """The statistics with shrunken values. `variance` is that of one simulation's later rewards."""
        tried = [each for each in statistics if each.visits]
        if len(tried) < 2:
            return list(statistics)
        futures = np.array([each.value - each.reward for each in tried])
        noise = variance * float(np.mean([1 / each.visits for each in tried]))
        self._spread += _SHRINKAGE_RATE * (float(futures.var(ddof=1)) - self._spread)
        self._noise += _SHRINKAGE_RATE * (noise - self._noise)
        shrinkage = min(1.0, _SHRINKAGE_MARGIN * self._noise / self._spread) if self._spread else 0.0
        mean = float(futures.mean())
        return [
            each._replace(value=each.value - shrinkage * (each.value - each.reward - mean)) if each.visits else each
            for each in statistics
        ]


class ActionAverages:
    """Each action's mean value over earlier decisions, as in MAST (Finnsson and Björnsson 2008).

    It stands in for the values of the actions that a decision had no time to try, if nothing else tells them apart.
    """

    def __init__(self, action_count: int) -> None:
        self._counts: Array = np.zeros(action_count)
        self._sums: Array = np.zeros(action_count)
        self.first_untried = 0
        """The action with which the next decision should begin, so that all get their turn."""

    def completed(self, allowed: Sequence[int], statistics: Sequence[ActionStatistics]) -> list[ActionStatistics]:
        """The statistics, in which an untried action has its average as one visit. One never seen has that of all."""
        untried = [action for action in allowed if not statistics[action].visits]
        self.first_untried = min(untried, key=lambda action: self._counts[action], default=0)
        if not untried:
            return list(statistics)
        for action, each in enumerate(statistics):
            self._counts[action] += bool(each.visits)
            self._sums[action] += each.value
        overall = self._sums.sum() / self._counts.sum()
        completed = list(statistics)
        for action in untried:
            average = self._sums[action] / self._counts[action] if self._counts[action] else overall
            completed[action] = statistics[action]._replace(visits=1, value=float(average), reward=-math.inf)
        return completed
