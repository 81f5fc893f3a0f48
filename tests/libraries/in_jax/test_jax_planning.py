"""Flax and Equinox networks are types, and the compiled rollouts give what stepping one by one does."""

import dataclasses
import functools
import os
import subprocess
import sys
from pathlib import Path

import cloudpickle
import equinox as eqx
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from jax_toys import Doors, cycle, peek
from pages import run_blocks

import coplayer as cp
from benchmarks.problems.jax_types import foragers
from coplayer.adapters.jax.rollouts import JaxRollouts
from coplayer.contracts.inspection.policy_calls import action_probabilities
from coplayer.contracts.inspection.rollouts import Leaves, Seating, batched_rollouts

KEY = jax.random.PRNGKey(0)
GUIDE = Path(__file__).parents[3] / "docs/libraries/jax.md"
made = functools.cache(cp.make)


@functools.cache
def doors():
    return cp.from_jax(Doors(), discount=0.9)


def cyclers(**settings):
    return {f"stride-{stride}": cp.JaxPolicy(cycle, np.int32(stride), 0, **settings) for stride in (1, 2)}


class Recurrent(nn.Module):
    actions: int

    @nn.compact
    def __call__(self, carry, observation):
        carry, hidden = nn.GRUCell(16)(carry, observation.ravel().astype(float))
        return 4 * nn.Dense(self.actions)(hidden), carry, nn.Dense(1)(hidden)


def flax_policy(observation, actions, seed, **settings):
    model = Recurrent(actions)
    parameters = jax.jit(model.init)(jax.random.PRNGKey(seed), np.zeros(16), np.asarray(observation))
    return model.apply, parameters, np.zeros(16, np.float32)


def through_module(model, memory, observation):
    return model(observation.astype(float)), memory


@pytest.mark.parametrize("library", ["linen", "nnx", "equinox"])
def test_a_network_answers_as_it_does_by_itself_alone_and_in_batches(library):
    history = [np.array([step, step % 3]) for step in range(4)]
    function, parameters, memory = {
        "linen": lambda: flax_policy(history[0], 3, 0),
        "nnx": lambda: (through_module, nnx.Linear(2, 3, rngs=nnx.Rngs(0)), None),
        "equinox": lambda: (through_module, eqx.nn.MLP(2, 3, 8, 1, key=KEY), None),
    }[library]()
    policy = cp.Population(doors(), {"net": cp.JaxPolicy(function, parameters, memory)}).policies["net"]
    ours = None
    for observation in history:
        logits, memory, *value = function(parameters, memory, observation)
        batch = [] if ours is None else policy.batched_advance([ours] * 70, [0] * 70, [observation] * 70)
        ours = policy.start(observation) if ours is None else policy.advance(ours, 0, observation)
        for each in (ours, *batch[-1:]):
            assert policy.probabilities(each) == pytest.approx(jax.nn.softmax(logits).tolist(), abs=1e-5)
            assert not value or policy.value(each) == pytest.approx(value[0].item(), abs=1e-5)
    cp.check_policy(doors(), policy, episodes=2)


def by_hand(game, state, seen, policies, turns, takes_value, rng):
    """Agent 0's discounted return of one rollout, through the plain contracts."""
    memories, gained, made_turns = {}, 0.0, 0
    while True:
        actions = [0, 0]
        for agent in game.agents_to_act(state):
            policy = policies[agent]
            memories[agent] = (
                policy.advance(memories[agent], 0, seen[agent]) if agent in memories else policy.start(seen[agent])
            )
            chances = action_probabilities(
                policy, memories[agent], game.action_counts[agent], game.legal_actions(state, agent)
            )
            actions[agent] = rng.choice(list(chances), p=list(chances.values()))
        if 0 in game.agents_to_act(state):
            if made_turns == turns:
                return gained + takes_value * game.discount**turns * policies[0].value(memories[0])
            made_turns += 1
        state, seen, rewards, done = game.step(state, actions, rng)
        gained += game.discount ** (made_turns - 1) * rewards[0]
        if done[0]:
            return gained


@pytest.mark.parametrize("is_greedy", [True, False])
def test_rollouts_with_turns_masks_and_memories_give_what_plain_steps_do(is_greedy):
    game, rng = cp.make("pgx:tic_tac_toe", discount=0.8), np.random.default_rng(0)
    starts = [start for start in (game.initial(rng) for _ in range(10)) if game.agents_to_act(start[0]) == [0]]
    state, seen = starts[0]
    given = {str(seed): cp.JaxPolicy(*flax_policy(seen[0], 9, seed), greedy=is_greedy) for seed in range(3)}
    policies = list(cp.Population(game, given).policies.values())
    rollouts = batched_rollouts(game, Seating(policies, [is_greedy] * 3, [range(3)] * 2, 0, 64, np.inf))
    cases = [((0, 1), 9, False), ((2, 0), 9, False), ((1, 1), 2, True), ((1, 2), 0, True), ((0, 2), 3, False)]
    lineups, turns, takes_value = map(np.array, zip(*cases, strict=True))
    leaves = Leaves([state] * 5, lineups, lambda leaf, agent: None, turns, np.full(5, 99), takes_value, None)
    ours = [rollouts(leaves._replace(seeds=rng.integers(2**64, size=5, dtype=np.uint64)))[0] for _ in range(40)]
    for mean, (lineup, *ending) in zip(np.mean(ours, axis=0), cases, strict=True):
        seated = [policies[each] for each in lineup]
        plain = [by_hand(game, state, seen, seated, *ending, rng) for _ in range(1 if is_greedy else 300)]
        assert mean == pytest.approx(np.mean(plain), abs=4 * np.std(plain) / 300**0.5 + 1e-5)  # Four standard errors.


@pytest.mark.parametrize("spare_steps", [0, 25, 1000])
def test_rows_that_begin_again_do_not_favour_short_rollouts(spare_steps):
    class Ending(Doors):
        """Pays 1 a step, and ends with the chance 1/3. So the expected return is 3."""

        def step_env(self, key, state, actions):
            seen, state, rewards, done, info = super().step_env(key, state, actions)
            return seen, state, dict.fromkeys(rewards, 1.0), dict.fromkeys(done, state.prize == 0), info

    game, rng = cp.from_jax(Ending(moves=True), max_steps=100, discount=1), np.random.default_rng(0)
    policies = list(cp.Population(game, cyclers()).policies.values())
    rollouts = batched_rollouts(game, Seating(policies, [False] * 2, [[0], [1]], 0, 64, np.inf))
    leaves = Leaves(
        [game.initial(rng)[0]], np.array([[0, 1]]), lambda *_: None, *np.array([[100], [100], [0]]), None, spare_steps
    )
    means = [rollouts(leaves._replace(seeds=rng.integers(2**64, size=1, dtype=np.uint64)))[0][0] for _ in range(200)]
    assert np.mean(means) == pytest.approx(3, abs=4 * np.std(means) / 200**0.5) and np.std(means) < 0.15


@pytest.mark.parametrize("has_turns", [False, True])
@pytest.mark.parametrize("memory_mb", [1000, 3])
def test_a_rollout_goes_on_from_the_memories_of_its_leaf(has_turns, memory_mb, monkeypatch):
    game, roll_out, checked = made("pgx:tic_tac_toe") if has_turns else doors(), JaxRollouts.__call__, []

    def counting(parameters, count, observation):
        return jnp.zeros(game.action_counts[0]), count + 1

    def watched(self, leaves):
        for leaf, state in enumerate(leaves.states):
            moves = int(state.observation.sum()) if has_turns else 2 * int(state.step)
            for agent, expected in enumerate([moves // 2, moves - moves // 2]):
                memory = leaves.memory_of(leaf, agent)
                checked.append((0 if memory is None else int.from_bytes(memory.row, sys.byteorder)) == expected)
        return roll_out(self, leaves)

    monkeypatch.setattr(JaxRollouts, "__call__", watched)
    population = cp.Population(game, {"counting": cp.JaxPolicy(counting, None, 0)})
    cp.evaluate(game, population, episodes=2, simulations=512, memory_mb=memory_mb, meta_policy="uniform")
    assert len(checked) > 500 and all(checked)


def test_a_value_head_ends_a_rollout_at_the_lookahead():
    game = cp.from_jax(Doors(max_steps=300), discount=0.9)
    population = cp.Population(game, cyclers())
    strategy = dataclasses.replace(
        cp.Planner(game, population, simulations=3, meta_policy="uniform").strategy, lookahead=5
    )
    planner = cp.Planner(game, population, simulations=3, strategy=strategy, meta_policy="uniform", seed=0)
    planner.reset(np.array([0, -1]))
    decision = planner.plan()
    after = 0.9**5 * 50  # The value at the sixth observation. The five rewards before it are 0 or 1.
    assert all(
        after - 1e-3 <= value <= after + 4.1
        for value, visits in zip(decision.values, decision.visits, strict=True)
        if visits
    )


def peekers():
    game = cp.from_jax(Doors(max_steps=3))
    types = {
        name: cp.JaxPolicy(peek, np.float32(each), reads_state=True) for name, each in [("keen", 0.8), ("blind", 1 / 3)]
    }
    return game, cp.Population(game, types)


def test_the_belief_beside_types_that_read_the_hidden_state_is_the_exact_posterior():
    game, population = peekers()
    tracker = cp.Tracker(game, population, seed=0, particles=4000)
    tracker.reset(np.array([0, -1]))
    for step in (1, 2):
        tracker.update(0, np.array([step, 2]))
    keen, blind = np.array([0.1, 0.1, 0.8]) ** 2, np.full(3, 1 / 9)
    prizes = np.zeros(3)
    for probability, state in tracker.belief.state_probabilities():
        prizes[state.prize] += probability
    total = keen.sum() + blind.sum()
    assert prizes == pytest.approx((keen + blind) / total, abs=0.08)  # The starts are a sample of 256.
    assert tracker.belief.type_probabilities()["keen"] == pytest.approx(keen.sum() / total, abs=0.08)


def test_a_search_policy_that_reads_the_state_never_gets_the_real_one():
    game = cp.from_jax(Doors(max_steps=1))
    cheat = cp.JaxPolicy(peek, np.float32(0.999), reads_state=True, greedy=True)
    population = cp.Population(game, {"cheat": cheat})
    assert cp.evaluate(game, population, method=population.policies["cheat"], episodes=30).mean_return == 1
    result = cp.evaluate(game, population, episodes=150, simulations=1)
    assert result.mean_return < 1 / 3 + 0.12  # Three standard errors above a guess.


def test_the_planner_follows_a_partner_who_sees_the_prize():
    game, _ = peekers()
    population = cp.Population(game, {"sure": cp.JaxPolicy(peek, np.float32(1), reads_state=True, agents=[1])})
    assert min(cp.evaluate(game, population, episodes=8, simulations=256).returns) >= 2


@pytest.mark.parametrize("settings", [{"seconds": 0.05}, {"simulations": 200}, {"simulations": 40, "robust": True}])
def test_nothing_is_compiled_once_the_planner_is_built(settings):
    game = made("jumanji:LevelBasedForaging-v0")
    env = game.driver.env
    real, timestep = jax.jit(env.reset)(KEY)
    steps = [(real, timestep)]
    for _ in range(3):
        steps.append(jax.jit(env.step)(steps[-1][0], np.zeros(2, np.int32)))
    planner = cp.Planner(game, cp.Population(game, foragers()), seed=0, meta_policy="uniform", **settings)
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **_: events.append(event))
    try:
        planner.reset(game.observation_for(timestep.observation))
        for real, timestep in steps[1:]:
            assert planner.plan().simulations
            planner.update(0, game.observation_for(timestep.observation), state=real)
        assert events == [] and planner.belief.surprises == 0
        jax.jit(lambda number: number + 1)(1)
        assert any("compile" in event for event in events)
    finally:
        jax.monitoring.clear_event_listeners()


def test_a_second_process_shows_progress_and_finds_everything_in_the_persistent_cache(tmp_path):
    program = """if True:
        import jax, coplayer as cp
        from coplayer.adapters.jax import compiling
        from jax_toys import Doors
        compiling._LEAST_CACHED_SECONDS = 0  # Otherwise what is stored depends on the machine's speed.
        events = []
        jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
        cp.from_jax(Doors(moves=True))
        print(events.count("cache_hits"), events.count("cache_misses"))
    """
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": paths}
    first, second = (
        subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True, text=True)
        for _ in range(2)
    )
    assert "Compiling Doors" in first.stderr and any((tmp_path / "jax").iterdir())
    (first_hits, stored), (hits, _) = (map(int, each.stdout.split()[-2:]) for each in (first, second))
    assert first_hits == 0 and hits >= stored >= 3


@pytest.mark.parametrize("reads_state", [False, True])
def test_an_episode_is_saved_and_goes_on_with_a_pickled_game_and_population(reads_state, tmp_path):
    game, population = peekers() if reads_state else (doors(), cp.Population(doors(), cyclers()))
    planner = cp.Planner(game, population, simulations=64, seed=0, meta_policy="uniform")
    planner.reset(jnp.array([0, -1]))
    planner.plan()
    planner.update(0, jnp.array([1, 0]))
    planner.save(tmp_path / "episode")
    other = cp.Planner(*cloudpickle.loads(cloudpickle.dumps((game, population))), simulations=64, meta_policy="uniform")
    other.restore(tmp_path / "episode")
    assert other.belief.type_probabilities() == pytest.approx(planner.belief.type_probabilities())
    other.update(0, [2, 1])
    assert other.plan().simulations == 64 and other.belief.surprises == 0


def test_plain_functions_play_beside_networks_and_a_network_plays_in_any_game():
    population = cp.Population(doors(), {**cyclers(greedy=True), "plain": lambda seen: int(seen[0] > 0) * 2})
    planner = cp.Planner(doors(), population, simulations=64, seed=0, meta_policy="uniform")
    planner.reset(np.array([0, -1]))
    for step, partner in enumerate([0, 2, 2], 1):
        planner.update(planner.plan().action, np.array([step, partner]))
    assert planner.belief.type_probabilities()["plain"] == 1
    game = cp.make("rock-paper-scissors")
    assert (
        cp.evaluate(
            game, cp.Population(game, {"cycles": cyclers(greedy=True)["stride-1"]}), method=lambda seen: 0, episodes=1
        ).episodes
        == 1
    )


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda weights, memory, seen: jnp.zeros(3), "must return \\(logits, memory\\)"),
        (lambda weights, memory, seen: (jnp.zeros(4), memory), "4 probabilities for 3 actions"),
        (lambda weights, memory, seen: (jnp.zeros(3), seen), "returns a memory with the shapes"),
        (lambda weights, memory, seen: (jnp.zeros(3), memory, seen), "one number as the value"),
        (lambda weights, memory, seen: (jnp.zeros(3) if seen[0] else None, memory), "raised TracerBoolConversionError"),
        (lambda seen: 0, "raised TypeError"),
        ("network", "must be a function"),
    ],
)
def test_a_faulty_function_is_refused_with_its_cause(function, message):
    with pytest.raises(cp.InputError, match=message):
        cp.Population(doors(), {"faulty": cp.JaxPolicy(function, None)})


def test_the_programs_of_the_guide_run_and_the_first_is_short(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run_blocks(GUIDE)
    assert capsys.readouterr().out
    assert GUIDE.read_text().split("```python\n")[1].split("```")[0].count("\n") < 15


def test_worker_processes_play_the_same_episodes():
    population = cp.Population(doors(), cyclers())
    settings = {"episodes": 4, "simulations": 32, "meta_policy": "uniform"}
    alone, shared = (cp.evaluate(doors(), population, workers=workers, **settings).returns for workers in (1, 2))
    assert alone == shared
