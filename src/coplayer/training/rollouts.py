"""Playing episodes side by side, and recording what one policy saw and did."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_traits import has_batched_step
from coplayer.contracts.inspection.horizon import episode_length, goes_on
from coplayer.contracts.inspection.policy_traits import all_compiled
from coplayer.errors import InputError
from coplayer.model.histories import NONE, unborn
from coplayer.model.interface import Model, follow, play, restart, serve, vacate
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.model.simulator import Options, Simulator
from coplayer.model.world import has_turn, keep_observation, keep_state
from coplayer.native.calls import address_of, call_unlocked
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.references import by_reference
from coplayer.native.table import copy
from coplayer.objects.overriding import overrides
from coplayer.training.features import Features

WATCHED = 0  # The index of the policy that is recorded.
_LANES = 64  # Episodes side by side, so that networks are stepped in batches.
_MOST_ROOM = 1 << 17  # For the steps of one call.


class Steps(NamedTuple):
    """Episodes as one agent lived them, end to end."""

    lengths: Array  # [episode]
    is_cut: Array  # [episode]: whether it would have gone on, in a game that `goes_on`.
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

    def episode_returns(self) -> Array:
        return np.add.reduceat(self.rewards, np.cumsum(self.lengths) - self.lengths)


class Cast(NamedTuple):
    """Who plays an episode."""

    models: list[SimulatedPolicy]
    lineups: Array  # [lineup, agent]: an index of `models`.
    weights: Array  # [lineup]


@by_reference
class _Record(NamedTuple):
    """What is recorded of a batch of episodes. Each array is [episode, agent], and then as in `Steps`."""

    lengths: Array
    is_done: Array
    observations: Array
    legal: Array
    outputs: Array
    actions: Array
    rewards: Array
    states: Array  # With one more step than the rest, or with none if they are not wanted.


@by_reference
class _Lanes(NamedTuple):
    is_stepping: Array  # [lane]: whether its game step is still to be made.
    acts: Array  # [lane, agent]: whether a watched agent acts in that step.


@helper
def _note_state(model: Model, record: _Record, lane: int, episode: int, agent: int) -> None:
    if record.states.shape[2]:
        keep_state(model.world, lane)
        copy(model.world.states[lane], record.states[episode, agent, record.lengths[episode, agent]])


@helper
def _note_turns(model: Model, record: _Record, lanes: _Lanes, lane: int, episode: int, lineup: Array) -> bool:
    """Record what the watched agents see before a step, and return whether any is still playing."""
    world = model.world
    is_wanted = False
    for agent in range(len(lineup)):
        is_watched = world.seats[lane, agent] != NONE and lineup[agent] == WATCHED
        lanes.acts[lane, agent] = is_watched and has_turn(world, lane, agent)
        is_wanted |= is_watched
        if lanes.acts[lane, agent]:
            keep_observation(world, lane, agent)
            copy(world.observations[lane, agent], record.observations[episode, agent, record.lengths[episode, agent]])
            _note_state(model, record, lane, episode, agent)
    return is_wanted


@helper
def _note_results(model: Model, record: _Record, lanes: _Lanes, lane: int, episode: int) -> None:
    """Record a step's results. What an agent gains while it waits counts for its latest turn."""
    world = model.world
    for agent in range(world.seats.shape[1]):
        step = record.lengths[episode, agent]
        if lanes.acts[lane, agent]:
            copy(world.legal[lane, agent], record.legal[episode, agent, step])
            copy(model.histories.outputs[world.seats[lane, agent]], record.outputs[episode, agent, step])
            record.actions[episode, agent, step] = world.actions[lane, agent]
            record.rewards[episode, agent, step] = 0.0
            record.lengths[episode, agent] += 1
        if record.lengths[episode, agent] and world.seats[lane, agent] != NONE:
            record.rewards[episode, agent, record.lengths[episode, agent] - 1] += world.rewards[lane, agent]
            record.is_done[episode, agent] = world.done[lane, agent]
            _note_state(model, record, lane, episode, agent)


@helper
def _step_lanes(model: Model, record: _Record, lanes: _Lanes, first: int) -> None:
    while True:
        has_paused = False
        for lane in range(len(lanes.is_stepping)):
            if lanes.is_stepping[lane] and play(model, lane, False):
                lanes.is_stepping[lane] = False
                _note_results(model, record, lanes, lane, first + lane)
            has_paused |= lanes.is_stepping[lane]
        if not has_paused:
            return
        while serve(model):
            pass


@kernel
def record_episodes(model: Model, lineups: Array, lanes: _Lanes, record: _Record) -> None:
    width = len(lanes.is_stepping)
    for first in range(0, len(lineups), width):
        count = min(width, len(lineups) - first)
        lanes.acts[:] = False
        for lane in range(count):
            for agent in range(lineups.shape[1]):
                model.world.seats[lane, agent] = unborn(lineups[first + lane, agent])
            restart(model, as_int(lane), model.world.stream)
            lanes.is_stepping[lane] = True
        is_running = True
        for steps_left in range(record.actions.shape[2], -1, -1):  # The first only shows the start.
            if not is_running:
                break
            _step_lanes(model, record, lanes, first)
            is_running = False
            for lane in range(count):
                follow(model, as_int(lane))
                if steps_left and _note_turns(model, record, lanes, lane, first + lane, lineups[first + lane]):
                    lanes.is_stepping[lane] = is_running = True
                else:
                    vacate(model, lane)


class Recorder:
    def __init__(
        self, game: Game, features: Features, cast: Cast, rng: np.random.Generator, *, shapes: bool = False
    ) -> None:
        self._shapes = shapes and overrides(game, Game, "shaping_potentials")
        self._game = game
        self._features = features
        self._cast = cast
        self._rng = rng
        count = _LANES if all_compiled(game, ()) or has_batched_step(game) else 1
        self._simulator = Simulator(game, cast.models, Options(lanes=count))
        self._lanes = _Lanes(np.zeros(count, bool), np.zeros((count, len(game.action_counts)), bool))
        self._seats = float(np.average((cast.lineups == WATCHED).sum(1), weights=cast.weights))

    def steps(self, wanted: int) -> Steps:
        """Play whole episodes, with at least this many steps in all."""
        parts: list[Steps] = []
        steps = 0
        episodes = 0
        length = self._seats * episode_length(self._game)
        while steps < wanted:
            count = min(math.ceil((wanted - steps) / length), self._most_episodes())
            parts.append(self._play(count))
            steps = steps + len(parts[-1].actions)
            episodes = episodes + count
            length = steps / episodes
        return Steps.joined(parts)

    def episodes(self, wanted: int) -> Steps:
        most = self._most_episodes()
        return Steps.joined([self._play(min(most, wanted - first)) for first in range(0, wanted, most)])

    def _most_episodes(self) -> int:
        return max(1, _MOST_ROOM // (episode_length(self._game) * len(self._game.action_counts)))

    def _play(self, count: int) -> Steps:
        cast = self._cast
        world = self._simulator.world
        lineups = cast.lineups[self._rng.choice(len(cast.lineups), count, p=cast.weights / cast.weights.sum())]
        self._simulator.restart(self._rng)
        self._simulator.forget()
        if self._simulator.calls_python:  # A small network steps faster than its history is looked up.
            self._simulator.cache.make_room()
        shape = (*lineups.shape, episode_length(self._game))
        record = _Record(
            lengths=np.zeros(lineups.shape, np.intp),
            is_done=np.zeros(lineups.shape, bool),
            observations=np.empty((*shape, world.observations.shape[2]), np.int32),
            legal=np.empty((*shape, world.legal.shape[2]), bool),
            outputs=np.empty((*shape, self._simulator.cache.histories.outputs.shape[1]), np.float32),
            actions=np.empty(shape, np.int64),
            rewards=np.empty(shape),
            states=np.empty((*lineups.shape, (shape[-1] + 1) * self._shapes, world.states.shape[1]), np.int32),
        )
        arguments = self._simulator.model, lineups.astype(np.int32), self._lanes, record
        if self._simulator.calls_python:
            with self._simulator.running():
                record_episodes(*arguments)
        else:
            call_unlocked(address_of(record_episodes, *arguments), arguments)
        return self._flattened(record)

    def _flattened(self, record: _Record) -> Steps:
        action_count = self._cast.models[WATCHED].action_count
        lived = record.lengths > 0
        taken = np.nonzero(np.arange(record.actions.shape[2]) < record.lengths[..., None])
        fields = record.observations[taken]
        legal = record.legal[taken][:, :action_count]
        outputs = record.outputs[taken]
        if self._features.vocabulary is not None:
            codes, places = np.unique(fields, axis=0, return_inverse=True)
            encoded = [self._features.encode(self._simulator.codes.decode(code)) for code in codes.tolist()]
            fields = np.array(encoded, np.int32)[places.ravel()]
        weights = legal * np.maximum(outputs[:, :action_count], np.float32(1e-30))
        return Steps(
            lengths=record.lengths[lived],
            is_cut=~record.is_done[lived] & goes_on(self._game),
            fields=fields,
            legal=legal,
            probabilities=weights / weights.sum(1, keepdims=True),
            values=outputs[:, action_count],
            actions=record.actions[taken],
            rewards=record.rewards[taken],
            bonuses=self._bonuses(record.states, *taken) if self._shapes else np.zeros(len(fields)),
        )

    def _bonuses(self, states: Array, episodes: Array, agents: Array, steps: Array) -> Array:
        pairs = states[episodes, agents, np.stack([steps, steps + 1])]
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
