"""What users see of a belief."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

from coplayer.belief.posterior import Posterior, Strangeness
from coplayer.errors import EpisodeError
from coplayer.population.types import JointType, TypeKey
from coplayer.support.values import merged_states

_Reading = TypeVar("_Reading", bound=Callable[..., Any])


def _between_updates(read: _Reading) -> _Reading:
    @functools.wraps(read)
    def locked(belief: "Belief", *arguments: Any, **named: Any) -> Any:
        posterior = belief._posterior  # noqa: SLF001
        with posterior.lock if posterior else contextlib.nullcontext():
            return read(belief, *arguments, **named)

    return cast(_Reading, locked)


class Belief:
    """What the planner believes about the state, the type and the others' histories."""

    def __init__(self, types: Sequence[JointType], unknown_prior: float) -> None:
        self._prior = {joint.key: joint.probability for joint in types}
        self._unknown_prior = unknown_prior
        self._posterior: Posterior | None = None

    @_between_updates
    def type_probabilities(self) -> dict[TypeKey, float]:
        """The probability of each type, given that the others are of a known one. Before the first episode, the prior.

        Once a change is likely, it counts the types that they may have changed to. Once no known type fits, it tells
        which of them the others are most like.
        """
        return self._posterior.type_probabilities() if self._posterior else dict(self._prior)

    @property
    @_between_updates
    def unknown_probability(self) -> float:
        """That the others are of none of the known types. Unless the planner is robust, 0 until a surprise."""
        return self._posterior.unknown_probability if self._posterior else self._unknown_prior

    @property
    def noise(self) -> float:
        """The chance that the others act at random, given that they are like a known type. 0 unless it is robust."""
        return strangeness_of(self).noise

    @property
    def change_probability(self) -> float:
        """That the others have changed their type in this episode. 0 unless the planner is robust."""
        return strangeness_of(self).changed

    @property
    def learned_probability(self) -> float:
        """That the others are of the type that is being learnt from them. It is a part of `unknown_probability`."""
        return strangeness_of(self).learned

    @_between_updates
    def state_probabilities(self) -> list[tuple[float, Any]]:
        """(probability, state), the most likely first."""
        return merged_states(self._begun().weighted_states())

    @_between_updates
    def parameter_probabilities(self, name: str) -> list[tuple[float, dict[str, float]]]:
        """(probability, parameters) of the `Family` of this name, given that it is the type, the most likely first.

        If several agents are of it, they are those of the first.
        """
        members = sorted(self._begun().weighted_members(name), key=lambda entry: -entry[0])
        return [(share, dict(member.parameters)) for share, member in members]

    def _begun(self) -> Posterior:
        if not (self._posterior and self._posterior.has_begun):
            raise EpisodeError("The episode has not begun. Call reset(observation) first.")
        return self._posterior

    @property
    @_between_updates
    def surprises(self) -> int:
        """How many observations of this episode no known type could explain."""
        return self._posterior.surprises if self._posterior else 0


@_between_updates
def strangeness_of(belief: Belief) -> Strangeness:
    return belief._posterior.strangeness if belief._posterior else Strangeness(0.0, 0.0, 0.0)  # noqa: SLF001


def view_of(posterior: Posterior, types: Sequence[JointType]) -> Belief:
    belief = Belief(types, posterior.usual_prior.unknown)
    belief._posterior = posterior  # noqa: SLF001
    return belief
