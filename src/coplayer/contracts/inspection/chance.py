"""Random play, and how much of a game is left to chance."""

import contextlib
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import random_action
from coplayer.contracts.inspection.game_calls import checked_initial, checked_log_likelihood_terms, checked_step
from coplayer.contracts.inspection.game_traits import (
    has_continuous_actions,
    has_likelihood,
    has_turns,
    is_compiled_game,
    is_slow,
    tells_intervals,
)
from coplayer.contracts.inspection.horizon import episode_length
from coplayer.contracts.inspection.moments import Moment, random_episode, random_moments
from coplayer.contracts.jit.mark import is_jitted
from coplayer.objects.randomness import DrawWatch
from coplayer.objects.values import frozen

_STEPS = 300  # Of random play. They must take little of a planner's start.
_SLOW_STEPS = 30  # Of a library's environment.
_PLAIN_STEPS = 130  # Of a plain Python game, while it may be one in which only the last step pays.
_STEPS_FOR_DRAWS = 8  # Few, since a tracker builds at once.
_NEGLIGIBLE_SHARE = 0.05  # Of steps that may differ in a game that counts as deterministic.
_EPISODES_FOR_FIRST_TURNS = 10  # An agent may get no turn in some.
_STEPS_FOR_FIRST_TURNS = 1000  # Of each, since it may never end.
_STEPS_FOR_GAINS = 1000  # A few dozen episodes.
_MOST_USUAL_SHARE = 0.75  # Of steps that pay the commonest rewards, in a game that pays at most steps.
_SECONDS_FOR_PATTERN = 0.3  # Only a slow game's steps take longer.
_EPISODES_FOR_PATTERN = 3
_LIKE_LENGTHS = 1.5  # The longest episode over the shortest.


class PlayPattern(NamedTuple):
    """How random play pays and draws."""

    is_dense: bool  # Whether the rewards often differ from their usual ones, as in a repeated game.
    is_final: bool  # Whether only the last step pays, in episodes of about one length.
    can_cooperate: bool  # Whether there are several agents, and the sum of their rewards varies.
    span: float  # From the lowest reward to the highest.
    draws_elsewhere: bool  # Whether a plain Python game may draw from another generator than the one that it is given.


class Seen(NamedTuple):
    observations: Sequence[Any]  # In a game with turns, None for each agent that sees nothing now.
    rewards: Sequence[float]  # Of the agents that were playing, so none at the start of an episode.


def random_play(game: Game, steps: int) -> Iterator[Seen]:
    """What the agents see and earn in `random_moments`."""
    playing: list[int] = []
    for moment in random_moments(game, steps):
        yield Seen(_visible(game, moment), () if moment.is_first else [moment.rewards[agent] for agent in playing])
        playing = moment.playing


def reward_span(game: Game) -> float:
    """How far one step's reward may be from another's, as far as random play shows. 0 if it fails."""
    rewards: list[float] = []
    with contextlib.suppress(Exception):  # Real play may never come there.
        for seen in random_play(game, _SLOW_STEPS if is_slow(game) else _STEPS):
            rewards += seen.rewards
    return float(np.ptp(rewards)) if rewards else 0.0


def gains_by_chance(game: Game, agent: int) -> bool:
    """Whether some step of random play pays the agent more than most do, as reaching a goal does."""
    rewards = [moment.rewards[agent] for moment in random_moments(game, _STEPS_FOR_GAINS) if not moment.is_first]
    return bool(max(rewards) > np.median(rewards))


def _often_differ(rewards: Sequence[tuple[float, ...]]) -> bool:
    return max(Counter(rewards).values(), default=1) <= _MOST_USUAL_SHARE * len(rewards)


def _is_plain(game: Game) -> bool:
    """Whether the user's own Python makes its steps."""
    return not (is_compiled_game(game) or is_jitted(game) or is_slow(game) or tells_intervals(game))


def is_seen_to_draw_elsewhere(game: Game) -> bool:
    """Whether a little random play moves a global generator, or one that the game holds."""
    if not _is_plain(game):
        return False
    watch = DrawWatch(game)
    marks = watch.marks()
    with contextlib.suppress(Exception):  # Real play may never come there.
        return any(watch.marks() != marks for _ in random_moments(game, _STEPS_FOR_DRAWS))
    return False


def play_pattern(game: Game) -> PlayPattern:
    """What a moment of random play shows. It ends at an error, since real play may never come there."""
    is_plain = _is_plain(game)
    watch = DrawWatch(game) if is_plain else None
    marks = watch and watch.marks()
    deadline = time.process_time() + _SECONDS_FOR_PATTERN
    most_steps = _SLOW_STEPS if is_slow(game) else _PLAIN_STEPS if is_plain else _STEPS
    rewards: list[tuple[float, ...]] = []
    ends = [0]
    pays_early = False
    with contextlib.suppress(Exception):
        for moment in random_moments(game, most_steps):
            if not moment.is_first:
                rewards.append(tuple(moment.rewards))
                ends += [len(rewards)] * moment.is_last
                pays_early |= any(moment.rewards) and not moment.is_last
            has_enough = is_plain and pays_early and len(rewards) >= _SLOW_STEPS
            if has_enough or time.process_time() > deadline:
                break
    sums = list(map(sum, rewards))
    sums_vary = bool(sums) and np.ptp(sums) > 1e-6 * np.abs(rewards).max()
    return PlayPattern(
        is_dense=_often_differ(rewards),
        is_final=_are_alike(ends) and not pays_early,
        can_cooperate=bool(len(game.action_counts) > 1 and sums_vary),
        span=float(np.ptp(rewards, axis=0).max()) if rewards else 0.0,
        draws_elsewhere=bool(watch and (watch.may_draw_unwatched or watch.marks() != marks)),
    )


def _are_alike(ends: Sequence[int]) -> bool:
    """Whether there are several episodes between these steps, and all of about one length."""
    lengths = np.diff(ends)
    return bool(len(lengths) >= _EPISODES_FOR_PATTERN and lengths.max() <= _LIKE_LENGTHS * lengths.min())


def reads_many_factors(game: Game, agent: int) -> bool:
    """Whether one of the agent's observations in random play tells two states apart by several of their factors."""
    if not (game.factored_fields and has_likelihood(game)):
        return False
    rng = np.random.default_rng(1)
    with contextlib.suppress(Exception):  # Real play may never come there.
        for moment in random_moments(game, _SLOW_STEPS):
            if agent in moment.seeing and not moment.is_first:
                reading = moment.actions, agent, moment.observations[agent]
                own = checked_log_likelihood_terms(game, moment.state, *reading)
                other = checked_log_likelihood_terms(game, checked_initial(game, rng)[0], *reading)
                if np.count_nonzero(own != other) > 1:
                    return True
    return False


def _visible(game: Game, moment: Moment) -> Sequence[Any]:
    if not has_turns(game):
        return moment.observations
    return [seen if agent in moment.seeing else None for agent, seen in enumerate(moment.observations)]


def first_turn_observations(game: Game, rng: np.random.Generator) -> dict[int, Any]:
    """What each agent sees at its first turn in random play. One that gets no turn in a few episodes is left out."""
    if not has_turns(game):
        return dict(enumerate(checked_initial(game, rng)[1]))
    found: dict[int, Any] = {}
    for _ in range(_EPISODES_FOR_FIRST_TURNS):
        for moment in random_episode(game, rng, _STEPS_FOR_FIRST_TURNS):
            for agent in moment.acting:
                found.setdefault(agent, moment.observations[agent])
            if len(found) == len(game.action_counts):
                return found
    return found


def _random_joint_action(game: Game, state: Any, rng: np.random.Generator) -> Sequence[int]:
    if is_compiled_game(game):
        return rng.integers(game.action_counts).tolist()  # type: ignore[no-any-return]
    return tuple(random_action(game, state, agent, rng) for agent in range(len(game.action_counts)))


def is_nearly_deterministic(game: Game) -> bool:
    """Whether a step of random play, made twice, nearly always has the same result.

    A plain Python game is not tried, because its steps may be slow. It counts as random.
    """
    if not (is_compiled_game(game) or is_jitted(game)) or has_turns(game) or has_continuous_actions(game):
        return False
    rng = np.random.default_rng(0)
    differing = 0
    steps_left = 0
    for _ in range(_STEPS):
        if steps_left == 0:
            state = game.initial(rng)[0]
            steps_left = episode_length(game)
        actions = _random_joint_action(game, state, rng)
        result = checked_step(game, state, actions, rng)
        differing += frozen(result) != frozen(checked_step(game, state, actions, rng))
        state = result[0]
        steps_left = 0 if any(result[3]) else steps_left - 1
    return differing <= _NEGLIGIBLE_SHARE * _STEPS
