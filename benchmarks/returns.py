"""Returns, deadlines and beliefs on the paper's tasks, as Markdown tables. Give each worker a core of its own."""

import numpy as np
from runs import Episode, Run, episodes
from tasks import MANY_TYPES, TASKS, parser, print_heading, print_row

from coplayer.population.matches import half_width

BELIEF_STEPS = (10, 20)
# For each table, its rows' settings and changes to the default method.
COMPARISONS = {
    "budgets": {f"{seconds} s": ({"seconds": seconds}, {}) for seconds in (0.01, 0.1, 1.0)},
    "methods": {
        "default": ({}, {}),
        "default, two threads": ({"threads": 2}, {}),
        "default, types modelled as sampling": ({"model_others": "sampling"}, {}),
        "potmmcp": ({"method": "potmmcp"}, {}),
        "potmmcp, types modelled as sampling": ({"method": "potmmcp", "model_others": "sampling"}, {}),
    },
    "ablations": {
        "default": ({}, {}),
        "one lane": ({}, {"most_lanes": 1}),
        "no rollouts": ({"lookahead": 1}, {}),
        "rollouts in every game": ({"lookahead": 40}, {}),
        "mean backups": ({}, {"sharpness": 1}),
        "no shared scenarios": ({}, {"shares_scenarios": False}),
        "no exploration boost": ({}, {"most_boost": 1.0}),
        "every own network": ({}, {"guides": 10**6}),
        "most visited action": ({}, {"caution": None}),
        "temperature 0.25": ({"temperature": 0.25}, {}),
    },
}


def interval(samples: list[float], digits: int = 3) -> str:
    return f"{np.mean(samples):.{digits}f} ± {half_width(np.array(samples)):.{digits}f}" if samples else "none"


def mean_return(played: list[Episode]) -> str:
    return interval([episode["return"] for episode in played])


def print_task(name: str, played: list[Episode]) -> None:
    task, seconds = (TASKS | MANY_TYPES)[name], np.concatenate([episode["seconds"] for episode in played])
    surprises = 1000 * sum(episode["surprises"] for episode in played) / len(seconds)
    beliefs = [
        interval([episode["beliefs"][step] for episode in played if step < len(episode["beliefs"])], 2)
        + (f" ({task.published_beliefs[index]:.2f})" if task.published_beliefs else "")
        for index, step in enumerate(BELIEF_STEPS)
    ]
    slowest = f"{np.percentile(seconds, 99):.3f}"
    print_row(name, len(played), mean_return(played), task.published, slowest, f"{surprises:.1f}", *beliefs)


def main() -> None:
    arguments, tables = parser(__doc__), ["tasks", *COMPARISONS]
    arguments.add_argument("--tables", nargs="+", default=tables, choices=tables)
    arguments.add_argument("--tasks", nargs="+", choices=[*TASKS, *MANY_TYPES])
    arguments.add_argument("--rows", nargs="+", help="only these rows of the comparisons")
    arguments.add_argument("--episodes", type=int, help="400, or 3 if quick; a tenth of that at 1 s a step")
    arguments.add_argument("--seconds", type=float, help="a step: 0.1, or 0.02 if quick")
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--workers", type=int, default=1)
    options = arguments.parse_args()
    count, seconds = (
        options.episodes or (3 if options.quick else 400),
        options.seconds or (0.02 if options.quick else 0.1),
    )

    def play(task: str, settings: dict, recipe: dict) -> list[Episode]:
        run = Run(task, options.seed, {"seconds": seconds} | settings, recipe)
        wanted = max(1, count // 10) if run.settings["seconds"] > max(seconds, 0.1) else count
        return episodes(run, wanted, options.populations, max(1, options.workers // settings.get("threads", 1)))

    for table in options.tables:
        if table == "tasks":
            beliefs = [f"True type at step {step} (paper)" for step in BELIEF_STEPS]
            columns = "Task", "Episodes", "Return", "Paper", "99th percentile, s", "Surprises in 1,000 steps", *beliefs
            print_heading(f"The default method at {seconds} s a step", *columns)
            for task in options.tasks or TASKS | MANY_TYPES:
                print_task(task, play(task, {}, {}))
            continue
        tasks = options.tasks or list(TASKS)
        print_heading(f"{table.capitalize()}: mean return (episodes)", "", *tasks)
        for row, changes in COMPARISONS[table].items():
            if options.rows is None or row in options.rows:
                results = [play(task, *changes) for task in tasks]
                print_row(row, *(f"{mean_return(played)} ({len(played)})" for played in results))


if __name__ == "__main__":
    main()
