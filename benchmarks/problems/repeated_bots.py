"""Repeated games, each with 40 bots that are dear to copy and to ask. Each player sees the other's latest action."""

import functools
import random
from collections.abc import Callable
from typing import Any, NamedTuple

import coplayer as cp

NOTHING = -1  # The first observation.
KIND, MEAN = 0, 1  # The actions of a dilemma.
ROUNDS = 50
_NOTES = 20  # Objects that a copy must make.


class Repeated(cp.Game):
    max_steps, discount = ROUNDS, 1.0

    def __init__(self, payoffs: list[list[float]], slip: float = 0.0, *, symmetric: bool = True) -> None:
        """With the probability `slip`, a player's action is replaced by the next one.

        Unless it is `symmetric`, the second player loses what the first gains.
        """
        self.payoffs, self.slip, self.symmetric = payoffs, slip, symmetric
        self.action_counts = (len(payoffs),) * 2

    def initial(self, rng):
        return 0, [NOTHING] * 2

    def step(self, state, actions, rng):
        if self.slip:
            actions = [(action + (rng.random() < self.slip)) % len(self.payoffs) for action in actions]
        first, second = actions
        own = self.payoffs[first][second]
        return 0, [second, first], [own, self.payoffs[second][first] if self.symmetric else -own], [False] * 2


class Player:
    """Keeps all that it has seen, and works out each action anew from that, as a tournament's bots do."""

    def __init__(self, rule: Callable[..., int], setting: Any) -> None:
        self.rule, self.setting = rule, setting
        self.seen: list[int] = []
        self.notes = [[] for _ in range(_NOTES)]
        self.rng = random.Random() if rule in _DRAWING else None

    def act(self, observation):
        if observation != NOTHING:
            self.seen.append(observation)
        return int(self.rule(self.seen, self.setting, *([self.rng] if self.rng else [])))


def _retaliates(seen, rounds):
    return MEAN in seen[-rounds:]


def _cheats(seen, period):
    return len(seen) % period == period - 1


def _bears_grudge(seen, patience):
    return seen.count(MEAN) >= patience


def _warms_up(seen, rounds):
    """It is kind only after so many kind actions in a row."""
    return seen[-rounds:].count(KIND) < rounds


def _is_slow_to_notice(seen, delay):
    return len(seen) >= delay and seen[-delay] == MEAN


def _forgives(seen, chance, rng):
    return seen[-1:] == [MEAN] and rng.random() > chance


def _cycles(seen, throws):
    return throws[len(seen) % len(throws)]


def _answers_earlier(seen, setting):
    delay, shift = setting
    return (seen[-delay] + shift) % 3 if len(seen) >= delay else shift


def _beats_commonest(seen, window):
    return (max(range(3), key=seen[-window:].count) + 1) % 3


def _leans(seen, setting, rng):
    favourite, chance = setting
    return favourite if rng.random() < chance else rng.randrange(3)


_DRAWING = _forgives, _leans


class Contest(NamedTuple):
    game: Repeated
    rules: dict[Callable[..., int], list[Any]]  # With the settings of each.

    def makers(self) -> dict[str, Callable[[], Player]]:
        return {
            f"{rule.__name__[1:]}-{place}": functools.partial(Player, rule, setting)
            for rule, settings in self.rules.items()
            for place, setting in enumerate(settings)
        }

    def population(self) -> cp.Population:
        return cp.Population(self.game, {name: cp.Bot(make) for name, make in self.makers().items()})


_DILEMMA = [[3.0, 0.0], [5.0, 1.0]]
_MIXED_COMPANY = {
    _retaliates: [*range(1, 11)],
    _cheats: [*range(1, 11)],
    _bears_grudge: [*range(1, 6)],
    _warms_up: [*range(1, 6)],
    _is_slow_to_notice: [*range(2, 7)],
    _forgives: [0.1, 0.2, 0.3, 0.6, 0.8],
}
_WARY_COMPANY = {_warms_up: [*range(1, 13)], _is_slow_to_notice: [*range(3, 11)], _cheats: [*range(1, 21)]}
_CYCLES = "0 1 2 01 12 20 012 021 001 112 220 0012 1120 2201"
_THROWERS = {
    _cycles: [[*map(int, throws)] for throws in _CYCLES.split()],
    _answers_earlier: [(delay, shift) for delay in range(1, 6) for shift in range(3)],
    _beats_commonest: [2, 3, 5, 10, 50],
    _leans: [(favourite, chance) for favourite in range(3) for chance in (0.3, 0.6)],
}
CONTESTS = {
    "dilemma": Contest(Repeated(_DILEMMA), _MIXED_COMPANY),
    "dilemma with slips": Contest(Repeated(_DILEMMA, slip=0.03), _MIXED_COMPANY),
    "dilemma, trust comes late": Contest(Repeated(_DILEMMA), _WARY_COMPANY),
    "stag hunt": Contest(Repeated([[4.0, 0.0], [3.0, 2.0]]), _WARY_COMPANY),
    "chicken": Contest(Repeated([[0.0, -1.0], [1.0, -10.0]]), _MIXED_COMPANY),
    "matching pennies": Contest(Repeated([[1.0, -1.0], [-1.0, 1.0]], symmetric=False), _MIXED_COMPANY),
    "rock-paper-scissors": Contest(Repeated([[0.0, -1.0, 1.0], [1.0, 0.0, -1.0], [-1.0, 1.0, 0.0]]), _THROWERS),
}
