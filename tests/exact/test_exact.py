"""Exact answers against published optima and brute force, and the planner against exact answers (Theorem 1)."""

import csv
import itertools

import numpy as np
import paper
import pytest
from toys import Guessing, RandomGame, random_types

import coplayer as cp


def published(file, horizon=""):
    with paper.model("values.csv").open() as lines:
        (row,) = [row for row in csv.DictReader(lines) if (row["file"], row["horizon"]) == (file, str(horizon))]
    return float(row["optimal_value"])


class Table(cp.Policy):
    """A deterministic policy: an action for each sequence of observations."""

    agents = (1,)

    def __init__(self, actions, action_count):
        self.actions, self.action_count = actions, action_count

    def start(self, observation):
        return ()

    def advance(self, memory, action, observation):
        return (*memory, observation)

    def probabilities(self, memory):
        return [float(action == self.actions[memory]) for action in range(self.action_count)]


def mirrored(table):
    return tuple((0, 2, 1)[table[tuple(1 - heard for heard in history)]] for history in table)


@pytest.mark.parametrize(
    ("file", "horizon"),
    [
        ("dectiger.dpomdp", 2),
        pytest.param("dectiger.dpomdp", 3, marks=pytest.mark.slow),
        ("broadcastChannel.dpomdp", 3),
        ("GridSmall.dpomdp", 2),
    ],
)
def test_the_best_response_to_the_best_partner_is_the_published_optimum(file, horizon):
    optimum, game = published(f"dpomdp/{file}", horizon), cp.make(paper.model(f"dpomdp/{file}"))
    histories = [seen for length in range(horizon) for seen in itertools.product(range(2), repeat=length)]
    values = []
    for actions in itertools.product(range(game.action_counts[1]), repeat=len(histories)):
        table = dict(zip(histories, actions, strict=True))
        if horizon == 3 and file == "dectiger.dpomdp" and mirrored(table) < actions:
            continue  # Swapping left and right changes no value.
        partner = Table(table, game.action_counts[1])
        values.append(cp.solve(game, cp.Population(game, {"partner": partner}), horizon=horizon, discount=1).value)
    assert max(values) == pytest.approx(optimum, abs=1e-6)


@pytest.mark.parametrize("file", ["tiger.95.pomdp", "tiger.aaai.pomdp", "shuttle.95.pomdp"])
def test_long_horizons_approach_the_published_pomdp_values(file):
    optimum, game = published(f"pomdp/{file}"), cp.make(paper.model(f"pomdp/{file}"))
    errors = [abs(cp.solve(game, horizon=horizon).value - optimum) for horizon in (5, 25, 300)]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 5e-4


def brute_force(game, population):
    """Every way for an episode to begin or go on, as (weight, state, type, the other's memory, what we see)."""

    def begin():
        for (chance, (state, seen)), (name, weight) in itertools.product(
            game.initial_outcomes(), population.prior.items()
        ):
            yield chance * weight / 10, state, name, population.policies[name].start(seen[1]), seen[0]

    def go_on(worlds, action):
        reward, after = 0, []
        for weight, state, name, memory, _ in worlds:
            policy = population.policies[name]
            for other, share in enumerate(policy.probabilities(memory) if memory else [1]):
                for chance, (new_state, seen, rewards, done) in game.outcomes(state, (action, other)):
                    reward += weight * share * chance * rewards[0]
                    new_memory = policy.advance(memory, other, seen[1]) if memory and not done[1] else None
                    after += [] if done[0] else [(weight * share * chance, new_state, name, new_memory, seen[0])]
        return reward, after

    return list(begin()), go_on


def seeing(worlds, observation):
    return [world for world in worlds if world[-1] == observation]


@pytest.mark.parametrize("seed", range(3))
def test_solve_equals_brute_force(seed):
    game = RandomGame(seed)
    worlds, go_on = brute_force(game, random_types(game))

    def value(worlds, action):
        reward, after = go_on(worlds, action)
        return reward + game.discount * sum(max(go_on(seeing(after, seen), a)[0] for a in (0, 1)) for seen in (0, 1))

    values = [[value(seeing(worlds, seen), action) for action in (0, 1)] for seen in (0, 1)]
    assert cp.solve(game, random_types(game), horizon=2).value == pytest.approx(sum(map(max, values)))
    given = cp.solve(game, random_types(game), horizon=2, observation=1)
    assert given.values == pytest.approx(np.divide(values[1], sum(world[0] for world in seeing(worlds, 1))))
    assert given.action == np.argmax(values[1])


@pytest.mark.parametrize("sees_first", [True, False])
def test_the_exact_belief_equals_brute_force_under_both_conventions(sees_first):
    game = RandomGame(5)
    belief, (worlds, go_on) = cp.ExactBelief(game, random_types(game)), brute_force(game, random_types(game))
    if sees_first:
        belief.reset(1)
        worlds = seeing(worlds, 1)
    for action, observation in [(0, 1), (1, 0)]:
        belief.update(action, observation)
        worlds = seeing(go_on(worlds, action)[1], observation)
        total = sum(world[0] for world in worlds)
        for name, probability in belief.type_probabilities().items():
            assert probability == pytest.approx(sum(world[0] for world in worlds if world[2] == name) / total)
        for probability, state in belief.state_probabilities():
            assert probability == pytest.approx(sum(world[0] for world in worlds if world[1] == state) / total)
    with pytest.raises(cp.InputError, match="impossible"):
        belief.update(0, 7)


def distance(first, second):
    types = [abs(share - second.type_probabilities()[key]) for key, share in first.type_probabilities().items()]
    states = [{state: share for share, state in belief.state_probabilities()} for belief in (first, second)]
    return max(*types, *(abs(states[0].get(state, 0) - states[1].get(state, 0)) for state in range(3)))


def test_the_filter_approaches_the_exact_belief_as_particles_grow():
    errors = {100: [], 20_000: []}
    for seed, particles in itertools.product(range(4), errors):
        game = RandomGame(seed)
        exact = cp.ExactBelief(game, random_types(game))
        planner = cp.Planner(game, random_types(game), simulations=1, particles=particles, seed=seed)
        for belief in (exact, planner):
            belief.reset(0)
            belief.update(1, 1)
            belief.update(0, 0)
        errors[particles].append(distance(exact, planner.belief))
    # 10,000 fitting draws a step give each probability a standard error of at most 0.005 a step.
    assert max(errors[20_000]) < 0.025 and np.mean(errors[20_000]) < np.mean(errors[100]) / 4


@pytest.mark.slow
def test_the_root_value_approaches_the_optimum_as_simulations_grow():
    errors = {100: [], 3000: [], 60_000: []}
    for seed, simulations in itertools.product(range(4), errors):
        game = RandomGame(seed)
        solution = cp.solve(game, random_types(game), horizon=3, observation=0)
        planner = cp.Planner(game, random_types(game), method="potmmcp", simulations=simulations, seed=seed)
        for _ in range(max(1, 3000 // simulations)):  # A small budget can land on the optimum by chance.
            planner.reset(0)
            decision = planner.plan()
            errors[simulations].append(abs(decision.values[decision.action] - solution.value))
        if simulations == 60_000:
            assert solution.values[decision.action] > solution.value - 0.01
    means = [np.mean(found) for found in errors.values()]
    # Returns have a deviation of about 0.5, so sampling errs by 0.003. The rest is the bias of exploring.
    assert means[0] > means[1] > means[2] and max(errors[60_000]) < 0.025


@pytest.mark.slow
def test_a_problem_too_large_is_refused():
    with pytest.raises(cp.InputError, match="too large"):
        cp.solve(cp.make(paper.model("pomdp/hallway.pomdp")), horizon=40)


def test_a_game_that_lists_no_outcomes_is_refused():
    with pytest.raises(cp.InputError, match="does not list its outcomes"):
        cp.solve(Guessing(), horizon=1)
