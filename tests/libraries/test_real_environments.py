"""Other libraries' own environments, in their own loops. Budgets are counted, so the seed fixes each result."""

import gymnasium
import numpy as np
import pytest
from mpe2 import simple_spread_v4
from pettingzoo.classic import connect_four_v3, texas_holdem_v4

import coplayer as cp
from benchmarks.problems.environment_types import coverers, foragers
from benchmarks.returns.libraries import Player, connect_four, forage, spread

BUDGET = {"simulations": 150, "particles": 100, "payoff_episodes": 5}


@pytest.mark.parametrize("name", ["foraging", "spread"])
def test_beside_scripted_partners_it_is_never_surprised_and_beats_each_of_them(name):
    if name == "foraging":
        env = gymnasium.make("lbforaging:Foraging-8x8-2p-2f-coop-v3", disable_env_checker=True)
        game, types, play = cp.from_gymnasium(env), foragers(), forage
    else:
        env = simple_spread_v4.parallel_env(N=2)
        game, types, play = cp.from_pettingzoo(env), coverers(2), spread
    player, episodes = Player(game, types, 0, BUDGET), list(enumerate([*types.values()] * 3))[:5]
    total = sum(play(env, seed, player.episode(seed), partner) for seed, partner in episodes)
    fixed = [sum(play(env, seed, own, partner) for seed, partner in episodes) for own in types.values()]
    assert player.surprises == 0 and total > max(fixed)


def test_it_beats_a_random_player_at_connect_four():
    env = connect_four_v3.env()
    players = [Player(cp.from_pettingzoo(env), None, seat, BUDGET) for seat in (0, 1)]
    returns = [connect_four(env, seed, players[seed % 2].episode(seed), seed % 2) for seed in range(16)]
    assert returns.count(1) >= 13  # A random player would do that once in a hundred times.


def test_a_hand_of_holdem_is_found_and_the_opponents_is_left_open():
    env = texas_holdem_v4.env()
    env.reset(seed=3)
    seat = env.possible_agents.index(env.agent_selection)
    planner = cp.Planner(cp.from_pettingzoo(env), None, seat, seed=0, **BUDGET)
    planner.reset(env.last()[0])
    hands = set()
    for _, state in planner.belief.state_probabilities():
        players = state.situations.copy_of(state).unwrapped.env.game.players
        assert np.array_equal(state.view.observations[seat]["observation"], env.last()[0]["observation"])
        hands.add(tuple(card.get_index() for card in players[1 - seat].hand))
    assert len(hands) > 20 and planner.belief.surprises == 0


def test_the_warehouse_keeps_the_contract():
    cp.check_game(cp.make("gymnasium:rware:rware-tiny-2ag-v2", max_steps=10), episodes=2)


def test_a_box2d_world_is_refused_by_its_name():
    with pytest.raises(cp.InputError, match=r"LunarLander cannot be copied because of .*\.world"):
        cp.make("gymnasium:LunarLander-v3")
