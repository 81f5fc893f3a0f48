"""Futures under the belief and the plan."""

import numpy as np
import pytest
from toys import Fixed

import coplayer as cp


class Lock(cp.Game):
    """Agent 0 is paid for the code 2, 0, 1, and then the episode ends. Agent 1 walks, and its steps are seen."""

    action_counts, max_steps, discount = (3, 2), 6, 0.9
    code = 2, 0, 1

    def initial(self, rng):
        return (0, 0), [0, 0]

    def step(self, state, actions, rng):
        entered = state[0] + 1 if actions[0] == self.code[state[0]] else 0
        is_open = entered == len(self.code)
        return (entered, state[1] + actions[1]), [actions[1], 0], [float(is_open), 0.0], [is_open] * 2


def planner_for(**settings):
    game = Lock()
    types = {"slow": Fixed(0.8, 0.2), "quick": Fixed(0.1, 0.9)}
    population = cp.Population(game, types, agents=dict.fromkeys(types, (1,)))
    planner = cp.Planner(game, population, simulations=2000, seed=0, preparation=0, **settings)
    planner.reset(0)
    return planner


def test_futures_follow_the_plan_and_stop_with_the_episode():
    planner = planner_for()
    planner.plan()
    futures = planner.forecast(steps=5, count=30)
    assert [[entered for entered, _ in future] for future in futures] == [[1, 2, 3]] * 30


def test_the_others_move_as_the_posterior_says():
    planner = planner_for()
    planner.update(1, 1)
    quick = 0.9 / (0.9 + 0.2)
    walked = np.array([[place for _, place in future] for future in planner.forecast(steps=2, count=2000)]) - 1
    both = quick * 0.9**2 + (1 - quick) * 0.2**2  # A future keeps its type, so its steps are not independent.
    assert np.mean(walked[:, 1] == 2) == pytest.approx(both, abs=4 * np.sqrt(0.25 / 2000))


def test_futures_end_at_the_step_limit():
    planner = planner_for()
    for _ in range(4):
        planner.update(1, 0)
    assert set(map(len, planner.forecast())) == {2}


def test_a_forecast_changes_no_decision_and_the_next_one_differs():
    plain, curious = planner_for(), planner_for()
    assert curious.forecast() != curious.forecast()
    assert curious.plan() == plain.plan()


@pytest.mark.parametrize("arguments", [{"steps": 0}, {"count": 0}, {"steps": 1.5}])
def test_bad_arguments_are_refused_and_the_episode_goes_on(arguments):
    planner = planner_for()
    with pytest.raises(cp.InputError, match=next(iter(arguments))):
        planner.forecast(**arguments)
    assert len(planner.forecast(count=3)) == 3


class Slider(cp.ContinuousGame):
    action_bounds, max_steps = ([(-1, 1)],), 6

    def initial(self, rng):
        return 0.0, [0]

    def step(self, place, actions, rng):
        place += actions[0][0]
        return place, [0], [-abs(place - 3)], [False]


def test_futures_follow_an_open_loop_plan():
    planner = cp.Planner(Slider(), simulations=1000, seed=0)
    planner.reset(0)
    decision = planner.plan()
    (future,) = set(map(tuple, planner.forecast(steps=6, count=5)))
    value = -np.abs(np.array(future) - 3) @ Slider.discount ** np.arange(6)
    assert value == pytest.approx(decision.values[decision.candidates.index(decision.action)])
    assert future[-1] == pytest.approx(3, abs=0.5)
