"""Records episodes of a game with a known posterior, and runs coplayer's filter or a bootstrap filter over them."""

import copy
import functools
import gc
import inspect
import random
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

import coplayer as cp

VALUES = 10  # The most that a marginal of the state or of a parameter has.
FEATURES = {
    "independent": "independent" in inspect.signature(cp.Population).parameters,
    "other_actions": "other_actions" in inspect.signature(cp.Planner.update).parameters,
    "MISSING": hasattr(cp, "MISSING"),
    "factored_fields": hasattr(cp.Game, "factored_fields"),
    "factor_agents": hasattr(cp.Game, "factor_agents"),
    "initial_given": hasattr(cp.Game, "initial_given"),
}

Answer = dict[str, np.ndarray]
"""Probabilities [marginal, value] for each question: "type", "state" or "parameter"."""


class Step(NamedTuple):
    """What agent 0 learns in one step. An episode is a list of these, and its first has no action."""

    action: Any
    observation: Any  # None if the reading is missing.
    other_actions: Sequence[tuple[int, int]] = ()


class Parametric(NamedTuple):
    """A family of types with one parameter, `bias`, which is uniform from 0 to 1."""

    function: Callable[..., Sequence[float]]


@dataclass(frozen=True)
class Case:
    """A game, its types, and the exact answers to some questions about its posterior."""

    game: cp.Game
    steps: int
    exact: Callable[[list[Step]], Iterable[Answer]]  # One answer for each step of the episode.
    marginals: Callable[[Any], Sequence[int]] | None = None  # The value of each marginal in a state.
    types: dict[str, Any] = field(default_factory=dict)  # A Policy, a function, a bot's class or a Parametric.
    prior: dict[Any, float] = field(default_factory=dict)
    act: Callable[[np.random.Generator], Any] | None = None  # Agent 0's action. By default it is uniform.
    real_start: Callable[[np.random.Generator], Any] | None = None  # In place of `initial`, to meet a rare start.
    is_independent: bool = False
    gives_actions: bool = False
    missing_share: float = 0.0

    @property
    def others(self) -> range:
        return range(1, len(self.game.action_counts))

    @functools.cached_property
    def is_weighed(self) -> bool:
        return type(self.game).observation_log_likelihood is not cp.Game.observation_log_likelihood

    def needs(self) -> list[str]:
        """The features that only some versions of coplayer have, of those that this case uses."""
        uses = {
            "independent": self.is_independent,
            "other_actions": self.gives_actions,
            "MISSING": self.missing_share,
            "factored_fields": getattr(self.game, "factored_fields", None),
        }
        return [feature for feature, is_used in uses.items() if is_used]

    def population(self) -> cp.Population | None:
        if not self.types:
            return None
        policies = {name: _as_coplayer_type(given) for name, given in self.types.items()}
        extra = {"independent": True} if self.is_independent else {}
        return cp.Population(self.game, policies, self.prior, agents=dict.fromkeys(policies, self.others), **extra)


def _as_coplayer_type(given: Any) -> Any:
    if isinstance(given, Parametric):
        return cp.Family(given.function, {"bias": (0, 1)})
    return cp.Bot(given) if isinstance(given, type) else given


def lacking(features: Iterable[str]) -> list[str]:
    """Those of the features that the installed coplayer does not have."""
    return [feature for feature in features if not FEATURES[feature]]


def new_tracker(game: cp.Game, population: cp.Population | None, **settings: Any) -> Any:
    """A Tracker for agent 0, or in a version without one a Planner that prepares nothing."""
    if hasattr(cp, "Tracker"):
        return cp.Tracker(game, population, agent=0, **settings)
    return cp.Planner(game, population, agent=0, preparation=0, meta_policy="uniform", **settings)


def _sample(probabilities: Sequence[float]) -> int:
    return random.choices(range(len(probabilities)), probabilities)[0]


class _PolicyPlayer:
    """Plays a Policy. Like every player here, it is copied shallowly and draws from the `random` module."""

    def __init__(self, policy: cp.Policy, memory: Any = None, action: int | None = None) -> None:
        self._policy = policy
        self._memory = memory
        self._action = action

    def __copy__(self) -> "_PolicyPlayer":
        return _PolicyPlayer(self._policy, self._memory, self._action)

    def act(self, observation: Any) -> int:
        if self._action is None:
            self._memory = self._policy.start(observation)
        else:
            self._memory = self._policy.advance(self._memory, self._action, observation)
        self._action = _sample(self._policy.probabilities(self._memory))
        return self._action


class _FunctionPlayer:
    """Plays a function, which gives an action or probabilities."""

    def __init__(self, function: Callable[..., Any], **parameters: float) -> None:
        self._function = function
        self.parameters = parameters

    def __copy__(self) -> "_FunctionPlayer":
        return self  # It has no state.

    def act(self, observation: Any) -> int:
        answer = self._function(observation, **self.parameters)
        return answer if isinstance(answer, int) else _sample(answer)


def _new_player(given: Any) -> Any:
    if isinstance(given, cp.Policy):
        return _PolicyPlayer(given)
    if isinstance(given, Parametric):
        return _FunctionPlayer(given.function, bias=random.random())
    return given() if isinstance(given, type) else _FunctionPlayer(given)


class Particle(NamedTuple):
    state: Any
    observations: Sequence[Any]
    types: Sequence[int]  # Places in the prior: one for each other agent if they are independent, or else one in all.
    players: list[Any]
    actions: Sequence[Any] | None = None  # The latest joint action.
    other_actions: Sequence[tuple[int, int]] = ()  # Since agent 0's last turn.


def _first_particle(case: Case, start: tuple[Any, Sequence[Any]]) -> Particle:
    if not case.types:
        return Particle(*start, (), [])
    keys = list(case.prior)
    count = len(case.others)
    types = random.choices(range(len(keys)), list(case.prior.values()), k=count if case.is_independent else 1)
    if case.is_independent:
        names = [keys[place] for place in types]
    else:
        key = keys[types[0]]
        names = key if isinstance(key, tuple) else [key] * count
    return Particle(*start, types, [_new_player(case.types[name]) for name in names])


def _next_particle(game: cp.Game, particle: Particle, own_action: Any, rng: np.random.Generator) -> Particle:
    """Plays on to agent 0's next turn."""
    state, observations = particle.state, particle.observations
    players = [copy.copy(player) for player in particle.players]
    other_actions = []
    while True:
        actions = [0] * len(observations)
        for agent in game.agents_to_act(state):
            if agent == 0:
                actions[0] = own_action
            else:
                actions[agent] = players[agent - 1].act(observations[agent])
                other_actions.append((agent, actions[agent]))
        state, observations, _, _ = game.step(state, actions, rng)
        if 0 in game.agents_to_act(state):
            return Particle(state, observations, particle.types, players, actions, other_actions)


def recorded_episode(case: Case, seed: int) -> list[Step]:
    """An episode beside types that are drawn from the prior."""
    rng = np.random.default_rng([seed, 0])
    random.seed(f"episode {seed}")
    world = _first_particle(case, (case.real_start or case.game.initial)(rng))
    episode = [Step(None, world.observations[0])]
    for _ in range(case.steps):
        action = case.act(rng) if case.act else int(rng.integers(case.game.action_counts[0]))
        world = _next_particle(case.game, world, action, rng)
        is_missing = rng.random() < case.missing_share
        episode.append(Step(action, None if is_missing else world.observations[0], world.other_actions))
    return episode


class Run(NamedTuple):
    """What a filter made of one episode."""

    answers: list[Answer]
    seconds: list[float]  # Of the start, and of each update.
    surprises: int


def histograms(values: Any, weights: Any, size: int = VALUES) -> np.ndarray:
    """Probabilities [marginal, value], from the values [sample, marginal] of weighted samples."""
    counts = np.array([np.bincount(column, weights, size) for column in np.asarray(values, int).T])
    return counts / (np.sum(weights) or 1)


def _bias_histogram(biases: Sequence[float], weights: Sequence[float]) -> np.ndarray:
    bins = np.minimum(np.multiply(biases, VALUES), VALUES - 1)
    return histograms(bins[:, None], weights) if len(bins) else np.full((1, VALUES), 1 / VALUES)


def distances(answers: Iterable[Answer], exact: Iterable[Answer]) -> np.ndarray:
    """The total variation at each step: the mean over the questions of the mean over each one's marginals."""

    def distance(answer: Answer, truth: Answer) -> float:
        return np.mean([np.abs(answer[name] - truth[name]).sum(axis=1).mean() / 2 for name in truth])

    return np.array([distance(*pair) for pair in zip(answers, exact, strict=True)])


def run_tracker(case: Case, tracker: Any, episode: list[Step], seed: int) -> Run:
    """Runs coplayer's filter. Reading the belief is not timed."""
    answers, seconds = [], []
    for step in episode:
        observation = cp.MISSING if step.observation is None else step.observation
        evidence = {"other_actions": step.other_actions} if case.gives_actions else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cp.SurpriseWarning)  # They are counted.
            started = time.perf_counter()
            if step.action is None:
                tracker.reset(observation, seed=seed)
            else:
                tracker.update(step.action, observation, **evidence)
            seconds.append(time.perf_counter() - started)
        answers.append(_answer_of_belief(case, tracker.belief))
    return Run(answers, seconds, tracker.belief.surprises)


def _answer_of_belief(case: Case, belief: Any) -> Answer:
    answer = {}
    if case.types:
        if case.is_independent:
            posteriors = [belief.type_probabilities(agent=agent) for agent in case.others]
        else:
            posteriors = [belief.type_probabilities()]
        answer["type"] = np.array([[posterior.get(key, 0.0) for key in case.prior] for posterior in posteriors])
    if case.marginals:
        weights, states = zip(*belief.state_probabilities(), strict=True)
        answer["state"] = histograms([case.marginals(state) for state in states], weights)
    for name, given in case.types.items():
        if isinstance(given, Parametric):
            members = belief.parameter_probabilities(name)
            biases = [parameters["bias"] for _, parameters in members]
            answer["parameter"] = _bias_histogram(biases, [weight for weight, _ in members])
    return answer


def run_bootstrap(case: Case, episode: list[Step], count: int, seed: int, first_count: int | None = None) -> Run:
    """Runs the bootstrap filter of Gordon, Salmond and Smith (1993), with systematic resampling.

    It starts from `first_count` draws and keeps `count`. If none fits, it counts a surprise and keeps them all.
    """
    rng = np.random.default_rng([seed, 1])
    random.seed(f"bootstrap {seed}")
    gc.freeze()  # Otherwise its garbage would make Python go through all of Numba's objects, in its time.
    answers, seconds, surprises = [], [], 0
    particles: list[Particle] = []
    for step in episode:
        started = time.perf_counter()
        if step.action is None:
            drawn = [_first_particle(case, case.game.initial(rng)) for _ in range(first_count or count)]
        else:
            drawn = [_next_particle(case.game, particle, step.action, rng) for particle in particles]
        log_weights = np.array([_log_weight(case, particle, step) for particle in drawn])
        if np.isneginf(log_weights).all():
            surprises += 1
            log_weights[:] = 0
        weights = np.exp(log_weights - log_weights.max())
        cumulative = np.cumsum(weights)
        positions = (rng.random() + np.arange(count)) / count * cumulative[-1]
        particles = [drawn[index] for index in np.searchsorted(cumulative, positions)]
        seconds.append(time.perf_counter() - started)
        fits = np.flatnonzero(weights)
        answers.append(_answer_of_particles(case, [drawn[index] for index in fits], weights[fits]))
    gc.unfreeze()
    return Run(answers, seconds, surprises)


def _log_weight(case: Case, particle: Particle, step: Step) -> float:
    if case.gives_actions and particle.other_actions != step.other_actions:
        return -np.inf
    if step.observation is None:
        return 0.0
    if case.is_weighed:
        terms = case.game.observation_log_likelihood(particle.state, particle.actions, 0, step.observation)
        return terms.sum() if isinstance(terms, np.ndarray) else terms
    return 0.0 if particle.observations[0] == step.observation else -np.inf


def _answer_of_particles(case: Case, particles: list[Particle], weights: np.ndarray) -> Answer:
    answer = {}
    if case.types:
        answer["type"] = histograms([particle.types for particle in particles], weights, len(case.prior))
    if case.marginals:
        answer["state"] = histograms([case.marginals(particle.state) for particle in particles], weights)
    if any(isinstance(given, Parametric) for given in case.types.values()):
        biases = np.array([particle.players[0].parameters.get("bias", np.nan) for particle in particles])
        is_member = ~np.isnan(biases)
        answer["parameter"] = _bias_histogram(biases[is_member], weights[is_member])
    return answer


def bootstrap_counts(case: Case, episode: list[Step], seconds: float) -> tuple[int, int]:
    """How many draws the bootstrap filter makes in `seconds`: in an update, and at the start."""
    count = 20
    for share in (0.25, 1, 1):  # Each trial sizes the next. Many particles are slower each, for the garbage collector.
        start, *updates = run_bootstrap(case, episode[:7], count, seed=0).seconds
        start_rate = count / start
        update_rate = count / np.mean(updates)
        count = max(20, int(update_rate * seconds * share))
    return max(2, int(update_rate * seconds)), max(2, int(start_rate * seconds))
