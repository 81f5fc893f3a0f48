"""Overcooked beside the imitations of the `test` people."""

import argparse
from pathlib import Path

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.problems.people import KITCHENS, games_in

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
            tried.append((np.mean(returns(kitchen, 5, seed + 2, **run)), len(tried), run))
    return returns(kitchen, episodes, seed, **max(tried)[2])


def planned(kitchen: str, episodes: int, seed: int, seconds: float) -> list[float]:
    return returns(kitchen, episodes, seed, None, seconds=seconds, robust=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with test.jsonl.gz")
    parser.add_argument("--kitchens", nargs="+", choices=KITCHENS, default=KITCHENS)
    parser.add_argument("--episodes", type=int, default=20, help="in each seat")
    parser.add_argument("--seconds", type=float, default=0.02)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    count, seed = options.episodes, options.seed
    columns = "coplayer", "Best fixed policy", "Gain over the best", "PPO, published", "Two strangers", "Two people"
    title = f"The score in {_STEPS} steps, at {options.seconds} s a step, over {count} paired episodes in each seat"
    print_heading(title, "Kitchen", *columns)
    pairs = []
    for kitchen in options.kitchens:
        own = np.array(kept(planned, kitchen, count, seed, options.seconds))
        fixed = np.array(kept(best_fixed, kitchen, count, seed))
        strangers = cp.load_population(f"overcooked-{kitchen}-strangers")
        shares = np.array(list(strangers.prior.values()))
        together = shares @ strangers.payoffs().mean_returns @ shares
        people = np.mean([_STEPS * np.mean(game["rewards"]) for game in games_in(options.data, "test", kitchen)])
        scores = interval(own, 0), interval(fixed, 0), difference(own - fixed, 0)
        print_row(kitchen, *scores, PUBLISHED[kitchen], f"{together:.0f}", f"{people:.0f}")
        pairs.append((own, fixed))
    own, fixed = np.hstack(pairs)
    print_row("All", f"{own.mean():.0f}", f"{fixed.mean():.0f}", difference(own - fixed, 0), "", "", "")


if __name__ == "__main__":
    main()
