"""What the scripted policies share."""

from abc import abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, cast

from coplayer.errors import InputError
from coplayer.games.base import Game
from coplayer.games.grid import GridGame
from coplayer.native.compiler import Array
from coplayer.policies.base import Policy
from coplayer.policies.compiled import CompiledPolicy
from coplayer.support.checks import one_of


class Scripted(Policy):
    """One of a game's named styles."""

    game_class: ClassVar[type[Game]]
    styles: ClassVar[Mapping[str, Any]]
    _usual_agents: Collection[int] | None = None  # Those that the style can play, before a user limits them.

    def _take_style(self, style: str) -> Any:
        self.style = one_of("scripted style", style, self.styles)
        return self.styles[style]

    def _for_game(self, game: Game) -> Policy:
        if not isinstance(game, self.game_class):
            raise InputError(f"it is scripted for {self.game_class.__name__}")
        return self


class ScriptedPolicy(Scripted, CompiledPolicy):
    """It knows the map, and keeps track of its place by dead reckoning."""

    def __init__(self, game: GridGame, style: str) -> None:
        self._game_settings = game._rule_settings()
        memory_size, constants = self._build(game, self._take_style(style))
        super().__init__(
            action_count=game.action_counts[0],
            observation_sizes=game.observation_sizes,
            memory_size=memory_size,
            constants=constants,
        )
        self._usual_agents = self.agents

    @abstractmethod
    def _build(self, game: Any, style: Any) -> tuple[int, Array]:
        """The memory size and the constants."""

    def _for_game(self, game: Game) -> Policy:
        super()._for_game(game)
        if self._game_settings is not None and game._rule_settings() == self._game_settings:
            return self
        rebuilt = type(self)(cast(GridGame, game), self.style)
        rebuilt.greedy = self.greedy
        if self.agents is not self._usual_agents:
            rebuilt.agents = self.agents
        return rebuilt
