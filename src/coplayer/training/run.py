"""The loop over iterations: all learners in step, with checkpoints and curves."""

import collections
import contextlib
import dataclasses
import json
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from coplayer.contracts.policy import Policy
from coplayer.errors import FileError, InputError, TrainingError
from coplayer.population import storage
from coplayer.support.files import write_csv
from coplayer.training import checkpoint as checkpoints
from coplayer.training.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from coplayer.training.learner import Finished, Learner
from coplayer.training.settings import Report, TrainingSettings

CURVES_FILE_NAME = "curves.csv"
_Map = Callable[[Callable[[Learner], Any], Sequence[Learner]], Iterator[Any]]
_SECONDS_BETWEEN_CHECKPOINTS = 10  # The most learning that a kill loses, unless saving is slow.
_LEARNING_SHARE = 0.9  # Of a time limit. The rest is for the value heads, the figures and the payoffs.
_PACED_ITERATIONS = 8  # The latest, whose pace the rest are expected to keep.
_MOST_SAVING_SHARE = 0.02  # Of the time, which matters when the curves or the network are large.


def find_device(name: str | None) -> Any:
    if name is None:
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        torch.zeros(1, device=name).tolist()
    except Exception as error:  # Its kind depends on the device.
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(f"PyTorch cannot use the device {name!r} ({cause}). Use cpu, or leave it out.") from error
    return torch.device(name)


class Run:
    """Trains learners in step. It goes on from the folder's checkpoint, if there is one."""

    def __init__(
        self,
        folder: Path,
        learners: Sequence[Learner],
        identity: dict[str, Any],
        settings: TrainingSettings,
        command: str | None,
        called_at: float,
    ) -> None:
        self._folder = folder
        self._learners = learners
        identity = json.loads(json.dumps(identity))
        self.good = self._resumed(identity) or Checkpoint(identity, [], [], [each.state() for each in learners])
        """The last state in which all was well."""
        self._latest = {row["policy"]: row for row in self.good.curves}
        if any(self._left(learner) < 0 for learner in learners):
            raise FileError(f"{folder} holds a longer run than this. Give more steps, or train into another folder.")
        self._deadline = None
        if settings.seconds is not None:
            spent = sum(each["seconds"] for each in self.good.runs)
            self._deadline = called_at + _LEARNING_SHARE * settings.seconds - spent
            if self._latest:
                self._keep_deadline(spent / self._done)
        start = {"command": command, "settings": json.loads(json.dumps(dataclasses.asdict(settings)))}
        if self._done < self._total or start["settings"] != self.good.runs[-1]["settings"]:
            self.good.runs.append(start | {"iteration": self._done, "seconds": 0.0})

    def complete(self, workers: int, report: Report | None) -> Finished:
        with _threads(min(workers, len(self._learners))) as for_each:
            try:
                self._learn(for_each, report or (lambda *_: None))
            except TrainingError as error:
                raise TrainingError(
                    f"Training diverged in iteration {self._done + 1}: {error}. The last good checkpoint, of iteration "
                    f"{self._done}, is in {self._folder}. Run again with a lower learning rate to go on from it."
                ) from error
            finally:
                self._save()
            networks = self._networks()
            results = for_each(lambda each: each.finish(networks), self._learners)
            return {name: result for each in results for name, result in each.items()}

    def _learn(self, for_each: _Map, report: Report) -> None:
        started = save_at = time.monotonic()
        ends = collections.deque([started], _PACED_ITERATIONS + 1)
        networks = self._networks()

        def improve(learner: Learner) -> dict[str, Any]:
            before = self._latest.get(learner.name, {"iteration": 0, "steps": 0})
            point = learner.improve(before["iteration"], networks)
            counts = {"iteration": before["iteration"] + 1, "steps": before["steps"] + point.pop("steps")}
            return {"policy": learner.name, **counts, **{key: float(f"{value:.5g}") for key, value in point.items()}}

        report(self._done, self._total, self._latest)
        while busy := [learner for learner in self._learners if self._left(learner)]:
            if (now := time.monotonic()) >= save_at:
                self._save()
                save_at = now + max(_SECONDS_BETWEEN_CHECKPOINTS, (time.monotonic() - now) / _MOST_SAVING_SHARE)
            rows = list(for_each(improve, busy))
            networks = self._networks()
            curves = self.good.curves + rows
            if all(each.has_converged([row for row in curves if row["policy"] == each.name]) for each in busy):
                for learner, row in zip(busy, rows, strict=True):
                    learner.wind_down(row["iteration"])
            self.good = self.good._replace(curves=curves, states=[learner.state() for learner in self._learners])
            self.good.runs[-1]["seconds"] = round(time.monotonic() - started, 1)
            self._latest |= {row["policy"]: row for row in rows}
            ends.append(time.monotonic())
            self._keep_deadline((ends[-1] - ends[0]) / (len(ends) - 1))
            report(self._done, self._total, self._latest)

    def _keep_deadline(self, pace: float) -> None:
        """Fit the rest of the run into the time that is left, at so many seconds an iteration."""
        if self._deadline is not None:
            last = self._done + int(max(0.0, self._deadline - time.monotonic()) / max(pace, 1e-3))
            for learner in self._learners:
                learner.end_by(last)

    def _left(self, learner: Learner) -> int:
        return learner.iterations - int(self._latest.get(learner.name, {}).get("iteration", 0))

    @property
    def _total(self) -> int:
        return max(learner.iterations for learner in self._learners)

    @property
    def _done(self) -> int:
        return self._total - max(map(self._left, self._learners))

    def _networks(self) -> dict[str, Policy]:
        for learner in self._learners:
            if learner.has_blown_up():
                raise TrainingError(f"the weights of {learner.name!r} have blown up")
        return {learner.name: learner.policy() for learner in self._learners}

    def _save(self) -> None:
        write_checkpoint(self._folder, self.good)
        try:
            write_csv(self._folder / CURVES_FILE_NAME, self.good.curves)
        except FileError as error:  # On Windows, a spreadsheet that shows the file locks it.
            warnings.warn(f"The learning curves are not up to date. {error}", stacklevel=2)

    def _resumed(self, identity: dict[str, Any]) -> Checkpoint | None:
        folder = self._folder
        saved = read_checkpoint(self._folder)
        if saved is None or not saved.curves:
            if (folder / storage.FILE_NAME).exists():
                raise FileError(f"{folder} already holds a population, and no checkpoint. Train into another folder.")
            return None
        for key, value in identity.items():
            if saved.identity.get(key) != value:
                before = "" if isinstance(value, dict) else f" ({saved.identity.get(key)}, not {value})"
                raise FileError(
                    f"{folder} holds a run with a different {key}{before}. Repeat that run's command to go on with "
                    "it, or train into another folder."
                )
        try:
            for learner, state in zip(self._learners, saved.states, strict=True):
                learner.restore(state)
        except (LookupError, RuntimeError, ValueError) as error:
            raise FileError(f"{folder / checkpoints.FILE_NAME} is damaged ({error!r}). {checkpoints.REMEDY}") from error
        return saved


@contextlib.contextmanager
def _threads(count: int) -> Iterator[_Map]:
    """Yield a `map` with one thread a learner.

    For networks this small that beats PyTorch's own threads, and their number changes no result.
    """
    users_count = torch.get_num_threads()
    _set_up_thread()
    pool = ThreadPoolExecutor(count, initializer=_set_up_thread)
    try:
        yield map if count == 1 else pool.map
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(users_count)
        torch.set_flush_denormal(False)


def _set_up_thread() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # A sure policy has gradients so small that some CPUs slow down on them.
