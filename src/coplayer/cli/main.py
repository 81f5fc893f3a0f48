"""The commands and their options."""

import inspect
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from coplayer import __version__
from coplayer.cli import options as shared
from coplayer.cli.terminal import messages, printable
from coplayer.errors import CoplayerError
from coplayer.settings import DEFAULT_EXPLORATION_MIX, DEFAULT_PAYOFF_EPISODES, DEFAULT_TEMPERATURE

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"coplayer {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Plan beside agents that you have never met and can only partly see."""


def _episode_options(
    game: shared.GameName,
    population: shared.PopulationName = None,
    others: shared.OthersName = None,
    agent: shared.Agent = 0,
    seed: shared.Seed = 0,
    workers: shared.Workers = None,
    as_json: shared.AsJson = False,
    method: shared.Method = "default",
    seconds: shared.Seconds = None,
    simulations: shared.Simulations = None,
    meta_policy: shared.MetaPolicy = "softmax",
    temperature: shared.Temperature = None,
    search_policy: shared.SearchPolicy = None,
    model_others: shared.ModelOthers = "actual",
    exploration: shared.Exploration = None,
    exploration_mix: shared.ExplorationMix = DEFAULT_EXPLORATION_MIX,
    particles: shared.Particles = None,
    threads: shared.Threads = 1,
    lookahead: shared.Lookahead = None,
    patience: shared.Patience = None,
    payoff_episodes: shared.PayoffEpisodes = DEFAULT_PAYOFF_EPISODES,
    strict: shared.Strict = False,
    map_file: shared.MapFile = None,
    agent_count: shared.AgentCount = None,
    max_steps: shared.MaxSteps = None,
) -> None:
    """The options that `play` and `evaluate` share. Typer reads them from this signature."""


def _with_episode_options(command: Callable[..., None]) -> Callable[..., None]:
    own = list(inspect.signature(command).parameters.values())[:-1]
    game, *options = inspect.signature(_episode_options).parameters.values()
    command.__signature__ = inspect.Signature([game, *own, *options])  # type: ignore[attr-defined]
    command.__annotations__ |= _episode_options.__annotations__
    return command


@app.command()
@_with_episode_options
def play(
    pause: Annotated[float, typer.Option(help="Seconds to show each step for, in a terminal.")] = 0.25,
    **options: Any,
) -> None:
    """Watch one episode: the board, the belief over types, and the decision."""
    _run("play", {"pause": pause, **options})


@app.command()
@_with_episode_options
def evaluate(episodes: Annotated[int, typer.Option(help="How many episodes to play.")] = 100, **options: Any) -> None:
    """Measure a method's mean return over many episodes."""
    _run("evaluate", {"episodes": episodes, **options})


@app.command()
def payoffs(
    game: shared.GameName,
    population: shared.PopulationName = None,
    agent: shared.Agent = 0,
    episodes: Annotated[int, typer.Option(help="Episodes a pairing.")] = DEFAULT_PAYOFF_EPISODES,
    seed: Annotated[int, typer.Option(help="Fixes the episodes.")] = 0,
    workers: shared.Workers = None,
    as_json: shared.AsJson = False,
    meta_policy: shared.MetaPolicy = "softmax",
    temperature: Annotated[float, typer.Option(help="Of the softmax meta-policy.")] = DEFAULT_TEMPERATURE,
    map_file: shared.MapFile = None,
    agent_count: shared.AgentCount = None,
    max_steps: shared.MaxSteps = None,
) -> None:
    """Estimate the empirical game, and show it with its meta-policy."""
    _run("payoffs", locals())


@app.command()
def solve(
    game: shared.GameName,
    horizon: Annotated[int, typer.Option(help="How many steps.")],
    discount: Annotated[float | None, typer.Option(help="In place of the game's.")] = None,
    population: shared.PopulationName = None,
    agent: shared.Agent = 0,
    as_json: shared.AsJson = False,
) -> None:
    """Work out the exact Bayes-optimal value and first action of a small game."""
    _run("solve", locals())


@app.command()
def check(
    game: shared.GameName,
    population: shared.PopulationName = None,
    episodes: Annotated[int, typer.Option(help="Random episodes for the game, and for each policy.")] = 20,
    seed: Annotated[int, typer.Option(help="Fixes the episodes.")] = 0,
    as_json: shared.AsJson = False,
) -> None:
    """Test a game and its population against their contracts. The exit code is 1 if they fail."""
    _run("check", locals())


@app.command()
def import_paper(
    folder: Annotated[Path, typer.Argument(help="Any folder that has the authors' .pkl networks below it.")],
    out: Annotated[Path, typer.Option(help="Where to write one folder for each population.")],
    as_json: shared.AsJson = False,
) -> None:
    """Turn the networks of the POTMMCP paper into populations."""
    _run("import-paper", locals())


def _run(command: str, options: dict[str, Any]) -> None:
    from coplayer.cli import commands

    commands.run(command, options)


def main() -> None:
    """Our own errors are one message. An exception in a user's game or policy keeps its traceback."""
    warnings.showwarning = lambda message, *_: messages.print(printable(f"Warning: {message}"), style="yellow")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal's encoding has the characters of a bar.
    try:
        app(prog_name="coplayer")
    except CoplayerError as error:
        messages.print(printable(f"Error: {error}"), style="red")
        sys.exit(1)
