"""Checking what a game or a policy returns, and writing it into the model's arrays. This code is itself translated."""

import math
from typing import Any

import numpy as np

from coplayer.errors import InputError

_SUM_TOLERANCE = 1e-3


def write_outcome(rewards: Any, done: Any, reward_row: Any, done_row: Any) -> None:
    if len(rewards) != len(reward_row) or len(done) != len(done_row):
        raise InputError("step must return a reward and a done flag for each agent")
    total = 0.0
    for agent in range(len(reward_row)):
        reward_row[agent] = rewards[agent]
        done_row[agent] = bool(done[agent])
        total += reward_row[agent]
    if not math.isfinite(total):
        raise InputError("step must return finite rewards")


def count_step(turns: Any, actions: Any, done_row: Any, max_steps: Any) -> Any:
    """Note a step in `turns`: the clock, then who acts, then each agent's latest action. Returns whether play goes on."""
    count = len(actions)
    if max_steps is not None:
        turns[0] += 1
        if turns[0] == max_steps:
            done_row[:] = True
    for agent in range(count):
        if turns[1 + agent]:
            turns[1 + count + agent] = actions[agent]
        turns[1 + agent] = 0
    return not done_row.all()


def write_actors(actors: Any, flags: Any) -> None:
    for agent in actors:
        if isinstance(agent, bool | np.bool_) or not 0 <= agent < len(flags):
            raise InputError("agents_to_act must return a list of agents, like [0]")
        flags[agent] = 1


def write_legal(actions: Any, count: Any, flags: Any) -> None:
    flags[:] = False
    if len(actions) == 0:
        raise InputError("legal_actions gave an agent no action. Give it one, or mark the agent done")
    for action in actions:
        if isinstance(action, bool | np.bool_):
            raise InputError("legal_actions returned a mask. Give the actions themselves, like numpy.flatnonzero(mask)")
        if not 0 <= action < count:
            raise InputError("legal_actions returned an action that the agent does not have")
        flags[action] = True


def write_fields(observation: Any, sizes: Any, row: Any) -> None:
    fields = (observation,) if np.ndim(observation) == 0 else observation
    if len(fields) != len(sizes):
        raise InputError("an observation must have one field for each of observation_sizes")
    for index in range(len(sizes)):
        if not 0 <= fields[index] < sizes[index] or fields[index] != int(fields[index]):
            raise InputError("a field of an observation is not a whole number within observation_sizes")
        row[index] = fields[index]


def write_likelihood(given: Any, terms: Any, result: Any) -> None:
    """Write the sum into `result`. If `terms` has room, it gets their count, or -1 for one number, and then them."""
    result[0] = np.sum(given)
    if not result[0] < math.inf:
        raise InputError("observation_log_likelihood must return a number, or -inf for an impossible observation")
    parts = np.ravel(given)
    if len(terms) > len(parts):
        terms[0] = len(parts) if np.ndim(given) else -1
        terms[1 : 1 + len(parts)] = parts


def write_probabilities(given: Any, counts: Any, outputs: Any) -> None:
    """`counts` are the numbers of actions of the agents that the policy plays."""
    if len(given) not in counts:
        raise InputError("a policy must give one probability for each action")
    total = 0.0
    is_negative = False
    for action in range(len(given)):
        outputs[action] = given[action]
        total += given[action]
        is_negative |= given[action] < 0
    for action in range(len(given), len(outputs)):
        outputs[action] = 0
    if is_negative or not abs(total - 1) < _SUM_TOLERANCE:
        raise InputError("a policy's probabilities must not be negative, and must sum to 1")


def write_answer(answer: Any, counts: Any, outputs: Any) -> None:
    """Write what a function returns: an action, or one probability for each."""
    if isinstance(answer, tuple | list | np.ndarray):
        write_probabilities(answer, counts, outputs)
        return
    if not 0 <= answer < len(outputs):
        raise InputError("the function returned an action that the agent does not have")
    outputs[:] = 0
    outputs[answer] = 1


def write_value(value: Any, outputs: Any, place: int) -> None:
    if not math.isfinite(value):
        raise InputError("value must return a finite number")
    outputs[place] = value


def write_numbers(action: Any, numbers: Any) -> None:
    parts = np.ravel(action)
    if len(parts) != len(numbers) or not np.isfinite(parts).all():
        raise InputError("an action must have one finite number for each of the agent's action_bounds")
    numbers[:] = parts
