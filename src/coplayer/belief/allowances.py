"""How many particles and how much time each of a belief's tracks gets."""

from typing import NamedTuple

from coplayer.belief.strangers import Kinds
from coplayer.belief.track import Allowance
from coplayer.games.game import Game
from coplayer.inspection.game_traits import is_slow, tells_intervals
from coplayer.model.simulator import Simulator
from coplayer.model.world import OBJECT
from coplayer.settings import Settings

_LARGER_SHARE, _SMALLER_SHARE = 0.85, 0.2  # Of the seconds that a single track would get.
_REMEMBERING_GAIN = 4  # Times the particles, if most draws need no Python.
_LEAST_STRANGERS, _STRANGER_BRANCHING, _LEADING_GAIN = 100, 4, 3


class Allowances(NamedTuple):
    """The track that is the likelier gets most of the time."""

    known: Allowance
    strangers: Allowance
    doubted: Allowance  # The known types', once they are the less likely.
    leading: Allowance  # The strangers', then.


def allowances_for(game: Game, simulator: Simulator, kinds: Kinds, settings: Settings) -> Allowances:
    is_python = simulator.calls_python if simulator.world.is_weighed else simulator.world.kind == OBJECT
    count = settings.particle_count(is_python, is_slow(game))
    if tells_intervals(game) and settings.particles is None and settings.simulations is None:
        count *= _REMEMBERING_GAIN
    usual = Allowance(count, settings.deadline_seconds, settings.recovery_seconds)
    if not settings.robust:
        return Allowances(usual, usual, usual, usual)
    larger, smaller = (usual._replace(seconds=share * usual.seconds) for share in (_LARGER_SHARE, _SMALLER_SHARE))
    if simulator.world.is_weighed:  # A weighed stranger's move is one of endlessly many, and needs every particle.
        even = usual._replace(seconds=usual.seconds / 2)
        return Allowances(even, even, smaller, larger)
    share = int(settings.recipe.stranger_share * count)
    few, many = (max(_LEAST_STRANGERS, len(kinds.bases), gain * share) for gain in (1, _LEADING_GAIN))
    strangers = smaller._replace(particles=_STRANGER_BRANCHING * few, kept=few)
    return Allowances(larger, strangers, smaller, larger._replace(particles=_STRANGER_BRANCHING * many, kept=many))
