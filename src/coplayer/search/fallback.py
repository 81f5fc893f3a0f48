"""Acting by the search policy, for when the belief is lost and a search from it would mislead."""

from collections.abc import Sequence

import numpy as np

from coplayer.model import interface
from coplayer.model.acting import consult, fill_chances
from coplayer.model.interface import Model, Particles
from coplayer.model.simulator import Simulator
from coplayer.native.compiler import Array, as_int, kernel, prepare
from coplayer.search.decision import Decision


@kernel
def _ask(model: Model, particles: Particles, row: int, seat: int, legal: Array, answer: Array) -> None:
    """Fill `answer` with an own policy's probabilities, or with the numbers of a continuous action that it draws.

    If no action is marked `legal`, those of the particle are.
    """
    world, lane = model.world, as_int(0)
    interface.load(model, lane, particles, row)
    world.lanes[lane].lasts = False
    world.seats[lane, world.agent] = seat
    if world.is_continuous:
        interface.draw_own_numbers(model, lane, 0.0)
        for part in range(len(answer)):
            answer[part] = world.numbers[lane, world.agent, part]
    else:
        if not legal.any():
            believed = interface.legal_actions(model, lane)
            for action in range(len(legal)):
                legal[action] = believed[action]
        fill_chances(model.histories, consult(world, model.histories, lane, world.agent), legal, 0.0, 0.0, answer)
    interface.vacate(model, lane)


def prepare_fallback(simulator: Simulator) -> None:
    """Compile or load the kernel, so that no step has to."""
    model = simulator.model
    prepare(_ask, model, interface.new_particles(model, 0), 0, 0, np.zeros(0, bool), np.zeros(0))


def search_policy_decision(
    simulator: Simulator, particles: Particles, seat: int, allowed: Sequence[int] | None
) -> Decision:
    """Draw an action from the own policy whose real history is in the `seat`.

    Without `allowed`, the legal actions are those of the likeliest particle.
    """
    world, rng = simulator.world, simulator.rng
    legal = np.zeros(world.legal.shape[2], bool)
    legal[list(allowed or ())] = True
    answer = np.zeros(len(legal))
    simulator.cache.make_room()
    _ask(simulator.model, particles, int(particles.weights.argmax()), seat, legal, answer)
    count = int(world.action_sizes[world.agent])
    if world.is_continuous:
        numbers = tuple(answer[:count].tolist())
        return Decision(numbers, values=(0.0,), visits=(0,), simulations=0, depth=0, candidates=(numbers,))
    action = int(rng.choice(len(answer), p=answer / answer.sum()))
    return Decision(action, values=(0.0,) * count, visits=(0,) * count, simulations=0, depth=0)
