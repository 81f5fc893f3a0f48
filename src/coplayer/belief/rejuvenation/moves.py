"""Changes to traces, and what is learnt about the places where they are worth making.

A site is a place in a trace: its origin, a word or a choice. A move draws some sites anew, swaps them, or flips a bit
of one. In a Markov chain, each is as likely as its reverse, or draws from the prior. A search instead goes through a
site's values evenly, by the golden-ratio sequence, which finds one of n values within about 2n tries.
"""

from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.traces import Traces, traces_of
from coplayer.native.compiler import Array, as_int, helper, kernel, prepare, shared_helper
from coplayer.native.random import GOLDEN_GAMMA, below, fraction_of, index_at, next_word, uniform
from coplayer.native.references import by_reference
from coplayer.native.step_traces import CHANCE, OPEN

REDRAW, SWAP, FLIP = KINDS = range(3)
# With `releases`, the others' actions from the first changed step on are drawn anew. Otherwise they are held.
# With `repairs`, its further sites are words of the step that changes of its first site have failed at. So a hidden
# fact can change together with the noise of its reading.
MOVE = np.dtype([("kind", np.intp), ("size", np.intp), ("repairs", np.bool_), ("releases", np.bool_)], align=True)
MOST_SITES = 64  # Of one move: enough to shuffle a deck.
_MOST_OUTCOMES = 100  # A rarer outcome is taken for an unlikely one, and not for one of so many.
_LEAST_SITE_SHARE = 0.25  # A move is made only if there are sites for this share of its size.
_FLIPPED_BITS = 32  # Only the highest bits of a word decide a whole number.
_LEAST_CHANCE = 1e-12  # Stands in for 0 in a divisor.
UNPICKED = -1
FIRST_WORD_SITE = 1  # The origin is site 0, and the choices follow the words.
_FITTED, _TRIED, _MATTERED, _ACCEPTED = range(4)
_FIRST_COUNTS = 0.75, 1.0, 0.75, 1.0  # A hopeful prior, worth one try, so that every site gets tried.
_KEPT_COUNTS = 0.7  # From one step of the episode to the next, since new evidence binds more sites.


@by_reference
class SiteOdds(NamedTuple):
    """Running sums, by which sites are picked."""

    firsts: Array  # [kind, site]
    others: Array  # [kind, site]: for a move's further sites.
    origins: Array  # [row]
    steps: Array  # [site]: no running sum, but the step that it belongs to.
    failing_steps: Array  # [site]: likewise.
    cursors: Array  # [site]: in a search, the word that it was last redrawn with. Otherwise there are none.


@helper
def _pick_between(running: Array, first: int, end: int, stream: Array) -> int:
    low, high = running[first - 1], running[end - 1]
    return min(end - 1, max(first, index_at(running, (low + (high - low) * uniform(stream)) / running[-1])))


@helper
def _pick_sites(traces: Traces, odds: SiteOdds, move: Any, stream: Array, picked: Array) -> int:
    """Pick a move's sites, and return their count. Words are swapped within a step, and choices with any choice."""
    kind, size = move.kind, move.size
    picked[0] = index_at(odds.firsts[kind], uniform(stream))
    first, end, count = FIRST_WORD_SITE, len(odds.steps), 1
    if kind == SWAP and picked[0] >= FIRST_WORD_SITE + traces.words.shape[1]:
        first += traces.words.shape[1]
    elif kind == SWAP or move.repairs:
        step = odds.failing_steps[picked[0]] if move.repairs else odds.steps[picked[0]]
        first, end = FIRST_WORD_SITE + traces.word_starts[step], FIRST_WORD_SITE + traces.word_starts[step + 1]
    for _ in range(size - 1 + (size == 2) if first < end else 0):
        site, is_new = _pick_between(odds.others[kind], first, end, stream), count < size
        for earlier in range(count):
            is_new &= picked[earlier] != site
        if is_new:
            picked[count] = site
            count += 1
    return count


@helper
def _swap(words: Array, choices: Array, picked: Array, stream: Array) -> None:
    """Move the sites' values round a random cycle (Sattolo 1986). Outcomes of chance move only among themselves."""
    for site in picked:
        if site >= FIRST_WORD_SITE + len(words):
            choice = choices[site - FIRST_WORD_SITE - len(words)]
            if choice.owner != CHANCE or choice.value == OPEN:
                return
    for place in range(len(picked) - 1, 0, -1):
        one, other = picked[place] - FIRST_WORD_SITE, picked[below(stream, place)] - FIRST_WORD_SITE
        if one < len(words):
            words[one], words[other] = words[other], words[one]
        else:
            first, second = choices[one - len(words)], choices[other - len(words)]
            first.value, second.value = second.value, first.value


@helper
def _flipped(word: np.uint64, stream: Array) -> np.uint64:
    """The word with one bit added or taken away. Half of the time that only flips it, and otherwise it carries."""
    bit = np.uint64(1) << np.uint64(63 - as_int(_FLIPPED_BITS * uniform(stream) ** 2))
    return word + bit if below(stream, 2) else word - bit


@helper
def _redraw(traces: Traces, row: int, site: int, is_alone: bool, odds: SiteOdds, stream: Array) -> None:
    word, word_count, is_searching = next_word(stream), traces.words.shape[1], len(odds.cursors) > 0
    if is_searching and is_alone:
        word = odds.cursors[site] = odds.cursors[site] + GOLDEN_GAMMA
    if site < FIRST_WORD_SITE:
        traces.origins[row] = index_at(odds.origins, fraction_of(word))
    elif site < FIRST_WORD_SITE + word_count:
        traces.words[row, site - FIRST_WORD_SITE] = word
    else:
        choice = traces.choices[row, site - FIRST_WORD_SITE - word_count]
        choice.value = OPEN
        choice.aim = fraction_of(word) if is_searching else 0.0


@shared_helper
def change(traces: Traces, odds: SiteOdds, moves: Array, stream: Array, picked: Array, firsts: Array) -> None:
    """Make one move on each trace, in place, and note its sites and the first step that it has changed."""
    for row in range(len(moves)):
        move, words, choices = moves[row], traces.words[row], traces.choices[row]
        sites = picked[row, : _pick_sites(traces, odds, move, stream, picked[row])]
        firsts[row] = odds.steps[sites[0]]
        for site in sites:
            firsts[row] = min(firsts[row], odds.steps[site])
            if move.kind == FLIP:
                words[site - FIRST_WORD_SITE] = _flipped(words[site - FIRST_WORD_SITE], stream)
            elif move.kind == REDRAW:
                _redraw(traces, row, site, len(sites) == 1, odds, stream)
        if move.kind == SWAP:
            _swap(words, choices, sites, stream)
        for place in range(traces.choice_starts[firsts[row]], len(choices) * move.releases):
            if choices[place].owner != CHANCE:
                choices[place].value = OPEN


@kernel
def _change(traces: Traces, odds: SiteOdds, moves: Array, stream: Array, picked: Array, firsts: Array) -> None:
    change(traces, odds, moves, stream, picked, firsts)


@helper
def _count(counts: Array, sites: Array, good: int, total: int, needs_all: bool, has_happened: bool) -> None:
    """Count an event that needs all of the sites to be good, or else any of them.

    If it leaves open which site decided it, each counts by the chance that it alone did.
    """
    is_open, all_alike = has_happened != needs_all, 1.0
    for site in sites:
        chance = counts[site, good] / counts[site, total]
        all_alike *= chance if needs_all else 1 - chance
    for site in sites:
        chance = counts[site, good] / counts[site, total]
        alike = max(chance if needs_all else 1 - chance, _LEAST_CHANCE)
        share = min(1.0, all_alike / alike * (1 - alike) / max(1 - all_alike, _LEAST_CHANCE)) if is_open else 1.0
        counts[site, good] += share * has_happened
        counts[site, total] += share


@kernel
def _learn(counts: Array, moves: Array, picked: Array, have_fitted: Array, have_mattered: Array) -> None:
    for row in range(len(moves)):
        size = 0
        while size < picked.shape[1] and picked[row, size] != UNPICKED:
            size += 1
        own, sites = counts[moves[row].kind], picked[row, :size]
        _count(own, sites, _FITTED, _TRIED, True, have_fitted[row])
        if have_fitted[row]:
            _count(own, sites, _MATTERED, _ACCEPTED, False, have_mattered[row])


class Changed(NamedTuple):
    """Traces, and the move that has been made on each."""

    traces: Traces
    moves: Array  # [trace] of MOVE
    sites: Array  # [trace, site], padded with -1.
    firsts: Array  # [trace]: the first step that has changed.


def steps_of_sites(traces: Traces) -> Array:
    """The step [site] that each belongs to."""
    steps = np.arange(traces.seeds.shape[1])
    return np.concatenate([[0], *(steps.repeat(starts[1:] - starts[:-1]) for starts in traces[-2:])])


class Sites:
    """The sites of traces that are laid out alike, and how moves at each have fared."""

    def __init__(self, traces: Traces, origin_weights: Array, earlier: "Sites | None", kinds: Array) -> None:
        """Find the sites for these `kinds` of move. The `earlier` ones must be those of the same origin."""
        self.steps = steps_of_sites(traces)
        self.words = slice(FIRST_WORD_SITE, FIRST_WORD_SITE + traces.words.shape[1])
        word_steps, choice_steps = self.steps[self.words], self.steps[self.words.stop :]
        self._is_used = np.isin(KINDS, kinds)
        self._origins = np.cumsum(origin_weights)
        self.can_change = np.zeros((len(KINDS), len(self.steps)), bool)
        self.can_change[REDRAW, 0] = len(origin_weights) > 1
        self.can_change[:, self.words] = True
        self.can_change[SWAP, self.words] = np.diff(traces.word_starts)[word_steps] > 1
        self.outcome_counts = np.zeros(len(self.steps))
        """About how many outcomes [site] a draw of chance has."""
        self.has_actions = False
        self.find_choices(traces)
        self.cursors = np.zeros(0, np.uint64)
        """The word [site] that a search has got to. There are none in a Markov chain."""
        places = [
            np.arange(starts[-1]) - starts[own]
            for starts, own in zip(traces[-2:], (word_steps, choice_steps), strict=True)
        ]
        self.places = np.concatenate([[0], 2 * places[0] + 1, 2 * places[1] + 2])
        """A number for each site within its step: odd for a word, and even for a choice."""
        self.names = self.steps << 32 | self.places
        self._priors = np.tile(_FIRST_COUNTS, (len(KINDS), len(self.steps), 1))
        if earlier:
            self._priors[:, self.steps > 0, _MATTERED] = earlier.effects_at(self.places[self.steps > 0])
        self.counts = self._priors.copy()
        self.failing_steps = self.steps.copy()
        """The step [site] at which a change of it alone has last contradicted the evidence."""
        if earlier:
            _, own, other = np.intersect1d(self.names, earlier.names, assume_unique=True, return_indices=True)
            self.counts[:, own] += _KEPT_COUNTS * earlier.learnt[:, other]
            self.failing_steps[own] = np.minimum(earlier.failing_steps[other], traces.seeds.shape[1] - 1)

    def find_choices(self, traces: Traces) -> None:
        """Note which choices these traces make. That can change with a move, as when a throw gives another turn."""
        choices, sites = traces.choices, slice(self.words.stop, None)
        is_made = choices["value"] != OPEN
        is_chance = (is_made & (choices["owner"] == CHANCE)).any(axis=0)
        self.can_change[REDRAW, sites] = (choices["log_chance"] < 0).any(axis=0)
        self.can_change[SWAP, sites] = is_chance & (is_chance.sum() > 1)
        self.can_change &= self._is_used[:, None]
        self.outcome_counts[sites] = is_chance * np.exp(-choices["log_chance"].min(axis=0)).clip(max=_MOST_OUTCOMES)
        self.has_actions = bool((is_made & (choices["owner"] >= 0)).any())

    @property
    def freedom(self) -> Array:
        """The chance [kind, site] that a change there keeps a trace in line with the evidence."""
        return np.asarray(self.counts[..., _FITTED] / self.counts[..., _TRIED])

    @property
    def effect(self) -> Array:
        """The chance [kind, site] that such a change then leads to another hypothesis."""
        return np.asarray(self.counts[..., _MATTERED] / self.counts[..., _ACCEPTED])

    @property
    def learnt(self) -> Array:
        """The `counts` of real moves."""
        return np.asarray(self.counts - self._priors)

    def effects_at(self, places: Array) -> Array:
        """The `effect` at each of these places, pooled over all kinds of move and all steps after the first.

        A word that is only the noise of a reading is so in every step, and there are too many to try each.
        """
        learnt, size = self.learnt.sum(axis=0) * (self.steps > 0)[:, None], places.max(initial=0) + 1
        mattered, accepted = (
            np.bincount(self.places, learnt[:, count], size) + _FIRST_COUNTS[count] for count in (_MATTERED, _ACCEPTED)
        )
        return np.asarray((mattered / accepted)[places])

    def allows(self, moves: Array) -> Array:
        """Whether each move has sites to change."""
        counts = self.can_change.sum(axis=1)[moves["kind"]]
        counts[moves["repairs"]] *= self.steps.max() > 0
        return np.asarray((counts > _LEAST_SITE_SHARE * moves["size"]) & (self.has_actions | ~moves["releases"]))

    def odds(self, firsts: Array, others: Array) -> SiteOdds:
        """The odds by which a move's first site and its others go by these weights [kind, site]."""
        running = (np.cumsum(weights * self.can_change, axis=1) for weights in (firsts, others))
        return SiteOdds(*running, self._origins, self.steps, self.failing_steps, self.cursors)  # type: ignore[call-arg]

    def changed(self, traces: Traces, moves: Array, firsts: Array, others: Array, stream: Array) -> Changed:
        """Make one move on each trace, in place. The weights are those of `odds`."""
        odds = self.odds(firsts, others)
        picked = np.full((len(moves), moves["size"].max()), UNPICKED, np.intp)
        changed = Changed(traces, moves, picked, np.zeros(len(moves), np.intp))
        _change(traces, odds, moves, stream, picked, changed.firsts)
        return changed

    def learn(self, changed: Changed, have_fitted: Array, have_mattered: Array) -> None:
        """Count how these moves have fared, towards `freedom` and `effect`."""
        _learn(self.counts, changed.moves, changed.sites, have_fitted, have_mattered)

    def note_failures(self, changed: Changed, reached: Array, step_count: int) -> None:
        has_failed = (changed.moves["size"] == 1) & (reached < step_count)
        self.failing_steps[changed.sites[has_failed, 0]] = reached[has_failed]


def no_odds() -> SiteOdds:
    """Odds without sites, for which kernels can be compiled."""
    rows, table = np.zeros(0, np.intp), np.zeros((0, 0))
    return SiteOdds(table, table, np.zeros(0), rows, rows, np.zeros(0, np.uint64))


def prepare_moves() -> None:
    """Compile the kernels, so that no step has to."""
    rows, flags = np.zeros(0, np.intp), np.zeros(0, bool)
    moves, picked = np.zeros(0, MOVE), np.zeros((0, 0), np.intp)
    prepare(_change, traces_of(rows, []), no_odds(), moves, np.zeros(1, np.uint64), picked, rows)
    prepare(_learn, np.zeros((0, 0, 0)), moves, picked, flags, flags)
