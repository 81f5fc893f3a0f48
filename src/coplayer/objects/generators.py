"""Random generators in users' code: giving a copy new ones, and keeping it off those that all code shares."""

import contextlib
import functools
import hashlib
import random
import struct
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numba import _helperlib as numba_state

from coplayer.objects import generator_memory
from coplayer.objects.dealing import Dealer
from coplayer.objects.definitions import module_of

_NUMPY_KINDS = np.random.Generator, np.random.RandomState, np.random.BitGenerator, np.random.SeedSequence
_FRACTION_BITS = 53  # Of a float.
LARGEST_SCALED_RANGE = 1 << 20  # Up to here, an integer that is scaled from such a fraction has a bias below 1e-9.


def is_generator_class(kind: type) -> bool:
    return issubclass(kind, (random.Random, *_NUMPY_KINDS)) or _is_torch(kind)


def _is_torch(kind: type) -> bool:
    torch = sys.modules.get("torch")  # A program may have put None there, to forbid the import.
    return torch is not None and issubclass(kind, torch.Generator)


def plain_kind(kind: type) -> type:
    """The class that a stand-in of ours stands for."""
    if issubclass(kind, np.random.BitGenerator):
        return np.random.BitGenerator
    return kind.__bases__[0] if kind in (Dealer, _LinkedRandom, _LinkedState) else kind


def added_attributes(generator: Any) -> dict[str, Any]:
    """The attributes that a user has given a generator, as in a subclass. They are no part of its stream."""
    kind = type(generator)
    is_stand_in = plain_kind(kind) is not kind or module_of(kind).startswith("coplayer.")
    attributes = {} if is_stand_in else getattr(generator, "__dict__", {})
    return {name: value for name, value in attributes.items() if name != "gauss_next"}


def new_generator(kind: Any, rng: np.random.Generator) -> Any:
    """A generator of this class, which may be a user's own, seeded from `rng`."""
    seed = int(rng.integers(2**32))
    if _is_torch(kind):
        return kind().manual_seed(seed)
    if kind is np.random.BitGenerator:
        return np.random.PCG64(seed)
    if issubclass(kind, np.random.SeedSequence):
        return kind(seed)
    made = kind.__new__(kind)
    if issubclass(kind, np.random.Generator):
        np.random.Generator.__init__(made, np.random.PCG64(seed))
    elif issubclass(kind, np.random.RandomState):
        np.random.RandomState.__init__(made, seed)
    else:
        random.Random.seed(made, seed)
    return made


class _LinkedRandom(random.Random):
    """Draws from a NumPy generator, until it is seeded."""

    def link(self, rng: np.random.Generator) -> None:
        self._fraction: Callable[[], float] | None = rng.random
        self.gauss_next = None

    def seed(self, *arguments: Any, **named: Any) -> None:
        self._fraction = None
        super().seed(*arguments, **named)

    def random(self) -> float:
        return self._fraction() if self._fraction else super().random()

    def _randbelow(self, count: int) -> int:
        """A number below `count`. It takes one draw, so that changing one does not shift the rest."""
        if self._fraction and count <= LARGEST_SCALED_RANGE:
            return int(self._fraction() * count)
        return int(self._randbelow_with_getrandbits(count))  # type: ignore[attr-defined]

    def getrandbits(self, count: int, /) -> int:
        if not self._fraction:
            return super().getrandbits(count)
        if count <= _FRACTION_BITS:
            return int(self._fraction() * 2**count)
        return self.getrandbits(count - _FRACTION_BITS) << _FRACTION_BITS | self.getrandbits(_FRACTION_BITS)


class _LinkedState(np.random.RandomState):
    """A `RandomState` that draws from a NumPy generator, until it is seeded."""

    def link(self, rng: np.random.Generator) -> None:
        super().__init__(rng.bit_generator)  # This also forgets a spare normal number.

    def seed(self, seed: Any = None) -> None:
        super().__init__(seed)


class Dice:
    """One generator of each usual class, for many copies to share. They all draw from one bit generator.

    They can be seeded in a microsecond, and tell whether they have been drawn from since.
    """

    def __init__(self) -> None:
        generator_memory.require_known_layouts()
        self._own_bits = np.random.SFC64(0)
        self._state = generator_memory.sfc64_state(self._own_bits)
        self._seeded = b""
        self._others: dict[type, _LinkedRandom | _LinkedState] = {}
        self.rng = Dealer(self._own_bits)
        self.has_own_streams = False
        """Whether a generator of another class was asked for, which has a stream of its own."""

    def generator(self, kind: type) -> Any:
        if kind is np.random.Generator:
            return self.rng
        if kind is np.random.BitGenerator:
            return self.rng.bit_generator
        if kind not in (random.Random, np.random.RandomState):
            self.has_own_streams = True
            return new_generator(kind, self.rng)
        if kind not in self._others:
            self._others[kind] = _LinkedRandom(0) if kind is random.Random else _LinkedState(self.rng.bit_generator)
            self._others[kind].link(self.rng)
        return self._others[kind]

    def seed(self, fraction: float) -> None:
        # The last word would hold half of a number for the next draw of 32 bits.
        self._state.raw = self._seeded = hashlib.blake2s(struct.pack("d", fraction)).digest() + bytes(8)
        for other in self._others.values():
            other.link(self.rng)

    def have_been_drawn(self) -> bool:
        return bool(self._state.raw != self._seeded)

    @contextlib.contextmanager
    def following(self, rng: np.random.Generator) -> Iterator[None]:
        """Make the generators draw the very numbers that `rng` would, within the block."""
        self._link(rng.bit_generator)
        self.rng.is_orderly = isinstance(rng, Dealer) and rng.is_orderly
        try:
            yield
        finally:
            self._link(self._own_bits)
            self.rng.is_orderly = False

    def _link(self, bits: np.random.BitGenerator) -> None:
        np.random.Generator.__init__(self.rng, bits)
        for other in self._others.values():
            other.link(self.rng)


class _NumbaGenerator:
    """Stands for one of the two that compiled code uses in place of `random` and `numpy.random`, in this thread."""

    def __init__(self, address: Callable[[], int]) -> None:
        self.address = address


_ALWAYS_GLOBAL: list[Any] = [
    random.random.__self__,  # type: ignore[attr-defined]
    np.random.random.__self__,  # type: ignore[attr-defined]
    _NumbaGenerator(numba_state.rnd_get_py_state_ptr),
    _NumbaGenerator(numba_state.rnd_get_np_state_ptr),
]


def global_generators() -> list[Any]:
    """The generators behind `random` and `numpy.random`, Numba's, and PyTorch's once that is imported."""
    torch: Any = sys.modules.get("torch")
    if not hasattr(torch, "cuda"):
        return list(_ALWAYS_GLOBAL)
    return [*_ALWAYS_GLOBAL, torch.default_generator, *torch.cuda.default_generators]


def can_be_borrowed(thing: Any) -> bool:
    """Whether it is a generator whose state can be saved and restored."""
    is_stateless = isinstance(thing, random.SystemRandom | np.random.SeedSequence)
    return is_generator_class(type(thing)) and not is_stateless


@contextlib.contextmanager
def borrowed(generators: Iterable[Any], seed: int) -> Iterator[None]:
    """Seed generators that other code uses too. Their streams go on afterwards as if nothing had drawn from them."""
    restorers = [_reseed(generator, (seed + place) % 2**32) for place, generator in enumerate(generators)]
    try:
        yield
    finally:
        for restore in reversed(restorers):
            restore()


def load_key(generator: Any, key: Any) -> None:
    """Make a Mersenne Twister hand out these words next. Any other generator is left as it is."""
    if isinstance(generator, random.Random):
        generator.setstate((3, (*key.tolist(), 0), None))
    elif type(bits := _bits_of(generator)) is np.random.MT19937:
        bits.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 0}}


def _reseed(generator: Any, seed: int) -> Callable[[], Any]:
    """Seed a generator. Returns what undoes that."""
    restore: Callable[[], Any]
    if isinstance(generator, random.Random):
        restore = functools.partial(generator.setstate, generator.getstate())
        generator.seed(seed)
    elif isinstance(generator, _NumbaGenerator):
        address = generator.address()
        restore = functools.partial(numba_state.rnd_set_state, address, numba_state.rnd_get_state(address))
        numba_state.rnd_seed(address, seed)
    elif _is_torch(type(generator)):
        restore = functools.partial(generator.set_state, generator.get_state())
        generator.manual_seed(seed)
    elif isinstance(generator, np.random.RandomState) and type(_bits_of(generator)) is np.random.MT19937:
        restore = functools.partial(generator.set_state, generator.get_state())
        generator.seed(seed)
    else:
        bits = _bits_of(generator)
        restore = functools.partial(setattr, bits, "state", bits.state)
        bits.state = type(bits)(seed).state
    return restore


def _bits_of(generator: Any) -> Any:
    return getattr(generator, "_bit_generator", generator)


def marker(generator: Any) -> Callable[[], Any]:
    """A function whose result changes whenever the generator is drawn from.

    A Mersenne Twister takes microseconds to give its state, so its position and first word are read in place.
    """
    generator_memory.require_known_layouts()
    if _is_torch(type(generator)):
        return lambda: generator.get_state().numpy().tobytes()
    if isinstance(generator, _NumbaGenerator):
        return lambda: generator_memory.numba_twister_head(generator.address())
    if isinstance(generator, random.Random):
        head = generator_memory.python_twister_head(generator)
        return lambda: head.raw
    bits = _bits_of(generator)
    if type(bits) is not np.random.MT19937:
        return lambda: repr(bits.state)
    position, first = generator_memory.numpy_twister_head(bits)
    return lambda: position.raw + first.raw


def global_marker(generator: Any) -> Callable[[], Any]:
    """The `marker` of one of the few global generators. Making it takes far longer than calling it."""
    return _kept_marker(_bits_of(generator))


_kept_marker = functools.lru_cache(16)(marker)
