"""Recurrent PPO (Schulman and others 2017), with GAE, clipping, the adaptive KL penalty and an entropy bonus."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from coplayer.contracts.inspection.game_traits import is_slow
from coplayer.contracts.policy import Policy
from coplayer.errors import TrainingError
from coplayer.native.compiler import Array
from coplayer.support.intervals import half_width
from coplayer.training.convergence import batch_share, has_levelled_off
from coplayer.training.learner import Figures, Finished, Learner, Setup
from coplayer.training.rollouts import Recorder, Steps, lambda_returns
from coplayer.training.schemes import Pupil

_VALUE_WEIGHT = 0.5  # Of the critic's loss, as is usual for PPO.
_RESCALE_SHARE = 0.1  # How far one batch moves the values' scale.
_LEAST_SPREAD = 0.1  # Of the advantages. In a batch with no news they are noise, which must not be blown up.
_DIVERGED_KL = 5.0  # Hundreds of times a sound update's.
_LEAST_KL_PENALTY = 1e-3  # As a share of the first. From much lower it would take too long to come back.
_RIDGE = 1e-4  # It keeps the least squares of the value head well conditioned.
_CLOSING_STEPS = 30_000  # For fitting the value head, and for the final figures.
_CLOSING_SHARE = 0.15  # The most that those may be of a run that stopped early.
_TIMED_CLOSING_SHARE = 0.02  # Likewise, of a run with a time limit. They are played three times.
_WINDING_DOWN = 0.5  # Of the iterations before it.
_BOOTSTRAPS = 8  # An episode that was cut ends on a value, so each fit leaves a fifth of the error before it.


class PpoLearner(Learner):
    def __init__(self, setup: Setup, pupil: Pupil) -> None:
        super().__init__(setup, pupil.name, pupil.action_count, pupil.agents)
        self._pupil = pupil
        self._kl_penalty = self._settings.kl_penalty
        self._iterations_for_steps = math.ceil(self._settings.steps / self._settings.batch_size)
        self.iterations = self._most_iterations = self._iterations_for_steps
        self._converged_at = self._observation_count = 0

    def has_converged(self, curve: Sequence[Mapping[str, Any]]) -> bool:
        returns = [point["mean_return"] for point in curve]
        return self._settings.stop_early and has_levelled_off(returns, self._observation_count)

    def wind_down(self, iteration: int) -> None:
        """Run through the rest of the schedule quickly, so that the policy still commits."""
        if not self._converged_at:
            self._converged_at = iteration
            self.iterations = min(self._most_iterations, math.ceil((1 + _WINDING_DOWN) * iteration))

    def end_by(self, iteration: int) -> None:
        self._most_iterations = min(self._iterations_for_steps, iteration)
        self.iterations = min(self.iterations, iteration) if self._converged_at else self._most_iterations

    @property
    def _batch_share(self) -> float:
        return batch_share(self._observation_count) if self._settings.stop_early else 1.0

    def _progress(self, iteration: int) -> float:
        if not self._converged_at:
            return iteration / self.iterations
        course = [self._converged_at, self.iterations], [self._converged_at / self._most_iterations, 1]
        return float(np.interp(iteration, *course))

    def improve(self, iteration: int, networks: Mapping[str, Policy]) -> Figures:
        settings = self._settings
        model = self._model
        rng = self._rng(1, iteration)
        progress = self._progress(iteration)
        annealing = 1 - progress if settings.anneal else 1.0
        shaping = settings.shaping * max(0.0, 1 - 2 * progress)
        share = self._batch_share
        played = self._recorder(networks, False, rng, shapes=shaping > 0).steps(math.ceil(share * settings.batch_size))
        if settings.stop_early:
            self._observation_count = max(self._observation_count, len(np.unique(played.fields, axis=0)))
        steps = played._replace(rewards=played.rewards + shaping * played.bonuses)
        # Ending below 0 makes the policy commit, so that it has learnt what its greedy play leads to.
        entropy_weight = settings.entropy * (annealing - settings.greedy * (1 - annealing))

        discount = self._setup.game.discount if settings.discount is None else settings.discount
        model.rescale(lambda_returns(steps, discount), _RESCALE_SHARE, centres=bool(steps.is_cut.all()))
        targets = lambda_returns(steps, discount, settings.gae_lambda)
        advantages = (targets - steps.values) / model.scale
        advantages = (advantages - advantages.mean()) / max(advantages.std(), _LEAST_SPREAD)

        for _ in range(settings.epochs):
            measured = []
            sequences = model.sequences(steps, np.arange(len(steps.lengths)))
            sequences = sequences.take(rng.permutation(len(sequences.lengths)))
            for new in self._minibatches(steps, sequences, math.ceil(share * settings.minibatch_size)):
                old = model.tensor(steps.probabilities[new.rows])
                log_ratios = new.log_probabilities - old.clamp(min=1e-30).log()
                ratios = log_ratios.gather(1, model.tensor(steps.actions[new.rows, None]))[:, 0].exp()
                gains = model.tensor(advantages[new.rows])
                surrogate = torch.minimum(ratios * gains, ratios.clamp(1 - settings.clip, 1 + settings.clip) * gains)
                kl = -(old * log_ratios).sum(1).mean()
                entropy = -(new.log_probabilities.exp() * new.log_probabilities).sum(1).mean()
                value_loss = (new.values - model.tensor(targets[new.rows] / model.scale)).square().mean()

                loss = -surrogate.mean() + self._kl_penalty * kl + _VALUE_WEIGHT * value_loss
                self._descend(loss - entropy_weight * entropy, annealing)
                measured.append(torch.stack([kl, entropy, value_loss]).tolist())

        kl, entropy, value_loss = np.mean(measured, axis=0).tolist()
        if not kl < _DIVERGED_KL:
            raise TrainingError(f"one update moved {self.name!r} by a KL divergence of {kl:.3g}")
        if kl > 2 * settings.kl_target:
            self._kl_penalty *= 1.5
        elif kl < settings.kl_target / 2:
            self._kl_penalty = max(self._kl_penalty / 2, _LEAST_KL_PENALTY * settings.kl_penalty)
        return {
            "steps": len(steps.actions),
            "mean_return": float(played.episode_returns().mean()),
            "entropy": entropy,
            "kl": kl,
            "kl_penalty": self._kl_penalty,
            "value_loss": value_loss,
        }

    def finish(self, networks: Mapping[str, Policy]) -> Finished:
        """Return the policy and its figures.

        The critic's values are those of sampling, with the discount of training, so the head is fitted anew.
        """
        greedy = self._settings.greedy
        discount = self._setup.game.discount
        rng = self._rng(2)
        count = min(_CLOSING_STEPS // (10 if is_slow(self._setup.game) else 1), self._settings.steps)
        if self._converged_at or self._settings.seconds:
            share = _TIMED_CLOSING_SHARE if self._settings.seconds else _CLOSING_SHARE
            count = min(count, math.ceil(share * self.iterations * self._batch_share * self._settings.batch_size))
        # Sampled episodes too, because a search asks for values off the greedy path.
        steps = Steps.joined([self._recorder(networks, acts, rng).steps(count) for acts in (greedy, False)])
        # The whole return of a task that goes on and on is mostly noise, and would spoil what the critic has learnt.
        decay = self._settings.gae_lambda if steps.is_cut.all() and self._settings.discount is None else 1.0
        for _ in range(_BOOTSTRAPS if steps.is_cut.any() else 1):
            steps = steps._replace(values=self._fit_value_head(steps, lambda_returns(steps, discount, decay)))

        policy = self.policy(greedy)
        steps = self._recorder({**networks, self.name: policy}, greedy, rng).steps(count)
        returns = steps.episode_returns()
        errors = lambda_returns(steps, discount) - steps.values
        # Copies of the policy in one episode are not independent samples.
        seats = self._pupil.seats
        returns = returns.reshape(-1, seats).mean(1)
        figures = {"mean_return": returns.mean(), "ci95": half_width(returns), "episodes": len(returns)}
        return {self.name: (policy, figures | {"value_error": math.sqrt(np.mean(errors**2))})}

    def state(self) -> dict[str, Array]:
        return super().state() | {
            "kl_penalty": np.array(self._kl_penalty),
            "convergence": np.array([self._observation_count, self._converged_at]),
        }

    def restore(self, state: Mapping[str, Array]) -> None:
        super().restore(state)
        self._kl_penalty = float(state["kl_penalty"])
        self._observation_count, converged_at = state.get("convergence", np.zeros(2, int)).tolist()
        if converged_at and self._settings.stop_early:
            self.wind_down(converged_at)

    def _fit_value_head(self, steps: Steps, returns: Array) -> Array:
        """Fit the value head by least squares, and return the new values.

        Where the steps say little, the head stays as it was learnt.
        """
        outputs = self._predict(steps, np.arange(len(steps.lengths)))
        inputs = np.column_stack([outputs.hidden, np.ones(len(outputs.rows))])
        errors = (returns[outputs.rows] - outputs.values) / self._model.scale
        change = np.linalg.solve(inputs.T @ inputs + _RIDGE * len(inputs) * np.eye(inputs.shape[1]), inputs.T @ errors)
        self._model.value.weight.data += self._model.tensor(change[:-1])
        self._model.value.bias.data += self._model.tensor(change[-1:])
        values = outputs.values + self._model.scale * (inputs @ change)
        return np.asarray(values[np.argsort(outputs.rows)], np.float32)

    def _recorder(
        self, networks: Mapping[str, Policy], greedy: bool, rng: np.random.Generator, *, shapes: bool = False
    ) -> Recorder:
        return Recorder(self._setup.game, self._setup.features, self._pupil.cast(networks, greedy), rng, shapes=shapes)
