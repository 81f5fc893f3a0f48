"""A type with real-valued parameters."""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.contracts.inspection.policy_traits import is_jitted_policy
from coplayer.contracts.jit.mark import JittedFunction, is_jitted
from coplayer.contracts.policy import Policy
from coplayer.contracts.wrappers.bot import Bot, FixedAgent, maker_of
from coplayer.errors import InputError
from coplayer.native.compiler import Array

# A parameter is held as a normal score: the standard normal number that has the same quantile under the prior.
_SCORES = np.linspace(-5, 5, 1001)
_QUANTILES = np.array([(1 + math.erf(score / math.sqrt(2))) / 2 for score in _SCORES])


class Family(Bot):
    """A type for each value of some real parameters, which the belief infers: see `belief.parameter_probabilities`.

    `function(observation, **parameters)` answers as a plain function does, and keeps no state. `prior` gives each
    parameter a range `(low, high)`, or a distribution with a `ppf`, such as SciPy's. They are independent, and each
    agent draws its own for each episode.

    Args:
        function: Gives an action, or one probability an action, for an observation and the parameters.
        prior: Each parameter's range or distribution, by name.
        agents: The agents that may use this type. By default all.
    """

    def __init__(
        self, function: Callable[..., Any], prior: Mapping[str, Any], *, agents: Collection[int] | None = None
    ) -> None:
        if not callable(function):
            raise InputError(f"Family takes a function of the observation and the parameters, not {function!r:.60}.")
        if not (isinstance(prior, Mapping) and prior and all(isinstance(name, str) for name in prior)):
            raise InputError(f"A Family's prior maps names to ranges, like {{'speed': (0, 2)}}, not {prior!r:.60}.")
        super().__init__(Members(function, prior), agents=agents)


class Members:
    """Makes a family's agents."""

    def __init__(self, function: Callable[..., Any], prior: Mapping[str, Any]) -> None:
        self.function = function
        self._values = {name: _values_at_scores(name, given) for name, given in prior.items()}
        self.size = len(prior)

    @property
    def names(self) -> list[str]:
        return list(self._values)

    def __call__(self) -> "Member":
        """Draw a member from the global generator, which simulations and real episodes seed."""
        return self.at(np.random.standard_normal((1, self.size)))[0]

    def at(self, scores: Array) -> list["Member"]:
        """The members with these normal scores [member, parameter]."""
        columns = zip(scores.T, self._values.values(), strict=True)
        rows = np.transpose([np.interp(column, _SCORES, values) for column, values in columns]).tolist()
        named = (dict(zip(self._values, row, strict=True)) for row in rows)
        return [Member(self.function, *each) for each in zip(scores.tolist(), named, strict=True)]


class Member(FixedAgent):
    def __init__(self, function: Callable[..., Any], scores: Sequence[float], parameters: dict[str, float]) -> None:
        self._function = function
        self.scores = scores
        self.parameters = parameters

    def act(self, observation: Any) -> Any:
        return self._function(observation, **self.parameters)

    def as_function(self) -> Callable[[Any], Any]:
        """`act`, in a form that is compiled if the family is."""
        return self._function.given(self.parameters) if isinstance(self._function, JittedFunction) else self.act


def members_of(policy: Policy) -> Members | None:
    """What makes a family's agents, in whatever form a game has given it. None for any other policy."""
    maker = maker_of(policy) if isinstance(policy, Bot) else None
    return maker if isinstance(maker, Members) else None


def with_members(family: Bot, members: Members) -> Bot:
    """A copy of the family, whose agents these make."""
    twin = copy.copy(family)
    Bot.__init__(twin, members, agents=family.agents)
    return twin


@is_jitted_policy.register
def _is_jitted(policy: Bot) -> bool:
    return is_jitted(getattr(members_of(policy), "function", None))


def _values_at_scores(name: str, prior: Any) -> Array:
    try:
        is_range = not hasattr(prior, "ppf")
        values = np.interp(_QUANTILES, (0, 1), np.array(prior, float)) if is_range else np.array(prior.ppf(_QUANTILES))
        if np.isfinite(values).all() and values[0] < values[-1]:
            return np.asarray(values, float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"The prior of {name!r} must be (low, high) or a distribution with a ppf, not {prior!r:.60}.")
