"""`train` and `imitate`: from their arguments to learners."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from coplayer.contracts.game import Game
from coplayer.contracts.inspection.game_traits import is_slow
from coplayer.contracts.inspection.policy_traits import policy_fingerprint
from coplayer.contracts.settings import MOST_EPISODES
from coplayer.errors import InputError
from coplayer.population import storage
from coplayer.population.defaults import checked_population
from coplayer.population.population import Population, roster_of
from coplayer.population.types import TypeKey
from coplayer.support.checks import one_of, whole_number
from coplayer.support.files import PathLike
from coplayer.training import schemes
from coplayer.training.features import Features
from coplayer.training.job import Job, Training, digest_of
from coplayer.training.logs import LEAST_EPISODES, Log
from coplayer.training.settings import DEFAULT_COUNT, DEFAULT_EPISODES, EXPERT_STEPS, SCHEMES, Report, TrainingSettings

if TYPE_CHECKING:
    from coplayer.training.learner import Learner, Setup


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

    Value heads predict the true return, with the game's discount, beside the partners of training. They ignore a step
    limit that is over 128 steps away and discounted to under 5%. Without `observation_sizes`, real numbers are cut to
    64 levels. An unseen number counts as the nearest known one, and all unseen words look alike.

    With `seconds`, it makes at least one iteration, plays 30 `payoff_episodes`, trains one policy in a single-agent
    game, and uses smaller batches in a wrapped environment. Expert iteration has three rounds, and 100,000 `steps` by
    default. When a finished run is extended, its `population.json` is kept under a name that begins with `earlier`.
    If training diverges, it raises `TrainingError`: resume with a lower `learning_rate`.

    Args:
        game: The game.
        out: The folder of the population, its checkpoint and its curves.
        scheme: "k-level", "self-play", "best-response", or "expert-iteration", which is a best response that learns
            from the planner's own searches in place of PPO. By default a best response if there is a population,
            self-play if the agents share their rewards, and else k-level.
        count: How many levels or teams.
        population: What a best response is trained against.
        agent: The agent that a best response is for.
        preset: The name of other defaults for the settings.
        seed: Fixes the result, whatever the number of workers.
        workers: How many policies learn at once. By default one a core.
        device: PyTorch's device. By default a GPU if there is one.
        progress: Called as `progress(done, total, latest)`, with each policy's latest point of the curves.
        command: Text that is kept in the folder, to say how it was made.
        settings: The networks' sizes and PPO's parameters. `coplayer train --help` lists them.
    """
    learns_from_search = scheme == "expert-iteration"
    settings = {"steps": EXPERT_STEPS} | settings if learns_from_search else settings
    job = Job(game, out, TrainingSettings.checked(preset, settings, is_slow=is_slow(game)), seed, workers, device)
    is_timed = job.settings.seconds is not None
    from coplayer.training.apprentice import Apprentice
    from coplayer.training.ppo import PpoLearner

    if scheme is None:
        scheme = schemes.usual_scheme(game) if population is None else "best-response"
    agent = whole_number("agent", agent, 0, len(game.action_counts) - 1)
    if one_of("scheme", scheme, SCHEMES) == "best-response" or learns_from_search:
        if count is not None:
            raise InputError("A best response is one policy. Leave out the count, or choose another scheme.")
        population = checked_population(population, game)
        plan = schemes.best_response(population, agent, "guide" if learns_from_search else scheme)
        identity = {"population": _describe(population), "agent": agent}
        if is_timed and learns_from_search:
            raise InputError("Expert iteration has a fixed course, which seconds cannot limit. Give steps.")
        if is_timed and not all(map(storage.can_hold, population.policies.values())):
            raise InputError("seconds cannot limit the imitation of Python types. Imitate them first, or give steps.")
    elif population is not None:
        raise InputError(f"Only a best response is trained against a population. Leave it out for {scheme}.")
    else:
        usual_count = 1 if is_timed and len(game.action_counts) == 1 else DEFAULT_COUNT
        count = usual_count if count is None else whole_number("count", count, 1, 1000)
        plan = (schemes.k_level if scheme == "k-level" else schemes.self_play)(game, count)
        identity = {"count": count}

    setup = job.setup(Features(game), population, len(plan.pupils))
    learners: list[Learner] = [
        Apprentice(setup, population, pupil, agent) if population and learns_from_search else PpoLearner(setup, pupil)
        for pupil in plan.pupils
    ]
    given = {} if population is None else population.policies
    if population is not None:  # A folder cannot hold Python code, so it gets imitations of those policies.
        names = [name for name, policy in given.items() if not storage.can_hold(policy)]
        learners += _imitators(setup, population, names, DEFAULT_EPISODES)
    identity = {"scheme": scheme, **identity, "batch_size": job.settings.batch_size}
    independent = population is not None and population.independent
    return job.run(setup, learners, identity, given, plan.prior, progress, command, independent=independent)


def imitate(
    game: Game,
    out: PathLike,
    *,
    population: Population | None = None,
    policies: Mapping[str, Any] | None = None,
    logs: PathLike | Sequence[PathLike] = (),
    episodes: int = DEFAULT_EPISODES,
    agent: int = 0,
    styles: int = 1,
    preset: str = "default",
    seed: int = 0,
    workers: int | None = None,
    device: str | None = None,
    progress: Report | None = None,
    command: str | None = None,
    **settings: Any,
) -> Training:
    """Fit a network with a value head to each of some policies or `logs`, and write them to the folder `out`.

    80% of the episodes are for training, 10% for validation, and 10% for the results. Those are the `agreement` of the
    most probable actions, the `kl` from the original in nats a step (for a log, the log loss), and the root mean square
    `value_error`.

    Args:
        game: The game.
        out: The folder of the population, its checkpoint and its curves.
        population: The policies to imitate. Its prior is kept.
        policies: Or those policies by name.
        logs: Files of logged episodes. Each becomes a type of weight 1, named after its file.
        episodes: For how many each policy is watched.
        agent: That of the logged episodes that name none.
        styles: How many types to find in a log of many players. They share its weight.
        preset: The name of other defaults for the settings.
        seed: Fixes the result, whatever the number of workers.
        workers: How many networks learn at once. By default one a core.
        device: PyTorch's device. By default a GPU if there is one.
        progress: Called as `progress(done, total, latest)`, with each policy's latest point of the curves.
        command: Text that is kept in the folder, to say how it was made.
        settings: The networks' sizes and how they learn. `coplayer imitate --help` lists them.
    """
    job = Job(game, out, TrainingSettings.checked(preset, settings, imitates=True), seed, workers, device)
    from coplayer.training.imitation import Imitator
    from coplayer.training.styles import StyleImitator, check_style_count, style_names

    if policies is not None:
        if population is not None:
            raise InputError("Give a population or policies to imitate, not both.")
        population = Population(game, policies)
    population = population and checked_population(population, game)
    episodes = whole_number("episodes", episodes, LEAST_EPISODES, MOST_EPISODES)
    agent = whole_number("agent", agent, 0, len(game.action_counts) - 1)
    styles = whole_number("styles", styles, 1, 100)
    read: dict[str, Log] = {}
    agents_of: dict[str, tuple[int, ...]] = {}
    for path in map(Path, [logs] if isinstance(logs, str | os.PathLike) else logs):
        names = style_names(path.stem, styles)
        if taken := {path.stem, *names} & {*read, *agents_of, *(population.policies if population else ())}:
            raise InputError(f"There are two policies named {min(taken)!r}. Rename the file {path}.")
        read[path.stem] = log = Log(path.expanduser(), game, agent)
        check_style_count(styles, len(log.episodes), path)
        agents_of |= dict.fromkeys(names, log.agents)
    if styles > 1 and not read:
        raise InputError("Styles are found in logged episodes. Give a log, or leave out styles.")
    if not read and not (population and population.policies):
        raise InputError("There is nothing to imitate. Give a population, or a log of episodes.")

    seen = [observation for log in read.values() for episode in log.episodes for observation in episode.observations]
    setup = job.setup(Features(game, seen), population, len(read) + len(population.policies if population else ()))
    learners = _imitators(setup, population, list(population.policies), episodes) if population else []
    for name, log in read.items():
        agents = schemes.like(game, log.agents)
        steps = log.steps(setup.features)
        learners.append(
            Imitator(setup, name, agents, False, steps)
            if styles == 1
            else StyleImitator(setup, name, agents, steps, styles)
        )
    identity = {
        "scheme": "imitation",
        "population": population and _describe(population),
        "episodes": episodes,
        "log": {name: digest_of([episode[1:] for episode in log.episodes]) for name, log in read.items()},
        "styles": styles if styles > 1 else None,  # As in a checkpoint that has no such entry.
    }
    independent = population is not None and population.independent
    prior: dict[TypeKey, float] = dict(population.prior) if population else {}
    prior |= dict.fromkeys(agents_of, 1.0) if independent else schemes.prior_over(game, agents_of)
    return job.run(setup, learners, identity, {}, prior, progress, command, independent=independent)


def _imitators(setup: "Setup", population: Population, names: Sequence[str], episodes: int) -> "list[Learner]":
    from coplayer.training.imitation import PolicyImitator

    learners: list[Learner] = []
    for name in names:
        agents = roster_of(population).agents_of(name)
        if len({setup.game.action_counts[agent] for agent in agents}) > 1:
            raise InputError(f"Policy {name!r} plays agents that have different actions. Limit it with agents=.")
        learners.append(PolicyImitator(setup, population, name, agents, episodes))
    return learners


def _describe(population: Population) -> dict[str, Any]:
    policies = {name: [policy_fingerprint(policy), bool(policy.greedy)] for name, policy in population.policies.items()}
    described = {"policies": policies, "prior": list(population.prior.items())}
    return described | {"independent": True} if population.independent else described  # Checkpoints may lack the key.
