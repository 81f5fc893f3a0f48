"""The planner's settings, and the methods that they select."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from coplayer.checks import one_of, real_number, whole_number
from coplayer.errors import InputError

PLANNING_METHODS = ("default", "potmmcp", "ipomcp-random", "ipomcp-meta")
METHODS = (*PLANNING_METHODS, "meta-policy", "best-response")
META_POLICIES = ("softmax", "greedy", "uniform")
MODELS = ("actual", "greedy", "sampling")
RANDOM_POLICY = "random"

DEFAULT_SECONDS = 0.1
DEFAULT_TEMPERATURE = 0.25
DEFAULT_EXPLORATION_MIX = 0.5
DEFAULT_PAYOFF_EPISODES = 1000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keyword arguments of `Planner` and `evaluate`. docs/reference.md describes each."""

    method: str = "default"
    seconds: float | None = None
    simulations: int | None = None
    meta_policy: str = "softmax"
    temperature: float | None = None
    search_policy: str | None = None
    model_others: str = "actual"
    exploration: float | None = None
    exploration_mix: float = DEFAULT_EXPLORATION_MIX
    precision: float = 0.01
    particles: int | None = None
    payoff_episodes: int = DEFAULT_PAYOFF_EPISODES
    memory_mb: float = 1000
    patience: float | None = None
    strict: bool = False

    @classmethod
    def checked(cls, given: dict[str, Any]) -> "Settings":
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
            real_number("seconds", self.seconds, 0, above_low=True)
        if self.simulations is not None:
            whole_number("simulations", self.simulations, 1)
        if self.particles is not None:
            whole_number("particles", self.particles, 1, 10**6)
        if self.exploration is not None:
            real_number("exploration", self.exploration, 0)
        if self.patience is not None:
            real_number("patience", self.patience, 0)
        if self.temperature is not None:
            real_number("temperature", self.temperature, 0)
        real_number("exploration_mix", self.exploration_mix, 0, 1)
        real_number("precision", self.precision, 0, 1)
        whole_number("payoff_episodes", self.payoff_episodes, 1, 10**7)
        real_number("memory_mb", self.memory_mb, 0, 10**5, above_low=True)

    @property
    def is_ipomcp(self) -> bool:
        return self.method.startswith("ipomcp")

    def temperature_for(self, payoff_range: float) -> float:
        """The default method takes its scale from the payoffs, so that the units of reward do not matter."""
        if self.temperature is not None:
            return float(self.temperature)
        return DEFAULT_TEMPERATURE * (payoff_range if self.method == "default" else 1)

    def selection_rule(self, has_search_policy: bool) -> tuple[bool, float]:
        """Whether to use UCB in place of PUCT, and the exploration constant."""
        if self.is_ipomcp:
            uses_ucb, constant = True, math.sqrt(2)
        elif self.method == "default" and not has_search_policy:
            uses_ucb, constant = True, 0.4  # With a flat prior, PUCT is slow to try each action even once.
        else:
            uses_ucb, constant = False, 1.25
        return uses_ucb, constant if self.exploration is None else float(self.exploration)

    @property
    def step_seconds(self) -> float:
        return DEFAULT_SECONDS if self.seconds is None else float(self.seconds)

    def recovery_limits(self, is_python_game: bool) -> tuple[float, float]:
        """Seconds for explaining one observation: in all, and for extra draws from any one belief.

        The defaults are enough to weigh an observation of one in 10,000 in a small game. A large compiled game gains
        more from a replay than from further draws.
        """
        if self.patience is not None:
            return float(self.patience), math.inf
        if self.simulations is not None:
            return 30, math.inf
        return max(5, 2 * self.step_seconds), math.inf if is_python_game else max(0.15, self.step_seconds)

    def particle_count(self, is_python_game: bool, is_slow_game: bool) -> int:
        """By default in step with the budget, so that the update takes a small part of it."""
        if self.particles is not None:
            return int(self.particles)
        if self.simulations is not None:
            count: float = max(2000, self.simulations)
        else:
            count = max(1000, self.step_seconds * (10_000 if is_python_game else 60_000))
        return int(min(count, 20_000)) // (10 if is_slow_game else 1)
