"""Reruns and mending: what the belief does when sharp observations have left it too few particles."""

import warnings

import numba
import numpy as np
import pytest

import coplayer as cp
from coplayer.belief import mending, reruns, track
from coplayer.compiled import CompiledGame, below
from coplayer.inspection.fields import fields_in_play
from coplayer.model.interface import Particles
from coplayer.worlds.registry import GAMES

RING, WALKERS = 24, 3
NOTHING = RING


@numba.njit
def initial(constants, state, stream, observations):
    for walker in range(WALKERS):
        state[walker] = below(stream, RING)
    observations[0, 0] = NOTHING


@numba.njit
def step(constants, state, actions, stream, observations, rewards, done):
    for walker in range(WALKERS):
        state[walker] = (state[walker] + (below(stream, 8) == 0) + 1) % RING
    observations[0, 0] = state[actions[0]] if actions[0] < WALKERS else NOTHING


class Walkers(CompiledGame):
    """They go round a ring, now and then by two cells. An action shows where one is, or nothing."""

    initial_kernel, step_kernel, max_steps = initial, step, 40

    def __init__(self):
        super().__init__(action_counts=[WALKERS + 1], state_sizes=[RING] * WALKERS, observation_sizes=[RING + 1])


def followed(planner, looks, seed):
    """Yields the true state after each step."""
    game, rng = Walkers(), np.random.default_rng(seed)
    state, seen = game.initial(rng)
    planner.reset(seen[0], seed=seed)
    for action in looks:
        state, seen, *_ = game.step(state, [action], rng)
        with warnings.catch_warnings(action="ignore", category=cp.SurpriseWarning):
            planner.update(action, seen[0], done=False)
        yield state


def distance_from_uniform(planner, walker):
    weights, states = zip(*planner.belief.state_probabilities(), strict=True)
    return np.abs(np.bincount(np.array(states)[:, walker], weights, RING) - 1 / RING).sum() / 2


def test_only_a_game_of_chance_whose_start_fades_gets_reruns():
    assert fields_in_play(Walkers()).forgets_start and fields_in_play(cp.make("predator-prey-4")).forgets_start
    assert not fields_in_play(cp.make("pursuit-evasion")).forgets_start
    assert not fields_in_play(cp.make("foraging")).forgets_start  # The levels stay as they were drawn.


def test_reruns_bring_an_unseen_walker_back_to_its_exact_posterior(monkeypatch):
    """It is uniform. Seeing the two others leaves one particle in 576."""
    planner, distances = cp.Planner(Walkers(), simulations=1, particles=2000), {}
    for share in (reruns.DEPLETED, 0):
        monkeypatch.setattr(reruns, "DEPLETED", share)
        distances[share] = []
        for seed in range(12):
            *_, state = followed(planner, [0, 1, *[0, 1] * 6], seed)
            assert planner.belief.surprises or {
                believed[1] for _, believed in planner.belief.state_probabilities()
            } == {state[1]}
            distances[share].append(distance_from_uniform(planner, 2))
    with_reruns, without = map(np.mean, distances.values())
    assert with_reruns < 0.75 * without


def test_a_lost_walker_costs_few_surprises_and_no_belief_contradicts_an_observation(monkeypatch):
    planner, looks, surprises = cp.Planner(Walkers(), simulations=1, particles=200), [0, 1, 2] * 8, []
    monkeypatch.setattr(reruns.Reruns, "caught_up", lambda *_: None)
    monkeypatch.setattr(track, "HARDER", ())
    for seed in range(10):
        for action, state in zip(looks, followed(planner, looks, seed), strict=True):
            assert {believed[action] for _, believed in planner.belief.state_probabilities()} == {state[action]}
        surprises.append(planner.belief.surprises)
    assert 0.5 <= np.mean(surprises) <= 3

    monkeypatch.setattr(track, "mended", lambda *_: None)
    monkeypatch.setattr(track, "widened", lambda _filter, _held, found, *_: found.particles)
    unmended = [[*followed(planner, looks, seed), planner.belief.surprises][-1] for seed in range(10)]
    assert np.mean(unmended) > 2 * np.mean(surprises)


@pytest.mark.parametrize("settings", [{"seconds": 0.02}, {"simulations": 20}, {"simulations": 20, "robust": True}])
def test_a_rerun_that_spans_several_steps_keeps_the_histories_that_it_needs(settings):
    game, rng = cp.make("predator-prey-4"), np.random.default_rng(1)
    population = cp.load_population("predator-prey-4-scripted")
    planner = cp.Planner(game, population, particles=1500, meta_policy="uniform", **settings)
    policy = next(iter(population.policies.values()))
    state, seen = game.initial(rng)
    memories = list(map(policy.start, seen))
    planner.reset(seen[0], seed=0)
    spans = 0
    for _ in range(25):
        actions = [rng.choice(5, p=np.divide(p := policy.probabilities(memory), sum(p))) for memory in memories]
        state, seen, _, done = game.step(state, actions, rng)
        if done[0]:
            break
        memories = list(map(policy.advance, memories, actions, seen))
        with warnings.catch_warnings(action="ignore", category=cp.SurpriseWarning):
            planner.update(actions[0], seen[0], done=False)
        posterior, cache = planner._engine.posterior, planner._engine.simulator.cache
        for held in [posterior.particles, *posterior._known.set_aside]:
            nodes = cache.histories.nodes[held.seats[:, 1:]]
            assert (nodes["policy"] == posterior._filter.type_policies[held.types][:, 1:]).all()
            assert len(set(nodes["step"][held.types < len(posterior.keys)].ravel())) <= 1
        spans += len(posterior._known.set_aside)
    assert spans or "seconds" in settings


@pytest.mark.parametrize("name", [name for name in GAMES if name != "intercept"])
def test_every_built_in_game_and_its_scripts_cope_with_mended_states(name):
    game, rng = cp.make(name), np.random.default_rng(0)
    donors, policies = fields_in_play(game).states, cp.load_population(f"{name}-scripted").policies.values()
    held = Particles(donors, *[np.ones(len(donors))] * 3)
    for _ in range(5):
        held = mending._changed(held, donors, 400, rng)
    for state in held.states.tolist():
        _, seen, rewards, _ = game.step(state, rng.integers(game.action_counts).tolist(), rng)
        assert np.isfinite(rewards).all()
        for policy in policies:
            observation = seen[min(policy.agents or [0])]
            assert sum(policy.probabilities(policy.advance(policy.start(observation), 0, observation))) > 0.999
