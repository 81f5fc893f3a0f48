"""Calling the policies of Stable-Baselines3 and sb3-contrib. Neither has to be imported."""

import inspect
from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch

from coplayer.errors import InputError
from coplayer.model.networks.answers import PROBABILITIES, Q_VALUES, Answer, joint_probabilities
from coplayer.model.networks.readings import Part, Reading, part_of_shape, paths_to_content
from coplayer.model.networks.torch_calls import TorchCall
from coplayer.model.networks.torch_choices import heads_of
from coplayer.native.compiler import Array
from coplayer.support.warning import warn_caller

_LIBRARIES = "stable_baselines3.", "sb3_contrib."
_NEAR_TIE = 1e-3  # Rounding may swap two actions whose probabilities are this close.


class _Statistics(NamedTuple):
    """What `VecNormalize` does to one part of an observation."""

    mean: Array
    deviation: Array
    limit: float

    def applied_to(self, inputs: Any) -> Any:
        mean, deviation = (torch.as_tensor(each, device=inputs.device) for each in (self.mean, self.deviation))
        return ((inputs - mean) / deviation).clamp(-self.limit, self.limit)


class BaselinesCall(TorchCall):
    """Plays as `predict` does by default. It keeps only the policy: a model also holds its environment and buffers."""

    def __init__(self, agent: Any) -> None:
        """Take a model or a policy."""
        super().__init__(agent if isinstance(agent, torch.nn.Module) else agent.policy)
        policy = self.module
        if hasattr(policy, "q_net") or hasattr(policy, "quantile_net"):
            self.output = Q_VALUES
            self.exploration = float(getattr(agent, "exploration_rate", 0))
            self.is_greedy = self.exploration == 0
        elif hasattr(policy, "action_dist"):
            self.output = PROBABILITIES
            self.needs_mask = "action_masks" in inspect.signature(policy.forward).parameters
        elif not self.is_continuous:
            raise InputError(
                f"{type(policy).__name__} has neither a distribution nor Q-values. Give "
                "`lambda observation: model.predict(observation)[0]`."
            )
        normaliser = None if agent is policy else agent.get_vec_normalize_env()
        self._statistics = _statistics_of(normaliser, policy.observation_space)
        self._reward_scale = 1.0
        if normaliser is not None and normaliser.norm_reward:
            self._reward_scale = float(np.sqrt(normaliser.ret_rms.var + normaliser.epsilon))
        elif normaliser is not None and not normaliser.training:  # The usual recipe for loading turns both off.
            warn_caller(
                f"This {type(agent).__name__}'s VecNormalize has norm_reward off, so its values are not scaled back to "
                "the game's rewards. If that was on in training, set norm_reward = True before you give the model."
            )
        if not str(type(agent).predict.__module__).startswith(_LIBRARIES) and agent is not policy:
            warn_caller(
                f"{type(agent).__name__} has its own predict, but the type acts as its policy does. To follow predict, "
                "give `lambda observation: model.predict(observation)[0]`."
            )

    @property
    def is_continuous(self) -> bool:
        """Whether its actions are."""
        return bool(np.dtype(self.module.action_space.dtype).kind == "f")

    def predict(self, observation: Any, state: Any, *, deterministic: bool) -> tuple[Any, Any]:
        """The policy's own action and next state, for one observation as the game gives it."""
        is_dict = isinstance(observation, Mapping)
        parts = dict(observation) if is_dict else {None: np.asarray(observation)}
        for key, statistics in self._statistics.items():
            parts[key] = statistics.applied_to(torch.tensor(parts[key])).numpy()
        with self.evaluating():
            return self.module.predict(parts if is_dict else parts[None], state, deterministic=deterministic)  # type: ignore[no-any-return]

    def readings(self, observation: Any, sizes: tuple[int, ...] | None) -> Iterator[Reading]:
        """The observation as its space has it, because the policy does its own preprocessing."""
        space = self.module.observation_space
        for path in reversed(paths_to_content(observation)):
            if isinstance(space, Mapping):
                yield Reading(tuple(_part(observation, (*path, key), space[key]) for key in space), is_dict=True)
            else:
                yield Reading((_part(observation, path, space),))
        if sizes is not None and space.shape == (sum(sizes),):
            yield Reading(one_hot_sizes=sizes)

    def answer(self, inputs: Any, mask: Any, state: Any) -> Answer:
        inputs = self._normalised(inputs)
        if self.output == Q_VALUES:
            return Answer(self._reward_scale * self._q_values(inputs), None, None)
        policy = self.module
        # Only `forward` steps the critic's memory, and it leaves its distribution on the policy.
        if hasattr(policy, "lstm_actor"):
            value, state = self._step_recurrent(inputs, state)
        else:
            masking = {"action_masks": mask} if self.needs_mask else {}
            _, value, _ = policy(inputs, deterministic=True, **masking)
        held = policy.action_dist
        heads = heads_of(held.distributions if hasattr(held, "distributions") else held.distribution)
        return Answer(joint_probabilities(heads), self._reward_scale * value, state)

    def check(self, reading: Reading, features: Sequence[Array], probabilities: Sequence[float]) -> None:
        """Raise InputError unless the policy's own deterministic `predict` chooses the likeliest action."""
        inputs, mask = reading.arguments(self.tensors(features))
        inputs = self._normalised(inputs)
        is_dict = isinstance(inputs, dict)
        seen = {key: part.cpu().numpy() for key, part in inputs.items()} if is_dict else inputs.cpu().numpy()
        masking = {"action_masks": mask.cpu().numpy()} if self.needs_mask and mask is not None else {}
        with self.evaluating():
            action = np.ravel(self.module.predict(seen, deterministic=True, **masking)[0]).astype(int)
        sizes = getattr(
            self.module.action_space, "nvec", [len(probabilities)] if len(action) == 1 else [2] * len(action)
        )
        number = int(np.ravel_multi_index(tuple(action), tuple(np.ravel(sizes))))
        if probabilities[number] < (1 - _NEAR_TIE) * max(probabilities):
            raise InputError(
                f"{type(self.module).__name__}.predict chooses another action than its network's best. Give "
                "`lambda observation: model.predict(observation)[0]`."
            )

    def _normalised(self, inputs: Any) -> Any:
        if not isinstance(inputs, dict):
            return self._statistics[None].applied_to(inputs) if self._statistics else inputs
        return inputs | {key: statistics.applied_to(inputs[key]) for key, statistics in self._statistics.items()}

    def _q_values(self, inputs: Any) -> Any:
        policy = self.module
        if hasattr(policy, "quantile_net"):
            network = policy.quantile_net if hasattr(policy, "quantile_net_target") else policy
            return network(inputs).mean(dim=1)
        return (policy.q_net if hasattr(policy, "q_net_target") else policy)(inputs)

    def _step_recurrent(self, inputs: Any, state: Any) -> tuple[Any, Any]:
        policy = self.module
        rows = len(next(iter(inputs.values())) if isinstance(inputs, dict) else inputs)
        if state is None:
            layers, _, size = policy.lstm_hidden_state_shape
            state = tuple(torch.zeros(layers, rows, size, device=policy.device) for _ in range(4))
        episode_starts = torch.zeros(rows, device=policy.device)
        given = SimpleNamespace(pi=state[:2], vf=state[2:])
        _, value, _, (actor_state, critic_state) = policy(inputs, given, episode_starts, deterministic=True)
        return value, (*actor_state, *critic_state)


def _part(observation: Any, path: tuple[Hashable, ...], space: Any) -> Part:
    is_index = type(space).__name__ in ("Discrete", "MultiDiscrete")
    return part_of_shape(observation, path, tuple(space.shape), "int64" if is_index else "float32")


def _statistics_of(normaliser: Any, space: Any) -> dict[Hashable, _Statistics]:
    """What a `VecNormalize` does to each part, by key, or under None if the space is not a Dict."""
    if normaliser is None or not normaliser.norm_obs:
        return {}
    running = normaliser.obs_rms if isinstance(normaliser.obs_rms, dict) else {None: normaliser.obs_rms}
    statistics = {}
    for key, moments in running.items():
        part = _part(moments.mean, (), space if key is None else space[key])
        deviation = np.sqrt(moments.var + normaliser.epsilon)
        statistics[key] = _Statistics(part.read(moments.mean), part.read(deviation), float(normaliser.clip_obs))
    return statistics
