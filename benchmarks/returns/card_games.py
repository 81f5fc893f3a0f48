"""Returns in OpenSpiel's Oh Hell and Hearts beside scripted types, against the best script and ISMCTS.

All play the same deals in seat 0, and all the others share one type. The types take turns to be the true one.

OpenSpiel's Oh Hell tells ISMCTS which cards the others hold between them, and the planner does not use that. So ISMCTS
also plays there on deals that know nothing of them.
"""

import argparse
import functools
import itertools
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pyspiel

import coplayer as cp
from benchmarks.beliefs.cards import GAMES, ScriptedBot, TimedBot
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.returns.poker import ismcts
from coplayer.adapters.openspiel.redealing import redeals

PLANNER, ISMCTS, FAIR_ISMCTS = "coplayer", "ISMCTS", "ISMCTS on fair deals"
_FAIR_DEALS = 20


class FairIsmcts:
    """Searches several deals that the player cannot tell from the real one, and adds up their shares of the visits."""

    def __init__(self, seconds: float, seed: int) -> None:
        rollouts = pyspiel.RandomRolloutEvaluator(1, seed)
        self._bot = pyspiel.ISMCTSBot(seed, rollouts, 4.0, 10**9, max_wall_clock_time=seconds / _FAIR_DEALS)
        self._rng = np.random.default_rng(seed)

    def restart(self) -> None:
        pass

    def step(self, state: Any) -> int:
        shares: Counter[int] = Counter()
        for deal in itertools.islice(redeals(state, state.current_player(), self._rng), _FAIR_DEALS):
            shares.update(dict(self._bot.get_policy(deal.spiel_state)))
        return max(state.legal_actions(), key=shares.__getitem__)


@functools.lru_cache(1)
def player_of(name: str, method: str, seconds: float, seed: int) -> Any:
    types = GAMES[name].types()
    if method == PLANNER:
        game = cp.from_openspiel(pyspiel.load_game(GAMES[name].spiel_name))
        return cp.openspiel_bot(cp.Planner(game, cp.Population(game, types), seconds=seconds, seed=seed))
    if method in types:
        return ScriptedBot(types[method])
    return ismcts(seconds, seed) if method == ISMCTS else FairIsmcts(seconds, seed)


def played(name: str, method: str, seconds: float, seed: int, deal: int) -> tuple[float, float, float]:
    """The return, and the seconds of the mean step and of the longest."""
    spiel, scripts = pyspiel.load_game(GAMES[name].spiel_name), list(GAMES[name].types().values())
    bot = TimedBot(player_of(name, method, seconds, seed))
    others = [ScriptedBot(scripts[deal % len(scripts)]) for _ in range(1, spiel.num_players())]
    returns = pyspiel.evaluate_bots(spiel.new_initial_state(), [bot, *others], 10_000 * seed + deal)
    return returns[0], float(np.mean(bot.durations)), max(bot.durations)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", choices=["oh-hell", "hearts"], default=["oh-hell", "hearts"])
    parser.add_argument("--deals", type=int, default=200)
    parser.add_argument("--seconds", type=float, default=0.1)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)
    columns = "Game", "Player", "Return", "coplayer's less this", "Seconds a step"
    print_heading(f"{options.deals} paired deals, at {options.seconds} s a step", *columns)
    for name in options.games:

        def results(method: str, name: str = name) -> np.ndarray:
            settings = name, method, options.seconds, options.seed
            return np.array([kept(played, *settings, deal) for deal in range(options.deals)]).T

        ours, seconds, longest = results(PLANNER)
        usual = f"{seconds.mean():.3f}, and the longest of the median deal {np.median(longest):.3f}"
        print_row(name, PLANNER, interval(ours, 2), "", usual)
        script = max(GAMES[name].styles, key=lambda style: results(style)[0].mean())
        for method in (script, ISMCTS, *[FAIR_ISMCTS] * (name == "oh-hell")):
            theirs, seconds, _ = results(method)
            player = f"The best script, {script}" if method == script else method
            print_row(name, player, interval(theirs, 2), difference(ours - theirs, 2), f"{seconds.mean():.3f}")


if __name__ == "__main__":
    main()
