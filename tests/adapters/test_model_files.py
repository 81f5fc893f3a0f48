import gzip
import itertools
from collections import Counter

import numpy as np
import paper
import pytest

import coplayer as cp

HEADER = "discount: 0.9\nvalues: reward\nstates: a b c\nactions: stay go\nobservations: dim lit\n"
BODY = "T: * identity\nO: * uniform\n"
JOINT_HEADER = (
    "agents: 2\ndiscount: 1\nvalues: reward\nstates: a b\nstart:\nuniform\nactions:\nl r\n3\nobservations:\n2\nx y z\n"
)
JOINT_BODY = "T: * :\nidentity\nO: * :\nuniform\n"
FULL = f"""# A café, with\x0c odd \x85 characters in a comment
{HEADER}start: 0.5 0.25 0.25
T: stay identity
T: go : * : c 1.0
O: * 1 0  0.5 0.5
 0 1
R: go : * : c : lit +2.5e0  # Found it.
"""


@pytest.fixture
def load(tmp_path):
    def load(content, name="model.pomdp", **settings):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return cp.make(tmp_path / name, **settings)

    return load


@pytest.mark.parametrize(("word", "value"), [("rewards", 1.5), ("Reward", 1.5), ("costs", -1.5), ("COST", -1.5)])
def test_the_kind_of_values_may_be_in_the_plural_or_in_capitals(load, word, value):
    game = load(HEADER.replace("reward", word).replace("0.9", "0.5") + BODY + "R: * : * : * : * 1\n")
    assert cp.solve(game, horizon=2).value == pytest.approx(value)


def starts(game):
    return {state: chance for chance, ((state,), _) in game.initial_outcomes()}


def outcomes(game, state, *actions):
    return {
        (after, *seen): (round(chance, 9), rewards[0])
        for chance, ((after,), seen, rewards, _) in game.outcomes((state,), actions)
    }


def margin(game, state, actions, part):
    totals = Counter()
    for key, (chance, _) in outcomes(game, state, *actions).items():
        totals[key[part]] += chance
    return {key: round(chance, 6) for key, chance in totals.items()}


@pytest.mark.slow
def test_every_public_model_loads_keeps_the_contract_and_plans():
    files = sorted(paper.model().glob("*pomdp/*"))
    assert len(files) == 23
    for file in files:
        game = cp.make(file, max_steps=4)
        cp.check_game(game, episodes=1)
        result = cp.evaluate(game, episodes=2, simulations=50)
        assert (result.steps_per_episode, result.surprises_per_step) == (4, 0), file


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("", {0: 1 / 3, 1: 1 / 3, 2: 1 / 3}),
        ("start: uniform", {0: 1 / 3, 1: 1 / 3, 2: 1 / 3}),
        ("start:\n.25 0\n7.5e-1", {0: 0.25, 2: 0.75}),
        ("start: 0 1 0", {1: 1}),
        ("start: b", {1: 1}),
        ("start: 2", {2: 1}),
        ("start: a c", {0: 0.5, 2: 0.5}),
        ("start include: a 1", {0: 0.5, 1: 0.5}),
        ("start exclude: a", {1: 0.5, 2: 0.5}),
    ],
)
def test_every_form_of_start(load, start, expected):
    assert starts(load(f"{HEADER}{start}\n{BODY}")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("entries", "expected"),
    [
        ("T: go : b : b 0 T:go:1:0 1", {0: 1}),
        ("T: go : b 0.2 0.3\n0.5", {0: 0.2, 1: 0.3, 2: 0.5}),
        ("T: go : * uniform", dict.fromkeys(range(3), 0.333333)),
        ("T: 1 uniform", dict.fromkeys(range(3), 0.333333)),
        ("T: go : b reset", {2: 1}),
        ("T: go 1 0 0 0.5 0 0.5 0 0 1", {0: 0.5, 2: 0.5}),
        ("T: go : b : * 0.5 T: * : * : c 0 T: * : c : c 1", {0: 0.5, 1: 0.5}),
        ("T: go : b : a 0.7 T: * identity", {1: 1}),
    ],
)
def test_every_form_of_transition_and_the_last_one_wins(load, entries, expected):
    assert margin(load(f"{HEADER}start: c\n{BODY}{entries}"), 1, [1], 0) == expected


@pytest.mark.parametrize(
    "entries",
    [
        "O: go : b : dim 0.1 O: go : b : 1 0.9",
        "O: * : b 0.1 0.9",
        "O: go 1 0 .1 .9 1 0",
        "O: go 1 0 .1 .9 1 0 O: go : a uniform",
    ],
)
def test_every_form_of_observation(load, entries):
    assert margin(load(HEADER + BODY + entries), 1, [1], 1) == {0: 0.1, 1: 0.9}


@pytest.mark.parametrize(
    "entries",
    [
        "R: * : * : * : * 3 R: go : b : b : lit -4",
        "R: go : b : * 3 -4",
        "R: go : * 0 0 3 -4 9 9",
        "R: go : b : b : dim 7 R: * : * : * 3 -4",
    ],
)
@pytest.mark.parametrize(("values", "sign"), [("reward", 1), ("cost", -1)])
def test_every_form_of_reward(load, entries, values, sign):
    game = load(HEADER.replace("reward", values) + BODY + entries)
    assert outcomes(game, 1, 1) == {(1, 0): (0.5, 3 * sign), (1, 1): (0.5, -4 * sign)}
    cp.check_game(game, episodes=1)


def test_a_file_without_observations_is_an_mdp_and_its_header_has_any_order(load):
    game = load("actions: 2 states: 2 values: reward discount: 0.5 T: 0 identity T: 1 uniform R: 0 : 1 : * : * 1")
    assert outcomes(game, 0, 1) == {(0, 0): (0.5, 0), (1, 1): (0.5, 0)}
    assert [cp.solve(game, horizon=2, observation=state).value for state in (0, 1)] == [0.25, 1.5]
    cp.check_game(game, episodes=1)


@pytest.mark.parametrize(
    ("joint_action", "chosen"),
    [("r 1", {(1, 1)}), ("4", {(1, 1)}), ("* 2", {(0, 2), (1, 2)}), ("l *", {(0, 0), (0, 1), (0, 2)})],
)
def test_every_form_of_joint_action(load, joint_action, chosen):
    game = load(f"{JOINT_HEADER}{JOINT_BODY}R: {joint_action} : * : * : * : +20\n", "model.dpomdp")
    assert {pair for pair in itertools.product(range(2), range(3)) if outcomes(game, 0, *pair)[0, 0, 0][1]} == chosen


@pytest.mark.parametrize(
    "entries",
    [
        "T: l 0 : a : a : 0\nT: l 0 : a : b : 1\nO: * : b : * : 0\n"
        "O: * : b : 1 * : .25\nO: * : b : 1 x : 0\nO: * : b : 5 : .75\nR: * : a : b : * z : 6",
        "T: * : a :\n0 1\nO: * : b :\n0 0 0 0 .25 .75\nR: * : a : * :\n0 0 0 0 0 6",
        "T: 0 :\n0 1\n1 0\nO: * * :\n1 0 0 0 0 0\n0 0 0 0 .25 .75\n"
        "T: * : b :\nuniform\nO: * : a :\nuniform\nR: 0 : 0 :\n1 1 1 1 1 1\n0 0 0 0 0 6",
    ],
)
def test_every_form_of_joint_entry(load, entries):
    game = load(JOINT_HEADER.replace("agents: 2", "agents: one two") + JOINT_BODY + entries, "model.dpomdp")
    assert outcomes(game, 0, 0, 0) == {(1, 1, 1): (0.25, 0), (1, 1, 2): (0.75, 6)}
    assert game.max_steps == 20
    cp.check_game(game, episodes=1)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("model.pomdp", FULL.encode("utf-8-sig")),
        ("model.pomdp", FULL.encode("utf-16")),
        ("model.pomdp", FULL.encode("utf-16-le")),
        ("model.pomdp", FULL.encode("latin-1")),
        ("model.pomdp", FULL.replace("\n", "\r\n").replace(" ", "\t")),
        ("model.pomdp", FULL.replace("\n", "\r")),
        ("MODEL.POMDP", FULL),
        ("model.POMDP.GZ", gzip.compress(FULL.encode("utf-16"), mtime=0)),
        ("model.pomdp.gz", FULL),
    ],
    ids=range(9),
)
def test_ordinary_forms_read_like_the_clean_file(load, name, content):
    assert np.array_equal(load(content, name)._constants, load(FULL)._constants)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: expected 'discount:'"),
        (HEADER.replace("0.9", "2"), "line 1: the discount"),
        (HEADER.replace("a b c", "a b a"), "line 3: two states are named 'a'"),
        (HEADER.replace("a b c", "1000000000"), "line 3: the number of states"),
        (HEADER.replace("a b c", "900000"), "line 4: the model is too large"),
        (HEADER + "start: 0.5 0.1 0.1", "line 6: the start probabilities sum to 0.7"),
        (HEADER + BODY + "T: fly identity", "line 8: there is no action 'fly'"),
        (HEADER + BODY + "T: go : 3 : a 1", "line 8: there is no state '3'"),
        (HEADER + BODY + "T: go : a : b 0.5", "line 8: the T probabilities for action 'go' and state 'a' sum to 1.5"),
        (HEADER + BODY + "\nT: go : a -0.5 1 0.5", "line 9: -0.5 is not a probability"),
        (HEADER + BODY + "T: go : a 0.5 0.5", "line 8: expected a row of 3 probabilities, but found the end"),
        (HEADER + BODY + "T: go : a 1 0 0 0", "line 8: '0' begins no entry. Does the entry before have too many"),
        (HEADER + BODY + "R: go : a : a : lit nan", "line 8: expected a number, but found 'nan'"),
        (HEADER + BODY + "R: go 1", "line 8: R takes 2 to 4 fields"),
        (HEADER + "T: * identity", "O probabilities for action 'stay' and state 'a' are never set"),
        (JOINT_HEADER + "T: l : a : a : 1", "line 13: expected one action for each of 2 agents"),
        (JOINT_HEADER.replace("\n3\n", "\n"), "line 9: expected a line with the actions of agent 1"),
    ],
    ids=range(17),
)
def test_a_wrong_file_gets_its_line_and_the_cause(load, text, message):
    with pytest.raises(cp.FileError, match=message):
        load(text, "model.dpomdp" if text.startswith("agents") else "model.pomdp")


def test_a_damaged_or_endless_gzip_is_refused(load):
    with pytest.raises(cp.FileError, match="damaged gzip"):
        load(gzip.compress(FULL.encode())[:-12], "model.pomdp.gz")
    with pytest.raises(cp.FileError, match="unpacks to over"):
        load(gzip.compress(b" " * 2**20) * 100, "model.pomdp.gz")


def test_a_mangled_file_loads_or_gets_a_file_error(load):
    rng, refused = np.random.default_rng(0), 0
    extras = [":", "*", "T:", "R:", "O:", "uniform", "identity", "reset", "start:", "-1", "1e999", "0", "9", "\n", "²"]
    for trial in range(600):
        is_joint = trial % 2
        words = (
            (JOINT_HEADER + JOINT_BODY + "R: * : a : b : 1 x : 2\n" if is_joint else FULL)
            .replace("\n", " \n ")
            .split(" ")
        )
        for _ in range(rng.integers(1, 4)):
            position = rng.integers(len(words))
            words[position : position + rng.integers(2)] = rng.choice(extras, rng.integers(2))
        try:
            game = load(" ".join(words), "model.dpomdp" if is_joint else "model.pomdp")
        except cp.FileError as error:
            refused += ", line " in str(error)
        else:
            game.step(game.initial(rng)[0], rng.integers(game.action_counts), rng)
    assert 200 < refused < 550


def test_the_default_population_is_random_and_each_constant_action(load):
    game = load(JOINT_HEADER + JOINT_BODY, "model.dpomdp")
    types = [list(cp.Planner(game, agent=agent).belief.type_probabilities()) for agent in (0, 1)]
    assert sorted(types[0]) == ["always-0-of-3", "always-1-of-3", "always-2-of-3", "random-of-3"]
    assert sorted(types[1]) == ["always-0-of-2", "always-1-of-2", "random-of-2"]
