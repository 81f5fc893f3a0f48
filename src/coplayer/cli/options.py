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
        help="A built-in game: driving, pursuit-evasion, predator-prey-2, predator-prey-4, intercept, "
        f"rock-paper-scissors, foraging, hanabi, crowd or overcooked-KITCHEN ({KITCHENS}). "
        "Or your own: file.py:name, module:name, or a .pomdp or .dpomdp file. Or another library's: gymnasium:ID, "
        "openspiel:NAME, posggym:ID, jaxmarl:ID, jumanji:ID, pgx:ID or gymnax:ID.",
    ),
]
PopulationName = Annotated[
    str | None,
    Option(
        "--population",
        help="The policies that the other agents may follow (their types): a built-in name, a folder, file.py:name or "
        "module:name. By default the game's own, or else random play and each constant action.",
        rich_help_panel=AGENTS,
    ),
]
OthersName = Annotated[
    str | None,
    Option(
        "--others",
        help="Draw the real other agents from this population, which the planner does not know.",
        rich_help_panel=AGENTS,
    ),
]
Agent = Annotated[int, Option(help="The number of the agent that the planner controls.", rich_help_panel=AGENTS)]
Seed = Annotated[int, Option(help="Fixes the episodes, and with --simulations the decisions too.")]
Workers = Annotated[
    int | None,
    Option(
        help="The number of processes. By default one for episodes, and every core for payoffs.",
        rich_help_panel=MACHINE,
    ),
]
AsJson = Annotated[
    bool, Option("--json", help="Print one JSON object. Progress goes to standard error.", rich_help_panel=OUTPUT)
]
Html = Annotated[
    Path | None, Option(metavar="FILE", help="Save a replay as one offline web page.", rich_help_panel=OUTPUT)
]
Remember = Annotated[
    Path | None,
    Option(metavar="FILE", help="Keep the belief about the partner in this file between runs.", rich_help_panel=AGENTS),
]

MapFile = Annotated[
    Path | None, Option("--map", help="A text file with another map, for a built-in game.", rich_help_panel=_GAME)
]
AgentCount = Annotated[int | None, Option(help="The number of agents, for a built-in game.", rich_help_panel=_GAME)]
MaxSteps = Annotated[
    int | None, Option(help="The step limit of an episode. By default the game's own.", rich_help_panel=_GAME)
]

Jit = Annotated[bool, Option("--jit", help="Compile your game and its types, as cp.jit does.", rich_help_panel=_GAME)]

Method = Annotated[
    str,
    Option(
        help=f"The algorithm: {', '.join(METHODS)}. The last two are baselines that do not search. "
        "Or a fixed policy: random, or its name. Or your own agent, as file.py:name.",
        rich_help_panel=PLANNER,
    ),
]
Seconds = Annotated[
    float | None,
    Option(
        help=f"Seconds for each decision, with its belief update; {DEFAULT_SECONDS} by default. A slow game, or an "
        "observation that is hard to explain, can overrun it.",
        rich_help_panel=PLANNER,
    ),
]
Simulations = Annotated[
    int | None, Option(help="Simulations for each decision, in place of --seconds.", rich_help_panel=PLANNER)
]
MetaPolicy = Annotated[
    str,
    Option(
        help=f"How the search picks a rollout policy for each type: {', '.join(META_POLICIES)}.",
        rich_help_panel=PLANNER,
    ),
]
Temperature = Annotated[
    str | None,
    Option(
        help="The meta-policy's softmax temperature, or auto. By default auto, or 0.25 in the paper's methods.",
        rich_help_panel=PLANNER,
    ),
]
SearchPolicy = Annotated[
    str | None, Option(help="Guide the search with this one policy: its name, or random.", rich_help_panel=PLANNER)
]
ModelOthers = Annotated[
    str,
    Option(
        help=f"How the planner assumes that the types choose actions: {', '.join(MODELS)}.", rich_help_panel=PLANNER
    ),
]
Exploration = Annotated[
    float | None,
    Option(help="The exploration constant of PUCT or UCB. By default the method's own.", rich_help_panel=PLANNER),
]
ExplorationMix = Annotated[
    float, Option(help="The weight of the uniform distribution in the search's prior.", rich_help_panel=PLANNER)
]
Particles = Annotated[
    int | None,
    Option(help="The number of particles in the belief. By default it grows with the budget.", rich_help_panel=PLANNER),
]
Threads = Annotated[int, Option(help="Cores for one decision.", rich_help_panel=MACHINE)]
Lookahead = Annotated[
    int | None,
    Option(
        help="Steps to simulate before using a value estimate. By default 40, or 1 in a deterministic game.",
        rich_help_panel=PLANNER,
    ),
]
Preparation = Annotated[
    float | None,
    Option(
        help="Seconds for estimating state values before the first step; up to 10 by default, 0 for none.",
        rich_help_panel=PLANNER,
    ),
]
Patience = Annotated[
    float | None,
    Option(help="Seconds for the belief to explain a hard observation, even past --seconds.", rich_help_panel=PLANNER),
]
PayoffEpisodes = Annotated[
    int | None,
    Option(
        help="Episodes of each policy against each type, for the meta-policy. By default 1,000, or what fits in 4 s.",
        rich_help_panel=PLANNER,
    ),
]
Strict = Annotated[
    bool, Option("--strict", help="Fail at an observation that no type explains.", rich_help_panel=PLANNER)
]
Robust = Annotated[
    bool, Option("--robust", help="Allow for other agents that fit none of the types.", rich_help_panel=PLANNER)
]
Risk = Annotated[
    float | None,
    Option(help="The highest probability of failing in an episode, as by a collision.", rich_help_panel=PLANNER),
]
Grid = Annotated[
    int | None,
    Option(
        help="A baseline for continuous games: discretise each axis into this many points.", rich_help_panel=PLANNER
    ),
]
Forgetting = Annotated[
    float | None,
    Option(help="The probability that the partner changes between meetings; 0 by default.", rich_help_panel=AGENTS),
]

TrainingFolder = Annotated[Path, Option(help="The folder for the new population. An interrupted run there is resumed.")]
Preset = Annotated[
    str, Option(help=f"A set of defaults for these options: {', '.join(PRESETS)}.", rich_help_panel=_LEARNING)
]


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
