"""Each run is a new process, on a copy of the package with one small kernel added."""

import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import coplayer as cp

HELPER = "from coplayer.native.compiler import helper\n@helper\ndef number():\n    return {}\n"
KERNEL = """
from coplayer.native.compiler import kernel, shared_helper
from coplayer.toy_helper import number

@shared_helper
def second(array):
    return array[1]

@kernel
def answer(array):
    return number() + 0 * second(array)
"""
PROGRAM = """
import os
import numpy as np
from numba.core.compiler import CompileResult
if "RENAMED" in os.environ:
    delattr(CompileResult, os.environ["RENAMED"])
from coplayer.cli.terminal import compile_notice
from coplayer.toy import answer

with compile_notice():
    print(answer(np.zeros(2, int)[:1]))
"""


@pytest.fixture
def run(tmp_path):
    shutil.copytree(Path(cp.__file__).parent, tmp_path / "coplayer", ignore=shutil.ignore_patterns("shipped"))
    (tmp_path / "coplayer/toy.py").write_text(KERNEL)

    writing = threading.Lock()

    def run(number, **environment):
        """What it printed, and whether it said that it compiled."""
        with writing:
            helper, source = tmp_path / "coplayer/toy_helper.py", HELPER.format(number)
            if not (helper.exists() and helper.read_text() == source):
                helper.write_text(source)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "NUMBA_BOUNDSCHECK": "0"} | environment
        command = [sys.executable, "-B", "-c", PROGRAM]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False)
        return done.stdout.strip() or done.stderr.splitlines()[-1], "Compiling" in done.stderr

    return run


def test_code_is_reused_only_while_its_helpers_its_options_and_its_file_are_unchanged(run, tmp_path):
    assert [run(1), run(1), run(2)] == [("1", True), ("1", False), ("2", True)]
    assert run(2, NUMBA_BOUNDSCHECK="1") == ("IndexError: index is out of bounds", True)
    for path in tmp_path.glob("cache/*/*"):
        path.write_bytes(path.read_bytes()[:-100])
    assert [run(2), run(2)] == [("2", True), ("2", False)]


def test_a_kernel_is_reused_even_if_the_one_that_it_calls_is_compiled_again(run, tmp_path):
    assert run(1) == ("1", True)
    for path in tmp_path.glob("cache/*/*second*"):
        path.unlink()
    assert [run(1), run(1)] == [("1", True), ("1", False)]


def test_of_two_processes_that_need_one_kernel_one_waits_for_the_other(run):
    with ThreadPoolExecutor(2) as pool:
        assert sorted(pool.map(run, [1, 1])) == [("1", False), ("1", True)]


@pytest.mark.parametrize("member", ["_rebuild", "_reduce"])
def test_a_numba_that_has_renamed_what_the_cache_uses_only_compiles_again(run, member):
    assert [run(1, RENAMED=member), run(1, RENAMED=member)] == [("1", True)] * 2


def test_without_a_folder_to_write_in_it_compiles_and_writes_nowhere_else(run, tmp_path):
    (tmp_path / "cache").write_text("A file is in the way.")
    assert run(1) == ("1", True) and not list(tmp_path.rglob("*toy*answer*"))
