"""What is known of one partner from earlier episodes."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from coplayer.belief.learning import Lessons, lesson_as_json, lesson_from_json
from coplayer.belief.posterior import Posterior, Prior
from coplayer.errors import FileError, InputError
from coplayer.population.types import TypeKey, label, names_in
from coplayer.support.checks import one_of, real_number, whole_number
from coplayer.support.files import read_versioned, write_versioned

_FORMAT, _VERSION = "coplayer-acquaintance", 1
_KEYS = "format", "version", "forgetting", "meetings", "unknown", "types", "manners", "learned"
_LEAST_FORGETTING = 1e-9  # A type that was ruled out can still come back when nothing else explains a partner.
_LEAST_DOUBT = 0.01  # About whether the partner is a stranger: the known types may have failed only for want of time.


class Acquaintance:
    """The belief over one partner's type, carried from each episode to the next.

    Give it to `Planner.reset`. The episode starts from it, and the planner keeps it up to date. `forgetting` is the
    probability that the partner has been drawn anew between two episodes.
    """

    _manners: tuple[float, ...] = ()  # One that an earlier release has pickled lacks these two.
    _lessons: Lessons | None = None

    def __init__(self, *, forgetting: float = 0.0) -> None:
        self.forgetting = forgetting
        self._types: dict[TypeKey, float] = {}
        self._unknown: float | None = None
        self._meetings = 0
        self._manners = ()
        self._lessons = None

    @property
    def forgetting(self) -> float:
        return self._forgetting

    @forgetting.setter
    def forgetting(self, probability: float) -> None:
        self._forgetting = real_number("forgetting", probability, 0, 1)

    @property
    def meetings(self) -> int:
        """How many episodes have begun with it."""
        return self._meetings

    @property
    def unknown_probability(self) -> float | None:
        """As a robust planner last had it. None if there has been none."""
        return self._unknown

    def type_probabilities(self) -> dict[TypeKey, float]:
        """As the planner last had them. Empty before the first meeting."""
        return dict(self._types)

    def save(self, path: str | os.PathLike[str]) -> None:
        types = [{"type": key, "probability": probability} for key, probability in self._types.items()]
        content: dict[str, Any] = {"forgetting": self.forgetting, "meetings": self.meetings}
        content |= {"unknown": self._unknown, "types": types}
        if self._manners:
            content["manners"] = self._manners
        if self._lessons:
            content["learned"] = list(map(lesson_as_json, self._lessons.read()))
        write_versioned(Path(path).expanduser(), _FORMAT, _VERSION, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Acquaintance":
        path, remedy = Path(path).expanduser(), "Mend it, or begin a new acquaintance in another file."
        content = read_versioned(path, _FORMAT, _VERSION, remedy)
        try:
            for name in content:
                one_of("key", name, _KEYS)
            loaded = cls(forgetting=content["forgetting"])
            loaded._meetings = whole_number("meetings", content["meetings"], 0)
            if content["unknown"] is not None:
                loaded._unknown = real_number("unknown", content["unknown"], 0, 1)
            for entry in content["types"]:
                key = tuple(entry["type"]) if isinstance(entry["type"], list) else entry["type"]
                if not all(isinstance(name, str) for name in names_in(key)):
                    raise InputError(f"A type is a name or a list of names, not {key!r:.60}.")
                if key in loaded._types:
                    raise InputError(f"It lists the type {key!r} twice. Keep one entry.")
                loaded._types[key] = real_number(f"The probability of {label(key)!r}", entry["probability"], 0, 1)
            loaded._manners = tuple(real_number("A manner's share", each, 0, 1) for each in content.get("manners", ()))
            if "learned" in content:
                loaded._lessons = Lessons(list(map(lesson_from_json, content["learned"])))
            if loaded._types and not any(loaded._types.values()):
                raise InputError("It gives no type a probability above 0. Give one, or leave the list empty.")
        except InputError as error:
            raise FileError(f"{path} is not valid. {error}") from error
        except (LookupError, TypeError) as error:
            raise FileError(f"{path} lacks an entry or has one of the wrong kind ({error!r}). {remedy}") from error
        return loaded

    def __repr__(self) -> str:
        return f"<Acquaintance after {self.meetings} meetings: {self._types}>"

    def _prior_for(self, posterior: Posterior) -> Prior:
        """A type that it has not heard of keeps the population's prior."""
        usual = posterior.usual_prior
        if not self._types:
            return usual
        is_heard_of = np.array([key in self._types for key in posterior.keys])
        if not is_heard_of.any():
            raise InputError(
                f"The acquaintance knows the types {', '.join(map(label, self._types))}, and this planner has none of "
                "them. Use the population and agent that it was made with, or begin a new one."
            )
        held = np.array([self._types.get(key, 0.0) for key in posterior.keys])
        if held.any():
            held = np.where(is_heard_of, held / held.sum() * usual.types[is_heard_of].sum(), usual.types)
        anew, unknown = max(self.forgetting, _LEAST_FORGETTING), usual.unknown
        if usual.unknown and self._unknown is not None:
            unknown = (1 - anew) * min(1 - _LEAST_DOUBT, max(_LEAST_DOUBT, self._unknown)) + anew * usual.unknown
        types = (1 - anew) * held + anew * usual.types
        manners = usual.manners
        if len(self._manners) == len(manners) and any(self._manners):
            manners = manners + (1 - max(anew, _LEAST_DOUBT)) * (np.divide(self._manners, sum(self._manners)) - manners)
        return Prior(types / types.sum(), unknown, manners, self._lessons, 1 - self.forgetting)

    def _learn(self, posterior: Posterior, *, is_new_meeting: bool) -> None:
        self._types = posterior.type_probabilities()
        if posterior.usual_prior.unknown:
            self._unknown = posterior.unknown_probability
            self._manners = tuple(np.minimum(posterior.manners(), 1).tolist())
        self._lessons = posterior.learning.lessons() or self._lessons
        self._meetings += is_new_meeting


def prior_for(acquaintance: Acquaintance | None, posterior: Posterior) -> Prior:
    return acquaintance._prior_for(posterior) if acquaintance else posterior.usual_prior  # noqa: SLF001


def tell(acquaintance: Acquaintance | None, posterior: Posterior, *, is_new_meeting: bool = False) -> None:
    if acquaintance:
        acquaintance._learn(posterior, is_new_meeting=is_new_meeting)  # noqa: SLF001
