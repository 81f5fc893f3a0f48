"""Returns, deadlines and beliefs on the paper's tasks. Give each worker a core of its own."""

import numpy as np
from runs import Episode, Run, episodes, interval
from tasks import ALL_TASKS, episode_parser, print_heading, print_row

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
    options = arguments.parse_args()
    count = options.episodes or (3 if options.quick else 400)
    beliefs = [f"True type at step {step} (paper)" for step in BELIEF_STEPS]
    columns = "Task", "Return", "Paper", "99th percentile, s", "Surprises in 1,000 steps", *beliefs
    print_heading(f"The default method at 0.1 s a step, over {count} episodes", *columns)
    for task in options.tasks or ALL_TASKS:
        run = Run(task, options.seed, {"seconds": 0.1}, {})
        print_task(task, episodes(run, count, options.populations, options.workers))


if __name__ == "__main__":
    main()
