"""Read a series from a file, and say what had to be assumed."""

import warnings
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..files import StrPath
from .cells import is_number
from .clocks import spacing
from .columns import choose
from .header import TIME_NAMES, are_numbered, is_exactly, mentions
from .table import Series, Table, parse
from .text import decode

MAX_BYTES = 100_000_000


def read_table(path: StrPath, series: Series, *, dt: float | None = None) -> NDArray[np.float64]:
    """Return the series in a text table, with shape (steps,) for one column and (steps, columns) for more.

    Each row is one step. Whatever is assumed gets a warning, as does a time column at odds with `dt`.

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
        table = parse(decode(data), series)
        wanted, clocks = choose(table, series)
        values = np.array([[table.value(row, i, series.lowest) for i in wanted] for row in table.body])
        notes = [*_time_notes(table, clocks, dt), *_layout_notes(table, wanted, series)]
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    for note in notes:
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return values[:, 0] if len(wanted) == 1 else values


def _time_notes(table: Table, clocks: list[int], dt: float | None) -> Iterator[str]:
    for i in clocks:
        step, timed = spacing(table, i), mentions(table.names[i], TIME_NAMES)
        if timed and dt and step and not np.isclose(step, [1, dt, 1000 * dt], rtol=0.02).any():
            yield f"{table.label(i)} advances by {step:g} a row, but each row is taken as one step of {dt:g}"


def _layout_notes(table: Table, wanted: list[int], series: Series) -> Iterator[str]:
    names = [table.names[i] for i in wanted]
    if len(wanted) < series.columns:
        yield f"its one column of {series.noun} serves all {series.columns}"
    if len(wanted) > 1 and any(names) and not are_numbered(names):
        yield f"{', '.join(map(repr, names))} are taken as {series.noun} 1 to {len(names)}, in this order"
    if table.above and not any(mentions(n, series.names) or is_exactly(n, series.names) for n in names):
        last = table.above[-1]
        if len(table.names) == 1 or any(map(is_number, last.cells)):  # it could be a faulty first value
            yield f"row {last.number}, {last.cell(0)[:40]!r}, is taken as a header"
    if len(table.names) == 1:  # with no other column, a missing value looks like an empty row
        empty = [a.number + 1 for a, b in pairwise(table.body) if b.number > a.number + 1]
        if 0 < len(empty) < len(table.body) - 1:
            more = f", like {len(empty) - 1} more" if len(empty) > 1 else ""
            yield f"row {empty[0]} has no value and is skipped{more}; it is not a step"
