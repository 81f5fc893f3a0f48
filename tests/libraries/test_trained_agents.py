"""Models of Stable-Baselines3 and sb3-contrib, against the libraries' own outputs, and the slow tests of others."""

import copy
import functools
import itertools
import pickle
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import spaces
from pettingzoo.classic import tictactoe_v3
from sb3_contrib import QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.preprocessing import is_image_space
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize
from torch import nn
from trained import Agent, Showing, Stepped, admitted, array, by_log_probabilities, normal, probabilities, values

import coplayer as cp

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
BOX, THREE = spaces.Box(-2, 2, (4,)), spaces.Discrete(3)
OBSERVATION_SPACES = {
    "Box": BOX,
    "grid": spaces.Box(0, 5, (2, 3), np.int8),
    "Discrete": spaces.Discrete(7),
    "MultiDiscrete": spaces.MultiDiscrete([3, 5]),
    "MultiBinary": spaces.MultiBinary(5),
    "Dict": spaces.Dict({"speed": BOX, "gear": spaces.Discrete(4)}),
    "image": spaces.Box(0, 255, (36, 40, 3), np.uint8),
    "Dict with an image": spaces.Dict({"view": spaces.Box(0, 255, (36, 36, 1), np.uint8), "speed": BOX}),
}
both_ways = pytest.mark.parametrize("wrap", [lambda model: model, Stepped], ids=["as it is", "in PyTorch"])


class Noise(gym.Env):
    def __init__(self, observation_space=BOX, action_space=THREE):
        self.observation_space, self.action_space = observation_space, action_space

    def reset(self, *, seed=None, options=None):
        if seed is not None:
            self.observation_space.seed(seed)
        return self.observation_space.sample(), {}

    def step(self, action):
        return self.observation_space.sample(), 10.0 * np.sum(action), False, False, {}


def made(algorithm, observation_space=BOX, action_space=THREE, **options):
    """Its weights are shaken, because a new policy is nearly uniform."""
    kind = "MultiInput" if isinstance(observation_space, spaces.Dict) else "Mlp"
    kind = "Cnn" if is_image_space(observation_space) else kind
    kind += "LstmPolicy" if algorithm is RecurrentPPO else "Policy"
    options |= {"buffer_size": 100} if algorithm in (DQN, QRDQN, SAC) else {"n_steps": 128}
    model = algorithm(kind, options.pop("env", Noise(observation_space, action_space)), seed=0, **options)
    for name, parameter in model.policy.named_parameters():
        parameter.data += (0.2 if "action_net" in name else 0.01) * torch.randn_like(parameter)
    return model


def samples(space=BOX):
    space.seed(0)
    return [space.sample() for _ in range(5)]


def batch(model, observations):
    rows = [model.policy.obs_to_tensor(observation)[0] for observation in observations]
    return {key: torch.cat([row[key] for row in rows]) for key in rows[0]} if type(rows[0]) is dict else torch.cat(rows)


def near(expected):
    return pytest.approx(array(expected) if torch.is_tensor(expected) else expected, rel=1e-4, abs=1e-5)


def assert_agrees(policy, model, observations, shown=None):
    inputs, shown = batch(model, observations), shown or observations
    assert probabilities(policy, shown) == near(model.policy.get_distribution(inputs).distribution.probs)
    assert values(policy, shown) == near(model.policy.predict_values(inputs)[:, 0])


@pytest.mark.parametrize("algorithm", [PPO, A2C, TRPO, MaskablePPO])
def test_a_model_its_policy_and_its_predict_are_compiled_types(algorithm):
    model = made(algorithm)
    for form in model, model.policy, model.predict, model.policy.predict:
        policy = admitted(form, samples())
        assert isinstance(policy, cp.Network) and not policy.greedy
        assert_agrees(policy, model, samples())
    assert admitted(functools.partial(model.predict, deterministic=True), samples()).greedy


@both_ways
@pytest.mark.parametrize("name", OBSERVATION_SPACES)
def test_each_kind_of_observation_gets_the_librarys_preprocessing(name, wrap):
    model, shown = made(PPO, OBSERVATION_SPACES[name]), samples(OBSERVATION_SPACES[name])
    policy = pickle.loads(pickle.dumps(admitted(wrap(model), shown)))
    assert isinstance(policy, cp.Network) == (wrap is not Stepped and "image" not in name)
    assert_agrees(policy, model, shown)


@pytest.mark.parametrize(("name", "sizes"), [("Discrete", (7,)), ("MultiDiscrete", (3, 5))])
def test_a_games_fields_are_the_observations_of_a_discrete_space(name, sizes):
    model, shown = made(PPO, OBSERVATION_SPACES[name]), samples(OBSERVATION_SPACES[name])
    policy = admitted(model, shown, sizes=sizes)
    assert isinstance(policy, cp.Network)
    assert_agrees(policy, model, shown)


@both_ways
@pytest.mark.parametrize("algorithm", [DQN, QRDQN])
def test_a_q_learner_takes_its_best_action_and_its_model_also_explores(algorithm, wrap):
    model, shown = made(algorithm), samples()
    model.exploration_rate, inputs = 0.3, batch(model, shown)
    q_values = model.q_net(inputs) if algorithm is DQN else model.quantile_net(inputs).mean(1)
    best = np.eye(3)[model.predict(np.array(shown), deterministic=True)[0]]
    policy, exploring = admitted(wrap(model.policy), shown), admitted(wrap(model), shown)
    assert isinstance(policy, cp.Network) == (wrap is not Stepped) and policy.greedy and not exploring.greedy
    assert probabilities(policy, shown) == near(best) and values(policy, shown) == near(q_values.amax(1))
    played = np.bincount([model.predict(shown[0])[0] for _ in range(2000)]) / 2000
    assert probabilities(exploring, shown)[0] == pytest.approx(played, abs=0.03)


@both_ways
@pytest.mark.parametrize(
    "options",
    [{}, {"n_lstm_layers": 2}, {"enable_critic_lstm": False}, {"shared_lstm": True, "enable_critic_lstm": False}],
    ids=str,
)
def test_a_recurrent_policy_keeps_the_memories_of_its_actor_and_its_critic(options, wrap):
    model, shown = made(RecurrentPPO, policy_kwargs={"lstm_hidden_size": 12, **options}), samples()
    zeros = (torch.zeros(model.policy.lstm_hidden_state_shape),) * 2
    sequence = batch(model, shown), zeros, torch.zeros(len(shown))
    policy = admitted(wrap(model), shown)
    assert isinstance(policy, cp.Network) == (wrap is not Stepped)
    expected = model.policy.get_distribution(*sequence)[0].distribution.probs
    assert probabilities(policy, shown) == near(expected)
    assert values(policy, shown) == near(model.policy.predict_values(*sequence)[:, 0])
    firsts = list(map(policy.start, shown))
    assert policy.probabilities(policy.batched_advance(firsts, [0] * 5, [shown[1]] * 5)[0]) == near(expected[1])


@both_ways
def test_an_observation_with_a_mask_is_unwrapped_and_maskable_ppo_gets_the_mask(wrap):
    masks, seen = np.array([[1, 1, 0], [0, 1, 1], [1, 1, 1], [0, 0, 1], [1, 0, 1]], np.int8), samples()
    shown = [{"observation": each, "action_mask": mask} for each, mask in zip(seen, masks, strict=True)]
    maskable, plain = made(MaskablePPO), made(PPO)
    whole = made(PPO, spaces.Dict({"observation": BOX, "action_mask": spaces.MultiBinary(3)}))
    policy = admitted(wrap(maskable), shown)
    assert isinstance(policy, cp.Network) == (wrap is not Stepped)
    expected = maskable.policy.get_distribution(batch(maskable, seen), masks).distribution.probs
    assert probabilities(policy, shown) == near(expected)
    assert_agrees(admitted(wrap(plain), shown), plain, seen, shown)
    assert_agrees(admitted(wrap(whole), shown), whole, shown)


def joint(model, observations, shape):
    distribution = model.policy.get_distribution(batch(model, observations))
    actions = [torch.tensor([action] * len(observations)).float() for action in itertools.product(*map(range, shape))]
    return torch.stack([distribution.log_prob(action).exp() for action in actions], 1)


SEVERAL_HEADS = [(spaces.MultiDiscrete([2, 3]), (2, 3)), (spaces.MultiBinary(3), (2, 2, 2))]


@both_ways
@pytest.mark.parametrize("algorithm", [PPO, MaskablePPO])
@pytest.mark.parametrize(("space", "shape"), SEVERAL_HEADS, ids=str)
def test_several_heads_give_their_product_in_row_major_order(space, shape, algorithm, wrap):
    model = made(algorithm, action_space=space)
    policy = admitted(wrap(model), samples(), np.prod(shape))
    assert isinstance(policy, cp.Network) == (wrap is not Stepped)
    assert probabilities(policy, samples()) == near(joint(model, samples(), shape))


@both_ways
@pytest.mark.parametrize("name", ["Box", "Dict"])
def test_a_model_that_was_trained_on_normalised_numbers_gets_them_and_its_value_is_in_the_games_units(name, wrap):
    space = OBSERVATION_SPACES[name]
    keys = ["speed"] if name == "Dict" else None
    env = VecNormalize(DummyVecEnv([lambda: Noise(space)]), clip_obs=1.2, norm_obs_keys=keys)
    model, shown = made(A2C, space, env=env).learn(128), samples(space)
    inputs = batch(model, [env.normalize_obs(observation) for observation in shown])
    policy = admitted(wrap(model), shown)
    assert isinstance(policy, cp.Network) == (wrap is not Stepped)
    assert probabilities(policy, shown) == near(model.policy.get_distribution(inputs).distribution.probs)
    assert values(policy, shown) == near(env.unnormalize_reward(array(model.policy.predict_values(inputs)[:, 0])))


class Exportable(nn.Module):
    """The wrapper that the library's guide to exporting asks for."""

    def __init__(self, policy, deterministic=True):
        super().__init__()
        self.policy, self.deterministic = policy, deterministic

    def forward(self, observation):
        return self.policy(observation, deterministic=self.deterministic)


def exported(model, shown, path, *, deterministic=True, dynamo=False):
    inputs = batch(model, shown[:1])
    arguments = (inputs, {}) if type(inputs) is dict else (inputs.float(),)
    torch.onnx.export(Exportable(model.policy, deterministic).eval(), arguments, path, dynamo=dynamo)
    return path


@pytest.mark.parametrize("deterministic", [True, False])
@pytest.mark.parametrize("name", ["Box", "Discrete", "MultiDiscrete", "Dict", "image"])
def test_an_onnx_export_has_the_models_probabilities_and_values(name, deterministic, tmp_path):
    model, shown = made(PPO, OBSERVATION_SPACES[name]), samples(OBSERVATION_SPACES[name])
    policy = admitted(exported(model, shown, tmp_path / "m.onnx", deterministic=deterministic), shown)
    assert policy.greedy == deterministic
    assert_agrees(policy, model, shown)


@pytest.mark.parametrize("dynamo", [False, True])
@pytest.mark.parametrize(("space", "shape"), [(THREE, (3,)), *SEVERAL_HEADS], ids=str)
def test_each_head_survives_either_exporter(space, shape, dynamo, tmp_path, monkeypatch):
    if dynamo:
        pytest.importorskip("onnxscript")
        monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)  # It cannot export the checks.
    model = made(PPO, action_space=space)
    expected = joint(model, samples(), shape) if len(shape) > 1 else probabilities(Stepped(model), samples())
    policy = admitted(exported(model, samples(), tmp_path / "m.onnx", dynamo=dynamo), samples(), np.prod(shape))
    assert probabilities(policy, samples()) == near(expected)
    assert values(policy, samples()) == near(model.policy.predict_values(batch(model, samples()))[:, 0])


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_exports_answer_as_the_policy_does(algorithm, tmp_path):
    model, shown = made(algorithm), samples()
    traced = torch.jit.trace(Exportable(model.policy).eval(), batch(model, shown[:1]))
    frozen = [torch.jit.optimize_for_inference(torch.jit.freeze(traced))] if algorithm is PPO else []
    for export in traced, *frozen, exported(model, shown, tmp_path / "m.onnx"):
        policy = admitted(export, shown)
        assert probabilities(policy, shown) == near(probabilities(Stepped(model.policy), shown)) and policy.greedy
        assert values(policy, shown) == near(values(Stepped(model.policy), shown))


def test_an_exported_q_network_gives_q_values(tmp_path):
    model, shown = made(DQN), samples()
    inputs = batch(model, shown[:1])
    torch.onnx.export(model.q_net, (inputs,), tmp_path / "q.onnx", dynamo=False)
    program = torch.export.export(model.q_net, (inputs,))
    for export in model.q_net, tmp_path / "q.onnx", torch.jit.trace(model.q_net, inputs), program:
        policy = admitted(export, shown)
        assert policy.greedy and values(policy, shown) == near(model.q_net(batch(model, shown)).amax(1))


@pytest.mark.parametrize("algorithm", [PPO, DQN, MaskablePPO, RecurrentPPO])
def test_a_model_guides_the_search_in_a_gymnasium_environment(algorithm):
    env = gym.make("FrozenLake-v1", desc=["SFG"], is_slippery=False)
    game, model = cp.from_gymnasium(env, max_steps=2), made(algorithm, env.observation_space, env.action_space)
    population = cp.Population(game, {"it": model, "random": lambda _: [0.25] * 4})
    planner = cp.Planner(game, population, simulations=300, preparation=0, seed=0)
    planner.reset(env.reset(seed=0)[0])
    assert isinstance(population.policies["it"], cp.Network) and planner.plan().action == 2


def test_the_planner_finds_which_model_it_faces_in_a_pettingzoo_game_with_masks():
    env = tictactoe_v3.env()
    board = env.observation_space("player_2")["observation"]
    models = {kind.__name__: made(kind, board, spaces.Discrete(9)) for kind in (PPO, DQN, MaskablePPO)}
    models["MaskablePPO"].policy.action_net.bias.data += 20 * torch.arange(9)
    game = cp.from_pettingzoo(env)
    planner = cp.Planner(game, cp.Population(game, models), simulations=100, preparation=0, seed=0)
    env.reset(seed=0)
    planner.reset(env.last()[0])
    for action in 8, 4:
        assert env.last()[0]["action_mask"][planner.plan().action]
        env.step(action)
        seen = env.last()[0]
        env.step(int(models["MaskablePPO"].predict(seen["observation"], action_masks=seen["action_mask"])[0]))
        planner.update(action, env.last()[0])
    assert planner.belief.type_probabilities()["MaskablePPO"] > 0.8


def test_a_model_goes_on_training_as_if_it_had_never_been_a_type():
    weights, game = [], Showing(samples())  # Sampling moves the space's generator.
    for is_used in (False, True):
        model = made(PPO, n_epochs=1).learn(128)
        if is_used:
            modes = [module.training for module in model.policy.modules()]
            cp.check_policy(game, model, episodes=1)
            assert modes == [module.training for module in model.policy.modules()] and all(modes)
        weights.append(copy.deepcopy(model.learn(128).policy.state_dict()))
    assert all(torch.equal(weights[0][name], weights[1][name]) for name in weights[0])


def test_the_planner_tells_models_apart_and_answers_each():
    models = {f"likes {action}": made(PPO) for action in range(3)}
    for action, model in enumerate(models.values()):
        model.policy.action_net.bias.data[action] += 20

    class Telling(Showing):
        def step(self, state, actions, rng):
            state, (_, seen), rewards, done = super().step(state, actions, rng)
            return state, [np.full(4, actions[1], np.float32), seen], rewards, done

    game = Telling(samples())
    population = cp.Population(game, models, agents=dict.fromkeys(models, (1,)))
    assert min(cp.evaluate(game, population, episodes=6, simulations=300, particles=100, seed=0).returns) >= 3


def test_a_model_that_cannot_play_is_refused_with_the_cause():
    with pytest.raises(cp.InputError, match="its actions are continuous"):
        admitted(made(SAC, action_space=spaces.Box(-1, 1, (1,))), samples())
    with pytest.raises(cp.InputError, match=r"size 4 into shape \(2,3\).*encode="):
        admitted(made(PPO, OBSERVATION_SPACES["grid"]), samples())


@pytest.mark.parametrize("has_channels_last", [False, True])
def test_a_convolution_gets_images_in_batches(has_channels_last):
    agent, images = Agent(nn.Sequential(nn.Conv2d(2, 3, 3), nn.Flatten()), width=18), normal(5, 2, 4, 5)
    expected = by_log_probabilities(agent, torch.tensor(images))
    shown = images.transpose(0, 2, 3, 1) if has_channels_last else images
    policy, calls = admitted(agent, shown), []
    agent.actor.register_forward_hook(lambda *_: calls.append(1))
    for _ in range(2):  # The first batch is also made row by row.
        firsts = list(map(policy.start, shown))
        calls.clear()
        batch = policy.batched_advance(firsts, [0] * 5, list(shown))
    assert len(calls) == 1
    assert np.array(list(map(policy.probabilities, batch))) == near(expected[0])
    assert list(map(policy.value, batch)) == near(expected[1])


def test_no_library_is_imported_for_other_types():
    code = """
import sys, coplayer as cp
from coplayer.population.conversion import as_policy
as_policy("function", lambda observation: 0), cp.TorchPolicy, cp.OnnxPolicy, cp.Population
assert not {"torch", "stable_baselines3", "onnxruntime"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)
