"""Carrying the belief over types from one episode to the next."""

import json

import numpy as np
import pytest
from planner.test_continuous import PUSHERS, Cart
from toys import Fixed, Guessing, coins

import coplayer as cp
from coplayer.evaluation.episode import Referee

# With 20,000 draws a step, a probability has a standard error below 0.005 a step.
MANY = {"simulations": 1, "particles": 20_000, "seed": 0, "meta_policy": "uniform"}
FEW = {"simulations": 30, "particles": 100, "meta_policy": "uniform"}


def meet(planner, acquaintance, *tosses):
    planner.reset("start", acquaintance=acquaintance)
    for toss in tosses:
        planner.update(0, (toss,))


def sure_types(game):
    return cp.Population(game, {"zero": Fixed(1, 0), "one": Fixed(0, 1)})


@pytest.mark.parametrize("forgetting", [0, 0.3, 1])
def test_the_posterior_is_that_of_a_partner_who_is_drawn_anew_with_the_probability_of_forgetting(forgetting):
    game, prior, chances = Guessing(), np.array([0.25, 0.75]), np.array([[0.8, 0.3], [0.2, 0.7]])
    planner = cp.Planner(game, coins(game, heads=1, tails=3), **MANY)
    acquaintance, exact = cp.Acquaintance(forgetting=forgetting), prior
    for tosses in ([0, 0], [0], [1, 0, 1]):
        meet(planner, acquaintance, *tosses)
        exact = ((1 - forgetting) * exact + forgetting * prior) * chances[tosses].prod(axis=0)
        exact /= exact.sum()
        assert list(acquaintance.type_probabilities().values()) == pytest.approx(exact, abs=0.025)
    assert acquaintance.meetings == 3
    held = acquaintance.type_probabilities()
    meet(planner, None)
    assert list(planner.belief.type_probabilities().values()) == pytest.approx(prior)
    assert acquaintance.type_probabilities() == held


@pytest.mark.parametrize("robust", [False, True])
def test_even_without_forgetting_a_type_that_was_ruled_out_comes_back_when_only_it_fits(robust):
    game, acquaintance = Guessing(), cp.Acquaintance()
    planner = cp.Planner(game, sure_types(game), robust=robust, seed=0, **FEW)
    meet(planner, acquaintance, 0, 0)
    assert acquaintance.type_probabilities() == {"zero": 1, "one": 0}
    meet(planner, acquaintance, 1)
    assert acquaintance.type_probabilities() == {"zero": 0, "one": 1} and planner.belief.surprises == 0


def test_a_stranger_is_remembered_as_one():
    game, acquaintance = Guessing(), cp.Acquaintance(forgetting=0.1)
    planner = cp.Planner(game, sure_types(game), robust=True, seed=0, **FEW)
    usual = planner.belief.unknown_probability
    meet(planner, acquaintance, 0, 1)
    assert acquaintance.unknown_probability == 1
    meet(cp.Planner(game, sure_types(game), **FEW), acquaintance)  # One that is not robust has no say in it.
    meet(planner, acquaintance)
    assert planner.belief.unknown_probability == pytest.approx(0.9 * 0.99 + 0.1 * usual)


def test_it_is_carried_in_a_continuous_game_too():
    game, acquaintance = Cart(), cp.Acquaintance()
    planner = cp.Planner(game, cp.Population(game, PUSHERS), seed=0, **FEW)
    planner.reset(0.0, acquaintance=acquaintance)
    planner.set_belief(types={"left": 9, "steadying": 1})
    planner.reset(1.0, acquaintance=acquaintance)
    assert planner.belief.type_probabilities() == pytest.approx({"left": 0.9, "steadying": 0.1})


def test_a_saved_one_goes_on_in_a_population_that_has_grown_and_is_refused_by_another(tmp_path):
    game, acquaintance, path = Guessing(others=2), cp.Acquaintance(), tmp_path / "partner.json"
    population = cp.Population(game, sure_types(game).policies, {"zero": 1, ("zero", "one"): 1})
    planner = cp.Planner(game, population, **FEW)
    planner.reset("start", acquaintance=acquaintance)
    planner.update(0, (0, 1))
    acquaintance.save(path)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-16"))
    loaded = cp.Acquaintance.load(path)
    assert vars(loaded) == vars(acquaintance)

    population.add("new", Fixed(0.5, 0.5), weight=2)
    planner = cp.Planner(game, population, **FEW)
    planner.reset("start", acquaintance=loaded)
    assert planner.belief.type_probabilities() == pytest.approx({"zero": 0, ("zero", "one"): 0.5, "new": 0.5}, abs=1e-6)
    with pytest.raises(cp.InputError, match="has none of them"):
        cp.Planner(game, coins(game), **FEW).reset("start", acquaintance=loaded)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"version": 2}, "Upgrade"),
        ({"forgeting": 0}, "Did you mean 'forgetting'"),
        ({"types": [{"type": "a", "probability": -1}]}, "probability of 'a'"),
        ({"types": [{"type": 3, "probability": 1}]}, "a name or a list of names"),
        ({"types": [{"type": "a", "probability": 0}]}, "no type a probability"),
        ({"types": [{"type": "a"}]}, "lacks an entry"),
    ],
)
def test_a_damaged_file_is_explained(tmp_path, change, words):
    cp.Acquaintance().save(path := tmp_path / "partner.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(cp.FileError, match=words):
        cp.Acquaintance.load(path)


def test_a_series_keeps_its_partner_until_the_change_and_begins_with_the_plain_episode():
    def steps(**series):
        options = {"agent": 0, "others": None, "seed": 3, "workers": 1, "payoff_progress": None}
        referee = Referee(Guessing(max_steps=1), coins(Guessing()), settings=FEW | series, **options)
        return [[(step.true_type, step.actions) for step in referee.play(episode)] for episode in range(8)]

    for (plain,), series in zip(steps(), steps(meetings=5, partner_changes_after=2), strict=True):
        assert series[0] == plain and [key == plain[0] for key, _ in series] == [True, True, False, False, False]


def test_return_rises_with_one_partner_and_with_forgetting_recovers_from_a_change():
    game = Guessing(max_steps=1)  # So that it learns only from how each meeting ends.
    population = cp.Population(game, {"heads": Fixed(0.95, 0.05), "tails": Fixed(0.05, 0.95)})
    series = {"episodes": 40, "meetings": 12, "partner_changes_after": 8, **FEW}
    never, slowly = (np.array(cp.evaluate(game, population, forgetting=f, **series).meeting_returns) for f in (0, 0.1))
    # The exact means are about 0.5, 0.93 and 0.05, and each has a standard error of at most 0.08.
    assert slowly[0] < 0.7 and min(slowly[3:8].mean(), never[3:8].mean(), slowly[11]) > 0.75
    assert max(slowly[8], never[11]) < 0.3


@pytest.mark.slow
def test_a_study_stores_and_draws_each_meeting(tmp_path):
    study = {"game": cp.make("intercept", max_steps=3), "method": ["default", "meta-policy"], "simulations": 20}
    study |= {"particles": 200, "meetings": 3, "forgetting": [0, 1], "episodes": 2, "figures": ["meetings"]}
    assert cp.run_experiment(study, tmp_path, workers=1).conditions == 3
    frame = cp.load_results(tmp_path)
    assert frame["meeting_returns"].map(np.mean).tolist() == pytest.approx(frame["return"].tolist())
    cp.write_report(tmp_path)
    assert len((tmp_path / "figures/study-meetings.csv").read_text().splitlines()) == 1 + 3 * 3
