"""Trying copies of an environment: whether they leak, whether they repeat, and how they can be reset."""

import contextlib
import functools
import itertools
import struct
import warnings
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from coplayer.adapters.environments.copies import Copies, Seeding
from coplayer.adapters.environments.driver import View
from coplayer.errors import InputError
from coplayer.objects.contents import FEW_OBJECTS, contents, differences
from coplayer.objects.copy_check import faults_of_copy
from coplayer.objects.generators import borrowed
from coplayer.objects.references import reachable
from coplayer.objects.values import frozen, rough_size
from coplayer.support.warning import warn_caller

_STEPS = 40  # Of each trial. An environment's step may take milliseconds.
_EPISODE_STEPS = 20  # So that each trial has at least two resets.
_MOST_STEPS_TO_END = 2000  # A longer limit is believed without a trial.
_TEMPLATES = 6  # Seeded copies that episodes start from.
_DRAWS = 6  # Resets or steps in each of the smaller trials.
_OWN_REMEDY = "Keep it on the environment itself, or write the rules as a coplayer.Game."


class Findings(NamedTuple):
    is_repeatable: bool  # Whether the same random numbers give the same steps.
    has_one_start: bool
    has_waiting_agents: bool
    has_masks: bool
    view_bytes: int


def refuse_path_to_original(copies: Copies, env: Any) -> None:
    """Raise InputError if a copy can read the real environment.

    A list of all instances is no path that a step would take.
    """
    layers = {id(part) for _, part in reachable(env, "", through_code=False) if hasattr(type(part), "reset")}
    for path, thing in reachable(copies.thaw(copies.templates[0]), copies.name, through_code=True):
        if id(thing) in layers and not path.endswith("]"):
            cause = f"A copy of {copies.name} would read the real one, through {path}."
            raise InputError(f"{cause} Use self there, or write the rules as a coplayer.Game.")


def try_out(copies: Copies) -> Findings:
    """Find out how the copies behave. It also sets how they are reset, and which generators they borrow."""
    with warnings.catch_warnings(action="ignore"):
        views = list(_play(copies, 0))
        keys = list(map(_key, views))
        repeats = keys == list(map(_key, _play(copies, 0)))
        if repeats:
            _refuse_shared_state(copies, keys)
        survives_freezing = repeats and keys == list(map(_key, _play(copies, 0, freezes=True)))
        _choose_seeding(copies)
        has_one_start = _has_one_start(copies)
        faults = _faults_of_copies(copies)
    for fault in faults:
        warn_caller(fault)
    copies.borrowed = list(copies.drawn_from)
    return Findings(
        is_repeatable=survives_freezing and not (copies.dice.has_own_streams or copies.may_draw_unwatched),
        has_one_start=has_one_start and not copies.dice.has_own_streams,
        has_waiting_agents=any(sum(view.done) + len(view.acting) < len(view.done) for view in views),
        has_masks=any(list(view.legal) != copies.driver.blank_view().legal for view in views),
        view_bytes=max(map(rough_size, keys)),
    )


def outlasts(copies: Copies, steps: int) -> bool:
    """Whether an episode of random play goes on after so many steps."""
    rng = np.random.default_rng(0)
    env, view = copies.reset(rng)
    with warnings.catch_warnings(action="ignore"):
        for _ in range(min(steps, _MOST_STEPS_TO_END)):
            if not all(view.done):
                view = _random_step(copies, env, view, rng)
    return steps <= _MOST_STEPS_TO_END and not all(view.done)


def _faults_of_copies(copies: Copies) -> list[str]:
    """What a copy loses of an environment in play. Its `reset` and `step` may make much that it lacked before."""
    rng = np.random.default_rng(0)
    env, view = copies.reset(rng)
    faults = faults_of_copy(copies.snapshots, env)
    for _ in range(_DRAWS):
        if not all(view.done):
            view = _random_step(copies, env, view, rng)
    return list(dict.fromkeys(faults + faults_of_copy(copies.snapshots, env)))


def parts_changed_by_play(copies: Copies) -> set[str]:
    """Those parts of an environment's contents that hold its state, as far as a few short episodes show."""
    rng = np.random.default_rng(0)
    changed = set()
    before = contents(copies.thaw(copies.original), FEW_OBJECTS).parts
    for _ in range(_DRAWS):
        env, view = copies.reset(rng)
        changed |= differences(before, contents(env, FEW_OBJECTS).parts)
        for _ in range(_EPISODE_STEPS):
            if not all(view.done):
                view = _random_step(copies, env, view, rng)
        changed |= differences(before, contents(env, FEW_OBJECTS).parts)
    return changed


def _random_step(copies: Copies, env: Any, view: View, rng: np.random.Generator) -> View:
    return copies.step(env, view, copies.driver.random_actions(view, rng), rng.random(), False).view


def _play(copies: Copies, seed: int, *, freezes: bool = False) -> Iterator[View]:
    """Some random play."""
    rng = np.random.default_rng(seed)
    view, steps_left = None, 0
    for _ in range(_STEPS):
        if view is None or all(view.done) or steps_left == 0:
            env, view = copies.reset(rng)
            steps_left = _EPISODE_STEPS
            yield view
        if freezes or steps_left == _EPISODE_STEPS:
            copies.dice.seed(0.0)
            env = copies.thaw(copies.snapshots.freeze(env))
        view = _random_step(copies, env, view, rng)
        steps_left -= 1
        yield view


def _key(view: View) -> Hashable:
    return frozen([view.observations, view.rewards, view.done])


def _refuse_shared_state(copies: Copies, keys: list[Hashable]) -> None:
    """Raise InputError if what one copy does depends on another that plays meanwhile."""
    try:
        is_apart = keys == [_key(view) for view, _ in zip(_play(copies, 0), _endless_play(copies), strict=False)]
    except Exception:  # Alone, it has played the same steps without one.
        is_apart = False
    if is_apart:
        return
    bystander = copies.thaw(copies.templates[0])
    culprit = "a variable outside of it"
    before = _numbers_reached(bystander, copies.name)
    for _ in _play(copies, 2):
        after = _numbers_reached(bystander, copies.name)
        if changed := [path for path in after if after[path] != before.get(path)]:
            culprit = " or ".join(changed[:3])
            break
    raise InputError(f"All copies of {copies.name} share some state with the real one: {culprit}. {_OWN_REMEDY}")


def _endless_play(copies: Copies) -> Iterator[View]:
    return itertools.chain.from_iterable(_play(copies, seed) for seed in itertools.count(1))


def _numbers_reached(env: Any, name: str) -> dict[str, Hashable]:
    kinds = int | float | str | np.ndarray | np.generic
    return {path: frozen(part) for path, part in reachable(env, name, through_code=True) if isinstance(part, kinds)}


def _choose_seeding(copies: Copies) -> None:
    """Choose how the copies are reset.

    A first state that no draw matches can be found only if its random numbers can be changed one by one.

    Without a seed, an environment may keep something of its last episode. So it starts from one of several of ours.
    """
    original = copies.templates[0]
    seeds = np.random.default_rng(0).integers(2**30, 2**31, _TEMPLATES).tolist()
    seeded = [copies.thaw(original) for _ in seeds]
    for env, seed in zip(seeded, seeds, strict=True):
        copies.run(copies.driver.reset, (env, seed), seed / 2**31)
    templates = list(map(copies.snapshots.freeze, seeded))
    varies = len({_contents(copies, env, seed) for env, seed in zip(seeded, seeds, strict=True)}) > 1

    @functools.cache
    def start(seeding: Seeding, template: int | None, draw: int, attempt: int = 0) -> tuple[bytes, Hashable]:
        copies.seeding = seeding
        copies.templates = [original if template is None else templates[template]]
        env, view = copies.reset(np.random.default_rng(draw))
        return _contents(copies, env, seeds[template or 0]), _key(view)

    def works(seeding: Seeding) -> bool:
        tried = functools.partial(start, seeding)
        draws = range(_DRAWS)
        copies.seeding = seeding
        copies.templates = templates[:1]
        list(itertools.islice(_play(copies, 0), 2))  # Only its step may show that it wants a number.
        if any(tried(0, draw) != tried(0, draw, 1) for draw in draws[:3]):
            return False
        if varies and all(tried(0, draw) == tried(0, 0) for draw in draws):
            return False
        if seeding is Seeding.NUMBER_THEN_NOTHING:  # A first episode must be like a second.
            pairs = itertools.product(draws, range(_TEMPLATES))
            return any(start(Seeding.NOTHING, None, d)[1] == start(Seeding.NOTHING, t, d)[1] for d, t in pairs)
        agrees = any(all(tried(template, draw) == tried(0, draw) for template in range(_TEMPLATES)) for draw in draws)
        return agrees and any(tried(None, draw)[1] == tried(0, draw)[1] for draw in draws)

    for seeding in Seeding.NOTHING, Seeding.BIT_GENERATOR, Seeding.NUMBER_THEN_NOTHING:
        with contextlib.suppress(Exception):  # It wants a number.
            if works(seeding):
                copies.seeding = seeding
                copies.templates = [original] if seeding is Seeding.NUMBER_THEN_NOTHING else templates
                return
    copies.seeding = Seeding.NUMBER
    copies.templates = [original]


def _contents(copies: Copies, env: Any, seed: int) -> bytes:
    """A copy's contents, without a seed that it has only noted."""
    snapshots = copies.snapshots
    return snapshots.contents(copies.thaw(snapshots.freeze(env))).replace(struct.pack("<i", seed), b"")


def _has_one_start(copies: Copies) -> bool:
    if copies.seeding not in (Seeding.NOTHING, Seeding.BIT_GENERATOR) or copies.may_draw_unwatched:
        return False
    env = copies.thaw(copies.templates[0])
    copies.dice.seed(0.0)
    with borrowed(copies.borrowed, 0):
        return not (copies.reset_unseeded(env)[1] or copies.dice.have_been_drawn())
