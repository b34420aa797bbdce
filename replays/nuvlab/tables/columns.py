"""Decide which columns of a table hold the series."""

import re

from .cells import is_number
from .clocks import looks_like_clock
from .header import are_numbered, channel, is_clock, is_exactly, mentions
from .table import Series, Table
from .text import Row

_SUMMARY = re.compile(r"(grand |sub)?total|sum|summe|mean|average|min|max", re.IGNORECASE)


def choose(table: Table, series: Series) -> tuple[list[int], list[int]]:
    """Return the columns of values, in the order of their channels, and the step or time columns."""
    used = [i for i, name in enumerate(table.names) if name or any(table.column(i))]
    _check_strays(table, used)
    named = [i for i in used if mentions(table.names[i], series.names)]
    exact = [i for i in named if is_exactly(table.names[i], series.names)]
    clocks = [i for i in used if is_clock(table.names[i]) and i not in named]
    wanted = next((found for found in (named, exact) if len(found) == series.columns), None)
    if wanted is None:
        wanted = [i for i in used if i not in clocks]
        labels = [i for i in wanted if i not in named and not any(map(is_number, table.column(i)))]
        if len(wanted) != series.columns and len(labels) < len(wanted):
            wanted = [i for i in wanted if i not in labels]
            clocks += [i for i in labels if i == used[0]]
        while (
            len(wanted) not in (0, 1, series.columns)
            and wanted[0] not in named
            and looks_like_clock(table, wanted[0], second=bool(clocks))
        ):
            clocks.append(wanted.pop(0))
    elif used[0] not in wanted + clocks and not table.names[used[0]]:
        clocks.append(used[0])

    first = table.body[0]
    channels = [channel(table.names[i]) for i in wanted]
    if len(wanted) != series.columns and channels != [""]:
        found = ", ".join(map(table.label, wanted[:6])) + (", ..." if len(wanted) > 6 else "")
        names = series.noun if series.columns == 1 else f"{series.noun}1 to {series.noun}{series.columns}"
        raise ValueError(
            f"row {first.number}: {series.noun} needs {series.columns} column{'s' * (series.columns > 1)} of "
            f"values with one row a step, but there are {len(wanted)} ({found or 'none'})."
            + (
                f" It is ambiguous which to read: name them in a header ({names})"
                * (len(wanted) > series.columns)
            )
        )
    if len(wanted) > 1 and not clocks and not any(table.names):
        _check_unnamed(table, wanted, series)
    if are_numbered([table.names[i] for i in wanted]):
        wanted.sort(key=lambda i: channel(table.names[i]))
    return wanted, clocks


def _check_strays(table: Table, used: list[int]) -> None:
    """Refuse a number beyond the table's edge, which a stray comma makes, and a row of totals."""
    for i in used[1:]:
        rows = [row for row in table.body if is_number(row.cell(i))]
        if rows and not table.names[i] and (2 * len(rows) < len(table.body) or any(table.names[i - 1 : i])):
            raise ValueError(
                f"row {rows[0].number}: {rows[0].cell(i)!r} stands in column {i + 1}, beyond the other "
                "rows or the header. If commas are decimal, part the columns with semicolons"
            )
    for row in table.body:
        if _SUMMARY.fullmatch(row.cells[0].rstrip(":")):
            raise ValueError(f"row {row.number}: {row.cells[0]!r} is not a number or a step; remove this row")


def _check_unnamed(table: Table, wanted: list[int], series: Series) -> None:
    """With no header, refuse a first column or row that merely counts: it may not be data."""
    first, down = table.body[0], table.column(wanted[0])
    if len(down) > 3 and any(down == [str(k + i) for k in range(len(down))] for i in (0, 1)):
        doubt = "the first column counts the rows, so it may be steps, with a column of values missing"
    elif first.cells in (["0", "1", "2"], ["1", "2", "3"]) and _all_decimal(table.body[1:]):
        doubt = f"{', '.join(first.cells)} may be values, or the names of the columns"
    else:
        return
    names = ",".join(f"{series.noun}{i + 1}" for i in range(series.columns))
    raise ValueError(f"row {first.number} is ambiguous: {doubt}. Add a header such as {names}")


def _all_decimal(rows: list[Row]) -> bool:
    return bool(rows) and not any(cell.isdigit() for row in rows for cell in row.cells)
