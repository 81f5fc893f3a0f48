"""The gauntlet's small games with very few simulations, where the planner's own policy is the optimal one.

No policy is harder to keep up with. Regret is as in `gauntlet`. It exits with 1 if it is above 2% in some game, beyond
the interval.
"""

import argparse
import sys

import numpy as np

from benchmarks.harness.printing import interval, print_heading, print_row
from benchmarks.harness.selecting import matching
from benchmarks.problems.gauntlet_games import TRIALS
from benchmarks.problems.oracle import Optimal, Oracle
from benchmarks.returns.gauntlet import MOST_REGRET, regrets
from coplayer.support.intervals import half_width


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--games", nargs="+", help="only those whose names contain one of these")
    arguments.add_argument("--budgets", nargs="+", type=int, default=[1, 3, 10])
    arguments.add_argument("--episodes", type=int, default=20)
    arguments.add_argument("--preparation", type=float, help="in seconds: 0 tests the search alone")
    arguments.add_argument("--seed", type=int, default=1)
    options = arguments.parse_args()
    names = matching(TRIALS, options.games)
    cases = [(robust, budget) for robust in (False, True) for budget in options.budgets]
    rows = {}
    for name in names:
        trial = TRIALS[name]()
        if trial.guide is None:  # The others differ from one of these only by their policy.
            oracle = Oracle(trial.game, trial.rules, trial.types)
            trial = trial._replace(guide=Optimal(oracle, trial.game.action_counts[0]))
            play, prepared = (trial, oracle, options.episodes, options.seed), {"preparation": options.preparation}
            rows[name] = [regrets(*play, robust=robust, simulations=budget, **prepared) for robust, budget in cases]
    title = f"Regret in % of the gap, over {options.episodes} episodes of {len(rows)} games, by simulations"
    print_heading(title, "", *(f"{budget}{', `robust`' * robust}" for robust, budget in cases))
    regret = 100 * np.array(list(rows.values()))
    print_row("Mean", *(interval(cell, 2) for cell in regret.mean(axis=0)))
    print_row("The worst game", *(f"{worst:.1f}" for worst in regret.mean(axis=2).max(axis=0)))
    failed = [name for name, row in rows.items() if any(each.mean() - half_width(each) > MOST_REGRET for each in row)]
    sys.exit(f"The planner is below its own policy in: {'; '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
