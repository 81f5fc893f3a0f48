"""Jitted games and types in the planner, the tracker and the command, against exact answers and their plain twins."""

import copy
import importlib
import json
import math
import pickle
import random
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import tricks
from factored_toys import Drifters
from rock_sample import OrdinaryRockSample, RockSample
from toys import Copycat, Fixed

import coplayer as cp
from coplayer.cli.main import main
from coplayer.contracts.inspection.policy_traits import all_compiled
from coplayer.contracts.jit.comparing import state_coder
from coplayer.contracts.jit.games import jitted_game
from coplayer.model.networks.vocabulary import Vocabulary
from coplayer.native.calls import call_unlocked
from coplayer.native.translator import machine
from coplayer.native.translator.library.draws import Draws

EXAMPLES = Path(tricks.__file__).parent
PRIZE = 1.0


def mean_payoff(game, policy=None):
    """Of compiled episodes."""
    population = cp.Population(game, {"only": policy or cp.jit(Fixed(1.0))})
    return population.payoffs(episodes=4, workers=1).mean_returns[0, 0]


def test_a_card_game_plans_without_calling_python():
    game = cp.jit(tricks.Tricks())
    planner = cp.Planner(game, tricks.population(game, cp.jit), simulations=2000, preparation=0, payoff_episodes=20)
    state, observations = game.initial(np.random.default_rng(0))
    planner.reset(observations[0])
    files = set()
    sys.setprofile(lambda frame, *_: files.add(frame.f_code.co_filename))
    try:
        decision = planner.plan()
    finally:
        sys.setprofile(None)
    assert tricks.__file__ not in files and decision.simulations == 2000
    assert state.hands[0, decision.action] and isinstance(game, tricks.Tricks)
    for _, table in planner.belief.state_probabilities():
        assert type(table) is tricks.Table and (table.hands[0] == state.hands[0]).all()


def test_the_payoffs_of_a_card_game_are_those_of_its_plain_classes():
    """The tolerance is four standard errors of the difference."""
    game = cp.jit(tricks.Tricks())
    cp.check_game(game, episodes=2)
    cp.check_policy(game, cp.jit(tricks.Player(1.0)), episodes=2)
    fast = tricks.population(game, cp.jit).payoffs(episodes=4000, workers=1)
    plain = tricks.population(tricks.Tricks()).payoffs(episodes=100, workers=1)
    assert (abs(fast.mean_returns - plain.mean_returns) < 4 * np.hypot(fast.ci95, plain.ci95) / 1.96).all()
    assert fast.mean_returns[0, 1] > fast.mean_returns[1, 0] + 0.2


def test_the_two_forms_of_rock_sample_give_one_belief():
    """The tolerance is five standard errors for 4,000 particles."""
    chances = []
    for game, is_good in ((cp.jit(OrdinaryRockSample()), lambda s: s.is_good[3]), (RockSample(), lambda s: s[5])):
        tracker = cp.Tracker(game, None, particles=4000)
        tracker.reset(0)
        tracker.update(8, 1)
        chances.append(sum(weight for weight, state in tracker.belief.state_probabilities() if is_good(state)))
    assert chances == pytest.approx([(1 + 2 ** (-6 / 20)) / 2] * 2, abs=0.025)


class Echo(cp.Game):
    """Each agent sees the other's action, and agent 0 sometimes wrongly."""

    action_counts, observation_sizes, max_steps = (2, 2), (2,), 5

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        return 0, [actions[1] ^ (rng.random() < 0.1), actions[0]], [0.0, 0.0], [False, False]


@pytest.mark.parametrize("wrap_game", [cp.jit, lambda game: game], ids=["jitted game", "plain game"])
def test_the_posterior_over_jitted_types_is_that_over_plain_ones(wrap_game):
    def stubborn(observation):
        return [0.7, 0.3] if observation else 0

    posteriors = []
    for game, wrap in ((wrap_game(Echo()), cp.jit), (Echo(), lambda policy: policy)):
        types = {"copycat": wrap(Copycat()), "fixed": wrap(Fixed(0.3, 0.7)), "function": wrap(stubborn)}
        tracker = cp.Tracker(game, cp.Population(game, types), particles=2000)
        tracker.reset(0)
        for action, seen in ((1, 0), (1, 1), (0, 1)):
            tracker.update(action, seen)
        posteriors.append(tracker.belief.type_probabilities())
    assert posteriors[0] == pytest.approx(posteriors[1], abs=0.03) and max(posteriors[0].values()) < 0.9


def test_factors_and_initial_given_give_the_exact_posterior():
    """A point's drift is the sign of the slope of its readings. The tolerance is five standard errors."""
    readings = np.array([[0.3, -1.0, 0.5], [0.9, -1.4, 0.2], [1.1, -2.9, 0.6]])
    tracker = cp.Tracker(cp.jit(Drifters()), None, particles=3000)
    tracker.reset(readings[0])
    for reading in readings[1:]:
        tracker.update(0, reading)
    found = sum(weight * (np.array(state.drift) == 1) for weight, state in tracker.belief.state_probabilities())
    precision = np.linalg.inv(np.eye(3) + 1)
    gaps = [readings - drift * np.arange(3)[:, None] for drift in (1, -1)]
    fits = [np.exp(-np.einsum("sp,st,tp->p", gap, precision, gap) / 2) for gap in gaps]
    assert found == pytest.approx(fits[0] / sum(fits), abs=0.06)


class Coin(cp.Game):
    """Agent 0 sees the other's action."""

    action_counts, max_steps = (1, 2), 60

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        return 0, [actions[1], 0], [float(actions[1]), 0.0], [False, False]


@pytest.mark.parametrize("threads", [1, 2])
def test_a_jitted_family_finds_the_beta_posterior(threads, tmp_path):
    """After 24 heads in 30 the mean is 25/32. Renewal is off by a few hundredths at most."""
    game = cp.jit(Coin())
    family = cp.jit(cp.Family(lambda observation, bias: [1 - bias, bias], {"bias": (0, 1)}))
    population = cp.Population(game, {"coin": family})
    planner, restored = (
        cp.Planner(game, population, simulations=600, particles=1000, threads=threads, preparation=0) for _ in "12"
    )
    assert not planner._engine.simulator.calls_python
    planner.reset(0)
    for step in range(30):
        planner.update(0, int(step % 5 > 0))
    planner.save(tmp_path / "episode")
    restored.restore(tmp_path / "episode")
    for each in (planner, restored):
        mean = sum(weight * values["bias"] for weight, values in each.belief.parameter_probabilities("coin"))
        assert mean == pytest.approx(25 / 32, abs=0.03)
        assert each.plan().values[0] == pytest.approx(25 / 32 * sum(0.99 ** np.arange(30)), rel=0.1)


class Lock(cp.Game):
    """Twelve hidden digits are shown one at a time. No sample of the starts holds the true one."""

    action_counts, max_steps = (1,), 12

    def initial(self, rng):
        return (0, rng.integers(10, size=12)), [-1]

    def step(self, state, actions, rng):
        return (state[0] + 1, state[1]), [int(state[1][state[0]])], [0.0], [False]


def test_rejuvenation_changes_the_draws_of_a_jitted_game():
    tracker = cp.Tracker(cp.jit(Lock()), None, particles=200)
    tracker.reset(-1)
    digits = [3, 1, 4, 1, 5, 9, 2, 6]
    for digit in digits:
        tracker.update(0, digit)
    assert tracker.belief.surprises == 0
    assert all(state[1][:8].tolist() == digits for _, state in tracker.belief.state_probabilities())


class Spinner(cp.Game):
    """It shows a float that NumPy and compiled code round differently."""

    action_counts, max_steps = (2,), 10

    def initial(self, rng):
        return np.linspace(0.1, 1, 300) * rng.integers(1, 4), [0.0]

    def step(self, state, actions, rng):
        state = np.hypot(state, 0.1 + actions[0])
        return state, [state @ np.exp(state)], [0.0], [False]


def test_an_exact_reading_of_floats_is_matched_up_to_rounding():
    game = cp.jit(Spinner())
    tracker = cp.Tracker(game, None, particles=50, strict=True)
    state, (seen,) = game.initial(np.random.default_rng(0))
    tracker.reset(seen)
    for action in (0, 1, 1, 0):
        state, (seen,), _, _ = game.step(state, [action], None)
        tracker.update(action, seen)
    ((_, found),) = tracker.belief.state_probabilities()
    assert found == pytest.approx(state)


class Prize(cp.Game):
    action_counts, max_steps = (1, 1), 1

    def __init__(self, helper=abs):
        self.gain = 1.0
        self.table = np.ones(2)
        self.helper = helper

    def initial(self, rng):
        return 1, [0, 0]

    def step(self, state, actions, rng):
        return state, [0, 0], [self.helper(self.gain * self.table[state] * PRIZE), 0.0], [False, False]


def test_a_changed_attribute_or_global_never_gets_old_code(monkeypatch):
    game = cp.jit(Prize())
    assert mean_payoff(game) == 1
    game.gain = 2.0
    assert mean_payoff(game) == 2
    game.table[1] = 3
    assert mean_payoff(game) == 6
    monkeypatch.setattr(sys.modules[__name__], "PRIZE", 5.0)
    assert mean_payoff(game) == 30
    twin = copy.copy(game)
    twin.gain = 1.0
    assert (mean_payoff(twin), mean_payoff(game)) == (15, 30)


def test_a_changed_helper_never_gets_old_code(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delitem(sys.modules, "jit_helpers", raising=False)
    (tmp_path / "jit_helpers.py").write_text("def scale(x):\n    return x + 2\n\ndef other(x):\n    return x + 4\n")
    helpers = importlib.import_module("jit_helpers")
    game = cp.jit(Prize(lambda x: helpers.scale(x)))
    assert mean_payoff(game) == 3
    (tmp_path / "jit_helpers.py").write_text("def scale(x):\n    return x * 7\n\ndef other(x):\n    return x * 4\n")
    assert mean_payoff(cp.jit(Prize(helpers.other))) == 5  # It was imported before the edit.
    importlib.reload(helpers)
    assert mean_payoff(game) == 7


def test_machine_code_comes_from_the_disk_unless_its_file_is_damaged(tmp_path, monkeypatch):
    made = []
    usual = machine._object_code
    monkeypatch.setattr(machine, "cache_folder", lambda module: tmp_path)
    monkeypatch.setattr(machine, "_object_code", lambda text: made.append(text) or usual(text))
    counts = []
    for is_damaged in (False, False, True):
        monkeypatch.setattr(machine, "_engines", {})
        for path in tmp_path.iterdir() if is_damaged else ():
            path.write_bytes(path.read_bytes()[:-9])
        assert mean_payoff(cp.jit(Prize())) == 1
        counts.append(len(made))
    assert counts == [3, 3, 6]


def test_a_pickled_game_and_its_types_stay_compiled():
    game = cp.jit(tricks.Tricks())
    population = pickle.loads(pickle.dumps(tricks.population(game, cp.jit)))
    assert all_compiled(population.game, population.policies.values())


class Faulty(cp.Game):
    action_counts, max_steps = (2,), 5

    def __init__(self, fault):
        self.fault = fault
        self.counts = np.zeros(3)

    def initial(self, rng):
        return 0, [0]

    def step(self, state, actions, rng):
        return self.fault(self, state, rng), [0], [0.0], [False]


def sets_an_attribute(game, state, rng):
    game.last = state


def changes_an_attribute(game, state, rng):
    game.counts[0] += state


def draws_globally(game, state, rng):
    return random.randrange(2)


def draws_from_numpy(game, state, rng):
    return np.random.randint(2)


def draws_oddly(game, state, rng):
    return rng.zipf(2)


def builds_a_set(game, state, rng):
    return len({state, 1})


def builds_text(game, state, rng):
    return len(f"at {state}")


def catches(game, state, rng):
    try:
        return state
    except ValueError:
        return 0


def calls_a_library(game, state, rng):
    return int(np.linalg.matrix_rank(np.eye(2) * state))


def recurses(game, state, rng):
    return recurses(game, state - 1, rng) if state > 0 else 0


@pytest.mark.parametrize(
    ("fault", "remedy"),
    [
        (sets_an_attribute, "_replace"),
        (changes_an_attribute, "Change a copy"),
        (draws_globally, "Draw from the rng"),
        (draws_from_numpy, "Draw from the rng"),
        (draws_oddly, "random, integers"),
        (builds_a_set, "array of bools"),
        (builds_text, "Use numbers"),
        (catches, "with `if`"),
        (calls_a_library, "matrix_rank has no compiled form"),
        (recurses, "as a loop"),
    ],
)
def test_what_cannot_be_compiled_gets_one_short_message(fault, remedy):
    with pytest.raises(cp.InputError) as caught:
        cp.jit(Faulty(fault))
    message = str(caught.value)
    assert f"{__file__}, line {fault.__code__.co_firstlineno + 1}:" in message and remedy in message
    assert len(message) < 300 + len(__file__) and message.count("\n") == 1


def test_a_state_that_grows_is_refused():
    class Diary(Coin):
        def initial(self, rng):
            return (), [0, 0]

        def step(self, state, actions, rng):
            return (*state, actions[0]), [0, 0], [0.0, 0.0], [False, False]

    with pytest.raises(cp.InputError, match=r"line \d+: the state has a part whose length varies"):
        cp.jit(Diary())


@pytest.mark.parametrize("thing", [Prize, 3, cp.Bot(list)])
def test_what_is_no_game_or_type_is_refused(thing):
    with pytest.raises(cp.InputError, match="cp.jit"):
        cp.jit(thing)


def test_an_index_out_of_range_is_reported_with_its_line():
    game = cp.jit(Faulty(lambda game, state, rng: state + 1 + int(game.counts[state])))
    with pytest.raises(cp.InputError, match=r"IndexError at .*test_jit.py, line \d+: an index is out of range"):
        cp.check_game(game)
    with pytest.raises(IndexError, match="test_jit.py"):
        mean_payoff(game, cp.jit(Fixed(0.5, 0.5)))


def test_the_check_finds_where_compiled_code_differs():
    game = cp.jit(Faulty(lambda game, state, rng: (state + 3) * 2**62 % 1001))
    with pytest.raises(cp.InputError, match="the state is .* when compiled, and .* in plain Python"):
        cp.check_game(game)
    with pytest.raises(cp.InputError, match="probability .* when compiled"):
        cp.check_policy(cp.jit(Coin()), cp.jit(lambda seen: [1, 0] if (seen + 4) * 2**62 else [0, 1]))


def test_bad_results_are_refused_at_run_time():
    with pytest.raises(cp.InputError, match="must sum to 1"):
        mean_payoff(cp.jit(Prize()), cp.jit(Fixed(0.5)))
    with pytest.raises(cp.InputError, match="finite rewards"):
        mean_payoff(cp.jit(Prize(lambda x: x * math.inf)))
    with pytest.raises(cp.InputError, match="has the form 0, and 'left' does not"):
        cp.Tracker(cp.jit(Lock()), None).reset("left")


class Mixed(NamedTuple):
    side: str
    last: int | None
    places: np.ndarray


class Varied(cp.Game):
    action_counts, max_steps = (3,), 9

    def initial(self, rng):
        return Mixed("left", None, rng.normal(size=(2, 2))), [None]

    def step(self, state, actions, rng):
        side = "left" if actions[0] else "right"
        rewards = np.ones(1) if actions[0] else [0]
        return Mixed(side, actions[0], state.places + 1), [{"side": side, "last": state.last}], rewards, [False]


def test_states_of_several_forms_are_described_as_their_vocabulary_does():
    game = cp.jit(Varied())
    cp.check_game(game, episodes=2)
    kernels = jitted_game(game)
    states = [moment.state for moment in kernels.moments]
    vocabulary = Vocabulary.of(states[:30])
    coder = state_coder(kernels.state_layout, vocabulary.fields)
    for state in states:
        codes = np.zeros(len(vocabulary.sizes), np.int32)
        call_unlocked(coder.address, (codes, np.array(kernels.encode_state(state), np.int32), codes))
        assert codes.tolist() == vocabulary.encode(state)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(1, 2),
        lambda rng: rng.integers(3, 9),
        lambda rng: rng.choice(4, p=[0.1, 0.0, 0.3, 0.6]),
        lambda rng: rng.choice(5, 2, replace=False)[1],
        lambda rng: rng.choice(3, 2, replace=False, p=[0.7, 0.2, 0.1])[1],
        lambda rng: rng.permutation(5)[2],
        lambda rng: rng.exponential(2),
        lambda rng: rng.gamma(0.5, 2),
        lambda rng: rng.beta(2, 3),
        lambda rng: rng.poisson(3),
        lambda rng: rng.binomial(6, 0.3),
        lambda rng: rng.geometric(0.3),
        lambda rng: rng.laplace(1, 2),
        lambda rng: rng.gumbel(),
        lambda rng: rng.standard_t(3),
        lambda rng: rng.logistic(),
        lambda rng: rng.triangular(0, 1, 4),
        lambda rng: rng.multivariate_normal([0, 1], [[2, -1], [-1, 2]]).sum(),
    ],
)
def test_the_draws_follow_numpys_distributions(draw):
    """By the DKW inequality, two samples of 2,000 differ by 0.08 in under one case of 100,000."""
    with np.errstate(over="ignore"):
        ours, theirs = (
            np.sort([draw(rng) for _ in range(2000)])
            for rng in (Draws(np.ones(1, np.uint64)), np.random.default_rng(0))
        )
    points = np.concatenate([ours, theirs])
    assert abs(np.searchsorted(ours, points, "right") - np.searchsorted(theirs, points, "right")).max() < 0.08 * 2000


def run_command(monkeypatch, capsys, *words):
    monkeypatch.setattr(sys, "argv", ["coplayer", *map(str, words), "--json"])
    with pytest.raises(SystemExit) as ending:
        main()
    output, messages = capsys.readouterr()
    return ending.value.code, output and json.loads(output), messages


def test_the_command_compiles_and_says_whether_it_can(monkeypatch, capsys, tmp_path):
    doorway = f"{EXAMPLES}/doorway.py:Doorway", "--population", f"{EXAMPLES}/doorway.py:types"
    quick = "--no-pace", "--episodes", 2
    assert run_command(monkeypatch, capsys, "check", *doorway, *quick)[1]["jit"] == {"compiles": True, "refusal": None}
    assert run_command(monkeypatch, capsys, "check", *doorway, *quick, "--jit")[1]["ok"]
    budget = "--episodes", 2, "--simulations", 50, "--preparation", 0
    assert run_command(monkeypatch, capsys, "evaluate", *doorway, *budget, "--jit")[1]["episodes"] == 2

    path = tmp_path / "wordy.py"
    lines = ["from toys import Guessing", "class Wordy(Guessing):", "  def initial(self, rng):"]
    path.write_text("\n".join([*lines, "    str(rng.random())", "    return super().initial(rng)"]))
    code, result, _ = run_command(monkeypatch, capsys, "check", f"{path}:Wordy", *quick)
    assert code == 0 and "wordy.py, line 4" in result["jit"]["refusal"]
    code, _, messages = run_command(monkeypatch, capsys, "evaluate", f"{path}:Wordy", "--jit")
    assert code == 1 and "line 4" in " ".join(messages.split())


@pytest.mark.slow
def test_workers_compile_a_game_that_is_in_no_file():
    program = """
import coplayer as cp

def prize(action):
    return 2.0 + action

class Game(cp.Game):
    action_counts, max_steps, discount = (2, 2), 1, 1.0
    def initial(self, rng):
        return 0, [0, 0]
    def step(self, state, actions, rng):
        return 0, [0, 0], [prize(actions[1]), 0.0], [False, False]

game = cp.jit(Game())
population = cp.Population(game, {"one": cp.jit(lambda seen: 1)})
print(cp.evaluate(game, population, episodes=4, simulations=10, preparation=0, workers=2).mean_return)
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert result.stdout.strip() == "3.0", result.stderr
