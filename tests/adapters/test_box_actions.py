"""Environments with a Box of actions, with noisy observations, or with options for `reset`."""

import pickle

import gymnasium
import numpy as np
import posggym
import pytest
from gymnasium import spaces
from pettingzoo import ParallelEnv
from pettingzoo.utils import parallel_to_aec

import coplayer as cp


class Aim(gymnasium.Env):
    """Pays the nearness of the action to a target, which the options may move."""

    observation_space = spaces.Discrete(1)

    def __init__(self, space):
        self.action_space = space

    def reset(self, seed=None, options=None):
        self.target = (options or {}).pop("target", 0.0)
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return 0, -float(np.abs(action - self.target).max()), True, False, {}


def test_an_action_has_the_shape_and_type_of_its_box_and_reset_gets_the_options():
    env, target = Aim(spaces.Box(np.float32([[0], [10]]), np.float32([[1], [20]]))), np.array([[0.9], [12.0]])
    game = pickle.loads(pickle.dumps(cp.from_gymnasium(env, max_steps=1, reset_options={"target": target})))
    cp.check_game(game, episodes=2)
    planner = cp.Planner(game, simulations=2000, seed=0)
    planner.reset(0)
    action = planner.plan().action
    assert game.env_action(action) == pytest.approx(target, abs=0.3)
    assert game.action_number(game.env_action(action)) == pytest.approx(action)
    with pytest.raises(cp.InputError, match="lies outside"):
        game.env_action([2, 12])


def test_a_box_of_integers_is_numbered():
    game = cp.from_gymnasium(Aim(spaces.Box(-1, 1, (2,), np.int8)), reset_options={"target": np.array([1, -1])})
    assert game.action_counts == (9,) and cp.evaluate(game, episodes=1, simulations=30).returns == (0,)


def test_it_swings_the_pendulum_up_from_its_observations():
    env = gymnasium.make("Pendulum-v1")
    game = cp.from_gymnasium(env)
    planner = cp.Planner(game, simulations=12, seed=0)
    observation, _ = env.reset(seed=4)
    assert observation[0] < -0.9  # It hangs down.
    planner.reset(observation)
    for _ in range(150):  # By then, an error of rounding in the start has grown past 1.
        action = planner.plan().action
        observation = env.step(game.env_action(action))[0]
        planner.update(action, observation)
    assert observation[0] > 0.95 and abs(observation[2]) < 1.5


class Drift(gymnasium.Env):
    """A random walk that is read through unit noise."""

    action_space, observation_space = spaces.Discrete(1), spaces.Box(-np.inf, np.inf, ())

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0.0
        return self.step(0)[0], {}

    def step(self, action):
        self.place += self.np_random.normal()
        return self.np_random.normal(self.place), 0.0, False, False, {}


def test_with_a_likelihood_the_belief_in_an_environment_is_the_kalman_filters():
    def log_likelihood(env, agent, reading):
        return -((reading - env.place) ** 2 + np.log(2 * np.pi)) / 2

    with pytest.raises(cp.InputError, match="from_gymnasium and from_pettingzoo take"):
        cp.check_game(cp.from_gymnasium(Drift(), max_steps=5))
    game = cp.from_gymnasium(Drift(), max_steps=5, observation_log_likelihood=log_likelihood)
    cp.check_game(game, episodes=2)
    tracker, mean, variance, evidence = cp.Tracker(game, particles=1000, simulations=1, seed=0), 0.0, 0.0, 0.0
    for step, reading in enumerate([1.0, 2.5, 2.0]):
        tracker.update(0, reading) if step else tracker.reset(reading)
        variance += 1
        evidence -= ((reading - mean) ** 2 / (variance + 1) + np.log(2 * np.pi * (variance + 1))) / 2
        mean, variance = mean + variance / (variance + 1) * (reading - mean), variance / (variance + 1)
    assert tracker.belief.log_likelihood == pytest.approx(evidence, abs=0.2)  # Each step's error is about 0.03.


class Follow(ParallelEnv):
    """The first agent sees the second's last action, and is paid for matching the next."""

    metadata, possible_agents, render_mode = {"name": "follow"}, ["first", "second"], None

    def action_space(self, agent):
        return spaces.Box(-1, 1, (1 if agent == "first" else 2,))

    def reset(self, seed=None, options=None):
        self.agents = list(self.possible_agents)
        return dict.fromkeys(self.agents, 0.0), {agent: {} for agent in self.agents}

    def step(self, actions):
        (own,), (other, _) = actions["first"], actions["second"]
        flags, infos = dict.fromkeys(self.agents, False), {agent: {} for agent in self.agents}
        return (
            dict.fromkeys(self.agents, float(other)),
            dict.fromkeys(self.agents, -abs(own - other)),
            flags,
            flags,
            infos,
        )


def strictly_in_turns():
    env = parallel_to_aec(Follow())
    env.metadata = env.env.metadata = {"is_parallelizable": False}
    return env


@pytest.mark.parametrize("form", [lambda env: env, parallel_to_aec], ids=["parallel", "AEC"])
def test_in_pettingzoo_it_tells_continuous_types_apart_and_answers_the_true_one(form):
    game = cp.from_pettingzoo(form(Follow()), max_steps=3)
    types = {"low": lambda seen: [-0.5, 0], "high": lambda seen: [0.75, 0]}
    planner = cp.Planner(game, cp.Population(game, types, agents=dict.fromkeys(types, (1,))), simulations=500, seed=0)
    planner.reset(0.0)
    planner.update([0.0], 0.75)
    assert planner.belief.type_probabilities()["high"] == pytest.approx(1)
    assert planner.plan().action == pytest.approx((0.75,), abs=0.15)


class Push(posggym.model.POSGModel):
    possible_agents, is_symmetric, reward_ranges = ("0", "1"), True, dict.fromkeys("01", (-2, 2))
    action_spaces = dict.fromkeys("01", spaces.Box(-1, 1, (1,)))
    observation_spaces = dict.fromkeys("01", spaces.Discrete(1))
    rng = np.random.default_rng(0)

    def get_agents(self, state):
        return list(self.possible_agents)

    def sample_initial_state(self):
        return 0

    def sample_initial_obs(self, state):
        return dict.fromkeys("01", 0)

    def step(self, state, actions):
        assert all(self.action_spaces[agent].contains(action) for agent, action in actions.items())
        rewards, flags = {agent: -abs(float(actions[agent][0]) - 0.4) for agent in "01"}, dict.fromkeys("01", False)
        return posggym.model.JointTimestep(0, self.sample_initial_obs(0), rewards, flags, flags, False, {})


def test_in_posggym_it_plans_with_a_box(monkeypatch):
    spec = posggym.envs.registration.EnvSpec("Push-v0", lambda: posggym.DefaultEnv(Push()), max_episode_steps=1)
    monkeypatch.setitem(posggym.registry, spec.id, spec)
    game = cp.make("posggym:Push-v0")
    cp.check_game(game, episodes=2)
    assert cp.evaluate(game, episodes=1, simulations=300).mean_return > -0.05


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cp.from_pettingzoo(strictly_in_turns()), "is_parallelizable"),
        (lambda: cp.from_gymnasium(Aim(spaces.Tuple([spaces.Box(0, 1), spaces.Discrete(2)]))), "others are not"),
        (lambda: cp.from_gymnasium(Aim(spaces.Box(0, 2**62, (2,), np.int64))), "too many"),
        (lambda: cp.from_gymnasium(Drift(), reset_options=3), "must be a dict"),
        (lambda: cp.from_gymnasium(Drift(), observation_log_likelihood=3), "must be a function"),
    ],
)
def test_what_cannot_be_planned_in_is_refused_with_the_remedy(attempt, message):
    with pytest.raises(cp.InputError, match=message):
        attempt()
