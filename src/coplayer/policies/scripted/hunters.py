"""Scripted types for predator-prey. Those of one type meet at the same corner at the same time, and hunt from there."""

from typing import ClassVar, NamedTuple

from coplayer.games.grid import Grid, is_free, landmark_cell, unpack
from coplayer.games.predator_prey import (
    MOVE_X,
    MOVE_Y,
    SEES_EMPTY,
    SEES_OUTSIDE,
    SEES_PREDATOR,
    SEES_PREY,
    SIGHT,
    WINDOW_SIDE,
    PredatorPrey,
)
from coplayer.native.compiler import Array, helper, kernel
from coplayer.policies.compiled import NO_ACTION, softmax
from coplayer.policies.scripted.base import ScriptedPolicy


class Style(NamedTuple):
    first_corner: int  # Clockwise from the north-west.
    turn: int  # Corners to move on by, clockwise.
    needs_company: bool  # Whether it leaves prey alone until it sees another predator.


ACTION_COUNT = 5
LOGITS_PER_CELL = 3.0  # Sharp, but random enough that two predators do not block each other for ever.

# In the grid's extras.
START_COUNT, FIRST_CORNER, TURN, NEEDS_COMPANY = range(4)
X, Y, STEPS, MEMORY_SIZE = range(4)


@helper
def _seen(observation: Array, dx: int, dy: int) -> int:
    return observation[(dx + SIGHT) * WINDOW_SIDE + dy + SIGHT]  # type: ignore[no-any-return]


@helper
def _fits_walls(grid: Grid, x: int, y: int, observation: Array) -> bool:
    for offset in range(-SIGHT, SIGHT + 1):
        if is_free(grid, x + offset, y) == (_seen(observation, offset, 0) == SEES_OUTSIDE):
            return False
        if is_free(grid, x, y + offset) == (_seen(observation, 0, offset) == SEES_OUTSIDE):
            return False
    return True


@helper
def _locate(grid: Grid, previous: Array, action: int, observation: Array) -> tuple[int, int]:
    """A best guess: a predator is not told when a move fails, so this may be a few cells out."""
    if action == NO_ACTION:
        for start in range(grid.extras[START_COUNT]):
            x, y = landmark_cell(grid, start)
            if _fits_walls(grid, x, y, observation):
                return x + 0, y + 0
        return 0, 0
    x, y = int(previous[X]), int(previous[Y])
    for correction in range(ACTION_COUNT):
        new_x, new_y = x + MOVE_X[action] + MOVE_X[correction], y + MOVE_Y[action] + MOVE_Y[correction]
        if _fits_walls(grid, new_x, new_y, observation):
            return new_x, new_y
    return x, y


@helper
def _meeting_place(grid: Grid, steps: int) -> tuple[int, int]:
    leg = (grid.width + grid.height) // 3 + 1
    corner = (grid.extras[FIRST_CORNER] + grid.extras[TURN] * max(0, steps // leg - 1)) % 4
    return grid.width - 1 - SIGHT if corner in (1, 2) else SIGHT, grid.height - 1 - SIGHT if corner >= 2 else SIGHT


@kernel
def advance(constants: Array, previous: Array, action: int, observation: Array, memory: Array, outputs: Array) -> None:
    grid = unpack(constants)
    x, y = _locate(grid, previous, action, observation)
    steps = 0 if action == NO_ACTION else int(previous[STEPS]) + 1
    memory[X], memory[Y], memory[STEPS] = x, y, steps

    prey_x = prey_y = WINDOW_SIDE
    predators = 0
    for dx in range(-SIGHT, SIGHT + 1):
        for dy in range(-SIGHT, SIGHT + 1):
            predators += _seen(observation, dx, dy) == SEES_PREDATOR
            if _seen(observation, dx, dy) == SEES_PREY and abs(dx) + abs(dy) < abs(prey_x) + abs(prey_y):
                prey_x, prey_y = dx, dy
    target_x, target_y = _meeting_place(grid, steps)
    target_x, target_y = target_x - x, target_y - y
    if prey_x != WINDOW_SIDE and (predators > 1 or not grid.extras[NEEDS_COMPANY]):
        target_x, target_y = prey_x, prey_y

    for option in range(ACTION_COUNT):
        dx, dy = MOVE_X[option], MOVE_Y[option]
        is_blocked = option != 0 and _seen(observation, dx, dy) != SEES_EMPTY
        outputs[option] = -LOGITS_PER_CELL * (abs(target_x - dx) + abs(target_y - dy) + 2 * is_blocked)
    softmax(outputs, ACTION_COUNT)


class Hunter(ScriptedPolicy):
    game_class = PredatorPrey
    styles: ClassVar[dict[str, Style]] = {
        "clockwise": Style(0, turn=1, needs_company=True),
        "anticlockwise": Style(2, turn=3, needs_company=True),
        "diagonal": Style(1, turn=2, needs_company=True),
        "loner": Style(3, turn=1, needs_company=False),
    }
    _advance_kernel = advance

    def _build(self, game: PredatorPrey, style: Style) -> None:
        self._memory_size = MEMORY_SIZE
        self._constants = game._map.pack([len(game._map.marked("+")), *style])
