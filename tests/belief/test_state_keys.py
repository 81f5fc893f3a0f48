"""Equal states merge into one particle, even if they cannot be hashed."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import pytest

import coplayer as cp

CELLS, MINES = 16, 4


class AsTuple(NamedTuple):
    cells: np.ndarray


@dataclasses.dataclass
class AsDataclass:
    cells: np.ndarray


class AsObject:
    def __init__(self, cells):
        self.cells = cells


class Mines(cp.Game):
    """An action counts the mines in three cells of a ring."""

    action_counts, max_steps = (CELLS,), 10

    def __init__(self, form):
        self.form = form

    def initial(self, rng):
        return self.form(1 * (rng.permutation(CELLS) < MINES)), [0]

    def step(self, state, actions, rng):
        return state, [int(count_around(state.cells, actions[0]))], [0.0], [False]


def count_around(cells, place):
    return cells[..., place] + cells[..., place - 1] + cells[..., place - 2]


@pytest.mark.parametrize("form", [AsTuple, AsDataclass, AsObject])
def test_copies_of_a_state_do_not_hide_that_the_belief_is_depleted(form):
    fitting = np.array([np.isin(range(CELLS), mines) for mines in itertools.combinations(range(CELLS), MINES)], int)
    truth, tracker = fitting[700], cp.Tracker(Mines(form), simulations=1, particles=300, seed=0)
    tracker.reset(0)
    for place in (2, 5, 8, 11, 14):
        tracker.update(place, int(count_around(truth, place)))
        fitting = fitting[count_around(fitting, place) == count_around(truth, place)]
    states = tracker.belief.state_probabilities()
    assert tracker.belief.effective_size <= len(states) <= len(fitting)
    # Three standard errors of 100 independent draws.
    assert sum(chance * state.cells for chance, state in states) == pytest.approx(fitting.mean(axis=0), abs=0.15)


class Door:
    def __init__(self):
        self.colour = "red"


class Doors(cp.Game):
    """Two doors look alike, and the game tells them apart by their identity."""

    action_counts, max_steps = (1,), 2
    doors = Door(), Door()

    def __init__(self, is_listed):
        self.is_listed = is_listed

    def initial(self, rng):
        door = self.doors[rng.integers(2)]
        return [door] if self.is_listed else door, [2]

    def step(self, state, actions, rng):
        return state, [self.doors.index(state[0] if self.is_listed else state)], [0.0], [False]


@pytest.mark.parametrize("is_listed", [False, True])
def test_objects_that_equal_only_themselves_are_kept_apart(is_listed):
    tracker = cp.Tracker(Doors(is_listed), simulations=1, particles=300, seed=0)
    tracker.reset(2)
    tracker.update(0, 1)
    assert np.exp(tracker.belief.log_likelihood) == pytest.approx(0.5, abs=0.1)
