"""Playing an environment's game beside its library's own loop, with the same actions and random numbers."""

import copy
import math
from typing import Any

import numpy as np

from coplayer.adapters.comparison import MOST_EPISODE_STEPS, compare_episodes, mismatch
from coplayer.adapters.environments.copies import Copies
from coplayer.adapters.environments.driver import View
from coplayer.adapters.environments.situations import Situation, Situations
from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.game_traits import has_continuous_actions
from coplayer.objects.values import frozen
from coplayer.support.warning import warn_caller

_COPY_PERIOD = 5  # Steps. The game's state is then made again from its snapshot, as in a search.


def compare_with_own_loop(
    game: Game, situations: Situations, episodes: int, rng: np.random.Generator, usual_max_steps: int | None
) -> None:
    """Compare the game with a loop that steps one environment in place.

    `usual_max_steps` is the limit that was read from that.
    """
    if not situations.findings.is_repeatable:
        warn_caller(
            f"{identity(game)} is not compared with its library's own loop, because a step may take random numbers "
            "from the system, the clock or a new generator. Let it draw from a generator that it holds."
        )
        return
    loop = copy.copy(situations.copies)
    loop.driver = loop.driver.own_loop()
    loop.driver.options = situations.copies.driver.options
    compare_episodes(lambda: _compare_episode(game, loop, rng, usual_max_steps), episodes)


def _compare_episode(game: Game, loop: Copies, rng: np.random.Generator, usual_max_steps: int | None) -> int:
    """Compare one episode. Returns its number of steps."""
    seed = rng.integers(2**63)
    state: Situation = game.initial(np.random.default_rng(seed))[0]
    env, theirs = loop.reset(np.random.default_rng(0 if state.situations.findings.has_one_start else seed))
    owed = np.zeros(len(game.action_counts))
    is_watched = False
    while True:
        owed = _compare_views(game, state, theirs, owed + state.view.rewards)
        if all(theirs.done) or state.steps == MOST_EPISODE_STEPS:
            return state.steps
        if state.steps == game.max_steps:
            if state.steps == usual_max_steps:
                raise mismatch(game, state.steps, "the episode's end", "over", "going on", "Give it max_steps=.")
            return state.steps
        if not is_watched:  # It may have made a generator, which must become one of ours.
            env = _copied(loop, env)
        elif state.steps % _COPY_PERIOD == 0:
            state.situations.copy_of(state)
        actions = loop.driver.random_actions(theirs, rng)
        seed = rng.integers(2**63)
        state = game.step(state, actions, np.random.default_rng(seed))[0]
        theirs, _, is_watched = loop.step(env, theirs, actions, np.random.default_rng(seed).random(), False)


def _copied(loop: Copies, env: Any) -> Any:
    return loop.thaw(loop.snapshots.freeze(env))


def _compare_views(game: Game, state: Situation, theirs: View, owed: Any) -> Any:
    """Compare one view.

    `owed` has each agent's rewards since the loop last gave it one. Returns what is owed after this view.
    """
    ours, step = state.view, state.steps
    if all(ours.done) != all(theirs.done):
        ends = ["over" if all(view.done) else "going on" for view in (ours, theirs)]
        raise mismatch(game, step, "the episode's end", *ends)
    acting = sorted(agent for agent in ours.acting if not ours.done[agent])
    if acting != sorted(theirs.acting):
        raise mismatch(game, step, "the agents that act", acting, sorted(theirs.acting))
    for agent, (seen, reward) in enumerate(zip(theirs.observations, theirs.rewards, strict=True)):
        is_told = seen is not None and (agent in acting or ours.done[agent])
        if is_told and frozen(ours.observations[agent]) != frozen(seen):
            raise mismatch(game, step, f"what agent {agent} sees", ours.observations[agent], seen)
        has_mask = agent in acting and not has_continuous_actions(game)
        if has_mask and list(game.legal_actions(state, agent)) != list(theirs.legal[agent]):
            raise mismatch(game, step, f"agent {agent}'s mask", ours.legal[agent], theirs.legal[agent])
        if not (math.isnan(reward) or math.isclose(owed[agent], reward, rel_tol=1e-4, abs_tol=1e-6)):
            raise mismatch(game, step, f"agent {agent}'s reward", float(owed[agent]), float(reward))
    return np.where(np.isnan(theirs.rewards), owed, 0.0)
