"""Returns with other budgets, and with the paper's method. Every row plays the same episodes."""

from typing import Any

from runs import Run, episodes, interval
from tasks import TASKS, episode_parser, print_heading, print_row

TABLES: dict[str, dict[str, dict[str, Any]]] = {
    "budgets": {f"{seconds} s": {"seconds": seconds} for seconds in (0.01, 0.1, 1.0)},
    "methods": {
        "default": {},
        "default, two threads": {"threads": 2},
        "potmmcp": {"method": "potmmcp"},
        "potmmcp, types modelled as sampling": {"method": "potmmcp", "model_others": "sampling"},
    },
}


def main() -> None:
    arguments = episode_parser(__doc__)
    arguments.add_argument("--tables", nargs="+", default=list(TABLES), choices=list(TABLES))
    arguments.add_argument("--rows", nargs="+", help="only these")
    arguments.add_argument("--episodes", type=int, help="400, or 2 if quick")
    options = arguments.parse_args()
    count = options.episodes or (2 if options.quick else 400)
    tasks = options.tasks or (["pursuer"] if options.quick else list(TASKS))

    def cell(task: str, settings: dict[str, Any]) -> str:
        workers = max(1, options.workers // settings.get("threads", 1))
        played = episodes(Run(task, options.seed, {"seconds": 0.1} | settings, {}), count, options.populations, workers)
        return interval([episode["return"] for episode in played])

    for table in options.tables:
        print_heading(f"{table.capitalize()}: mean return over {count} episodes", "", *tasks)
        for row, settings in TABLES[table].items():
            if options.rows is None or row in options.rows:
                print_row(row, *(cell(task, settings) for task in tasks))


if __name__ == "__main__":
    main()
