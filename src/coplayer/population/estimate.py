"""The payoffs that a planner can afford: rounds of play, until the meta-policy is settled or the time is up."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from coplayer.contracts.inspection.horizon import episode_length
from coplayer.contracts.settings import DEFAULT_PAYOFF_EPISODES
from coplayer.contracts.strategy import AUTO
from coplayer.native.compiler import Array
from coplayer.objects.parallel import Progress
from coplayer.population.allowance import Allowance
from coplayer.population.cells import Cells
from coplayer.population.completion import Completion, completed
from coplayer.population.noise import Sample, gaps_of
from coplayer.population.payoffs import choice_probabilities
from coplayer.population.rounds import Rounds, sweeps_of
from coplayer.support.hashing import short_hash

ENOUGH_EPISODES = 30
"""A known score of this many is not played again. Its interval says how far it can be trusted."""

# Play stops only at these, so a small change of speed seldom changes the result, or preparation's key.
_ROUND_COUNTS = 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384, 512, 768, DEFAULT_PAYOFF_EPISODES
_PLANNED_ROUNDS = 3  # It takes two to see the noise, and the forecast may be wrong.
_PILOT_SHARE = 0.1  # Of the allowance, for learning the pace.
_SHORTEST_CUT = 4  # Steps. Fewer show nothing of how the others react.
_LEAST_TRUST = 0.5  # Even the first steps say something.
_MOST_SWEEPS_OF_SMALL_TABLE = 8  # So few rows or columns have no low rank to find, and only whole rounds serve.
_LONG_CUT = 32  # Steps. Whole rounds of episodes this long say more than a part of a round of longer ones.
_PLANNED_SWEEPS = 16  # They support a rank of about 5.
_FEWEST_SWEEPS = 2  # It takes two to tell a good policy from an easy type.
_REPEATED_SWEEP = 1  # It shows the noise. That of the first, the diagonal, may be unusual.
_ROUNDS_TO_SETTLE = 16  # Fewer do not show the noise well enough.
_ROUNDS_TO_SETTLE_IF_ALL_EQUAL = 128  # A rare reward may be yet to come.
_SETTLED_SHIFT = 0.05  # The most probability that noise may move, against any type.


class Estimate(NamedTuple):
    """What is known of the payoffs after the play that there was time for."""

    sample: Sample
    is_settled: bool
    is_cut: bool = False  # Whether the returns are of only the first steps of episodes.
    trust: float = 1.0  # The rest of the meta-policy is uniform.
    seconds: float = 0.0
    is_slow: bool = False  # Whether the clock limits this simulator even when steps are counted.
    completion: Completion | None = None  # After sweeps, whose episodes are not in `sample`.

    @property
    def is_whole(self) -> bool:
        """Whether every cell has the mean of some whole episodes."""
        return bool(self.sample.episodes.all()) and not self.is_cut

    @property
    def gaps(self) -> Array:
        """[own policy, type]: how far each policy is behind the best against that type, beyond the noise."""
        if self.completion is None:
            return gaps_of(self.sample).credible
        return np.asarray(self.completion.means.max(axis=0) - self.completion.means)

    @property
    def expected_gaps(self) -> Array:
        """The `gaps`, for choosing one policy. What noise may explain against one type counts by its mean over all."""
        if self.completion is not None:
            return self.gaps
        gaps, is_known = gaps_of(self.sample), self.sample.episodes > 0
        doubtful = ((gaps.observed - gaps.credible) * is_known).sum(axis=1) / np.maximum(1, is_known.sum(axis=1))
        doubtful = np.where(is_known.any(axis=1), doubtful, doubtful.sum() / max(1, is_known.any(axis=1).sum()))
        return np.asarray(gaps.credible + doubtful[:, None])

    def meta_policy(self, kind: str, temperature: float | str) -> Array:
        """[own policy, type]: how likely each policy is to be chosen against that type.

        The automatic temperature follows the observed range. That of the gaps would blow their noise up again.
        """
        informed = choice_probabilities(self.gaps, (self.completion or self.sample).span, kind, temperature)
        return np.asarray(self.trust * informed + (1 - self.trust) / len(informed))


class _Plan(NamedTuple):
    """What to play."""

    rounds: float  # That must fit. A sweep is a part of one.
    length: int  # The most steps of an episode.


def estimate(cells: Cells, progress: Progress | None, *, counts: bool) -> Estimate:
    """Play what the allowance affords of the cells that have no score. If it `counts`, the allowance is in steps.

    The payoff cache keeps the result apart from the scores, so it is made once, goes to workers, and never stands
    for a score.
    """
    known = _known(cells)
    if known.episodes.all():
        return Estimate(known, _is_settled(known))
    key = cells.key, short_hash(known.episodes.tobytes())
    kept: dict[bool, Estimate] = cells.cache.estimates.setdefault(key, {})  # By whether it is for one that counts.
    if counts not in kept:
        rounds = Rounds(cells)
        rounds.warm_up(np.flatnonzero(known.episodes == 0))
        allowance = Allowance(progress, counts=counts)
        found = _played(cells, rounds, known, allowance)
        found = found._replace(seconds=allowance.elapsed(), is_slow=allowance.is_slow)
        cells.cache.note_play(cells.fingerprints)
        kept.setdefault(False, found)
        if counts or allowance.is_like_counting:
            kept[True] = found
        if progress:
            progress(100, 100)
    return kept[counts]


def _known(cells: Cells) -> Sample:
    means, errors = np.full((2, *cells.shape), np.nan)
    episodes = np.zeros(cells.shape, int)
    for row, column, pairing, place in cells.scored(ENOUGH_EPISODES):
        score = cells.cache.find(pairing, ENOUGH_EPISODES, None)
        assert score is not None
        means[row, column] = score.mean_returns[place]
        errors[row, column] = score.error(place)
        episodes[row, column] = cells.cache.most_episodes(pairing)
    return Sample(means, errors, episodes, np.zeros((*cells.shape, 0)))


def _played(cells: Cells, rounds: Rounds, known: Sample, allowance: Allowance) -> Estimate:
    whole_length = episode_length(cells.game)
    plan = _affordable_plan(rounds, known.episodes == 0, whole_length, allowance)
    if plan is None:
        return Estimate(known, is_settled=False)
    play = _play_rounds if plan.rounds == _PLANNED_ROUNDS else _play_sweeps
    found = play(rounds, known, plan.length, allowance)
    if found.is_cut and plan.length < whole_length:
        return found._replace(trust=_trust(float(cells.game.discount), plan.length, whole_length))
    return found._replace(is_cut=False)


def _affordable_plan(rounds: Rounds, wanted: Array, whole_length: int, allowance: Allowance) -> _Plan | None:
    """The best plan that fits. A pilot shows the pace, and how soon episodes end."""
    pilot = rounds.play(np.flatnonzero(wanted), 0, whole_length, allowance, _PILOT_SHARE)
    finished = np.count_nonzero(pilot["is_over"])
    usual_steps = allowance.steps / finished if finished else np.inf
    for plan in _plans(wanted, whole_length):
        if allowance.affords(plan.rounds * len(pilot) * min(usual_steps, plan.length + 1)):
            return plan
    return None


def _plans(wanted: Array, whole_length: int) -> list[_Plan]:
    """List the plans for a table, the best first."""
    lengths = [whole_length]
    if wanted.all():  # The first steps of an episode cannot be compared with a known score, which is of all of them.
        powers = (2**power for power in reversed(range(whole_length.bit_length())))
        lengths += [length for length in powers if _SHORTEST_CUT <= length < whole_length]
    sweep_count = min(wanted.shape)
    if sweep_count <= _MOST_SWEEPS_OF_SMALL_TABLE:
        return [_Plan(_PLANNED_ROUNDS, length) for length in lengths]
    plans = [_Plan(_PLANNED_ROUNDS, length) for length in lengths if length >= min(_LONG_CUT, whole_length / 2)]
    # One sweep is played twice.
    plans += [_Plan((min(_PLANNED_SWEEPS, sweep_count) + 1) / sweep_count, length) for length in lengths]
    return [*plans, _Plan((_FEWEST_SWEEPS + 1) / sweep_count, lengths[-1])]


def _play_rounds(rounds: Rounds, known: Sample, length: int, allowance: Allowance) -> Estimate:
    """Play every wanted cell again and again, until the meta-policy is settled."""
    wanted = known.episodes == 0
    cells = np.flatnonzero(wanted)
    found = Estimate(known, is_settled=False)
    for played in _in_stages(lambda number: rounds.play(cells, number, length, allowance), _ROUND_COUNTS, allowance):
        table = np.column_stack(played)
        sample = known.with_rounds(wanted, table["total"])
        found = Estimate(sample, _is_settled(sample), is_cut=not table["has_ended"].all())
        if found.is_settled:
            break
    return found


def _play_sweeps(rounds: Rounds, known: Sample, length: int, allowance: Allowance) -> Estimate:
    """Play as much of one round as fits, and estimate the rest of the table from that."""
    sweeps = [sweep for sweep in sweeps_of(known.episodes == 0) if len(sweep)]
    if len(sweeps) < _FEWEST_SWEEPS:
        return Estimate(known, is_settled=False)
    repeats = rounds.play(sweeps[_REPEATED_SWEEP], 1, length, allowance)
    counts = [count for count in _ROUND_COUNTS if count < len(sweeps)] + [len(sweeps)]
    stages = list(_in_stages(lambda number: rounds.play(sweeps[number], 0, length, allowance), counts, allowance))
    if not stages:
        return Estimate(known, is_settled=False)
    played = stages[-1]
    cells = np.concatenate(sweeps[: len(played)])
    results = np.concatenate(played)
    means = known.means.copy()
    means.flat[cells] = results["total"]
    episodes = known.episodes.copy()
    episodes.flat[cells] = 1
    variance = float(np.mean((repeats["total"] - played[_REPEATED_SWEEP]["total"]) ** 2)) / 2
    is_cut = not results["has_ended"].all()
    return Estimate(known, is_settled=False, is_cut=is_cut, completion=completed(means, episodes, variance))


def _in_stages(play: Callable[[int], Array], counts: Sequence[int], allowance: Allowance) -> Iterator[list[Array]]:
    """Call `play(0)`, `play(1)` and so on while the next of `counts` fits, and yield all results so far at each.

    If the time runs out between two counts, it yields those that are finished. It never yields fewer than two.
    """
    played: list[Array] = []
    steps_before = allowance.steps
    for count in counts:
        if played and not allowance.affords((count - len(played)) * (allowance.steps - steps_before) / len(played)):
            return
        while len(played) < count and (episodes := play(len(played)))["is_over"].all():
            played.append(episodes)
        if len(played) > 1:
            yield played
        if len(played) < count:
            return


def _trust(discount: float, length: int, whole_length: int) -> float:
    """The share of the discounted weight that the first steps have. A policy that pays off later keeps the rest."""
    share = length / whole_length if discount == 1 else (1 - discount**length) / (1 - discount**whole_length)
    return max(_LEAST_TRUST, share)


def _is_settled(sample: Sample) -> bool:
    """Whether noise could hardly move the default meta-policy. Planners with other settings share the estimate."""
    if sample.episodes.min() < (_ROUNDS_TO_SETTLE if sample.span else _ROUNDS_TO_SETTLE_IF_ALL_EQUAL):
        return False
    gaps = gaps_of(sample)
    usual, *extremes = (
        choice_probabilities(each, sample.span, "softmax", AUTO)
        for each in (gaps.credible, np.maximum(0, gaps.observed - gaps.margins), gaps.observed + gaps.margins)
    )
    return all(np.abs(extreme - usual).sum(axis=0).max() / 2 <= _SETTLED_SHIFT for extreme in extremes)
