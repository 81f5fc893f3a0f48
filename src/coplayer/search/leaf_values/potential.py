"""A shaping potential: an estimate of each hidden state's value, as the compiled search reads it.

The search adds its change over each step to the reward (Ng, Harada and Russell 1999). That alters no action's rank. It
gives a leaf a value without a rollout, and it cancels the luck of the particle that a simulation happened to draw.
"""

from typing import NamedTuple

import numpy as np

from coplayer.model.description import MEMORIES, SEEN, Form, describe
from coplayer.model.histories import NONE
from coplayer.model.interface import Model
from coplayer.native.calls import call_python
from coplayer.native.compiler import Array, as_int, helper, keep_scalar, shared_helper
from coplayer.native.random import fraction_of, index_at, scramble
from coplayer.native.references import by_reference
from coplayer.native.table import EMPTY, FIRST_KEY, locate, new_table, with_value, with_values
from coplayer.search.leaf_values.value_network import NO_NETWORK, Scratch, ValueNetwork, new_scratch, remembered_values

# Where it comes from: a value for each listed state, one for each state and vector, a network, or the user's function.
NO_POTENTIAL, TABLE, ALPHA_VECTORS, NETWORK, HEURISTIC = range(5)
OPTIMISM = 0.5  # Without alpha vectors, the value lies this far from the blind-policy bound to the MDP bound.
# A lane's fields.
STANDING = [("potential", np.float64), ("block", np.intp), ("vector", np.intp)]


@by_reference
class Tables(NamedTuple):
    """The values of a listing.

    States that one belief can hold together are a block. A branch is a block, an action and an observation.
    """

    state_keys: Array  # [state]
    state_table: Array
    blocks: Array  # [state]
    values: Array  # [state, vector of its block]
    actions: Array  # [block, vector]: its first, or NONE if there is no such vector.
    branch_keys: Array  # [branch]
    branch_table: Array
    successors: Array  # [branch, vector]: the vector that goes on from there.
    classes: Array  # [state, action that led there, class]: cumulative, if observations are sorted into classes.


NO_TABLES = Tables(
    state_keys=np.zeros(0, np.uint64),
    state_table=new_table(1),
    blocks=np.zeros(0, np.int32),
    values=np.zeros((0, 0)),
    actions=np.zeros((1, 1), np.int32),
    branch_keys=np.zeros(0, np.uint64),
    branch_table=new_table(1),
    successors=np.zeros((0, 0), np.int16),
    classes=np.zeros((0, 0, 0), np.float32),
)


@by_reference
class Potential(NamedTuple):
    kind: int
    form: Form
    tables: Tables
    network: ValueNetwork
    scratch: Scratch
    choice: Array  # [action]: 1 for that of the latest vector, else 0.


def new_potential(
    kind: int, form: Form, action_count: int, tables: Tables = NO_TABLES, network: ValueNetwork = NO_NETWORK
) -> Potential:
    return Potential(kind, form, tables, network, new_scratch(network), np.zeros(action_count, np.float32))


@helper
def state_key(words: Array) -> np.uint64:
    return with_values(FIRST_KEY, words[MEMORIES:])


@helper
def branch_key(block: int, action: int, seen: int) -> np.uint64:
    return with_value(with_value(with_value(FIRST_KEY, block), action), seen)


@helper
def _listed_state(potential: Potential) -> int:
    """The state that has just been described, or EMPTY."""
    tables = potential.tables
    return as_int(tables.state_table[locate(tables.state_table, tables.state_keys, state_key(potential.form.words))])


@helper
def draw_class(potential: Potential, action: int, word: np.uint64) -> int:
    """The class of what is seen in the state that has just been described. The same word gives the same class."""
    state = _listed_state(potential)
    if state == EMPTY:
        return as_int(NONE)
    return index_at(potential.tables.classes[state, action], fraction_of(scramble(word)))


@helper
def _look_up(potential: Potential, standing: np.record, action: int) -> None:
    """Read a lane's potential from the tables. A state that the listing missed keeps the value of the one before it."""
    tables, words = potential.tables, potential.form.words
    state = _listed_state(potential)
    vector = tables.values.shape[1] - 1  # That of the real belief.
    if action != NONE:
        key = branch_key(standing.block, action, as_int(words[SEEN]))
        branch = tables.branch_table[locate(tables.branch_table, tables.branch_keys, key)]
        vector = 0 if branch == EMPTY else as_int(tables.successors[branch, standing.vector])
    standing.block = NONE if state == EMPTY else tables.blocks[state]
    if state != EMPTY:
        standing.vector = 0 if tables.actions[standing.block, vector] == NONE else vector
        standing.potential = tables.values[state, standing.vector]


@shared_helper
def evaluate_state(model: Model, lane: int, potential: Potential, standing: np.record, clock: int, action: int) -> None:
    """Bring a lane's `standing` up to date, after this action. At the root that is NONE."""
    if potential.kind == HEURISTIC:
        call_python(potential.form.code, (lane,))
        standing.potential = model.world.result[0]
        return
    describe(model, lane, potential.form, clock)
    if potential.kind == NETWORK:
        words = potential.form.words
        mdp, blind = remembered_values(potential.network, potential.scratch, words, state_key(words))
        standing.potential = mdp - (1 - OPTIMISM) * max(0.0, mdp - blind)
    else:
        if action != NONE and len(potential.tables.classes):
            potential.form.words[SEEN] = draw_class(potential, action, model.world.stream[0])
        _look_up(potential, standing, action)


@helper
def note_choice(potential: Potential, standing: np.record) -> bool:
    """Put the action of the lane's vector in `choice`. Returns whether it has a vector."""
    if potential.kind != ALPHA_VECTORS or standing.block == NONE:
        return False
    chosen = potential.tables.actions[standing.block, standing.vector]
    for action in range(len(potential.choice)):
        keep_scalar()
        potential.choice[action] = action == chosen
    return True
