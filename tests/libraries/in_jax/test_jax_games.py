"""The environments of JaxMARL, Jumanji, Pgx and gymnax are games that play as in their own loops."""

import functools
import pickle
from collections import Counter

import gymnax
import jax
import jax.numpy as jnp
import jaxmarl
import jumanji
import numpy as np
import pgx
import pytest
from jax_toys import Doors
from jaxmarl.wrappers.baselines import LogWrapper
from jumanji import specs
from jumanji.types import restart, termination
from jumanji.wrappers import AutoResetWrapper
from scipy.stats import chisquare
from typer.testing import CliRunner

import coplayer as cp
from coplayer.adapters.jax.draws import draw_sizes, run_with_words
from coplayer.cli.main import app
from coplayer.contracts.inspection.evidence import as_state

KEY = jax.random.PRNGKey(7)
made = functools.cache(cp.make)


def same(ours, theirs):
    assert jax.tree.structure(pickle.loads(pickle.dumps(ours))) == jax.tree.structure(theirs)
    for own, their in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(own, their, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["overcooked", "hanabi", "MPE_simple_speaker_listener_v4"])
def test_jaxmarl_gives_its_own_observations_masks_rewards_and_length(name):
    game, env, rng = made(f"jaxmarl:{name}"), jaxmarl.make(name), np.random.default_rng(0)
    _, theirs = env.reset(KEY)
    state, steps = as_state(game, theirs), 0
    while True:
        legal = [game.legal_actions(state, agent) for agent in range(2)]
        if name == "hanabi":
            assert list(map(list, legal)) == [
                np.flatnonzero(mask).tolist() for mask in env.get_legal_moves(theirs).values()
            ]
        actions = [int(rng.choice(each)) for each in legal]
        state, seen, rewards, done = game.step(state, actions, rng)
        observations, theirs, paid, over, _ = env.step(KEY, theirs, dict(zip(env.agents, actions, strict=True)))
        steps += 1
        assert (
            rewards == pytest.approx([float(paid[agent]) for agent in env.agents], rel=1e-4)
            and done == [over["__all__"]] * 2
        )
        if done[0]:
            break
        same(list(seen), [observations[agent] for agent in env.agents])
    assert game.max_steps == (None if name == "hanabi" else steps)
    assert name == "hanabi" or state.step == steps  # The library's own state has been reset by now.


def test_jumanji_foraging_gives_each_agent_its_own_view_and_mask():
    game, env, rng = (
        made("jumanji:LevelBasedForaging-v0"),
        jumanji.make("LevelBasedForaging-v0"),
        np.random.default_rng(0),
    )
    theirs, timestep = jax.jit(env.reset)(KEY)
    step, state = jax.jit(env.step), as_state(game, theirs)
    while not timestep.last():
        legal = [game.legal_actions(state, agent) for agent in range(2)]
        assert list(map(list, legal)) == [np.flatnonzero(mask).tolist() for mask in timestep.observation.action_mask]
        actions = [int(rng.choice(each)) for each in legal]
        state, seen, rewards, done = game.step(state, actions, rng)
        theirs, timestep = step(theirs, np.array(actions))
        assert rewards == timestep.reward.tolist() and done == [timestep.last()] * 2
        assert [each.agents_view.tolist() for each in seen] == timestep.observation.agents_view.tolist()
        same(seen[1], game.observation_for(timestep.observation, 1))
    assert state.step_count == game.max_steps == 100


def test_a_jumanji_action_of_several_parts_has_one_number_and_its_flag_of_the_mask():
    env = jumanji.make("Minesweeper-v0")
    game = cp.from_jax(AutoResetWrapper(env))
    theirs, _ = jax.jit(env.reset)(KEY)
    state, seen, rewards, _ = game.step(theirs, [game.action_number([2, 7])], np.random.default_rng(0))
    _, timestep = jax.jit(env.step)(theirs, np.array([2, 7]))
    same(seen[0], timestep.observation)
    assert rewards == [timestep.reward] and set(range(100)) - set(game.legal_actions(state, 0)) == {27}


@pytest.mark.parametrize("name", ["tic_tac_toe", "kuhn_poker"])
def test_pgx_gives_its_own_turns_masks_observations_and_rewards(name):
    game, env, rng = made(f"pgx:{name}"), pgx.make(name), np.random.default_rng(0)
    init, step, first_players = jax.jit(env.init), jax.jit(env.step), set()
    for key in jax.random.split(KEY, 20):
        theirs = init(key)
        state = as_state(game, theirs)
        seen = game.first_observations(state, rng)
        first_players.add(int(theirs.current_player))
        while not theirs.terminated:
            player = int(theirs.current_player)
            assert game.agents_to_act(state) == [player]
            assert list(game.legal_actions(state, player)) == np.flatnonzero(theirs.legal_action_mask).tolist()
            same(seen[player], theirs.observation)
            action = int(rng.choice(game.legal_actions(state, player)))
            state, seen, rewards, done = game.step(state, [action * (each == player) for each in range(2)], rng)
            theirs = step(theirs, action)
            assert rewards == theirs.rewards.tolist() and done == [theirs.terminated] * 2
    assert first_players == {0, 1}


def test_gymnax_follows_its_parameters_and_ends_without_a_reset():
    env, parameters = gymnax.make("CartPole-v1")
    parameters = parameters.replace(force_mag=3.0, max_steps_in_episode=12)
    game, rng = cp.from_jax((env, parameters)), np.random.default_rng(0)
    _, theirs = env.reset(KEY, parameters)
    state = theirs
    for number in range(12):
        state, seen, rewards, done = game.step(state, [number % 2], rng)
        _, theirs, reward, terminated, truncated, info = env.step(KEY, theirs, number % 2, parameters)
        same(seen[0], info["final_observation"])
        assert rewards == [reward] and done == [terminated or truncated]
    assert done == [True] and game.max_steps == 12


@pytest.mark.parametrize(
    "name", ["jaxmarl:hanabi", "jumanji:LevelBasedForaging-v0", "pgx:kuhn_poker", "gymnax:Catch-bsuite"]
)
def test_the_games_keep_the_contract(name):
    cp.check_game(made(name), episodes=2)


def test_the_check_notices_a_step_that_the_librarys_loop_does_not_make():
    class Doubled(Doors):
        def step(self, key, state, actions):
            observations, state, rewards, *rest = super().step(key, state, actions)
            return observations, state, {agent: 2 * reward for agent, reward in rewards.items()}, *rest

    cp.check_game(cp.from_jax(Doubled()), episodes=1)  # Its own step is what is played.
    game = cp.from_jax(Doors())
    game.driver.env = Doubled()
    with pytest.raises(cp.InputError, match="differs from its library's own loop in the rewards"):
        cp.check_game(game, episodes=3)


@pytest.mark.parametrize("wrap", [lambda env: env, LogWrapper])
def test_the_key_in_a_state_is_dropped_whatever_its_name_and_steps_draw_anew(wrap):
    env = wrap(Doors(moves=True))
    game, rng = cp.from_jax(env), np.random.default_rng(0)
    _, real = env.reset(jax.random.key(3))
    state = as_state(game, real)
    assert not getattr(state.env_state, "env_state", state).dice.any()
    reached = game.batched_step([state] * 300, np.zeros((300, 2), int), rng)[0]
    prizes = Counter(int(getattr(each.env_state, "env_state", each).prize) for each in reached)
    assert len(prizes) == 3 and chisquare(list(prizes.values())).pvalue > 0.001


def test_a_planner_that_is_given_the_state_cannot_foresee_jumanjis_next_tile():
    game, env = made("jumanji:Game2048-v1"), jumanji.make("Game2048-v1")
    real, timestep = jax.jit(env.reset)(KEY)
    planner, decisions = cp.Planner(game, simulations=32, precision=0.9), []
    for key in (real.key, jax.random.PRNGKey(1)):
        planner.reset(timestep.observation, state=real.replace(key=key), seed=0)
        decisions.append(planner.plan())
    assert decisions[0].values == decisions[1].values and any(decisions[0].values)
    action, rng = decisions[0].action, np.random.default_rng(0)
    assert len({game.step(real, [action], rng)[0] for _ in range(40)}) > 10


def test_making_a_game_steps_only_states_that_the_environment_has_made():
    stepped = []

    class Watched(Doors):
        """Its first state has -1 as the partner's action. One of zeros can hang a real environment's loop."""

        def step_env(self, key, state, actions):
            jax.debug.callback(
                lambda step, partner: stepped.append((int(step), int(partner))), state.step, state.partner
            )
            return super().step_env(key, state, actions)

    cp.from_jax(Watched())
    jax.effects_barrier()
    assert (0, -1) in stepped and (0, 0) not in stepped


def test_given_words_replace_every_draw_also_in_scans_and_branches():
    def draw(key):
        def one(total, key):
            return total + jax.random.bits(key), jax.random.bits(key, (2,))

        total, pairs = jax.lax.scan(one, jnp.uint32(0), jax.random.split(key))
        return total, pairs, jax.lax.cond(total > 3, lambda: jax.random.bits(key), lambda: 2 * jax.random.bits(key))

    closed = jax.make_jaxpr(draw)(KEY)
    assert draw_sizes(closed) == [1, 2, 1, 2, 1, 1]
    total, pairs, last = run_with_words(closed, [KEY], jnp.arange(1, 9, dtype=jnp.uint32))
    assert (total, pairs.tolist(), last) == (5, [[2, 3], [5, 6]], 8)


def test_starts_show_a_rare_first_observation_and_leave_what_is_hidden_even():
    class Coded(Doors):
        """Shows four numbers below 50, so that one start in six million fits."""

        def reset(self, key):
            key, *keys = jax.random.split(key, 5)
            _, state = super().reset(key)
            code = sum(50**place * jax.random.randint(each, (), 0, 50) for place, each in enumerate(keys))
            return self.get_obs(state := state._replace(partner=code)), state

        def get_obs(self, state):
            return dict.fromkeys(self.agents, state.partner // 50 ** jnp.arange(4) % 50)

    game, rng = cp.from_jax(Coded()), np.random.default_rng(0)
    prizes = Counter()
    for _ in range(5):
        real, seen = game.initial(rng)
        starts = [game.initial_given(0, seen[0], rng)[0] for _ in range(40)]
        assert {int(each.partner) for each in starts} == {int(real.partner)}
        prizes.update(int(each.prize) for each in starts)
    assert len(prizes) == 3 and chisquare(list(prizes.values())).pvalue > 0.001


@pytest.mark.parametrize("gives_state", [False, True])
def test_the_planner_balances_gymnaxs_pole_in_its_own_loop(gives_state):
    env, parameters = gymnax.make("CartPole-v1")
    planner = cp.Planner(made("gymnax:CartPole-v1"), simulations=64, seed=0)
    observation, state = env.reset(KEY, parameters)
    planner.reset(observation, state=state if gives_state else None)
    for _ in range(60):  # At random it falls after about 20.
        action = planner.plan().action
        observation, state, _, terminated, _, _ = env.step(KEY, state, action, parameters)
        assert not terminated
        planner.update(action, observation, done=False, state=state if gives_state else None)


def test_the_planner_does_not_lose_at_pgxs_tic_tac_toe_against_random_moves():
    result = cp.evaluate(made("pgx:tic_tac_toe"), episodes=10, simulations=512)
    assert min(result.returns) >= 0 and result.mean_return > 0.5 and result.surprises_per_step == 0


def test_the_command_plays_a_librarys_game():
    result = CliRunner().invoke(app, ["evaluate", "pgx:kuhn_poker", "--episodes", "2", "--simulations", "32"])
    assert result.exit_code == 0 and "return" in result.output.lower(), result.output


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cp.from_jax("overcooked"), "Expected an environment of JaxMARL"),
        (lambda: cp.from_jax(Doors), "Give an instance"),
        (lambda: cp.from_jax(Doors(), parameters=1), "parameters is for gymnax"),
        (lambda: cp.from_jax(Doors(), max_steps=0), "max_steps"),
        (lambda: cp.make("pgx:cricket"), "pgx cannot make 'cricket'"),
        (lambda: cp.make("jumanji:Cricket-v0"), "jumanji cannot make"),
        (lambda: cp.make("jaxmarl:overcooked", colour=1), "jaxmarl cannot make"),
        (lambda: as_state(made("pgx:kuhn_poker"), 3), "must be a state of this KuhnPoker"),
        (lambda: cp.Tracker(made("jumanji:LevelBasedForaging-v0")).reset(np.zeros(3)), "observation_for"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(cp.InputError, match=message):
        make()


def test_with_a_box_of_actions_it_steps_as_the_library_does_and_swings_the_pendulum_up():
    game = cp.make("gymnax:Pendulum-v1", max_steps=100)
    cp.check_game(game, episodes=1)
    assert game.action_bounds == (((-2, 2),),)
    # Hanging down for all 100 steps would cost about 900.
    assert cp.evaluate(game, episodes=1, simulations=30, particles=10, seed=0).mean_return > -400


class Aiming:
    """One step in Jumanji's form, which pays for an action near (0.5, 12)."""

    action_spec = specs.BoundedArray((2,), jnp.float32, [0, 10], [1, 20])
    discount_spec = None

    def reset(self, key):
        return jnp.int32(0), restart(jnp.int32(0))

    def step(self, state, action):
        return state + 1, termination(-jnp.abs(action - jnp.array([0.5, 12])).sum(), state + 1)


def test_in_jumanji_real_actions_are_a_box_for_each_agent():
    assert cp.make("jumanji:SearchAndRescue-v0").action_bounds == (((-1, 1), (-1, 1)),) * 2
    game = cp.from_jax(Aiming(), max_steps=1)
    cp.check_game(game, episodes=1)
    assert cp.evaluate(game, episodes=1, simulations=1000, particles=5, seed=0).mean_return > -0.5  # At random, -3.6.
