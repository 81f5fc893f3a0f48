"""What `make bench` runs. Each name marks the place in the manual that gets the tables."""

from collections.abc import Callable
from typing import NamedTuple

from benchmarks.tables import summaries
from benchmarks.tables.manual import Table
from benchmarks.tables.summaries import without


class Job(NamedTuple):
    command: str  # A module of `benchmarks`, and its arguments. A word in capitals stands for a folder.
    quick: str = ""  # More arguments, for a short run.
    shown: Callable[[list[Table]], list[Table]] = list  # What the manual shows of its tables.


# Speeds, which are measured with nothing else running.
ALONE = {
    "speed": Job("speed.simulations POPULATIONS --episodes 2", "--episodes 1", without("Cores they got")),
    "starts": Job("speed.starts POPULATIONS"),
    "peer": Job("returns.peer --episodes 8", "--episodes 2", without("Ratio")),
    "jit": Job("speed.jit", "--only tag tricks --steps 5", without("Ratio", "Target")),
}

# Each of these gets one core. The longest come first, so that the cores finish together.
SIDE_BY_SIDE = {
    "returns": Job(
        "returns.paper_tasks POPULATIONS --episodes 100",
        "--episodes 2",
        without("Return", "The paper, published", "Verdict", "True type at step 20 (paper)"),
    ),
    "crowd": Job("returns.crowd --cases 8 20 risk-0.1", "--episodes 2", without("Simulations a step")),
    "survey": Job("returns.survey", "--only tic --seconds 1"),
    "hanabi": Job("returns.hanabi --tables known", "--episodes 2", without("Seconds a move")),
    "roshambo": Job(
        "returns.roshambo --known all-but-one", "--bots rockbot --seconds 0.002", without("Its types", "Which")
    ),
    "unguided": Job(
        "returns.unguided --problems 15 20 --episodes 50",
        "--episodes 2 --seconds 0.01",
        without("Building the planner, s"),
    ),
    "pomdp-planners": Job("returns.pomdp_planners", "--episodes 2 --seconds 0.01"),
    "beliefs": Job("beliefs.posteriors", "--only types-4 --episodes 2", summaries.misses),
    "kitchens": Job(
        "returns.kitchens PEOPLE --episodes 5",
        "--episodes 1 --seconds 0.002 --kitchens cramped-room",
        without("Two strangers"),
    ),
    "card-games": Job("returns.card_games --games oh-hell", "--deals 2", without("Game", "Seconds a step")),
    "built-in": Job("returns.built_in", "--episodes 2", summaries.nothing),  # Each game's page has its rows.
    "libraries": Job(
        "returns.libraries --problems foraging spread --episodes 50",
        "--episodes 2 --seconds 0.01",
        without("Time in their code", "Building, s", "`reset`, s"),
    ),
    "poker": Job("returns.poker", "--seeds 11 12 --seconds 0.005", without("Regret saved")),
    "highway": Job("returns.highway --roads highway-fast-v0 --episodes 40", "--episodes 2", without("Environment")),
    "real-people": Job("returns.real_people PEDESTRIANS --episodes 0", "--windows 56"),
}
JOBS = ALONE | SIDE_BY_SIDE
