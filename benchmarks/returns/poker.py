"""Exact regret in Kuhn and Leduc poker against five mixed types, beside OpenSpiel's ISMCTS at equal time.

A player is asked for its action in every information state that its own play can reach. OpenSpiel then works out what
that policy is worth against the prior, and what a best response to the prior is worth. Regret is the difference.
"""

import argparse
from collections.abc import Callable

import numpy as np
import pyspiel
from open_spiel.python import policy
from open_spiel.python.algorithms import best_response, expected_game_score, policy_aggregator

import coplayer as cp
from benchmarks.harness.printing import difference, interval, print_heading, print_row

Choose = Callable[[pyspiel.State], int]


def five_types(spiel: pyspiel.Game, seed: int) -> dict[str, policy.TabularPolicy]:
    """Each mixes its actions. Three have a taste for some actions, one is nearly an equilibrium, and one is drawn."""
    types = {name: policy.TabularPolicy(spiel) for name in ("timid", "calling", "wild", "solid", "odd")}
    is_kuhn = spiel.num_distinct_actions() == 2
    tastes = [(4, 1), (1, 1), (1, 4)] if is_kuhn else [(5, 4, 1), (1, 8, 1), (1, 2, 7)]
    for name, taste in zip(("timid", "calling", "wild"), tastes, strict=True):
        types[name].action_probability_array *= taste
    solver = pyspiel.CFRPlusSolver(spiel)
    for _ in range(30):
        solver.evaluate_and_update_policy()
    for key, chances in solver.tabular_average_policy().policy_table().items():
        for action, chance in chances:
            types["solid"].policy_for_key(key)[action] = 0.02 + chance
    odd = types["odd"].action_probability_array
    odd *= np.random.default_rng(seed).exponential(size=odd.shape)
    for each in types.values():
        each.action_probability_array /= each.action_probability_array.sum(axis=1, keepdims=True)
    return types


def mixture(spiel: pyspiel.Game, types: dict[str, policy.Policy]) -> policy.Policy:
    """One policy that plays as a type does that is drawn before each hand."""
    pool, weights = list(types.values()), [1 / len(types)] * len(types)
    return policy_aggregator.PolicyAggregator(spiel).aggregate([0, 1], [pool, pool], [weights, weights])


def policy_of(spiel: pyspiel.Game, seat: int, choose: Choose) -> policy.TabularPolicy:
    table, chosen = policy.TabularPolicy(spiel), {}

    def visit(state: pyspiel.State) -> None:
        actions = state.legal_actions()
        if state.current_player() == seat:
            key = state.information_state_string()
            if key not in chosen:
                chosen[key] = choose(state)
                table.policy_for_key(key)[:] = np.arange(spiel.num_distinct_actions()) == chosen[key]
            actions = [chosen[key]]
        for action in actions:
            visit(state.child(action))

    visit(spiel.new_initial_state())
    return table


def regret(spiel: pyspiel.Game, types: dict[str, policy.Policy], seat: int, choose: Choose) -> float:
    own, start = policy_of(spiel, seat, choose), spiel.new_initial_state()
    lineups = [[own, other] if seat == 0 else [other, own] for other in types.values()]
    value = np.mean([expected_game_score.policy_value(start, lineup)[seat] for lineup in lineups])
    return float(best_response.BestResponsePolicy(spiel, seat, mixture(spiel, types)).value(start) - value)


def planning(planner: cp.Planner) -> Choose:
    bot = cp.openspiel_bot(planner)

    def choose(state: pyspiel.State) -> int:
        bot.restart_at(state)
        return bot.step(state)

    return choose


def ismcts(seconds: float, seed: int) -> pyspiel.Bot:
    """It knows nothing of the types, and so searches as if the other player searched too."""
    most_visited = pyspiel.ISMCTSFinalPolicyType.MAX_VISIT_COUNT
    rollouts = pyspiel.RandomRolloutEvaluator(1, seed)
    return pyspiel.ISMCTSBot(seed, rollouts, 4.0, 10**9, -1, most_visited, max_wall_clock_time=seconds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--games", nargs="+", default=["kuhn_poker", "leduc_poker"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13], help="each draws another odd type too")
    parser.add_argument("--seconds", type=float, default=0.1)
    arguments = parser.parse_args()
    title = f"Exact regret a hand, at {arguments.seconds} s a step, over {len(arguments.seeds)} seeds"
    print_heading(title, "Game", "Seat", "coplayer", "ISMCTS", "Regret saved")
    for name in arguments.games:
        spiel = pyspiel.load_game(name)
        game = cp.from_openspiel(spiel)
        for seat in (0, 1):
            regrets = []
            for seed in arguments.seeds:
                types = five_types(spiel, seed)
                population, settings = cp.Population(game, types), {"seconds": arguments.seconds, "seed": seed}
                usual = planning(cp.Planner(game, population, seat, **settings))
                players = usual, ismcts(arguments.seconds, seed).step
                regrets.append([regret(spiel, types, seat, choose) for choose in players])
            columns = np.transpose(regrets)
            print_row(name, seat, *map(interval, columns), difference(columns[1] - columns[0]))


if __name__ == "__main__":
    main()
