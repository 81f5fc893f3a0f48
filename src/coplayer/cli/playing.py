"""The `play` command: one episode in the terminal, perhaps against a person, perhaps saved as a page."""

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from rich.live import Live

from coplayer.belief.opponents.acquaintance import Acquaintance
from coplayer.cli import views
from coplayer.cli.guest import guest_in
from coplayer.cli.terminal import output, printable
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import action_name
from coplayer.errors import FileError, InputError
from coplayer.evaluation.episode import Guest, Referee, Step
from coplayer.evaluation.viewer.page import Replay, has_frames, record_episode
from coplayer.population.types import label
from coplayer.support.checks import real_number, whole_number
from coplayer.support.progress import messages
from coplayer.worlds.built_in import MapGame
from coplayer.worlds.hanabi.drawing import moves_text
from coplayer.worlds.hanabi.rules import Hanabi, view_of


def play(referee: Referee, options: SimpleNamespace) -> dict[str, Any]:
    pause = real_number("--pause", options.pause, 0, 3600)
    episode = whole_number("--episode", options.episode, 0)
    show = partial(_show, referee=referee, options=options, pause=pause)
    return run(referee, options, episode, guest_in(referee, options.human), show)


def run(
    referee: Referee,
    options: SimpleNamespace,
    episode: int,
    guest: Guest | None,
    show: Callable[[Iterator[Step]], dict[str, Any]],
) -> dict[str, Any]:
    """Show one episode, with the options --html and --remember."""
    page = _page(referee, options)
    acquaintance = _acquaintance(referee, options)
    try:
        play = partial(record_episode, page) if page else referee.play
        result = show(play(episode, guest, acquaintance))
        if acquaintance:
            acquaintance.save(options.remember)
        return result
    finally:
        if page and has_frames(page):
            page.save(options.html)
            messages.print(printable(f"Wrote {options.html}"))


def _show(steps: Iterator[Step], referee: Referee, options: SimpleNamespace, pause: float) -> dict[str, Any]:
    has_guest = options.human is not None
    game = referee.game
    total_reward = 0.0
    records: list[dict[str, Any]] = []
    is_live = output.is_terminal and not options.as_json and not has_guest
    with Live(console=output, auto_refresh=False) if is_live else contextlib.nullcontext() as live:
        for step in steps:
            view = views.step_view(game, options.agent, len(records), step, total_reward)
            if live:
                live.update(view, refresh=True)
                time.sleep(pause)
            elif has_guest and not isinstance(game, Hanabi):  # There, the person is told the moves at each turn.
                moves = [f"agent {n}: {action_name(game, n, action)}" for n, action in enumerate(step.actions)]
                score = f"The planner's return is {total_reward + step.reward:g}"
                messages.print(printable(f"Played {', '.join(moves)}. {score}.\n"))
            elif not (has_guest or options.as_json):
                output.print(view, "")
            total_reward += step.reward
            records.append(_step_record(game, step))
        if has_guest and isinstance(game, Hanabi):
            messages.print(f"\n{moves_text(view_of(step.next_state, options.human), options.human)}\n")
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
    return Replay(referee, referee.method_name)


def _acquaintance(referee: Referee, options: SimpleNamespace) -> Acquaintance | None:
    referee.prepare()
    if referee.belief is None and options.remember:
        raise InputError(f"{options.method} has no belief to remember. Leave out --remember, or use a planning method.")
    if options.remember is None:
        if options.forgetting is not None:
            raise InputError("--forgetting is for a partner that is remembered. Add --remember FILE.")
        return None
    _require_writable(options.remember, "--remember", "partner.json")
    is_known = os.path.exists(options.remember.expanduser())
    acquaintance = Acquaintance.load(options.remember) if is_known else Acquaintance()
    if options.forgetting is not None:
        acquaintance.forgetting = options.forgetting
    return acquaintance


def _require_writable(given: Path, option: str, example: str) -> None:
    path = given.expanduser().absolute()
    home = next(filter(os.path.exists, path.parents), path)
    if os.path.isdir(path) or not (os.path.isdir(home) and os.access(home, os.W_OK)):
        raise FileError(f"Cannot write {given}. Give {option} a file in a writable folder, like {example}.")


def _step_record(game: Game, step: Step) -> dict[str, Any]:
    record = {
        "state": game.state_to_dict(step.state) if isinstance(game, MapGame) else game.draw(step.state),
        "type_probabilities": step.belief and {label(key): share for key, share in step.belief.items()},
        "unknown_probability": step.unknown,
        "decision": step.decision and dataclasses.asdict(step.decision),
        "actions": step.actions,
        "reward": step.reward,
    }
    if step.marginals:
        record["type_probabilities_by_agent"] = {str(each.agent): each.belief for each in step.marginals}
    return record
