"""Options that several commands share."""

import dataclasses
import inspect
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from coplayer.contracts.settings import DEFAULT_SECONDS, META_POLICIES, METHODS, MODELS
from coplayer.training.settings import PRESETS

# The groups of a help. What has none is the command's own, and comes first.
AGENTS = "Agents"
PLANNER = "Planner"
MACHINE = "Machine"
OUTPUT = "Output"
_GAME = "Game"
_LEARNING = "Learning"
KITCHENS = "cramped-room, asymmetric-advantages, coordination-ring, forced-coordination, counter-circuit"

GameName = Annotated[
    str,
    Argument(
        metavar="GAME",
        help="driving, pursuit-evasion, predator-prey-2, predator-prey-4, intercept, rock-paper-scissors, foraging, "
        f"hanabi, crowd, overcooked-KITCHEN ({KITCHENS}), a .pomdp or .dpomdp file, "
        "file.py:name, module:name, gymnasium:ID, openspiel:NAME, posggym:ID, jaxmarl:ID, jumanji:ID, pgx:ID or "
        "gymnax:ID.",
    ),
]
PopulationName = Annotated[
    str | None,
    Option(
        "--population",
        help="A folder, file.py:name or module:name. By default the game's built-in one, or else uniform random and "
        "one type for each constant action.",
        rich_help_panel=AGENTS,
    ),
]
OthersName = Annotated[
    str | None, Option("--others", help="Draw the real others from this population instead.", rich_help_panel=AGENTS)
]
Agent = Annotated[int, Option(help="The planning agent.", rich_help_panel=AGENTS)]
Seed = Annotated[int, Option(help="Fixes the episodes, and with --simulations the decisions too.")]
Workers = Annotated[
    int | None,
    Option(help="Processes. By default one for episodes, and every core for payoffs.", rich_help_panel=MACHINE),
]
AsJson = Annotated[
    bool, Option("--json", help="Print one JSON object. Progress goes to standard error.", rich_help_panel=OUTPUT)
]
Html = Annotated[
    Path | None, Option(metavar="FILE", help="Save a replay as one offline web page.", rich_help_panel=OUTPUT)
]
Remember = Annotated[
    Path | None,
    Option(
        metavar="FILE", help="Start from what this file knows of the partner, and update it.", rich_help_panel=AGENTS
    ),
]

MapFile = Annotated[
    Path | None, Option("--map", help="A text file with another map, for a built-in game.", rich_help_panel=_GAME)
]
AgentCount = Annotated[int | None, Option(help="Another number of agents than the game's own.", rich_help_panel=_GAME)]
MaxSteps = Annotated[int | None, Option(help="Another step limit than the game's own.", rich_help_panel=_GAME)]

Jit = Annotated[bool, Option("--jit", help="Compile your game and its types, as cp.jit does.", rich_help_panel=_GAME)]

Method = Annotated[
    str,
    Option(
        help=f"One of: {', '.join(METHODS)}. Or random, a policy's name, or your own agent or policy as file.py:name.",
        rich_help_panel=PLANNER,
    ),
]
Seconds = Annotated[
    float | None, Option(help=f"The budget of a step; {DEFAULT_SECONDS} by default.", rich_help_panel=PLANNER)
]
Simulations = Annotated[int | None, Option(help="The budget of a step, in place of seconds.", rich_help_panel=PLANNER)]
MetaPolicy = Annotated[
    str,
    Option(help=f"How own policies are chosen for each type: {', '.join(META_POLICIES)}.", rich_help_panel=PLANNER),
]
Temperature = Annotated[
    str | None,
    Option(
        help="Of the meta-policy's softmax, in units of return, or auto. By default auto, or 0.25 in other methods.",
        rich_help_panel=PLANNER,
    ),
]
SearchPolicy = Annotated[
    str | None, Option(help="One policy's name, or random, in place of the meta-policy.", rich_help_panel=PLANNER)
]
ModelOthers = Annotated[
    str, Option(help=f"How the others are taken to act: {', '.join(MODELS)}.", rich_help_panel=PLANNER)
]
Exploration = Annotated[
    float | None,
    Option(help="The exploration constant of PUCT or UCB. By default the method's own.", rich_help_panel=PLANNER),
]
ExplorationMix = Annotated[float, Option(help="The uniform share of the search prior.", rich_help_panel=PLANNER)]
Particles = Annotated[
    int | None, Option(help="The size of the belief. By default in step with the budget.", rich_help_panel=PLANNER)
]
Threads = Annotated[int, Option(help="Cores for one decision.", rich_help_panel=MACHINE)]
Lookahead = Annotated[
    int | None,
    Option(
        help="Steps that the default method simulates before it trusts a value: 40, or 1 without chance.",
        rich_help_panel=PLANNER,
    ),
]
Preparation = Annotated[
    float | None,
    Option(
        help="The most seconds for finding guidance before the first step; up to 10 by default, 0 for none.",
        rich_help_panel=PLANNER,
    ),
]
Patience = Annotated[
    float | None,
    Option(help="Seconds for explaining an observation, even past the step's budget.", rich_help_panel=PLANNER),
]
PayoffEpisodes = Annotated[
    int | None,
    Option(
        help="Episodes a pairing for the meta-policy. By default 1,000, or with Python what fits in a few seconds.",
        rich_help_panel=PLANNER,
    ),
]
Strict = Annotated[bool, Option("--strict", help="Stop at an observation that fits no type.", rich_help_panel=PLANNER)]
Robust = Annotated[
    bool, Option("--robust", help="Allow that the others are of no known type.", rich_help_panel=PLANNER)
]
Grid = Annotated[
    int | None,
    Option(help="A baseline for continuous games: this many points on each axis.", rich_help_panel=PLANNER),
]
Forgetting = Annotated[
    float | None,
    Option(help="The probability that the partner is new at each meeting; 0 by default.", rich_help_panel=AGENTS),
]

TrainingFolder = Annotated[Path, Option(help="The population's folder. A run that was stopped there goes on.")]
Preset = Annotated[str, Option(help=f"Other defaults: {', '.join(PRESETS)}.", rich_help_panel=_LEARNING)]


def for_setting(setting: dataclasses.Field[Any]) -> inspect.Parameter:
    """The option for one of `TrainingSettings`. It is None unless given, so that the preset can decide."""
    kind = type(setting.default)
    shown = str(setting.default).lower()
    if setting.default is None:
        kind = float
        shown = setting.metadata["unset"]
    elif isinstance(setting.default, tuple):
        kind = str
        shown = ",".join(map(str, setting.default))
    option = Option(help=setting.metadata["help"], show_default=shown, rich_help_panel=_LEARNING)
    annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(setting.name, inspect.Parameter.POSITIONAL_OR_KEYWORD, default=None, annotation=annotation)
