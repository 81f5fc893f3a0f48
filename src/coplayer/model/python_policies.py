"""The callbacks for plain Python policies, whose memories wait here by slot."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.continuous_policy import ContinuousPolicy
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_calls import observation_in, simulated_observation
from coplayer.contracts.inspection.policy_calls import checked_probabilities, checked_rows, checked_value
from coplayer.contracts.inspection.shown_states import InState, shows_states
from coplayer.contracts.policy import Policy
from coplayer.contracts.wrappers.bot import Bot, FollowedBot, Turn
from coplayer.contracts.wrappers.function import FunctionPolicy
from coplayer.model.bot_copies import AgentMaker, BotCopies
from coplayer.model.followers import Followers
from coplayer.model.histories import NONE, Histories
from coplayer.model.observations import ObservationCodes
from coplayer.model.world import World
from coplayer.objects.randomness import DrawWatch
from coplayer.support.checks import real_numbers


class SimulatedPolicy(NamedTuple):
    policy: Policy
    action_count: int  # With continuous actions, how many numbers one has.
    greedy: bool
    fewer_actions: tuple[int, ...] = ()  # The counts of the other agents that it plays.


class PythonPolicies:
    histories: Histories

    def __init__(
        self,
        game: Game,
        states: list[Any],
        world: World,
        codes: ObservationCodes,
        rng: np.random.Generator,
        make_agent: AgentMaker | None,
    ) -> None:
        self._world = world
        self._codes = codes
        self.decode = self._without_state if shows_states(game) else codes.decode
        self._rng = rng
        self._lasts = world.lanes["lasts"]
        self._numbers: Any = world.numbers.data  # Quicker to write to than the array.
        self.memories: dict[int, Any] = {}
        self.bots = BotCopies(rng, make_agent)
        self._marks: list[Any] = []
        self._game = game
        self._states = states
        self.followers = Followers(self._game, world, codes, self._states)
        self._simulated = simulated_observation.dispatch(type(self._game))
        self._carries_states = self._simulated is not simulated_observation.dispatch(object)

    def clear(self) -> None:
        self.memories.clear()
        self.bots.keep_only()
        self.followers.clear()

    def step(
        self, simulated: SimulatedPolicy, has_value: bool, node: int, previous: int, action: int, slot: int
    ) -> None:
        policy, action_count, _, fewer = simulated
        words = self.histories.observations[node].tolist()
        if type(policy) is FollowedBot:
            observation = self.followers.observation(self.histories, node)
        else:
            observation = self._observation(node, words)
        memory: Any
        if Bot in type(policy).__mro__:  # An abstract class's `isinstance` is slow.
            memory = self._bot_turn(policy, node // 2, action, observation, words)
            answer = memory.answer
        elif previous == NONE:
            memory = policy.start(observation)
            answer = memory if type(policy) is FunctionPolicy else None
        else:
            memory = policy.advance(self.memories[previous], self._action(simulated, node, action), observation)
            answer = None
        self.memories[slot] = memory
        if type(answer) is int and 0 <= answer < action_count and not self._world.is_continuous:
            outputs = self.histories.outputs[node]
            outputs.fill(0)
            outputs[answer] = 1
        elif not self._world.is_continuous:
            self.histories.outputs[node, :action_count] = checked_probabilities(policy, memory, action_count, fewer)
        if has_value:
            self.histories.outputs[node, action_count] = checked_value(policy, memory)

    def step_batch(self, simulated: SimulatedPolicy, has_value: bool, rows: int) -> None:
        policy, action_count, _, fewer_actions = simulated
        steps = self.histories.steps[:rows]
        is_alone = (steps["previous"] == NONE) | (rows == 1)
        for node, previous, slot, action in steps[is_alone].tolist():
            self.step(simulated, has_value, node, previous, action, slot)
        if is_alone.all():
            return
        nodes, earlier, slots, actions = map(list, zip(*steps[~is_alone].tolist(), strict=True))
        observations = list(map(self._observation, nodes, self.histories.observations[nodes].tolist()))
        actions = [self._action(simulated, *pair) for pair in zip(nodes, actions, strict=True)]
        memories = policy.batched_advance([self.memories[slot] for slot in earlier], actions, observations)
        outputs = checked_rows(policy, memories, len(nodes), action_count, fewer_actions, has_value=has_value)
        self.memories.update(zip(slots, memories, strict=True))
        self.histories.outputs[nodes, : action_count + 1] = outputs

    def act(self, policy: ContinuousPolicy, what: str, lane: int, agent: int, slot: int, size: int) -> None:
        action = real_numbers(what, policy.act(self.memories[slot], self._rng), size)
        for part in range(size):
            self._numbers[lane, agent, part] = action[part]

    def watch(self, draws: DrawWatch, policy: int, is_after: int) -> None:
        """Read a function's generators before or after it answers. If they have moved, it is asked every time."""
        marks = draws.marks()
        if is_after and marks != self._marks:
            self.histories.policies["varies"][policy] = True
        self._marks = marks

    def ask_follower(self, bot: FollowedBot, action_count: int, node: int) -> None:
        """Call `Followers.answer` with the present `histories`, which the cache replaces as it grows."""
        self.followers.answer(self.histories, bot, action_count, node)

    def freeze(self, seat: int) -> None:
        """Put the code of a snapshot of the seat's agent in `world.result`."""
        self._world.result[0] = self.bots.code_of(seat)

    def _observation(self, node: int, code: list[int]) -> Any:
        observation = self._codes.decode(code)
        if not self._carries_states:
            return observation
        if type(observation) is InState:
            return observation_in(self._game, *observation)
        return self._simulated(self._game, observation, self._world.agent, self._asking_states(node), self._states)

    def _without_state(self, code: list[int]) -> Any:
        observation = self._codes.decode(code)
        return observation.observation if type(observation) is InState else observation

    def _asking_states(self, node: int) -> Iterator[Any]:
        """The states of the lanes that have this node in a seat."""
        world = self._world
        lanes = (world.seats == node).nonzero()[0] if len(world.lanes) > 1 else [0]
        for handle in world.states[lanes, 0].tolist():
            if handle < len(self._states):
                yield self._states[handle]

    def _bot_turn(self, bot: Any, seat: int, code: int, observation: Any, words: list[int]) -> Turn:
        """Only a lane that lasts can share a turn. Any other needs its own copy for the turns that follow."""
        lasts = code >= 0 and self._lasts[seat // self._world.seats.shape[1]]
        if lasts and not (self._codes.is_interned and words[0] < self._codes.spare):  # A spare place is used again.
            return self.bots.shared_turn(bot, seat, code, observation, tuple(words))
        return self.bots.turn(bot, seat, code, observation)

    def _action(self, simulated: SimulatedPolicy, node: int, action: int) -> Any:
        if not self._world.is_continuous:
            return action
        return tuple(self.histories.numbers[node, : simulated.action_count].tolist())
