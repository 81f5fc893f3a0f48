"""The strategy: every choice that decides how a planner searches, each with its reason."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from coplayer.errors import InputError
from coplayer.support.checks import one_of, real_number, whole_number

AUTO = "auto"
MAX_HORIZON = 100_000  # Each lane has room for a path of this length.

PUCT, UCB = SELECTIONS = "puct", "ucb"
BOUNDS_TABLE, ALPHA_VECTORS, VALUE_NETWORK = PREPARED_VALUES = "bounds table", "alpha vectors", "value network"
ROLLOUT, VALUE_HEAD, HEURISTIC = _UNPREPARED_VALUES = "rollout", "value head", "heuristic"
LEAF_VALUES = *_UNPREPARED_VALUES, *PREPARED_VALUES
MEAN, WEIGHTED_MEAN, MAX = BACKUPS = "mean", "weighted mean", "max"
MOST_VISITS, HIGHEST_VALUE, LOWER_BOUND = FINAL_CHOICES = "most visits", "highest value", "lower bound"
INDEPENDENT, QUASI_RANDOM, COMMON = SCENARIOS = "independent", "quasi-random", "common"
NEVER, BESIDE_UNKNOWN_TYPES, ALWAYS = SHORT_HORIZONS = "never", "beside unknown types", "always"

SelectionRule = Callable[[Any], int]
LeafValue = Callable[[list[Any], list[Any]], Any]

_CHANGED = "Changed by hand."
_MOST_POWER = 16  # A higher power of the visits could leave the range of floats.


class Reason(str):
    """Why a field has its value. It remembers that value, so that it can be dropped when the field is changed."""

    choice: Any = None

    @classmethod
    def of(cls, choice: Any, text: str) -> Self:
        reason = cls(text)
        reason.choice = choice
        return reason


@dataclass(frozen=True, kw_only=True)
class Strategy:
    """How a planner searches. Print `planner.strategy`, change it with `dataclasses.replace`, and pass it back.

    The defaults are the paper's method. docs/method.md gives the formulas.

    A `leaf_value` function gets each type as a key of `belief.type_probabilities()`. With independent types that is a
    tuple of names, with None for an agent that is done. With `robust`, a noisy copy has its type's name, and the
    learned model is None. The function must not change the states, and never gets one in which the agent is done.

    Args:
        leaf_value: What a leaf is worth: "rollout", "value head", "heuristic", "bounds table", "alpha vectors",
            "value network", or a function from a list of states and a list of types to their values.
        heuristic: The function from a state to its value, if `leaf_value` is "heuristic".
        horizon: The most steps of a simulation.
        lookahead: The steps that a simulation makes before it takes a leaf's value.
        closing_steps: Within so many steps of the step limit, simulations go on to it.
        least_simulations: Under a deadline, rollouts through Python are cut so that so many fit. 0 for no cut.
        shortest_cut: They are cut to fewer steps than this only if four of them would not fit.
        short_horizons: When the horizon grows only with the budget: "never", "beside unknown types" or "always".
        best_response_if_cut: Whether few simulations, or a cut horizon, leave only the best response to the belief.
        open_loop: Whether sequences of actions are searched, whatever is observed on the way. If they are continuous,
            the best is kept between steps.
        selection: "puct", "ucb", or a function from a node to the position of one of its actions.
        exploration: The constant c of the selection rule.
        exploration_mix: The uniform share of the prior.
        forced_exploration: With N visits and A actions, each action of a node gets at least this times N^0.75 / A.
        root_forced_exploration: Each action of the root also gets at least this times N / A.
        trusts_prior: If false, each action of a node is tried once before any is tried again.
        backup: What a node passes up: the "mean" return, a "weighted mean" of its actions, or their "max".
        backup_power: The weighted mean weighs each action by its visits to this power.
        final_choice: The action that is taken: of "most visits", "highest value" or highest "lower bound".
        caution: The lower bound lies so many spans over the root of the visits below the value.
        policy_margin: And so many standard errors lower for an action that the search policy does not favour.
        draws_lots: Under a bound on risk, whether a better action that exceeds it is taken as often as it allows.
        scenarios: How simulations draw: "independent", "quasi-random", or "common" to all actions of the root.
        races: Whether the root's actions are raced against the search policy's, by their paired differences. It needs
            common scenarios and discrete actions. With a likelihood, it takes the place of widening.
        reward_span: A race of few simulations allows for one outcome that far from those that it has seen.
        tests_margin: Whether a race of few simulations drops the margin, once leads within it have held up.
        random_rollouts: Under a deadline, such a race then also counts up to so many random rollouts of each action,
            if the game makes those by itself.
        solves: Whether an action whose whole future is certain gets its exact value, and is not simulated again.
        batches: Whether simulations run side by side, if their steps or leaf values can be made in batches.
        panel_size: With more networks among the types, simulations meet so many at a time. 0 for all at once.
        opening_budgets: For how many steps' budgets each first observation is searched beforehand. 0 for none.
        uses_own_policies: Whether the population's policies are the search policies. If not, that is uniform random.
        temperature: Of the meta-policy's softmax, or "auto".
        most_search_policies: How many search policies serve one decision. None for all.
        belief_moves: The moves by which the belief is rejuvenated. None for all that suit the game.
        reasons: Why each field has its value, by its name.
    """

    leaf_value: str | LeafValue = VALUE_HEAD
    heuristic: Callable[[Any], float] | None = None
    horizon: int = MAX_HORIZON
    lookahead: int = 1
    closing_steps: int = 0
    least_simulations: int = 0
    shortest_cut: int = 0
    short_horizons: str = NEVER
    best_response_if_cut: bool = False
    open_loop: bool = False
    selection: str | SelectionRule = PUCT
    exploration: float = 1.25
    exploration_mix: float = 0.5
    forced_exploration: float = 0.0
    root_forced_exploration: float = 0.0
    trusts_prior: bool = True
    backup: str = MEAN
    backup_power: int = 1
    final_choice: str = MOST_VISITS
    caution: float = 0.0
    policy_margin: float = 0.0
    draws_lots: bool = False
    scenarios: str = INDEPENDENT
    races: bool = False
    reward_span: float = 0.0
    tests_margin: bool = False
    random_rollouts: int = 0
    solves: bool = False
    batches: bool = False
    panel_size: int = 0
    opening_budgets: float = 0.0
    uses_own_policies: bool = True
    temperature: float | str = 0.25
    most_search_policies: int | None = None
    belief_moves: Sequence[str] | None = None
    reasons: Mapping[str, str] = field(default_factory=dict, compare=False, repr=False)

    def __post_init__(self) -> None:
        check_functions(self.selection, self.leaf_value, self.heuristic)
        if (self.leaf_value == HEURISTIC) != (self.heuristic is not None):
            raise InputError('A strategy has a heuristic only with leaf_value="heuristic". Give both, or neither.')
        one_of("backup", self.backup, BACKUPS)
        one_of("final choice", self.final_choice, FINAL_CHOICES)
        one_of("kind of scenarios", self.scenarios, SCENARIOS)
        one_of("use of short horizons:", self.short_horizons, SHORT_HORIZONS)
        checked_temperature(self.temperature)
        self._check_numbers()
        if isinstance(self.belief_moves, str) or not isinstance(self.belief_moves, Sequence | None):
            raise InputError(f"belief_moves must be a list of names, not {self.belief_moves!r:.60}.")
        if self.belief_moves is not None:
            object.__setattr__(self, "belief_moves", tuple(self.belief_moves))
        object.__setattr__(self, "reasons", {name: self._present(name, each) for name, each in self.reasons.items()})

    def __str__(self) -> str:
        """A table of the fields, their values and their reasons."""
        values = {each.name: _shown(getattr(self, each.name)) for each in dataclasses.fields(self) if each.compare}
        name_width = max(map(len, values))
        value_width = max(len(value) for name, value in values.items() if name != "belief_moves")
        rows = (
            f"{name:{name_width}}  {value:{value_width}}  {self.reasons.get(name, '')}"
            for name, value in values.items()
        )
        return "\n".join(row.rstrip() for row in rows)

    def _check_numbers(self) -> None:
        whole_number("horizon", self.horizon, 1, MAX_HORIZON)
        whole_number("lookahead", self.lookahead, 1, 10**9)
        whole_number("backup_power", self.backup_power, 1, _MOST_POWER)
        for name in ("closing_steps", "least_simulations", "shortest_cut", "random_rollouts", "panel_size"):
            whole_number(name, getattr(self, name), 0, 10**9)
        if self.most_search_policies is not None:
            whole_number("most_search_policies", self.most_search_policies, 1)
        for name in ("exploration", "caution", "policy_margin", "reward_span", "opening_budgets"):
            real_number(name, getattr(self, name), 0)
        for name in ("exploration_mix", "forced_exploration", "root_forced_exploration"):
            real_number(name, getattr(self, name), 0, 1)
        for name in (each.name for each in dataclasses.fields(self) if each.type is bool):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(self, name)!r:.60}.")

    def _present(self, name: str, reason: str) -> str:
        """The reason, unless it was given for another value."""
        return _CHANGED if isinstance(reason, Reason) and reason.choice != getattr(self, name) else reason


def check_functions(selection: Any, leaf_value: Any, heuristic: Any) -> None:
    """Raise InputError unless each is a function or one of its names. The heuristic may be None."""
    if not callable(selection):
        one_of("selection rule", selection, SELECTIONS)
    if not callable(leaf_value):
        one_of("leaf value", leaf_value, LEAF_VALUES)
    if not (heuristic is None or callable(heuristic)):
        raise InputError(f"heuristic must be a function from a state to its value, not {heuristic!r:.60}.")


def checked_temperature(temperature: Any) -> float | str:
    """The temperature, if it is a number of at least 0, or "auto"."""
    if not isinstance(temperature, str):
        return real_number("temperature", temperature, 0)
    if temperature != AUTO:
        raise InputError(f'temperature must be a finite number of at least 0, or "auto", not {temperature!r:.60}.')
    return temperature


def _shown(value: Any) -> str:
    if callable(value):
        return str(getattr(value, "__name__", type(value).__name__))
    if isinstance(value, tuple):
        return ", ".join(map(str, value)) or "none"
    return f"{value:.4g}" if isinstance(value, float) else str(value)
