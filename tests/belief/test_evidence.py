"""What a known reward or state adds to the belief."""

import numpy as np
import pytest
from toys import Fixed, Guessing, coins

import coplayer as cp

QUICK = {"simulations": 50, "particles": 3000, "seed": 0, "meta_policy": "uniform"}


class Blind(Guessing):
    """The state is the other's last action, which agent 0 does not see."""

    def step(self, state, actions, rng):
        return actions[1], ["nothing"] * 2, *super().step(0, actions, rng)[2:]


def blind_planner(policies=None, game=None, **settings):
    game = game or Blind(scale=0.1)
    planner = cp.Planner(game, cp.Population(game, policies) if policies else coins(game), **QUICK | settings)
    planner.reset("start")
    return planner


@pytest.mark.parametrize(
    ("evidence", "heads"),
    [({}, 0.5), ({"reward": np.float32(0.1)}, 0.8 / 1.1), ({"reward": 0}, 0.2 / 0.9), ({"state": 1}, 0.2 / 0.9)],
)
@pytest.mark.parametrize("robust", [False, True])
def test_the_posterior_follows_bayes_rule(evidence, heads, robust):
    planner = blind_planner(robust=robust)
    planner.update(0, "nothing", **evidence)
    assert planner.belief.type_probabilities()["heads"] == pytest.approx(heads, abs=0.035)  # Three errors.
    assert planner.belief.surprises == 0 and planner.belief.unknown_probability < 0.07


@pytest.mark.parametrize("evidence", [{"reward": 0}, {"state": 1}])
def test_evidence_that_no_type_explains_is_a_surprise(evidence):
    planner = blind_planner({"zero": Fixed(1, 0)}, patience=0)
    with pytest.warns(cp.SurpriseWarning):
        planner.update(0, "nothing", **evidence)
    assert planner.belief.state_probabilities() == [(pytest.approx(1), 1)]
    planner = blind_planner({"zero": Fixed(1, 0)}, patience=0, robust=True)
    planner.update(0, "nothing", **evidence)
    assert planner.belief.unknown_probability == 1


def test_evidence_drops_the_tree_that_did_not_know_it():
    planner = blind_planner()
    planner.plan()
    planner.update(0, "nothing", reward=0)
    assert sum(planner.plan().visits) == 50


def test_a_reward_that_never_repeats_is_left_unused_with_a_warning():
    class Noisy(Blind):
        def step(self, state, actions, rng):
            return 0, ["nothing"] * 2, [rng.normal(), 0.0], [False, False]

    planner = blind_planner(game=Noisy())
    with pytest.warns(UserWarning, match="reward= is left unused") as caught:
        planner.update(0, "nothing", reward=0.123)
    assert planner.belief.surprises == 0 and caught[0].filename == __file__


class Vault(cp.Game):
    """One of a billion codes, which both agents see. Agent 0 earns 1 for matching the other's action."""

    action_counts, max_steps = (2, 2), 3

    def initial(self, rng):
        state = {"code": int(rng.integers(10**9))}
        return state, [state["code"]] * 2

    def step(self, state, actions, rng):
        return self.initial(rng)[0], [actions[1], 0], [float(actions[0] == actions[1]), 0.0], [False, False]


class OpenVault(Vault):
    def first_observations(self, state, rng):
        return [state["code"]] * 2


@pytest.mark.parametrize("kind", [Vault, OpenVault])
def test_a_state_that_no_draw_reaches_is_taken_as_given(kind):
    game, state = kind(), {"code": 77}
    population = cp.Population(game, {"parity": lambda seen: seen % 2, "zero": Fixed(1, 0)}, {"parity": 3, "zero": 1})
    planner = cp.Planner(game, population, **QUICK | {"particles": 200, "simulations": 400})
    planner.reset(77, state=state)
    state["code"] = 5
    assert planner.belief.state_probabilities() == [(pytest.approx(1), {"code": 77})]
    if kind is OpenVault:  # Only then does the planner know what the other agent has seen.
        assert planner.plan().action == 1
    planner.update(1, 1, state=state)
    assert planner.belief.state_probabilities() == [(pytest.approx(1), state)]
    assert planner.belief.type_probabilities() == {"parity": 1, "zero": 0} and planner.belief.surprises == 0


def test_in_a_built_in_game_the_true_state_keeps_the_true_type():
    population = cp.load_population("pursuit-evasion-scripted")
    game, rng, other = population.game, np.random.default_rng(3), population.policies["hunter"]
    planner = cp.Planner(game, population, **QUICK)
    state, observations = game.initial(rng)
    planner.reset(observations[0], state=state)
    memory = other.start(observations[1])
    for _ in range(4):
        actions = planner.plan().action, int(np.argmax(other.probabilities(memory)))
        state, observations, rewards, done = game.step(state, actions, rng)
        memory = other.advance(memory, actions[1], observations[1])
        planner.update(actions[0], observations[0], done=done[0], reward=rewards[0], state=state)
        assert planner.belief.state_probabilities() == [(pytest.approx(1), state)]
    assert planner.belief.type_probabilities()["hunter"] > 0.2 and planner.belief.surprises == 0


@pytest.mark.parametrize(
    ("evidence", "words"),
    [({"reward": [1, 0]}, r"rewards\[0\]"), ({"reward": float("nan")}, "reward must be"), ({"state": (1,)}, "A state")],
)
def test_bad_evidence_is_explained_and_the_episode_goes_on(evidence, words):
    game = cp.make("driving")
    planner, observation = cp.Planner(game, **QUICK), game.initial(np.random.default_rng(0))[1][0]
    planner.reset(observation)
    with pytest.raises(cp.InputError, match=words):
        planner.update(0, observation, **evidence)
    assert planner.plan().simulations == 50


def test_a_planner_with_the_real_episodes_seed_does_not_know_its_start():
    game = cp.make("driving")
    planner, hits = cp.Planner(game, simulations=1, particles=1), 0
    for seed in range(40):
        state, observations = game.initial(np.random.default_rng(seed))
        planner.reset(observations[0], seed=seed)
        hits += planner.belief.state_probabilities()[0][1] == state
    assert hits < 20  # By chance it is right one time in five.
