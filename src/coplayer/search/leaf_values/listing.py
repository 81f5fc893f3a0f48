"""Listing the hidden states that can be reached, and how often each action leads from one to another."""

import functools
from typing import Any, NamedTuple

import numpy as np

from coplayer.model import interface
from coplayer.model.description import SEEN, Form
from coplayer.model.interface import Particles
from coplayer.model.world import OBJECT
from coplayer.native.compiler import Array, as_int, kernel
from coplayer.native.random import GOLDEN_GAMMA, scramble
from coplayer.native.references import by_reference
from coplayer.native.table import EMPTY, FIRST_KEY, copy, locate, new_table, with_value
from coplayer.search.leaf_values.effort import GivenUpError
from coplayer.search.leaf_values.potential import state_key
from coplayer.search.leaf_values.probing import Probed, Prober
from coplayer.search.leaf_values.trying import Task

ENDS = -1  # In place of a successor.
LINK = np.dtype([("choice", np.int64), ("successor", np.int32), ("seen", np.int32), ("weight", np.float64)])
MOST_CHOICES = 1 << 20  # A choice is a state and an action. The starts of each type are choices too.
MOST_LINKS = 1 << 22
_SHARE = 0.4  # Of the time.
_FIRST_SAMPLES, MOST_SAMPLES, _MOST_PYTHON_SAMPLES = 4, 4096, 1024
_SURE_SAMPLES, _SURE_DIVISOR = 32, 8  # A choice that has shown one outcome in so many gets fewer.
_STARTS_PER_SAMPLE = 16
_CHUNK = 1 << 14
_CELLS, _EVEN_DRAWS = 32, 3
_STRIDES = np.array([0.8191725133961644, 0.671043606703789, 0.5497004779019701])  # Roberts's R3 sequence.


class Listing(NamedTuple):
    words: Array  # [state, word]
    rewards: Array  # [state, action]: the mean. NaN if it is illegal, or if the episode is over by then.
    links: Array  # Of LINK, by choice = state * actions + action. Weights are probabilities, and endings are left out.
    starts: Array  # Of LINK, with probabilities.
    samples: int  # For each choice that has several outcomes.
    states: Array = np.zeros((0, 0), np.int32)  # [state, word]: in the prober's simulator, if they were sampled.


@by_reference
class _Tally(NamedTuple):
    particles: Particles  # [state]: the first that was found stands for all.
    words: Array
    depths: Array
    state_keys: Array
    state_table: Array
    links: Array
    link_keys: Array
    link_table: Array
    choices: Array  # [choice] of _CHOICE
    counts: Array  # How many states, and how many links.


_CHOICE = np.dtype([("samples", np.int64), ("outcomes", np.int64), ("reward", np.float64), ("is_random", np.int64)])


@kernel
def tally_jobs(tally: _Tally, probed: Probed, choices: Array) -> bool:
    """Count the jobs' outcomes, and note new states. Returns whether there was room."""
    for index in range(len(choices)):
        job, words, choice = probed.jobs[index], probed.words[index], tally.choices[choices[index]]
        successor, seen = as_int(ENDS), as_int(0)
        if tally.counts[0] == len(tally.depths) or tally.counts[1] == len(tally.links):
            return False
        if job.goes_on:
            place = locate(tally.state_table, tally.state_keys, state_key(words))
            if tally.state_table[place] == EMPTY:
                state = tally.state_table[place] = tally.counts[0]
                tally.counts[0] += 1
                tally.state_keys[state], tally.depths[state] = state_key(words), job.clock
                copy(words, tally.words[state])
                copy(probed.successors.states[index], tally.particles.states[state])
                copy(probed.successors.seats[index], tally.particles.seats[state])
                tally.particles.types[state] = probed.successors.types[index]
            successor, seen = as_int(tally.state_table[place]), as_int(words[SEEN])
            tally.depths[successor] = min(tally.depths[successor], job.clock)
        key = with_value(with_value(with_value(FIRST_KEY, as_int(choices[index])), successor), seen)
        place = locate(tally.link_table, tally.link_keys, key)
        if tally.link_table[place] == EMPTY:
            tally.link_table[place], tally.link_keys[tally.counts[1]] = tally.counts[1], key
            link = tally.links[tally.counts[1]]
            link.choice, link.successor, link.seen = choices[index], successor, seen
            tally.counts[1] += 1
            choice.outcomes += 1
        elif choice.outcomes == 1 and job.reward != choice.reward:
            choice.outcomes += job.is_legal
        tally.links[tally.link_table[place]].weight += 1
        choice.samples += 1
        choice.reward += ((job.reward if job.is_legal else np.nan) - choice.reward) / choice.samples
        choice.is_random |= job.is_random
    return True


@functools.cache
def _even_seeds(skipped: int) -> Array:
    """Seeds whose first few random numbers, after the `skipped`, are spread evenly. Frequencies then settle quickly.

    Every choice gets the same ones, so that no difference between two states comes from luck alone.
    """
    pool = np.random.default_rng(0).integers(1, 2**63, 8 * _CELLS**_EVEN_DRAWS, np.uint64)
    offsets = np.arange(1 + skipped, 1 + skipped + _EVEN_DRAWS, dtype=np.uint64) * GOLDEN_GAMMA
    mix: Any = scramble  # In plain Python it takes arrays too.
    cells = mix(mix(pool)[:, None] + offsets) // np.uint64(2**64 // _CELLS)
    by_cell = pool[: _CELLS**_EVEN_DRAWS].reshape((_CELLS,) * _EVEN_DRAWS).copy()
    by_cell[tuple(cells.T)] = pool
    wanted = (0.5 + np.arange(MOST_SAMPLES)[:, None] * _STRIDES) % 1
    return np.asarray(by_cell[tuple((wanted * _CELLS).astype(int).T)])


def new_tally(prober: Prober, form: Form, action_count: int, most_choices: int) -> _Tally:
    states, links = 2 + most_choices // action_count, min(MOST_LINKS, 32 * most_choices)
    return _Tally(
        particles=interface.new_particles(prober.simulator.model, states),
        words=np.empty((states, len(form.words)), np.int32),
        depths=np.empty(states, np.int64),
        state_keys=np.empty(states, np.uint64),
        state_table=new_table(states),
        links=np.zeros(links, LINK),
        link_keys=np.empty(links, np.uint64),
        link_table=new_table(links),
        choices=np.zeros(len(prober.prior) + states * action_count, _CHOICE),
        counts=np.zeros(2, np.int64),
    )


class _Lister:
    def __init__(self, prober: Prober, form: Form, action_count: int, horizon: int) -> None:
        self._prober, self._form, self._action_count, self._horizon = prober, form, action_count, horizon
        affordable = _SHARE * prober.effort.seconds / prober.job_seconds / _FIRST_SAMPLES
        self._tally = new_tally(prober, form, action_count, int(min(affordable, MOST_CHOICES)) + 1)
        self._types = np.flatnonzero(prober.prior)
        self._first = len(prober.prior)  # The first choice that is no start.
        self._seeds = _even_seeds(int(prober.simulator.world.kind == OBJECT))
        self._rng = np.random.default_rng(0)

    def close(self, samples: int) -> None:
        """Sample every choice, and those of the states that this finds, about so often."""
        tally = self._tally
        while True:
            choices = tally.choices[self._first :][: tally.counts[0] * self._action_count]
            is_varied = choices["outcomes"] > 1
            fewer = max(min(samples, _SURE_SAMPLES), samples // _SURE_DIVISOR)
            wanted = np.where(choices["is_random"], np.where(is_varied, samples, fewer), 1)
            wanted *= np.repeat(tally.depths[: tally.counts[0]] < self._horizon, self._action_count)
            missing = np.maximum(0, wanted - choices["samples"])
            if not missing.any():
                return
            due = np.flatnonzero(missing)
            ends = np.cumsum(missing[due])
            for part in np.split(due, np.searchsorted(ends, np.arange(_CHUNK, ends[-1], _CHUNK))):
                self._sample(np.repeat(part, missing[part]), missing[part])

    def draw_starts(self, samples: int) -> None:
        """Draw first states, until the last half of them finds few new ones."""
        tally, is_settled = self._tally, False
        while True:
            drawn = int(tally.choices["samples"][self._types[0]])
            if is_settled and drawn >= min(MOST_SAMPLES, _STARTS_PER_SAMPLE * samples):
                return
            count, links = max(drawn, _SURE_SAMPLES), tally.counts[1]
            even = self._seeds[drawn : drawn + count]
            seeds = np.append(even, self._rng.integers(1, 2**63, count - len(even), np.uint64))
            for part in np.array_split(seeds, 1 + count * len(self._types) // _CHUNK):
                types = np.repeat(self._types, len(part))
                self._add(self._prober.begin(self._form, types, np.tile(part, len(self._types))), types)
            is_settled = 50 * (tally.counts[1] - links) < count * len(self._types)

    def listing(self, samples: int) -> Listing:
        tally, (state_count, link_count) = self._tally, self._tally.counts
        links = tally.links[:link_count].copy()
        links["weight"] /= tally.choices["samples"][links["choice"]]
        links = links[links["successor"] != ENDS]
        links = links[np.argsort(links["choice"], kind="stable")]
        starts, links = np.split(links, [np.searchsorted(links["choice"], self._first)])
        starts["weight"] *= self._prober.prior[starts["choice"]]
        links["choice"] -= self._first
        choices = tally.choices[self._first :][: state_count * self._action_count]
        rewards = np.where(choices["samples"], choices["reward"], np.nan).reshape(state_count, self._action_count)
        states = tally.particles.states[:state_count]
        return Listing(tally.words[:state_count].copy(), rewards, links, starts, samples, states)

    def _sample(self, choices: Array, counts: Array) -> None:
        tally = self._tally
        numbers = tally.choices["samples"][self._first + choices] + np.arange(len(choices))
        numbers -= np.repeat(np.cumsum(counts) - counts, counts)
        states, actions = np.divmod(choices, self._action_count)
        clocks, seeds = tally.depths[states] + 1, self._seeds[numbers]
        self._add(self._prober.run(self._form, tally.particles, states, actions, clocks, seeds), self._first + choices)

    def _add(self, probed: Probed, choices: Array) -> None:
        tally = self._tally
        if not tally_jobs(tally, probed, choices) or self._prober.effort.used > 1.5 * _SHARE:
            raise GivenUpError
        self._prober.sweep(Particles(*(array[: tally.counts[0]] for array in tally.particles)))


def list_states(prober: Prober, form: Form, task: Task) -> Listing | None:
    """List the hidden states by sampling, with as many samples as there is time for. None if they are too many."""
    lister, samples, listing, effort = (
        _Lister(prober, form, task.action_count, task.horizon),
        _FIRST_SAMPLES,
        None,
        prober.effort,
    )
    try:
        while samples <= (_MOST_PYTHON_SAMPLES if prober.simulator.calls_python else MOST_SAMPLES):
            before = effort.used
            if listing is None or _STARTS_PER_SAMPLE * samples <= MOST_SAMPLES:
                lister.draw_starts(samples)
            lister.close(samples)
            listing = lister.listing(samples)
            if effort.used + 2 * (effort.used - before) > _SHARE:
                break
            samples *= 2
    except GivenUpError:
        pass
    return listing if listing and len(listing.starts) else None
