"""Making a policy of whatever a user puts in a population."""

import os
import sys
from typing import Any

from coplayer.errors import InputError
from coplayer.policies.base import Policy
from coplayer.policies.foreign import OnnxPolicy, TorchPolicy
from coplayer.policies.function import FunctionPolicy


def as_policy(name: str, thing: Any) -> Policy:
    if isinstance(thing, Policy):
        return thing
    if isinstance(thing, type):
        raise InputError(f"Policy {name!r} is the class {thing.__name__}. Give an instance: {thing.__name__}().")
    if hasattr(thing, "_as_policy"):  # A planner, which this layer cannot import.
        return as_policy(name, thing._as_policy())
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
