import io
import json
import re
import subprocess
import sys
from pathlib import Path

import paper
import pytest

from coplayer.cli.main import main

TESTS = Path(__file__).parents[1]
DOORWAY = TESTS.parent / "examples/doorway.py"
QUICK = ["--simulations", "30", "--payoff-episodes", "10"]
OWN_GAME = """
import coplayer as cp
from toys import Fixed, Guessing

class Chatty(Guessing):
    def initial(self, rng):
        print("a line of the user's own")
        return super().initial(rng)

def types(game):
    return cp.Population(game, {"[bold]zero": Fixed(1, 0), "one": Fixed(0, 1)})
"""


@pytest.fixture
def coplayer(monkeypatch, capsys):
    """Runs the command in this process, and returns its exit code, output and messages."""

    def run(*words):
        monkeypatch.setattr(sys, "argv", ["coplayer", *map(str, words)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capsys.readouterr()

    return run


def test_play_remembers_a_partner_and_meets_it_again_from_a_new_start(coplayer, tmp_path):
    words = ["play", "driving", "--max-steps", 12, "--robust", "--temperature", "auto", "--json", *QUICK]
    runs = [json.loads(coplayer(*words, "--remember", tmp_path / "them.json", "--forgetting", 0.1)[1]) for _ in "12"]
    saved = json.loads((tmp_path / "them.json").read_text())
    assert (saved["meetings"], saved["forgetting"], runs[0]["true_type"]) == (2, 0.1, runs[1]["true_type"])
    first, again = (run["steps"][0] for run in runs)
    assert first["state"] != again["state"] and first["unknown_probability"] != again["unknown_probability"]
    code, _, messages = coplayer(*words, "--forgetting", 0.1)
    assert code == 1 and "Add --remember" in messages


def test_a_person_plays_a_continuous_game_by_typing_numbers(coplayer, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO("left\n2 0\n0.5, -1\n"))
    code, output, messages = coplayer("play", "intercept", "--human", 1, "--max-steps", 1, *QUICK)
    assert code == 0 and messages.count("is not one of those") == 2 and "agent 1: (0.5, -1)" in messages
    assert "C" in output and "clockwise" in output


def test_evaluate_prints_one_json_object_and_its_progress_elsewhere(coplayer):
    code, output, messages = coplayer("evaluate", "driving", "--episodes", 3, "--max-steps", 5, "--json", *QUICK)
    result = json.loads(output)
    assert (code, result["episodes"], result["steps_per_episode"]) == (0, 3, 5)
    assert result["mean_return"] == pytest.approx(sum(result["returns"]) / 3)
    assert min(result[key] for key in ("simulations_per_second", "search_depth", "p99_seconds_per_step")) > 0
    assert {"ci95", "seconds_per_step", "surprises_per_step"} < set(result)
    assert "3/3" in messages


@pytest.mark.parametrize("name", paper.GAMES)
def test_play_draws_the_board_and_the_belief(coplayer, name):
    code, output, _ = coplayer("play", name, "--max-steps", 3, *QUICK)
    prior = " 20%" if name.startswith("predator") else " 25%"
    assert code == 0 and output.count("Who is it facing?") == 3 and prior in output and ". . ." in output
    record = json.loads(coplayer("play", name, "--max-steps", 3, "--json", *QUICK)[1])
    assert record["true_type"] in record["steps"][0]["type_probabilities"]
    assert f"Return {record['return']:.2f} after 3 steps" in output


def test_payoffs_shows_the_table_and_the_meta_policy(coplayer):
    words = "payoffs", "pursuit-evasion", "--agent", 1, "--episodes", 20, "--meta-policy", "greedy"
    table = json.loads(coplayer(*words, "--json")[1])
    assert table["policies"][0] == "level-0-agent-1" and table["types"][-1] == "level-3-agent-0"
    assert [row[-1] for row in table["meta_policy"]] == [0, 0, 0, 0, 1]
    assert f"{table['mean_returns'][0][-1]:.2f} ± {table['ci95'][0][-1]:.2f}" in coplayer(*words)[1]


def test_a_map_file_may_come_from_any_editor(coplayer, tmp_path):
    (tmp_path / "map.txt").write_text("+...-\r\n.###.\r\n-...+\r\n", "utf-16", newline="")
    assert ". ######." in coplayer("play", "driving", "--map", tmp_path / "map.txt", "--max-steps", 1, *QUICK)[1]


def test_import_paper_writes_populations_that_play_takes(coplayer, tmp_path):
    output = coplayer("import-paper", paper.path("networks", "predator_prey_2"), "--out", tmp_path, "--json")[1]
    (folder,) = json.loads(output)["populations"]
    assert "sp_seed3" in coplayer("play", "predator-prey-2", "--population", folder, "--max-steps", 2, *QUICK)[1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("play chess", "Unknown game 'chess'"),
        ("play driving --population pursuit-evasion", "made for pursuit-evasion, not for driving"),
        ("evaluate driving --others predator-prey-2", "made for predator-prey-2"),
        ("play driving --population nowhere", "no population at nowhere"),
        ("play driving --seconds 1 --simulations 1", "only one"),
        ("play driving --map nowhere.txt", "Cannot read nowhere.txt"),
        ("evaluate driving --episodes 0", "--episodes must be"),
        ("evaluate driving --workers 0", "--workers must be"),
        ("evaluate driving --method magic", "Unknown method"),
        ("payoffs driving --agent 7", "from 0 to 1"),
        ("payoffs driving --temperature -1", "temperature"),
        ("play nowhere.py:Game", "no file nowhere.py"),
        ("play .relative:Game", "Unknown game"),
        ("play driving --seconds 1e308", "seconds must be"),
        ("play driving --population mine.py", "like mine.py:types"),
        ("play driving --html /dev/null/replay.html", "Cannot write"),
        ("check driving --episodes 0", "--episodes must be"),
        ("evaluate driving --workers 100000", "from 1 to 1024"),
        ("play nowhere:Game", "Cannot import"),
        ("play toys:Nothing", "defines no 'Nothing'"),
        ("play toys:np", "Expected a game"),
        ("solve driving --horizon 2", "does not list its outcomes"),
        ("play nowhere.POMDP", "Cannot read nowhere.POMDP"),
        ("play posggym:Nothing-v0", "POSGGym cannot make"),
        ("import-paper nowhere --out never", "not a folder"),
    ],
)
def test_bad_input_gets_one_message_and_no_output(coplayer, words, message):
    code, output, messages = coplayer(*words.split(), "--json")
    assert (code, output) == (1, "") and message in messages and "Traceback" not in messages


@pytest.mark.slow
def test_a_game_in_a_file_runs_on_workers_and_its_names_stay_text(tmp_path):
    (tmp_path / "mine.py").write_text(OWN_GAME)
    source = [f"{tmp_path}/mine.py:Chatty", "--population", f"{tmp_path}/mine.py:types", "--preparation", "0", *QUICK]

    def run(*words):
        command = [sys.executable, "-m", "coplayer", *words, *source]
        return subprocess.run(command, cwd=TESTS, capture_output=True, text=True, check=True).stdout

    assert json.loads(run("evaluate", "--episodes", "4", "--workers", "2", "--json"))["mean_return"] >= 4
    assert "[bold]zero" in run("play")


def test_solve_prints_the_value_and_the_action(coplayer):
    words = "solve", paper.model("pomdp/tiger.95.pomdp"), "--horizon", 3, "--discount", 1
    solution = json.loads(coplayer(*words, "--json")[1])
    assert (solution["value"], solution["action"]) == (pytest.approx(2.72), 0)
    assert "listen" in coplayer(*words)[1]


def test_check_passes_a_good_game_and_names_the_fault_of_a_bad_one(coplayer):
    code, output, _ = coplayer("check", "toys:Guessing", "--population", "toys:coins", "--json")
    assert code == 0 and len(json.loads(output)["passed"]) == 4
    pace = json.loads(output)["pace"]
    assert pace["simulations"] >= 1 and 0 < pace["belief_share"] < 1 and 0 < pace["python_share"] < 1
    assert "simulations" not in coplayer("check", "toys:Guessing", "--no-pace")[1]
    code, output, messages = coplayer("check", "test_conformance:Mutating", "--json")
    assert code == 1 and not json.loads(output)["ok"] and "changes the state" in messages


def test_a_model_file_needs_no_population(coplayer):
    output = coplayer("play", paper.model("dpomdp/dectiger.dpomdp"), "--max-steps", 2, *QUICK)[1]
    assert all(word in output for word in ("random", "always-2", "open-left", "state: tiger-"))


def test_help_imports_neither_numba_nor_rich():
    code = "import sys; from coplayer.cli.main import app; app(['--help'], standalone_mode=False); "
    code += "sys.exit('numba' in sys.modules or 'rich' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


TINY = ["--batch-size", "200", "--lstm", "8", "--layers", "8,4", "--payoff-episodes", "10", "--max-steps", "6"]


def test_train_and_imitate_write_folders_that_play_takes(coplayer, tmp_path, monkeypatch):
    monkeypatch.setattr("coplayer.training.imitation._FITTING_ITERATIONS", 3)  # Other tests check the learning.
    words = "train", "driving", "--out", tmp_path / "trained", "--count", 2, "--steps", 400, "--no-greedy", *TINY
    code, output, messages = coplayer(*words)
    assert code == 0 and "Learning curve" in output and "Mean return of agent 0" in output and "2/2" in messages
    assert list(json.loads(coplayer(*words, "--json")[1])["policies"]) == ["level-0", "level-1"]
    (run,) = json.loads((tmp_path / "trained/training.json").read_text())["runs"]
    assert run["settings"]["layers"] == [8, 4] and not run["settings"]["greedy"] and "--steps 400" in run["command"]

    words = "imitate", "driving", "--out", tmp_path / "copies", "--population", tmp_path / "trained", "--episodes", 10
    assert "held-out agreement" in coplayer(*words, "--minibatch-size", 6, *TINY[2:])[1]
    for folder in ("trained", "copies"):
        code, output, messages = coplayer("play", "driving", "--population", tmp_path / folder, *TINY[-2:], *QUICK)
        assert code == 0 and "level-0" in output and "Payoffs" not in messages


@pytest.mark.slow
def test_a_killed_training_run_goes_on_to_the_same_weights(coplayer, tmp_path):
    words = ["train", "driving", "--count", "1", "--steps", "20000", *TINY, "--out"]
    often = "import coplayer.training.run as run; run._SECONDS_BETWEEN_CHECKPOINTS = 0\n"
    often += "from coplayer.cli.main import main; main()"
    with subprocess.Popen(
        [sys.executable, "-c", often, *words, tmp_path / "killed"], stderr=subprocess.PIPE
    ) as process:
        next(line for line in process.stderr if line.startswith(b"70/100"))
        process.kill()
    assert not (tmp_path / "killed/population.json").exists()
    assert coplayer(*words, tmp_path / "killed")[0] == coplayer(*words, tmp_path / "whole")[0] == 0
    assert json.loads((tmp_path / "killed/training.json").read_text())["runs"][1]["iteration"] > 0
    assert (tmp_path / "killed/population.json").read_text() == (tmp_path / "whole/population.json").read_text()


def test_a_person_takes_a_seat_and_sees_the_belief_change(coplayer, monkeypatch, tmp_path):
    words = "play", f"{DOORWAY}:Doorway", "--population", f"{DOORWAY}:types", "--max-steps", 2, "--simulations", 300
    monkeypatch.setattr(sys, "stdin", io.StringIO("dance\n0\n 0 \n"))
    code, output, messages = coplayer(*words, "--human", 1, "--json", "--html", tmp_path / "game.html")
    record = json.loads(output)
    assert code == 0 and [step["actions"][1] for step in record["steps"]] == [0, 0] and record["true_type"] is None
    first, second = (step["type_probabilities"]["polite"] for step in record["steps"])
    assert second > first and f"{first:.0%}" in messages and f"{second:.0%}" in messages
    assert "'dance' is not one of those" in messages and "coplayer-replay" in (tmp_path / "game.html").read_text()

    assert "The input ended" in coplayer(*words, "--human", 1)[2]
    monkeypatch.setattr(sys, "stdin", io.StringIO("0\nq\n"))
    assert (
        coplayer(*words, "--human", 1, "--html", tmp_path / "half.html")[0] == 0 and (tmp_path / "half.html").exists()
    )
    assert "The planner is agent 0" in coplayer(*words, "--human", 0)[2]


def test_a_person_plays_hanabi_in_words_and_never_sees_their_own_cards(coplayer, monkeypatch):
    words = "play", "hanabi", "--human", 0, "--agent", 1, "--method", "iggi", "--max-steps", 4, "--json"
    monkeypatch.setattr(sys, "stdin", io.StringIO("d 0\np 7\nh purple\nh 1 0\np 4\nplay0\n"))
    code, output, messages = coplayer(*words)
    steps = json.loads(output)["steps"]
    assert code == 0 and all(each in messages for each in ("cannot discard", "0 to 4", "no move here", "to itself"))
    assert re.search(r"You played \w\d from slot 4.*You played \w\d from slot 0", messages, re.DOTALL)
    hidden = re.search(r"Player 0  ((\w\d +){3})", steps[0]["state"])[1]
    shown = re.search(r"Player 1  ((\w\d +){3})", steps[0]["state"])[1]
    assert hidden not in messages and shown in messages and "You       #0    #1" in messages
