"""Public: what you need to write a game or a policy with Numba. docs/compiled.md is the guide."""

from coplayer.games.compiled import CompiledGame
from coplayer.native.random import below, uniform
from coplayer.policies.compiled import NO_ACTION, CompiledPolicy

__all__ = ["NO_ACTION", "CompiledGame", "CompiledPolicy", "below", "uniform"]
