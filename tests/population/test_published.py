"""Payoffs and baselines on the authors' networks against their published figures."""

import numpy as np
import paper
import pytest
from scipy import stats

import coplayer as cp

pytestmark = pytest.mark.slow

# Networks step 4 million times for 1,000 episodes a pairing of predator-prey-4, so those games play fewer.
EPISODES = {"driving": 1000, "pursuit-evasion": 1000, "predator-prey-2": 200, "predator-prey-4": 100}


def published_cell(rows, game, lineup, agent):
    """The mean and standard deviation of `agent`'s policy, over every seating if the game is symmetric."""
    matching = []
    for row in rows:
        names, seat = row["networks"].split(), int(row["agent"])
        if sorted(names) == sorted(lineup) and (names[seat] == lineup[agent] if game.symmetric else seat == agent):
            matching.append(row)
    episodes = sum({row["networks"]: int(row["episodes"]) for row in matching}.values())
    return *np.mean([[float(row["mean_return"]), float(row["std"])] for row in matching], axis=0), episodes


@pytest.mark.parametrize("task", paper.TASKS)
def test_payoffs_agree_within_sampling_error(imported, task):
    name, agent = paper.TASKS[task]
    population = cp.load_population(imported / name)
    payoffs = population.payoffs(agent, episodes=EPISODES[name])
    assert payoffs.mean_returns.shape == (5, 5 if "prey" in name else 4)
    rows = [row for row in paper.table("payoffs.csv") if row["environment"] == name.replace("-", "_")]
    scores = []
    for (own, other), mean in np.ndenumerate(payoffs.mean_returns):
        lineup = [payoffs.types[other]] * len(population.game.action_counts)
        lineup[agent] = payoffs.policies[own]
        published, deviation, episodes = published_cell(rows, population.game, lineup, agent)
        error = np.hypot(payoffs.ci95[own, other] / 1.96, deviation / episodes**0.5)
        scores.append((mean - published) / error)
    # Over 110 cells, a correct table passes 4 standard errors in about 1 run of 140.
    assert np.abs(scores).max() < 4
    assert stats.chi2.sf(np.square(scores).sum(), len(scores)) > 1e-4


@pytest.mark.parametrize("method", ["meta-policy", "best-response"])
@pytest.mark.parametrize("task", paper.TASKS)
def test_baselines_agree_within_sampling_error(imported, task, method):
    name, agent = paper.TASKS[task]
    population = cp.load_population(imported / name)
    settings = {"agent": agent, "method": method, "payoff_episodes": EPISODES[name]}
    result = cp.evaluate(population.game, population, episodes=400, **settings)
    wanted = ("baselines", task, method.replace("-", "_"))
    (row,) = [row for row in paper.table("returns.csv") if (row["study"], row["task"], row["method"]) == wanted]
    error = np.hypot(result.ci95, float(row["ci95"])) / 1.96
    assert abs(result.mean_return - float(row["mean_return"])) < 3.3 * error  # 1 run in 100, over the ten.


def test_as_the_pursuer_the_planner_beats_the_published_meta_policy(imported):
    task = "pursuer"
    name, agent = paper.TASKS[task]
    population = cp.load_population(imported / name)
    result = cp.evaluate(population.game, population, agent=agent, method="potmmcp", simulations=500, episodes=60)
    wanted = ("baselines", task, "meta_policy")
    (row,) = [row for row in paper.table("returns.csv") if (row["study"], row["task"], row["method"]) == wanted]
    assert result.mean_return - result.ci95 > float(row["mean_return"]) + float(row["ci95"])
    assert result.surprises_per_step == 0
