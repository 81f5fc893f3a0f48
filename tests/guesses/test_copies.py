"""A copy of an environment behaves as the original does, however that holds its state and draws its numbers."""

import logging
import os
import random
import secrets
import threading

import gymnasium
import numba
import numpy as np
import pytest
import torch

import coplayer as cp
from coplayer.adapters.comparison import check_beside_library
from coplayer.objects.snapshots import Snapshots


def copy_of(thing):
    snapshots = Snapshots("It", "")
    return snapshots.thaw(snapshots.freeze(thing), np.random.default_rng(0))


def numbers(shape):
    return np.arange(np.prod(shape)).reshape(shape)


OWNERS = {
    "rows": lambda: numbers((4, 3, 2)).copy(),
    "columns": lambda: np.asfortranarray(numbers((4, 3, 2))),
    "shuffled axes": lambda: numbers((3, 4, 2)).transpose(1, 0, 2).astype(float),
    "complex": lambda: numbers((4, 6)).astype(complex),
    "text": lambda: numbers((4, 6)).astype("U3"),
    "objects": lambda: numbers((4, 6)).astype(object),
    "objects in columns": lambda: numbers((4, 6)).astype(object, order="F"),
    "structured": lambda: numbers((4, 6)).astype([("x", "i1"), ("y", float)]),
    "records": lambda: numbers((4, 6)).astype([("x", int), ("y", float)]).view(np.recarray),
    "masked": lambda: np.ma.array(numbers((4, 6)).copy()),
    "bytes": lambda: np.frombuffer(bytearray(range(24)), np.uint8).reshape(4, 6),
    "tensor": lambda: torch.arange(24).reshape(4, 6).clone(),
}
VIEWS = [
    lambda array: array[1:] if len(array) > 1 else array,
    lambda array: array[::2],
    lambda array: array[..., -1] if array.ndim > 1 else array,
    lambda array: array.swapaxes(0, -1),
    lambda array: array[None],
    lambda array: array if torch.is_tensor(array) else array[::-1],
    lambda array: array["y"] if getattr(array.dtype, "names", None) else array,
]


@pytest.mark.parametrize("make", OWNERS.values(), ids=OWNERS)
def test_any_view_of_any_array_stays_a_view_in_a_copy_of_a_copy(make):
    rng = np.random.default_rng(0)
    for _ in range(30):
        owner = view = make()
        for index in rng.integers(len(VIEWS), size=rng.integers(1, 5)):
            view = VIEWS[index](view)
        copied_view, copied_owner = copy_of(copy_of([view, owner]))
        copied_view[...] = 77
        assert owner.tolist() == make().tolist() != copied_owner.tolist()
        view[...] = 77
        assert copied_owner.tolist() == owner.tolist() and type(copied_view) is type(view)


def test_a_sliding_window_follows_its_copy_and_a_memory_map_leaves_its_file(tmp_path):
    mapped = np.memmap(tmp_path / "cells", int, "w+", shape=5)
    cells, windows = copy_of([mapped, np.lib.stride_tricks.sliding_window_view(mapped, 2)])
    cells[1] = 9
    assert windows.tolist() == [[0, 9], [9, 0], [0, 0], [0, 0]] and not mapped.any()


class Link:
    def __init__(self, after):
        self.after = after


@pytest.mark.parametrize(
    ("link", "follow"),
    [
        (Link, lambda link: link.after),
        (lambda after: [after], lambda link: link[0]),
        (lambda a: {0: a}, lambda d: d[0]),
    ],
)
def test_a_chain_of_any_length_is_copied(link, follow):
    chain = end = {"end"}
    for _ in range(20_000):
        chain = link(chain)
    copied = copy_of(chain)
    for _ in range(20_000):
        copied = follow(copied)
    assert copied == end and copied is not end


def test_a_thing_with_many_frozensets_has_contents_that_tell_it_from_another():
    contents = Snapshots("It", "").contents
    boards = [{"groups": [frozenset([stone]) for stone in range(count)]} for count in (100, 100, 101)]
    assert contents(boards[0]) == contents(boards[1]) != contents(boards[2])


class Corridor(gymnasium.Env):
    """Its last step lies beyond the trial episodes, and pays what `pay` gives."""

    action_space, observation_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(99)

    def __init__(self, pay=lambda env: 0, length=22):
        self.pay, self.length, self.place = pay, length, 0

    def reset(self, seed=None, options=None):
        self.place = 0
        return 0, {}

    def step(self, action):
        self.place += 1
        is_over = self.place == self.length
        return self.place, float(is_over and self.pay(self)), is_over, False, {}


def last_rewards(env, count, seed=0):
    game, rng = cp.from_gymnasium(env), np.random.default_rng(seed)
    state, _ = game.initial(rng)
    for _ in range(env.unwrapped.length - 1):
        state = game.step(state, [0], rng)[0]
    return [game.step(state, [0], rng)[2][0] for _ in range(count)]


@numba.njit
def compiled_coin():
    return np.random.random()


class Monster:
    def __init__(self):
        self.is_awake = np.random.default_rng().random() < 0.5


class Door:
    @staticmethod
    def reset():
        return random.Random().random() < 0.5


SHARED = np.random.default_rng(0)
WATCHED = {
    "random": lambda env: random.random() < 0.5,
    "numpy": lambda env: np.random.random() < 0.5,
    "torch": lambda env: torch.rand(()).item() < 0.5,
    "numba": lambda env: compiled_coin() < 0.5,
    "its own": lambda env: env.np_random.random() < 0.5,
    "a global variable": lambda env: SHARED.random() < 0.5,
    "gymnasium's entropy": lambda env: gymnasium.utils.seeding.np_random()[0].random() < 0.5,
}
UNWATCHED = {
    "a new generator": lambda env: np.random.default_rng().random() < 0.5,
    "the system": lambda env: os.urandom(1)[0] < 128,
    "a constructor": lambda env: Monster().is_awake,
    "a reset within a step": lambda env: Door.reset(),
    "secrets": lambda env: secrets.randbelow(2),
}


@pytest.mark.parametrize("coin", (WATCHED | UNWATCHED).values(), ids=WATCHED | UNWATCHED)
def test_a_rare_draw_is_never_remembered_as_sure(coin):
    assert 0.3 < np.mean(last_rewards(Corridor(coin), 400)) < 0.7  # Eight standard errors.


@pytest.mark.parametrize("coin", WATCHED.values(), ids=WATCHED)
def test_one_seed_gives_the_same_draws_and_the_real_streams_go_on_untouched(coin):
    def streams():
        return (
            random.getstate(),
            repr(np.random.get_state()),
            torch.get_rng_state().tolist(),
            SHARED.bit_generator.state,
        )

    before = streams()
    first, again, other = (last_rewards(Corridor(coin, 1), 40, seed) for seed in (0, 0, 1))
    assert first == again != other and streams() == before


def test_a_step_that_draws_nothing_is_made_once():
    made = []
    env = Corridor()
    Corridor.note = staticmethod(lambda: made.append(1))
    env.pay = lambda env: Corridor.note() or 1
    assert last_rewards(env, 5) == [1] * 5 and len(made) == 1


def test_an_assert_that_pytest_has_rewritten_does_not_make_a_step_count_as_random():
    def pay(env):
        assert env.place == env.length
        return 1

    np.random.default_rng()  # pytest's own objects lead to this test, and so to these words.
    assert cp.from_gymnasium(Corridor(pay, 2))._situations.findings.is_repeatable


def test_check_game_names_a_plain_game_that_draws_from_pytorch_unseen():
    class Hidden(cp.Game):
        action_counts, max_steps = (1,), 1
        initial = lambda self, rng: (0, [0])  # noqa: E731
        step = lambda self, state, actions, rng: (0, [0], [float(torch.rand(()) < 1e-9)], [True])  # noqa: E731

    with pytest.raises(cp.InputError, match="global random generator"):
        cp.check_game(Hidden())


def test_no_copy_writes_the_file_that_the_real_environment_writes(tmp_path):
    def logged(env):
        with open(tmp_path / "log", "a") as log:
            log.write("ended")
        (tmp_path / "last").write_text("ended")
        return 1

    env = Corridor(logged, 2)
    assert last_rewards(env, 2) == [1, 1] and not os.listdir(tmp_path)
    env.step(0), env.step(0)
    assert sorted(os.listdir(tmp_path)) == ["last", "log"]


def test_no_copy_writes_to_a_file_that_it_opens_anew_or_to_a_log(tmp_path):
    class Recorded(Corridor):
        def __getstate__(self):
            return vars(self) | {"file": None}

        def __setstate__(self, state):
            vars(self).update(state, file=open(tmp_path / "record", "w"))  # noqa: SIM115

    logger, handler = logging.getLogger(str(tmp_path)), logging.FileHandler(tmp_path / "log")
    logger.addHandler(handler)
    (tmp_path / "record").write_text("real")
    assert last_rewards(Recorded(length=2), 1) == [0] and (tmp_path / "record").read_text() == "real"
    assert last_rewards(Corridor(lambda env: logger.error("simulated") or 1, 2), 1) == [1]
    logger.error("real")
    handler.close()
    assert (tmp_path / "log").read_text() == "real\n"


def test_the_check_says_when_it_cannot_compare_with_the_librarys_loop():
    game = cp.from_gymnasium(Corridor(UNWATCHED["the system"], 2))
    with pytest.warns(UserWarning, match="not compared with its library's own loop"):
        check_beside_library(game, 1, np.random.default_rng(0))


def test_an_ezpickle_may_leave_out_a_lock_in_its_own_getstate():
    class Locked(Corridor, gymnasium.utils.EzPickle):
        def __init__(self):
            super().__init__(lambda env: not env.lock.locked(), 3)
            gymnasium.utils.EzPickle.__init__(self)
            self.lock = threading.Lock()

        def __getstate__(self):
            return {name: value for name, value in vars(self).items() if name != "lock"}

        def __setstate__(self, state):
            vars(self).update(state, lock=threading.Lock())

    assert last_rewards(Locked(), 1) == [1]


def test_a_copy_that_loses_a_value_or_parts_two_arrays_is_named():
    class Forgetful(Corridor):
        def __reduce__(self):
            return Forgetful, ()

    with pytest.warns(UserWarning, match="copy of Forgetful has another place"):
        cp.from_gymnasium(Forgetful())

    env = Corridor()
    env.cells = np.zeros(3)
    env.tensor = torch.from_numpy(env.cells)
    with pytest.warns(UserWarning, match=r"Corridor\.cells and Corridor\.tensor share their numbers"):
        cp.from_gymnasium(env)
