"""Turning the words of a command or a study file into games and populations."""

import copy
import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numba.cloudpickle

from coplayer.adapters.catalogue import LIBRARIES, make
from coplayer.adapters.gymnasium import from_gymnasium
from coplayer.adapters.jax import game as jax
from coplayer.adapters.openspiel.game import from_openspiel
from coplayer.adapters.pettingzoo_import import from_pettingzoo
from coplayer.contracts.game import Game
from coplayer.contracts.inspection.attributes import check_attributes
from coplayer.errors import FileError, InputError
from coplayer.population.defaults import checked_population
from coplayer.population.loading import BUILT_IN, load_population
from coplayer.population.population import Population
from coplayer.support.files import MEGABYTE, read_bytes, read_text

_PREFIXES = tuple(LIBRARIES)
_REFERENCE = re.compile(r"(?P<place>.+\.py|\w[\w.]+):(?P<name>\w+)")


def find_game(source: str, map_file: Path | None, agent_count: int | None, max_steps: int | None) -> Game:
    given = {"map": map_file and read_text(map_file, MEGABYTE), "agent_count": agent_count, "max_steps": max_steps}
    settings = {name: value for name, value in given.items() if value is not None}
    reference = _REFERENCE.fullmatch(source)
    if not reference or source.startswith(_PREFIXES):
        if source.endswith(".py"):
            raise InputError(f"Name the game inside the file, like {source}:MyGame.")
        return make(source, **settings)  # type: ignore[no-any-return]
    if set(settings) - {"max_steps"}:
        raise InputError("--map and --agent-count are for built-in games. Set these in your own code.")
    game: Game = _adapted(_resolve(reference))
    if max_steps is not None and isinstance(game, Game):
        game = copy.copy(game)  # The file may hold the one object for every use.
        game.max_steps = max_steps
    check_attributes(game)
    return game


def _adapted(found: Any) -> Any:
    """Another library's environment as a game, and anything else as it is."""
    env = found[0] if type(found) is tuple and found else found  # gymnax makes a pair.
    libraries = {kind.__module__.partition(".")[0] for kind in type(env).__mro__}
    if isinstance(found, Game):
        return found
    if libraries.intersection(jax.LIBRARIES) and "gymnasium" not in libraries:
        return jax.from_jax(found)
    if "pettingzoo" in libraries or hasattr(found, "possible_agents"):
        return from_pettingzoo(found)
    if "gymnasium" in libraries:
        return from_gymnasium(found)
    return from_openspiel(found) if "pyspiel" in libraries else found


def find_population(source: str | None, game: Game) -> Population:
    if source is None:
        return checked_population(None, game)
    if reference := _REFERENCE.fullmatch(source):
        return checked_population(_resolve(reference, game), game)
    if source.endswith(".py") and not os.path.isdir(source):
        raise InputError(f"Name the population inside the file, like {source}:types.")
    return load_population(source, game)


def is_reference(source: str) -> bool:
    """Whether it has the form file.py:name or module:name."""
    return bool(_REFERENCE.fullmatch(source))


def find_object(source: str) -> Any:
    """The object that file.py:name or module:name names. Unlike a game's class or function, it is not called."""
    place, _, name = source.rpartition(":")
    module = _import(place)
    if not hasattr(module, name):
        raise InputError(f"{place} defines no {name!r}. Check the name after the colon.")
    return getattr(module, name)


def relative_to(folder: Path, source: str) -> str:
    """`source` as it is meant in a file that lies in `folder`."""
    reference = _REFERENCE.fullmatch(source)
    is_named = (
        source in BUILT_IN or source.startswith(_PREFIXES) or (reference and not reference["place"].endswith(".py"))
    )
    return source if is_named else str(folder.absolute() / Path(source).expanduser())


def code_of(source: str) -> str | None:
    """The name after the colon and a hash of its file, if `source` names Python code."""
    reference = None if source.startswith(_PREFIXES) else _REFERENCE.fullmatch(source)
    path = reference and getattr(_import(reference["place"]), "__file__", None)
    return f"{reference['name']} {_digest(Path(path))}" if reference and path else None


def _digest(path: Path) -> str:
    return hashlib.sha256(read_bytes(path, 1024 * MEGABYTE)).hexdigest()


def _resolve(reference: re.Match[str], *offered: object) -> Any:
    """The named object. A class or function is called, with the `offered` arguments if it takes them."""
    found = find_object(reference[0])
    if isinstance(found, Game | Population) or not callable(found):
        return found
    for arguments in (offered, ()):
        try:
            inspect.signature(found).bind(*arguments)
        except TypeError:
            continue
        if not inspect.isabstract(found):
            return found(*arguments)
        raise InputError(f"{reference[0]} lacks {' and '.join(sorted(found.__abstractmethods__))}. Define that.")
    raise InputError(f"{reference[0]} needs arguments. Name an instance, or a function that builds one.")


def _import(place: str) -> ModuleType:
    if not place.endswith(".py"):
        sys.path.append(str(Path.cwd()))
        try:
            return importlib.import_module(place)
        except ModuleNotFoundError as error:
            raise InputError(f"Cannot import {place}: {error}. Install it, or use file.py:name.") from error

    path = Path(place).expanduser().resolve()
    if not os.path.isfile(path):
        raise FileError(f"There is no file {place}. Check the path.")
    # A game and its population often share a file, or import each other's. Each file must run only once.
    digest = _digest(path)
    for known, module in list(sys.modules.items()):
        if getattr(module, "__dict__", {}).get("__file__") == str(path):
            if vars(module).setdefault("_coplayer_digest", digest) == digest:
                return module
            del sys.modules[known]  # It was edited, say from a notebook.
    sys.path.append(str(path.parent))
    name = path.stem.replace(".", "_")
    while name in sys.modules:
        name += "_"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    vars(module)["_coplayer_digest"] = digest
    spec.loader.exec_module(module)
    for pickler in (cloudpickle, numba.cloudpickle):  # A worker could not import it by this name.
        pickler.register_pickle_by_value(module)
    return module
