"""How many particles and how much time each of a belief's tracks gets."""

from typing import NamedTuple

from coplayer.belief.opponents.noise_models import PARTICLE_SHARE, Kinds
from coplayer.belief.schedule import Allowance
from coplayer.contracts.inspection.game_traits import is_slow, tells_intervals
from coplayer.contracts.settings import Settings
from coplayer.model.simulator import Simulator
from coplayer.model.world import OBJECT

_LARGER_SHARE, _SMALLER_SHARE = 0.85, 0.2  # Of the seconds that a single track would get.
_SPARE_TIME_GAIN = 4  # Times the particles of a Python game, if most draws need no Python or there is no search.
_MOST_SAVING, _LEAST_SUMMED = 4, 1000  # A hypothesis that sums over candidates costs more, and tells more.
# Particles beside a few simulations, if each may need a copy of a bot. So many cost about as much as one rollout.
_COPIES_PER_SIMULATION, _FEWEST_COPIES = 20, 100
_LEAST_OUT_OF_MODEL = 100  # Particles, so that each kind has a few.
_BRANCHING = 4  # Room for the successors of each, since noise makes every action possible.
_LEADING_GAIN = 3  # Times their particles, once they are the likelier.


class Allowances(NamedTuple):
    """What each track may spend. The likelier one gets most of the time."""

    known: Allowance
    following: Allowance  # The out-of-model agents'.
    doubted: Allowance  # The known types', once they are the less likely.
    leading: Allowance  # The out-of-model agents', then.


def allowances_for(
    simulator: Simulator, kinds: Kinds, settings: Settings, candidate_count: int, *, is_alone: bool, copies_bots: bool
) -> Allowances:
    """Share out the budget. The known types' hypotheses each have so many candidates. `is_alone` means no search."""
    game = simulator.game
    is_python = simulator.calls_python if simulator.world.is_weighed else simulator.world.kind == OBJECT
    is_python |= simulator.world.is_weighed and bool(game.factored_fields)  # Factors need few, and NumPy joins them.
    count = settings.particle_count(is_python, is_slow(game))
    summed, branching = count, _BRANCHING
    if settings.particles is None:
        if settings.simulations is None and is_python and (is_alone or tells_intervals(game)):
            count *= _SPARE_TIME_GAIN
        if settings.simulations is not None and copies_bots and not (is_alone or simulator.world.is_weighed):
            affordable = max(_COPIES_PER_SIMULATION * settings.simulations, _FEWEST_COPIES, kinds.bases.max() + 1)
            if affordable < count:
                count = int(affordable)
                branching = 1
        summed = max(count // min(candidate_count, _MOST_SAVING), min(count, _LEAST_SUMMED))
    usual = Allowance(summed, settings.deadline_seconds, settings.recovery_seconds, is_alone=is_alone)
    if not settings.robust:
        return Allowances(usual, usual, usual, usual)
    larger, smaller = (usual._replace(seconds=share * usual.seconds) for share in (_LARGER_SHARE, _SMALLER_SHARE))
    if simulator.world.is_weighed:  # A weighed random action is one of endlessly many, and needs every particle.
        even = usual._replace(seconds=usual.seconds / 2)
        return Allowances(even, even._replace(particles=count), smaller, larger._replace(particles=count))
    share = int(PARTICLE_SHARE * count)
    few, many = (max(_LEAST_OUT_OF_MODEL, len(kinds.bases), gain * share) for gain in (1, _LEADING_GAIN))
    following = smaller._replace(particles=branching * few, kept=few)
    return Allowances(larger, following, smaller, larger._replace(particles=branching * many, kept=many))
