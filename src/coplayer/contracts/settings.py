"""The planner's settings, and the methods that they select."""

import dataclasses
import math
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypedDict

from coplayer.contracts.strategy import (
    AUTO,
    HEURISTIC,
    PREPARED_VALUES,
    PUCT,
    ROLLOUT,
    LeafValue,
    SelectionRule,
    Strategy,
    check_functions,
    checked_temperature,
)
from coplayer.errors import InputError
from coplayer.support.checks import one_of, real_number, whole_number

PLANNING_METHODS = ("default", "potmmcp", "ipomcp-random", "ipomcp-meta")
METHODS = (*PLANNING_METHODS, "meta-policy", "best-response")
META_POLICIES = ("softmax", "greedy", "uniform")
MODELS = ("actual", "greedy", "sampling")
RANDOM_POLICY = "random"

DEFAULT_SECONDS = 0.1
DEFAULT_TEMPERATURE = 0.25
DEFAULT_EXPLORATION_MIX = 0.5
DEFAULT_PAYOFF_EPISODES = 1000
MOST_EPISODES = 10**7
MOST_USUAL_PREPARATION, _LEAST_USUAL_PREPARATION = 10.0, 0.5  # Seconds.
_STEPS_OF_PREPARATION = 100  # By default it takes as long as so many steps,
_SIMULATIONS_FOR_A_SECOND = 500  # or a second for so many simulations a step.
_MOST_COMPILED_LANES = 96  # A larger batch of a network is no faster for each row.
_MOST_PYTHON_LANES = 256  # A call into Python costs as much as many rows.
_SIMULATIONS_PER_LANE = 8  # With fewer, too many would choose blindly.
_FEWEST_TIMED_LANES, _LANES_PER_SECOND = 8, 480  # Which leaves each lane at least as many.
# More than a step makes. Growing an array would take too long for a deadline, unless the step is long.
_NODES_PER_SECOND, _PYTHON_NODES_PER_SECOND, _LONGEST_ALLOCATED_STEP = 2.5e6, 2.5e5, 2.0
_COUNTED_PATIENCE, _STRICT_PATIENCE = 30.0, 5.0  # Seconds, after which a belief that still does not fit seldom will.
# So many keep the belief's update to about a fifth of a step.
_PARTICLES_PER_SECOND, _PYTHON_PARTICLES_PER_SECOND = 200_000, 10_000
_FEWEST_PARTICLES, _FEWEST_COUNTED_PARTICLES, _MOST_PARTICLES = 1000, 2000, 60_000
_ENOUGH_COMPILED_PARTICLES = 4000  # A short step of a compiled game spends twice the share to come near this.
_SLOWNESS = 10  # A library's game gets so many times fewer.


class Sizes(NamedTuple):
    """How many threads search, and what each of them has."""

    threads: int
    lanes: int
    expected_nodes: int
    bytes: float


class MethodSettings(TypedDict, total=False):
    """The fields of `Settings` but `method`, for editors and type checkers."""

    seconds: float | None
    simulations: int | None
    meta_policy: str
    temperature: float | str | None
    search_policy: Any
    model_others: str
    exploration: float | None
    exploration_mix: float
    precision: float
    particles: int | None
    payoff_episodes: int | None
    memory_mb: float
    patience: float | None
    strict: bool
    threads: int
    lookahead: int | None
    robust: bool
    risk: float | None
    grid: int | None
    preparation: float | None
    heuristic: Callable[[Any], float] | None
    selection: str | SelectionRule | None
    leaf_value: str | LeafValue | None
    strategy: Strategy | None


class PlannerSettings(MethodSettings, total=False):
    """All fields of `Settings`, for editors and type checkers."""

    method: str


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `Planner` and `evaluate`. docs/reference.md describes each."""

    method: str = "default"
    seconds: float | None = None
    simulations: int | None = None
    meta_policy: str = "softmax"
    temperature: float | str | None = None
    search_policy: Any = None  # A name, or anything that a population takes as a policy.
    model_others: str = "actual"
    exploration: float | None = None
    exploration_mix: float = DEFAULT_EXPLORATION_MIX
    precision: float = 0.01
    particles: int | None = None
    payoff_episodes: int | None = None
    memory_mb: float = 1000
    patience: float | None = None
    strict: bool = False
    threads: int = 1
    lookahead: int | None = None
    robust: bool = False
    risk: float | None = None
    grid: int | None = None
    preparation: float | None = None
    heuristic: Callable[[Any], float] | None = None
    selection: str | SelectionRule | None = None
    leaf_value: str | LeafValue | None = None
    strategy: Strategy | None = None

    @classmethod
    def checked(cls, given: Mapping[str, Any]) -> Self:
        """The settings, or InputError for an unknown name or a bad value."""
        for name in given:
            one_of("setting", name, [field.name for field in dataclasses.fields(cls)])
        return cls(**given)

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        one_of("meta-policy", self.meta_policy, META_POLICIES)
        one_of("way to model the others:", self.model_others, MODELS)
        if self.seconds is not None and self.simulations is not None:
            raise InputError("The budget is seconds or simulations. Give only one of them.")
        if self.seconds is not None:
            real_number("seconds", self.seconds, 0, 1e9, above_low=True)
        if self.simulations is not None:
            whole_number("simulations", self.simulations, 1, sys.maxsize)
        if self.particles is not None:
            whole_number("particles", self.particles, 1, 10**6)
        if self.exploration is not None:
            real_number("exploration", self.exploration, 0)
        if self.patience is not None:
            real_number("patience", self.patience, 0)
        if self.temperature is not None:
            checked_temperature(self.temperature)
        if self.grid is not None:
            whole_number("grid", self.grid, 2, 10**6)
        if self.lookahead is not None:
            whole_number("lookahead", self.lookahead, 1, 10**9)
        if self.preparation is not None:
            real_number("preparation", self.preparation, 0, 1e9)
        if self.risk is not None:
            real_number("risk", self.risk, 0, 1)
        self._check_strategy()
        if self.robust not in (True, False):
            raise InputError(f"robust must be True or False, not {self.robust!r:.60}.")
        whole_number("threads", self.threads, 1, 256)
        real_number("exploration_mix", self.exploration_mix, 0, 1)
        real_number("precision", self.precision, 0, 1)
        if self.payoff_episodes is not None:
            whole_number("payoff_episodes", self.payoff_episodes, 1, MOST_EPISODES)
        real_number("memory_mb", self.memory_mb, 0, 10**5, above_low=True)

    def _check_strategy(self) -> None:
        given = self.given_choices()
        check_functions(given.get("selection", PUCT), given.get("leaf_value", ROLLOUT), self.heuristic)
        if self.strategy is None:
            if self.heuristic and self.leaf_value not in (None, HEURISTIC):
                raise InputError("heuristic and leaf_value both say what a leaf is worth. Give only one of them.")
            for name in ("lookahead", "preparation", "heuristic"):
                if getattr(self, name) and self.method != "default" and self.leaf_value is None:
                    raise InputError(f"Only the default method has a {name}. Leave it out for {self.method}.")
            return
        if not isinstance(self.strategy, Strategy):
            raise InputError(f"strategy must be a planner's strategy, or a changed copy, not {self.strategy!r:.60}.")
        for name, value in given.items():
            if value != getattr(self.strategy, name):
                remedy = "Leave the setting out, and change the strategy with dataclasses.replace."
                raise InputError(f"The setting {name} differs from the strategy's. {remedy}")

    def given_choices(self) -> dict[str, Any]:
        """The settings that were given and are fields of a strategy too."""
        shared = (field for field in dataclasses.fields(Settings) if field.name in Strategy.__dataclass_fields__)
        return {field.name: value for field in shared if (value := getattr(self, field.name)) != field.default}

    @property
    def wanted_selection(self) -> str | SelectionRule | None:
        """None if the planner is to choose."""
        return self.strategy.selection if self.strategy else self.selection

    @property
    def wanted_leaf_value(self) -> str | LeafValue | None:
        """None if the planner is to choose."""
        if self.strategy:
            return self.strategy.leaf_value
        return HEURISTIC if self.heuristic else self.leaf_value

    @property
    def uses_own_policies(self) -> bool:
        """Whether the population's policies are the search policies."""
        return self.strategy.uses_own_policies if self.strategy else self.method != "ipomcp-random"

    @property
    def preparation_seconds(self) -> float:
        """The time for preparation. By default it is in step with the budget, so that a quick look stays quick."""
        wanted = self.wanted_leaf_value
        if not (wanted in PREPARED_VALUES or (wanted is None and self.method == "default" and self.risk is None)):
            return 0.0
        if self.preparation is not None:
            return float(self.preparation)
        if self.simulations is None:
            seconds = _STEPS_OF_PREPARATION * self.step_seconds
        else:
            seconds = self.simulations / _SIMULATIONS_FOR_A_SECOND
        return min(max(seconds, _LEAST_USUAL_PREPARATION), MOST_USUAL_PREPARATION)

    def sizes(self, threads: int, *, has_batches: bool, has_python_batches: bool, is_python_game: bool) -> Sizes:
        """Each thread's lanes and memory. A lane chooses before the others end, so a small budget gets few."""
        has_python_batches |= callable(self.wanted_leaf_value)
        may_batch = self.strategy.batches if self.strategy else self.method == "default"
        most_lanes = _MOST_PYTHON_LANES if has_python_batches else _MOST_COMPILED_LANES
        if not (may_batch and (has_batches or callable(self.wanted_leaf_value))):
            lanes = 1.0
        elif self.simulations is not None:
            lanes = self.simulations / threads / _SIMULATIONS_PER_LANE
        elif has_python_batches:  # The search opens as many as its pace allows.
            lanes = most_lanes
        else:
            lanes = max(_FEWEST_TIMED_LANES, self.step_seconds * _LANES_PER_SECOND)
        nodes_per_second = _PYTHON_NODES_PER_SECOND if is_python_game else _NODES_PER_SECOND
        nodes = 0 if self.simulations else min(self.step_seconds, _LONGEST_ALLOCATED_STEP) * nodes_per_second
        return Sizes(threads, max(1, min(int(lanes), most_lanes)), int(nodes), self.memory_mb * 1e6 / threads)

    @property
    def chosen_temperature(self) -> float | str:
        """The meta-policy's temperature."""
        if self.strategy:
            return self.strategy.temperature
        if self.temperature is not None:
            return self.temperature
        return AUTO if self.method == "default" else DEFAULT_TEMPERATURE

    @property
    def step_seconds(self) -> float:
        return DEFAULT_SECONDS if self.seconds is None else float(self.seconds)

    @property
    def deadline_seconds(self) -> float:
        return math.inf if self.simulations else self.step_seconds

    @property
    def recovery_seconds(self) -> float | None:
        """How long the belief may take to explain one observation. None if it must keep within the step's budget."""
        if self.patience is not None:
            return float(self.patience)
        if self.simulations is not None:
            return _COUNTED_PATIENCE
        return (
            max(_STRICT_PATIENCE, 2 * self.step_seconds) if self.strict else None
        )  # It must not raise for want of time.

    def particle_count(self, is_python_game: bool, is_slow_game: bool) -> int:
        """How many particles the belief holds. By default the update then takes a small part of the budget."""
        if self.particles is not None:
            return int(self.particles)
        if self.simulations is not None:
            count: float = max(_FEWEST_COUNTED_PARTICLES, self.simulations)
        elif is_python_game:
            count = self.step_seconds * _PYTHON_PARTICLES_PER_SECOND
        else:
            usual = self.step_seconds * _PARTICLES_PER_SECOND
            count = max(usual, min(_ENOUGH_COMPILED_PARTICLES, 2 * usual))
        return int(min(max(count, _FEWEST_PARTICLES), _MOST_PARTICLES)) // (_SLOWNESS if is_slow_game else 1)


@dataclass(frozen=True, kw_only=True)
class TrialSettings(Settings):
    """The planner's settings, and those that only `evaluate` and studies take.

    Each of their episodes is then a series of meetings.
    """

    meetings: int = 1
    partner_changes_after: int | None = None
    forgetting: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("meetings", self.meetings, 1, 10_000)
        real_number("forgetting", self.forgetting, 0, 1)
        if self.meetings == 1 and (self.forgetting or self.partner_changes_after is not None):
            raise InputError("forgetting and partner_changes_after are for repeated meetings. Set meetings above 1.")
        if self.partner_changes_after is not None:
            whole_number("partner_changes_after", self.partner_changes_after, 1, self.meetings - 1)
