"""The compiled part of the filter: rejection sampling from the first states, and from one step to the next."""

from typing import NamedTuple

from coplayer.belief.particles import Collector, Particles, collect
from coplayer.games.simulator import World, draw_initial, keep_state, load_state, refresh_legal
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.table import copy
from coplayer.policies.acting import play_step
from coplayer.policies.compiled import NO_ACTION
from coplayer.policies.histories import NONE, Histories, find_or_add

GOES_ON, ENDED, EITHER = range(3)
_MOST_MISMATCHES = 50  # More would underflow.


class Evidence(NamedTuple):
    """What the planning agent learns in one step, and how loosely the filter may read it."""

    agent: int
    action: int
    observation: Array
    ending: int  # GOES_ON, ENDED or EITHER.
    noise: float = 0.0  # The chance that another agent acts off its policy.
    tolerance: float = 0.0  # The weight that is left for each field that contradicts the observation.


@helper
def _likelihood(world: World, evidence: Evidence) -> float:
    mismatches = 0
    for field in range(len(evidence.observation)):
        mismatches += world.observations[evidence.agent, field] != evidence.observation[field]
    return evidence.tolerance ** min(mismatches, _MOST_MISMATCHES) if mismatches else 1.0


@kernel
def sample_starts(world: World, evidence: Evidence, draws: int, starts: Collector) -> int:
    """Draw first states, and count those that fit. In place of seats, each keeps every agent's observation."""
    observations = world.observations.reshape(world.observations.size)
    fitting = 0
    for _ in range(draws):
        draw_initial(world)
        likelihood = _likelihood(world, evidence)
        if likelihood > 0:
            keep_state(world)
            collect(starts, world.state, 0, observations, likelihood)
            fitting += 1
    return fitting


@kernel
def open_histories(histories: Histories, policies: Array, observations: Array, seats: Array) -> None:
    """Seat each agent of each particle on its policy's first observation. All arrays are [particle, agent]."""
    for particle in range(len(seats)):
        for agent in range(seats.shape[1]):
            policy, observation = as_int(policies[particle, agent]), observations[particle, agent]
            seats[particle, agent] = NONE
            if policy != NONE:
                seats[particle, agent] = find_or_add(histories, policy, NONE, NO_ACTION, observation)


@kernel
def propagate(
    world: World,
    histories: Histories,
    particles: Particles,
    draws: Array,
    evidence: Evidence,
    seats: Array,
    successors: Collector,
) -> tuple[int, int, int, bool]:
    """Step each particle `draws` times, which split its weight, and collect the results that fit the evidence.

    Returns how many draws were legal, how many fitted, how many fitted but for the ending, and whether any was random.
    """
    legal = fitting = wrong_ending = 0
    any_random = False
    for particle in range(len(draws)):
        remaining = draws[particle]
        while remaining > 0:
            load_state(world, particles.states[particle])
            refresh_legal(world, evidence.agent)
            if not world.legal[evidence.agent, evidence.action]:
                break
            copy(particles.seats[particle], seats)
            world.actions[evidence.agent] = evidence.action
            stream_before = world.stream[0]
            play_step(world, histories, seats, evidence.agent, evidence.noise)
            # A step that used no random number would be the same every time, so it stands for all the draws.
            is_random = world.stream[0] != stream_before
            count = 1 if is_random else remaining
            any_random |= is_random
            remaining -= count
            legal += count

            likelihood = _likelihood(world, evidence)
            if likelihood == 0:
                continue
            if evidence.ending != EITHER and world.done[evidence.agent] != (evidence.ending == ENDED):
                wrong_ending += count
                continue
            for agent in range(len(seats)):
                node = as_int(seats[agent])
                seats[agent] = NONE
                if node != NONE and not world.done[agent]:
                    policy, action = as_int(histories.nodes[node].policy), as_int(world.actions[agent])
                    seats[agent] = find_or_add(histories, policy, node, action, world.observations[agent])
            keep_state(world)
            weight = particles.weights[particle] * likelihood * count / draws[particle]
            collect(successors, world.state, as_int(particles.types[particle]), seats, weight)
            fitting += count
    return legal, fitting, wrong_ending, any_random
