"""A copy of an environment shares nothing with the real one, and cannot foresee its draws."""

import functools
import gc
import random
import subprocess
import sys
import threading
import weakref

import gymnasium
import numpy as np
import pytest
from gymnasium import spaces

import coplayer as cp

DIGITS = 10
SHARED = {}
OUTSIDE = np.random.default_rng(3)


class Guess(gymnasium.Env):
    """Guess a digit that nothing shows. `wiring` makes the function that scores the guess."""

    action_space = observation_space = spaces.Discrete(DIGITS)

    def __init__(self, wiring):
        self.judged = 0
        self.score = wiring(self)

    def judge(self, guess):
        self.judged += 1
        return float(guess == self.secret)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.secret = int(self.np_random.integers(DIGITS))
        return 0, {}

    def step(self, action):
        return 0, self.score(action), True, False, {}


class Referee:
    __slots__ = ("env",)

    def __init__(self, env):
        self.env = env

    def __call__(self, guess):
        return self.env.judge(guess)


def in_a_global(env):
    namespace = {"env": env, "__name__": "script"}
    exec("def score(guess):\n    return env.judge(guess)", namespace)
    return namespace["score"]


WIRINGS = {
    "closure": lambda env: lambda guess: env.judge(guess),
    "closure in a closure": lambda env: (lambda inner: lambda guess: inner(guess))(lambda guess: env.judge(guess)),
    "default argument": lambda env: lambda guess, env=env: env.judge(guess),
    "bound method": lambda env: env.judge,
    "partial": lambda env: functools.partial(Guess.judge, env),
    "partial of a closure": lambda env: functools.partial(lambda _, guess: env.judge(guess), None),
    "callable object": Referee,
    "weak reference": lambda env: (lambda ref: lambda guess: ref().judge(guess))(weakref.ref(env)),
    "cached closure": lambda env: functools.lru_cache(0)(lambda guess: env.judge(guess)),
    "global variable": in_a_global,
}


def values_of_a_first_step(game, simulations=1500):
    planner = cp.Planner(game, simulations=simulations, particles=200, seed=0, method="potmmcp", exploration=50)
    planner.reset(0)
    return planner.plan().values


@pytest.mark.parametrize("wiring", WIRINGS.values(), ids=WIRINGS)
def test_no_function_leads_from_a_copy_back_to_the_real_environment(wiring):
    env = Guess(wiring)
    env.reset(seed=0)
    values = values_of_a_first_step(cp.from_gymnasium(env), simulations=400)
    # With a leak the secret's value would be 1. Forty visits have a standard error of 0.05 about 0.1.
    assert 0 < max(values) < 0.4 and env.judged == 0


class InAClass(Guess):
    secret = property(lambda _: InAClass.kept, lambda _, value: setattr(InAClass, "kept", value))


class InAModule(Guess):
    secret = property(lambda _: SHARED["secret"], lambda _, value: SHARED.update(secret=value))


@pytest.mark.parametrize(("kind", "culprit"), [(InAClass, r"InAClass\.kept"), (InAModule, r"SHARED.*'secret'")])
def test_state_that_all_instances_share_is_refused_by_name(kind, culprit):
    with pytest.raises(cp.InputError, match=f"share some state with the real one: .*{culprit}"):
        cp.from_gymnasium(kind(lambda env: env.judge))


def test_a_method_that_reads_the_real_environment_from_a_global_is_refused(monkeypatch):
    class Reading(Guess):
        def step(self, action):
            return 0, REAL.judge(action), True, False, {}  # noqa: F821

    monkeypatch.setitem(globals(), "REAL", env := Reading(lambda env: None))
    with pytest.raises(cp.InputError, match="would read the real one, through the global REAL"):
        cp.from_gymnasium(env)


def test_a_member_that_cannot_be_copied_is_named_with_the_remedy():
    env = Guess(lambda env: env.judge)
    env.link = {"guard": threading.Lock()}
    with pytest.raises(cp.InputError, match=r"because of Guess\.link\['guard'\].*__getstate__"):
        cp.from_gymnasium(env)


class Toss(gymnasium.Env):
    """Call a coin that is tossed after the call, by a function that `source` makes."""

    action_space = observation_space = spaces.Discrete(2)

    def __init__(self, source):
        self.draw = source(self)

    def reset(self, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, float(action == (self.draw() < 0.5)), True, False, {}


class OwnRandom(random.Random):
    pass


def from_torch(env):
    import torch

    return functools.partial(torch.rand, (), generator=torch.Generator().manual_seed(1))


def from_a_space(env):
    space = spaces.Discrete(2, seed=1)
    return lambda: space.sample()


def from_scipy(env):
    from scipy import stats

    uniform = stats.uniform()
    uniform.random_state = 1
    return uniform.rvs


SOURCES = {
    "Generator": lambda env: np.random.default_rng(1).random,
    "Philox": lambda env: np.random.Generator(np.random.Philox(1)).random,
    "bit generator": lambda env: (lambda bits: lambda: np.random.Generator(bits).random())(np.random.PCG64(1)),
    "seed sequence": lambda env: (lambda seq: lambda: np.random.default_rng(seq.spawn(1)[0]).random())(
        np.random.SeedSequence(1)
    ),
    "RandomState": lambda env: np.random.RandomState(1).rand,
    "Random": lambda env: random.Random(1).random,
    "subclass of Random": lambda env: OwnRandom(1).random,
    "np_random": lambda env: lambda: env.np_random.random(),
    "the random module": lambda env: lambda: random.random(),
    "numpy.random": lambda env: lambda: np.random.rand(),
    "a global generator": lambda env: lambda: OUTSIDE.random(),
    "a space": from_a_space,
    "SciPy": from_scipy,
    "PyTorch": from_torch,
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_copies_neither_foresee_nor_use_up_any_kind_of_generator(source):
    def real_draws(plans):
        random.seed(1)
        np.random.seed(1)
        OUTSIDE.bit_generator.state = np.random.PCG64(1).state
        env = Toss(source)
        env.np_random = np.random.default_rng(1)
        if plans:
            # With the stream copied, one call would always win. 200 visits have a standard error of 0.035.
            assert values_of_a_first_step(cp.from_gymnasium(env), 400) == pytest.approx([0.5, 0.5], abs=0.15)
        return [float(env.draw()) for _ in range(20)]

    assert real_draws(plans=True) == real_draws(plans=False)


def test_copies_are_freed_although_a_cached_method_would_keep_them():
    class Cached(Toss):
        @functools.cache  # noqa: B019
        def size(self):
            return 2

        def step(self, action):
            return 0, self.draw() * self.size(), False, False, {}

    game = cp.from_gymnasium(Cached(SOURCES["np_random"]), max_steps=3)
    cp.evaluate(game, episodes=2, simulations=200, particles=20)
    del game
    gc.collect()
    assert sum(type(thing) is Cached for thing in gc.get_objects()) == 0


LEAKY_GAME = """
import coplayer as cp

class Leaky(cp.Game):
    action_counts, max_steps = (3,), 2

    def initial(self, rng):
        self.secret = int(rng.integers(3))
        return 0, [0]

    def step(self, state, actions, rng):
        return 0, [0], [float(actions[0] == self.secret)], [False]
"""


def test_check_finds_a_game_that_keeps_its_secret_outside_of_the_state(tmp_path):
    (tmp_path / "leaky.py").write_text(LEAKY_GAME)
    command = [sys.executable, "-m", "coplayer", "check", f"{tmp_path}/leaky.py:Leaky"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and "leaks" in done.stderr and "Traceback" not in done.stderr
