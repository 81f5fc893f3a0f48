"""What the scripted policies share."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from coplayer.checks import one_of
from coplayer.errors import InputError
from coplayer.games.base import Game
from coplayer.games.grid import GridGame
from coplayer.native.compiler import Array
from coplayer.policies.base import Policy
from coplayer.policies.compiled import CompiledPolicy


class ScriptedPolicy(CompiledPolicy):
    """One of a game's named styles. It knows the map, and keeps track of its place by dead reckoning."""

    game_class: ClassVar[type[GridGame]]
    styles: ClassVar[Mapping[str, Any]]

    def __init__(self, game: GridGame, style: str) -> None:
        self.style = one_of("scripted style", style, self.styles)
        self._game_settings = game._rule_settings()
        memory_size, constants = self._build(game, self.styles[style])
        super().__init__(
            action_count=game.action_counts[0],
            observation_sizes=game.observation_sizes,
            memory_size=memory_size,
            constants=constants,
        )

    @abstractmethod
    def _build(self, game: Any, style: Any) -> tuple[int, Array]:
        """The memory size and the constants."""

    def _for_game(self, game: Game) -> Policy:
        if not isinstance(game, self.game_class):
            raise InputError(f"it is scripted for {self.game_class.__name__}")
        if self._game_settings is not None and game._rule_settings() == self._game_settings:
            return self
        rebuilt = type(self)(game, self.style)
        rebuilt.greedy = self.greedy
        return rebuilt
