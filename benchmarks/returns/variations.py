"""Returns with other budgets, and with the paper's method. Every row plays the same episodes."""

from typing import Any

import numpy as np

from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.harness.runs import Run, returns
from benchmarks.harness.tasks import ALL_TASKS, TASKS, episode_parser

Returns = dict[str, dict[str, np.ndarray]]  # By row, and then by task.

TABLES: dict[str, dict[str, dict[str, Any]]] = {
    "budgets": {f"{seconds} s": {"seconds": seconds} for seconds in (0.1, 0.03, 0.01, 0.003)},
    "methods": {
        "default": {},
        "potmmcp": {"method": "potmmcp"},
        "potmmcp, types modelled as sampling": {"method": "potmmcp", "model_others": "sampling"},
    },
    "threads": {"default": {}, "default, two threads": {"threads": 2}},
}


def print_table(title: str, by_row: Returns) -> None:
    (first, base), *others = by_row.items()
    jumps = {task: ALL_TASKS[task].jump for task in base}
    print_heading(title, "", *base)
    for row, by_task in by_row.items():
        print_row(row, *(interval(each, jump=jumps[task]) for task, each in by_task.items()))
    for row, by_task in others:
        gains = (difference(each - base[task], jump=jumps[task]) for task, each in by_task.items())
        print_row(f"{row} less {first}", *gains)


def main() -> None:
    arguments = episode_parser(__doc__)
    arguments.add_argument("--tables", nargs="+", default=list(TABLES), choices=list(TABLES))
    arguments.add_argument("--rows", nargs="+", help="only these")
    arguments.add_argument("--episodes", type=int, help="400, or 2 if quick")
    arguments.add_argument("--seconds", type=float, default=0.01, help="for the rows that name no budget")
    options = arguments.parse_args()
    count = options.episodes or (2 if options.quick else 400)
    tasks = options.tasks or (["pursuer"] if options.quick else list(TASKS))

    def played(task: str, settings: dict[str, Any]) -> np.ndarray:
        workers = max(1, options.workers // settings.get("threads", 1))
        run = Run(task, options.seed, {"seconds": options.seconds} | settings, {})
        return returns(run, count, options.populations, workers)

    for table in options.tables:
        rows = {row: settings for row, settings in TABLES[table].items() if row in (options.rows or [row])}
        if by_row := {row: {task: played(task, settings) for task in tasks} for row, settings in rows.items()}:
            budget = "by the budget of a step" if table == "budgets" else f"at {options.seconds} s a step"
            print_table(f"Mean return over {count} paired episodes, {budget}", by_row)


if __name__ == "__main__":
    main()
