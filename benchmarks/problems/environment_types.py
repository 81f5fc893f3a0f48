"""Scripted partners for other libraries' environments. Each knows only what the environment shows it."""

import functools
from typing import NamedTuple

import numpy as np

import coplayer as cp

STAY, NORTH, SOUTH, WEST, EAST, LOAD = range(6)
_FORAGING_MOVES = {NORTH: (-1, 0), SOUTH: (1, 0), WEST: (0, -1), EAST: (0, 1)}
_FOOD_TASTES = {
    "north": lambda food, own: food[0],
    "south": lambda food, own: -food[0],
    "west": lambda food, own: food[1],
    "east": lambda food, own: -food[1],
    "nearest": lambda food, own: _steps_between(food, own),
}


def _steps_between(first, second):
    return abs(first[0] - second[0]) + abs(first[1] - second[1])


def forage(taste, observation):
    """Go to the food that it likes best, and wait there for help. Two players, in a field that they see whole."""
    *foods, own, other = [(int(row), int(column)) for row, column, _ in observation.reshape(-1, 3).tolist()]
    foods = [food for food in foods if food[0] >= 0]
    if not foods:
        return STAY
    food = min(foods, key=lambda each: _FOOD_TASTES[taste](each, own))
    if _steps_between(food, own) == 1:
        return LOAD
    sides = [(food[0] + down, food[1] + right) for down, right in _FORAGING_MOVES.values()]
    side = min((each for each in sides if each != other), key=lambda each: _steps_between(each, own))
    cells = {move: (own[0] + down, own[1] + right) for move, (down, right) in _FORAGING_MOVES.items()}
    free = [move for move, cell in cells.items() if cell not in (*foods, other) and 0 <= min(cell) <= max(cell) < 8]
    return min(free, key=lambda move: _steps_between(cells[move], side), default=STAY)


def foragers():
    return {taste: functools.partial(forage, taste) for taste in _FOOD_TASTES}


def cover(landmark, observation):
    """Steer to one landmark of simple_spread, and stop there."""
    push = observation[4 + 2 * landmark : 6 + 2 * landmark] - 0.3 * observation[:2]
    axis = int(abs(push[1]) > abs(push[0]))
    return 0 if np.abs(push).max() < 0.05 else 1 + 2 * axis + int(push[axis] > 0)


def coverers(landmarks):
    return {f"landmark-{landmark}": functools.partial(cover, landmark) for landmark in range(landmarks)}


FORWARD, TURN_LEFT, TURN_RIGHT, TOGGLE = range(1, 5)
_HEADINGS = (0, -1), (0, 1), (-1, 0), (1, 0)  # In the order of RWARE's observation.
_GOAL = 4, 10
_AISLE_BESIDE = {1: 0, 2: 3, 7: 6, 8: 9}  # By a rack's column.


class Errand(NamedTuple):
    action: int = 0
    corner: int = 0  # Of its patrol, to which it is going.
    rack: tuple[int, int] | None = None  # Of the shelf that it is fetching, or has fetched.
    is_dodging: bool = False


class Courier(cp.Policy):
    """Patrols under the racks of RWARE's tiny map. It takes a requested shelf that it sees to the goal, and back."""

    def __init__(self, corners):
        self._corners = corners

    def start(self, observation):
        return self.advance(Errand(), 0, observation)

    def advance(self, memory, action, observation):
        numbers = [int(number) for number in observation.tolist()]
        place, is_loaded, heading = tuple(numbers[:2]), numbers[2], _HEADINGS[numbers[3:7].index(1)]
        cells = {(n % 3 - 1, n // 3 - 1): numbers[8 + 7 * n : 15 + 7 * n] for n in range(9)}
        corner = (memory.corner + (place == self._corners[memory.corner])) % len(self._corners)
        if is_loaded:
            rack = memory.rack or (1, 1)
            goal = _GOAL if cells[0, 0][6] else rack
            target = _next_stop(place, goal)
        else:
            wanted = [(place[0] + x, place[1] + y) for (x, y), cell in cells.items() if cell[6] and not cell[0]]
            rack = place if cells[0, 0][6] else min(wanted, default=memory.rack if memory.rack != place else None)
            goal = target = rack or self._corners[corner]
        if place == goal:
            return Errand(TOGGLE, corner, rack)
        if memory.is_dodging:
            return Errand(FORWARD, corner, rack)
        across, down = np.sign(np.subtract(target, place)).tolist()
        way = (across, 0) if across else (0, down)
        if way == heading and cells[way][0]:
            return Errand(TURN_RIGHT, corner, rack, is_dodging=True)
        turn = TURN_RIGHT if way == (-heading[1], heading[0]) else TURN_LEFT
        return Errand(FORWARD if way == heading else turn, corner, rack)

    def probabilities(self, memory):
        return [float(action == memory.action) for action in range(5)]


def _next_stop(place, goal):
    """Where to head with a shelf, which must keep to the aisles."""
    (x, y), aisle = place, _AISLE_BESIDE.get(goal[0], goal[0])
    if x in _AISLE_BESIDE and 1 <= y <= 8:
        return _AISLE_BESIDE[x], y
    if x == aisle:
        return goal if y == goal[1] else (x, goal[1])
    return (aisle, y) if y >= 9 else (x, 9)


def couriers():
    corners = [(1, 1), (8, 1), (8, 8), (1, 8)]
    return {"clockwise": Courier(corners), "anticlockwise": Courier(corners[::-1])}


_WALL, _PREY = 1, 3
_HUNTING_MOVES = {1: (0, -1), 2: (0, 1), 3: (-1, 0), 4: (1, 0)}


def hunt(drift, observation):
    """Chase the nearest prey of POSGGym's predator-prey. With none in sight, roam, most often by the action `drift`."""
    cells = {(n // 5 - 2, n % 5 - 2): cell for n, cell in enumerate(observation)}
    free = [move for move, offset in _HUNTING_MOVES.items() if cells[offset] != _WALL]
    if preys := [offset for offset, cell in cells.items() if cell == _PREY]:
        prey = min(preys, key=lambda offset: _steps_between(offset, (0, 0)))
        return min(free, key=lambda move: _steps_between(_HUNTING_MOVES[move], prey))
    weights = np.array([(move in free) * (1 + 3 * (move == drift)) for move in range(5)])
    return (weights / weights.sum()).tolist()


def hunters():
    return {f"drifts-{drift}": functools.partial(hunt, drift) for drift in _HUNTING_MOVES}


def send(chances, observation):
    """Send on the broadcast channel with one chance after a collision, and with another otherwise."""
    return [chances[observation], 1 - chances[observation]]


def senders():
    chances = {"eager": (1.0, 1.0), "polite": (0.1, 0.9), "shy": (0.1, 0.1), "stubborn": (0.9, 0.3)}
    return {name: functools.partial(send, each) for name, each in chances.items()}
