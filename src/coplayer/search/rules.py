"""A strategy in the form that compiled code reads."""

from collections.abc import Sequence
from typing import NamedTuple

from coplayer.contracts import strategy as names
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.policy_traits import has_value
from coplayer.contracts.policy import Policy
from coplayer.contracts.strategy import Strategy
from coplayer.model.world import UNSURE
from coplayer.native.references import by_reference

# In the order of their names in `contracts.strategy`.
INDEPENDENT, QUASI_RANDOM, COMMON = range(3)
MEAN, WEIGHTED_MEAN, MAX = range(3)
# Under a short horizon, at any node and at the root. The second lets the actions meet nearly the same scenarios.
_SHORT_FORCED_SHARE, _SHORT_ROOT_FORCED_SHARE = 0.5, 0.9


@by_reference
class Rules(NamedTuple):
    """The fields without a comment are those of `Strategy`."""

    discount: float
    horizon: int
    lookahead: int
    exploration: float
    exploration_mix: float
    forced_exploration: float
    root_forced_exploration: float
    trusts_prior: bool
    backup: int
    backup_power: int
    scenarios: int
    races: bool
    open_loop: bool
    uses_ucb: bool  # In place of PUCT.
    has_potential: bool  # Whether the leaf evaluator shapes the rewards.
    has_given_value: bool  # Whether leaves wait for the user's `leaf_value`.
    reads_value_heads: bool  # Of the search policies that have one.
    has_critic: bool  # Whether every leaf takes a value head's value.
    # The rest change from one decision to the next.
    is_cut: bool = True  # Whether the episode would go on past the horizon.
    risk: float = 1.0  # What is left of the bound on the chance of failing.
    clock: int = 0  # The real episode's steps so far.
    root_action: int = NO_ACTION  # The only one to be tried there, once it has really been taken.
    first_untried: int = 0  # Of the root's untried actions, this one and those after it come first.
    certainty: int = UNSURE  # What a simulation is sure of at the root, if actions are to be solved.
    is_stratified: bool = False  # Whether another agent's first action is spread evenly over the scenarios.


def rules_of(strategy: Strategy, game: Game, own: Sequence[Policy]) -> Rules:
    """The rules of a strategy, for a search with these search policies."""
    reads_value_heads = strategy.leaf_value == names.VALUE_HEAD
    return Rules(
        discount=float(game.discount),
        horizon=int(min(strategy.horizon, game.max_steps or strategy.horizon)),
        lookahead=int(strategy.lookahead),
        exploration=float(strategy.exploration),
        # Continuous actions are drawn from the policy, so its preference is already in them.
        exploration_mix=1.0 if isinstance(game, ContinuousGame) else float(strategy.exploration_mix),
        forced_exploration=float(strategy.forced_exploration),
        root_forced_exploration=float(strategy.root_forced_exploration),
        trusts_prior=bool(strategy.trusts_prior),
        backup=names.BACKUPS.index(strategy.backup),
        backup_power=int(strategy.backup_power),
        scenarios=names.SCENARIOS.index(strategy.scenarios),
        races=bool(strategy.races),
        open_loop=bool(strategy.open_loop),
        uses_ucb=strategy.selection == names.UCB,
        has_potential=strategy.leaf_value in (names.HEURISTIC, *names.PREPARED_VALUES),
        has_given_value=callable(strategy.leaf_value),
        reads_value_heads=reads_value_heads,
        has_critic=reads_value_heads and bool(own) and all(map(has_value, own)),
    )


def for_short_horizons(rules: Rules) -> Rules:
    """The rules for an even comparison of the root's actions.

    The search policies and a prepared value are for whole episodes beside the known types, so neither leads the search.
    """
    return rules._replace(
        backup=MAX,
        trusts_prior=False,
        races=False,
        forced_exploration=_SHORT_FORCED_SHARE,
        root_forced_exploration=_SHORT_ROOT_FORCED_SHARE,
        has_potential=False,
        is_stratified=True,
    )
