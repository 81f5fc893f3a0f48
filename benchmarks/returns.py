"""Returns, deadlines and beliefs on the paper's tasks. Give each worker a core of its own."""

import numpy as np
from runs import Episode, Run, episodes, interval
from tasks import ALL_TASKS, episode_parser, print_heading, print_row

from coplayer.settings import PLANNING_METHODS

BELIEF_STEPS = (10, 20)


def print_task(name: str, played: list[Episode]) -> None:
    task, seconds = ALL_TASKS[name], np.concatenate([episode["seconds"] for episode in played])
    surprises = 1000 * sum(episode["surprises"] for episode in played) / len(seconds)
    beliefs = [
        interval([episode["beliefs"][step] for episode in played if step < len(episode["beliefs"])], 2)
        + (f" ({task.published_beliefs[index]:.2f})" if task.published_beliefs else "")
        for index, step in enumerate(BELIEF_STEPS)
    ]
    mean_return, slowest = interval([episode["return"] for episode in played]), np.percentile(seconds, 99)
    print_row(name, mean_return, task.published, f"{slowest:.3f}", f"{surprises:.1f}", *beliefs)


def main() -> None:
    arguments = episode_parser(__doc__)
    arguments.add_argument("--episodes", type=int, help="400, or 3 if quick")
    arguments.add_argument("--method", choices=PLANNING_METHODS)
    budget = arguments.add_mutually_exclusive_group()
    budget.add_argument("--seconds", type=float, default=0.1)
    budget.add_argument("--simulations", type=int)
    options = arguments.parse_args()
    unit = "simulations" if options.simulations else "seconds"
    settings = {unit: getattr(options, unit)} | ({"method": options.method} if options.method else {})
    count = options.episodes or (3 if options.quick else 400)
    beliefs = [f"True type at step {step} (paper)" for step in BELIEF_STEPS]
    columns = "Task", "Return", "Paper", "99th percentile, s", "Surprises in 1,000 steps", *beliefs
    title = f"The {options.method or 'default'} method with {settings[unit]} {unit} a step, over {count} episodes"
    print_heading(title, *columns)
    for task in options.tasks or ALL_TASKS:
        run = Run(task, options.seed, settings, {})
        print_task(task, episodes(run, count, options.populations, options.workers))


if __name__ == "__main__":
    main()
