"""One game and its types: plain, through `cp.jit`, and as hand-written kernels.

Agent 0 chases agent 1 round a ring, and sees only what is near.
"""

import numba
import numpy as np

import coplayer as cp
from coplayer.compiled import NO_ACTION, CompiledGame, CompiledPolicy, below, uniform

CELLS, SLIP = 12, 0.2
FAR, NEAR = 0, 1


class Tag(cp.Game):
    action_counts = (3, 3)  # Back, stay, forward.
    observation_sizes = (2,)
    max_steps = 20

    def initial(self, rng):
        return int(rng.integers(3, CELLS - 2)), [FAR, FAR]  # The state is how far ahead the runner is.

    def step(self, gap, actions, rng):
        run = 0 if rng.random() < SLIP else actions[1] - 1
        gap = (gap + run - (actions[0] - 1)) % CELLS
        seen = NEAR if min(gap, CELLS - gap) <= 2 else FAR
        return gap, [seen, seen], [float(gap == 0), -float(gap == 0)], [gap == 0] * 2


class Runner(cp.Policy):
    """Runs one way, and turns round whenever the chaser is near. Its memory is its action."""

    def __init__(self, first_action):
        self.first_action = first_action

    def start(self, observation):
        return self.first_action

    def advance(self, heading, action, observation):
        return 2 - heading if observation == NEAR else heading

    def probabilities(self, heading):
        return [0.8 if action == heading else 0.1 for action in range(3)]


@numba.njit
def initial(constants, state, stream, observations):
    state[0] = 3 + below(stream, CELLS - 5)
    observations[:] = FAR


@numba.njit
def step(constants, state, actions, stream, observations, rewards, done):
    run = 0 if uniform(stream) < constants[0] else actions[1] - 1
    gap = state[0] = (state[0] + run - (actions[0] - 1)) % CELLS
    observations[:] = NEAR if min(gap, CELLS - gap) <= 2 else FAR
    if gap == 0:
        rewards[0], rewards[1] = 1.0, -1.0
        done[:] = True


class CompiledTag(CompiledGame):
    initial_kernel = initial
    step_kernel = step
    max_steps = 20

    def __init__(self):
        super().__init__(action_counts=(3, 3), state_sizes=(CELLS,), observation_sizes=(2,), constants=[SLIP])


@numba.njit
def advance(constants, previous, action, observation, memory, outputs):
    if action == NO_ACTION:
        memory[0] = constants[0]
    else:
        memory[0] = 2 - previous[0] if observation[0] == NEAR else previous[0]
    outputs[:3] = 0.1
    outputs[int(memory[0])] = 0.8


class CompiledRunner(CompiledPolicy):
    advance_kernel = advance

    def __init__(self, first_action):
        super().__init__(action_count=3, observation_sizes=(2,), memory_size=1, constants=np.array([first_action]))


def population(game, runner):
    return cp.Population(game, {"back": runner(0), "forward": runner(2)})


if __name__ == "__main__":
    forms = {
        "Plain": (Tag(), Runner),
        "cp.jit": (cp.jit(Tag()), lambda first_action: cp.jit(Runner(first_action))),
        "Kernels": (CompiledTag(), CompiledRunner),
    }
    for name, (game, runner) in forms.items():
        result = cp.evaluate(game, population(game, runner), episodes=5, seconds=0.05, payoff_episodes=100)
        print(f"{name}: {result.simulations_per_second:,.0f} simulations a second")
