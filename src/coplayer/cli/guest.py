"""A person at the terminal, in another agent's seat."""

import contextlib
import reprlib
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import typer

from coplayer.cli import hanabi, views
from coplayer.cli.terminal import printable
from coplayer.contracts.continuous_game import ContinuousGame
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import action_names, checked_action
from coplayer.contracts.inspection.game_calls import checked_legal
from coplayer.errors import CoplayerError, InputError
from coplayer.evaluation.episode import Guest, Referee
from coplayer.support.checks import whole_number
from coplayer.support.progress import messages
from coplayer.worlds.built_in import MapGame
from coplayer.worlds.hanabi.drawing import moves_text
from coplayer.worlds.hanabi.rules import Hanabi
from coplayer.worlds.rock_paper_scissors.rules import RockPaperScissors


def guest_in(referee: Referee, seat: int | None) -> Guest | None:
    if seat is None:
        return None
    game = referee.game
    if whole_number("--human", seat, 0, len(game.action_counts) - 1) == referee.agent:
        raise InputError(f"The planner is agent {seat}. Give --human another agent, or move the planner with --agent.")

    def choose(state: Any, observation: Any) -> Any:
        if isinstance(game, Hanabi):
            messages.print(f"\n{moves_text(observation, seat)}\n")
        view = views.guest_view(game, seat, state, referee.belief)
        messages.print(view, soft_wrap=False)
        if not isinstance(game, MapGame | RockPaperScissors | Hanabi):
            messages.print(printable(f"You see: {reprlib.repr(observation)}"))
        if isinstance(game, Hanabi):
            return _answered(hanabi.menu(observation), partial(hanabi.read_move, observation))
        menu, read = _menu(game, state, seat)
        return _answered(menu, partial(_read_or_refuse, game, read))

    return Guest(seat, choose)


def _answered(menu: str, read: Callable[[str], Any]) -> Any:
    """Ask until `read` takes an answer. Its errors are shown to the person."""
    while True:
        messages.print(printable(f"Your action ({menu}, or q to quit): "), end="")
        line = sys.stdin.readline()
        answer = line.strip().lower()
        try:
            return read(answer)
        except InputError as error:
            refusal = str(error)
        if answer in ("q", "quit"):
            raise typer.Exit
        if not line:
            raise CoplayerError("The input ended before the episode did. Give an action for every step.")
        messages.print(printable(refusal))


def _read_or_refuse(game: Game, read: Callable[[str], Any], answer: str) -> Any:
    with contextlib.suppress(KeyError, ValueError, InputError):
        return read(answer)
    remedy = "numbers with spaces between" if isinstance(game, ContinuousGame) else "its number or its name"
    raise InputError(f"{answer!r} is not one of those. Type {remedy}.")


def _menu(game: Game, state: Any, seat: int) -> tuple[str, Callable[[str], Any]]:
    """The choices in words, and how to read an answer."""
    if isinstance(game, ContinuousGame):
        ranges = ", then ".join(f"{low:g} to {high:g}" for low, high in game.action_bounds[seat])
        return ranges, lambda answer: checked_action(game, seat, list(map(float, answer.replace(", ", " ").split())))
    names = action_names(game, seat)
    legal = checked_legal(game, state, seat)
    menu = ", ".join(str(action) if names[action] == str(action) else f"{action} {names[action]}" for action in legal)
    initials = Counter(names[action][:1].lower() for action in legal)
    words = {names[action][:1].lower(): action for action in legal if initials[names[action][:1].lower()] == 1}
    words = {word: action for word, action in words.items() if word.isalpha() and word != "q"}
    words |= {word.lower(): action for action in legal for word in (names[action], str(action))}
    return menu, words.__getitem__
