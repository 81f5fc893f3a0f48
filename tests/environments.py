"""The environment of `stored/pettingzoo.pickle`, which names this module."""

from gymnasium import spaces
from gymnasium.utils import EzPickle
from pettingzoo import ParallelEnv


class Paying(ParallelEnv, EzPickle):
    """The action is the reward."""

    metadata, possible_agents, max_cycles = {}, ["earner"], 3

    def action_space(self, agent):
        return spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.agents = ["earner"]
        return {"earner": 0}, {"earner": {}}

    def step(self, actions):
        return tuple({"earner": result} for result in (0, float(actions["earner"]), False, False, {}))
