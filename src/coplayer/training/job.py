"""What `train` and `imitate` share: from their learners to a population folder."""

import hashlib
import math
import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coplayer.contracts.game import Game, identity
from coplayer.contracts.inspection.attributes import check_attributes
from coplayer.contracts.inspection.game_traits import require_discrete_actions, rule_settings
from coplayer.contracts.inspection.policy_traits import all_compiled
from coplayer.contracts.policy import Policy
from coplayer.errors import InputError
from coplayer.objects.parallel import checked_workers, core_count
from coplayer.objects.values import parts
from coplayer.population import storage
from coplayer.population.population import Population, roster_of
from coplayer.population.types import TypeKey, names_in
from coplayer.support.checks import import_extra, whole_number
from coplayer.support.files import MOST_JSON_BYTES, PathLike, read_bytes, write_bytes, write_versioned
from coplayer.support.hashing import short_hash
from coplayer.support.locking import locked
from coplayer.training.features import Features
from coplayer.training.settings import Report, TrainingSettings
from coplayer.version import VERSION

if TYPE_CHECKING:
    from coplayer.training.learner import Learner, Setup

_FORMAT, _VERSION = "coplayer-training", 1
_MOST_WEIGHTS = 5 * 10**8  # With their optimisers, they fill the largest checkpoint.


@dataclass(frozen=True, eq=False)
class Training:
    """What `train` or `imitate` made."""

    population: Population
    folder: Path
    results: dict[str, dict[str, float]]
    """By policy, on fresh or held-out episodes: `mean_return` and `ci95`, or `agreement` and `kl`; `value_error`."""
    curves: list[dict[str, Any]]
    """The rows of curves.csv."""
    seconds: float
    """Of learning, over all the runs that it took."""


class Job:
    """The arguments that `train` and `imitate` share."""

    def __init__(
        self, game: Game, out: PathLike, settings: TrainingSettings, seed: int, workers: int | None, device: str | None
    ) -> None:
        self._started = time.monotonic()
        check_attributes(game)
        require_discrete_actions(game, "Training")
        if not isinstance(out, str | os.PathLike):
            raise InputError(f"out must be the path of a folder, not {out!r}.")
        self._game = game
        self._folder = Path(out).expanduser().absolute()
        self.settings = settings
        self._seed = whole_number("seed", seed, 0)
        self._device = device
        self._workers = checked_workers(workers)
        import_extra("torch", "train")

    def setup(self, features: Features, population: Population | None, network_count: int) -> "Setup":
        from coplayer.training.learner import Setup
        from coplayer.training.run import find_device

        widths = [sum(features.sizes), *self.settings.layers]
        lstm = self.settings.lstm
        weights = sum(inputs * outputs for inputs, outputs in pairwise(widths)) + 4 * lstm * (widths[-1] + lstm)
        if weights * network_count > _MOST_WEIGHTS:
            raise InputError(f"The networks would have over {_MOST_WEIGHTS:,} weights. Lower count, lstm or layers.")
        device = find_device(self._device)
        policies = population.policies.values() if population else ()
        # A user's Python code need not be safe for threads, and only the main one hears Ctrl-C.
        if device.type == "mps" or not all_compiled(self._game, policies):
            self._workers = 1
        return Setup(self._game, features, self.settings, self._seed, device)

    def run(
        self,
        setup: "Setup",
        learners: "Sequence[Learner]",
        scheme_identity: dict[str, Any],
        given: Mapping[str, Policy],
        prior: Mapping[TypeKey, float],
        progress: Report | None,
        command: str | None,
        *,
        independent: bool,
    ) -> Training:
        from coplayer.training.run import Run

        game = self._game
        folder = self._folder
        settings = self.settings
        vocabulary = setup.features.vocabulary
        rules: dict[str, Any] = {"name": identity(game), "settings": rule_settings(game)}
        rules |= {"steps": int(game.max_steps or 0)}
        rules |= {"actions": list(map(int, game.action_counts)), "discount": float(game.discount)}
        rules |= {"observations": digest_of(setup.features.sizes if vocabulary is None else vocabulary.fields)}
        network = {name: getattr(settings, name) for name in ("layers", "lstm", "reads_actions")}
        run_identity = {"game": rules, **scheme_identity, "seed": self._seed, **network}
        with locked(folder):
            run = Run(folder, learners, run_identity, settings, command, self._started)
            finished = run.complete(self._workers or core_count(), progress)

            shares = {name: figures.get("share", 1.0) for name, (_, figures) in finished.items()}
            prior = {key: math.prod(shares.get(name, 1.0) for name in names_in(key)) * prior[key] for key in prior}
            policies = {**given, **{name: policy for name, (policy, _) in finished.items()}}
            population = Population(game, policies, prior, independent=independent)
            roster_of(population).payoff_cache.fingerprints = {}
            _save_beside_earlier(population, folder)
            for agent in range(len(game.action_counts)):
                if roster_of(population).has_payoffs(agent):
                    population.payoffs(agent, episodes=settings.payoff_episodes, workers=1)
            results = {name: figures for name, (_, figures) in finished.items()}
            record = {"coplayer": VERSION, "identity": run.good.identity, "runs": run.good.runs, "results": results}
            write_versioned(folder / storage.TRAINING_FILE_NAME, _FORMAT, _VERSION, record)
        return Training(population, folder, results, run.good.curves, sum(each["seconds"] for each in run.good.runs))


def digest_of(value: Any) -> str:
    return short_hash(ascii(list(parts(value))).encode())


def _save_beside_earlier(population: Population, folder: Path) -> None:
    """Save the population.

    An earlier population.json may have been edited by hand, so a copy of it stays, with its weights.
    """
    path = folder / storage.FILE_NAME
    earlier = read_bytes(path, MOST_JSON_BYTES) if path.exists() else None
    if earlier is not None:
        copy = folder / f"earlier-{hashlib.sha256(earlier).hexdigest()[:8]}.json"
        write_bytes(copy, earlier)
    population.save(folder)
    if earlier == read_bytes(path, MOST_JSON_BYTES):
        copy.unlink()
