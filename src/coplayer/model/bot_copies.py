"""The copies of bots' agents that simulations step. Hypotheses that share a history share a turn that draws nothing."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.wrappers.bot import Bot, FixedAgent, FollowedBot, Turn, agent_snapshots, new_agent, next_turn
from coplayer.model.acting import ASK_PERIOD
from coplayer.model.histories import LIVE
from coplayer.objects.generators import can_be_borrowed, marker, new_generator
from coplayer.objects.interning import InternTable
from coplayer.objects.randomness import DrawWatch
from coplayer.objects.values import frozen

AgentMaker = Callable[[Bot, np.random.Generator], Any]
"""Gives a bot's agent for a new episode, with its generators seeded."""


@dataclass(slots=True)
class _KnownTurn:
    """What one snapshot has answered to one observation."""

    answer: Any
    uses: int = 1
    has_drawn: bool = False
    successor: int | None = None  # The code of its snapshot afterwards, once a watched turn has drawn nothing.


class BotCopies:
    """Each seat has a copy of its bot's agent, which the seat's simulation uses up."""

    def __init__(self, rng: np.random.Generator, make_agent: AgentMaker | None) -> None:
        self._rng = rng
        self._make_agent = make_agent
        self.snapshots = InternTable()
        self.freezer = agent_snapshots()
        self._live: dict[int, Any] = {}  # By seat, like the next.
        self._uncopied: dict[int, int] = {}  # The code of a snapshot that stands for its agent.
        self._known: dict[Hashable, _KnownTurn] = {}
        self._watches: dict[int, DrawWatch] = {}  # By the bot's id.

    def keep_only(self, *codes: Any) -> None:
        """Free all snapshots but those with these codes. The codes of observations may change afterwards too."""
        self.snapshots.keep_only(*codes)
        self._known.clear()
        self._uncopied.clear()
        self._live.clear()

    def turn(self, bot: Bot, seat: int, code: int, observation: Any) -> Turn:
        """Show the observation to a new agent, to a copy of the snapshot with this code, or to the LIVE one."""
        earlier = self._uncopied.pop(seat, LIVE)
        code = earlier if code == LIVE else code
        if code == NO_ACTION and self._make_agent:
            self._live[seat] = self._make_agent(bot, self._rng)
        elif code != LIVE:
            kept = new_agent(bot) if code == NO_ACTION else self.snapshots.items[code]
            # A followed bot plays only whole episodes here. Any other new agent is copied, to seed its generators.
            if not (isinstance(kept, FixedAgent) or type(bot) is FollowedBot):
                kept = self.freezer.thaw(self.freezer.freeze(kept) if code == NO_ACTION else kept, self._rng)
            self._live[seat] = kept
        return next_turn(self._live[seat], observation)

    def shared_turn(self, bot: Bot, seat: int, code: int, observation: Any, observation_key: Hashable) -> Turn:
        """The `turn` of a snapshot. If it has twice been the same and drawn nothing, the agent is seldom copied again.

        It is still asked now and then, since it may call code that cannot be watched.
        """
        if isinstance(self.snapshots.items[code], FixedAgent):
            return self.turn(bot, seat, code, observation)
        if (known := self._known.get((code, observation_key))) is None:
            turn = self.turn(bot, seat, code, observation)
            self._known[code, observation_key] = _KnownTurn(turn.answer)
            return turn
        known.uses += 1
        if known.has_drawn or (id(bot) in self._watches and self._watches[id(bot)].may_draw_unwatched):
            return self.turn(bot, seat, code, observation)
        if known.successor is None or known.uses % ASK_PERIOD == 0:
            return self._watched_turn(bot, seat, code, observation, known)
        self._uncopied[seat] = known.successor
        return Turn(None, known.answer)

    def code_of(self, seat: int) -> int:
        """The code of a snapshot of the seat's agent. Equal agents get one code, so their particles merge."""
        if seat in self._uncopied:
            return self._uncopied[seat]
        agent = self._live[seat]
        return self.snapshots.intern(agent if isinstance(agent, FixedAgent) else self.freezer.freeze(agent))

    def _watched_turn(self, bot: Bot, seat: int, code: int, observation: Any, known: _KnownTurn) -> Turn:
        """Make the turn again, and note whether it draws. A bot that varies without a draw is never shared again."""
        generators = []

        def noted_generator(kind: type) -> Any:
            generators.append(new_generator(kind, self._rng))
            return generators[-1]

        self._uncopied.pop(seat, None)
        agent = self._live[seat] = self.freezer.thaw_with(self.snapshots.items[code], noted_generator)
        if id(bot) not in self._watches:
            self._watches[id(bot)] = DrawWatch(agent)
        watch = self._watches[id(bot)]
        marks = [watch.marks, *map(marker, filter(can_be_borrowed, generators))]
        before = [mark() for mark in marks]
        turn = next_turn(agent, observation)
        known.has_drawn = before != [mark() for mark in marks]
        if not known.has_drawn:
            successor = self.code_of(seat)
            is_same = frozen(turn.answer) == frozen(known.answer) and known.successor in (None, successor)
            watch.may_draw_unwatched |= not is_same
            known.successor = self._uncopied[seat] = successor
        return turn
