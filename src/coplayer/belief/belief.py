"""What users see of a belief, whichever filter is behind it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.errors import EpisodeError
from coplayer.native.compiler import Array
from coplayer.population.types import JointType, TypeKey
from coplayer.support.values import merged_states


class Prior(NamedTuple):
    types: Array  # [type], given that the others are of a known one.
    unknown: float


class Belief(ABC):
    """What the planner believes about the state, the type and the others' histories."""

    def __init__(self, types: Sequence[JointType], unknown_prior: float) -> None:
        self._keys = [joint.key for joint in types]
        self._usual_prior = self._prior = Prior(np.array([joint.probability for joint in types]), unknown_prior)
        self._has_begun = False

    def type_probabilities(self) -> dict[TypeKey, float]:
        """The probability of each type, given that the others are of a known one. Before the first episode, the prior.

        Once no known type fits, it tells which of them the others are most like.
        """
        weights = self._type_weights() if self._has_begun else self._prior.types
        return dict(zip(self._keys, (weights / weights.sum()).tolist(), strict=True))

    @property
    def unknown_probability(self) -> float:
        """That the others are of none of the known types. Unless the planner is robust, 0 until a surprise."""
        if self._has_begun and self._prior.unknown:
            return self._unknown_weight()
        return 1.0 if self.surprises else self._prior.unknown

    def state_probabilities(self) -> list[tuple[float, Any]]:
        """(probability, state), the most likely first."""
        if not self._has_begun:
            raise EpisodeError("The episode has not begun. Call reset(observation) first.")
        return merged_states(self._weighted_states())

    @property
    @abstractmethod
    def surprises(self) -> int:
        """How many observations of this episode no known type could explain."""

    @abstractmethod
    def _type_weights(self) -> Array: ...

    @abstractmethod
    def _unknown_weight(self) -> float: ...

    @abstractmethod
    def _weighted_states(self) -> Iterable[tuple[float, Any]]: ...
