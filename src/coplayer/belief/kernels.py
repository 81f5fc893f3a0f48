"""The compiled part of the filter: rejection sampling from the first states, and from one step to the next."""

from typing import NamedTuple

import numpy as np

from coplayer.belief.particles import Collector, Particles, collect
from coplayer.games.simulator import World, draw_initial, keep_state, load_state, refresh_legal
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.table import copy
from coplayer.policies.acting import Habit, play_step
from coplayer.policies.batches import batch_policy, evaluate_seats
from coplayer.policies.compiled import NO_ACTION
from coplayer.policies.histories import NONE, Histories, evaluate, find_or_add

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


# Counts of draws: all, legal, fitting, and fitting but for the ending. Then of links.
TALLY = np.dtype([(name, np.intp) for name in ("draws", "legal", "fits", "wrong_endings", "links")])


class Draws(NamedTuple):
    """The steps tried in one belief update. Weights are worked out from these, once it is known how many there are."""

    tries: Array  # [particle]
    is_random: Array  # [particle]: whether its step used a random number. If not, one try tells all.
    parents: Array  # [link]: a particle that led to a successor that fits.
    successors: Array  # [link]
    likelihoods: Array  # [link]: summed over its draws.
    tally: Array  # One TALLY.


def new_draws(particle_count: int, most_links: int) -> Draws:
    links = np.empty(most_links, np.intp), np.empty(most_links, np.intp), np.empty(most_links)
    return Draws(np.zeros(particle_count, np.intp), np.zeros(particle_count, bool), *links, np.zeros(1, TALLY))


def merge_links(draws: Draws) -> None:
    count, particle_count = draws.tally[0]["links"], len(draws.tries)
    pairs, places = np.unique(draws.successors[:count] * particle_count + draws.parents[:count], return_inverse=True)
    draws.likelihoods[: len(pairs)] = np.bincount(places, draws.likelihoods[:count])
    draws.successors[: len(pairs)], draws.parents[: len(pairs)] = np.divmod(pairs, particle_count)
    draws.tally[0]["links"] = len(pairs)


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
        if starts.size[0] == len(starts.keys):
            break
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
    picks: Array,
    evidence: Evidence,
    habits: Array,
    seats: Array,
    successors: Collector,
    draws: Draws,
) -> int:
    """Step each picked particle, and collect the results that fit the evidence. Returns how many there was room for."""
    tally = draws.tally[0]
    for done, particle in enumerate(picks):
        if successors.size[0] == len(successors.keys) or tally.links == len(draws.parents):
            return done
        tally.draws += 1
        draws.tries[particle] += 1
        load_state(world, particles.states[particle])
        refresh_legal(world, evidence.agent)
        if not world.legal[evidence.agent, evidence.action]:
            continue
        tally.legal += 1
        copy(particles.seats[particle], seats)
        for node in seats:
            if batch_policy(histories, node) != NONE:
                evaluate_seats(histories, particles.seats, picks[done:], batch_policy(histories, node))
        world.actions[evidence.agent] = evidence.action
        stream_before = world.stream[0]
        noise, softness = habits[particles.types[particle], 0], habits[particles.types[particle], 1]
        play_step(world, histories, seats, evidence.agent, Habit(evidence.agent, max(noise, evidence.noise), softness))
        draws.is_random[particle] = world.stream[0] != stream_before

        likelihood = _likelihood(world, evidence)
        if likelihood == 0:
            continue
        if evidence.ending != EITHER and world.done[evidence.agent] != (evidence.ending == ENDED):
            tally.wrong_endings += 1
            continue
        for agent in range(len(seats)):
            node = as_int(seats[agent])
            seats[agent] = NONE
            if node != NONE and not world.done[agent]:
                policy, action = as_int(histories.nodes[node].policy), as_int(world.actions[agent])
                seats[agent] = find_or_add(histories, policy, node, action, world.observations[agent])
        keep_state(world)
        draws.successors[tally.links] = collect(successors, world.state, as_int(particles.types[particle]), seats, 0.0)
        draws.parents[tally.links], draws.likelihoods[tally.links] = particle, likelihood
        tally.fits, tally.links = tally.fits + 1, tally.links + 1
    return len(picks)


@kernel
def predict_actions(histories: Histories, particles: Particles, totals: Array) -> None:
    """Add each particle's weight to totals[agent, action], as the policies of its agents would act."""
    for row in range(len(particles.weights)):
        for agent in range(len(totals)):
            node = as_int(particles.seats[row, agent])
            if node != NONE:
                evaluate(histories, node)
                policy, best = histories.policies[histories.nodes[node].policy], histories.nodes[node].best_action
                for action in range(policy.action_count):
                    share = action == best if policy.is_greedy else histories.outputs[node, action]
                    totals[agent, action] += particles.weights[row] * share
