"""A game file for studies. Its episodes fail, crash or dawdle as files beside it say."""

SOURCE = '''
import os
import time
from pathlib import Path

import coplayer as cp

HERE = Path(__file__).parent


class Coins(cp.Game):
    """Agent 0 earns 1 for matching the other's coin, and a tip that the start fixes."""

    action_counts, max_steps, discount = (2, 2), 3, 0.9

    def initial(self, rng):
        tip = int(rng.integers(1000))
        return tip, [tip, tip]

    def step(self, tip, actions, rng):
        return tip, actions[::-1], [(actions[0] == actions[1]) + tip / 3000, 0.0], [False, False]


class Coin(cp.Policy):
    greedy = True

    def __init__(self, side):
        self.side = side

    def start(self, tip):
        if (HERE / f"raise-{tip}").exists():
            raise ValueError("a bad tip")
        if (HERE / f"crash-{tip}").exists():
            os._exit(1)
        if (HERE / f"crash-once-{tip}").exists():
            (HERE / f"crash-once-{tip}").unlink()
            os._exit(1)
        if (HERE / "slow").exists():
            time.sleep(0.02)

    def advance(self, memory, action, observation):
        return None

    def probabilities(self, memory):
        return [1 - self.side, self.side]


def types(game):
    return cp.Population(game, {'<b>&"=1+1': Coin(0), "=$tails$": Coin(1)})


def plain(game):
    return cp.Population(game, {"heads": lambda seen: 0, "tails": lambda seen: 1})
'''
NAME = '<b>&"=1+1'


def write_study(folder, *lines):
    (folder / "coins.py").write_text(SOURCE)
    (folder / "study.toml").write_text("\n".join(['game = "coins.py:Coins"', "payoff_episodes = 2", *lines]))
    return folder / "study.toml"
