"""What is known of one partner from earlier episodes."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from coplayer.belief.opponents.learning import Lessons, lesson_as_json, lesson_from_json
from coplayer.belief.posterior import Posterior
from coplayer.belief.prior import Prior
from coplayer.errors import FileError, InputError
from coplayer.native.compiler import Array
from coplayer.population.types import TypeKey, label, names_in
from coplayer.support.checks import one_of, real_number, whole_number
from coplayer.support.files import read_versioned, write_versioned

_FORMAT, _VERSION = "coplayer-acquaintance", 1
_KEYS = "format", "version", "forgetting", "meetings", "unknown", "types", "agents", "manners", "learned"
_LEAST_FORGETTING = 1e-9  # A type that was ruled out can still come back when nothing else explains a partner.
# About whether the partner is out of the model: the known types may have failed only for want of time.
_LEAST_DOUBT = 0.01


class Acquaintance:
    """The belief over one partner's type, carried from each episode to the next.

    Give it to `reset`. The episode starts from it, and the planner or tracker keeps it up to date. With an independent
    population, it keeps a belief for each other agent.

    With `robust`, the probability that no type fits is kept between 1% and 99%, and the learned counts decay by
    `forgetting`.

    Args:
        forgetting: The probability that the partner has been drawn anew between two episodes.
    """

    def __init__(self, *, forgetting: float = 0.0) -> None:
        self.forgetting = forgetting
        self._types: dict[TypeKey, float] = {}
        self._unknown: float | None = None
        self._meetings = 0
        self._noise_shares: tuple[float, ...] = ()
        self._lessons: Lessons | None = None
        self._by_agent: Mapping[int, dict[TypeKey, float]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle one of any release. Earlier ones lack some attributes, and have another name for one."""
        present = {"_noise_shares" if name == "_manners" else name: value for name, value in state.items()}
        vars(self).update(vars(Acquaintance()) | present)

    @property
    def forgetting(self) -> float:
        """The probability that the partner has been drawn anew between two episodes. It can be set."""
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
        """The probability that the partner is of no known type, as a robust planner last had it. Otherwise None."""
        return self._unknown

    def type_probabilities(self, agent: int | None = None) -> dict[TypeKey, float]:
        """The probability of each type, as the planner last had it. Empty before the first meeting.

        Args:
            agent: One of several independent others. Without it, they give their mean.
        """
        if agent is None or not self._types:
            return dict(self._types)
        if whole_number("agent", agent, 0) not in self._by_agent:
            cause = f"The acquaintance has no belief for agent {agent} alone."
            raise InputError(f"{cause} Name one of several independent others, or leave out the agent.")
        return dict(self._by_agent[agent])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, all at once.

        Args:
            path: The file. One that is there is replaced.
        """
        content: dict[str, Any] = {"forgetting": self.forgetting, "meetings": self.meetings}
        content |= {"unknown": self._unknown, "types": _as_entries(self._types)}
        if self._by_agent:
            content["agents"] = [{"agent": agent, "types": _as_entries(own)} for agent, own in self._by_agent.items()]
        if self._noise_shares:
            content["manners"] = self._noise_shares
        if self._lessons:
            content["learned"] = list(map(lesson_as_json, self._lessons.read()))
        write_versioned(Path(path).expanduser(), _FORMAT, _VERSION, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Acquaintance":
        """Read one that `save` has written, or raise FileError.

        Args:
            path: The file.
        """
        path, remedy = Path(path).expanduser(), "Mend it, or begin a new acquaintance in another file."
        content = read_versioned(path, _FORMAT, _VERSION, remedy)
        try:
            for name in content:
                one_of("key", name, _KEYS)
            loaded = cls(forgetting=content["forgetting"])
            loaded._meetings = whole_number("meetings", content["meetings"], 0)
            if content["unknown"] is not None:
                loaded._unknown = real_number("unknown", content["unknown"], 0, 1)
            loaded._types = _from_entries(content["types"])
            loaded._by_agent = _agents_from_entries(content.get("agents", ()))
            loaded._noise_shares = tuple(
                real_number('Each share in "manners"', each, 0, 1) for each in content.get("manners", ())
            )
            if "learned" in content:
                loaded._lessons = Lessons(list(map(lesson_from_json, content["learned"])))
        except InputError as error:
            raise FileError(f"{path} is not valid. {error}") from error
        except (LookupError, TypeError) as error:
            raise FileError(f"{path} lacks an entry or has one of the wrong kind ({error!r}). {remedy}") from error
        return loaded

    def __repr__(self) -> str:
        return f"<Acquaintance after {self.meetings} meetings: {self._types}>"

    def _prior_for(self, posterior: Posterior) -> Prior:
        usual = posterior.usual_prior
        if not self._types:
            return usual
        if not any(key in self._types for key in posterior.keys):
            raise InputError(
                f"The acquaintance knows the types {', '.join(map(label, self._types))}, and this planner has none of "
                "them. Use the population and agent that it was made with, or begin a new one."
            )
        anew, unknown = max(self.forgetting, _LEAST_FORGETTING), usual.unknown
        if usual.unknown and self._unknown is not None:
            unknown = (1 - anew) * min(1 - _LEAST_DOUBT, max(_LEAST_DOUBT, self._unknown)) + anew * usual.unknown
        types = self._carried(self._types, posterior.keys, usual.types)
        shares, met = usual.noise_shares, self._noise_shares
        if len(met) == len(shares) and any(met):
            shares = shares + (1 - max(anew, _LEAST_DOUBT)) * (np.divide(met, sum(met)) - shares)
        agents = None if usual.agents is None else self._agent_priors(posterior.keys, usual.agents)
        return Prior(types, unknown, shares, self._lessons, 1 - self.forgetting, agents)

    def _agent_priors(self, keys: Sequence[TypeKey], usual: Array) -> Array:
        priors = usual.copy()
        for agent in np.flatnonzero(usual.any(axis=1)).tolist():
            known = self._by_agent.get(agent, {}) if self._by_agent else self._types
            possible = {
                key: known[key] for key, share in zip(keys, usual[agent], strict=True) if share and key in known
            }
            priors[agent] = self._carried(possible, keys, usual[agent])
        return priors

    def _carried(self, known: Mapping[TypeKey, float], keys: Sequence[TypeKey], usual: Array) -> Array:
        """Mix the `known` belief with the `usual` prior [type], by forgetting. A type that it lacks keeps that."""
        is_heard_of = np.array([key in known for key in keys])
        held = np.array([known.get(key, 0.0) for key in keys])
        if held.any():
            held = np.where(is_heard_of, held / held.sum() * usual[is_heard_of].sum(), usual)
        anew = max(self.forgetting, _LEAST_FORGETTING)
        types = (1 - anew) * held + anew * usual
        return np.asarray(types / types.sum())

    def _learn(self, posterior: Posterior, independent: Sequence[int], *, is_new_meeting: bool) -> None:
        self._types = posterior.type_probabilities()
        self._by_agent = {agent: posterior.type_probabilities(agent) for agent in independent}
        if posterior.usual_prior.unknown:
            self._unknown = posterior.unknown_probability
            self._noise_shares = tuple(np.minimum(posterior.noise_shares(), 1).tolist())
        self._lessons = posterior.learning.lessons() or self._lessons
        self._meetings += is_new_meeting


def prior_for(acquaintance: Acquaintance | None, posterior: Posterior) -> Prior:
    return acquaintance._prior_for(posterior) if acquaintance else posterior.usual_prior  # noqa: SLF001


def tell(
    acquaintance: Acquaintance | None, posterior: Posterior, independent: Sequence[int], *, is_new_meeting: bool = False
) -> None:
    """Bring an acquaintance up to date. It keeps a belief of their own for the `independent` agents."""
    if acquaintance:
        acquaintance._learn(posterior, independent, is_new_meeting=is_new_meeting)  # noqa: SLF001


def _as_entries(types: Mapping[TypeKey, float]) -> list[dict[str, Any]]:
    return [{"type": key, "probability": probability} for key, probability in types.items()]


def _from_entries(entries: Any) -> dict[TypeKey, float]:
    types: dict[TypeKey, float] = {}
    for entry in entries:
        key = tuple(entry["type"]) if isinstance(entry["type"], list) else entry["type"]
        if not all(isinstance(name, str) for name in names_in(key)):
            raise InputError(f"A type is a name or a list of names, not {key!r:.60}.")
        if key in types:
            raise InputError(f"It lists the type {key!r} twice. Keep one entry.")
        types[key] = real_number(f"The probability of {label(key)!r}", entry["probability"], 0, 1)
    if types and not any(types.values()):
        raise InputError("It gives no type a probability above 0. Give one, or leave the list empty.")
    return types


def _agents_from_entries(entries: Any) -> dict[int, dict[TypeKey, float]]:
    by_agent: dict[int, dict[TypeKey, float]] = {}
    for entry in entries:
        agent = whole_number("Each agent", entry["agent"], 0)
        if agent in by_agent:
            raise InputError(f"It lists agent {agent} twice. Keep one entry.")
        by_agent[agent] = _from_entries(entry["types"])
    return by_agent
