"""Trying a benchmark as far as its first measured row."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
from pathlib import Path

_LINES_ABOVE = 2  # The heads, and the rule below them.


def first_row(command, folder):
    """The row, or None if the benchmark ends without one."""
    with subprocess.Popen(
        [sys.executable, "-m", *f"benchmarks.{command}".split()],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"COPLAYER_BENCH_FOLDER": str(folder)},
        stdout=subprocess.PIPE,
        encoding="utf-8",
        start_new_session=True,  # So that its workers end with it.
    ) as process:
        try:
            return next(itertools.islice((line for line in process.stdout if line[0] == "|"), _LINES_ABOVE, None), None)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
