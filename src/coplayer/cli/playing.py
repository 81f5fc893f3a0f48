"""The `play` command: one episode in the terminal, perhaps against a person, perhaps saved as a page."""

import contextlib
import dataclasses
import os
import reprlib
import sys
import time
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import typer
from rich.live import Live

from coplayer.checks import real_number, whole_number
from coplayer.cli import views
from coplayer.cli.terminal import messages, output, printable
from coplayer.errors import CoplayerError, FileError, InputError
from coplayer.evaluation.episode import Guest, Referee, Step
from coplayer.games.base import Game
from coplayer.games.grid import GridGame
from coplayer.population.types import label
from coplayer.viewer.page import Replay


def play(referee: Referee, options: SimpleNamespace) -> dict[str, Any]:
    pause, episode = real_number("--pause", options.pause, 0, 3600), whole_number("--episode", options.episode, 0)
    guest, page = _guest(referee, options.human), _page(referee, options)
    referee.prepare()
    try:
        return _show(page._record(episode, guest) if page else referee.play(episode, guest), referee, options, pause)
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
                moves = [f"agent {n}: {game._names_of_actions(n)[action]}" for n, action in enumerate(step.actions)]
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
    path = options.html.expanduser().absolute()
    if path.is_dir() or not os.access(next(folder for folder in path.parents if folder.exists()), os.W_OK):
        raise FileError(f"Cannot write {options.html}. Give --html a file in a writable folder, like replay.html.")
    return Replay(referee, options.method)


def _guest(referee: Referee, seat: int | None) -> Guest | None:
    if seat is None:
        return None
    game = referee.game
    if whole_number("--human", seat, 0, len(game.action_counts) - 1) == referee.agent:
        raise InputError(f"The planner is agent {seat}. Give --human another agent, or move the planner with --agent.")
    names = game._names_of_actions(seat)

    def choose(state: Any, observation: Any, legal: list[int]) -> int:
        planner = referee.prepare()
        belief = None if planner is None else (planner.belief.type_probabilities(), planner.belief.surprises)
        messages.print(views.guest_view(game, seat, state, belief), soft_wrap=False)
        if not isinstance(game, GridGame):
            messages.print(printable(f"You see: {reprlib.repr(observation)}"))
        answers = {word.lower(): action for action in legal for word in (names[action], str(action))}
        menu = ", ".join(
            str(action) if names[action] == str(action) else f"{action} {names[action]}" for action in legal
        )
        while True:
            messages.print(printable(f"Your action ({menu}, or q to quit): "), end="")
            line = sys.stdin.readline()
            if (answer := line.strip().lower()) in answers:
                return answers[answer]
            if answer in ("q", "quit"):
                raise typer.Exit
            if not line:
                raise CoplayerError("The input ended before the episode did. Give an action for every step.")
            messages.print(printable(f"{answer!r} is not one of those. Type its number or its name."))

    return Guest(seat, choose)


def _step_record(game: Game, step: Step) -> dict[str, Any]:
    return {
        "state": game.state_to_dict(step.state) if isinstance(game, GridGame) else game.draw(step.state),
        "type_probabilities": step.belief and {label(key): share for key, share in step.belief.items()},
        "decision": step.decision and dataclasses.asdict(step.decision),
        "actions": step.actions,
        "reward": step.reward,
    }
