"""One real episode. The true state, the true type and their random streams exist only here."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.checks import whole_number
from coplayer.errors import SurpriseWarning
from coplayer.games.base import Game, checked_initial, checked_legal, checked_step, episode_length
from coplayer.games.observations import as_policies_see
from coplayer.parallel import Progress
from coplayer.planner import Planner
from coplayer.policies.base import Policy, action_probabilities
from coplayer.population.defaults import checked_population
from coplayer.population.guidance import guidance
from coplayer.population.population import Population
from coplayer.population.types import TypeKey
from coplayer.search.search import Decision
from coplayer.settings import PLANNING_METHODS, Settings


class Step(NamedTuple):
    true_type: TypeKey
    state: Any
    belief: dict[TypeKey, float] | None  # None for a method that has no belief or search.
    decision: Decision | None
    actions: tuple[int, ...]
    reward: float
    next_state: Any
    surprises: int  # So far in this episode.
    seconds: float  # Of taking in the last observation and choosing the action.
    search_seconds: float
    observation: Any
    chances: dict[int, dict[int, float]]  # The true action probabilities of each other agent that is playing.


class Guest(NamedTuple):
    """Someone who takes another agent's seat."""

    seat: int
    choose: Callable[[Any, Any, list[int]], int]  # An action, from the state, the observation and the legal ones.


class _Actor:
    """An agent that follows one policy, or without one, acts at random."""

    def __init__(self, policy: Policy | None, action_count: int, rng: np.random.Generator) -> None:
        self._policy, self._action_count, self._rng = policy, action_count, rng
        self._memory: Any = None
        self.chances: dict[int, float] = {}

    def observe(self, action: int | None, observation: Any) -> None:
        if self._policy is not None:
            policy = self._policy
            self._memory = (
                policy.start(observation) if action is None else policy.advance(self._memory, action, observation)
            )

    def act(self, legal: Sequence[int]) -> int:
        self.chances = chances = action_probabilities(self._policy, self._memory, self._action_count, legal)
        return list(chances)[self._rng.choice(len(chances), p=list(chances.values()))]


class Referee:
    """Plays episodes of one method. An episode's start and true type depend only on the seed and its number."""

    def __init__(
        self,
        game: Game,
        population: Population | None,
        *,
        agent: int,
        others: Population | None,
        seed: int,
        settings: dict[str, Any],
        workers: int | None,
        payoff_progress: Progress | None,
    ) -> None:
        chosen = Settings.checked(settings)
        self.game, self._population = game, checked_population(population, game)._that_has(chosen.search_policy)
        self._others = self._population if others is None else checked_population(others, game)
        self.agent, self._seed = (
            whole_number("agent", agent, 0, len(game.action_counts) - 1),
            whole_number("seed", seed, 0),
        )
        self._settings, self._plans = settings, chosen.method in PLANNING_METHODS
        self._types = self._others._types(agent)
        self._planner: Planner | None = None

        # For the two methods that do not plan: the policies to choose from, and how, as [policy, true type].
        if chosen.method == "best-response":
            payoffs = self._others.payoffs(
                agent, episodes=chosen.payoff_episodes, workers=workers, progress=payoff_progress
            )
            self._candidates = [self._others.policies[name] for name in payoffs.policies]
            self._choice = payoffs.meta_policy("greedy")
        else:
            names, meta_policy = guidance(self._population, agent, chosen, workers, payoff_progress)
            self._candidates = [self._population.policies[name] for name in names]
            against_prior = meta_policy @ [joint.probability for joint in self._population._types(agent)]
            self._choice = np.tile(against_prior[:, None], len(self._types))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_planner": None}  # It holds addresses, so each process builds its own.

    def prepare(self) -> Planner | None:
        if self._plans and self._planner is None:
            self._planner = Planner(self.game, self._population, self.agent, **self._settings)
        return self._planner

    def play(self, episode: int, guest: Guest | None = None) -> Iterator[Step]:
        """While a step is yielded, the planner still has the belief and the tree from which it decided."""
        game, agent, planner = self.game, self.agent, self.prepare()
        agents = range(len(game.action_counts))
        world_rng, type_rng, *rngs = np.random.default_rng([self._seed, episode]).spawn(2 + len(agents))
        type_index = type_rng.choice(len(self._types), p=[joint.probability for joint in self._types])
        true_type = self._types[type_index]
        policies: list[Policy | None] = [self._others.policies[name] for name in true_type.names]
        policies.insert(agent, None)
        if guest:
            policies[guest.seat] = None
        if planner is None and self._candidates:
            policies[agent] = self._candidates[rngs[agent].choice(len(self._choice), p=self._choice[:, type_index])]
        actors = {seat: _Actor(policies[seat], game.action_counts[seat], rngs[seat]) for seat in agents}

        state, observations = checked_initial(game, world_rng)
        actions: tuple[int, ...] = ()
        for _ in range(episode_length(game)):
            started = time.perf_counter()
            if planner is not None:
                with warnings.catch_warnings(action="ignore", category=SurpriseWarning):  # They are counted instead.
                    if actions:
                        planner.update(actions[agent], observations[agent], done=False)
                    else:
                        planner.reset(observations[agent], seed=int(rngs[agent].integers(2**63)))
            search_started = time.perf_counter()
            decision = None if planner is None else planner.plan(legal=checked_legal(game, state, agent))
            chosen = {}
            for seat in sorted(actors, key=lambda seat: seat != agent):
                actors[seat].observe(actions[seat] if actions else None, as_policies_see(game, observations[seat]))
                legal = checked_legal(game, state, seat)
                if guest and seat == guest.seat:
                    chosen[seat] = guest.choose(state, observations[seat], legal)
                else:
                    chosen[seat] = decision.action if decision and seat == agent else actors[seat].act(legal)
                if seat == agent:
                    finished = time.perf_counter()

            actions = tuple(chosen.get(seat, 0) for seat in agents)
            seen = observations[agent], {seat: actors[seat].chances for seat in actors if seat != agent}
            next_state, observations, rewards, done = checked_step(game, state, actions, world_rng)
            belief = None if planner is None else planner.belief.type_probabilities()
            surprises = 0 if planner is None else planner.belief.surprises
            counts = surprises, finished - started, finished - search_started
            yield Step(
                true_type.key, state, belief, decision, actions, float(rewards[agent]), next_state, *counts, *seen
            )
            if done[agent]:
                return
            state, actors = next_state, {seat: actor for seat, actor in actors.items() if not done[seat]}
