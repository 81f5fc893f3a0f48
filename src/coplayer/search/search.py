"""Running the compiled search within a budget, and keeping its tree between steps."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from coplayer.belief.particles import Particles, new_collector
from coplayer.games.simulator import Simulator
from coplayer.native.compiler import Array, prepare
from coplayer.native.table import index_keys
from coplayer.policies.cache import HistoryCache
from coplayer.policies.compiled import NO_ACTION
from coplayer.policies.histories import NONE
from coplayer.search import tree as trees
from coplayer.search.simulation import Path, Roots, Rules, search

Clock = Callable[[], float]

# Between calls, Python reads the clock, grows the arrays and answers Ctrl-C.
_SIMULATIONS_PER_CALL, _SECONDS_PER_CALL = 512, 0.01
_FIRST_NODES = 1 << 14


@dataclass(frozen=True)
class Decision:
    action: int
    values: tuple[float, ...]
    """Each action's mean discounted return. 0 for one that was never tried."""
    visits: tuple[int, ...]
    """How often each action was tried, counting the visits that were kept from earlier steps."""
    simulations: int
    """How many simulations this call made."""
    depth: int
    """How deep in the tree the deepest of them went."""


class Search:
    def __init__(
        self,
        simulator: Simulator,
        cache: HistoryCache,
        rules: Rules,
        action_count: int,
        own_policies: Array,
        meta_policy: Array,
        byte_limit: float,
    ) -> None:
        """`own_policies` are indices in the cache, and `meta_policy` is [own policy, type]."""
        self._simulator, self._cache, self._rules, self._own_policies = simulator, cache, rules, own_policies
        self._cumulative_meta_policy = np.cumsum(meta_policy, axis=0).T.copy()
        self._node_limit = max(1, int(byte_limit / trees.bytes_per_node(action_count)))
        self._tree = trees.new_tree(min(_FIRST_NODES, self._node_limit), action_count)
        self.own_nodes = np.full(len(own_policies), NONE, np.int32)
        depths = rules.depth_limit
        self._path = Path(
            nodes=np.empty(depths, np.intp),
            actions=np.empty(depths, np.intp),
            rewards=np.empty(depths),
            priors=np.empty((depths, action_count), np.float32),
            seats=np.empty(len(simulator.world.actions), np.int32),
        )

    def prepare(self) -> None:
        roots = Roots(new_collector(1, 1, 1).particles, np.ones(1), self._cumulative_meta_policy, self.own_nodes)
        prepare(search, self._simulator.world, self._cache.histories, self._tree, roots, self._path, self._rules, 0)
        prepare(trees.keep_subtree, self._tree, 0, self.own_nodes, self.own_nodes)
        prepare(index_keys, self._tree.table, self._tree.keys, 0, 0)

    def drop_tree(self) -> None:
        trees.clear(self._tree)

    def start(self, observation: Array) -> None:
        self.drop_tree()
        self.own_nodes[:] = NONE
        self._cache.record(self._own_policies, self.own_nodes, NO_ACTION, observation)

    def advance(self, action: int, observation: Array) -> None:
        trees.keep_subtree(self._tree, action, observation, np.empty(trees.node_count(self._tree), np.int32))
        self._cache.record(self._own_policies, self.own_nodes, action, observation)

    def decide(
        self, particles: Particles, steps_left: int | None, budget: Callable[[int], int], allowed: Sequence[int]
    ) -> Decision:
        """`budget` is told how many simulations are done, and answers how many more to run before it is asked again."""
        roots = Roots(particles, np.cumsum(particles.weights), self._cumulative_meta_policy, self.own_nodes)
        rules = self._rules
        if steps_left is not None and steps_left < rules.depth_limit:
            rules = rules._replace(depth_limit=steps_left)
        done = depth = 0
        while (count := budget(done)) > 0:
            self._make_room(count)
            world, histories = self._simulator.world, self._cache.histories
            depth = max(depth, search(world, histories, self._tree, roots, self._path, rules, count))
            done += count

        edges = self._tree.edges[trees.ROOT]
        visits, values = edges["visits"].tolist(), edges["mean_return"].tolist()
        tried = [action for action in allowed if visits[action]] or allowed
        action = max(
            tried, key=lambda action: values[action] if rules.decides_by_value else (visits[action], values[action])
        )
        return Decision(action, tuple(values), tuple(visits), done, depth)

    def _make_room(self, simulations: int) -> None:
        self._cache.make_room()
        needed = trees.node_count(self._tree) + simulations + 1
        if len(self._tree.nodes) < min(needed, self._node_limit):
            self._tree = trees.with_capacity(self._tree, min(2 * needed, self._node_limit))


def simulation_budget(simulations: int) -> Callable[[int], int]:
    return lambda done: min(simulations - done, _SIMULATIONS_PER_CALL)


def time_budget(seconds: float, clock: Clock) -> Callable[[int], int]:
    """At least one simulation. Each batch aims at half of the time that is left, so the last ones are short."""
    started = clock()

    def batch_size(done: int) -> int:
        if done == 0:
            return 1
        elapsed = clock() - started
        if elapsed >= seconds:
            return 0
        affordable = min((seconds - elapsed) / 2, _SECONDS_PER_CALL) * done / elapsed if elapsed > 0 else done
        return max(1, int(min(affordable, 8 * done)))

    return batch_size
