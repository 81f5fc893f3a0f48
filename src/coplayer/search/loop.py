"""The one search loop. With one lane and the paper's rules, it is the paper's Search and Simulate.

Simulations run side by side in lanes, so that the model's steps come in batches. A lane runs until it must wait for
one, and when all wait, the model makes the batch that is in most demand. Where `widening` is None, as it is for games
with discrete actions and matched observations, the compiler leaves out all that uses it.
"""

from typing import NamedTuple

import numpy as np

from coplayer.model import interface
from coplayer.model.acting import legal_count
from coplayer.model.histories import NONE
from coplayer.model.interface import Model, legal_actions, must_wait, own_outputs
from coplayer.model.world import UNSURE, has_failed, latest_action
from coplayer.native.calls import call_python
from coplayer.native.compiler import Array, as_int, helper, kernel, rarely, shared_helper, view_helper
from coplayer.native.references import by_reference
from coplayer.native.table import EMPTY, FIRST_KEY
from coplayer.search.backup import STEP, back_up, count_visit
from coplayer.search.failures import NEVER_FAILED, back_up_failure
from coplayer.search.given_rule import GivenRule, ask_rule
from coplayer.search.leaf_values.potential import STANDING, Potential, evaluate_state, note_choice
from coplayer.search.racing import Race, new_race, next_runner, note_return, note_simulation, restart
from coplayer.search.rules import COMMON, MEAN, Rules
from coplayer.search.scenarios import Roots, load_scenario
from coplayer.search.selection import blend_prior, select_action
from coplayer.search.solving import solve
from coplayer.search.tree import ROOT, Tree, add_node, child_key, edge_of, find_node
from coplayer.search.widening import Widening, add_candidate, descend_widely, follow_plan, take_edge

IDLE, IN_TREE, ROLLING_OUT, AWAITING_VALUE, VALUED = range(5)
LANE = np.dtype(
    [
        ("phase", np.intp),
        ("node", np.intp),  # Where it is in the tree, or EMPTY.
        ("leaf", np.intp),  # The node that it has added, or EMPTY.
        ("depth", np.intp),  # How many actions it has chosen in the tree.
        ("steps", np.intp),  # How many it has played, with the rollout.
        ("streak", np.intp),  # Simulations begun since the last batch.
        ("value_place", np.intp),  # From the leaf on: see `own_value_place`.
        ("round", np.intp),  # Of the race, or EMPTY if it is in none.
        ("failed_at", np.intp),  # The first step after which the game has told of a failure.
        ("gained", np.float64),  # The rollout's discounted rewards.
        ("weight", np.float64),  # The discount of its next one.
        ("estimate", np.float64),  # `gained` and the latest value. NaN until there is one.
        ("is_playing", np.bool_),  # Whether it has paused in the middle of a step.
        *STANDING,
    ],
    align=True,
)
# How many lanes are ready, and may be used. How many simulations have been started, and may be. The steps of all that
# have ended, and of the longest.
TALLY = np.dtype([(count, np.intp) for count in ("ready", "width", "started", "most", "steps", "longest")])
_STARTING = EMPTY - 1  # A lane's round, until its first action is chosen.
_LONGEST_STREAK = 4  # A lane that finds everything cached must not keep the others waiting.


@by_reference
class Lanes(NamedTuple):
    records: Array  # [lane] of LANE
    paths: Array  # [lane, depth] of STEP
    ready: Array  # A stack of the lanes that can run.
    scenarios: Array  # [action]: how many it has met in this decision.
    tally: Array  # One TALLY.
    was_legal: Array  # [action]: at the root, for some particle of this decision.
    race: Race
    potential: Potential
    rule: GivenRule
    value_code: int  # The id of the callback that gives every lane which is AWAITING_VALUE its estimate.
    failure_code: int  # Of the one that puts in the world's result whether a lane has failed, or 0.


def new_lanes(
    count: int,
    horizon: int,
    action_count: int,
    potential: Potential,
    rule: GivenRule,
    value_code: int,
    failure_code: int,
) -> Lanes:
    return Lanes(
        records=np.zeros(count, LANE),
        paths=np.empty((count, horizon), STEP),
        ready=np.arange(count),
        scenarios=np.zeros(action_count, np.intp),
        tally=np.zeros(1, TALLY),
        was_legal=np.zeros(action_count, bool),
        race=new_race(action_count, count),
        potential=potential,
        rule=rule,
        value_code=value_code,
        failure_code=failure_code,
    )


def open_lanes(lanes: Lanes, width: int, most: int) -> None:
    """Begin a decision, of at most `most` simulations."""
    lanes.tally[0] = len(lanes.ready), width, 0, most, 0, 0
    lanes.records[:] = 0
    lanes.scenarios[:] = 0
    lanes.was_legal[:] = False
    restart(lanes.race)
    lanes.ready[:] = range(len(lanes.ready))


@view_helper
def _own_choice(model: Model, lanes: Lanes, index: int, rules: Rules) -> Array:
    """[action]: the probabilities that the lane brings to a node's prior."""
    if rules.has_potential and note_choice(lanes.potential, lanes.records[index]):
        return lanes.potential.choice
    return own_outputs(model, index)


@helper
def _choose(
    model: Model, tree: Tree, widening: Widening | None, lanes: Lanes, index: int, legal: Array, rules: Rules
) -> None:
    """Add the next action to the lane's path. If the node can have none, the rollout begins."""
    lane, action = lanes.records[index], as_int(EMPTY)
    if widening is not None:
        action = add_candidate(model, index, tree, widening, lane.node)
    elif rules.root_action >= 0 and lane.node == ROOT and legal[rules.root_action]:
        action = rules.root_action
    elif rarely(rules.races) and lane.node == ROOT and lane.round == _STARTING:
        action = next_runner(lanes.race, tree, legal, rules)
        lane.round = lanes.race.progress[0].round
    if lane.node == ROOT and model.world.is_restricted:
        for each in range(len(lanes.was_legal)):
            lanes.was_legal[each] |= legal[each]
    if action == EMPTY and rarely(lanes.rule.code != 0):
        action = ask_rule(lanes.rule, tree, as_int(lane.node), legal, as_int(lane.depth))
    elif action == EMPTY:
        action = select_action(tree, lane.node, legal, rules)
    if action == EMPTY:
        _reach_leaf(model, lanes, index, rules)
    else:
        lanes.paths[index, lane.depth].node, lanes.paths[index, lane.depth].action = lane.node, action
        lane.depth += 1
        count_visit(tree, lane.node, action, 1)


@helper
def _reach_leaf(model: Model, lanes: Lanes, index: int, rules: Rules) -> None:
    model.world.lanes[index].lasts = False
    model.world.lanes[index].certainty = UNSURE
    model.world.lanes[index].rolls_out = not (rules.has_potential or model.world.is_batched)
    lanes.records[index].phase = ROLLING_OUT
    lanes.records[index].value_place = interface.own_value_place(model, index) if rules.reads_value_heads else NONE


@helper
def _begin(
    model: Model, tree: Tree, widening: Widening | None, roots: Roots, lanes: Lanes, index: int, rules: Rules
) -> None:
    """Start a simulation in an idle lane."""
    lane = lanes.records[index]
    scenario = as_int(lanes.tally[0].started)
    is_first = tree.totals[0].nodes == 0
    lane.phase = IN_TREE
    lane.node = ROOT
    lane.leaf = lane.round = EMPTY
    lane.depth = lane.steps = 0
    lane.failed_at = NEVER_FAILED
    lane.gained = 0.0
    lane.weight = 1.0
    lane.estimate = np.nan
    lane.is_playing = False
    lane.streak += 1
    lanes.tally[0].started += 1
    if rules.scenarios == COMMON and not is_first:
        if model.world.is_restricted or model.world.is_continuous:  # The choice needs some particle or search policy.
            load_scenario(model, index, roots, scenario, rules)
        lane.round = _STARTING
        _choose(model, tree, widening, lanes, index, legal_actions(model, index), rules)
        scenario = as_int(lane.round) if lane.round >= 0 else _next_scenario(tree, lanes, lanes.paths[index, 0].action)
        lane.round = max(lane.round, EMPTY)
    load_scenario(model, index, roots, scenario, rules)
    model.world.lanes[index].certainty = rules.certainty
    lane.potential = 0.0
    if rules.has_potential:
        totals = tree.totals[0]
        lane.potential = totals.potentials / max(1, totals.begun)
        evaluate_state(model, index, lanes.potential, lane, rules.clock, as_int(NONE))
        totals.potentials += lane.potential
        totals.begun += 1
    if is_first:  # Other lanes may choose their actions before this one runs.
        add_node(tree, as_int(EMPTY), FIRST_KEY, as_int(NONE), model.world.observations[index, model.world.agent])
        tree.observations[ROOT, 0] = NONE  # That code may stand for nothing by now.
        blend_prior(tree, as_int(ROOT), _own_choice(model, lanes, index, rules))


@helper
def _next_scenario(tree: Tree, lanes: Lanes, action: int) -> int:
    if tree.action_count == 0:  # Such a tree is never kept from an earlier step.
        edge = edge_of(tree, ROOT, action)
        return as_int(edge.visits + edge.pending - 1)
    lanes.scenarios[action] += 1
    return as_int(lanes.scenarios[action] - 1)


@helper
def _act_in_tree(model: Model, tree: Tree, widening: Widening | None, lanes: Lanes, index: int, rules: Rules) -> None:
    lane, world = lanes.records[index], model.world
    step = lanes.paths[index, lane.steps]
    outputs, legal = _own_choice(model, lanes, index, rules), legal_actions(model, index)
    blends_first = rules.backup != MEAN or rules.has_potential  # In the paper, a policy joins after the choice.
    if blends_first:
        blend_prior(tree, lane.node, outputs)
    is_chosen = lane.depth > lane.steps  # Perhaps for another particle.
    if is_chosen and world.is_restricted and not legal[step.action]:
        count_visit(tree, lane.node, step.action, -1)
        lane.depth -= 1
        lane.round = EMPTY
    if lane.depth == lane.steps:
        _choose(model, tree, widening, lanes, index, legal, rules)
    if not blends_first:
        blend_prior(tree, lane.node, outputs)
    if lane.phase == IN_TREE:
        world.actions[index, world.agent] = step.action
        if widening is not None:
            edge = tree.nodes[lane.node].first_edge + step.action
            take_edge(model, index, widening, lanes.potential, rules, edge)


@helper
def _has_solved_value(model: Model, tree: Tree, lanes: Lanes, index: int) -> bool:
    """Whether the action that the lane has just chosen is solved. Its simulation then ends with that value."""
    lane, world = lanes.records[index], model.world
    step = lanes.paths[index, lane.steps]
    if rarely(world.lanes[index].certainty != UNSURE):
        step.legal_count = legal_count(world.legal[index, world.agent])
    edge = edge_of(tree, step.node, step.action)
    if rarely(edge.is_solved):
        step.reward = edge.mean_return
        lane.estimate = 0.0
    return bool(edge.is_solved)


@helper
def _has_leaf_value(model: Model, tree: Tree, lanes: Lanes, index: int, rules: Rules) -> bool:
    """Whether the lane has its search policy's value after `lookahead` steps. It also gives a new leaf its prior."""
    lane = lanes.records[index]
    outputs = own_outputs(model, index)
    if lane.node != EMPTY:
        blend_prior(tree, lane.node, outputs)
        lane.node = EMPTY
    if lane.value_place != NONE:
        lane.estimate = lane.gained + lane.weight * outputs[lane.value_place]
    return bool(lane.value_place != NONE and lane.steps >= rules.lookahead)


@helper
def _descend(model: Model, tree: Tree, widening: Widening | None, lanes: Lanes, index: int, rules: Rules) -> bool:
    """Go to the node of the latest observation, and expand it if it is new. Returns whether that has `follow`ed."""
    lane, world = lanes.records[index], model.world
    parent, action = lane.node, lanes.paths[index, lane.depth - 1].action
    if widening is not None:
        if rarely(lane.failed_at != NEVER_FAILED):  # A later simulation would take over its particle, and fail again.
            lane.node = EMPTY
            _reach_leaf(model, lanes, index, rules)
            return False
        path = lanes.paths[index, : lane.depth]
        lane.node, is_leaf = descend_widely(model, index, tree, widening, lanes.potential, rules, path)
    else:
        seen = world.observations[index, world.agent]
        key = child_key(tree, parent, action, seen[: 0 if rules.open_loop else len(seen)])
        lane.node = find_node(tree, key)
        is_leaf = lane.node == EMPTY
        if rarely(rules.open_loop) and is_leaf:  # The node shows its first observation.
            interface.keep_own_observation(model, index, seen)
        if is_leaf and interface.has_lasting_observation(model, index):
            lane.node = add_node(tree, parent, key, action, seen)
    if is_leaf:
        lane.leaf = lane.node
        _reach_leaf(model, lanes, index, rules)
    return widening is not None


@helper
def _move_on(model: Model, tree: Tree, widening: Widening | None, lanes: Lanes, index: int, rules: Rules) -> None:
    """Take the lane's latest step into the tree and the histories."""
    lane = lanes.records[index]
    has_followed = lane.phase == IN_TREE and _descend(model, tree, widening, lanes, index, rules)
    if lane.phase == ROLLING_OUT and lane.value_place != NONE and lane.steps >= rules.lookahead:
        interface.vacate(model, index, model.world.agent)  # Only the own value is left to read.
    if not has_followed:
        interface.follow(model, index)


@helper
def _simulate(model: Model, tree: Tree, widening: Widening | None, lanes: Lanes, index: int, rules: Rules) -> bool:
    """Go on with a lane's simulation. Returns whether it ended, with its leaf's value in `estimate`."""
    lane, world = lanes.records[index], model.world
    while lane.phase != VALUED:
        if (lane.node != EMPTY or lane.value_place != NONE) and not lane.is_playing:  # The search policy is needed.
            if must_wait(model, index):
                return False
            if lane.phase == IN_TREE:
                _act_in_tree(model, tree, widening, lanes, index, rules)
            if lane.phase == IN_TREE and _has_solved_value(model, tree, lanes, index):
                return True
            if lane.phase == ROLLING_OUT and _has_leaf_value(model, tree, lanes, index, rules):
                return True
        if rarely(rules.has_given_value) and lane.phase == ROLLING_OUT and lane.steps >= rules.lookahead:
            lane.phase = AWAITING_VALUE
            return False
        is_decided = lane.phase == IN_TREE
        if widening is not None and lane.depth and not is_decided:
            is_decided = follow_plan(model, index, widening, lanes.paths[index, 0].action, lane.steps)
        lane.is_playing = not interface.play(model, index, is_decided)
        if lane.is_playing:
            return False

        if rarely(lanes.failure_code != 0) and lane.failed_at == NEVER_FAILED:
            lane.failed_at = lane.steps if has_failed(world, index, lanes.failure_code) else NEVER_FAILED
        was_in_tree, reward, before = lane.phase == IN_TREE, world.lanes[index].reward, lane.potential
        lane.steps += 1
        is_over = world.done[index, world.agent] or lane.steps == rules.horizon
        has_ended = world.done[index, world.agent] or (is_over and not rules.is_cut)
        if not is_over:
            _move_on(model, tree, widening, lanes, index, rules)
        if rules.has_potential:
            if has_ended:
                lane.potential = 0.0
            elif not is_over:
                action = latest_action(world, index, world.agent)
                evaluate_state(model, index, lanes.potential, lane, rules.clock + lane.steps, action)
            reward += rules.discount * lane.potential - before
        if was_in_tree:
            lanes.paths[index, lane.steps - 1].reward = reward
        else:
            lane.gained += lane.weight * reward
            lane.weight *= rules.discount
        if has_ended and rarely(world.lanes[index].certainty != UNSURE):
            solve(tree, lanes.paths[index, : lane.depth], rules.discount)
        if rarely(rules.has_given_value) and is_over and not has_ended:
            lane.phase = AWAITING_VALUE
            return False
        if is_over or (rules.has_potential and lane.phase == ROLLING_OUT and lane.steps >= rules.lookahead):
            lane.estimate = lane.gained
            return True
    return True


@helper
def _finish(tree: Tree, lanes: Lanes, index: int, rules: Rules) -> None:
    """Back up a lane's simulation."""
    lane = lanes.records[index]
    path = lanes.paths[index, : lane.depth]
    if rarely(lanes.failure_code != 0):
        back_up_failure(tree, path, as_int(lane.failed_at), rules.risk)
    value = back_up(tree, path, lane.leaf, lane.estimate, rules)
    if rarely(lane.round != EMPTY):
        note_return(lanes.race, as_int(lane.round), as_int(path[0].action), value)
        note_simulation(lanes.race, path, lane.estimate, as_int(lane.steps), rules.discount)


@shared_helper
def _serve_lanes(model: Model, lanes: Lanes) -> int:
    """Make a batch, and wake the lanes that can then run. Returns the work done."""
    awaiting = waiting = 0
    for index in range(len(lanes.ready) * (lanes.value_code != 0)):
        awaiting += lanes.records[index].phase == AWAITING_VALUE
        waiting += lanes.records[index].phase != AWAITING_VALUE and must_wait(model, index)
    if awaiting and not waiting:  # No other lane can join them.
        call_python(lanes.value_code, ())
        work = as_int(awaiting)
    else:
        work = interface.serve(model)
    tally = lanes.tally[0]
    for index in range(len(lanes.ready)):
        lane = lanes.records[index]
        lane.streak = 0
        if lane.phase == VALUED or not (lane.phase == AWAITING_VALUE or must_wait(model, index)):
            lanes.ready[tally.ready] = index
            tally.ready += 1
    return work


@kernel
def run_lanes(
    model: Model, tree: Tree, widening: Widening | None, roots: Roots, lanes: Lanes, rules: Rules, work: int
) -> None:
    """Do about this much work, of which a unit is one turn of a lane or one row of a batch."""
    tally, totals = lanes.tally[0], tree.totals[0]
    while work > 0 and totals.simulations < tally.most:
        if tally.ready == 0:
            work -= _serve_lanes(model, lanes)
            continue
        index = lanes.ready[tally.ready - 1]
        lane = lanes.records[index]
        if lane.phase == IDLE:
            is_resting = lane.streak >= _LONGEST_STREAK and min(tally.width, len(lanes.ready)) > 1
            if tally.started == tally.most or index >= tally.width or is_resting:
                tally.ready -= 1
                continue
            _begin(model, tree, widening, roots, lanes, index, rules)
        work -= 1
        if _simulate(model, tree, widening, lanes, index, rules):
            _finish(tree, lanes, index, rules)
            tally.steps += lane.steps
            tally.longest = max(tally.longest, lane.steps)
            lane.phase = IDLE
            interface.vacate(model, index)
        else:
            tally.ready -= 1


@kernel
def close_lanes(model: Model, tree: Tree, lanes: Lanes, rules: Rules) -> None:
    """End the run. Rollouts end where they are, and simulations that have no value yet are taken back."""
    for index in range(len(lanes.ready)):
        lane = lanes.records[index]
        path = lanes.paths[index, : 0 if lane.phase == IDLE else lane.depth]
        if len(path) and not np.isnan(lane.estimate):
            _finish(tree, lanes, index, rules)
        else:
            for step in path:
                count_visit(tree, step.node, step.action, -1)
        interface.vacate(model, index)
