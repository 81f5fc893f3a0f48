"""On a machine that has no machine code yet, a second process compiles the search and the moves of the belief.

This one compiles the rest meanwhile.
"""

import atexit
import contextlib
import functools
import os
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from coplayer.belief.filter import ParticleFilter
from coplayer.belief.rejuvenation.local_search import prepare_local_search
from coplayer.belief.rejuvenation.moves import prepare_moves
from coplayer.belief.rejuvenation.replayer import prepare_replay
from coplayer.belief.type_forms import SampledTypes
from coplayer.contracts.game import Game
from coplayer.contracts.settings import Settings, Sizes
from coplayer.contracts.strategy import Strategy
from coplayer.model.interface import play, serve
from coplayer.model.simulator import Options, Simulator
from coplayer.native.compiler import awaits_compiling, prepare
from coplayer.objects.parallel import core_count
from coplayer.search.fallback import prepare_fallback
from coplayer.search.leaf_values.deriving import Derived
from coplayer.search.leaf_values.evaluator import LeafEvaluator, tables_of
from coplayer.search.leaf_values.given import TypeNames
from coplayer.search.loop import run_lanes
from coplayer.search.rules import rules_of
from coplayer.search.runner import Runner
from coplayer.support.forking import end_with


@functools.cache
def compile_search_aside() -> None:
    """Start the second process. The two meet only in the compile cache, so if it fails, only its help is lost."""
    is_python = Path(sys.executable or "").name.lower().startswith("python") and not hasattr(sys, "frozen")
    if not (is_python and core_count() > 1 and awaits_compiling(run_lanes)):
        return
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, sys.path)])
    }
    quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with contextlib.suppress(OSError):
        process = subprocess.Popen([sys.executable, "-P", "-m", __name__, str(os.getpid())], env=environment, **quiet)
        atexit.register(_end, process, os.getpid())
        prepare(serve, _any_runner().simulator.model)


def _end(process: subprocess.Popen[bytes], parent: int) -> None:
    if os.getpid() == parent:  # A forked child runs this too.
        process.kill()
        process.wait()


class _AnyGame(Game):
    """A stand-in, since the search's machine code is the same for every game that matches observations."""

    action_counts = (1,)

    def initial(self, rng: np.random.Generator) -> Any:
        return 0, [0]

    def step(self, state: Any, actions: Sequence[int], rng: np.random.Generator) -> Any:
        return 0, [0], [0.0], [True]


def _any_runner() -> Runner:
    game, derived = _AnyGame(), Derived()
    simulator = Simulator(game, [], Options(agent=0))
    strategy = Strategy(horizon=1)
    evaluator = LeafEvaluator(simulator, strategy, TypeNames([None]), 1, derived, tables_of(derived))
    return Runner(simulator, evaluator, strategy, rules_of(strategy, game, ()), Settings(), Sizes(1, 1, 0, 1e6))


if __name__ == "__main__":
    end_with(int(sys.argv[1]))
    runner = _any_runner()
    # Both processes need `play` and `serve`. Each begins with one, so that neither waits for the other later.
    prepare(play, runner.simulator.model, 0, True)
    runner.prepare_loop()
    # These need nothing of the filter, which the first process may not have finished.
    runner.prepare_upkeep()
    prepare_fallback(runner.simulator)
    prepare_moves()
    types = SampledTypes(np.zeros((1, 1), np.int32))
    particle_filter = ParticleFilter(runner.simulator, types, time.perf_counter, is_slow=False, lists_much=False)
    # In the reverse of the first process's order, so that the two meet in the middle.
    prepare_local_search(particle_filter)
    prepare_replay(particle_filter)
