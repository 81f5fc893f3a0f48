"""The loop over iterations: all learners in step, with checkpoints and curves."""

import contextlib
import dataclasses
import json
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from coplayer.errors import FileError, InputError, TrainingError
from coplayer.files import write_csv
from coplayer.policies.base import Policy
from coplayer.population import storage
from coplayer.training import checkpoint as checkpoints
from coplayer.training.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from coplayer.training.learner import Figures, Learner
from coplayer.training.settings import TrainingSettings

CURVES_FILE_NAME = "curves.csv"
Report = Callable[[int, int, dict[str, Figures]], None]
"""Told how many iterations are done, how many there are, and each policy's latest point of the curves."""
_SECONDS_BETWEEN_CHECKPOINTS = 10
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
    """Goes on from the folder's checkpoint, if it has one."""

    def __init__(
        self,
        folder: Path,
        learners: Sequence[Learner],
        identity: dict[str, Any],
        settings: TrainingSettings,
        command: str | None,
    ) -> None:
        self._folder, self._learners = folder, learners
        self.iterations = max(learner.iterations for learner in learners)
        identity = json.loads(json.dumps(identity))
        self.good = self._resumed(identity) or Checkpoint(identity, [], 0, [], [each.state() for each in learners])
        """The last state in which all was well."""
        if self.good.iteration < self.iterations:
            start = {"command": command, "settings": dataclasses.asdict(settings), "iteration": self.good.iteration}
            self.good.runs.append(start | {"seconds": 0.0})

    def complete(self, workers: int, report: Report | None) -> dict[str, tuple[Policy, Figures]]:
        with _threads(min(workers, len(self._learners))) as pool:
            try:
                self._learn(pool, report)
            except TrainingError as error:
                raise TrainingError(
                    f"Training diverged in iteration {self.good.iteration + 1}: {error}. The last good checkpoint, of "
                    f"iteration {self.good.iteration}, is in {self._folder}. Run again with a lower learning rate to "
                    "go on from it."
                ) from error
            finally:
                self._save()
            networks = self._networks()
            results = pool.map(lambda learner: learner.finish(networks), self._learners)
            return dict(zip(networks, results, strict=True))

    def _learn(self, pool: ThreadPoolExecutor, report: Report | None) -> None:
        started = save_at = time.monotonic()
        latest: dict[str, Figures] = {row["policy"]: row for row in self.good.curves}
        networks = self._networks()
        for iteration in range(self.good.iteration, self.iterations):
            if time.monotonic() >= save_at:
                saving = time.monotonic()
                self._save()
                save_at = saving + max(_SECONDS_BETWEEN_CHECKPOINTS, (time.monotonic() - saving) / _MOST_SAVING_SHARE)
            if report:
                report(iteration, self.iterations, latest)
            busy = [learner for learner in self._learners if iteration < learner.iterations]
            jobs = {learner.name: pool.submit(learner.improve, iteration, networks) for learner in busy}
            points = {name: job.result() for name, job in jobs.items()}
            networks = self._networks()

            for name, point in points.items():
                steps = latest.get(name, {}).get("steps", 0) + point.pop("steps")
                latest[name] = {"steps": steps} | {key: float(f"{value:.5g}") for key, value in point.items()}
            rows = [{"policy": name, "iteration": iteration + 1, **latest[name]} for name in points]
            states = [learner.state() for learner in self._learners]
            self.good = self.good._replace(iteration=iteration + 1, curves=self.good.curves + rows, states=states)
            self.good.runs[-1]["seconds"] = round(time.monotonic() - started, 1)
        if report:
            report(self.iterations, self.iterations, latest)

    def _networks(self) -> dict[str, Policy]:
        for learner in self._learners:
            if learner.has_blown_up():
                raise TrainingError(f"the weights of {learner.name!r} have blown up")
        return {learner.name: learner.policy() for learner in self._learners}

    def _save(self) -> None:
        write_checkpoint(self._folder, self.good)
        write_csv(self._folder / CURVES_FILE_NAME, self.good.curves)

    def _resumed(self, identity: dict[str, Any]) -> Checkpoint | None:
        folder, saved = self._folder, read_checkpoint(self._folder)
        if saved is None:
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
        if saved.iteration > self.iterations:
            raise FileError(
                f"{folder} holds a run of {saved.iteration} iterations, and this one has only {self.iterations}. "
                "Give more steps, or train into another folder."
            )
        try:
            for learner, state in zip(self._learners, saved.states, strict=True):
                learner.restore(state)
        except (LookupError, RuntimeError, ValueError) as error:
            raise FileError(f"{folder / checkpoints.FILE_NAME} is damaged ({error!r}). {checkpoints.REMEDY}") from error
        return saved


@contextlib.contextmanager
def _threads(count: int) -> Iterator[ThreadPoolExecutor]:
    """One a learner. For networks this small that beats PyTorch's own threads, and their number changes no result."""
    users_count = torch.get_num_threads()
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(count, initializer=_set_up_thread)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(users_count)


def _set_up_thread() -> None:
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # A sure policy has gradients so small that some CPUs slow down on them.
