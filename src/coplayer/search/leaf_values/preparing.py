"""Preparation as a whole: its time, its progress bar and its cache."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coplayer.contracts import strategy as names
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_traits import is_slow, tells_intervals
from coplayer.contracts.inspection.horizon import horizon
from coplayer.contracts.settings import MOST_USUAL_PREPARATION, Settings
from coplayer.contracts.wrappers.bot import FollowedBot
from coplayer.contracts.wrappers.stationary import Stationary
from coplayer.errors import InputError
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.model.simulator import Options, Simulator
from coplayer.native.compiler import Array
from coplayer.search.leaf_values import storage
from coplayer.search.leaf_values.deriving import Derived, Deriver
from coplayer.search.leaf_values.effort import Effort, GivenUpError
from coplayer.search.leaf_values.potential import ALPHA_VECTORS, NETWORK, TABLE
from coplayer.search.leaf_values.probing import Prober
from coplayer.search.leaf_values.trying import Task

_WORTH_KEEPING = 0.2  # Seconds.
_LEAST_LEFT = 1.0  # Seconds, however long the payoffs took.
_KINDS = {names.BOUNDS_TABLE: TABLE, names.ALPHA_VECTORS: ALPHA_VECTORS, names.VALUE_NETWORK: NETWORK}


class Players(NamedTuple):
    """The policies beside which a leaf evaluator is prepared."""

    policies: Sequence[SimulatedPolicy]  # The search policies come first.
    options: Options
    type_policies: Array  # [type, agent]
    prior: Array  # [type]
    meta_policy: Array | None  # [search policy, type]. None if the only one is uniform random.


def name_of(derived: Derived) -> str | None:
    """The strategy's name for what has been derived. None if nothing has."""
    return next((name for name, kind in _KINDS.items() if kind == derived.kind), None)


def prepared(game: Game, players: Players, settings: Settings, payoff_seconds: float) -> Derived:
    """The leaf evaluator that preparation finds best, or the one that the settings name.

    The usual choice is tried first, so that a planner which is given its own strategy decides as it did.
    """
    derived = _prepared(game, players, settings, payoff_seconds, None)
    wanted = settings.wanted_leaf_value
    if isinstance(wanted, str) and wanted in _KINDS and name_of(derived) != wanted:
        derived = _prepared(game, players, settings, payoff_seconds, _KINDS[wanted])
        if name_of(derived) != wanted:
            remedy = "Give it more seconds of preparation, or choose another leaf_value."
            raise InputError(f'The leaf value "{wanted}" cannot be prepared here. {derived.reason} {remedy}')
    return derived


def _prepared(game: Game, players: Players, settings: Settings, payoff_seconds: float, wanted: int | None) -> Derived:
    policies, options, type_policies, prior, meta_policy = players
    seconds, most_seconds = _time_limits(settings, payoff_seconds)
    insists = settings.preparation is not None or wanted is not None
    if not seconds and settings.risk is not None:
        return Derived(reason="A prepared value would not tell the chance of failing beyond the tree.")
    if not seconds:
        return Derived(reason="There is no time for preparation." if settings.preparation == 0 else "")
    if isinstance(game, ContinuousGame) or game.discount == 0:
        return Derived(reason="Nothing is prepared for continuous actions, or for a discount of 0.")
    # Remembered steps need no Python, which a prepared value would call at each.
    if (is_slow(game) or tells_intervals(game)) and not insists:
        return Derived(reason="A library's game is prepared only if preparation is given.")
    if any(isinstance(each.policy, FollowedBot) for each in policies):
        return Derived(reason="Nothing is prepared beside a bot that cannot be copied.")
    action_count = int(game.action_counts[options.agent])
    own_count = 0 if meta_policy is None else len(meta_policy)
    task = Task(
        action_count=action_count,
        discount=float(game.discount),
        horizon=horizon(game, float(settings.precision)),
        max_steps=None if game.max_steps is None else int(game.max_steps),
        step_seconds=settings.deadline_seconds,
        meta_policy=np.ones((1, len(prior))) if meta_policy is None else meta_policy,
        random_policy=len(policies),
    )
    counts = settings.simulations is not None
    circumstances = [options.agent, type_policies, prior, task, own_count, seconds, insists, counts, wanted]
    at_random = SimulatedPolicy(Stationary.uniform(action_count), action_count, greedy=False)
    simulator = Simulator(game, [*policies, at_random], options)
    simulator.restart(np.random.default_rng(0))
    with Effort.spent(seconds, most_seconds, counts=counts) as effort:
        prober = Prober(simulator, type_policies, prior, effort)
        deriver = Deriver(game, prober, task, own_count, wanted, insists=insists)
        with contextlib.closing(deriver), contextlib.suppress(GivenUpError):
            if not deriver.has_unreadable_states():
                path = storage.path_for(game, policies, circumstances, deriver.signature())
                if (derived := storage.load(path)) is None:
                    derived = deriver.derive()
                    storage.save(path if effort.elapsed() > _WORTH_KEEPING else None, derived)
                return derived
    return Derived(reason="Preparation could not explore the simulator in its time.")


def _time_limits(settings: Settings, payoff_seconds: float) -> tuple[float, float]:
    """The seconds to plan for, and the most by the clock. They differ if the work is counted."""
    seconds, counts = settings.preparation_seconds, settings.simulations is not None
    if settings.preparation is not None:
        return seconds, max(seconds, MOST_USUAL_PREPARATION) if counts else seconds
    # Whole seconds, because they are part of the cache's key.
    left = max(_LEAST_LEFT, MOST_USUAL_PREPARATION - math.ceil(payoff_seconds))
    if counts:
        return seconds, left
    return min(seconds, left), min(seconds, left)
