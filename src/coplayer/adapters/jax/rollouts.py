"""Whole rollouts of a JAX game and its policies, in one compiled loop over many rows.

Each leaf gets an even share of the rows. A row that ends early begins again from its leaf, until the slowest has ended
once and any spare steps are used. The mean of a row's finished rollouts is unbiased
(Glynn and Heidelberger 1991).
"""

import math
import time
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from coplayer.adapters.jax.compiling import Job, compile_all
from coplayer.adapters.jax.dynamics import KEY, Position
from coplayer.adapters.jax.game import JaxGame
from coplayer.adapters.jax.layouts import block_of
from coplayer.adapters.jax.policy import JaxPolicy, networks_of
from coplayer.adapters.jax.seats import Answers, Assignment, Member, Stack, where
from coplayer.contracts.inspection.rollouts import Leaves, Seating
from coplayer.contracts.wrappers.stationary import Stationary
from coplayer.errors import InputError
from coplayer.native.compiler import Array

_ROW_COUNTS = 256, 64, 16
_ROWS_FOR_A_LEAF = 4  # If rollouts are random. A leaf costs as much Python as dozens of steps cost in the loop.
_FEWEST_STEPS = 10  # That must fit in a decision. Otherwise fewer rows go further.
_TIMED_STEPS, _TIMINGS = 4, 3
_ENOUGH_ROLLOUTS = 8  # Of each row. More would tell less than further leaves do.
_SHORTEST_TIME = 1e-4  # A coarse clock may show none.
_TURNS, _STEPS, _TAKES_VALUE, _SEED, _REPLICA, _POLICIES = range(6)  # The columns of a row's facts.


class _Role(NamedTuple):
    agents: list[int]
    constant_logits: Array  # [policy, action], of those that ignore what they see.
    stacks: list[Stack]


class _Rollout(NamedTuple):
    """What each row has of its present rollout."""

    position: Position
    turns: Any
    steps: Any
    gained: Any
    weight: Any  # The discount of the next reward.


class _Totals(NamedTuple):
    """Of each row's finished rollouts."""

    count: Any
    returns: Any
    turns: Any


def rollouts_for(game: JaxGame, seating: Seating) -> "JaxRollouts | None":
    """The rollouts with as many rows as suit the budget. None if some policy is plain Python."""
    if not all(type(policy) is JaxPolicy or isinstance(policy, Stationary) for policy in seating.policies):
        return None
    pairs = zip(seating.policies, seating.are_greedy, strict=True)
    is_random = game.machine.dynamics.is_random or not all(is_greedy for _, is_greedy in pairs)
    each = _ROWS_FOR_A_LEAF if is_random else 1
    counts = [count for count in _ROW_COUNTS if count <= each * seating.most_leaves] or _ROW_COUNTS[-1:]
    for rows in counts:
        rollouts = JaxRollouts(game, seating, rows, min(rows // each, seating.most_leaves), is_random=is_random)
        if _FEWEST_STEPS * rollouts.step_seconds <= seating.step_seconds:
            break
    return rollouts


class JaxRollouts:
    """The `Rollouts` of one planner."""

    def __init__(self, game: JaxGame, seating: Seating, rows: int, width: int, *, is_random: bool) -> None:
        self.rows = rows
        self.width = width
        self._dynamics = dynamics = game.machine.dynamics
        self._agent = seating.agent
        self._discount = float(game.discount)
        self._is_random = is_random
        self._are_greedy = np.array(seating.are_greedy, bool)
        by_form = defaultdict(list)
        for agent, form in enumerate(zip(dynamics.observations, dynamics.action_counts, strict=True)):
            by_form[form].append(agent)
        self._roles = [self._role(agents, seating) for agents in by_form.values()]
        self._arrays = [[stack.arrays for stack in role.stacks] for role in self._roles]
        trial = Leaves(
            states=[game.machine.programs.reset(KEY)],
            policies=np.array([[policies[0] for policies in seating.by_agent]]),
            memory_of=lambda leaf, agent: None,
            turns=np.array([_TIMED_STEPS]),
            steps=np.array([_TIMED_STEPS]),
            takes_value=np.array([False]),
            seeds=np.ones(1, np.uint64),
        )
        (self._program,) = compile_all("rollouts", [Job(self._roll_out, self._arguments(trial))])
        self.step_seconds = min(self._timed(trial) for _ in range(_TIMINGS))

    def __call__(self, leaves: Leaves) -> tuple[Array, int, int]:
        returns, turns, steps = np.asarray(self._program(*self._arguments(leaves)))
        if not np.isfinite(returns).all():
            raise InputError("A rollout met a reward or a JaxPolicy's value that is not finite. Mend that.")
        owners = np.arange(self.rows) % len(leaves.states)
        distinct = self.rows if self._is_random else len(leaves.states)
        return np.bincount(owners, returns) / np.bincount(owners), int(turns[:distinct].sum()), int(steps[0])

    def _timed(self, trial: Leaves) -> float:
        """The seconds of a step. The CPU's clock leaves out a passing load on the machine, if one thread does all."""
        clocks = time.perf_counter, time.process_time
        starts = [clock() for clock in clocks]
        steps = np.asarray(self._program(*self._arguments(trial)))[-1, 0]
        seconds = min(clock() - start for clock, start in zip(clocks, starts, strict=True))
        return float(max(seconds, _SHORTEST_TIME) / steps)

    def _role(self, agents: list[int], seating: Seating) -> _Role:
        layout, count = self._dynamics.observations[agents[0]], self._dynamics.action_counts[agents[0]]
        constant_logits = np.zeros((len(seating.policies), count), np.float32)
        members = defaultdict(list)
        for index in sorted({index for agent in agents for index in seating.by_agent[agent]}):
            policy = seating.policies[index]
            if isinstance(policy, JaxPolicy):
                network, first_memory = networks_of(policy).compiled_for(layout)
                members[network].append(Member(index, networks_of(policy).arrays, first_memory))
            else:
                with np.errstate(divide="ignore"):
                    constant_logits[index] = np.log(policy.probabilities(policy.start(None)))
        seats = self.rows * len(agents)
        return _Role(agents, constant_logits, [Stack(*each, len(seating.policies), seats) for each in members.items()])

    def _arguments(self, leaves: Leaves) -> tuple[Any, ...]:
        agent_count = self._dynamics.agent_count
        replicas, owners = np.divmod(np.arange(self.rows), len(leaves.states))
        positions = block_of([b"".join((state.row, state.flags, *state.seen)) for state in leaves.states])[owners]
        seeds = (leaves.seeds >> np.uint64(33)).astype(np.int64)
        facts = np.column_stack([leaves.turns, leaves.steps, leaves.takes_value, seeds, seeds, leaves.policies])[owners]
        facts[:, _REPLICA] = replicas

        def recall(source: int) -> Any:
            return leaves.memory_of(*divmod(source, agent_count))

        assignments = []
        for role in self._roles:
            sources = (owners * agent_count + np.array(role.agents)[:, None]).ravel()
            policies = leaves.policies.ravel()[sources]
            assignments.append([stack.assign(policies, sources, recall) for stack in role.stacks])
        spare_steps = np.uint32(leaves.spare_steps * self._is_random)
        return self._arrays, assignments, positions, facts.astype(np.int32), spare_steps

    def _roll_out(
        self, arrays: Any, assignments: list[list[Assignment]], positions: Any, facts: Any, spare_steps: Any
    ) -> Any:
        """While tracing: each row's mean return, its turns, and the steps of the loop, as [3, row]."""
        zeros = jnp.zeros(self.rows, jnp.int32)
        nothing = jnp.zeros(self.rows, jnp.float32)
        first = _Rollout(jax.vmap(self._dynamics.unpacked)(positions), zeros, zeros, nothing, nothing + 1)
        first_memories = [
            [
                jax.vmap(stack.network.memory.unpacked)(given.memories)
                for stack, given in zip(role.stacks, each, strict=True)
            ]
            for role, each in zip(self._roles, assignments, strict=True)
        ]
        luck = _mixed(facts[:, _SEED].astype(jnp.uint32) ^ _mixed(facts[:, _REPLICA].astype(jnp.uint32)))

        def step(carry: Any) -> Any:
            clock, rollout, memories, totals = carry
            keys = jnp.stack([luck, jnp.full(self.rows, clock, jnp.uint32)], axis=1)
            actions, values, memories = self._act(arrays, assignments, facts, rollout.position, memories, keys)
            rollout, has_ended = self._advance(rollout, facts, keys, actions, values)
            counts = has_ended & (self._is_random | (totals.count == 0))
            totals = where(
                counts, _Totals(totals.count + 1, totals.returns + rollout.gained, totals.turns + rollout.turns), totals
            )
            memories = [
                where(jnp.tile(has_ended, len(role.agents)), *pair)
                for role, *pair in zip(self._roles, first_memories, memories, strict=True)
            ]
            return clock + 1, where(has_ended, first, rollout), memories, totals

        def goes_on(carry: Any) -> Any:
            clock, fewest = carry[0], carry[-1].count.min()
            return (fewest == 0) | ((clock < spare_steps) & (fewest < _ENOUGH_ROLLOUTS))

        start = np.uint32(0), first, first_memories, _Totals(zeros, nothing, zeros)
        clock, _, _, totals = jax.lax.while_loop(goes_on, step, start)
        columns = totals.returns / totals.count, totals.turns, jnp.full(self.rows, clock)
        return jnp.stack([column.astype(jnp.float32) for column in columns])

    def _advance(self, rollout: _Rollout, facts: Any, keys: Any, actions: Any, values: Any) -> tuple[_Rollout, Any]:
        """Make one game step. A rollout that has made its turns takes its policy's value instead."""
        position, rewards, done = jax.vmap(self._dynamics.step)(keys, rollout.position.state, actions)
        has_turn = position.acting[:, self._agent]
        is_over = done | (rollout.steps + 1 >= facts[:, _STEPS])
        takes_value = facts[:, _TAKES_VALUE] != 0
        is_valued = takes_value & (rollout.turns >= facts[:, _TURNS])
        turns = rollout.turns + ((has_turn | is_over) & ~is_valued)
        gained = rollout.gained + rollout.weight * jnp.where(is_valued, values, rewards[:, self._agent])
        weight = jnp.where(has_turn, rollout.weight * self._discount, rollout.weight)
        has_ended = is_valued | is_over | (~takes_value & (turns >= facts[:, _TURNS]))
        return _Rollout(position, turns, rollout.steps + 1, gained, weight), has_ended

    def _act(self, arrays: Any, assignments: Any, facts: Any, position: Position, memories: Any, keys: Any) -> Any:
        """The actions [row, agent], the values of the planning agent's policy, and the next memories."""
        actions: dict[int, Any] = {}
        values: dict[int, Any] = {}
        later: list[list[Any]] = []
        for role, *given in zip(self._roles, arrays, assignments, memories, strict=True):

            def pooled(by_agent: Any, agents: list[int] = role.agents) -> Any:
                return jax.tree.map(lambda *parts: jnp.concatenate(parts), *(by_agent[agent] for agent in agents))

            agents = np.repeat(np.array(role.agents, np.int32), self.rows)
            policies, acting = pooled(facts[:, _POLICIES:].T), pooled(position.acting.T)
            seen = pooled(position.observations)
            states = pooled([position.state] * self._dynamics.agent_count)
            answers = Answers(jnp.asarray(role.constant_logits)[policies], jnp.zeros(len(agents), jnp.float32))
            later.append([])
            for stack, weights, assignment, before in zip(role.stacks, *given, strict=True):
                inputs = (seen, states, jnp.asarray(agents)) if stack.network.reads_state else (seen,)
                answers, after = stack.ask(weights, assignment, before, inputs, answers)
                later[-1].append(where(acting, after, before))
            words = _mixed(
                jnp.tile(keys[:, 0] + _mixed(keys[:, 1]), len(role.agents)) ^ _mixed(agents.astype(np.uint32) + 1)
            )
            masks = pooled(position.masks) if position.masks else jnp.ones(answers.logits.shape, bool)
            chosen = _drawn(answers.logits, masks, jnp.asarray(self._are_greedy)[policies], words) * acting
            actions |= dict(zip(role.agents, chosen.reshape(-1, self.rows), strict=True))
            values |= dict(zip(role.agents, answers.values.reshape(-1, self.rows), strict=True))
        return jnp.stack([actions[agent] for agent in sorted(actions)], axis=1), values[self._agent], later


def _drawn(logits: Any, masks: Any, is_greedy: Any, words: Any) -> Any:
    """[seat]: a legal action by the logits and a random word. If they allow no legal one, all are equally likely."""
    logits = jnp.where(masks, logits, -math.inf)
    highest = logits.max(axis=1, keepdims=True)
    weights = jnp.where(is_greedy[:, None], logits == highest, jnp.exp(logits - highest))
    is_stuck = ~(highest > -math.inf)
    totals = jnp.cumsum(jnp.where(is_stuck, masks, weights), axis=1)
    fractions = jnp.where(is_greedy & ~is_stuck[:, 0], 0, (words >> 9).astype(jnp.float32) / 2**23)
    return (totals <= fractions[:, None] * totals[:, -1:]).sum(axis=1, dtype=jnp.int32)


def _mixed(words: Any) -> Any:
    """MurmurHash3's finaliser. JAX's own generator would take longer than many a game's step."""
    words = (words ^ (words >> 16)) * np.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * np.uint32(0xC2B2AE35)
    return words ^ (words >> 16)
