"""The speed of coplayer and of pomdp-py's POMCP, at equal depth and equal time. Run it on an idle machine."""

import argparse
import contextlib
import io
import random
import tempfile
import time
from pathlib import Path

import numpy as np
import pomdp_py
from pomdp_py.problems.tiger import tiger_problem as tiger

import coplayer as cp
from benchmarks.harness.printing import print_heading, print_row
from benchmarks.problems.peer_problems import RockSample, Tiger, model_file_text

DISCOUNT, PARTICLES = 0.95, 1000


class PlainGame(cp.Game):
    discount = DISCOUNT

    def __init__(self, problem):
        self.action_counts, self.starts = (problem.action_count,), problem.starts
        self.move, self.observe, self.reward = problem.move, problem.observe, problem.reward

    def initial(self, rng):
        return self.starts[int(rng.random() * len(self.starts))], (None,)

    def step(self, state, actions, rng):
        (action,) = actions
        after = self.move(state, action, rng.random)
        return after, (self.observe(after, action, rng.random),), (self.reward(state, action),), (False,)


class Ours:
    def __init__(self, game, problem, seconds):
        self.first_observation = game.initial(np.random.default_rng(0))[1][0]
        precision = DISCOUNT ** (problem.depth - 0.5)
        self.planner = cp.Planner(game, seconds=seconds, particles=PARTICLES, precision=precision, seed=0)

    def reset(self):
        self.planner.reset(self.first_observation)

    def plan(self):
        decision = self.planner.plan()
        return decision.action, decision.simulations

    def update(self, action, observation):
        self.planner.update(action, observation)


def interned(base, values):
    """One object for each value, compared by identity: the cheapest states that pomdp-py can be given."""
    methods = {"__hash__": object.__hash__, "__eq__": object.__eq__, "__deepcopy__": lambda self, _: self}
    kind, things = type(base.__name__, (base,), methods), {}
    for value in values:
        things[value] = kind()
        things[value].value = value
    return things


class Theirs:
    def __init__(self, problem, seconds):
        self.problem, self.seconds = problem, seconds
        self.states = states = interned(pomdp_py.State, problem.states)
        self.observations = observations = interned(pomdp_py.Observation, range(problem.observation_count))
        self.actions = actions = list(interned(pomdp_py.Action, range(problem.action_count)).values())
        move, observe, reward, uniform = problem.move, problem.observe, problem.reward, random.random

        class Transitions(pomdp_py.TransitionModel):
            def sample(self, state, action):
                return states[move(state.value, action.value, uniform)]

        class Observations(pomdp_py.ObservationModel):
            def sample(self, state, action):
                return observations[observe(state.value, action.value, uniform)]

        class Rewards(pomdp_py.RewardModel):
            def sample(self, state, action, next_state):
                return reward(state.value, action.value)

        class Rollouts(pomdp_py.RolloutPolicy):
            def rollout(self, state, history=None):
                return actions[int(uniform() * len(actions))]

            def get_all_actions(self, state=None, history=None):
                return actions

        self.models = Rollouts(), Transitions(), Observations(), Rewards()

    def reset(self):
        starts = [self.states[random.choice(self.problem.starts)] for _ in range(PARTICLES)]
        self.agent = pomdp_py.Agent(pomdp_py.Particles(starts), *self.models)
        self.planner = pomdp_py.POMCP(
            max_depth=self.problem.peer_depth,
            discount_factor=DISCOUNT,
            planning_time=self.seconds,
            exploration_const=self.problem.exploration,
            rollout_policy=self.models[0],
        )

    def plan(self):
        return self.actions.index(self.planner.plan(self.agent)), self.planner.last_num_sims

    def update(self, action, observation):
        step = self.actions[action], self.observations[observation]
        self.agent.update_history(*step)
        with contextlib.redirect_stdout(io.StringIO()):
            try:
                self.planner.update(self.agent, *step)
            except ValueError:  # Its tree never met this observation. It goes on from the belief that it has.
                self.agent.tree = None


class TheirTiger(Theirs):
    """The Tiger that ships with pomdp-py. Its classes are written as its guide teaches, and so are slower."""

    def __init__(self, problem, seconds):
        self.problem, self.seconds = problem, seconds
        self.states = [tiger.TigerState(name) for name in ("tiger-left", "tiger-right")]
        self.observations = [tiger.TigerObservation(name) for name in ("tiger-left", "tiger-right")]
        self.actions = [tiger.TigerAction(name) for name in ("listen", "open-left", "open-right")]
        self.models = tiger.PolicyModel(), tiger.TransitionModel(), tiger.ObservationModel(), tiger.RewardModel()


def simulations_a_second(player, problem, episodes):
    simulations, seconds = 0, 0.0
    for episode in range(episodes):
        world = random.Random(episode)
        state = world.choice(problem.starts)
        player.reset()
        for _ in range(problem.steps):
            started = time.perf_counter()
            action, count = player.plan()
            simulations, seconds = simulations + count, seconds + time.perf_counter() - started
            state = problem.move(state, action, world.random)
            player.update(action, problem.observe(state, action, world.random))
    return simulations / seconds


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--episodes", type=int, default=20)
    arguments.add_argument("--seconds", type=float, default=0.05)
    options = arguments.parse_args()
    random.seed(0)
    columns = "Problem", "Planner", "Simulations a second", "Ratio"
    print_heading(f"{options.episodes} episodes at {options.seconds} s a step", *columns)
    for problem in (Tiger, RockSample):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "problem.pomdp")
            path.write_text(model_file_text(problem, DISCOUNT))
            players = {
                "pomdp-py, tuned model": Theirs(problem, options.seconds),
                "coplayer, Python game": Ours(PlainGame(problem), problem, options.seconds),
                "coplayer, model file": Ours(cp.make(path), problem, options.seconds),
            }
        if problem is Tiger:
            players["pomdp-py, its own Tiger"] = TheirTiger(problem, options.seconds)
        speeds = {name: simulations_a_second(player, problem, options.episodes) for name, player in players.items()}
        for name, speed in speeds.items():
            print_row(problem.name, name, f"{speed:,.0f}", f"{speed / speeds['pomdp-py, tuned model']:.1f}")


if __name__ == "__main__":
    main()
