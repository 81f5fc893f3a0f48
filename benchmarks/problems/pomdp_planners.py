"""Light Dark and RockSample as models for POMDPPlanners, and its planners as agents for coplayer's games."""

import math
import random

import numpy as np
from POMDPPlanners.core.belief import WeightedParticleBelief
from POMDPPlanners.core.distributions import DiscreteDistribution
from POMDPPlanners.core.environment import DiscreteActionsEnvironment, SpaceInfo, SpaceType
from POMDPPlanners.environments.rock_sample_pomdp import RockSamplePOMDP
from POMDPPlanners.planners import PFT_DPW, POMCP, POMCPOW
from POMDPPlanners.utils.action_samplers import DiscreteActionSampler
from POMDPPlanners.utils.belief_factory import create_environment_belief

from benchmarks.returns.light_dark import MOVES, STOP
from examples import rock_sample

PLANNERS = {"POMCP": POMCP, "POMCPOW": POMCPOW, "PFT-DPW": PFT_DPW}
_PARTICLES = 500
_STOPPED = 1000  # Light Dark's last state.


class LightDarkModel(DiscreteActionsEnvironment):
    """The package's own Light-Dark is another problem, in two dimensions. This one updates beliefs in NumPy."""

    def __init__(self, game):
        super().__init__(game.discount, "LightDark", SpaceInfo(SpaceType.DISCRETE, SpaceType.CONTINUOUS))
        self.game = game

    def get_actions(self):
        return list(range(STOP + 1))

    def initial_state_dist(self):
        places = list(range(-self.game.furthest_start, self.game.furthest_start + 1))
        return DiscreteDistribution(places, np.full(len(places), 1 / len(places)))

    def initial_observation_dist(self):
        return DiscreteDistribution([0.0], np.ones(1))

    def is_terminal(self, state):
        return state == _STOPPED

    def sample_next_state(self, state, action, n_samples=1):
        return _STOPPED if action == STOP else min(60, max(-60, state + MOVES[action]))

    def sample_next_state_batch(self, states, action):
        return np.full(len(states), _STOPPED) if action == STOP else np.clip(states + MOVES[action], -60, 60)

    def sample_observation(self, next_state, action, n_samples=1):
        return random.gauss(next_state, self.game.deviation(next_state))

    def observation_log_probability_single(self, next_state, action, observation):
        deviation = self.game.deviation(next_state)
        return -(((observation - next_state) / deviation) ** 2) / 2 - math.log(deviation)

    def observation_log_probability(self, next_state, action, observations):
        return np.array([self.observation_log_probability_single(next_state, action, each) for each in observations])

    def observation_log_probability_per_state(self, next_states, action, observation):
        return self.game.observation_log_likelihood(next_states, [action], 0, observation)

    def transition_log_probability(self, state, action, next_states):
        return np.where(np.equal(next_states, self.sample_next_state(state, action)), 0.0, -np.inf)

    def reward(self, state, action, next_state=None):
        if action != STOP:
            return -1.0
        return 100.0 if state == 0 else -100.0

    def reward_batch(self, states, action, next_states=None):
        return np.where(states == 0, 100.0, -100.0) if action == STOP else np.full(len(states), -1.0)

    def is_equal_observation(self, first, second):
        return first == second

    def hash_action(self, action):
        return action


class LightDark:
    def __init__(self, game):
        self.model = LightDarkModel(game)
        self.game_actions = self.model.get_actions()

    def first_belief(self):
        places = np.array(self.model.initial_state_dist().sample(_PARTICLES))
        return WeightedParticleBelief(places, np.full(_PARTICLES, -math.log(_PARTICLES)), resampling=True)

    def observation(self, reading):
        return reading


class RockSample:
    """The package's own model, which is in C++, with the game's layout. Its rows are the game's y."""

    def __init__(self, game):
        self.model = RockSamplePOMDP(
            map_size=(game.size, game.size),
            rock_positions=[(y, x) for x, y in game.places],
            init_pos=(game.size // 2, 0),
            sensor_efficiency=rock_sample.HALF_EFFICIENCY_DISTANCE,
            discount_factor=game.discount,
        )
        moves = rock_sample.SOUTH, rock_sample.EAST, rock_sample.NORTH, rock_sample.WEST
        self.game_actions = [rock_sample.SAMPLE, *moves, *range(rock_sample.FIRST_CHECK, game.action_counts[0])]

    def first_belief(self):
        return create_environment_belief(self.model, n_particles=_PARTICLES)

    def observation(self, reading):
        return {rock_sample.NOTHING: "none", rock_sample.GOOD: "good", rock_sample.BAD: "bad"}[reading]


class Agent:
    """One of its planners, with its particle filter. The filter's time is not counted."""

    def __init__(self, problem, name, seconds, settings):
        self._problem, model = problem, problem.model
        if name != "POMCP":  # With these, every action is soon in the tree.
            actions = model.get_actions()
            settings = settings | {"action_sampler": DiscreteActionSampler(actions), "k_a": len(actions) - 0.5}
            settings |= {"alpha_a": 0.0}
        self._planner = PLANNERS[name](model, model.discount_factor, name=name, time_out_in_seconds=seconds, **settings)

    def reset(self, observation):
        self._belief = self._problem.first_belief()

    def plan(self):
        (action,), _ = self._planner.action(self._belief)
        return self._problem.game_actions[action]

    def update(self, action, observation):
        problem = self._problem
        action, observation = problem.game_actions.index(action), problem.observation(observation)
        self._belief = self._belief.update(action=action, observation=observation, pomdp=problem.model)
