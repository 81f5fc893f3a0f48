"""An ONNX model as a policy."""

import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np

from coplayer.errors import FileError, InputError
from coplayer.model.networks.answers import (
    LOGITS,
    PROBABILITIES,
    Q_VALUES,
    USUAL_OUTPUT,
    Answer,
    ModelCall,
    are_probabilities,
    joint_probabilities,
    names_a_q_network,
    place_of_value,
    probabilities_of,
)
from coplayer.model.networks.model_policy import ModelPolicy
from coplayer.model.networks.onnx_files import open_session, read_model
from coplayer.model.networks.onnx_graph import BEST, BEST_BIT, DRAW, DRAW_BIT, outline_of, with_outputs
from coplayer.model.networks.readings import REORDERED, UNCLEAR, Reading, part_of_shape, paths_to_content
from coplayer.native.compiler import Array

_OUTPUTS_WANTED = "must have the outputs scores, [value,] and one for each input after the first."


class _Session:
    """A model's files, opened. A graph that gives actions is made to give the scores behind them too."""

    def __init__(self, path: Path, graph: bytes, weight_files: Mapping[str, bytes]) -> None:
        self.path = path
        self._graph = graph
        self._weight_files = weight_files
        self.choices, self.outputs, weight_names, self.ends_in_softmax = outline_of(graph)
        self.has_q_network = names_a_q_network(weight_names)
        hidden = [choice.scores for choice in self.choices if choice.scores not in self.outputs]
        self.infer, self.inputs = open_session(path, with_outputs(graph, list(dict.fromkeys(hidden))), weight_files)
        if not self.choices and len(self.outputs) > len(self.inputs) + 1:
            raise FileError(f"{path} {_OUTPUTS_WANTED}")

    def __reduce__(self) -> tuple[type[Self], tuple[Any, ...]]:
        return type(self), (self.path, self._graph, self._weight_files)


class _OnnxCall(ModelCall):
    def __init__(self, session: _Session, output: str) -> None:
        self._session = session
        self._mask_name = next((name for name in list(session.inputs)[1:] if "mask" in name.lower()), None)
        self._state_names: list[str] = []
        self._value_place: int | None = None
        self._takes_softmax = False  # Of the scores that it takes the best of.
        self.output = PROBABILITIES if output == LOGITS and session.ends_in_softmax else output
        self.needs_mask = self._mask_name is not None

    def fit(self, reading: Reading, features: Sequence[Array]) -> None:
        session = self._session
        given = self._feeds(reading, features)
        if self.needs_mask and self._mask_name not in given:
            raise InputError(
                f"{session.path} needs a mask, and the observation has no 'action_mask'. Export it without."
            )
        self._state_names = [name for name in session.inputs if name not in given]
        count = len(session.outputs) - len(self._state_names)
        if count < 1 or (count > 2 and not session.choices):
            raise InputError(f"{session.path} {_OUTPUTS_WANTED}")
        if session.choices:
            results, scores = self._infer(given, None)
            self._fit_choices(results[:count], scores)
        elif count == 2:
            self._value_place = 1
        self.is_greedy = self.is_greedy or self.output == Q_VALUES

    def run(self, reading: Reading, features: Sequence[Array], state: Any) -> Answer:
        results, chosen_from = self._infer(self._feeds(reading, features), state)
        scores = self._scores_of(chosen_from, len(features[0])) if chosen_from else results[0]
        value = None if self._value_place is None else results[self._value_place]
        return Answer(scores, value, tuple(results[len(results) - len(self._state_names) :]))

    def _fit_choices(self, results: Sequence[Array], scores: Sequence[Array]) -> None:
        operator = self._session.choices[0].operator
        self._value_place = place_of_value([each.shape if each.dtype.kind == "f" else None for each in results])
        self._takes_softmax = operator == BEST and not are_probabilities(scores[0])
        self.is_greedy = operator in (BEST, BEST_BIT)
        is_q = self.output == Q_VALUES or self._session.has_q_network
        self.output = Q_VALUES if is_q and self._takes_softmax and len(scores) == 1 else PROBABILITIES

    def _scores_of(self, chosen_from: Sequence[Array], rows: int) -> Array:
        if self.output == Q_VALUES:
            return chosen_from[0]
        heads = []
        for choice, scores in zip(self._session.choices, chosen_from, strict=True):
            if choice.operator in (BEST_BIT, DRAW_BIT):
                scores = np.stack([1 - scores, scores], axis=-1)
            elif choice.operator == DRAW or self._takes_softmax:
                scores = probabilities_of(scores.reshape(-1, scores.shape[-1]), LOGITS, 0)
            heads.append(scores.reshape(rows, -1, scores.shape[-1]))
        return joint_probabilities(heads)  # type: ignore[no-any-return]

    def _infer(self, feeds: dict[str, Array], state: Any) -> tuple[list[Array], list[Array]]:
        """The graph's own outputs, and what each of its choices is made from."""
        session = self._session
        states = dict(zip(self._state_names, state, strict=True)) if state else {}
        results = session.infer(
            [*session.outputs, *(each.scores for each in session.choices)], session.inputs | feeds | states
        )
        return results[: len(session.outputs)], results[len(session.outputs) :]

    def _feeds(self, reading: Reading, features: Sequence[Array]) -> dict[str, Array]:
        names = list(self._session.inputs)
        inputs, mask = reading.arguments(features)
        if not reading.is_dict:
            inputs = {names[0]: inputs}
        elif not inputs.keys() <= set(names):  # The exporter has named them, in the order of the keys.
            inputs = dict(zip(names[: len(inputs)], inputs.values(), strict=True))
        if mask is not None:
            inputs[self._mask_name] = mask
        return {name: self._shaped(name, array) for name, array in inputs.items()}

    def _shaped(self, name: str, features: Array) -> Array:
        expected = self._session.inputs[name]
        if features[0].size == expected.size:
            features = features.reshape(expected.shape if len(features) == 1 else (-1, *expected.shape[1:]))
        elif expected.size > 1 and features.ndim == 2 and features[0].size != expected.shape[-1]:
            path = self._session.path
            raise InputError(f"{path} takes {expected.shape} features, not {features.shape}. Give it encode=.")
        return features.astype(expected.dtype)


class OnnxPolicy(ModelPolicy):
    """An ONNX model as a policy, run on one thread.

    Its first input takes the features, and any others are its state, which starts as zeros. Its outputs are the
    scores, then the value if it has one, then the next state in the order of the inputs. If it gives actions in place
    of scores, as Stable-Baselines3's export does, the probabilities are those that it chooses them from.

    An input with `mask` in its name gets the observation's `action_mask`.

    Args:
        path: The model's file.
        encode: A function from an observation to the model's input. By default, as for `TorchPolicy`.
        output: Whether the scores are "logits", "probabilities" or "q_values".
        greedy: Whether it takes its most probable action.
        agents: The agents that may use it. By default all that it fits.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        encode: Callable[[Any], Any] | None = None,
        output: str = USUAL_OUTPUT,
        greedy: bool = False,
        agents: Collection[int] | None = None,
    ) -> None:
        super().__init__(encode, output, greedy, agents)
        path = Path(path).expanduser().absolute()
        self._session = _Session(path, *read_model(path))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_session" not in state:  # Earlier releases held the files here, and the first held only the graph.
            path = state["_path"]
            files = (state["_model"], state.get("_weight_files", {}))
            self._session = _Session(
                path, *(read_model(path) if "_weight_files" not in state and path.exists() else files)
            )

    def _calls(self) -> Iterable[ModelCall]:
        return [_OnnxCall(self._session, self._output)]

    def _readings(self, observation: Any) -> Iterator[Reading]:
        """The ways to read an observation.

        A reordered image comes first, since one with its channels last would also fit in a row, scrambled.
        """
        shape = next(iter(self._session.inputs.values())).shape[1:]
        for path in [] if self._encode else paths_to_content(observation):
            part = part_of_shape(observation, path, shape, "float32")
            if part.layout in (*REORDERED, UNCLEAR):
                yield Reading((part,))
        yield from super()._readings(observation)


def as_onnx_policy(path: str | os.PathLike[str]) -> OnnxPolicy:
    """The policy for a file that comes without `output=`, which is then guessed."""
    policy = OnnxPolicy(path)
    if policy._session.has_q_network:  # noqa: SLF001
        policy._output = Q_VALUES  # noqa: SLF001
    return policy
