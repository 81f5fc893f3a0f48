"""The compiled part of the filter: stepping hypotheses, and collecting the results that fit the evidence.

A draw steps one hypothesis with one seed, through every combination of the choices that it has the breadth to list.
Matching an observation is a likelihood of 0 or 1.
"""

from math import exp, inf, log
from typing import NamedTuple

import numpy as np

from coplayer.belief import stepping
from coplayer.belief.evidence import Steps
from coplayer.belief.particles import TINY, Hypotheses, empty_like
from coplayer.belief.seeds import seed_of_draw, write_first_words
from coplayer.belief.stepping import Lanes
from coplayer.model import interface
from coplayer.model.interface import Model
from coplayer.model.world import OBJECT, PACKED
from coplayer.native.compiler import Array, as_int, helper, kernel
from coplayer.native.random import DRAWN, uniform
from coplayer.native.references import by_reference
from coplayer.native.step_traces import ANYONE, OPEN, hold_next_listed
from coplayer.native.table import EMPTY, FIRST_KEY, copy, locate, new_table, with_value, with_values

_SELF_CHECKS = 32  # How many steps are also weighed by their own observation, to learn what a good fit is.
# A step that fits worse than this, against the best of its type, is kept only with a chance in proportion, and then
# weighs more (partial rejection control; Liu, Chen and Wong 1998).
_SURELY_KEPT = log(0.02)
_LARGEST_LOG_WEIGHT = 300.0  # Above this, likelihoods are rescaled, so that their sums cannot overflow.
_LINKS_PER_SUCCESSOR = 3  # Room for the parents that lead to one successor, in the mean.

# A fit is a log-likelihood. Likelihoods are kept relative to that of the fit `scale`.
_COUNTS = "steps", "legal", "random", "fits", "fits_on_policy", "successors", "links", "most_words", "most_choices"
_FITS = "scale", "best", "best_with_other_ending", "least_own"
TALLY = np.dtype([(count, np.intp) for count in _COUNTS] + [(fit, np.float64) for fit in _FITS])
LINK = np.dtype(
    [
        ("parent", np.intp),
        ("successor", np.intp),
        ("likelihood", np.float64),  # Summed over its steps.
        ("samples", np.intp),  # How many of those were sampled.
        ("seed", np.uint64),  # Of one of them, drawn by likelihood. So are the link's choices.
        ("choice_count", np.intp),
    ],
    align=True,
)


@by_reference
class Draws(NamedTuple):
    """The steps tried in one belief update. Weights are worked out from these, once it is known how many there are."""

    tries: Array  # [parent]
    is_random: Array  # [parent]: whether its step may be. If not, one draw tells all.
    found: Hypotheses  # The successors. Equal ones are merged, by their keys.
    keys: Array
    table: Array
    last_actions: Array  # [successor, agent, node or action]: of the first step that led to it.
    links: Array  # [link] of LINK: a parent and a successor that fits.
    link_keys: Array
    link_table: Array
    link_odds: Array  # [link, group, type]
    link_choices: Array  # [link, choice]: values.
    best_fits: Array  # [type]
    tally: Array  # One TALLY.
    script: Array  # The values that every step's first choices must have.
    seed: Array  # One random word, from which those of the draws follow.
    capacity: int  # Of successors.
    breadth: int
    evenness: float
    asks: int
    is_untraced: bool  # Whether the game draws numbers that are in no trace, so that any step may be a sample.


def new_draws(model: Model, lanes: Lanes, held: Hypotheses, capacity: int, breadth: int) -> Draws:
    world = model.world
    successors = capacity + breadth
    links = _LINKS_PER_SUCCESSOR * capacity + breadth
    has_few_choices = world.kind not in (OBJECT, PACKED)
    return Draws(
        tries=np.zeros(len(held.weights), np.intp),
        is_random=np.zeros(len(held.weights), bool),
        found=empty_like(held, successors),
        keys=np.empty(successors, np.uint64),
        table=new_table(successors),
        last_actions=np.empty((successors, *lanes.last_actions.shape[1:]), np.int32),
        links=np.empty(links, LINK),
        link_keys=np.empty(links, np.uint64),
        link_table=new_table(links),
        link_odds=np.empty((links, *held.odds.shape[1:])),
        link_choices=np.empty(
            (links, (world.seats if has_few_choices else lanes.step_traces.choices).shape[1]), np.int32
        ),
        best_fits=np.full(len(world.noise_models), -inf),
        tally=np.array([(*[0] * len(_COUNTS), -inf, -inf, -inf, inf)], TALLY),
        script=np.zeros(0, np.int32),
        seed=np.zeros(1, np.uint64),
        capacity=capacity,
        breadth=breadth,
        evenness=0.0,
        asks=stepping.NOW_AND_THEN,
        is_untraced=False,
    )


@helper
def has_room(draws: Draws, running: int) -> bool:
    """Whether there is room for one more draw, beside those that are running."""
    tally, reserved = draws.tally[0], running * draws.breadth
    has_links = tally["links"] + reserved < _LINKS_PER_SUCCESSOR * draws.capacity
    return bool(has_links and tally["successors"] + reserved < draws.capacity)


@helper
def _blend(odds: Array, added: Array, share: float) -> None:
    """Mix a `share` of `added` into `odds` [group, type]. With a share of 1, `odds` may be uninitialised."""
    for group in range(len(odds)):
        for kind in range(odds.shape[1]):
            kept = (1 - share) * odds[group, kind] if share < 1 else 0.0
            odds[group, kind] = kept + share * added[group, kind]


@helper
def _successor(model: Model, lanes: Lanes, lane: int, draws: Draws) -> int:
    """The row of the lane's hypothesis among those found. A new one is added."""
    world, tally = model.world, draws.tally[0]
    key = with_values(with_value(FIRST_KEY, world.lanes[lane].type), world.states[lane])
    key = with_values(key, lanes.candidates[lane].reshape(lanes.candidates[lane].size))
    position = locate(draws.table, draws.keys, key)
    if draws.table[position] == EMPTY:
        draws.table[position], draws.keys[tally.successors] = tally.successors, key
        stepping.store(model, lanes, lane, draws.found, tally.successors)
        for agent in range(lanes.last_actions.shape[1]):
            copy(lanes.last_actions[lane, agent], draws.last_actions[tally.successors, agent])
        tally.successors += 1
    return as_int(draws.table[position])


@helper
def _link(draws: Draws, parent: int, successor: int) -> int:
    tally, key = draws.tally[0], with_value(draws.keys[successor], parent)
    position = locate(draws.link_table, draws.link_keys, key)
    if draws.link_table[position] == EMPTY:
        draws.link_table[position], draws.link_keys[tally.links] = tally.links, key
        link = draws.links[tally.links]
        link.parent, link.successor, link.likelihood, link.samples = parent, successor, 0.0, 0
        tally.links += 1
    return as_int(draws.link_table[position])


@helper
def _collect(model: Model, lanes: Lanes, lane: int, log_weight: float, is_sampled: bool, draws: Draws) -> None:
    run, tally = lanes.runs[lane], draws.tally[0]
    if log_weight > tally.scale + _LARGEST_LOG_WEIGHT:
        for earlier in range(tally.links):
            draws.links[earlier].likelihood *= exp(tally.scale - log_weight)
        tally.scale = log_weight
    index = _link(draws, run.row, _successor(model, lanes, lane, draws))
    link, likelihood = draws.links[index], max(exp(log_weight - tally.scale), TINY)
    link.likelihood += likelihood
    link.samples += is_sampled
    share = likelihood / link.likelihood
    _blend(draws.link_odds[index], lanes.odds[lane], share)
    if uniform(lanes.step_traces.stream) < share:
        link.seed = run.seed
        link.choice_count = min(lanes.step_traces.heads[lane].made, draws.link_choices.shape[1])
        for place in range(link.choice_count):
            draws.link_choices[index, place] = lanes.step_traces.choices[lane, place].value
    tally.fits += 1
    tally.fits_on_policy += run.noisy_actions == 0


@helper
def _judge(model: Model, lanes: Lanes, lane: int, steps: Steps, draws: Draws) -> None:
    """Count the lane's finished step, and collect it if it fits the evidence."""
    world, tally, run, head = model.world, draws.tally[0], lanes.runs[lane], lanes.step_traces.heads[lane]
    words = as_int(lanes.step_traces.words[lane, DRAWN])
    is_sampled = words > 0 or head.has_sampled or draws.is_untraced
    is_random = is_sampled or run.has_varied
    # A function or a Python game may have a generator of its own.
    draws.is_random[run.row] |= is_random or run.has_asked or (world.kind == OBJECT and len(world.memo.keys) == 0)
    tally.steps += 1
    tally.legal += 1
    tally.random += is_random
    tally.most_words = max(tally.most_words, words)
    tally.most_choices = max(tally.most_choices, head.made)
    if not stepping.is_possible(lanes, lane, steps):
        return
    if world.is_weighed and tally.legal <= _SELF_CHECKS and not steps.facts[0].is_missing:
        own_fit = interface.log_likelihood(model, lane, world.observations[lane, world.agent])
        for given_fit in lanes.given_fits[lane]:
            own_fit += given_fit
        tally.least_own = min(tally.least_own, own_fit if own_fit > -inf else inf)
    fit = stepping.fit_of(model, lanes, lane, steps)
    if fit == -inf:
        return
    if not stepping.has_right_ending(model, lanes, lane, steps):
        tally.best_with_other_ending = max(tally.best_with_other_ending, fit)
        return
    kind = world.lanes[lane].type
    bar = draws.best_fits[kind] + _SURELY_KEPT
    draws.best_fits[kind] = max(draws.best_fits[kind], fit)
    tally.best = max(tally.best, fit)
    if fit < bar and is_sampled and lanes.odds.shape[2] < 2:
        if uniform(lanes.step_traces.stream) >= exp(fit - bar):
            return
        fit = bar
    if stepping.keep(model, lanes, lane):
        _collect(model, lanes, lane, fit + head.log_weight, is_sampled, draws)


@helper
def _begin(model: Model, lanes: Lanes, lane: int, held: Hypotheses, steps: Steps, draws: Draws) -> bool:
    lanes.step_traces.heads[lane].breadth = draws.breadth
    return stepping.begin(model, lanes, lane, held, lanes.runs[lane].row, steps)


@helper
def _new_trace(lanes: Lanes, lane: int, row: int, draws: Draws) -> None:
    run, step_traces, head = lanes.runs[lane], lanes.step_traces, lanes.step_traces.heads[lane]
    run.row, run.step = row, 0
    run.seed = seed_of_draw(draws.seed[0], row, draws.tries[row])
    run.asks, run.may_queue = draws.asks, True
    write_first_words(run.seed, step_traces.words[lane])
    head.held, head.evenness, head.is_searching = len(draws.script), draws.evenness, False
    for place in range(head.held):
        step_traces.choices[lane, place].value = draws.script[place]
        step_traces.choices[lane, place].owner = ANYONE


@kernel
def propagate(model: Model, lanes: Lanes, held: Hypotheses, picks: Array, steps: Steps, draws: Draws) -> int:
    """Make a draw from each picked hypothesis. Returns for how many there was room."""
    taken = running = 0
    while running or (taken < len(picks) and has_room(draws, running)):
        for lane in range(stepping.lanes_in_use(model, True)):
            run = lanes.runs[lane]
            if not run.is_running and taken < len(picks) and has_room(draws, running):
                if lane == 0:
                    interface.prefetch(model, held.seats, picks[taken:])
                _new_trace(lanes, lane, as_int(picks[taken]), draws)
                taken += 1
                draws.tries[run.row] += 1
                run.is_running = _begin(model, lanes, lane, held, steps, draws)
                running += run.is_running
                draws.tally[0].steps += not run.is_running
            while run.is_running and stepping.play(model, lanes, lane, steps):
                _judge(model, lanes, lane, steps, draws)
                run.is_running = hold_next_listed(lanes.step_traces, lane) and _begin(
                    model, lanes, lane, held, steps, draws
                )
                running -= not run.is_running
            if not run.is_running:
                interface.vacate(model, lane)
        if running:
            interface.serve(model)
    return taken


@kernel
def add_up(draws: Draws, link_weights: Array, stream: Array, chosen: Array) -> None:
    """Fill in the successors' weights and odds. `chosen` [successor] gets one link of each, drawn by weight."""
    found = draws.found
    found.weights[: len(chosen)] = 0.0
    for index in range(len(link_weights)):
        successor, weight = draws.links[index].successor, max(link_weights[index], TINY)
        found.weights[successor] += weight
        share = weight / found.weights[successor]
        _blend(found.odds[successor], draws.link_odds[index], share)
        if uniform(stream) < share:
            chosen[successor] = index


def choices_of(draws: Draws, links: Array) -> Array:
    """The values [link, choice] of these links' choices, padded with OPEN."""
    counts = draws.links["choice_count"][links]
    width = counts.max(initial=0)
    return np.where(np.arange(width) < counts[:, None], draws.link_choices[links, :width], np.int32(OPEN))
