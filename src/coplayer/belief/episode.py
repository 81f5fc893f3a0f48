"""The bookkeeping of an episode, which trackers and planners share: its phase, its steps, and one call at a time."""

import contextlib
import enum
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, cast

import numpy as np

from coplayer.belief.opponents.acquaintance import Acquaintance, prior_for, tell
from coplayer.belief.prior import Prior
from coplayer.belief.reports import Report, ReportChecker
from coplayer.belief.surprises import report_surprise
from coplayer.belief.updater import Updater
from coplayer.contracts.settings import Settings
from coplayer.errors import EpisodeError, InputError
from coplayer.population.lineups import Lineups
from coplayer.population.population import Roster
from coplayer.population.types import TypeKey
from coplayer.support.checks import whole_number
from coplayer.support.forking import new_lock
from coplayer.support.garbage import without_full_collections
from coplayer.support.interrupting import Background
from coplayer.support.pacing import Clock

_SEED_BRANCH = 0x636F706C  # Keeps our stream apart from that of `default_rng(seed)` and of its children.
_Method = TypeVar("_Method", bound=Callable[..., Any])


class _Phase(enum.Enum):
    NEW = "The episode has not begun. Call reset(observation) first."
    PLAYING = ""
    OVER = "The episode has ended. Call reset(observation) to begin another."
    INTERRUPTED = "An exception interrupted the {owner}. Call reset(observation) to begin another episode."


def one_at_a_time(method: _Method) -> _Method:
    """Make a public method wait for other threads' calls. Its object must have an `_episode`."""

    @functools.wraps(method)
    def served(holder: Any, *arguments: Any, **named: Any) -> Any:
        return holder._episode.serve(functools.partial(method, holder, *arguments, **named))  # noqa: SLF001

    return cast(_Method, served)


def generator_for(seed: int | None) -> np.random.Generator:
    entropy = None if seed is None else whole_number("seed", seed, 0)
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(_SEED_BRANCH,)))


class Episode:
    """Takes an updater through one episode after another. `owner` is "planner" or "tracker", for messages."""

    def __init__(
        self, roster: Roster, updater: Updater, settings: Settings, rng: np.random.Generator, clock: Clock, owner: str
    ) -> None:
        self.game = roster.game
        self.agent = int(updater.simulator.world.agent)
        self.updater = updater
        self.checker = ReportChecker(self.game, self.agent, updater.simulator)
        self.rng = rng
        self.steps = 0
        self.called_at = 0.0  # When the call that is being served began.
        self.background: Background | None = None  # Work on the simulator, which the next call ends.
        self.reports_surprises = True
        self._posterior = updater.posterior
        lineups = Lineups(roster, self.agent)
        self._independent = lineups.others if lineups.are_mixed else []
        self._settings = settings
        self._clock = clock
        self._owner = owner
        self._phase = _Phase.NEW
        self._acquaintance: Acquaintance | None = None
        self._reported_surprises = 0
        self._observation: Any = None  # The latest, for explaining a surprise.
        self._lock = new_lock()
        self._is_serving = False

    @property
    def is_playing(self) -> bool:
        """Whether it surely goes on."""
        return self._phase is _Phase.PLAYING and not self._posterior.leader.has_presumed_end

    def serve(self, call: Callable[[], Any]) -> Any:
        """Make a call of the user's. Another thread's call waits for it."""
        with without_full_collections(), self._lock:
            if self._is_serving:
                cause = f"The {self._owner} was called from within its own call, such as by a game or a signal handler."
                exception = " Only stop() may be." if self._owner == "planner" else ""
                raise EpisodeError(f"{cause}{exception} A type that plans needs a planner of its own.")
            try:
                self._is_serving = True
                self.called_at = self._clock()
                self._end_background()
                return call()
            finally:
                self._is_serving = False

    def prior_for(self, acquaintance: Acquaintance | None) -> Prior:
        """The prior that an episode with this argument of `reset` starts from."""
        if not isinstance(acquaintance, Acquaintance | None):
            raise InputError(f"acquaintance must be a coplayer.Acquaintance, not {acquaintance!r}. Make or load one.")
        return prior_for(acquaintance, self._posterior)

    def reseed(self, seed: int | None) -> None:
        """Begin a new stream of random numbers. Without a seed, the present one goes on."""
        if seed is not None:
            self.rng = generator_for(seed)

    def start(self, report: Report, prior: Prior, acquaintance: Acquaintance | None) -> None:
        self.steps = self._reported_surprises = 0
        self._acquaintance = acquaintance
        self._observation = report.observation
        with self._posterior.lock, self.changing():
            self.updater.start(report, prior, self.rng, self.called_at)
            tell(acquaintance, self._posterior, self._independent, is_new_meeting=True)

    def next_report(self, action: Any, observation: Any, **evidence: Any) -> Report:
        """The arguments of `update`, checked."""
        self.require_playing()
        return self.checker.later(action, observation, step=self.steps + 1, **evidence)

    def update(self, report: Report) -> None:
        """Take in one step. One that the belief refuses raises InputError, and leaves the episode as it was."""
        with self._posterior.lock, self.changing():
            refusal = self.updater.update(report, self.called_at)
            if refusal is None:
                self.steps += 1
                self._observation = report.observation
                tell(self._acquaintance, self._posterior, self._independent)
                if report.is_last:
                    self._phase = _Phase.OVER
        if refusal is not None:
            raise refusal

    def set_belief(
        self, types: Mapping[TypeKey, float] | None, states: Iterable[tuple[float, Any]] | None
    ) -> list[tuple[float, Any]] | None:
        """Replace the belief over types, states or both. Returns the states as a list, in the game's own form."""
        listed = None if states is None else self.checker.weighted_states(states)
        with self._posterior.lock:
            self.updater.set_belief(types, listed)
        tell(self._acquaintance, self._posterior, self._independent)
        return listed

    def go_on_from(self, steps: int, put: Callable[[np.random.Generator], None]) -> None:
        """Take over a saved episode of so many steps, which `put` gives to the updater."""
        with self._posterior.lock, self.changing():
            put(self.rng)
            self.steps = steps
            self._reported_surprises = self._posterior.surprises
        self._acquaintance = None

    def require_playing(self) -> None:
        """Raise EpisodeError unless the episode can go on. A presumed end is taken back if that is possible."""
        if self._phase is _Phase.PLAYING and self._posterior.leader.has_presumed_end:
            with self._posterior.lock, self.changing():
                if not self.updater.resume():
                    self._phase = _Phase.OVER
                tell(self._acquaintance, self._posterior, self._independent)
        self._refuse(_Phase.NEW, _Phase.OVER, _Phase.INTERRUPTED)

    def require_particles(self) -> None:
        """Raise EpisodeError unless the particles can be simulated, as they still can once the episode is over."""
        self._refuse(_Phase.NEW, _Phase.INTERRUPTED)

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Guard a change, and report its surprise. An exception may leave it half made, so only `reset` may follow."""
        self._phase = _Phase.INTERRUPTED
        yield
        if self._phase is _Phase.INTERRUPTED:
            self._phase = _Phase.PLAYING
        earlier, self._reported_surprises = self._reported_surprises, self._posterior.surprises
        is_news = self._posterior.surprises > earlier and (self._settings.strict or earlier == 0)
        if is_news and self.reports_surprises:
            report_surprise(self.game, self.updater, self._settings, self.steps, self._observation, self._owner)

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        """Guard work that leaves the phase as it is unless it fails."""
        phase, self._phase = self._phase, _Phase.INTERRUPTED
        yield
        self._phase = phase

    def _refuse(self, *phases: _Phase) -> None:
        if self._phase in phases:
            raise EpisodeError(self._phase.value.format(owner=self._owner))

    def _end_background(self) -> None:
        error = self.background and self.background.end()
        self.background = None
        if error:
            self._phase = _Phase.INTERRUPTED
            raise error
