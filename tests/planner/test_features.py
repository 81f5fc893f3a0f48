"""Every feature of the planner, in every kind of game."""

import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import pytest
from toys import Fixed

import coplayer as cp
from coplayer.compiled import CompiledContinuousGame, CompiledContinuousPolicy, CompiledGame, normal, uniform
from coplayer.contracts.wrappers.stationary import Stationary

BLUR, STEPS = 0.1, 4
# One game in every form. Agent 1 leans to 0 or to 1. Agent 0 sees its action, and earns the state and a lottery. The
# state never changes, and no action matters, so only luck can make two actions' values differ.
LEANINGS = {"low": (1.0, 0.0, 0.0), "high": (0.0, 1.0, 0.0)}


class Plain(cp.Game):
    action_counts, max_steps, discount = (3, 3), STEPS, 1.0

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        return state, [actions[1], 0], [state + (rng.random() < 0.5), 0.0], [False, False]


class InPlace(Plain):
    steps_in_place = True

    def initial(self, rng):
        return [0, 0], [0, 0]

    def step(self, state, actions, rng):
        state[1] += 1
        assert state[1] <= STEPS
        return state, *super().step(state[0], actions, rng)[1:]


class Batched(Plain):
    def batched_step(self, states, actions, rng):
        rewards = np.outer(np.add(states, rng.random(len(states)) < 0.5), [1, 0])
        return states, actions[:, ::-1] * [1, 0], rewards, np.zeros(actions.shape, bool)


class WithTurns(Plain):
    max_steps = 2 * STEPS

    def initial(self, rng):
        return (0, 0), [0, 0]

    def agents_to_act(self, state):
        return [state[1]]

    def step(self, state, actions, rng):
        _, seen, rewards, done = super().step(state[0], actions, rng)
        return (state[0], 1 - state[1]), seen, [rewards[0] * state[1], 0.0], done


class Weighed(Plain):
    def initial(self, rng):
        return 0, [rng.normal(0, BLUR), 0.0]

    def step(self, state, actions, rng):
        return state, [rng.normal(np.sum(actions[1]), BLUR), 0.0], [state + (rng.random() < 0.5), 0.0], [False, False]

    def observation_log_likelihood(self, state, actions, agent, observation):
        return -(((observation - (np.sum(actions[1]) if actions else 0)) / BLUR) ** 2) / 2


class Continuous(Weighed, cp.ContinuousGame):
    action_bounds, action_counts = ([(0, 2)], [(0, 2)]), (1, 1)


@numba.njit
def start_fields(constants, state, stream, observations):
    state[:], observations[:] = 0, 0


@numba.njit
def step_fields(constants, state, actions, stream, observations, rewards, done):
    observations[0, 0], observations[1, 0] = actions[1], 0
    rewards[0] = state[0] + (uniform(stream) < 0.5)


class Compiled(CompiledGame):
    initial_kernel, step_kernel, max_steps, discount = start_fields, step_fields, STEPS, 1.0


@numba.njit
def start_floats(constants, state, stream, observations):
    observations[0, 0], observations[1, 0] = BLUR * normal(stream), 0.0


@numba.njit
def step_floats(constants, state, actions, stream, observations, rewards, done):
    rewards[0] = state[0] + (uniform(stream) < 0.5)
    observations[0, 0], observations[1, 0] = actions[1, 0] + BLUR * normal(stream), 0.0


@numba.njit
def weigh_floats(constants, state, actions, agent, observation, result):
    result[0] = -(((observation[0] - (0 if np.isnan(actions[1, 0]) else actions[1, 0])) / BLUR) ** 2) / 2


class CompiledContinuous(CompiledContinuousGame):
    initial_kernel, step_kernel, likelihood_kernel = start_floats, step_floats, weigh_floats
    max_steps, discount = STEPS, 1.0


@numba.njit
def ignore(constants, memory, action, observation):
    pass


@numba.njit
def hold(constants, memory, stream, action):
    action[0] = constants[0]


class Holder(CompiledContinuousPolicy):
    advance_kernel, act_kernel = ignore, hold

    def __init__(self, action):
        super().__init__(action_size=1, observation_size=1, memory_size=0, constants=[float(action)])


def tabular(folder):
    lines = ["agents: 2", "discount: 1", "values: reward", "states: 4", "start:", "1 0 0 0"]
    lines += ["actions:", "3", "3", "observations:", "3", "1"]
    for state in range(4):  # Twice the level, plus the lottery.
        lines += [f"T: * : {state} : {state // 2 * 2 + luck} : 0.5" for luck in (0, 1)]
        lines.append(f"R: * : * : {state} : * : {state // 2 + state % 2}")
    lines += [f"O: * {action} : * : {action} 0 : 1" for action in range(3)]
    Path(folder, "game.dpomdp").write_text("\n".join(lines))
    return cp.make(Path(folder, "game.dpomdp"), max_steps=STEPS)


class Kind(NamedTuple):
    game: cp.Game
    policies: dict
    first: Any = 0
    raised_state: Any = 1  # Earns 1 more in each step.
    action: Any = 0
    is_compiled: bool = False

    def planner(self, population=None, **settings):
        population = population or cp.Population(self.game, self.policies, agents=dict.fromkeys(self.policies, (1,)))
        planner = cp.Planner(self.game, population, **{"simulations": 300, "particles": 300, "seed": 0} | settings)
        planner.reset(self.first)
        return planner

    def sight_of(self, action):
        return (float(action),) if isinstance(self.game, CompiledContinuous) else action


def new_kind(name, folder):
    compiled = {name: Stationary(leaning) for name, leaning in LEANINGS.items()}
    plain = {name: Fixed(*leaning) for name, leaning in LEANINGS.items()}
    if name == "compiled":
        game = Compiled(action_counts=(3, 3), state_sizes=[2], observation_sizes=[3])
        return Kind(game, compiled, raised_state=(1,), is_compiled=True)
    if name == "tabular":
        game = tabular(folder)
        state, seen = game.initial(np.random.default_rng(0))
        return Kind(game, compiled, seen[0], (2, *state[1:]), is_compiled=True)
    if name == "compiled continuous":
        game = CompiledContinuous(action_bounds=Continuous.action_bounds, state_size=1, observation_size=1)
        return Kind(game, {"low": Holder(0), "high": Holder(1)}, (0.0,), (1.0,), (0.0,), is_compiled=True)
    return {
        "plain": Kind(Plain(), plain),
        "in place": Kind(InPlace(), plain, raised_state=[1, 0]),
        "batched": Kind(Batched(), plain),
        "turns": Kind(WithTurns(), plain, raised_state=(1, 0)),
        "weighed": Kind(Weighed(), plain),
        "continuous": Kind(Continuous(), {"low": lambda seen: [0], "high": lambda seen: [1]}, action=(0.0,)),
    }[name]


def best_value(decision):
    return decision.values[int(np.argmax(decision.visits))]


def threads(kind):
    planner = kind.planner(threads=2, simulations=2000)
    assert len(planner._engine.search.runners) == 1 + kind.is_compiled
    for steps_left in (4, 3):
        planner.plan()
        decision = planner.plan()
        assert decision.simulations == 2000 and sum(decision.visits) >= 4000
        assert planner._engine.search.runners[0].tree.totals[0]["simulations"] == 1000
        assert np.average(decision.values, weights=decision.visits) == pytest.approx(steps_left / 2, abs=0.5)
        planner.update(kind.action, kind.sight_of(1))


def heuristic(kind):
    """One simulation makes one step, which earns 0 or 1, and takes the rest from the function."""
    planner = kind.planner(heuristic=lambda state: 100.0, simulations=1)
    assert max(planner.plan().values) in (100, 101)


def preparation(kind):
    """A rollout has the luck of four lotteries. With prepared values, only that of the first is left."""
    planner = kind.planner(simulations=1, lookahead=1)
    values = []
    for seed in range(10):
        planner.reset(kind.first, seed=seed)
        values.append(max(planner.plan().values))
    assert (np.ptp(values) < 1.01) == (not isinstance(kind.game, cp.ContinuousGame))


def robust(kind):
    planner = kind.planner(robust=True, patience=0)
    planner.update(kind.action, kind.sight_of(1))
    assert planner.belief.unknown_probability < 0.1 and planner.belief.type_probabilities()["high"] > 0.99
    planner.update(kind.action, kind.sight_of(2))
    assert planner.belief.unknown_probability > 0.99 and planner.plan().simulations == 300


def scenarios(kind):
    """With a huge exploration constant the actions take turns, and in the last step each has the same luck."""

    def spread(method):
        planner = kind.planner(method=method, exploration=1e9, simulations=600, preparation=0)
        for _ in range(STEPS - 1):
            planner.update(kind.action, kind.sight_of(1))
        decision = planner.plan()
        return np.ptp(np.array(decision.values) * decision.visits)

    if isinstance(kind.game, Batched):  # One generator serves a whole batch, so the game's own luck is not shared.
        assert spread("default") > 2
    else:
        assert spread("default") <= 2 + 1e-6 < spread("potmmcp")  # Their scenarios may differ by two.


def acquaintance(kind):
    planner, partner = kind.planner(), cp.Acquaintance()
    planner.reset(kind.first, acquaintance=partner)
    planner.update(kind.action, kind.sight_of(1))
    planner.reset(kind.first, acquaintance=partner)
    assert planner.belief.type_probabilities()["high"] > 0.99 and partner.meetings == 2


def set_belief(kind):
    planner = kind.planner(simulations=1500)
    planner.plan()
    planner.set_belief(types={"low": 1, "high": 3}, states=[(1, kind.raised_state)])
    assert planner.belief.type_probabilities() == pytest.approx({"low": 0.25, "high": 0.75})
    decision = planner.plan()
    assert np.average(decision.values, weights=decision.visits) == pytest.approx(1.5 * STEPS, abs=0.6)
    assert sum(decision.visits) == 1500


def known_state(kind):
    planner = kind.planner()
    planner.update(kind.action, kind.sight_of(1), state=kind.raised_state)
    assert planner.belief.state_probabilities() == [(pytest.approx(1), kind.raised_state)]
    assert planner.belief.type_probabilities()["high"] > 0.99 and planner.belief.surprises == 0


def replay(kind):
    population = cp.Population(kind.game, kind.policies, agents=dict.fromkeys(kind.policies, (1,)))
    page = cp.replay(kind.game, population, simulations=50, particles=100)
    assert len(page._frames) == STEPS + 1 and max(page._frames[-2]["belief"].values()) > 0.99
    assert sum(row["visits"] for row in page._frames[0]["root"]) > 0 and json.dumps(page._frames, allow_nan=False)


def memory_limit(kind):
    planner = kind.planner(memory_mb=0.01, simulations=1500)
    for steps_left in (4, 3):
        decision = planner.plan()
        assert decision.simulations == 1500
        assert np.average(decision.values, weights=decision.visits) == pytest.approx(steps_left / 2, abs=0.5)
        planner.update(kind.action, kind.sight_of(1))
    tree = planner._engine.search.runners[0].tree
    assert tree.nodes.nbytes + tree.edges.nbytes < 3000 and planner.belief.type_probabilities()["high"] > 0.99


def pondering(kind):
    planner = kind.planner()
    planner.ponder(kind.action, seconds=1e6)
    planner.update(kind.action, kind.sight_of(1))
    decision = planner.plan()
    assert np.average(decision.values, weights=decision.visits) == pytest.approx(3 / 2, abs=0.5)


def saving(kind):
    for is_robust in (False, True):
        planner, other = kind.planner(robust=is_robust), kind.planner(robust=is_robust, seed=1)
        planner.update(kind.action, kind.sight_of(1), state=kind.raised_state)
        with tempfile.TemporaryDirectory() as folder:
            planner.save(Path(folder, "episode"))
            other.restore(Path(folder, "episode"))
        assert other.belief.type_probabilities() == pytest.approx(planner.belief.type_probabilities())
        assert other.belief.state_probabilities() == [(pytest.approx(1), kind.raised_state)]
        other.update(kind.action, kind.sight_of(1))
        decision = other.plan()
        assert np.average(decision.values, weights=decision.visits) == pytest.approx(3, abs=0.5)
        assert other.belief.surprises == 0 and other.belief.type_probabilities()["high"] > 0.99


def forecast(kind):
    planner = kind.planner()
    planner.update(kind.action, kind.sight_of(1), state=kind.raised_state)
    for _ in range(2):  # Without a plan, and with one.
        futures = planner.forecast(steps=2, count=5)
        assert [len(future) for future in futures] == [2] * 5
        assert all(np.ravel(state)[0] >= np.ravel(kind.raised_state)[0] for future in futures for state in future)
        planner.plan()


def risk(kind):
    """The raised state counts as a failure. No action matters, so each fails as often as the belief holds that."""
    level = np.ravel(kind.raised_state)[0]
    failing = type("Failing", (type(kind.game),), {"has_failed": lambda _, state, agent: np.ravel(state)[0] >= level})
    kind.game.__class__ = failing
    planner = kind.planner(risk=0.9, simulations=1000)
    planner.set_belief(states=[(3, kind.game.initial(np.random.default_rng(0))[0]), (1, kind.raised_state)])
    decision = planner.plan()
    best = np.argmax(decision.visits)
    error = np.sqrt(0.25 * 0.75 / decision.visits[best])
    assert decision.failure_probabilities[best] == pytest.approx(0.25, abs=3 * error)


KINDS = "compiled", "plain", "tabular", "in place", "batched", "turns", "weighed", "continuous", "compiled continuous"


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(
    "feature",
    [
        threads,
        heuristic,
        preparation,
        robust,
        scenarios,
        acquaintance,
        set_belief,
        known_state,
        replay,
        memory_limit,
        pondering,
        saving,
        forecast,
        risk,
    ],
)
def test_each_feature_works_in_each_kind_of_game(feature, name, tmp_path):
    feature(new_kind(name, tmp_path))
