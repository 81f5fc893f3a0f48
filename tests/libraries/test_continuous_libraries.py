"""Continuous actions in other libraries' own environments and trained agents, and driving in highway-env."""

import gymnasium
import numpy as np
import pytest
from highway import ROADS, drive, make_planner
from mpe2 import simple_spread_v4
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import coplayer as cp
from coplayer.contracts.inspection.policy_traits import for_game


def test_in_a_particle_game_with_continuous_actions_it_finds_the_partners_type():
    env = simple_spread_v4.parallel_env(N=2, continuous_actions=True)
    game = cp.from_pettingzoo(env)
    types = {"left": lambda seen: [0, 0.5, 0, 0, 0], "up": lambda seen: [0, 0, 0, 0, 0.5]}
    planner = cp.Planner(game, cp.Population(game, types), simulations=10, particles=50, payoff_episodes=2, seed=0)
    planner.reset(env.reset(seed=0)[0]["agent_0"])
    for _ in range(3):
        action = planner.plan().action
        seen = env.step({"agent_0": game.env_action(action), "agent_1": game.env_action(types["up"](0), 1)})[0]
        planner.update(action, seen["agent_0"])
    assert planner.belief.type_probabilities()["up"] == pytest.approx(1)


def test_with_continuous_actions_a_step_is_a_cycle_of_the_aec_loop():
    env = simple_spread_v4.env(N=2, continuous_actions=True, max_cycles=3)
    game = cp.from_pettingzoo(env)
    types = {"left": lambda seen: [0, 0.5, 0, 0, 0], "up": lambda seen: [0, 0, 0, 0, 0.5]}
    planner = cp.Planner(game, cp.Population(game, types), simulations=10, particles=50, payoff_episodes=2, seed=0)
    env.reset(seed=0)
    planner.reset(env.last()[0])
    for _ in range(2):
        action = planner.plan().action
        env.step(game.env_action(action))
        env.step(game.env_action(types["up"](0), 1))
        planner.update(action, env.last()[0])
    assert game.max_steps == 3 and planner.belief.type_probabilities()["up"] == pytest.approx(1)


@pytest.mark.parametrize("algorithm", [SAC, TD3, PPO, RecurrentPPO])
def test_a_model_with_continuous_actions_acts_as_its_predict_does(algorithm):
    env = VecNormalize(DummyVecEnv([lambda: gymnasium.make("Pendulum-v1")]))
    env.obs_rms.mean += 0.5
    model = algorithm("MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy", env, seed=0)
    game, rng = cp.make("gymnasium:Pendulum-v1", max_steps=4), np.random.default_rng(0)
    greedy, drawing = (for_game(cp.TorchPolicy(model, greedy=each), game) for each in (True, False))
    memory = state = None
    for seen in rng.normal(size=(3, 3)).astype(np.float32):
        memory = greedy.advance(memory, None, seen) if memory else greedy.start(seen)
        action, state = model.predict(env.normalize_obs(seen), state, deterministic=True)
        assert greedy.act(memory, rng) == pytest.approx(action, abs=1e-5)
    ours = [drawing.act(drawing.start(seen), rng)[0] for _ in range(300)]
    theirs = [model.predict(env.normalize_obs(seen))[0][0] for _ in range(300)]
    assert (np.mean(ours), np.std(ours)) == pytest.approx((np.mean(theirs), np.std(theirs)), abs=0.3)  # 3 errors.
    assert cp.evaluate(game, search_policy=model, episodes=1, simulations=5).mean_return < 0


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.parametrize(("name", "seed"), [("merge-v0", 0), ("highway-fast-v0", 1)])
def test_in_highway_env_it_does_not_crash_and_earns_more_than_every_constant_action(name, seed):
    env = gymnasium.make(f"highway_env:{name}")
    _, rewards, crashes = zip(*drive(env, make_planner(ROADS[name], simulations=500), ROADS[name], seed), strict=True)
    assert not crashes[-1]
    for action in range(5):
        env.reset(seed=seed)
        total, endings = 0.0, [False]
        while not any(endings):
            _, reward, *endings, _ = env.step(action)
            total += reward
        assert sum(rewards) > total
