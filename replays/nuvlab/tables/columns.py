"""Pick the wanted columns out of a table, and check its step or time column."""

import re
import statistics
import warnings
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..files import StrPath
from .cells import decimal_marks, is_number, number
from .header import TIME_NAMES, is_clock, is_exactly, mentions, part, words
from .text import Row, decode, find_delimiter, split

MAX_BYTES = 100_000_000
_NO_DELIMITER = "\x1f"
_SUMMARY = re.compile(r"(grand |sub)?total|sum|summe|mean|average|min|max", re.IGNORECASE)


class Series(NamedTuple):
    """What a table should hold: `columns` numbers a step, or one for all. `names` matches their header."""

    noun: str
    columns: int
    names: str
    lowest: float = -np.inf
    highest: float = np.inf


TARGET = Series("target", 1, "targets?|reference|ref|setpoint|desired|soll|sollwert")
RAIN = Series("rain", 3, "rain|rainfall|r|inflow|precipitation|tank|reservoir|regen", lowest=0.0)


class Table(NamedTuple):
    """Rows of values, the names of their columns (empty where there are none), and their decimal marks."""

    body: list[Row]
    names: list[str]
    marks: set[str]

    def column(self, index: int) -> list[str]:
        return [row.cell(index) for row in self.body]

    def label(self, index: int) -> str:
        return f"column {self.names[index][:40]!r}" if self.names[index] else f"column {index + 1}"


def read_table(path: StrPath, series: Series, *, dt: float | None = None) -> NDArray[np.float64]:
    """Return the series in a text table, with shape (steps,) for one column and (steps, columns) for more.

    Each row is one step. With `dt`, a time column that advances at another rate gets a warning.

    Raises:
        ValueError: the file is ambiguous, or a value is missing or wrong. The message names the row.
    """
    try:
        with Path(path).open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    try:
        if len(data) > MAX_BYTES:
            raise ValueError(f"it is larger than {MAX_BYTES // 10**6} MB")
        table = _parse(decode(data), series)
        wanted, clocks = _choose(table, series)
        values = np.array([[_value(table, row, i, series) for i in wanted] for row in table.body])
        spacings = {table.names[i]: _spacing(table, i) for i in clocks}
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for name, spacing in spacings.items():
        timed = dt and spacing and mentions(name, TIME_NAMES)
        if timed and not np.isclose(spacing, [1, dt, 1000 * dt], rtol=0.02).any():
            advance = f"{name!r} advances by {spacing:g} a row, but each row is taken as one step of {dt:g}"
            warnings.warn(f"{path}: {advance}", stacklevel=2)
    if len(wanted) < series.columns:
        warnings.warn(
            f"{path} has one column of {series.noun}, which serves all {series.columns}", stacklevel=2
        )
    return values[:, 0] if len(wanted) == 1 else values


def _parse(text: str, series: Series) -> Table:
    delimiter = find_delimiter(text)
    rows = split(text, delimiter)
    header, body = part(rows, series.names)
    if delimiter == "," and _commas_are_decimal(text, rows, header, body, series):
        delimiter = _NO_DELIMITER
        header, body = part(split(text, delimiter), series.names)
    marks = decimal_marks(cell for row in body for cell in row.cells)
    if not marks and delimiter in (";", _NO_DELIMITER) and any("," in "".join(row.cells) for row in body):
        marks = {","}
    width = max(len(row.cells) for row in [*body, header or body[0]])
    return Table(body, [header.cell(i) if header else "" for i in range(width)], marks)


def _commas_are_decimal(
    text: str, rows: list[Row], header: Row | None, body: list[Row], series: Series
) -> bool:
    """Is "3,5" three and a half, or step 3 with the value 5?"""
    lines = text.split("\n")
    paired = [row for row in body if len(row.cells) > 1]
    if not paired or 2 * sum(len(row.cells) > 2 for row in paired) >= len(paired):
        return False
    if not all(is_number(lines[row.number - 1].strip()) for row in paired if is_number(row.cells[1])):
        return False
    if any("." in row.cells[0] for row in paired) or not any(is_number(row.cells[1]) for row in paired):
        return False
    if header and len(header.cells) > 1:
        first, second = header.cells[:2]
        if not first or is_clock(first) or is_exactly(second, series.names):
            return False
    if any(len(row.cells) == 1 and is_exactly(row.cells[0], series.names) for row in rows[: -len(body)]):
        return True
    wholes = [float(row.cells[0]) for row in body if re.fullmatch(r"\d+", row.cells[0])]
    if not _mostly_rises(wholes) or 2 * len(wholes) <= len(body):
        return True
    if header and len(header.cells) > 1:
        return False
    whole, fraction = paired[0].cells[:2]
    raise ValueError(
        f"row {paired[0].number}: '{whole},{fraction}' is ambiguous: it may be the number {whole}.{fraction}, "
        f"or step {whole} with the value {fraction}. Add the header '{series.noun}' or 'step,{series.noun}'"
    )


def _choose(table: Table, series: Series) -> tuple[list[int], list[int]]:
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
            and _rises(table, wanted[0], clocks)
        ):
            clocks.append(wanted.pop(0))
    elif used[0] not in wanted + clocks and not table.names[used[0]]:
        clocks.append(used[0])

    first = table.body[0]
    channels = ["".join(filter(str.isdigit, words(table.names[i]))) for i in wanted]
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
    if all(channels) and len(set(channels)) == len(wanted):
        wanted = [i for _, i in sorted(zip(map(float, channels), wanted, strict=True))]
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


def _value(table: Table, row: Row, column: int, series: Series) -> float:
    try:
        value = number(row.cell(column), table.marks)
        if value < series.lowest:
            raise ValueError(f"{value:g} is below {series.lowest:g}, the lowest {series.noun} allowed")
        if value > series.highest:
            raise ValueError(f"{value:g} is above {series.highest:g}, the highest {series.noun} allowed")
    except ValueError as error:
        raise ValueError(f"row {row.number}, {table.label(column)}: {error}") from None
    return value


def _rises(table: Table, column: int, clocks: list[int]) -> bool:
    """Does a column that no name explains look like steps or times? Beside a step column it must be even."""
    cells = table.column(column)
    times = [
        float(cell.replace(",", ".")) for cell in cells if re.fullmatch(r"-?\d+[.,]?\d*([eE].?\d+)?", cell)
    ]
    if clocks:
        return (
            len(times) > 2 and _mostly_rises(times) and np.ptp(np.diff(times)) < 0.01 * (times[1] - times[0])
        )
    return 2 * len(times) > len(cells) and (_mostly_rises(times) or cells in (["0"], ["1"]))


def _mostly_rises(times: list[float]) -> bool:
    """Allow for a few faults, so that they can be reported by row."""
    return len(times) > 1 and sum(a < b for a, b in pairwise(times)) >= 0.75 * (len(times) - 1)


def _spacing(table: Table, column: int) -> float | None:
    """Check that a step or time column advances evenly. Return by how much, if it holds plain numbers."""
    cells = table.column(column)
    numeric = 2 * sum(map(is_number, cells)) > len(cells)
    if numeric:
        grouped = "999" in cells and all(re.fullmatch(r"\d+([.,]\d{3})*", cell) for cell in cells)
        rows = [
            Row(row.number, [*row.cells[:column], re.sub("[.,]", "", row.cell(column))]) for row in table.body
        ]
        times = [_value(table, row, column, TARGET) for row in (rows if grouped else table.body)]
    else:
        try:
            times = [
                (datetime.fromisoformat(cell) - datetime.fromisoformat(cells[0])).total_seconds()
                for cell in cells
            ]
        except (ValueError, TypeError):
            return None  # labels, or dates whose day and month cannot be told apart
    if len(times) < 2:
        return None
    usual = statistics.median_low(abs(b - a) for a, b in pairwise(times))
    for i, (a, b) in enumerate(pairwise(times), 1):
        if not 0.6 * usual < b - a < 1.6 * usual:
            cause = (
                "is repeated" if a == b else "is out of order" if b < a else "is missing, or they are uneven"
            )
            raise ValueError(
                f"row {table.body[i].number}, {table.label(column)}: {cells[i]} follows {cells[i - 1]}, "
                f"so a row {cause}. Each row must be the next step"
            )
    return usual if numeric else None
