"""Returns in OpenSpiel's Oh Hell and Hearts beside scripted types, against the best script and ISMCTS.

All play the same deals in seat 0, and all the others share one type. The types take turns to be the true one.
"""

import argparse
import functools
import warnings
from typing import Any

import numpy as np
import pyspiel

import coplayer as cp
from benchmarks.beliefs.cards import GAMES, ScriptedBot, TimedBot
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.returns.poker import ismcts

PLANNER, ISMCTS = "coplayer", "ISMCTS"


@functools.lru_cache(1)
def player_of(name: str, method: str, seconds: float, seed: int) -> Any:
    types = GAMES[name].types()
    if method == PLANNER:
        game = cp.from_openspiel(pyspiel.load_game(GAMES[name].spiel_name))
        return cp.openspiel_bot(cp.Planner(game, cp.Population(game, types), seconds=seconds, seed=seed))
    return ismcts(seconds, seed) if method == ISMCTS else ScriptedBot(types[method])


def played(name: str, method: str, seconds: float, seed: int, deal: int) -> tuple[float, float]:
    """The return, and the mean seconds of a step."""
    spiel, scripts = pyspiel.load_game(GAMES[name].spiel_name), list(GAMES[name].types().values())
    bot = TimedBot(player_of(name, method, seconds, seed))
    others = [ScriptedBot(scripts[deal % len(scripts)]) for _ in range(1, spiel.num_players())]
    returns = pyspiel.evaluate_bots(spiel.new_initial_state(), [bot, *others], 10_000 * seed + deal)
    return returns[0], float(np.mean(bot.durations))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=["oh-hell", "hearts"], default=["oh-hell", "hearts"])
    parser.add_argument("--deals", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)
    columns = "Game", "coplayer", "Less the best script's", "Less ISMCTS's", "Seconds a step: coplayer, ISMCTS"
    print_heading(f"The return over {options.deals} paired deals, at {options.seconds} s a step", *columns)
    for name in options.games:

        def results(method: str, name: str = name) -> np.ndarray:
            settings = name, method, options.seconds, options.seed
            return np.array([kept(played, *settings, deal) for deal in range(options.deals)]).T

        (ours, our_seconds), (theirs, their_seconds) = results(PLANNER), results(ISMCTS)
        best_script = max((results(style)[0] for style in GAMES[name].styles), key=np.mean)
        seconds = f"{our_seconds.mean():.3f}, {their_seconds.mean():.3f}"
        print_row(name, interval(ours, 2), difference(ours - best_script, 2), difference(ours - theirs, 2), seconds)


if __name__ == "__main__":
    main()
