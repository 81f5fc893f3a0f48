"""What a release has stored keeps opening, and programs that were written against it keep working.

The files in `stored` are never changed. A new version of a format adds files beside them.
"""

import dataclasses
import inspect
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer.main
from fuzz import STORED, doorway
from stored_games import bridge_planner

import coplayer as cp
import coplayer.compiled
from coplayer.belief.belief import Belief
from coplayer.cli.main import app
from coplayer.contracts.settings import TrialSettings
from coplayer.training.checkpoint import read_checkpoint
from coplayer.training.logs import Log
from coplayer.training.settings import TrainingSettings

SURFACE = Path(__file__).with_name("surface.txt")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


def first_outputs(policy, observation):
    memory = policy.start(observation)
    return [*policy.probabilities(memory), policy.value(memory)]


def test_every_format_that_the_source_names_has_a_stored_file():
    source = "".join(path.read_text() for path in Path(cp.__file__).parent.rglob("*.py"))
    files = b"".join(path.read_bytes() for path in STORED.rglob("*") if path.is_file())
    formats = set(re.findall(r'"(coplayer-[a-z]+)"', source))
    assert len(formats) >= 10 and not [name for name in formats if f'"{name}"'.encode() not in files]


def test_populations_open_with_their_weights_priors_and_payoffs(stored):
    trained = cp.load_population(stored / "trained")
    expected = [0.195848, 0.204488, 0.195119, 0.198182, 0.206363, -0.023066]
    assert first_outputs(trained.policies["level-1"], (0,) * 20) == pytest.approx(expected, abs=1e-5)
    payoffs = trained.payoffs(episodes=4)
    assert payoffs.played == 0 and payoffs.mean_returns.ravel() == pytest.approx([-0.03125, -0.025])

    scripted = cp.load_population(stored / "scripted")
    assert dict(scripted.prior) == {"north-west": 3, ("north-west", "south-east", "south-east"): 1}
    payoffs = scripted.payoffs(episodes=4)
    assert payoffs.played == 0 and payoffs.mean_returns.ravel() == pytest.approx([1 / 4, 1 / 6, 0, 1 / 6])

    (imitated,) = cp.load_population(stored / "imitated", doorway()).policies.values()
    assert first_outputs(imitated, "quiet") == pytest.approx([0.555052, 0.444948, 0.287020], abs=1e-5)


def test_training_goes_on_from_its_checkpoint(stored):
    earlier = (stored / "trained/curves.csv").read_text()
    sizes = {"count": 2, "steps": 300, "batch_size": 100, "lstm": 2, "layers": (2,), "payoff_episodes": 4}
    training = cp.train(cp.make("driving", max_steps=6), stored / "trained", **sizes)
    assert len(training.curves) == 6 and set(earlier.split()) < set((stored / "trained/curves.csv").read_text().split())
    assert [run["iteration"] for run in json.loads((stored / "trained/training.json").read_text())["runs"]] == [0, 2]


def test_results_open_and_their_study_has_nothing_left_to_play(stored, monkeypatch):
    monkeypatch.setattr("coplayer.evaluation.studies.conditions.VERSION", "0.1.0")  # Another version plays them anew.
    assert list(cp.load_results(stored / "results")["return"]) == pytest.approx([0.15, 0.2, -0.3, -0.75])
    with pytest.warns(UserWarning, match="source has changed"):
        done = cp.run_experiment(stored / "study.toml", stored / "results")
    assert (done.episodes, done.played) == (4, 0)


def test_a_saved_episode_goes_on(stored):
    planner = cp.Planner(cp.make("rock-paper-scissors"), robust=True, simulations=300, preparation=0, seed=0)
    planner.restore(stored / "episode.safetensors")
    assert planner.belief.type_probabilities()["cycles"] > 0.9 and planner.plan().action == 1


def test_a_log_and_an_acquaintance_open(stored):
    episodes = Log(stored / "log.jsonl", doorway(), 0).episodes
    assert [(each.actions, each.is_cut) for each in episodes] == [([0, 0, 1], False), ([1, 0], True), ([1], False)]
    partner = cp.Acquaintance.load(stored / "partner.json")
    assert (partner.meetings, partner.forgetting, partner.unknown_probability) == (1, 0.1, 0.5)
    assert partner.type_probabilities() == {"level-0": 1}


@pytest.mark.parametrize("folder", [".", "0.3"])
def test_a_replay_still_holds_all_that_its_version_did(stored, folder):
    if folder == "0.3":
        game, population = cp.make("crowd", pedestrians=2, max_steps=1), None
    else:
        game, population = cp.make("driving", max_steps=1), cp.load_population(stored / "trained")
    page = cp.replay(game, population, simulations=3, particles=10, payoff_episodes=4).html
    now = json.loads(re.search(r'type="application/json">(.*?)</script>', page)[1])
    then = json.loads((stored / folder / "replay.json").read_text())
    assert now["version"] == then["version"] and now.keys() >= then.keys()
    assert now["frames"][0].keys() >= then["frames"][0].keys()


def test_an_independent_population_opens_with_its_payoffs(stored):
    population = cp.load_population(stored / "0.3/independent")
    assert population.independent and dict(population.prior) == {"north-west": 3, "loner": 1}
    assert population.payoffs(episodes=2).played == 0


def test_a_training_with_a_time_limit_opens(stored):
    population = cp.load_population(stored / "0.3/timed")
    assert population.independent and list(population.policies) == ["north-west", "loner", "best-response"]
    checkpoint = read_checkpoint(stored / "0.3/timed")
    assert checkpoint.identity["population"]["independent"] and checkpoint.runs[0]["settings"]["seconds"] == 0.01


@pytest.mark.filterwarnings("ignore:coplayer's source has changed")
def test_results_open_with_their_strategies_and_their_study_has_nothing_left_to_play(stored, monkeypatch):
    monkeypatch.setattr("coplayer.evaluation.studies.conditions.VERSION", "0.3.0")
    results = cp.load_results(stored / "0.3/results")
    assert list(results["method"]) == ["default", "default", "random", "random"]
    assert results["strategy"][0]["selection"] == "ucb"
    done = cp.run_experiment(stored / "0.3/study.toml", stored / "0.3/results")
    assert (done.episodes, done.played) == (4, 0)


@pytest.mark.filterwarnings("ignore:The episode in .* is restored, but")  # Under another Python.
def test_a_saved_episode_keeps_each_agents_posterior_and_what_is_left_of_the_risk(stored):
    planner = bridge_planner()
    planner.restore(stored / "0.3/episode.safetensors")
    assert [planner.belief.type_probabilities(agent)["left"] for agent in (1, 2)] == pytest.approx([0.8, 0.2])
    # It has hurried once. So 0.055 is left of its bound of 0.15, and hurrying again would risk 0.1.
    for _ in range(2):
        assert planner.plan().action == 0
        planner.update(0, (0, 1))


def test_an_acquaintance_opens_with_a_belief_for_each_agent(stored):
    partners = cp.Acquaintance.load(stored / "0.3/partners.json")
    assert [partners.type_probabilities(agent)["left"] for agent in (1, 2)] == pytest.approx([0.8, 0.2])


def parameters(name, function):
    """A line each, so that a new one changes no other line."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        position = "" if each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD) else f"{place}: "
        default = "" if each.default is each.empty else f"={getattr(each.default, '__name__', repr(each.default))}"
        default = "=(omitted)" if type(each.default) is object else default
        if each.name != "self":
            yield f"{name}({position}{'**' * (each.kind is each.VAR_KEYWORD)}{each.name}{default})"


def members(name, thing):
    yield name
    if inspect.isfunction(thing):
        yield from parameters(name, thing)
    elif inspect.isclass(thing):
        yield from (f"{name} is a {base.__name__}" for base in thing.__mro__ if base.__name__ in PUBLIC_BASES - {name})
        for base in (base for base in thing.__mro__ if base.__module__.startswith("coplayer")):
            if base is not thing and base.__name__ in PUBLIC_BASES:
                break
            for member in (*vars(base), *inspect.get_annotations(base)):
                if member == "__init__" and getattr(thing, member) is vars(base)[member]:
                    yield from parameters(name, thing.__init__)
                elif not member.startswith("_"):
                    yield from members(f"{name}.{member}", getattr(thing, member, None))
    elif inspect.ismethod(thing):
        yield from parameters(name, thing)


PUBLIC_BASES = {*cp.__all__, *coplayer.compiled.__all__, "ValueError", "RuntimeError", "UserWarning"}


def surface():
    for module in (cp, coplayer.compiled):
        for name in module.__all__:
            yield from members(name, getattr(module, name))
    yield from members("Planner.belief", Belief)
    for kind, settings in (("setting", TrialSettings), ("training setting", TrainingSettings)):
        yield from (f"{kind} {field.name}" for field in dataclasses.fields(settings))
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            yield from (f"coplayer {name} {word}" for word in (*option.opts, *option.secondary_opts))


def test_the_public_surface_is_the_one_on_record():
    now, recorded = set(surface()), set(SURFACE.read_text().splitlines())
    assert sorted(recorded - now) == [], "Programs may use these. Bring them back."
    assert sorted(now - recorded) == [], "Add these lines to tests/surface.txt, or make them private."


def test_model_files_open(stored):
    assert cp.solve(cp.make(stored / "lamp.pomdp"), horizon=1).values == pytest.approx([0.6, -0.5])
    ((chance, (_, seen, rewards, _)),) = cp.make(stored / "meeting.dpomdp").outcomes((0,), (1, 1))
    assert (chance, list(seen)) == (1, [1, 1]) and np.array_equal(rewards, [1, 1])


def test_an_acquaintance_still_knows_the_pattern_that_it_has_learnt(stored):
    partner = cp.Acquaintance.load(stored / "learned-acquaintance.json")
    planner = cp.Planner(cp.make("rock-paper-scissors"), robust=True, simulations=400, meta_policy="uniform", seed=0)
    planner.reset((3, 3), acquaintance=partner)
    for other in (0, 0, 2, 1, 2) * 2:
        own = planner.plan().action
        assert own == (other + 1) % 3
        planner.update(own, (own, other))
