"""The steps a second of a search in JAX environments, against one jitted scan over 256 rows. Run it alone.

The scan has the same environment and one policy for each agent. It never resets, and all of its steps count. Of the
search, only the steps of finished rollouts and of the tree count. Both are timed by turns, in CPU time.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import coplayer as cp
from benchmarks.harness.printing import print_heading, print_row
from benchmarks.problems import jax_types
from coplayer.planner.planner import engine_of

ROWS, SCAN_STEPS = 256, 100


def scan_of(reset: Callable[..., Any], step: Callable[..., Any]) -> Callable[[], float]:
    """A function that times one run of the scan. `step` maps a key and a carry to the next carry and a reward."""

    @jax.jit
    def scan(key, carry):
        def body(carry, key):
            return jax.vmap(step)(jax.random.split(key, ROWS), carry)

        return jax.lax.scan(body, carry, jax.random.split(key, SCAN_STEPS))[1].sum()

    key = jax.random.PRNGKey(0)
    first = jax.jit(jax.vmap(reset))(jax.random.split(key, ROWS))

    def seconds() -> float:
        started = time.process_time()
        scan(key, first).block_until_ready()
        return time.process_time() - started

    seconds()
    return seconds


def overcooked() -> tuple[cp.Population, Callable[[], float]]:
    game = cp.make("jaxmarl:overcooked")
    env = game.driver.env
    weights = jax_types.cook_parameters(game.initial(np.random.default_rng(0))[1][0])

    def step(key, carry):
        observations, state = carry
        *keys, key = jax.random.split(key, 3)
        actions = {
            agent: jax.random.categorical(keys[place], jax_types.cook(weights[place], None, observations[agent])[0])
            for place, agent in enumerate(env.agents)
        }
        observations, state, rewards, _, _ = env.step_env(key, state, actions)
        return (observations, state), rewards["agent_0"]

    types = {f"cook-{number}": cp.JaxPolicy(jax_types.cook, each) for number, each in enumerate(weights)}
    return cp.Population(game, types), scan_of(env.reset, step)


def foraging() -> tuple[cp.Population, Callable[[], float]]:
    game = cp.make("jumanji:LevelBasedForaging-v0")
    env = game.driver.env
    tastes = np.array([jax_types.TASTES["nearest"], jax_types.TASTES["follower"]], np.float32)

    def reset(key):
        state, timestep = env.reset(key)
        return state, timestep.observation

    def step(key, carry):
        state, observation = carry
        each = observation._replace(step_count=jnp.repeat(observation.step_count, 2))
        logits, _ = jax.vmap(jax_types.forage)(tastes, None, each)
        state, timestep = env.step(state, jax.random.categorical(key, jnp.where(each.action_mask, logits, -jnp.inf)))
        return (state, timestep.observation), timestep.reward[0]

    return cp.Population(game, jax_types.foragers()), scan_of(reset, step)


TASKS = {"overcooked": overcooked, "foraging": foraging}


def measure(task: str, seconds: float, decisions: int, seed: int) -> list[str]:
    population, scan_seconds = TASKS[task]()
    game, rng = population.game, np.random.default_rng(seed)
    planner = cp.Planner(game, population, seconds=seconds, seed=seed, clock=time.process_time)
    runner, rows = engine_of(planner).search.runners[0], []
    while len(rows) < decisions:
        partner = list(population.policies.values())[rng.integers(len(population.policies))]
        (state, seen), done = game.initial(rng), [False]
        planner.reset(seen[0])
        while len(rows) < decisions and not done[0]:
            started = time.process_time()
            decision = planner.plan()
            searching = time.process_time() - started
            legal = list(game.legal_actions(state, 1))
            chances = np.array(partner.probabilities(partner.start(seen[1])))[legal]
            state, seen, _, done = game.step(
                state, (decision.action, rng.choice(legal, p=chances / chances.sum())), rng
            )
            started = time.process_time()
            planner.update(decision.action, seen[0], done=done[0])
            updating = time.process_time() - started
            rows.append((runner.steps_made, decision.simulations, searching, updating, scan_seconds()))
    steps, simulations, searching, updating, scanning = np.sum(rows, axis=0)
    bare, rate = decisions * ROWS * SCAN_STEPS / scanning, steps / searching
    shares = f"{rate / bare:.0%}", f"{steps / (searching + updating) / bare:.0%}"
    return [f"{bare:,.0f}", f"{rate:,.0f}", *shares, f"{simulations / decisions:,.0f}"]


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    arguments.add_argument("--seconds", type=float, default=0.1)
    arguments.add_argument("--decisions", type=int, default=100)
    arguments.add_argument("--seed", type=int, default=1)
    options = arguments.parse_args()
    columns = "Task", "The scan", "The search", "Ratio", "With the belief's time", "Simulations a decision"
    print_heading(f"Steps a second, at {options.seconds} s a decision", *columns)
    for task in options.tasks:
        print_row(task, *measure(task, options.seconds, options.decisions, options.seed))


if __name__ == "__main__":
    main()
