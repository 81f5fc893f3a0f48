"""Recognising a user's own code in a later process."""

import functools
import inspect
from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any

import numpy as np

from coplayer.games.game import Game
from coplayer.inspection.chance import random_play
from coplayer.support.hashing import short_hash
from coplayer.support.values import parts

_STEPS, _DEPTH = 500, 5


def fingerprint(game: Game) -> str:
    """A hash of the files that define the game's classes, of its plain attributes, and of some random play."""
    before = plain_attributes(game)
    played = [list(parts(step)) for step in random_play(game, _STEPS)]
    settled = sorted(before & plain_attributes(game))  # Not a counter, say.
    rules = list(parts([game.action_counts, game.max_steps, game.discount]))
    return short_hash(ascii([rules, settled, played, _source_of(game)]).encode())


def contents(thing: Any, depth: int = _DEPTH) -> Any:
    """What an object holds and the code behind it, as far down as `depth`, in a form that the next process repeats."""
    if thing is None or isinstance(thing, int | float | str | np.generic | range):
        return ascii(thing)
    if isinstance(thing, Path):
        return short_hash(thing.read_bytes()) if thing.is_file() else thing.name
    if isinstance(thing, bytes) or (isinstance(thing, np.ndarray) and thing.dtype.kind != "O"):
        return short_hash(thing if isinstance(thing, bytes) else thing.tobytes())
    if depth == 0 or inspect.ismodule(thing) or inspect.isclass(thing):
        return getattr(thing, "__qualname__", type(thing).__qualname__)
    if hasattr(type(thing), "state_dict"):  # A PyTorch module.
        thing = [_source_of(thing), *map(_numbers, thing.state_dict().values())]
    elif inspect.isfunction(thing):
        code, closure = thing.__code__, inspect.getclosurevars(thing).nonlocals
        thing = [_source_of(thing), code.co_code, code.co_consts, code.co_names, thing.__defaults__, closure]
    elif isinstance(thing, functools.partial):
        thing = [thing.func, thing.args, thing.keywords]
    elif not isinstance(thing, Mapping | list | tuple | Set):
        thing = {**getattr(thing, "__dict__", {}), "": ascii([type(thing).__qualname__, _source_of(thing)])}
    items = [contents(item, depth - 1) for item in (thing.values() if isinstance(thing, Mapping) else thing)]
    if isinstance(thing, Mapping):
        items = [[contents(key, depth - 1), item] for key, item in zip(thing, items, strict=True)]
    return short_hash(ascii(sorted(items, key=ascii) if isinstance(thing, Set | Mapping) else items).encode())


def has_source(thing: object) -> bool:
    """False if its class was typed at a prompt or in a notebook."""
    return type(thing).__module__.startswith("coplayer.") or _file_hash(type(thing)) is not None


def _numbers(part: Any) -> Any:
    """A quantised module's state also holds tuples and types."""
    if isinstance(part, tuple):
        return list(map(_numbers, part))
    if not hasattr(part, "is_quantized"):
        return part
    return (part.dequantize() if part.is_quantized else part).detach().cpu().double().numpy()


def _source_of(thing: object) -> list[str]:
    """A hash of each file that defines a function, or one of an object's classes."""
    definitions = [thing] if inspect.isfunction(thing) else type(thing).__mro__
    own = [definition for definition in definitions if not str(definition.__module__).startswith("coplayer.")]
    return [digest for digest in map(_file_hash, own) if digest]


def _file_hash(definition: Any) -> str | None:
    try:
        return short_hash(Path(inspect.getfile(definition)).read_bytes())
    except (OSError, TypeError):
        return None  # It is built in, or was typed at a prompt.


def plain_attributes(thing: object) -> set[tuple[str, str]]:
    return {(name, ascii(value)) for name, value in getattr(thing, "__dict__", {}).items() if _is_plain(value)}


def _is_plain(value: object) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, int | float | str)
