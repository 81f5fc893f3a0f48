"""What the scripted policies share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from coplayer.checks import one_of
from coplayer.errors import InputError
from coplayer.games.base import Game
from coplayer.games.grid import GridGame
from coplayer.policies.base import Policy
from coplayer.policies.compiled import CompiledPolicy


class ScriptedPolicy(CompiledPolicy):
    """One of a game's named styles. It knows the map, and keeps track of its place by dead reckoning."""

    game_class: ClassVar[type[GridGame]]
    styles: ClassVar[Mapping[str, Any]]

    def __init__(self, game: GridGame, style: str) -> None:
        self.style = one_of("scripted style", style, self.styles)
        self._game_settings = game._settings()
        self._observation_sizes, self._action_count = game.observation_sizes, game.action_counts[0]
        self._build(game, self.styles[style])

    @abstractmethod
    def _build(self, game: Any, style: Any) -> None:
        """Set the constants and the memory size."""

    def _for_game(self, game: Game) -> Policy:
        if not isinstance(game, self.game_class):
            raise InputError(f"it is scripted for {self.game_class.__name__}")
        if self._game_settings is not None and game._settings() == self._game_settings:
            return self
        rebuilt = type(self)(game, self.style)
        rebuilt.greedy = self.greedy
        return rebuilt
