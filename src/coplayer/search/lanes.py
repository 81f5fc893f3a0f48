"""The default search. Several simulations run side by side in lanes, so that their network steps come in batches.

A lane runs until it needs a network step that is not cached. When all wait, the policy that most of them wait for
takes its steps at once. docs/method.md gives the other differences from the paper's search in `simulation.py`.
"""

from typing import NamedTuple

import numpy as np

from coplayer.games.simulator import World, load_state, refresh_legal
from coplayer.native.compiler import Array, as_int, helper, kernel, shared_helper
from coplayer.native.random import PARTICLE_STRIDE, POLICY_STRIDE, index_at, scramble, uniform
from coplayer.native.table import EMPTY, FIRST_KEY, copy
from coplayer.policies.acting import Habit, follow_step, play_step
from coplayer.policies.batches import batch_policy, evaluate_seats
from coplayer.policies.histories import NONE, Histories, evaluate
from coplayer.search.simulation import Roots, Rules, habit_of, select_action
from coplayer.search.tree import ROOT, Tree, add_node, child_key, find_node

IDLE, IN_TREE, ROLLING_OUT = range(3)
LANE = np.dtype(
    [
        ("phase", np.intp),
        ("node", np.intp),  # Where it is in the tree, or EMPTY.
        ("action", np.intp),  # Already chosen for that node, or NONE.
        ("depth", np.intp),  # In the tree.
        ("steps", np.intp),  # With the rollout.
        ("streak", np.intp),  # Simulations begun since the last batch.
        ("particle", np.intp),
        ("seed", np.uint64),
        ("gained", np.float64),  # The rollout's discounted rewards.
        ("weight", np.float64),  # The discount of its next one.
        ("estimate", np.float64),  # `gained` and the latest value. NaN until there is one.
    ]
)
TALLY = np.dtype(
    [
        ("ready", np.intp),
        ("started", np.intp),
        ("most", np.intp),  # How many may be started.
        ("seed", np.uint64),
        ("particle_offset", np.float64),
        ("policy_offset", np.float64),
    ]
)
_LONGEST_STREAK = 4  # A lane that finds everything cached must not keep the others waiting.
_BATCH_WORK = 16  # Loading a network's weights takes about as long as this many rows.


class Lanes(NamedTuple):
    records: Array  # [lane] of LANE
    states: Array  # [lane, field]
    seats: Array  # [lane, agent]: NONE where no policy step is needed.
    nodes: Array  # [lane, depth]: the way down the tree.
    actions: Array  # [lane, depth]
    rewards: Array  # [lane, depth]
    everyone: Array  # [lane]: its own index.
    ready: Array  # A stack of the lanes that can run.
    demand: Array  # [policy]: zero between batches.
    scenarios: Array  # [action]: how many it has met in this decision.
    tally: Array  # One TALLY.


def new_lanes(count: int, world: World, depth_limit: int, policy_count: int, action_count: int) -> Lanes:
    return Lanes(
        records=np.zeros(count, LANE),
        states=np.zeros((count, len(world.state)), np.int32),
        seats=np.full((count, len(world.actions)), NONE, np.int32),
        nodes=np.empty((count, depth_limit), np.intp),
        actions=np.empty((count, depth_limit), np.intp),
        rewards=np.empty((count, depth_limit)),
        everyone=np.arange(count),
        ready=np.arange(count),
        demand=np.zeros(policy_count, np.intp),
        scenarios=np.zeros(action_count, np.intp),
        tally=np.zeros(1, TALLY),
    )


@kernel
def open_lanes(world: World, lanes: Lanes, most: int) -> None:
    """Begin a decision, of at most `most` simulations."""
    tally = lanes.tally[0]
    tally.ready, tally.started, tally.most = len(lanes.ready), 0, most
    tally.particle_offset, tally.policy_offset = uniform(world.stream), uniform(world.stream)
    tally.seed = scramble(world.stream[0])
    lanes.scenarios[:] = 0
    for index in lanes.everyone:
        lanes.records[index].phase, lanes.records[index].streak, lanes.ready[index] = IDLE, 0, index
        lanes.seats[index][:] = NONE


@helper
def _blend_prior(tree: Tree, node: int, probabilities: Array) -> None:
    tree.nodes[node].arrivals += 1
    share = 1 / tree.nodes[node].arrivals
    for action in range(tree.edges.shape[1]):
        edge = tree.edges[node, action]
        edge.prior += (probabilities[action] - edge.prior) * share


@helper
def _choose(world: World, tree: Tree, node: int, rules: Rules) -> int:
    refresh_legal(world, rules.agent)
    action = select_action(tree, node, world.legal[rules.agent], rules)
    tree.nodes[node].visits += 1
    tree.edges[node, action].pending += 1
    return action


@helper
def _begin(
    world: World, histories: Histories, tree: Tree, roots: Roots, lanes: Lanes, index: int, rules: Rules
) -> None:
    """Every action meets the same scenarios (particle, own policy, random numbers) in the same order."""
    lane, tally = lanes.records[index], lanes.tally[0]
    is_first = tree.totals[0].nodes == 0
    scenario, lane.action = tally.started, NONE
    if is_first:
        add_node(tree, EMPTY, FIRST_KEY, NONE, world.observations[rules.agent])
    elif rules.shares_scenarios and not world.is_restricted:  # Which actions are legal may depend on the particle.
        lane.action = _choose(world, tree, ROOT, rules)
        scenario = lanes.scenarios[lane.action]
        lanes.scenarios[lane.action] += 1
    particle = index_at(roots.cumulative_weights, (tally.particle_offset + scenario * PARTICLE_STRIDE) % 1)
    meta_policy = roots.cumulative_meta_policy[roots.particles.types[particle]]
    own_node = roots.own_nodes[index_at(meta_policy, (tally.policy_offset + scenario * POLICY_STRIDE) % 1)]
    if is_first:  # The other lanes choose their actions before this one runs.
        evaluate(histories, own_node)
        _blend_prior(tree, ROOT, histories.outputs[own_node])
    copy(roots.particles.states[particle], lanes.states[index])
    copy(roots.particles.seats[particle], lanes.seats[index])
    lanes.seats[index, rules.agent] = own_node
    lane.phase, lane.node, lane.depth, lane.steps, lane.particle = IN_TREE, ROOT, 0, 0, particle
    lane.seed, lane.gained, lane.weight, lane.estimate = scramble(tally.seed + np.uint64(scenario)), 0.0, 1.0, np.nan
    lane.streak += 1
    tally.started += 1


@helper
def _must_wait(histories: Histories, seats: Array) -> bool:
    waits = False
    for node in seats:
        if node != NONE and histories.nodes[node].best_action == NONE:
            waits |= histories.policies[histories.nodes[node].policy].is_batch_only
    return waits


@helper
def _descend(world: World, tree: Tree, lanes: Lanes, index: int, rules: Rules) -> None:
    lane = lanes.records[index]
    parent, action, seen = lane.node, lanes.actions[index, lane.depth - 1], world.observations[rules.agent]
    key = child_key(tree, parent, action, seen)
    lane.node = find_node(tree, key)
    if lane.node == EMPTY:
        lane.node, lane.phase = add_node(tree, parent, key, action, seen), ROLLING_OUT


@helper
def _run(world: World, histories: Histories, tree: Tree, lanes: Lanes, index: int, rules: Rules, habit: Habit) -> bool:
    """Go on with a lane's simulation. Returns whether it ended, with its leaf's value in `estimate`."""
    lane, seats, agent = lanes.records[index], lanes.seats[index], rules.agent
    policy = histories.policies[histories.nodes[seats[agent]].policy]
    load_state(world, lanes.states[index])
    while not _must_wait(histories, seats):
        evaluate(histories, seats[agent])
        outputs = histories.outputs[seats[agent]]
        if lane.node != EMPTY:
            _blend_prior(tree, lane.node, outputs)
        decided = agent if lane.phase == IN_TREE else NONE
        if lane.phase == IN_TREE:
            action = _choose(world, tree, lane.node, rules) if lane.action == NONE else lane.action
            lanes.nodes[index, lane.depth], lanes.actions[index, lane.depth] = lane.node, action
            world.actions[agent], lane.action = action, NONE
        else:
            lane.node = EMPTY
            if policy.has_value:
                lane.estimate = lane.gained + lane.weight * outputs[policy.action_count]
                if lane.steps >= rules.lookahead:
                    return True

        world.stream[0] = scramble(lane.seed + np.uint64(lane.steps))  # Keeps equal scenarios in step.
        play_step(world, histories, seats, decided, habit)
        lane.steps += 1
        if lane.phase == IN_TREE:
            lanes.rewards[index, lane.depth] = world.rewards[agent]
            lane.depth += 1
        else:
            lane.gained += lane.weight * world.rewards[agent]
            lane.weight *= rules.discount
        if world.done[agent] or lane.steps == rules.depth_limit:
            lane.estimate = lane.gained
            return True
        if lane.phase == IN_TREE:
            _descend(world, tree, lanes, index, rules)
        if lane.phase == ROLLING_OUT and policy.has_value and lane.steps >= rules.lookahead:
            for other in range(len(seats)):  # Only the own value is left to read.
                seats[other] = seats[other] if other == agent else NONE
        follow_step(world, histories, seats, index)
    copy(world.state, lanes.states[index])
    return False


@helper
def _node_total(tree: Tree, node: int, rules: Rules) -> float:
    """The node's value times its finished visits. The value leans to the best actions, so exploring costs it little."""
    visits, weights, weighted = 0, 0.0, 0.0
    for action in range(tree.edges.shape[1]):
        edge = tree.edges[node, action]
        if edge.visits:
            weight = float(edge.visits)
            for _ in range(1, rules.sharpness):
                weight *= edge.visits
            visits, weights, weighted = visits + edge.visits, weights + weight, weighted + weight * edge.mean_return
    return visits * weighted / weights


@shared_helper
def _finish(tree: Tree, lanes: Lanes, index: int, rules: Rules) -> None:
    """Back up. A node passes on the change in its total, which keeps the edge above at the mean of its children."""
    lane, totals = lanes.records[index], tree.totals[0]
    value = lane.estimate
    for level in range(lane.depth - 1, -1, -1):
        node = lanes.nodes[index, level]
        taken = tree.edges[node, lanes.actions[index, level]]
        taken.visits, taken.pending = taken.visits + 1, taken.pending - 1
        taken.mean_return += (lanes.rewards[index, level] + rules.discount * value - taken.mean_return) / taken.visits
        totals.lowest, totals.highest = min(totals.lowest, taken.mean_return), max(totals.highest, taken.mean_return)
        total = _node_total(tree, node, rules)
        value, tree.nodes[node].total = total - tree.nodes[node].total, total
    totals.simulations, totals.deepest = totals.simulations + 1, max(totals.deepest, lane.depth)
    lane.phase = IDLE
    lanes.seats[index][:] = NONE


@shared_helper
def _serve(histories: Histories, lanes: Lanes) -> int:
    """Step the policy that is in most demand, and wake the lanes that can then run. Returns the work done."""
    chosen, work = as_int(0), 0
    for node in lanes.seats.reshape(lanes.seats.size):
        policy = batch_policy(histories, node)
        if policy != NONE:
            lanes.demand[policy] += 1
            chosen = policy if lanes.demand[policy] > lanes.demand[chosen] else chosen
    if lanes.demand[chosen]:
        work = _BATCH_WORK + evaluate_seats(histories, lanes.seats, lanes.everyone, chosen)
        lanes.demand[:] = 0
    tally = lanes.tally[0]
    for index in lanes.everyone:
        lanes.records[index].streak = 0
        if not _must_wait(histories, lanes.seats[index]):
            lanes.ready[tally.ready] = index
            tally.ready += 1
    return work


@kernel
def run_lanes(
    world: World, histories: Histories, tree: Tree, roots: Roots, lanes: Lanes, rules: Rules, work: int
) -> None:
    """Do about this much work, of which a unit is one turn of a lane or one row of a batch."""
    tally = lanes.tally[0]
    while work > 0 and tree.totals[0].simulations < tally.most:
        if tally.ready == 0:
            work -= _serve(histories, lanes)
            continue
        index = lanes.ready[tally.ready - 1]
        lane = lanes.records[index]
        if lane.phase == IDLE:
            if tally.started == tally.most or (lane.streak >= _LONGEST_STREAK and len(lanes.ready) > 1):
                tally.ready -= 1
                continue
            _begin(world, histories, tree, roots, lanes, index, rules)
        work -= 1
        if _run(world, histories, tree, lanes, index, rules, habit_of(roots, lane.particle, rules.agent)):
            _finish(tree, lanes, index, rules)
        else:
            tally.ready -= 1


@kernel
def close_lanes(tree: Tree, lanes: Lanes, rules: Rules) -> None:
    """Time is up. Rollouts end where they are, and simulations that have no value yet are taken back."""
    for index in lanes.everyone:
        lane = lanes.records[index]
        if lane.phase == IDLE:
            continue
        if not np.isnan(lane.estimate):
            _finish(tree, lanes, index, rules)
            continue
        if lane.action != NONE:
            lanes.nodes[index, 0], lanes.actions[index, 0], lane.depth = ROOT, lane.action, 1
        for level in range(lane.depth):
            node = lanes.nodes[index, level]
            tree.nodes[node].visits -= 1
            tree.edges[node, lanes.actions[index, level]].pending -= 1
