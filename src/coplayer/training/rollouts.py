"""Playing episodes side by side, and recording what one policy saw and did."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coplayer.errors import InputError
from coplayer.games.game import Game
from coplayer.games.simulator import Simulator, World, draw_initial, keep_state, load_state
from coplayer.inspection.horizon import episode_length
from coplayer.native.calls import address_of, call_unlocked
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.table import copy
from coplayer.policies.acting import FAITHFUL, follow_step, play_step
from coplayer.policies.batches import evaluate_seats
from coplayer.policies.cache import HistoryCache, Model
from coplayer.policies.compiled import NO_ACTION
from coplayer.policies.histories import NONE, Histories, follow
from coplayer.support.overriding import overrides
from coplayer.training.features import Features

WATCHED = 0  # The index of the policy that is recorded.
_LANES = 64
_CACHE_BYTES = 160 << 20
_MOST_ROOM = 1 << 17  # For the steps of one call.


class Steps(NamedTuple):
    """Episodes as one agent lived them, end to end."""

    lengths: Array  # [episode]
    is_cut: Array  # [episode]: whether it would have gone on, in a game with no step limit.
    fields: Array  # [step, field]
    legal: Array  # [step, action]
    probabilities: Array  # [step, action], among the legal ones.
    values: Array  # [step]
    actions: Array  # [step]
    rewards: Array  # [step]
    bonuses: Array  # [step]: the rise of the shaping potential, if that was asked for.

    @classmethod
    def joined(cls, parts: Sequence["Steps"]) -> "Steps":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Cast(NamedTuple):
    """Who plays an episode."""

    models: list[Model]
    lineups: Array  # [lineup, agent]: an index of `models`.
    weights: Array  # [lineup]


class _Record(NamedTuple):
    """Each array is [episode, agent], and then as in `Steps`."""

    lengths: Array
    is_done: Array
    observations: Array  # With one more step than the rest.
    legal: Array
    outputs: Array
    actions: Array
    rewards: Array
    states: Array  # [episode, step, field], with one more step, or with none if they are not wanted.


class _Lanes(NamedTuple):
    numbers: Array  # [lane]
    states: Array  # [lane, field]
    seats: Array  # [lane, agent]


@helper
def _begin(world: World, histories: Histories, lanes: _Lanes, lane: int, lineup: Array, observations: Array) -> None:
    draw_initial(world)
    copy(world.state, lanes.states[lane])
    for agent in range(len(lineup)):
        seat, seen = lane * len(lineup) + agent, world.observations[agent]
        lanes.seats[lane, agent] = follow(histories, seat, as_int(lineup[agent]), NONE, NO_ACTION, seen)
        copy(seen, observations[agent, 0])


@helper
def _note_step(world: World, histories: Histories, record: _Record, episode: int, agent: int, node: int) -> None:
    step = record.lengths[episode, agent]
    copy(world.observations[agent], record.observations[episode, agent, step + 1])
    copy(world.legal[agent], record.legal[episode, agent, step])
    copy(histories.outputs[node], record.outputs[episode, agent, step])
    record.actions[episode, agent, step] = world.actions[agent]
    record.rewards[episode, agent, step] = world.rewards[agent]
    record.lengths[episode, agent], record.is_done[episode, agent] = step + 1, world.done[agent]


@helper
def _note_state(world: World, record: _Record, episode: int, step: int) -> None:
    if record.states.shape[1]:
        keep_state(world)
        copy(world.state, record.states[episode, step])


@kernel
def record_episodes(world: World, histories: Histories, lineups: Array, lanes: _Lanes, record: _Record) -> None:
    for first in range(0, len(lineups), len(lanes.numbers)):
        count = min(len(lanes.numbers), len(lineups) - first)
        for lane in range(count):
            _begin(world, histories, lanes, lane, lineups[first + lane], record.observations[first + lane])
            _note_state(world, record, first + lane, as_int(0))
        for step in range(record.actions.shape[2]):
            for policy in range(len(histories.policies)):
                evaluate_seats(histories, lanes.seats, lanes.numbers[:count], policy)
            is_over = True
            for lane in range(count):
                seats, is_wanted = lanes.seats[lane], False
                for agent in range(len(seats)):
                    is_wanted |= seats[agent] != NONE and lineups[first + lane, agent] == WATCHED
                if not is_wanted:
                    continue
                is_over = False
                load_state(world, lanes.states[lane])
                play_step(world, histories, seats, NONE, FAITHFUL)
                _note_state(world, record, first + lane, step + 1)
                copy(world.state, lanes.states[lane])
                for agent in range(len(seats)):
                    if seats[agent] != NONE and lineups[first + lane, agent] == WATCHED:
                        _note_step(world, histories, record, first + lane, agent, as_int(seats[agent]))
                follow_step(world, histories, seats, lane)
            if is_over:
                break


class Recorder:
    def __init__(
        self, game: Game, features: Features, cast: Cast, rng: np.random.Generator, *, shapes: bool = False
    ) -> None:
        self._shapes = shapes and overrides(game, Game, "shaping_potentials")
        self._game, self._features, self._cast, self._rng = game, features, cast, rng
        self._simulator = Simulator(game)
        world, agents = self._simulator.world, len(game.action_counts)
        count = 1 if world.is_python else _LANES  # A Python game holds one simulated state at a time.
        self._cache = HistoryCache(cast.models, self._simulator.codes, agents, _CACHE_BYTES, lanes=count)
        states, seats = np.zeros((count, len(world.state)), np.int32), np.zeros((count, agents), np.int32)
        self._lanes = _Lanes(np.arange(count), states, seats)
        self._seats = float(np.average((cast.lineups == WATCHED).sum(1), weights=cast.weights))

    def steps(self, wanted: int) -> Steps:
        """Whole episodes, with at least this many steps in all."""
        parts: list[Steps] = []
        steps, episodes, length = 0, 0, self._seats * episode_length(self._game)
        while steps < wanted:
            count = min(math.ceil((wanted - steps) / length), self._most_episodes())
            parts.append(self._play(count))
            steps, episodes = steps + len(parts[-1].actions), episodes + count
            length = steps / episodes
        return Steps.joined(parts)

    def episodes(self, wanted: int) -> Steps:
        most = self._most_episodes()
        return Steps.joined([self._play(min(most, wanted - first)) for first in range(0, wanted, most)])

    def _most_episodes(self) -> int:
        return max(1, _MOST_ROOM // (episode_length(self._game) * len(self._game.action_counts)))

    def _play(self, count: int) -> Steps:
        cast, world = self._cast, self._simulator.world
        lineups = cast.lineups[self._rng.choice(len(cast.lineups), count, p=cast.weights / cast.weights.sum())]
        self._simulator.restart(self._rng)
        self._cache.clear()
        if self._cache.calls_python:  # A small network steps faster than its history is looked up.
            self._cache.make_room()
        shape = (*lineups.shape, episode_length(self._game))
        record = _Record(
            lengths=np.zeros(lineups.shape, np.intp),
            is_done=np.zeros(lineups.shape, bool),
            observations=np.empty((*lineups.shape, shape[-1] + 1, world.observations.shape[1]), np.int32),
            legal=np.empty((*shape, world.legal.shape[1]), bool),
            outputs=np.empty((*shape, self._cache.histories.outputs.shape[1]), np.float32),
            actions=np.empty(shape, np.int64),
            rewards=np.empty(shape),
            states=np.empty((count, (shape[-1] + 1) * self._shapes, len(world.state)), np.int32),
        )
        arguments = world, self._cache.histories, lineups.astype(np.int32), self._lanes, record
        if world.is_python or self._cache.calls_python:
            record_episodes(*arguments)
        else:
            call_unlocked(address_of(record_episodes, *arguments), arguments)
        return self._flattened(record)

    def _flattened(self, record: _Record) -> Steps:
        action_count, lived = self._cast.models[WATCHED].action_count, record.lengths > 0
        taken = np.nonzero(np.arange(record.actions.shape[2]) < record.lengths[..., None])
        fields, legal, outputs = (
            record.observations[taken],
            record.legal[taken][:, :action_count],
            record.outputs[taken],
        )
        if self._features.vocabulary is not None:
            codes, places = np.unique(fields[:, 0], return_inverse=True)
            encoded = [self._features.encode(self._simulator.codes.decode([code])) for code in codes.tolist()]
            fields = np.array(encoded, np.int32)[places]
        weights = legal * np.maximum(outputs[:, :action_count], np.float32(1e-30))
        return Steps(
            lengths=record.lengths[lived],
            is_cut=~record.is_done[lived] & (self._game.max_steps is None),
            fields=fields,
            legal=legal,
            probabilities=weights / weights.sum(1, keepdims=True),
            values=outputs[:, action_count],
            actions=record.actions[taken],
            rewards=record.rewards[taken],
            bonuses=self._bonuses(record.states, *taken) if self._shapes else np.zeros(len(fields)),
        )

    def _bonuses(self, states: Array, episodes: Array, agents: Array, steps: Array) -> Array:
        pairs = states[episodes, np.stack([steps, steps + 1])]
        as_bytes = pairs.view(f"V{pairs.itemsize * pairs.shape[-1]}").ravel()  # Far quicker to sort than rows.
        distinct, places = np.unique(as_bytes, return_inverse=True)
        rows = distinct.view(np.int32).reshape(len(distinct), -1).tolist()
        given = [self._game.shaping_potentials(self._simulator.decode_state(row)) for row in rows]
        try:
            potentials = np.asarray_chkfinite(given, float).reshape(len(given), len(self._game.action_counts))
        except (TypeError, ValueError):
            raise InputError("shaping_potentials must return one finite number for each agent.") from None
        before, after = potentials[places.reshape(2, -1), agents]
        return np.asarray(after - before)


@kernel
def _add_up(steps: Steps, discount: float, decay: float, targets: Array) -> None:
    last = len(targets) - 1
    for episode in range(len(steps.lengths) - 1, -1, -1):
        later = 0.0
        for step in range(last, last - steps.lengths[episode], -1):
            is_estimate = step == last and steps.is_cut[episode]
            targets[step] = steps.values[step] if is_estimate else steps.rewards[step] + discount * later
            later = decay * targets[step] + (1 - decay) * steps.values[step]
        last -= steps.lengths[episode]


def lambda_returns(steps: Steps, discount: float, decay: float = 1.0) -> Array:
    """[step]: the value plus GAE's advantage. With a decay of 1, the discounted return."""
    targets = np.empty(len(steps.rewards))
    _add_up(Steps(*map(np.ascontiguousarray, steps)), float(discount), float(decay), targets)
    return targets
