"""The return in a loop where a decision must be quick, and the action then takes a while, with and without `ponder`."""

import argparse
import time

import numpy as np
from tasks import print_heading, print_row

import coplayer as cp
from coplayer.evaluation.episode import Referee
from coplayer.support.intervals import half_width


def play(referee: Referee, episode: int, idle: float) -> tuple[float, float]:
    """The return, and the mean seconds from an observation to its action."""
    planner, steps = referee.prepare(), []
    for step in referee.play(episode):
        steps.append(step)
        if idle:
            planner.ponder(step.decision.action)
            time.sleep(idle)
    return sum(step.reward for step in steps), np.mean([step.seconds for step in steps])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--game", default="pursuit-evasion")
    parser.add_argument("--agent", type=int, default=1)
    parser.add_argument("--seconds", type=float, default=0.003)
    parser.add_argument("--idle", type=float, default=0.02)
    parser.add_argument("--episodes", type=int, default=150)
    options = parser.parse_args()
    referee = Referee(cp.make(options.game), None, agent=options.agent, seed=1, settings={"seconds": options.seconds})
    pairs = np.array([[play(referee, n, idle) for idle in (0, options.idle)] for n in range(options.episodes)])
    print_heading(f"{options.game}, agent {options.agent}", "Between decisions", "Return", "Seconds a decision")
    rows = {
        "Nothing": pairs[:, 0],
        f"`ponder` for {options.idle} s": pairs[:, 1],
        "The gain": pairs[:, 1] - pairs[:, 0],
    }
    for name, row in rows.items():
        print_row(name, f"{row[:, 0].mean():.3f} ± {half_width(row[:, 0]):.3f}", f"{row[:, 1].mean():.4f}")


if __name__ == "__main__":
    main()
