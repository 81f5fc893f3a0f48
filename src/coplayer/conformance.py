"""Checks that a game or a policy keeps its contract. They play seeded random episodes, and name what they find."""

import copy
import dataclasses
import math
import pickle
import random
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.errors import InputError
from coplayer.games.continuous import ContinuousGame
from coplayer.games.game import Game, identity
from coplayer.inspection.actions import action_bounds, idle_action, random_action
from coplayer.inspection.attributes import check_attributes
from coplayer.inspection.fractions import fractions, refuse_continuous_observations
from coplayer.inspection.game_calls import as_policies_see, checked_initial, checked_log_likelihood, checked_step
from coplayer.inspection.game_traits import is_continuous
from coplayer.inspection.horizon import episode_length
from coplayer.inspection.policy_calls import checked_act, checked_probabilities, checked_value
from coplayer.inspection.policy_traits import has_value, memory_key
from coplayer.model.observations import ObservationCodes
from coplayer.policies.continuous import ContinuousPolicy
from coplayer.population.population import Population, roster_of
from coplayer.support.checks import whole_number
from coplayer.support.overriding import overrides
from coplayer.support.values import frozen

_MOST_STEPS = 60
_FREQUENCY_CHECKS, _FREQUENCY_DRAWS = 12, 400
_USE_RNG = "Draw every random number from rng, not from random or numpy.random, and keep nothing between calls."


class _Turn(NamedTuple):
    state: Any
    observations: Sequence[Any]
    playing: list[int]
    actions: tuple[Any, ...]
    is_first: bool


def check_game(game: Game, *, episodes: int = 20, seed: int = 0) -> None:
    """Raise InputError for the first breach of the `Game` contract that turns up."""
    check_attributes(game)
    name, codes, rng = identity(game), ObservationCodes(game), _generator(seed, episodes)
    lists_outcomes = overrides(game, Game, "outcomes")
    if lists_outcomes != overrides(game, Game, "initial_outcomes"):
        raise InputError(f"{name} has only one of initial_outcomes and outcomes. Define both, or neither.")
    for _ in range(episodes):
        _check_repeatable(f"{name}.initial", lambda rng: checked_initial(game, rng), rng)
    if lists_outcomes:
        _check_outcomes(f"{name}.initial_outcomes", game.initial_outcomes(), game.initial, _FREQUENCY_DRAWS, rng)

    def check_turn(state: Any, actions: tuple[Any, ...], draws: int) -> None:
        before = _snapshot(state)

        def step(rng: np.random.Generator) -> Any:
            result = checked_step(game, state, actions, rng)
            if _snapshot(state) != before:
                raise InputError(f"{name}.step changes the state that it is given. Copy it, and change the copy.")
            return result

        for agent, observation in enumerate(_check_repeatable(f"{name}.step", step, rng)[1]):
            codes.encode(agent, observation)
        if lists_outcomes:
            _check_outcomes(f"{name}.outcomes", game.outcomes(state, actions), step, draws, rng)

    actions, has_fractions = None, False
    for number, turn in enumerate(_turns(game, episodes, rng)):
        if is_continuous(game):
            _check_likelihoods(game, turn, None if turn.is_first else actions)
        actions, has_fractions = turn.actions, has_fractions or any(map(fractions, turn.observations))
        for agent, observation in enumerate(turn.observations):
            if frozen(copy.deepcopy(observation)) != frozen(observation):
                raise InputError(
                    f"The observation {observation!r:.80} does not equal a copy of itself, so no particle could match "
                    "it. Leave out NaN, and use a tuple or a dataclass in place of a plain object."
                )
            codes.encode(agent, observation)
        check_turn(
            turn.state, turn.actions, _FREQUENCY_DRAWS if number % 5 == 0 and number < 5 * _FREQUENCY_CHECKS else 1
        )
    if has_fractions and not is_continuous(game):
        _check_discrete(game)


def check_policy(game: Game, policy: Any, *, episodes: int = 20, seed: int = 0) -> None:
    """Raise InputError for the first breach of the `Policy` contract, for any agent that the policy can play.

    `policy` is anything that a `Population` takes.
    """
    name = getattr(policy, "__name__", type(policy).__name__)
    check_member(Population(game, {name: policy}), name, episodes, seed)


def check_member(population: Population, name: str, episodes: int, seed: int) -> None:
    game, policy = population.game, population.policies[name]
    agents = roster_of(population).agents_of(name)

    def outputs(agent: int, memory: Any) -> list[float]:
        value = [checked_value(policy, memory)] if has_value(policy) else []
        if isinstance(policy, ContinuousPolicy) and isinstance(game, ContinuousGame):
            return [*checked_act(policy, memory, action_bounds(game)[agent], np.random.default_rng(seed)), *value]
        return checked_probabilities(policy, memory, game.action_counts[agent]) + value

    sampling = "Return probabilities and leave the sampling to the planner"
    sampling = "Draw every random number in act, from rng" if isinstance(policy, ContinuousPolicy) else sampling
    memories: dict[int, Any] = {}
    actions: tuple[Any, ...] = ()
    for turn in _turns(game, episodes, _generator(seed, episodes)):
        for agent in sorted(set(agents) & set(turn.playing)):
            observation = as_policies_see(game, turn.observations[agent])
            if turn.is_first:
                memory, again = policy.start(observation), policy.start(observation)
            else:
                old = memories[agent]
                before = _snapshot(memory_key(policy, old))
                memory, again = (policy.advance(old, actions[agent], observation) for _ in range(2))
                if _snapshot(memory_key(policy, old)) != before:
                    raise InputError(f"Policy {name!r} changes the memory that advance is given. Return a new one.")
            if not np.allclose(outputs(agent, memory), outputs(agent, again), atol=1e-6):
                raise InputError(
                    f"Policy {name!r} gives different answers to one history. {sampling}, and keep all that it "
                    "remembers in its memory."
                )
            memories[agent] = memory
        actions = turn.actions


def _check_discrete(game: Game) -> None:
    """Only the planning agent's observations need to be matched, so it fails only if no agent could plan."""
    errors = []
    for agent in range(len(game.action_counts)):
        try:
            refuse_continuous_observations(game, agent)
        except InputError as error:
            errors.append(error)
    if len(errors) == len(game.action_counts):
        raise errors[0]
    if errors:
        warnings.warn(f"Not every agent can be the planner. {errors[0]}", stacklevel=3)


def _check_likelihoods(game: Game, turn: _Turn, actions: Any) -> None:
    for agent in turn.playing:
        first, again = (
            checked_log_likelihood(game, turn.state, actions, agent, turn.observations[agent]) for _ in "12"
        )
        what = f"{identity(game)}.observation_log_likelihood"
        if first == -math.inf:
            raise InputError(f"{what} rules out an observation that the game gave in that state. Make the two agree.")
        if first != again:
            raise InputError(f"{what} gives different answers to one question. It must draw no random number.")


def _generator(seed: int, episodes: int) -> np.random.Generator:
    whole_number("episodes", episodes, 1)
    return np.random.default_rng(whole_number("seed", seed, 0))


def _turns(game: Game, episodes: int, rng: np.random.Generator) -> Iterator[_Turn]:
    """Each turn is yielded before its step is taken."""
    agents = range(len(game.action_counts))
    for _ in range(episodes):
        (state, observations), playing = checked_initial(game, rng), list(agents)
        for step in range(min(episode_length(game), _MOST_STEPS)):
            actions = tuple(
                random_action(game, state, a, rng) if a in playing else idle_action(game, a) for a in agents
            )
            yield _Turn(state, observations, playing, actions, step == 0)
            state, observations, _, done = checked_step(game, state, actions, rng)
            if not (playing := [agent for agent in playing if not done[agent]]):
                break


def _snapshot(value: Any) -> Hashable:
    """Like `frozen`, but it also looks inside objects that compare by identity, and NaN equals NaN."""
    if isinstance(value, list | tuple):
        return tuple(map(_snapshot, value))
    if isinstance(value, Mapping):
        return frozenset((key, _snapshot(item)) for key, item in value.items())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _snapshot([getattr(value, field.name) for field in dataclasses.fields(value)])
    if isinstance(value, np.ndarray):
        return _snapshot(value.tolist())
    if isinstance(value, float | np.floating):
        return None if math.isnan(value) else float(value)
    if isinstance(value, int | str | bytes | np.generic | set | frozenset | None):
        return frozen(value)
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, RecursionError):
        return _snapshot(vars(value)) if hasattr(value, "__dict__") else frozen(value)


def _check_repeatable(what: str, call: Callable[[np.random.Generator], Any], rng: np.random.Generator) -> Any:
    seed, global_states = rng.integers(2**63), _global_random_states()
    results = [_snapshot(result := call(np.random.default_rng(seed))) for _ in range(3)]
    if len(set(results)) > 1:
        raise InputError(f"{what} gives different results for the same random numbers. {_USE_RNG}")
    if _global_random_states() != global_states:
        raise InputError(f"{what} uses a global random generator. {_USE_RNG}")
    return result


def _global_random_states() -> Hashable:
    legacy: Any = np.random.get_state()
    return random.getstate(), legacy[1].tobytes(), legacy[2:]


def _check_outcomes(
    what: str, outcomes: Any, sample: Callable[[np.random.Generator], Any], draws: int, rng: np.random.Generator
) -> None:
    def key(result: Sequence[Any]) -> Hashable:
        state, observations, *rest = result
        return _snapshot([state, list(observations), *(np.round(np.array(part, float), 9) for part in rest)])

    listed: dict[Hashable, float] = defaultdict(float)
    try:
        for probability, result in outcomes:
            listed[key(result)] += probability if probability >= 0 else math.nan
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must return a list of (probability, result): {error}.") from error
    if not abs(sum(listed.values()) - 1) < 1e-6:
        raise InputError(f"The probabilities of {what} sum to {sum(listed.values()):g}. They must sum to 1.")
    counts = Counter(key(sample(rng)) for _ in range(draws))
    if not all(listed.get(drawn) for drawn in counts):
        raise InputError(f"{what} leaves out a result that sampling gave. Make the two agree.")
    for result, probability in listed.items():
        # Bernstein's inequality puts a false alarm below one in a hundred million.
        if abs(counts[result] - draws * probability) > 14 + 6.2 * math.sqrt(draws * probability * abs(1 - probability)):
            raise InputError(
                f"{what} gives a result the probability {probability:.3g}, but sampling gave it {counts[result]} "
                f"times in {draws}. Make the two agree."
            )
