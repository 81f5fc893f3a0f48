"""The trace of a hypothesis: all that was random on its way, so that the way can be changed and played again."""

from typing import NamedTuple

import numpy as np

from coplayer.belief.evidence import Evidence
from coplayer.belief.particles import TINY, Hypotheses, effective_size
from coplayer.belief.seeds import words_of_steps
from coplayer.native.compiler import Array
from coplayer.native.outcomes import MOST_WORDS
from coplayer.native.references import by_reference
from coplayer.native.step_traces import ANYONE, CHOICE, OPEN

WORD_RANGE = 2.0**64
_LARGEST_FRACTION = 1 - 2.0**-53  # The last float below 1, whose word does not overflow.
_CELLS_PER_STEP = 3  # A seed, a fit and a count of noisy actions. A cell has 8 bytes.
_CELLS_PER_CHOICE = CHOICE.itemsize // 8


class Generation(NamedTuple):
    """How each hypothesis came from one of the step before. Its words follow from its seed."""

    parents: Array  # [row]
    seeds: Array  # [row]
    choices: Array  # [row, choice]: values, padded with OPEN.
    word_count: int  # The most that any step drew, whether or not it fitted.
    choice_count: int  # Likewise.

    def at(self, rows: Array) -> "Generation":
        return self._replace(parents=self.parents[rows], seeds=self.seeds[rows], choices=self.choices[rows])


def new_generation(parents: Array, word_count: int, choice_count: int, rng: np.random.Generator) -> Generation:
    """Steps that have not been made yet: with new seeds, and no choice held."""
    seeds = rng.integers(2**64, size=len(parents), dtype=np.uint64)
    return Generation(parents, seeds, np.zeros((len(parents), 0), np.int32), word_count, choice_count)


@by_reference
class Traces(NamedTuple):
    """The traces of consecutive steps, end to end."""

    origins: Array  # [trace]: the row of the hypothesis that it begins with.
    seeds: Array  # [trace, step]
    words: Array  # [trace, word]
    choices: Array  # [trace, choice] of CHOICE
    fits: Array  # [trace, step]: as of its latest replay, like the next.
    noisy_actions: Array  # [trace, step]: how many actions only action noise explains.
    word_starts: Array  # [step + 1]
    choice_starts: Array  # [step + 1]

    def at(self, rows: Array) -> "Traces":
        return Traces(*(array.take(rows, axis=0) for array in self[:_PER_TRACE]), *self[_PER_TRACE:])

    def empty(self, count: int) -> "Traces":
        """Room for so many traces like these."""
        arrays = (np.empty((count, *array.shape[1:]), array.dtype) for array in self[:_PER_TRACE])
        return Traces(*arrays, *self[_PER_TRACE:])

    @property
    def cells(self) -> int:
        """The size of one trace, in 8 bytes."""
        steps, words, choices = self.seeds.shape[1], self.words.shape[1], self.choices.shape[1]
        return int(1 + _CELLS_PER_STEP * steps + words + _CELLS_PER_CHOICE * choices)


_PER_TRACE = Traces._fields.index("word_starts")


def words_at_fractions(fractions: Array) -> Array:
    """The words from which a game draws these numbers in [0, 1]."""
    return np.asarray(fractions.clip(0, _LARGEST_FRACTION) * WORD_RANGE, np.uint64)


def joined_traces(parts: list[Traces]) -> Traces:
    columns = list(zip(*parts, strict=True))
    return Traces(*map(np.concatenate, columns[:_PER_TRACE]), *parts[0][_PER_TRACE:])


def traces_of(origins: Array, generations: list[Generation], earlier: Traces | None = None) -> Traces:
    """Write out these generations, whose rows are already in step. They go on from the `earlier` traces, if any."""
    if earlier is None:
        nothing = (np.zeros((len(origins), 0), kind) for kind in (np.uint64, np.uint64, CHOICE, float, np.intp))
        earlier = Traces(origins.astype(np.intp), *nothing, np.zeros(1, np.intp), np.zeros(1, np.intp))  # type: ignore[call-arg]
    if not generations:
        return earlier
    word_counts = [min(each.word_count, MOST_WORDS) for each in generations]
    choice_ends = earlier.choice_starts[-1] + np.cumsum([each.choice_count for each in generations])
    choices = np.zeros((len(origins), choice_ends[-1]), CHOICE)
    choices["value"], choices["owner"] = OPEN, ANYONE
    choices[:, : earlier.choices.shape[1]] = earlier.choices
    for each, end in zip(generations, choice_ends.tolist(), strict=True):
        choices["value"][:, end - each.choice_count :][:, : each.choices.shape[1]] = each.choices
    added = len(origins), len(generations)
    return Traces(
        origins=earlier.origins,
        seeds=np.column_stack([earlier.seeds, *(each.seeds for each in generations)]),
        words=np.hstack([earlier.words, *map(words_of_steps, (each.seeds for each in generations), word_counts)]),
        choices=choices,
        fits=np.hstack([earlier.fits, np.zeros(added)]),
        noisy_actions=np.hstack([earlier.noisy_actions, np.zeros(added, np.intp)]),
        word_starts=np.append(earlier.word_starts, earlier.word_starts[-1] + np.cumsum(word_counts)),
        choice_starts=np.append(earlier.choice_starts, choice_ends),
    )


class Ancestry(NamedTuple):
    """The traces of a set of hypotheses, in the form in which the filter can add to them cheaply."""

    origin: Hypotheses  # Those before the first step: the episode's start, or a belief that is taken as it is.
    evidence: tuple[Evidence, ...] = ()  # Of each step since.
    written: Traces | None = None  # Up to the latest rejuvenation.
    generations: tuple[Generation, ...] = ()  # Since then.

    def extended(self, evidence: Evidence, generation: Generation) -> "Ancestry":
        return self._replace(evidence=(*self.evidence, evidence), generations=(*self.generations, generation))

    def at(self, rows: Array) -> "Ancestry":
        """The ancestry of these rows of the hypotheses. There must have been a step."""
        if self.generations:
            return self._replace(generations=(*self.generations[:-1], self.generations[-1].at(rows)))
        assert self.written is not None
        return self._replace(written=self.written.at(rows))

    def from_origin(self, origin: Hypotheses, rows: Array) -> "Ancestry":
        """The ancestry of one step, as if each hypothesis had begun with these rows of another origin."""
        if self.written:
            return self._replace(origin=origin, written=self.written._replace(origins=rows))
        return self._replace(origin=origin, generations=(self.generations[0]._replace(parents=rows),))

    def traces(self, rows: Array) -> Traces:
        """Write out the whole traces of these rows of the hypotheses."""
        generations = []
        for generation in reversed(self.generations):
            generations.append(generation.at(rows))
            rows = generations[-1].parents
        return traces_of(rows, generations[::-1], self.written and self.written.at(rows))

    def with_noise(self, noise: float) -> "Ancestry":
        return self._replace(evidence=tuple(each._replace(noise=max(noise, each.noise)) for each in self.evidence))

    @property
    def cells(self) -> int:
        """The size of what it has gathered since the latest rejuvenation, in 8 bytes."""
        return sum(2 * len(each.seeds) + each.choices.size // 2 for each in self.generations)


class Blocks(NamedTuple):
    """Hypotheses whose factors each have their own weights."""

    held: Hypotheses
    weights: Array  # [row, factor]


class Stage(NamedTuple):
    """The belief after some step."""

    held: Hypotheses
    ancestry: Ancestry
    log_likelihood: float = 0.0
    variance: float = 0.0  # 1 over the number of independent draws that it rests on. 0 if it is exact.
    is_sample: bool = False  # Whether some step has had room for only a sample.
    noise: float = 0.0  # With which the next steps are read.
    blocks: Blocks | None = None  # If the filter goes on from these, and `held` is a sample of them.

    @property
    def support(self) -> float:
        """How many independent draws the belief rests on."""
        return max(effective_size(self.held.weights), 1 / max(self.variance, TINY))

    def anchored(self, held: Hypotheses) -> "Stage":
        """The stage with other hypotheses, whose past is not played again."""
        return self._replace(held=held, ancestry=Ancestry(held), blocks=None)
