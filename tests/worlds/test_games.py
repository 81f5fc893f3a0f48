import numpy as np
import paper
import pytest
from scipy.stats import chisquare

import coplayer as cp
from coplayer.worlds.grid import board_of

VARIANTS = [
    *((name, {}) for name in paper.GAMES),
    ("driving", {"agent_count": 4}),
    ("driving", {"agent_count": 1, "map": "+-"}),
    ("driving", {"map": "+..-\r\n.##.\r\n-..+\r\n", "max_steps": 9}),
    ("pursuit-evasion", {"agent_count": 3}),
    ("pursuit-evasion", {"map": "0....#\n.#.#..\n...5.9"}),
    ("predator-prey-2", {"agent_count": 8, "prey_count": 5, "strength": 4}),
    ("predator-prey-2", {"map": "+.#o\n.o.#\n+..o"}),
    ("predator-prey-4", {"agent_count": 1, "prey_count": 1, "map": "+o"}),
]


@pytest.mark.parametrize(("name", "settings"), VARIANTS)
def test_any_state_in_range_steps_to_a_state_and_observations_in_range(name, settings):
    game, rng = cp.make(name, **settings), np.random.default_rng(0)
    for trial in range(300):
        # Most of these cannot occur in play: agents stand in walls, on each other, or head for no destination.
        state = game.initial(rng)[0] if trial % 3 == 0 else tuple(rng.integers(game._state_sizes))
        for _ in range(5):
            state, observations, rewards, done = game.step(state, rng.integers(game.action_counts), rng)
            assert game.state_from_dict(game.state_to_dict(state)) == state
            assert (np.array(observations) >= 0).all() and (np.array(observations) < game.observation_sizes).all()
            assert len(observations) == len(rewards) == len(done) == len(game.action_counts)
    assert game.draw(state).count("\n") == board_of(game).map.height - 1


@pytest.mark.parametrize(("name", "settings"), VARIANTS)
def test_scripted_policies_give_probabilities_for_any_observations(name, settings):
    game, rng = cp.make(name, **settings), np.random.default_rng(0)
    for policy in cp.load_population(f"{name}-scripted", game).policies.values():
        for _ in range(30):
            memory = policy.start(rng.integers(game.observation_sizes))
            for action in rng.integers(game.action_counts[0], size=15):
                assert sum(policy.probabilities(memory)) == pytest.approx(1, abs=1e-5)
                memory = policy.advance(memory, action, rng.integers(game.observation_sizes))


@pytest.mark.parametrize(("name", "settings"), VARIANTS)
def test_every_variant_can_be_planned_in_from_its_last_seat(name, settings):
    game = cp.make(name, **{"max_steps": 6, **settings})
    run = {"agent": len(game.action_counts) - 1, "simulations": 30, "particles": 300, "payoff_episodes": 5}
    result = cp.evaluate(game, cp.load_population(name, game), episodes=2, **run)
    assert 1 <= result.steps_per_episode <= game.max_steps and result.search_depth >= 1


def first_states(name, count=6000):
    game, rng = cp.make(name), np.random.default_rng(0)
    return [game.state_to_dict(game.initial(rng)[0]) for _ in range(count)]


def assert_frequencies(samples, expected):
    assert set(samples) == set(expected)
    scale = len(samples) / sum(expected.values())
    assert chisquare([samples.count(key) for key in expected], [scale * w for w in expected.values()]).pvalue > 1e-3


def test_cars_start_stopped_on_different_starts_with_different_destinations():
    states = [state["cars"] for state in first_states("driving")]
    starts, ends = [(13, 1), (13, 12), (1, 13), (12, 13)], [(1, 0), (12, 0), (0, 1), (0, 12)]
    for key, cells in (("at", starts), ("destination", ends)):
        pairs = {(first, second): 1 for first in cells for second in cells if first != second}
        assert_frequencies([tuple(tuple(car[key]) for car in cars) for cars in states], pairs)
    assert {(car["facing"], car["speed"]) for cars in states for car in cars} == {(0, 1)}


def test_the_evaders_goal_depends_on_its_start():
    cells = {0: (0, 13), 1: (7, 15), 2: (13, 14), 7: (14, 5), 8: (11, 1), 9: (4, 1)}
    goals = {0: [7, 8, 9], 1: [7, 8, 9], 2: [8, 9], 7: [0, 1], 8: [0, 1, 2], 9: [0, 1, 2]}
    posts = [(6, 9), (5, 7)]
    expected = {(cells[a], cells[b], post): 1 / len(goals[a]) for a in goals for b in goals[a] for post in posts}
    states = first_states("pursuit-evasion")
    assert_frequencies(
        [tuple(tuple(state[key]) for key in ("evader", "goal", "pursuer")) for state in states], expected
    )


def test_predators_start_on_the_rim_and_prey_in_the_middle():
    states = first_states("predator-prey-4")
    rim = [(x, y) for x in (0, 5, 9) for y in (0, 5, 9) if (x, y) != (5, 5)]
    for key, cells in (("predators", rim), ("prey", [(5, 5), (5, 4), (5, 6), (4, 5), (6, 5)])):
        pairs = {(first, last): 1 for first in cells for last in cells if first != last}
        assert_frequencies([(tuple(state[key][0]), tuple(state[key][-1])) for state in states], pairs)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("drivng", {}, "Did you mean 'driving'"),
        ("driving", {"max_step": 3}, "Did you mean 'max_steps'"),
        ("driving", {"max_steps": 0}, "at least 1"),
        ("driving", {"agent_count": 5}, "from 1 to 4"),
        ("driving", {"map": "++\n--."}, "Row 2 of the map has 3 cells"),
        ("driving", {"map": "++?--"}, "has '\\?'"),
        ("driving", {"map": "++#--"}, "no way from"),
        ("driving", {"map": ""}, "height"),
        ("driving", {"map": "+" * 40 + "-" * 40}, "width"),
        ("pursuit-evasion", {"map": "0.5"}, "no start with a goal"),
        ("pursuit-evasion", {"agent_count": 1}, "from 2 to 3"),
        ("predator-prey-2", {"prey_count": 6}, "from 1 to 5"),
        ("predator-prey-2", {"strength": 3}, "from 1 to 2"),
    ],
)
def test_wrong_settings_name_their_cause(name, settings, message):
    with pytest.raises(cp.InputError, match=message):
        cp.make(name, **settings)


@pytest.mark.parametrize("name", paper.GAMES)
def test_states_and_actions_out_of_range_are_refused(name):
    game, rng = cp.make(name), np.random.default_rng(0)
    state, actions = game.initial(rng)[0], [0] * len(game.action_counts)
    for wrong in ([5, *actions[1:]], [-1, *actions[1:]], actions[1:], [0.5, *actions[1:]], None):
        with pytest.raises(cp.InputError, match="joint action"):
            game.step(state, wrong, rng)
    for wrong in ((99, *state[1:]), (-1, *state[1:]), state[1:], {}):
        with pytest.raises(cp.InputError, match="state"):
            game.step(wrong, actions, rng)
    with pytest.raises(cp.InputError, match="state_to_dict"):
        game.state_from_dict({"cars": 3})


@pytest.mark.parametrize("name", paper.GAMES)
def test_the_scripted_types_differ_from_each_other(name):
    game, rng = cp.make(name), np.random.default_rng(0)
    for agent in range(2):
        policies = [
            p for p in cp.load_population(f"{name}-scripted").policies.values() if p.agents is None or agent in p.agents
        ]
        choices = []
        for episode in range(40):
            state, observations = game.initial(rng)
            memories = [policy.start(observations[agent]) for policy in policies]
            for _ in range(15):
                choices.append([np.argmax(p.probabilities(m)) for p, m in zip(policies, memories, strict=True)])
                actions = [0] * len(game.action_counts)
                actions[agent] = choices[-1][episode % len(policies)]
                state, observations, _, _ = game.step(state, actions, rng)
                step = actions[agent], observations[agent]
                memories = [p.advance(m, *step) for p, m in zip(policies, memories, strict=True)]
        choices = np.array(choices)
        disagreement = (choices[:, :, None] != choices[:, None, :]).mean(0)
        assert len(policies) == 4 and disagreement[np.triu_indices(4, 1)].min() > 0.1


def test_every_scripted_driver_arrives_when_it_has_the_road_to_itself():
    payoffs = cp.load_population("driving", cp.make("driving", agent_count=1)).payoffs(episodes=100)
    assert payoffs.mean_returns.min() > 2.1  # 1 for arriving, and 0.05 for each of about 24 cells.
