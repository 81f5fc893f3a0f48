"""Hanabi beside the six rule-based partners, against the best of those as a fixed policy on the same decks.

The seats alternate. Budgets are in CPU time. Each game is kept when it ends, so a run can be stopped and resumed.
"""

import argparse
import functools
import time
from typing import Any, NamedTuple

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row, shown
from coplayer.evaluation.episode import Referee
from coplayer.support.intervals import half_width

PARTNERS = "iggi", "internal", "outer", "van-den-bergh", "piers", "flawed"
ANY = "any"  # In place of a partner: each other player draws its own.
# From rocanaan/hanabi-ad-hoc-learning (Canaan et al. 2020), with 1,000 games a cell.
PUBLISHED = {
    "Rainbow, not told its partner (published)": (17.74, 13.02, 16.05, 17.18, 17.33, 0.58),
    "The best Rainbow for each partner (published)": (18.57, 14.45, 17.43, 18.27, 17.52, 4.02),
}
DECKS_APART = 100_000  # Each partner gets decks of its own.


class Method(NamedTuple):
    name: str = "default"  # Or a partner's, as a fixed policy.
    seconds: float = 0.1
    knows_partner: bool = True


PLANNERS = {
    "known": ("coplayer at 0.1 s", Method()),
    "quick": ("coplayer at 0.01 s", Method(seconds=0.01)),
    "left-out": ("coplayer at 0.1 s, `robust`, its partner left out", Method(knows_partner=False)),
}
TABLES = (*PLANNERS, "three-players")


@functools.cache
def types(players: int, names: tuple[str, ...]) -> cp.Population:
    everyone = cp.load_population("hanabi", cp.make("hanabi", players=players))
    if names == PARTNERS:
        return everyone
    return cp.Population(everyone.game, {name: everyone.policies[name] for name in names})


@functools.lru_cache(3)  # One for each seat. A planner is large.
def referee(method: Method, partner: str, players: int, seat: int, seed: int) -> Referee:
    known = types(players, tuple(name for name in PARTNERS if method.knows_partner or name != partner))
    others = types(players, PARTNERS if partner == ANY else (partner,))
    settings: dict[str, Any] = {"method": method.name}
    if method.name == "default":
        settings |= {"seconds": method.seconds, "robust": not method.knows_partner}
    return Referee(
        known.game, known, agent=seat, others=others, seed=seed, settings=settings, workers=1, clock=time.process_time
    )


def played(method: Method, partner: str, players: int, seed: int, number: int) -> dict[str, Any]:
    episode = number + DECKS_APART * (*PARTNERS, ANY).index(partner)
    steps = list(referee(method, partner, players, number % players, seed).play(episode))
    return {
        "score": sum(step.reward for step in steps),
        "surprises": steps[-1].surprises,
        "on_truth": steps[-1].true_type_probability,
        "seconds": np.mean([step.seconds for step in steps]),
        "simulations": np.mean([step.decision.simulations if step.decision else 0 for step in steps]),
    }


def results(method: Method, partners: tuple[str, ...], players: int, count: int, seed: int) -> dict[str, np.ndarray]:
    """Each figure [partner, game]."""
    games = [[kept(played, method, partner, players, seed, number) for number in range(count)] for partner in partners]
    return {key: np.array([[game[key] for game in row] for row in games], float) for key in games[0][0]}


def best_fixed(partners: tuple[str, ...], players: int, count: int, seed: int) -> tuple[str, np.ndarray]:
    """The partner with the highest mean in those very games, and its scores."""
    scores = {name: results(Method(name), partners, players, count, seed)["score"] for name in PARTNERS}
    return max(scores.items(), key=lambda item: item[1].mean())


def mean_over_partners(scores: np.ndarray) -> str:
    """The partners are fixed, so only the spread beside each enters the interval."""
    return shown(scores.mean(), float(np.linalg.norm([half_width(row) for row in scores])) / len(scores), 2)


def belief_cells(result: dict[str, np.ndarray]) -> list[str]:
    on_truth = result["on_truth"].mean()
    return [
        f"{result['surprises'].sum():.0f} in {np.count_nonzero(result['surprises'])} games",
        "" if np.isnan(on_truth) else f"{on_truth:.3f}",
        f"{result['simulations'].mean():,.0f}",
        f"{result['seconds'].mean():.3f}",
    ]


BELIEF_COLUMNS = "Surprises", "On the true type at the end", "Simulations a move", "Seconds a move"


def two_players(tables: list[str], count: int, seed: int) -> None:
    name, fixed = best_fixed(PARTNERS, 2, count, seed)
    planners = {PLANNERS[table][0]: results(PLANNERS[table][1], PARTNERS, 2, count, seed) for table in tables}
    print_heading(f"The score of two players, over {count} games beside each partner", "Beside", *PARTNERS, "Mean")
    rows = {title: result["score"] for title, result in planners.items()} | {f"`{name}`, the best fixed policy": fixed}
    for title, scores in rows.items():
        print_row(title, *(interval(row, 1) for row in scores), mean_over_partners(scores))
    for title, means in PUBLISHED.items():
        print_row(title, *(f"{mean:.2f}" for mean in (*means, np.mean(means))))
    print_heading("In the same games", "Method", f"Gain over `{name}`", *BELIEF_COLUMNS)
    for title, result in planners.items():
        print_row(title, mean_over_partners(result["score"] - fixed), *belief_cells(result))


def three_players(count: int, seed: int) -> None:
    name, fixed = best_fixed((ANY,), 3, count, seed)
    result = results(Method(), (ANY,), 3, count, seed)
    title = f"The score of three players, over {count} games in which each partner draws its own type"
    print_heading(title, "coplayer at 0.1 s", f"`{name}`, the best fixed policy", "Gain", *BELIEF_COLUMNS)
    scores = result["score"]
    print_row(interval(scores, 1), interval(fixed, 1), difference(scores - fixed, 1), *belief_cells(result))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=50, help="beside each partner; three players get twice that")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    arguments = parser.parse_args()
    if tables := [table for table in arguments.tables if table in PLANNERS]:
        two_players(tables, arguments.episodes, arguments.seed)
    if "three-players" in arguments.tables:
        three_players(2 * arguments.episodes, arguments.seed)


if __name__ == "__main__":
    main()
