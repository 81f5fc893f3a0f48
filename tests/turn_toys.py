"""Small games with turns, in-place steps and batches, and types for them."""

import itertools
import random

import numpy as np
from toys import Listed

import coplayer as cp

PASS, BET = 0, 1


class Kuhn(Listed):
    """Kuhn poker. A state is (cards, bets), and an observation is (own card, bets)."""

    action_counts, max_steps, discount = (2, 2), 3, 1.0

    def initial_outcomes(self):
        return [(1 / 6, self._seen(cards, ())) for cards in itertools.permutations(range(3), 2)]

    def agents_to_act(self, state):
        return [len(state[1]) % 2]

    def outcomes(self, state, actions):
        cards, bets = state
        bets = (*bets, int(actions[len(bets) % 2]))
        showdown = 1 if cards[0] > cards[1] else -1
        gains = {
            (PASS, PASS): showdown,
            (BET, PASS): 1,
            (BET, BET): 2 * showdown,
            (PASS, BET, PASS): -1,
            (PASS, BET, BET): 2 * showdown,
        }
        gain = float(gains.get(bets, 0))
        return [(1.0, (*self._seen(cards, bets), [gain, -gain], [bets in gains] * 2))]

    def _seen(self, cards, bets):
        return (cards, bets), [(card, bets) for card in cards]


def kuhn_equilibrium(observation):
    """For either agent. The best reply to it earns -1/18 as agent 0, and 1/18 as agent 1."""
    card, bets = observation
    by_card = {(): (0, 0, 0), (PASS,): (1 / 3, 0, 1), (BET,): (0, 1 / 3, 1), (PASS, BET): (0, 1 / 3, 1)}
    return [1 - by_card[bets][card], by_card[bets][card]]


class Scheduled(Listed):
    """`schedule` lists who acts in each step, and the state counts the steps.

    Each step gives every agent 1 plus the sum of the actions. An agent sees the count when it may look, and else None.
    """

    action_counts, discount = (2, 2), 0.5

    def __init__(self, *schedule, max_steps=None):
        self.schedule = schedule
        self.max_steps = max_steps

    def initial_outcomes(self):
        return [(1.0, (0, self._observations(0)))]

    def agents_to_act(self, state):
        return self.schedule[state]

    def legal_actions(self, state, agent):
        assert agent in self.schedule[state]
        return [0, 1]

    def outcomes(self, state, actions):
        assert all(action == 0 for agent, action in enumerate(actions) if agent not in self.schedule[state])
        is_over = state + 1 == len(self.schedule)
        return [(1.0, (state + 1, self._observations(state + 1), [1.0 + sum(actions)] * 2, [is_over] * 2))]

    def _observations(self, state):
        looking = self.schedule[state] if state < len(self.schedule) else (0, 1)
        return [state if agent in looking else None for agent in (0, 1)]


class Diarist(cp.Policy):
    """Always takes action 1. `histories` has every history that it was shown."""

    def __init__(self):
        self.histories = []

    def start(self, observation):
        self.histories.append((observation,))
        return self.histories[-1]

    def advance(self, memory, action, observation):
        self.histories.append((*memory, action, observation))
        return self.histories[-1]

    def probabilities(self, memory):
        return [0.0, 1.0]


class Tally(cp.Game):
    """Steps in place. The state holds each agent's sum of actions. An agent sees the other's, and earns its own."""

    action_counts, max_steps, discount, steps_in_place = (2, 2), 3, 1.0, True

    def initial(self, rng):
        return {"sums": [0, 0]}, [0, 0]

    def step(self, state, actions, rng):
        sums = state["sums"]
        for agent, action in enumerate(actions):
            sums[agent] += int(action)
        return state, sums[::-1], list(map(float, sums)), [False, False]

    def initial_outcomes(self):
        return [(1.0, self.initial(None))]

    def outcomes(self, state, actions):
        return [(1.0, self.step(state, actions, None))]


class Climb(cp.Game):
    """Has a batched step. The state is the sum of all actions so far, which both agents see and earn."""

    action_counts, max_steps = (2, 2), 4

    def initial(self, rng):
        return 0, [0, 0]

    def step(self, state, actions, rng):
        height = state + sum(actions)
        return height, [height] * 2, [float(height)] * 2, [height > 4] * 2

    def batched_step(self, states, actions, rng):
        heights = np.asarray(states) + actions.sum(axis=1)
        for_both = np.stack([heights, heights], axis=1)
        return heights, for_both, for_both, for_both > 4


class Alternator:
    """An agent for `cp.Bot`, which takes actions 1, 0, 1 and so on."""

    def __init__(self):
        self.turns = 0

    def act(self, observation):
        self.turns += 1
        return self.turns % 2


class Tosser:
    """An agent for `cp.Bot`, which tosses its own coin."""

    def __init__(self):
        self.rng = random.Random()

    def act(self, observation):
        return self.rng.randrange(2)
