"""What PPO and imitation share: a network, its optimiser, and the state that a checkpoint keeps."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from coplayer.contracts.game import Game
from coplayer.contracts.policy import Policy
from coplayer.errors import TrainingError
from coplayer.model.networks.network import Network
from coplayer.native.compiler import Array
from coplayer.training.features import Features
from coplayer.training.model import Outputs, Sequences, TorchNetwork
from coplayer.training.rollouts import Steps
from coplayer.training.settings import TrainingSettings

Figures = dict[str, float]
Finished = dict[str, tuple[Policy, Figures]]
_LARGEST_GRADIENT = 1.0  # The norm to which it is clipped.
_LARGEST_WEIGHT = 1e4  # A larger one means that training has diverged.
_STEPS_AT_ONCE = 4096  # Where no gradient is needed.
_EPISODES_AT_ONCE = 32  # The least there, so that long episodes are batched too.


class Setup(NamedTuple):
    game: Game
    features: Features
    settings: TrainingSettings
    seed: int
    device: Any


class Learner(ABC):
    iterations: int

    def __init__(self, setup: Setup, name: str, action_count: int, agents: tuple[int, ...] | None) -> None:
        self._setup = setup
        self._settings = setup.settings
        self._action_count = action_count
        self.name = name
        self.agents = agents
        self._model = TorchNetwork(setup.features.sizes, action_count, setup.settings, self._rng(0)).to(setup.device)
        is_fused = setup.device.type in ("cpu", "cuda")
        self._optimiser = torch.optim.AdamW(
            self._model.parameters(), eps=1e-5, weight_decay=setup.settings.weight_decay, fused=is_fused
        )

    @abstractmethod
    def improve(self, iteration: int, networks: Mapping[str, Policy]) -> Figures:
        """Learn for one iteration, and return a point of the curves.

        `networks` are every learner's, as they were before it.
        """

    @abstractmethod
    def finish(self, networks: Mapping[str, Policy]) -> Finished:
        """Return each policy to be saved by its name, with how good it is on episodes that it did not learn from."""

    def has_converged(self, curve: Sequence[Mapping[str, Any]]) -> bool:
        """Whether more iterations would gain nothing.

        `curve` has its own points so far. A learner with a fixed course keeps no other waiting.
        """
        return True

    def wind_down(self, iteration: int) -> None:  # noqa: B027
        """Shorten the rest of the run, because all learners have converged before this iteration."""

    def end_by(self, iteration: int) -> None:  # noqa: B027
        """Fit the course into so many iterations in all, which is what the time is now expected to allow."""

    def policy(self, greedy: bool = False) -> Policy:
        features = self._setup.features
        reads_actions = self._settings.reads_actions
        weights = self._model.weights()
        return features.policy(
            Network(weights, features.sizes, greedy=greedy, agents=self.agents, reads_actions=reads_actions)
        )

    def has_blown_up(self) -> bool:
        return not all(parameter.abs().max() < _LARGEST_WEIGHT for parameter in self._model.parameters())

    def state(self) -> dict[str, Array]:
        tensors = {f"network.{name}": tensor for name, tensor in self._model.state_dict().items()}
        for name, parameter in self._model.named_parameters():
            tensors |= {f"{key}.{name}": value for key, value in self._optimiser.state.get(parameter, {}).items()}
        return {name: tensor.cpu().numpy().copy() for name, tensor in tensors.items()}

    def restore(self, state: Mapping[str, Array]) -> None:
        state = {"network.value_offset": np.zeros((), np.float32), **state}  # Earlier checkpoints have none.
        self._model.load_state_dict({name: torch.tensor(state[f"network.{name}"]) for name in self._model.state_dict()})
        moments = {
            index: {key: torch.tensor(state[f"{key}.{name}"]) for key in ("step", "exp_avg", "exp_avg_sq")}
            for index, (name, _) in enumerate(self._model.named_parameters())
            if f"step.{name}" in state
        }
        self._optimiser.load_state_dict(self._optimiser.state_dict() | {"state": moments})

    def _rng(self, *purpose: int) -> np.random.Generator:
        """A stream that depends on nothing before it, so that a resumed run goes on as the first would have."""
        return np.random.default_rng([self._setup.seed, *purpose, *self.name.encode(errors="backslashreplace"), 1])

    def _minibatches(self, steps: Steps, sequences: Sequences, size: int) -> Iterator[Outputs]:
        places = np.arange(len(sequences.lengths))
        count = np.clip(round(sequences.lengths.sum() / size), 1, len(places))
        return (self._model(steps, sequences.take(part)) for part in np.array_split(places, count))

    def _descend(self, loss: Any, share_of_rate: float) -> None:
        self._optimiser.param_groups[0]["lr"] = self._settings.learning_rate * share_of_rate
        self._optimiser.zero_grad()
        loss.backward()
        if not torch.nn.utils.clip_grad_norm_(self._model.parameters(), _LARGEST_GRADIENT).isfinite():
            raise TrainingError(f"the gradient of {self.name!r} is not finite")
        self._optimiser.step()

    def _predict(self, steps: Steps, episodes: Array) -> Outputs:
        """The network's outputs for these episodes, as NumPy arrays, with the values in units of reward."""
        size = max(_STEPS_AT_ONCE, _EPISODES_AT_ONCE * int(steps.lengths.mean()))
        with torch.no_grad():
            rows, *rest = zip(*self._minibatches(steps, Sequences.whole(steps, episodes), size), strict=True)
        hidden, log_probabilities, values = (torch.cat(parts).cpu().numpy() for parts in rest)
        return Outputs(np.concatenate(rows), hidden, log_probabilities, values * self._model.scale)
