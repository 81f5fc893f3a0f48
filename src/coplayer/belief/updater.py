"""The belief updater: it encodes checked reports as evidence, and takes a posterior and its simulator through them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from coplayer.belief.evidence import NOT_GIVEN, Evidence
from coplayer.belief.posterior import Posterior
from coplayer.belief.prior import Prior
from coplayer.belief.reports import MISSING, Report
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.inspection.evidence import (
    HistorySampler,
    LastTurn,
    can_realign,
    history_sampler,
    may_have_sampler,
    realigned,
)
from coplayer.errors import InputError
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array
from coplayer.population.types import TypeKey

_MOST_REALIGNED = 16  # Distinct states. Each takes a few steps.


class Updater:
    """Takes a posterior through reports. `started` is always a reading of the clock.

    A search that shares the simulator keeps in step through the three hooks.
    """

    def __init__(self, simulator: Simulator, posterior: Posterior) -> None:
        self.simulator = simulator
        self.posterior = posterior
        self._latest_code = np.zeros(simulator.codes.width, np.int32)  # Of the last observation that really came.
        self._may_have_sampler = may_have_sampler(simulator.game)
        self._latest_sampler: HistorySampler | None = None

    def start(self, report: Report, prior: Prior, rng: np.random.Generator, started: float) -> None:
        """Begin an episode."""
        self.simulator.restart(rng)
        self.simulator.forget()
        with self.simulator.running():
            evidence = self._evidence(report)
            self.posterior.start(evidence, prior, rng, started)
            self._after_start(evidence, rng)
        self._note_observation(evidence)

    def update(self, report: Report, started: float) -> InputError | None:
        """Take in one step. If the posterior refuses it, nothing changes and the reason is returned.

        An error that is raised instead may have left the arrays half changed.
        """
        if self.simulator.cache.is_crowded:
            self._free_unreachable(keep_futures=False)
        evidence = self._evidence(report)
        with self.simulator.running(self.posterior.leader.held.states):
            try:
                is_legal = self.posterior.update(evidence, report.may_have_ended, started)
            except InputError as refusal:
                return refusal
            if not is_legal:
                remedy = "Pass one that the game's legal_actions allows."
                return InputError(f"Action {report.action} is not legal here. {remedy}")
            if self.posterior.leader.is_rough and not (evidence.is_missing or report.states):
                self._realign(report.observation)
            self._after_update(evidence)
        self._note_observation(evidence)
        self._free_unreachable(keep_futures=not self.simulator.world.is_weighed)
        return None

    def resume(self) -> bool:
        """Go on after a presumed end. Returns whether the episode can have gone on."""
        with self.simulator.running():
            return self.posterior.resume()

    def set_belief(self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None) -> None:
        self.posterior.set(types, None if states is None else list(states))

    def _after_start(self, evidence: Evidence, rng: np.random.Generator) -> None:
        """Let a subclass begin its episode, while the simulator is running."""

    def _after_update(self, evidence: Evidence) -> None:
        """Let a subclass take in the step, while the simulator is running."""

    def _also_held(self) -> tuple[Array, Array]:
        """The histories and the observations' codes that a subclass keeps beside the posterior's."""
        return np.zeros(0, np.int32), np.zeros(0, np.int32)

    def _realign(self, observation: Any) -> None:
        """Let the game mend states that have drifted from the real one. Their traces then begin anew."""
        simulator, track = self.simulator, self.posterior.leader
        if not can_realign(simulator.game):
            return
        rows, places = np.unique(track.held.states, axis=0, return_inverse=True)
        if len(rows) > _MOST_REALIGNED:
            return
        mended = rows.copy()
        for row in mended:
            state = simulator.decode_state(row.tolist())
            if (nearer := realigned(simulator.game, state, simulator.world.agent, observation)) is not state:
                row[:1] = simulator.encode_state(nearer)
        if (mended != rows).any():
            track.replace(track.held._replace(states=mended[places]))

    def _note_observation(self, evidence: Evidence) -> None:
        """Give every lane the real observation. One that the filter has not used may hold a freed code."""
        world = self.simulator.world
        world.observations[:, world.agent] = self._latest_code = evidence.observation
        self._latest_sampler = evidence.sampler

    def _free_unreachable(self, *, keep_futures: bool) -> None:
        seats, codes = self._also_held()
        self.posterior.free_unreachable(seats, np.append(codes, self._latest_code), keep_futures=keep_futures)

    def _evidence(self, report: Report) -> Evidence:
        world, action = self.simulator.world, report.action
        numbers = np.zeros(world.numbers.shape[2])
        if isinstance(action, tuple):
            numbers[: len(action)] = action
            action = 0
        is_missing = report.observation is MISSING
        code = self._latest_code if is_missing else self.simulator.codes.encode(world.agent, report.observation)
        evidence = Evidence(
            action,
            numbers,
            np.array(code, np.int32),
            report.ending,
            report.reward,
            given=_by_agent(report.other_actions, len(world.action_sizes)),
            is_missing=is_missing,
            sampler=self._sampler_for(report) if self._may_have_sampler else None,
        )
        if report.states:
            first_observation = [report.observation] if action == NO_ACTION else []
            return evidence._replace(state=self.simulator.know_state(report.states[0], *first_observation))
        return evidence

    def _sampler_for(self, report: Report) -> HistorySampler | None:
        simulator, last = self.simulator, None
        if report.action != NO_ACTION:
            leader = self.posterior.leader
            state = None if leader.is_lost else simulator.decode_state(leader.held.states[0].tolist())
            last = LastTurn(state, self._latest_sampler, report.action)
        return history_sampler(simulator.game, simulator.world.agent, report.observation, last)


def _by_agent(other_actions: Sequence[tuple[int, int]], agent_count: int) -> Array:
    """The actions as [agent, turn], padded with NOT_GIVEN. Without any, the shape is (0, 0)."""
    if not other_actions:
        return np.zeros((0, 0), np.int32)
    rows: list[list[int]] = [[] for _ in range(agent_count)]
    for agent, action in other_actions:
        rows[agent].append(action)
    width = max(map(len, rows))
    return np.array([row + [NOT_GIVEN] * (width - len(row)) for row in rows], np.int32)
