"""Budgets for one call, stopping, pondering, and calls from other threads."""

import contextlib
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from toys import Guessing, coins

import coplayer as cp
from coplayer.planner.planner import engine_of

FOREVER = 1e6
PATIENCE = 120  # Seconds, after which a wait counts as a hang.


class Hooked(Guessing):
    """It calls `hook` at one of its steps."""

    hook, countdown, now = None, -1, 0.0

    def step(self, state, actions, rng):
        self.now += 1e-4
        self.countdown -= 1
        if self.countdown == 0:
            self.hook()
        return super().step(state, actions, rng)

    def after(self, steps, hook):
        self.countdown, self.hook = steps, hook


def begun(**settings):
    game = Hooked()
    planner = cp.Planner(
        game, coins(game), seed=0, clock=lambda: game.now, meta_policy="uniform", preparation=0, **settings
    )
    planner.reset("start")
    return game, planner


def driver(**settings):
    game = cp.make("driving")
    planner = cp.Planner(game, cp.load_population("driving"), seed=0, simulations=50, **settings)
    state, seen = game.initial(np.random.default_rng(0))
    planner.reset(seen[0])
    return game, planner, state


def wait_for_visits(planner, count):
    tree, pause = lambda: engine_of(planner).search.runners[0].tree, threading.Event()
    assert any(tree().totals[0]["simulations"] > count or pause.wait(0.005) for _ in range(200 * PATIENCE))


def test_a_calls_own_budget_holds_for_that_call_alone():
    game, planner = begun(simulations=30)
    started = game.now
    assert planner.plan(seconds=0.5).simulations > 100 and game.now - started == pytest.approx(0.5, abs=0.01)
    assert [planner.plan(simulations=7).simulations, planner.plan().simulations] == [7, 30]
    for wrong in ({"seconds": 0}, {"simulations": 0.5}, {"seconds": 1, "simulations": 1}):
        with pytest.raises(cp.InputError):
            planner.plan(**wrong)
    assert planner.plan().simulations == 30


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("budget", [{"seconds": FOREVER}, {"simulations": 10**9}])
@pytest.mark.parametrize("steps", [1, 3000])
def test_stop_gives_the_best_action_so_far_and_leaves_the_next_call_alone(budget, robust, steps):
    game, planner = begun(simulations=30, robust=robust)
    game.after(steps, planner.stop)
    decision = planner.plan(**budget)
    assert 0 < decision.simulations < 10_000 and decision.visits[decision.action] > 0
    planner.stop()
    assert planner.plan().simulations == 30


@pytest.mark.parametrize("threads", [1, 2])
def test_another_thread_reads_the_belief_during_a_compiled_search_and_its_update_waits_for_the_end(threads):
    game, planner, state = driver(threads=threads)
    seen = game.step(state, (0, 0), np.random.default_rng(0))[1][0]
    with ThreadPoolExecutor(2) as pool, contextlib.ExitStack() as last:
        last.callback(planner.stop)
        planned = pool.submit(planner.plan, seconds=FOREVER)
        wait_for_visits(planner, 100)
        updated = pool.submit(planner.update, 0, seen)
        wait_for_visits(planner, 1000)
        assert sum(planner.belief.type_probabilities().values()) == pytest.approx(1) and not updated.done()
        planner.stop()
        assert planned.result(PATIENCE).simulations > 1000 and updated.result(PATIENCE) is None
    assert planner.plan().simulations == 50


def test_a_call_from_within_a_call_is_refused_for_what_it_is():
    game, planner = begun(simulations=30)
    game.after(3, lambda: planner.reset("start"))
    with pytest.raises(cp.EpisodeError, match="within its own call"):
        planner.plan()


def test_after_ctrl_c_in_a_search_the_episode_goes_on_and_after_two_it_can_begin_again():
    game, planner = begun(simulations=30)
    planner.update(0, (1,))
    belief = planner.belief.type_probabilities()
    game.after(50, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        planner.plan(seconds=FOREVER)
    assert sum(planner.plan().visits) > 30 and planner.belief.type_probabilities() == belief
    game.after(50, lambda: [signal.raise_signal(signal.SIGINT) for _ in range(2)])
    with pytest.raises(KeyboardInterrupt):
        planner.plan(seconds=FOREVER)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    planner.reset("start")
    assert planner.plan().simulations == 30


def test_pondering_searches_below_the_action_that_was_taken_and_the_next_step_keeps_that():
    _, planner = begun(simulations=10)
    planner.ponder(1, seconds=FOREVER)
    wait_for_visits(planner, 2000)
    assert planner.plan(simulations=1).visits[0] <= 1
    planner.ponder(1, seconds=FOREVER)
    planner.update(1, (1,))
    assert sum(planner.plan().visits) > 400  # Each of the two observations has about half.


def test_an_error_while_pondering_is_raised_by_the_next_call():
    game, planner = begun(simulations=10)
    has_failed = threading.Event()
    game.after(5, lambda: has_failed.set() or 1 / 0)
    planner.ponder(0)
    assert has_failed.wait(PATIENCE)
    with pytest.raises(ZeroDivisionError):
        planner.update(0, (1,))
    planner.reset("start")
    assert planner.plan().simulations == 10
