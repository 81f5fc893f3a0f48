"""A game that files in `stored` were written for. They identify it by its code, so it never changes."""

import coplayer as cp


class Bridge(cp.Game):
    """Hurrying pays, and fails one time in ten. Two others show which way they lean."""

    action_counts, max_steps, discount = (2, 2, 2), 3, 1.0

    def initial(self, rng):
        return False, [(0, 0)] * 3

    def step(self, state, actions, rng):
        falls = bool(actions[0] == 1 and rng.random() < 0.1)
        return falls, [(int(actions[1]), int(actions[2]))] * 3, [float(actions[0]), 0.0, 0.0], [falls] * 3

    def has_failed(self, state, agent):
        return state


def leans_left(observation):
    return [0.8, 0.2]


def leans_right(observation):
    return [0.2, 0.8]


def bridge_planner():
    game = Bridge()
    population = cp.Population(game, {"left": leans_left, "right": leans_right}, independent=True)
    return cp.Planner(game, population, risk=0.15, simulations=2000, particles=20, payoff_episodes=4, seed=0)
