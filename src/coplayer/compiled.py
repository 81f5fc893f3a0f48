"""Public: what you need to write a game or a policy with Numba. docs/compiled.md is the guide."""

from coplayer.games.compiled import CompiledGame
from coplayer.games.continuous import CompiledContinuousGame
from coplayer.native.random import below, normal, uniform
from coplayer.policies.compiled import NO_ACTION, CompiledPolicy
from coplayer.policies.continuous import CompiledContinuousPolicy

__all__ = [
    "NO_ACTION",
    "CompiledContinuousGame",
    "CompiledContinuousPolicy",
    "CompiledGame",
    "CompiledPolicy",
    "below",
    "normal",
    "uniform",
]
