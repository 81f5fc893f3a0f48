"""Checks that a game or a policy keeps its contract. They play seeded random episodes, and name what they find."""

import copy
import dataclasses
import math
import pickle
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, repeat
from typing import Any

import numpy as np

from coplayer.adapters.comparison import check_beside_library
from coplayer.adapters.environments.situations import Situation
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.continuous_policy import ContinuousPolicy
from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.actions import action_bounds
from coplayer.contracts.inspection.attributes import check_attributes
from coplayer.contracts.inspection.factors import checked_factor_count, with_factor_of
from coplayer.contracts.inspection.fractions import fractions, refuse_continuous_observations
from coplayer.contracts.inspection.game_calls import (
    as_policies_see,
    checked_batched_step,
    checked_failure,
    checked_initial,
    checked_initial_given,
    checked_legal,
    checked_log_likelihood,
    checked_log_likelihood_terms,
    checked_step,
    own_copy,
)
from coplayer.contracts.inspection.game_traits import (
    has_batched_step,
    has_initial_given,
    has_likelihood,
    is_slow,
    tells_failures,
)
from coplayer.contracts.inspection.moments import Moment, first_moment, next_moment, random_actions, random_episode
from coplayer.contracts.inspection.policy_calls import checked_act, checked_probabilities, checked_value
from coplayer.contracts.inspection.policy_traits import has_value, is_sampled, memory_key, runs_jitted
from coplayer.contracts.jit.api import jit
from coplayer.contracts.jit.checking import compare_game, compare_policy
from coplayer.contracts.jit.mark import is_jitted
from coplayer.contracts.policy import Policy
from coplayer.contracts.wrappers.bot import Bot, FollowedBot, Turn, agent_snapshots
from coplayer.errors import InputError
from coplayer.model.observations import ObservationCodes
from coplayer.objects.overriding import overrides
from coplayer.objects.randomness import global_marks
from coplayer.objects.values import are_near, frozen, numbers_in
from coplayer.population.population import Population, jitted_population, roster_of
from coplayer.support.checks import whole_number
from coplayer.support.warning import warn_caller

_MOST_STEPS = 60  # Of an episode, so that a long game is checked quickly too.
_JIT_EPISODES = 3  # For telling a user of a plain game whether it compiles.
_OTHER_STEPS = 1  # Of a second episode. One is enough to overwrite what a game keeps.
_ROUNDING = 1e-6  # Between two answers that should be equal.
_BATCH_ROUNDING = 1e-5  # A batch adds its numbers up in another order.
_FREQUENCY_CHECKS = 12  # How many steps have their outcomes counted, which is slow.
_FREQUENCY_DRAWS = 400  # For each. They show a probability that is off by about 0.2.
_USE_RNG = "Draw every random number from rng, not from random, numpy.random or torch, and keep nothing between calls."
_MUTATION = "{}.step changes the state that it is given. Copy it, and change the copy, or set steps_in_place = True."
_SHALLOW_COPY = "{}.copy_of_state shares something with the original that step changes. Copy that too."


def check_game(game: Game, *, episodes: int = 20, seed: int = 0) -> None:
    """Raise InputError for the first breach of the `Game` contract that turns up.

    A game from `jit` is also compared with its plain methods.

    Args:
        game: The game.
        episodes: How many random ones to play.
        seed: Fixes them.
    """
    check_attributes(game)
    name = identity(game)
    codes = ObservationCodes(game)
    rng = _generator(seed, episodes)
    if is_jitted(game):
        compare_game(game, episodes, _MOST_STEPS, _generator(seed, episodes))
    lists_outcomes = overrides(game, Game, "outcomes")
    if lists_outcomes != overrides(game, Game, "initial_outcomes"):
        raise InputError(f"{name} has only one of initial_outcomes and outcomes. Define both, or neither.")
    for _ in range(episodes):
        _check_repeatable(f"{name}.initial", lambda rng: checked_initial(game, rng), rng)
    if lists_outcomes:
        _check_outcomes(f"{name}.initial_outcomes", game.initial_outcomes(), game.initial, _FREQUENCY_DRAWS, rng)
    other_start = checked_initial(game, np.random.default_rng(seed))[0] if game.factored_fields else None
    if has_initial_given(game):
        _check_initial_given(game, episodes, rng)

    def check_turn(state: Any, actions: tuple[Any, ...], draws: int) -> None:
        before = _snapshot(state)

        def step(rng: np.random.Generator) -> Any:
            result = checked_step(game, state, actions, rng)
            if _snapshot(state) != before:
                raise InputError(_SHALLOW_COPY.format(name) if game.steps_in_place else _MUTATION.format(name))
            return result

        _check_repeatable(f"{name}.step", step, rng)
        _check_apart(game, step, rng)
        if lists_outcomes:
            _check_outcomes(f"{name}.outcomes", game.outcomes(own_copy(game, state), actions), step, draws, rng)
        if has_batched_step(game):
            _check_batched_step(game, state, actions, draws, rng)

    has_fractions = False
    legality = _Legality(game)
    for number, (moment, actions) in enumerate(_moments(game, episodes, rng)):
        if has_likelihood(game):
            _check_likelihoods(game, moment)
        if game.factored_fields:
            _check_factors(game, moment, other_start, number)
        for agent in range(len(game.action_counts)) if tells_failures(game) else ():
            checked_failure(game, moment.state, agent)
        for agent in moment.seeing:
            observation = moment.observations[agent]
            has_fractions = has_fractions or bool(fractions(observation))
            if frozen(copy.deepcopy(observation)) != frozen(observation):
                raise InputError(
                    f"The observation {observation!r:.80} does not equal a copy of itself, so no particle could match "
                    "it. Build it from numbers, strings, tuples, lists, dicts, arrays and objects that hold those."
                )
            codes.encode(agent, observation)
        if actions is not None:
            legality.check(moment)
            draws = _FREQUENCY_DRAWS if number % 5 == 0 and number < 5 * _FREQUENCY_CHECKS else 1
            check_turn(moment.state, actions, draws)
    check_beside_library(game, episodes, rng)
    if has_fractions and not has_likelihood(game):
        _check_some_can_plan(range(len(game.action_counts)), partial(refuse_continuous_observations, game))


def check_policy(game: Game, policy: Any, *, episodes: int = 20, seed: int = 0) -> None:
    """Raise InputError for the first breach of the `Policy` contract, for any agent that the policy can play.

    Args:
        game: The game that it plays.
        policy: Anything that a `Population` takes.
        episodes: How many random ones to play.
        seed: Fixes them.
    """
    name = getattr(policy, "__name__", type(policy).__name__)
    check_member(Population(game, {name: policy}), name, episodes, seed)


def check_member(population: Population, name: str, episodes: int, seed: int) -> None:
    game = population.game
    policy = population.policies[name]
    agents = roster_of(population).agents_of(name)

    if runs_jitted(game, policy):
        counts = tuple(sorted({int(game.action_counts[agent]) for agent in agents}, reverse=True))
        compare_policy(game, policy, counts, agents, episodes, _MOST_STEPS, _generator(seed, episodes))

    def outputs(agent: int, memory: Any) -> list[float]:
        value = [checked_value(policy, memory)] if has_value(policy) else []
        if isinstance(policy, ContinuousPolicy) and isinstance(game, ContinuousGame):
            return [*checked_act(policy, memory, action_bounds(game)[agent], np.random.default_rng(seed)), *value]
        return checked_probabilities(policy, memory, game.action_counts[agent]) + value

    sampling = "Return probabilities and leave the sampling to the planner"
    sampling = "Draw every random number in act, from rng" if isinstance(policy, ContinuousPolicy) else sampling
    is_copied = isinstance(policy, Bot) and not isinstance(policy, FollowedBot)
    memories: dict[int, Any] = {}
    for moment, actions in _moments(game, episodes, _generator(seed, episodes)):
        for agent in sorted(set(agents) & set(moment.acting)) if actions is not None else ():
            observation = as_policies_see(game, moment.observations[agent])
            action = moment.last_actions.get(agent)
            if is_sampled(policy):  # It may answer as it likes, and a bot uses up its memory.
                memory = (
                    policy.start(observation)
                    if action is None
                    else policy.advance(memories[agent], action, observation)
                )
                twins = [_copy_of_turn(memory) if is_copied else memory]
            elif action is None:
                memory, *twins = policy.start(observation), policy.start(observation)
            else:
                memory, *twins = _advanced_twins(name, policy, memories[agent], action, observation)
            pairs = zip(twins, chain([_ROUNDING], repeat(_BATCH_ROUNDING)), strict=False)
            if not all(np.allclose(outputs(agent, memory), outputs(agent, twin), atol=most) for twin, most in pairs):
                batched = " batched_advance must agree with advance." * (len(twins) > 1)
                raise InputError(
                    f"Policy {name!r} gives different answers to one history. {sampling}, and keep all that it "
                    f"remembers in its memory, or make it a coplayer.Bot.{batched}"
                )
            memories[agent] = memory


def refusal_of_jit(game: Game, population: Population | None, seed: int) -> str | None:
    """Why `jit` would not take this plain game or one of its types, or would give other results. None if it would."""
    try:
        fast = jit(game)
        compare_game(fast, _JIT_EPISODES, _MOST_STEPS, _generator(seed, 1))
        if population is not None:
            population = jitted_population(population, fast)
            for name, policy in population.policies.items():
                if runs_jitted(fast, policy):
                    check_member(population, name, _JIT_EPISODES, seed)
    except InputError as error:
        return str(error)
    return None


def _advanced_twins(name: str, policy: Policy, old: Any, action: Any, observation: Any) -> list[Any]:
    """Make one step twice, and twice more in a batch if the policy has its own way to."""
    before = _snapshot(memory_key(policy, old))
    twins = [policy.advance(old, action, observation) for _ in range(2)]
    if overrides(policy, Policy, "batched_advance"):
        twins += policy.batched_advance([old] * 2, [action] * 2, [observation] * 2)
    if _snapshot(memory_key(policy, old)) != before:
        raise InputError(f"Policy {name!r} changes the memory that advance is given. Return a new one.")
    return twins


def _copy_of_turn(turn: Turn) -> Turn:
    snapshots = agent_snapshots()
    return turn._replace(agent=snapshots.thaw(snapshots.freeze(turn.agent), np.random.default_rng(0)))


class _Legality:
    """Looks for one history of an agent with two different sets of legal actions."""

    def __init__(self, game: Game) -> None:
        self._game = game
        self._histories: dict[int, int] = {}  # By agent, the number of its history in this episode.
        self._known: dict[Hashable, tuple[int, list[int]]] = {}

    def check(self, moment: Moment) -> None:
        for agent in moment.acting if overrides(self._game, Game, "legal_actions") else ():
            action = moment.last_actions.get(agent)
            observation = moment.observations[agent]
            key = agent, None if action is None else self._histories[agent], action, frozen(observation)
            legal = sorted(set(checked_legal(self._game, moment.state, agent)))
            self._histories[agent], earlier = self._known.setdefault(key, (len(self._known), legal))
            if legal != earlier:
                raise InputError(
                    f"{identity(self._game)}.legal_actions gives agent {agent} {earlier} or {legal} after the same "
                    f"actions and observations, of which the last is {observation!r:.80}. The agent cannot tell what "
                    "is legal. Show it in the observation, or allow the action and let it fail inside step."
                )


def _check_batched_step(game: Game, state: Any, actions: tuple[Any, ...], draws: int, rng: np.random.Generator) -> None:
    """Check that `batched_step` agrees with `step`.

    Their mean rewards and endings must be equal, and so must their results where `step` always gives one.
    """
    rows = max(2, draws)
    before = _snapshot(state)
    is_ragged = isinstance(game, ContinuousGame)
    joint = [np.pad(action, (0, max(game.action_counts) - len(action))) for action in actions] if is_ragged else actions
    batch = checked_batched_step(game, [own_copy(game, state) for _ in range(rows)], np.array([joint] * rows), rng)
    if _snapshot(state) != before:
        raise InputError(_MUTATION.format(identity(game)).replace(".step", ".batched_step"))
    if draws == 1:
        return
    single = list(zip(*(checked_step(game, state, actions, rng) for _ in range(rows)), strict=True))
    first, second = (np.hstack([np.array(part, float) for part in results[2:]]) for results in (batch, single))
    error = np.sqrt((first.var(axis=0) + second.var(axis=0)) / rows)
    seen = [Counter(frozen(list(row)) for row in results[1]) for results in (batch, single)]
    # Six standard errors, or a result that one gives in a tenth of 400 draws and the other never, are no accident.
    is_lost = any(
        count > rows / 10 and not other[key] for own, other in (seen, seen[::-1]) for key, count in own.items()
    )
    if (
        is_lost
        or (abs(first.mean(axis=0) - second.mean(axis=0)) > 6 * error + 1e-6 * (1 + abs(second).max(axis=0))).any()
    ):
        raise InputError(f"{identity(game)}.batched_step gives other results than step does. Make the two agree.")


def _check_some_can_plan(agents: Sequence[int], check: Callable[[int], None]) -> None:
    """Check what only the planning agent needs. It fails if it fails for all these agents, and warns if for some."""
    errors = []
    for agent in agents:
        try:
            check(agent)
        except InputError as error:
            errors.append(error)
    if errors and len(errors) == len(agents):
        raise errors[0]
    if errors:
        warn_caller(f"Not every agent can be the planner. {errors[0]}")


def _check_initial_given(game: Game, episodes: int, rng: np.random.Generator) -> None:
    """Check `initial_given`. With turns, only an agent that moves first is sure to see what `initial` gives it."""
    starts = [first_moment(game, rng) for _ in range(episodes)]

    def check(agent: int) -> None:
        seen = [start.observations[agent] for start in starts if agent in start.acting]
        for observation in seen:
            _check_start_fits(game, agent, observation, rng)
        if overrides(game, Game, "initial_outcomes") and not has_likelihood(game):
            _check_start_frequencies(game, agent, seen[0], rng)

    _check_some_can_plan(sorted({agent for start in starts for agent in start.acting}), check)


def _check_start_fits(game: Game, agent: int, observation: Any, rng: np.random.Generator) -> None:
    what = f"{identity(game)}.initial_given"
    question = f"agent {agent} and the observation {observation!r:.80}"
    try:
        state, observations = _check_repeatable(what, partial(checked_initial_given, game, agent, observation), rng)
    except InputError:
        raise
    except Exception as error:  # It may have been written for one agent's observations.
        raise InputError(f"{what} raised {error!r} for {question}. Mend it, if that agent is to plan.") from error
    if game.factored_fields:
        checked_factor_count(game, state)
    if has_likelihood(game):
        fits = checked_log_likelihood(game, state, None, agent, observation) > -math.inf
    else:
        fits = frozen(observations[agent]) == frozen(observation)
        if not fits and is_slow(game):  # A library's real numbers are found only to within rounding.
            fits = bool(are_near(numbers_in(observations[agent]), numbers_in(observation)).all())
    if not fits:
        raise InputError(f"{what} gave a start that does not fit {question}. Draw only starts that give it.")


def _check_start_frequencies(game: Game, agent: int, observation: Any, rng: np.random.Generator) -> None:
    """Check that `initial_given` draws the listed starts that give the observation, in their proportions."""
    wanted = frozen(observation)
    fitting = [(chance, start) for chance, start in game.initial_outcomes() if frozen(start[1][agent]) == wanted]
    total = sum(chance for chance, _ in fitting)
    what = f"{identity(game)}.initial_outcomes, beside initial_given for agent {agent} and {observation!r:.80},"
    draw = partial(checked_initial_given, game, agent, observation)
    _check_outcomes(what, [(chance / total, start) for chance, start in fitting], draw, _FREQUENCY_DRAWS, rng)


def _check_factors(game: Game, moment: Moment, other_state: Any, number: int) -> None:
    """Check that the factors' terms are independent.

    One factor, chosen by `number`, is given its rows of `other_state`. No other factor's term may change.
    """
    name = identity(game)
    count, other_count = (checked_factor_count(game, state) for state in (moment.state, other_state))
    if count != other_count:
        cause = f"One state of {name} has {other_count} factors, and another {count}."
        raise InputError(f"{cause} Keep the number fixed, and mark the rows that are not in use.")
    for agent in moment.acting if count and has_likelihood(game) else ():
        question = moment.actions, agent, moment.observations[agent]
        terms = checked_log_likelihood_terms(game, moment.state, *question)
        if isinstance(terms, float):
            continue
        if len(terms) != count:
            cause = f"{name}.observation_log_likelihood gave {len(terms)} terms for {count} factors."
            raise InputError(f"{cause} Return one for each factor, or their sum.")
        factor = number % count
        changed = checked_log_likelihood_terms(game, with_factor_of(game, moment.state, other_state, factor), *question)
        moved = np.setdiff1d(np.flatnonzero(~np.isclose(terms, changed)), [factor])
        if len(moved):
            cause = f"Term {moved[0]} of {name}.observation_log_likelihood changes with factor {factor}."
            raise InputError(f"{cause} Each term must depend on its own factor alone. If it cannot, return the sum.")


def _check_likelihoods(game: Game, moment: Moment) -> None:
    for agent in moment.acting:
        first, again = (
            checked_log_likelihood(game, moment.state, moment.actions, agent, moment.observations[agent]) for _ in "12"
        )
        what = f"{identity(game)}.observation_log_likelihood"
        if first == -math.inf:
            raise InputError(f"{what} rules out an observation that the game gave in that state. Make the two agree.")
        if first != again:
            raise InputError(f"{what} gives different answers to one question. It must draw no random number.")


def _generator(seed: int, episodes: int) -> np.random.Generator:
    whole_number("episodes", episodes, 1)
    return np.random.default_rng(whole_number("seed", seed, 0))


def _moments(game: Game, episodes: int, rng: np.random.Generator) -> Iterator[tuple[Moment, tuple[Any, ...] | None]]:
    """Yield each moment of some random episodes before its step is taken, with that step's joint action or None."""
    for _ in range(episodes):
        moment = first_moment(game, rng, _MOST_STEPS)
        while not moment.is_last:
            actions = random_actions(game, moment, rng)
            yield moment, actions
            moment = next_moment(game, moment, actions, rng)
        yield moment, None


def _snapshot(value: Any) -> Hashable:
    """A value's key, as `frozen` gives it, but also for objects with their own equality or with no attributes."""
    if isinstance(value, Situation):
        return value.key
    if isinstance(value, list | tuple):
        return tuple(map(_snapshot, value))
    if isinstance(value, Mapping):
        return frozenset((key, _snapshot(item)) for key, item in value.items())
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _snapshot([getattr(value, field.name) for field in dataclasses.fields(value)])
    if isinstance(value, int | float | str | bytes | set | frozenset | None) or hasattr(type(value), "__array__"):
        return frozen(value)
    try:
        return pickle.dumps(value)
    except (pickle.PicklingError, TypeError, AttributeError, RecursionError):
        return _snapshot(vars(value)) if hasattr(value, "__dict__") else frozen(value)


def _check_repeatable(what: str, call: Callable[[np.random.Generator], Any], rng: np.random.Generator) -> Any:
    seed, global_states = rng.integers(2**63), global_marks()
    results = [_snapshot(result := call(np.random.default_rng(seed))) for _ in range(3)]
    if len(set(results)) > 1:
        raise InputError(f"{what} gives different results for the same random numbers. {_USE_RNG}")
    if global_marks() != global_states:
        raise InputError(f"{what} uses a global random generator. {_USE_RNG}")
    return result


def _check_apart(game: Game, step: Callable[[np.random.Generator], Any], rng: np.random.Generator) -> None:
    """Check that a second episode does not change a step.

    What a game keeps of an episode outside of its state, a planner's simulations would read of the real one.
    """
    seed = rng.integers(2**63)
    alone = _snapshot(step(np.random.default_rng(seed)))
    for _ in random_episode(game, rng, _OTHER_STEPS):
        pass
    if _snapshot(step(np.random.default_rng(seed))) != alone:
        raise InputError(
            f"{identity(game)} leaks: a step gives another result once a second episode has begun, so simulations "
            "would read and change the real one. Keep all that belongs to an episode in its state."
        )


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
