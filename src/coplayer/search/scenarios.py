"""What a simulation starts from: a particle, a search policy drawn from the meta-policy, and its random numbers."""

import itertools
from math import gcd
from typing import NamedTuple

import numpy as np

from coplayer.model.interface import Model, Particles, load
from coplayer.native.compiler import Array, helper
from coplayer.native.random import index_at, scramble, uniform
from coplayer.native.references import by_reference
from coplayer.search.rules import INDEPENDENT, Rules

# Multiples of these two spread evenly over the unit square (Roberts's R2 sequence).
PARTICLE_STRIDE, _POLICY_STRIDE = 0.7548776662466927, 0.5698402909980532
_GOLDEN_STRIDE = 0.6180339887498949  # Its multiples spread evenly over the unit interval.
_PANEL_SCENARIOS = 2048  # So many meet one panel. That spreads the cost of loading its networks.
_ALL_ROUNDER_WEIGHT = 1e-6  # It only breaks ties.


@by_reference
class Roots(NamedTuple):
    particles: Particles
    cumulative_weights: Array  # [particle]
    cumulative_meta_policy: Array  # [type, own policy]
    own_seats: Array  # [own policy]: the real history, as each of them has it.
    type_ends: Array  # The cumulative weight at the end of each type's particles, if types are met in panels.
    panel_size: int
    panel_stride: int  # It shares no factor with the size, so its multiples come to every place of a panel.
    particle_offset: float = 0.0  # These three fix a decision's scenarios.
    policy_offset: float = 0.0
    seed: int = 0


def new_roots(particles: Particles, meta_policy: Array, own_seats: Array, most_policies: int, panel_size: int) -> Roots:
    """The roots of one decision. `meta_policy` is [search policy, type], and at most `most_policies` of them serve."""
    if most_policies < len(meta_policy):
        belief = np.bincount(particles.types, particles.weights, meta_policy.shape[1])
        meta_policy = focused(meta_policy, belief, most_policies)
    weights = np.cumsum(particles.weights)
    type_ends = weights[np.flatnonzero(np.diff(particles.types, append=-1))] if panel_size else np.zeros(0)
    stride = next(each for each in itertools.count(round(_GOLDEN_STRIDE * panel_size)) if gcd(each, panel_size) == 1)
    return Roots(particles, weights, np.cumsum(meta_policy, axis=0).T.copy(), own_seats, type_ends, panel_size, stride)


def with_new_scenarios(roots: Roots, rng: np.random.Generator) -> Roots:
    return roots._replace(particle_offset=rng.random(), policy_offset=rng.random(), seed=int(rng.integers(2**62)))


def focused(meta_policy: Array, belief: Array, count: int) -> Array:
    """The meta-policy among the `count` own policies that together best suit the types that are believed in.

    Every network in use has to be stepped along every path of the tree, and makes the batches smaller.
    """
    suitability = meta_policy / meta_policy.max(axis=0) + np.finfo(float).tiny
    covered, is_kept = np.zeros(len(belief)), np.zeros(len(meta_policy), bool)
    for _ in range(count):
        # Among those that cover nothing more, the second term prefers the best all-rounder.
        merits = (np.maximum(suitability, covered) + _ALL_ROUNDER_WEIGHT * suitability) @ belief
        best = np.where(is_kept, -1, merits).argmax()
        is_kept[best], covered = True, np.maximum(covered, suitability[best])
    weights = suitability * is_kept[:, None]
    return np.asarray(weights / weights.sum(axis=0))


@helper
def _place_in_panel(roots: Roots, scenario: int, place: float) -> float:
    """Where in the belief a scenario draws, if scenarios meet one even sample of the types for a while.

    Otherwise each of many networks would come from main memory for every step, and share no history.
    """
    shift = (roots.particle_offset + scenario // _PANEL_SCENARIOS * _GOLDEN_STRIDE) % 1
    index = index_at(roots.type_ends, (scenario * roots.panel_stride % roots.panel_size + shift) / roots.panel_size)
    start = roots.type_ends[index - 1] if index else 0.0
    return float((start + place * (roots.type_ends[index] - start)) / roots.type_ends[-1])


@helper
def load_scenario(model: Model, lane: int, roots: Roots, scenario: int, rules: Rules) -> None:
    """Give a lane the particle, the search policy and the random numbers of the scenario with this number."""
    world = model.world
    if rules.scenarios == INDEPENDENT:
        particle_place = uniform(world.stream)
        policy_place = uniform(world.stream)
        world.lanes[lane].seed = 0
    else:
        particle_place = (roots.particle_offset + scenario * PARTICLE_STRIDE) % 1
        policy_place = (roots.policy_offset + scenario * _POLICY_STRIDE) % 1
        world.lanes[lane].seed = scramble(np.uint64(roots.seed + scenario))
        world.stream[0] = ~world.lanes[lane].seed  # For what is drawn before the first step.
    if len(roots.type_ends) > roots.panel_size:
        particle_place = _place_in_panel(roots, scenario, particle_place)
    load(model, lane, roots.particles, index_at(roots.cumulative_weights, particle_place))
    if rules.races and rules.scenarios != INDEPENDENT:  # What the policies draw must not shift the game's numbers.
        world.lanes[lane].draws = scramble(~world.lanes[lane].seed)
    if rules.is_stratified:
        world.lanes[lane].quantile = 1 - (roots.policy_offset + scenario * _GOLDEN_STRIDE) % 1
    own_policy = index_at(roots.cumulative_meta_policy[world.lanes[lane].type], policy_place)
    world.seats[lane, world.agent] = roots.own_seats[own_policy]
    world.lanes[lane].lasts = False
