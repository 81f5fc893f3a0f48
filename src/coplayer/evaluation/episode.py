"""One real episode. The true state, the true type and their random streams exist only here."""

import bisect
import contextlib
import dataclasses
import functools
import itertools
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.belief.belief import Belief, is_robust, model_mismatch_of
from coplayer.belief.opponents.acquaintance import Acquaintance
from coplayer.belief.opponents.out_of_model import ModelMismatch
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.continuous_policy import ContinuousPolicy
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import action_bounds, random_action
from coplayer.contracts.inspection.chance import reward_span
from coplayer.contracts.inspection.game_calls import as_policies_see, checked_legal
from coplayer.contracts.inspection.moments import Moment, first_moment, joint_action, next_moment
from coplayer.contracts.inspection.policy_calls import action_probabilities, checked_act
from coplayer.contracts.inspection.policy_traits import is_sampled
from coplayer.contracts.policy import Policy
from coplayer.contracts.settings import Settings, TrialSettings
from coplayer.errors import InputError
from coplayer.evaluation.agents import SEED_LIMIT, CheckedAgent
from coplayer.evaluation.methods import Factory, is_built_in, name_of, own_method
from coplayer.native.compiler import Array
from coplayer.objects.parallel import Progress
from coplayer.objects.snapshots import seeded_global_generators
from coplayer.planner.planner import Planner
from coplayer.population.defaults import checked_population
from coplayer.population.lineups import Lineups
from coplayer.population.population import Population, roster_of
from coplayer.population.search_policies import best_responses, search_policies, with_search_policy
from coplayer.population.types import TypeKey
from coplayer.search.decision import Decision
from coplayer.search.head_start import compile_search_aside
from coplayer.support.checks import whole_number
from coplayer.support.pacing import Clock


class Marginal(NamedTuple):
    """One other agent's true policy, and the belief about it."""

    agent: int
    true_name: str
    belief: dict[TypeKey, float]


class Step(NamedTuple):
    """What happens from one turn of the agent to its next. An episode with no turn has one step, with no decision."""

    true_type: TypeKey
    state: Any
    actions: tuple[Any, ...]  # An agent that waited in this step has its latest one, as of the next turn.
    reward: float
    next_state: Any
    meeting: int
    belief: dict[TypeKey, float] | None = None  # None for a method that has no belief.
    decision: Decision | None = None
    surprises: int = 0  # So far in this episode.
    seconds: float = 0.0  # Of taking in the last observation and choosing the action.
    search_seconds: float = 0.0
    observation: Any = None
    chances: Mapping[int, dict[int, float]] = {}  # The true action probabilities of each other agent that acts.
    unknown: float | None = None  # The belief's probability that no known type fits, if it is robust.
    model_mismatch: ModelMismatch | None = None  # Likewise.
    marginals: Sequence[Marginal] = ()  # Where several others are independent, in truth or in the belief.

    @property
    def true_type_probability(self) -> float | None:
        """The belief's probability of the true type, or its mean over `marginals`. None if the belief lacks one."""
        if not self.marginals:
            return (self.belief or {}).get(self.true_type)
        if any(each.true_name not in each.belief for each in self.marginals):
            return None
        return float(np.mean([each.belief[each.true_name] for each in self.marginals]))


class Guest(NamedTuple):
    """Someone who takes another agent's seat."""

    seat: int
    choose: Callable[[Any, Any], Any]  # An action, from the state and the observation.


class _Actor:
    """An agent that follows one policy. Without one it is a guest, or acts at random."""

    def __init__(
        self, policy: Policy | None, game: Game, agent: int, rng: np.random.Generator, guest: Guest | None
    ) -> None:
        self._policy = policy
        self._game = game
        self._agent = agent
        self._rng = rng
        self._guest = guest if guest and guest.seat == agent else None
        self._memory: Any = None
        self.chances: dict[int, float] = {}

    def choose(self, moment: Moment) -> Any:
        observation = moment.observations[self._agent]
        if self._guest:
            return self._guest.choose(moment.state, observation)
        if self._policy is not None:
            self._observe(self._policy, moment.last_actions.get(self._agent), as_policies_see(self._game, observation))
        return self._act(moment.state)

    def _observe(self, policy: Policy, action: Any, observation: Any) -> None:
        is_seeded = is_sampled(policy)  # So that the episode's seed also fixes what it draws from global generators.
        seed = int(self._rng.spawn(1)[0].integers(SEED_LIMIT)) if is_seeded else 0
        with seeded_global_generators(seed) if is_seeded else contextlib.nullcontext():
            if action is None:
                self._memory = policy.start(observation)
            else:
                self._memory = policy.advance(self._memory, action, observation)

    def _act(self, state: Any) -> Any:
        game = self._game
        agent = self._agent
        policy = self._policy
        if isinstance(game, ContinuousGame):
            if isinstance(policy, ContinuousPolicy):
                return checked_act(policy, self._memory, action_bounds(game)[agent], self._rng)
            return random_action(game, state, agent, self._rng)
        legal = checked_legal(game, state, agent)
        self.chances = chances = action_probabilities(policy, self._memory, game.action_counts[agent], legal)
        running = list(itertools.accumulate(chances.values()))  # As `rng.choice` draws, in a tenth of its time.
        return list(chances)[bisect.bisect([each / running[-1] for each in running], self._rng.random())]


class Referee:
    """Plays episodes of one method. An episode's start and true type depend only on the seed and its number.

    Args:
        game: The game.
        population: The types that the method knows. By default the game's own.
        agent: The agent that the method plays.
        seed: Fixes the episodes.
        settings: Those of `evaluate`, with `method`.
        others: The population that the real others are drawn from. By default `population`.
        workers: How many processes estimate missing payoffs.
        payoff_progress: Told of that work.
        clock: Gives the time in seconds, for the planner and for the times of the steps.
    """

    def __init__(
        self,
        game: Game,
        population: Population | None,
        *,
        agent: int,
        seed: int,
        settings: dict[str, Any],
        others: Population | None = None,
        workers: int | None = None,
        payoff_progress: Progress | None = None,
        clock: Clock = time.perf_counter,
    ) -> None:
        if not callable(clock):
            raise InputError(f"clock must be a function that gives seconds, like time.process_time, not {clock!r:.60}.")
        method = settings.get("method", "default")
        self.method_name = name_of(method)
        self.settings = chosen = TrialSettings.checked(settings if is_built_in(method) else without_method(settings))
        self.game = game
        self._clock = clock
        population = checked_population(population, game)
        self.agent = whole_number("agent", agent, 0, len(game.action_counts) - 1)
        self._population, chosen = with_search_policy(population, agent, chosen)
        self._others = self._population if others is None else checked_population(others, game)
        self._seed = whole_number("seed", seed, 0)
        self._lineups = Lineups(roster_of(self._others), agent)
        self._asks_each_agent = self._lineups.are_mixed or Lineups(roster_of(self._population), agent).are_mixed
        planner_settings = {key: getattr(chosen, key) for key in settings if key in Settings.__annotations__}
        if clock is not time.perf_counter:
            planner_settings["clock"] = clock

        # A method either makes an agent, or chooses among fixed policies, given the true types' shares.
        self._factory: Factory | None = None
        self._made: CheckedAgent | None = None
        self._candidates: list[Policy] = []
        self._choice: Callable[[Array], Array] = functools.partial(_whatever_the_types, np.ones(1))
        if not is_built_in(method):
            own = own_method(method, self._population, agent, planner_settings)
            if isinstance(own, Factory):
                self._factory = own
            else:
                self._candidates = [own]
        elif method == "best-response":
            responses = best_responses(self._others, agent, chosen, workers, payoff_progress)
            self._choice = responses.against
            self._candidates = [self._others.policies[name] for name in responses.names]
        elif method == "meta-policy":
            names, meta_policy, *_ = search_policies(self._population, agent, chosen, workers, payoff_progress)
            self._candidates = [self._population.policies[name] for name in names]
            against_prior = meta_policy @ [joint.probability for joint in roster_of(self._population).types(agent)]
            self._choice = functools.partial(_whatever_the_types, against_prior)
        else:
            self._factory = Factory(method, Planner, planner_settings)
            compile_search_aside()  # Payoffs come first, and need the model too.
            search_policies(self._population, agent, chosen, workers, payoff_progress)  # Once, for all the workers.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_made": None}  # A planner holds addresses, so each process makes its own agent.

    def prepare(self) -> Planner | None:
        """Make the method's agent if there is none yet, and return it if it is a planner."""
        if self._made is None:
            self._make_agent(0)
        return self._made.agent if self._made and isinstance(self._made.agent, Planner) else None

    @property
    def belief(self) -> Belief | None:
        """The agent's belief, if it is that of a planner or a tracker."""
        belief = self._made and self._made.belief
        return belief if isinstance(belief, Belief) else None

    @property
    def strategy(self) -> Any:
        """The agent's `strategy`, if it has been made and has one."""
        return getattr(self._made and self._made.agent, "strategy", None)

    @property
    def races_wall_clock(self) -> bool:
        """Whether the method is known to search for some seconds of real time, and so needs a core of its own."""
        if self._factory is None or self._clock is not time.perf_counter:
            return False
        if self._factory.make is Planner:
            return self.settings.simulations is None
        return "seconds" in self._factory.settings

    def _make_agent(self, episode: int) -> None:
        if self._factory is None:
            return
        # From a stream of its own, so that the agent cannot work out the episode's other random numbers.
        _, _, *rngs = self._generators(episode, 0)
        seed = int(rngs[self.agent].spawn(1)[0].integers(SEED_LIMIT))
        self._made = None  # A planner is large.
        with seeded_global_generators(seed):
            made = self._factory(self._population, self.agent, seed)
        self._made = CheckedAgent(made, self.method_name, self.game, self.agent)

    def play(
        self, episode: int, guest: Guest | None = None, acquaintance: Acquaintance | None = None
    ) -> Iterator[Step]:
        """Play an episode, and yield its steps. With several meetings, it is that many games in a row.

        While a step is yielded, the agent still has the belief and the tree from which it decided.
        """
        self.prepare()
        made = self._made  # If it has not played, it has the seed of episode 0.
        if made and not made.can_start_afresh(self.settings.meetings > 1) and (made.has_played or episode > 0):
            self._make_agent(episode)
        if self.settings.meetings > 1:
            acquaintance = Acquaintance(forgetting=self.settings.forgetting)
        known_for = acquaintance.meetings if acquaintance else 0  # A partner that is met again gets a new start.
        drawn: list[int] = []
        for meeting in range(self.settings.meetings):
            if meeting in (0, self.settings.partner_changes_after):
                drawn = self._lineups.draw(self._generators(episode, meeting)[1], unlike=drawn)
            world_rng, _, *rngs = self._generators(episode, known_for + meeting)
            yield from self._meet(meeting, drawn, world_rng, rngs, guest, acquaintance)

    def _generators(self, episode: int, meeting: int) -> list[np.random.Generator]:
        """The random generators of the world, of the type, and of each agent."""
        source = np.random.default_rng([self._seed, episode, meeting] if meeting else [self._seed, episode])
        return source.spawn(2 + len(self.game.action_counts))

    def _actors(self, drawn: list[int], rngs: list[np.random.Generator], guest: Guest | None) -> dict[int, _Actor]:
        policies: list[Policy | None] = [self._others.policies[name] for name in self._lineups.joint_type(drawn).names]
        policies.insert(self.agent, None)
        if guest:
            policies[guest.seat] = None
        if self._candidates:
            choice = rngs[self.agent].choice(len(self._candidates), p=self._choice(self._lineups.shares(drawn)))
            policies[self.agent] = self._candidates[choice]
        return {seat: _Actor(policy, self.game, seat, rngs[seat], guest) for seat, policy in enumerate(policies)}

    def _meet(
        self,
        meeting: int,
        drawn: list[int],
        world_rng: np.random.Generator,
        rngs: list[np.random.Generator],
        guest: Guest | None,
        acquaintance: Acquaintance | None,
    ) -> Iterator[Step]:
        game = self.game
        agent = self.agent
        made = self._made
        actors = self._actors(drawn, rngs, guest)
        true_type, true_names, _ = self._lineups.joint_type(drawn)

        def take_step(moment: Moment, chosen: dict[int, Any]) -> Moment:
            for seat in moment.acting:
                if seat not in chosen:
                    chosen[seat] = actors[seat].choose(moment)
            return next_moment(game, moment, joint_action(game, chosen), world_rng)

        def wait_for_turn(moment: Moment) -> tuple[Moment, float]:
            """Let the others play until the agent's turn. Returns that moment, and what it gains meanwhile."""
            gained = 0.0
            while not (agent in moment.acting or agent not in moment.playing or moment.is_last):
                moment = take_step(moment, {})
                gained += float(moment.rewards[agent])
            return moment, gained

        first = first_moment(game, world_rng)
        moment, reward = wait_for_turn(first)
        if agent not in moment.acting:  # The episode has ended before its first turn.
            yield Step(true_type, first.state, moment.actions or (), reward, moment.state, meeting)
            return
        while agent in moment.acting and not moment.is_last:
            started = self._clock()
            if made:
                made.show(moment, rngs[agent], acquaintance)
            search_started = self._clock()
            legal = None if isinstance(game, ContinuousGame) else checked_legal(game, moment.state, agent)
            action, decision = made.plan(legal, rngs[agent]) if made else (actors[agent].choose(moment), None)
            finished = self._clock()

            after = take_step(moment, {agent: action})
            chances = {seat: actors[seat].chances for seat in moment.acting if seat != agent}
            following, gained = wait_for_turn(after)
            step = Step(
                true_type=true_type,
                state=moment.state,
                actions=_actions_shown(game, moment, after, following),
                reward=reward + float(after.rewards[agent]) + gained,
                next_state=following.state,
                meeting=meeting,
                decision=decision and dataclasses.replace(decision),  # Without its tree, which would be copied.
                seconds=finished - started,
                search_seconds=finished - search_started,
                observation=moment.observations[agent],
                chances=chances,
            )
            yield self._with_belief(step, true_names)
            moment = following
            reward = 0.0
        if made:  # How it ended often tells the most.
            made.show_ending(moment, rngs[agent], acquaintance)

    def _with_belief(self, step: Step, true_names: Sequence[str]) -> Step:
        """Add what the agent's belief says. Of a user's own, only `type_probabilities()` is asked."""
        if self._made is None or (belief := self._made.belief) is None:
            return step
        shares = belief.type_probabilities().items()
        step = step._replace(belief={key if isinstance(key, tuple) else str(key): float(each) for key, each in shares})
        if not isinstance(belief, Belief):
            return step
        if is_robust(belief):
            step = step._replace(unknown=belief.unknown_probability, model_mismatch=model_mismatch_of(belief))
        seats = zip(self._lineups.others, true_names, strict=True) if self._asks_each_agent else ()
        marginals = tuple(Marginal(other, name, belief.type_probabilities(other)) for other, name in seats)
        return step._replace(surprises=belief.surprises, marginals=marginals)


def without_method(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a user's own method, as `Settings` can check them."""
    return {key: value for key, value in settings.items() if key != "method"}


def _whatever_the_types(choice: Array, shares: Array) -> Array:
    return choice


def _actions_shown(game: Game, before: Moment, after: Moment, following: Moment) -> tuple[Any, ...]:
    waiting = {seat: action for seat, action in following.last_actions.items() if seat in before.playing}
    return joint_action(game, waiting | {seat: after.last_actions[seat] for seat in before.acting})


def totals(steps: Sequence[Step]) -> tuple[list[float], int]:
    """Each meeting's return, and the surprises of all of them."""
    returns = np.bincount([step.meeting for step in steps], [step.reward for step in steps])
    return returns.tolist(), sum({step.meeting: step.surprises for step in steps}.values())


def span_of_rewards(steps: Sequence[Step]) -> float:
    """The range of an episode's rewards."""
    return float(np.ptp([step.reward for step in steps]))


def cost_of_rare_failure(game: Game, spans: Iterable[float]) -> float:
    """The larger of random play's range of rewards and these episodes' `spans`, for the intervals.

    Good play earns rewards that random play never finds, and a rare failure may miss one.
    """
    return max(reward_span(game), *spans)
