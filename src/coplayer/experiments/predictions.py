"""What a planner's belief expects the others to do next."""

import numpy as np

from coplayer.engine import Engine
from coplayer.model import interface
from coplayer.model.acting import consult, fill_chances
from coplayer.model.histories import NONE
from coplayer.model.interface import Model, Particles
from coplayer.model.world import has_turn, refresh_legal
from coplayer.native.compiler import Array, as_int, kernel


@kernel
def _add_up(model: Model, particles: Particles, totals: Array) -> None:
    world, histories = model.world, model.histories
    lane = as_int(0)
    for row in range(len(particles.weights)):
        interface.load(model, lane, particles, row)
        for agent in range(len(totals)):
            if world.seats[lane, agent] != NONE and has_turn(world, lane, agent):
                node = consult(world, histories, lane, agent)
                refresh_legal(world, lane, agent)
                habit = world.lanes[lane]
                fill_chances(histories, node, world.legal[lane, agent], habit.noise, habit.softness, world.chances)
                for action in range(len(world.chances)):
                    totals[agent, action] += particles.weights[row] * world.chances[action]
    interface.vacate(model, lane)


def predicted_actions(engine: Engine) -> Array:
    """[agent, action]. A row is all 0 for an agent that is believed to be done, or to wait."""
    totals = np.zeros(engine.simulator.world.legal.shape[1:])
    _add_up(engine.simulator.model, engine.posterior.particles, totals)
    return np.asarray(totals / np.maximum(totals.sum(1, keepdims=True), np.finfo(float).tiny))
