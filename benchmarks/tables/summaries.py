"""Shorter forms of a benchmark's tables, for the manual."""

from collections.abc import Callable

from benchmarks.tables.manual import Table, markdown

_MET = "met"


def without(*columns: str) -> Callable[[list[Table]], list[Table]]:
    def narrowed(table: Table) -> Table:
        rows = [{head: cell for head, cell in row.items() if head not in columns} for row in table.rows()]
        return Table(table.title, markdown(tuple(rows[0]), *(tuple(row.values()) for row in rows)))

    return lambda tables: list(map(narrowed, tables))


def nothing(tables: list[Table]) -> list[Table]:
    return []


def misses(tables: list[Table]) -> list[Table]:
    """Of the posteriors, the range of the cases that meet the target, and a row for each that does not."""
    (table,) = tables
    columns = "Case", "coplayer", "Bootstrap", "Target"
    met = [row for row in table.rows() if row["Target"] == _MET]
    rows = [tuple(row[column] for column in columns) for row in table.rows() if row["Target"] != _MET]
    if met:
        means = ([float(row[column].split()[0]) for row in met] for column in columns[1:3])
        spans = (f"{min(each):.3f} to {max(each):.3f}" for each in means)
        rows.insert(0, (f"{len(met)} of the {len(table.rows())} cases", *spans, _MET))
    return [Table(table.title, markdown(columns, *rows))]
