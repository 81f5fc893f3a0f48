"""The search tree: a node for each history of the planning agent, and an edge for each action."""

from typing import Any, NamedTuple

import numpy as np

from coplayer.native.compiler import Array, as_int, helper, keep_scalar, kernel
from coplayer.native.references import by_reference
from coplayer.native.table import EMPTY, copy, grown, index_keys, locate, new_table, with_value, with_values
from coplayer.search.noise import SCALES

ROOT = 0
_EDGES_PER_NODE = 4  # With continuous actions, counting the places that a node leaves when it outgrows them.
_INDEX_BYTES = 24  # For each node: its key, and its share of the hash table.
NODE = np.dtype(
    [
        ("visits", np.int64),  # Its expansion is its first.
        ("arrivals", np.int64),  # How many policies' probabilities are in the mean that is its prior.
        ("prior_scale", np.float64),  # 1 over its highest prior.
        # For the backups that pass up a node's value:
        ("returns", np.int64),  # Its finished visits.
        ("estimate", np.float64),  # The return from it when it was a leaf. NaN until then.
        ("value", np.float64),
        ("first_edge", np.int32),
        ("edge_count", np.int32),
        ("parent", np.int32),
        ("action", np.int32),  # The parent's, which leads here.
    ],
    align=True,
)
EDGE = np.dtype(
    [
        ("visits", np.int64),
        ("mean_return", np.float64),
        ("total_reward", np.float64),  # Of its own step, over all its visits.
        ("prior", np.float64),
        ("pending", np.int16),  # Simulations that have taken it and are still running.
        ("branches", np.int16),  # Its children, if observations are weighed. They grow as a low power of its visits.
        ("is_solved", np.bool_),  # Whether its mean return is exact.
        ("is_too_risky", np.bool_),  # Whether it is clearly likelier to fail than the bound on the risk allows.
        ("is_excluded", np.bool_),  # From its node's plan and value. That spares the safest of those too risky.
    ],
    align=True,
)
# The chances of failing in an edge's own step, and after it. A node has only the second, for its plan.
RISK = np.dtype([("trials", np.int64), ("survivals", np.int64), ("at_once", np.float64), ("later", np.float64)])
TOTALS = np.dtype(
    [
        ("nodes", np.int64),
        ("edges", np.int64),
        ("lowest", np.float64),  # The bounds of every mean return seen in this episode, by which they are normalised.
        ("highest", np.float64),
        ("simulations", np.int64),  # Finished in this decision.
        ("deepest", np.int64),  # Among those.
        ("begun", np.int64),  # In this decision, and the sum of their first potentials.
        ("potentials", np.float64),
        *SCALES,
        ("has_solved", np.int64),  # Whether any edge has been.
    ]
)


@by_reference
class Tree(NamedTuple):
    nodes: Array  # [node] of NODE. A parent comes before its children.
    edges: Array  # [edge] of EDGE. Those of one node lie together.
    observations: Array  # [node, word]: the code of the one that leads to it.
    node_risks: Array  # [node] of RISK. Both are empty unless the game can tell a failure.
    edge_risks: Array  # [edge] of RISK
    keys: Array  # [node]: a hash of the whole history.
    table: Array
    totals: Array  # One TOTALS.
    action_count: int  # 0 if actions are continuous. A node then gains its edges one by one.


def edges_per_node(action_count: int) -> int:
    return action_count or _EDGES_PER_NODE


def new_tree(capacity: int, action_count: int, observation_words: int, *, has_risks: bool = False) -> Tree:
    return Tree(
        nodes=np.empty(capacity, NODE),
        edges=np.empty(capacity * edges_per_node(action_count), EDGE),
        observations=np.empty((capacity, observation_words), np.int32),
        node_risks=np.empty(capacity * has_risks, RISK),
        edge_risks=np.empty(capacity * edges_per_node(action_count) * has_risks, RISK),
        keys=np.zeros(capacity, np.uint64),
        table=new_table(capacity),
        totals=np.zeros(1, TOTALS),
        action_count=action_count,
    )


def bytes_per_node(action_count: int, observation_words: int, *, has_risks: bool = False) -> int:
    edges, risk = edges_per_node(action_count), has_risks * RISK.itemsize
    return NODE.itemsize + risk + edges * (EDGE.itemsize + risk) + 4 * observation_words + _INDEX_BYTES


def node_count(tree: Tree) -> int:
    return int(tree.totals["nodes"][0])


def clear(tree: Tree) -> None:
    tree.totals[:] = 0
    tree.totals["lowest"], tree.totals["highest"] = np.inf, -np.inf
    tree.table[:] = EMPTY


def with_capacity(tree: Tree, capacity: int) -> Tree:
    count = node_count(tree)
    nodes, keys = grown(tree.nodes, capacity, count), grown(tree.keys, capacity, count)
    edges = grown(tree.edges, capacity * edges_per_node(tree.action_count), tree.totals[0]["edges"])
    observations = grown(tree.observations, capacity, count)
    larger = tree._replace(nodes=nodes, edges=edges, observations=observations, keys=keys, table=new_table(capacity))
    if len(tree.node_risks):
        edge_risks = grown(tree.edge_risks, len(edges), tree.totals[0]["edges"])
        larger = larger._replace(node_risks=grown(tree.node_risks, capacity, count), edge_risks=edge_risks)
    index_keys(larger.table, keys, 0, count)
    return larger


@helper
def edge_of(tree: Tree, node: int, action: int) -> Any:
    return tree.edges[tree.nodes[node].first_edge + action]


@helper
def child_key(tree: Tree, node: int, action: int, observation: Array) -> np.uint64:
    return with_values(with_value(tree.keys[node], action), observation)


@helper
def find_node(tree: Tree, key: np.uint64) -> int:
    """The node with this key, or EMPTY."""
    return as_int(tree.table[locate(tree.table, tree.keys, key)])


@helper
def blank_edge(tree: Tree, index: int) -> None:
    edge = tree.edges[index]
    edge.visits = edge.pending = edge.branches = 0
    edge.mean_return = edge.total_reward = edge.prior = 0.0
    edge.is_solved = edge.is_too_risky = edge.is_excluded = False


@helper
def add_node(tree: Tree, parent: int, key: np.uint64, action: int, observation: Array) -> int:
    """A node with blank edges, or EMPTY if the tree is at its memory limit."""
    totals = tree.totals[0]
    index = as_int(totals.nodes)
    if index == len(tree.nodes):
        return as_int(EMPTY)
    node = tree.nodes[index]
    node.parent = parent
    node.action = action
    node.first_edge = totals.edges
    node.edge_count = tree.action_count
    for word in range(len(observation)):
        keep_scalar()
        tree.observations[index, word] = observation[word]
    node.visits = 1
    node.arrivals = node.returns = 0
    node.prior_scale = node.value = 0.0
    node.estimate = np.nan
    for edge in range(totals.edges, totals.edges + tree.action_count):
        blank_edge(tree, edge)
    totals.nodes += 1
    totals.edges += tree.action_count
    tree.keys[index] = key
    tree.table[locate(tree.table, tree.keys, key)] = index
    return index


@kernel
def keep_subtree(tree: Tree, target: Tree, action: int, observation: Array, new_indices: Array) -> None:
    """Make the root's child the root of `target`, and drop all that is not below it.

    `target` is the tree itself, or shares its keys, table, risks and totals. `new_indices` is working space.
    """
    count = tree.totals[0].nodes
    root = find_node(tree, child_key(tree, ROOT, action, observation)) if count else EMPTY
    new_indices[:] = EMPTY
    kept = 0
    for node in range(count if root == EMPTY else root, count):
        parent = EMPTY if node == root else new_indices[tree.nodes[node].parent]
        if node == root or parent != EMPTY:
            for edge in range(tree.action_count):
                target.edges[kept * tree.action_count + edge] = tree.edges[node * tree.action_count + edge]
            if len(tree.node_risks):
                tree.node_risks[kept] = tree.node_risks[node]
                risks = tree.edge_risks[node * tree.action_count :][: tree.action_count]
                copy(risks, tree.edge_risks[kept * tree.action_count :])
            copy(tree.observations[node], target.observations[kept])
            tree.keys[kept] = tree.keys[node]
            target.nodes[kept] = tree.nodes[node]
            target.nodes[kept].parent = parent
            target.nodes[kept].first_edge = kept * tree.action_count
            new_indices[node] = kept
            kept += 1
    tree.totals[0].nodes = kept
    tree.totals[0].edges = kept * tree.action_count
    index_keys(tree.table, tree.keys, 0, kept)
