"""An agent object that keeps its own state and draws its own numbers, as a type."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.contracts.continuous_policy import ContinuousPolicy
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_traits import has_continuous_actions
from coplayer.contracts.inspection.policy_calls import probabilities_for
from coplayer.contracts.inspection.policy_traits import for_game, is_sampled
from coplayer.contracts.policy import Policy
from coplayer.contracts.wrappers.function import plain_answer, probabilities_of
from coplayer.errors import InputError
from coplayer.objects.copy_check import faults_of_copy
from coplayer.objects.snapshots import Snapshots
from coplayer.support.warning import warn_caller


class Turn(NamedTuple):
    """A bot's memory."""

    agent: Any
    answer: Any  # What its `act` last returned.


class Bot(Policy):
    """A type that can only be sampled. `make()` gives a new agent for one episode: an object with `act(observation)`.

    The agent may keep state and draw its own random numbers. The planner simulates copies of it, each with freshly
    seeded generators. One that cannot be copied is kept in step with the real episode. Unlike other policies,
    `advance` uses up the memory that it is given.

    One that cannot be copied is never a search policy. Three live instances predict its next action, and for the later
    steps of a simulation a learned model stands in.

    In an OpenSpiel game the agent may be an OpenSpiel bot, and `make` may then take the player's number.

    Args:
        make: A function or a class that gives a new agent.
        agents: The agents that may use this type. By default all.
    """

    def __init__(self, make: Callable[..., Any], *, agents: Collection[int] | None = None) -> None:
        if not callable(make):
            raise InputError(f"Bot takes a function or class that makes an agent, like Bot(MyAgent), not {make!r:.60}.")
        self._make = make
        self.agents = agents

    def start(self, observation: Any) -> Turn:
        return next_turn(new_agent(self), observation)

    def advance(self, memory: Turn, action: Any, observation: Any) -> Turn:
        return next_turn(memory.agent, observation)

    def probabilities(self, memory: Turn) -> Sequence[float]:
        return probabilities_for(self, memory, memory.answer + 1 if isinstance(memory.answer, int) else 0)


class ContinuousBot(Bot, ContinuousPolicy):
    def act(self, memory: Turn, rng: np.random.Generator) -> Any:
        return memory.answer


class FollowedBot(Bot):
    """A `Bot` whose agents cannot be copied."""


class FixedAgent:
    """An agent that never changes, and so needs no copy."""


def maker_of(bot: Bot) -> Callable[..., Any]:
    return bot._make


def new_agent(bot: Bot) -> Any:
    agent = bot._make()
    if not callable(getattr(agent, "act", None)):
        raise InputError(f"A Bot's make() must return an object with act(observation), not {agent!r:.60}.")
    return agent


def agent_snapshots() -> Snapshots:
    remedy = "Give it __getstate__ and __setstate__, or write it as a coplayer.Policy."
    return Snapshots("The agent of a Bot", remedy)


def next_turn(agent: Any, observation: Any) -> Turn:
    return Turn(agent, plain_answer(agent.act(observation)))


def _can_be_copied(bot: Bot) -> bool:
    """Whether the bot's agents can be copied. It warns if a copy differs from the agent."""
    agent = bot._make()
    snapshots = agent_snapshots()
    try:
        snapshots.freeze(agent)
    except InputError:
        return False
    for fault in faults_of_copy(snapshots, agent):
        warn_caller(fault)
    return True


is_sampled.register(Bot, lambda _: True)


@for_game.register
def _for_game(policy: Bot, game: Game) -> Policy:
    kind = ContinuousBot if has_continuous_actions(game) else Bot
    if kind is Bot and type(policy) is Bot and not _can_be_copied(policy):
        kind = FollowedBot
    return policy if isinstance(policy, kind) else kind(policy._make, agents=policy.agents)


@probabilities_for.register
def _probabilities_for(policy: Bot, memory: Turn, action_count: int) -> Sequence[float]:
    return probabilities_of(memory.answer, f"{type(memory.agent).__name__}.act", action_count)
