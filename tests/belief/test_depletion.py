"""What the belief does when sharp observations have left it too few particles."""

import functools
import itertools
import warnings

import numba
import numpy as np
import pytest
from toys import Guessing

import coplayer as cp
from benchmarks.beliefs.cases import CASES
from benchmarks.beliefs.filters import new_tracker, recorded_episode, run_tracker
from coplayer.belief.rejuvenation.rejuvenator import Rejuvenator
from coplayer.compiled import CompiledGame, below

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


def test_moves_bring_an_unseen_walker_back_to_its_exact_posterior(monkeypatch):
    """It is uniform. Seeing the two others leaves one particle in 576."""
    planner, distances = cp.Planner(Walkers(), simulations=1, particles=2000), []
    for _ in range(2):
        distances.append([])
        for seed in range(6):
            *_, state = followed(planner, [0, 1] * 7, seed)
            assert {believed[1] for _, believed in planner.belief.state_probabilities()} == {state[1]}
            distances[-1].append(distance_from_uniform(planner, 2))
        monkeypatch.setattr(Rejuvenator, "is_due", lambda *_: False)
    with_moves, without = map(np.mean, distances)
    assert with_moves < 0.5 * without


def test_a_walker_that_no_particle_has_is_found_without_a_surprise_or_an_unreachable_state():
    planner, looks = cp.Planner(Walkers(), simulations=1, particles=200), [0, 1, 2] * 8
    for seed in range(10):
        seen = {}
        for step, (action, state) in enumerate(zip(looks, followed(planner, looks, seed), strict=True)):
            seen[action] = step, state[action]
            for _, believed in planner.belief.state_probabilities():
                for walker, (then, place) in seen.items():
                    assert step - then <= (believed[walker] - place) % RING <= 2 * (step - then)
        assert planner.belief.surprises == 0


@pytest.mark.parametrize("settings", [{"seconds": 0.02}, {"simulations": 20}, {"simulations": 20, "robust": True}])
def test_moved_particles_have_histories_of_their_type_and_of_the_present_step(settings):
    game, rng = cp.make("predator-prey-4"), np.random.default_rng(1)
    population = cp.load_population("predator-prey-4-scripted")
    planner = cp.Planner(game, population, particles=1500, meta_policy="uniform", **settings)
    policy = next(iter(population.policies.values()))
    state, seen = game.initial(rng)
    memories = list(map(policy.start, seen))
    planner.reset(seen[0], seed=0)
    for step in range(1, 26):
        actions = [rng.choice(5, p=np.divide(p := policy.probabilities(memory), sum(p))) for memory in memories]
        state, seen, _, done = game.step(state, actions, rng)
        if done[0]:
            break
        memories = list(map(policy.advance, memories, actions, seen))
        with warnings.catch_warnings(action="ignore", category=cp.SurpriseWarning):
            planner.update(actions[0], seen[0], done=False)
        posterior, cache = planner._engine.posterior, planner._engine.simulator.cache
        held, names = posterior.particles, [each.policy for each in planner._engine.simulator.policies]
        is_known = held.types < len(posterior.keys)
        nodes = cache.histories.nodes[held.seats[is_known, 1:]]
        assert (nodes["step"] == step).all()
        for kind, policies in set(
            zip(held.types[is_known].tolist(), map(tuple, nodes["policy"].tolist()), strict=True)
        ):
            assert [names[index] for index in policies] == [population.policies[posterior.keys[kind]]] * 3


def test_however_short_the_time_no_bot_is_dropped_that_the_evidence_allows():
    class Turning:
        """Takes action 1 from a given step on."""

        def __init__(self, at):
            self.left = at

        def act(self, seen):
            self.left -= 1
            return int(self.left < 0)

    game, ticks = Guessing(max_steps=9), itertools.count()
    bots = {f"at-{at}": cp.Bot(functools.partial(Turning, at)) for at in range(12)}
    tracker = cp.Tracker(game, cp.Population(game, bots), seconds=0.5, clock=lambda: float(next(ticks)), seed=0)
    tracker.reset("start")
    for _ in range(3):
        tracker.update(0, (0,))
    assert list(tracker.belief.type_probabilities().values()) == pytest.approx([0] * 3 + [1 / 9] * 9)


def test_a_small_game_does_not_count_as_a_sample_for_histories_that_merge():
    """Before merging, these episodes have up to 216 successors, many of which only one draw finds. After it, 24."""
    case = CASES["ring-in-turns"]()
    tracker = new_tracker(case.game, case.population(), seed=0, simulations=1, particles=400)
    for seed in (15, 28, 35):
        run_tracker(case, tracker, recorded_episode(case, seed)[:5], seed)
        assert not tracker.belief._posterior.leader.stage.is_sample
