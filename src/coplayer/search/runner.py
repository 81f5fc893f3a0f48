"""One thread's tree, and running the compiled loop on it within a budget."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from coplayer.contracts.compiled_policy import NO_ACTION
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_calls import checked_failure
from coplayer.contracts.inspection.game_traits import tells_failures
from coplayer.contracts.jit.mark import is_jitted
from coplayer.contracts.settings import Settings, Sizes
from coplayer.contracts.strategy import HEURISTIC, Strategy
from coplayer.model.interface import new_particles
from coplayer.model.simulator import Simulator
from coplayer.native.calls import address_of, call_unlocked, entry_point
from coplayer.native.compiler import Array, prepare
from coplayer.native.table import index_keys
from coplayer.search import open_loop
from coplayer.search import tree as trees
from coplayer.search.failures import failure_probability
from coplayer.search.final_choice import ActionStatistics
from coplayer.search.forecast import futures
from coplayer.search.given_rule import is_python_rule, new_given_rule
from coplayer.search.leaf_values.evaluator import LeafEvaluator
from coplayer.search.leaf_values.rollouts import RolloutValues
from coplayer.search.loop import AWAITING_VALUE, VALUED, close_lanes, new_lanes, open_lanes, run_lanes
from coplayer.search.racing import Race, certain_actions, seen_spans, update_standings
from coplayer.search.rules import Rules
from coplayer.search.scenarios import Roots, new_roots, with_new_scenarios
from coplayer.search.solving import certainty_of
from coplayer.search.tree_records import TreeRecord, TreeRecords
from coplayer.search.widening import new_widening, widening_bytes_per_node
from coplayer.support.pacing import Budget

_FIRST_NODES = 1 << 14  # The tree doubles from there.
_SIMULATIONS_PER_LANE = 4  # With fewer, too many would choose blindly, or not finish.
_FIRST_WAVE_DEPTH = 2  # Of the tree. It grows with the root of the number of waves.
_WORK_IN_A_WAVE = 4096  # Between two looks at the arrays' room.
_TREE_SHARE, _WIDENING_TREE_SHARE = 0.1, 0.3  # Of a thread's memory.
_MOST_WIDENING_BYTES = 2e9  # A system may refuse a huge array, even if it is never touched.


def calls_python(game: Game, selection: Any, leaf_value: Any) -> bool:
    """Whether a search with this selection rule and this leaf value calls Python, even if its model does not."""
    asks_failures = tells_failures(game) and not is_jitted(game)
    return asks_failures or is_python_rule(selection) or callable(leaf_value) or leaf_value == HEURISTIC


class Runner:
    """Runs the compiled loop on one tree. With several threads, nothing in it may call Python."""

    def __init__(
        self,
        simulator: Simulator,
        evaluator: LeafEvaluator,
        strategy: Strategy,
        rules: Rules,
        settings: Settings,
        sizes: Sizes,
        rollouts: RolloutValues | None = None,
    ) -> None:
        self.simulator = simulator
        self.evaluator = evaluator
        game, world = simulator.game, simulator.world
        action_count = 0 if world.is_continuous else int(game.action_counts[world.agent])
        byte_limit = _TREE_SHARE * sizes.bytes
        has_risks = tells_failures(game)
        node_bytes = trees.bytes_per_node(action_count, simulator.codes.width, has_risks=has_risks)
        # In a race or an open loop, each simulation keeps its own particle.
        widens = world.is_continuous or (world.is_weighed and not (rules.races or rules.open_loop))
        if widens:
            byte_limit = min(_WIDENING_TREE_SHARE * sizes.bytes, _MOST_WIDENING_BYTES)
            node_bytes += widening_bytes_per_node(world)
        self._node_limit = max(1, int(byte_limit / node_bytes))
        capacity = min(max(_FIRST_NODES, sizes.expected_nodes), self._node_limit)
        self.tree = trees.new_tree(capacity, action_count, simulator.codes.width, has_risks=has_risks)
        self._failure_callback = self._tell_failure if has_risks else None
        self._records = TreeRecords(_TREE_SHARE * sizes.bytes)
        self._widening = None
        if widens:
            noise, steps = strategy.exploration_mix, rules.horizon * (rules.open_loop and world.is_continuous)
            self._widening = new_widening(game, simulator.model, settings.grid, noise, self._node_limit, steps)

        rule, self._rule_owner = new_given_rule(strategy.selection, action_count)
        self._rollouts = rollouts
        self._value_callback = self._value_leaves if rules.has_given_value or rollouts else None
        value_code = id(self._value_callback) if self._value_callback else 0
        codes = value_code, id(self._failure_callback) if has_risks else 0
        self._lanes = new_lanes(sizes.lanes, rules.horizon, action_count, evaluator.potential, rule, *codes)
        self._solves = strategy.solves and not (widens or has_risks)
        self._calls_python = simulator.calls_python or calls_python(game, strategy.selection, strategy.leaf_value)
        has_python_batches = simulator.calls_python or rules.has_given_value
        self._is_paced = has_python_batches and sizes.lanes > 1 and settings.simulations is None
        self._width = 1 if self._is_paced else sizes.lanes
        self._rules = rules
        self._run_unlocked: Callable[[tuple[Any, ...]], None] | None = None
        self._is_threaded = sizes.threads > 1

    def prepare_upkeep(self) -> None:
        """Compile or load the small kernels around the loop."""
        nodes = np.zeros(1, np.int32)
        self.simulator.cache.prepare(is_threaded=self._is_threaded)
        prepare(trees.keep_subtree, self.tree, self.tree, 0, nodes, nodes)
        prepare(index_keys, self.tree.table, self.tree.keys, 0, 0)
        if self._rules.races:
            prepare(update_standings, self._lanes.race, self.tree)

    def prepare_loop(self) -> None:
        """Compile or load the loop."""
        model = self.simulator.model
        roots = new_roots(new_particles(model, 0), np.ones((1, 1)), np.zeros(1, np.int32), 1, 0)
        arguments = model, self.tree, self._widening, roots, self._lanes, self._rules, 0
        prepare(run_lanes, *arguments)
        prepare(close_lanes, model, self.tree, self._lanes, self._rules)  # It shares the loop's helpers.
        if not self._calls_python:
            address = address_of(run_lanes, *arguments)
            self._run_unlocked = functools.partial(entry_point(call_unlocked, address, arguments), address)

    @property
    def steps_made(self) -> int:
        """The steps of the simulations that ended in the latest run."""
        return int(self._lanes.tally[0]["steps"])

    @property
    def longest_simulation(self) -> int:
        return int(self._lanes.tally[0]["longest"])

    @property
    def race(self) -> Race:
        return self._lanes.race

    def was_legal(self, action: int) -> bool:
        """Whether the root's action was legal for some particle of the latest run."""
        return not self.simulator.world.is_restricted or bool(self._lanes.was_legal[action])

    def record(self) -> TreeRecord:
        """The tree as it is now."""
        world, candidates = self.simulator.world, None
        if self._widening and world.is_continuous:
            candidates = self._widening.candidates[:, : world.action_sizes[world.agent]]
        return self._records.add(TreeRecord(self.tree, candidates, self.simulator.codes.lasting_decoder()))

    def futures(self, roots: Roots, rules: Rules, count: int, first_action: Any) -> list[list[Any]]:
        """Futures under this tree's plan. They begin with `first_action`, if the root has it."""
        actions = [action for action, _ in self.root_statistics()] if trees.node_count(self.tree) else []
        if first_action in actions:
            rules = rules._replace(root_action=actions.index(first_action))
        return futures(self.simulator, self.tree, self._widening, roots, rules, count)

    def _tell_failure(self, lane: int) -> None:
        """Put in the world's result whether the planning agent has failed in the lane's state."""
        simulator, world = self.simulator, self.simulator.world
        state = simulator.decode_state(world.states[lane].tolist())
        world.result[0] = checked_failure(simulator.game, state, world.agent)

    def drop_tree(self) -> None:
        """Empty the tree."""
        if self._widening and trees.node_count(self.tree):
            root = self.tree.nodes[trees.ROOT]
            open_loop.inherit_best(self._widening.plans, self.tree.edges[root["first_edge"] :][: root["edge_count"]])
        self.tree = self._records.writable_twin(self.tree)
        trees.clear(self.tree)
        self._lanes.race.pairs[:] = 0
        if self._widening:
            self._widening.size[0] = 0

    def keep_subtree(self, action: int, observation: Array) -> None:
        """Keep only what follows from this action and observation."""
        if self._widening:
            open_loop.shift(self._widening.plans, is_start=action == NO_ACTION)
        self._lanes.race.pairs[:] = 0
        source, self.tree = self.tree, self._records.writable_twin(self.tree)
        trees.keep_subtree(source, self.tree, action, observation, np.empty(trees.node_count(source), np.int32))

    def run(self, roots: Roots, rules: Rules, budget: Budget) -> tuple[int, int]:
        """Search within the budget. Returns how many simulations it made, and the depth of the deepest."""
        self._records.release_present()
        totals = self.tree.totals[0]
        roots = with_new_scenarios(roots, self.simulator.rng)
        if self._solves:
            rules = rules._replace(certainty=certainty_of(roots.particles))
        self._lanes.rule.stream[0] = roots.seed
        totals["simulations"] = totals["deepest"] = totals["begun"] = totals["potentials"] = 0
        open_lanes(self._lanes, self._width, budget.simulations)
        if self._rollouts:
            self._run_in_waves(self._rollouts, roots, rules, budget)
            totals = self.tree.totals[0]
            return int(totals["simulations"]), int(totals["deepest"])
        started, tally = budget.clock() if self._is_paced else 0.0, self._lanes.tally[0]
        each = _SIMULATIONS_PER_LANE if self._width > 1 else 2  # One lane's pace is the slowest that there can be.
        for size in budget.slices(are_slow=self.simulator.calls_python or rules.has_given_value):
            self._work(roots, rules, size)
            if totals["simulations"] == budget.simulations or (budget.is_timed and self._is_solved):
                break
            if self._is_paced and budget.is_timed and (elapsed := budget.clock() - started) > 0:
                # What a step of Python costs, and what a batch saves, is known only by trying.
                expected = int(totals["simulations"] * max(1, (budget.deadline - started) / elapsed))
                tally["width"] = max(tally["width"], expected // each)
        if self._is_paced and budget.is_timed:
            self._width = max(1, int(totals["simulations"]) // _SIMULATIONS_PER_LANE)
        close_lanes(self.simulator.model, self.tree, self._lanes, rules)
        if totals["simulations"] == 0:
            return self.run(roots, rules._replace(lookahead=1), Budget(budget.clock, simulations=1))
        return int(totals["simulations"]), int(totals["deepest"])

    def root_statistics(self) -> Iterator[tuple[Any, ActionStatistics]]:
        """Each action of the root, with its statistics."""
        root, world = self.tree.nodes[trees.ROOT], self.simulator.world
        places = slice(root["first_edge"], root["first_edge"] + root["edge_count"])
        edges = self.tree.edges[places]
        actions: Any = range(len(edges))
        if self._widening and world.is_continuous:
            actions = map(tuple, self._widening.candidates[places, : world.action_sizes[world.agent]].tolist())
        rewards = edges["total_reward"] / np.maximum(edges["visits"], 1)
        values, deviations = edges["mean_return"], np.full(len(edges), np.nan)
        if (race := self._lanes.race).pairs["count"].any():
            update_standings(race, self.tree)
            is_certain = certain_actions(race, edges)  # Beside such an action, all the noise is the reference's own.
            values = np.where(is_certain | edges["is_solved"], values, race.values)
            deviations = np.where(is_certain, 0.0, race.deviations)
        preferences = edges["prior"] * root["prior_scale"]
        columns = [
            edges["visits"],
            values,
            preferences,
            rewards,
            deviations,
            seen_spans(race, edges),
            edges["is_solved"],
        ]
        if len(risks := self.tree.edge_risks[places]):
            at_once, later = (np.where(edges["visits"], risks[name], 0.0) for name in ("at_once", "later"))
            columns += failure_probability(at_once, later), at_once  # type: ignore[arg-type]
        return zip(actions, map(ActionStatistics, *(column.tolist() for column in columns)), strict=True)

    @property
    def _is_solved(self) -> bool:
        """Whether every legal action of the root is, and this run has chosen among them."""
        totals, count = self.tree.totals[0], self.tree.action_count
        if not (totals["has_solved"] and totals["simulations"]):
            return False
        is_legal = self._lanes.was_legal | (not self.simulator.world.is_restricted)
        return bool(self.tree.edges[:count]["is_solved"][is_legal].all())

    def _run_in_waves(self, rollouts: RolloutValues, roots: Roots, rules: Rules, budget: Budget) -> None:
        """Take a wave of simulations to their leaves, and roll those out in one call, while another wave fits."""
        tally = self._lanes.tally[0]
        to_leaves = rules._replace(has_given_value=True, reads_value_heads=False, lookahead=1, is_cut=True)
        tally["width"], tally["most"] = rollouts.width, 0
        now = budget.clock() if budget.is_timed else 0.0
        while True:
            tally["most"] = min(tally["most"] + rollouts.width, budget.simulations)
            # Lanes that choose alike would push each other ever deeper, and each level costs a round of calls.
            visits = int(self.tree.nodes[trees.ROOT]["visits"]) if trees.node_count(self.tree) else 0
            depth = min(_FIRST_WAVE_DEPTH + math.isqrt(visits // rollouts.width), rules.horizon)
            self._roll_out = functools.partial(rollouts.values, depth=depth, rules=rules, budget=budget, began=now)
            self._rollout_seconds = 0.0
            while self.tree.totals[0]["simulations"] < tally["most"]:
                self._work(roots, to_leaves._replace(horizon=depth), _WORK_IN_A_WAVE)
            before, now = now, budget.clock() if budget.is_timed else 0.0
            needed = now - before - self._rollout_seconds + rollouts.least_seconds(rules, self._rollout_seconds)
            if tally["most"] == budget.simulations or budget.stop.is_set() or now + needed >= budget.deadline:
                return

    def _value_leaves(self) -> None:
        """Give each lane that waits for it the value of its leaf: by the game's own rollouts, or the user's."""
        records, tally = self._lanes.records, self._lanes.tally[0]
        lanes = np.flatnonzero(records["phase"] == AWAITING_VALUE)
        if self._rollouts:
            values, steps, longest, seconds = self._roll_out(lanes, records["steps"][lanes])
            self._rollout_seconds += seconds
            tally["steps"] += steps
            tally["longest"] = max(tally["longest"], longest)
        else:
            values = self.evaluator.given(lanes)
        records["estimate"][lanes] = records["gained"][lanes] + records["weight"][lanes] * values
        records["phase"][lanes] = VALUED

    def _work(self, roots: Roots, rules: Rules, size: int) -> None:
        self.simulator.cache.make_room()
        totals = self.tree.totals[0]
        needed = int(max(totals["nodes"], 0 if self.tree.action_count else totals["edges"])) + int(size) + 1
        if len(self.tree.nodes) < min(needed, self._node_limit):
            self.tree = trees.with_capacity(self.tree, min(2 * needed, self._node_limit))
        arguments = self.simulator.model, self.tree, self._widening, roots, self._lanes, rules, int(size)
        if self._run_unlocked:
            self._run_unlocked(arguments)
        else:
            run_lanes(*arguments)
