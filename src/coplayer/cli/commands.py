"""What each command does. `main` holds only their signatures, so that --help need not import Numba."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from coplayer.adapters import paper
from coplayer.adapters.model_files.reader import MODEL_FILE
from coplayer.adapters.sources import find_game, find_object, find_population, is_reference
from coplayer.cli import cooking, playing, studies, views
from coplayer.cli.given import given_game, given_population
from coplayer.cli.terminal import compile_notice, json_output, output, printable
from coplayer.cli.training import run_training
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.actions import action_names
from coplayer.contracts.inspection.policy_traits import all_compiled
from coplayer.contracts.jit.api import jit
from coplayer.contracts.settings import MOST_EPISODES, Settings, TrialSettings
from coplayer.errors import CoplayerError, InputError
from coplayer.evaluation.conformance import check_game, check_member, refusal_of_jit
from coplayer.evaluation.episode import Referee
from coplayer.evaluation.exact.solver import solve
from coplayer.evaluation.pace import pace_of
from coplayer.evaluation.summary import summarise
from coplayer.objects.parallel import checked_workers
from coplayer.population.population import Population
from coplayer.population.types import label
from coplayer.support.checks import whole_number
from coplayer.support.progress import progress_bar


def run(command: str, options: dict[str, Any]) -> None:
    actions: dict[str, Callable[[SimpleNamespace], dict[str, Any]]] = {
        "play": _play,
        "cook": cooking.cook,
        "evaluate": _evaluate,
        "payoffs": _payoffs,
        "solve": _solve,
        "check": _check,
        "train": partial(run_training, imitates=False),
        "imitate": partial(run_training, imitates=True),
        "experiment": studies.experiment,
        "report": studies.report,
        "import-paper": _import_paper,
    }
    with json_output(options["as_json"]) as print_json, compile_notice():
        checked_workers(options.get("workers"), "--workers")
        result = actions[command](SimpleNamespace(**options))
        if options["as_json"]:
            print_json(result)
    if result.get("problems"):
        raise CoplayerError("\n".join(result["problems"]))


def _settings(options: SimpleNamespace) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(TrialSettings if hasattr(options, "meetings") else Settings)]
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    if "temperature" in given:
        with contextlib.suppress(ValueError):
            given["temperature"] = float(given["temperature"])
    return given


def _referee(options: SimpleNamespace) -> Referee:
    game = given_game(options)
    population = given_population(options, options.population, game)
    others = None if options.others is None else given_population(options, options.others, game)
    settings = _settings(options)
    if is_reference(options.method) and options.method not in population.policies:
        settings["method"] = find_object(options.method)
    with progress_bar("Payoffs") as progress:
        return Referee(
            game,
            population,
            agent=options.agent,
            others=others,
            seed=options.seed,
            settings=settings,
            workers=options.workers,
            payoff_progress=progress,
        )


def _heading(options: SimpleNamespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in ("game", "agent", "method", "seed")}


def _play(options: SimpleNamespace) -> dict[str, Any]:
    return _heading(options) | playing.play(_referee(options), options)


def _evaluate(options: SimpleNamespace) -> dict[str, Any]:
    episodes = whole_number("--episodes", options.episodes, 1, MOST_EPISODES)
    referee = _referee(options)
    with progress_bar("Episodes") as progress:
        result = summarise(referee, episodes, options.workers or 1, progress)
    if not options.as_json:
        output.print(views.evaluation_view(f"{options.game}, agent {options.agent}, method {options.method}", result))
    return _heading(options) | dataclasses.asdict(result)


def _payoffs(options: SimpleNamespace) -> dict[str, Any]:
    settings = Settings.checked(_settings(options))
    population = given_population(options, options.population, given_game(options))
    with progress_bar("Payoffs") as progress:
        payoffs = population.payoffs(
            options.agent, episodes=options.episodes, seed=options.seed, workers=options.workers, progress=progress
        )
    meta_policy = payoffs.meta_policy(settings.meta_policy, settings.chosen_temperature)
    if not options.as_json:
        detail = f", temperature {options.temperature}" if settings.meta_policy == "softmax" else ""
        output.print(views.payoffs_view(payoffs, meta_policy, f"Meta-policy ({settings.meta_policy}{detail})"))
    return {
        "game": options.game,
        "agent": options.agent,
        "policies": payoffs.policies,
        "types": [label(key) for key in payoffs.types],
        "mean_returns": payoffs.mean_returns.tolist(),
        "ci95": payoffs.ci95.tolist(),
        "meta_policy": meta_policy.tolist(),
        "played": payoffs.played,
    }


def _solve(options: SimpleNamespace) -> dict[str, Any]:
    game = find_game(options.game, None, None, None)
    if MODEL_FILE.fullmatch(Path(options.game).name):
        game.max_steps = None  # The limit of a model file is only a default.
    population = find_population(options.population, game)
    solution = solve(game, population, horizon=options.horizon, agent=options.agent, discount=options.discount)
    if not options.as_json:
        output.print(views.solution_view(solution, action_names(game, options.agent)))
    return {"game": options.game, "agent": options.agent, "horizon": options.horizon, **dataclasses.asdict(solution)}


def _check(options: SimpleNamespace) -> dict[str, Any]:
    whole_number("--episodes", options.episodes, 1, MOST_EPISODES)
    whole_number("--seed", options.seed, 0)
    passed, problems = [], []

    def attempt(subject: str, check: Callable[[], object]) -> None:
        try:
            check()
        except InputError as error:
            problems.append(f"{subject}: {error}")
        else:
            passed.append(subject)
            if not options.as_json:
                output.print(printable(f"{subject}: passed"))

    def check_population() -> None:
        for name in population().policies:
            attempt(f"Policy {name!r}", partial(check_member, population(), name, options.episodes, options.seed))

    game = find_game(options.game, None, None, None)
    game = jit(game) if options.jit else game
    population = cache(partial(given_population, options, options.population, game))
    attempt("The game", partial(check_game, game, episodes=options.episodes, seed=options.seed))
    if options.population is not None and not problems:
        attempt("The prior", check_population)
    result = {"game": options.game, "ok": not problems, "passed": passed, "problems": problems}
    if not problems and (advice := _jit_advice(game, population, options)):
        result["jit"] = advice
    if problems or not options.pace:
        return result
    pace = _pace(game, population, options)
    return result | {"strategy": pace.pop("strategy") if pace else None, "pace": pace}


def _jit_advice(game: Game, population: Callable[[], Population], options: SimpleNamespace) -> dict[str, Any] | None:
    """Whether `cp.jit` would take a user's plain game and its types. None for any other game."""
    if all_compiled(game, ()) or type(game).step.__module__.startswith("coplayer."):
        return None
    refusal = refusal_of_jit(game, population() if options.population else None, options.seed)
    if not options.as_json:
        takes = "cp.jit compiles this game. Add --jit, or call cp.jit on the game and its types, to plan far faster."
        output.print(printable(f"\nIt runs as plain Python. {refusal}" if refusal else f"\n{takes}"), soft_wrap=True)
    return {"compiles": refusal is None, "refusal": refusal}


def _pace(game: Game, population: Callable[[], Population], options: SimpleNamespace) -> dict[str, Any] | None:
    """Try planning. A game may keep its contract although agent 0 cannot plan in it, so that only warns."""
    try:
        pace = pace_of(game, population(), options.seed)
    except CoplayerError as error:
        warnings.warn(f"Planning for agent 0 could not be tried: {error}", stacklevel=1)
        return None
    if not options.as_json:
        output.print(views.pace_view(pace))
    return pace._asdict()


def _import_paper(options: SimpleNamespace) -> dict[str, Any]:
    with progress_bar("Networks") as progress:
        folders: list[Path] = paper.import_paper(options.folder, options.out, progress=progress)
    if not options.as_json:
        for folder in folders:
            output.print(printable(f"Wrote {folder}"), soft_wrap=True)
    return {"populations": [str(folder) for folder in folders]}
