"""Networks for a game that has no `observation_sizes`: a vocabulary turns any observation into fields."""

import bisect
import functools
import json
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.contracts.compiled_policy import policy_layout
from coplayer.contracts.inspection.policy_traits import memory_key, policy_fingerprint
from coplayer.contracts.policy import Policy
from coplayer.errors import InputError
from coplayer.model.networks.network import Network
from coplayer.objects.values import frozen, parts
from coplayer.support.checks import real_numbers
from coplayer.support.hashing import short_hash

_MOST_NUMBERS = 64  # In one field. Others go to the nearest of these.
_MOST_WORDS = 1000  # In one field. Each takes a row of the first layer.
_MOST_KEPT_CODES = 1 << 20
_UNKNOWN = 0


class Vocabulary:
    """Has a field for each place in an observation: 0 if it is empty or unknown, else the nearest number or word."""

    def __init__(self, fields: Mapping[str, Sequence[float | str]]) -> None:
        if not fields or not all(isinstance(values, list | tuple) for values in fields.values()):
            raise InputError("A vocabulary must have a list of numbers and words for each place.")
        self.fields = {}
        self._numbers = {}
        for place, values in sorted(fields.items()):
            numbers = [value for value in values if not isinstance(value, str)]
            self._numbers[place] = sorted(real_numbers(f"The numbers of {place!r}", numbers, len(numbers)))
            self.fields[place] = [*self._numbers[place], *(value for value in values if isinstance(value, str))]
        self.sizes = tuple(1 + len(values) for values in self.fields.values())
        self._codes = {(place, v): 1 + n for place, values in self.fields.items() for n, v in enumerate(values)}

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_encoded"}

    @functools.cached_property
    def _encoded(self) -> dict[Hashable, tuple[int, ...]]:
        """The codes of recent observations. Going through an image's parts takes as long as a slow game's step."""
        return {}

    @classmethod
    def of(cls, observations: Iterable[Any]) -> "Vocabulary":
        seen: dict[str, Counter[float | str]] = defaultdict(Counter)
        for observation in observations:
            for place, part in parts(observation):
                seen[place][part] += 1
        return cls({place: _worth_keeping(counts) for place, counts in seen.items()} or {"": []})

    def encode(self, observation: Any) -> list[int]:
        if (known := self._encoded.get(key := frozen(observation))) is None:
            if len(self._encoded) * len(self.fields) > _MOST_KEPT_CODES:
                self._encoded.clear()
            codes = {place: self._code(place, part) for place, part in parts(observation)}
            known = self._encoded[key] = tuple(codes.get(place, _UNKNOWN) for place in self.fields)
        return list(known)

    def knows(self, observation: Any) -> bool:
        return all(self._code(place, part) != _UNKNOWN for place, part in parts(observation))

    def unknown_words(self, observation: Any) -> list[str]:
        words = [(place, part) for place, part in parts(observation) if isinstance(part, str)]
        return [word for place, word in words if (place, word) not in self._codes]

    def _code(self, place: str, part: float | str) -> int:
        code = self._codes.get((place, part), _UNKNOWN)
        numbers = self._numbers.get(place)
        if code != _UNKNOWN or not numbers or isinstance(part, str):
            return code
        above = min(bisect.bisect(numbers, part), len(numbers) - 1)
        return 1 + above - (above > 0 and part - numbers[above - 1] < numbers[above] - part)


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
        if policy_layout(network).observation_sizes != vocabulary.sizes:
            raise InputError("The vocabulary does not fit its network. Restore it, or make the population again.")
        self.network = network
        self.vocabulary = vocabulary
        self.greedy = network.greedy
        self.agents = network.agents

    def start(self, observation: Any) -> Any:
        return self.network.start(self.vocabulary.encode(observation))

    def advance(self, memory: Any, action: int, observation: Any) -> Any:
        return self.network.advance(memory, action, self.vocabulary.encode(observation))

    def probabilities(self, memory: Any) -> Sequence[float]:
        return self.network.probabilities(memory)

    def value(self, memory: Any) -> float:
        return self.network.value(memory)


@memory_key.register
def _memory_key(policy: VocabularyNetwork, memory: Any) -> Hashable:
    return memory_key(policy.network, memory)


@policy_fingerprint.register
def _fingerprint(policy: VocabularyNetwork) -> str:
    content = json.dumps([policy_fingerprint(policy.network), policy.vocabulary.fields])
    return short_hash(content.encode())
