"""One thread's tree, and running the compiled search on it within a budget."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from coplayer.belief.particles import new_collector
from coplayer.games.simulator import Simulator
from coplayer.native.calls import address_of, call_unlocked
from coplayer.native.compiler import Array, prepare
from coplayer.native.table import index_keys
from coplayer.policies.cache import HistoryCache
from coplayer.search import tree as trees
from coplayer.search.lanes import close_lanes, new_lanes, open_lanes, run_lanes
from coplayer.search.simulation import Roots, Rules, new_path, search
from coplayer.support.pacing import Budget

_FIRST_NODES = 1 << 14


class Searcher:
    def __init__(
        self,
        simulator: Simulator,
        cache: HistoryCache,
        rules: Rules,
        action_count: int,
        byte_limit: float,
        *,
        lanes: int,
        expected_nodes: int,
        is_threaded: bool,
    ) -> None:
        """With no `lanes`, it is the paper's search. If it `is_threaded`, it must never call Python."""
        self.simulator, self.cache, self._has_lanes = simulator, cache, lanes > 0
        self._node_limit = max(1, int(byte_limit / trees.bytes_per_node(action_count)))
        self.tree = trees.new_tree(min(max(_FIRST_NODES, expected_nodes), self._node_limit), action_count)
        world, nodes = simulator.world, np.zeros(1, np.int32)
        self._kernel: Callable[..., None] = run_lanes if lanes else search
        self._space: Any
        if lanes:
            self._space = new_lanes(lanes, world, rules.depth_limit, len(cache.histories.policies), action_count)
            prepare(open_lanes, world, self._space, 0)
            prepare(close_lanes, self.tree, self._space, rules)
        else:
            self._space = new_path(rules.depth_limit, action_count, len(world.actions))

        roots = Roots(new_collector(1, 1, 1).particles, np.ones(1), np.ones((1, 1)), nodes, np.ones((1, 1)))
        arguments = world, cache.histories, self.tree, roots, self._space, rules, 0
        prepare(self._kernel, *arguments)
        prepare(trees.keep_subtree, self.tree, 0, nodes, nodes)
        prepare(index_keys, self.tree.table, self.tree.keys, 0, 0)
        self._address = address_of(self._kernel, *arguments) if is_threaded else None
        if is_threaded:
            prepare(call_unlocked, self._address, arguments)

    def advance(self, action: int, observation: Array) -> None:
        trees.keep_subtree(self.tree, action, observation, np.empty(trees.node_count(self.tree), np.int32))

    def run(self, roots: Roots, rules: Rules, budget: Budget, stop: threading.Event) -> tuple[int, int]:
        """Returns how many simulations it made, and the depth of the deepest."""
        totals = self.tree.totals[0]
        totals["simulations"] = totals["deepest"] = 0
        if self._has_lanes:
            open_lanes(self.simulator.world, self._space, budget.simulations)
        for size in budget.slices(stop):
            self._work(roots, rules, size if self._has_lanes else min(size, budget.simulations - totals["simulations"]))
            if totals["simulations"] == budget.simulations:
                break
        if self._has_lanes:
            close_lanes(self.tree, self._space, rules)
        if totals["simulations"] == 0 and not stop.is_set():
            return self.run(roots, rules._replace(lookahead=1), Budget(budget.clock, simulations=1), stop)
        return int(totals["simulations"]), int(totals["deepest"])

    def _work(self, roots: Roots, rules: Rules, size: int) -> None:
        self.cache.make_room()
        needed = trees.node_count(self.tree) + int(size) + 1
        if len(self.tree.nodes) < min(needed, self._node_limit):
            self.tree = trees.with_capacity(self.tree, min(2 * needed, self._node_limit))
        arguments = self.simulator.world, self.cache.histories, self.tree, roots, self._space, rules, int(size)
        if self._address is None:
            self._kernel(*arguments)
        else:
            call_unlocked(self._address, arguments)
