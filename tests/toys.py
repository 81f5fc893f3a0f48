"""Small plain Python games and policies whose answers can be worked out by hand, and other shared pieces."""

import itertools

import numpy as np

import coplayer as cp


class Guessing(cp.Game):
    """Agent 0 earns 1 for each other agent whose action it matches. It sees each action rightly with `accuracy`."""

    discount = 0.9

    def __init__(self, others=1, accuracy=1.0, max_steps=5, scale=1.0):
        self.action_counts = (2,) * (1 + others)
        self.accuracy, self.max_steps, self.scale = accuracy, max_steps, scale

    def initial(self, rng):
        return 0, ["start"] * len(self.action_counts)

    def step(self, state, actions, rng):
        own, *others = actions
        seen = tuple(action if rng.random() < self.accuracy else 1 - action for action in others)
        rewards = [self.scale * others.count(own)] + [0.0] * len(others)
        return state + 1, [seen] + [own] * len(others), rewards, [False] * len(actions)


class Listed(cp.Game):
    """Samples from the outcomes that a subclass lists."""

    def initial(self, rng):
        return draw(self.initial_outcomes(), rng)

    def step(self, state, actions, rng):
        return draw(self.outcomes(state, actions), rng)


def draw(outcomes, rng):
    remaining = rng.random()
    for probability, result in outcomes:
        remaining -= probability
        if remaining < 0:
            return result
    return result


class RandomGame(Listed):
    """Two agents, three states and two observations, with random tables. Either agent may finish early."""

    action_counts, max_steps, discount = (2, 2), 3, 0.9

    def __init__(self, seed, scale=1.0):
        rng = np.random.default_rng(seed)
        results = list(itertools.product(range(3), itertools.product(range(2), repeat=2)))
        self.starts = list(zip(rng.dirichlet(np.ones(12)).tolist(), results, strict=True))
        self.table = {}
        for key in itertools.product(range(3), itertools.product(range(2), repeat=2)):
            self.table[key] = [
                (chance, (*result, tuple(scale * rng.random(2)), tuple(rng.random(2) < 0.1)))
                for chance, result in zip(rng.dirichlet(np.full(12, 0.3)).tolist(), results, strict=True)
            ]

    def initial_outcomes(self):
        return self.starts

    def outcomes(self, state, actions):
        return self.table[state, tuple(actions)]


class RandomType(cp.Policy):
    """Has its own random probabilities after each history."""

    agents = (1,)

    def __init__(self, seed):
        self.seed = seed

    def start(self, observation):
        return (observation,)

    def advance(self, memory, action, observation):
        return (*memory, action, observation)

    def probabilities(self, memory):
        return np.random.default_rng([self.seed, len(memory), *memory]).dirichlet([0.5, 0.5])


def random_types(game):
    return cp.Population(game, {name: RandomType(seed) for seed, name in enumerate("abc")}, {"a": 5, "b": 3, "c": 2})


class Fixed(cp.Policy):
    def __init__(self, *probabilities, greedy=False, agents=None):
        self.fixed, self.greedy, self.agents = probabilities, greedy, agents

    def start(self, observation):
        return None

    def advance(self, memory, action, observation):
        return None

    def probabilities(self, memory):
        return self.fixed


class Copycat(cp.Policy):
    """Repeats agent 0's last action with probability 0.9."""

    agents = (1, 2)

    def start(self, observation):
        return 0

    def advance(self, memory, action, observation):
        return observation

    def probabilities(self, memory):
        return (0.9, 0.1) if memory == 0 else (0.1, 0.9)


def coins(game, **prior):
    return cp.Population(game, {"heads": Fixed(0.8, 0.2), "tails": Fixed(0.3, 0.7)}, prior or None)


def random_weights(input_size, action_count, layers=(8,), size=6, seed=0):
    shapes = {}
    for index, width in enumerate(layers):
        shapes |= {f"layers.{index}.weight": (width, input_size), f"layers.{index}.bias": (width,)}
        input_size = width
    shapes |= {"lstm.weight_ih_l0": (4 * size, input_size), "lstm.weight_hh_l0": (4 * size, size)}
    shapes |= {"lstm.bias_ih_l0": (4 * size,), "lstm.bias_hh_l0": (4 * size,)}
    shapes |= {"logits.weight": (action_count, size), "logits.bias": (action_count,)}
    shapes |= {"value.weight": (1, size), "value.bias": (1,)}
    rng = np.random.default_rng(seed)
    return {name: rng.normal(0, 1.5 / shape[-1] ** 0.5, shape).astype(np.float32) for name, shape in shapes.items()}


def random_network(game, seed, **options):
    weights = random_weights(sum(game.observation_sizes), game.action_counts[0], seed=seed)
    return cp.Network(weights, game.observation_sizes, **options)


def network_population(game, count=3):
    return cp.Population(game, {f"net-{seed}": random_network(game, seed, greedy=seed == 0) for seed in range(count)})


def play(game, population, planner, seed=0, steps=100):
    """Yields each decision of agent 0 in an episode against the population's last policy."""
    rng = np.random.default_rng(seed)
    policy = list(population.policies.values())[-1]
    state, observations = game.initial(rng)
    planner.reset(observations[0])
    memories = [policy.start(observation) for observation in observations[1:]]
    for _ in range(min(steps, game.max_steps)):
        decision = planner.plan()
        yield decision
        actions = [decision.action, *(int(np.argmax(policy.probabilities(memory))) for memory in memories)]
        state, observations, _, done = game.step(state, actions, rng)
        planner.update(decision.action, observations[0], done=done[0])
        if done[0]:
            return
        memories = [policy.advance(*step) for step in zip(memories, actions[1:], observations[1:], strict=True)]
