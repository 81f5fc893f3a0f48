import json

import numpy as np
import pytest
from toys import Fixed, Guessing, coins, network_population, random_network

import coplayer as cp


def test_payoffs_match_the_exact_means_and_intervals():
    game = Guessing()
    payoffs = coins(game).payoffs()
    match = np.array([[0.68, 0.38], [0.38, 0.58]])
    error = np.sqrt(5 * match * (1 - match) / 1000)
    assert (payoffs.policies, payoffs.types) == (("heads", "tails"), ("heads", "tails"))
    assert (abs(payoffs.mean_returns - 5 * match) < 3.5 * error).all()
    assert payoffs.ci95 == pytest.approx(1.96 * error, rel=0.08)  # A deviation from 1,000 samples errs by 2.2%.


@pytest.mark.parametrize(("symmetric", "expected"), [(True, [[10, 10], [11, 11]]), (False, [[0, 0], [1, 1]])])
def test_symmetric_games_are_averaged_over_seatings(symmetric, expected):
    class Seats(Guessing):
        def step(self, state, actions, rng):
            return 0, [0] * 3, [10 * seat + action for seat, action in enumerate(actions)], [True] * 3

    game = Seats(others=2)
    game.symmetric = symmetric
    population = cp.Population(game, {"zero": Fixed(1, 0), "one": Fixed(0, 1)})
    assert population.payoffs(episodes=12).mean_returns.tolist() == expected


def test_the_meta_policies_follow_their_formulas():
    payoffs = cp.Payoffs(0, ("a", "b", "c"), ("x", "y"), np.array([[1, 500], [0.75, 500], [0, -900]]), None, 0)
    weights = np.exp([4, 3, 0])
    assert payoffs.meta_policy().T == pytest.approx(np.array([weights / weights.sum(), [0.5, 0.5, 0]]))
    assert payoffs.meta_policy("greedy").T.tolist() == [[1, 0, 0], [0.5, 0.5, 0]]
    assert payoffs.meta_policy("softmax", 0).tolist() == payoffs.meta_policy("greedy").tolist()
    assert payoffs.meta_policy("uniform") == pytest.approx(np.full((3, 2), 1 / 3))


def test_only_new_pairings_are_played_and_order_does_not_matter():
    game = cp.make("driving", max_steps=8)
    population = network_population(game, 2)
    assert population.payoffs(episodes=20).played == 3
    assert population.payoffs(1, episodes=20).played == 0
    population.add("net-2", random_network(game, 2), weight=1)
    grown = population.payoffs(episodes=20)
    assert grown.played == 3
    assert grown.mean_returns.tolist() == network_population(game, 3).payoffs(episodes=20).mean_returns.tolist()
    population.remove("net-0")
    shrunk = population.payoffs(episodes=20)
    assert shrunk.played == 0 and shrunk.mean_returns.tolist() == grown.mean_returns[1:, 1:].tolist()
    population.remove("net-1")
    population.add("net-1", random_network(game, 99), weight=1)
    assert population.payoffs(episodes=20).played == 2
    assert population.payoffs(episodes=10).played == 0
    assert population.payoffs(episodes=30).played == population.payoffs(episodes=20, seed=1).played == 3


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"heads": -0.1, "tails": 1.1}, "cannot be negative"),
        ({"heads": float("nan")}, "finite"),
        ({"heads": "much"}, "finite number"),
        ({"head": 1}, "Did you mean 'heads'"),
        ({("heads", "tails"): 1}, "each of 1 other"),
        ({"heads": 0}, "no type any weight"),
        ({}, "no type any weight"),
        ([0.5, 0.5], "must map types"),
    ],
)
def test_a_wrong_prior_names_its_cause(prior, message):
    with pytest.raises(cp.InputError, match=message):
        cp.Population(Guessing(), {"heads": Fixed(1, 0), "tails": Fixed(0, 1)}, prior)


def test_one_population_serves_both_roles_of_an_asymmetric_game():
    game, population = cp.make("pursuit-evasion"), cp.load_population("pursuit-evasion-scripted")
    evader, pursuer = (population.payoffs(agent, episodes=50, seed=5) for agent in (0, 1))
    assert (evader.policies, evader.types) == (pursuer.types, pursuer.policies)
    assert pursuer.played == 0 and evader.mean_returns == pytest.approx(-pursuer.mean_returns.T)
    planner = cp.Planner(game, population, agent=1, payoff_episodes=50)
    assert planner.belief.type_probabilities() == dict.fromkeys(evader.policies, 0.25)


def test_an_agent_with_no_type_to_face_and_a_policy_with_no_seat_are_refused():
    game = Guessing()
    with pytest.raises(cp.InputError, match="no type for the others of agent 1.*limited to agents"):
        cp.Planner(game, cp.Population(game, {"second": Fixed(1, 0, agents=[1])}), agent=1)
    with pytest.raises(cp.InputError, match="3 probabilities for 2 actions"):
        cp.Population(game, {"wide": Fixed(1, 0, 0)})


@pytest.fixture
def folder(tmp_path):
    game = cp.make("driving", max_steps=8)
    policies = {"../né: <b>": random_network(game, 0, greedy=True, agents=[0, 1]), "b": random_network(game, 1)}
    policies["racer"] = cp.load_population("driving-scripted").policies["racer"]
    cp.Population(game, policies, {"../né: <b>": 0.7, ("racer",): 0.3}).save(tmp_path / "saved")
    return tmp_path / "saved"


def test_a_saved_population_comes_back_whole_with_its_payoffs(folder, tmp_path):
    first = cp.load_population(folder)
    payoffs = first.payoffs(episodes=20)
    first.save(tmp_path / "copy")
    for source in (folder, str(tmp_path / "copy"), folder / "population.json"):
        again = cp.load_population(source)
        assert dict(again.prior) == {"../né: <b>": 0.7, ("racer",): 0.3} and again.game.max_steps == 8
        assert [policy.greedy for policy in again.policies.values()] == [True, False, True]
        assert again.payoffs(episodes=20).played == 0
        assert again.payoffs(episodes=20).mean_returns.tolist() == payoffs.mean_returns.tolist()
    assert cp.load_population(folder, cp.make("driving", max_steps=9)).payoffs(episodes=20).played == 5
    assert sorted(path.name for path in tmp_path.iterdir()) == ["copy", "saved"]


@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_the_json_may_be_saved_by_any_editor(folder, encoding):
    path = folder / "population.json"
    text = json.dumps(json.loads(path.read_text()), ensure_ascii=False, indent="\t")
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert "../né: <b>" in cp.load_population(folder).policies


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m.update(version=2), "Upgrade coplayer"),
        (lambda m: m.pop("version"), "version"),
        (lambda m: m.pop("prior"), "lacks an entry"),
        (lambda m: m.update(policies=[]), "must be an object"),
        (lambda m: m["prior"][0].update(weight=-1), "cannot be negative"),
        (lambda m: m["prior"][0].update(type="ghost"), "Unknown policy"),
        (lambda m: m["game"].update(name="Chess"), "made for the game 'Chess'"),
        (lambda m: m["game"]["settings"].update(agent_count=10**9), "agent_count"),
        (lambda m: m["policies"]["b"].update(file="../outside"), "not in the population's folder"),
        (lambda m: m["policies"]["b"].update(file="absent"), "not in the population's folder"),
        (lambda m: m["policies"]["b"].update(observation_sizes=[96]), "reads observations of sizes"),
        (lambda m: m["policies"]["b"].update(greedy="no"), "true or false"),
        (lambda m: m["policies"]["b"].update(agent=[0]), "Did you mean 'agents'"),
    ],
)
def test_a_wrong_entry_names_the_file_and_the_cause(folder, edit, message):
    manifest = json.loads((folder / "population.json").read_text())
    edit(manifest)
    (folder / "population.json").write_text(json.dumps(manifest))
    with pytest.raises(cp.FileError, match=message) as caught:
        cp.load_population(folder)
    assert str(folder) in str(caught.value)


@pytest.mark.parametrize("pattern", ["population.json", "payoffs.json", "b-*.safetensors"])
def test_a_damaged_file_is_named(folder, pattern):
    cp.load_population(folder).payoffs(episodes=2)
    (path,) = folder.glob(pattern)
    data = path.read_bytes()
    for damaged in (b"", data[: len(data) // 2], data[:-9] + b"\x00" * 9, b"[" * 100_000, b"[]"):
        path.write_bytes(damaged)
        with pytest.raises(cp.FileError, match=path.name):
            cp.load_population(folder)


def test_a_failed_write_leaves_the_earlier_population_whole(folder, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    population = cp.load_population(folder)
    population.remove("b")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(cp.FileError, match="No space"):
        population.save(folder)
    with pytest.warns(UserWarning, match="payoffs are not saved"):
        assert population.payoffs(episodes=2).played == 3
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_python_policies_are_not_saved(tmp_path):
    with pytest.raises(cp.InputError, match="Python code"):
        coins(Guessing()).save(tmp_path / "never")
    assert not (tmp_path / "never").exists()


def test_a_limit_on_a_scripted_policy_outlasts_another_game_and_a_folder(tmp_path):
    scripted = cp.load_population("driving-scripted")
    first, second, *_ = scripted.policies
    cp.Population(scripted.game, scripted.policies, agents={first: [1]}).save(tmp_path)
    moved = cp.load_population(tmp_path, cp.make("driving", max_steps=9))
    assert (moved.policies[first].agents, moved.policies[second].agents) == ([1], None)


def test_a_refused_removal_changes_nothing():
    population, (scripted, *_) = cp.load_population("driving"), cp.load_population("driving-scripted").policies
    with pytest.raises(cp.InputError, match="Unknown policy"):
        population.remove("nobody")
    assert population.policies[scripted].style == scripted
