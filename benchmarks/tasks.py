"""The paper's five tasks, and the command-line argument that finds their populations."""

import argparse
from pathlib import Path

# The game and the planning agent.
TASKS = {
    "driving": ("driving", 0),
    "evader": ("pursuit-evasion", 0),
    "pursuer": ("pursuit-evasion", 1),
    "predator_prey_2": ("predator-prey-2", 0),
    "predator_prey_4": ("predator-prey-4", 0),
}


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("populations", type=Path, help="the folder that `coplayer import-paper` wrote")
    return arguments
