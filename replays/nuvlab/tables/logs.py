"""Read several columns of a measured log onto an even grid of times, with NaN where something is missing."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..storage.files import StrPath
from .cells import SWITCH, is_gap, is_number, is_text
from .clocks import gap_notes, times_of, usual_step
from .columns import choose
from .reader import opened
from .table import Floats, Series, Table
from .timestamps import calendar_roles

OFF_GRID = 0.3  # of a step: jitter beyond this is reported
LONGEST_GAP = 1000  # rows that stand for a longer pause. Nothing is learned across it, whatever its length


class Log(NamedTuple):
    """Rows that are one step apart, the oldest first."""

    values: Floats  # (rows, columns)
    names: list[str]
    times: Floats  # since the first row
    dt: float
    in_seconds: bool  # or else in the time column's own unit, or in rows if there is none


def read_log(path: StrPath, columns: Sequence[str]) -> Log:
    """Return the columns with these names or numbers, from any table that `read_table` reads.

    Empty cells, error cells, words amid numbers and rows that the time column skips are NaN. On and off are
    1 and 0. Whatever is assumed gets a warning.

    Raises:
        ValueError: the file is ambiguous, a cell is not a number, or the time goes back.
    """
    words = "|".join(re.escape(name.casefold()) for name in columns if name.isalpha())
    series = Series("log", len(columns), words or "log", option="")
    with opened(path, series, columns) as (table, columns):
        roles = calendar_roles(table)
        wanted, counters = choose(table, series, list(roles), columns)
        if twice := [i for i in wanted if wanted.count(i) > 1]:
            raise ValueError(f"{table.label(twice[0])} is named twice")
        values = np.column_stack([_values(table, i) for i in wanted])
        clock = times_of(table, {i: role for i, role in roles.items() if i not in wanted}, counters)
        if clock is None:
            table.notes.extend(["there is no time column, so a row is a step", *gap_notes(table, wanted)])
        times, in_seconds = clock or (np.arange(len(values), dtype=float), False)
        oldest_first = slice(None, None, -1 if times[-1] < times[0] else 1)
        _part_first_rows(table, times[oldest_first], values[oldest_first])
        rows, dt = _grid(table, times)
    for note in table.notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    even = np.full((rows.max() + 1, len(wanted)), np.nan)
    even[rows[oldest_first]] = values[oldest_first]
    elapsed = np.interp(np.arange(len(even)), rows[oldest_first], times[oldest_first] - times.min())
    return Log(even, [table.names[i] or f"column {i + 1}" for i in wanted], elapsed, dt, in_seconds)


def _values(table: Table, column: int) -> Floats:
    with suppress(ValueError):
        return table.values(column)
    cells = table.column(column)
    pairs = list(zip(cells, table.body, strict=True))
    known = {cell: table.value(row, column) for cell, row in pairs if is_number(cell)}
    if set(known.values()) <= {0, 1}:  # amid other numbers, "off" may be zero or no reading, and is refused
        known |= {cell: SWITCH[cell.casefold()] for cell in cells if cell.casefold() in SWITCH}
    varies = len(set(known.values())) > 1  # if not, a word may be the other state of a switch
    known |= {cell: np.nan for cell in cells if is_gap(cell)}
    # A historian writes why it has no reading, such as "I/O Timeout", in words of its own.
    others = (cell for cell in cells if cell not in known and cell.casefold() not in SWITCH)
    words = [cell for cell in others if is_text(cell) and not re.match(r"[^\[]{0,3}\d", cell)]
    if words and varies:
        known |= dict.fromkeys(words, np.nan)
        listed = ", ".join(repr(word[:40]) for word in [*dict.fromkeys(words)][:3])
        table.notes.append(f"{table.label(column)} has words ({len(words):,}), taken as missing: {listed}")
    return np.array([known[cell] if cell in known else table.value(row, column) for cell, row in pairs])


def _part_first_rows(table: Table, times: Floats, values: Floats) -> None:
    """A step may be logged as two rows at one time. At the log's start, move the older one a step back."""
    if len(times) > 2 and times[0] == times[1] and not np.array_equal(values[0], values[1], equal_nan=True):
        times[0] -= abs(usual_step(times))
        table.notes.append("the two oldest rows have the same time, so the first is taken as a step earlier")


def _grid(table: Table, times: Floats) -> tuple[np.ndarray, float]:
    """Return each row's place on the grid, and the mean step."""
    if len(times) < 2:
        raise ValueError("too few rows: it has only one")
    step = usual_step(times)
    if not step:
        raise ValueError("most rows have the same time as the row before; log the time with more digits")
    steps = np.diff(times) / step
    for i in np.flatnonzero(steps < 0):
        raise ValueError(
            f"row {table.body[i + 1].number}: the time goes back. Sort the rows, or split the log"
        )
    whole = np.rint(steps)
    for count, note in (
        (step < 0, "the newest row comes first, so the rows are read in reverse, oldest first"),
        (
            np.maximum(whole - 1, 0).sum(),
            "by the time column, rows are missing ({:,}); they are taken as gaps",
        ),
        (np.count_nonzero(whole == 0), "rows repeat the time before them ({:,}), and replace that row"),
        (
            np.count_nonzero(abs(steps - whole) > OFF_GRID),
            "rows are unevenly spaced ({:,}), and moved to the nearest step",
        ),
    ):
        table.notes.extend([note.format(int(count))] * bool(count))
    rows = np.append(0, np.minimum(whole, LONGEST_GAP).cumsum()).astype(int)
    regular = whole <= 2
    return rows if step > 0 else rows[-1] - rows, abs(step) * steps[regular].sum() / whole[regular].sum()
