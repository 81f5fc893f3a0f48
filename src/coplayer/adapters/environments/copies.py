"""Resetting and stepping copies of an environment, with every random number under control."""

import contextlib
import enum
import threading
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from coplayer.adapters.environments.driver import Driver, View
from coplayer.adapters.environments.freezing import EnvironmentSnapshots
from coplayer.errors import InputError
from coplayer.native.twister import twister_key
from coplayer.objects.generators import Dice, borrowed, can_be_borrowed, global_generators, load_key, marker
from coplayer.objects.randomness import may_draw_unwatched
from coplayer.objects.references import reachable
from coplayer.support.forking import new_lock

_SEEDING_LOCK = new_lock()
_WITHOUT_PICTURES = "perhaps because its pygame surfaces cannot be copied. Write its rules as a coplayer.Game."


class Seeding(enum.Enum):
    """What `reset` is given for a seed. With all but the last it draws the caller's own numbers, one by one."""

    NOTHING = enum.auto()
    BIT_GENERATOR = enum.auto()
    NUMBER_THEN_NOTHING = enum.auto()  # For one that draws some things only when it is seeded.
    NUMBER = enum.auto()


class Stepped(NamedTuple):
    view: View
    was_random: bool
    can_be_repeated: bool


class Copies:
    def __init__(self, name: str, driver: Driver, snapshots: EnvironmentSnapshots, template: bytes) -> None:
        self.name = name
        self.driver = driver
        self.snapshots = snapshots
        self.dice = Dice()
        self.seeding = Seeding.NUMBER
        self.original = template
        self.templates = [template]
        env = self.thaw(template)
        members = {id(member) for _, member in reachable(env, name, through_code=False)} | {id(self.dice.rng)}
        reached = [thing for _, thing in reachable(env, name, through_code=True)]
        self.may_draw_unwatched = may_draw_unwatched(reached)
        self._global_count = len(global_generators())
        found = [thing for thing in reached if can_be_borrowed(thing) and id(thing) not in members]
        self._marks = {id(each): (each, marker(each)) for each in (*global_generators(), *found)}
        self.borrowed = [generator for generator, _ in self._marks.values()]
        """The generators outside of a copy that are seeded while it runs. At first, all that it might use."""
        self.drawn_from: list[Any] = []
        """Those that it has used."""

    def thaw(self, snapshot: bytes) -> Any:
        self._seat_spaces()
        return self.snapshots.thaw_with(snapshot, self.dice.generator)

    def reset(self, rng: np.random.Generator) -> tuple[Any, View]:
        """Reset a new copy. It may have made generators of its own, so it must be frozen before it is stepped."""
        template = self.templates[int(rng.random() * len(self.templates)) if len(self.templates) > 1 else 0]
        if self.seeding is Seeding.NUMBER_THEN_NOTHING:
            env = self.thaw(template)
            self.run(self.driver.reset, (env, seed := int(rng.integers(2**31))), seed / 2**31)
            template = self.snapshots.freeze(env)
        with self.dice.following(rng), borrowed(self.borrowed, int(rng.integers(2**32)) if self.borrowed else 0):
            env = self.thaw(template)
            if self.seeding is Seeding.NUMBER:
                return env, self._watched(self.driver.reset, (env, int(rng.integers(2**31))))[0]
            for generator in self.borrowed:
                load_key(generator, twister_key(rng))
            return env, self.reset_unseeded(env)[0]

    def reset_unseeded(self, env: Any) -> tuple[View, bool]:
        """Reset a copy without a seed. Also returns whether it drew from a generator outside of the copy."""
        with _in_place_of_entropy(self.dice.rng):
            seed = self.dice.rng.bit_generator if self.seeding is Seeding.BIT_GENERATOR else None
            return self._watched(self.driver.reset, (env, seed))

    def step(self, env: Any, before: View, actions: Sequence[Any], fraction: float, is_last: bool) -> Stepped:
        """Step a copy in place, with the random numbers that `fraction` fixes."""
        self.dice.seed(fraction)
        count = len(self.borrowed)
        with _in_place_of_entropy(self.dice.rng) as made:  # A wrapper may begin another episode.
            view, has_drawn = self.run(self.driver.step, (env, before, actions, is_last), fraction)
        was_random = has_drawn or self.dice.have_been_drawn() or self.dice.has_own_streams
        return Stepped(view, was_random, len(self.borrowed) == count and not (made or self.dice.has_own_streams))

    def run(self, call: Any, arguments: tuple[Any, ...], fraction: float) -> tuple[View, bool]:
        """Call the driver with seeded generators. Also returns whether it drew from one outside of the copy."""
        if not self.borrowed:
            return self._watched(call, arguments)
        with borrowed(self.borrowed, int(fraction * 2**32)):
            return self._watched(call, arguments)

    def _watched(self, call: Any, arguments: tuple[Any, ...]) -> tuple[View, bool]:
        before = [mark() for _, mark in self._marks.values()]
        try:
            with self.snapshots.guard():
                view = call(*arguments)
        except (TypeError, AttributeError, AssertionError) as error:
            if not self.snapshots.has_dropped_pictures:
                raise
            raise InputError(f"{self.name} failed ({error!r}), {_WITHOUT_PICTURES}") from error
        has_drawn = before != [mark() for _, mark in self._marks.values()]
        if has_drawn:
            self._note_draws(before)
        return view, self._has_found_new_generators() or has_drawn

    def _note_draws(self, before: list[Any]) -> None:
        for (generator, mark), earlier in zip(self._marks.values(), before, strict=True):
            for known in (self.borrowed, self.drawn_from) if mark() != earlier else ():
                if not any(generator is each for each in known):
                    known.append(generator)

    def _has_found_new_generators(self) -> bool:
        """Watch PyTorch's generators, if it has just been imported.

        Returns whether so, since the last call may then have drawn.
        """
        generators = global_generators()
        if len(generators) == self._global_count:
            return False
        self._global_count = len(generators)
        self._marks |= {id(each): (each, marker(each)) for each in generators}
        self.borrowed += [each for each in generators if not any(each is known for known in self.borrowed)]
        return True

    def _seat_spaces(self) -> None:
        """Give the shared spaces our generator, since an environment may sample its own spaces, or seed them."""
        for space in self.snapshots.spaces:
            vars(space)["_np_random"] = self.dice.rng


@contextlib.contextmanager
def _in_place_of_entropy(rng: np.random.Generator) -> Iterator[list[Any]]:
    """Give this thread `rng` where it asks Gymnasium for an unseeded generator, as many environments do at a reset.

    It yields the seeds of those that this thread has really made, which nothing watches until they are frozen.
    """
    from gymnasium.utils import seeding

    def np_random(seed: Any = None) -> Any:
        if threading.get_ident() != thread:
            return usual(seed)
        if seed is None:
            return rng, -1
        seeds.append(seed)
        return usual(seed)

    seeds: list[Any] = []
    with _SEEDING_LOCK:
        usual = seeding.np_random
        thread = threading.get_ident()
        seeding.np_random = np_random
        try:
            yield seeds
        finally:
            seeding.np_random = usual
