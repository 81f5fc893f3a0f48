"""The kernels of a policy or a function that `cp.jit` has marked, for the observations of one game.

    advance(parameters, previous, action, observation, memory, outputs)
    act(parameters, memory, stream, numbers)

With continuous actions, `advance` takes the action's numbers last. A function has no history. Its `action` is a row of a
table of parameters, whose address and width are in `parameters`.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from coplayer.contracts import continuous_game
from coplayer.contracts.game import Game
from coplayer.contracts.inspection import game_traits as traits
from coplayer.contracts.inspection.game_calls import as_policies_see
from coplayer.contracts.inspection.policy_traits import has_value
from coplayer.contracts.jit import layouts, results
from coplayer.contracts.jit.games import (
    FLOATS,
    STREAM,
    WORDS,
    fields_layout,
    jitted_game,
    sampled_moments,
    settled,
    sized,
)
from coplayer.contracts.jit.layouts import TAG, Layout, Scalar
from coplayer.contracts.jit.mark import JittedFunction, is_jitted, mark_of
from coplayer.contracts.jit.slots import Slot, load
from coplayer.contracts.policy import Policy
from coplayer.native.translator import arrays, scalars
from coplayer.native.translator.calling import call
from coplayer.native.translator.emitter import code
from coplayer.native.translator.flow import for_each_option, fork
from coplayer.native.translator.kernels import Kernel, translated
from coplayer.native.translator.library.draws import Draws
from coplayer.native.translator.reads import Reads
from coplayer.native.translator.values import FLOAT, INT, Either, Tensor

_CELLS, _INTEGERS = (np.float32, 1), (np.int64, 1)
_ADVANCE = [_INTEGERS, _CELLS, None, WORDS, _CELLS, _CELLS]


def _observation_layout(game: Game) -> Layout:
    if is_jitted(game):
        return jitted_game(game).observation_layout
    if traits.is_compiled_continuous_game(game):
        return fields_layout(continuous_game.game_layout(game).observation_size, FLOAT)
    count = len(game.observation_sizes or ())
    return Scalar(TAG) if count == 1 else fields_layout(count, TAG)


def _each_form(value: Any, function: Callable[[Any], Any]) -> Any:
    """Translate for each form of a value. One that the policy cannot read may be another agent's, and never come."""
    if isinstance(value, Either):
        return for_each_option(value, lambda option: _each_form(option, function))
    return function(value)


class JittedPolicy:
    """The kernels of a policy, and the size of its memory in cells."""

    advance: Kernel
    act: Kernel | None = None

    def __init__(self, game: Game, counts: tuple[int, ...]) -> None:
        """`counts` has the numbers of actions of the agents that it plays, the largest first."""
        self.reads = Reads()
        self.observation_layout = _observation_layout(game)
        self._counts = counts
        self._is_continuous = traits.has_continuous_actions(game)
        self.memory_size = 0

    def _kernel(self, body: Callable[..., None], about: Any) -> Kernel:
        return translated(body, [*_ADVANCE, *[FLOATS] * self._is_continuous], self.reads, about)


class _Methods(JittedPolicy):
    def __init__(self, policy: Policy, game: Game, counts: tuple[int, ...]) -> None:
        super().__init__(game, counts)
        self._read = functools.partial(self.reads.read, getattr, policy)
        self._has_value = has_value(policy)
        self._memory = Slot("the memory")
        self._sample(policy, game)
        settled(self._translate)

    def _sample(self, policy: Policy, game: Game) -> None:
        memories: dict[int, Any] = {}
        for moment in jitted_game(game).moments if is_jitted(game) else sampled_moments(game):
            memories = {} if moment.is_first else memories
            for agent in moment.acting:
                if game.action_counts[agent] not in self._counts or agent not in (policy.agents or [agent]):
                    continue
                with contextlib.suppress(Exception):  # It may not be able to play this agent.
                    seen = as_policies_see(game, moment.observations[agent])
                    if agent in memories:
                        memories[agent] = policy.advance(memories[agent], moment.last_actions[agent], seen)
                    else:
                        memories[agent] = policy.start(seen)
                    self._memory.note(memories[agent])

    def _translate(self) -> None:
        self.memory_size = layouts.words_in(self._memory.layout) if self._memory.layout else 1
        self._read("value")
        self.advance = self._kernel(self._write_advance, self._read("advance"))
        if self._is_continuous:
            self.act = translated(self._write_act, [_INTEGERS, FLOATS, STREAM, FLOATS], self.reads, self._read("act"))

    def _loaded(self, cells: Tensor) -> Any:
        return self._memory.layout and load(self._memory.layout, cells.address)

    def _write_advance(self, _: Tensor, previous: Tensor, action: Any, row: Tensor, *rest: Tensor) -> None:
        cells, outputs, *numbers = rest

        def keep(memory: Any) -> None:
            code.clear(cells.address, 4 * self.memory_size)
            self._memory.store(memory, cells.address)

        def advance(observation: Any) -> None:
            taken = load(fields_layout(self._counts[0], FLOAT), numbers[0].address) if numbers else action
            keep(call(self._read("advance"), self._loaded(previous), taken, observation))

        seen = load(self.observation_layout, row.address)
        fork(
            scalars.compare("lt", action, 0),
            lambda: _each_form(seen, lambda observation: keep(call(self._read("start"), observation))),
            lambda: _each_form(seen, advance),
        )
        _each_form(self._loaded(cells), functools.partial(self._write_outputs, outputs))

    def _write_outputs(self, outputs: Tensor, memory: Any) -> None:
        count = self._counts[0]
        if not self._is_continuous:
            given = call(self._read("probabilities"), memory)
            _each_form(given, lambda each: call(results.write_probabilities, each, self._counts, sized(outputs, count)))
        if self._has_value:
            call(results.write_value, call(self._read("value"), memory), sized(outputs, count + 1), count)

    def _write_act(self, _: Tensor, cells: Tensor, stream: Tensor, numbers: Tensor) -> None:
        action = _each_form(self._loaded(cells), lambda memory: call(self._read("act"), memory, Draws(stream)))  # type: ignore[arg-type]
        _each_form(action, lambda each: call(results.write_numbers, each, numbers))


class _Function(JittedPolicy):
    def __init__(self, function: Callable[..., Any], names: Sequence[str], game: Game, counts: tuple[int, ...]) -> None:
        super().__init__(game, counts)
        self._function = self.reads.read(lambda each, _: each, function, "")
        self._names = names
        self.advance = self._kernel(self._write_answer, function)
        if self._is_continuous:
            self.memory_size = 2 * counts[0]
            self.act = translated(self._write_act, [_INTEGERS, FLOATS, STREAM, FLOATS], self.reads, function)

    def _parameters(self, table: Tensor, action: Any) -> dict[str, Any]:
        if not self._names:
            return {}
        row = scalars.times(scalars.select(scalars.compare("lt", action, 0), 0, action), arrays.element(table, [1]))
        start = code.offset(code.load("i8*", table.address), str(scalars.times(row, INT.itemsize)))
        return dict(zip(self._names, load(fields_layout(len(self._names), FLOAT), start), strict=True))

    def _write_answer(self, table: Tensor, _: Tensor, action: Any, row: Tensor, *rest: Tensor) -> None:
        cells, outputs = rest[:2]
        count = self._counts[0]
        parameters = self._parameters(table, action)

        def write(answer: Any) -> None:
            if self._is_continuous:
                call(results.write_numbers, answer, arrays.at_address(cells.address, FLOAT, (count,)))
            else:
                call(results.write_answer, answer, self._counts, sized(outputs, count))

        seen = load(self.observation_layout, row.address)
        _each_form(seen, lambda observation: _each_form(call(self._function, observation, **parameters), write))

    def _write_act(self, _: Tensor, cells: Tensor, stream: Tensor, numbers: Tensor) -> None:
        code.copy(cells.address, numbers.address, str(scalars.times(numbers.shape[0], FLOAT.itemsize)))


def jitted_policy(policy: Policy, game: Game, counts: tuple[int, ...]) -> JittedPolicy:
    """The kernels of a marked policy, as it is now."""
    key = counts, _observation_layout(game), traits.has_continuous_actions(game)
    return mark_of(policy).kept(key, (policy,), lambda: _Methods(policy, game, counts))


def jitted_function(marked: JittedFunction, names: Sequence[str], game: Game, counts: tuple[int, ...]) -> JittedPolicy:
    """The kernels of a marked function that has parameters of these names."""
    key = counts, _observation_layout(game), traits.has_continuous_actions(game), tuple(names)
    return mark_of(marked).kept(key, (marked.function,), lambda: _Function(marked.function, names, game, counts))
