"""The kernels of a game that `cp.jit` has marked.

    initial(constants, state, stream, observations)
    step(constants, state, actions, numbers, stream, observations, rewards, done)
    legal(constants, state, agent, flags)
    likelihood(terms, state, actions, numbers, observation, result)

A state is a row of int32s: its bytes, and then, with turns, the clock, who acts, and each agent's latest action.
"""

import contextlib
import functools
import operator
import reprlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection import game_traits as traits
from coplayer.contracts.inspection.moments import Moment, random_moments
from coplayer.contracts.jit import layouts, results
from coplayer.contracts.jit.layouts import TAG, Group, Layout, Scalar, Unfit, Variants
from coplayer.contracts.jit.mark import mark_of
from coplayer.contracts.jit.slots import Slot, Widened, load
from coplayer.errors import InputError
from coplayer.native.translator import arrays, scalars
from coplayer.native.translator.calling import call
from coplayer.native.translator.emitter import code
from coplayer.native.translator.flow import for_each_option, fork, within
from coplayer.native.translator.interpreter import unpacked
from coplayer.native.translator.kernels import Kernel, Parameter, translated
from coplayer.native.translator.library.draws import Draws
from coplayer.native.translator.merging import known_length
from coplayer.native.translator.reads import Reads
from coplayer.native.translator.values import BOOL, FLOAT, Tensor, described, is_array, is_sequence
from coplayer.objects.overriding import overrides

WORDS, STREAM, FLOATS, FLAGS = (np.int32, 1), (np.uint64, 1), (np.float64, 1), (np.bool_, 1)
_WORD_ROWS, _FLOAT_ROWS = (np.int32, 2), (np.float64, 2)
_SAMPLED_STEPS = 100  # Of random play in plain Python, which show the shapes.
_MOST_WIDENINGS = 400
_FORMS = {2: "(state, observations)", 4: "(state, observations, rewards, done)"}


def sampled_moments(game: Game) -> list[Moment]:
    """Some random play, as far as it goes. A faulty game fails again when it is translated or run."""
    moments: list[Moment] = []
    with contextlib.suppress(Exception):
        moments.extend(random_moments(game, _SAMPLED_STEPS))
    return moments


def settled(translate: Callable[[], None]) -> None:
    """Translate until no layout changes."""
    for _ in range(_MOST_WIDENINGS):
        with contextlib.suppress(Widened):
            return translate()
    code.refuse("a result takes ever new forms. Give it one form")


def fields_layout(count: int, dtype: Any) -> Layout:
    return Group(tuple, (Scalar(np.dtype(dtype)),) * count)


def sized(array: Tensor, *shape: int) -> Tensor:
    """An argument of a kernel, with the shape that it is known to have."""
    return arrays.at_address(array.address, array.dtype, shape)


class JittedGame:
    """A game's layouts and kernels."""

    def __init__(self, game: Game) -> None:
        self.game = game
        self.reads = Reads()
        self._counts = tuple(map(int, self._read("action_counts")))
        self._sizes = self._read("observation_sizes") and tuple(map(int, game.observation_sizes or ()))
        for name in ("agents_to_act", "legal_actions", "observation_log_likelihood", "initial_given"):
            self._read(name)
        self._has_turns = traits.has_turns(game)
        self._state = Slot("the state")
        self._seen = [Slot(f"the observation of agent {agent}") for agent in range(len(self._counts))]
        self.moments = sampled_moments(game)
        for moment in self.moments:
            self._state.note(moment.state)
            for agent in () if self._sizes else moment.seeing:
                self._seen[agent].note(moment.observations[agent])
        settled(self._translate)
        for slot in (self._state, *self._seen):
            slot.is_settled = True

    def _translate(self) -> None:
        self._likelihoods: dict[int, Kernel] = {}
        self._starts: dict[int, Kernel] = {}
        self.initial = self._kernel("initial", self._write_initial, [WORDS, WORDS, STREAM, _WORD_ROWS])
        if self._state.layout is None:
            self.game.initial(np.random.default_rng(0))  # It always raises.
        parameters = [WORDS, WORDS, WORDS, _FLOAT_ROWS, STREAM, _WORD_ROWS, FLOATS, FLAGS]
        self.step = self._kernel("step", self._write_step, parameters)
        self.legal = None
        if overrides(self.game, Game, "legal_actions"):
            self.legal = self._kernel("legal_actions", self._write_legal, [WORDS, WORDS, None, FLAGS])
        if traits.has_initial_given(self.game):
            self.initial_given(0)
        if traits.has_likelihood(self.game):
            self.likelihood(0)

    def likelihood(self, agent: int) -> Kernel:
        if agent not in self._likelihoods:
            body = functools.partial(self._write_likelihood, agent)
            parameters = [FLOATS, WORDS, WORDS, _FLOAT_ROWS, WORDS, FLOATS]
            self._likelihoods[agent] = self._kernel("observation_log_likelihood", body, parameters)
        return self._likelihoods[agent]

    def initial_given(self, agent: int) -> Kernel:
        """A kernel like `initial`, whose constants are the agent's observation."""
        if agent not in self._starts:
            body = functools.partial(self._write_initial_given, agent)
            self._starts[agent] = self._kernel("initial_given", body, [WORDS, WORDS, STREAM, _WORD_ROWS])
        return self._starts[agent]

    # Layouts

    @property
    def state_layout(self) -> Layout:
        return self._state.layout or Group(tuple, ())

    @property
    def state_words(self) -> int:
        return layouts.words_in(self.state_layout)

    @property
    def _distinct(self) -> list[Layout]:
        return list(dict.fromkeys(slot.layout or Group(tuple, ()) for slot in self._seen))

    @functools.cached_property
    def observation_layout(self) -> Layout:
        """That of any agent's observation. If theirs differ, a tag tells them apart."""
        return self._observation_layout()

    def _observation_layout(self) -> Layout:
        if self._sizes:
            return Scalar(TAG) if len(self._sizes) == 1 else fields_layout(len(self._sizes), TAG)
        distinct = self._distinct
        return distinct[0] if len(distinct) == 1 else Variants(tuple(distinct))

    def _tag(self, agent: int) -> int | None:
        distinct = self._distinct
        return None if len(distinct) == 1 else distinct.index(self._seen[agent].layout or Group(tuple, ()))

    def encode_state(self, state: Any) -> list[int]:
        return _words(self._packed(self._state, state), self.state_words)

    def decode_state(self, words: Sequence[int]) -> Any:
        return layouts.unpacked(self.state_layout, np.array(words, np.int32).tobytes())

    def encode_observation(self, agent: int, observation: Any) -> list[int]:
        tag = self._tag(agent)
        head = b"" if tag is None else TAG.type(tag).tobytes()
        return _words(head + self._packed(self._seen[agent], observation), layouts.words_in(self.observation_layout))

    def decode_observation(self, words: Sequence[int]) -> Any:
        return layouts.unpacked(self.observation_layout, np.array(words, np.int32).tobytes())

    def _packed(self, slot: Slot, value: Any) -> bytes:
        try:
            return layouts.packed(slot.layout or Group(tuple, ()), value)
        except Unfit:
            example = layouts.unpacked(slot.layout, bytes(slot.layout.size)) if slot.layout else ()
            cause = f"In {identity(self.game)}, {slot.name} has the form {example!r:.200}"
            raise InputError(f"{cause}, and {reprlib.repr(value)} does not. Pass it as the game gives it.") from None

    # Translating

    def _read(self, name: str) -> Any:
        return self.reads.read(getattr, self.game, name)

    def _kernel(self, method: str, body: Callable[..., None], parameters: Sequence[Parameter]) -> Kernel:
        return translated(body, parameters, self.reads, self._read(method))

    def _turns(self, state: Tensor) -> Tensor:
        return arrays.at_address(code.offset(state.address, 4 * self.state_words), TAG, (1 + 2 * len(self._counts),))

    def _loaded_observation(self, agent: int, row: Tensor) -> Any:
        if self._sizes:
            return load(self._observation_layout(), row.address)
        start = code.offset(row.address, 0 if self._tag(agent) is None else TAG.itemsize)
        return load(self._seen[agent].layout or Group(tuple, ()), start)

    def _joint_action(self, actions: Tensor, numbers: Tensor) -> tuple[Any, ...]:
        if not traits.has_continuous_actions(self.game):
            return load(fields_layout(len(self._counts), TAG), actions.address)  # type: ignore[no-any-return]
        rows = sized(numbers, len(self._counts), max(self._counts))
        addresses = [arrays.address_of(rows, [agent]) for agent in range(len(self._counts))]
        return tuple(
            load(fields_layout(*each[:1], FLOAT), each[1]) for each in zip(self._counts, addresses, strict=True)
        )

    def _write_initial(self, _: Tensor, state: Tensor, stream: Tensor, observations: Tensor) -> None:
        self._write_start("initial", call(self._read("initial"), Draws(stream)), state, observations)  # type: ignore[arg-type]

    def _write_initial_given(self, agent: int, given: Tensor, state: Tensor, stream: Tensor, rows: Tensor) -> None:
        def draw(observation: Any) -> None:
            start = call(self._read("initial_given"), agent, observation, Draws(stream))  # type: ignore[arg-type]
            self._write_start("initial_given", start, state, rows)

        for_each_option(self._loaded_observation(agent, given), draw)

    def _write_start(self, method: str, start: Any, state: Tensor, observations: Tensor) -> None:
        first, seen = _parts(method, start, 2)
        self._write_state(first, state)
        self._write_observations(first, seen, state, observations, None, goes_on=True)

    def _write_step(self, _: Tensor, state: Tensor, actions: Tensor, numbers: Tensor, *rest: Tensor) -> None:
        stream, observations, rewards, done = rest
        count = len(self._counts)
        old = code.variable(4 * self.state_words)  # The game may change it, and the new state may have parts of it.
        code.copy(state.address, old, 4 * self.state_words)
        arguments = load(self.state_layout, old, is_frozen=False), self._joint_action(actions, numbers), Draws(stream)  # type: ignore[arg-type]
        new, seen, paid, ended = _parts("step", call(self._read("step"), *arguments), 4)
        for given, what in ((paid, "rewards"), (ended, "done flags")):
            self._require_one_each(given, what)
        self._write_state(new, state)
        call(results.write_outcome, paid, ended, sized(rewards, count), sized(done, count))
        goes_on = True
        if self._has_turns:
            joint = sized(actions, count)
            goes_on = call(results.count_step, self._turns(state), joint, sized(done, count), self._read("max_steps"))
        self._write_observations(new, seen, state, observations, sized(done, count), goes_on=goes_on)

    def _require_one_each(self, given: Any, what: str) -> None:
        is_row = is_sequence(given) or is_array(given)
        if not is_row or known_length(given) not in (None, len(self._counts)):
            code.refuse(f"the {what} must be a list with one entry for each of {len(self._counts)} agents")

    def _write_state(self, value: Any, state: Tensor) -> None:
        code.clear(state.address, 4 * self.state_words)
        self._state.store(value, state.address)

    def _write_observations(self, new: Any, seen: Any, state: Tensor, rows: Tensor, done: Any, goes_on: Any) -> None:
        """Write the observations. With turns, first who acts, and only what they and those that are done see."""
        count, place = len(self._counts), code.place
        self._require_one_each(seen, "observations")
        flags = self._turns(state)
        flags = arrays.at_address(arrays.address_of(flags, [1]), TAG, (count,))
        if self._has_turns:
            fork(
                goes_on, lambda: call(results.write_actors, call(self._read("agents_to_act"), new), flags), lambda: None
            )
            code.place = place
        items = unpacked(seen, count)
        self._admit(items)
        rows = sized(rows, count, layouts.words_in(self._observation_layout()))
        for agent, observation in enumerate(items):
            sees = scalars.cast(arrays.element(flags, [agent]), BOOL) if self._has_turns else True
            if self._has_turns and done is not None:
                sees = scalars.arithmetic("or_", sees, arrays.element(done, [agent]))
            write = functools.partial(self._write_observation, agent, observation, arrays.row(rows, agent))
            with within(agent):
                fork(sees, write, lambda: None)

    def _admit(self, observations: Sequence[Any]) -> None:
        """Widen the layouts of all the agents at once."""
        is_wider = False
        for slot, observation in () if self._sizes else zip(self._seen, observations, strict=True):
            try:
                slot.admit(observation)
            except Widened:
                is_wider = True
        if is_wider:
            raise Widened

    def _write_observation(self, agent: int, observation: Any, row: Tensor) -> None:
        if self._sizes:
            for_each_option(observation, functools.partial(self._write_fields, row))
            return
        code.clear(row.address, 4 * row.shape[0])  # type: ignore[operator]
        if (tag := self._tag(agent)) is not None:
            scalars.write(tag, TAG, row.address)
        self._seen[agent].store(observation, code.offset(row.address, 0 if tag is None else TAG.itemsize))

    def _write_fields(self, row: Tensor, observation: Any) -> None:
        if observation is None and self._has_turns:
            code.fail(InputError, "an agent that is about to act, or is done, is given None as its observation")
        call(results.write_fields, observation, self._sizes, row)

    def _write_legal(self, _: Tensor, state: Tensor, agent: Any, flags: Tensor) -> None:
        actions = call(self._read("legal_actions"), load(self.state_layout, state.address), agent)
        count = max(self._counts) if len(set(self._counts)) == 1 else call(operator.getitem, self._counts, agent)
        row = sized(flags, max(self._counts))
        for_each_option(actions, lambda each: call(results.write_legal, each, count, row), is_strict=True)

    def _write_likelihood(self, agent: int, terms: Tensor, state: Tensor, *rest: Tensor) -> None:
        actions, numbers, row, result = rest
        if traits.has_continuous_actions(self.game):
            number = scalars.read(FLOAT, numbers.address)
            is_first = scalars.compare("ne", number, number)
        else:
            is_first = scalars.compare("lt", scalars.read(TAG, actions.address), 0)
        joint = fork(is_first, lambda: None, lambda: self._joint_action(actions, numbers))

        def weigh(observation: Any) -> None:
            method = self._read("observation_log_likelihood")
            given = call(method, load(self.state_layout, state.address), joint, agent, observation)
            for_each_option(given, lambda each: call(results.write_likelihood, each, terms, result), is_strict=True)

        for_each_option(self._loaded_observation(agent, row), weigh)


def _parts(method: str, result: Any, count: int) -> Sequence[Any]:
    if not isinstance(result, tuple | list) or len(result) != count:
        code.refuse(f"{method} must return {_FORMS[count]} on every path, and this is {described(result)}")
    return result


def _words(data: bytes, count: int) -> list[int]:
    return np.frombuffer(data.ljust(4 * count, b"\0"), np.int32).tolist()  # type: ignore[no-any-return]


def jitted_game(game: Game) -> JittedGame:
    """The kernels of a marked game, as it is now."""
    return mark_of(game).kept("game", (game,), lambda: JittedGame(game))
