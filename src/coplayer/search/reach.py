"""How far rollouts may go on a slow simulator. A few long ones tell less than a dozen short ones, and end late."""

import math

from coplayer.search.rules import Rules
from coplayer.search.runner import Runner
from coplayer.search.scenarios import Roots
from coplayer.support.pacing import Budget

_LEAST_SIMULATIONS = 12
_LEAST_DEPTH = 2  # Many actions pay only a step later.
_TRIAL_SHARE, _MOST_TRIALS = 0.05, 3


class Reach:
    """It holds for one step, so that all of a tree's values have the same horizon."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner
        self._step_seconds = math.inf
        self._depth = math.inf
        self._is_due = True

    def begin_step(self) -> None:
        self._is_due = True

    def run(self, roots: Roots, rules: Rules, budget: Budget) -> tuple[int, int]:
        """As `Runner.run`."""
        if self._is_due:
            self._choose_depth(roots, rules, budget)
        if self._depth < rules.depth_limit:
            rules = rules._replace(depth_limit=int(self._depth), is_cut=True)
        started, counts = budget.clock(), self._runner.run(roots, rules, budget)
        self._step_seconds = (budget.clock() - started) / max(1, self._runner.steps_made)
        return counts

    def _choose_depth(self, roots: Roots, rules: Rules, budget: Budget) -> None:
        if self._step_seconds == math.inf:
            self._time_a_step(roots, rules, budget)
        affordable = (budget.deadline - budget.clock()) / max(self._step_seconds, 1e-9) // _LEAST_SIMULATIONS
        earlier, self._depth = self._depth, max(_LEAST_DEPTH, affordable)
        if min(earlier, self._depth) <= min(self._runner.longest_simulation, rules.depth_limit - 1):
            self._runner.drop_tree()
        self._is_due = False

    def _time_a_step(self, roots: Roots, rules: Rules, budget: Budget) -> None:
        """The quickest of a few trials counts, because a first call is often slow."""
        short, now = rules._replace(depth_limit=min(_LEAST_DEPTH, rules.depth_limit)), budget.clock()
        until = now + _TRIAL_SHARE * (budget.deadline - now)
        for _ in range(_MOST_TRIALS):
            self._runner.run(roots, short, Budget(budget.clock, simulations=1))
            started, now = now, budget.clock()
            self._step_seconds = min(self._step_seconds, (now - started) / max(1, self._runner.steps_made))
            if now > until:
                break
        self._runner.drop_tree()
