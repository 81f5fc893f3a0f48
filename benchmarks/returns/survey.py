"""Whether the belief holds through whole episodes of other libraries' environments, and what the planner earns there.

Each environment runs in a new process, with default settings. It gets a fixed time, so short games get many episodes
and long ones few. The best fixed policy is chosen on other episodes, and then plays the planner's. The candidates are
random play, the first and the last legal action, and each constant action if there are few.
"""

import argparse
import functools
import itertools
import json
import re
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

import coplayer as cp
from benchmarks.harness.keeping import kept
from benchmarks.harness.printing import difference, interval, print_heading, print_row
from benchmarks.harness.selecting import matching
from benchmarks.problems.library_loops import JAX_GAMES, Turns, jax_names, made, names
from coplayer.support.intervals import half_width, verdict

MOST_STEPS = 200  # Of our own. A longer episode is cut there, also for the fixed policies.
MOST_SECONDS = 30  # Of an episode, which is also cut if its steps are so late.
MOST_EPISODES = 200
FEWEST_EPISODES = 5  # With fewer, the return gets no verdict.
FIRST_STEPS = 10
BELIEFS = HELD, LOST = "Held", "Lost"
RETURNS = "better", "tie", "worse", "too few episodes"
REFUSED = "Refused"
_MOST_CONSTANTS = 10
_CHOOSING_SHARE = 0.1  # Of an environment's time, in which the fixed policies are tried.
_SECONDS_TO_HANG = 600  # Beyond an environment's time. JAX may compile for minutes.
_LIBRARIES = {"pettingzoo": "PettingZoo", "gymnasium": "Gymnasium", "openspiel": "OpenSpiel"}
_LIBRARIES |= dict(zip(JAX_GAMES, ("JaxMARL", "Jumanji", "Pgx", "gymnax"), strict=True))

Loop = Callable[[int, np.random.Generator], Turns]
Choose = Callable[[int, Any, Any, np.random.Generator], Any]
"""An action, from the step's number, the observation, the legal actions and a generator."""


class Result(NamedTuple):
    ours: list[float]
    fixed: list[float]
    policy: str  # The best fixed one.
    surprises: list[int]  # At each of the planner's steps, through all episodes.
    is_cut: bool
    simulations: float  # A step.

    @property
    def gains(self) -> np.ndarray:
        return np.subtract(self.ours, self.fixed)

    @property
    def jump(self) -> float:
        """A few episodes that all end alike must still allow for one that is as far off as any return."""
        return float(np.ptp(self.ours + self.fixed))

    @property
    def outcome(self) -> tuple[str, str]:
        """That of the belief, and that of the return."""
        belief = LOST if any(self.surprises) else HELD
        if len(self.ours) < FEWEST_EPISODES:
            return belief, RETURNS[-1]
        return belief, verdict(self.gains.mean(), half_width(self.gains, self.jump))


class Planning:
    """A planner as a `Choose`, which counts its surprises and simulations."""

    def __init__(self, planner: cp.Planner) -> None:
        self._planner = planner
        self._action = None
        self.surprises: list[int] = []
        self.simulations: list[int] = []

    def __call__(self, step: int, observation: Any, legal: Any, rng: np.random.Generator) -> Any:
        before = self._planner.belief.surprises if step else 0
        if step:
            self._planner.update(self._action, observation, done=False)
        else:
            self._planner.reset(observation)
        self.surprises.append(self._planner.belief.surprises - before)
        decision = self._planner.plan(legal=legal)
        self.simulations.append(decision.simulations)
        self._action = decision.action
        return decision.action


def fixed_policies(game: cp.Game) -> dict[str, Choose]:
    if isinstance(game, cp.ContinuousGame):
        low, high = np.transpose(game.action_bounds[0])
        return {
            "random": lambda step, seen, legal, rng: tuple(rng.uniform(low, high)),
            "lowest": lambda *_: tuple(low),
            "middle": lambda *_: tuple((low + high) / 2),
            "highest": lambda *_: tuple(high),
        }
    count = game.action_counts[0]

    def policy(pick: Callable[[Any, np.random.Generator], int]) -> Choose:
        return lambda step, seen, legal, rng: int(pick(range(count) if legal is None else legal, rng))

    def constant(action: int, legal: Any, rng: np.random.Generator) -> int:
        return action if action in legal else legal[0]

    picks = {
        "random": lambda legal, rng: legal[rng.integers(len(legal))],
        "first legal": lambda legal, rng: legal[0],
        "last legal": lambda legal, rng: legal[-1],
    }
    if count <= _MOST_CONSTANTS:
        picks |= {f"action {action}": functools.partial(constant, action) for action in range(1, count - 1)}
    return {name: policy(pick) for name, pick in picks.items()}


class Episode(NamedTuple):
    total: float
    cut_at: int | None = None  # The step.


def played(loop: Loop, choose: Choose, *seeds: int, cut_at: int | None = None) -> Episode:
    """The episode that these seeds give."""
    world, own = np.random.default_rng(seeds).spawn(2)
    turns, action = loop(int(world.integers(2**31)), world), None
    end = time.perf_counter() + MOST_SECONDS
    for step in itertools.count():
        try:
            observation, legal, total = turns.send(action)
        except StopIteration as ending:
            return Episode(float(ending.value))
        if step in (cut_at, MOST_STEPS) or (step and time.perf_counter() > end):
            break
        action = choose(step, observation, legal, own)
    return Episode(float(total), step)


def episodes_within(seconds: float) -> Iterator[int]:
    """The numbers of the episodes that begin in time, and at least the first."""
    end = time.perf_counter() + seconds
    yield 0
    yield from itertools.takewhile(lambda _: time.perf_counter() < end, range(1, MOST_EPISODES))


def best_fixed(loop: Loop, policies: dict[str, Choose], seed: int, seconds: float) -> str:
    returns = [[played(loop, each, seed, 1, n).total for each in policies.values()] for n in episodes_within(seconds)]
    return list(policies)[np.mean(returns, axis=0).argmax()]


def measure(name: str, seed: int, seconds: float) -> Result:
    game, loop = made(name)
    planning = Planning(cp.Planner(game, seed=seed))
    ours = [played(loop, planning, seed, 0, number) for number in episodes_within(seconds)]
    policies = fixed_policies(game)
    best = best_fixed(loop, policies, seed, _CHOOSING_SHARE * seconds)
    fixed = [played(loop, policies[best], seed, 0, number, cut_at=each.cut_at) for number, each in enumerate(ours)]
    returns = ([each.total for each in episodes] for episodes in (ours, fixed))
    is_cut = any(each.cut_at for each in ours + fixed)
    return Result(*returns, best, planning.surprises, is_cut, float(np.mean(planning.simulations or [0])))


def measure_or_refuse(name: str, seed: int, seconds: float) -> Result | str:
    try:
        return measure(name, seed, seconds)
    except cp.InputError as error:
        return str(error).split(". ")[0]


def in_new_process(name: str, seed: int, seconds: float) -> Any:
    command = [sys.executable, "-m", __spec__.name, "--here", name, "--seed", str(seed), "--seconds", str(seconds)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=seconds + _SECONDS_TO_HANG)
    return json.loads(done.stdout.splitlines()[-1])


def short_name(name: str) -> str:
    return re.sub(r"_v\d+$", "", re.split("[:.]", name)[-1])


def print_summary(results: dict[str, Result | str], title: str) -> None:
    """A row for each outcome, with the environments of each library that have it."""

    def entry(name: str, result: Result | str) -> str:
        if isinstance(result, str):
            return short_name(name)
        share = f" ({max(np.mean(np.greater(result.surprises, 0)), 0.01):.0%})" if any(result.surprises) else ""
        return f"{short_name(name)}{'†' * result.is_cut}{share}"

    libraries = list(dict.fromkeys(name.partition(":")[0] for name in results))
    print_heading(title, "Belief", "Return", "Count", *(_LIBRARIES[library] for library in libraries))
    outcomes = {name: (REFUSED, "") if isinstance(each, str) else each.outcome for name, each in results.items()}
    for outcome in (*itertools.product(BELIEFS, RETURNS), (REFUSED, "")):
        if alike := [name for name in results if outcomes[name] == outcome]:
            cells = (
                [entry(name, results[name]) for name in alike if name.startswith(f"{each}:")] for each in libraries
            )
            print_row(*outcome, len(alike), *map(", ".join, cells))


def print_details(results: dict[str, Result | str], title: str) -> None:
    columns = "Episodes", "Steps", "Surprises", f"In the first {FIRST_STEPS} steps", "Simulations a step", "Return"
    columns += "Best fixed policy", "Its return", "Gain"
    print_heading(title, "Environment", *columns)
    for name, result in results.items():
        if isinstance(result, str):
            print_row(f"`{name}`", f"{REFUSED}: {result}", *[""] * (len(columns) - 1))
            continue
        surprises = result.surprises
        counts = f"{len(result.ours)}{', cut' * result.is_cut}", len(surprises), sum(surprises)
        counts += sum(surprises[:FIRST_STEPS]), f"{result.simulations:,.0f}"
        gain = RETURNS[-1] if len(result.ours) < FEWEST_EPISODES else difference(result.gains, 2, result.jump)
        print_row(f"`{name}`", *counts, interval(result.ours, 2), result.policy, interval(result.fixed, 2), gain)


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", help="those whose names contain one of these")
    arguments.add_argument(
        "--jax", action="store_true", help="JaxMARL, Jumanji, Pgx and gymnax, in place of the others"
    )
    arguments.add_argument("--seconds", type=float, default=12.0, help="for which an environment begins new episodes")
    arguments.add_argument("--details", action="store_true", help="a row for each environment")
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--here", help=argparse.SUPPRESS)
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    if options.here:
        print(json.dumps(measure_or_refuse(options.here, options.seed, options.seconds)))
        return
    chosen = matching(jax_names() if options.jax else names(), options.only)
    results: dict[str, Result | str] = {}
    for name in chosen:
        try:
            found = kept(in_new_process, name, options.seed, options.seconds)
        except subprocess.SubprocessError:  # The others go on, and the next run tries this one again.
            traceback.print_exc()
        else:
            results[name] = found if isinstance(found, str) else Result(*found)
    title = f"{len(results)} environments, each with the episodes that begin within {options.seconds:g} s"
    (print_details if options.details else print_summary)(results, title)
    failed = [name for name in chosen if name not in results]
    sys.exit(f"These crashed or hung: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
