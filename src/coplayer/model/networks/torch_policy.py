"""A PyTorch model as a policy. The modules that import PyTorch are imported only once there is such a model."""

import functools
import reprlib
import sys
from collections.abc import Callable, Collection, Iterable
from typing import TYPE_CHECKING, Any

from coplayer.contracts.game import Game
from coplayer.contracts.inspection.policy_traits import for_game
from coplayer.contracts.policy import Policy
from coplayer.errors import InputError
from coplayer.model.networks.answers import Q_VALUES, USUAL_OUTPUT, ModelCall
from coplayer.model.networks.model_policy import ModelPolicy, roles_in
from coplayer.model.networks.readings import Reading
from coplayer.support.checks import import_extra

if TYPE_CHECKING:
    from coplayer.model.networks.stable_baselines import BaselinesCall

_BASELINES_CLASSES = "BaseAlgorithm", "BasePolicy"


class TorchPolicy(ModelPolicy):
    """A PyTorch module, a CleanRL agent, or a Stable-Baselines3 model. It runs in eval mode, and is left as it was.

    `forward(features)` returns scores, or (scores, value). A recurrent `forward(features, state)` returns
    (scores, state) or (scores, value, state), and its first state is None, or else zeros. `output` says whether the
    scores are "logits", "probabilities" or "q_values", and those from a softmax are never taken for logits. A
    distribution, or an action that is drawn from one, serves too.

    CleanRL's `get_action_and_value` and `get_action` work too, also with `lstm_state` and `done`. So do submodules
    named `actor`, `critic` and `network`, and a method `get_value(features)`. The first method that gives the game's
    number of actions is used. Several heads are joined in row-major order, and an `argmax` makes the type greedy.

    The input is a batch, in the first of these forms that the module accepts:

    1. One-hot fields, if the game has `observation_sizes`.
    2. The observation flattened to float32, with dicts in key order.
    3. The observation in its own shape, or as a dict of tensors. Images have channels first, and integers are int64.
    4. Forms 2 and 3 of `observation["observation"]`, as PettingZoo gives it.

    These things are assumed:

    - That form is the one that it was trained on. Otherwise give `encode`.
    - Scores that always sum to 1 are probabilities, and others are logits. Those of a bare module that is named like
      `QNetwork` or `DQN`, or has all its layers in `q_net`, are Q-values. Otherwise give `output`.
    - A model that gave the same action 64 times is deterministic. Otherwise wrap it in a function.
    - A value head uses the game's rewards and discount.
    - The names of `forward`'s arguments tell a state, a mask and a flag apart. Optional ones keep their defaults, and
      a required mask gets the observation's `action_mask`.

    In a population, a module of the usual layers becomes a compiled `Network`. Any other gets batches, or single rows
    if it cannot take those.

    Args:
        module: The model.
        encode: A function from an observation to the model's input.
        output: What the scores are.
        greedy: Whether it takes its most probable action.
        agents: The agents that may use it. By default all that it fits.
    """

    _baselines: "BaselinesCall | None" = None

    def __init__(
        self,
        module: Any,
        *,
        encode: Callable[[Any], Any] | None = None,
        output: str = USUAL_OUTPUT,
        greedy: bool = False,
        agents: Collection[int] | None = None,
    ) -> None:
        super().__init__(encode, output, greedy, agents)
        torch = import_extra("torch", "torch")
        if (agent := _baselines_agent(module)) is not None:
            from coplayer.model.networks.stable_baselines import BaselinesCall

            self._baselines = BaselinesCall(agent)
            self.greedy = greedy or bool(getattr(module, "keywords", {}).get("deterministic"))
            module = self._baselines.module
        module = _runnable(module)
        if not isinstance(module, torch.nn.Module):
            raise InputError(f"Expected a torch.nn.Module, not {reprlib.repr(module)}. For a file, use OnnxPolicy.")
        self._module = module

    def _calls(self) -> Iterable[ModelCall]:
        from coplayer.model.networks.torch_calls import calls_of

        if self._baselines is not None:
            return [self._baselines]
        return calls_of(self._module, self._output, is_encoded=self._encode is not None)

    def _readings(self, observation: Any) -> Iterable[Reading]:
        if self._baselines is None:
            return super()._readings(observation)
        return self._baselines.readings(observation, None if self._encode else self._one_hot_sizes)

    def _for_game(self, game: Game) -> Policy:
        from coplayer.model.networks.compiling import Source, compiled

        if self._baselines and self._baselines.is_continuous:
            from coplayer.model.networks.continuous_actor import ContinuousActor

            return for_game(ContinuousActor(self._baselines, self._encode, self.greedy, self.agents), game)
        roles = roles_in(game, self.agents)
        bound = self._bound_to(game, roles)
        usage = bound._usage  # noqa: SLF001
        if type(self) is not TorchPolicy or usage is None:  # A subclass's own steps would be left out.
            return bound
        playable = [role for role in roles.values() if bound._can_play(role)]  # noqa: SLF001
        network = compiled(Source(bound, usage, self._encode), game, playable[0]) if playable else None
        return bound if network is None else for_game(network, game)


def as_torch_policy(thing: Any) -> TorchPolicy | None:
    """The policy for a model that comes without `output=`, which is then guessed.

    None if it is not one of PyTorch's.
    """
    if sys.modules.get("torch") is None:
        return None
    if _baselines_agent(thing) is not None:
        return TorchPolicy(thing)
    thing = _runnable(thing)
    if not isinstance(thing, sys.modules["torch"].nn.Module):
        return None
    from coplayer.model.networks.torch_calls import is_named_as_q_network

    return TorchPolicy(thing, output=Q_VALUES if is_named_as_q_network(thing) else USUAL_OUTPUT)


def _runnable(thing: Any) -> Any:
    return thing.module() if isinstance(thing, sys.modules["torch"].export.ExportedProgram) else thing


def _baselines_agent(thing: Any) -> Any:
    """The Stable-Baselines3 model or policy that `thing` is, or whose `predict` it is. Otherwise None."""
    if isinstance(thing, functools.partial) and not thing.args and set(thing.keywords) <= {"deterministic"}:
        thing = thing.func
    if getattr(thing, "__name__", None) == "predict":
        thing = getattr(thing, "__self__", None)
    classes = [base for base in type(thing).__mro__ if str(base.__module__).startswith("stable_baselines3.")]
    return thing if any(base.__name__ in _BASELINES_CLASSES for base in classes) else None
