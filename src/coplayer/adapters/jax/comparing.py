"""Checking that a JAX game plays as its library's own loop does."""

from typing import Any

import jax
import numpy as np

from coplayer.adapters.comparison import MOST_EPISODE_STEPS, compare_episodes, mismatch
from coplayer.adapters.jax.game import JaxGame
from coplayer.contracts.inspection.actions import random_action

_ROUNDING = 1e-4  # A batch may add float32 numbers up in another order.


def compare_with_own_loop(game: JaxGame, episodes: int, rng: np.random.Generator) -> None:
    """Raise InputError unless both give the same, step by step, from the same states and actions.

    The two draw differently, so what a step gives is compared only if it draws nothing.
    """
    dynamics, programs, _ = game.machine
    own = game.driver.own_loop()
    reset, step, masks = map(jax.jit, (own.reset, own.step, own.masks))
    agents = range(len(game.action_counts))

    def compare(steps: int, what: str, ours: Any, theirs: Any) -> None:
        ours, theirs = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(each)]) for each in (ours, theirs))
        if not np.allclose(ours, theirs, _ROUNDING, _ROUNDING, equal_nan=True):
            raise mismatch(game, steps, what, ours, theirs)

    def compare_one() -> int:
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        state, theirs = programs.reset(key), reset(key)
        for steps in range(game.max_steps or MOST_EPISODE_STEPS):
            assert state.seen is not None
            seen = [layout.tree_of(row) for layout, row in zip(dynamics.observations, state.seen, strict=True)]
            compare(steps, "the observations", seen, theirs.observations)
            legal = [] if dynamics.is_continuous else [game.legal_actions(state, agent) for agent in agents]
            for ours, mask in zip(legal, masks(theirs.state, theirs.observations) or (), strict=False):
                if np.any(mask) and list(ours) != np.flatnonzero(mask).tolist():
                    raise mismatch(game, steps, "the legal actions", ours, np.flatnonzero(mask))
            actions = [random_action(game, state, agent, rng) for agent in agents]
            (state,), rewards, (done,) = programs.step([state], [dynamics.action_block(actions)], key[None])
            if dynamics.is_random:
                return steps + 1
            theirs = step(key, theirs.state, [np.asarray(game.env_action(actions[each], each)) for each in agents])
            compare(steps + 1, "the rewards", rewards, np.broadcast_to(np.ravel(theirs.rewards), len(agents)))
            compare(steps + 1, "whether the episode is over", done, np.all(theirs.done))
            if done:
                break
        return steps + 1

    compare_episodes(compare_one, episodes)
