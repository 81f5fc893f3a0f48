"""Measures every table of the manual, and writes them into it. A stopped run goes on.

The manual is written only from a whole run, so that its figures share one machine and one source.
"""

import argparse
import contextlib
import json
import os
import platform
import re
import subprocess
import sys
import time
from collections import deque
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from llvmlite import binding

from benchmarks.harness.keeping import FOLDER, FOLDER_VARIABLE, ROOT
from benchmarks.tables import manual
from benchmarks.tables.headlines import HEADLINES
from benchmarks.tables.programme import ALONE, JOBS, SIDE_BY_SIDE
from coplayer.support.files import write_bytes
from coplayer.version import VERSION

DATA = {
    "POPULATIONS": "the folder that `coplayer import-paper` wrote",
    "PEOPLE": "a folder with Overcooked's train.jsonl.gz and test.jsonl.gz",
    "PEDESTRIANS": "a folder with crowds_zara02.txt.gz and biwi_hotel.txt.gz",
}
_POLL_SECONDS = 0.2
_TRACEBACK = "Traceback (most recent call last)"


class Started(NamedTuple):
    name: str
    process: subprocess.Popen[bytes]
    at: float


class Bench:
    def __init__(self, folder: Path, data: dict[str, Path | None], is_quick: bool) -> None:
        self.folder, self._data, self._is_quick = folder, data, is_quick
        # A cache of its own, so that no planner finds what an earlier run has prepared.
        self._environment = os.environ | {FOLDER_VARIABLE: str(folder), "NUMBA_CACHE_DIR": str(folder / "cache")}
        folder.mkdir(parents=True, exist_ok=True)

    def command(self, name: str) -> str:
        return f"{JOBS[name].command} {JOBS[name].quick * self._is_quick}".strip()

    def lacking(self, name: str) -> list[str]:
        return [word for word, path in self._data.items() if word in JOBS[name].command and path is None]

    def result(self, name: str) -> dict[str, Any] | None:
        path = self.folder / f"{name}.json"
        found = json.loads(path.read_text()) if path.exists() else None
        return found if found and found["command"] == self.command(name) else None

    def compile(self) -> None:
        subprocess.run([sys.executable, ROOT / "tests/warm_up.py"], env=self._environment, check=True)

    def run(self, names: list[str], lanes: list[set[int] | None]) -> None:
        """A lane is the cores of one job, or None for all."""
        waiting, running = deque(names), dict[int, Started]()
        try:
            while waiting or running:
                for lane, cores in enumerate(lanes):
                    if lane in running and running[lane].process.poll() is not None:
                        self._finish(running.pop(lane), len(lanes))
                    if lane not in running and waiting:
                        running[lane] = self._start(waiting.popleft(), cores)
                time.sleep(_POLL_SECONDS)
        finally:
            for started in running.values():
                started.process.terminate()

    def _start(self, name: str, cores: set[int] | None) -> Started:
        script, *words = self.command(name).split()
        words = [re.sub("|".join(DATA), lambda word: str(self._data[word[0]]), each) for each in words]
        with (self.folder / f"{name}.out").open("wb") as out, (self.folder / f"{name}.log").open("wb") as log:
            process = subprocess.Popen(
                [sys.executable, "-m", f"benchmarks.{script}", *words],
                cwd=ROOT,
                stdout=out,
                stderr=log,
                env=self._environment | {"PYTHONUTF8": "1"},
                preexec_fn=(lambda: os.sched_setaffinity(0, cores)) if cores else None,
            )
        return Started(name, process, time.monotonic())

    def _finish(self, started: Started, lanes: int) -> None:
        name, seconds = started.name, time.monotonic() - started.at
        output, log = ((self.folder / f"{name}.{kind}").read_text("utf-8", "replace") for kind in ("out", "log"))
        # A benchmark exits with 1 if it misses a target. So does Python at an error, but then it prints a traceback.
        has_missed = started.process.returncode == 1 and _TRACEBACK not in log
        if (started.process.returncode and not has_missed) or not manual.tables_in(output):
            print(f"{name} failed: see {self.folder / name}.log", flush=True)
            return
        result = {"command": self.command(name), "output": output, "commit": commit(), "minutes": seconds / lanes / 60}
        write_bytes(self.folder / f"{name}.json", json.dumps(result).encode())
        print(f"{name}: {seconds:.0f} s{', and a target is missed' * has_missed}", flush=True)


def commit() -> str:
    """The last one that changed the package."""

    def git(*words: str) -> str:
        return subprocess.run(["git", *words, "--", "src"], cwd=ROOT, capture_output=True, text=True).stdout.strip()

    return f"`{git('log', '-1', '--format=%h') or 'unknown'}`" + " with changes" * bool(git("status", "--porcelain"))


def machine(results: dict[str, Any]) -> str:
    cpu = platform.processor()
    with contextlib.suppress(OSError, IndexError):
        cpu = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    packages = "numba", "numpy", "torch", "pettingzoo", "mpe2", "gymnasium", "open_spiel", "pomdp-py", "POMDPPlanners"
    return manual.markdown(
        ("The run", ""),
        ("Source", f"coplayer {VERSION}, commit {results['returns']['commit']}"),
        ("CPU", f"{cpu} ({binding.get_host_cpu_name()}), {os.cpu_count()} cores, {platform.system()}"),
        ("Libraries", ", ".join([f"Python {platform.python_version()}", *(f"{p} {version(p)}" for p in packages)])),
        ("Time", f"{sum(result['minutes'] for result in results.values()):.0f} minutes"),
    )


def two_lanes() -> list[set[int] | None]:
    if hasattr(os, "sched_getaffinity"):
        return [{core} for core in sorted(os.sched_getaffinity(0))[:2]]
    return [None]


def publish(bench: Bench, may_write_manual: bool) -> None:
    results = {name: result for name in JOBS if (result := bench.result(name))}
    measured = {name: manual.tables_in(result["output"]) for name, result in results.items()}
    whole = (manual.section(bench.command(name), tables) for name, tables in measured.items())
    write_bytes(bench.folder / "tables.md", "\n".join(whole).encode())
    print(f"The whole tables are in {bench.folder / 'tables.md'}.")
    if results.keys() != JOBS.keys():
        print(f"The manual stays as it is, for lack of: {', '.join(name for name in JOBS if name not in results)}.")
        return
    sections = {name: manual.section(bench.command(name), JOBS[name].shown(each)) for name, each in measured.items()}
    sections |= {name: make(measured) for name, make in HEADLINES.items()} | {"machine": machine(results)}
    if may_write_manual:
        manual.write(ROOT, sections)
        print("They are in the manual too. Read whether the text beside them still holds.")


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    for word, meaning in DATA.items():
        arguments.add_argument(f"--{word.lower()}", type=lambda path: Path(path).resolve(), help=meaning)
    arguments.add_argument("--only", nargs="+", choices=list(JOBS), default=list(JOBS), metavar="NAME")
    arguments.add_argument("--quick", action="store_true", help="a short run, which leaves the manual as it is")
    options = arguments.parse_args()
    data = {word: getattr(options, word.lower()) for word in DATA}
    bench = Bench(FOLDER / "quick" if options.quick else FOLDER, data, options.quick)
    wanted = [name for name in options.only if not bench.result(name)]
    for name in filter(bench.lacking, wanted):
        print(f"{name} is left out, since it needs {' and '.join(bench.lacking(name))}: see docs/benchmarks.md.")
    wanted = [name for name in wanted if not bench.lacking(name)]
    if wanted:
        bench.compile()
    bench.run([name for name in wanted if name in SIDE_BY_SIDE], two_lanes())
    bench.run([name for name in wanted if name in ALONE], [None])
    publish(bench, not options.quick)
    sys.exit(not all(map(bench.result, wanted)))


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from here.")
