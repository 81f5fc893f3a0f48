"""The survey's environments, each in its library's own loop. The first agent is ours, and the others act at random."""

import functools
import importlib
import pkgutil
import re
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

import coplayer as cp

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

Turns = Generator[tuple[Any, Any, float], Any, float]
"""An episode. At each of our turns, it yields the observation, the legal actions or None, and the return so far, and is
sent the action. It returns the whole return."""


def names() -> list[str]:
    import gymnasium

    listed = []
    for family in PETTINGZOO_FAMILIES:
        modules = pkgutil.iter_modules(importlib.import_module(family).__path__)
        listed += [f"pettingzoo:{family}.{module.name}" for module in modules if re.search(r"_v\d+$", module.name)]
    specs = gymnasium.registry.values()
    listed += [f"gymnasium:{spec.id}" for spec in specs if str(spec.entry_point).startswith(GYMNASIUM_FAMILIES)]
    return listed + [f"openspiel:{name}" for name in OPENSPIEL_GAMES.split()]


def jax_names() -> list[str]:
    return [f"{library}:{name}" for library, listed in JAX_GAMES.items() for name in listed.split()]


def _aec_turns(game: Any, env: Any, seed: int, rng: np.random.Generator) -> Turns:
    env.reset(seed=seed)
    total = 0.0
    for agent in env.agent_iter():
        observation, reward, terminated, truncated, info = env.last()
        is_own = agent == env.possible_agents[0]
        total += reward * is_own
        mask = (observation if isinstance(observation, dict) else info).get("action_mask")
        legal = np.arange(env.action_space(agent).n) if mask is None else np.flatnonzero(mask)
        if terminated or truncated:
            env.step(None)
        else:
            env.step((yield observation, legal, total) if is_own else rng.choice(legal))
    return total


def _parallel_turns(game: Any, env: Any, seed: int, rng: np.random.Generator) -> Turns:
    observations, _ = env.reset(seed=seed)
    total = 0.0
    while (own := env.possible_agents[0]) in env.agents:
        actions = {agent: rng.integers(env.action_space(agent).n) for agent in env.agents}
        observations, rewards, *_ = env.step(actions | {own: (yield observations[own], None, total)})
        total += rewards[own]
    return total


def _gymnasium_turns(game: Any, env: Any, seed: int, rng: np.random.Generator) -> Turns:
    observation, info = env.reset(seed=seed)
    total = 0.0
    terminated = truncated = False
    while not (terminated or truncated):
        legal = np.flatnonzero(info["action_mask"]) if "action_mask" in info else None
        action = yield observation, legal, total
        observation, reward, terminated, truncated, info = env.step(game.env_action(action))
        total += reward
    return total


def _openspiel_turns(game: Any, spiel: Any, seed: int, rng: np.random.Generator) -> Turns:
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
            actions[0] = yield seen, state.legal_actions(0), state.returns()[0]
        state.apply_actions(actions) if state.is_simultaneous_node() else state.apply_action(actions[0])
    return state.returns()[0]


@functools.cache
def _jitted(method: Callable[..., Any]) -> Any:
    return importlib.import_module("jax").jit(method)


def _random_key(rng: np.random.Generator) -> Any:
    return rng.integers(2**32, size=2, dtype=np.uint32)


def _jaxmarl_turns(game: Any, env: Any, seed: int, rng: np.random.Generator) -> Turns:
    observations, state = env.reset(_random_key(rng))
    total = 0.0
    done = {"__all__": False}
    while not done["__all__"]:
        masks = env.get_legal_moves(state) if hasattr(env, "get_legal_moves") else None
        legal = [np.flatnonzero(masks[each]) for each in env.agents] if masks else list(map(range, game.action_counts))
        actions = [rng.choice(each) for each in legal]
        actions[0] = yield game.observation_for(observations), legal[0], total
        joint = dict(zip(env.agents, np.int32(actions), strict=True))
        observations, state, rewards, done, _ = env.step(_random_key(rng), state, joint)
        total += float(rewards[env.agents[0]])
    return total


def _jumanji_turns(game: Any, env: Any, seed: int, rng: np.random.Generator) -> Turns:
    state, timestep = _jitted(env.reset)(_random_key(rng))
    total = 0.0
    while not timestep.last():
        masks = np.reshape(timestep.observation.action_mask, (len(game.action_counts), -1))
        legal = [np.flatnonzero(mask | ~mask.any()) for mask in masks]
        numbers = [rng.choice(each) for each in legal]
        numbers[0] = yield game.observation_for(timestep.observation), legal[0], total
        actions = [game.env_action(number, agent) for agent, number in enumerate(numbers)]
        state, timestep = _jitted(env.step)(state, np.int32(actions).reshape(env.action_spec.shape))
        total += float(np.ravel(timestep.reward)[0])
    return total


def _pgx_turns(game: Any, env: Any, seed: int, rng: np.random.Generator) -> Turns:
    state = _jitted(env.init)(_random_key(rng))
    total = 0.0
    while not state.terminated:
        legal = np.flatnonzero(state.legal_action_mask)
        action = (yield state.observation, legal, total) if state.current_player == 0 else rng.choice(legal)
        state = _jitted(env.step)(state, np.int32(action), _random_key(rng))
        total += float(state.rewards[0])
    return total


def _gymnax_turns(game: Any, made: Any, seed: int, rng: np.random.Generator) -> Turns:
    env, parameters = made
    observation, state = env.reset(_random_key(rng), parameters)
    total = 0.0
    terminated = truncated = False
    while not (terminated or truncated):
        action = game.env_action((yield observation, None, total))
        observation, state, reward, terminated, truncated, _ = env.step(_random_key(rng), state, action, parameters)
        total += float(reward)
    return total


_JAX_LOOPS = {"jaxmarl": _jaxmarl_turns, "jumanji": _jumanji_turns, "pgx": _pgx_turns, "gymnax": _gymnax_turns}


def made(name: str) -> tuple[cp.Game, Callable[[int, np.random.Generator], Turns]]:
    """The game, and a function that begins a real episode from a seed and the generator of all else that is random."""
    library, _, source = name.partition(":")
    if library in _JAX_LOOPS:
        env = importlib.import_module(library).make(source)
        game, loop = cp.from_jax(env), _JAX_LOOPS[library]
    elif library == "gymnasium":
        env = importlib.import_module("gymnasium").make(source)
        game, loop = cp.from_gymnasium(env), _gymnasium_turns
    elif library == "openspiel":
        env = importlib.import_module("pyspiel").load_game(source)
        game, loop = cp.from_openspiel(env), _openspiel_turns
    else:
        is_in_turns = source.startswith("pettingzoo.classic")
        module = importlib.import_module(source)
        env = module.env() if is_in_turns else module.parallel_env()
        game, loop = cp.from_pettingzoo(env), _aec_turns if is_in_turns else _parallel_turns
    return game, functools.partial(loop, game, env)
