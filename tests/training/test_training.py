import csv
import itertools
import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from toys import Fixed, Guessing, Listed, coins

import coplayer as cp
from benchmarks.problems.gauntlet_games import lock
from coplayer.contracts.inspection.fingerprint import fingerprint
from coplayer.model.networks.vocabulary import Vocabulary
from coplayer.training import schemes
from coplayer.training.checkpoint import read_checkpoint
from coplayer.training.convergence import has_levelled_off
from coplayer.training.learner import Learner

TINY = {"steps": 600, "batch_size": 200, "lstm": 8, "layers": (8,), "payoff_episodes": 5}
SMALL = {"batch_size": 500, "minibatch_size": 250, "lstm": 16, "layers": (16,), "payoff_episodes": 20}


class Corridor(Listed):
    """A sign at the start names the rewarding door, rightly 9 times in 10. Then nothing shows it for three steps."""

    action_counts, max_steps, discount = (2,), 4, 0.9

    def __init__(self, prize=1.0):
        self.prize = prize

    def initial_outcomes(self):
        signs = itertools.product(range(2), enumerate(["left", "right"]))
        return [(0.45 if door == side else 0.05, ((0, door), [sign])) for door, (side, sign) in signs]

    def outcomes(self, state, actions):
        place, door = state
        reward = self.prize * (actions[0] == door) if place == 3 else 0.0
        return [(1.0, ((place + 1, door), [{"wall": place == 2}], [reward], [place == 3]))]


def exact_value(game, policy):
    total = 0.0
    for chance, (state, (seen,)) in game.initial_outcomes():
        memory = policy.start(seen)
        for step in range(game.max_steps):
            action = int(np.argmax(policy.probabilities(memory)))
            ((_, (state, (seen,), (reward,), _)),) = game.outcomes(state, [action])
            total, memory = total + chance * game.discount**step * reward, policy.advance(memory, action, seen)
    return total


@pytest.mark.parametrize("prize", [1.0, 1000.0, 0.001])
def test_training_reaches_the_exact_optimum_of_a_game_that_needs_memory(tmp_path, prize):
    game = Corridor(prize)
    cp.train(game, tmp_path, count=1, steps=40_000, **SMALL)
    policy, best = cp.load_population(tmp_path, game).policies["team-0"], cp.solve(game, horizon=4).value
    assert best == pytest.approx(0.9**4 * prize)  # Without memory, 0.5 would stand for the first 0.9.
    assert exact_value(game, policy) == pytest.approx(best)
    # The head is fitted to 7,500 episodes a sign, so its standard error is 0.4%. Half sample, and lose a little.
    assert policy.value(policy.start("left")) == pytest.approx(best, rel=0.03)


def test_a_time_limit_ends_the_run_and_paces_its_annealing(tmp_path, monkeypatch):
    now = [0.0]
    for module in "job", "run":
        monkeypatch.setattr(f"coplayer.training.{module}.time", SimpleNamespace(monotonic=lambda: now[0]))
    rates, descend = [], Learner._descend

    def slowly(self, loss, share_of_rate):
        now[0] += 1
        rates.append(share_of_rate)
        descend(self, loss, share_of_rate)

    monkeypatch.setattr(Learner, "_descend", slowly)
    settings = {"batch_size": 40, "epochs": 1, "lstm": 8, "layers": (8,)}
    training = cp.train(Corridor(), tmp_path, seconds=10.5, **settings)
    assert list(training.results) == ["team-0"]
    assert rates == pytest.approx(np.arange(9, 0, -1) / 9)
    assert len(cp.train(Corridor(), tmp_path, seconds=10.5, **settings).curves) == 9
    assert len(cp.train(Corridor(), tmp_path, seconds=14, **settings).curves) == 12


@pytest.mark.parametrize("scheme", ["expert-iteration", "best-response"])
def test_a_time_limit_is_refused_where_it_could_not_be_kept(tmp_path, scheme):
    types = cp.Population(Guessing(), {"heads": lambda seen: 0})
    with pytest.raises(cp.InputError, match="seconds cannot limit"):
        cp.train(Guessing(), tmp_path, population=types, scheme=scheme, seconds=5)


def test_the_value_head_predicts_the_true_reward_whatever_training_used(tmp_path):
    class Shaped(Corridor):
        def shaping_potentials(self, state):
            return [state[0]]

    game, options = Shaped(), SMALL | {"count": 1, "steps": 40_000, "discount": 0.99}
    training = cp.train(game, tmp_path / "shaped", **options)
    policy = training.population.policies["team-0"]
    assert policy.value(policy.start("right")) == pytest.approx(0.9**4, rel=0.03)
    assert max(row["mean_return"] for row in training.curves) <= 1


def test_shaping_leads_to_a_reward_that_chance_would_not_find(tmp_path):
    class Ladder(cp.Game):
        action_counts, max_steps, observation_sizes = (4,), 12, (1,)

        def initial(self, rng):
            return 0, [0]

        def step(self, rung, actions, rng):
            rung += actions[0] == 2
            return rung, [0], [float(rung == 12)], [False]

        def shaping_potentials(self, rung):
            return [0.1 * rung]

    runs = [cp.train(Ladder(), tmp_path / str(n), count=1, steps=6000, shaping=n, **SMALL) for n in (0, 1)]
    assert [run.results["team-0"]["mean_return"] for run in runs] == [0, 1]


def test_a_best_response_to_python_types_is_bayes_optimal_and_its_folder_can_be_played(tmp_path):
    class Exact(Listed):
        action_counts, max_steps, discount = (2, 2), 3, 0.9

        def initial_outcomes(self):
            return [(1.0, (0, ["start", "start"]))]

        def outcomes(self, state, actions):
            return [(1.0, (state + 1, actions[::-1], [float(actions[0] == actions[1]), 0.0], [False, False]))]

    game = Exact()
    types = cp.Population(game, {"heads": Fixed(1, 0), "tails": Fixed(0, 1)}, {"heads": 1, "tails": 3})
    training = cp.train(game, tmp_path, population=types, steps=8000, **SMALL)
    population = cp.load_population(tmp_path, game)
    assert dict(population.prior) == {"heads": 1, "tails": 3} and training.results["heads"]["agreement"] == 1
    payoffs = population.payoffs(episodes=20)
    assert payoffs.played == 0 and payoffs.mean_returns[payoffs.policies.index("best-response")].tolist() == [2, 3]
    assert cp.solve(game, types, horizon=3, discount=1).value == pytest.approx(0.25 * 2 + 0.75 * 3)
    assert cp.evaluate(game, population, others=types, episodes=8, simulations=50, payoff_episodes=20).mean_return >= 2


def test_only_legal_actions_are_played(tmp_path):
    class Strict(Guessing):
        def legal_actions(self, state, agent):
            return [state % 2] if agent == 0 else [0, 1]

        def step(self, state, actions, rng):
            assert actions[0] == state % 2
            return super().step(state, actions, rng)

    curves = cp.train(Strict(), tmp_path, count=1, **TINY).curves
    entropies = {row["policy"]: row["entropy"] for row in curves}
    assert entropies["level-0-agent-0"] == 0 and entropies["level-0-agent-1"] > 0.5


def partners(scheme):
    return {pupil.name: [lineup for _, lineup in pupil.lineups] for pupil in scheme.pupils}


def test_each_level_meets_the_one_below_and_the_top_level_is_no_type():
    scheme = schemes.k_level(cp.make("driving"), 2)
    assert partners(scheme)["level-0"] == [("level-0", None), (None, "level-0")]
    assert partners(scheme)["level-1"] == [("level-1", "level-0"), ("level-0", "level-1")]
    assert scheme.prior == {"level-0": 1}
    scheme = schemes.k_level(cp.make("pursuit-evasion"), 3)
    assert partners(scheme)["level-2-agent-1"] == [("level-1-agent-0", "level-2-agent-1")]
    assert sorted(scheme.prior) == [f"level-{level}-agent-{agent}" for level in range(2) for agent in range(2)]


def test_the_usual_scheme_is_self_play_only_where_rewards_are_shared():
    names = ["driving", "pursuit-evasion", "predator-prey-4"]
    assert [schemes.usual_scheme(cp.make(name)) for name in names] == ["k-level", "k-level", "self-play"]


@pytest.mark.parametrize("scheme", ["k-level", "self-play"])
def test_three_unlike_agents_each_get_policies_and_types(tmp_path, scheme):
    game = Guessing(others=2)
    game.action_counts = (2, 3, 2)
    cp.train(game, tmp_path, scheme=scheme, count=2, **TINY)
    for agent in range(3):
        payoffs = cp.load_population(tmp_path, game).payoffs(agent, episodes=5)
        assert payoffs.played == 0 and payoffs.mean_returns.shape == (2, 1 + (scheme == "self-play"))


def test_the_saved_payoffs_of_an_own_game_do_not_serve_a_changed_one(tmp_path):
    cp.train(Guessing(), tmp_path, count=2, **TINY)
    assert cp.load_population(tmp_path, Guessing()).payoffs(episodes=5).played == 0
    assert cp.load_population(tmp_path, Guessing(scale=2.0)).payoffs(episodes=5).played == 2


def test_a_game_that_counts_its_steps_is_still_known_by_its_fingerprint():
    games = [Guessing(), Guessing()]
    for calls, game in enumerate(games):
        game.calls, game.parts = calls, (game, print)
        game.step = lambda *given, game=game: setattr(game, "calls", game.calls + 1) or Guessing.step(game, *given)
    assert fingerprint(games[0]) == fingerprint(games[1]) != fingerprint(Guessing(accuracy=0.999999))


def test_values_of_a_game_with_no_end_keep_to_its_discount(tmp_path):
    class Salary(cp.Game):
        action_counts, discount, observation_sizes = (2,), 0.8, (1,)

        def initial(self, rng):
            return 0, [0]

        def step(self, state, actions, rng):
            return 0, [0], [1.0], [False]

    policy = cp.train(Salary(), tmp_path, count=1, steps=5000, discount=0.99, **SMALL).population.policies["team-0"]
    memories = itertools.accumulate(range(20), lambda memory, _: policy.advance(memory, 0, 0), initial=policy.start(0))
    assert list(map(policy.value, memories)) == pytest.approx([1 / (1 - 0.8)] * 21, rel=0.03)


def test_more_steps_extend_a_finished_run_and_keep_its_edited_population(tmp_path):
    game, options = cp.make("driving", max_steps=5), TINY | {"count": 1}
    cp.train(game, tmp_path, **options)
    cp.train(game, tmp_path, **options)
    assert not list(tmp_path.glob("earlier-*"))
    edited = (tmp_path / "population.json").read_text().replace('"weight": 1.0', '"weight": 7')
    (tmp_path / "population.json").write_text(edited)
    assert len(cp.train(game, tmp_path, **options | {"steps": 1000}).curves) == 5
    assert [path.read_text() for path in tmp_path.glob("earlier-*")] == [edited] and len(weights_of(tmp_path)) == 2


def weights_of(folder):
    return {path.name for path in folder.glob("level-*.safetensors")}  # The names hold a hash of the content.


def stop_at(iteration):
    def progress(done, total, latest):
        if done == iteration:
            raise KeyboardInterrupt

    return progress


def test_a_seed_fixes_the_result_whatever_the_workers_and_wherever_the_run_was_stopped(tmp_path):
    game, options = cp.make("driving", max_steps=10), TINY | {"count": 2, "steps": 1200}
    torch.manual_seed(0)
    users_state = torch.get_rng_state(), torch.get_num_threads()
    whole = cp.train(game, tmp_path / "whole", workers=1, **options)
    assert torch.get_rng_state().equal(users_state[0]) and torch.get_num_threads() == users_state[1]
    with pytest.raises(KeyboardInterrupt):
        cp.train(game, tmp_path / "parts", workers=2, progress=stop_at(3), **options)
    assert read_checkpoint(tmp_path / "parts").curves == whole.curves[:6]
    parts = cp.train(game, tmp_path / "parts", workers=2, **options)
    cp.train(game, tmp_path / "other", seed=1, **options)
    assert weights_of(tmp_path / "parts") == weights_of(tmp_path / "whole") and parts.curves == whole.curves
    assert len(weights_of(tmp_path / "whole") - weights_of(tmp_path / "other")) == 2
    with (tmp_path / "parts/curves.csv").open() as file:
        assert [row["iteration"] for row in csv.DictReader(file)] == [str(n // 2) for n in range(2, 14)]
    assert [run["iteration"] for run in json.loads((tmp_path / "parts/training.json").read_text())["runs"]] == [0, 3]


def test_divergence_stops_the_run_and_keeps_the_last_good_checkpoint(tmp_path):
    game, options = cp.make("driving", max_steps=10), TINY | {"count": 1}
    with pytest.raises(KeyboardInterrupt):
        cp.train(game, tmp_path, progress=stop_at(1), **options)
    good = read_checkpoint(tmp_path).states[0]
    for rate in (30, 1e9):
        with pytest.raises(cp.TrainingError, match="diverged in iteration 2.*lower learning rate"):
            cp.train(game, tmp_path, learning_rate=rate, **options)
        assert all(np.array_equal(array, good[name]) for name, array in read_checkpoint(tmp_path).states[0].items())
    assert len(cp.train(game, tmp_path, **options).curves) == 3


def test_a_folder_with_other_work_in_it_is_left_alone(tmp_path):
    game, options = cp.make("driving", max_steps=5), TINY | {"count": 1}
    cp.train(game, tmp_path, **options)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for change, cause in [
        ({"seed": 1}, "seed"),
        ({"lstm": 9}, "lstm"),
        ({"count": 2}, "count"),
        ({"steps": 1}, "longer"),
    ]:
        with pytest.raises(cp.FileError, match=f"{cause}.*another folder"):
            cp.train(game, tmp_path, **options | change)
    with pytest.raises(cp.FileError, match="different game"):
        cp.train(cp.make("driving"), tmp_path, **options)
    assert before == {path: path.read_bytes() for path in tmp_path.iterdir()}

    checkpoint = tmp_path / "checkpoint.safetensors"
    checkpoint.write_bytes(before[checkpoint][:-100])
    with pytest.raises(cp.FileError, match="damaged"):
        cp.train(game, tmp_path, **options)
    checkpoint.unlink()
    with pytest.raises(cp.FileError, match="already holds a population"):
        cp.train(game, tmp_path, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stpes": 5}, "Did you mean 'steps'"),
        ({"learning_rate": 0}, "learning_rate must be"),
        ({"layers": 64}, "list of counts"),
        ({"scheme": "klevel"}, "Did you mean 'k-level'"),
        ({"preset": "papers"}, "Did you mean 'paper'"),
        ({"device": "abacus"}, "cannot use the device"),
        ({"scheme": "self-play", "population": coins(Guessing())}, "Only a best response"),
        ({"count": 2, "population": coins(Guessing())}, "one policy"),
    ],
)
def test_bad_arguments_are_refused_before_anything_is_written(tmp_path, options, message):
    with pytest.raises(cp.InputError, match=message):
        cp.train(Guessing(), tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_a_vocabulary_tells_known_observations_apart_and_places_new_ones():
    seen = [
        "start",
        (0, "a"),
        {"heard": 1},
        {"saw": 1},
        ([3], []),
        ([], [3]),
        np.array([2.0]),
        (None, 0.25),
        (None, 0.7),
    ]
    vocabulary = Vocabulary.of(seen)
    assert len({tuple(vocabulary.encode(observation)) for observation in seen}) == len(seen)
    assert vocabulary.encode([None, 0.3]) == vocabulary.encode((None, 0.25)) != vocabulary.encode((None, 0.6))
    assert vocabulary.encode((99, "new", "extra")) == vocabulary.encode([2])
    again = Vocabulary(json.loads(json.dumps(vocabulary.fields)))
    assert list(map(again.encode, seen)) == list(map(vocabulary.encode, seen))
    assert Vocabulary.of(np.random.default_rng(0).normal(size=(5000, 2))).sizes == (65, 65)


def test_a_curve_has_levelled_off_only_once_it_is_flat_and_long_enough():
    noise = np.random.default_rng(0).normal(0, 0.02, 60)
    flat, rising = 1 - 0.5 ** np.arange(60) + noise, np.linspace(0, 1, 60) + noise
    assert has_levelled_off(flat, 10) and not has_levelled_off(rising, 10)
    assert not has_levelled_off(flat[:8], 10) and not has_levelled_off(flat, 1000)


def test_by_default_training_stops_at_the_optimum_and_a_second_run_finds_it_finished(tmp_path):
    game, options = Corridor(), {"count": 1, "payoff_episodes": 5}
    training = cp.train(game, tmp_path, **options)
    assert exact_value(game, training.population.policies["team-0"]) == pytest.approx(cp.solve(game, horizon=4).value)
    assert training.curves[-1]["steps"] < 100_000 and cp.train(game, tmp_path, **options).curves == training.curves


def test_expert_iteration_finds_a_reward_that_ppo_gives_up_on_and_goes_on_after_a_stop(tmp_path):
    def stop(done, total, latest):
        if done == 65:
            raise KeyboardInterrupt

    game = lock((2, 0, 1, 1, 2, 0, 2, 1), 9).game  # Leaving at once earns 0.1.
    options = SMALL | {"steps": 600, "simulations": 10}
    with pytest.raises(KeyboardInterrupt):
        cp.train(game, tmp_path / "search", scheme="expert-iteration", progress=stop, **options)
    training = cp.train(game, tmp_path / "search", scheme="expert-iteration", **options)
    assert training.results["guide"]["mean_return"] == 1
    guide = cp.load_population(tmp_path / "search", game).policies["guide"]
    assert guide.value(guide.start(-1)) == pytest.approx(0.95**7, abs=0.05)
    assert cp.train(game, tmp_path / "ppo", count=1, **options | {"steps": 5000}).results["team-0"]["mean_return"] < 0.2
