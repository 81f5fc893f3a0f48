"""Choosing a planner's strategy from its method, its settings, its game and its own policies."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from coplayer.belief.building import usual_moves
from coplayer.contracts import strategy as names
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.chance import is_nearly_deterministic, play_pattern
from coplayer.contracts.inspection.game_traits import has_likelihood, is_slow, tells_failures
from coplayer.contracts.inspection.horizon import goes_on, horizon
from coplayer.contracts.inspection.policy_traits import all_compiled, gains_from_batches, has_value
from coplayer.contracts.inspection.rollouts import Rollouts
from coplayer.contracts.policy import Policy
from coplayer.contracts.settings import Settings
from coplayer.contracts.strategy import Reason, Strategy
from coplayer.search.leaf_values.deriving import Derived
from coplayer.search.leaf_values.preparing import name_of
from coplayer.search.leaf_values.rollouts import calls_and_simulations, suits_own_rollouts
from coplayer.search.random_rollouts import has_quick_rollouts

# The choice that uses each of these gives its reason. benchmarks/returns/ablations.py measures the parts.
_PUCT_CONSTANT = 1.25  # As in the paper, and in MuZero.
_UCB_CONSTANT = math.sqrt(2)  # Auer, Cesa-Bianchi and Fischer (2002).
_CONSTANT_BESIDE_BOUNDS = 0.4
_CONSTANT_FOR_CANDIDATES = 0.3
_FORCED_SHARES = 0.5, 0.2  # At any node, and at the root.
_FORCED_SHARES_BESIDE_POLICIES = 0.1, 0.1
_LOOKAHEAD = 40
_OPEN_LOOP_STEPS = 20
_BACKUP_POWER = 3
_CAUTION = 0.5
_POLICY_MARGIN = 1.5  # Standard errors.
_PAIRED_MARGIN = 1.0
_RANDOM_ROLLOUTS = 400
_MOST_SEARCH_NETWORKS = 4
_LEAST_SIMULATIONS = 12
_SHORTEST_CUT = 24  # Steps, within which most partners answer what was done to them.
_PANEL_SIZE = 21
_LONGEST_STEP_WITH_OPENINGS = 0.05  # Seconds. A longer one is enough by itself.
_SECONDS_FOR_OPENINGS = 0.6  # For all of them.
_FEWEST_OPENING_BUDGETS, _MOST_OPENING_BUDGETS = 3.0, 8.0  # Fewer gain little, and more are slow to copy.
_LONGEST_UNDISCOUNTED = 30  # Steps. If most of them pay, the return of a longer rollout is mostly noise.


class Findings(NamedTuple):
    """What building a planner has found out, before its strategy is chosen."""

    own: Sequence[Policy]  # The search policies. Empty if the only one is uniform random.
    derived: Derived  # By preparation.
    has_uncopied_bots: bool  # Whether some type is a bot that cannot be copied.
    count_openings: Callable[[], int]  # How many openings there would be. 0 if there can be none.
    own_rollouts: Callable[[], Rollouts | None]  # Those that the game can make by itself.
    has_many_readings: Callable[[], bool]  # Whether one observation weighs several factors.


def choose_strategy(game: Game, settings: Settings, findings: Findings) -> Strategy:
    """Make every choice that the settings leave open, and record why. A strategy among them is returned as it is."""
    if settings.strategy is not None:
        return settings.strategy
    own, derived, has_uncopied_bots, count_openings, own_rollouts, has_many_readings = findings
    given = settings.given_choices()
    choices: dict[str, Any] = {}
    reasons: dict[str, str] = {}

    def choose(reason: str, **values: Any) -> None:
        for name, value in values.items():
            choices[name] = given.get(name, value)
            reasons[name] = Reason.of(choices[name], "Given as a setting." if name in given else reason)

    # The paper's methods.
    is_default, has_candidates = settings.method == "default", isinstance(game, ContinuousGame)
    paper = Strategy()
    choose("As in the paper.", **{name: value for name, value in vars(paper).items() if name != "reasons"})
    depth = horizon(game, float(settings.precision))
    is_whole = depth == game.max_steps
    choose("The game's step limit." if is_whole else "The discount falls below the precision there.", horizon=depth)
    choose("Each of many networks would come from main memory for every step.", panel_size=_PANEL_SIZE)
    choose("They are all the moves that can apply to this game.", belief_moves=usual_moves(game))
    if settings.method.startswith("ipomcp"):
        choose("As in I-POMCP.", selection=names.UCB, exploration=_UCB_CONSTANT, final_choice=names.HIGHEST_VALUE)
        choose("As the method's name says.", uses_own_policies=settings.uses_own_policies)
    if has_candidates and settings.method != "potmmcp":
        reason = "Continuous actions are drawn from the search policy, so they need no prior."
        choose(reason, selection=names.UCB, exploration=_CONSTANT_FOR_CANDIDATES)

    # The leaf evaluator.
    if settings.heuristic:
        choose("A heuristic is given.", leaf_value=names.HEURISTIC)
    elif name_of(derived):
        choose(derived.reason, leaf_value=name_of(derived))
    elif any(map(has_value, own)):
        choose(f"The search policies have value heads. {derived.reason}".strip(), leaf_value=names.VALUE_HEAD)
    else:
        choose(f"No search policy has a value head. {derived.reason}".strip(), leaf_value=names.ROLLOUT)
    leaf_value = choices["leaf_value"]
    if callable(leaf_value):
        choose("The given leaf_value takes many states at once.", batches=True)
    if not is_default:
        return Strategy(**choices, reasons=reasons)

    # The horizon.
    has_potential = leaf_value in (names.HEURISTIC, *names.PREPARED_VALUES)
    has_critic = leaf_value == names.VALUE_HEAD and bool(own) and all(map(has_value, own))
    may_roll_out = not (has_critic or callable(leaf_value) or leaf_value == names.HEURISTIC)
    if has_potential or callable(leaf_value):
        choose("The leaf's value already allows for the others' type.", lookahead=1)
    elif has_likelihood(game) or has_candidates:
        choose(
            "Actions or observations are continuous, and the tree needs every simulation that it can get.", lookahead=1
        )
    elif is_nearly_deterministic(game):
        choose("Without chance the tree grows deep, and finds ways out where a rollout would blunder.", lookahead=1)
    else:
        choose("With chance the tree stays shallow, and a value head assumes its own partner.", lookahead=_LOOKAHEAD)
    if has_critic and goes_on(game):
        choose("The step limit is too far for a value head to know of.", closing_steps=_LOOKAHEAD)
    if may_roll_out:
        choose("A few long rollouts tell less than a dozen short ones.", least_simulations=_LEAST_SIMULATIONS)
    is_mix_given = settings.meta_policy != "softmax" or settings.chosen_temperature != names.AUTO
    if own and not is_mix_given:
        choose("Few or short simulations cannot tell which policy earns the most.", best_response_if_cut=True)
    if has_candidates and not own and leaf_value == names.ROLLOUT and (is_slow(game) or not has_likelihood(game)):
        choose("Random continuous actions would make poor rollouts, and a plan can be kept.", open_loop=True)
        choose("The end of a long open-loop plan is mostly luck.", horizon=min(depth, _OPEN_LOOP_STEPS))
    pattern = functools.cache(lambda: play_pattern(game))
    if may_roll_out and settings.simulations is None and not all_compiled(game, own):
        if pattern().is_final:
            choose("Only an episode's last step pays, so a rollout that is cut tells nothing.", shortest_cut=depth)
        elif own and pattern().is_dense and pattern().can_cooperate:
            choose("A short rollout sees what cooperation costs, and not what it earns.", shortest_cut=_SHORTEST_CUT)
    is_unsure = settings.robust or has_uncopied_bots
    if is_unsure and may_roll_out and not (has_likelihood(game) or has_candidates) and pattern().is_dense:
        has_telling_rollouts = bool(own) and (game.discount < 1 or depth <= _LONGEST_UNDISCOUNTED)
        looks_far = (has_telling_rollouts or has_potential or pattern().can_cooperate) and not has_uncopied_bots
        reason = "Most steps pay, so a long rollout beside a partner that cannot be foretold is mostly noise."
        choose(reason, short_horizons=names.BESIDE_UNKNOWN_TYPES if looks_far else names.ALWAYS)

    # The selection rule and the backup.
    follows_policies = bool(own) and not has_potential
    if has_potential and leaf_value != names.ALPHA_VECTORS and not has_candidates:
        choose("The leaf's value cancels most of the noise.", exploration=_CONSTANT_BESIDE_BOUNDS)
    if follows_policies:
        reason = "Beside good search policies, depth gains more than breadth."
        choose(reason, trusts_prior=True, **_forced_exploration(_FORCED_SHARES_BESIDE_POLICIES))
    else:
        choose("No unlucky start may be final.", **_forced_exploration(_FORCED_SHARES))
        if leaf_value == names.ALPHA_VECTORS:
            choose("The prior is the action of the best alpha vector.", trusts_prior=True)
        else:
            choose("Nothing tells which actions are good.", trusts_prior=False)
    if follows_policies or has_candidates:
        reason = "The values are too noisy for the best action's alone."
        choose(reason, backup=names.WEIGHTED_MEAN, backup_power=_BACKUP_POWER)
    else:
        choose("Trying a bad action should cost its node nothing.", backup=names.MAX)

    # The final choice.
    reason = "With few simulations, visits follow the prior more than the values."
    choose(reason, final_choice=names.LOWER_BOUND, caution=_CAUTION)
    choose("The search policy is left only for a gain beyond the noise.", policy_margin=_POLICY_MARGIN)
    # A race has its own rule at the root and one search policy, so it would overrule these settings.
    is_given = settings.selection or is_mix_given
    if follows_policies and leaf_value == names.ROLLOUT and choices["lookahead"] > 1 and not is_given:
        reason = "With chance the tree stays shallow, and paired rollouts tell the actions apart soonest."
        choose(reason, races=True, policy_margin=_PAIRED_MARGIN)
        choose("Beside a poor search policy, the margin would forgo most of the gain.", tests_margin=True)
        choose("Random play has met it, and a few simulations may not.", reward_span=pattern().span)
        if settings.simulations is None and has_quick_rollouts(game, settings.step_seconds):
            choose("The game makes them far sooner than a simulation.", random_rollouts=_RANDOM_ROLLOUTS)
    if not has_candidates and leaf_value != names.ALPHA_VECTORS and has_many_readings():
        reason = "No particle fits another's many readings, so widening would see too few to tell a small risk."
        if follows_policies and leaf_value == names.ROLLOUT and not is_given:
            choose(reason, races=True, policy_margin=_PAIRED_MARGIN)
        else:
            choose(reason, open_loop=True)
        if settings.risk is not None:
            choose("A search that ignores the coming readings cannot share the bound among them.", draws_lots=True)

    # The simulations.
    choose("The actions' values then differ less by luck.", scenarios=names.COMMON)
    if not (has_likelihood(game) or has_candidates or tells_failures(game) or pattern().draws_elsewhere):
        choose("Where nothing is drawn, one simulation tells all.", solves=True)
    choose("A batch loads a network's weights, or calls Python, once.", batches=True)
    if suits_own_rollouts(leaf_value, batches=True) and (rollouts := own_rollouts()):
        calls, least = calls_and_simulations(rollouts, settings.deadline_seconds)
        reason = f"The game makes {rollouts.rows} rollouts in one call, and there is time for {calls}."
        choose(reason, least_simulations=least)
    choose("The units of reward should change no decision.", temperature=names.AUTO)
    if any(map(gains_from_batches, own)) and settings.meta_policy != "uniform":
        choose("Each network is stepped along every path of the tree.", most_search_policies=_MOST_SEARCH_NETWORKS)

    # The openings.
    step = settings.deadline_seconds
    seconds = min(settings.preparation_seconds, _SECONDS_FOR_OPENINGS)
    grows_deep = choices["lookahead"] == 1 and not has_potential and choices["short_horizons"] == names.NEVER
    if grows_deep and seconds and step <= _LONGEST_STEP_WITH_OPENINGS and (count := count_openings()):
        budgets = min(seconds / count / step, _MOST_OPENING_BUDGETS)
        if budgets >= _FEWEST_OPENING_BUDGETS:
            choose("The first step would commit to a route with no tree to inherit.", opening_budgets=budgets)
    return Strategy(**choices, reasons=reasons)


def _forced_exploration(shares: tuple[float, float]) -> dict[str, float]:
    return {"forced_exploration": shares[0], "root_forced_exploration": shares[1]}
