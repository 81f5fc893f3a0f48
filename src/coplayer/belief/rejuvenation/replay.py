"""The kernel that plays traces again from some step on, against the evidence."""

from math import inf
from typing import NamedTuple

import numpy as np

from coplayer.belief import stepping
from coplayer.belief.evidence import Steps
from coplayer.belief.particles import Hypotheses, rows_of
from coplayer.belief.stepping import Lanes
from coplayer.belief.traces import Traces, joined_traces
from coplayer.model import interface
from coplayer.model.interface import Model
from coplayer.native.compiler import Array, as_int, helper, kernel, shared_helper
from coplayer.native.random import FIRST_WORD, WRITTEN
from coplayer.native.references import by_reference
from coplayer.native.step_traces import OPEN
from coplayer.native.table import copy

_SEARCHING_EVENNESS = 0.3  # The chance that a search ignores a new choice's probabilities: the fit may be unlikely.
_SELF_CHECKS = 4  # How many predictions of a batch are first weighed by their own observation, to learn a good fit.


@by_reference
class Played(NamedTuple):
    """Traces, and where they have led."""

    traces: Traces
    path: Hypotheses  # [trace * steps + step]: after each step. Only those from `firsts` to `reached` are filled in.
    firsts: Array  # [trace]: the first step that was played.
    reached: Array  # [trace]: how many steps fit.
    gains: Array  # [trace]: the log of Metropolis and Hastings's ratio, if all steps fit.
    seen: Array  # [trace, word]: the observation of the last step, if it is wanted and `has_seen`.
    has_seen: Array  # [trace]
    given_fits: Array  # [trace, agent]: of the last step.

    @property
    def fits(self) -> Array:
        return np.asarray(self.reached == self.traces.seeds.shape[1])

    @staticmethod
    def joined(parts: list["Played"]) -> "Played":
        path = Hypotheses(*map(np.concatenate, zip(*(part.path for part in parts), strict=True)))
        rest = map(np.concatenate, zip(*(part[2:] for part in parts), strict=True))
        return Played(joined_traces([part.traces for part in parts]), path, *rest)

    def ends(self, rows: Array) -> Hypotheses:
        """The hypotheses that these traces end in."""
        steps = self.traces.seeds.shape[1]
        return rows_of(self.path, rows * steps + steps - 1)._replace(weights=np.ones(len(rows)))

    def at(self, rows: Array) -> "Played":
        steps = self.traces.seeds.shape[1]
        path = rows_of(self.path, (rows[:, None] * steps + np.arange(steps)).ravel())
        return Played(self.traces.at(rows), path, *(array[rows] for array in self[2:]))

    def take_steps(self, rows: Array, source: "Played", source_rows: Array, steps: Array) -> None:
        """Copy the hypotheses after these `steps` [row, step] from the source's paths."""
        places, step = np.nonzero(steps)
        for own, other in zip(self.path, source.path, strict=True):
            own[rows[places] * steps.shape[1] + step] = other[source_rows[places] * steps.shape[1] + step]


@by_reference
class Sources(NamedTuple):
    """What traces are played from, and what for."""

    origin: Hypotheses
    path: Hypotheses  # From which a trace goes on, unless it is played from its origin.
    bases: Array  # [trace]: its row there.
    is_searching: bool  # Whether it is only after a fit. Then unlikely choices are tried, and none is impossible.
    is_predicting: bool  # Whether the traces are new, and will not be played again.


@helper
def _begin(model: Model, lanes: Lanes, lane: int, steps: Steps, sources: Sources, played: Played) -> bool:
    run, step_traces, head, traces = lanes.runs[lane], lanes.step_traces, lanes.step_traces.heads[lane], played.traces
    row, step, step_count = run.row, run.step, len(steps.facts)
    words = traces.words[row, traces.word_starts[step] : traces.word_starts[step + 1]]
    copy(words, step_traces.words[lane, FIRST_WORD:])
    step_traces.words[lane, WRITTEN] = len(words)
    choices = traces.choices[row, traces.choice_starts[step] : traces.choice_starts[step + 1]]
    head.held = min(len(choices), step_traces.choices.shape[1] - 1)
    copy(choices[: head.held], step_traces.choices[lane])
    head.breadth, head.is_searching = 1, sources.is_searching
    head.evenness = _SEARCHING_EVENNESS * sources.is_searching
    run.seed, run.may_queue = traces.seeds[row, step], sources.is_predicting
    run.asks = stepping.NOW_AND_THEN if sources.is_predicting else stepping.NEVER
    if step == 0:
        return stepping.begin(model, lanes, lane, sources.origin, as_int(traces.origins[row]), steps)
    if step == played.firsts[row]:
        return stepping.begin(model, lanes, lane, sources.path, sources.bases[row] * step_count + step - 1, steps)
    return stepping.begin(model, lanes, lane, played.path, row * step_count + step - 1, steps)


@helper
def _record_choices(lanes: Lanes, lane: int, played: Played) -> None:
    """Copy the step's choices into its trace. One drawn anew, by its own probabilities, cancels out of the ratio."""
    run, traces, made = lanes.runs[lane], played.traces, lanes.step_traces.choices[lane]
    choices = traces.choices[run.row, traces.choice_starts[run.step] : traces.choice_starts[run.step + 1]]
    for place in range(len(choices)):
        if place >= min(lanes.step_traces.heads[lane].made, len(made) - 1):
            choices[place].value, choices[place].log_chance = OPEN, 0.0
            continue
        if made[place].was_held:
            played.gains[run.row] += made[place].log_chance - choices[place].log_chance
        choices[place] = made[place]
    traces.noisy_actions[run.row, run.step] = run.noisy_actions


@helper
def _end(model: Model, lanes: Lanes, lane: int, steps: Steps, sources: Sources, played: Played) -> bool:
    """Record the lane's finished step. Returns whether it fits."""
    run, step_count = lanes.runs[lane], len(steps.facts)
    if not stepping.is_possible(lanes, lane, steps):
        return False
    _record_choices(lanes, lane, played)
    if run.step == step_count - 1:
        played.has_seen[run.row] = True
        copy(lanes.given_fits[lane], played.given_fits[run.row])
        if played.seen.shape[1]:
            interface.keep_own_observation(model, lane, played.seen[run.row])
    if sources.is_predicting and run.row < _SELF_CHECKS and not steps.facts[run.step].is_missing:
        interface.log_likelihood(model, lane, model.world.observations[lane, model.world.agent])
    fit = stepping.fit_of(model, lanes, lane, steps)
    if not (fit > -inf and stepping.has_right_ending(model, lanes, lane, steps) and stepping.keep(model, lanes, lane)):
        return False
    stepping.store(model, lanes, lane, played.path, run.row * step_count + run.step)
    played.gains[run.row] += fit - played.traces.fits[run.row, run.step]
    played.traces.fits[run.row, run.step] = fit
    played.reached[run.row] += 1
    return True


@shared_helper
def play_again(model: Model, lanes: Lanes, steps: Steps, sources: Sources, played: Played) -> None:
    """Play each trace from its first changed step, until a step contradicts the evidence."""
    taken = running = 0
    while running or taken < len(played.firsts):
        for lane in range(stepping.lanes_in_use(model, sources.is_predicting)):
            run = lanes.runs[lane]
            if not run.is_running and taken < len(played.firsts):
                run.row, run.step = taken, played.firsts[taken]
                taken += 1
                run.is_running = run.step < len(steps.facts) and _begin(model, lanes, lane, steps, sources, played)
                running += run.is_running
            while run.is_running and stepping.play(model, lanes, lane, steps):
                goes_on = _end(model, lanes, lane, steps, sources, played) and run.step + 1 < len(steps.facts)
                run.step += 1
                run.is_running = goes_on and _begin(model, lanes, lane, steps, sources, played)
                running -= not run.is_running
            if not run.is_running:
                interface.vacate(model, lane)
        if running:
            interface.serve(model)


@kernel
def replay(model: Model, lanes: Lanes, steps: Steps, sources: Sources, played: Played) -> None:
    play_again(model, lanes, steps, sources, played)
