"""Intercept: a fast chaser with a short reach and a runner, who see each other less well from further away."""

from collections.abc import Mapping
from math import log, pi, sqrt
from typing import Any

from coplayer.contracts.continuous_game import CompiledContinuousGame, checked_state
from coplayer.contracts.game import identity
from coplayer.contracts.inspection.game_traits import rule_settings
from coplayer.native.compiler import Array, helper, kernel
from coplayer.native.random import normal, uniform
from coplayer.support.checks import whole_number

CHASER, RUNNER = range(2)
OWN_X, OWN_Y, OTHER_X, OTHER_Y = range(4)  # An observation. The state is the chaser's x and y, then the runner's.
SPEEDS = 0.25, 0.1
_REACH = 0.02  # The chaser catches a runner that is nearer.
_LEAST_START_GAP = 0.3
_STEP_COST = 0.05
_SLIP, _BLUR, _BLUR_BY_DISTANCE = 0.004, 0.01, 0.1  # Standard deviations.
_CELLS = 16


@helper
def length(x: float, y: float) -> float:
    return sqrt(x * x + y * y)  # Several times faster than hypot.


@helper
def _gap(state: Array) -> float:
    return length(state[0] - state[2], state[1] - state[3])


@helper
def _reading(state: Array, agent: int, field: int) -> tuple[float, float]:
    """The mean and standard deviation of one field of an observation."""
    return state[(2 * agent + field) % 4], _BLUR + (_BLUR_BY_DISTANCE * _gap(state) if field >= OTHER_X else 0.0)


@helper
def _observe(state: Array, stream: Array, observations: Array) -> None:
    for agent in range(2):
        for field in range(4):
            mean, deviation = _reading(state, agent, field)
            observations[agent, field] = mean + deviation * normal(stream)


@kernel
def initial(constants: Array, state: Array, stream: Array, observations: Array) -> None:
    state[:] = 0.5
    while _gap(state) < _LEAST_START_GAP:
        state[2], state[3] = uniform(stream), uniform(stream)
    _observe(state, stream, observations)


@kernel
def step(
    constants: Array, state: Array, actions: Array, stream: Array, observations: Array, rewards: Array, done: Array
) -> None:
    for agent in range(2):
        scale = SPEEDS[agent] / max(1.0, length(actions[agent, 0], actions[agent, 1]))
        for axis in range(2):
            moved = state[2 * agent + axis] + scale * actions[agent, axis] + _SLIP * normal(stream)
            state[2 * agent + axis] = min(1.0, max(0.0, moved))
    done[CHASER] = done[RUNNER] = _gap(state) < _REACH
    rewards[CHASER] = 1.0 if done[CHASER] else -_STEP_COST
    rewards[RUNNER] = -rewards[CHASER]
    _observe(state, stream, observations)


@kernel
def likelihood(constants: Array, state: Array, actions: Array, agent: int, observation: Array, result: Array) -> None:
    for field in range(4):
        mean, deviation = _reading(state, agent, field)
        result[0] -= (((observation[field] - mean) / deviation) ** 2 + log(2 * pi * deviation**2)) / 2


class Intercept(CompiledContinuousGame):
    """A chaser and a runner in a square, with continuous actions and noisy readings.

    docs/intercept.md gives the rules.
    """

    initial_kernel, step_kernel, likelihood_kernel = initial, step, likelihood
    discount = 0.98

    def __init__(self, name: str = "intercept", *, max_steps: int = 20) -> None:
        super().__init__(action_bounds=[[(-1, 1), (-1, 1)]] * 2, state_size=4, observation_size=4)
        self._name = name
        self.max_steps = whole_number("max_steps", max_steps, 1)

    def draw(self, state: Any) -> str:
        """The square as text. C is the chaser, R the runner, and X both."""
        rows = [["."] * _CELLS for _ in range(_CELLS)]
        for mark, (x, y) in zip("CR", checked_state(self, state).reshape(2, 2), strict=True):
            column, row = (min(_CELLS - 1, max(0, int(share * _CELLS))) for share in (x, 1 - y))
            rows[row][column] = mark if rows[row][column] == "." else "X"
        return "\n".join(map(" ".join, rows))


@identity.register
def _identity(game: Intercept) -> str:
    return game._name  # noqa: SLF001


@rule_settings.register
def _rule_settings(game: Intercept) -> Mapping[str, Any] | None:
    return {"max_steps": game.max_steps} if type(game) is Intercept else None
