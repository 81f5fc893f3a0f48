"""What the planner asks of an engine."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from coplayer.belief.belief import Belief, Prior
from coplayer.population.types import TypeKey
from coplayer.search.decision import Decision
from coplayer.support.pacing import Budget


class Engine(Protocol):
    """Everything is compiled when it is built, so that no step has to. `started` is a reading of the clock."""

    @property
    def belief(self) -> Belief: ...

    @property
    def has_presumed_end(self) -> bool:
        """Whether only the end of the episode explained the latest observation."""

    def checked(self, observation: Any) -> Any:
        """The observation as `start` and `update` take it. Changes nothing that matters to the episode."""

    def start(self, observation: Any, prior: Prior, rng: np.random.Generator, started: float) -> None: ...

    def update(self, action: Any, observation: Any, ending: int, may_have_ended: bool, started: float) -> bool:
        """Returns False, with nothing changed, if the action was not legal."""

    def resume(self) -> bool:
        """The caller goes on after a presumed end. Returns whether the episode can have gone on."""

    def decide(self, steps_left: int | None, budget: Budget, allowed: Sequence[int] | None) -> Decision: ...

    def set_belief(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None: ...
