"""Sorting observations that have a likelihood into a few classes, so that alpha vectors can be made for them.

Observations are sampled and weighed in every listed state, as by J. Hoey and P. Poupart, "Solving POMDPs with
continuous or large discrete observation spaces", 2005. Those that tell nearly the same are then joined by k-means.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.inspection.game_calls import checked_log_likelihood, checked_step
from coplayer.native.compiler import Array
from coplayer.search.leaf_values.effort import GivenUpError
from coplayer.search.leaf_values.listing import MOST_LINKS, Listing
from coplayer.search.leaf_values.probing import Prober

MOST_CLASSES = 64
_CLASS_COUNTS = 8, 16, 32, MOST_CLASSES
_KEPT_INFORMATION = 0.95  # Of the mutual information between the state and the observation.
_SHARE = 0.25  # Of the time.
_CALL_SECONDS = 3e-6  # What a likelihood usually costs.
_LEAST_SAMPLES, _MOST_SAMPLES, _ENOUGH_SAMPLES = 2, 8, 256  # For each state, and in all.
_ROUNDS = 10  # Of k-means.
_NEGLIGIBLE = 3e-3  # A class's probability in a state.
_CHECKS = 64  # Samples, to find out which actions the likelihood reads.
_TINY = np.finfo(float).tiny


class _Sample(NamedTuple):
    choice: int
    state: Any  # That it led to.
    actions: tuple[int, ...]
    observation: Any


def with_classes(prober: Prober, listing: Listing) -> tuple[Listing, Array] | None:
    """The listing with classes as its observations, and their probabilities [state, action that led there, class].

    None if there is too little time, the likelihood reads the others' actions, or a few classes would tell too little.
    """
    try:
        probabilities = _Sorter(prober, listing).probabilities()
    except Exception:  # Real play may never come to a fault. If the search does, it reports it.
        return None
    links = listing.links
    chances = probabilities[links["successor"], links["choice"] % listing.rewards.shape[1]]
    if np.count_nonzero(chances) > MOST_LINKS:
        return None
    rows, classes = np.nonzero(chances)
    links = links[rows]
    links["seen"] = classes
    links["weight"] *= chances[rows, classes]
    return listing._replace(links=links), probabilities


class _Sorter:
    def __init__(self, prober: Prober, listing: Listing) -> None:
        self._game, self._agent = prober.simulator.game, prober.simulator.world.agent
        self._effort = prober.effort
        self._links = listing.links
        self._action_count = listing.rewards.shape[1]
        self._states = list(map(prober.simulator.decode_state, listing.states.tolist()))
        self._rng = np.random.default_rng(0)

    def probabilities(self) -> Array:
        """[state, action, class]. Raises GivenUpError if they cannot be had."""
        choices, state_count = np.unique(self._links["choice"]), len(self._states)
        trials = self._samples(choices, _CHECKS)
        others = [agent for agent in range(len(self._game.action_counts)) if agent != self._agent]
        if self._reads_actions(trials, others):
            raise GivenUpError
        actions = np.unique(choices % self._action_count)
        groups = actions[:, None] if self._reads_actions(trials, [self._agent]) else actions[None]
        affordable = int(_SHARE * self._effort.seconds / _CALL_SECONDS / state_count / len(groups))
        if affordable < _LEAST_SAMPLES * state_count:
            raise GivenUpError
        count = min(affordable, max(_ENOUGH_SAMPLES, _MOST_SAMPLES * state_count))
        probabilities = np.zeros((state_count, self._action_count, MOST_CLASSES), np.float32)
        for group in groups:
            samples = self._samples(choices[np.isin(choices % self._action_count, group)], count)
            by_class = _joined(self._weights(samples), self._rng)
            probabilities[:, group, : by_class.shape[1]] = by_class[:, None]
        return probabilities[:, :, probabilities.any(axis=(0, 1))].copy()

    def _samples(self, choices: Array, count: int) -> list[_Sample]:
        """Steps from these choices in turn, beside random actions of the others."""
        samples = []
        for choice in np.resize(self._rng.permutation(choices), count).tolist():
            source, own = divmod(choice, self._action_count)
            actions = self._rng.integers(self._game.action_counts).tolist()
            actions[self._agent] = own
            state, observations, _, _ = checked_step(self._game, self._states[source], tuple(actions), self._rng)
            samples.append(_Sample(choice, state, tuple(actions), observations[self._agent]))
        return samples

    def _fit(self, state: Any, actions: Sequence[int], observation: Any) -> float:
        return checked_log_likelihood(self._game, state, tuple(actions), self._agent, observation)

    def _reads_actions(self, samples: Sequence[_Sample], agents: Sequence[int]) -> bool:
        """Whether some likelihood changes with these agents' actions."""
        for _, state, actions, observation in samples:
            changed = list(actions)
            for agent in agents:
                changed[agent] = int(self._rng.integers(self._game.action_counts[agent]))
            if self._fit(state, changed, observation) != self._fit(state, actions, observation):
                return True
        return False

    def _weights(self, samples: Sequence[_Sample]) -> Array:
        """[state, sample]: its probability there. That is its likelihood over the density with which it was drawn."""
        fits = np.empty((len(self._states), len(samples)))
        for column, (_, _, actions, observation) in enumerate(samples):
            fits[:, column] = [self._fit(state, actions, observation) for state in self._states]
            self._effort.charge(_CALL_SECONDS * len(self._states))
            if self._effort.used >= 1:
                raise GivenUpError
        likelihoods = np.exp(fits - np.nan_to_num(fits.max(axis=0), neginf=0.0))
        uses = np.bincount([each.choice for each in samples], minlength=len(self._states) * self._action_count)
        links = self._links
        arrivals = np.bincount(links["successor"], links["weight"] * uses[links["choice"]], len(self._states))
        densities = arrivals @ likelihoods
        return _rows_as_shares(likelihoods[:, densities > _NEGLIGIBLE] / densities[densities > _NEGLIGIBLE])


def _rows_as_shares(weights: Array) -> Array:
    """A row of zeros becomes even."""
    weights = weights + (weights.sum(axis=1, keepdims=True) == 0)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _information(probabilities: Array) -> float:
    """The mutual information of an evenly drawn state and what is seen there, from [state, what is seen]."""
    ratios = (probabilities + _TINY) / (probabilities.mean(axis=0) + _TINY)
    return float((probabilities * np.log(ratios)).sum() / len(probabilities))


def _joined(weights: Array, rng: np.random.Generator) -> Array:
    """[state, class], for the fewest classes that keep most of what the samples [state, sample] tell."""
    points = np.sqrt(_rows_as_shares(weights.T))  # Their distances are Hellinger's, between posteriors.
    for count in _CLASS_COUNTS:
        by_class = weights @ np.eye(count)[_clusters(points, count, rng)]
        if _information(by_class) >= _KEPT_INFORMATION * _information(weights):
            return _rows_as_shares(by_class * (by_class > _NEGLIGIBLE))
    raise GivenUpError


def _clusters(points: Array, count: int, rng: np.random.Generator) -> Array:
    """[point]: its cluster, by k-means on the unit sphere. Each first centre lies furthest from those before it."""
    centres = points[rng.integers(len(points), size=1)]
    while len(centres) < count:
        centres = np.vstack([centres, points[(points @ centres.T).max(axis=1).argmin()]])
    for _ in range(_ROUNDS):
        clusters = (points @ centres.T).argmax(axis=1)
        sums = np.eye(count)[clusters].T @ points
        centres = sums / (np.linalg.norm(sums, axis=1, keepdims=True) + _TINY)
    return np.asarray(clusters)
