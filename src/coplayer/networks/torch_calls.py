"""Calling a PyTorch module as its author meant: which method, with which arguments, and what its results are."""

import contextlib
import inspect
import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch

from coplayer.errors import InputError
from coplayer.native.compiler import Array
from coplayer.networks.answers import (
    LOGITS,
    PROBABILITIES,
    Q_VALUES,
    Answer,
    ModelCall,
    are_probabilities,
    joint_probabilities,
    names_a_q_network,
    place_of_value,
)
from coplayer.networks.readings import Reading
from coplayer.networks.torch_choices import Choice, ChoiceWatcher, heads_of, is_distribution

# What an argument after the features is given. The rest keep their defaults.
_STATE, _MASK, _NOT_DONE = "state", "mask", "not done"
_MASK_NAME = re.compile(r"mask|legal|avail|valid", re.IGNORECASE)
_DONE_NAME = re.compile(r"(next_)?dones?|episode_starts?", re.IGNORECASE)
_STATE_NAME = re.compile(r".*(state|hidden|memory|carry|cell|rnn|lstm|gru).*|(prev_)?(h|c|hc)(x|xs|s|_?0|_?n)?", re.I)
_RECURRENT_WEIGHTS = re.compile(r"(.*)weight_hh(_l\d+)?")
# Where the probabilities come from.
_SCORES, _DISTRIBUTION, _CHOICES = "scores", "distribution", "choices"


class TorchCall(ModelCall):
    def __init__(self, module: Any) -> None:
        self.module = module
        self._submodules = list(module.modules())

    @abstractmethod
    def answer(self, inputs: Any, mask: Any, state: Any) -> Answer:
        """In tensors, so that it can be traced."""

    def run(self, reading: Reading, features: Sequence[Array], state: Any) -> Answer:
        with self.evaluating():
            scores, value, state = self.answer(*reading.arguments(self.tensors(features)), state)
        return Answer(_array(scores), None if value is None else _array(value), state)

    def tensors(self, features: Sequence[Array]) -> list[Any]:
        tensors = list(map(torch.from_numpy, features))
        parameter = next(self.module.parameters(), None)
        if parameter is None:
            return tensors
        return [each.to(parameter.device, parameter.dtype if each.is_floating_point() else None) for each in tensors]

    @contextlib.contextmanager
    def evaluating(self) -> Iterator[None]:
        """In eval mode, without gradients. The user may go on training the module, so its mode is put back."""
        training = [module for module in self._submodules if getattr(module, "training", False)]
        try:
            _set_training(training, False)
            with torch.no_grad():
                yield
        finally:
            _set_training(training, True)


class _Parameter(NamedTuple):
    name: str
    default: Any  # `inspect.Parameter.empty` if it has none.

    @property
    def is_required(self) -> bool:
        return self.default is inspect.Parameter.empty


class _ZeroState(NamedTuple):
    """The first state of a module that does not take None."""

    layers: tuple[int, ...]  # The axis before the rows, if there is one.
    size: int
    is_pair: bool

    def like(self, inputs: Any) -> Any:
        shape = *self.layers, len(inputs), self.size
        parts = [torch.zeros(shape, device=inputs.device) for _ in range(1 + self.is_pair)]
        return tuple(parts) if self.is_pair else parts[0]


class _MethodCall(TorchCall):
    _source = _SCORES
    _value_place: int | None = None
    _takes_softmax = False  # Of the scores that it takes the best of.

    def __init__(self, module: Any, method: str, output: str, roles: dict[str, str], zeros: _ZeroState | None) -> None:
        """`roles` has the arguments after the features that are given something, by name."""
        super().__init__(module)
        self._method = method
        self._roles = roles
        self._zeros = zeros
        self._state_names = [name for name, role in roles.items() if role == _STATE]
        self._asks_for_value = method == "get_action" and hasattr(module, "get_value")
        self.output = output
        self.needs_mask = _MASK in roles.values()

    def fit(self, reading: Reading, features: Sequence[Array]) -> None:
        if self.needs_mask and not reading.has_mask:
            raise InputError(f"{self._name} needs a mask, and the observation has no 'action_mask'. Give it a default.")
        with self.evaluating(), ChoiceWatcher() as watcher:
            results, state = self._results(*reading.arguments(self.tensors(features)), None)
        if self._state_names and not _can_be_state(state, self._state_names[0], self.module, self._method):
            raise self._wrong_results()
        if _are_chosen(results[0], watcher.choices):
            self._fit_choices(results, watcher.choices)
        elif len(results) > 2 or not (is_distribution(results[0]) or _are_floats(results[0])):
            raise self._wrong_results()
        else:
            self._value_place = 1 if len(results) == 2 and results[1] is not None else None
            if is_distribution(results[0]):
                self._source = _DISTRIBUTION
                self.output = PROBABILITIES
        self.is_greedy = self.is_greedy or self.output == Q_VALUES

    def answer(self, inputs: Any, mask: Any, state: Any) -> Answer:
        if self._source == _CHOICES:
            with ChoiceWatcher() as watcher:
                results, state = self._results(inputs, mask, state)
            scores = self._scores_of(watcher.choices, len(_first(inputs)))
        else:
            results, state = self._results(inputs, mask, state)
            scores = results[0] if self._source == _SCORES else joint_probabilities(heads_of(results[0]))
        if self._asks_for_value:
            return Answer(scores, self.module.get_value(inputs), state)
        return Answer(scores, None if self._value_place is None else results[self._value_place], state)

    @property
    def _name(self) -> str:
        return f"{type(self.module).__name__}.{self._method}"

    def _wrong_results(self) -> InputError:
        return InputError(f"{self._name} must return scores, [value,] [state]. See TorchPolicy.")

    def _fit_choices(self, results: Sequence[Any], choices: Sequence[Choice]) -> None:
        self._source = _CHOICES
        self._value_place = place_of_value([result.shape if _are_floats(result) else None for result in results])
        self.is_greedy = not choices[0].is_drawn
        if choices[0].is_drawn or len(choices) > 1 or are_probabilities(_array(choices[0].scores)):
            self.output = PROBABILITIES
        elif names_a_q_network(name for name, _ in self.module.named_parameters()):
            self.output = Q_VALUES
        self._takes_softmax = self.is_greedy and not are_probabilities(_array(choices[0].scores))

    def _scores_of(self, choices: Sequence[Choice], rows: int) -> Any:
        heads = [choice.scores.reshape(rows, -1, choice.scores.shape[-1]) for choice in choices]
        if self.output != PROBABILITIES:
            return heads[0]
        if self._takes_softmax:
            return joint_probabilities([head.softmax(-1) for head in heads])
        return joint_probabilities([head / head.sum(-1, keepdim=True) for head in heads])

    def _results(self, inputs: Any, mask: Any, state: Any) -> tuple[list[Any], Any]:
        """What the method returns apart from its state, and that."""
        if state is None and self._zeros is not None:
            state = self._zeros.like(_first(inputs))
        is_spread = len(self._state_names) > 1  # As in forward(features, hidden, cell).
        states = iter((state or [None] * len(self._state_names)) if is_spread else [state])
        arguments = {}
        for name, role in self._roles.items():
            if role == _NOT_DONE:
                arguments[name] = torch.zeros(len(_first(inputs)), device=_first(inputs).device)
            else:
                arguments[name] = mask if role == _MASK else next(states)
        returned = _called(self.module, self._method, inputs, arguments)
        is_several = isinstance(returned, tuple | list) and not is_distribution(returned)
        results = list(returned) if is_several else [returned]
        if not self._state_names:
            return results, None
        count = 1 if isinstance(results[-1], tuple | list) else len(self._state_names)
        if len(results) <= count:
            raise self._wrong_results()
        return results[:-count], results[-1] if count == 1 else tuple(results[-count:])


class _ActorCriticCall(TorchCall):
    """For a module that only holds its parts, under CleanRL's names."""

    def __init__(self, module: Any, output: str) -> None:
        super().__init__(module)
        self.output = output

    def answer(self, inputs: Any, mask: Any, state: Any) -> Answer:
        module = self.module
        hidden = module.network(inputs) if hasattr(module, "network") else inputs
        if hasattr(module, "get_value"):
            return Answer(module.actor(hidden), module.get_value(inputs), None)
        return Answer(module.actor(hidden), module.critic(hidden) if hasattr(module, "critic") else None, None)


def calls_of(module: Any, output: str) -> Iterator[TorchCall]:
    """The ways in which it might be called, the likeliest first."""
    inner = _unwrapped(module)
    if output == LOGITS and names_a_q_network([getattr(inner, "original_name", type(inner).__name__)]):
        output = Q_VALUES
    methods = [name for name in ("get_action_and_value", "forward", "get_action") if _has_method(inner, name)]
    for method in methods:
        owner = module if method == "forward" else inner
        for roles in _possible_roles(_parameters(inner, method)):
            yield _MethodCall(owner, method, output, roles, None)
            if _STATE in roles.values():
                yield from (_MethodCall(owner, method, output, roles, zeros) for zeros in _zero_states(inner))
    if methods:
        return
    parts = {name for name, _ in inner.named_children()}
    if "actor" not in parts or parts - {"actor", "critic", "network"}:
        raise InputError(f"{type(inner).__name__} has no forward or get_action_and_value. Define one.")
    yield _ActorCriticCall(inner, output)


def _possible_roles(parameters: Sequence[_Parameter]) -> Iterator[dict[str, str]]:
    """An argument that defaults to None may be a state or only an option. The results tell which."""
    roles = {each.name: _role_of(each.name) for each in parameters if each.is_required}
    optional = [each.name for each in parameters if each.default is None and _role_of(each.name) == _STATE]
    if optional and _STATE not in roles.values():
        named = [name for name in optional if _STATE_NAME.fullmatch(name)]
        yield roles | dict.fromkeys(named or optional[:1], _STATE)
    yield roles


def _role_of(name: str) -> str:
    if _MASK_NAME.search(name):
        return _MASK
    return _NOT_DONE if _DONE_NAME.fullmatch(name) else _STATE


def _can_be_state(last: Any, name: str, module: Any, method: str) -> bool:
    """One number after the scores is a value, unless the argument that would take it is surely a state."""
    is_required = any(each.name == name and each.is_required for each in _parameters(_unwrapped(module), method))
    return bool(is_required or _STATE_NAME.fullmatch(name) or not torch.is_tensor(last) or last.numel() > 1)


def _parameters(module: Any, method: str) -> list[_Parameter]:
    """Those after the features."""
    function, none = getattr(module, method), inspect.Parameter.empty
    if hasattr(function, "schema"):  # TorchScript
        arguments = function.schema.arguments[2:]
        return [_Parameter(each.name, each.default_value if each.has_default_value() else none) for each in arguments]
    later = list(inspect.signature(function).parameters.values())[1:]
    return [
        _Parameter(each.name, each.default)
        for each in later
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def _called(module: Any, method: str, inputs: Any, arguments: dict[str, Any]) -> Any:
    """Calling the module itself runs its hooks."""
    return (module if method == "forward" else getattr(module, method))(inputs, **arguments)


def _zero_states(module: Any) -> Iterator[_ZeroState]:
    """For its first recurrent layer. TorchScript keeps the names of parameters, but not the classes of layers."""
    found = [(_RECURRENT_WEIGHTS.fullmatch(name), weights) for name, weights in module.named_parameters()]
    layers = [(match[1], weights.shape) for match, weights in found if match]
    if layers:
        owner, (gates, size) = layers[0]
        depth = sum(other == owner for other, _ in layers)
        yield _ZeroState((depth,), size, gates == 4 * size)
        yield _ZeroState((), size, gates == 4 * size)


def _has_method(module: Any, name: str) -> bool:
    method = getattr(module, name, None)
    return callable(method) and getattr(method, "__func__", None) is not torch.nn.Module.forward


def _unwrapped(module: Any) -> Any:
    """These wrappers take any arguments."""
    return module.module if isinstance(module, torch.nn.DataParallel) else getattr(module, "_orig_mod", module)


def _are_chosen(actions: Any, choices: Sequence[Choice]) -> bool:
    if not (choices and torch.is_tensor(actions)):
        return False
    chosen = [number for choice in choices for number in choice.chosen.flatten().tolist()]
    return bool(actions.flatten().tolist() == chosen)


def _are_floats(result: Any) -> bool:
    return bool(torch.is_tensor(result) and result.is_floating_point())


def _first(inputs: Any) -> Any:
    return next(iter(inputs.values())) if isinstance(inputs, dict) else inputs


def _array(tensor: Any) -> Array:
    return tensor.detach().cpu().double().numpy()  # type: ignore[no-any-return]


def _set_training(modules: Sequence[Any], is_training: bool) -> None:
    for module in modules:
        if "training" in vars(module):
            vars(module)["training"] = is_training  # A module's own __setattr__ takes as long as a small layer.
        else:
            module.training = is_training
