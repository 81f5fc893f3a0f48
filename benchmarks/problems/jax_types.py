"""Types for JaxMARL's Overcooked and for Jumanji's level-based foraging."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np

import coplayer as cp

MOVES = np.array([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])  # Jumanji's. The sixth action loads.
SHARPNESS = 4.0  # The logits by which a forager prefers a step towards its food.
# How much a forager likes food that is near it, near its partner, or in a low row or column.
TASTES = {
    "nearest": (1, 0, 0, 0),
    "follower": (0, 1, 0, 0),
    "north": (0, 0, 1, 0.1),
    "south": (0, 0, -1, -0.1),
    "west": (0, 0, 0.1, 1),
}


class ActorCritic(nn.Module):
    """Two layers of 64 units, the size that is usual in this kitchen, with a value head."""

    actions: int = 6

    @nn.compact
    def __call__(self, observation: Any) -> tuple[Any, Any]:
        hidden = observation.ravel().astype(jnp.float32)
        for _ in range(2):
            hidden = nn.tanh(nn.Dense(64)(hidden))
        return nn.Dense(self.actions)(hidden), nn.Dense(1)(hidden)[0]


def cook(parameters: Any, memory: None, observation: Any) -> tuple[Any, None, Any]:
    logits, value = ActorCritic().apply(parameters, observation)
    return logits, memory, value


def cook_parameters(observation: Any, count: int = 4) -> list[Any]:
    """Untrained weights, which cost as much to run as trained ones."""
    initialise = jax.jit(ActorCritic().init)
    return [initialise(jax.random.PRNGKey(seed), np.asarray(observation)) for seed in range(count)]


def forage(taste: Any, memory: None, observation: Any) -> tuple[Any, None]:
    """Walk to the food that suits the taste best, and load it. There are two agents, and they see the whole field."""
    pieces = observation.agents_view.reshape(-1, 3)
    foods, own, partner = pieces[:-2, :2], pieces[-2, :2], pieces[-1, :2]
    costs = jnp.stack([abs(foods - own).sum(1), abs(foods - partner).sum(1), *foods.T], 1) @ taste
    goal = foods[jnp.argmin(jnp.where(pieces[:-2, 2] > 0, costs, jnp.inf))]
    distance = abs(goal - own).sum()
    is_closer = abs(goal - own - MOVES).sum(1) < distance
    return SHARPNESS * jnp.append(is_closer & (distance > 1), distance == 1), memory


def foragers() -> dict[str, cp.Policy]:
    return {name: cp.JaxPolicy(forage, np.array(taste, np.float32)) for name, taste in TASTES.items()}
