"""`train` and `imitate`: from their arguments to a population folder."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coplayer.checks import import_extra, one_of, whole_number
from coplayer.errors import InputError
from coplayer.files import read_bytes, write_bytes, write_versioned
from coplayer.games.base import Game, check_attributes
from coplayer.games.observations import parts
from coplayer.games.simulator import is_compiled
from coplayer.parallel import core_count
from coplayer.policies import compiled
from coplayer.policies.base import Policy
from coplayer.population import storage
from coplayer.population.defaults import checked_population
from coplayer.population.population import Population
from coplayer.population.types import TypeKey
from coplayer.training import schemes
from coplayer.training.features import Features
from coplayer.training.logs import LEAST_EPISODES, Log
from coplayer.training.settings import DEFAULT_COUNT, DEFAULT_EPISODES, SCHEMES, Report, TrainingSettings
from coplayer.version import VERSION

if TYPE_CHECKING:
    from coplayer.training.learner import Learner, Setup

_FORMAT, _VERSION = "coplayer-training", 1
PathLike = str | os.PathLike[str]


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


def train(
    game: Game,
    out: PathLike,
    *,
    scheme: str | None = None,
    count: int | None = None,
    population: Population | None = None,
    agent: int = 0,
    preset: str = "default",
    seed: int = 0,
    workers: int | None = None,
    device: str | None = None,
    progress: Report | None = None,
    command: str | None = None,
    **settings: Any,
) -> Training:
    """Train a population with PPO, and write it to the folder `out`. A run that was stopped there goes on.

    `scheme` is "k-level" or "self-play", with `count` levels or teams, or "best-response", for `agent` against
    `population`. By default it is the last if there is a population, and self-play if the agents share their rewards.
    `progress(done, total, latest)` is told each policy's latest point of the curves. `command` is kept in the folder.
    docs/training.md lists the settings.
    """
    job = _Job(game, out, TrainingSettings.checked(preset, settings), seed, workers, device)
    from coplayer.training.ppo import PpoLearner

    if scheme is None:
        scheme = schemes.usual_scheme(game) if population is None else "best-response"
    agent = whole_number("agent", agent, 0, len(game.action_counts) - 1)
    if one_of("scheme", scheme, SCHEMES) == "best-response":
        if count is not None:
            raise InputError("A best response is one policy. Leave out the count, or choose another scheme.")
        population = checked_population(population, game)
        plan, identity = schemes.best_response(population, agent), {"population": _describe(population), "agent": agent}
    elif population is not None:
        raise InputError(f"Only a best response is trained against a population. Leave it out for {scheme}.")
    else:
        count = DEFAULT_COUNT if count is None else whole_number("count", count, 1, 1000)
        plan, identity = (schemes.k_level if scheme == "k-level" else schemes.self_play)(game, count), {"count": count}

    setup = job.setup(Features(game), population)
    learners: list[Learner] = [PpoLearner(setup, pupil) for pupil in plan.pupils]
    given = {} if population is None else population.policies
    if population is not None:  # A folder cannot hold Python code, so it gets imitations of those policies.
        names = [name for name, policy in given.items() if not storage.can_hold(policy)]
        learners += _imitators(setup, population, names, DEFAULT_EPISODES)
    identity = {"scheme": scheme, **identity, "batch_size": job.settings.batch_size}
    return job.run(setup, learners, identity, given, plan.prior, progress, command)


def imitate(
    game: Game,
    out: PathLike,
    *,
    population: Population | None = None,
    policies: Mapping[str, Any] | None = None,
    logs: PathLike | Sequence[PathLike] = (),
    episodes: int = DEFAULT_EPISODES,
    agent: int = 0,
    preset: str = "default",
    seed: int = 0,
    workers: int | None = None,
    device: str | None = None,
    progress: Report | None = None,
    command: str | None = None,
    **settings: Any,
) -> Training:
    """Fit a network with a value head to each of some policies or `logs`, and write them to the folder `out`.

    The policies are a `population`, whose prior is kept, or `policies` by name. Each is watched for `episodes`.
    A log becomes a type of weight 1, named after its file. `agent` is that of the logged episodes that name none.
    The other arguments are those of `train`.
    """
    job = _Job(game, out, TrainingSettings.checked(preset, settings, imitates=True), seed, workers, device)
    from coplayer.training.imitation import Imitator

    if policies is not None:
        if population is not None:
            raise InputError("Give a population or policies to imitate, not both.")
        population = Population(game, policies)
    population = population and checked_population(population, game)
    episodes = whole_number("episodes", episodes, LEAST_EPISODES, 10**7)
    read: dict[str, Log] = {}
    for path in map(Path, [logs] if isinstance(logs, str | os.PathLike) else logs):
        if path.stem in read or (population and path.stem in population.policies):
            raise InputError(f"There are two policies named {path.stem!r}. Rename the file {path}.")
        read[path.stem] = Log(path.expanduser(), game, agent)
    if not read and not (population and population.policies):
        raise InputError("There is nothing to imitate. Give a population, or a log of episodes.")

    seen = [observation for log in read.values() for episode in log.episodes for observation in episode.observations]
    setup = job.setup(Features(game, seen), population)
    learners = _imitators(setup, population, list(population.policies), episodes) if population else []
    for name, log in read.items():
        learners.append(Imitator(setup, name, schemes.like(game, log.agents), False, log.steps(setup.features)))
    identity = {
        "scheme": "imitation",
        "population": population and _describe(population),
        "episodes": episodes,
        "log": {name: _digest([episode[1:] for episode in log.episodes]) for name, log in read.items()},
    }
    prior = schemes.prior_over(game, {name: log.agents for name, log in read.items()})
    return job.run(
        setup, learners, identity, {}, {**(population.prior if population else {}), **prior}, progress, command
    )


def _imitators(setup: "Setup", population: Population, names: Sequence[str], episodes: int) -> "list[Learner]":
    from coplayer.training.imitation import PolicyImitator

    learners: list[Learner] = []
    for name in names:
        agents = tuple(agent for agent in range(len(setup.game.action_counts)) if name in population._own_names(agent))
        if len({setup.game.action_counts[agent] for agent in agents}) > 1:
            raise InputError(f"Policy {name!r} plays agents that have different actions. Limit it with agents=.")
        learners.append(PolicyImitator(setup, population, name, agents, episodes))
    return learners


def _save_beside_earlier(population: Population, folder: Path) -> None:
    """An earlier population.json may have been edited by hand, so a copy of it stays, with its weights."""
    path = folder / storage.FILE_NAME
    earlier = read_bytes(path) if path.exists() else None
    if earlier is not None:
        copy = folder / f"earlier-{hashlib.sha256(earlier).hexdigest()[:8]}.json"
        write_bytes(copy, earlier)
    population.save(folder)
    if earlier == read_bytes(path):
        copy.unlink()


def _describe(population: Population) -> dict[str, Any]:
    policies = {name: [policy._fingerprint(), bool(policy.greedy)] for name, policy in population.policies.items()}
    return {"policies": policies, "prior": list(population.prior.items())}


def _digest(value: Any) -> str:
    return hashlib.sha256(ascii(list(parts(value))).encode()).hexdigest()[:16]


class _Job:
    """The arguments that `train` and `imitate` share."""

    def __init__(
        self, game: Game, out: PathLike, settings: TrainingSettings, seed: int, workers: int | None, device: str | None
    ) -> None:
        check_attributes(game)
        if not isinstance(out, str | os.PathLike):
            raise InputError(f"out must be the path of a folder, not {out!r}.")
        self._game, self._folder, self.settings = game, Path(out).expanduser().absolute(), settings
        self._seed, self._device = whole_number("seed", seed, 0), device
        self._workers = workers if workers is None else whole_number("workers", workers, 1)
        import_extra("torch", "train")

    def setup(self, features: Features, population: Population | None) -> "Setup":
        from coplayer.training.learner import Setup
        from coplayer.training.run import find_device

        device, policies = find_device(self._device), population.policies.values() if population else ()
        # A user's Python code need not be safe for threads, and only the main one hears Ctrl-C.
        if device.type == "mps" or not (is_compiled(self._game) and all(map(compiled.is_compiled, policies))):
            self._workers = 1
        return Setup(self._game, features, self.settings, self._seed, device)

    def run(
        self,
        setup: "Setup",
        learners: "Sequence[Learner]",
        identity: dict[str, Any],
        given: Mapping[str, Policy],
        prior: Mapping[TypeKey, float],
        progress: Report | None,
        command: str | None,
    ) -> Training:
        from coplayer.training.run import Run

        game, folder, settings, vocabulary = self._game, self._folder, self.settings, setup.features.vocabulary
        rules: dict[str, Any] = {"name": game._game_identity(), "settings": game._rule_settings()}
        rules |= {"steps": int(game.max_steps or 0)}
        rules |= {"actions": list(map(int, game.action_counts)), "discount": float(game.discount)}
        rules |= {"observations": _digest(setup.features.sizes if vocabulary is None else vocabulary.fields)}
        network = {name: getattr(settings, name) for name in ("layers", "lstm", "reads_actions")}
        identity = {"game": rules, **identity, "seed": self._seed, **network}
        run = Run(folder, learners, identity, settings, command)
        finished = run.complete(self._workers or core_count(), progress)

        population = Population(game, {**given, **{name: policy for name, (policy, _) in finished.items()}}, prior)
        population._ledger.fingerprints = {}
        _save_beside_earlier(population, folder)
        for agent in range(len(game.action_counts)):
            if population._own_names(agent) and population._has_types(agent):
                population.payoffs(agent, episodes=settings.payoff_episodes, workers=1)
        results = {name: figures for name, (_, figures) in finished.items()}
        record = {"coplayer": VERSION, "identity": run.good.identity, "runs": run.good.runs, "results": results}
        write_versioned(folder / storage.TRAINING_FILE_NAME, _FORMAT, _VERSION, record)
        return Training(population, folder, results, run.good.curves, sum(each["seconds"] for each in run.good.runs))
