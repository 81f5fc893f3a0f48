"""Random continuous actions."""

from typing import Any

from coplayer.contracts.continuous_policy import CompiledContinuousPolicy
from coplayer.contracts.inspection.policy_traits import for_continuous_game, for_game, reads_observations
from coplayer.native.compiler import Array, kernel
from coplayer.native.random import uniform


@kernel
def ignore(constants: Array, memory: Array, action: Array, observation: Array) -> None:
    pass


@kernel
def act_uniformly(bounds: Array, memory: Array, stream: Array, action: Array) -> None:
    for part in range(len(action)):
        action[part] = bounds[2 * part] + (bounds[2 * part + 1] - bounds[2 * part]) * uniform(stream)


class Uniform(CompiledContinuousPolicy):
    """A policy that takes any action within the bounds, whatever it sees."""

    advance_kernel = ignore
    act_kernel = act_uniformly

    def __init__(self, bounds: Array) -> None:
        super().__init__(action_size=len(bounds), observation_size=1, memory_size=0, constants=bounds.ravel())

    def _advanced(self, memory: Array, action: Array, observation: Any) -> Array:
        return memory


for_game.register(Uniform, for_continuous_game)  # It reads no observation, so any size fits.
reads_observations.register(Uniform, lambda _: False)
