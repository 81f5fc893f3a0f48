"""The game, its habits, and playing it in the terminal."""

import itertools
import re
import subprocess
import sys

import numpy as np
import pyspiel
import pytest

import coplayer as cp


def test_the_rewards_are_openspiels_and_the_game_and_its_types_keep_their_contracts():
    game, rng = cp.make("rock-paper-scissors"), np.random.default_rng(0)
    for throws in itertools.product(range(3), repeat=2):
        state = pyspiel.load_game("matrix_rps").new_initial_state()
        state.apply_actions(list(throws))
        _, seen, rewards, _ = game.step((3, 3), throws, rng)
        assert list(rewards) == state.returns() and seen == (throws, throws[::-1])
    cp.check_game(game, episodes=2)
    for policy in cp.load_population("rock-paper-scissors").policies.values():
        cp.check_policy(game, policy, episodes=1)


def test_each_habit_answers_paper_against_rock_as_its_name_says_also_after_saving(tmp_path):
    cp.load_population("rock-paper-scissors").save(tmp_path)
    policies = cp.load_population(tmp_path).policies
    favourites = {name: np.argmax(policy.probabilities(policy.start((1, 0)))) for name, policy in policies.items()}
    expected = {"likes-rock": 0, "repeats": 1, "cycles": 2, "cycles-back": 0, "win-stay": 1, "copies": 0}
    assert favourites == expected | {"random": 0, "beats-the-last": 1}


@pytest.mark.slow
def test_a_person_who_goes_round_in_order_is_found_out():
    command = [sys.executable, "-m", "coplayer", "duel", "--throws", "15"]
    done = subprocess.run(command, input="r\npaper\n2\n" * 5, capture_output=True, text=True, check=True)
    assert float(done.stdout.split("Return ")[1].split()[0]) >= 7
    assert "learned type" in done.stderr and re.search(r"likes-rock +·{12} +0%", done.stdout)
