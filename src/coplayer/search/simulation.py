"""The paper's three algorithms: Search and Simulate, PUCT (`select_action`), and Expand."""

from math import inf, log, sqrt
from typing import NamedTuple

import numpy as np

from coplayer.belief.particles import Particles
from coplayer.games.simulator import World, load_state, refresh_legal
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.random import draw_cumulative
from coplayer.native.table import EMPTY, FIRST_KEY, copy
from coplayer.policies.acting import Habit, follow_step, play_step
from coplayer.policies.histories import NONE, Histories, evaluate
from coplayer.search.tree import ROOT, Tree, add_node, child_key, find_node


class Rules(NamedTuple):
    agent: int
    discount: float
    depth_limit: int  # The depth cut, or the steps that are left if they are fewer.
    exploration: float
    exploration_mix: float
    uses_ucb: bool  # In place of PUCT.
    # The rest are for lanes. `settings.Recipe` describes them.
    lookahead: int
    sharpness: int
    shares_scenarios: bool


class Roots(NamedTuple):
    """What a simulation starts from."""

    particles: Particles
    cumulative_weights: Array  # [particle]
    cumulative_meta_policy: Array  # [type, own policy]
    own_nodes: Array  # [own policy]: the real history, as each of them has it.
    habits: Array  # [type, noise or softness]


class Path(NamedTuple):
    """One simulation's way down the tree."""

    nodes: Array  # [depth]
    actions: Array  # [depth]
    rewards: Array  # [depth]
    priors: Array  # [depth, action]: the own policy's probabilities.
    seats: Array  # [agent]: each history's node, as of the latest step.


def new_path(depth_limit: int, action_count: int, agent_count: int) -> Path:
    return Path(
        nodes=np.empty(depth_limit, np.intp),
        actions=np.empty(depth_limit, np.intp),
        rewards=np.empty(depth_limit),
        priors=np.empty((depth_limit, action_count), np.float32),
        seats=np.empty(agent_count, np.int32),
    )


@helper
def habit_of(roots: Roots, particle: int, agent: int) -> Habit:
    kind = roots.particles.types[particle]
    return Habit(agent, roots.habits[kind, 0], roots.habits[kind, 1])


@helper
def select_action(tree: Tree, node: int, legal: Array, rules: Rules) -> int:
    lowest, highest, visits = tree.totals[0].lowest, tree.totals[0].highest, tree.nodes[node].visits
    legal_count = 0
    for action in range(tree.edges.shape[1]):
        legal_count += legal[action]
    scale = 1 / (highest - lowest) if highest > lowest else 0.0
    uniform_share, reach = rules.exploration_mix / legal_count, rules.exploration * sqrt(visits)

    best_action, best_score = 0, -inf
    for action in range(tree.edges.shape[1]):
        edge = tree.edges[node, action]
        value = (edge.mean_return - lowest) * scale if edge.visits > 0 else 0.0
        tries = edge.visits + edge.pending
        if rules.uses_ucb:
            bonus = rules.exploration * sqrt(log(visits) / tries) if tries > 0 else inf
        else:
            bonus = reach * ((1 - rules.exploration_mix) * edge.prior + uniform_share) / (1 + tries)
        if legal[action] and value + bonus > best_score:
            best_action, best_score = action, value + bonus
    return best_action


@helper
def expand(tree: Tree, parent: int, key: np.uint64, action: int, observation: Array, prior: Array) -> None:
    node = add_node(tree, parent, key, action, observation)
    if node != EMPTY:
        for choice in range(tree.edges.shape[1]):
            tree.edges[node, choice].prior = prior[choice]


@helper
def leaf_value(world: World, histories: Histories, seats: Array, depth: int, rules: Rules, habit: Habit) -> float:
    """The own policy's value, or without one, the return of a rollout."""
    own_node = seats[rules.agent]
    policy = histories.policies[histories.nodes[own_node].policy]
    if policy.has_value:
        return float(histories.outputs[own_node, policy.action_count])
    value, weight = 0.0, 1.0
    for _ in range(depth, rules.depth_limit):
        play_step(world, histories, seats, NONE, habit)
        value += weight * world.rewards[rules.agent]
        weight *= rules.discount
        if world.done[rules.agent]:
            break
        follow_step(world, histories, seats, 0)
    return value


@helper
def back_up(tree: Tree, path: Path, depth: int, value: float, discount: float) -> None:
    totals = tree.totals[0]
    for level in range(depth - 1, -1, -1):
        value = path.rewards[level] + discount * value
        node = path.nodes[level]
        taken = tree.edges[node, path.actions[level]]
        tree.nodes[node].visits += 1
        taken.visits += 1
        taken.mean_return += (value - taken.mean_return) / taken.visits
        totals.lowest, totals.highest = min(totals.lowest, taken.mean_return), max(totals.highest, taken.mean_return)
        share = 1 / tree.nodes[node].visits
        for action in range(tree.edges.shape[1]):
            edge = tree.edges[node, action]
            edge.prior += (path.priors[level, action] - edge.prior) * share


@helper
def simulate(world: World, histories: Histories, tree: Tree, path: Path, rules: Rules, habit: Habit) -> int:
    """One simulation from the state in `world` and the histories in `path.seats`. Returns its depth in the tree."""
    node, parent, key = ROOT if tree.totals[0].nodes else EMPTY, EMPTY, FIRST_KEY
    depth, value = 0, 0.0
    while True:
        evaluate(histories, path.seats[rules.agent])
        prior = histories.outputs[path.seats[rules.agent], : tree.edges.shape[1]]
        if node == EMPTY:
            expand(tree, parent, key, as_int(world.actions[rules.agent]), world.observations[rules.agent], prior)
            if depth > 0:
                value = leaf_value(world, histories, path.seats, depth, rules, habit)
                break
            node = ROOT  # A new root has no edge to take a value, so this simulation goes on through it.

        refresh_legal(world, rules.agent)
        action = select_action(tree, node, world.legal[rules.agent], rules)
        world.actions[rules.agent] = action
        copy(prior, path.priors[depth])
        play_step(world, histories, path.seats, rules.agent, habit)
        path.nodes[depth], path.actions[depth], path.rewards[depth] = node, action, world.rewards[rules.agent]
        depth += 1
        if world.done[rules.agent] or depth == rules.depth_limit:
            break
        follow_step(world, histories, path.seats, 0)
        parent, key = node, child_key(tree, node, action, world.observations[rules.agent])
        node = find_node(tree, key)
    back_up(tree, path, depth, value, rules.discount)
    return depth


@kernel
def search(world: World, histories: Histories, tree: Tree, roots: Roots, path: Path, rules: Rules, count: int) -> None:
    totals = tree.totals[0]
    for _ in range(count):
        particle = draw_cumulative(world.stream, roots.cumulative_weights)
        own_policy = draw_cumulative(world.stream, roots.cumulative_meta_policy[roots.particles.types[particle]])
        load_state(world, roots.particles.states[particle])
        copy(roots.particles.seats[particle], path.seats)
        path.seats[rules.agent] = roots.own_nodes[own_policy]
        depth = simulate(world, histories, tree, path, rules, habit_of(roots, particle, rules.agent))
        totals.deepest = max(totals.deepest, depth)
        totals.simulations += 1
