"""The leaf evaluator of one simulator, and the alpha vector from which a decision's simulations start."""

from typing import NamedTuple

import numpy as np

from coplayer.belief.particles import evenly_picked
from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.strategy import Strategy
from coplayer.model.description import Describer, Form
from coplayer.model.histories import NONE
from coplayer.model.interface import Particles
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array, as_int, kernel, prepare
from coplayer.native.table import EMPTY, index_keys, locate, new_table
from coplayer.search.leaf_values import potential as potentials
from coplayer.search.leaf_values.alpha_vectors import AlphaVectors, best_vector_for
from coplayer.search.leaf_values.deriving import Derived
from coplayer.search.leaf_values.given import TypeNames, given_values
from coplayer.search.leaf_values.potential import (
    ALPHA_VECTORS,
    HEURISTIC,
    NO_POTENTIAL,
    TABLE,
    Tables,
    branch_key,
    state_key,
)
from coplayer.search.leaf_values.probing import STAY, new_probed, probe
from coplayer.search.leaf_values.problem import Problem
from coplayer.support.checks import real_number

_NO_FORM = Form(np.zeros(0, np.int32), 0, 0, 1, False, False)
_MOST_PARTICLES, _MOST_PYTHON_PARTICLES = 4096, 512  # That stand for the belief.
_SMALL_GAIN = 0.01  # In units of reward.
_FALL_OF_TRUST = 8  # It goes with this power of the share of the belief that the listing models.
_LEAST_LISTED = 0.5  # Of the belief. With less, a decision does without the listing.


class Outlook(NamedTuple):
    """What the listed model says about a decision."""

    is_listed: bool = True
    advantages: Array | None = None  # [action]: its value less the best one's.
    visits: float = 0.0  # How many simulations of each action that is worth.
    has_new_vector: bool = False  # If so, a kept tree's values are measured from another.


@kernel
def fill_keys(words: Array, state_keys: Array, branches: Array, branch_keys: Array) -> None:
    for state in range(len(words)):
        state_keys[state] = state_key(words[state])
    for branch in range(len(branches)):
        branch_keys[branch] = branch_key(branches[branch, 0], branches[branch, 1], branches[branch, 2])


@kernel
def find_states(tables: Tables, words: Array, states: Array) -> None:
    for row in range(len(words)):
        states[row] = as_int(tables.state_table[locate(tables.state_table, tables.state_keys, state_key(words[row]))])


@kernel
def find_branch(tables: Tables, block: int, action: int, seen: int) -> int:
    return as_int(tables.branch_table[locate(tables.branch_table, tables.branch_keys, branch_key(block, action, seen))])


def tables_of(derived: Derived) -> Tables:
    tables, problem, vectors = potentials.NO_TABLES, derived.problem, derived.vectors
    if derived.kind not in (TABLE, ALPHA_VECTORS):
        return tables
    branches = np.zeros((0, 3), np.int64)
    tables = tables._replace(blocks=np.zeros(len(derived.words), np.int32), values=derived.values)
    if problem and vectors:
        blocks = np.repeat(np.arange(len(vectors.counts)), np.diff(problem.branch_starts))
        branches = np.column_stack([blocks, problem.branch_actions, derived.seen])
        tables = tables._replace(classes=derived.classes.cumsum(axis=2))
        tables = tables._replace(
            blocks=problem.blocks, values=vectors.values, actions=vectors.actions, successors=vectors.successors
        )
    state_keys, branch_keys = np.empty(len(derived.words), np.uint64), np.empty(len(branches), np.uint64)
    fill_keys(derived.words, state_keys, branches, branch_keys)
    state_table, branch_table = new_table(len(state_keys)), new_table(max(1, len(branch_keys)))
    index_keys(state_table, state_keys, 0, len(state_keys))
    index_keys(branch_table, branch_keys, 0, len(branch_keys))
    return tables._replace(
        state_keys=state_keys, state_table=state_table, branch_keys=branch_keys, branch_table=branch_table
    )


class LeafEvaluator:
    """Holds the `potential` that compiled code reads, and asks the user's functions. Threads share the `tables`."""

    def __init__(
        self,
        simulator: Simulator,
        strategy: Strategy,
        names: TypeNames,
        type_count: int,
        derived: Derived,
        tables: Tables,
    ) -> None:
        self._simulator = simulator
        self._strategy = strategy
        self._names = names
        self._derived = derived
        kind, form = derived.kind, _NO_FORM
        self._is_listed = kind in (TABLE, ALPHA_VECTORS)
        self._root_block = NONE  # Of the present step's vector, once there is one.
        self._inherited = NONE, NONE  # The block and the vector with which the last step's would go on.
        if strategy.heuristic:
            self._callback = self._ask_heuristic
            kind, form = HEURISTIC, form._replace(code=id(self._callback))
        elif kind != NO_POTENTIAL:
            self._describer = Describer(
                simulator,
                type_count,
                is_whole=self._is_listed,
                is_timed=derived.is_timed,
                vocabulary=derived.vocabulary,
            )
            form = self._describer.form
        self.potential = potentials.new_potential(kind, form, simulator.world.legal.shape[2], tables, derived.network)
        if self._is_listed:
            probed = new_probed(simulator.model, form, 1)
            prepare(probe, simulator.model, form, probed.successors, probed, 0, 0)
            prepare(find_states, tables, probed.words, np.zeros(1, np.intp))
        if derived.problem and derived.vectors:
            prepare(best_vector_for, derived.problem, derived.vectors, 0, np.zeros(1), np.zeros(1))
            prepare(find_branch, tables, 0, 0, 0)

    def given(self, lanes: Array) -> Array:
        """The values of these lanes' leaves, by the user's `leaf_value`."""
        assert callable(self._strategy.leaf_value)
        return given_values(self._strategy.leaf_value, self._simulator, self._names, lanes)

    def look_out(self, particles: Particles, clock: int) -> Outlook:
        """What the listed model says about this belief. It also makes the alpha vector that is best for it."""
        if not self._is_listed:
            return Outlook()
        states, weights = self._listed_states(particles, clock)
        if weights.sum() < _LEAST_LISTED:
            return Outlook(is_listed=False)
        problem, vectors = self._derived.problem, self._derived.vectors
        if not (problem and vectors):
            return Outlook()
        vectors.actions[:, -1] = NONE
        block = int(np.bincount(problem.blocks[states], weights).argmax())
        first, end = problem.block_starts[block : block + 2]
        is_inside = problem.blocks[states] == block
        belief = np.bincount(states[is_inside] - first, weights[is_inside], end - first)
        best_vector_for(problem, vectors, block, belief / belief.sum(), np.empty(len(belief)))
        keeps_vector = self._keeps_inherited(problem, vectors, block, belief / belief.sum()) or self._root_block != NONE
        self._root_block = block
        known_share = particles.weights[particles.types < self.potential.form.type_count].sum()
        visits = self._derived.trust * (belief.sum() * known_share) ** _FALL_OF_TRUST
        return Outlook(True, vectors.action_values - vectors.action_values.max(), visits, not keeps_vector)

    def advance(self, action: int, observation: Array) -> None:
        """Take in a real step, or with NO_ACTION a start."""
        block, tables = self._root_block, self.potential.tables
        self._root_block, self._inherited = NONE, (NONE, NONE)
        if self._derived.problem and block != NONE and action != NO_ACTION and not len(tables.classes):
            seen = self._describer.seen_word(self._simulator.codes.decode(observation.tolist()))
            if (branch := find_branch(tables, block, int(action), seen)) != EMPTY:
                self._inherited = self._derived.problem.branch_blocks[branch], tables.successors[branch, -1]

    def _keeps_inherited(self, problem: Problem, vectors: AlphaVectors, block: int, belief: Array) -> bool:
        """Whether the last step's vector is about as good as the new. It then takes its place, and the tree stays."""
        inherited_block, vector = self._inherited
        states = slice(*problem.block_starts[block : block + 2])
        branches = slice(*problem.branch_starts[block : block + 2])
        loss = belief @ (vectors.values[states, -1] - vectors.values[states, vector])
        if inherited_block != block or loss > _SMALL_GAIN * problem.unit:
            return False
        for table in (vectors.values[states], vectors.actions[block : block + 1], vectors.successors[branches]):
            table[:, -1] = table[:, vector]
        return True

    def _listed_states(self, particles: Particles, clock: int) -> tuple[Array, Array]:
        simulator, form = self._simulator, self.potential.form
        rows, weights = np.arange(len(particles.weights)), particles.weights
        if len(rows) > (most := _MOST_PYTHON_PARTICLES if simulator.calls_python else _MOST_PARTICLES):
            rows, weights = evenly_picked(weights, most)
        probed, states = new_probed(simulator.model, form, len(rows)), np.empty(len(rows), np.intp)
        probed.jobs["source"], probed.jobs["action"], probed.jobs["clock"] = rows, STAY, clock
        probe(simulator.model, form, particles, probed, 0, len(rows))
        find_states(self.potential.tables, probed.words, states)
        return states[states != EMPTY], weights[states != EMPTY]

    def _ask_heuristic(self, lane: int) -> None:
        assert self._strategy.heuristic is not None
        world = self._simulator.world
        value = self._strategy.heuristic(self._simulator.decode_state(world.states[lane].tolist()))
        world.result[0] = real_number("The heuristic's value", value, -np.inf)
