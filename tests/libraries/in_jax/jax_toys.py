"""Small environments in JaxMARL's form, which compile in a moment and have answers that can be worked out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxmarl.environments.multi_agent_env import MultiAgentEnv
from jaxmarl.environments.spaces import Discrete


class State(NamedTuple):
    step: jax.Array
    prize: jax.Array
    partner: jax.Array  # The second agent's latest action, or -1.
    dice: jax.Array  # A key, under a name that does not say so.


class Doors(MultiAgentEnv):
    """A prize is behind one of three doors, and nobody sees which. The first agent earns 1 whenever it picks that door.

    Both see the step and the second agent's latest action. If the prize `moves`, the state's own key redraws it.
    """

    def __init__(self, max_steps=6, moves=False):
        super().__init__(2)
        self.max_steps, self.moves = max_steps, moves
        self.action_spaces = {agent: Discrete(3) for agent in self.agents}

    def reset(self, key):
        first, second = jax.random.split(key)
        state = State(jnp.int32(0), jax.random.randint(first, (), 0, 3), jnp.int32(-1), second)
        return self.get_obs(state), state

    def step_env(self, key, state, actions):
        reward = (actions["agent_0"] == state.prize).astype(jnp.float32)
        dice, draw = jax.random.split(state.dice)
        prize = jax.random.randint(draw, (), 0, 3) if self.moves else state.prize
        state = State(state.step + 1, prize, actions["agent_1"], dice)
        done = dict.fromkeys([*self.agents, "__all__"], state.step >= self.max_steps)
        return self.get_obs(state), state, {"agent_0": reward, "agent_1": -reward}, done, {}

    def get_obs(self, state):
        return dict.fromkeys(self.agents, jnp.stack([state.step, state.partner]))


def peek(accuracy, memory, observation, state, agent):
    """Pick the prize's door with this probability."""
    return jnp.log(jnp.where(jnp.arange(3) == state.prize, accuracy, (1 - accuracy) / 2)), memory


def cycle(stride, count, observation):
    """Go round the doors, by a count that only the memory holds. Its value is ten times that count."""
    return 3.0 * (jnp.arange(3) == count * stride % 3), count + 1, 10.0 * count
