"""`make bench` keeps what it has measured, and writes the manual only from a whole run."""

import re
from pathlib import Path

import pytest

from benchmarks.harness.printing import difference
from benchmarks.returns import survey
from benchmarks.tables import bench, manual, reproduction, summaries
from benchmarks.tables.headlines import HEADLINES
from benchmarks.tables.programme import JOBS, Job

ROOT = Path(__file__).parents[1]
SCRIPT = """
import sys
open(sys.argv[1] + "/runs", "a").write(sys.argv[2])
print("A library says hello.\\n\\n## Returns\\n\\n| Task | Return |\\n|---|---|\\nAnd again.\\n| one | 1.0 ± 0.1 |")
assert sys.argv[2] == "a" or open(sys.argv[1] + "/runs").read().count("b") > 1
sys.exit("A target is missed." if sys.argv[2] == "a" else 0)
"""
PAGE = "Before.\n\n<!-- bench: a -->\nOld.\n<!-- end -->\n\nAfter.\n"


def test_each_table_has_one_place_in_the_manual():
    assert sorted(manual.places(ROOT)) == sorted([*JOBS, *HEADLINES, "machine", reproduction.PLACE])


@pytest.mark.parametrize("name", JOBS)
def test_a_table_of_the_manual_is_that_of_its_jobs_command(name):
    text = "".join(page.read_text("utf-8") for page in manual.pages(ROOT))
    assert f"<!-- bench: {name} -->\n\n    python -m benchmarks.{JOBS[name].command}\n" in text


def test_no_page_has_an_interval_that_was_typed():
    for page in manual.pages(ROOT):
        typed = re.sub(r"<!-- bench: .*?<!-- end -->", "", page.read_text("utf-8"), flags=re.DOTALL)
        assert not re.search(r"\d ± \d", typed), page


def test_a_crash_leaves_the_manual_alone_and_runs_again_but_a_missed_target_is_a_result(tmp_path, monkeypatch):
    (tmp_path / "benchmarks").mkdir()
    (tmp_path / "benchmarks/__init__.py").touch()
    (tmp_path / "benchmarks/table.py").write_text(SCRIPT, "utf-8")
    (tmp_path / "README.md").write_text(PAGE)
    jobs = {name: Job(f"table PEOPLE {name}") for name in "ab"}
    changes = {"ROOT": tmp_path, "FOLDER": tmp_path / "out", "JOBS": jobs, "ALONE": jobs, "HEADLINES": {}}
    for name, value in changes.items():
        monkeypatch.setattr(bench, name, value)
    monkeypatch.setattr(bench.Bench, "compile", lambda self: None)
    monkeypatch.setattr(bench, "machine", lambda results: "")  # It names libraries that only the benchmarks need.
    monkeypatch.setattr("sys.argv", ["bench.py", "--people", str(tmp_path)])

    with pytest.raises(SystemExit, match="True"):
        bench.main()
    assert (tmp_path / "README.md").read_text() == PAGE
    with pytest.raises(SystemExit, match="False"):
        bench.main()
    assert (tmp_path / "runs").read_text() == "abb"
    table = "Returns:\n\n| Task | Return |\n|---|---|\n| one | 1.0 ± 0.1 |\n"
    written = PAGE.replace("Old.\n", f"\n    python -m benchmarks.table PEOPLE a\n\n{table}\n")
    assert (tmp_path / "README.md").read_text("utf-8") == written


def test_a_paired_difference_is_a_tie_while_its_interval_has_zero_in_it():
    assert difference([1, 2, 3], 1) == "2.0 ± 2.5, tie"  # Student's 4.303 over the root of 3.
    assert difference([-4, -5, -6], 1) == "-5.0 ± 2.5, worse"
    assert difference([0.01] * 30, jump=2).endswith("tie")


def test_every_benchmark_is_run_by_make_or_named_in_the_manual():
    users = [ROOT / "Makefile", ROOT / "benchmarks/tables/programme.py", *manual.pages(ROOT)]
    text = "".join(path.read_text("utf-8") for path in users)
    scripts = [path for path in ROOT.glob("benchmarks/*/*.py") if '"__main__":' in path.read_text("utf-8")]
    assert [path.name for path in scripts if not re.search(rf"{path.parent.name}[./]{path.stem}\b", text)] == []


def test_the_summary_of_the_posteriors_names_each_miss():
    whole = manual.markdown(
        ("Case", "coplayer", "Bootstrap", "Start, s", "Target"),
        ("one", "0.020 ± 0.001", "0.500 ± 0.100", "0.1", "met"),
        ("two", "0.300 ± 0.100", "0.400 ± 0.100", "0.1", "above 0.05"),
        ("three", "0.001 ± 0.001", "0.600 ± 0.100", "0.1", "met"),
    )
    (summary,) = summaries.misses([manual.Table("Errors", whole)])
    assert [list(row.values()) for row in summary.rows()] == [
        ["2 of the 3 cases", "0.001 to 0.020", "0.500 to 0.600", "met"],
        ["two", "0.300 ± 0.100", "0.400 ± 0.100", "above 0.05"],
    ]


def test_the_readme_counts_the_surveys_outcomes(capsys):
    def result(ours, fixed, surprises=(0, 0), is_cut=False):
        return survey.Result(ours, fixed, "random", list(surprises), is_cut, 10)

    results = {
        "openspiel:wins": result([1] * 20, [0] * 20),
        "openspiel:wins_though_lost": result([1] * 20, [0] * 20, surprises=(0, 0, 0, 1)),
        "openspiel:loses": result([0] * 20, [1] * 20),
        "gymnasium:Even-v0": result([0, 1] * 10, [1, 0] * 10),
        "gymnasium:Long-v0": result([1] * 4, [0] * 4, is_cut=True),
        "gymnasium:Uncopyable-v0": "It cannot be copied",
    }
    survey.print_summary(results, "The survey")
    tables = manual.tables_in(capsys.readouterr().out)
    assert tables[0].row("Lost")["OpenSpiel"] == "wins_though_lost (25%)"
    assert tables[0].row("Held", "too few")["Gymnasium"] == "Long-v0†"
    # All, held, lost and refused; and better, tie, worse and too few.
    assert re.findall(r"\d+", HEADLINES["headline-survey"]({"survey": tables})) == list("64112111")
