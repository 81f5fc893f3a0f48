"""A replay: recording an episode, and the page that shows it."""

import dataclasses
import html
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Unpack

from coplayer.belief.opponents.acquaintance import Acquaintance
from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.actions import action_names
from coplayer.contracts.settings import MethodSettings, Settings
from coplayer.evaluation.episode import Guest, Referee, Step
from coplayer.evaluation.methods import Method
from coplayer.evaluation.viewer.frames import Frame, scenery, state_frame, step_frame
from coplayer.population.population import Population
from coplayer.population.types import label
from coplayer.support.checks import one_of, whole_number
from coplayer.support.files import write_bytes
from coplayer.support.pacing import Clock

_FORMAT, _VERSION = "coplayer-replay", 1
_FOLDER = Path(__file__).parent


class Replay:
    """An episode as one offline web page. `coplayer.replay` makes it, and a notebook shows it."""

    def __init__(self, referee: Referee, method: str) -> None:
        self._referee = referee
        game = referee.game
        self._frames: list[Frame] = []
        self._data: dict[str, Any] = {
            "format": _FORMAT,
            "version": _VERSION,
            "game": identity(game),
            "agent": referee.agent,
            "method": method,
            **scenery(game),
            "actionNames": list(action_names(game, referee.agent)),
        }

    @property
    def html(self) -> str:
        """The whole page."""
        # In JSON these escapes mean the same, and no user's text can then end the script.
        data = json.dumps(self._data | {"frames": self._frames}, separators=(",", ":")).replace("<", "\\u003c")
        page, style, script = ((_FOLDER / f"replay.{kind}").read_text("utf-8") for kind in ("html", "css", "js"))
        games = "\n".join((_FOLDER / f"{name}.js").read_text("utf-8") for name in ("kitchen", "hanabi", "crowd"))
        script = script.replace("/*GAMES*/", games)
        return page.replace("/*STYLE*/", style).replace("/*SCRIPT*/", script).replace("/*DATA*/", data)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the page to the file `path`."""
        write_bytes(Path(path).expanduser(), self.html.encode())

    def _repr_html_(self) -> str:
        """Show the page in a notebook. It is in a frame, so that both keep their own styles and keys."""
        attributes = 'title="Replay" sandbox="allow-scripts" style="width: 100%; height: 860px; border: 0"'
        return f'<iframe {attributes} srcdoc="{html.escape(self.html)}"></iframe>'

    def _record(
        self, episode: int, guest: Guest | None = None, acquaintance: Acquaintance | None = None
    ) -> Iterator[Step]:
        """Play an episode, and add each step to the page as it comes."""
        referee = self._referee
        del self._referee  # With its planner, which is large.
        for step in referee.play(episode, guest, acquaintance):
            self._frames[-1:] = step_frame(referee, step), state_frame(referee.game, referee.agent, step.next_state)
            self._data["trueType"] = None if guest else label(step.true_type)
            yield step


def record_episode(
    page: Replay, episode: int, guest: Guest | None = None, acquaintance: Acquaintance | None = None
) -> Iterator[Step]:
    return page._record(episode, guest, acquaintance)  # noqa: SLF001


def has_frames(page: Replay) -> bool:
    return bool(page._frames)  # noqa: SLF001


def replay(
    game: Game,
    population: Population | None = None,
    *,
    method: Method = "default",
    agent: int = 0,
    others: Population | None = None,
    seed: int = 0,
    episode: int = 0,
    clock: Clock = time.perf_counter,
    **settings: Unpack[MethodSettings],
) -> Replay:
    """Play one episode, and return its page.

    Args:
        game: The game.
        population: The types that the method knows. By default the game's own.
        method: Anything that `evaluate` takes as one.
        agent: The agent that the method plays.
        others: The population that the real others are drawn from. By default `population`.
        seed: Fixes the episodes.
        episode: Which of them. It has the start and the type of that episode of `evaluate` or of a study.
        clock: Gives the time in seconds, for the planner's budget.
        settings: Those of `Planner`.
    """
    for name in settings:  # A page shows one meeting.
        one_of("setting", name, [field.name for field in dataclasses.fields(Settings)])
    given = {**settings, "method": method}
    referee = Referee(game, population, agent=agent, others=others, seed=seed, settings=given, clock=clock)
    page = Replay(referee, referee.method_name)
    for _ in record_episode(page, whole_number("episode", episode, 0)):
        pass
    return page
