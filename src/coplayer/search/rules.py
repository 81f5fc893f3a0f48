"""The settings by which the one search loop becomes each method."""

from typing import NamedTuple

from coplayer.games.continuous import ContinuousGame
from coplayer.games.game import Game
from coplayer.inspection.chance import is_nearly_deterministic
from coplayer.inspection.game_traits import is_continuous
from coplayer.inspection.horizon import horizon
from coplayer.settings import Settings

# A scenario is a particle, an own policy and random numbers. They are drawn at random, or spread evenly, or spread
# evenly and met by every action of the root in the same order.
RANDOM, SPREAD, SHARED = range(3)


class Rules(NamedTuple):
    discount: float
    depth_limit: int  # The depth cut, or the steps that are left if they are fewer.
    exploration: float
    exploration_mix: float
    uses_ucb: bool  # In place of PUCT.
    # The rest are as in the paper, unless the method is the default one. `settings.Recipe` describes two of them.
    blends_first: bool = False  # Whether a simulation's own policy joins a node's prior before the choice there.
    scenarios: int = RANDOM
    lookahead: int = 1
    sharpness: int = 1


def rules_for(game: Game, settings: Settings, is_guided: bool) -> Rules:
    has_candidates = isinstance(game, ContinuousGame)
    uses_ucb, exploration = settings.selection_rule(is_guided, has_candidates)
    rules = Rules(
        discount=float(game.discount),
        depth_limit=horizon(game, float(settings.precision)),
        exploration=exploration,
        # Candidates are drawn from the policy, so its preference is already in them.
        exploration_mix=1.0 if has_candidates else float(settings.exploration_mix),
        uses_ucb=uses_ucb,
    )
    if settings.method != "default":
        return rules
    # Without chance, the tree grows deep, and finds ways out where a rollout would blunder. With it, it cannot.
    usual_lookahead = 1 if is_continuous(game) or is_nearly_deterministic(game) else settings.recipe.lookahead
    return rules._replace(
        blends_first=True,
        scenarios=SHARED if settings.recipe.shares_scenarios else SPREAD,
        lookahead=int(settings.lookahead or usual_lookahead),
        sharpness=settings.recipe.sharpness,
    )
