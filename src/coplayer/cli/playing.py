"""The `play` command: one episode in the terminal, perhaps against a person, perhaps saved as a page."""

import contextlib
import dataclasses
import os
import reprlib
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import typer
from rich.live import Live

from coplayer.belief.acquaintance import Acquaintance
from coplayer.checks import real_number, whole_number
from coplayer.cli import views
from coplayer.cli.terminal import messages, output, printable
from coplayer.errors import CoplayerError, FileError, InputError
from coplayer.evaluation.episode import Guest, Referee, Step
from coplayer.games.base import Game, checked_legal
from coplayer.games.continuous import ContinuousGame
from coplayer.games.grid import GridGame
from coplayer.population.types import label
from coplayer.viewer.page import Replay


def play(referee: Referee, options: SimpleNamespace) -> dict[str, Any]:
    pause, episode = real_number("--pause", options.pause, 0, 3600), whole_number("--episode", options.episode, 0)
    guest, page = _guest(referee, options.human), _page(referee, options)
    acquaintance = _acquaintance(referee, options)
    try:
        result = _show((page._record if page else referee.play)(episode, guest, acquaintance), referee, options, pause)
        if acquaintance:
            acquaintance.save(options.remember)
        return result
    finally:
        if page and page._frames:
            page.save(options.html)
            messages.print(printable(f"Wrote {options.html}"))


def _show(steps: Iterator[Step], referee: Referee, options: SimpleNamespace, pause: float) -> dict[str, Any]:
    has_guest = options.human is not None
    game, total_reward = referee.game, 0.0
    records: list[dict[str, Any]] = []
    is_live = output.is_terminal and not options.as_json and not has_guest
    with Live(console=output, auto_refresh=False) if is_live else contextlib.nullcontext() as live:
        for step in steps:
            view = views.step_view(game, options.agent, len(records), step, total_reward)
            if live:
                live.update(view, refresh=True)
                time.sleep(pause)
            elif has_guest:
                moves = [f"agent {n}: {game._action_name(n, action)}" for n, action in enumerate(step.actions)]
                messages.print(printable(f"Played {', '.join(moves)}.\n"))
            elif not options.as_json:
                output.print(view, "")
            total_reward += step.reward
            records.append(_step_record(game, step))
        true_type = None if has_guest else step.true_type
        ending = views.ending_view(game, options.agent, len(records), step, total_reward, true_type)
        if live:
            live.update(ending, refresh=True)
        elif not options.as_json:
            output.print(ending)
    summary = {"true_type": None if true_type is None else label(true_type), "return": total_reward}
    return summary | {"surprises": step.surprises, "steps": records}


def _page(referee: Referee, options: SimpleNamespace) -> Replay | None:
    if options.html is None:
        return None
    _require_writable(options.html, "--html", "replay.html")
    return Replay(referee, options.method)


def _acquaintance(referee: Referee, options: SimpleNamespace) -> Acquaintance | None:
    if referee.prepare() is None and options.remember:
        raise InputError(f"{options.method} has no belief to remember. Leave out --remember, or use a planning method.")
    if options.remember is None:
        if options.forgetting is not None:
            raise InputError("--forgetting is for a partner that is remembered. Add --remember FILE.")
        return None
    _require_writable(options.remember, "--remember", "partner.json")
    acquaintance = Acquaintance.load(options.remember) if options.remember.expanduser().exists() else Acquaintance()
    if options.forgetting is not None:
        acquaintance.forgetting = options.forgetting
    return acquaintance


def _require_writable(given: Path, option: str, example: str) -> None:
    path = given.expanduser().absolute()
    if path.is_dir() or not os.access(next(folder for folder in path.parents if folder.exists()), os.W_OK):
        raise FileError(f"Cannot write {given}. Give {option} a file in a writable folder, like {example}.")


def _guest(referee: Referee, seat: int | None) -> Guest | None:
    if seat is None:
        return None
    game = referee.game
    if whole_number("--human", seat, 0, len(game.action_counts) - 1) == referee.agent:
        raise InputError(f"The planner is agent {seat}. Give --human another agent, or move the planner with --agent.")
    remedy = "numbers with spaces between" if isinstance(game, ContinuousGame) else "its number or its name"

    def choose(state: Any, observation: Any) -> Any:
        planner = referee.prepare()
        messages.print(views.guest_view(game, seat, state, planner.belief if planner else None), soft_wrap=False)
        if not isinstance(game, GridGame):
            messages.print(printable(f"You see: {reprlib.repr(observation)}"))
        menu, read = _menu(game, state, seat)
        while True:
            messages.print(printable(f"Your action ({menu}, or q to quit): "), end="")
            line = sys.stdin.readline()
            answer = line.strip().lower()
            with contextlib.suppress(KeyError, ValueError, InputError):
                return read(answer)
            if answer in ("q", "quit"):
                raise typer.Exit
            if not line:
                raise CoplayerError("The input ended before the episode did. Give an action for every step.")
            messages.print(printable(f"{answer!r} is not one of those. Type {remedy}."))

    return Guest(seat, choose)


def _menu(game: Game, state: Any, seat: int) -> tuple[str, Callable[[str], Any]]:
    """The choices in words, and how to read an answer."""
    if isinstance(game, ContinuousGame):
        ranges = ", then ".join(f"{low:g} to {high:g}" for low, high in game.action_bounds[seat])
        return ranges, lambda answer: game._checked_action(seat, list(map(float, answer.replace(", ", " ").split())))
    names, legal = game._names_of_actions(seat), checked_legal(game, state, seat)
    menu = ", ".join(str(action) if names[action] == str(action) else f"{action} {names[action]}" for action in legal)
    return menu, {word.lower(): action for action in legal for word in (names[action], str(action))}.__getitem__


def _step_record(game: Game, step: Step) -> dict[str, Any]:
    return {
        "state": game.state_to_dict(step.state) if isinstance(game, GridGame) else game.draw(step.state),
        "type_probabilities": step.belief and {label(key): share for key, share in step.belief.items()},
        "unknown_probability": step.unknown,
        "decision": step.decision and dataclasses.asdict(step.decision),
        "actions": step.actions,
        "reward": step.reward,
    }
