"""POSGGym and PettingZoo, against the real libraries."""

import pickle
import random
import threading
from pathlib import Path

import numpy as np
import paper
import posggym
import pytest
from gymnasium import spaces
from gymnasium.utils import EzPickle
from model.test_python_games import Rota
from pettingzoo import ParallelEnv
from pettingzoo.test import parallel_api_test, parallel_seed_test
from toys import RandomGame

import coplayer as cp
from coplayer.adapters.comparison import check_beside_library
from coplayer.adapters.posggym import PosggymGame


@pytest.mark.parametrize("env_id", sorted(posggym.registry))
def test_every_posggym_game_keeps_the_contract_and_plans_repeatably(env_id, monkeypatch):
    monkeypatch.setattr("coplayer.belief.effort._RARE_DRAWS", 1_000_000)  # Some first observations would use them all.
    assert len(posggym.registry) == 10
    cp.check_game(cp.make(f"posggym:{env_id}", max_steps=15), episodes=2)
    sizes = {"episodes": 1, "particles": 30} if env_id.startswith(("DrivingGen", "Level", "UAV")) else {"episodes": 2}
    first, second = (cp.evaluate(cp.make(f"posggym:{env_id}", max_steps=4), simulations=30, **sizes) for _ in range(2))
    assert (first.returns, first.search_depth) == (second.returns, second.search_depth)
    assert first.surprises_per_step == 0 or "Foraging" in env_id  # Hardly any first state fits its observation.


@pytest.mark.parametrize(("part", "words"), [(1, "the observations"), (2, "the rewards"), (3, "whether the episode")])
def test_a_posggym_game_that_differs_from_its_own_loop_is_named(part, words, monkeypatch):
    def faulty_step(*arguments):
        results = list(usual(*arguments))
        results[part] = [each + 1 for each in results[part]]
        return results

    usual = PosggymGame.step
    monkeypatch.setattr(PosggymGame, "step", faulty_step)
    with pytest.raises(cp.InputError, match=f"own loop in {words}"):
        check_beside_library(cp.make("posggym:RockPaperScissors-v0"), 1, np.random.default_rng(0))


def test_in_posggyms_rock_paper_scissors_the_planner_finds_and_beats_a_constant_type():
    game = cp.make("posggym:RockPaperScissors-v0", max_steps=6)
    others = cp.Population(game, {"rock": lambda seen: 0})
    assert cp.evaluate(game, others=others, episodes=2, simulations=300).mean_return >= 4


@pytest.mark.parametrize(
    "build", [*(lambda name=name: cp.make(name) for name in paper.GAMES), lambda: RandomGame(0), Rota]
)
def test_exported_games_pass_pettingzoos_own_tests(build):
    parallel_api_test(cp.to_pettingzoo(build()), num_cycles=200)
    parallel_seed_test(lambda: cp.to_pettingzoo(build()))
    env = cp.to_pettingzoo(build())
    assert all(env.observation_space(agent).contains(seen) for agent, seen in env.reset(seed=0)[0].items())


class Coin(ParallelEnv, EzPickle):
    """One agent calls a coin that is tossed after the call. Calling the edge is masked at odd steps."""

    metadata, possible_agents, max_cycles = {}, ["caller"], 4

    def __init__(self, source="generator"):
        EzPickle.__init__(self, source)
        self.source = source

    def action_space(self, agent):
        return spaces.Discrete(3, start=1)

    def reset(self, seed=None, options=None):
        self.agents, self.steps = ["caller"], 0
        self.nested = {
            "generator": np.random.default_rng(7),
            "legacy": np.random.RandomState(7),
            "python": random.Random(7),
        }
        return {"caller": 0}, {"caller": {}}

    def step(self, actions):
        assert actions["caller"] in ((1, 2) if self.steps % 2 else (1, 2, 3))
        toss = 1 + (self.nested.get(self.source, np.random).random() < 0.5)
        self.steps += 1
        info = {"action_mask": np.array([1, 1, 1 - self.steps % 2])}
        results = self.steps, float(actions["caller"] == toss), False, self.steps == 4, info
        return tuple({"caller": result} for result in results)


@pytest.mark.parametrize("source", ["generator", "legacy", "python", "global"])
def test_a_copied_environment_keeps_its_state_but_cannot_foresee_its_random_stream(source):
    env = Coin(source)
    game = cp.from_pettingzoo(env)
    cp.check_game(game, episodes=2)
    planner = cp.Planner(game, simulations=600, seed=0, exploration=20)
    planner.reset(0)
    for step in (1, 2, 3):
        planner.update(0, step)
    # With the stream copied, one call would always win. 300 visits each give a standard error of 0.03.
    assert planner.plan().values == pytest.approx([0.5, 0.5, 0], abs=0.1)
    assert not hasattr(env, "steps")


def test_a_game_survives_the_round_trip_through_pettingzoo():
    game = cp.from_pettingzoo(cp.to_pettingzoo(Rota()), max_steps=6)
    assert cp.evaluate(game, episodes=1, simulations=150).mean_return == -8


def test_an_environment_that_cannot_be_copied_or_has_unbounded_actions_is_refused():
    locked, continuous = Coin(), Coin()
    locked.lock, continuous.action_space = threading.Lock(), lambda agent: spaces.Box(0, float("inf"))
    for env, message in ((locked, "cannot be copied"), (continuous, "finite bounds"), (3, "parallel")):
        with pytest.raises(cp.InputError, match=message):
            cp.from_pettingzoo(env)


def test_posggyms_broadcast_channel_is_symmetric_only_if_its_nodes_are_alike():
    name = "posggym:MultiAccessBroadcastChannel-v0"
    assert not cp.make(name).symmetric and cp.make(name, fill_probs=(0.5, 0.5)).symmetric


def test_an_exported_observation_of_one_field_lies_in_its_space():
    class Single(RandomGame):
        observation_sizes = (2,)

        def initial(self, rng):
            return 0, [(1,), (0,)]

    env = cp.to_pettingzoo(Single(0))
    assert all(env.observation_space(agent).contains(seen) for agent, seen in env.reset(seed=0)[0].items())


def test_an_environment_whose_rules_read_a_pygame_surface_is_refused_by_name():
    class Painted(Coin):
        def step(self, actions):
            assert self.screen.width
            return super().step(actions)

    env = Painted()
    env.screen = type("Surface", (), {"__module__": "pygame.surface", "width": 3})()
    with pytest.raises(cp.InputError, match="pygame surfaces"):
        cp.from_pettingzoo(env)


def test_the_real_environment_can_be_given_as_the_state():
    class Safe(Coin):
        def reset(self, seed=None, options=None):
            self.agents, self.code = ["caller"], seed
            return {"caller": 0}, {"caller": {}}

        def step(self, actions):
            return tuple(
                {"caller": each} for each in (0, float(actions["caller"] == self.code % 3 + 1), True, False, {})
            )

    env = Safe()
    planner = cp.Planner(cp.from_pettingzoo(env), simulations=20, particles=50, seed=0)
    for code in (3, 4, 5):
        env.reset(seed=code)
        planner.reset(0, state=env)
        assert planner.plan().values == tuple(np.eye(3)[code % 3]) and planner.belief.surprises == 0
    with pytest.raises(cp.InputError, match="must be the real Safe"):
        planner.reset(0, state=4)


def test_a_game_that_the_first_release_pickled_still_plays():
    game = pickle.loads((Path(__file__).parents[1] / "stored/pettingzoo.pickle").read_bytes())
    assert cp.evaluate(game, episodes=1, simulations=20, particles=20).returns == (3,)
