import itertools

import numpy as np
import pytest
from numba.core import event
from toys import Fixed, Guessing, coins, network_population, play

import coplayer as cp

QUICK = {"simulations": 50, "particles": 200, "seed": 0, "payoff_episodes": 10}


def driving_planner(**settings):
    game = cp.make("driving")
    planner = cp.Planner(game, cp.load_population("driving"), **QUICK | settings)
    return planner, game.initial(np.random.default_rng(0))[1][0]


@pytest.mark.parametrize("method", ["default", "potmmcp", "ipomcp-random", "ipomcp-meta"])
def test_at_the_last_step_values_are_the_expected_rewards(method):
    game = Guessing(max_steps=2)
    planner = cp.Planner(game, coins(game), method=method, simulations=6000, particles=20_000, seed=0, exploration=20)
    planner.reset("start")
    planner.update(0, (1,))  # Without a plan before it.
    decision = planner.plan()
    ones = (0.2 * 0.2 + 0.7 * 0.7) / 0.9
    assert decision.values == pytest.approx([1 - ones, ones], abs=0.04)  # Over 3 errors, at 2,000 visits each.
    assert (decision.action, decision.depth, sum(decision.visits)) == (1, 1, 6000)


class Optimist(Fixed):
    def value(self, memory):
        return 100.0


class Fuse(cp.Game):
    """Each agent earns 1 a step until its own fuse has burnt down."""

    action_counts, max_steps, discount = (1, 1), 50, 0.5

    def __init__(self, *fuses):
        self.fuses = fuses

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        assert state < self.fuses[0], "stepped past the end"
        return state + 1, [state + 1] * 2, [1.0, 1.0], [state + 1 >= fuse for fuse in self.fuses]


@pytest.mark.parametrize(
    ("fuses", "policy", "settings", "value"),
    [
        ((9, 9), Optimist(1), {"method": "potmmcp"}, 1 + 0.5 * 100),
        ((9, 9), Optimist(1), {"lookahead": 1}, 1 + 0.5 * 100),
        ((9, 9), Optimist(1), {"lookahead": 3}, 1.75 + 0.125 * 100),
        ((3, 9), Optimist(1), {}, 1.75),
        ((1, 9), Optimist(1), {}, 1),
        ((3, 1), Fixed(1), {}, 1.75),
        ((3, 9), Optimist(1), {"search_policy": "random"}, 1.75),
        ((3, 9), Optimist(1), {"method": "ipomcp-random"}, 1.75),
        ((9, 9), Optimist(1), {"method": "ipomcp-meta"}, 51),
        ((9, 9), Fixed(1), {"precision": 0.25}, 1.75),
        ((9, 9), Fixed(1), {"precision": 0.26}, 1.5),
    ],
)
def test_one_simulation_takes_a_value_or_a_rollout_and_stops_at_the_end_or_the_cut(fuses, policy, settings, value):
    game = Fuse(*fuses)
    planner = cp.Planner(
        game, cp.Population(game, {"only": policy}), simulations=1, particles=5, preparation=0, **settings
    )
    planner.reset(0)
    assert planner.plan().values == (value,)


@pytest.mark.parametrize("method", ["default", "potmmcp"])
def test_with_an_automatic_temperature_the_units_of_reward_change_no_decision(method):
    def visits(scale, **settings):
        game = Guessing(scale=scale)
        population = coins(game, heads=3, tails=1)
        settings |= {"method": method, "simulations": 300, "preparation": 0}  # Plans would leave the guides unused.
        planner = cp.Planner(game, population, payoff_episodes=50, seed=0, **settings)
        return [decision.visits for decision in play(game, population, planner)]

    # A power of two scales every float exactly.
    assert visits(128, temperature="auto") == visits(1, temperature="auto")
    assert visits(128, temperature=2) == visits(1, temperature=2 / 128) != visits(1, temperature=2)
    assert visits(128) == visits(128, temperature="auto" if method == "default" else 0.25)


def test_a_fixed_search_policy_sets_the_prior():
    game = Guessing(scale=0)
    for name, share in (("heads", 0.65), ("tails", 0.4), ("random", 0.5)):  # Half its own, half uniform.
        planner = cp.Planner(
            game, coins(game), method="potmmcp", search_policy=name, simulations=1000, particles=10, seed=0
        )
        planner.reset("start")
        assert planner.plan().visits[0] == pytest.approx(1000 * share, abs=1)


def test_the_subtree_is_kept_for_what_happened():
    game = Fuse(9, 9)
    planner = cp.Planner(game, cp.Population(game, {"only": Fixed(1)}), simulations=5, particles=5)
    planner.reset(0)
    planner.plan()
    planner.update(0, 1)
    decision = planner.plan()
    assert (decision.visits, decision.simulations) == ((9,), 5)  # The first of the five only expanded the new root.
    planner.reset(0)
    assert planner.plan().visits == (5,)


def test_types_that_fit_only_the_other_agent_leave_a_random_search_policy():
    game = Guessing()
    game.action_counts = (3, 2)
    planner = cp.Planner(game, coins(game, heads=1), simulations=500, seed=0)
    planner.reset("start")
    decision = planner.plan()
    assert decision.action == 0 and len(decision.visits) == 3


@pytest.mark.parametrize(
    ("settings", "nodes"),
    [({"method": "potmmcp"}, 30), ({}, None), ({"threads": 2}, None)],
    ids=["paper", "lanes", "2"],
)
def test_the_seed_fixes_every_decision_and_evicting_memories_changes_none(settings, nodes):
    game = cp.make("predator-prey-2", max_steps=8)
    population = network_population(game)

    def decisions(seed, slots=None):
        planner = cp.Planner(game, population, **QUICK | {"seed": seed, "simulations": 300} | settings)
        for cache in [runner.simulator.cache for runner in planner._engine.search.runners] if slots else []:
            cache._slot_limit, cache._node_limit = cache.node_count + slots, nodes or cache._node_limit
            histories = cache.histories
            cache.histories = histories._replace(
                memories=histories.memories[: cache._slot_limit], nodes=histories.nodes[: cache._node_limit]
            )
        return list(play(game, population, planner))

    assert decisions(1) == decisions(1) == decisions(1, slots=3) == decisions(1, slots=200) != decisions(2)


def test_at_its_memory_limit_the_search_goes_on_without_growing():
    game = cp.make("driving", max_steps=6)
    population = network_population(game)
    planner = cp.Planner(game, population, **QUICK | {"simulations": 3000, "memory_mb": 0.2})
    assert [decision.simulations for decision in play(game, population, planner)] == [3000] * 6
    assert (
        planner._engine.search.runners[0].tree.edges.nbytes + planner._engine.simulator.cache.histories.memories.nbytes
        < 0.2e6
    )


def test_growing_the_arrays_changes_no_decision(monkeypatch):
    game = cp.make("pursuit-evasion", max_steps=12)
    population = network_population(game)
    settings = QUICK | {"simulations": 2500, "method": "potmmcp"}
    expected = list(play(game, population, cp.Planner(game, population, **settings), steps=3))
    monkeypatch.setattr("coplayer.model.cache._FIRST_NODES", 8)
    monkeypatch.setattr("coplayer.search.runner._FIRST_NODES", 8)
    assert list(play(game, population, cp.Planner(game, population, **settings), steps=3)) == expected


def test_even_the_shortest_budget_gives_a_decision():
    planner, observation = driving_planner(simulations=None, seconds=1e-9)
    planner.reset(observation)
    assert planner.plan().simulations >= 1


@pytest.mark.parametrize("game", [cp.make("driving", max_steps=4), Guessing()], ids=["compiled", "python"])
def test_nothing_is_compiled_or_loaded_after_the_planner_is_built(game, monkeypatch):
    population = coins(game) if isinstance(game, Guessing) else network_population(game)
    if not isinstance(game, Guessing):  # The real episode's own calls are not the planner's.
        game.step(game.initial(np.random.default_rng(0))[0], (0, 0), np.random.default_rng(0))
    planner = cp.Planner(game, population, **QUICK)
    with event.install_recorder("numba:compiler_lock") as recorder:
        assert len(list(play(game, population, planner))) == game.max_steps
    assert not recorder.buffer


def test_plan_and_update_before_reset_are_refused():
    planner, observation = driving_planner()
    for call in (planner.plan, lambda: planner.update(0, observation)):
        with pytest.raises(cp.EpisodeError, match="not begun. Call reset"):
            call()


@pytest.mark.parametrize(("name", "max_steps"), [("driving", 50), ("driving", 3), ("pursuit-evasion", 100)])
def test_plan_after_the_end_is_refused_even_without_the_done_flag(name, max_steps):
    game = cp.make(name, max_steps=max_steps)
    population, agent = cp.load_population(f"{name}-scripted", game), 1
    planner, rng = cp.Planner(game, population, agent, **QUICK), np.random.default_rng(1)
    names = ("racer", "timid") if name == "driving" else ("late", "hunter")
    policies = [population.policies[name] for name in names]
    state, observations = game.initial(rng)
    planner.reset(observations[agent])
    memories = [policy.start(observation) for policy, observation in zip(policies, observations, strict=True)]
    for _ in range(max_steps):
        actions = [np.argmax(policy.probabilities(memory)) for policy, memory in zip(policies, memories, strict=True)]
        state, observations, _, done = game.step(state, actions, rng)
        memories = [
            policy.advance(*rest) for policy, *rest in zip(policies, memories, actions, observations, strict=True)
        ]
        planner.update(actions[agent], observations[agent])
        if done[agent]:
            break
    for _ in range(2):
        with pytest.raises(cp.EpisodeError, match="has ended. Call reset"):
            planner.plan()
    assert planner.belief.surprises == 0
    planner.reset(game.initial(rng)[1][agent])
    assert planner.plan().simulations == 50


def test_when_every_particle_has_ended_but_the_episode_may_go_on_so_does_the_planner():
    class Quitting(Guessing):
        def step(self, state, actions, rng):
            return state + 1, ["nothing", 0], [0.0, 0.0], [actions[1] == 0] * 2

    game = Quitting()
    planner = cp.Planner(game, cp.Population(game, {"quitter": Fixed(1, 0)}), **QUICK)
    planner.reset("start")
    planner.update(0, "nothing")
    with pytest.warns(cp.SurpriseWarning):
        assert planner.plan().simulations == 50
    planner.update(0, "nothing", done=True)
    with pytest.raises(cp.EpisodeError):
        planner.plan()


def test_a_wrong_action_or_observation_is_refused_and_the_episode_goes_on():
    planner, observation = driving_planner()
    planner.reset(observation)
    for action in (5, -1, 1.0, None, 2**70):
        with pytest.raises(cp.InputError, match="action must be a whole number from 0 to 4"):
            planner.update(action, observation)
    for wrong in ((4, *observation[1:]), (-1, *observation[1:]), observation[1:], None, [observation]):
        for call in (planner.reset, lambda wrong: planner.update(0, wrong)):
            with pytest.raises(cp.InputError, match="observation"):
                call(wrong)
    planner.update(np.int64(0), np.array(observation))
    assert planner.plan().simulations == 50


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"seconds": 0.1}, "only one"),
        ({"simulations": 0}, "at least 1"),
        ({"simulations": None, "seconds": float("nan")}, "finite"),
        ({"agent": 2}, "from 0 to 1"),
        ({"agent": -1}, "from 0 to 1"),
        ({"method": "potmcp"}, "Did you mean 'potmmcp'"),
        ({"method": "best-response"}, "does not plan"),
        ({"temprature": 1}, "Did you mean 'temperature'"),
        ({"search_policy": "nobody"}, "Unknown search policy"),
        ({"exploration_mix": 1.5}, "at most 1"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"lookahead": 0}, "lookahead"),
        ({"lookahead": 5, "method": "potmmcp"}, "Only the default method"),
    ],
)
def test_wrong_settings_name_their_cause(settings, message):
    with pytest.raises(cp.InputError, match=message):
        driving_planner(**settings)


def test_a_population_for_another_game_is_refused():
    for game, other in itertools.permutations(["driving", "predator-prey-2", "predator-prey-4"], 2):
        with pytest.raises(cp.InputError, match=f"made for {other}, not for {game}"):
            cp.Planner(cp.make(game), cp.load_population(other))
    with pytest.raises(cp.InputError, match="reads observations of sizes"):
        cp.Planner(cp.make("driving", map="++--"), network_population(cp.make("driving")))


def test_a_subclass_that_changes_a_built_in_rule_is_planned_with_that_rule():
    class Generous(type(cp.make("driving"))):
        def step(self, state, actions, rng):
            state, observations, _, done = super().step(state, actions, rng)
            return state, observations, (7.0, 7.0), done

    game = Generous("driving", max_steps=1)
    planner = cp.Planner(game, cp.load_population("driving", game), **QUICK)
    planner.reset(game.initial(np.random.default_rng(0))[1][0])
    decision = planner.plan()
    assert decision.values[decision.action] == 7


def test_a_mask_is_not_taken_for_the_legal_actions():
    planner = cp.Planner(Guessing(), simulations=1)
    planner.reset("start")
    with pytest.raises(cp.InputError, match="is a mask"):
        planner.plan(legal=[False, True])
