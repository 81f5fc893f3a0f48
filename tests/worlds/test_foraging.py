"""Foraging by its written rules. tests/libraries compares it with the package."""

import numpy as np
import pytest

import coplayer as cp

STAY, NORTH, SOUTH, WEST, EAST, LOAD = range(6)
RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"agent_count": 4, "sight": 2, "cooperative": True, "penalty": 0.1},
        {"map": "+.o\no.+", "food_count": 2, "max_food_level": 1},
        {"map": "...\n...\n...", "agent_count": 8, "food_count": 2},
    ],
)
def test_foraging_and_its_scripted_types_keep_their_contracts(settings):
    game = cp.make("foraging", **settings)
    cp.check_game(game, episodes=5)
    for forager in cp.load_population("foraging", game).policies.values():
        cp.check_policy(game, forager, episodes=1)


def test_a_heavy_food_needs_both_and_pays_by_their_levels():
    game = cp.make("foraging", penalty=0.5)
    state = game.state_from_dict({"agents": [[2, 3, 1], [4, 3, 2]], "foods": [[3, 3, 3]], "total": 4})
    assert game.step(state, (LOAD, STAY), RNG)[::2] == (state, (-0.5, 0))
    assert game.step(state, (LOAD, LOAD), RNG)[2:] == (pytest.approx((1 / 4, 2 / 4)), (True, True))
    assert game.step(state, (EAST, WEST), RNG)[0] == state


@pytest.mark.slow
def test_the_planner_finds_its_start_from_the_observation_and_beats_the_best_script():
    game, run = cp.make("foraging", food_count=2, map=".......\n" * 7), {"episodes": 25, "payoff_episodes": 200}
    planned = cp.evaluate(game, simulations=1000, preparation=0, **run)
    gains = np.subtract(planned.returns, cp.evaluate(game, method="best-response", **run).returns)
    assert planned.surprises_per_step == 0 and gains.mean() > 0


def test_walls_are_refused():
    with pytest.raises(cp.InputError, match="no walls"):
        cp.make("foraging", map="...\n.#.\n...")


def test_a_map_with_two_places_for_food_needs_no_other_setting():
    game, twin = (cp.make("foraging", map="+.o..\n..o.+", **count) for count in ({}, {"food_count": 2}))
    assert game.initial(np.random.default_rng(0)) == twin.initial(np.random.default_rng(0))
