"""Making a policy of whatever a user puts in a population."""

import copy
import os
import sys
from typing import Any

from coplayer.errors import InputError
from coplayer.networks.torch_and_onnx import OnnxPolicy, TorchPolicy
from coplayer.policies.policy import Policy
from coplayer.wrappers.function import FunctionPolicy


def as_policy(name: str, thing: Any) -> Policy:
    if isinstance(thing, Policy):
        return thing
    if isinstance(thing, type):
        raise InputError(f"Policy {name!r} is the class {thing.__name__}. Give an instance: {thing.__name__}().")
    if hasattr(thing, "_as_policy"):  # A planner, which this layer cannot import.
        return as_policy(name, thing._as_policy())  # noqa: SLF001
    if "torch" in sys.modules and isinstance(thing, sys.modules["torch"].nn.Module):
        return TorchPolicy(thing)
    if isinstance(thing, str | os.PathLike) and os.fspath(thing).lower().endswith(".onnx"):
        return OnnxPolicy(thing)
    if callable(thing):
        return FunctionPolicy(thing)
    raise InputError(
        f"Policy {name!r} is {thing!r}. Give a coplayer.Policy, a function of the observation, a PyTorch module, "
        "the path of an .onnx file, or a Planner."
    )


def with_attribute(policy: Policy, name: str, value: Any) -> Policy:
    changed = copy.copy(policy)
    object.__setattr__(changed, name, value)  # It may be a frozen dataclass.
    return changed
