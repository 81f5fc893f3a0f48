"""One decision: what its simulations start from, the threads that make them, and the action that they choose."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from coplayer.belief.particles import Particles
from coplayer.native.compiler import Array
from coplayer.policies.compiled import NO_ACTION
from coplayer.policies.histories import NONE
from coplayer.search import tree as trees
from coplayer.search.decision import Decision, best_of
from coplayer.search.searcher import Searcher
from coplayer.search.simulation import Roots, Rules
from coplayer.support.pacing import Budget


class Search:
    """Each thread grows a tree of its own, and their roots are pooled. The first one's cache is the belief's too."""

    def __init__(
        self,
        searchers: Sequence[Searcher],
        rules: Rules,
        meta_policy: Array,
        habits: Array,
        guides: int,
        caution: float | None,
    ) -> None:
        """`meta_policy` is [own policy, type], and the own policies come first in the cache.

        At most `guides` of them serve one decision. Without `caution`, the most visited action is taken.
        """
        self._searchers, self._rules = searchers, rules
        self.simulator, self.cache = searchers[0].simulator, searchers[0].cache
        self._meta_policy, self._habits, self._guides, self._caution = meta_policy, habits, guides, caution
        self._own_policies = np.arange(len(meta_policy), dtype=np.int32)
        self.own_nodes = np.full(len(meta_policy), NONE, np.int32)

    @property
    def tree(self) -> trees.Tree:
        """The first thread's."""
        return self._searchers[0].tree

    def drop_tree(self) -> None:
        for searcher in self._searchers:
            trees.clear(searcher.tree)

    def start(self, observation: Array, rng: np.random.Generator) -> None:
        self.drop_tree()
        for searcher in self._searchers[1:]:
            searcher.simulator.restart(rng)
            searcher.cache.clear()
        self.own_nodes[:] = NONE
        self.cache.record(self._own_policies, self.own_nodes, NO_ACTION, observation)

    def advance(self, action: int, observation: Array) -> None:
        for searcher in self._searchers:
            searcher.advance(action, observation)
        self.cache.record(self._own_policies, self.own_nodes, action, observation)

    def decide(self, particles: Particles, steps_left: int | None, budget: Budget, allowed: Sequence[int]) -> Decision:
        meta_policy = self._meta_policy
        if self._guides < len(meta_policy):
            belief = np.bincount(particles.types, particles.weights, meta_policy.shape[1])
            meta_policy = focused(meta_policy, belief, self._guides)
        roots = Roots(
            particles,
            np.cumsum(particles.weights),
            np.cumsum(meta_policy, axis=0).T.copy(),
            self.own_nodes,
            self._habits,
        )
        rules = self._rules
        if steps_left is not None and steps_left < rules.depth_limit:
            rules = rules._replace(depth_limit=steps_left)
        counts, depths = zip(*self._run(roots, rules, budget), strict=True)
        visits, values, span = self._pooled_roots()
        action = best_of(allowed, visits, values, self._caution, span)
        return Decision(action, tuple(values), tuple(visits), sum(counts), max(depths))

    def _run(self, roots: Roots, rules: Rules, budget: Budget) -> list[tuple[int, int]]:
        (first, *helpers), stop = self._searchers[: budget.simulations], threading.Event()
        if not helpers:
            return [first.run(roots, rules, budget, stop)]
        share, extra = divmod(budget.simulations, 1 + len(helpers))
        adopted = threading.Barrier(1 + len(helpers))

        def assist(helper: Searcher) -> tuple[int, int]:
            try:
                seats, own_nodes = helper.cache.adopt(first.cache, [roots.particles.seats, roots.own_nodes])
            finally:
                adopted.wait()  # Until then, the first cache must stay as it is.
            helper.cache.keep_only([seats, own_nodes], [], first.cache.present_step)
            own_roots = roots._replace(particles=roots.particles._replace(seats=seats), own_nodes=own_nodes)
            return helper.run(own_roots, rules, budget._replace(simulations=share), stop)

        with ThreadPoolExecutor(len(helpers)) as pool:
            try:
                futures = [pool.submit(assist, helper) for helper in helpers]
                adopted.wait()
                own_result = first.run(roots, rules, budget._replace(simulations=share + extra), stop)
                return [own_result, *(future.result() for future in futures)]
            except BaseException:  # Such as Ctrl-C, which must not wait for the helpers' budgets.
                stop.set()
                adopted.abort()
                raise

    def _pooled_roots(self) -> tuple[list[int], list[float], float]:
        """Each action's visits and value, and the span of all values in the trees."""
        grown = [searcher.tree for searcher in self._searchers if trees.node_count(searcher.tree)]
        edges = np.stack([tree.edges[trees.ROOT] for tree in grown])
        visits = edges["visits"].sum(axis=0)
        values = (edges["visits"] / np.maximum(visits, 1) * edges["mean_return"]).sum(axis=0)
        span = max(float(tree.totals[0]["highest"] - tree.totals[0]["lowest"]) for tree in grown)
        return visits.tolist(), values.tolist(), span


def focused(meta_policy: Array, belief: Array, count: int) -> Array:
    """The meta-policy among the `count` own policies that together best suit the types that are believed in.

    Every network in use has to be stepped along every path of the tree, and makes the batches smaller.
    """
    suitability = meta_policy / meta_policy.max(axis=0) + np.finfo(float).tiny
    covered, is_kept = np.zeros(len(belief)), np.zeros(len(meta_policy), bool)
    for _ in range(count):
        # Among those that cover nothing more, the second term prefers the best all-rounder.
        merits = (np.maximum(suitability, covered) + 1e-6 * suitability) @ belief
        best = np.where(is_kept, -1, merits).argmax()
        is_kept[best], covered = True, np.maximum(covered, suitability[best])
    weights = suitability * is_kept[:, None]
    return np.asarray(weights / weights.sum(axis=0))
