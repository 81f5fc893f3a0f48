"""Comparing a jitted game or policy with its plain methods, on the same random numbers."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection import game_calls
from coplayer.contracts.inspection import game_traits as traits
from coplayer.contracts.inspection.moments import Moment, first_moment, next_moment, random_actions, random_episode
from coplayer.contracts.inspection.policy_calls import checked_probabilities
from coplayer.contracts.inspection.policy_traits import for_game, has_value
from coplayer.contracts.jit import layouts
from coplayer.contracts.jit.games import jitted_game
from coplayer.contracts.jit.mark import is_jitted
from coplayer.contracts.jit.policies import JittedPolicy, jitted_policy, parameters_of
from coplayer.contracts.policy import Policy
from coplayer.contracts.wrappers.family import members_of
from coplayer.contracts.wrappers.function import FunctionPolicy
from coplayer.errors import InputError
from coplayer.native.calls import call_unlocked
from coplayer.native.compiler import Array
from coplayer.native.translator.kernels import Kernel
from coplayer.native.translator.library.draws import Draws
from coplayer.objects.values import parts
from coplayer.support.checks import real_numbers

_ROUNDING = 1e-5  # It allows for float32.
_NOTHING = np.zeros(0, np.int32)
_CAUSES = "Look for an integer that passes 64 bits, a comparison of nearly equal floats, or ties in an unstable argsort"


def _run(kernel: Kernel, *arguments: Any) -> None:
    try:
        call_unlocked(kernel.address, arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"The compiled code raised {type(error).__name__} at {error}") from None


def _require_same(what: str, compiled: Any, plain: Any) -> None:
    first, second = list(parts(compiled)), list(parts(plain))
    for (place, found), (_, wanted) in zip(first, second, strict=False):
        are_numbers = not (isinstance(found, str) or isinstance(wanted, str))
        is_exact = not are_numbers or (float(found).is_integer() and float(wanted).is_integer())
        if found != wanted and (is_exact or not np.isclose(found, wanted, _ROUNDING, _ROUNDING)):
            where = f" at {place}" if place else ""
            raise InputError(f"{what}{where} is {found!r} when compiled, and {wanted!r} in plain Python. {_CAUSES}.")
    if len(first) != len(second):
        raise InputError(f"{what} is {compiled!r:.120} when compiled, and {plain!r:.120} in plain Python.")


@contextlib.contextmanager
def _twin_streams(rng: np.random.Generator) -> Iterator[tuple[Array, Any]]:
    """A stream for a kernel, and a generator that draws the same for plain code."""
    stream = rng.integers(2**63, size=1, dtype=np.uint64)
    with np.errstate(over="ignore"):
        yield stream, Draws(stream.copy())


class _GameComparison:
    def __init__(self, game: Game, rng: np.random.Generator) -> None:
        self._game = game
        self._rng = rng
        self._kernels = jitted_game(game)
        self._name = identity(game)
        self._count = len(game.action_counts)
        self._seen = np.zeros((self._count, self._kernels.observation_words), np.int32)

    def _words(self, state: Any = None, *, is_blank: bool = False) -> Array:
        words = [0] * self._kernels.state_words if is_blank else self._kernels.encode_state(state)
        return np.array(words + [0] * (1 + 2 * self._count), np.int32)

    def _joint(self, actions: Any) -> tuple[Array, Array]:
        numbers = np.full((self._count, max(self._game.action_counts)), np.nan if actions is None else 0.0)
        if actions is None or not traits.has_continuous_actions(self._game):
            return np.array([-1] * self._count if actions is None else actions, np.int32), numbers
        for row, action in zip(numbers, actions, strict=True):
            row[: len(action)] = action
        return np.zeros(self._count, np.int32), numbers

    def _compare_results(self, method: str, words: Array, state: Any, observations: Any, done: Sequence[Any]) -> None:
        what = f"In what {self._name}.{method} returns,"
        _require_same(f"{what} the state", self._kernels.decode_state(words.tolist()), state)
        seeing = range(self._count)
        if traits.has_turns(self._game):
            actors = np.flatnonzero(words[self._kernels.state_words + 1 :][: self._count]).tolist()
            expected = [] if all(done) else sorted(set(game_calls.checked_actors(self._game, state)))
            _require_same(f"{self._name}.agents_to_act", actors, expected)
            seeing = [agent for agent in seeing if agent in actors or done[agent]]  # type: ignore[assignment]
        for agent in seeing:
            plain = game_calls.as_policies_see(self._game, observations[agent])
            compiled = self._kernels.decode_observation(self._seen[agent].tolist())
            _require_same(f"{what} the observation of agent {agent}", compiled, plain)

    def start(self) -> None:
        with _twin_streams(self._rng) as (stream, draws):
            _run(self._kernels.initial, _NOTHING, words := self._words(is_blank=True), stream, self._seen)
            self._compare_results("initial", words, *self._game.initial(draws), [False] * self._count)

    def start_given(self, observation: Any) -> None:
        given = np.array(self._kernels.encode_observation(0, observation), np.int32)
        with _twin_streams(self._rng) as (stream, draws):
            _run(self._kernels.initial_given(0), given, words := self._words(is_blank=True), stream, self._seen)
            plain = self._game.initial_given(0, observation, draws)
            self._compare_results("initial_given", words, *plain, [False] * self._count)

    def questions(self, moment: Moment) -> None:
        """Compare the failures, the legal actions and the likelihoods."""
        words = self._words(moment.state)
        if traits.tells_failures(self._game):
            _run(self._kernels.failure(0), _NOTHING, words, told := np.zeros(1))
            _require_same(f"{self._name}.has_failed", told[0], game_calls.checked_failure(self._game, moment.state, 0))
        for agent in moment.acting if self._kernels.legal and not moment.is_last else ():
            _run(self._kernels.legal, _NOTHING, words, agent, flags := np.zeros(max(self._game.action_counts), bool))  # type: ignore[arg-type]
            plain = sorted(set(game_calls.checked_legal(self._game, moment.state, agent)))
            _require_same(f"{self._name}.legal_actions", np.flatnonzero(flags), plain)
        for agent in moment.acting[:2] if traits.has_likelihood(self._game) else ():
            observation = moment.observations[agent]
            seen = np.array(self._kernels.encode_observation(agent, observation), np.int32)
            result = np.zeros(1)
            _run(self._kernels.likelihood(agent), np.zeros(0), words, *self._joint(moment.actions), seen, result)
            fit = game_calls.checked_log_likelihood(self._game, moment.state, moment.actions, agent, observation)
            _require_same(f"{self._name}.observation_log_likelihood", result[0], fit)

    def step(self, state: Any, actions: Any, steps_made: int) -> None:
        words, rewards, done = self._words(state), np.zeros(self._count), np.zeros(self._count, bool)
        words[self._kernels.state_words] = steps_made
        with _twin_streams(self._rng) as (stream, draws):
            _run(self._kernels.step, _NOTHING, words, *self._joint(actions), stream, self._seen, rewards, done)
            plain = game_calls.checked_step(self._game, state, actions, draws)
        is_at_limit = traits.has_turns(self._game) and steps_made + 1 == self._game.max_steps
        _require_same(f"In what {self._name}.step returns, the rewards", rewards, plain[2])
        _require_same(
            f"In what {self._name}.step returns, the done flags", done, [bool(each) or is_at_limit for each in plain[3]]
        )
        self._compare_results("step", words, *plain[:2], done.tolist())


def compare_game(game: Game, episodes: int, most_steps: int, rng: np.random.Generator) -> None:
    """Raise InputError where random play shows a difference, or an index out of range."""
    comparison = _GameComparison(game, rng)
    for _ in range(episodes):
        comparison.start()
        moment = first_moment(game, rng, most_steps)
        if traits.has_initial_given(game) and 0 in moment.acting:
            comparison.start_given(moment.observations[0])
        length = moment.steps_left
        comparison.questions(moment)
        while not moment.is_last:
            actions = random_actions(game, moment, rng)
            comparison.step(moment.state, actions, length - moment.steps_left)
            moment = next_moment(game, moment, actions, rng)
            comparison.questions(moment)


def compare_policy(
    game: Game,
    policy: Policy,
    counts: tuple[int, ...],
    agents: Sequence[int],
    episodes: int,
    most_steps: int,
    rng: np.random.Generator,
) -> None:
    """Raise InputError where the policy's kernels and its plain methods answer a random history differently."""
    family = members_of(policy)
    for _ in range(episodes):
        if family:  # One member stands for it in each episode.
            policy = for_game(FunctionPolicy(family.at(rng.standard_normal((1, family.size)))[0].as_function()), game)
        kernels = jitted_policy(policy, game, counts)
        memories: dict[int, tuple[Any, Array]] = {}
        for moment in random_episode(game, rng, most_steps):
            for agent in sorted(set(agents) & set(moment.acting)) if not moment.is_last else ():
                memories[agent] = _compare_turn(game, policy, kernels, agent, moment, memories.get(agent), rng)


def _code_of(game: Game, kernels: JittedPolicy, agent: int, observation: Any) -> Array:
    if is_jitted(game):
        return np.array(jitted_game(game).encode_observation(agent, observation), np.int32)
    return np.frombuffer(layouts.packed(kernels.observation_layout, observation), np.int32).copy()


def _compare_turn(
    game: Game,
    policy: Policy,
    kernels: JittedPolicy,
    agent: int,
    moment: Moment,
    earlier: tuple[Any, Array] | None,
    rng: np.random.Generator,
) -> tuple[Any, Array]:
    """Returns the plain memory and the compiled one."""
    observation = game_calls.as_policies_see(game, moment.observations[agent])
    action = moment.last_actions.get(agent)
    count = game.action_counts[agent]
    cells, outputs = np.zeros(2 * kernels.memory_size + 2, np.float32), np.zeros(kernels.action_count + 1, np.float32)
    numbers = [np.array(action or np.zeros(count), float)] if kernels.act else []
    code = -1 if earlier is None else 0 if kernels.act else action
    parameters = np.array(parameters_of(policy), float)
    table = np.array([parameters.ctypes.data, 0])  # Every row is this one.
    seen = _code_of(game, kernels, agent, observation)
    _run(kernels.advance, table, cells if earlier is None else earlier[1], code, seen, cells, outputs, *numbers)
    memory = policy.start(observation) if earlier is None else policy.advance(earlier[0], action, observation)
    what = f"For the observation {observation!r:.80}, the"
    if kernels.act:
        with _twin_streams(rng) as (stream, draws):
            _run(kernels.act, table, cells.view(float), stream, taken := np.zeros(count))
            _require_same(f"{what} action", taken, real_numbers("The action", policy.act(memory, draws), count))  # type: ignore[attr-defined]
    else:
        _require_same(f"{what} probability", outputs[:count], checked_probabilities(policy, memory, count))
    if has_value(policy):
        _require_same(f"{what} value", outputs[-1], policy.value(memory))
    return memory, cells
