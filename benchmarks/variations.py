"""Returns with other budgets, with the paper's method, and with each part of the default method taken away."""

from typing import Any

from runs import Run, episodes, interval
from tasks import ALL_TASKS, TASKS, episode_parser, print_heading, print_row

import coplayer as cp
from coplayer.games.chance import is_nearly_deterministic
from coplayer.settings import Recipe

Changes = dict[str, Any]

# For each table, its seconds a step, and its rows' settings and changes to the default method.
TABLES: dict[str, tuple[float, dict[str, tuple[Changes, Changes]]]] = {
    "budgets": (0.1, {f"{seconds} s": ({"seconds": seconds}, {}) for seconds in (0.01, 0.1, 1.0)}),
    "methods": (
        0.1,
        {
            "default": ({}, {}),
            "default, two threads": ({"threads": 2}, {}),
            "potmmcp": ({"method": "potmmcp"}, {}),
            "potmmcp, types modelled as sampling": ({"method": "potmmcp", "model_others": "sampling"}, {}),
        },
    ),
    "ablations": (
        0.02,
        {
            "default": ({}, {}),
            "one lane": ({}, {"most_lanes": 1}),
            "the other lookahead": ({"lookahead": None}, {}),
            "mean backups": ({}, {"sharpness": 1}),
            "no shared scenarios": ({}, {"shares_scenarios": False}),
            "no exploration boost": ({}, {"most_boost": 1.0}),
            "every own network": ({}, {"guides": 10**6}),
            "most visited action": ({}, {"caution": None}),
            "temperature 0.25": ({"temperature": 0.25}, {}),
        },
    ),
}


def main() -> None:
    arguments = episode_parser(__doc__)
    arguments.add_argument("--tables", nargs="+", default=list(TABLES), choices=list(TABLES))
    arguments.add_argument("--rows", nargs="+", help="only these")
    arguments.add_argument("--episodes", type=int, help="400, or 2 if quick")
    arguments.add_argument("--seconds", type=float, help="in place of the table's own")
    arguments.add_argument("--rounds", type=int, help="of forks.py, in place of episodes where the game allows it")
    options = arguments.parse_args()
    count = options.episodes or (2 if options.quick else 400)
    tasks = options.tasks or (["pursuer"] if options.quick else list(TASKS))

    def cell(task: str, settings: Changes, recipe: Changes) -> str:
        is_deterministic = is_nearly_deterministic(cp.make(ALL_TASKS[task].game))
        if "lookahead" in settings:
            settings["lookahead"] = Recipe().lookahead if is_deterministic else 1
        run = Run(task, options.seed, settings, recipe, in_rounds=is_deterministic and bool(options.rounds))
        workers = max(1, options.workers // settings.get("threads", 1))
        played = episodes(run, options.rounds if run.in_rounds else count, options.populations, workers)
        size = f"{len(played)} rounds" if run.in_rounds else len(played)
        return f"{interval([episode['return'] for episode in played])} ({size})"

    for table in options.tables:
        seconds, rows = TABLES[table]
        print_heading(f"{table.capitalize()}: mean return (episodes)", "", *tasks)
        for row, (settings, recipe) in rows.items():
            if options.rows is None or row in options.rows:
                print_row(
                    row, *(cell(task, {"seconds": options.seconds or seconds} | settings, recipe) for task in tasks)
                )


if __name__ == "__main__":
    main()
