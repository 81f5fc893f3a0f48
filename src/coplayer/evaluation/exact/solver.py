"""The Bayes-optimal value over a finite horizon, by backward induction over beliefs.

A belief that is not expanded yet is given the value that it would have if the hidden state were revealed after one
step, which is never too low. Only beliefs that the best plan under these values can reach are expanded. When that
plan reaches no more of them its value is true, and no other plan's can be higher (this is AO*).
"""

import math
from array import array
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from coplayer.contracts.game import Game
from coplayer.contracts.strategy import MAX_HORIZON
from coplayer.errors import InputError
from coplayer.evaluation.exact.model import ExactModel, Weights, normalised
from coplayer.native.compiler import Array
from coplayer.objects.values import frozen
from coplayer.population.population import Population
from coplayer.support.checks import real_number, whole_number

_ANY = object()
_DIGITS = 10  # Beliefs whose probabilities agree to this many significant digits are one.
_WORK_PER_BELIEF = 30  # For normalising and looking up one.
_ELEMENTS_PER_WORK = 20  # NumPy goes through so many in the time of one unit.


@dataclass(frozen=True)
class Solution:
    """What `solve` found."""

    value: float
    """The best expected discounted return."""
    action: int
    """A best first action, after the given first observation or else the most likely one."""
    values: tuple[float | None, ...]
    """The value of each first action there. None for one that is not legal."""


class _Links:
    """Weighted links from each (source, action) to its successors."""

    def __init__(self) -> None:
        self._choices = array("q")
        self._probabilities = array("d")
        self._successors = array("q")

    def add(self, choice: int, probability: float, successor: int) -> None:
        self._choices.append(choice)
        self._probabilities.append(probability)
        self._successors.append(successor)

    def arrays(self) -> tuple[Array, Array, Array]:
        return np.array(self._choices), np.array(self._probabilities), np.array(self._successors)


def _revealed_values(model: ExactModel, horizon: int, discount: float) -> Array:
    """[steps left - 1, hidden state, action]: the best return for an agent that could see the hidden state."""
    action_count = model.game.action_counts[model.agent]
    links = _Links()
    rewards = {}
    level = list(range(model.hidden_count))
    seen = set(level)
    for _ in range(horizon):
        reached: set[int] = set()
        for index in level:
            for action in model.legal_actions({index: 1.0}):
                transition = model.transition(index, action)
                rewards[index, action] = transition.reward
                for successors in transition.successors.values():
                    reached.update(successors)
                    for successor, probability in successors.items():
                        links.add(index * action_count + action, probability, successor)
        level = sorted(reached - seen)
        seen |= reached

    choices, probabilities, successors_of = links.arrays()
    model.spend(horizon * (len(choices) // _ELEMENTS_PER_WORK + action_count * model.hidden_count // 2))
    values = np.full((horizon, model.hidden_count, action_count), -np.inf)
    values[0, sorted(set(range(model.hidden_count)) - {index for index, _ in rewards})] = 0  # No step starts there.
    values[0][tuple(zip(*rewards, strict=True))] = list(rewards.values())
    for left in range(1, horizon):
        futures = np.bincount(choices, probabilities * values[left - 1].max(axis=1)[successors_of], values[0].size)
        values[left] = values[0] + discount * futures.reshape(-1, action_count)
    return values


class _Graph:
    """The beliefs found so far. One belief serves every depth at which it occurs."""

    def __init__(self, model: ExactModel, horizon: int, discount: float) -> None:
        self._model = model
        self._discount = discount
        self._revealed = _revealed_values(model, horizon, discount)
        self._action_count = self._revealed.shape[2]
        self._beliefs: list[Weights] = []
        self._bounds: list[Array] = []  # For each belief, [steps left - 1, action]. With one step left it is exact.
        self._is_expanded: list[bool] = []
        self._indices: dict[Hashable, int] = {}
        self._links = _Links()

    def add(self, joint: Weights) -> tuple[float, int]:
        """Add an unnormalised belief, and return its probability and its index."""
        probability, belief = normalised(joint)
        self._model.spend(_WORK_PER_BELIEF + 8 * len(belief))
        key = frozenset((index, round(math.log(weight), _DIGITS)) for index, weight in belief.items())
        if self._indices.setdefault(key, len(self._beliefs)) == len(self._beliefs):
            revealed = self._revealed[:, list(belief)]
            self._model.spend(5 * _WORK_PER_BELIEF + revealed.size // _ELEMENTS_PER_WORK + len(revealed))
            self._beliefs.append(belief)
            self._bounds.append((revealed * np.array(list(belief.values()))[:, None]).sum(axis=1))
            self._is_expanded.append(False)
        return probability, self._indices[key]

    def values(self, roots: list[int]) -> Array:
        """[root, action]: the exact value of each first action."""
        while True:
            values, best_actions = self._back_up()
            frontier = self._frontier(roots, best_actions)
            if not frontier:
                return values[roots]
            for index in frontier:
                self._expand(index)

    def _back_up(self) -> tuple[Array, list[Array]]:
        bounds = np.stack(self._bounds, axis=1)
        is_expanded = np.array(self._is_expanded)[:, None]
        choices, probabilities, successors = self._links.arrays()
        self._model.spend(len(bounds) * (50 + (len(choices) + 3 * bounds[0].size) // _ELEMENTS_PER_WORK))
        values = bounds[0]
        best_actions = []
        if np.isneginf(values).all(axis=1).any():
            raise InputError("No action is legal in all the possible states. Let observations show what is legal.")
        for bound in bounds[1:]:
            futures = np.bincount(choices, probabilities * values.max(axis=1)[successors], values.size)
            values = np.where(is_expanded, bounds[0] + self._discount * futures.reshape(values.shape), bound)
            best_actions.append(values.argmax(axis=1))
        return values, best_actions

    def _frontier(self, roots: list[int], best_actions: list[Array]) -> list[int]:
        """The beliefs, with two or more steps left, that some first action and then the best plan can reach."""
        choices, _, successors = self._links.arrays()
        sources, actions = np.divmod(choices, self._action_count)
        reached, visited = np.zeros((2, len(self._beliefs)), bool)
        reached[roots] = True
        for depth, best in enumerate(reversed(best_actions)):
            visited |= reached
            taken = reached[sources] & ((actions == best[sources]) | (depth == 0))
            reached = np.bincount(successors[taken], minlength=len(reached)) > 0
        return np.flatnonzero(visited & ~np.array(self._is_expanded)).tolist()

    def _expand(self, index: int) -> None:
        self._is_expanded[index] = True
        for action in np.flatnonzero(np.isfinite(self._bounds[index][0])).tolist():
            for joint in self._model.next_beliefs(self._beliefs[index], action).values():
                if any(joint.values()):
                    self._links.add(index * self._action_count + action, *self.add(joint))


def solve(
    game: Game,
    population: Population | None = None,
    *,
    horizon: int,
    agent: int = 0,
    discount: float | None = None,
    observation: Any = _ANY,
) -> Solution:
    """Find the best that an agent can do against the prior. A problem that is too large is refused within seconds.

    If the first observation varies, the action is for the likeliest. The command ignores a model file's default limit.

    Args:
        game: A game that lists its outcomes.
        population: The types that the others may be of. By default the game's own.
        horizon: How many steps count, unless the game's step limit is lower.
        agent: Whose best return it is.
        discount: In place of the game's.
        observation: The agent's first. Without it, the value is the mean over them.
    """
    model = ExactModel(game, population, agent)
    horizon = min(whole_number("horizon", horizon, 1, MAX_HORIZON), game.max_steps or MAX_HORIZON)
    discount = real_number("discount", game.discount if discount is None else discount, 0, 1)
    first_beliefs = model.first_beliefs()
    if observation is not _ANY and frozen(observation) not in first_beliefs:
        raise InputError(f"No episode begins with the observation {observation!r}. Give one from initial_outcomes.")
    chosen = first_beliefs.values() if observation is _ANY else [first_beliefs[frozen(observation)]]
    graph = _Graph(model, horizon, discount)
    chances, roots = zip(*map(graph.add, chosen), strict=True)
    values = graph.values(list(roots))
    first = values[np.argmax(chances)]
    value = float(np.average(values.max(axis=1), weights=chances))
    return Solution(value, int(first.argmax()), tuple(None if q == -math.inf else q for q in first.tolist()))
