"""Games and policies that take many rows in one call, and games that change their states."""

import numpy as np
import pytest
from toys import RandomGame, RandomType, draw, random_types
from turn_toys import Climb, Tally

import coplayer as cp


class BatchedGame(RandomGame):
    largest = 0

    def batched_step(self, states, actions, rng):
        self.largest = max(self.largest, len(states))
        return zip(*(self.step(*row, rng) for row in zip(states, actions.tolist(), strict=True)), strict=True)


class BatchedType(RandomType):
    largest = 0

    def batched_advance(self, memories, actions, observations):
        self.largest = max(self.largest, len(memories))
        return [(*memory, *step) for memory, *step in zip(memories, actions, observations, strict=True)]


class InPlaceGame(RandomGame):
    steps_in_place = True
    copies = steps = 0

    def initial(self, rng):
        state, observations = draw(self.starts, rng)
        return [state], observations

    def step(self, state, actions, rng):
        self.steps += 1
        state[0], *rest = draw(self.table[state[0], tuple(actions)], rng)
        return state, *rest

    def copy_of_state(self, state):
        self.copies += 1
        return state.copy()


class Careless(InPlaceGame):
    steps_in_place = False


@pytest.mark.parametrize("kind", [BatchedGame, InPlaceGame, Careless])
def test_the_belief_and_the_value_are_the_exact_ones(kind):
    plain, game, types = RandomGame(0), kind(0), {name: BatchedType(seed) for seed, name in enumerate("abc")}
    exact = cp.ExactBelief(plain, random_types(plain))
    planner = cp.Planner(game, cp.Population(game, types, {"a": 5, "b": 3, "c": 2}), simulations=12_000, seed=0)
    planner.reset(0)
    decision, solution = planner.plan(), cp.solve(plain, random_types(plain), horizon=3, observation=0)
    assert decision.values[decision.action] == pytest.approx(solution.value, abs=0.04)  # The standard error is 0.01.
    exact.reset(0)
    for belief in (planner, exact):
        belief.update(1, 1, done=False)
    assert planner.belief.type_probabilities() == pytest.approx(exact.type_probabilities(), abs=0.02)
    assert types["a"].largest > 1 and getattr(game, "largest", 99) > 30


def test_a_game_that_steps_in_place_is_copied_once_a_simulation():
    game = InPlaceGame(0)
    planner = cp.Planner(game, random_types(game), simulations=200, seed=0)
    planner.reset(0)
    game.copies = game.steps = 0
    planner.plan()
    assert game.copies == 200 and game.steps > 450


def test_a_rare_change_of_a_kept_state_is_refused():
    class Rarely(Tally):
        steps_in_place, action_counts, max_steps = False, (2000, 1), 1

        def step(self, state, actions, rng):
            if actions[0] == 1234:
                state["sums"][0] += 1
            return state, [0, 0], [0.0, 0.0], [False, False]

    planner = cp.Planner(Rarely(), simulations=2500, particles=1, seed=0)
    planner.reset(0)
    with pytest.raises(cp.InputError, match="has changed a state.*steps_in_place"):
        planner.plan()


def test_the_papers_search_builds_the_same_tree_with_a_batched_step():
    class Unbatched(Climb):
        batched_step = cp.Game.batched_step

    def decision(game):
        population = cp.Population(game, {"parity": lambda height: height % 2})
        planner = cp.Planner(game, population, method="potmmcp", simulations=60, seed=0)
        planner.reset(0)
        return planner.plan()

    assert decision(Climb()) == decision(Unbatched())


@pytest.mark.parametrize("game", [Climb(), Tally()], ids=["batched", "in place"])
def test_episodes_and_checks_work_and_a_seed_fixes_them(game):
    cp.check_game(game)
    first, again = (cp.evaluate(game, episodes=3, simulations=200) for _ in "12")
    assert first.returns == again.returns and first.surprises_per_step == 0


def test_the_checks_find_a_batch_or_a_copy_that_is_wrong():
    class Generous(Climb):
        def batched_step(self, states, actions, rng):
            states, observations, rewards, done = super().batched_step(states, actions, rng)
            return states, observations, rewards + 1, done

    class Shallow(Tally):
        def copy_of_state(self, state):
            return dict(state)

    class Forgetful(RandomType):
        def batched_advance(self, memories, actions, observations):
            return memories

    class Short(RandomType):
        def batched_advance(self, memories, actions, observations):
            return memories[1:]

    game = RandomGame(0)
    for attempt, words in (
        (lambda: cp.check_game(Generous()), "other results than step"),
        (lambda: cp.check_game(Shallow()), "copy_of_state shares"),
        (lambda: cp.check_policy(game, Forgetful(0)), "batched_advance must agree"),
        (lambda: cp.evaluate(game, cp.Population(game, {"short": Short(0)}), simulations=200), "one memory for each"),
    ):
        with pytest.raises(cp.InputError, match=words):
            attempt()


def test_a_deadline_leaves_no_batched_simulation_half_counted():
    ticks = iter(np.arange(0, 100, 0.01).tolist())
    planner = cp.Planner(Climb(), seconds=0.1, clock=ticks.__next__, seed=0)
    planner.reset(0)
    simulations = sum(planner.plan().simulations for _ in range(3))
    decision = planner.plan()
    assert sum(decision.visits) == simulations + decision.simulations
