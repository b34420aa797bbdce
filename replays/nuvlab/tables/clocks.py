"""Recognise a step or time column, and check that no row is missing, repeated or out of order."""

import re
import statistics
from datetime import datetime
from itertools import pairwise

import numpy as np

from .cells import is_number
from .table import Table, mostly_rises
from .text import Row


def looks_like_clock(table: Table, column: int, *, second: bool) -> bool:
    """Does a column that no name explains rise like steps or times? A `second` such column must be even."""
    cells = table.column(column)
    times = [float(c.replace(",", ".")) for c in cells if re.fullmatch(r"-?\d+[.,]?\d*([eE][+-]?\d+)?", c)]
    if second:
        return len(times) > 2 and bool(np.ptp(np.diff(times)) < 0.01 * (times[1] - times[0]))
    return 2 * len(times) > len(cells) and (mostly_rises(times) or cells in (["0"], ["1"]))


def spacing(table: Table, column: int) -> float | None:
    """Check that a step or time column advances evenly. Return by how much, if it holds plain numbers."""
    cells = table.column(column)
    numeric = 2 * sum(map(is_number, cells)) > len(cells)
    if numeric:
        grouped = "999" in cells and all(re.fullmatch(r"\d+([.,]\d{3})*", cell) for cell in cells)
        rows = [
            Row(row.number, [*row.cells[:column], re.sub("[.,]", "", row.cell(column))]) for row in table.body
        ]
        times = [table.value(row, column) for row in (rows if grouped else table.body)]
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
