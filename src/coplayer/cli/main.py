"""The commands and their options."""

import functools
import inspect
import secrets
import sys
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from coplayer.cli import options as shared
from coplayer.contracts.settings import DEFAULT_EXPLORATION_MIX, DEFAULT_PAYOFF_EPISODES, DEFAULT_TEMPERATURE
from coplayer.errors import CoplayerError
from coplayer.training.settings import DEFAULT_COUNT, DEFAULT_EPISODES, SCHEMES, settings_of
from coplayer.version import VERSION


class _Commands(TyperGroup):
    def format_help(self, *arguments: Any) -> None:
        self.rich_markup_mode = None  # Importing Rich would double the time of `coplayer --help`.
        super().format_help(*arguments)


app = typer.Typer(
    cls=_Commands,
    epilog="Example: coplayer play driving. Each command has a --help of its own.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _command(*examples: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return app.command(epilog="\n\n".join(f"Example: coplayer {example}" for example in examples))


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"coplayer {VERSION}")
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
    preparation: shared.Preparation = None,
    patience: shared.Patience = None,
    payoff_episodes: shared.PayoffEpisodes = None,
    strict: shared.Strict = False,
    robust: shared.Robust = False,
    risk: shared.Risk = None,
    grid: shared.Grid = None,
    forgetting: shared.Forgetting = None,
    map_file: shared.MapFile = None,
    agent_count: shared.AgentCount = None,
    max_steps: shared.MaxSteps = None,
    jit: shared.Jit = False,
) -> None:
    """The options that `play` and `evaluate` share. Typer reads them from this signature."""


def _training_options(
    game: shared.GameName,
    seed: Annotated[int, typer.Option(help="The random seed. Results do not depend on --workers.")] = 0,
    workers: Annotated[
        int | None,
        typer.Option(
            help="How many policies learn at once. By default one for each core.", rich_help_panel=shared.MACHINE
        ),
    ] = None,
    device: Annotated[
        str | None,
        typer.Option(help="PyTorch's device. By default a GPU if there is one.", rich_help_panel=shared.MACHINE),
    ] = None,
    preset: shared.Preset = "default",
    as_json: shared.AsJson = False,
    map_file: shared.MapFile = None,
    agent_count: shared.AgentCount = None,
    max_steps: shared.MaxSteps = None,
    jit: shared.Jit = False,
) -> None:
    """The options that `train` and `imitate` share."""


def _with_options(
    common: Callable[..., None], more: Iterable[inspect.Parameter], command: Callable[..., None]
) -> Callable[..., None]:
    own = list(inspect.signature(command).parameters.values())[:-1]
    game, *options = inspect.signature(common).parameters.values()
    parameters = [game, *own, *options, *more]
    command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    command.__annotations__ |= {parameter.name: parameter.annotation for parameter in parameters}
    return command


_with_episode_options = functools.partial(_with_options, _episode_options, ())


def _with_training_options(*, imitates: bool) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return functools.partial(_with_options, _training_options, map(shared.for_setting, settings_of(imitates=imitates)))


@_command("play driving", "play game.py:Game --population game.py:types --html replay.html")
@_with_episode_options
def play(
    pause: Annotated[
        float, typer.Option(help="Seconds to show each step for, in a terminal.", rich_help_panel=shared.OUTPUT)
    ] = 0.25,
    html: shared.Html = None,
    human: Annotated[
        int | None,
        typer.Option(metavar="AGENT", help="Play the agent with this number yourself.", rich_help_panel=shared.AGENTS),
    ] = None,
    episode: Annotated[int, typer.Option(help="Replay this episode of `evaluate` with the same seed.")] = 0,
    remember: shared.Remember = None,
    **options: Any,
) -> None:
    """Watch one episode, with the planner's belief and decisions."""
    _run("play", {"pause": pause, "html": html, "human": human, "episode": episode, "remember": remember, **options})


@_command("duel --throws 20")
def duel(
    throws: Annotated[int, typer.Option(help="How many throws.")] = 50,
    remember: shared.Remember = None,
    html: shared.Html = None,
) -> None:
    """Play rock-paper-scissors against coplayer. It shows what it believes of you."""
    _play_with_person("rock-paper-scissors", max_steps=throws, remember=remember, html=html)


@_command("hanabi --players 3")
def hanabi(
    players: Annotated[int, typer.Option(help="How many players, from 2 to 5. Scripts take the other seats.")] = 2,
    remember: shared.Remember = None,
    html: shared.Html = None,
) -> None:
    """Play Hanabi with coplayer as your partner."""
    _play_with_person("hanabi", agent_count=players, remember=remember, html=html)


def _play_with_person(game: str, **options: Any) -> None:
    usual = {name: each.default for name, each in inspect.signature(play).parameters.items()}
    chosen = {"game": game, "human": 1, "robust": True, "preparation": 0, "seed": secrets.randbelow(2**32)}
    _run("play", usual | chosen | options)


@_command("cook coordination-ring --speed 4")
def cook(
    kitchen: Annotated[str, typer.Argument(help=f"The layout: {shared.KITCHENS}.")] = "cramped-room",
    seat: Annotated[int, typer.Option(help="Which cook you are: 0 or 1.")] = 1,
    speed: Annotated[float, typer.Option(help="The game's speed, in steps a second.")] = 6,
    steps: Annotated[int, typer.Option(help="The length of the game, in steps.")] = 400,
    map_file: shared.MapFile = None,
    population: shared.PopulationName = None,
    remember: shared.Remember = None,
    html: shared.Html = None,
) -> None:
    """Play Overcooked with coplayer. The arrow keys move, and the space bar picks up and puts down."""
    _run("cook", locals() | {"as_json": False, "forgetting": None})


@_command("evaluate pursuit-evasion --agent 1 --episodes 50")
@_with_episode_options
def evaluate(
    episodes: Annotated[int, typer.Option(help="How many episodes to play.")] = 100,
    meetings: Annotated[int, typer.Option(help="Make each episode this many games with one partner.")] = 1,
    partner_changes_after: Annotated[
        int | None, typer.Option(help="Change the partner's type after this game.")
    ] = None,
    **options: Any,
) -> None:
    """Measure a method's mean return over many episodes."""
    series = {"meetings": meetings, "partner_changes_after": partner_changes_after}
    _run("evaluate", {"episodes": episodes, **series, **options})


@_command("payoffs driving --temperature auto")
def payoffs(
    game: shared.GameName,
    population: shared.PopulationName = None,
    agent: shared.Agent = 0,
    episodes: Annotated[int, typer.Option(help="Episodes of each policy against each type.")] = DEFAULT_PAYOFF_EPISODES,
    seed: Annotated[int, typer.Option(help="Fixes the episodes.")] = 0,
    workers: shared.Workers = None,
    as_json: shared.AsJson = False,
    meta_policy: shared.MetaPolicy = "softmax",
    temperature: Annotated[
        str,
        typer.Option(help="The meta-policy's softmax temperature, or auto.", rich_help_panel=shared.PLANNER),
    ] = str(DEFAULT_TEMPERATURE),
    map_file: shared.MapFile = None,
    agent_count: shared.AgentCount = None,
    max_steps: shared.MaxSteps = None,
    jit: shared.Jit = False,
) -> None:
    """Estimate each policy's return against each type."""
    _run("payoffs", locals())


@_command("solve tiger.pomdp --horizon 4")
def solve(
    game: shared.GameName,
    horizon: Annotated[int, typer.Option(help="How many steps to solve for.")],
    discount: Annotated[float | None, typer.Option(help="The discount, in place of the game's.")] = None,
    population: shared.PopulationName = None,
    agent: shared.Agent = 0,
    as_json: shared.AsJson = False,
) -> None:
    """Find a small game's exact optimal value and first action."""
    _run("solve", locals())


@_command("check game.py:Game --population game.py:types")
def check(
    game: shared.GameName,
    population: shared.PopulationName = None,
    episodes: Annotated[int, typer.Option(help="Random episodes for the game, and for each policy.")] = 20,
    seed: Annotated[int, typer.Option(help="Fixes the episodes.")] = 0,
    as_json: shared.AsJson = False,
    pace: Annotated[bool, typer.Option(help="Also plan ten steps, and say where their time goes.")] = True,
    jit: shared.Jit = False,
) -> None:
    """Find mistakes in your game and its types. The exit code is 1 if there are any."""
    _run("check", locals())


@_command("train game.py:Game --out types")
@_with_training_options(imitates=False)
def train(
    out: shared.TrainingFolder,
    scheme: Annotated[
        str | None,
        typer.Option(
            help=f"What to train: {', '.join(SCHEMES)}. By default best-response with --population, "
            "self-play if the agents share their rewards, and otherwise k-level."
        ),
    ] = None,
    count: Annotated[
        int | None, typer.Option(help=f"How many levels or teams to train; {DEFAULT_COUNT} by default.")
    ] = None,
    population: Annotated[
        str | None, typer.Option(help="Train a best response to this: a name, a folder, file.py:name or module:name.")
    ] = None,
    agent: Annotated[int, typer.Option(help="The agent that the best response is for.")] = 0,
    **options: Any,
) -> None:
    """Train types, or a policy to guide the search. This needs PyTorch."""
    _run("train", {"out": out, "scheme": scheme, "count": count, "population": population, "agent": agent, **options})


@_command("imitate game.py:Game --log episodes.jsonl --out types")
@_with_training_options(imitates=True)
def imitate(
    out: shared.TrainingFolder,
    population: Annotated[
        str | None, typer.Option(help="The policies to imitate: a name, a folder, file.py:name or module:name.")
    ] = None,
    logs: Annotated[
        list[Path] | None, typer.Option("--log", help="A file of one real agent's episodes. Repeat it for more agents.")
    ] = None,
    episodes: Annotated[int, typer.Option(help="Episodes to record of each policy.")] = DEFAULT_EPISODES,
    agent: Annotated[int, typer.Option(help="The agent's number, for logged episodes that lack it.")] = 0,
    styles: Annotated[int, typer.Option(help="Cluster each log's players into this many types.")] = 1,
    **options: Any,
) -> None:
    """Fit fast networks to slow policies, or to logged episodes."""
    sources = {"population": population, "logs": logs or [], "episodes": episodes, "agent": agent, "styles": styles}
    _run("imitate", {"out": out, **sources, **options})


@_command("experiment study.toml --out results")
def experiment(
    file: Annotated[Path, typer.Argument(help="The study's TOML file. studies/ has examples.")],
    out: Annotated[Path, typer.Option(help="The folder for the results. An interrupted run there is resumed.")],
    profile: Annotated[str | None, typer.Option(help="Apply this profile of the study, such as quick.")] = None,
    populations: Annotated[
        Path | None, typer.Option(help="Use the populations that import-paper wrote to this folder.")
    ] = None,
    episodes: Annotated[int | None, typer.Option(help="Episodes of each condition, in place of the study's.")] = None,
    workers: Annotated[
        int | None,
        typer.Option(help="The number of processes. By default one for each core.", rich_help_panel=shared.MACHINE),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.", rich_help_panel=shared.MACHINE)
    ] = None,
    as_json: shared.AsJson = False,
) -> None:
    """Run a study: a grid of games, methods and settings."""
    _run("experiment", locals())


@_command("report results")
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder that `experiment` wrote.")],
    published: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Also plot the published returns in this file.")
    ] = None,
    as_json: shared.AsJson = False,
) -> None:
    """Write a study's report, and each figure as PNG, PDF and CSV."""
    _run("report", locals())


@_command("import-paper potmmcp --out populations")
def import_paper(
    folder: Annotated[Path, typer.Argument(help="A clone of the authors' repository, with their .pkl networks.")],
    out: Annotated[Path, typer.Option(help="Where to write one folder for each population.")],
    as_json: shared.AsJson = False,
) -> None:
    """Convert the POTMMCP authors' networks into populations."""
    _run("import-paper", locals())


def _run(command: str, options: dict[str, Any]) -> None:
    from coplayer.cli import commands

    commands.run(command, options)


def _say(text: str, style: str) -> None:
    from coplayer.cli.terminal import printable
    from coplayer.support.progress import messages

    messages.print(printable(text), style=style)


def main() -> None:
    """Run the command. Our own errors are one message. An exception in a user's game or policy keeps its traceback."""
    warnings.showwarning = lambda message, *_: _say(f"Warning: {message}", "yellow")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal's encoding has the characters of a bar.
    try:
        app(prog_name="coplayer")
    except CoplayerError as error:
        _say(f"Error: {error}", "red")
        sys.exit(1)
    except MemoryError:
        _say("Error: There is not enough memory. Use fewer workers or particles, or a smaller game or file.", "red")
        sys.exit(1)
