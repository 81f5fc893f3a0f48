"""What the benchmarks have measured so far, so that a stopped one goes on. Another source or CPU starts anew."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from llvmlite import binding

from coplayer.native.cache import source_digest
from coplayer.support.files import write_bytes
from coplayer.support.hashing import short_hash

ROOT = Path(__file__).resolve().parents[2]
FOLDER_VARIABLE = "COPLAYER_BENCH_FOLDER"
FOLDER = Path(os.environ.get(FOLDER_VARIABLE) or ROOT / f"build/bench/{source_digest()}-{binding.get_host_cpu_name()}")


def path_for(key: Any, suffix: str = "") -> Path:
    (folder := FOLDER / "kept").mkdir(parents=True, exist_ok=True)
    return folder / f"{short_hash(json.dumps(key, sort_keys=True, default=str).encode())}{suffix}"


def kept(measure: Callable[..., Any], *arguments: Any) -> Any:
    """The result, as JSON gives it back."""
    path = path_for([Path(measure.__code__.co_filename).name, measure.__name__, arguments], ".json")
    if not path.exists():
        write_bytes(path, json.dumps(measure(*arguments)).encode())
    return json.loads(path.read_text())
