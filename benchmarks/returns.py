"""Mean returns on the paper's five tasks, as a Markdown table."""

from tasks import TASKS, parser

import coplayer as cp


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--methods", nargs="+", default=["potmmcp"])
    arguments.add_argument("--tasks", nargs="+", default=list(TASKS), choices=list(TASKS))
    arguments.add_argument("--episodes", type=int, default=200)
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--workers", type=int, default=1)
    options = arguments.parse_args()

    print("| Task | Method | Mean return | Seconds a step | 99th percentile | Depth | Surprises a step |")
    print("|---|---|---|---|---|---|---|")
    for task in options.tasks:
        name, agent = TASKS[task]
        game, population = cp.make(name), cp.load_population(options.populations / name)
        for method in options.methods:
            run = {"episodes": options.episodes, "seed": options.seed, "workers": options.workers}
            result = cp.evaluate(game, population, agent=agent, method=method, seconds=0.1, **run)
            print(
                f"| {task} | {method} | {result.mean_return:.3f} ± {result.ci95:.3f} | {result.seconds_per_step:.3f} "
                f"| {result.p99_seconds_per_step:.3f} | {result.search_depth:.1f} | {result.surprises_per_step:.4f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
