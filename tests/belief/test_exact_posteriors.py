"""The belief against the exact posteriors of benchmarks/beliefs/posteriors.py, on a counted budget."""

import dataclasses
from functools import partial

import numpy as np
import pytest

from benchmarks.beliefs import cases
from benchmarks.beliefs.filters import distances, lacking, new_tracker, recorded_episode, run_bootstrap, run_tracker

PARTICLES = 2000
SEEDS = (0,)
MOST_STEPS = 6
# N independent draws miss a marginal of k values by about sqrt((k - 1) / (2 pi N)) in total variation at most: 0.027
# for ten values and 2,000 draws. So the benchmark's target leaves room for an effective size of under a third of that.
MOST_DISTANCE = 0.05
# A case of each kind. The others repeat these, or take too long.
SAMPLED = "bits-compiled code rare-start rare-start-shown-late cards-turned cards-played drawing-functions bots family"
SAMPLED += " ring-in-turns ring-missing light-dark walk-missing walkers"
SEEN_OR_GIVEN = [
    "types-4",
    "types-4-given",
    "types-100",
    "types-100-compiled",
    "agents-8",
    "agents-8-compiled",
    "agents-50",
    "agents-50-given",
]


def tracked(name, particles=PARTICLES, most_steps=MOST_STEPS):
    """Yields coplayer's run over each episode of a case, and the exact answers."""
    case = cases.CASES[name]()
    case = dataclasses.replace(case, steps=min(case.steps, most_steps))
    assert not lacking(case.needs())
    tracker = new_tracker(case.game, case.population(), simulations=100, particles=particles, seed=0)
    for seed in SEEDS:
        episode = recorded_episode(case, seed)
        yield run_tracker(case, tracker, episode, seed), list(case.exact(episode))


@pytest.mark.parametrize("name", SAMPLED.split())
def test_the_belief_is_near_the_exact_posterior_and_never_surprised(name):
    runs = list(tracked(name))
    assert np.mean([distances(run.answers, exact) for run, exact in runs]) <= MOST_DISTANCE
    assert not any(run.surprises for run, _ in runs)


@pytest.mark.parametrize("name", SEEN_OR_GIVEN)
def test_seen_or_given_actions_give_bayes_rule_to_six_digits(name):
    most_steps = 2 if name == "agents-8-compiled" else MOST_STEPS  # Each of its steps takes millions of draws.
    for run, exact in tracked(name, particles=200, most_steps=most_steps):
        for answer, truth in zip(run.answers, exact, strict=True):
            np.testing.assert_allclose(answer["type"], truth["type"], rtol=0, atol=1e-6)


# Small enough for a bootstrap filter, which shares no code with the exact answers or with coplayer's filter.
SMALL_CASES = {
    "bits": partial(cases.bits, size=4, block=2),
    "bits-compiled": partial(cases.bits, size=4, block=2, compiled=True),
    "code": partial(cases.code, length=3, base=2),
    "fault": partial(cases.fault, rarity=0.7, alarm_step=2),
    "cards-turned": partial(cases.turned_cards, deck=6, hand=2),
    "cards-played": partial(cases.played_cards, deck=5, hand=2),
    "cards-played-in-turns": partial(cases.played_cards, deck=5, hand=2, noise=0.2, turns=True),
    "types-given": partial(cases.seen_types, 4, given=True),
    "joint-types": partial(cases.joint_types, others=2, actions=2, policies=2),
    "independent-types": partial(cases.independent_types, others=2),
    "bots": cases.sticky_bots,
    "family": cases.coin_family,
    "ring-missing": partial(cases.ring, missing_share=0.4),
    "ring-in-turns": partial(cases.ring, size=3, turns=True),
    "light-dark": cases.light_dark,
    "walk-missing": partial(cases.walk, missing_share=0.4),
    "walkers": partial(cases.walkers, count=1),
}


@pytest.mark.parametrize("name", SMALL_CASES)
def test_each_exact_answer_agrees_with_a_large_bootstrap_filter(name):
    case = SMALL_CASES[name]()
    episode = recorded_episode(case, seed=0)[:5]
    run = run_bootstrap(case, episode, count=8000, seed=0)
    # The errors of the four steps add up. With a quarter of the particles fitting in each, the last rests on about 500
    # independent draws, which by the formula above miss four values by 0.03. So a case must be small, or its posterior
    # far from uniform.
    assert distances(run.answers, case.exact(episode)).max() < 0.04
