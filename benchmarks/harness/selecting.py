"""Choosing a benchmark's rows on the command line."""

from collections.abc import Iterable, Sequence


def matching(names: Iterable[str], parts: Sequence[str] | None) -> list[str]:
    """The names that contain one of these parts, or all if none is given."""
    return [name for name in names if any(part in name for part in parts or [""])]
