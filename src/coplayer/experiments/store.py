"""A results folder: the study as it was last run, and a log with a line for each episode."""

import contextlib
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from coplayer.errors import FileError
from coplayer.files import check_version, read_versioned, write_versioned

Record = dict[str, Any]
MANIFEST_NAME, LOG_NAME = "study.json", "episodes.jsonl"
_MANIFEST_FORMAT, _EPISODE_FORMAT, _VERSION = "coplayer-results", "coplayer-episode", 1
_SECONDS_BETWEEN_SYNCS = 2  # A kill loses nothing that was written. Only a power cut could.


def write_manifest(folder: Path, content: dict[str, Any]) -> None:
    write_versioned(folder / MANIFEST_NAME, _MANIFEST_FORMAT, _VERSION, content)


def read_manifest(folder: Path) -> dict[str, Any]:
    path, remedy = folder / MANIFEST_NAME, "Delete it, and run the study into this folder again: its episodes are kept."
    if not path.exists():
        raise FileError(f"{folder} has no {MANIFEST_NAME}. Name the folder that `coplayer experiment` wrote.")
    manifest = read_versioned(path, _MANIFEST_FORMAT, _VERSION, remedy)
    if not all(isinstance(manifest.get(key), list) for key in ("grids", "rows", "payoffs")):
        raise FileError(f"{path} is damaged. {remedy}")
    return manifest


def read_records(folder: Path) -> Iterator[Record]:
    """In the order of writing. An episode may have failed before it succeeded."""
    path, damaged = folder / LOG_NAME, 0
    if not path.exists():
        return
    try:
        with path.open("rb") as lines:
            for line in filter(bytes.strip, lines):
                try:
                    record = json.loads(line)
                    is_whole = (
                        record["condition"] and record["episode"] >= 0 and ("error" in record or "return" in record)
                    )
                except (ValueError, TypeError, KeyError):
                    is_whole = False
                if is_whole:
                    yield check_version(record, path, _EPISODE_FORMAT, _VERSION, "Remove that line.")
                else:
                    damaged += line.endswith(b"\n")  # The last may be half written.
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    if damaged:
        warnings.warn(
            f"{path} has {damaged} damaged lines, which are left out. Running the study makes up for them.",
            stacklevel=2,
        )


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The lock ends with its process, however that ends."""
    import filelock

    lock = filelock.FileLock(folder / ".lock", timeout=0)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise FileError(f"Another study is running in {folder}. Wait for it, or choose another folder.") from None
    except NotImplementedError:
        warnings.warn(f"{folder} cannot be locked. Run one study at a time in it.", stacklevel=2)
    except OSError as error:
        raise FileError(f"Cannot write in {folder}: {error.strerror}. Choose a writable folder.") from error
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def appender(folder: Path) -> Iterator[Callable[[Record], None]]:
    """To be used under the lock."""
    path, synced_at = folder / LOG_NAME, time.monotonic()

    @contextlib.contextmanager
    def explained() -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise FileError(
                f"Cannot write {path}: {error.strerror}. Mend that, and the same command goes on."
            ) from error

    def append(record: Record) -> None:
        nonlocal synced_at
        line = json.dumps({"format": _EPISODE_FORMAT, "version": _VERSION, **record}).encode() + b"\n"
        with explained():
            while line:
                line = line[file.write(line) :]
            if time.monotonic() > synced_at + _SECONDS_BETWEEN_SYNCS:
                os.fsync(file.fileno())
                synced_at = time.monotonic()

    with explained():
        _end_last_line(path)
        file = path.open("ab", buffering=0)
    with file:
        yield append


def _end_last_line(path: Path) -> None:
    """A kill or a full disk may have left half a line."""
    with path.open("a+b") as file:
        file.seek(0)
        last = next((line for line in file if not line.endswith(b"\n")), b"")
        try:
            json.loads(last)
        except ValueError:
            file.truncate(file.seek(0, os.SEEK_END) - len(last))
        else:
            file.write(b"\n")
