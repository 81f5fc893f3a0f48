"""Predator-prey: the agents must corner fleeing prey together."""

from collections.abc import Mapping
from typing import Any

from coplayer.checks import whole_number
from coplayer.games.compiled import State
from coplayer.games.grid import STEP_X, STEP_Y, Grid, GridGame, GridMap, is_free, landmark_cell, unpack
from coplayer.native.compiler import Array, helper, kernel, view_helper
from coplayer.native.random import below, draw_unused
from coplayer.native.table import copy

FIELD = """
    +....+...+
    ..........
    ..........
    ..........
    .....o....
    +...ooo..+
    .....o....
    ..........
    ..........
    +....+...+
"""

MOVE_X = (0, 0, 0, -1, 1)  # For the actions stay, up, down, left and right.
MOVE_Y = (0, -1, 1, 0, 0)
SEES_EMPTY, SEES_OUTSIDE, SEES_PREDATOR, SEES_PREY = range(4)
SIGHT, WINDOW_SIDE = 2, 5

# The state is these fields for each predator, then for each prey. A predator is never caught.
X, Y, CAUGHT = range(3)
ANIMAL_FIELDS = 3

# In the grid's extras. The landmarks are the predators' starts, then the prey's.
PREDATOR_START_COUNT, STRENGTH = range(2)
NOBODY = -1


@view_helper
def _animal(state: Array, index: int) -> Array:
    return state[index * ANIMAL_FIELDS : (index + 1) * ANIMAL_FIELDS]


@helper
def _distance(animal: Array, x: int, y: int) -> int:
    return abs(animal[X] - x) + abs(animal[Y] - y)  # type: ignore[no-any-return]


@helper
def _is_occupied(state: Array, x: int, y: int) -> bool:
    occupied = False
    for start in range(0, len(state), ANIMAL_FIELDS):
        occupied |= (state[start + X] == x) & (state[start + Y] == y) & (state[start + CAUGHT] == 0)
    return occupied


@helper
def _is_refuge(grid: Grid, state: Array, x: int, y: int) -> bool:
    if not is_free(grid, x, y) or _is_occupied(state, x, y):
        return False
    exits = 0
    unchecked = False  # The networks were trained with this oddity: the cell after an occupied one always counts.
    for direction in range(4):
        exit_x, exit_y = x + STEP_X[direction], y + STEP_Y[direction]
        if is_free(grid, exit_x, exit_y):
            unchecked = not unchecked and _is_occupied(state, exit_x, exit_y)
            exits += not unchecked
    return bool(exits >= grid.extras[STRENGTH])


@helper
def _threat(animals: Array, prey: Array, own_index: int, stream: Array) -> int:
    """The nearest live animal, with ties broken at random, or NOBODY if it is too far to flee."""
    nearest, least, ties = NOBODY, 1 << 20, 0
    for index in range(len(animals) // ANIMAL_FIELDS):
        animal = _animal(animals, index)
        distance = _distance(animal, prey[X], prey[Y])
        if index != own_index and not animal[CAUGHT] and distance <= least:
            ties = ties + 1 if distance == least else 1
            least = distance
            if below(stream, ties) == 0:
                nearest = index
    if nearest == NOBODY:
        return NOBODY
    animal = _animal(animals, nearest)
    return nearest if min(abs(animal[X] - prey[X]), abs(animal[Y] - prey[Y])) <= SIGHT else NOBODY


@helper
def _flee(grid: Grid, state: Array, prey: Array, threat: Array) -> None:
    best = (_distance(threat, prey[X], prey[Y]), prey[X] + 0, prey[Y] + 0)
    for direction in range(4):
        x, y = prey[X] + STEP_X[direction], prey[Y] + STEP_Y[direction]
        option = (_distance(threat, x, y), x, y)
        if option > best and _is_refuge(grid, state, x, y):
            best = option
    _, prey[X], prey[Y] = best


@helper
def _wander(grid: Grid, prey: Array, stream: Array) -> None:
    walled = 0
    for direction in range(4):
        walled |= (not is_free(grid, prey[X] + STEP_X[direction], prey[Y] + STEP_Y[direction])) << direction
    if walled != 0b1111:
        direction = draw_unused(stream, 4, walled)
        prey[X], prey[Y] = prey[X] + STEP_X[direction], prey[Y] + STEP_Y[direction]


@helper
def _move_prey(grid: Grid, state: Array, predators: Array, herd: Array, spare: Array, stream: Array) -> None:
    herd_before = spare[: len(herd)]
    copy(herd, herd_before)
    moved = 0
    for round_number in range(3):
        threats = predators if round_number == 0 else herd_before
        for index in range(len(herd) // ANIMAL_FIELDS):
            prey = _animal(herd, index)
            if prey[CAUGHT] or moved >> index & 1:
                continue
            if round_number == 2:
                _wander(grid, prey, stream)
                continue
            threat = _threat(threats, prey, NOBODY if round_number == 0 else index, stream)
            if threat != NOBODY:
                _flee(grid, state, prey, _animal(threats, threat))
                moved |= 1 << index


@helper
def _move_predators(grid: Grid, predators: Array, herd: Array, actions: Array, targets: Array) -> None:
    for agent in range(len(actions)):
        predator, target = _animal(predators, agent), _animal(targets, agent)
        x, y = predator[X] + MOVE_X[actions[agent]], predator[Y] + MOVE_Y[actions[agent]]
        blocked = not is_free(grid, x, y)
        for index in range(len(herd) // ANIMAL_FIELDS):
            blocked |= _distance(_animal(herd, index), x, y) == 0
        target[X], target[Y] = predator[X] if blocked else x, predator[Y] if blocked else y
    for agent in range(len(actions)):
        predator, target = _animal(predators, agent), _animal(targets, agent)
        claims = 0
        for other in range(len(actions)):
            claims += _distance(_animal(targets, other), target[X], target[Y]) == 0
        if claims == 1:
            predator[X], predator[Y] = target[X], target[Y]


@helper
def _observe(grid: Grid, state: Array, hidden: int, observations: Array) -> None:
    """`hidden` has a bit for each animal that was caught before this step."""
    for agent in range(len(observations)):
        viewer, window = _animal(state, agent), observations[agent]
        left, top = viewer[X] - SIGHT, viewer[Y] - SIGHT
        for column in range(WINDOW_SIDE):
            for row in range(WINDOW_SIDE):
                free = is_free(grid, left + column, top + row)
                window[column * WINDOW_SIDE + row] = SEES_EMPTY if free else SEES_OUTSIDE
        for index in range(len(state) // ANIMAL_FIELDS - 1, -1, -1):  # Backwards, so that predators cover prey.
            column, row = _animal(state, index)[X] - left, _animal(state, index)[Y] - top
            if 0 <= column < WINDOW_SIDE and 0 <= row < WINDOW_SIDE and not hidden >> index & 1:
                window[column * WINDOW_SIDE + row] = SEES_PREDATOR if index < len(observations) else SEES_PREY


@kernel
def initial(constants: Array, state: Array, stream: Array, observations: Array) -> None:
    grid = unpack(constants)
    predator_starts = grid.extras[PREDATOR_START_COUNT]
    used = 0
    for index in range(len(state) // ANIMAL_FIELDS):
        first = 0 if index < len(observations) else predator_starts
        last = predator_starts if index < len(observations) else len(grid.landmarks) // 2
        start = first + draw_unused(stream, last - first, used >> first)
        used |= 1 << start
        animal = _animal(state, index)
        animal[X], animal[Y] = landmark_cell(grid, start)
        animal[CAUGHT] = 0
    _observe(grid, state, 0, observations)


@kernel
def step(
    constants: Array, state: Array, actions: Array, stream: Array, observations: Array, rewards: Array, done: Array
) -> None:
    grid = unpack(constants)
    predators, herd = state[: len(actions) * ANIMAL_FIELDS], state[len(actions) * ANIMAL_FIELDS :]
    # Until the observations are written, their array serves as working space.
    spare = observations.reshape(observations.size)
    _move_prey(grid, state, predators, herd, spare, stream)
    _move_predators(grid, predators, herd, actions, spare)

    prey_count = len(herd) // ANIMAL_FIELDS
    hidden = catches = at_large = 0
    for index in range(prey_count):
        prey = _animal(herd, index)
        if prey[CAUGHT]:
            hidden |= 1 << (len(actions) + index)
            continue
        hunters = 0
        for agent in range(len(actions)):
            hunters += _distance(_animal(predators, agent), prey[X], prey[Y]) <= 1
        prey[CAUGHT] = hunters >= grid.extras[STRENGTH]
        catches += prey[CAUGHT]
        at_large += 1 - prey[CAUGHT]
    rewards[:] = catches / prey_count
    done[:] = at_large == 0
    _observe(grid, state, hidden, observations)


class PredatorPrey(GridGame):
    """In the map, + is a start for predators and o for prey. It takes `strength` predators to catch one prey."""

    symmetric = True
    _actions = ("stay", "up", "down", "left", "right")
    initial_kernel = initial
    step_kernel = step

    def __init__(
        self,
        name: str,
        *,
        map: str = FIELD,
        agent_count: int = 2,
        max_steps: int = 50,
        prey_count: int = 3,
        strength: int | None = None,
    ) -> None:
        grid = GridMap(map, "+o")
        starts = whole_number("The number of predator starts (+)", len(grid.marked("+")), 1)
        agent_count = whole_number("agent_count, with a start (+) each,", agent_count, 1, starts)
        # The working space of `step` holds this many.
        most_prey = min(len(grid.marked("o")), agent_count * WINDOW_SIDE**2 // ANIMAL_FIELDS)
        prey_count = whole_number("prey_count, with a start (o) each,", prey_count, 1, most_prey)
        if strength is None:
            strength = min(agent_count, 2) if agent_count < 4 else 3
        strength = whole_number("strength", strength, 1, min(agent_count, 4))
        self._set_up(name, grid, max_steps, prey_count=prey_count, strength=strength)

        super().__init__(
            action_counts=(5,) * agent_count,
            state_sizes=(grid.width, grid.height, 1) * agent_count + (grid.width, grid.height, 2) * prey_count,
            observation_sizes=(4,) * WINDOW_SIDE**2,
            constants=grid.pack([starts, strength]),
        )

    def draw(self, state: State) -> str:
        named = self.state_to_dict(state)
        pieces = [(cell, "x" if caught else "o") for cell, caught in zip(named["prey"], named["caught"], strict=True)]
        return self._map.draw(pieces + [(cell, f"@{agent}") for agent, cell in enumerate(named["predators"])])

    def _name_fields(self, fields: list[int]) -> dict[str, Any]:
        cells = [fields[start : start + CAUGHT] for start in range(0, len(fields), ANIMAL_FIELDS)]
        count = len(self.action_counts)
        return {"predators": cells[:count], "prey": cells[count:], "caught": fields[CAUGHT::ANIMAL_FIELDS][count:]}

    def _list_fields(self, named: Mapping[str, Any]) -> list[int]:
        if len(named["predators"]) != len(self.action_counts):
            raise ValueError(f"it needs {len(self.action_counts)} predators")
        animals = [(cell, 0) for cell in named["predators"]] + list(zip(named["prey"], named["caught"], strict=True))
        return [field for (x, y), caught in animals for field in (x, y, caught)]
