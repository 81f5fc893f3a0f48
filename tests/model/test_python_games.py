"""Plain Python games, and the failures that users of other planners report."""

import dataclasses
import gc
import signal
import sys
import traceback
import weakref

import numpy as np
import pytest
from scipy.stats import chisquare, kstest
from toys import Fixed, Guessing, RandomGame, coins, random_types

import coplayer as cp
from coplayer.native.fast_generator import FastGenerator

QUICK = {"simulations": 200, "particles": 200, "seed": 0, "payoff_episodes": 10}


@dataclasses.dataclass
class Reading:
    bits: list


@pytest.mark.parametrize(
    "dress",
    [
        int,
        str,
        lambda bit: (bit, "x"),
        lambda bit: [bit],
        lambda bit: {"a": np.array([[bit, 0.5]]), "b": {bit}},
        lambda bit: np.array([bit]),
        lambda bit: Reading([bit]),
    ],
)
def test_observations_may_have_any_ordinary_form(dress):
    class Dressed(Guessing):
        def initial(self, rng):
            return {"steps": [0]}, [dress(0), dress(0)]

        def step(self, state, actions, rng):
            return (
                {"steps": [*state["steps"], 0]},
                [dress(actions[1]), dress(actions[0])],
                np.array([actions[0] == actions[1], 0.0]),
                np.zeros(2, bool),
            )

    game = Dressed()
    policies = {"zero": lambda seen: 0, "copy": lambda seen: int(repr(seen) == repr(dress(1)))}
    planner = cp.Planner(game, cp.Population(game, policies), **QUICK)
    planner.reset(dress(0))
    planner.update(1, dress(0))
    assert planner.belief.type_probabilities() == pytest.approx({"zero": 0.5, "copy": 0.5})
    planner.update(1, dress(1))
    assert planner.belief.type_probabilities() == {"zero": 0, "copy": 1}
    assert planner.plan().action == 1 and planner.belief.state_probabilities() == [
        (pytest.approx(1), {"steps": [0, 0, 0]})
    ]


class Rota(cp.Game):
    """At each step one of three actions is barred, and would pay best."""

    action_counts, max_steps = (3, 3), 6

    def initial(self, rng):
        return 0, [0, 0]

    def legal_actions(self, state, agent):
        return [action for action in range(3) if action != (state + agent) % 3]

    def step(self, state, actions, rng):
        assert all(action in self.legal_actions(state, agent) for agent, action in enumerate(actions))
        return state + 1, [state + 1] * 2, [-1.0 - actions[0], 0.0], [False, False]


@pytest.mark.parametrize("method", ["potmmcp", "ipomcp-random", "ipomcp-meta", "meta-policy", "best-response"])
def test_no_agent_takes_an_illegal_action_in_the_tree_a_rollout_or_a_real_episode(method):
    game = Rota()
    policies = {"zero": Fixed(1, 0, 0), "greedy": Fixed(0.5, 0.3, 0.2, greedy=True), "mixed": Fixed(0.5, 0.3, 0.2)}
    result = cp.evaluate(game, cp.Population(game, policies), method=method, episodes=2, **QUICK)
    assert result.mean_return <= -8 and (result.mean_return == -8 or method == "meta-policy")


def test_an_illegal_real_action_is_refused_and_the_episode_goes_on():
    planner = cp.Planner(Rota(), **QUICK)
    planner.reset(0)
    with pytest.raises(cp.InputError, match="not legal"):
        planner.update(0, 1)
    planner.update(1, 1)
    assert planner.plan().visits[1] == 0


class Lottery(cp.Game):
    """A bell rings once in 10,000 steps, three times as often in state 1 as in state 0."""

    action_counts, max_steps = (1,), 5

    def __init__(self, rings_at_start=False):
        self.rings_at_start = rings_at_start

    def initial(self, rng):
        state = int(rng.random() < 0.5)
        return state, [self.rings_at_start and rng.random() < (0.5e-4, 1.5e-4)[state]]

    def step(self, state, actions, rng):
        return state, [rng.random() < (0.5e-4, 1.5e-4)[state]], [0.0], [False]


@pytest.mark.slow
@pytest.mark.parametrize("at_start", [False, True])
def test_an_observation_of_one_in_ten_thousand_gives_the_right_posterior(at_start):
    # A start is drawn for long only if neither the first draws nor a search find it, as with the seed 1.
    planner = cp.Planner(Lottery(at_start), simulations=10, seed=int(at_start), patience=600)
    planner.reset(at_start)
    if not at_start:
        planner.update(0, True)
    # It draws until 400 fit: a standard error of 0.022.
    assert planner.belief.state_probabilities()[0] == (pytest.approx(0.75, abs=0.07), 1)
    assert planner.belief.surprises == 0


def test_an_impossible_observation_keeps_what_was_learnt_and_a_strict_planner_raises():
    game = Guessing()
    for strict, expectation in ((False, pytest.warns(cp.SurpriseWarning)), (True, pytest.raises(cp.SurpriseError))):
        planner = cp.Planner(game, coins(game), strict=strict, patience=0, **QUICK)
        planner.reset("start")
        for _ in range(3):
            planner.update(0, (1,))
        with expectation:
            planner.update(0, "impossible")
        assert planner.belief.surprises == 1 and planner.belief.type_probabilities()["tails"] > 0.9
        assert planner.plan().action == 1


def test_the_seed_fixes_the_result_and_the_units_of_reward_do_not_change_it():
    def visits(scale, seed=0):
        game = RandomGame(1, scale)
        planner = cp.Planner(game, random_types(game), simulations=1500, seed=seed)
        planner.reset(0)
        planner.plan()
        planner.update(0, 1)
        return planner.plan().visits

    assert visits(1) == visits(1) == visits(1e-4) == visits(1e4) != visits(1, seed=1)


def test_tiny_weights_do_not_underflow():
    game = Guessing(max_steps=400)
    planner = cp.Planner(game, cp.Population(game, {"zero": Fixed(1, 0), "mostly-one": Fixed(0.1, 0.9)}), **QUICK)
    planner.reset("start")
    for _ in range(350):  # 0.1**350 is 0 in floating point.
        planner.update(0, (0,))
    planner.update(0, (1,))
    assert planner.belief.type_probabilities() == {"zero": 0, "mostly-one": 1} and planner.belief.surprises == 0


def test_a_belief_that_the_user_sets_replaces_the_kept_tree():
    game = Guessing()
    planner = cp.Planner(game, coins(game, heads=99, tails=1), **QUICK | {"simulations": 1500})
    planner.reset("start")
    assert planner.plan().action == 0
    planner.set_belief(types={"tails": 1}, states=[(3, 40), (1, 50)])
    assert planner.belief.type_probabilities() == {"heads": 0, "tails": 1}
    assert planner.belief.state_probabilities() == [(0.75, 40), (0.25, 50)]
    decision = planner.plan()
    assert (decision.action, sum(decision.visits)) == (1, 1500)
    for wrong in (
        {"types": {"heads": 1}},
        {"types": {"nobody": 1}},
        {"states": [(-1, 0)]},
        {"states": [0]},
        {"states": []},
    ):
        with pytest.raises(cp.InputError):
            planner.set_belief(**wrong)
    planner.update(1, (1,))
    assert {state for _, state in planner.belief.state_probabilities()} == {41, 51}


def test_states_memories_and_trees_are_freed():
    alive = weakref.WeakSet()

    class Thing:
        def __init__(self):
            alive.add(self)

    class Littering(Guessing):
        def step(self, state, actions, rng):
            return Thing(), *super().step(0, actions, rng)[1:]

    class Remembering(Fixed):
        def advance(self, memory, action, observation):
            return Thing()

        def value(self, memory):
            return 0.0

    game = Littering(max_steps=100)
    planner = cp.Planner(game, cp.Population(game, {"only": Remembering(1, 0)}), simulations=100, particles=10, seed=0)
    planner.reset("start")
    for _ in range(60):
        planner.plan()
        planner.update(1, (0,))
    tree = planner._engine.search.runners[0].tree
    assert len(alive) < 500 and tree.totals["nodes"] < 200  # 6,000 simulations made 12,000.
    planner.reset("start")
    assert len(alive) == 0
    planner.plan()
    del planner
    gc.collect()
    assert len(alive) == 0


def test_stepping_a_python_game_leaks_no_reference():
    state, observation, reward = object(), object(), 0.123

    class Constant(Guessing):
        def initial(self, rng):
            return state, [observation] * 2

        def step(self, _, actions, rng):
            is_usual = rng.random() < 0.5
            return state, (observation, observation if is_usual else [0]), [reward, reward], (False, False)

    game = Constant()
    planner = cp.Planner(game, **QUICK)
    counts = []
    for _ in range(3):
        planner.reset(observation)
        planner.plan()
        planner.reset(observation)
        counts.append(
            [
                sys.getrefcount(thing)
                for thing in (state, observation, reward, game, planner._engine.simulator._python._rng)
            ]
        )
    assert counts[0] == counts[1] == counts[2]


def interrupt():
    signal.raise_signal(signal.SIGINT)


def divide():
    return 1 / 0


@pytest.mark.parametrize(
    ("fault", "kind"), [(divide, ZeroDivisionError), (interrupt, KeyboardInterrupt), ({}.popitem, KeyError)]
)
@pytest.mark.parametrize("culprit", ["step", "advance"])
def test_an_exception_in_the_users_code_reaches_the_caller_and_reset_recovers(fault, kind, culprit):
    armed = []

    class Faulty(Guessing):
        def step(self, state, actions, rng):
            if culprit in armed and culprit == "step":
                fault()
            return super().step(state, actions, rng)

    class FaultyType(Fixed):
        def advance(self, memory, action, observation):
            if culprit in armed:
                fault()

    game = Faulty()
    planner = cp.Planner(game, cp.Population(game, {"only": FaultyType(0.5, 0.5)}), **QUICK)
    planner.reset("start", seed=1)
    expected = planner.plan()
    planner.reset("start")
    armed.append(culprit)
    with pytest.raises(kind) as caught:
        planner.plan()
    assert {"plan", culprit} <= {frame.name for frame in traceback.extract_tb(caught.tb)}
    armed.clear()
    with pytest.raises(cp.EpisodeError, match="interrupted"):
        planner.plan()
    planner.reset("start", seed=1)
    assert planner.plan() == expected


@pytest.mark.parametrize(
    "result",
    [
        None,
        (0, [0], [0], [False]),
        (0, [0] * 3, [0] * 3, [False] * 3),
        (0, [0, 0], [np.nan, 0], [False] * 2),
        (0, [0, 0], ["1", 0], [False] * 2),
    ],
)
def test_a_step_that_breaks_the_contract_during_search_is_named(result):
    class Broken(Guessing):
        def initial(self, rng):
            return 0, [0, 0]

        def step(self, state, actions, rng):
            return result

    planner = cp.Planner(Broken(), **QUICK)
    planner.reset(0)
    with pytest.raises(cp.InputError, match="Broken.step must return"):
        planner.plan()


def test_the_fast_generator_draws_what_numpy_would():
    rng = FastGenerator(np.zeros(1, np.uint64))
    assert kstest([rng.random() for _ in range(5000)], "uniform").pvalue > 1e-3
    for arguments, values in (((3,), [0, 1, 2]), ((-1, 2), [-1, 0, 1]), ((1, 3, None, np.int64, True), [1, 2, 3])):
        found, counts = np.unique([rng.integers(*arguments) for _ in range(3000)], return_counts=True)
        assert found.tolist() == values and chisquare(counts).pvalue > 1e-3
    assert chisquare(np.bincount([rng.choice(2, p=[0.2, 0.8]) for _ in range(1000)]), [200, 800]).pvalue > 1e-3
    assert chisquare(np.bincount([rng.choice([0, 1, 2]) for _ in range(900)])).pvalue > 1e-3
    assert rng.random((2, 3)).shape == rng.integers(5, size=(2, 3)).shape == (2, 3)
    with pytest.raises(ValueError):
        rng.integers(0)


@pytest.mark.slow
def test_a_rare_action_of_the_likely_type_outweighs_a_common_action_of_an_unlikely_one():
    game = Guessing()
    policies = {"steady": Fixed(1 - 1e-3, 1e-3), "fair": Fixed(0.5, 0.5)}
    planner = cp.Planner(game, cp.Population(game, policies, {"steady": 1, "fair": 2e-3}), **QUICK)
    planner.reset("start")
    planner.update(0, (1,))
    assert planner.belief.type_probabilities()["steady"] == pytest.approx(0.5, abs=0.06)  # Over 3 errors, at 200 fits.


def test_each_agents_policy_gets_its_own_form_of_an_equal_observation():
    class Forms(Guessing):
        def initial(self, rng):
            return 0, [(0, 1), np.array([False, True])]

        def step(self, state, actions, rng):
            return 0, self.initial(rng)[1], [float(actions[0] == actions[1]), 0.0], [False, False]

    game = Forms(max_steps=2)
    population = cp.Population(game, {"masked": lambda mask: (~mask)[0] > 0}, agents={"masked": [1]})
    assert cp.evaluate(game, population, episodes=1, **QUICK).mean_return == 2


def test_one_policy_can_play_agents_with_different_numbers_of_actions():
    class Uneven(Guessing):
        def initial(self, rng):
            return 0, [3, 2]

        def step(self, state, actions, rng):
            return 0, [3, 2], [float(actions == (2, 1)), 0.0], [False, False]

    game = Uneven(max_steps=2)
    game.action_counts = (3, 2)
    population = cp.Population(game, {"last": lambda count: np.eye(count)[-1]})
    assert cp.evaluate(game, population, episodes=1, **QUICK).mean_return == 2


def test_after_a_surprise_the_really_legal_actions_are_taken_and_accepted():
    planner = cp.Planner(Rota(), patience=0, **QUICK)
    with pytest.warns(cp.SurpriseWarning):
        planner.reset("impossible")
    assert planner.plan(legal=[0]).action == 0
    planner.update(0, 1)
    assert planner.belief.surprises == 2


def test_a_type_that_fails_for_one_agent_is_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="raised KeyError"):
        cp.Population(Numbered(), {"partial": {0: 1}.__getitem__})


class Numbered(Guessing):
    def initial(self, rng):
        return 0, [0, 1]


def test_the_default_meta_policy_does_not_depend_on_the_units_of_reward():
    def visits(scale):
        game = Guessing(scale=scale)
        planner = cp.Planner(game, coins(game), **QUICK)
        planner.reset("start")
        return planner.plan().visits

    assert visits(1) == visits(1e-4) == visits(1e4)
