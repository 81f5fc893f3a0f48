"""Writing measured tables into the manual, each between `<!-- bench: NAME -->` and `<!-- end -->`."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from coplayer.support.files import write_bytes

_PLACE = re.compile(r"(<!-- bench: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_TABLE = re.compile(r"^## (.+)\n((?:\|.*\n)+)", re.MULTILINE)


class Table(NamedTuple):
    title: str
    text: str

    def rows(self) -> list[dict[str, str]]:
        heads, _, *rows = ([cell.strip() for cell in line[1:-1].split("|")] for line in self.text.splitlines())
        return [dict(zip(heads, row, strict=True)) for row in rows]

    def row(self, *start: str) -> dict[str, str]:
        """The one whose first cells begin so."""
        (found,) = (row for row in self.rows() if all(map(str.startswith, row.values(), start)))
        return found


def tables_in(output: str) -> list[Table]:
    """What else a script or its libraries print is left out, also between two rows."""
    lines = (line for line in output.splitlines(keepends=True) if line.startswith(("## ", "|")))
    return [Table(*found) for found in _TABLE.findall("".join(lines))]


def section(command: str, tables: list[Table]) -> str:
    return "\n".join(
        [f"    python -m benchmarks.{command}\n", *(f"{table.title}:\n\n{table.text}" for table in tables)]
    )


def markdown(*rows: tuple[str, ...]) -> str:
    heads, *lines = (f"| {' | '.join(row)} |\n" for row in rows)
    return heads + "|---" * len(rows[0]) + "|\n" + "".join(lines)


def pages(root: Path) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("docs/**/*.md"))]


def places(root: Path) -> list[str]:
    return [place[2] for page in pages(root) for place in _PLACE.finditer(page.read_text("utf-8"))]


def write(root: Path, sections: Mapping[str, str]) -> None:
    """Fill the places of these names. The others stay as they are."""

    def filled(place: re.Match[str]) -> str:
        return f"{place[1]}\n{sections[place[2]]}\n{place[3]}" if place[2] in sections else place[0]

    for page in pages(root):
        before = page.read_text("utf-8")
        after = _PLACE.sub(filled, before)
        if after != before:
            write_bytes(page, after.encode())
