"""Networks for a game that has no `observation_sizes`: a vocabulary turns any observation into fields."""

import bisect
import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from coplayer.errors import InputError
from coplayer.games.observations import parts
from coplayer.policies.base import Policy
from coplayer.policies.network import Network

_MOST_NUMBERS, _MOST_WORDS = 64, 1000  # In one field.
_UNKNOWN = 0


class Vocabulary:
    """Field i stands for an observation's part i: 0 if it is absent or unknown, else the nearest number or the word."""

    def __init__(self, fields: Sequence[Sequence[float | str]]) -> None:
        if not fields or not all(isinstance(values, list | tuple) for values in fields):
            raise InputError("A vocabulary must be a list with a list of numbers and words for each field.")
        self._numbers = [sorted(float(v) for v in values if not isinstance(v, str)) for values in fields]
        words = [[v for v in values if isinstance(v, str)] for values in fields]
        self.fields = [[*numbers, *known] for numbers, known in zip(self._numbers, words, strict=True)]
        self.sizes = tuple(1 + len(values) for values in self.fields)
        self._places = [{value: 1 + place for place, value in enumerate(values)} for values in self.fields]

    @classmethod
    def of(cls, observations: Iterable[Any]) -> "Vocabulary":
        seen: dict[int, Counter[float | str]] = defaultdict(Counter, {0: Counter()})
        for observation in observations:
            for position, part in enumerate(parts(observation)):
                seen[position][part] += 1
        return cls([_worth_keeping(seen[position]) for position in range(len(seen))])

    def encode(self, observation: Any) -> list[int]:
        fields = [_UNKNOWN] * len(self.sizes)
        for position, part in zip(range(len(fields)), parts(observation), strict=False):
            place, numbers = self._places[position].get(part, _UNKNOWN), self._numbers[position]
            if place == _UNKNOWN and numbers and not isinstance(part, str):
                above = min(bisect.bisect(numbers, part), len(numbers) - 1)
                place = 1 + above - (above > 0 and part - numbers[above - 1] < numbers[above] - part)
            fields[position] = place
        return fields


def _worth_keeping(counts: Counter[float | str]) -> list[float | str]:
    words = [part for part, _ in counts.most_common() if isinstance(part, str)][:_MOST_WORDS]
    numbers = sorted(part for part in counts if not isinstance(part, str))
    are_whole = all(number.is_integer() for number in numbers)
    if numbers and are_whole and numbers[-1] - numbers[0] < _MOST_NUMBERS:
        numbers = [float(number) for number in range(int(numbers[0]), int(numbers[-1]) + 1)]
    elif len(numbers) > (_MOST_WORDS if are_whole else _MOST_NUMBERS):  # Whole numbers are often labels.
        numbers = [numbers[round(place)] for place in np.linspace(0, len(numbers) - 1, _MOST_NUMBERS)]
    return [*numbers, *sorted(words)]


class VocabularyNetwork(Policy):
    """A `Network` behind a `Vocabulary`."""

    def __init__(self, network: Network, vocabulary: Vocabulary) -> None:
        if network._observation_sizes != vocabulary.sizes:
            raise InputError("The vocabulary does not fit its network. Restore it, or make the population again.")
        self.network, self.vocabulary = network, vocabulary
        self.greedy, self.agents = network.greedy, network.agents

    def start(self, observation: Any) -> Any:
        return self.network.start(self.vocabulary.encode(observation))

    def advance(self, memory: Any, action: int, observation: Any) -> Any:
        return self.network.advance(memory, action, self.vocabulary.encode(observation))

    def probabilities(self, memory: Any) -> Sequence[float]:
        return self.network.probabilities(memory)

    def value(self, memory: Any) -> float:
        return self.network.value(memory)

    def _memory_key(self, memory: Any) -> Hashable:
        return self.network._memory_key(memory)

    def _fingerprint(self) -> str:
        content = json.dumps([self.network._fingerprint(), self.vocabulary.fields])
        return hashlib.sha256(content.encode()).hexdigest()[:16]
