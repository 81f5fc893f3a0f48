"""Finding the styles in a log of many players.

One network learns from all episodes, and reads each one's style as one more field. So a style costs few weights, and
shares all else that was learnt. The styles begin as clusters of how episodes depart from the imitation of everybody
(their Fisher scores; Jaakkola and Haussler 1998). Then each episode moves to the style that explains it best.
"""

import copy
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from coplayer.errors import InputError
from coplayer.native.compiler import Array
from coplayer.networks.network import Network
from coplayer.policies.policy import Policy
from coplayer.training.imitation import Imitator, held_out_of
from coplayer.training.learner import Figures, Setup
from coplayer.training.model import Outputs
from coplayer.training.rollouts import Steps

_UNSTYLED_ITERATIONS, _ITERATIONS_BETWEEN_MOVES = 15, 5
_RESTARTS, _ROUNDS = 20, 20  # Of k-means.
_EVERYBODY = 0  # The field's value before there are styles.
_LSTM_INPUT = "lstm.weight_ih_l0", "lstm.bias_ih_l0"


def style_names(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}-{number}" for number in range(1, 1 + count)]


def check_style_count(count: int, episodes: int, path: Path) -> None:
    if count > (most := episodes - 2 * held_out_of(episodes)):
        raise InputError(f"{path} has {episodes} episodes, which are too few for {count} styles. Ask for up to {most}.")


class StyleImitator(Imitator):
    def __init__(self, setup: Setup, name: str, agents: tuple[int, ...], steps: Steps, count: int) -> None:
        self._plain_features, features = setup.features, copy.copy(setup.features)
        features.sizes = (*features.sizes, 1 + count)
        self._count = count
        self._styles = np.full(len(steps.lengths), _EVERYBODY)  # [episode]
        self._plain_steps = steps
        super().__init__(setup._replace(features=features), name, agents, False, self._styled(self._styles))

    def improve(self, iteration: int, networks: Mapping[str, Policy]) -> Figures:
        learning = self._split()[1][0]
        if iteration == _UNSTYLED_ITERATIONS:
            self._styles[learning] = 1 + _clusters(self._scores(learning), self._count, self._rng(5))
            self._forget_best()
        elif iteration > _UNSTYLED_ITERATIONS and iteration % _ITERATIONS_BETWEEN_MOVES == 0:
            self._styles[learning] = 1 + _without_empty(self._fits(learning))
        self._steps = self._styled(self._styles)
        return super().improve(iteration, networks)

    def results(self, networks: Mapping[str, Policy]) -> dict[str, tuple[Policy, Figures]]:
        """The most common style comes first. Each counts as having one more episode than it explains best."""
        figures = self.finish(networks)[1]
        counts = 1 + np.bincount(self._fits(np.arange(len(self._styles))).argmax(axis=1), minlength=self._count)
        order = np.argsort(-counts, kind="stable")
        return {
            name: (self._policy_of(1 + style), figures | {"share": counts[style] / counts.sum()})
            for name, style in zip(style_names(self.name, self._count), order.tolist(), strict=True)
        }

    def policy(self, greedy: bool = False) -> Policy:
        return self._policy_of(_EVERYBODY)

    def state(self) -> dict[str, Array]:
        return super().state() | {"styles": self._styles.copy()}

    def restore(self, state: Mapping[str, Array]) -> None:
        super().restore(state)
        self._styles = state.get("styles", self._styles).copy()
        self._steps = self._styled(self._styles)

    def _policy_of(self, style: int) -> Policy:
        """Its column of the first layer joins the bias."""
        weights, sizes = self._model.weights(), self._plain_features.sizes
        matrix, bias = ("layers.0.weight", "layers.0.bias") if self._settings.layers else _LSTM_INPUT
        weights[bias] = weights[bias] + weights[matrix][:, sum(sizes) + style]
        weights[matrix] = np.delete(weights[matrix], sum(sizes) + np.arange(1 + self._count), axis=1)
        network = Network(weights, sizes, agents=self.agents, reads_actions=self._settings.reads_actions)
        return self._plain_features.policy(network)

    def _styled(self, styles: Array) -> Steps:
        steps = self._plain_steps
        return steps._replace(fields=np.column_stack([steps.fields, styles.repeat(steps.lengths)]))

    def _by_style(self, episodes: Array) -> tuple[list[Outputs], Array]:
        """In the order of the log, and [style, row]: the log-likelihood of the logged action."""
        outputs = [
            _in_order(self._predict(self._styled(np.full_like(self._styles, 1 + style)), episodes))
            for style in range(self._count)
        ]
        actions = self._plain_steps.actions[outputs[0].rows]
        return outputs, np.array([each.log_probabilities[np.arange(len(actions)), actions] for each in outputs], float)

    def _fits(self, episodes: Array) -> Array:
        """[episode, style]: log-likelihoods."""
        ordered = np.sort(episodes)
        totals = np.add.reduceat(self._by_style(ordered)[1], self._starts(ordered), axis=1)
        return np.asarray(totals.T[np.searchsorted(ordered, episodes)])

    def _starts(self, episodes: Array) -> Array:
        lengths = self._plain_steps.lengths[episodes]
        return np.asarray(np.cumsum(lengths) - lengths)

    def _scores(self, episodes: Array) -> Array:
        """[episode, weight]: the gradient of its log-likelihood by the last layer."""
        steps, ordered = self._styled(self._styles), np.sort(episodes)
        outputs = _in_order(self._predict(steps, ordered))
        errors = steps.probabilities[outputs.rows] - np.exp(outputs.log_probabilities)
        inputs = np.column_stack([outputs.hidden, np.ones(len(errors))])
        parts = np.split(np.arange(len(errors)), self._starts(ordered)[1:])
        scores = np.array([(errors[rows].T @ inputs[rows]).ravel() / len(rows) for rows in parts])
        return np.asarray(scores[np.searchsorted(ordered, episodes)])

    def _foretell(self, steps: Steps, episodes: Array) -> Outputs:
        """As a belief would: each style counts by its posterior, given the episode's earlier steps."""
        if not self._styles.any():
            return super()._foretell(steps, episodes)
        ordered = np.sort(episodes)
        outputs, fits = self._by_style(ordered)
        earlier = np.cumsum(fits, axis=1) - fits
        earlier -= earlier[:, self._starts(ordered)].repeat(steps.lengths[ordered], axis=1)
        posterior = earlier - np.logaddexp.reduce(earlier, axis=0)
        joint = posterior[:, :, None] + [each.log_probabilities for each in outputs]
        values = (np.exp(posterior) * [each.values for each in outputs]).sum(axis=0)
        return outputs[0]._replace(log_probabilities=np.logaddexp.reduce(joint, axis=0), values=values)


def _in_order(outputs: Outputs) -> Outputs:
    order = np.argsort(outputs.rows)
    return Outputs(*(part[order] for part in outputs))


def _clusters(points: Array, count: int, rng: np.random.Generator) -> Array:
    """[point]: k-means, along the directions in which the points differ the most."""
    left, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    points = (left * sizes)[:, : count - 1]
    tries = []
    for _ in range(_RESTARTS):
        centres = points[rng.choice(len(points), count, replace=False)]
        for _ in range(_ROUNDS):
            labels = _without_empty(-np.square(points[:, None] - centres).sum(axis=2))
            centres = np.array([points[labels == label].mean(axis=0) for label in range(count)])
        tries.append((np.square(points - centres[labels]).sum(), labels))
    return min(tries, key=lambda each: each[0])[1]


def _without_empty(fits: Array) -> Array:
    """[row]: its best column. A column that none likes best takes the row that loses the least by it."""
    labels, count = fits.argmax(axis=1), fits.shape[1]
    for empty in np.setdiff1d(np.arange(count), labels):
        can_leave = np.bincount(labels, minlength=count)[labels] > 1
        labels[np.where(can_leave, fits[:, empty] - fits.max(axis=1), -np.inf).argmax()] = empty
    return np.asarray(labels)
