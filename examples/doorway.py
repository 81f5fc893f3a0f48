"""Two robots meet at a doorway that fits one. Ours cannot tell for sure whether the other is pushing through."""

import numpy as np

import coplayer as cp

WAIT, GO = 0, 1


class Doorway(cp.Game):
    action_counts = (2, 2)
    max_steps = 8
    discount = 0.95

    def initial(self, rng):
        return (False, False), ["quiet", "quiet"]  # The state says who is through.

    def step(self, through, actions, rng):
        going = [action == GO and not done for action, done in zip(actions, through, strict=True)]
        if all(going):
            return through, ["bump", "bump"], [-5.0, -5.0], through
        through = tuple(done or goes for done, goes in zip(through, going, strict=True))
        heard = ["motor" if rng.random() < (0.9 if other else 0.1) else "quiet" for other in reversed(going)]
        return through, heard, [1.0 if goes else -0.1 for goes in going], through


class Polite(cp.Policy):
    """Waits for three steps. Its memory counts them."""

    def start(self, observation):
        return 0

    def advance(self, waited, action, observation):
        return waited + 1

    def probabilities(self, waited):
        return [1.0, 0.0] if waited < 3 else [0.5, 0.5]


def types(game):
    return cp.Population(game, {"polite": Polite(), "pushy": lambda heard: GO}, prior={"polite": 0.6, "pushy": 0.4})


if __name__ == "__main__":
    game, rng = Doorway(), np.random.default_rng(0)
    planner = cp.Planner(game, types(game), agent=0, simulations=2000, seed=0)
    state, observations = game.initial(rng)
    planner.reset(observations[0])
    for _ in range(game.max_steps):
        action = planner.plan().action
        state, observations, rewards, done = game.step(state, (action, GO), rng)  # The real other is pushy.
        planner.update(action, observations[0], done=done[0])
        print(["wait", "go"][action], observations[0], planner.belief.type_probabilities())
        if done[0]:
            break
