"""The belief through one episode, step by step."""

import math
from collections.abc import Sequence

import numpy as np

from coplayer.belief.effort import RARE_FITS
from coplayer.belief.evidence import ENDED, GOES_ON, Evidence
from coplayer.belief.explainer import Explainer, Result
from coplayer.belief.filter import ParticleFilter
from coplayer.belief.outcome import Outcome
from coplayer.belief.particles import SMALLEST_WEIGHT, Hypotheses, normalised
from coplayer.belief.schedule import Allowance, Schedule
from coplayer.belief.start import for_every_type, origin_for
from coplayer.belief.traces import Ancestry, Stage
from coplayer.errors import InputError
from coplayer.model.world import OBJECT
from coplayer.native.compiler import Array

# The traces begin anew after so many steps, which a move would have to play again, or so many cells of 8 bytes.
_LONGEST_TRACE, _MOST_CELLS = 200, 4_000_000
_NOISE_PER_SURPRISE, _MOST_NOISE = 2.0, 0.6  # About as many random actions again are explained away by hidden facts.
_ENDING_SHARE = 0.5  # Of the time that is left, for trying whether the episode has ended.


class Track:
    """The belief given that the others are among the types that its prior allows. It is rejuvenated by the `moves`.

    Unless it `is_traced`, only the latest step can be played again. If it `may_give_up`, a surprise ends it.
    """

    def __init__(
        self,
        particle_filter: ParticleFilter,
        allowance: Allowance,
        moves: Sequence[str],
        *,
        is_traced: bool,
        may_give_up: bool = False,
    ) -> None:
        self.filter = particle_filter
        self.schedule = Schedule(particle_filter, allowance)
        self._explainer = Explainer(particle_filter, self.schedule, moves, is_traced=is_traced, may_give_up=may_give_up)
        self._world = particle_filter.simulator.world
        self._is_traced = is_traced
        self._may_give_up = may_give_up
        self.begin(None, 0)

    def begin(
        self,
        stage: Stage | None,
        steps: int,
        surprises: int = 0,
        *,
        is_rough: bool = False,
        masses_when_lost: Array | None = None,
    ) -> None:
        """Go on from this stage, as after so many steps."""
        self.stage = stage
        """The belief so far. None before an episode, and once it has given up."""
        self.step_count = steps
        self.surprises = surprises
        self.is_rough = is_rough
        """Whether the start's real numbers are known only to within rounding."""
        self.has_presumed_end = False
        self.evidence = self.filter.no_evidence
        """The evidence of the latest step, as it was read."""
        self._earlier: Stage | None = None  # Before that step, if it can be taken back.
        self._masses_when_lost = masses_when_lost
        self._explainer.restart()
        self._explainer.has_been_surprised = surprises > 0

    @property
    def outcome(self) -> Outcome | None:
        """The outcome of the latest step, before thinning. None if the filter has not made it."""
        return self._explainer.outcome

    @property
    def held(self) -> Hypotheses:
        assert self.stage is not None
        return self.stage.held

    @property
    def is_lost(self) -> bool:
        return self._masses_when_lost is not None

    @property
    def is_irreplaceable(self) -> bool:
        """Whether it goes on after a surprise, with action noise, since no other track could follow the state."""
        return self.stage is not None and self._explainer.is_irreplaceable(self.stage)

    @property
    def is_guess(self) -> bool:
        """Whether it fits, but is so narrow for lack of time that a search would take a guess for certain."""
        return self.stage is not None and self._explainer.is_guess(self.stage)

    @property
    def doubtful_support(self) -> float:
        """The draws that a sample of hidden facts rests on, once a surprise has shown that it can miss. Or infinity."""
        return self.stage.support if self.stage and self.surprises and self.is_irreplaceable else math.inf

    @property
    def is_searching(self) -> bool:
        """Whether a search for a fit has run out of time, and will go on in the next step."""
        return self._explainer.unexplained is not None

    @property
    def masses(self) -> Array:
        """The posterior [group, type]. While it is lost, this stays as it was."""
        assert self.stage is not None
        return self.filter.masses(self.stage) if self._masses_when_lost is None else self._masses_when_lost

    @property
    def log_likelihood(self) -> float:
        return self.stage.log_likelihood if self.stage else -math.inf

    @property
    def latest_log_likelihood(self) -> float:
        return self.log_likelihood - (self._earlier.log_likelihood if self._earlier else 0.0)

    def past(self) -> tuple[list[Hypotheses], list[Evidence]]:
        """The hypotheses and evidence that it may yet go back to. Their states and histories must be kept."""
        searched, evidence = self._explainer.unexplained or (None, [])
        stages = [each for each in (self.stage, self._earlier, searched) if each]
        held = [
            each for stage in stages for each in (stage.held, stage.ancestry.origin, stage.blocks and stage.blocks.held)
        ]
        evidence = [*evidence, self.evidence, *(each for stage in stages for each in stage.ancestry.evidence)]
        return [each for each in held if each], evidence

    def replace(self, held: Hypotheses) -> None:
        """Go on from hypotheses that something other than the filter has changed."""
        assert self.stage is not None
        self.stage = self.stage.anchored(held)

    def set(self, held: Hypotheses) -> None:
        """Go on from what the user knows, which nothing may undo."""
        self.replace(held)
        self._earlier = self._masses_when_lost = None
        self._explainer.end_search()

    def give_up(self) -> None:
        self.begin(None, self.step_count, self.surprises + 1)

    def start(self, evidence: Evidence, prior: Array, started: float, leader: Stage | None = None) -> None:
        """Begin an episode from a `prior` [group, type]. If no draw fits, the `leader`'s stage spares a search."""
        self.begin(None, -1)
        self._explainer.prior = prior
        window, evidence = self.schedule.begin(started), self.filter.first_states.as_read(evidence)
        count = self.schedule.count
        origin, sharing = origin_for(self.filter, prior, count)
        before = Stage(origin, Ancestry(origin))
        room = max(RARE_FITS, count // sharing) if sharing > 1 else 0
        persists = self._world.kind != OBJECT and not len(evidence.state)  # Compiled draws are cheaper than moves.
        outcome = self._explainer.step(before, evidence, window, persists=persists, room=room)
        if outcome.held is None and leader:
            self._commit(None, evidence, Result(leader))
            return
        if outcome.held is None and not evidence.sampler:
            self.schedule.extend_for_start()
        result = self._explainer.explained(before, evidence, outcome)
        if result.stage.held is origin:
            raise InputError("No simulated episode reached the agent's first turn. Check the game's agents_to_act.")
        stage = for_every_type(self.filter, result.stage, prior, count)
        if stage is not result.stage:
            self._explainer.outcome = None
        masses = self.filter.types.masses(self.filter.types.unborn(prior, 0))
        gives_up = self._world.has_turns and not len(evidence.state)
        self._commit(None, evidence, result._replace(stage=stage), masses, may_give_up=gives_up)

    def update(self, evidence: Evidence, may_have_ended: bool, started: float, *, is_legal: bool = False) -> bool:
        """Take in one step. Returns False, with nothing changed, if the action was not legal."""
        before = self.stage
        assert before is not None
        if self._may_give_up and self.surprises and self.is_irreplaceable:
            # Otherwise a stranger's every move would be read as telling as much as a known type's.
            rate = _NOISE_PER_SURPRISE * self.surprises / (self.step_count + 1)
            before = before._replace(noise=max(before.noise, min(rate, _MOST_NOISE)))
        evidence = evidence._replace(is_rough=self.is_rough, noise=before.noise)
        outcome = self._explainer.step(before, evidence, self._explainer.begin(before, evidence, started))
        if not (is_legal or outcome.action_may_be_legal or self.surprises):  # After a surprise, it may be wrong itself.
            return False
        if not outcome.explains and outcome.fits_other_ending and may_have_ended:
            ended = evidence._replace(ending=ENDED)
            if (other := self._explainer.step(before, ended, self.schedule.window(_ENDING_SHARE))).explains:
                evidence, outcome, self.has_presumed_end = ended, other, True
        self._commit(before, evidence, self._explainer.explained(before, evidence, outcome), self.masses)
        return True

    def resume(self) -> bool:
        """Take back a presumed end, since the caller goes on. Returns whether the episode can have gone on."""
        self.has_presumed_end = False
        if (before := self._earlier) is None:  # The state was given.
            return False
        evidence = self.evidence._replace(ending=GOES_ON)
        self._explainer.end_search()
        outcome = self._explainer.step(before, evidence, self.schedule.begin(self.filter.clock()))
        result = self._explainer.explained(before, evidence, outcome)
        self._explainer.end_search()
        # A weighed observation makes the end likely, but never certain.
        if (result.is_lost and not self._world.is_weighed) or (result.is_surprise and self._may_give_up):
            return False
        self.step_count -= 1
        self._commit(before, evidence, result, self.filter.masses(before))
        return True

    def follow(self, leader: "Track", *, again: bool = False) -> bool:
        """Take in the step that `leader` has just explained. Returns False if these fewer hypotheses miss it.

        Its likelihood is then the leader's, so that the odds between the two stay, and the caller must replace them.
        """
        before = self._earlier if again else self.stage
        assert before is not None
        evidence, self.has_presumed_end = leader.evidence, leader.has_presumed_end
        self.step_count -= again
        outcome = self._explainer.step(before, evidence, self.schedule.begin(self.filter.clock()))
        stage = before._replace(log_likelihood=before.log_likelihood + leader.latest_log_likelihood)
        self._commit(
            before, evidence, Result(self._explainer.advanced(before, evidence, outcome) if outcome.explains else stage)
        )
        return outcome.explains

    def _commit(
        self,
        before: Stage | None,
        evidence: Evidence,
        result: Result,
        masses: Array | None = None,
        *,
        may_give_up: bool = True,
    ) -> None:
        """Make the result the present belief. `masses` are those of the types before the step."""
        stage = result.stage
        self.step_count += 1
        if result.is_surprise and self._may_give_up and may_give_up and not self._explainer.is_irreplaceable(stage):
            self.give_up()
            return
        self.surprises += bool(result.is_surprise)
        self._explainer.has_been_surprised = self.surprises > 0
        self._masses_when_lost = masses if result.is_lost else None
        # Hypotheses that contradict the observation say nothing of the types.
        if result.is_lost and masses is not None:
            wanted = np.maximum(masses, SMALLEST_WEIGHT)  # A guess may have only types that the sample had lost.
            factors = wanted / np.maximum(self.filter.masses(stage), SMALLEST_WEIGHT)
            stage = stage._replace(held=normalised(self.filter.types.reweighted(stage.held, factors)))
        self.is_rough |= any(each.is_rough for each in stage.ancestry.evidence[-1:])
        is_long = len(stage.ancestry.evidence) >= _LONGEST_TRACE or stage.ancestry.cells > _MOST_CELLS
        if is_long or not self._is_traced:
            stage = stage.anchored(stage.held)._replace(blocks=stage.blocks)
        self.stage, self._earlier, self.evidence = stage, before, evidence._replace(sampler=None)
