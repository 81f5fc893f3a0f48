"""The horizon rule: how many steps a decision's simulations make.

The horizon is the largest d, up to the strategy's and the steps that are left, for which the budget affords n(d)
simulations of d steps. With A actions,

    n(d) = 40 A d^2               under short horizons, where each further step adds noise to a return,
    n(d) = least_simulations      for other rollouts through Python, under a deadline,
    n(d) = 4, if that is fewer    for those of at most `shortest_cut` steps,
    n(d) = 0                      otherwise.

It is at least 2. Only a short horizon under a deadline may be 1, if there is no search policy to fall back on.
"""

import math

from coplayer.contracts.strategy import Strategy
from coplayer.search.rules import Rules
from coplayer.search.runner import Runner
from coplayer.search.scenarios import Roots
from coplayer.support.pacing import Budget

_LEAST_DEPTH = 2  # Many actions pay only a step later.
_VISITS_FOR_ONE_STEP = 40  # For each action. Its mean reward is then known to a sixth of the noise.
_FEWEST_SIMULATIONS = 4  # The last one may pass the deadline by its whole length.
_MOST_TRIALS = 3  # To time a step. The quickest counts, because a first call is often slow.
_RUNS_BETWEEN_TIMINGS = 64  # While the horizon is 1. The pace may have changed by then.
_TRIAL_SHARE = 0.05  # Of a decision's time.


class Horizon:
    """Chooses the horizon once in each real step, so that all values of a tree have the same one."""

    def __init__(self, strategy: Strategy, runner: Runner, *, is_guided: bool) -> None:
        self._is_guided = is_guided
        self._runs_since_timing = 0
        self._strategy = strategy
        self._runner = runner
        self._step_seconds = math.inf
        self._depth = math.inf
        self._is_due = True
        self.is_cut_by_budget = False

    def begin_step(self) -> None:
        """Let the next decision choose anew."""
        self._is_due = True

    def is_closing(self, steps_left: int | None) -> bool:
        """Whether the step limit is so near that simulations go on to it."""
        return steps_left is not None and steps_left <= self._strategy.closing_steps

    def limited(self, rules: Rules, roots: Roots, steps_left: int | None, budget: Budget) -> tuple[Rules, bool]:
        """The rules with this decision's horizon, and whether the tree holds values that were cut at another."""
        if self.is_closing(steps_left):
            rules = rules._replace(lookahead=int(self._strategy.closing_steps))
        if steps_left is not None and steps_left <= rules.horizon:
            rules = rules._replace(horizon=steps_left, is_cut=False)
        is_outdated = False
        if self._is_due:
            earlier = self._depth
            self._depth = self._affordable_depth(rules, roots, budget)
            is_outdated = min(earlier, self._depth) <= min(self._runner.longest_simulation, rules.horizon - 1)
            self._is_due = False
        self.is_cut_by_budget = self._depth < rules.horizon
        if self.is_cut_by_budget:
            rules = rules._replace(horizon=int(self._depth), is_cut=True)
        return rules, is_outdated

    def note_pace(self, seconds: float) -> None:
        """Take in how long the runner's latest run took.

        A first step may be far cheaper than later ones, if it is remembered. So a horizon of 1 says nothing of those.
        """
        if self._depth > 1:
            self._step_seconds = seconds / max(1, self._runner.steps_made)
            self._runs_since_timing = 0
        elif (runs := self._runs_since_timing + 1) < _RUNS_BETWEEN_TIMINGS:
            self._runs_since_timing = runs
        else:
            self._step_seconds = math.inf
            self._runs_since_timing = 0

    def _affordable_depth(self, rules: Rules, roots: Roots, budget: Budget) -> float:
        if rules.is_stratified:
            factor, power = _VISITS_FOR_ONE_STEP * self._runner.tree.action_count, 2
        else:
            rolls_out = not (rules.has_potential or rules.has_critic or rules.has_given_value)
            factor, power = self._strategy.least_simulations * (rolls_out and self._runner.simulator.calls_python), 0
        if factor and budget.is_timed:
            self._time_a_step(rules, roots, budget)
            steps = max(0.0, budget.deadline - budget.clock()) / max(self._step_seconds, 1e-9)
            least = 1 if rules.is_stratified and not self._is_guided else _LEAST_DEPTH
            if not rules.is_stratified:
                least = max(least, min(self._strategy.shortest_cut, math.floor(steps / _FEWEST_SIMULATIONS)))
            return max(least, math.floor((steps / factor) ** (1 / (power + 1))))
        if factor and power:
            return max(_LEAST_DEPTH, math.floor((budget.simulations / factor) ** (1 / power)))
        return math.inf

    def _time_a_step(self, rules: Rules, roots: Roots, budget: Budget) -> None:
        """Find the pace by a few short simulations, if no run has shown it yet."""
        if self._step_seconds < math.inf:
            return
        short, now = rules._replace(horizon=min(_LEAST_DEPTH, rules.horizon)), budget.clock()
        until = now + _TRIAL_SHARE * (budget.deadline - now)
        for _ in range(_MOST_TRIALS):
            self._runner.run(roots, short, Budget(budget.clock, simulations=1))
            started, now = now, budget.clock()
            self._step_seconds = min(self._step_seconds, (now - started) / max(1, self._runner.steps_made))
            if now > until:
                break
        self._runner.drop_tree()
