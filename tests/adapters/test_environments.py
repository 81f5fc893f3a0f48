"""PettingZoo's two kinds of environment and Gymnasium's, in small ones whose answers are known."""

import itertools
import json
import pickle
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils import wrappers

import coplayer as cp


class Nim(AECEnv):
    """Take one to three sticks. Whoever takes the last wins, so the best move leaves a multiple of four."""

    metadata, possible_agents = {"name": "nim"}, ["first", "second"]

    def __init__(self, sticks):
        self.start = sticks

    def action_space(self, agent):
        return spaces.Discrete(3, start=1)

    def observe(self, agent):
        return {"sticks": self.sticks, "action_mask": (np.arange(3) < self.sticks).astype(np.int8)}

    def reset(self, seed=None, options=None):
        self.agents, self.agent_selection, self.sticks = list(self.possible_agents), "first", self.start
        self.rewards, self._cumulative_rewards = (dict.fromkeys(self.agents, 0) for _ in "12")
        self.terminations, self.truncations = (dict.fromkeys(self.agents, False) for _ in "12")
        self.infos = {agent: {} for agent in self.agents}

    def step(self, action):
        mover = self.agent_selection
        if self.terminations[mover]:
            return self._was_dead_step(action)
        assert 1 <= action <= self.sticks
        self.sticks -= action
        self.agent_selection = "second" if mover == "first" else "first"
        if not self.sticks:
            self.rewards = {mover: 1, self.agent_selection: -1}
            self.terminations = dict.fromkeys(self.agents, True)
        self._accumulate_rewards()


@pytest.mark.parametrize(("seat", "sticks"), [(0, 7), (0, 9), (1, 8)])
def test_in_its_own_loop_it_beats_a_perfect_player_from_a_won_position(seat, sticks):
    def perfect(seen):
        return max(seen["sticks"] % 4 - 1, 0)

    env = wrappers.OrderEnforcingWrapper(wrappers.AssertOutOfBoundsWrapper(Nim(sticks)))
    game = cp.from_pettingzoo(env)
    cp.check_game(game, episodes=2)
    planner = cp.Planner(game, cp.Population(game, {"perfect": perfect}), seat, simulations=200, seed=0)
    env.reset()
    action, total = None, 0
    for agent in env.agent_iter():
        seen, reward, is_over, _, _ = env.last()
        if agent != env.possible_agents[seat]:
            env.step(None if is_over else game.env_action(perfect(seen)))
            continue
        total += reward
        planner.reset(seen) if action is None else planner.update(action, seen, done=is_over, reward=reward)
        env.step(None if is_over else game.env_action(action := planner.plan().action))
    assert total == 1 and planner.belief.surprises == 0


class Shifts(ParallelEnv):
    """The helper joins after one step and leaves after three. The worker earns 1 for matching it."""

    metadata, possible_agents, max_cycles = {}, ["worker", "helper"], 4

    def action_space(self, agent):
        return spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.agents, self.time = ["worker"], 0
        return {"worker": (0, None)}, {}

    def step(self, actions):
        assert list(actions) == self.agents
        self.time += 1
        self.agents = ["worker"] * (self.time < 4) + ["helper"] * (self.time < 3)
        seen = dict.fromkeys({*actions, *self.agents}, (self.time, actions.get("helper")))
        over = {agent: agent not in self.agents for agent in seen}
        return seen, {"worker": float(actions["worker"] == actions.get("helper"))}, over, {}, {}


def test_an_agent_that_joins_and_leaves_is_asked_only_meanwhile_and_is_recognised():
    game = cp.from_pettingzoo(Shifts())
    types = cp.Population(game, {"still": lambda seen: 0 * seen[0], "busy": lambda seen: int(seen[0] in (1, 2))})
    planner = cp.Planner(game, types, simulations=50, seed=0)
    planner.reset((0, None))
    planner.update(0, (1, None))
    assert planner.belief.type_probabilities() == pytest.approx({"still": 0.5, "busy": 0.5})
    planner.update(0, (2, 1))
    assert planner.belief.type_probabilities()["busy"] == 1 and planner.plan().action == 1


class Dial(gymnasium.Env):
    """One action pays."""

    observation_space = spaces.Discrete(1)

    def __init__(self, space, wanted):
        self.action_space, self.wanted = space, wanted

    def reset(self, seed=None, options=None):
        return 0, {}

    def step(self, action):
        assert self.action_space.contains(action)
        return 0, float(np.array_equal(action, self.wanted)), True, False, {}


class ParallelDial(ParallelEnv):
    metadata, possible_agents = {}, ["turner"]

    def __init__(self, space, wanted):
        self.dial = Dial(space, wanted)

    def action_space(self, agent):
        return self.dial.action_space

    def reset(self, seed=None, options=None):
        self.agents = ["turner"]
        return {"turner": 0}, {}

    def step(self, actions):
        self.agents = []
        return tuple({"turner": part} for part in self.dial.step(actions["turner"]))


@pytest.mark.parametrize("adapt", [(cp.from_gymnasium, Dial), (cp.from_pettingzoo, ParallelDial)])
@pytest.mark.parametrize(
    ("space", "wanted"),
    [
        (spaces.Discrete(5, start=-2), -1),
        (spaces.MultiDiscrete([2, 3], start=[5, -1]), [6, 0]),
        (spaces.MultiDiscrete([[2, 2], [1, 3]]), [[1, 0], [0, 2]]),
        (spaces.MultiBinary(3), [1, 0, 1]),
    ],
)
def test_every_kind_of_discrete_action_is_found_and_given_in_the_librarys_form(adapt, space, wanted):
    game = adapt[0](adapt[1](space, wanted))
    planner = cp.Planner(game, simulations=100, seed=0)
    planner.reset(0)
    assert np.array_equal(game.env_action(planner.plan().action), wanted)
    numbers = range(game.action_counts[0])
    assert [game.action_number(game.env_action(number)) for number in numbers] == list(numbers)


def test_a_mask_for_each_part_allows_their_combinations():
    env = Dial(spaces.MultiDiscrete([2, 3]), [0, 0])
    env.action_masks = lambda: np.array([0, 1, 1, 0, 1], bool)  # As sb3-contrib has it.
    game = cp.from_gymnasium(env)
    state, _ = game.initial(np.random.default_rng(0))
    assert [game.env_action(action).tolist() for action in game.legal_actions(state, 0)] == [[1, 0], [1, 2]]


def test_a_tuple_of_actions_is_a_team_whose_members_see_and_earn_their_own():
    class Pair(Dial):
        observation_space = spaces.Tuple([spaces.Discrete(3)] * 2)

        def reset(self, seed=None, options=None):
            return (0, 1), {}

        def step(self, action):
            return action[::-1], [float(action[0] == action[1]), 5.0], False, False, {}

    game = cp.from_gymnasium(Pair(spaces.Tuple([spaces.Discrete(3)] * 2), None), max_steps=4)
    partners = cp.Population(game, {"low": lambda seen: 0, "high": lambda seen: 2})
    result = cp.evaluate(game, partners, episodes=4, simulations=100)
    assert set(result.returns) <= {3, 4} and result.surprises_per_step == 0


def test_frozen_lakes_steps_have_the_chances_in_its_own_table():
    env, rng = gymnasium.make("FrozenLake-v1"), np.random.default_rng(0)
    game = cp.from_gymnasium(env)
    start, _ = game.initial(rng)
    for action in range(4):
        exact = np.zeros(16)
        for chance, cell, _, _ in env.unwrapped.P[0][action]:
            exact[cell] += chance
        cells = [game.step(start, [action], rng)[1][0] for _ in range(400)]
        assert np.bincount(cells, minlength=16) / 400 == pytest.approx(exact, abs=0.095)  # Four standard errors.
    assert game.max_steps == 100


def test_a_state_stays_what_it_was_whatever_is_stepped_in_between():
    game, rng = cp.make("gymnasium:FrozenLake-v1", map_name="8x8"), np.random.default_rng(0)
    walks = [game.initial(rng)[0]]
    for _ in range(200):  # More states than there are live copies, so that most are made again.
        state, _, _, (is_over,) = game.step(walks[rng.integers(len(walks))], [rng.integers(4)], rng)
        walks += [] if is_over else [state]
    for state in [*walks, *pickle.loads(pickle.dumps(walks))]:
        assert state.situations.copy_of(state).unwrapped.s == state.view.observations[0]


def test_a_wrapper_that_changes_rewards_is_simulated_too():
    env = gymnasium.wrappers.TransformReward(Dial(spaces.Discrete(2), 1), lambda reward: -reward)
    assert cp.evaluate(cp.from_gymnasium(env), episodes=1, simulations=10).returns == (0,)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: cp.from_gymnasium(Dial(spaces.Text(3), None)), "MultiBinary or Box actions"),
        (lambda: cp.make("gymnasium:Nowhere-v0"), "cannot make 'Nowhere-v0'"),
        (lambda: cp.from_gymnasium("CartPole-v1"), r"gymnasium\.make"),
        (lambda: cp.from_gymnasium(Dial(spaces.MultiBinary(30), None)), "too many to search"),
        (lambda: cp.from_gymnasium(Dial(spaces.MultiBinary(2), None)).action_number([0, 2]), "not one of the actions"),
        (lambda: cp.from_pettingzoo(type("Open", (ParallelEnv,), {})()), "no possible_agents"),
    ],
)
def test_what_cannot_be_planned_in_is_refused_with_the_remedy(attempt, message):
    with pytest.raises(cp.InputError, match=message):
        attempt()


@pytest.mark.slow
def test_a_gymnasium_environment_is_a_game_on_the_command_line():
    options = {"--episodes": "2", "--simulations": "20", "--max-steps": "3"}
    name = max(name for name in gymnasium.registry if name.startswith("CliffWalking-"))
    command = [sys.executable, "-m", "coplayer", "evaluate", f"gymnasium:{name}", "--json"]
    done = subprocess.run([*command, *itertools.chain(*options.items())], capture_output=True, text=True, check=True)
    assert json.loads(done.stdout)["mean_return"] == -3  # It never steps off the cliff, which costs 100.
