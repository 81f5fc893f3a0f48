"""Overcooked beside the imitations of the `test` people. Each finished figure is kept, so a stopped run goes on."""

import argparse
import json
from pathlib import Path

import numpy as np
from people import KITCHENS, games_in
from tasks import print_heading, print_row

import coplayer as cp
from coplayer.support.files import write_bytes
from coplayer.support.intervals import half_width

# PPO that was trained with one imitation of people, beside another (Carroll and others 2019).
PUBLISHED = dict(zip(KITCHENS, (160, 126, 128, 68, 64), strict=True))
_STEPS = 400


def returns(
    kitchen: str, episodes: int, seed: int, population: cp.Population | None, **settings: object
) -> list[float]:
    game, strangers = cp.make(f"overcooked-{kitchen}"), cp.load_population(f"overcooked-{kitchen}-strangers")
    run = {"others": strangers, "episodes": episodes, **settings}
    return [
        each for seat in range(2) for each in cp.evaluate(game, population, agent=seat, seed=seed + seat, **run).returns
    ]


def best_fixed(kitchen: str, episodes: int, seed: int) -> list[float]:
    """Each own policy is tried as it is, and acting greedily."""
    tried = []
    for greedy in (False, True):
        population = cp.load_population(f"overcooked-{kitchen}")
        for name, policy in population.policies.items():
            policy.greedy = greedy
            run = {"population": population, "method": "meta-policy", "search_policy": name}
            tried.append((np.mean(returns(kitchen, 10, seed + 2, **run)), len(tried), run))
    return returns(kitchen, episodes, seed, **max(tried)[2])


def shown(sample: np.ndarray) -> str:
    return f"{np.mean(sample):.1f} ± {half_width(sample.ravel()):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with test.jsonl.gz")
    parser.add_argument("--kitchens", nargs="+", choices=KITCHENS, default=KITCHENS)
    parser.add_argument("--episodes", type=int, default=20, help="in each seat; the baselines get ten times as many")
    parser.add_argument("--seconds", type=float, default=0.02)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("build/kitchen-scores"))
    options = parser.parse_args()
    count, seed = options.episodes, options.seed
    columns = {
        "coplayer": lambda kitchen: returns(kitchen, count, seed, None, seconds=options.seconds, robust=True),
        "Best fixed policy": lambda kitchen: best_fixed(kitchen, 10 * count, seed),
        "Meta-policy": lambda kitchen: returns(kitchen, 10 * count, seed, None, method="meta-policy"),
    }
    print_heading(
        f"Score in {_STEPS} steps",
        "Kitchen",
        *columns,
        "Paired gain over the best",
        "Published",
        "Two strangers",
        "Two people",
    )
    for kitchen in options.kitchens:
        samples = []
        for column, measure in columns.items():
            path = options.out / f"{kitchen}-{column}-{count}-{options.seconds}-{seed}.json"
            if not path.exists():
                write_bytes(path, json.dumps(measure(kitchen)).encode())
            samples.append(np.reshape(json.loads(path.read_text()), (2, -1)))
        gains = samples[0] - samples[1][:, :count]  # These episodes have the same stranger and the same seat.
        strangers = cp.load_population(f"overcooked-{kitchen}-strangers")
        shares = np.array(list(strangers.prior.values()))
        together = shares @ strangers.payoffs().mean_returns @ shares
        people = np.mean([_STEPS * np.mean(game["rewards"]) for game in games_in(options.data, "test", kitchen)])
        print_row(kitchen, *map(shown, [*samples, gains]), PUBLISHED[kitchen], f"{together:.0f}", f"{people:.0f}")


if __name__ == "__main__":
    main()
