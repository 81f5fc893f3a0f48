"""A Stable-Baselines3 model with continuous actions as a policy."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from coplayer.contracts.continuous_policy import ContinuousPolicy
from coplayer.model.networks.stable_baselines import BaselinesCall


class _Memory(NamedTuple):
    observation: Any
    state_before: Any  # Of a recurrent model.
    likeliest_action: Any
    state_after: Any


class ContinuousActor(ContinuousPolicy):
    """Acts as the model's `predict` does, but with the random numbers that it is given."""

    def __init__(
        self, call: BaselinesCall, encode: Callable[[Any], Any] | None, greedy: bool, agents: Collection[int] | None
    ) -> None:
        self._call = call
        self._encode = encode
        self._is_deterministic = greedy
        self.agents = agents

    def start(self, observation: Any) -> _Memory:
        return self._step(observation, None)

    def advance(self, memory: _Memory, action: Any, observation: Any) -> _Memory:
        return self._step(observation, memory.state_after)

    def act(self, memory: _Memory, rng: np.random.Generator) -> Sequence[float]:
        action = memory.likeliest_action
        if not self._is_deterministic:
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(int(rng.integers(2**63)))
                action, _ = self._call.predict(memory.observation, memory.state_before, deterministic=False)
        return np.ravel(action).tolist()  # type: ignore[no-any-return]

    def _step(self, observation: Any, state: Any) -> _Memory:
        seen = self._encode(observation) if self._encode else observation
        return _Memory(seen, state, *self._call.predict(seen, state, deterministic=True))
