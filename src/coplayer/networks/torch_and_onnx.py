"""PyTorch modules and ONNX models, as policies."""

import contextlib
import inspect
import os
from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from copy import copy
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from coplayer.errors import InputError
from coplayer.games.game import Game
from coplayer.inspection.policy_traits import for_game, gains_from_batches, has_value, memory_key
from coplayer.native.compiler import Array
from coplayer.networks.batched_states import Unbatchable, indexed, joined, split, unpacked
from coplayer.networks.network import Network
from coplayer.networks.onnx_files import open_session, read_model
from coplayer.policies.policy import Policy
from coplayer.support.checks import fields_in_range, import_extra, one_of
from coplayer.support.overriding import overrides
from coplayer.support.values import from_fields, frozen

# A recurrent layer reads [row, feature] as one sequence, and [1, row, feature] as one time step of a batch.
_ROWS, _ONE_TIME_STEP = "rows", "one time step"


class _Memory(NamedTuple):
    probabilities: tuple[float, ...]
    value: float | None
    state: Any


class _ModelPolicy(Policy):
    _is_bound = False  # To a game, by a population.
    _layouts: tuple[str, ...] = (_ROWS, _ONE_TIME_STEP)  # The forms of a batch that have not failed.
    _is_layout_proven = False

    def __init__(
        self,
        encode: Callable[[Any], ArrayLike] | None,
        output: str,
        greedy: bool,
        agents: Collection[int] | None,
    ) -> None:
        self._encode, self._output = encode, one_of("kind of output", output, ("logits", "probabilities"))
        self.greedy, self.agents = greedy, agents
        self._one_hot_sizes: Sequence[int] | None = None
        self._gives_value = False

    @abstractmethod
    def _run(self, features: Array, state: Any) -> tuple[ArrayLike, ArrayLike | None, Any]:
        """The scores, the value if any, and the next state, for a batch. `state` is None at the start."""

    def start(self, observation: Any) -> _Memory:
        return self._step(observation, None)

    def advance(self, memory: _Memory, action: int, observation: Any) -> _Memory:
        return self._step(observation, memory.state)

    def batched_advance(
        self, memories: Sequence[Any], actions: Sequence[Any], observations: Sequence[Any]
    ) -> Sequence[Any]:
        """Not every model takes a batch, or keeps its rows apart. So at first each is also made row by row."""
        if not self._layouts or len(memories) == 1 or overrides(self, _ModelPolicy, "advance"):
            return super().batched_advance(memories, actions, observations)
        if self._is_layout_proven:
            with contextlib.suppress(Unbatchable):
                return self._step_rows(memories, observations)
            return super().batched_advance(memories, actions, observations)
        alone = super().batched_advance(memories, actions, observations)
        while self._layouts:
            with contextlib.suppress(Exception):  # Whatever the fault is, single rows do not have it.
                together = self._step_rows(memories, observations)
                if all(map(_agree, alone, together)):
                    self._is_layout_proven = len(set(map(_outputs, alone))) > 1  # Equal rows prove nothing.
                    return together
            self._layouts = self._layouts[1:]
        return alone

    def probabilities(self, memory: _Memory) -> Sequence[float]:
        return memory.probabilities

    def value(self, memory: _Memory) -> float:
        return super().value(memory) if memory.value is None else memory.value

    def _bound_to(self, game: Game) -> Policy:
        sizes = None if game.observation_sizes is None else tuple(game.observation_sizes)
        if self._is_bound and sizes == self._one_hot_sizes:
            return self  # Its payoffs are known by its identity.
        bound = copy(self)
        bound._one_hot_sizes = sizes  # noqa: SLF001
        bound._is_bound = True  # noqa: SLF001
        return bound

    def _step(self, observation: Any, state: Any) -> _Memory:
        scores, value, state = self._run(self._features(observation)[None], unpacked(state))
        self._gives_value = value is not None
        return _Memory(self._probabilities(scores, 1)[0], None if value is None else float(np.ravel(value)[0]), state)

    def _step_rows(self, memories: Sequence[_Memory], observations: Sequence[Any]) -> list[_Memory]:
        count = len(memories)
        features, state = self._feature_rows(observations), joined([memory.state for memory in memories])
        if self._layouts[0] == _ROWS:
            scores, value, state = self._run(features, state)
        else:
            scores, value, state = self._run(features[None], indexed(state, None))
            state = indexed(state, 0)
        values = [None] * count if value is None else np.reshape(value, (count, -1))[:, 0].tolist()
        return list(map(_Memory, self._probabilities(scores, count), values, split(state, count)))

    def _probabilities(self, given: ArrayLike, count: int) -> list[tuple[float, ...]]:
        scores = np.asarray(given, float).reshape(count, -1)
        if self._output == "logits":
            scores = np.exp(scores - scores.max(axis=1, keepdims=True))
            scores /= scores.sum(axis=1, keepdims=True)
        return list(map(tuple, scores.tolist()))

    def _feature_rows(self, observations: Sequence[Any]) -> Array:
        if self._encode is None:
            with contextlib.suppress(TypeError, ValueError):  # They are no table of numbers.
                table, sizes = np.array(observations).reshape(len(observations), -1), self._one_hot_sizes
                if sizes is None and table.dtype.kind in "biuf":
                    return table.astype(np.float32)
                if sizes and table.dtype.kind == "i" and ((table >= 0) & (table < sizes)).all():
                    rows = np.zeros((len(table), sum(sizes)), np.float32)
                    np.put_along_axis(rows, table + np.cumsum([0, *sizes[:-1]]), 1, axis=1)
                    return rows
        features = list(map(self._features, observations))
        if len({row.shape for row in features}) > 1:
            raise Unbatchable
        return np.stack(features)

    def _features(self, observation: Any) -> Array:
        if self._encode is not None:
            features = np.array(self._encode(observation))
            return features.astype(np.float32) if features.dtype.kind == "f" else features
        if (sizes := self._one_hot_sizes) is None:
            return _flattened(observation)
        features = np.zeros(sum(sizes), np.float32)
        features[np.cumsum([0, *sizes[:-1]]) + fields_in_range("The observation", observation, sizes)] = 1
        return features


def _outputs(memory: _Memory) -> tuple[float, ...]:
    return *memory.probabilities, memory.value or 0.0


def _agree(first: _Memory, second: _Memory) -> bool:
    def numbers(memory: _Memory) -> Array:
        return np.append(_outputs(memory), _flattened(_plain(unpacked(memory.state)) or []))

    return np.allclose(numbers(first), numbers(second), rtol=1e-3, atol=1e-4)


@gains_from_batches.register
def _gains_from_batches(policy: _ModelPolicy) -> bool:
    """A subclass's own steps would be left out of a batch."""
    return overrides(policy, _ModelPolicy, "batched_advance") or not overrides(policy, _ModelPolicy, "start", "advance")


@memory_key.register
def _memory_key(policy: _ModelPolicy, memory: _Memory) -> Hashable:
    return frozen([memory.probabilities, _plain(unpacked(memory.state))])


@has_value.register
def _has_value(policy: _ModelPolicy) -> bool:
    """Known after the first step, which a population takes when it admits the policy."""
    return policy._gives_value or overrides(policy, _ModelPolicy, "value")  # noqa: SLF001


@for_game.register
def _model_for_game(policy: _ModelPolicy, game: Game) -> Policy:
    return policy._bound_to(game)  # noqa: SLF001


def _plain(state: Any) -> Any:
    """Tensors compare by identity, and their numbers by value."""
    if isinstance(state, list | tuple):
        return [_plain(part) for part in state]
    return state.tolist() if hasattr(state, "tolist") else state


def _flattened(observation: Any) -> Array:
    if isinstance(observation, Mapping):
        observation = [observation[key] for key in sorted(observation)]
    if isinstance(observation, list | tuple):
        return np.concatenate([np.zeros(0, np.float32), *map(_flattened, observation)])
    if np.asarray(observation).dtype.kind not in "biuf":
        raise InputError(f"A model reads numbers, not {observation!r}. Give it encode=, a function from one to them.")
    return np.array(observation, np.float32).ravel()


class TorchPolicy(_ModelPolicy):
    """A PyTorch module, which is put in eval mode. It gets batches, or single rows if it cannot take those.

    `forward(features)` returns scores, or (scores, value). A recurrent `forward(features, state)` returns
    (scores, state) or (scores, value, state), and its first state is None. `output` says whether the scores are
    logits or probabilities. By default the features are one-hot if the game has `observation_sizes`, and otherwise
    the observation's numbers in a row.
    """

    def __init__(
        self,
        module: Any,
        *,
        encode: Callable[[Any], ArrayLike] | None = None,
        output: str = "logits",
        greedy: bool = False,
        agents: Collection[int] | None = None,
    ) -> None:
        super().__init__(encode, output, greedy, agents)
        torch = import_extra("torch", "torch")
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"Expected a torch.nn.Module, not {module!r}. For a file, use OnnxPolicy.")
        self._module = module
        with contextlib.suppress(NotImplementedError):  # An exported program keeps the mode of its export.
            module.eval()
        # These wrappers take any arguments.
        inner = module.module if isinstance(module, torch.nn.DataParallel) else getattr(module, "_orig_mod", module)
        if isinstance(inner, torch.jit.ScriptModule):
            self._is_recurrent = len(inner.forward.schema.arguments) > 2
        else:
            self._is_recurrent = len(inspect.signature(inner.forward).parameters) > 1

    def _run(self, features: Array, state: Any) -> tuple[ArrayLike, ArrayLike | None, Any]:
        import torch

        inputs, parameter = torch.from_numpy(features), next(self._module.parameters(), None)
        if parameter is not None:
            inputs = inputs.to(parameter.device, parameter.dtype if inputs.is_floating_point() else None)
        with torch.no_grad():
            returned = self._module(inputs, state) if self._is_recurrent else self._module(inputs)
        results = list(returned) if isinstance(returned, tuple | list) else [returned]
        state = results.pop() if self._is_recurrent else None
        if len(results) not in (1, 2):
            raise InputError(
                f"{type(self._module).__name__}.forward must return scores, [value,] [state]. See TorchPolicy."
            )
        scores, *value = (result.cpu().double().numpy() for result in results)
        return scores, value[0] if value else None, state

    def _compiled_twin(self, game: Game, bound: Policy) -> Network | None:
        """The compiled network with these weights, if the module has our architecture and so answers as it does."""
        if game.observation_sizes is None or type(self) is not TorchPolicy:
            return None
        held = self._module.state_dict()
        if not all(getattr(part, "is_quantized", True) is False for part in held.values()):
            return None
        weights = {name: tensor.float().cpu().numpy() for name, tensor in held.items()}
        try:
            twin = Network(weights, game.observation_sizes, greedy=self.greedy, agents=self.agents)
        except InputError:
            return None
        answers = []
        for policy in (bound, twin):
            memory, outputs = None, []
            for fields in np.random.default_rng(0).integers(
                game.observation_sizes, size=(12, len(game.observation_sizes))
            ):
                observation = from_fields(fields.tolist())
                memory = policy.start(observation) if memory is None else policy.advance(memory, 0, observation)
                outputs += [*policy.probabilities(memory), policy.value(memory) if has_value(policy) else np.nan]
            answers.append(outputs)
        return twin if len(answers[0]) == len(answers[1]) and np.allclose(answers[0], answers[1], atol=1e-4) else None


@for_game.register
def _torch_for_game(policy: TorchPolicy, game: Game) -> Policy:
    bound = _model_for_game(policy, game)
    return policy._compiled_twin(game, bound) or bound  # noqa: SLF001


class OnnxPolicy(_ModelPolicy):
    """An ONNX model, run on one thread. The keywords are those of `TorchPolicy`.

    Its first input takes the features, and any others are its state, which starts as zeros. Its outputs are the
    scores, then the value if it has one, then the next state in the order of the inputs.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        encode: Callable[[Any], ArrayLike] | None = None,
        output: str = "logits",
        greedy: bool = False,
        agents: Collection[int] | None = None,
    ) -> None:
        super().__init__(encode, output, greedy, agents)
        self._path = Path(path).expanduser().absolute()
        self._model, self._weight_files = read_model(self._path)
        self._infer, self._inputs = open_session(self._path, self._model, self._weight_files)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_infer"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_weight_files": {}} | state)
        if "_weight_files" not in state and self._path.exists():  # A pickle that holds only the graph.
            self._model, self._weight_files = read_model(self._path)
        self._infer, self._inputs = open_session(self._path, self._model, self._weight_files)

    def _run(self, features: Array, state: Any) -> tuple[ArrayLike, ArrayLike | None, Any]:
        first, *zeros = self._inputs.values()
        if features[0].size == first.size:
            features = features.reshape(first.shape if len(features) == 1 else (-1, *first.shape[1:]))
        elif first.size > 1 and features.ndim == 2 and features[0].size != first.shape[-1]:
            raise InputError(f"{self._path} takes {first.shape} features, not {features.shape}. Give it encode=.")
        feeds = dict(zip(self._inputs, [features.astype(first.dtype), *(state or zeros)], strict=True))
        scores, *rest = self._infer(None, feeds)
        return scores, rest.pop(0) if len(rest) > len(zeros) else None, tuple(rest)
