"""Games and agents for the tests of trained models."""

import numpy as np
import torch
from torch import nn
from torch.distributions import Categorical

import coplayer as cp


class Showing(cp.Game):
    """Shows both agents the given observations in turn. Agent 0 earns 1 for doing as agent 1 does."""

    def __init__(self, observations, action_count=3, sizes=None):
        self.shown = observations
        self.action_counts = action_count, action_count
        self.observation_sizes = sizes
        self.max_steps = len(observations) - 1

    def initial(self, rng):
        return 0, [self.shown[0]] * 2

    def step(self, state, actions, rng):
        return state + 1, [self.shown[state + 1]] * 2, [float(actions[0] == actions[1]), 0.0], [False] * 2


class Stepped(cp.TorchPolicy):
    """A subclass is never compiled."""


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def admitted(model, observations, action_count=3, sizes=None):
    return cp.Population(Showing(observations, action_count, sizes), {"it": model}).policies["it"]


def memories(policy, observations):
    found = [policy.start(observations[0])]
    for observation in observations[1:]:
        found.append(policy.advance(found[-1], 0, observation))
    return found


def probabilities(policy, observations):
    return np.array([policy.probabilities(memory) for memory in memories(policy, observations)])


def values(policy, observations):
    return np.array([policy.value(memory) for memory in memories(policy, observations)])


def array(tensor):
    return tensor.detach().numpy()


class Agent(nn.Module):
    """With the methods of an agent in CleanRL."""

    def __init__(self, network=None, width=4):
        super().__init__()
        self.network = network or nn.Identity()
        self.actor = nn.Sequential(nn.Linear(width, 8), nn.Tanh(), nn.Linear(8, 3))
        self.critic = nn.Sequential(nn.Linear(width, 8), nn.Tanh(), nn.Linear(8, 1))

    def get_value(self, x):
        return self.critic(self.network(x / 2))

    def get_action_and_value(self, x, action=None):
        choice = Categorical(logits=self.actor(self.network(x / 2)))
        action = choice.sample() if action is None else action
        return action, choice.log_prob(action), choice.entropy(), self.get_value(x)


class LstmAgent(Agent):
    def __init__(self):
        super().__init__(nn.Linear(4, 6), width=5)
        self.lstm = nn.LSTM(6, 5)

    def get_action_and_value(self, x, lstm_state, done, action=None):
        rows = lstm_state[0].shape[1]
        steps, outputs = self.network(x).reshape(-1, rows, 6), []
        for step, ended in zip(steps, done.reshape(-1, rows), strict=True):
            output, lstm_state = self.lstm(step[None], tuple((1 - ended).view(1, -1, 1) * part for part in lstm_state))
            outputs.append(output[0])
        hidden = torch.cat(outputs)
        choice = Categorical(logits=self.actor(hidden))
        action = choice.sample() if action is None else action
        return action, choice.log_prob(action), choice.entropy(), self.critic(hidden), lstm_state


def by_log_probabilities(agent, inputs, *arguments):
    """Through the agent's own method, as its training does."""
    results = [agent.get_action_and_value(inputs, *arguments, torch.full((len(inputs),), each)) for each in range(3)]
    return torch.stack([result[1] for result in results], 1).exp(), results[0][3][:, 0]
