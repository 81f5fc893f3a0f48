"""Reading files as people save them, and writing files atomically."""

import codecs
import csv
import io
import json
import os
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from coplayer.errors import FileError

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_bytes(path: Path, limit: int = 1 << 30) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise FileError(f"{path} is larger than {limit >> 20} MB, the limit for such a file. Check the path.")
        return path.read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error


def read_text(path: Path) -> str:
    return decode_text(read_bytes(path))


def decode_text(data: bytes) -> str:
    """From UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    encoding = next((name for marks, name in _BYTE_ORDER_MARKS if data.startswith(marks)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def read_versioned(path: Path, format_name: str, newest_version: int, remedy: str) -> dict[str, Any]:
    """A JSON file in one of our formats. `remedy` says what to do if it is damaged."""
    return parse_versioned(read_text(path), path, format_name, newest_version, remedy)


def parse_versioned(text: str, path: Path, format_name: str, newest_version: int, remedy: str) -> dict[str, Any]:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for key, value in pairs:
            if key in entries:
                raise ValueError(f"the key {key!r} appears twice")
            entries[key] = value
        return entries

    try:
        content = json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise FileError(f"{path} is not valid JSON: {error}. {remedy}") from error
    return check_version(content, path, format_name, newest_version, remedy)


def check_version(content: Any, path: Path, format_name: str, newest_version: int, remedy: str) -> dict[str, Any]:
    if not isinstance(content, dict) or content.get("format") != format_name:
        raise FileError(f'{path} does not have "format": "{format_name}". {remedy}')
    version = content.get("version")
    if type(version) is not int or version < 1:
        raise FileError(f'{path} has no valid "version". {remedy}')
    if version > newest_version:
        raise FileError(
            f"{path} has version {version}, and this release reads up to {newest_version}. Upgrade coplayer."
        )
    return content


def write_bytes(path: Path, data: bytes) -> None:
    """Replace the file in one step: a kill or a full disk leaves the earlier one whole."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror}. Choose a writable folder with free space.") from error


def write_versioned(path: Path, format_name: str, version: int, content: dict[str, Any]) -> None:
    text = json.dumps({"format": format_name, "version": version, **content}, indent=1, allow_nan=False)
    write_bytes(path, f"{text}\n".encode())


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Text that a spreadsheet would take for a formula gets an apostrophe in front."""

    def cell(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value

    columns, text = list(dict.fromkeys(key for row in rows for key in row)), io.StringIO()
    csv.writer(text).writerows([columns, *([cell(row.get(key)) for key in columns] for row in rows)])
    write_bytes(path, text.getvalue().encode(errors="backslashreplace"))
