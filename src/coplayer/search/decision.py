"""The result of a search."""

import functools
from dataclasses import dataclass
from typing import Any

from coplayer.errors import EpisodeError
from coplayer.search.tree_records import NOT_KEPT, TreeRecord

_RECORD = "_tree_record"


@dataclass(frozen=True)
class Decision:
    """What `Planner.plan` returns: the action, and what the search has found out."""

    action: Any
    """An int, or in a game with continuous actions a tuple of floats."""
    values: tuple[float, ...]
    """Each action's estimated discounted return. 0 for one that was never tried."""
    visits: tuple[int, ...]
    """How often each action was tried, counting the visits that were kept from earlier steps."""
    simulations: int
    """How many simulations this call made."""
    depth: int
    """How deep in the tree the deepest of them went."""
    candidates: tuple[tuple[float, ...], ...] = ()
    """If actions are continuous, those that were tried. `values` and `visits` are in their order."""
    failure_probabilities: tuple[float, ...] = ()
    """If the game has `has_failed`, each action's estimated chance of failing from now on. 1 for an untried one."""

    @functools.cached_property
    def tree(self) -> dict[str, Any]:
        """The root of the searched tree, as dicts and lists. docs/own-method.md describes them.

        It is built when it is first read, which must be within about 32 more decisions. With several threads it is the
        first one's. With a prepared value or a heuristic, values below the root are relative to that of their node.
        """
        if record := vars(self).get(_RECORD):
            return dict(record.as_data())
        if self.simulations:
            raise EpisodeError(NOT_KEPT)
        return {"observation": None, "visits": 0, "actions": []}

    def __getstate__(self) -> dict[str, Any]:
        """Leave out a tree that has not been read, since it may be large."""
        return {name: value for name, value in vars(self).items() if name != _RECORD}


def with_tree(decision: Decision, record: TreeRecord) -> Decision:
    """The decision, whose `tree` can now be read from this record."""
    vars(decision)[_RECORD] = record
    return decision
