"""What this package assumes of Numba and of the generators' memory is checked, and a breach is refused by name."""

import ctypes
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core.compiler import Compiler
from packaging.requirements import Requirement

import coplayer as cp
from coplayer.native import requirements, self_test
from coplayer.native.fast_generator import FastGenerator
from coplayer.native.pipeline import KernelCompiler
from coplayer.objects import generator_memory

MEMBERS = [(module, member) for module, members in requirements._PRIVATE_MEMBERS.items() for member in members]
WITHOUT_JIT = {"env": os.environ | {"NUMBA_DISABLE_JIT": "1"}, "capture_output": True, "text": True}


def test_the_installed_numba_is_the_newest_minor_version_that_the_package_allows():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (allowed,) = (each.specifier for each in map(Requirement, project["dependencies"]) if each.name == "numba")
    major, minor, *_ = numba.version_info
    assert numba.__version__ in allowed and f"{major}.{minor + 1}" not in allowed


@pytest.mark.parametrize(("module", "member"), MEMBERS)
def test_a_numba_that_lacks_a_private_member_is_refused_by_its_name(module, member, monkeypatch):
    class_name, _, name = member.rpartition(".")
    for owner in getattr(sys.modules[module], class_name).__mro__ if class_name else [sys.modules[module]]:
        if name in vars(owner):
            monkeypatch.delattr(owner, name)
    with pytest.raises(cp.CoplayerError, match=f"cannot use Numba .* lacks {module}.{member}"):
        requirements.require_usable_numba()


def test_a_pipeline_whose_lowering_cannot_be_replaced_is_refused(monkeypatch):
    monkeypatch.setattr(Compiler, "define_pipelines", lambda _: [type("Pipeline", (), {"passes": []})])
    with pytest.raises(cp.CoplayerError, match="has no NativeLowering"):
        numba.njit(pipeline_class=KernelCompiler)(lambda: 0)()


def with_shifted_member(run, trial):
    run(trial._replace(number=int(trial.is_first)))


def with_shorter_constants(run, trial):
    trial.routines["size"] -= 1
    run(trial)


def with_another_callback(run, trial):
    callback = abs
    trial.routines["code"][1] = id(callback)
    run(trial)


def with_a_lost_exception(run, trial):
    with pytest.raises(self_test._Raised):
        run(trial)


def with_a_lost_symbol(run, trial):
    try:
        run(trial)
    finally:
        trial.results[self_test._SYMBOL] = 0


def with_a_failing_compiler(run, trial):
    raise AttributeError("call_conv")


@pytest.mark.parametrize(
    ("breakage", "words"),
    [
        (with_shifted_member, "a record by reference"),
        (with_shorter_constants, "a call by address"),
        (with_another_callback, "a call into Python"),
        (with_a_lost_exception, "an exception"),
        (with_a_lost_symbol, "a call by symbol"),
        (with_a_failing_compiler, "a small trial fails with AttributeError"),
    ],
)
def test_a_way_of_calling_that_fails_is_named_before_a_model_is_built(breakage, words, monkeypatch):
    run = self_test._run
    monkeypatch.setattr(self_test, "_run", lambda trial: breakage(run, trial))
    self_test.require_working_calls.cache_clear()
    with pytest.raises(cp.CoplayerError, match=f"cannot use Numba .*: {words}"):
        cp.Tracker(cp.make("rock-paper-scissors"))


@pytest.mark.parametrize(
    ("size", "words"), [(40, "NumPy .* its SFC64"), (4, "NumPy .* its MT19937"), (8, "Python .* random.Random")]
)
def test_a_generator_whose_state_lies_elsewhere_is_refused(size, words, monkeypatch):
    def moved(address, count, owner):
        return usual(address - 4 * (count == size), count, owner)

    usual = generator_memory._bytes_at
    monkeypatch.setattr(generator_memory, "_bytes_at", moved)
    assert_generators_are_refused(words)


def test_a_numba_whose_generator_begins_with_its_key_is_refused(monkeypatch):
    monkeypatch.setattr(generator_memory, "numba_twister_head", lambda address: ctypes.string_at(address + 4, 8))
    assert_generators_are_refused("Numba .* its generators")


def test_a_numpy_whose_bit_generator_lists_its_functions_in_another_order_is_refused(monkeypatch):
    class Reordered(np.random.SFC64):
        @property
        def ctypes(self):
            usual = super().ctypes
            return usual._replace(next_uint32=usual.next_double, next_double=usual.next_uint32)

    monkeypatch.setattr(np.random, "SFC64", Reordered)
    assert_generators_are_refused("NumPy .* its bitgen_t")


def assert_generators_are_refused(words):
    generator_memory.require_known_layouts.cache_clear()
    with pytest.raises(cp.CoplayerError, match=words):
        FastGenerator(np.zeros(1, np.uint64))


def test_without_compilation_every_public_name_works_or_names_the_setting():
    program = """if True:
        import importlib, sys
        for name in [*importlib.import_module("coplayer").__all__, "compiled"]:
            for module in [each for each in sys.modules if each.startswith("coplayer")]:
                del sys.modules[module]
            try:
                exec(f"from coplayer import {name}")
            except Exception as error:
                print(name, type(error).__name__, error)
    """
    refused = subprocess.run([sys.executable, "-c", program], check=True, **WITHOUT_JIT).stdout.splitlines()
    assert all("CoplayerError NUMBA_DISABLE_JIT is set" in line for line in refused), refused
    assert {"Planner", "Tracker", "evaluate", "compiled"} <= {line.split()[0] for line in refused}


def test_without_compilation_the_command_gives_one_message():
    done = subprocess.run([sys.executable, "-m", "coplayer", "check", "driving"], **WITHOUT_JIT)
    assert done.returncode == 1 and done.stderr.startswith("Error: NUMBA_DISABLE_JIT is set")
