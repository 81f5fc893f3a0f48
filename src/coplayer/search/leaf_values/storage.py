"""The disk cache of what preparation has derived. A file that cannot be read or written only costs its time again."""

import contextlib
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from coplayer.contracts.game import Game
from coplayer.errors import FileError
from coplayer.model.networks.vocabulary import Vocabulary
from coplayer.model.python_policies import SimulatedPolicy
from coplayer.native.cache import cache_folder
from coplayer.objects.contents import contents
from coplayer.search.leaf_values.alpha_vectors import new_alpha_vectors
from coplayer.search.leaf_values.deriving import Derived
from coplayer.search.leaf_values.problem import Problem
from coplayer.search.leaf_values.value_network import ValueNetwork
from coplayer.support.files import write_bytes
from coplayer.support.hashing import short_hash

_SUFFIX = ".prepared"
_CHECKSUM_BYTES = 32
_MOST_BYTES = 500e6  # Of all the files.
_PLAIN_FIELDS = "kind", "is_timed", "trust", "words", "values", "seen", "classes"
_VECTOR_FIELDS = "values", "actions", "successors", "generalists"


def path_for(game: Game, policies: Sequence[SimulatedPolicy], circumstances: Any, signature: str | None) -> Path | None:
    """The file for this problem, or None if a change might go unnoticed. Its folder is named after our code."""
    folder = cache_folder("coplayer.search.leaf_values.preparing")
    digest = folder and signature and contents([game, [tuple(each) for each in policies], circumstances]).digest()
    return folder / (short_hash(ascii([digest, signature]).encode()) + _SUFFIX) if folder and digest else None


def save(path: Path | None, derived: Derived) -> None:
    if path is None:
        return
    arrays = {name: getattr(derived, name) for name in _PLAIN_FIELDS}
    arrays |= {f"network.{name}": array for name, array in derived.network._asdict().items()}
    if derived.problem and derived.vectors:
        arrays |= {f"problem.{name}": array for name, array in derived.problem._asdict().items()}
        arrays |= {f"vectors.{name}": getattr(derived.vectors, name) for name in _VECTOR_FIELDS}
    arrays["reason"] = np.frombuffer(derived.reason.encode(), np.uint8)
    if derived.vocabulary:
        arrays["vocabulary"] = np.frombuffer(json.dumps(derived.vocabulary.fields).encode(), np.uint8)
    data = safetensors.numpy.save({name: np.asarray(array, order="C") for name, array in arrays.items()})
    with contextlib.suppress(OSError, FileError):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, hashlib.sha256(data).digest() + data)
        _drop_oldest(path.parents[1])


def load(path: Path | None) -> Derived | None:
    """What the file holds, or None if it is missing or damaged. Compiled code trusts the indices in it."""
    try:
        data = path.read_bytes() if path else b""
    except OSError:
        return None
    if data[:_CHECKSUM_BYTES] != hashlib.sha256(data[_CHECKSUM_BYTES:]).digest():
        return None
    loaded = safetensors.numpy.load(data[_CHECKSUM_BYTES:])
    arrays: dict[str, Any] = {name: array.copy() if array.ndim else array.item() for name, array in loaded.items()}
    network = ValueNetwork(*(arrays[f"network.{name}"] for name in ValueNetwork._fields))
    reason = arrays["reason"].tobytes().decode()
    derived = Derived(**{name: arrays[name] for name in _PLAIN_FIELDS}, network=network, reason=reason)
    if "vocabulary" in arrays:
        derived = derived._replace(vocabulary=Vocabulary(json.loads(arrays["vocabulary"].tobytes())))
    if "vectors.values" not in arrays:
        return derived
    problem = Problem(*(arrays[f"problem.{name}"] for name in Problem._fields))
    return derived._replace(
        problem=problem, vectors=new_alpha_vectors(problem, *(arrays[f"vectors.{n}"] for n in _VECTOR_FIELDS))
    )


def _drop_oldest(root: Path) -> None:
    total = 0
    for path in sorted(root.glob(f"*/*{_SUFFIX}"), key=lambda path: -path.stat().st_mtime):
        total += path.stat().st_size
        if total > _MOST_BYTES:
            path.unlink()
