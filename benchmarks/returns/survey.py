"""Which of PettingZoo's, Gymnasium's and OpenSpiel's environments the planner can plan in, and how fast.

With --jax, those of JaxMARL, Jumanji, Pgx and gymnax. Each runs in a new process, and the planner is its first agent.
"""

import argparse
import functools
import importlib
import json
import pkgutil
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import coplayer as cp
from benchmarks.harness.printing import print_heading, print_row

DECISIONS = 10
MOST_SECONDS = 120
MOST_JAX_SECONDS = 600  # Most of them go into compiling.
PETTINGZOO_FAMILIES = "pettingzoo.classic", "mpe2", "pettingzoo.sisl"
GYMNASIUM_FAMILIES = "gymnasium.envs.toy_text", "gymnasium.envs.classic_control"
# They differ in chance, information, turns, players and size.
OPENSPIEL_GAMES = """
    2048 backgammon bargaining battleship blackjack blotto breakthrough catch checkers chess connect_four
    coop_box_pushing dark_hex euchre gin_rummy go goofspiel hanabi hearts kuhn_poker laser_tag leduc_poker liars_dice
    markov_soccer matrix_rps negotiation oh_hell othello phantom_ttt tic_tac_toe
"""
JAX_GAMES = {
    "jaxmarl": "overcooked overcooked_v2 coin_game switch_riddle MPE_simple_spread_v3",
    "jumanji": "LevelBasedForaging-v0 Cleaner-v0 Game2048-v1 Snake-v1",
    "pgx": "connect_four kuhn_poker leduc_holdem",
    "gymnax": "Breakout-MinAtar CartPole-v1 Catch-bsuite Pendulum-v1",
}


Turns = Iterator[tuple[Any, Any]]
"""It yields the planning agent's observation and legal actions, or None for those, and is sent its action."""


def names() -> list[str]:
    import gymnasium

    listed = []
    for family in PETTINGZOO_FAMILIES:
        modules = pkgutil.iter_modules(importlib.import_module(family).__path__)
        listed += [f"pettingzoo:{family}.{module.name}" for module in modules if re.search(r"_v\d+$", module.name)]
    specs = gymnasium.registry.values()
    listed += [f"gymnasium:{spec.id}" for spec in specs if str(spec.entry_point).startswith(GYMNASIUM_FAMILIES)]
    return listed + [f"openspiel:{name}" for name in OPENSPIEL_GAMES.split()]


def _aec_turns(env: Any, seed: int, rng: np.random.Generator) -> Turns:
    env.reset(seed=seed)
    for agent in env.agent_iter():
        observation, _, terminated, truncated, info = env.last()
        mask = (observation if isinstance(observation, dict) else info).get("action_mask")
        legal = np.arange(env.action_space(agent).n) if mask is None else np.flatnonzero(mask)
        if terminated or truncated:
            env.step(None)
        else:
            env.step((yield observation, legal) if agent == env.possible_agents[0] else rng.choice(legal))


def _parallel_turns(env: Any, seed: int, rng: np.random.Generator) -> Turns:
    observations, _ = env.reset(seed=seed)
    while (own := env.possible_agents[0]) in env.agents:
        actions = {agent: rng.integers(env.action_space(agent).n) for agent in env.agents}
        observations, *_ = env.step(actions | {own: (yield observations[own], None)})


def _gymnasium_turns(env: Any, seed: int, rng: np.random.Generator) -> Turns:
    observation, _ = env.reset(seed=seed)
    terminated = truncated = False
    while not (terminated or truncated):
        observation, _, terminated, truncated, _ = env.step((yield observation, None))


def _openspiel_turns(spiel: Any, seed: int, rng: np.random.Generator) -> Turns:
    state, has_strings = spiel.new_initial_state(), spiel.get_type().provides_information_state_string
    while not state.is_terminal():
        if state.is_chance_node():
            outcomes, chances = zip(*state.chance_outcomes(), strict=True)
            state.apply_action(rng.choice(outcomes, p=np.divide(chances, sum(chances))))
            continue
        movers = range(spiel.num_players()) if state.is_simultaneous_node() else [state.current_player()]
        actions = [rng.choice(state.legal_actions(mover)) for mover in movers]
        if movers[0] == 0:
            seen = state.information_state_string(0) if has_strings else state.observation_string(0)
            actions[0] = yield seen, state.legal_actions(0)
        state.apply_actions(actions) if state.is_simultaneous_node() else state.apply_action(actions[0])


def _random_key(rng: np.random.Generator) -> Any:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def _jaxmarl_turns(game: Any, env: Any, seed: int, rng: np.random.Generator) -> Turns:
    observations, state = env.reset(_random_key(rng))
    done = {"__all__": False}
    while not done["__all__"]:
        masks = env.get_legal_moves(state) if hasattr(env, "get_legal_moves") else None
        legal = [np.flatnonzero(masks[each]) for each in env.agents] if masks else list(map(range, game.action_counts))
        actions = [rng.choice(each) for each in legal]
        actions[0] = yield game.observation_for(observations), legal[0]
        joint = dict(zip(env.agents, np.int32(actions), strict=True))
        observations, state, _, done, _ = env.step(_random_key(rng), state, joint)


def _jumanji_turns(game: Any, env: Any, seed: int, rng: np.random.Generator) -> Turns:
    jit = importlib.import_module("jax").jit
    state, timestep = jit(env.reset)(_random_key(rng))
    while not timestep.last():
        masks = np.reshape(timestep.observation.action_mask, (len(game.action_counts), -1))
        legal = [np.flatnonzero(mask | ~mask.any()) for mask in masks]
        numbers = [rng.choice(each) for each in legal]
        numbers[0] = yield game.observation_for(timestep.observation), legal[0]
        actions = [game.env_action(number, agent) for agent, number in enumerate(numbers)]
        state, timestep = jit(env.step)(state, np.int32(actions).reshape(env.action_spec.shape))


def _pgx_turns(game: Any, env: Any, seed: int, rng: np.random.Generator) -> Turns:
    jit = importlib.import_module("jax").jit
    state = jit(env.init)(_random_key(rng))
    while not state.terminated:
        legal = np.flatnonzero(state.legal_action_mask)
        action = (yield state.observation, legal) if state.current_player == 0 else rng.choice(legal)
        state = jit(env.step)(state, np.int32(action), _random_key(rng))


def _gymnax_turns(game: Any, made: Any, seed: int, rng: np.random.Generator) -> Turns:
    env, parameters = made
    observation, state = env.reset(_random_key(rng), parameters)
    terminated = truncated = False
    while not (terminated or truncated):
        action = yield observation, None
        observation, state, _, terminated, truncated, _ = env.step(_random_key(rng), state, action, parameters)


JAX_LOOPS = {"jaxmarl": _jaxmarl_turns, "jumanji": _jumanji_turns, "pgx": _pgx_turns, "gymnax": _gymnax_turns}


def _made(name: str) -> tuple[cp.Game, Any, Any]:
    """The game, the real environment, and its loop."""
    library, _, source = name.partition(":")
    if library in JAX_LOOPS:
        env = importlib.import_module(library).make(source)
        game = cp.from_jax(env)
        return game, env, functools.partial(JAX_LOOPS[library], game)
    if library == "gymnasium":
        env = importlib.import_module("gymnasium").make(source)
        return cp.from_gymnasium(env), env, _gymnasium_turns
    if library == "openspiel":
        spiel = importlib.import_module("pyspiel").load_game(source)
        return cp.from_openspiel(spiel), spiel, _openspiel_turns
    is_in_turns = source.startswith("pettingzoo.classic")
    module = importlib.import_module(source)
    env = module.env() if is_in_turns else module.parallel_env()
    return cp.from_pettingzoo(env), env, _aec_turns if is_in_turns else _parallel_turns


def measure(name: str, seed: int) -> list[str]:
    started = time.perf_counter()
    game, env, loop = _made(name)
    planner, rng = cp.Planner(game, seed=seed), np.random.default_rng(seed)
    decisions, surprises, first = [], 0, 0.0
    while len(decisions) < DECISIONS:
        turns, action = loop(env, int(rng.integers(2**31)), rng), None
        while len(decisions) < DECISIONS:
            try:
                observation, legal = turns.send(action)
            except StopIteration:
                break
            planner.reset(observation) if action is None else planner.update(action, observation, done=False)
            searching = time.perf_counter()
            decision = planner.plan(legal=legal)
            decisions.append((decision.simulations, time.perf_counter() - searching))
            action, first = decision.action, first or time.perf_counter() - started
        surprises += planner.belief.surprises * (action is not None)
    simulations, seconds = np.sum(decisions, axis=0)
    return ["plans", f"{simulations / seconds:,.0f}", f"{first:.1f}", str(surprises)]


def in_new_process(name: str, seed: int) -> list[str]:
    command = [sys.executable, "-m", __spec__.name, "--here", name, "--seed", str(seed)]
    limit = MOST_JAX_SECONDS if name.partition(":")[0] in JAX_GAMES else MOST_SECONDS
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return ["HANGS", "", "", ""]
    if done.returncode:
        return [f"CRASHES: {done.stderr.strip().splitlines()[-1:]}", "", "", ""]
    return json.loads(done.stdout.splitlines()[-1])


def main() -> None:
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--only", nargs="+", default=[""], help="those whose names contain one of these")
    arguments.add_argument("--jax", action="store_true", help="the libraries that are written in JAX")
    arguments.add_argument("--seed", type=int, default=1)
    arguments.add_argument("--here", help=argparse.SUPPRESS)
    options = arguments.parse_args()
    warnings.simplefilter("ignore")
    if options.here:
        try:
            print(json.dumps(measure(options.here, options.seed)))
        except cp.InputError as error:
            print(json.dumps([f"refused: {str(error).split('. ')[0]}", "", "", ""]))
        return
    columns = "Environment", "Result", "Simulations a second", "First decision, s", f"Surprises in {DECISIONS} steps"
    in_jax = [f"{library}:{name}" for library, listed in JAX_GAMES.items() for name in listed.split()]
    chosen = [name for name in (in_jax if options.jax else names()) if any(part in name for part in options.only)]
    rows = {name: in_new_process(name, options.seed) for name in chosen}
    results = [cells[0] for cells in rows.values()]
    print_heading(f"{results.count('plans')} of {len(results)} plan", *columns)
    for name, cells in rows.items():
        print_row(f"`{name.removeprefix('pettingzoo:')}`", *cells)
    sys.exit(any(result.startswith(("HANGS", "CRASHES")) for result in results))


if __name__ == "__main__":
    main()
