"""Whether the belief keeps up through whole card games of OpenSpiel, beside scripted types.

The planner is player 0, and all the others share one type. The types take turns to be the true one. A step is an update
and a decision, and the belief is read after the planner's last turn. The targets are under 1 surprise in 100 steps, and
in Hanabi a mean of at least 0.9 on the true type. It exits with 1 if a game misses one.
"""

import argparse
import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pyspiel

import coplayer as cp
from benchmarks.harness.printing import interval, print_heading, print_row
from benchmarks.problems import card_types
from coplayer.adapters.openspiel import states

MOST_SURPRISES = 1  # In 100 steps.


class CardGame(NamedTuple):
    spiel_name: str
    script: Callable[[str, str], int]
    styles: Iterable[str]
    seconds: float
    episodes: int
    least_on_truth: float = 0.0

    def types(self) -> dict[str, Callable[[str], int]]:
        return {style: functools.partial(self.script, style) for style in self.styles}


GAMES = {
    "oh-hell": CardGame("oh_hell(players=3,num_tricks_fixed=7)", card_types.oh_hell, card_types.CHOICES, 0.1, 24),
    "hearts": CardGame("hearts", card_types.hearts, card_types.CHOICES, 0.1, 16),
    "hanabi": CardGame("hanabi(players=2)", card_types.hanabi, card_types.CONVENTIONS, 1.0, 8, least_on_truth=0.9),
}


def text_of(state: Any) -> str:
    """What the player to move sees."""
    return states.text_of(state, state.current_player())


class ScriptedBot(pyspiel.Bot):
    def __init__(self, script: Callable[[str], int]) -> None:
        pyspiel.Bot.__init__(self)
        self._script = script

    def restart(self) -> None:
        pass

    def step(self, state: Any) -> int:
        action = self._script(text_of(state))
        if action not in state.legal_actions():  # OpenSpiel does not check.
            raise ValueError(f"The script chose the illegal action {action} on:\n{text_of(state)}")
        return action


class StringPlayer:
    """Gives a planner nothing but its player's strings and legal actions."""

    def __init__(self, planner: cp.Planner) -> None:
        self._planner = planner
        self._action: int | None = None

    def restart(self) -> None:
        self._action = None

    def step(self, state: Any) -> int:
        if self._action is None:
            self._planner.reset(text_of(state))
        else:
            self._planner.update(self._action, text_of(state), done=False)
        self._action = int(self._planner.plan(legal=state.legal_actions()).action)
        return self._action


class TimedBot(pyspiel.Bot):
    """Keeps the duration of each step of a player."""

    def __init__(self, player: Any) -> None:
        pyspiel.Bot.__init__(self)
        self._player = player
        self.durations: list[float] = []

    def restart(self) -> None:
        self._player.restart()

    def step(self, state: Any) -> int:
        started = time.perf_counter()
        action = self._player.step(state)
        self.durations.append(time.perf_counter() - started)
        return action


def measure(name: str, arguments: argparse.Namespace) -> bool:
    """Prints the game's row, and returns whether it meets the targets."""
    entry = GAMES[name]
    seconds = arguments.seconds or entry.seconds
    spiel = pyspiel.load_game(entry.spiel_name)
    game = cp.from_openspiel(spiel)
    types = entry.types()
    planner = cp.Planner(game, cp.Population(game, types), agent=0, seconds=seconds, seed=arguments.seed)
    bot = TimedBot(cp.openspiel_bot(planner) if arguments.through == "bot" else StringPlayer(planner))
    on_truth, returns, surprises = [], [], 0
    for episode in range(arguments.episodes or entry.episodes):
        style = list(types)[episode % len(types)]
        others = [ScriptedBot(types[style]) for _ in range(1, spiel.num_players())]
        returns.append(pyspiel.evaluate_bots(spiel.new_initial_state(), [bot, *others], arguments.seed + episode)[0])
        on_truth.append(planner.belief.type_probabilities()[style])
        surprises += planner.belief.surprises
    rate = 100 * surprises / len(bot.durations)
    is_met = rate < MOST_SURPRISES and np.mean(on_truth) >= entry.least_on_truth
    print_row(
        name,
        seconds,
        f"{len(returns)}, {len(bot.durations)}",
        f"{rate:.1f}",
        interval(on_truth, 2),
        f"{min(on_truth):.2f}",
        f"{max(bot.durations):.3f}",
        interval(returns, 1),
        "met" if is_met else "missed",
    )
    return bool(is_met)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(GAMES), default=list(GAMES))
    parser.add_argument("--through", choices=["bot", "strings"], default="bot", help="openspiel_bot, or plain updates")
    parser.add_argument("--episodes", type=int, help="in place of each game's own number")
    parser.add_argument("--seconds", type=float, help="in place of each game's own budget")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", cp.SurpriseWarning)  # They are counted.
    columns = "Game", "Seconds", "Episodes, steps", "Surprises in 100 steps", "True type", "Its least"
    print_heading(f"Whole card games, through {arguments.through}", *columns, "Longest step, s", "Return", "Target")
    are_met = [measure(name, arguments) for name in arguments.only]
    sys.exit(not all(are_met))


if __name__ == "__main__":
    main()
