"""A step of the compiled Hanabi against OpenSpiel's, and each partner's score beside itself."""

import argparse
import time

import numba
import numpy as np
import pyspiel

import coplayer as cp
from benchmarks.harness.printing import print_heading, print_row, shown
from coplayer.model.simulator import Options, Simulator
from coplayer.model.world import World, draw_initial, has_turn, refresh_legal, step_game
from coplayer.native.compiler import Array
from coplayer.native.random import below

_REAL_GAMES, _COMPILED_STEPS, _ROUNDS = 40, 300_000, 3
# Of an independent program, with 40,000 games each.
BESIDE_ITSELF = {"iggi": 15.80, "internal": 10.09, "outer": 13.83, "van-den-bergh": 15.99, "piers": 16.99, "flawed": 0}


@numba.njit(_nrt=False)  # As the package's kernels are compiled.
def _play(world: World, actions: Array, choices: Array, stream: Array) -> None:
    """Play the same decks with these actions. Given `choices`, it first draws each from the legal ones of those."""
    world.stream[0] = 0
    for made in range(len(actions)):
        if made == 0 or world.done[0, 0]:
            draw_initial(world, 0, world.stream)
        for agent in range(world.done.shape[1]):
            if len(choices) and has_turn(world, 0, agent):
                refresh_legal(world, 0, agent)
                actions[made] = choices[below(stream, len(choices))]
                while not world.legal[0, agent, actions[made]]:
                    actions[made] = choices[below(stream, len(choices))]
            world.actions[0, agent] = actions[made]
        step_game(world, 0, world.stream)


def compiled_seconds(simulator: Simulator, choices: Array) -> float:
    """With every player's observation, and the draws of the cards. The moves are chosen beforehand."""
    actions, stream = np.zeros(_COMPILED_STEPS, np.int64), np.ones(1, np.uint64)
    _play(simulator.world, actions, choices, stream)
    started = time.process_time()
    _play(simulator.world, actions, choices[:0], stream)
    return (time.process_time() - started) / _COMPILED_STEPS


def real_seconds(players: int, choices: Array) -> float:
    """With the next player's observation string. The moves and the cards are chosen beforehand."""
    spiel, rng = pyspiel.load_game("hanabi", {"players": players}), np.random.default_rng(0)
    total, steps = 0.0, 0
    for _ in range(_REAL_GAMES):
        state = spiel.new_initial_state()
        while not state.is_terminal():
            legal = state.legal_actions()
            state.apply_action(rng.choice(legal if state.is_chance_node() else np.intersect1d(legal, choices)))
        history, state = [(each.player, each.action) for each in state.full_history()], spiel.new_initial_state()
        started = time.process_time()
        for player, action in history:
            if player >= 0:
                state.observation_string(player)
                steps += 1
            state.apply_action(action)
        total += time.process_time() - started
    return total / steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=10_000, help="of each pair of partners")
    arguments = parser.parse_args()
    title = f"Microseconds a step of random hints and discards, the best of {_ROUNDS} rounds"
    print_heading(title, "Players", "OpenSpiel, with its observation string", "Compiled", "Ratio")
    for players in (2, 5):
        game = cp.make("hanabi", players=players)
        view = game.initial(np.random.default_rng(0))[1][0]
        # Random plays would end a game within a few moves, and the deal would then take most of the time.
        choices = np.setdiff1d(range(game.action_counts[0]), [view.play(slot) for slot in range(len(view.hand))])
        simulator = Simulator(game, [], Options(agent=0))
        rounds = [(real_seconds(players, choices), compiled_seconds(simulator, choices)) for _ in range(_ROUNDS)]
        real, compiled = np.min(rounds, axis=0)
        print_row(players, f"{1e6 * real:.1f}", f"{1e6 * compiled:.3f}", f"{real / compiled:.0f}")

    print_heading(f"Each partner's score beside itself, over {arguments.episodes:,} games", "", *BESIDE_ITSELF)
    built_in = cp.load_population("hanabi")
    alone = [cp.Population(built_in.game, {name: built_in.policies[name]}) for name in BESIDE_ITSELF]
    payoffs = [each.payoffs(episodes=arguments.episodes, workers=1) for each in alone]
    print_row("Here", *(shown(each.mean_returns[0, 0], each.ci95[0, 0], 2) for each in payoffs))
    print_row("An independent program", *(f"{score:.2f}" for score in BESIDE_ITSELF.values()))


if __name__ == "__main__":
    main()
