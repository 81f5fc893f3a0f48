"""What `make bench` runs. Each name marks the place in the manual that gets the tables."""

from typing import NamedTuple


class Job(NamedTuple):
    command: str  # A module of `benchmarks`, and its arguments. A word in capitals stands for a folder.
    quick: str = ""  # More arguments, for a short run.
    needs_jax: bool = False  # Then it runs in build/jax.


# Speeds, which are measured with nothing else running.
ALONE = {
    "speed": Job("speed.simulations POPULATIONS --episodes 2", "--episodes 1"),
    "starts": Job("speed.starts POPULATIONS"),
    "first-decision": Job("speed.first_decision", "--step-seconds 0"),
    "cores": Job("speed.cores --episodes 3", "--episodes 1"),
    "batches": Job("speed.batches --episodes 6", "--episodes 1"),
    "jax-steps": Job("speed.jax_steps", "--decisions 3", needs_jax=True),
    "peer": Job("returns.peer --episodes 8", "--episodes 2"),
    "jit": Job("speed.jit", "--only tag tricks --steps 5"),
    "scale": Job("speed.scale POPULATIONS", "--quick"),
    "profile": Job("speed.time_in_kernels POPULATIONS --tasks pursuer predator_prey_4", "--quick"),
    "training": Job("speed.training", "--quick"),
}

# Each of these gets one core. The longest come first, so that the cores finish together.
SIDE_BY_SIDE = {
    "hanabi": Job("returns.hanabi", "--episodes 2"),
    "crowd": Job("returns.crowd", "--episodes 2"),
    "returns": Job("returns.paper_tasks POPULATIONS --episodes 150", "--episodes 2"),
    "roshambo": Job("returns.roshambo --known all-but-one", "--bots rockbot --seconds 0.002"),
    "unguided": Job("returns.unguided --tag MODELS/pomdp/TagAvoid.pomdp --episodes 50", "--episodes 2 --seconds 0.01"),
    "pomdp-planners": Job("returns.pomdp_planners", "--episodes 2 --seconds 0.01"),
    "highway": Job("returns.highway", "--episodes 2"),
    "light-dark": Job("returns.light_dark", "--layouts published --episodes 20 --seconds 0.01"),
    "real-people": Job("returns.real_people PEDESTRIANS", "--windows 56 --episodes 2"),
    "pendulum": Job("returns.pendulum", "--episodes 2 --seconds 0.01"),
    "beliefs": Job("beliefs.posteriors", "--only types-4 --episodes 2"),
    "card-beliefs": Job("beliefs.cards", "--only oh-hell --episodes 2"),
    "kitchens": Job("returns.kitchens PEOPLE --episodes 5", "--episodes 1 --seconds 0.002 --kitchens cramped-room"),
    "foretelling": Job("beliefs.foretelling PEOPLE", "--kitchens forced-coordination"),
    "budgets": Job("returns.variations POPULATIONS --tables budgets --episodes 100", "--episodes 2"),
    "many-types": Job("returns.paper_tasks POPULATIONS --many-types --episodes 50", "--episodes 2"),
    "libraries": Job("returns.libraries --episodes 50", "--episodes 2 --seconds 0.01"),
    "survey": Job("returns.survey", "--only tic"),
    "jax-survey": Job("returns.survey --jax", "--only kuhn", needs_jax=True),
    "jax-foraging": Job("returns.jax_foraging", "--episodes 2", needs_jax=True),
    "gauntlet": Job("returns.gauntlet --models MODELS --workers 1 --summary", "--games tiger"),
    "poker": Job("returns.poker", "--seeds 11 12 --seconds 0.005"),
    "gauntlet-bots": Job(
        "returns.gauntlet_bots --episodes 20 --budgets 1 3 10", "--games late --episodes 2 --robust 0"
    ),
    "gauntlet-policies": Job("returns.gauntlet_policies --episodes 6", "--games tiger"),
    "card-games": Job("returns.card_games", "--deals 2"),
    "beside-scripts": Job("returns.beside_scripts --episodes 30", "--episodes 2 --seconds 0.01"),
    "methods": Job("returns.variations POPULATIONS --tables methods --episodes 100", "--episodes 2"),
    "built-in": Job("returns.built_in", "--episodes 2"),
    "continuous": Job("tables.study_tables continuous", "--episodes 2"),
    "crowd-goals": Job("beliefs.crowd_goals", "--only guided --people 8 --episodes 2"),
    "memory": Job("speed.memory POPULATIONS", "--quick"),
    "meetings": Job("tables.study_tables meetings --populations POPULATIONS", "--episodes 2"),
    "pondering": Job("returns.pondering", "--episodes 3"),
}
JOBS = ALONE | SIDE_BY_SIDE
