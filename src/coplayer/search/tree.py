"""The search tree: a node for each history of the planning agent, and an edge for each action."""

from typing import NamedTuple

import numpy as np

from coplayer.native.compiler import Array, helper, kernel
from coplayer.native.table import EMPTY, grown, index_keys, locate, new_table, with_value, with_values

ROOT = 0
# A node's expansion is its first visit. Only lanes use `arrivals` (how many priors are in the mean), `total` (its value
# times its finished visits) and `pending` (simulations that have taken the edge and are still running).
# `action` and `observation` (its first field) lead to the node, and only the viewer reads them.
NODE = np.dtype(
    [
        ("parent", np.int64),
        ("visits", np.int64),
        ("arrivals", np.int64),
        ("total", np.float64),
        ("action", np.int32),
        ("observation", np.int32),
    ]
)
EDGE = np.dtype([("visits", np.int64), ("pending", np.int64), ("mean_return", np.float64), ("prior", np.float64)])
TOTALS = np.dtype(
    [
        ("nodes", np.int64),
        ("lowest", np.float64),  # The bounds of every mean return seen in this episode, by which they are normalised.
        ("highest", np.float64),
        ("simulations", np.int64),  # Finished in this decision.
        ("deepest", np.int64),  # Among those.
    ]
)


class Tree(NamedTuple):
    nodes: Array  # [node] of NODE. A parent comes before its children.
    edges: Array  # [node, action] of EDGE
    keys: Array  # [node]: a hash of the whole history.
    table: Array
    totals: Array  # One TOTALS.


def new_tree(capacity: int, action_count: int) -> Tree:
    nodes, edges = np.empty(capacity, NODE), np.empty((capacity, action_count), EDGE)
    return Tree(nodes, edges, np.zeros(capacity, np.uint64), new_table(capacity), np.zeros(1, TOTALS))


def bytes_per_node(action_count: int) -> int:
    return NODE.itemsize + action_count * EDGE.itemsize + 24


def node_count(tree: Tree) -> int:
    return int(tree.totals["nodes"][0])


def clear(tree: Tree) -> None:
    tree.totals[0] = 0, np.inf, -np.inf, 0, 0
    tree.table[:] = EMPTY


def with_capacity(tree: Tree, capacity: int) -> Tree:
    count = node_count(tree)
    nodes, edges, keys = (grown(array, capacity, count) for array in (tree.nodes, tree.edges, tree.keys))
    larger = Tree(nodes, edges, keys, new_table(capacity), tree.totals)
    index_keys(larger.table, keys, 0, count)
    return larger


@helper
def child_key(tree: Tree, node: int, action: int, observation: Array) -> np.uint64:
    return with_values(with_value(tree.keys[node], action), observation)


@helper
def find_node(tree: Tree, key: np.uint64) -> int:
    """The node with this key, or EMPTY."""
    return int(tree.table[locate(tree.table, tree.keys, key)])


@helper
def add_node(tree: Tree, parent: int, key: np.uint64, action: int, observation: Array) -> int:
    """A node with blank edges, or EMPTY if the tree is at its memory limit."""
    index = int(tree.totals[0].nodes)
    if index == len(tree.nodes):
        return EMPTY
    tree.totals[0].nodes += 1
    node = tree.nodes[index]
    node.parent, node.action, node.observation = parent, action, observation[0]
    node.visits, node.arrivals, node.total, tree.keys[index] = 1, 0, 0.0, key
    tree.table[locate(tree.table, tree.keys, key)] = index
    for choice in range(tree.edges.shape[1]):
        edge = tree.edges[index, choice]
        edge.visits, edge.pending, edge.mean_return, edge.prior = 0, 0, 0.0, 0.0
    return index


@kernel
def keep_subtree(tree: Tree, action: int, observation: Array, new_indices: Array) -> None:
    """Make the root's child the root, and drop all that is not below it. `new_indices` is working space."""
    count = tree.totals[0].nodes
    root = find_node(tree, child_key(tree, ROOT, action, observation)) if count else EMPTY
    new_indices[:] = EMPTY
    kept = 0
    for node in range(count if root == EMPTY else root, count):
        parent = EMPTY if node == root else new_indices[tree.nodes[node].parent]
        if node == root or parent != EMPTY:
            tree.nodes[kept], tree.keys[kept] = tree.nodes[node], tree.keys[node]
            tree.nodes[kept].parent = parent
            for edge in range(tree.edges.shape[1]):
                tree.edges[kept, edge] = tree.edges[node, edge]
            new_indices[node] = kept
            kept += 1
    tree.totals[0].nodes = kept
    index_keys(tree.table, tree.keys, 0, kept)
