"""What a network in training reads of a game's observations."""

from collections.abc import Iterable
from itertools import chain
from typing import Any

from coplayer.checks import fields_in_range
from coplayer.errors import InputError
from coplayer.games.base import Game
from coplayer.games.chance import random_play
from coplayer.policies.base import Policy
from coplayer.policies.network import Network
from coplayer.policies.vocabulary import Vocabulary, VocabularyNetwork

_SAMPLE_STEPS = 20_000
_MOST_INPUTS = 20_000


class Features:
    """The game's own fields, or else those of a vocabulary that is drawn from random play and from `also_seen`."""

    def __init__(self, game: Game, also_seen: Iterable[Any] = ()) -> None:
        self.vocabulary: Vocabulary | None = None
        if game.observation_sizes is None:
            steps = random_play(game, _SAMPLE_STEPS // (10 if game._is_slow else 1))
            self.vocabulary = Vocabulary.of(chain(also_seen, (seen for step in steps for seen in step.observations)))
            self.sizes = self.vocabulary.sizes
        else:
            self.sizes = tuple(map(int, game.observation_sizes))
        if sum(self.sizes) > _MOST_INPUTS:
            raise InputError(
                f"A network for {game._game_identity()} would have {sum(self.sizes):,} inputs, and the limit is "
                f"{_MOST_INPUTS:,}. Give the game observation_sizes with fewer or smaller fields."
            )

    def encode(self, observation: Any) -> list[int]:
        if self.vocabulary is None:
            return list(fields_in_range("The observation", observation, self.sizes))
        return self.vocabulary.encode(observation)

    def policy(self, network: Network) -> Policy:
        return network if self.vocabulary is None else VocabularyNetwork(network, self.vocabulary)
