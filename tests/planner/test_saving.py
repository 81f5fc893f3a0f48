"""Carrying an episode into another planner or process."""

import collections
import dataclasses
import enum
import json
import pickle
import random
import subprocess
import sys
import threading

import numpy as np
import pytest
from toys import Copycat, Fixed, Guessing, coins

import coplayer as cp
from coplayer.evaluation.episode import Referee
from coplayer.planner.saving import file

QUICK = {"simulations": 50, "particles": 200, "seed": 0, "meta_policy": "uniform", "preparation": 0}


class Mood(enum.Enum):
    CALM, CROSS = 1, 2


Place = collections.namedtuple("Place", "x y")


@dataclasses.dataclass(frozen=True, slots=True)
class Room:
    mood: Mood
    place: Place
    marks: frozenset


class Cluttered(Guessing):
    """Its state has many kinds of object. It never uses them."""

    def __init__(self, extra=None):
        super().__init__(max_steps=300)
        self.extra = extra

    def initial(self, rng):
        room = Room(list(Mood)[rng.integers(2)], Place(1.5, np.int8(2)), frozenset([b"\xff", range(3)]))
        containers = [collections.deque([1], 5), collections.defaultdict(list, a=[2]), {(1, 2): {3}}, np.eye(2)]
        return [room, containers, self.extra], ["start"] * 2

    def step(self, state, actions, rng):
        return state, *super().step(0, actions, rng)[1:]


class Streaky:
    def __init__(self):
        self.rng, self.past = random.Random(), [0]

    def act(self, observation):
        self.past.append(self.past[-1] if self.rng.random() < 0.9 else 1 - self.past[-1])
        return self.past[-1]


class Seventh(cp.Policy):
    start, advance = (lambda self, seen: 0), (lambda self, count, action, seen: count + 1)

    def probabilities(self, count):
        return [count % 7 > 0, count % 7 == 0]


def summary(planner):
    belief = planner.belief
    model_mismatch = belief.unknown_probability, belief.noise, belief.change_probability, belief.learned_probability
    return [*belief.type_probabilities().values(), *model_mismatch, belief.surprises]


def carried(path, game, population, history, first="start", **settings):
    """A planner that has lived this history, and another that has been given it."""
    planner, other = (cp.Planner(game, population, **QUICK | settings) for _ in range(2))
    planner.reset(first)
    for action, observation in history:
        planner.update(action, observation)
    planner.plan()
    planner.save(path)
    other.restore(path)
    assert summary(other) == pytest.approx(summary(planner), abs=1e-12)
    return planner, other


def test_states_of_many_kinds_come_back_equal(tmp_path):
    game = Cluttered()
    planners = carried(tmp_path / "episode", game, coins(game), [(0, (1,))])
    assert (
        len(
            {
                repr([(round(share, 9), state) for share, state in each.belief.state_probabilities()])
                for each in planners
            }
        )
        == 1
    )


def test_the_restored_belief_goes_on_by_bayes_rule_with_the_others_memories(tmp_path):
    game = Guessing(max_steps=9)
    population = cp.Population(game, {"copycat": Copycat(), "coin": Fixed(0.5, 0.5)})
    planner, other = carried(tmp_path / "episode", game, population, [(1, (0,)), (0, (1,)), (1, (0,))], particles=5000)
    for each in (planner, other):
        each.update(0, (1,))
    assert summary(other) == pytest.approx(summary(planner), abs=0.03) and summary(other)[0] > 0.85


def test_bots_and_families_keep_what_is_believed_of_them(tmp_path):
    game, leaning = Guessing(max_steps=40), cp.Family(lambda seen, bias: [1 - bias, bias], {"bias": (0, 1)})
    population = cp.Population(game, {"streaky": cp.Bot(Streaky), "leaning": leaning})
    planner, other = carried(tmp_path / "episode", game, population, [(0, (1,))] * 8)
    means = [
        sum(share * named["bias"] for share, named in each.belief.parameter_probabilities("leaning"))
        for each in (planner, other)
    ]
    assert means[0] == pytest.approx(means[1]) and other.plan().action == 1


@pytest.mark.filterwarnings("ignore::coplayer.SurpriseWarning")
@pytest.mark.parametrize("robust", [False, True])
def test_a_long_episode_keeps_the_memories_whose_past_was_dropped_and_its_step_count(tmp_path, robust):
    game, history = Guessing(max_steps=260), [(0, (int(step % 7 == 0),)) for step in range(260)]
    other = carried(
        tmp_path / "episode", game, cp.Population(game, {"seventh": Seventh()}), history[:250], robust=robust
    )[1]
    assert len(file.read(tmp_path / "episode")[1]["anchors"])
    for action, observation in history[250:]:
        assert other.plan().action == observation[0]
        other.update(action, observation)
    assert other.belief.surprises == 0
    with pytest.raises(cp.EpisodeError, match="ended"):
        other.plan()


def test_what_was_learnt_of_a_stranger_is_kept(tmp_path):
    rhyme = [0, 0, 2, 1, 2] * 50
    history = [(0, (0, throw)) for throw in rhyme[:240]]
    other = carried(
        tmp_path / "episode",
        cp.make("rock-paper-scissors", max_steps=300),
        None,
        history,
        (3, 3),
        robust=True,
        simulations=400,
    )[1]
    for throw in rhyme[:10]:
        action = other.plan().action
        assert action == (throw + 1) % 3
        other.update(action, (action, throw))


@pytest.mark.parametrize(
    "name",
    [
        "openspiel:leduc_poker",
        "openspiel:goofspiel(num_cards=4)",
        "gymnasium:FrozenLake-v1",
        "posggym:MultiAccessBroadcastChannel-v0",
    ],
)
def test_other_libraries_games_go_on_without_a_surprise(tmp_path, name):
    referee = Referee(
        cp.make(name), None, agent=0, seed=1, settings={"simulations": 10, "particles": 50, "preparation": 0}
    )
    other, steps = cp.Planner(cp.make(name), simulations=10, particles=50, preparation=0), 0
    for step in (step for episode in range(3) for _, step in zip(range(4), referee.play(episode), strict=False)):
        planner = referee.prepare()
        planner.save(tmp_path / "episode")
        other.restore(tmp_path / "episode")
        assert summary(other) == pytest.approx(summary(planner)) and other.plan().simulations == 10
        drawn = [
            sorted((round(share, 9), referee.game.draw(state)) for share, state in each.belief.state_probabilities())
            for each in (planner, other)
        ]
        assert drawn[0] == drawn[1]
        planner.restore(tmp_path / "episode")
        steps += step.surprises == 0
    assert steps > 3


@pytest.mark.slow
def test_another_process_has_the_same_belief_about_networks_and_unseen_cars(tmp_path):
    game, rng = cp.make("driving"), np.random.default_rng(3)
    state, seen = game.initial(rng)
    first, history = seen[0], []
    for _ in range(3):
        state, seen, *_ = game.step(state, (0, 1), rng)
        history.append((0, seen[0]))
    planner = carried(tmp_path / "episode", game, None, history, first, robust=True, particles=2000)[0]
    program = (
        "import sys, json, coplayer as cp; planner = cp.Planner(cp.make('driving'), robust=True, seconds=0.02); "
        "planner.restore(sys.argv[1]); states = planner.belief.state_probabilities(); "
        "planner.plan(); print(json.dumps(states))"
    )
    output = subprocess.run(
        [sys.executable, "-c", program, tmp_path / "episode"], capture_output=True, check=True
    ).stdout
    assert {tuple(state): share for share, state in json.loads(output)} == pytest.approx(
        {state: share for share, state in planner.belief.state_probabilities()}
    )


def test_what_could_not_be_restored_is_not_saved_and_the_earlier_file_stays(tmp_path):
    (path := tmp_path / "episode").write_text("earlier")
    game = Cluttered(threading.Lock())
    planner = cp.Planner(game, coins(game), **QUICK)
    planner.reset("start")
    with pytest.raises(cp.InputError, match="lock"):
        planner.save(path)
    assert path.read_text() == "earlier" and planner.plan().simulations == 50


@pytest.mark.parametrize(
    ("game", "policies", "settings", "cause"),
    [
        (Cluttered(), None, {}, "game: Guessing, not Cluttered"),
        (Guessing(accuracy=0.6), None, {}, "rules"),
        (Guessing(), {"a": Fixed(0.9, 0.1), "c": Fixed(0.2, 0.8)}, {}, "types"),
        (Guessing(), {"a": Fixed(0.9, 0.1), "b": Fixed(0.3, 0.7)}, {}, "policy 'b'"),
        (Guessing(), None, {"robust": True}, "robust"),
        (Guessing(), None, {"agent": 1}, "agent"),
    ],
)
def test_an_episode_of_another_setting_is_refused_by_name(tmp_path, game, policies, settings, cause):
    usual = {"a": Fixed(0.9, 0.1), "b": Fixed(0.2, 0.8)}
    carried(tmp_path / "episode", Guessing(), cp.Population(Guessing(), usual), [])
    with pytest.raises(cp.FileError, match=f"episode differs from this planner in its {cause}"):
        cp.Planner(game, cp.Population(game, policies or usual), **QUICK | settings).restore(tmp_path / "episode")


def test_a_damaged_or_forged_file_is_refused_runs_nothing_and_leaves_the_episode(tmp_path):
    game, path, rng = Cluttered(), tmp_path / "episode", np.random.default_rng(0)
    planner = carried(path, game, coins(game), [(0, (1,))])[1]
    whole, before, (header, arrays) = path.read_bytes(), summary(planner), file.read(path)
    del arrays["header"]

    def require_refusal():
        with pytest.raises(cp.FileError, match="episode"):
            planner.restore(path)

    for place in rng.integers(len(whole), size=100):
        for data in (whole[:place], whole[:place] + bytes([whole[place] ^ 0x40]) + whole[place + 1 :]):
            path.write_bytes(data)
            require_refusal()
    path.write_bytes(pickle.dumps(header))
    require_refusal()
    for name in ("nodes", "observations", "seats", "states", "types"):
        file.write(path, header, arrays | {name: arrays[name] + 10**6})
        require_refusal()
    for thing in (
        {"named": "os.system"},
        {"class": "subprocess.Popen"},
        {"array": "AAAAAAAAAAA=", "of": "O", "shape": [1]},
    ):
        file.write(path, header | {"things": [thing] * len(header["things"])}, arrays)
        require_refusal()
    assert summary(planner) == before and planner.plan().simulations == 50


@pytest.mark.filterwarnings("ignore::coplayer.SurpriseWarning")
@pytest.mark.parametrize("robust", [False, True])
def test_a_belief_that_is_lost_is_still_lost_when_restored(tmp_path, robust):
    game = Cluttered()
    first, second = (cp.Planner(game, coins(game), **QUICK, robust=robust) for _ in range(2))
    first.reset("start")
    first.update(0, (1,))
    first.update(0, "what no step shows")
    first.save(tmp_path / "episode")
    second.restore(tmp_path / "episode")
    assert first.belief.is_lost and second.belief.is_lost
    assert second.belief.type_probabilities() == pytest.approx(first.belief.type_probabilities())
